"""Decide which bootstrap draws a call needs, and compute them unless they are cached."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._inference.partial_effects.definitions import Effects
from ifepanel._inference.partial_effects.draw_errors import EffectErrors
from ifepanel._inference.partial_effects.identification import design_effects
from ifepanel._input.sample import Sample
from ifepanel._kernels import Layout
from ifepanel._messages import warn
from ifepanel._optimize.fit import Settings, fit_from
from ifepanel._options import check_choice, check_integer, check_number, default, seed_from
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._records.draws import Draws, Plan
from ifepanel._records.estimates import Estimate
from ifepanel._records.fit import Fitted
from ifepanel._simulation.distributions import (
    fitted_distribution,
    overdispersion,
    specifies_only_the_mean,
)
from ifepanel._simulation.draws import Job, report_failures, simulate
from ifepanel._simulation.parallel import Workers
from ifepanel._simulation.recursion import recursion_of
from ifepanel._simulation.refit import Refitter, Status, estimate_dispersion
from ifepanel._simulation.serial import serial_statistic

USE_ROBUST = 'Use bias_corrected("robust").'


REPS: int = default(399)
MAX_REPS = 10**6
_SERIAL_CHECK_DRAWS = 20  # draws whose serial correlation is compared with the data's


@dataclass(frozen=True)
class BootstrapOptions:
    """The keywords of ``bootstrap``, checked."""

    reps: int = REPS
    rng: Any = None
    n_jobs: int = -1
    progress: bool | None = None
    start: str | None = None
    draw_penalty: float | None = None

    def __post_init__(self) -> None:
        check_integer("reps", self.reps, 2, MAX_REPS)
        Workers.checked(self.n_jobs, self.progress)
        check_choice("start", self.start, [None, "fitted", "two-step"])
        if self.draw_penalty is not None:
            check_number("draw_penalty", self.draw_penalty)

    @property
    def workers(self) -> Workers:
        return Workers.checked(self.n_jobs, self.progress)

    @property
    def specifies_draws(self) -> bool:
        return self.reps is not REPS or self.rng is not None

    def plan(self, fitted: Fitted, current: Estimate) -> Plan:
        """Return the requested plan. Omitted options follow the ``current`` results."""
        current_plan = current.plan
        gradient = fitted.settings.method == "gradient"
        penalty = fitted.settings.penalty
        if gradient and self.start == "fitted":
            raise ValueError(
                "Gradient descent stops near its starting point, so its refits cannot use "
                "start='fitted'. Use start='two-step'."
            )
        if self.draw_penalty is not None and self.draw_penalty < penalty:
            raise ValueError(f"draw_penalty must be at least the fit's penalty, {penalty:g}.")
        default_start = "two-step" if gradient else "fitted"
        start = self.start or (current_plan.start if current_plan else default_start)
        draw_penalty = self.draw_penalty or (current_plan.draw_penalty if current_plan else None)
        if self.rng is None:
            unspecified = self.reps is REPS and not (self.start or self.draw_penalty)
            for plan in [current_plan, *(draws.plan for draws in reversed(fitted.cache.draws))]:
                matches = plan and (
                    unspecified or (plan.start, plan.draw_penalty) == (start, draw_penalty)
                )
                if plan and matches and (self.reps is REPS or self.reps == plan.reps):
                    return plan
        return Plan(
            int(self.reps), seed_from(self.rng), start, draw_penalty and float(draw_penalty)
        )


def _check_distribution(fitted: Fitted, index: Array) -> str | None:
    """Raise an exception, or return a warning, if the draws would not resemble the data."""
    panel, outcome = fitted.sample.panel, fitted.sample.outcome.name
    if specifies_only_the_mean(panel):
        raise ValueError(
            f"The bootstrap draws from the fitted distribution, but {outcome!r} has non-integer "
            f"values, for which the model gives only a mean. {USE_ROBUST}"
        )
    if (ratio := overdispersion(panel, index, fitted.n_parameters)) is None:
        return None
    return (
        f"The outcome {outcome!r} is overdispersed (Pearson dispersion {ratio:.3g}), but the "
        f"bootstrap draws are not, so the confidence intervals are too narrow. {USE_ROBUST}"
    )


def _check_serial(observed: float, drawn: Array) -> str | None:
    if len(drawn) < 10 or observed - drawn.mean() < max(4 * drawn.std(ddof=1), 0.05):
        return None
    return (
        f"The residuals are serially correlated (autocorrelation {observed:.2f}, against "
        f"{drawn.mean():.2f} in the bootstrap draws). The bootstrap assumes independence, so its "
        f"confidence intervals are too narrow. {USE_ROBUST}"
    )


def _check_gaps(sample: Sample) -> str | None:
    panel = sample.panel
    steps = sample.require_calendar("The bootstrap").periods
    if sample.feedback[0].clock != "calendar":
        steps = np.arange(panel.n_periods)
    follows_a_gap = np.diff(steps[panel.time])[np.diff(panel.entity) == 0] > 1
    if follows_a_gap.sum() < 0.02 * len(panel.y):
        return None
    return (
        "The bootstrap restarts from the observed outcome after each gap, so it removes only part "
        f"of the dynamic bias. {USE_ROBUST}"
    )


def generating_model(panel: Panel, theta: Parameters, penalty: float | None) -> Parameters:
    if penalty is None:
        return theta
    solution = fit_from(panel, theta, Settings(theta.rank, penalty))
    if not solution.converged:
        raise ValueError(f"The fit at draw_penalty={penalty:g} did not converge. Use a larger one.")
    return solution.theta


def _draw(fitted: Fitted, plan: Plan, workers: Workers, effects: Effects | None) -> Draws:
    fitted.require_converged("The bootstrap")
    fitted.require_coefficients("The bootstrap")
    sample, theta, kind = fitted.sample, fitted.point.theta, fitted.covariance.kind
    panel = sample.panel
    index = theta.index(sample.panel)
    design = design_effects(fitted)
    recursion = recursion_of(sample, design.names, through_gaps=False)
    if misspecification := _check_distribution(fitted, index):
        warn(misspecification)
    if kind != "nonrobust" and not (kind == "robust" and sample.weights):
        warn(
            "The bootstrap draws independent outcomes from the fitted distribution, so its "
            f"standard errors and confidence intervals are not {fitted.covariance.description}. "
            f"{USE_ROBUST}"
        )
    refitter = Refitter(
        layout=Layout(panel),
        theta=generating_model(panel, theta, plan.draw_penalty),
        settings=fitted.settings,
        dispersion=estimate_dispersion(panel, index),
        warm=plan.start == "fitted",
    )
    statistic = serial_statistic(sample)
    job = Job(
        refitter=refitter,
        distribution=fitted_distribution(panel, index, fitted.scale),
        seed=plan.seed,
        recursion=recursion,
        effect_errors=EffectErrors(effects or (None if recursion else design)),
        statistic=statistic,
        n_with_statistic=_SERIAL_CHECK_DRAWS,
    )
    drawn = simulate(job, plan.reps, workers)
    succeeded = report_failures(
        np.where(np.isnan(drawn.coefficients).any(axis=1), Status.FAILED, drawn.status)
    )
    with_statistic = succeeded[succeeded < _SERIAL_CHECK_DRAWS]
    if statistic and (
        serial := _check_serial(statistic.observed(index), drawn.statistic[with_statistic])
    ):
        warn(serial)
        misspecification = f"{misspecification} {serial}" if misspecification else serial
    if recursion and (gaps := _check_gaps(sample)):
        misspecification = f"{misspecification} {gaps}" if misspecification else gaps
    return Draws(
        plan=plan,
        numbers=succeeded,
        coefficients=drawn.coefficients[succeeded],
        effects=drawn.effects[succeeded],
        n_retried=int(np.count_nonzero(drawn.status != Status.FITTED)),
        misspecification=misspecification,
    )


def cached_or_new_draws(
    fitted: Fitted,
    plan: Plan,
    options: BootstrapOptions,
    cache: list[Draws],
    effects: Effects | None = None,
) -> Draws:
    """Return the plan's draws from the cache, or add them. The most recently used come last."""
    for position, draws in enumerate(cache):
        if draws.plan == plan:
            cache.append(cache.pop(position))
            return draws
    cache.append(_draw(fitted, plan, options.workers, effects))
    return cache[-1]
