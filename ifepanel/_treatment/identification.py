"""Find the rows whose counterfactual the visible rows determine."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._optimize.identification import NullDirection, find_null_direction
from ifepanel._optimize.tangent import effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._treatment.schedule import ever


def at_limits(panel: Panel, visible: Array) -> tuple[Array, Array]:
    """Mask the rows of levels whose visible outcome is always 0 or always 1, and give that limit.

    The limit is NaN where another of the row's effects has no visible rows, or the other limit.
    """
    mean = np.full(len(visible), np.nan)
    is_separated = np.zeros(len(visible), dtype=bool)
    for low, high in panel.rows_at_limits(panel.y, visible):
        mean[low | high], is_separated = (
            np.where(low & high, np.nan, high)[low | high],
            is_separated | low | high,
        )
    for codes in panel.groupings if is_separated.any() else []:
        mean[~ever(codes, visible)[codes]] = np.nan
    return is_separated, mean


def _null_direction(panel: Panel, theta: Parameters, used: Array) -> NullDirection:
    part = panel.subset(used)
    null_direction = find_null_direction(part, theta.subset(panel, used), np.zeros(len(part.y)))
    return replace(null_direction, direction=null_direction.direction.embedded(panel, used))


def identified(panel: Panel, theta: Parameters, used: Array) -> Array:
    """Mask the rows whose index the ``used`` ones identify."""
    return ~_null_direction(panel, theta, used).moves(panel)


def identified_in_two_stages(panel: Panel, theta: Parameters, first: Array, second: Array) -> Array:
    """Mask the rows that are identified if the ``second`` ones fit only their entities' effects.

    Change those effects at random, and all other parameters in a way that the ``first`` rows cannot
    see. A row is identified if the second stage undoes that change in it, and in its own rows.
    """
    rng = np.random.default_rng(0)
    direction = _null_direction(panel, theta, first).direction
    is_new = ~ever(panel.entity, first)
    loadings = direction.loadings + is_new[:, None] * rng.normal(size=direction.loadings.shape)
    change = replace(direction, loadings=loadings).effects(panel)
    change += panel.x @ direction.coefficients[:-1]
    block = effect_blocks(panel, theta.active())[0]
    for column in block.columns:
        sizes = is_new * rng.normal(size=len(is_new)) / (np.abs(column).max() + 1e-300)
        change += sizes[panel.entity] * column
    for column in block.times(block.inverse_root(1.0 * second)) if block.columns else []:
        change -= column * np.bincount(panel.entity, second * column * change)[panel.entity]
    is_moved = np.abs(change) > 1e-4
    return ~is_moved & ~ever(panel.entity, is_moved & second)[panel.entity]
