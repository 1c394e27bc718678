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


def with_common_effect(
    family: Family, imputed: Array, observed: Array, average: Callable[[Array], Array]
) -> Array:
    """Shift the index of the ``imputed`` means, so that their ``average`` is the observed one.

    Means at a limit stay there, so part of the difference can remain.
    """
    target, current = average(observed), average(imputed)
    if not family.extremes:
        return imputed + (target - current)
    if not family.bounded:
        return imputed * (target / np.where(current > 0, current, 1.0))

    def odds(mean: Array) -> Array:
        mean = np.clip(mean, _MARGIN, 1 - _MARGIN)
        return mean / (1 - mean)

    shifted, odds_ratio = imputed, np.ones(1)
    for _ in range(_STEPS):
        odds_ratio = odds_ratio * odds(target) / odds(average(shifted))
        shifted = odds_ratio * imputed / (1 - imputed + odds_ratio * imputed)
    return shifted
