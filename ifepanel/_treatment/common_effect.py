"""The part of some gaps that one effect on the index explains. The rest measures their noise."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ifepanel._arrays import Array
from ifepanel._families import Family

_STEPS, _MARGIN = 10, 1e-9


def relative_slopes(family: Family, mean: Array) -> Array:
    """Return numbers proportional to the mean's derivative, taking a probit for a logit."""
    if family.bounded:
        return mean * (1 - mean)
    return mean if family.extremes else np.ones(mean.shape)


def _with_average(means: Array, target: Array, average: Callable[[Array], Array]) -> Array:
    """Shift the log odds of some means, so that their ``average`` is the target."""

    def odds(mean: Array) -> Array:
        mean = np.clip(mean, _MARGIN, 1 - _MARGIN)
        return mean / (1 - mean)

    shifted, odds_ratio = means, np.ones(1)
    for _ in range(_STEPS):
        odds_ratio = odds_ratio * odds(target) / odds(average(shifted))
        shifted = odds_ratio * means / (1 - means + odds_ratio * means)
    return shifted


def around_common_effect(
    family: Family,
    imputed: Array,
    observed: Array,
    slopes: Array,
    average: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Return means before and after a shift of the index, with the imputed and observed average.

    An outcome that has never left a bound can still respond. So a mean at 0 or 1 starts from the
    distance that its ``slopes`` imply, which are the working covariance's.
    """
    target, current = average(observed), average(imputed)
    if not family.extremes:
        return imputed, imputed + (target - current)
    if not family.bounded:
        return imputed, imputed * (target / np.where(current > 0, current, 1.0))
    at_bound = np.minimum(imputed, 1 - imputed) < _MARGIN
    means = np.where(at_bound, np.abs(np.round(imputed) - slopes), imputed)
    return _with_average(means, current, average), _with_average(means, target, average)
