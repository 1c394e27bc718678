"""The fit without factors, which is a convex problem and the basis of all starting values."""

from __future__ import annotations

from dataclasses import replace

from ifepanel._kernels import MAXITER, Solution, Solver, Stopping
from ifepanel._optimize import separation
from ifepanel._parameters import Parameters

# High-leverage rows converge slowly. Once the estimate is known to exist, that is not divergence.
EXISTENCE_STOP = Stopping(patience=MAXITER)


def _constant_start(solver: Solver) -> Parameters:
    layout, panel = solver.layout, solver.panel
    level = panel.family.level(panel.y, panel.offset)
    zero = Parameters.zero(panel)
    if panel.additive or not level:
        return zero.plus_constant(panel, level)
    return replace(
        zero, coefficients=layout.basis @ (layout.basis.T @ panel.x.mean(axis=0)) * level
    )


def _start(solver: Solver) -> Parameters:
    """Start from a constant, or from a regression if offsets or counts span a wide range."""
    panel, constant = solver.panel, _constant_start(solver)
    if (problem := panel.family.starting_regression(panel.y, panel.offset)) is None:
        return constant
    target, weights = problem
    regression = solver.least_squares(target, panel.weighted(weights))
    return regression if solver.evaluate(regression) < solver.evaluate(constant) else constant


def fit_without_factors(solver: Solver) -> Solution:
    """Solve the convex problem. Raise SeparationError if the coefficients diverge."""
    solution = solver.newton(_start(solver), 0.0, separation.SEPARATION_STOP)
    if solution.converged or not solver.family.extremes:
        return solution
    if solver.layout.k and separation.by_regressors(solver.panel):
        raise separation.SeparationError(solver.panel)
    return solver.newton(solution.theta, 0.0, EXISTENCE_STOP)
