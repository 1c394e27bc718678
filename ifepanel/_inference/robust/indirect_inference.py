"""Indirect inference: find the coefficients at which refitted draws average to the estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from ifepanel._arrays import Array
from ifepanel._inference.bootstrap.parametric import generating_model
from ifepanel._inference.partial_effects.definitions import Effects, FunctionEffects
from ifepanel._inference.partial_effects.draw_errors import EffectErrors
from ifepanel._inference.robust.constants import ROBUST
from ifepanel._inference.robust.uncertainty import Debiased, sums_at
from ifepanel._messages import Caution, counted, issue_caution
from ifepanel._optimize.linearization import Linearization
from ifepanel._panel import Panel
from ifepanel._records.draws import Plan
from ifepanel._records.fit import Fitted
from ifepanel._simulation.copula import fit_copula, with_calibrated_autocorrelation, with_overlap
from ifepanel._simulation.draws import MAX_FAILED_SHARE, Batch, Job, report_failures, simulate
from ifepanel._simulation.parallel import Workers
from ifepanel._simulation.recursion import recursion_of
from ifepanel._simulation.refit import Refitter, Status


@dataclass(frozen=True)
class Density:
    """The summed derivative of the mean, which turns a coefficient into a partial effect."""

    panel: Panel

    def __call__(self, y: Any, index: Array, used: Array | bool = True) -> Array:
        return self.panel.weighted(self.panel.family.mean_derivative(index) * used).sum(axis=-1)

    def stretched(self, index: Array, target: float) -> Array:
        """Return the multiple of an index that has this density."""
        optimum = optimize.minimize_scalar(
            lambda k: (self(None, k * index) / target - 1) ** 2, bounds=(0.2, 5), method="bounded"
        )
        return optimum.x * index


def _binding_slope(job: Job, drawn: Batch, cov: Array, workers: Workers) -> float:
    """Repeat the first draws at smaller coefficients, and compare the refits pair by pair."""
    panel, theta = job.refitter.layout.panel, job.refitter.theta
    constant = np.ptp(panel.x, axis=0) == 0
    varies = ~constant & (np.diag(cov) > 0) & ~np.isnan(drawn.coefficients).any(axis=0)
    if not varies.any():
        return 1.0
    std_errors = np.sqrt(np.diag(cov))[varies]
    metric = np.linalg.pinv(cov[np.ix_(varies, varies)] / std_errors / std_errors[:, None], 1e-12)
    shift = np.zeros(len(varies))
    direction = -theta.coefficients[varies] / std_errors - 1e-9
    length = ROBUST.slope_distance * min(np.sqrt(varies.sum()), 2.0)
    direction *= length / np.sqrt(direction @ metric @ direction + 1e-300)
    shift[varies] = direction * std_errors
    # Hold the mean index fixed, if an intercept or an additive effect allows that.
    level = -float(panel.x.mean(axis=0) @ shift)
    shift[constant] = level / panel.x[0, constant]
    moved = replace(theta, coefficients=theta.coefficients + shift).plus_constant(panel, level)
    paired = replace(
        job, refitter=replace(job.refitter, theta=moved), effect_errors=None, statistic=None
    )
    n_pairs = min(ROBUST.slope_draws, len(drawn.status))
    paired_draws = simulate(paired, n_pairs, replace(workers, progress=False))
    changes = (paired_draws.coefficients - drawn.coefficients[:n_pairs])[:, varies]
    succeeded = (paired_draws.status != Status.FAILED) & (drawn.status[:n_pairs] != Status.FAILED)
    if not (succeeded := succeeded & ~np.isnan(changes).any(axis=1)).any():
        return 1.0
    response = changes[succeeded].mean(axis=0) / std_errors
    return float(1 + direction @ metric @ response / length**2)


def _short_panel_caution(fitted: Fitted, rho: float) -> list[Caution]:
    panel = fitted.sample.panel
    n_effects = fitted.settings.rank + panel.entity_effects
    mean_periods = len(panel.y) / panel.n_entities
    independent = mean_periods * (1 - rho) / (1 + rho)
    is_short = rho >= ROBUST.persistent and independent < ROBUST.fewest_periods * n_effects
    if not (panel.family.binary and is_short):
        return []
    message = (
        f"The panel is short for disturbances this persistent: its {mean_periods:.3g} periods are "
        f"equivalent to about {independent:.1f} independent ones, and each entity has "
        f"{counted(n_effects, 'parameter')} to estimate. Some bias can remain, and the confidence "
        "intervals can undercover. Use fewer factors, or more periods."
    )
    return [issue_caution("short panel", message)]


def _generating_job(
    fitted: Fitted, refitter: Refitter, index: Array, workers: Workers
) -> tuple[Job, float | None, str]:
    """Return the job that makes the draws, their autocorrelation, and a phrase that names them."""
    sample, panel, settings = fitted.sample, fitted.sample.panel, refitter.settings
    draw_penalty = ROBUST.draw_penalty * panel.penalty_unit
    source = "the fitted model"
    if panel.family.bounded and settings.rank and settings.penalty < draw_penalty:
        refitter = replace(refitter, theta=generating_model(panel, refitter.theta, draw_penalty))
        source = f"a fit at penalty {draw_penalty:.3g}"
    loose = replace(settings, tol=max(settings.tol, ROBUST.draw_tolerance))
    copula = fit_copula(panel, index, sample.steps, len(panel.y) - fitted.n_parameters)
    # The seed is fixed here, so that the autocorrelation is the same in every run.
    job = Job(replace(refitter, settings=loose), copula, 0, recursion_of(sample, []))
    if job.recursion:
        copula = with_overlap(job, copula, sample.shortest_lag, index, workers)
        disturbances = "outcomes simulated period by period"
    elif sample.steps is None:
        return (
            job,
            None,
            f"{source}, with independent disturbances because the periods have no order",
        )
    else:
        copula = with_calibrated_autocorrelation(job, copula, index, workers)
        disturbances = f"AR(1) disturbances whose autocorrelation is {copula.rho:.2f}"
    return replace(job, distribution=copula), copula.rho, f"{source}, with {disturbances}"


def by_indirect_inference(
    fitted: Fitted,
    refitter: Refitter,
    linearization: Linearization,
    effects: Effects | None,
    plan: Plan,
    workers: Workers,
) -> Debiased:
    """Take one Newton step on the binding function, from the coefficients of the draws.

    Much of the bias is proportional to the coefficients, so subtracting the draws' mean
    estimation error would overshoot.
    """
    panel = linearization.panel
    estimate = linearization.theta.coefficients
    index = linearization.index
    job, rho, source = _generating_job(fitted, refitter, index, workers)
    job, generating, density = replace(job, seed=plan.seed), job.refitter.theta, Density(panel)
    is_custom = isinstance(effects, FunctionEffects)
    if is_custom:
        job = replace(job, effect_errors=EffectErrors(effects))
    elif panel.family.bounded:
        job = replace(job, statistic=density, n_with_statistic=plan.reps)
    drawn = simulate(job, plan.reps, workers)
    succeeded = report_failures(drawn.status)
    estimation_errors = np.ma.masked_invalid(drawn.coefficients[succeeded])
    not_estimable = estimation_errors.count(axis=0) < (1 - MAX_FAILED_SHARE) * len(succeeded)
    mean_error = np.where(not_estimable, 0.0, estimation_errors.mean(axis=0).filled(0.0))
    measured = _binding_slope(
        job, drawn, refitter.dispersion * linearization.inverse_information, workers
    )
    binding_slope = float(np.clip(measured, *ROBUST.slope_range))
    coefficients = (
        generating.coefficients + (estimate - generating.coefficients - mean_error) / binding_slope
    )
    density_ratio = 1.0
    if is_custom:
        sums, response = sums_at(effects, panel, index, estimate)
        sums += response @ (coefficients - estimate + mean_error) - drawn.effects[succeeded].mean(
            axis=0
        )
    else:
        if panel.family.bounded:
            # The fit's mean density is biased as that of the draws is. Evaluating the effects at
            # the corrected coefficients, in an index without that bias, keeps the two consistent.
            true_index = generating.index(panel)
            density_ratio = float(density(None, true_index) / drawn.statistic[succeeded].mean())
            index = density.stretched(true_index, density_ratio * float(density(None, index)))
        sums, response = sums_at(effects, panel, index, coefficients)
    coefficients = np.where(not_estimable, np.nan, coefficients)
    slope_power = 1 - (rho or 0.0) ** ROBUST.persistence_power
    return Debiased(
        method="indirect inference",
        coefficients=coefficients,
        sums=sums,
        response=response,
        refitter=replace(refitter, nearby=True),
        linearization=linearization,
        transform=np.eye(len(coefficients)) / binding_slope**slope_power,
        estimated_bias=estimate - coefficients,
        bias_se_fraction=ROBUST.bias_se_fraction,
        description=(
            f"Estimates are bias-corrected by indirect inference, using {plan.reps} bootstrap "
            f"draws from {source}. The slope of the binding function is {binding_slope:.2f}."
        ),
        spread=estimation_errors.std(axis=0, ddof=1).filled(np.nan),
        density_ratio=density_ratio,
        n_failed=plan.reps - len(succeeded),
        binding_slope=binding_slope,
        binding_slope_clipped=binding_slope != measured,
        autocorrelation=rho,
        cautions=_short_panel_caution(fitted, rho or 0.0),
    )
