"""The split-panel jackknife."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import listed
from ifepanel._optimize.fit import Settings
from ifepanel._panel import Panel
from ifepanel._statistics.effects import Effects
from ifepanel._statistics.refit import Refit, refit


@dataclass(frozen=True)
class Half:
    name: str
    share: float  # of the panel's weight
    fit: Refit


def splits_periods(panel: Panel, rank: int) -> bool:
    return rank > 0 or panel.entity_effects


def fit_halves(panel: Panel, settings: Settings, names: Sequence[str]) -> list[Half]:
    """Fit the halves of each dimension along which effects are estimated.

    With an odd count, both halves take the middle period or entity.
    """
    splits = {}
    if splits_periods(panel, settings.rank):
        splits["periods"] = panel.time, panel.n_periods
    if settings.rank > 0 or panel.time_effects:
        splits["entities"] = panel.entity, panel.n_entities
    masks = {}
    for kind, (codes, count) in splits.items():
        masks[f"first half of the {kind}"] = codes < (count + 1) // 2
        masks[f"second half of the {kind}"] = codes >= count // 2
    varies = np.ptp(panel.x, axis=0) > 0
    halves = []
    for name, rows in masks.items():
        try:
            if (flat := varies & (np.ptp(panel.x[rows], axis=0) == 0)).any():
                constant = listed(np.array(names)[flat])
                raise ValueError(f"Regressor {constant} is constant there.")
            halves.append(
                Half(
                    name,
                    float(np.average(rows, weights=panel.weights)),
                    refit(panel, rows, settings, names),
                )
            )
        except ValueError as error:
            raise ValueError(
                f"The jackknife cannot fit the {name}. {error} The analytical and bootstrap "
                "corrections do not split the panel."
            ) from None
    return halves


def slope_bias(halves: list[Half], slopes: Array) -> Array:
    excess = [half.fit.solution.theta.slopes - slopes for half in halves]
    return 0.5 * sum(excess, np.zeros_like(slopes))


def effect_bias(halves: list[Half], effects: Effects, panel: Panel, sums: Array) -> Array:
    """Return the bias of the effects' ``sums`` over the panel."""
    bias = np.zeros_like(sums)
    for half in halves:
        slopes, weights = half.fit.solution.theta.slopes, panel.weighted(half.fit.used)
        own = effects.sums(panel.x, half.fit.index[None], slopes[None], weights)[0]
        bias += 0.5 * (own / half.share - sums)
    return bias
