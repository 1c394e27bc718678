"""Turn a variance that is measured under an effect into the one without it.

An effect that moves a count or a share scales its residual too. But an estimate's error is that of
the counterfactual, whose variance is the one without an effect.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._treatment.common_effect import relative_slopes
from ifepanel._treatment.constants import TREATMENT


def effect_on_slope(family: Family, means: tuple[Array, Array], shares: Array) -> float:
    """Return the factor by which an effect multiplies the mean's derivative."""
    before, after = (shares @ relative_slopes(family, mean) for mean in means)
    return float(after / before) if before > 0 else 1.0


def variance_under_null(measured: Any, working: Any, noise_at_ratio: Any) -> tuple[Any, Any]:
    """Undo an effect's scaling of a variance, and return that in two parts.

    The second is from the working variance, which takes over where the effect leaves no noise.
    """
    least = TREATMENT.least_noise
    return measured / (noise_at_ratio + least), least * working / (noise_at_ratio + least)


class RescaledJackknife(NamedTuple):
    """A jackknife variance without the effect, in two parts that have their own correlations.

    ``noise_at_ratio`` is the factor by which the effect multiplies the residuals' variance. As it
    nears zero, the working variance ``stand_in`` replaces the ``jackknife``. ``own_noise`` is the
    factor by which their sum is meant to exceed the counterfactual's variance.
    """

    jackknife: float
    stand_in: float = 0.0
    noise_at_ratio: float = 1.0
    own_noise: float = 1.0


def rescaled_jackknife(
    family: Family, *, jackknife: float, working: float, sampling: float, slope_ratio: float
) -> RescaledJackknife:
    """Rescale a ``jackknife`` variance, given the ``working`` one and its ``sampling`` part."""
    sampling_share = min(sampling / (working + 1e-300), 1.0)
    noise_at_ratio = sampling_share * slope_ratio + (1 - sampling_share) * slope_ratio**2
    # Effects of other forms leave less noise: a fall that scales the outcomes rather than thins
    # their events, and a rise that adds to them rather than multiplies their mean.
    least = min(slope_ratio, 1.0) ** 2
    noise_at_ratio = min(noise_at_ratio, max(jackknife / (working + 1e-300), least))
    # An effect on a bounded outcome is often read as one on a probability. So the treated
    # outcomes' own sampling noise stays in, where it exceeds the counterfactual's.
    own_noise = 1 + family.bounded * sampling_share * max(slope_ratio - 1, 0.0)
    jackknife, stand_in = variance_under_null(
        own_noise * jackknife, own_noise * working, noise_at_ratio
    )
    # The effect scales the imputation's noise by more, or less, than the outcomes' own. That
    # distorts the deviations' correlations, so the working ones take over as far.
    less, more = sorted([noise_at_ratio, slope_ratio**2])
    moved = jackknife * (1 - less / more) if more else 0.0
    return RescaledJackknife(jackknife - moved, stand_in + moved, noise_at_ratio, own_noise)
