"""What the implied weights say of each estimate: its working variance, and its jackknife.

The jackknife needs no refits. A cluster's deviation is the sum of its rows' terms.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ifepanel._arrays import Array
from ifepanel._treatment.cluster_roles import ClusterRoles, effective_number
from ifepanel._treatment.common_effect import around_common_effect
from ifepanel._treatment.cross_products import CrossProducts
from ifepanel._treatment.imputation import Blend
from ifepanel._treatment.influence import Influence, Response
from ifepanel._treatment.schedule import ever
from ifepanel._treatment.under_null import RescaledJackknife, effect_on_slope, rescaled_jackknife
from ifepanel._treatment.working_covariance import WorkingCovariance


@dataclass(frozen=True)
class Decomposition:
    """One estimate's clusters, and the working variance that each kind causes.

    The treated clusters are those with a row in the average. ``by_component`` splits their
    variance, and ``total_by_component`` that of all clusters. ``unmeasured`` is the variance that
    no residual shows, from clusters that alone determine an effect. The averaged rows' own noise
    has ``own_share`` of the variance, and ``sampling_variance`` is part of that.

    ``ratio_inflation`` turns the jackknife variance of the observed less the imputed mean into that
    with the latter times their ratio. The last four fields are those of ``RescaledJackknife``.
    """

    n_treated: int
    effective_treated: float
    effective_controls: float
    controls_by_variance: float
    treated_variance: float
    control_variance: float
    unmeasured: float
    sampling_variance: float
    own_share: float
    inside_share: float
    mean_slope: float
    by_component: Array
    total_by_component: Array
    ratio_inflation: float
    df: float
    jackknife: float
    stand_in: float
    noise_at_ratio: float
    own_noise: float

    @property
    def variance(self) -> float:
        return self.treated_variance + self.control_variance


class _Deviations(NamedTuple):
    """The clusters' deviations around a common effect, and around a common ratio."""

    of_effect: Array
    of_ratio: Array
    slope_ratio: float


class Decomposer:
    """Decomposes the variances of one result's estimates in turn, and keeps their correlations."""

    def __init__(self, working: WorkingCovariance, count: int) -> None:
        self.working, self.decompositions = working, dict[int, Decomposition]()
        self._jackknife, self._unmeasured = CrossProducts(count), CrossProducts(count)
        n_components = len(working.components)
        self._working = [
            CrossProducts(count, 4_000_000 // n_components) for _ in working.components
        ]

    def use_fit(self, response: Response, fit: Blend, hidden: Array) -> None:
        """Set the fit of the estimates that follow."""
        working = self.working
        self._leverage = response.leverage(working.clusters)[1]
        self._multipliers = np.sqrt(working.multipliers(hidden))
        self._mean = fit.mean
        self._scales = working.scales(working.away_from_limits(fit.mean))

    def _sampling_variance(self, rows: Array, shares: Array, of_treated: float) -> float:
        """Return the variance of an average's observed mean that comes from sampling noise.

        Where the means are alike, the residuals cannot tell that noise from noise in the index. But
        counted events have at least a Poisson's or a binomial's, as far as their variance allows.
        """
        working, scales = self.working, shares * self._scales[:, rows]
        fitted = sum(
            component.variance * np.sum((self._multipliers[rows] * scales[component.scale]) ** 2)
            for component in working.components
            if component.scale
        )
        least = min(scales[1] @ scales[1], of_treated) if working.counts_events else 0.0
        return float(max(fitted, least))

    def _own_share(self, rows: Array, weights: Array, by_component: Array) -> float:
        """Return the averaged rows' share of the variance, if all the noise were independent."""
        if not self.working.panel.family.bounded:  # only the ratio of a share uses it
            return np.nan
        squares = (weights * self._multipliers * self._scales) ** 2
        by_scale = squares[:, rows].sum(axis=1) / (squares.sum(axis=1) + 1e-300)
        shares = by_scale[[component.scale for component in self.working.components]]
        return float(shares @ by_component / (by_component.sum() + 1e-300))

    def _inside_share(self, influence: Influence, rows: Array) -> float:
        """Return the share of the controls' weight that lies in the averaged clusters' periods."""
        panel, cells = self.working.panel, self.working.shared_cells
        if cells is None:
            return 0.0
        averaged = np.zeros(len(cells), dtype=bool)
        averaged[rows] = True
        of_controls = np.abs(influence.weights) * ~ever(panel.entity, averaged)[panel.entity]
        inside = of_controls @ ever(cells, averaged)[cells]
        total = of_controls @ ever(panel.time, averaged)[panel.time]
        return float(inside / (total + 1e-300))

    def _slope_shares(self, rows: Array, shares: Array) -> Array:
        """Return how far a common effect on the index moves each row, relative to the average."""
        return self._scales[0, rows] / (shares @ self._scales[0, rows] + 1e-300)

    def _deviations(
        self, roles: ClusterRoles, influence: Influence, rows: Array, shares: Array
    ) -> _Deviations:
        """Leave out each cluster in turn, to first order."""
        clusters, family = self.working.clusters, self.working.panel.family
        observed, imputed = self.working.panel.y[rows], self._mean[rows]
        of_imputed = np.bincount(clusters, influence.terms)

        def calibrated(residuals: Array, factor: float) -> Array:
            """Return the deviations of the observed mean, less ``factor`` times the imputed one."""
            of_observed = np.bincount(clusters[rows], shares * residuals, len(of_imputed))
            return roles.calibrated(factor * of_imputed + of_observed)

        means = around_common_effect(family, imputed, observed, self._scales[0, rows], shares.dot)
        slope_ratio = effect_on_slope(family, means, shares)
        residuals = observed - imputed - (means[1] - means[0])
        residuals -= shares @ residuals * self._slope_shares(rows, shares)
        of_effect = of_ratio = calibrated(residuals, slope_ratio)
        if family.bounded and shares @ imputed > 0:
            ratio = float(shares @ observed / (shares @ imputed))
            of_ratio = calibrated(observed - ratio * imputed, ratio)
        return _Deviations(of_effect, of_ratio, slope_ratio)

    def _keep_for_correlations(
        self, number: int, roles: ClusterRoles, parts: list[tuple[Array, Array]], deviations: Array
    ) -> None:
        for products, (values, _) in zip(self._working, parts, strict=True):
            products.set(number, values)
        if roles.has_no_residuals.any():
            masked = [values * np.sqrt(roles.unmeasured)[owner] for values, owner in parts]
            self._unmeasured.set(number, np.concatenate(masked))
        if np.count_nonzero(roles.is_treated) != 1:  # one treated cluster has no jackknife
            self._jackknife.set(number, deviations)

    def add(self, number: int, influence: Influence, rows: Array, shares: Array) -> None:
        """Add an estimate that has this influence, and averages these rows' gaps, if any."""
        working, weights = self.working, influence.weights.copy()
        weights[rows] = shares
        parts = working.on_innovations(weights * self._multipliers, self._scales)
        by_component = working.by_cluster(parts)
        variances = by_component.sum(axis=0)
        roles = ClusterRoles.of(
            working,
            weights,
            rows,
            row_leverage=self._leverage,
            slope_shares=self._slope_shares(rows, shares),
            variances=variances,
        )
        deviations = self._deviations(roles, influence, rows, shares)
        self._keep_for_correlations(number, roles, parts, deviations.of_effect)
        treated = roles.is_treated
        sampling = self._sampling_variance(rows, shares, variances[treated].sum())
        rescaled = RescaledJackknife(float(deviations.of_effect @ deviations.of_effect))
        if working.panel.family.extremes and len(rows):
            rescaled = rescaled_jackknife(
                working.panel.family,
                jackknife=rescaled.jackknife,
                working=variances.sum(),
                sampling=sampling,
                slope_ratio=deviations.slope_ratio,
            )
        of_ratio = float(deviations.of_ratio @ deviations.of_ratio)
        self.decompositions[number] = Decomposition(
            n_treated=int(treated.sum()),
            effective_treated=min(map(effective_number, (variances[treated], roles.share))),
            effective_controls=effective_number(roles.mass[~treated]),
            controls_by_variance=effective_number(variances[~treated]),
            treated_variance=float(variances[treated].sum()),
            control_variance=float(variances[~treated].sum()),
            unmeasured=float(variances @ roles.unmeasured),
            sampling_variance=sampling,
            own_share=self._own_share(rows, weights, by_component.sum(axis=1)),
            inside_share=self._inside_share(influence, rows),
            mean_slope=float(shares @ self._scales[0, rows]),
            by_component=by_component[:, treated].sum(axis=1),
            total_by_component=by_component.sum(axis=1),
            ratio_inflation=of_ratio / (rescaled.jackknife + rescaled.stand_in + 1e-300),
            df=roles.degrees_of_freedom(),
            **rescaled._asdict(),
        )

    def figure(self, name: str) -> Array:
        return np.array(
            [getattr(self.decompositions[j], name) for j in range(len(self.decompositions))]
        )

    def working_covariance(self, by_component: Array | None = None) -> Array:
        """Return the estimates' covariance, at their own or the given components' variances."""
        variances = self.figure("total_by_component").T if by_component is None else by_component
        pairs = zip(self._working, variances, strict=True)
        return np.asarray(sum(products.covariance(variance) for products, variance in pairs))

    def jackknife_covariance(self) -> Array:
        """The working covariance stands in for clusters and outcomes that show no noise."""
        cov = self._jackknife.covariance(self.figure("jackknife"))
        cov += self._unmeasured.covariance(self.figure("unmeasured"))
        if (stand_in := self.figure("stand_in")).any():
            share = stand_in / (self.figure("variance") + 1e-300)
            cov += self.working_covariance(share * self.figure("total_by_component").T)
        return cov
