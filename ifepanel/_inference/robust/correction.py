"""Choose how to remove the bias of a fit, and assemble the robust estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._inference.analytical import AnalyticalBias
from ifepanel._inference.covariance.cluster_jackknife import grouped_jackknife
from ifepanel._inference.covariance.options import few_clusters_caution, read_clusters
from ifepanel._inference.dummy_terms import dummy_terms_cautions
from ifepanel._inference.partial_effects.averages import point_estimate, total_weight
from ifepanel._inference.partial_effects.definitions import Effects, expand_sums
from ifepanel._inference.partial_effects.identification import design_effects
from ifepanel._inference.robust.adjusted_score import by_adjusted_score
from ifepanel._inference.robust.constants import ROBUST
from ifepanel._inference.robust.exogeneity import unmodelled_feedback
from ifepanel._inference.robust.indirect_inference import by_indirect_inference
from ifepanel._inference.robust.panel_size import size_cautions
from ifepanel._inference.robust.uncertainty import Debiased, covariances, sums_at
from ifepanel._input.sample import Sample
from ifepanel._kernels import MAXITER, TOL, Layout
from ifepanel._messages import Caution, counted, issue_caution, listed, warn, warn_of
from ifepanel._optimize.fit import Settings, fit_from
from ifepanel._optimize.linearization import Linearization
from ifepanel._parameters import Parameters
from ifepanel._records.draws import Plan
from ifepanel._records.estimates import Covariance, Custom, Robust
from ifepanel._records.fit import Fitted
from ifepanel._simulation.constants import COPULA
from ifepanel._simulation.parallel import Workers
from ifepanel._simulation.recursion import CannotSimulate
from ifepanel._simulation.refit import Refitter, estimate_dispersion


def _minimum_penalty(fitted: Fitted) -> float:
    """Return the penalty that the factors need for every refit to have an optimum."""
    panel, theta, settings = fitted.sample.panel, fitted.point.theta, fitted.settings
    if settings.rank and panel.family.bounded:
        return ROBUST.penalty * panel.penalty_unit
    # With gaps or an intercept, the sum of squares may have no minimum, and refits would then stop
    # at points that depend on rounding.
    can_diverge = not panel.balanced or (np.ptp(panel.x, axis=0) == 0).any()
    if settings.rank and panel.family.has_scale and can_diverge and not settings.penalty:
        return ROBUST.linear_penalty * float(
            np.sqrt(estimate_dispersion(panel, theta.index(panel)))
        )
    return 0.0


def _starting_estimate(fitted: Fitted) -> tuple[Parameters, Settings]:
    """Return the estimate that is corrected: a Newton fit, with a penalty if it needs one."""
    panel, theta, settings = fitted.sample.panel, fitted.point.theta, fitted.settings
    minimum = _minimum_penalty(fitted)
    if settings.method == "newton" and settings.penalty >= minimum:
        return theta, settings
    has_other_optima = fitted.optima is not None and len(fitted.optima.runs) > 1
    settings = replace(
        settings, method="newton", penalty=max(settings.penalty, minimum), tol=TOL, maxiter=MAXITER
    )
    solution = fit_from(
        panel, theta, replace(settings, search=settings.search and has_other_optima)
    )
    if not solution.converged:
        raise ValueError(
            f"The robust correction refits at penalty={settings.penalty:g}, and that fit did not "
            "converge. Use method='newton', or fewer factors."
        )
    return solution.theta, settings


def feedback_bandwidth(sample: Sample) -> int:
    """Return the lags over which the analytical formula sums the feedback from the outcome."""
    if not sample.dynamic:
        return 0
    default_lags = round((len(sample.panel.y) / sample.panel.n_entities) ** (1 / 3))
    return min(default_lags + sample.shortest_lag - 1, sample.panel.n_periods - 1)


def by_formula(
    sample: Sample, refitter: Refitter, linearization: Linearization, effects: Effects | None
) -> Debiased:
    panel, estimate = sample.panel, linearization.theta.coefficients
    description, cautions = "Estimates are bias-corrected analytically", []
    if bandwidth := feedback_bandwidth(sample):
        cautions = sample.check_reach("The feedback term", bandwidth)
        description += (
            f", allowing for feedback from the outcomes of {counted(bandwidth, 'earlier period')}"
        )
    bias = AnalyticalBias(linearization, sample.steps, bandwidth, empirical=not panel.family.binary)
    coefficient_bias = bias.of_coefficients()
    std_errors = np.sqrt(refitter.dispersion * np.diag(linearization.inverse_information))
    if is_unbiased := not (np.abs(coefficient_bias) > 1e-6 * std_errors).any():
        description = (
            "The coefficients need no bias correction if the regressors are strictly exogenous"
        )
    sums, response = sums_at(effects, panel, linearization.index, estimate)
    if effects:  # their first-order response to the coefficients is part of their bias
        _, influence, direct = expand_sums(effects, linearization, bias)
        sums = (
            sums
            - direct
            - (influence.T * linearization.weight) @ linearization.x @ coefficient_bias
        )
    return Debiased(
        method="formula",
        coefficients=estimate - coefficient_bias,
        sums=sums,
        response=response,
        refitter=replace(refitter, nearby=True),
        linearization=linearization,
        transform=np.eye(len(estimate)),
        estimated_bias=coefficient_bias,
        bias_se_fraction=ROBUST.bias_se_fraction,
        is_unbiased=is_unbiased,
        description=f"{description}.",
        cautions=cautions,
    )


def _require_short_memory(sample: Sample) -> None:
    """The draws take the initial values as given, so with an overlap their influence must fade."""
    if sample.shortest_lag > 1 and (sums := [r.variable for r in sample.feedback if r.carry]):
        raise CannotSimulate(
            f"The bootstrap cannot simulate {listed(sums)}: the outcome spans several periods, as "
            "in a cumulative local projection, so the first value of that lag is correlated with "
            "the disturbances and affects every later one. To avoid that, estimate the one-period "
            "model, and compute the response with derived()."
        )


def _debias(
    fitted: Fitted, refitter: Refitter, effects: Effects | None, plan: Plan, workers: Workers
) -> Debiased:
    sample, family = fitted.sample, fitted.sample.panel.family
    linearization = Linearization(sample.panel, refitter.theta)
    try:
        _require_short_memory(sample)
        # Binary factor models need indirect inference, which also removes the penalty's bias.
        if sample.dynamic and not (family.binary and refitter.settings.rank):
            return by_adjusted_score(sample, refitter, effects, plan, workers)
        if family.bounded or (family.has_scale and refitter.settings.rank):
            return by_indirect_inference(fitted, refitter, linearization, effects, plan, workers)
    except CannotSimulate as reason:
        debiased = by_formula(sample, refitter, linearization, effects)
        message = (
            f"{reason} The bias is therefore estimated from a formula (the analytical "
            "correction), which removes less of it."
        )
        return replace(debiased, cautions=[issue_caution("feedback", message), *debiased.cautions])
    # Here the bias is zero or small, and no simple distribution resembles real Poisson outcomes.
    return by_formula(sample, refitter, linearization, effects)


def _clusters(fitted: Fitted) -> Covariance:
    choice = fitted.covariance
    if choice.kind == "driscoll-kraay":
        warn(
            "The robust correction assumes that entities are independent given the factors, so it "
            "does not keep the Driscoll-Kraay covariance. Cluster by entity and period, or use "
            "the 'analytical' correction."
        )
    if not choice.is_clustered:
        return read_clusters(fitted.sample, None, None)
    return replace(
        choice,
        separated_weights=choice.separated_weights
        or tuple(np.zeros(g.max() + 1) for g in choice.groups),
    )


def _thin_regressor_caution(names: list[str], debiased: Debiased, cov: Array) -> list[Caution]:
    if not (not_estimable := np.isnan(np.diag(cov))).any():
        return []
    what = "estimate" if np.isnan(debiased.coefficients).any() else "standard error"
    message = (
        f"There is no robust {what} for {listed(np.array(names)[not_estimable])}: too few "
        "clusters or outcomes identify it, so some refits cannot estimate it. Merge rare "
        "categories, or use IFETreatment for the effect of a policy."
    )
    return [issue_caution("thin regressor", message)]


def _long_horizon_caution(sample: Sample, debiased: Debiased) -> list[Caution]:
    """Warn where overlapping disturbances are correlated with lags that the draws hold fixed."""
    if not sample.dynamic or (horizon := sample.shortest_lag - 1) < 1:
        return []
    rows = len(sample.panel.y)
    share_of_pairs = horizon * (horizon + 1) / 2 / (rows / sample.panel.n_entities) ** 2
    if abs(debiased.autocorrelation or 0.0) * share_of_pairs * np.sqrt(rows) < ROBUST.overlap_bias:
        return []
    message = (
        f"The panel is short for a horizon of {counted(horizon, 'period')}. Each entity's first "
        "lagged outcomes are taken as given, although they are correlated with its overlapping "
        "disturbances, so part of the dynamic bias remains. Estimate the one-period model and "
        "compute the response with derived(), or use more periods."
    )
    return [issue_caution("long horizon", message)]


def _allowance_note(names: list[str], debiased: Debiased, cov: Array) -> list[str]:
    """Say where the allowance is most of the variance, since it does not shrink with N."""
    variances = np.diag(cov)
    allowance = (debiased.bias_se_fraction * debiased.estimated_bias) ** 2
    if not (dominated := allowance > 0.5 * variances).any():
        return []
    without_allowance = np.sqrt(np.maximum(variances - allowance, 0))
    figures = ", ".join(f"{value:.3g}" for value in without_allowance[dominated][:5])
    return [
        "The allowance for error in the correction is most of the variance of "
        f"{listed(np.array(names)[dominated])}. Without it, the standard error would be {figures}."
    ]


def _method_note(fitted: Fitted, debiased: Debiased, clusters: Covariance, reps: int) -> str:
    n_clusters, penalty = clusters.n_clusters or 0, debiased.refitter.settings.penalty
    sentences = []
    if penalty != fitted.settings.penalty:
        sentences.append(f"The model was refitted at penalty {penalty:.3g}.")
    std_errors = (
        f"Standard errors are based on a jackknife clustered by {clusters.cluster_label} "
        f"({n_clusters} clusters"
    )
    if n_clusters > reps:
        std_errors += f", combined into {reps} groups that are left out in turn"
    std_errors += ")"
    if debiased.spread is not None:
        std_errors += " or, where larger, on the standard deviation of the draws"
    std_errors += "."
    if not debiased.is_unbiased:
        std_errors += (
            " To allow for estimation error in the correction, the square of "
            f"{debiased.bias_se_fraction:.0%} of the correction is added to the variance."
        )
    intervals = (
        f"Confidence intervals use the t distribution with {n_clusters - 1} degrees of freedom."
    )
    return " ".join([*sentences, debiased.description, std_errors, intervals])


def _details(debiased: Debiased) -> dict[str, Any]:
    settings = debiased.refitter.settings
    limits = COPULA.autocorrelation_range + COPULA.overlap_range
    return {
        "method": debiased.method,
        "error_autocorrelation": debiased.autocorrelation,
        "error_autocorrelation_clipped": debiased.autocorrelation in limits,
        "binding_slope": debiased.binding_slope,
        "binding_slope_clipped": debiased.binding_slope_clipped,
        "penalty": settings.penalty if settings.rank else None,
    }


def _estimate(fitted: Fitted, plan: Plan, workers: Workers, custom: Custom | None) -> Robust:
    fitted.require_converged("The robust correction")
    panel, names = fitted.sample.panel, fitted.coefficients.names
    theta, settings = _starting_estimate(fitted)
    clusters = _clusters(fitted)
    effects = custom.effects if custom else design_effects(fitted)
    effects = effects if effects and effects.names else None
    refitter = Refitter(
        Layout(panel), theta, settings, estimate_dispersion(panel, theta.index(panel))
    )
    debiased = _debias(fitted, refitter, effects, plan, workers)
    linearization = debiased.linearization
    jackknife = sum(
        grouped_jackknife(debiased.refitter, linearization, way, effects, plan.reps, workers)
        for way in zip(clusters.groups, clusters.separated_weights, strict=True)
    )
    cov, cov_of_sums = covariances(np.asarray(jackknife), debiased, effects)
    notes = [_method_note(fitted, debiased, clusters, plan.reps)]
    if fitted.selection and fitted.selection.path and fitted.selection.path.selection_shift.any():
        notes.append("The variance includes a term for the choice of the number of factors.")
        selection_shift = np.outer(
            fitted.selection.path.selection_shift, fitted.selection.path.selection_shift
        )
        cov = cov + selection_shift
        cov_of_sums = cov_of_sums + debiased.response @ selection_shift @ debiased.response.T

    n_clusters = clusters.n_clusters or 0
    facts = {"Covariance": f"jackknife by {clusters.cluster_label}", "Clusters": f"{n_clusters}"}
    if debiased.spread is not None:
        facts["Draws"] = f"{plan.reps} ({debiased.n_failed} failed)"
    if settings.rank:
        facts["Penalty"] = f"{settings.penalty:.4g}"
    cautions = debiased.cautions + _thin_regressor_caution(names, debiased, cov)
    if fitted.sample.dynamic and not fitted.selection:  # a selector has made these checks
        too_small = size_cautions(fitted.sample, settings.rank)
        warn_of(too_small)
        cautions += too_small
    if debiased.method != "indirect inference":  # that one refits every coefficient
        cautions += dummy_terms_cautions(fitted.sample)
    cautions += _long_horizon_caution(fitted.sample, debiased)
    cautions += unmodelled_feedback(fitted.sample, linearization)
    cautions += few_clusters_caution(linearization, clusters.groups, names, cov)
    labels: dict[str, Any] = {
        "correction": "robust",
        "plan": plan,
        "n_failed": debiased.n_failed,
        "df": n_clusters - 1,
        "facts": facts,
        "notes": notes,
        "cautions": cautions,
        "details": _details(debiased),
    }
    bias = fitted.coefficients.uncorrected - debiased.coefficients
    coefficients = replace(fitted.coefficients, bias=bias, cov=linearization.blanked(cov), **labels)
    allowance = _allowance_note(names, debiased, coefficients.cov)
    coefficients = replace(coefficients, notes=coefficients.notes + allowance)
    if effects is None:
        return Robust(plan, coefficients, None)
    averages = point_estimate(fitted, effects, custom)
    total = total_weight(fitted, custom)
    bias = averages.uncorrected - debiased.sums / total
    return Robust(
        plan, coefficients, replace(averages, bias=bias, cov=cov_of_sums / total**2, **labels)
    )


def robust(fitted: Fitted, plan: Plan, workers: Workers, custom: Custom | None = None) -> Robust:
    """Return the plan's results from the cache, or add them. The most recently used come last."""
    if custom:
        return _estimate(fitted, plan, workers, custom)
    cached = next((other for other in fitted.cache.robust if other.plan == plan), None)
    result = cached or _estimate(fitted, plan, workers, None)
    others = [other for other in fitted.cache.robust if other is not cached]
    fitted.cache.robust[:] = [*others, result]
    return result
