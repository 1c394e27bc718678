"""The covariance of the robustly corrected coefficients and partial effects."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ifepanel._arrays import Array, blanked
from ifepanel._inference.partial_effects.definitions import Effects
from ifepanel._messages import Caution
from ifepanel._optimize.linearization import Linearization
from ifepanel._panel import Panel
from ifepanel._simulation.refit import Refitter


@dataclass(frozen=True)
class Debiased:
    """Corrected coefficients and summed partial effects, and what their covariance needs.

    The jackknife refits with ``refitter`` around ``linearization``. ``transform`` maps changes in
    those refits to changes in the corrected coefficients, and ``response`` maps the latter to the
    sums. ``spread`` is the standard deviation of the bootstrap draws, and ``density_ratio`` the
    correction of the mean density. ``estimated_bias`` is what was subtracted, of which
    ``bias_se_fraction`` counts as a standard error. ``is_unbiased`` says that the coefficients
    needed no correction.
    """

    method: str
    coefficients: Array
    sums: Array
    response: Array
    refitter: Refitter
    linearization: Linearization
    transform: Array
    estimated_bias: Array
    bias_se_fraction: float
    description: str
    spread: Array | None = None
    is_unbiased: bool = False
    density_ratio: float = 1.0
    n_failed: int = 0
    binding_slope: float | None = None
    binding_slope_clipped: bool = False
    autocorrelation: float | None = None
    cautions: list[Caution] = field(default_factory=list)


def sums_at(
    effects: Effects | None, panel: Panel, index: Array, coefficients: Array
) -> tuple[Array, Array]:
    """Return the summed effects, and their gradients in the coefficients at a fixed index."""
    terms = list(effects.terms(panel.x, index, coefficients, panel.weights)) if effects else []
    response = np.reshape([term.direct for term in terms], (len(terms), len(coefficients)))
    return np.array([term.values.sum() for term in terms]), response


def covariances(
    jackknife: Array, debiased: Debiased, effects: Effects | None
) -> tuple[Array, Array]:
    """Return the covariance of the corrected coefficients, and that of the corrected sums.

    Each jackknife standard error is raised to the standard deviation of the draws if that is
    larger, and then transformed. The sums inherit the uncertainty of the coefficients, and keep the
    part of their variation that the coefficients do not explain.
    """
    k = len(debiased.coefficients)
    linearization = debiased.linearization
    sums, response = sums_at(
        effects, linearization.panel, linearization.index, linearization.theta.coefficients
    )
    std_errors = np.sqrt(np.diag(jackknife))
    not_estimable = np.isnan(std_errors[:k]) | np.isnan(debiased.coefficients)
    floor = 0.0 if debiased.spread is None else debiased.spread
    inflation = np.nan_to_num(np.maximum(std_errors[:k], floor) / (std_errors[:k] + 1e-300))
    mapping = debiased.transform * inflation
    jackknife = np.nan_to_num(jackknife)
    bias = np.nan_to_num(debiased.estimated_bias)
    squared_fraction = debiased.bias_se_fraction**2
    cov = mapping @ jackknife[:k, :k] @ mapping.T + squared_fraction * np.outer(bias, bias)
    ratio = debiased.density_ratio
    mixing = np.hstack([debiased.response @ mapping - ratio * response, ratio * np.eye(len(sums))])
    through_coefficients = debiased.response @ np.nan_to_num(
        linearization.theta.coefficients - debiased.coefficients
    )
    parts = np.array([debiased.response @ bias, sums - debiased.sums - through_coefficients])
    cov_of_sums = mixing @ jackknife @ mixing.T + squared_fraction * parts.T @ parts
    depends_on_missing = np.abs(response[:, not_estimable]).sum(axis=1) > 0.1 * np.abs(
        response
    ).sum(axis=1)
    return blanked(cov, not_estimable), blanked(
        cov_of_sums, np.isnan(std_errors[k:]) | depends_on_missing
    )
