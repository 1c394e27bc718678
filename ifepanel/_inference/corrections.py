"""Correct the coefficients or the average partial effects for bias, by any of the methods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ifepanel._arrays import Array, blanked
from ifepanel._families import FAMILIES
from ifepanel._inference import split_panel
from ifepanel._inference.bootstrap.intervals import Transform, check_transform, reflect
from ifepanel._inference.bootstrap.parametric import REPS, BootstrapOptions, cached_or_new_draws
from ifepanel._inference.covariance.sandwich import covariance, zero_by_construction
from ifepanel._inference.dummy_terms import dummy_terms_cautions
from ifepanel._inference.partial_effects.averages import (
    effect_errors,
    effects_of,
    point_estimate,
    require_effects,
    total_weight,
    uncorrected_averages,
)
from ifepanel._inference.partial_effects.definitions import expand_sums
from ifepanel._inference.partial_effects.identification import overlapping_lags_caution
from ifepanel._inference.plug_in import (
    analytical_terms,
    includes_bai_terms,
    plug_in,
    refit_effects,
    split_panel_cautions,
)
from ifepanel._inference.robust.correction import robust
from ifepanel._inference.weak_factors import read_n_weak, weak_factors
from ifepanel._messages import Caution, issue_caution, listed, warn
from ifepanel._optimize.linearization import Linearization
from ifepanel._options import check_choice, check_integer, seed_from
from ifepanel._records.draws import Draws, Plan
from ifepanel._records.estimates import Custom, Estimate
from ifepanel._records.fit import Fitted, Point

BOOTSTRAPS = ["bootstrap-mean", "bootstrap-median"]
METHODS = ["robust", "analytical", "jackknife", *BOOTSTRAPS, "weak-factors"]
_MIN_ROBUST_REPS = 19
_LARGE_IN_STANDARD_ERRORS, _LARGE_IN_ESTIMATES = 5.0, 3.0


@dataclass(frozen=True)
class Correction:
    """A method, or None, with its options. ``read_correction`` checks and completes them."""

    method: str | None
    options: BootstrapOptions
    bandwidth: int | None = None
    transform: Transform = None
    lmbda: str | float = "skewness"
    n_weak: int | None = None
    plan: Plan | None = None


def _read_bandwidth(fitted: Fitted, bandwidth: Any) -> int:
    sample = fitted.sample
    bandwidth = check_integer(
        "bandwidth", sample.shortest_lag if bandwidth is None else bandwidth, 0
    )
    if bandwidth >= len(sample.periods.labels):
        raise ValueError(
            f"bandwidth must be less than the {len(sample.periods.labels)} periods of the panel; "
            f"got {bandwidth}. Values from 1 to 4 are usual."
        )
    if bandwidth:
        sample.require_calendar("bandwidth")
    elif sample.dynamic:
        warn(
            "The model has a lagged outcome, and bandwidth=0 does not correct the dynamic bias. "
            "Use a bandwidth of 1 or more."
        )
    return bandwidth


def _robust_plan(fitted: Fitted, current: Estimate, options: BootstrapOptions) -> Plan:
    if options.start is not None:
        raise ValueError("start applies only to the bootstrap corrections.")
    check_integer("reps", options.reps, _MIN_ROBUST_REPS)
    if options.rng is None:
        current_plans = [current.plan] if current.correction == "robust" else []
        for plan in [*current_plans, *(cached.plan for cached in reversed(fitted.cache.robust))]:
            if plan and (options.reps is REPS or options.reps == plan.reps):
                return plan
    return Plan(int(options.reps), seed_from(options.rng), "fitted", None)


def read_correction(fitted: Fitted, current: Estimate, requested: Correction) -> Correction:
    """Validate the options. Omitted ones follow ``current``, the results that the user called."""
    check_choice("correction", requested.method, [None, *METHODS])
    method, options = requested.method or current.correction, requested.options
    bandwidth, transform, lmbda = requested.bandwidth, requested.transform, requested.lmbda
    if method == current.correction:
        bandwidth = current.bandwidth if bandwidth is None else bandwidth
        if (
            transform is None
            and current.reflection
            and current.reflection.transform not in ("basic", "custom")
        ):
            transform = current.reflection.transform
            if lmbda == "skewness":
                lmbda = current.lmbda
    check_transform(transform, lmbda)
    if method not in BOOTSTRAPS and (transform is not None or (method and options.draw_penalty)):
        raise ValueError("transform and draw_penalty apply only to the bootstrap corrections.")
    if method != "analytical" and bandwidth is not None:
        raise ValueError("bandwidth applies only to the analytical correction.")
    if method != "weak-factors" and requested.n_weak is not None:
        raise ValueError("n_weak applies only to the weak-factors correction.")
    if method:
        fitted.require_converged("A bias correction")
        fitted.require_coefficients("A bias correction")
    plan = None
    if method == "robust":
        plan = _robust_plan(fitted, current, options)
    elif method in BOOTSTRAPS or options.specifies_draws or options.draw_penalty:
        plan = options.plan(fitted, current)
    return Correction(
        method=method,
        options=options,
        bandwidth=_read_bandwidth(fitted, bandwidth) if method == "analytical" else None,
        transform=transform,
        lmbda=lmbda,
        n_weak=read_n_weak(fitted, requested.n_weak) if method == "weak-factors" else None,
        plan=plan,
    )


def _labelled(uncorrected: Estimate, correction: Correction, **changes: Any) -> Estimate:
    labels: dict[str, Any] = {"correction": correction.method, "bandwidth": correction.bandwidth}
    return replace(uncorrected, plan=correction.plan, lmbda=correction.lmbda, **labels, **changes)


def _by_bootstrap(
    uncorrected: Estimate, correction: Correction, draws: Draws, errors: Array
) -> Estimate:
    centre = np.mean if correction.method == "bootstrap-mean" else np.median
    values, names = uncorrected.uncorrected, uncorrected.names
    unknown = np.isnan(np.diag(uncorrected.cov))
    masked_errors = np.where(unknown, np.nan, errors)
    cautions = [known for known in uncorrected.cautions if known.kind == "no variance"]
    if draws.misspecification:
        cautions.append(Caution("dependence", draws.misspecification))
    return _labelled(
        uncorrected,
        correction,
        bias=centre(errors, axis=0),
        cov=np.atleast_2d(np.cov(masked_errors, rowvar=False)),
        n_failed=draws.n_failed,
        reflection=reflect(
            values, values + errors, names, correction.transform, correction.lmbda
        ).without(unknown),
        cautions=cautions,
    )


def _with_size_caution(estimate: Estimate, other_cautions: list[Caution]) -> Estimate:
    """Warn if the correction is so large that the remaining bias may matter."""
    size = np.abs(estimate.bias)
    std_errors = np.sqrt(np.diag(estimate.cov))
    large = (size > _LARGE_IN_STANDARD_ERRORS * std_errors) & (
        size > 1e-8 * np.abs(estimate.uncorrected)
    )
    large |= (size > _LARGE_IN_ESTIMATES * np.abs(estimate.uncorrected)) & (size > 2 * std_errors)
    large &= ~np.isin(estimate.names, ["Intercept", "const"])  # the factors can shift it freely
    if large.any():
        message = (
            f"The bias correction of {listed(np.array(estimate.names)[large])} is over "
            f"{_LARGE_IN_STANDARD_ERRORS:g} standard errors, or over {_LARGE_IN_ESTIMATES:g} times "
            "the estimate. The remaining bias may then be large relative to the confidence "
            "interval. Use fewer factors, or more periods."
        )
        other_cautions = [*other_cautions, issue_caution("large correction", message)]
    return replace(estimate, cautions=[*estimate.cautions, *other_cautions])


def _checked_robust(fitted: Fitted, estimate: Estimate) -> Estimate:
    # A simulated dynamic bias often exceeds the estimate, and has separate warnings.
    is_simulated = fitted.sample.dynamic and estimate.details.get("method") != "formula"
    return estimate if is_simulated else _with_size_caution(estimate, [])


def _plug_in_cautions(fitted: Fitted, correction: Correction) -> list[Caution]:
    if correction.method == "jackknife":
        return split_panel_cautions(fitted)
    sample = fitted.sample
    cautions = sample.check_reach("bandwidth", correction.bandwidth) if correction.bandwidth else []
    if sample.shortest_lag > 1:
        message = (
            f"The shortest lag of the outcome is {sample.shortest_lag} periods, as in a local "
            "projection. The analytical correction then removes only part of the bias. Use the "
            '"robust" correction.'
        )
        cautions.append(issue_caution("feedback", message))
    return cautions + dummy_terms_cautions(sample)


def _coefficient_covariance(fitted: Fitted, linearization: Linearization) -> Array:
    """Return the covariance at the corrected coefficients.

    The cluster jackknife keeps that of the uncorrected fit, to which its refits would return.
    """
    if fitted.covariance.kind == "jackknife":
        return fitted.coefficients.cov
    cov = covariance(linearization, linearization.coefficient_influence(), fitted.covariance)
    return linearization.blanked(blanked(cov, np.isnan(np.diag(fitted.coefficients.cov))))


def with_new_covariance(fitted: Fitted, estimate: Estimate, point: Point) -> Estimate:
    """Return an analytical or jackknife correction under the covariance of this fit."""
    cov = _coefficient_covariance(fitted, Linearization(fitted.sample.panel, point.theta))
    about_the_covariance = ("few clusters", "no variance", "dependence")
    unaffected = [c for c in estimate.cautions if c.kind not in about_the_covariance]
    return replace(estimate, cov=cov, cautions=unaffected + fitted.coefficients.cautions)


def correct_coefficients(fitted: Fitted, correction: Correction) -> tuple[Estimate, Point]:
    panel, plan, uncorrected = fitted.sample.panel, correction.plan, fitted.coefficients
    if correction.method in ("analytical", "jackknife"):
        corrected = plug_in(fitted, str(correction.method), correction.bandwidth or 0)
        cov = _coefficient_covariance(fitted, corrected.linearization)
        notes = []
        if correction.method == "analytical" and includes_bai_terms(fitted):
            allowed = "heteroskedasticity"
            if correction.bandwidth:
                allowed += " and serial correlation"
            notes.append(f"The bias correction includes the terms of Bai (2009) for {allowed}.")
        changes = {"converged": corrected.converged, "notes": notes}
        estimate = _labelled(uncorrected, correction, bias=corrected.bias, cov=cov, **changes)
        estimate = _with_size_caution(estimate, _plug_in_cautions(fitted, correction))
        return estimate, Point.of(panel, corrected.solution)
    if correction.method == "weak-factors":
        estimate = weak_factors(fitted, correction.n_weak or 0)
    elif correction.method == "robust":
        assert plan is not None
        estimate = _checked_robust(
            fitted, robust(fitted, plan, correction.options.workers).coefficients
        )
    else:
        assert plan is not None
        draws = cached_or_new_draws(fitted, plan, correction.options, fitted.cache.draws)
        estimate = _with_size_caution(
            _by_bootstrap(uncorrected, correction, draws, draws.coefficients), []
        )
    solution = refit_effects(fitted, np.nan_to_num(estimate.bias))
    # The robust and weak-factors corrections use the refitted effects only for prediction.
    converged = solution.converged or correction.method not in BOOTSTRAPS
    return replace(estimate, converged=converged), Point.of(panel, solution)


def _plug_in_averages(fitted: Fitted, correction: Correction, custom: Custom | None) -> Estimate:
    sample = fitted.sample
    total = total_weight(fitted, custom)
    effects = effects_of(fitted, custom)
    averages = point_estimate(fitted, effects, custom)
    corrected = plug_in(fitted, str(correction.method), correction.bandwidth or 0)
    if correction.method == "jackknife":
        influence = expand_sums(effects, corrected.linearization)[1]
        sums = total * averages.params
        bias = split_panel.effect_bias(corrected.halves, effects, sample.panel, sums) / total
    else:
        terms = analytical_terms(fitted, corrected.linearization, correction.bandwidth or 0)
        sums, influence, bias_from_effects = expand_sums(effects, corrected.linearization, terms)
        bias = averages.params - (sums - bias_from_effects) / total
    if fitted.covariance.kind == "jackknife":
        uncorrected = uncorrected_averages(fitted, custom)
        cov, cautions = uncorrected.cov, uncorrected.cautions
    else:
        cov = covariance(corrected.linearization, influence / total, fitted.covariance)
        cov = blanked(cov, zero_by_construction(corrected.linearization, influence / total, cov))
        cautions = fitted.coefficients.cautions
        if np.isnan(np.diag(cov)).any():
            cautions = uncorrected_averages(fitted, custom).cautions
    changes = {"converged": corrected.converged, "cautions": cautions}
    return _labelled(averages, correction, bias=bias, cov=cov, **changes)


def _unvarying_entities_caution(fitted: Fitted) -> list[Caution]:
    """Warn where many entities reveal nothing about the effect of a lagged binary outcome."""
    counts = fitted.sample.counts
    share = counts.separated_weight / (counts.used + counts.separated_weight)
    is_bounded = FAMILIES[fitted.sample.family].bounded
    if not (fitted.sample.dynamic and is_bounded and share > 0.25):
        return []
    message = (
        f"In {share:.0%} of the rows the entity's outcome never varies, so the data do not show "
        "what a different lagged outcome would do there. The average partial effect of the lag "
        "is likely to be understated, even after the correction. The coefficients are not affected."
    )
    return [issue_caution("short panel", message)]


def correct_averages(fitted: Fitted, correction: Correction, custom: Custom | None) -> Estimate:
    if correction.method is None:
        estimate, cautions = _labelled(uncorrected_averages(fitted, custom), correction), []
    else:
        estimate = _corrected_averages(fitted, correction, custom)
        cautions = _unvarying_entities_caution(fitted)
    if custom is None or custom.scale:
        cautions += overlapping_lags_caution(fitted.sample)
    return replace(estimate, cautions=[*estimate.cautions, *cautions])


def _corrected_averages(fitted: Fitted, correction: Correction, custom: Custom | None) -> Estimate:
    plan, options = correction.plan, correction.options
    if correction.method == "weak-factors":
        raise ValueError(
            "The weak-factors correction applies only to the coefficients of a linear model, "
            "which are its partial effects. Read them from bias_corrected, or pass another "
            "correction."
        )
    if correction.method in ("analytical", "jackknife"):
        estimate = _plug_in_averages(fitted, correction, custom)
        return _with_size_caution(estimate, _plug_in_cautions(fitted, correction))
    assert plan is not None
    if correction.method == "robust":
        averages = robust(fitted, plan, options.workers, custom).averages
        if custom is None:
            require_effects(fitted, averages is not None)
        assert averages is not None
        return _checked_robust(fitted, averages)
    uncorrected = uncorrected_averages(fitted, custom)
    draws, errors = effect_errors(fitted, custom, plan, options)
    return _with_size_caution(_by_bootstrap(uncorrected, correction, draws, errors), [])
