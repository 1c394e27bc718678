"""The tuning constants of ``factors(robust)``."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SelectionConstants:
    # A factor in the residuals must exceed its mean size under random sign flips by this many
    # standard deviations. Persistent 0/1 residuals do not follow an AR(1), and exceed it a little
    # without any factor, which is allowed for from the third factor on. Evidence: the studies
    # "recommended" and "constants".
    evidence: float = 2.5
    binary_evidence: float = 3.5
    # It must also exceed that size by this share, or large panels would find trivial factors.
    least_excess: float = 0.1
    # The second number of sign flips is used if the first gives a statistic in this range, where
    # their noise could decide the choice.
    sign_flips: tuple[int, int] = (19, 99)
    close_evidence: tuple[float, float] = (1.0, 5.0)
    # This is added to a binary outcome's variance, so that rare events do not dominate the test.
    binary_variance_floor: float = 0.1
    # A count's standardised residuals are damped beyond this, since an outlier would hide a factor.
    damped_from: float = 2.0
    # Prewhitening removes an autocorrelation of at most this.
    largest_autocorrelation: float = 0.95
    # Another factor is added if it changes a coefficient by this many standard errors. The other
    # thresholds are for dynamic models: binary residuals reveal a factor less clearly, and the
    # change from two more factors is checked too. Evidence: "recommended", "dynamic" and
    # "constants".
    move: float = 1.0
    binary_move: float = 0.75
    double_move: float = 1.5
    # A weak factor is fitted only in part. So in a dynamic model a share of the change that it
    # causes counts as a standard error: (weak_factor_evidence / its test statistic) ** 2, but at
    # most weak_factor_share.
    weak_factor_evidence: float = 2.0
    weak_factor_share: float = 0.3
    # At this share of a threshold, a short dynamic panel without factors gets a warning, and a
    # dynamic binary one gets a spare factor if one could hide.
    doubtful_share: float = 0.6
    # At the largest number of factors allowed, a change of this many standard errors widens the
    # confidence interval.
    unsettled: float = 0.5
    # A factor of up to this size in the index can hide in a binary outcome's noise.
    weak_factor_size: float = 0.8
    # The penalty of the binary fits that are compared. It keeps factors near their true size.
    binary_penalty: float = 1.0
    # Draws in each step of a dynamic model's correction. Their noise is 0.3 standard errors.
    dynamic_draws: int = 10
    # The most factors allowed, and the rows that each loading needs: in general, with a binary
    # outcome, and for a factor that is added only in case it is hidden.
    most_factors: int = 8
    rows_per_loading: int = 2
    binary_rows_per_loading: int = 3
    hidden_rows_per_loading: int = 4
    # Past this many unknowns on the shorter side, each Poisson refit takes seconds.
    poisson_unknowns: int = 700


SELECTION = SelectionConstants()
