"""The tuning constants of treatment studies."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TreatmentConstants:
    # The recommended estimator's candidates, chosen on the CPS and PENN designs of the study
    # "synthetic-did". A decay is per period from the treatment. A penalty is a share of the least
    # one that leaves no factor, and comes with the most factors allowed. Heavy penalties suit
    # noisy panels. Light ones suit a few strong factors, and are tried only at slow decays.
    decays: tuple[float, ...] = (0.0, 0.1, 0.25, 0.6, 2.0)
    penalised: tuple[tuple[float, int], ...] = ((1.0, 0), (0.3, 5), (0.1, 5), (0.03, 5))
    lightly_penalised: tuple[tuple[float, int], ...] = (
        (0.004, 4),
        (0.004, 3),
        (0.004, 2),
        (0.004, 1),
    )
    slow_decay: float = 0.1
    # A light penalty has local optima, so it is approached by way of this one.
    first_penalty: float = 0.05
    # Where this share of the outcomes lies at a bound, light penalties have many optima.
    share_at_bound: float = 0.1
    # The penalty is then at least this.
    least_bounded_penalty: float = 0.1
    folds: int = 6
    # This many of the best candidates are averaged. Evidence: "constants".
    blended: int = 5
    # Their weights fall as this power of their loss.
    blend_power: float = 8.0
    # A weight below this share of the largest is dropped.
    least_blend_weight: float = 0.1
    # The least time weight, so that distant rows still identify the effects that no other row does.
    least_time_weight: float = 1e-4
    # The controls are matched to the treated in at most this many periods. The entropy penalty is
    # this multiple of one that is modelled on synthetic DID's ridge penalty.
    matched_periods: int = 60
    entropy_penalty: float = 2.0
    # This share of the controls' weight is spread equally, so that no control is lost. Evidence:
    # "constants".
    equal_share: float = 0.25
    # Cross-validation uses a share of the entities of a panel with over twice this many rows.
    cv_rows: int = 40_000

    # The jackknife needs this many treated clusters, and this effective number if their variances
    # differ. Evidence for these and those below: the studies "oracle" and "policies".
    many_clusters: int = 15
    many_effective: float = 6.0
    # Where placebos are impossible, this effective number is accepted.
    fewest_effective: float = 4.0
    # A placebo standard error needs this many donor clusters.
    fewest_donors: int = 5
    # It gets a warning below this many.
    enough_donors: int = 10
    # Below this many, clusters that are treated later, or in part, join the donors.
    many_donors: int = 20
    # With this many donors or more, a refit holds several assignments, to up to this share of them.
    pooled_donors: int = 100
    pooled_share: float = 0.125
    # Where the treated outnumber half the donors, they take turns in at most this many batches.
    most_batches: int = 10
    # Placebos are not used if this share of the controls' weight lies in the treated clusters.
    # Shocks to those would then make their standard error too large by half.
    largest_inside_share: float = 1 / 3
    # In their mean square, placebo errors are limited to this multiple of their 95th percentile.
    outlying_gap: float = 2.0
    # Where the controls cause this share of the working variance, the placebos' variance is at
    # least the working one, calibrated to the donors' gaps.
    large_control_share: float = 0.25
    # An estimate is compared with this many placebo assignments if its coefficients' noise exceeds
    # the small share of its variance. It gets a warning if, in the treated clusters, that share
    # exceeds the placebos' by the large one.
    compared_assignments: int = 5
    small_extrapolation: float = 0.05
    large_extrapolation: float = 0.2
    # Placebos keep to the treated rows' subgroups, if this share of the clusters has each.
    shared_subgroups: float = 0.7
    # A panel is sparse if its entities are observed in under this share of their clusters' periods.
    # Treated clusters with under this share of the usual density need their own gaps copied.
    sparse_density: float = 0.7
    # A donor counts if it is observed in periods that hold this share of the estimate's weight, and
    # if its history leaves it this share of the treated cluster's precision.
    least_coverage: float = 0.6
    # An estimate gets a warning if the effective number of control clusters is below this, and
    # they cause at least this share of its variance.
    fewest_controls: float = 5.0
    control_share: float = 0.15
    # Outside the jackknife, an estimate gets a warning if its rows' weights differ by this factor
    # from those of the same entities' untreated rows, relative to the controls.
    weight_jump: float = 3.0
    # With a given number of factors, so does one whose absolute control weights sum to more.
    largest_gross_weight: float = 3.0
    # The limit for the treated entities' own rows is higher, since a steady trend can reach 5.
    largest_gross_history: float = 10.0
    # A nonlinear model's bias is simulated in this many draws, and counts above this many
    # standard errors. There a 5% test that ignored it would reject 8% of the time.
    bias_draws: int = 30
    largest_bias: float = 0.5
    # It must also exceed this many of its own simulation errors.
    significant_bias: float = 3.0
    # Above this leverage, a residual says nothing of its row's or its cluster's noise.
    full_leverage: float = 0.95
    # If an effect leaves less than this share of a count's noise, the working variance takes over.
    least_noise: float = 0.02
    # The autocorrelations whose mixture makes the working covariance, the lags at which it matches
    # the residuals' squared changes, and the lag that shows which entities drift.
    autocorrelations: tuple[float, ...] = (0.0, 0.5, 0.8, 0.97)
    matched_lags: tuple[int, ...] = (1, 2, 4, 8, 16)
    drift_lag: int = 4
    # An entity's own variance is shrunk as if the common one came from this many observations,
    # divided by the variance of the entities' log variances.
    variance_prior: float = 2.0
    # For the variance of a group in by(), the common one counts as this many observations.
    group_prior: float = 100.0
    # Those groups get shocks of their own in each cluster, if it has this many in a mean period.
    fewest_subgroups: float = 1.5
    # A variance that is this many standard errors above the common one is shrunk less.
    outlying_variance: float = 2.0
    # Against the spread of the treated clusters' gaps, the working variance counts as this many
    # degrees of freedom.
    spread_prior: float = 6.0
    # The grid over which the donors' gaps adjust the working variances.
    multiplier_powers: tuple[float, ...] = (0.5, 0.75, 1.0, 1.25)
    drift_shares: tuple[float, ...] = (0.0, 0.1, 0.2, 0.35, 0.55, 0.8)
    # The gaps have heavy tails, so that their likelihood counts as at most this many observations.
    likelihood_size: int = 20

    # A backdated treatment leaves this many periods before it, and at most so many are tried.
    # Evidence: "synthetic-did".
    backdating_history: int = 5
    backdatings: int = 5


TREATMENT = TreatmentConstants()
