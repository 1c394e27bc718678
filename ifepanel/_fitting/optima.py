"""Decide whether another local optimum casts doubt on the fit."""

from __future__ import annotations

import numpy as np

from ifepanel._messages import Caution
from ifepanel._records.fit import Fitted, Optima

# Another optimum fits nearly as well if it is within this many units of log-likelihood.
_NEARLY_AS_GOOD = 10.0
_DIFFERENT_COEFFICIENTS = 0.5  # standard errors


def closest_other_optimum(fitted: Fitted, optima: Optima | None) -> tuple[float, float, int] | None:
    """Find the best other optimum that fits about as well, or better, with other coefficients.

    Returns its loss in log-likelihood, the largest difference of a coefficient in standard errors,
    and the position of that coefficient.
    """
    if optima is None or not fitted.coefficients.converged:
        return None
    std_errors = np.sqrt(np.diag(fitted.coefficients.cov)) + 1e-300
    gaps = (optima.objectives - fitted.point.objective) / (optima.dispersion + 1e-300)
    distances = np.nan_to_num(
        np.abs(optima.coefficients - fitted.coefficients.uncorrected) / std_errors
    )
    # A run that did not converge counts only if it already fits better.
    is_near = np.where(optima.converged, gaps < _NEARLY_AS_GOOD, gaps < -1e-3)
    competing = np.flatnonzero(
        is_near & (distances.max(axis=1, initial=0) > _DIFFERENT_COEFFICIENTS)
    )
    if not len(competing):
        return None
    best = competing[np.argmin(gaps[competing])]
    return float(gaps[best]), float(distances[best].max()), int(distances[best].argmax())


def other_optimum_caution(fitted: Fitted) -> list[Caution]:
    other = closest_other_optimum(fitted, fitted.optima)
    if other is None:
        return []
    gap, distance, column = other
    if gap >= 0:
        finding = f"Another local optimum fits nearly as well ({gap:.2g} lower in log-likelihood)"
    else:
        finding = "Another run of the optimiser, whose estimates diverge, fits better"
    message = (
        f"{finding}, and its coefficient of {fitted.coefficients.names[column]!r} differs by "
        f"{distance:.1f} standard errors. See .optima and sensitivity()."
    )
    return [Caution("rival optimum", message)]
