"""Confidence intervals for the ratio of an observed total to its imputed one.

With O and I the two totals, the interval holds the ratios r that a test of O - r I = 0 accepts.
The variance of that difference is proportional to f r + (1 - f) r^2, where f is the share that
comes from sampling noise in O. So a total of zero still has an interval of positive length.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._treatment.records import Averages


def ratio_intervals(averages: Averages, alpha: Array | float) -> Array:
    """Return a row for each estimate, with the ratio and the interval's two ends."""
    figures, estimate = averages.figures, averages.estimate
    if FAMILIES[averages.family].has_scale:
        raise ValueError("A linear model has no ratios. Use family='poisson', or a log outcome.")
    if "observed" not in figures:
        raise ValueError("Only averages of gaps have ratios. Call this on the ATT, or on by().")
    critical_values = stats.t.isf(alpha / 2, figures["df"])
    observed = figures["observed"]
    imputed = np.maximum(observed - estimate.params, 0.0)
    share = np.clip(figures.get("sampling share", 0.5), 0.0, 1.0)
    # Even where drift dominates, a few events are at least as noisy as a count.
    share = np.where(observed > 0, share, np.maximum(share, 0.5))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = observed / imputed
        variance = np.diag(estimate.cov) * critical_values**2
        # The jackknife measures the variance at the estimated ratio. Placebos measure it at one,
        # except for the treated outcomes' own noise.
        at_estimate = share * ratio + (1 - share) * ratio**2
        inflation = figures.get("ratio inflation", np.nan)
        to_one = np.where(
            np.isnan(inflation), figures.get("share under null", 1.0), inflation / at_estimate
        )
        to_one = np.where(np.isfinite(to_one), to_one, 1.0)
        variance = variance * np.where(ratio < 1, np.maximum(to_one, 1.0), to_one)
        a = imputed**2 - variance * (1 - share)
        b = 2 * observed * imputed + variance * share
        root = np.sqrt(b**2 - 4 * a * observed**2)
        lower = 2 * observed**2 / (b + root)
        upper = np.where(a > 0, (b + root) / (2 * a), np.inf)
    return np.column_stack([ratio, lower, np.where(np.isnan(variance), np.nan, upper)])
