"""The role of each cluster in one estimate, and the correction of its jackknife deviation.

Residuals understate a cluster's noise by its leverage. So the treated clusters' and the control
clusters' sums of squares are each divided by their expected share of the variance under the working
covariance, in the manner of Bell and McCaffrey (2002).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.influence import Influence


def effective_number(sizes: Array) -> float:
    """Return the number of equal clusters that would be as concentrated (Carter et al. 2017)."""
    shares = sizes / (sizes.sum() or 1.0)
    return float(1 / (shares @ shares)) if shares.any() else 0.0


def _calibrated(deviations: Array, variances: Array, leverage: Array, sizes: Array) -> Array:
    """Scale some clusters' deviations, so that their squares sum to the variance on average.

    A residual loses part of its own cluster's noise, and gains part of the other clusters'. The
    formula is exact for a weighted mean, and for equal clusters that are centred in strata.
    """
    total = variances.sum()
    shares = np.minimum(sizes / (sizes.sum() + 1e-300), leverage)
    gained = leverage * shares * (1 - leverage) / (1 - shares + 1e-12) * (total - variances)
    expected = (variances * (1 - leverage) ** 2 + gained).sum()
    if expected > 1e-6 * total:
        return deviations * np.sqrt(total / expected)
    return np.zeros_like(deviations)


@dataclass(frozen=True)
class ClusterRoles:
    """For each cluster: its ``share`` of the averaged rows, and its working variance.

    ``mass`` is the sum of its rows' squared weights. ``sizes`` are proportional to its share in the
    mean around which its residual is taken. A cluster ``is_unmeasured`` if it alone determines an
    effect, so that its residuals are zero.
    """

    share: Array
    variances: Array
    mass: Array
    leverage: Array
    sizes: Array
    is_unmeasured: Array

    @classmethod
    def of(
        cls,
        clusters: Array,
        influence: Influence,
        row_leverage: Array,
        *,
        weights: Array,
        share: Array,
        share_of_effect: Array,
        variances: Array,
    ) -> ClusterRoles:
        """``weights`` are the estimate's on all rows, and ``influence`` has those on the fit's."""
        mass = np.bincount(clusters, weights**2)
        mass = np.where(mass > 1e-18 * mass.max(), mass, 0.0)  # the rest is rounding
        in_fit = np.bincount(clusters, influence.weights**2 * row_leverage) / (mass + 1e-300)
        if not share.any():  # a coefficient's leverage is the cluster's share of its information
            in_fit += mass / (mass.sum() + 1e-300)
        is_fitted_exactly = row_leverage > TREATMENT.full_leverage
        alone = np.bincount(clusters, influence.weights**2 * is_fitted_exactly)
        return cls(
            share=share,
            variances=variances,
            mass=mass,
            leverage=np.clip(np.maximum(share_of_effect, in_fit), 0, 1),
            sizes=np.where(share > 0, share_of_effect, np.bincount(clusters, np.abs(weights))),
            is_unmeasured=(alone > 0.2 * mass) & (mass > 0),
        )

    @property
    def is_treated(self) -> Array:
        return self.share > 0

    def calibrated(self, deviations: Array) -> Array:
        """Correct the treated and the control clusters' deviations for their leverage."""
        result = np.zeros(len(deviations))
        for side in (self.is_treated, ~self.is_treated & (self.mass > 0)):
            among = side & ~self.is_unmeasured
            result[among] = _calibrated(
                deviations[among], self.variances[among], self.leverage[among], self.sizes[among]
            )
        return result

    def degrees_of_freedom(self) -> float:
        """Apply Satterthwaite's formula to the treated and the control clusters' sums."""
        total = self.variances.sum() or 1.0
        parts = [
            (side.sum() / total) ** 2 / max(effective_number(side) - 1, 1.0)
            for side in (self.variances[self.is_treated], self.variances[~self.is_treated])
        ]
        return 1 / sum(parts) if sum(parts) else 1.0
