"""The tuning constants of the Gaussian-copula bootstrap."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CopulaConstants:
    # The disturbances' autocorrelation is kept in this range. Nearer to one they would be part of
    # the entities' effects. Evidence for these and those below: the studies "dependent" and
    # "placebo".
    autocorrelation_range: tuple[float, float] = (-0.3, 0.9)
    # The disturbances of a local projection overlap, with weights that can be as negative as the
    # outcome's own autocorrelation.
    overlap_range: tuple[float, float] = (-0.9, 0.9)
    # Either is calibrated in rounds of this many draws. Each round takes a fraction of its step,
    # and the last ones average out the noise.
    round_draws: int = 8
    step_fractions: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0, 0.5, 0.5)
    longest_step: float = 0.35
    # Roughly the derivative of the residuals' autocorrelation with respect to the disturbances'.
    sensitivity: float = 0.8
    binary_sensitivity: float = 0.45
    # A dynamic model's variances are matched to the data's in at most this many rounds, until they
    # change by less than this share. A variable that multiplies a lag is cut into this many groups.
    variance_rounds: int = 6
    variance_tolerance: float = 0.01
    multiplier_groups: int = 5
    # A dynamic model's draws get point masses at the outcome's bounds if the data have more
    # outcomes there by this many standard errors. They are fitted in this many steps of this many
    # draws, and have at most this probability. Evidence: "dynamic", with excess zeros.
    point_mass_evidence: float = 3.0
    point_mass_steps: int = 8
    point_mass_draws: int = 10
    largest_point_mass: float = 0.95
    # A dynamic model is simulated through gaps of up to this many periods. After a longer one, it
    # restarts from the observed values.
    longest_gap: int = 12


COPULA = CopulaConstants()
