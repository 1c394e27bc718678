"""The robust correction: for bias that dependence adds to, with intervals that allow for it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._commands.bootstrap import design_effects, generating_model, recursion_of
from ifepanel._commands.covariance import warn_of_few_clusters
from ifepanel._commands.effects import point_estimate, total_weight
from ifepanel._commands.records import Custom, Estimate, Fitted, Robust
from ifepanel._kernels import MAXITER, TOL, Layout
from ifepanel._messages import warn
from ifepanel._optimize.fit import Settings, fit_from
from ifepanel._parameters import Parameters
from ifepanel._statistics.analytical import Bias
from ifepanel._statistics.bootstrap import Job, Plan
from ifepanel._statistics.deletion import deletion_covariance, merged
from ifepanel._statistics.dependence import calibrated, dependent_law
from ifepanel._statistics.effects import Effects, expand_sums
from ifepanel._statistics.expansion import Expansion
from ifepanel._statistics.parallel import Workers
from ifepanel._statistics.recursion import CannotSimulate
from ifepanel._statistics.refit import Refitter, dispersion
from ifepanel._statistics.robust import DOUBT, SimulatedBias, simulated_bias, widened

# A binary model with factors is refitted at the first, and draws come from a fit at the second.
PENALTY, DRAW_PENALTY = 0.35, 1.5
_FEWEST_PERIODS = 2.0  # independent ones, for each parameter of an entity


@dataclass(frozen=True)
class _Averaged:
    """The effects to average, if any. The design's own must follow a simulated lagged outcome."""

    effects: Effects | None
    is_custom: bool


@dataclass(frozen=True)
class _Debiased:
    """The bias of the slopes and the effects' sums, and how it was found."""

    found: SimulatedBias
    how: str
    facts: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


def _steadied(fitted: Fitted) -> tuple[Parameters, Settings]:
    """Return the estimate that is corrected: a Newton fit, for binary factors at ``PENALTY``."""
    panel, theta, settings = fitted.sample.panel, fitted.point.theta, fitted.settings
    least = PENALTY if panel.family.binary and settings.rank else 0.0
    if settings.method == "newton" and settings.penalty >= least:
        return theta, settings
    doubtful = fitted.optima is not None and len(fitted.optima.runs) > 1
    settings = replace(
        settings, method="newton", penalty=max(settings.penalty, least), tol=TOL, maxiter=MAXITER
    )
    solution = fit_from(panel, theta, replace(settings, search=settings.search and doubtful))
    if not solution.converged:
        raise ValueError(
            f"The robust correction refits at penalty={settings.penalty:g}, and that fit did not "
            "converge. Use method='newton', or fewer factors."
        )
    return solution.theta, settings


def _too_short(fitted: Fitted, rho: float) -> list[str]:
    panel = fitted.sample.panel
    each = fitted.settings.rank + panel.entity_effects
    length = len(panel.y) / panel.n_entities
    independent = length * (1 - rho) / (1 + rho)
    if rho < 0.3 or independent >= _FEWEST_PERIODS * each:
        return []
    return [
        f"The panel is short for errors this persistent: its {length:.3g} periods are worth about "
        f"{independent:.1f} independent ones, and each entity has {each} "
        f"effect{'s' * (each != 1)}. Bias can remain, and the intervals can cover too rarely. Use "
        "fewer factors, or more periods."
    ]


def _by_draws(
    fitted: Fitted,
    refitter: Refitter,
    at: Expansion,
    averaged: _Averaged,
    plan: Plan,
    workers: Workers,
) -> _Debiased:
    sample, panel, settings = fitted.sample, fitted.sample.panel, refitter.settings
    recursion = recursion_of(sample, averaged.effects.names if averaged.effects else [])
    shrunk = panel.family.binary and settings.rank and settings.penalty < DRAW_PENALTY
    theta = generating_model(panel, refitter.theta, DRAW_PENALTY if shrunk else None)
    law = dependent_law(panel, at.index, sample.steps, len(panel.y) - fitted.n_parameters)
    job = Job(
        refitter=replace(refitter, theta=theta),
        law=law,
        seed=plan.seed,
        recursion=recursion,
        averages=averaged.effects is not None,
        effects=averaged.effects if averaged.is_custom or recursion is None else None,
    )
    errors = "independent errors, since the periods have no order"
    if recursion:
        errors = "outcomes simulated period by period"
    elif sample.steps is not None:
        law = calibrated(job, law, at.index, workers)
        errors = f"errors that are AR(1) at {law.rho:.2f} within entities, to match the residuals"
    slopes = refitter.theta.slopes
    found = simulated_bias(
        replace(job, law=law), slopes, at.inverse_information, plan.reps, workers
    )
    source = f"a fit at penalty {DRAW_PENALTY:g}" if shrunk else "the fit"
    return _Debiased(
        found=found,
        how=(
            f"The bias comes from {plan.reps} draws from {source}, with {errors}. The slopes are "
            f"those at which the refits would average to the estimate (gain {found.gain:.2f})."
        ),
        facts={"Draws": f"{plan.reps} ({found.n_failed} failed)"},
        doubts=_too_short(fitted, law.rho) if panel.family.binary else [],
    )


def _by_formula(fitted: Fitted, at: Expansion, averaged: _Averaged) -> _Debiased:
    sample, panel = fitted.sample, fitted.sample.panel
    length = len(panel.y) / panel.n_entities
    bandwidth = min(round(length ** (1 / 3)), panel.n_periods - 1) * sample.dynamic
    terms = Bias(at, sample.steps, bandwidth, empirical=not panel.family.binary)
    bias = terms.of_slopes()
    if averaged.effects:  # their first-order response to the slopes is part of their bias
        _, influence, own = expand_sums(averaged.effects, at, terms)
        through_slopes = (influence.T * at.weight) @ at.x @ bias
        bias = np.append(bias, own + through_slopes)
    how = "The bias comes from the analytical formula"
    how += f", with feedback from {bandwidth} earlier periods." if bandwidth else "."
    return _Debiased(SimulatedBias(bias, spread=np.zeros_like(bias), gain=1.0, n_failed=0), how)


def _debias(
    fitted: Fitted,
    refitter: Refitter,
    at: Expansion,
    averaged: _Averaged,
    plan: Plan,
    workers: Workers,
) -> _Debiased:
    sample = fitted.sample
    # Otherwise the bias is nil or small; and no simple law gives draws like real flows.
    linear_factors = sample.family == "linear" and refitter.settings.rank > 0
    if not (at.panel.family.binary or sample.dynamic or linear_factors):
        return _by_formula(fitted, at, averaged)
    try:
        return _by_draws(fitted, refitter, at, averaged, plan, workers)
    except CannotSimulate as why:
        doubt = f"{why} So the bias comes from a formula, which removes less of it."
        return replace(_by_formula(fitted, at, averaged), doubts=[doubt])


def _clusters(fitted: Fitted) -> tuple[tuple[Array, ...], str]:
    choice, sample = fitted.covariance, fitted.sample
    if choice.kind == "cluster":
        return choice.groups, choice.description.removeprefix("clustered by ")
    if choice.kind == "driscoll-kraay":
        warn(
            "The robust correction takes entities as independent given the factors, so it does not "
            "keep the Driscoll-Kraay covariance. Cluster by entity and period, or use 'analytical'."
        )
    return (sample.panel.entity,), sample.entities.name


def _estimate(fitted: Fitted, plan: Plan, workers: Workers, custom: Custom | None) -> Robust:
    fitted.require_converged("The robust correction")
    sample, panel, k = fitted.sample, fitted.sample.panel, len(fitted.slopes.names)
    (theta, settings), (clusters, by) = _steadied(fitted), _clusters(fitted)
    effects = custom.effects if custom else design_effects(fitted)
    effects = effects if effects and effects.names else None
    at = Expansion(panel, theta)
    notes = warn_of_few_clusters(at, clusters, sample.design.names)
    refitter = Refitter(Layout(panel), theta, settings, dispersion(panel, at.index))
    debiased = _debias(fitted, refitter, at, _Averaged(effects, custom is not None), plan, workers)
    groups = [merged(codes, plan.reps, np.random.default_rng(plan.seed)) for codes in clusters]
    nearby = replace(refitter, nearby=True)
    cov = np.sum([deletion_covariance(nearby, own, effects, workers) for own in groups], axis=0)
    count = min(int(own.max()) + 1 for own in groups)

    for doubt in debiased.doubts:
        warn(doubt)
    refitted = f"The model was refitted at penalty {settings.penalty:g}. "
    method = (
        f"{refitted * (settings.penalty != fitted.settings.penalty)}{debiased.how} Standard errors "
        f"come from leaving out each of {count} groups of {by} in turn"
        f"{', or from the draws if those spread more' * ('Draws' in debiased.facts)}, and count "
        f"{DOUBT:.0%} of the correction as error. Intervals use t({count - 1})."
    )
    facts = {"Covariance": f"jackknife by {by}", "Clusters": f"{count}", **debiased.facts}
    if settings.rank:
        facts["Penalty"] = f"{settings.penalty:.4g}"
    found, notes = debiased.found, [method, *debiased.doubts, *notes]

    def finished(
        plain: Estimate, values: Array, part: slice, gain: float, total: float
    ) -> Estimate:
        bias = found.bias[part]
        return replace(
            plain,
            bias=plain.uncorrected - (values - bias) / total,
            cov=widened(cov[part, part], found.spread[part], gain, bias) / total**2,
            correction="robust",
            plan=plan,
            n_failed=found.n_failed,
            df=count - 1,
            facts=facts,
            notes=notes + [note for note in plain.notes if "too few clusters" not in note],
        )

    slopes = finished(fitted.slopes, theta.slopes, slice(k), found.gain, 1.0)
    slopes = replace(slopes, cov=at.blanked(slopes.cov))
    if effects is None:
        return Robust(plan, slopes, None)
    sums = effects.sums(panel.x, at.index[None], theta.slopes[None], panel.weights)[0]
    plain = point_estimate(fitted, effects, custom)
    return Robust(
        plan, slopes, finished(plain, sums, slice(k, None), 1.0, total_weight(fitted, custom))
    )


def robust(fitted: Fitted, plan: Plan, workers: Workers, custom: Custom | None = None) -> Robust:
    """Return the plan's results, kept or new. The latest used come last."""
    if custom:
        return _estimate(fitted, plan, workers, custom)
    kept = next((known for known in fitted.robust if known.plan == plan), None)
    result = kept or _estimate(fitted, plan, workers, None)
    fitted.robust[:] = [*(known for known in fitted.robust if known is not kept), result]
    return result
