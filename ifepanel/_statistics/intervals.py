"""Basic (reflected) bootstrap intervals, and the p-values that invert them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import check_alpha, check_choice, listed, warn
from ifepanel._statistics.transforms import BoxCox, YeoJohnson, choose_lambda

Transform = str | tuple[Callable[[Array], Array], Callable[[Array], Array]] | None

_POWERS = {"log": BoxCox, "box-cox": BoxCox, "yeo-johnson": YeoJohnson}


def check_transform(transform: Any, lmbda: Any) -> None:
    pair = isinstance(transform, tuple | list) and len(transform) == 2
    if not (pair and all(map(callable, transform))):
        check_choice("transform (unless a (function, inverse) pair)", transform, [None, *_POWERS])
    if not (isinstance(lmbda, numbers.Real) and math.isfinite(lmbda)):
        check_choice("lmbda (unless a number)", lmbda, ["skewness", "mle"])
    if lmbda != "skewness" and transform not in ("box-cox", "yeo-johnson"):
        raise ValueError("lmbda applies only to transform='box-cox' or 'yeo-johnson'.")


def check_enough(count: int, alpha: float) -> None:
    check_alpha(alpha)
    needed = math.ceil(2 / alpha - 1 - 1e-9)
    if count < needed:
        raise ValueError(
            f"Too few draws: a {100 * (1 - alpha):g}% interval needs at least {needed}, and there "
            f"are {count}. Raise reps, or alpha."
        )


@dataclass(frozen=True)
class Reflection:
    """Draws mirrored about the estimate, sorted in each column; every interval is two of them.

    ``at_limit`` marks those that fell outside the transformation's range.
    """

    names: list[str]
    label: str
    values: Array
    at_limit: Array

    def without(self, columns: Array) -> Reflection:
        """Blank the intervals of the estimates in a mask."""
        return replace(self, values=np.where(columns, np.nan, self.values))

    def interval(self, alpha: float) -> Array:
        count = len(self.values)
        check_enough(count, alpha)
        # Order statistics of the draws by the inverted CDF; mirroring reverses their order.
        ends = [count - math.ceil(count * p - 1e-9) for p in (1 - alpha / 2, alpha / 2)]
        if (limited := self.at_limit[ends].any(axis=0)).any():
            warn(
                f"For {listed(np.array(self.names)[limited])} an end of the interval lies outside "
                f"the range of the {self.label} transformation, and is set to that range's "
                "limit. Try another transform."
            )
        return self.values[ends].T

    def pvalues(self) -> Array:
        """Return the level from which each interval leaves out zero, but at least 1 / draws."""
        count = len(self.values)
        below, above = (self.values <= 0).sum(axis=0), (self.values >= 0).sum(axis=0)
        # On one side the inverted CDF leaves zero out at that level itself, not only above it.
        level = 2 * np.minimum(below * (1 - 1e-12), above) / count
        return np.where(np.isnan(self.values[0]), np.nan, np.clip(level, 1 / count, 1))


def _by_power(estimate: float, draws: Array, kind: str, lmbda: Any) -> tuple[Array, Array]:
    transform = _POWERS[kind](estimate)
    if kind == "log":
        lmbda = 0.0
    elif isinstance(lmbda, str):
        lmbda = choose_lambda(transform, draws, lmbda)
    with np.errstate(over="ignore"):
        values = transform.inverse(-transform.forward(draws, lmbda), lmbda)
    return values, np.isinf(values) | ((values == 0) & (kind != "yeo-johnson"))


def _by_pair(estimate: float, draws: Array, pair: Any, name: str) -> tuple[Array, Array]:
    function, inverse = pair
    points = np.sort(np.append(draws, estimate))
    with np.errstate(all="ignore"):
        image = np.asarray(function(points), dtype=float)
        steps, tolerance = np.diff(image), 1e-6 * np.abs(points).max()
        monotone = np.isfinite(image).all() and ((steps >= 0).all() or (steps <= 0).all())
        if not (monotone and np.allclose(inverse(image), points, rtol=0, atol=tolerance)):
            raise ValueError(
                f"transform must be finite and monotone, with the given inverse, over the draws "
                f"of {name!r} ({points[0]:.4g} to {points[-1]:.4g}). Choose another pair."
            )
        mirrored = 2 * function(np.array([estimate])) - function(draws)
        values = np.asarray(inverse(mirrored), dtype=float)
        outside = ~np.isclose(function(values), mirrored, rtol=0, atol=1e-6 * np.ptp(image))
        if outside.any():
            edge = _range_edge(pair, function(np.array([estimate])), mirrored[outside])
            values[outside] = inverse(edge)
    return values, outside


def _range_edge(pair: Any, inside: Array, outside: Array) -> Array:
    """Bisect for the last value on the way to ``outside`` that the inverse still undoes."""
    function, inverse = pair
    tolerance = 1e-9 * np.abs(outside - inside)
    for _ in range(80):
        middle = (inside + outside) / 2
        valid = np.abs(function(inverse(middle)) - middle) <= tolerance
        inside, outside = np.where(valid, middle, inside), np.where(valid, outside, middle)
    return inside


def reflect(
    estimates: Array, draws: Array, names: Sequence[str], transform: Transform, lmbda: Any
) -> Reflection:
    """Mirror each column of draws about its estimate, on the transformed scale."""
    values, at_limit = 2 * estimates - draws, np.zeros(draws.shape, dtype=bool)
    mixed = []
    for j, name in enumerate(names):
        if transform in ("log", "box-cox") and (np.sign(estimates[j]) * draws[:, j] <= 0).any():
            values[:, j] = np.nan
            mixed.append(name)
        elif isinstance(transform, str):
            values[:, j], at_limit[:, j] = _by_power(estimates[j], draws[:, j], transform, lmbda)
        elif transform is not None:
            values[:, j], at_limit[:, j] = _by_pair(estimates[j], draws[:, j], transform, name)
    if mixed:
        warn(
            f"The draws of {listed(mixed, 20)} have mixed signs, so the {transform} interval is "
            "undefined there (NaN). Use transform='yeo-johnson'."
        )
    order = np.argsort(values, axis=0)
    label = "basic" if transform is None else transform if isinstance(transform, str) else "custom"
    return Reflection(
        list(names), label, *(np.take_along_axis(a, order, 0) for a in (values, at_limit))
    )
