"""The tuning constants of the robust correction; those of its draws are in ``_simulation``."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class RobustConstants:
    # A logit or probit with factors is refitted at this penalty or more, and its draws come
    # from a fit at the second one, whose factors are about as dispersed as the true ones.
    # Evidence: the studies "tuning" and "constants".
    penalty: float = 0.35
    draw_penalty: float = 1.5
    # The penalty of a linear model with gaps or an intercept, in residual standard deviations. It
    # is about the smallest at which the results do not depend on rounding.
    linear_penalty: float = 0.01
    # This fraction of the correction counts as a standard error, since the bias is estimated
    # too. The adjusted score is exact in the linear model, and needs less. Evidence: "constants"
    # and "dynamic".
    bias_se_fraction: float = 0.25
    dynamic_bias_se_fraction: float = 0.1
    # The slope of the binding function is measured over this many standard errors, in this many
    # paired draws. The distance must exceed the noise that discrete outcomes add to a pair.
    slope_distance: float = 2.5
    dynamic_slope_distance: float = 1.0
    slope_draws: int = 40
    # The slope is clipped, so that noise in it cannot blow up or collapse an interval. It is
    # near one or above in static models, and falls towards zero as a lag nears a unit root.
    slope_range: tuple[float, float] = (0.8, 4.0)
    dynamic_slope_range: tuple[float, float] = (0.15, 4.0)
    # Disturbances that seem very persistent may be permanent, and the slope is then overstated. So
    # standard errors are divided by the slope to the power 1 - rho ** this. Evidence: the study
    # "persistent-binary".
    persistence_power: int = 4
    # Draws in each step of the search for the root of the adjusted score, and the distance from
    # the root, in standard errors, at which it stops. A last step uses all the draws.
    root_draws: int = 20
    root_tolerance: float = 0.1
    # The search takes this share of the draws if that is more, since it also measures the slope
    # that scales the standard errors.
    root_share: float = 0.25
    # The equation can have several roots, so no step is longer than the current gap or this share
    # of the first one. The search ends after so many steps, or after a distance of so many first
    # gaps plus so many standard errors. Evidence for the search: "dynamic".
    longest_root_step: float = 0.6
    most_root_steps: int = 15
    longest_root_distance: tuple[float, float] = (3.0, 4.0)
    # A root at which the binding function's slope is below this is sought again with more draws.
    flat_slope: float = 0.25
    flat_root_draws: int = 40
    # The mean score is multiplied by the ratio of the lags' response to a disturbance in the data
    # to that in the draws. The ratio is shrunk towards one as if it had this standard deviation
    # a priori, and is at most the second number or its inverse.
    pass_through_spread: float = 0.5
    most_pass_through: float = 5.0
    # The draws are not used if that ratio misses a regressor's response by this share, by this many
    # standard deviations in the draws, and by this many standard errors or half the periods.
    missed_share: float = 0.25
    missed_deviations: float = 4.0
    missed_standard_errors: float = 5.0
    # There is a warning if that ratio moves a coefficient by this many standard errors.
    most_rescaled: float = 2.0
    # The solver's tolerance in the draws. Its last step is still taken, so the numerical error is
    # far smaller.
    draw_tolerance: float = 1e-4
    # A binary panel whose disturbances have at least this autocorrelation gets a warning below this
    # many independent periods for each entity effect. Evidence: "dependent".
    persistent: float = 0.3
    fewest_periods: float = 2.0
    # A dynamic model gets a warning if its residuals' autocorrelation differs from the draws' by
    # this much, and by this many of their standard deviations.
    excess_autocorrelation: tuple[float, float] = (0.05, 4.0)
    # A regressor gets a warning if its change has this correlation with an earlier residual, and
    # this t statistic. A lagged outcome has a correlation of 0.5 or more.
    feedback_correlation: float = 0.25
    feedback_t_value: float = 5.0
    # In a dynamic model, an interaction with the lag that is taken as exogenous absorbs part of the
    # lag's correction, so a smaller correlation matters.
    dynamic_feedback_correlation: float = 0.1
    # A local projection gets a warning above this rough measure of its remaining bias, in standard
    # errors.
    overlap_bias: float = 1.0
    # A dynamic model with point masses gets a warning below this many other outcomes per entity.
    fewest_regular_outcomes: float = 4.0
    # A dynamic panel with factors gets a warning below this many periods. Evidence: "dynamic".
    fewest_dynamic_periods: int = 15
    # So it does below this many for each factor, which no design in that study comes near.
    fewest_periods_per_factor: int = 3
    # The smallest panels in the evidence, as entities and periods per entity: those that have
    # factors, and those that have none.
    smallest_with_factors: tuple[tuple[int, int], ...] = ((18, 19), (40, 14), (178, 9))
    smallest_without_factors: tuple[tuple[int, int], ...] = ((40, 5),)


ROBUST = RobustConstants()
