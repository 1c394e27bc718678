"""Estimate each row's variance relative to the others', from squared residuals."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ifepanel._arrays import Array
from ifepanel._panel import Panel


def by_level(codes: Array, squares: Array) -> Array:
    """Return each level's mean square, shrunk towards the others' by its share of noise."""
    counts = np.bincount(codes)
    logs = np.log(np.bincount(codes, squares) / counts + 1e-6 * squares.mean() + 1e-300)
    noise = special.polygamma(1, counts / 2)
    signal = max(logs.var() - noise.mean(), 0.0)
    return np.exp((logs - logs.mean()) * signal / (signal + noise))[codes]


def by_weight(panel: Panel, squares: Array) -> Array:
    """Fit a power of each entity's typical weight, times a power of a row's relative to that.

    The powers are minus one for inverse variances, such as the sizes of cells, and zero for
    sampling weights. They maximise the likelihood of normal disturbances.
    """
    weights = panel.weighted(np.ones(len(squares)))
    logs = np.log(weights if panel.trials is None else weights / panel.trials)
    typical = (np.bincount(panel.entity, logs) / np.bincount(panel.entity))[panel.entity]
    regressors = np.column_stack([typical - typical.mean(), logs - typical])
    log_squares = np.log(squares + 1e-6 * squares.mean() + 1e-300)

    def loss(powers: Array) -> tuple[float, Array]:
        standardised = log_squares - regressors @ powers
        return special.logsumexp(standardised), -special.softmax(standardised) @ regressors

    return np.exp(regressors @ optimize.minimize(loss, np.zeros(2), jac=True).x)
