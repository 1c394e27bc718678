"""What the implied weights say of each estimate: its working variance, and its jackknife.

The jackknife needs no refits. A cluster's deviation is the sum of its rows' terms. Residuals
understate a cluster's noise by its leverage, so the treated clusters' and the control clusters'
sums of squares are each divided by their expected share of the variance under the working
covariance, in the manner of Bell and McCaffrey (2002).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._treatment.common_effect import around_common_effect, relative_slopes
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.imputation import Blend
from ifepanel._treatment.influence import Influence, Response
from ifepanel._treatment.working_covariance import WorkingCovariance


class CrossProducts:
    """The correlations of long vectors, one for each estimate, in memory that follows the rows.

    Vectors that are too long to keep are summed into buckets with fixed random signs. That leaves
    an error of about one over the root of the number of buckets in each correlation.
    """

    def __init__(self, count: int, memory: int = 4_000_000) -> None:
        self._count = count
        self._buckets = max(memory // count, 2048)
        self._vectors: dict[int, Array] = {}
        self._hash: tuple[Array, Array] | None = None

    def set(self, number: int, vector: Array) -> None:
        if len(vector) > self._buckets:
            if self._hash is None:
                rng = np.random.default_rng(0)
                buckets = rng.integers(self._buckets, size=len(vector))
                self._hash = buckets, rng.choice([-1.0, 1.0], len(vector))
            vector = np.bincount(self._hash[0], self._hash[1] * vector, self._buckets)
        self._vectors[number] = vector / (np.linalg.norm(vector) or 1.0)

    def covariance(self, variances: Array) -> Array:
        cov = np.zeros((self._count, self._count))
        if numbers := list(self._vectors):
            stacked = np.array(list(self._vectors.values())) * np.sqrt(variances[numbers])[:, None]
            cov[np.ix_(numbers, numbers)] = stacked @ stacked.T
        np.fill_diagonal(cov, variances)
        return cov


def effective_number(sizes: Array) -> float:
    """Return the number of equal clusters that would be as concentrated (Carter et al. 2017)."""
    shares = sizes / (sizes.sum() or 1.0)
    return float(1 / (shares @ shares)) if shares.any() else 0.0


@dataclass(frozen=True)
class Decomposition:
    """One estimate's clusters, and the working variance that each kind causes.

    The treated clusters are those with a row in the average. ``by_component`` splits their
    variance, and ``total_by_component`` that of all clusters. ``unmeasured`` is the variance from
    clusters that alone determine an effect, whose residuals are therefore zero. The averaged rows'
    own noise has ``own_share`` of the variance, and ``sampling_variance`` is part of that.

    ``ratio_inflation`` turns the jackknife variance of the observed less the imputed mean into that
    with the latter times their ratio. ``noise_at_ratio`` is the factor by which an effect on a
    count or a share multiplies the variance of its residuals. As it nears zero, the working
    variance ``stand_in`` replaces the ``jackknife``. ``own_noise`` is the factor by which their sum
    is meant to exceed the counterfactual's variance.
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
    mean_slope: float
    by_component: Array
    total_by_component: Array
    jackknife: float
    stand_in: float
    ratio_inflation: float
    noise_at_ratio: float
    own_noise: float
    df: float

    @property
    def variance(self) -> float:
        return self.treated_variance + self.control_variance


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


def _slope_ratio(family: Family, means: tuple[Array, Array], shares: Array) -> float:
    """Return the factor by which an effect multiplies the mean's derivative."""
    before, after = (shares @ relative_slopes(family, mean) for mean in means)
    return float(after / before) if before > 0 else 1.0


def variance_under_null(measured: Any, working: Any, noise_at_ratio: Any) -> tuple[Any, Any]:
    """Undo an effect's scaling of a variance, and return that in two parts.

    The second is from the working variance, which takes over where the effect leaves no noise.
    """
    least = TREATMENT.least_noise
    return measured / (noise_at_ratio + least), least * working / (noise_at_ratio + least)


def _degrees_of_freedom(treated: Array, controls: Array) -> float:
    """Apply Satterthwaite's formula to the two sums of squares."""
    total = treated.sum() + controls.sum() or 1.0
    parts = [
        (v.sum() / total) ** 2 / max(effective_number(v) - 1, 1.0) for v in (treated, controls)
    ]
    return 1 / sum(parts) if sum(parts) else 1.0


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

    def add(self, number: int, influence: Influence, rows: Array, shares: Array) -> None:
        """Add an estimate that has this influence, and averages these rows' gaps, if any."""
        working, clusters, count = self.working, self.working.clusters, self.working.n_clusters
        weights = influence.weights.copy()
        weights[rows] = shares
        parts = working.on_innovations(weights * self._multipliers, self._scales)
        by_component = working.by_cluster(parts)
        variances = by_component.sum(axis=0)
        share = np.bincount(clusters[rows], shares, count)
        treated, squares = share > 0, weights**2
        mass = np.bincount(clusters, squares)
        mass = np.where(mass > 1e-18 * mass.max(), mass, 0.0)  # the rest is rounding
        fitted = np.bincount(clusters, influence.weights**2 * self._leverage) / (mass + 1e-300)
        if not len(rows):  # a coefficient's leverage is the cluster's share of its information
            fitted += mass / (mass.sum() + 1e-300)
        is_fitted_exactly = self._leverage > TREATMENT.full_leverage
        alone = np.bincount(clusters, influence.weights**2 * is_fitted_exactly)
        unmeasured = (alone > 0.2 * mass) & (mass > 0)
        # A common effect on the index moves each row's mean in proportion to its derivative.
        family, observed, imputed = working.panel.family, working.panel.y[rows], self._mean[rows]
        derivatives = self._scales[0, rows]
        derivatives = derivatives / (shares @ derivatives + 1e-300)
        of_effect = np.bincount(clusters[rows], shares * derivatives, count)
        leverage = np.clip(np.maximum(of_effect, fitted), 0, 1)
        sizes = np.where(treated, of_effect, np.bincount(clusters, np.abs(weights)))

        def deviations_of(residuals: Array, factor: float) -> Array:
            """Return the deviations of the observed mean, less ``factor`` times the imputed one."""
            sums = factor * np.bincount(clusters, influence.terms)
            sums += np.bincount(clusters[rows], shares * residuals, count)
            calibrated = np.zeros(count)
            for side in (treated & ~unmeasured, ~treated & ~unmeasured & (mass > 0)):
                calibrated[side] = _calibrated(
                    sums[side], variances[side], leverage[side], sizes[side]
                )
            return calibrated

        means = around_common_effect(family, imputed, observed, self._scales[0, rows], shares.dot)
        slope_ratio = _slope_ratio(family, means, shares)
        residuals = observed - imputed - (means[1] - means[0])
        residuals -= shares @ residuals * derivatives
        deviations = of_ratio = deviations_of(residuals, slope_ratio)
        if family.bounded and shares @ imputed > 0:
            ratio = float(shares @ observed / (shares @ imputed))
            of_ratio = deviations_of(observed - ratio * imputed, ratio)
        for products, (values, _) in zip(self._working, parts, strict=True):
            products.set(number, values)
        if unmeasured.any():
            masked = [values * unmeasured[owner] for values, owner in parts]
            self._unmeasured.set(number, np.concatenate(masked))
        sampling = self._sampling_variance(rows, shares, variances[treated].sum())
        jackknife, stand_in = float(deviations @ deviations), 0.0
        noise_at_ratio = own_noise = 1.0
        if family.extremes and len(rows):
            # An effect that moves a count or a share scales its residual too. The estimate's error
            # is that of the counterfactual, whose variance is the one without an effect.
            sampling_share = min(sampling / (variances.sum() + 1e-300), 1.0)
            noise_at_ratio = sampling_share * slope_ratio + (1 - sampling_share) * slope_ratio**2
            # An effect that scales the outcomes, rather than thins their events, leaves less noise.
            noise_left = max(jackknife / (variances.sum() + 1e-300), slope_ratio**2)
            noise_at_ratio = min(noise_at_ratio, noise_left)
            # An effect on a bounded outcome is often read as one on a probability. So the treated
            # outcomes' own sampling noise stays in, where it exceeds the counterfactual's.
            own_noise += family.bounded * sampling_share * max(slope_ratio - 1, 0.0)
            jackknife, stand_in = variance_under_null(
                own_noise * jackknife, own_noise * variances.sum(), noise_at_ratio
            )
            # The effect scales the imputation's noise by more, or less, than the outcomes' own.
            # That distorts the deviations' correlations, so the working ones take over as far.
            less, more = sorted([noise_at_ratio, slope_ratio**2])
            moved = jackknife * (1 - less / more) if more else 0.0
            jackknife, stand_in = jackknife - moved, stand_in + moved
        if np.count_nonzero(treated) != 1:  # one treated cluster has no jackknife
            self._jackknife.set(number, deviations)
        self.decompositions[number] = Decomposition(
            n_treated=int(treated.sum()),
            effective_treated=min(effective_number(variances[treated]), effective_number(share)),
            effective_controls=effective_number(mass[~treated]),
            controls_by_variance=effective_number(variances[~treated]),
            treated_variance=float(variances[treated].sum()),
            control_variance=float(variances[~treated].sum()),
            unmeasured=float(variances[unmeasured].sum()),
            sampling_variance=sampling,
            own_share=self._own_share(rows, weights, by_component.sum(axis=1)),
            mean_slope=float(shares @ self._scales[0, rows]),
            by_component=by_component[:, treated].sum(axis=1),
            total_by_component=by_component.sum(axis=1),
            jackknife=jackknife,
            stand_in=stand_in,
            noise_at_ratio=noise_at_ratio,
            own_noise=own_noise,
            ratio_inflation=float(of_ratio @ of_ratio / (jackknife + stand_in + 1e-300)),
            df=_degrees_of_freedom(variances[treated], variances[~treated]),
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
