"""Match the draws' variances to the data's wherever the dynamic bias depends on them.

The mean score of a lag is a sum of the rows' variances, each times the influence of its disturbance
on the entity's later regressors. That influence depends on how many periods follow, on the weights,
and on any variable that multiplies the lag. So the variances must be right within groups of rows
that are alike in those respects. How they differ otherwise does not matter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

from ifepanel._arrays import Array, renumber
from ifepanel._optimize.tangent import effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._simulation.constants import COPULA
from ifepanel._simulation.copula import GaussianCopula
from ifepanel._simulation.marginals import fit_marginal
from ifepanel._simulation.recursion import Recursion
from ifepanel._simulation.relative_variances import by_level


def _positions_in_history(panel: Panel) -> list[Array]:
    """Return the rows since each entity's entry, its number of rows, and the rows until a gap."""
    rows = np.arange(len(panel.y))
    is_last = (np.diff(panel.entity, append=-1) != 0) | (np.diff(panel.time, append=-1) != 1)
    last_rows = np.flatnonzero(is_last)
    return [
        rows - np.searchsorted(panel.entity, panel.entity),
        np.bincount(panel.entity)[panel.entity],
        last_rows[np.searchsorted(last_rows, rows)] - rows,
    ]


def _quantile_groups(values: Array) -> Array:
    rounded = np.round(np.nan_to_num(values / (np.abs(values).max() + 1e-300)), 6)
    mid_ranks = (stats.rankdata(rounded) - 0.5) / len(values)
    return (COPULA.multiplier_groups * mid_ranks).astype(np.int64)


def variance_groupings(panel: Panel, recursion: Recursion) -> list[Array]:
    """Return the codes of each way of grouping the rows."""
    groupings = [panel.time, *map(_quantile_groups, recursion.multipliers())]
    if not panel.balanced:
        groupings += _positions_in_history(panel)
    return [renumber(codes)[0] for codes in groupings if np.ptp(codes)]


def _smoothing(panel: Panel, theta: Parameters) -> Callable[[Array], Array]:
    """Return the map from the disturbances' variances to those of the residuals.

    Each entity's estimated effects spread a disturbance over all of its rows.
    """
    block, index = effect_blocks(panel, theta.active())[0], theta.index(panel)
    information = panel.weighted(panel.family.weight(index))
    squared_slopes = panel.family.mean_derivative(index) ** 2 + 1e-300
    whitened = block.times(block.inverse_root(information))
    leverage = information * sum(column**2 for column in whitened)

    def smoothed(variances: Array) -> Array:
        of_scores = block.gram(information**2 * variances / squared_slopes, whitened)
        columns = zip(whitened, block.times(of_scores, whitened), strict=True)
        of_effects = squared_slopes * sum(a * b for a, b in columns)
        return np.maximum(variances * (1 - 2 * leverage) + of_effects, 1e-6 * variances) + 1e-300

    return smoothed


def with_matched_variances(
    copula: GaussianCopula, panel: Panel, theta: Parameters, groupings: list[Array]
) -> GaussianCopula:
    """Rescale the variances, by one grouping at a time, until they imply the data's residuals."""
    if panel.family.binary or not effect_blocks(panel, theta.active())[0].columns:
        return copula
    mean, smoothed = panel.family.mean(theta.index(panel)), _smoothing(panel, theta)
    squares = (panel.y - mean) ** 2
    weights = panel.weighted(np.ones(len(mean))) / panel.family.residual_scale(panel.y, mean) ** 2
    terms = np.ones((len(groupings), len(mean)))
    # In a balanced panel the periods' terms are unrelated to the entities', which can then stay.
    is_refitted = copula.point_masses is None and (len(groupings) > 1 or panel.weights is not None)
    for _ in range(COPULA.variance_rounds):
        before = copula
        if is_refitted:
            variances, ratios = copula.variance(mean), terms.prod(axis=0)
            unsmoothed = squares * variances / smoothed(variances)
            marginal = fit_marginal(panel, mean, unsmoothed / ratios).scaled(ratios)
            copula = replace(copula, marginal=marginal)
        for codes, term in zip(groupings, terms, strict=True):
            expected = weights * smoothed(copula.variance(mean))
            of_group = np.bincount(codes, expected) / np.bincount(codes)
            change = by_level(codes, term * weights * squares / of_group[codes]) / term
            if np.ptp(change) >= COPULA.variance_tolerance:
                term *= change
                copula = replace(copula, marginal=copula.marginal.scaled(change))
        if copula is before:
            break
    return copula
