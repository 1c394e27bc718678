"""The nuclear-norm step and its tuning rule.

Minimising loss + phi |P|_nuc is the ridge-penalised factor problem with
``penalty = phi`` and enough factors, so the Newton solver serves here too. A
factor is added while the score matrix has a singular value above phi; when none
has, the solution is the convex problem's optimum.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from ifepanel._families import Array
from ifepanel._optimize.solver import Solver
from ifepanel._panel import Panel, Parameters

_MAX_GRAM = 400


@dataclass(frozen=True)
class Relaxation:
    """The second pass's solution, with its tuning parameter."""

    theta: Parameters
    phi: float
    converged: bool


def leading(panel: Panel, values: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the leading singular triplets of a matrix that is zero in unobserved cells."""
    shape = panel.n_entities, panel.n_periods
    if len(values) == shape[0] * shape[1]:
        matrix = values.reshape(shape)
    else:
        matrix = sparse.csr_array((values, (panel.entity, panel.time)), shape)
        matrix = matrix.toarray() if 4 * len(values) > shape[0] * shape[1] else matrix
    tall = matrix if shape[0] >= shape[1] else matrix.T
    size = tall.shape[1]
    if size <= _MAX_GRAM or count > size // 2 or not values.any():
        gram = tall.T @ tall
        gram = gram.toarray() if sparse.issparse(gram) else gram
        squares, short = linalg.eigh(gram, subset_by_index=[size - count, size - 1])
    else:
        gram = LinearOperator((size, size), lambda v: tall.T @ (tall @ v), dtype=float)
        squares, short = eigsh(gram, count, tol=1e-6, v0=np.cos(np.arange(size)))
    singular, short = np.sqrt(np.maximum(squares[::-1], 1e-300)), short[:, ::-1]
    long = tall @ short / singular
    return (long, singular, short) if tall is matrix else (short, singular, long)


def grow(
    solver: Solver, theta: Parameters, count: int, phi: float, above: float = -1.0
) -> Parameters:
    """Add up to ``count`` factors along the score's singular vectors with values ``above``."""
    if count == 0:
        return theta
    panel = solver.layout.panel
    score, curvature = solver.derivatives(theta)
    u, values, v = leading(panel, score, count)
    lengths = []
    for r in np.flatnonzero(values > above):
        cells = u[panel.entity, r] * v[panel.time, r]
        # A zero factor is a saddle point, so even one that the penalty outweighs gets a push.
        length = max(values[r] - phi, 0.05 * values[r]) / (curvature @ cells**2 + 1e-300)
        lengths.append(min(length, 2 * panel.family.radius / (np.abs(cells).max() + 1e-300)))
    root = np.sqrt(lengths)
    return theta.extended(u[:, : len(root)] * root, v[:, : len(root)] * root)


def _two_way_norm(solver: Solver, base: Parameters) -> float:
    """Return the score's operator norm at the fit with both additive effects."""
    layout = copy.copy(solver.layout)
    layout.row_effects = layout.column_effects = True
    panel = replace(layout.panel, entity_effects=True, time_effects=True)
    two_way = Solver(layout, np.where(panel.unseparated(solver.y), solver.y, np.nan))
    theta = two_way.newton(base, 0.0, tol=1e-2, maxiter=40, settled=np.inf).theta
    return float(leading(panel, two_way.derivatives(theta)[0], 1)[1][0])


def index_size(solver: Solver, base: Parameters) -> float:
    """Return the singular value of a factor that moves the index by one typical unit."""
    panel = solver.layout.panel
    unit = 1.0 if panel.family.extremes else np.sqrt(np.mean(solver.derivatives(base)[0] ** 2))
    return float(unit * np.sqrt(panel.n_entities * panel.n_periods))


def relax(
    solver: Solver, base: Parameters, count: Callable[[Array], int], limit: int, *, tight: bool
) -> Relaxation:
    """Run both passes of the tuning rule from the fit without factors.

    ``count`` maps the first pass's singular values to the rank it is cut to.
    ``limit`` caps the rank of either pass. A start need not be ``tight``.
    """
    panel = solver.layout.panel
    limit = min(limit, panel.n_entities, panel.n_periods)
    floor = index_size(solver, base) * (1e-5 if tight else 1e-2)
    tol, settled, maxiter = (1e-10, 1e-6, 300) if tight else (1e-4 * len(panel.y), np.inf, 30)

    def solve(theta: Parameters, phi: float) -> tuple[Parameters, bool]:
        for _ in range(limit):
            solution = solver.newton(theta, phi, tol, maxiter, settled)
            theta = solution.theta.truncated(floor=floor)
            grown = grow(solver, theta, tight * (limit - theta.rank), phi, phi * (1 + 1e-4))
            if grown.rank == theta.rank:
                break
            theta = grown
        return theta, solution.converged

    first_phi = 0.5 * _two_way_norm(solver, base)
    first, first_converged = solve(grow(solver, base, limit, first_phi, first_phi), first_phi)
    cut = first.truncated(count(first.svd()[1]))
    phi = 1.05 * float(leading(panel, solver.derivatives(cut)[0], 1)[1][0])
    theta, converged = solve(cut, phi)
    return Relaxation(theta, phi, first_converged and converged)
