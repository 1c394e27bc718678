"""The eigenvalue-ratio choice of the number of factors."""

from __future__ import annotations

import numpy as np

from ifepanel._families import Array
from ifepanel._optimize.fit import fit_without_factors
from ifepanel._optimize.layout import Layout
from ifepanel._optimize.nuclear import Relaxation, relax
from ifepanel._optimize.solver import Solver
from ifepanel._panel import Panel

# Factors carried beyond max_factors; weaker ones barely move the leading singular values.
_SPARE = 10


def count_factors(values: Array, most: int) -> int:
    """Apply the rule to the non-zero singular values, in falling order."""
    if len(values) <= most:
        return len(values)
    return int(np.argmax(values[:most] / values[1 : most + 1])) + 1


def relax_for_count(panel: Panel, most: int) -> Relaxation:
    solver = Solver(Layout(panel))
    base = fit_without_factors(solver).theta
    return relax(solver, base, lambda s: count_factors(s, most), most + _SPARE, tight=True)
