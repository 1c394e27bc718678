"""The linear estimator of Armstrong, Weidner and Zeleneev, which allows for weak factors.

Every matrix is N x T, with the additive effects and trends removed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ifepanel._arrays import Array

_GRID = 12


@dataclass(frozen=True)
class WeakFactorFit:
    """Each slope is ``weights[k]`` times the outcome, less its factors; ``bound`` is its largest
    bias for each weak factor."""

    slopes: Array
    weights: Array
    residuals: Array
    bound: Array


def _low_rank(matrix: Array, rank: int) -> Array:
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    return u[:, :rank] * values[:rank] @ vt[:rank]


def _weights(x: Array, others: Array, rank: int) -> Array:
    """Return the weights for one regressor that best trade the variance against the worst bias."""
    shape = x.shape
    basis = np.linalg.qr(others.reshape(len(others), x.size).T)[0]
    x = x.ravel() - basis @ (x.ravel() @ basis)
    size = np.linalg.norm(x)
    x, psi = x / size, np.zeros(len(others))
    u, values, vt = np.linalg.svd(x.reshape(shape), full_matrices=False)

    def misfit(psi: Array, mu: float) -> tuple[float, Array, Array]:
        """Profile out the low-rank part, which caps each singular value of the rest at mu."""
        left, own, right = (u, values, vt)
        if len(psi):
            left, own, right = np.linalg.svd((x - basis @ psi).reshape(shape), full_matrices=False)
        capped = np.minimum(own, mu)
        omega = (left * capped @ right).ravel()
        return float(capped @ (own - capped / 2)) / mu, -(omega @ basis) / mu, omega

    def weights_at(log_mu: float) -> Array:
        nonlocal psi
        if len(psi):
            psi = optimize.minimize(
                lambda p: misfit(p, np.exp(log_mu))[:2], psi, jac=True, tol=1e-8
            ).x
        omega = misfit(psi, np.exp(log_mu))[2]
        omega = omega - basis @ (omega @ basis)  # so that no other slope leaks in
        return (omega / (omega @ x)).reshape(shape)

    def risk(log_mu: float) -> float:
        weights, scale = weights_at(log_mu), 2 * rank * (np.sqrt(shape[0]) + np.sqrt(shape[1]))
        return float((scale * np.linalg.norm(weights, 2)) ** 2 + np.sum(weights**2))

    least = values[values > 1e-6 * values[0]].min()
    grid = np.linspace(np.log(values[0]), np.log(least), _GRID)
    best = int(np.argmin([risk(point) for point in grid]))
    bounds = grid[min(best + 1, _GRID - 1)] - 1e-9, grid[max(best - 1, 0)]
    found = optimize.minimize_scalar(risk, bounds=bounds, options={"xatol": 1e-5})
    return weights_at(found.x) / size


def fit_weak_factors(y: Array, x: Array, slopes: Array, rank: int) -> WeakFactorFit:
    """Debias the least-squares ``slopes``. ``x`` is K x N x T."""
    weights = np.array([_weights(own, np.delete(x, k, axis=0), rank) for k, own in enumerate(x)])
    first = np.tensordot(weights, y - _low_rank(y - np.tensordot(slopes, x, 1), rank))
    left = y - np.tensordot(first, x, 1)
    factors = _low_rank(left, rank)
    noise = np.linalg.norm(left - factors, 2)
    return WeakFactorFit(
        slopes=np.tensordot(weights, y - factors),
        weights=weights,
        residuals=left - factors,
        bound=2 * noise * np.linalg.norm(weights, 2, axis=(1, 2)),
    )
