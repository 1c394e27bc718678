"""Fit part of a panel, or a simulated one, from the full two-step start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ifepanel._families import Array
from ifepanel._inference.identification import check_rank, check_regressors, naming_separation
from ifepanel._optimize.fit import Settings, fit
from ifepanel._optimize.solver import Solution
from ifepanel._panel import Panel


@dataclass(frozen=True)
class Refit:
    """A solution, the rows that it used, and its index there (zero elsewhere)."""

    solution: Solution
    used: Array
    index: Array


def refit(panel: Panel, rows: Array, settings: Settings, names: Sequence[str]) -> Refit:
    """Fit the rows in a mask, less the separated ones; raise ValueError if they cannot be."""
    used = rows.copy()
    part = panel.subset(rows)
    used[rows] = part.unseparated(part.y)
    if not used.any():
        raise ValueError("The outcome never varies within an entity or period.")
    part = panel.subset(used)
    check_rank(part, settings.rank)
    check_regressors(part, names)
    with naming_separation(names):
        solution = fit(part, settings)
    index = np.zeros(len(used))
    index[used] = solution.theta.index(part)
    return Refit(solution, used, index)
