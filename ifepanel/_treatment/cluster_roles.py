"""The role of each cluster in one estimate, and the correction of its jackknife deviation.

Residuals understate a cluster's noise by its leverage. So the treated clusters' and the control
clusters' sums of squares are each divided by their expected share of the variance under the working
covariance, in the manner of Bell and McCaffrey (2002).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array, crossed
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.working_covariance import WorkingCovariance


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


def _shown_by_gaps(working: WorkingCovariance, rows: Array, shares: Array, lone: Array) -> Array:
    """Return the share of each control cluster's noise that the treated clusters' spread shows.

    Each of the ``lone`` rows alone fits a level of an effect such as ``pair^year``, so its noise is
    in that level's gaps. It adds to the spread, unless many treated clusters have it in common.
    """
    clusters, count = working.clusters, working.n_clusters
    levels = working.panel.time if working.peer_groups is None else working.peer_groups
    control_of_level = np.full(levels.max() + 1, count)  # the last code stands for none
    control_of_level[levels[lone]] = clusters[lone]
    controls, treated = control_of_level[levels[rows]], clusters[rows]
    links = crossed(controls, treated)
    squares = np.bincount(controls, shares * np.bincount(links, shares)[links], count + 1)
    concentration = squares / (np.bincount(controls, shares, count + 1) ** 2 + 1e-300)
    return np.maximum(concentration[:count] - np.sum(np.bincount(treated, shares) ** 2), 0.0)


@dataclass(frozen=True)
class ClusterRoles:
    """For each cluster: its ``share`` of the averaged rows, and its working variance.

    ``mass`` is the sum of its rows' squared weights. ``sizes`` are proportional to its share in the
    mean around which its residual is taken. A cluster that alone determines an effect has no
    residuals. The treated clusters' gaps can show its noise instead, by the share ``shown``.
    """

    share: Array
    variances: Array
    mass: Array
    leverage: Array
    sizes: Array
    has_no_residuals: Array
    shown: Array

    @classmethod
    def of(
        cls,
        working: WorkingCovariance,
        weights: Array,
        rows: Array,
        *,
        row_leverage: Array,
        slope_shares: Array,
        variances: Array,
    ) -> ClusterRoles:
        """Describe an estimate with these ``weights`` on all rows, which averages some ``rows``."""
        clusters, shares, count = working.clusters, weights[rows], working.n_clusters
        share = np.bincount(clusters[rows], shares, count)
        share_of_effect = np.bincount(clusters[rows], shares * slope_shares, count)
        squares = weights**2
        mass = np.bincount(clusters, squares)
        mass = np.where(mass > 1e-18 * mass.max(), mass, 0.0)  # the rest is rounding
        squares[rows] = 0.0  # the fit does not see them
        in_fit = np.bincount(clusters, squares * row_leverage) / (mass + 1e-300)
        if not len(rows):  # a coefficient's leverage is the cluster's share of its information
            in_fit += mass / (mass.sum() + 1e-300)
        fitted_exactly = squares * (row_leverage > TREATMENT.full_leverage)
        has_no_residuals = (np.bincount(clusters, fitted_exactly) > 0.2 * mass) & (mass > 0)
        shown = np.zeros(count)
        if len(rows) and has_no_residuals.any():
            shown = _shown_by_gaps(working, rows, shares, lone=fitted_exactly > 0)
            shown *= has_no_residuals & (share == 0)
        return cls(
            share=share,
            variances=variances,
            mass=mass,
            leverage=np.clip(np.maximum(share_of_effect, in_fit), 0, 1),
            sizes=np.where(share > 0, share_of_effect, np.bincount(clusters, np.abs(weights))),
            has_no_residuals=has_no_residuals,
            shown=shown,
        )

    @property
    def is_treated(self) -> Array:
        return self.share > 0

    @property
    def unmeasured(self) -> Array:
        """The share of each cluster's variance that no residual and no gap shows."""
        return self.has_no_residuals * (1 - self.shown)

    def calibrated(self, deviations: Array) -> Array:
        """Correct the treated and the control clusters' deviations for their leverage."""
        result = np.zeros(len(deviations))
        for side in (self.is_treated, ~self.is_treated & (self.mass > 0)):
            among = side & ~self.has_no_residuals
            result[among] = _calibrated(
                deviations[among], self.variances[among], self.leverage[among], self.sizes[among]
            )
        return result

    def degrees_of_freedom(self) -> float:
        """Apply Satterthwaite's formula to the treated and the control clusters' sums."""
        total, shown = self.variances.sum() or 1.0, self.variances @ self.shown
        treated, controls = self.variances[self.is_treated], self.variances[~self.is_treated]
        parts = [
            (variance / total) ** 2 / max(effective_number(side) - 1, 1.0)
            for side, variance in (
                (treated, treated.sum() + shown),
                (controls, controls.sum() - shown),
            )
        ]
        return 1 / sum(parts) if sum(parts) else 1.0
