"""Detect separation: whether the fixed effects or regressors predict some rows perfectly.

They do if some change in their parameters moves each of those rows towards its outcome, and leaves
the other rows unchanged. That depends on the design and on which outcomes are at a bound, but not
on offsets, weights, the size of a count, or the link.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._kernels import Layout, Solver, Stopping
from ifepanel._optimize.identification import find_dependencies
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters

# Stop soon after the objective flattens, while separated rows still have scores above rounding.
SEPARATION_STOP = Stopping(patience=3)
_FITTED_PERFECTLY = 1e-6


class SeparationError(ValueError):
    """The coefficients of some regressors have no finite estimate in this panel."""

    def __init__(self, panel: Panel) -> None:
        super().__init__("Some regressors separate the outcome.")
        self.panel = panel


@dataclass(frozen=True)
class Divergence:
    """The state of a diverging fit.

    ``perfectly`` marks the rows that it predicts perfectly, and ``moving`` those among them whose
    index is still diverging. ``last_steps`` is each coefficient's last step times its regressor's
    standard deviation.
    """

    perfectly: Array
    moving: Array
    last_steps: Array


def _find_divergence(panel: Panel) -> Divergence | None:
    """Fit the simplest model with the same separation; return None if it has an optimum."""
    family = FAMILIES["logit" if panel.family.binary else "poisson"]
    y = 1.0 * (panel.y > 0)
    if panel.family.fractional:
        family = FAMILIES["fractional logit"]
        y = np.where((panel.y > 0) & (panel.y < 1), 0.5, y)
    panel = replace(panel, family=family, y=y, offset=np.zeros(len(y)), weights=None)
    solver = Solver(Layout(panel))
    if solver.newton(Parameters.zero(panel), 0.0, SEPARATION_STOP).converged:
        return None
    step = solver.last_step()
    perfectly = (np.abs(solver.score()) < _FITTED_PERFECTLY) & np.isin(y, family.extremes)
    return Divergence(
        perfectly=perfectly,
        moving=perfectly & ((2 * y - 1) * step.index(panel) > 1e-3),
        last_steps=np.abs(step.coefficients) * panel.x.std(axis=0),
    )


def _two_way_overlap(panel: Panel) -> Array:
    """Mask the rows that two sets of fixed effects do not separate.

    A positive outcome bounds a_i + b_t from below, and an outcome under the maximum bounds it from
    above. A row is not separated if it lies on a cycle of these constraints.
    """
    first, second = panel.groupings
    second = second + first.max() + 1
    positive = panel.y > 0
    below_top = panel.y < 1 if panel.family.bounded else slice(None)
    tails = np.concatenate([first[positive], second[below_top]])
    heads = np.concatenate([second[positive], first[below_top]])
    graph = sparse.csr_matrix((np.ones(len(tails), bool), (tails, heads)), (second.max() + 1,) * 2)
    component = connected_components(graph, connection="strong")[1]
    return component[first] == component[second]


def unseparated(panel: Panel) -> Array:
    """Mask the rows that the additive effects do not separate, alone or jointly."""
    if not (panel.additive and np.isin(panel.y, panel.family.extremes).any()):
        return panel.varying_rows(panel.y)
    keep = panel.varying_rows(panel.y)
    has_slopes = any(effect.covariates.size for effect in panel.absorbed)
    if not keep.any() or (len(panel.groupings) == 1 and not has_slopes):
        return keep
    panel = replace(panel, x=panel.x[:, :0])
    if len(panel.groupings) == 2 and not has_slopes:
        keep[keep] = _two_way_overlap(panel.subset(keep))
        return keep
    while (
        keep.any()
        and (divergence := _find_divergence(panel.subset(keep)))
        and divergence.moving.any()
    ):
        keep[keep] = ~divergence.moving
    return keep


def by_regressors(panel: Panel) -> Divergence | None:
    """Return how the regressors separate a panel that its fixed effects do not, or None.

    A high-leverage row can also be fitted perfectly, but then the other rows identify the
    coefficients.
    """
    divergence = _find_divergence(panel)
    if divergence is None or not divergence.moving.any():
        return None
    other_rows = ~divergence.perfectly
    return (
        divergence if not other_rows.any() or find_dependencies(panel.subset(other_rows)) else None
    )


def culprits(panel: Panel) -> tuple[Array, Array]:
    """Return a few columns that suffice to separate a panel, and the rows that they separate."""

    def using(columns: Array) -> Divergence | None:
        return by_regressors(replace(panel, x=panel.x[:, columns]))

    divergence = by_regressors(panel)
    assert divergence is not None
    columns = np.argsort(-divergence.last_steps, kind="stable")
    size = 1
    while size < len(columns) and not (with_fewer := using(columns[:size])):
        size *= 2
    if size < len(columns) and with_fewer:
        columns, divergence = columns[:size], with_fewer
    for column in columns[::-1] if 1 < len(columns) <= 16 else []:
        if len(columns) > 1 and (with_fewer := using(columns[columns != column])):
            columns = columns[columns != column]
            divergence = with_fewer
    return np.sort(columns), divergence.moving
