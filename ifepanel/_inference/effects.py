"""Partial effects as functions of the slopes and the index, and their averages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ifepanel._families import Array, Family
from ifepanel._inference.analytical import Bias
from ifepanel._inference.covariance import Expansion


class Terms(NamedTuple):
    """An effect in each row, its two derivatives in the index, and its sum's in the slopes."""

    value: Array
    first: Array
    second: Array
    direct: Array  # with the index held fixed


class Effects(Protocol):
    @property
    def names(self) -> list[str]: ...

    def sums(self, x: Array, z: Array, slopes: Array, keep: Array | bool = True) -> Array:
        """Sum each effect over the kept rows, for stacked indices (B x n) and slopes (B x K)."""

    def terms(self, x: Array, z: Array, slopes: Array) -> Iterator[Terms]: ...


@dataclass(frozen=True)
class Change:
    """How one variable moves some design ``columns``.

    A contrast sets them to ``high`` and to ``low``. Without ``low``, ``high`` is
    their derivative. Either has one row if it is the same in every row.
    """

    name: str
    columns: Array
    high: Array
    low: Array | None

    def shift(self, setting: Array, x: Array) -> Array:
        return setting - x[:, self.columns]


@dataclass(frozen=True)
class DesignEffects:
    """Derivatives and contrasts of the mean. ``skipped`` gives the reason for each one left out."""

    family: Family
    changes: list[Change]
    skipped: dict[str, str]

    @property
    def names(self) -> list[str]:
        return [change.name for change in self.changes]

    def sums(self, x: Array, z: Array, slopes: Array, keep: Array | bool = True) -> Array:
        totals = np.empty((len(z), len(self.changes)))
        density = np.where(keep, self.family.mean_derivative(z), 0.0)
        overall = density.sum(axis=1, keepdims=True)
        for j, change in enumerate(self.changes):
            own = slopes[:, change.columns]
            if change.low is None:
                weighted = (overall if len(change.high) == 1 else density) @ change.high
                totals[:, j] = (weighted * own).sum(axis=1)
            else:
                high, low = (z + own @ change.shift(s, x).T for s in (change.high, change.low))
                totals[:, j] = (self.family.mean(high) - self.family.mean(low)).sum(1, where=keep)
        return totals

    def terms(self, x: Array, z: Array, slopes: Array) -> Iterator[Terms]:
        derivative = self.family.mean_derivative
        for change in self.changes:
            own, direct = slopes[change.columns], np.zeros(len(slopes))
            if change.low is None:
                value, first, second = (change.high @ own * derivative(z, k) for k in (1, 2, 3))
                direct[change.columns] = (derivative(z)[:, None] * change.high).sum(axis=0)
            else:
                up, down = change.shift(change.high, x), change.shift(change.low, x)
                high, low = z + up @ own, z + down @ own
                value = self.family.mean(high) - self.family.mean(low)
                first, second = (derivative(high, k) - derivative(low, k) for k in (1, 2))
                direct[change.columns] = derivative(high) @ up - derivative(low) @ down
            yield Terms(value, first, second, direct)


@dataclass(frozen=True)
class FunctionEffects:
    """Effects given as ``function(x, z, slopes)`` (n x M), differentiated numerically."""

    function: Callable[[Array, Array, Array], Array]
    names: list[str]

    def sums(self, x: Array, z: Array, slopes: Array, keep: Array | bool = True) -> Array:
        kept = np.broadcast_to(keep, z.shape)
        return np.array([self.function(x, z[b], slopes[b])[kept[b]].sum(0) for b in range(len(z))])

    def terms(self, x: Array, z: Array, slopes: Array) -> Iterator[Terms]:
        step = 1e-4 * np.maximum(1, np.abs(z))[:, None]
        low, value, high = (self.function(x, z + k * step[:, 0], slopes) for k in (-1, 0, 1))
        first, second = (high - low) / (2 * step), (high - 2 * value + low) / step**2
        direct = np.empty((len(slopes), len(self.names)))
        for k, nudge in enumerate(np.diag(1e-5 * (np.abs(slopes) + 1 / np.abs(x).max(axis=0)))):
            change = self.function(x, z, slopes + nudge) - self.function(x, z, slopes - nudge)
            direct[k] = change.sum(axis=0) / (2 * nudge[k])
        return map(Terms, value.T, first.T, second.T, direct.T)


def expand_sums(
    effects: Effects, at: Expansion, bias: Bias | None = None
) -> tuple[Array, Array, Array]:
    """Return each effect's sum, its response to every score, and its bias from the effects."""
    sums, influence, biases = [], [], []
    through_slopes = at.slope_influence()
    for term in effects.terms(at.panel.x, at.index, at.theta.slopes):
        psi = at.projector.fitted(term.first)
        sums.append(term.value.sum())
        influence.append(through_slopes @ (term.direct + term.first @ at.x) + psi)
        biases.append(bias.of_sum(term.first, term.second, psi) if bias else 0.0)
    return np.array(sums), np.column_stack(influence), np.array(biases)
