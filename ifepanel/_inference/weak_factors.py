"""The linear estimator of Armstrong, Weidner and Zeleneev, which allows for weak factors.

Every matrix is N x T, with the additive effects and trends removed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ifepanel._arrays import Array, group_sums, is_nested
from ifepanel._families import FAMILIES
from ifepanel._inference.plug_in import additional_effects
from ifepanel._kernels import Projector
from ifepanel._messages import counted
from ifepanel._options import check_integer
from ifepanel._parameters import Parameters
from ifepanel._records.estimates import Estimate
from ifepanel._records.fit import Fitted

_GRID_POINTS = 12


@dataclass(frozen=True)
class WeakFactorFit:
    """Coefficient k is the inner product of ``weights[k]`` with the outcome net of its factors.

    ``bound`` is the largest bias that each weak factor can cause.
    """

    coefficients: Array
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

    def objective(psi: Array, mu: float) -> tuple[float, Array, Array]:
        """Profile out the low-rank part, which caps the residual's singular values at mu."""
        left, singular_values, right = (u, values, vt)
        if len(psi):
            left, singular_values, right = np.linalg.svd(
                (x - basis @ psi).reshape(shape), full_matrices=False
            )
        capped = np.minimum(singular_values, mu)
        omega = (left * capped @ right).ravel()
        return float(capped @ (singular_values - capped / 2)) / mu, -(omega @ basis) / mu, omega

    def weights_at(log_mu: float) -> Array:
        nonlocal psi
        if len(psi):
            psi = optimize.minimize(
                lambda p: objective(p, np.exp(log_mu))[:2], psi, jac=True, tol=1e-8
            ).x
        omega = objective(psi, np.exp(log_mu))[2]
        omega = omega - basis @ (omega @ basis)  # keeps the other coefficients out
        return (omega / (omega @ x)).reshape(shape)

    def risk(log_mu: float) -> float:
        weights = weights_at(log_mu)
        scale = 2 * rank * (np.sqrt(shape[0]) + np.sqrt(shape[1]))
        return float((scale * np.linalg.norm(weights, 2)) ** 2 + np.sum(weights**2))

    smallest = values[values > 1e-6 * values[0]].min()
    grid = np.linspace(np.log(values[0]), np.log(smallest), _GRID_POINTS)
    best = int(np.argmin([risk(point) for point in grid]))
    bounds = grid[min(best + 1, _GRID_POINTS - 1)] - 1e-9, grid[max(best - 1, 0)]
    optimum = optimize.minimize_scalar(risk, bounds=bounds, options={"xatol": 1e-5})
    return weights_at(optimum.x) / size


def fit_weak_factors(y: Array, x: Array, coefficients: Array, rank: int) -> WeakFactorFit:
    """Debias the least-squares coefficients. ``x`` is K x N x T."""
    weights = np.array(
        [_weights(regressor, np.delete(x, k, axis=0), rank) for k, regressor in enumerate(x)]
    )
    first_step = np.tensordot(weights, y - _low_rank(y - np.tensordot(coefficients, x, 1), rank))
    residuals = y - np.tensordot(first_step, x, 1)
    factors = _low_rank(residuals, rank)
    noise = np.linalg.norm(residuals - factors, 2)
    return WeakFactorFit(
        coefficients=np.tensordot(weights, y - factors),
        weights=weights,
        residuals=residuals - factors,
        bound=2 * noise * np.linalg.norm(weights, 2, axis=(1, 2)),
    )


def _unmet_requirement(fitted: Fitted) -> str | None:
    sample, panel, choice = fitted.sample, fitted.sample.panel, fitted.covariance
    only_trends = all(
        is_nested(panel.time if effect.side == "entity" else panel.entity, covariate)
        for effect in panel.absorbed
        for covariate in effect.covariates.T.round(9)
    )
    requirements = {
        "a linear model": FAMILIES[sample.family].has_scale,
        "at least one factor": fitted.settings.rank > 0,
        "a balanced panel": panel.balanced,
        "a fit without weights": panel.weights is None,
        "a fit without a penalty": fitted.settings.penalty == 0,
        "a model without a lagged outcome": not sample.dynamic,
        "a model without additional fixed effects, other than trends": only_trends
        and not additional_effects(fitted),
        "coefficients that are all identified": not fitted.unidentified.any(),
        "a covariance other than the jackknife": choice.kind != "jackknife",
        "a covariance other than multi-way clustering or Driscoll-Kraay": len(choice.groups) < 2
        and choice.kind != "driscoll-kraay",
    }
    return next((need for need, is_met in requirements.items() if not is_met), None)


def read_n_weak(fitted: Fitted, n_weak: object) -> int:
    if need := _unmet_requirement(fitted):
        raise ValueError(
            f"The weak-factors correction needs {need}. Otherwise use the 'robust' correction."
        )
    rank = fitted.settings.rank
    return rank if n_weak is None else check_integer("n_weak", n_weak, 0, rank)


def weak_factors(fitted: Fitted, n_weak: int) -> Estimate:
    panel, choice, uncorrected = fitted.sample.panel, fitted.covariance, fitted.coefficients
    values = np.column_stack([panel.y - panel.offset, panel.x])
    if panel.additive:
        values = Projector(panel, Parameters.zero(panel), np.ones(len(values))).residuals(values)
    matrices = values.T.reshape(-1, panel.n_entities, panel.n_periods)
    debiased = fit_weak_factors(
        matrices[0], matrices[1:], uncorrected.uncorrected, fitted.settings.rank
    )
    terms = (debiased.weights * debiased.residuals).reshape(len(uncorrected.names), -1).T
    terms = group_sums(choice.groups[0], terms) if choice.groups else terms
    note = (
        "The estimator is that of Armstrong, Weidner and Zeleneev (2022). Confidence intervals "
        f"and p-values allow for the largest bias that {counted(n_weak, 'weak factor')} could "
        "cause."
    )
    return replace(
        uncorrected,
        bias=uncorrected.uncorrected - debiased.coefficients,
        cov=terms.T @ terms,
        correction="weak-factors",
        df=np.inf,
        bias_bound=n_weak * debiased.bound,
        n_weak=n_weak,
        facts={"Covariance": choice.description if choice.groups else "robust"},
        notes=[note],
    )
