"""The four bias corrections of the slopes, and the parts that partial effects share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ifepanel._estimation.fitted import Estimate, Fitted, Point
from ifepanel._estimation.resampling import BootstrapOptions, kept_or_new_draws
from ifepanel._families import Array
from ifepanel._inference import jackknife
from ifepanel._inference.analytical import Bias
from ifepanel._inference.bootstrap import Plan
from ifepanel._inference.covariance import Expansion
from ifepanel._inference.intervals import Transform, check_transform, reflect
from ifepanel._input.ids import is_ordered
from ifepanel._messages import check_choice, check_integer, listed, warn, warn_not_converged
from ifepanel._optimize.fit import fit_effects
from ifepanel._optimize.solver import Solution

METHODS = ["analytical", "jackknife", "bootstrap-mean", "bootstrap-median"]


@dataclass(frozen=True)
class Correction:
    """A method, or None, with its options checked."""

    method: str | None
    bandwidth: int | None
    transform: Transform
    lmbda: str | float
    options: BootstrapOptions
    plan: Plan | None

    @property
    def resamples(self) -> bool:
        return self.method in METHODS[2:]


def read_correction(
    fitted: Fitted,
    own: Estimate,
    method: Any,
    bandwidth: Any,
    transform: Any,
    lmbda: Any,
    options: BootstrapOptions,
) -> Correction:
    """Check the options. Those left out follow ``own``, the results that were called."""
    check_choice("correction", method, [None, *METHODS])
    method = method or own.correction
    if method == own.correction:
        bandwidth = own.bandwidth if bandwidth is None else bandwidth
        if transform is None and own.reflection and own.reflection.label not in ("basic", "custom"):
            transform, lmbda = own.reflection.label, own.lmbda if lmbda == "skewness" else lmbda
    check_transform(transform, lmbda)
    resamples = method in METHODS[2:]
    if not resamples and (transform is not None or (method and options.draw_penalty)):
        raise ValueError("transform and draw_penalty apply only to the bootstrap corrections.")
    if method == "analytical":
        bandwidth = _read_bandwidth(fitted, bandwidth)
    elif bandwidth is not None:
        raise ValueError("bandwidth applies only to the analytical correction.")
    if method:
        fitted.require_converged("A bias correction")
    wants_plan = resamples or options.names_draws or options.draw_penalty
    plan = options.plan(fitted, own.plan) if wants_plan else None
    return Correction(method, bandwidth, transform, lmbda, options, plan)


def _read_bandwidth(fitted: Fitted, bandwidth: Any) -> int:
    sample = fitted.sample
    bandwidth = check_integer(
        "bandwidth", int(sample.dynamic) if bandwidth is None else bandwidth, 0
    )
    if bandwidth >= len(sample.periods.labels):
        raise ValueError(
            f"bandwidth must be less than the {len(sample.periods.labels)} periods; got "
            f"{bandwidth}. Values from 1 to 4 are usual."
        )
    if bandwidth:
        sample.require_steps("bandwidth")
    elif sample.dynamic:
        warn("With a lagged outcome, bandwidth=0 leaves out the dynamic bias. Use 1 or more.")
    return bandwidth


def corrected(uncorrected: Estimate, correction: Correction, **changes: Any) -> Estimate:
    labels: dict[str, Any] = {"correction": correction.method, "bandwidth": correction.bandwidth}
    return replace(uncorrected, plan=correction.plan, lmbda=correction.lmbda, **labels, **changes)


def by_bootstrap(uncorrected: Estimate, correction: Correction, errors: Array) -> Estimate:
    assert correction.plan is not None
    centre = np.mean if correction.method == "bootstrap-mean" else np.median
    values, names = uncorrected.uncorrected, uncorrected.names
    return corrected(
        uncorrected,
        correction,
        bias=centre(errors, axis=0),
        cov=np.atleast_2d(np.cov(errors, rowvar=False)),
        n_failed=correction.plan.reps - len(errors),
        reflection=reflect(values, values + errors, names, correction.transform, correction.lmbda),
    )


def _halves(fitted: Fitted) -> list[jackknife.Half]:
    sample, periods = fitted.sample, fitted.sample.periods
    if jackknife.splits_periods(sample.panel, fitted.settings.rank) and not is_ordered(
        periods.labels
    ):
        raise ValueError(
            f"The jackknife splits the periods in their true order, which the labels of "
            f"{periods.name!r} ({listed(periods.labels, 3)}) do not give. Convert them to numbers, "
            "dates or an ordered Categorical; if they have no order, as with importers, choose one."
        )
    halves = jackknife.fit_halves(sample.panel, fitted.settings, sample.design.names)
    for half in halves:
        if not half.fit.solution.converged:
            warn_not_converged(
                f"The fit to the {half.name} did not converge, so the jackknife is unreliable. "
                "Use a larger penalty, or another correction."
            )
        elif half.fit.solution.penalty != fitted.settings.penalty:
            warn(f"The effects diverged in the {half.name}, and a small penalty was added.")
    return halves


def _effects_at(fitted: Fitted, bias: Array) -> Solution:
    theta = fitted.point.theta
    solution = fit_effects(fitted.sample.panel, theta, theta.slopes - bias, fitted.settings)
    if not solution.converged:
        warn_not_converged(
            "The effects did not converge at the corrected slopes, so predictions and standard "
            "errors that use them are unreliable. Use a larger penalty, or fewer factors."
        )
    return solution


@dataclass(frozen=True)
class PlugIn:
    """An analytical or jackknife correction, with the effects refitted at its slopes."""

    bias: Array
    solution: Solution
    at: Expansion
    halves: list[jackknife.Half]

    @property
    def converged(self) -> bool:
        return self.solution.converged and all(h.fit.solution.converged for h in self.halves)


def plug_in(fitted: Fitted, correction: Correction) -> PlugIn:
    sample, theta, halves = fitted.sample, fitted.point.theta, []
    if correction.bandwidth is None:
        halves = _halves(fitted)
        bias = jackknife.slope_bias(halves, theta.slopes)
    else:
        bias = Bias(Expansion(sample.panel, theta), sample.steps, correction.bandwidth).of_slopes()
    solution = _effects_at(fitted, bias)
    return PlugIn(bias, solution, Expansion(sample.panel, solution.theta), halves)


def correct_slopes(fitted: Fitted, correction: Correction) -> tuple[Estimate, Point]:
    panel = fitted.sample.panel
    if correction.resamples:
        assert correction.plan is not None
        draws = kept_or_new_draws(fitted, correction.plan, correction.options, fitted.draws)
        estimate = by_bootstrap(fitted.slopes, correction, draws.slopes)
        solution = _effects_at(fitted, estimate.bias)
        return replace(estimate, converged=solution.converged), Point.of(panel, solution)
    fix = plug_in(fitted, correction)
    cov = fix.at.covariance(fix.at.slope_influence(), fitted.covariance)
    estimate = corrected(fitted.slopes, correction, bias=fix.bias, cov=cov, converged=fix.converged)
    return estimate, Point.of(panel, fix.solution)
