"""The penalised log-likelihood with the effects profiled out, and its derivatives."""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Projector, Solution, Solver
from ifepanel._panel import Panel


def _penalised_loss(solution: Solution) -> float:
    return solution.loss + solution.penalty * float(solution.theta.svd()[1].sum())


def objective(panel: Panel, solution: Solution) -> float:
    """Return the loss plus the penalty: minus the log-likelihood, or half the sum of squares."""
    return _penalised_loss(solution) if panel.family.has_scale else -loglike(panel, solution)


def loglike(panel: Panel, solution: Solution) -> float:
    return panel.loglike(_penalised_loss(solution))


def _precision(panel: Panel, solution: Solution) -> float:
    if panel.family.has_scale:
        return len(panel.y) / (2 * _penalised_loss(solution))
    return 1 / panel.binomial_scale


def score(panel: Panel, solution: Solution) -> Array:
    scores = panel.weighted(panel.family.score(panel.y, solution.theta.index(panel)))
    return _precision(panel, solution) * panel.x.T @ scores


def hessian(panel: Panel, solution: Solution) -> Array:
    solver = Solver(Layout(panel))
    solver.evaluate(solution.theta)
    curvature = solver.curvature()
    projector = Projector(panel, solution.theta, curvature, solver.score(), solution.penalty)
    partialled = np.column_stack([x - projector.step(curvature * x) for x in panel.x.T])
    matrix = -_precision(panel, solution) * panel.x.T @ (curvature[:, None] * partialled)
    if panel.family.has_scale:
        gradient = score(panel, solution)
        matrix += 2 / len(panel.y) * np.outer(gradient, gradient)
    return (matrix + matrix.T) / 2
