"""Confidence intervals for the ratio of an observed total to its imputed one.

With O and I the two totals, the interval holds the ratios r that a test of O - r I = 0 accepts.
The variance of that difference changes with r, so a total of zero still has an interval of positive
length.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import stats

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._treatment.records import Averages

_BISECTIONS = 52


def _slope_ratio(averages: Averages, imputed: Array, ratio: Array) -> Array:
    """Return the factor by which an effect with this ratio multiplies the mean's derivative."""
    if not FAMILIES[averages.family].bounded:
        return ratio
    # An outcome that has never left its upper bound can still do so.
    margin = np.maximum(averages.figures.get("mean slope", 1e-9) - (1 - imputed), 0.0)
    return ratio * (np.maximum(1 - ratio * imputed, 0.0) + margin) / (1 - imputed + margin)


def _relative_variance(averages: Averages, imputed: Array, ratio: Array) -> Array:
    """Return the variance of O - r I at this ratio, over that at one."""
    figures, slope = averages.figures, _slope_ratio(averages, imputed, ratio)
    sampling = np.clip(figures.get("sampling share", 0.5), 0.0, 1.0)
    # Even where drift dominates, a few events are at least as noisy as a count.
    sampling = np.where(figures["observed"] > 0, sampling, np.maximum(sampling, 0.5))
    own = figures.get("own share", sampling) if FAMILIES[averages.family].bounded else sampling
    sampling = np.minimum(sampling, own)
    return sampling * slope + (own - sampling) * slope**2 + (1 - own) * ratio**2


def _variance_at_one(averages: Averages, imputed: Array, ratio: Array) -> Array:
    """The jackknife measures it at the estimated ratio, and placebos with the outcomes' noise."""
    figures = averages.figures
    inflation = figures.get("ratio inflation", np.nan)
    factor = np.where(
        np.isnan(inflation),
        figures.get("share under null", 1.0),
        inflation / _relative_variance(averages, imputed, ratio),
    )
    factor = np.where(np.isfinite(factor), factor, 1.0)
    # Near a bound, the outcomes may show no noise at all.
    factor = np.where(_slope_ratio(averages, imputed, ratio) < 1, np.maximum(factor, 1.0), factor)
    return np.diag(averages.estimate.cov) * factor


def _interval_end(is_rejected: Callable[[Array], Array], start: Array, end: float) -> Array:
    """Bisect between two values of r / (1 + r), and return the ratio at which rejection begins."""
    inside, outside = start, np.full(len(start), end)
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        rejected = is_rejected(middle / (1 - middle))
        inside, outside = np.where(rejected, inside, middle), np.where(rejected, middle, outside)
    return outside / (1 - outside)


def ratio_intervals(averages: Averages, alpha: Array | float) -> Array:
    """Return a row for each estimate, with the ratio and the interval's two ends."""
    figures = averages.figures
    if FAMILIES[averages.family].has_scale:
        raise ValueError("A linear model has no ratios. Use family='poisson', or a log outcome.")
    if "observed" not in figures:
        raise ValueError("Only averages of gaps have ratios. Call this on the ATT, or on by().")
    observed = figures["observed"]
    imputed = np.maximum(observed - averages.estimate.params, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = observed / imputed
        limit = (
            _variance_at_one(averages, imputed, ratio) * stats.t.isf(alpha / 2, figures["df"]) ** 2
        )

        def is_rejected(value: Array) -> Array:
            variance = _relative_variance(averages, imputed, value)
            return (observed - value * imputed) ** 2 > limit * variance

        start = np.nan_to_num(observed / (observed + imputed))
        ends = [_interval_end(is_rejected, start, end) for end in (0.0, 1.0)]
    return np.column_stack([ratio, *np.where(np.isnan(limit), np.nan, ends)])
