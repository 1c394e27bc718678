"""The penalised log-likelihood with the effects profiled out, and its derivatives."""

from __future__ import annotations

import numpy as np

from ifepanel._families import Array
from ifepanel._optimize.layout import Layout
from ifepanel._optimize.projection import Projector
from ifepanel._optimize.solver import Solver
from ifepanel._panel import Panel, Parameters


def objective(panel: Panel, theta: Parameters, penalty: float) -> float:
    """Return the loss plus the penalty: minus the log-likelihood, or half the sum of squares."""
    index = theta.index(panel)
    if panel.family.dispersed:
        loss = 0.5 * float(np.sum((panel.y - index) ** 2))
    else:
        loss = -panel.family.loglike(panel.y, index)
    return loss + penalty * float(theta.svd()[1].sum())


def loglike(panel: Panel, theta: Parameters, penalty: float) -> float:
    value, n = objective(panel, theta, penalty), len(panel.y)
    if panel.family.dispersed:  # the variance is profiled out as well
        return float(-n / 2 * (np.log(4 * np.pi * value / n) + 1))
    return -value


def _precision(panel: Panel, theta: Parameters, penalty: float) -> float:
    return len(panel.y) / (2 * objective(panel, theta, penalty)) if panel.family.dispersed else 1.0


def score(panel: Panel, theta: Parameters, penalty: float) -> Array:
    scores = panel.family.score(panel.y, theta.index(panel))
    return _precision(panel, theta, penalty) * panel.x.T @ scores


def hessian(panel: Panel, theta: Parameters, penalty: float) -> Array:
    scores, curvature = Solver(Layout(panel)).derivatives(theta)
    projector = Projector(panel, theta, curvature, scores, penalty)
    net = np.column_stack([x - projector.step(curvature * x) for x in panel.x.T])
    matrix = -_precision(panel, theta, penalty) * panel.x.T @ (curvature[:, None] * net)
    if panel.family.dispersed:
        gradient = score(panel, theta, penalty)
        matrix += 2 / len(panel.y) * np.outer(gradient, gradient)
    return (matrix + matrix.T) / 2
