"""Fit a sample, and warn of anything unusual about the solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, blanked
from ifepanel._fitting.separation import explaining_separation
from ifepanel._inference.covariance.options import (
    checked_covariance,
    few_clusters_caution,
    read_clusters,
)
from ifepanel._inference.covariance.sandwich import covariance, zero_by_construction
from ifepanel._input.design.redundancy import are_dummies
from ifepanel._input.sample import Sample
from ifepanel._kernels import MAXITER, TOL, Layout, Solver
from ifepanel._messages import Caution, issue_caution, listed, warn, warn_not_converged
from ifepanel._optimize import profile
from ifepanel._optimize.fit import Settings, SolverResult, fit
from ifepanel._optimize.linearization import Linearization
from ifepanel._options import check_choice, check_integer, check_number, seed_from
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._records.estimates import Covariance, Estimate
from ifepanel._records.fit import Fitted, Optima, Point, ResultCache
from ifepanel._records.selection import Selection
from ifepanel._simulation.distributions import overdispersion, specifies_only_the_mean
from ifepanel._simulation.parallel import Workers

_GRADIENT_MAXITER = 10_000


class AbsorbedError(ValueError):
    """The fitted factors absorb all the variation of a regressor."""


@dataclass(frozen=True)
class SolverOptions:
    """The keywords of ``fit`` that define the estimator, before they are validated."""

    method: Any = "newton"
    penalty: Any = None
    n_starts: Any = None
    maxiter: Any = None
    tol: Any = None
    rng: Any = None

    def settings(self, panel: Panel) -> Settings:
        """Validate the options. The number of factors is set later."""
        check_choice("method", self.method, ["newton", "gradient"])
        is_gradient = self.method == "gradient"
        default_penalty = 0.0 if is_gradient else panel.family.default_penalty * panel.penalty_unit
        penalty = check_number(
            "penalty", default_penalty if self.penalty is None else self.penalty, zero=True
        )
        if is_gradient and penalty:
            raise ValueError(
                "method='gradient' does not support a penalty. Omit penalty, or use "
                "method='newton'."
            )
        maxiter = _GRADIENT_MAXITER if is_gradient else MAXITER
        tol = TOL if self.tol is None else check_number("tol", self.tol)
        if self.maxiter is not None:
            maxiter = check_integer("maxiter", self.maxiter, 1, 10**9)
        return Settings(
            rank=0,
            penalty=penalty,
            method=self.method,
            tol=tol,
            maxiter=maxiter,
            n_starts=1 if self.n_starts is None else check_integer("n_starts", self.n_starts, 1),
            seed=0 if self.rng is None else seed_from(self.rng),
            rescue=self.penalty is None and not panel.family.bounded and not is_gradient,
            search=self.n_starts is None and not is_gradient,
        )


def read_coefficients(names: list[str], params: Any, option: str) -> Array:
    if isinstance(params, pd.Series | dict) and set(params.keys()) == set(names):
        params = [params[name] for name in names]
    try:
        coefficients = np.atleast_1d(np.asarray(params, dtype=float))
    except (TypeError, ValueError):
        coefficients = np.zeros(0)
    if coefficients.shape != (len(names),) or not np.isfinite(coefficients).all():
        raise ValueError(f"{option} must be {len(names)} finite coefficients; got {params!r}.")
    return coefficients


def _divergence_message(settings: Settings, result: SolverResult) -> str:
    solution = result.solution
    if solution.diverged and settings.rank:
        return (
            "The fit did not converge: the estimated effects diverge, because the factors predict "
            "some outcomes perfectly. Use a positive penalty, or fewer factors."
        )
    message = (
        f"The fit did not converge in {solution.iterations} iterations, so its results are not "
        "valid estimates. "
    )
    if settings.rank and settings.maxiter >= MAXITER and not settings.penalty:
        return message + (
            "The objective may have no minimum, since the loadings can grow without bound. Use a "
            "small penalty, or fewer factors."
        )
    if settings.rank:
        return message + "Increase maxiter or the penalty, or use fewer factors."
    return message + "Increase maxiter."


def _convergence_cautions(settings: Settings, result: SolverResult) -> list[Caution]:
    """Warn of anything unusual, and return the cautions that the results should keep."""
    solution, cautions = result.solution, []
    if solution.penalty != settings.penalty:
        influence = (
            "Dividing this penalty by ten changes no coefficient by more than half a standard "
            "error."
        )
        if result.penalty_effect > 0.5:
            influence = (
                "The estimates are sensitive to this penalty: dividing it by ten changes a "
                f"coefficient by {result.penalty_effect:.1f} standard errors. Use fewer factors."
            )
        message = (
            "The unpenalised estimates diverge, so the model was refitted with "
            f"penalty={solution.penalty:.4g}. {influence} Pass penalty= to choose it yourself."
        )
        severity = "warning" if result.penalty_effect > 0.5 else "note"
        cautions.append(issue_caution("fallback penalty", message, severity))
    if not solution.converged:
        warn_not_converged(_divergence_message(settings, result))
    elif n_zero := settings.rank - solution.theta.active().rank:
        warn(
            f"{n_zero} of the {settings.rank} factors are zero at penalty={solution.penalty:g}. "
            "Use fewer factors, or a smaller penalty."
        )
    return cautions


def solve(
    sample: Sample, settings: Settings, start: Array | None, workers: Workers
) -> SolverResult:
    panel, rank = sample.panel, settings.rank
    n_starts = None if settings.search else settings.n_starts
    display = workers if rank and n_starts != 1 else Workers(progress=False)
    with explaining_separation(sample), display.bar("Search", "start", n_starts) as bar:
        return fit(panel, settings, start, bar.update)


def _check_identified(sample: Sample, linearization: Linearization) -> list[Caution]:
    if not linearization.unidentified.any():
        return []
    names = np.array(sample.design.names, dtype=object)
    unidentified = linearization.unidentified
    refused = unidentified & ~are_dummies(sample.design, sample.panel.x)
    if refused.any() or unidentified.all():
        together = " together" if unidentified.sum() > linearization.n_unidentified else ""
        raise AbsorbedError(
            f"Regressor {listed(names[unidentified])} is absorbed{together} by the fitted "
            "factors, so its coefficient is not identified. Remove it, or use fewer factors."
        )
    message = (
        f"The coefficients of {listed(names[unidentified])} are not identified, because the "
        "factors can offset any change in them. They have no standard errors; the other "
        "coefficients are not affected. Write such dummies as fixed effects, after the bar in the "
        "formula."
    )
    return [issue_caution("unidentified", message)]


def optima_of(panel: Panel, result: SolverResult) -> Optima | None:
    if not result.ends:
        return None
    objective = profile.objective(panel, result.solution)
    ends = [end.solution for end in result.ends]
    best = result.solution.objective
    return Optima(
        objectives=np.array([end.objective - best + objective for end in ends]),
        coefficients=np.array([end.theta.coefficients for end in ends]),
        runs=np.array([end.runs for end in result.ends]),
        converged=np.array([end.converged for end in ends]),
        dispersion=1.0 if panel.family.binary else 2 * best / len(panel.y),
    )


def _spans_a_constant(panel: Panel) -> bool:
    if panel.additive:
        return True
    x = panel.x / np.abs(panel.x).max(axis=0)
    sums = x.sum(axis=0)
    return bool(sums @ np.linalg.lstsq(x.T @ x, sums, rcond=None)[0] > (1 - 1e-9) * len(x))


def coefficient_estimate(
    sample: Sample,
    settings: Settings,
    linearization: Linearization,
    choice: Covariance,
    converged: bool,
) -> Estimate:
    names, coefficients = sample.design.names, linearization.theta.coefficients
    cov = linearization.scale * linearization.inverse_information
    cautions = list[Caution]()
    if choice.kind != "nonrobust":
        cov, cautions = checked_covariance(settings, linearization, choice, names)
    elif sample.trials and (
        pearson_dispersion := overdispersion(
            linearization.panel, linearization.index, linearization.n_parameters
        )
    ):
        message = (
            "The numbers of successes are overdispersed (Pearson dispersion "
            f"{pearson_dispersion:.3g}), so binomial standard errors are too small. Use "
            "cov_type='cluster', or the robust correction."
        )
        cautions.append(Caution("dependence", message))
    elif specifies_only_the_mean(linearization.panel) and not sample.is_share:
        message = (
            f"The outcome {sample.outcome.name!r} is not a count, so Poisson standard errors "
            "depend on its units. Use cov_type='cluster', or the robust correction."
        )
        cautions.append(Caution("dependence", message))
    if converged and choice.is_clustered:
        cautions += few_clusters_caution(linearization, choice.groups, names, cov)
    if choice.maxlags:
        cautions += sample.check_reach("maxlags", choice.maxlags, within_entities=False)
    return Estimate(
        names,
        coefficients,
        np.zeros_like(coefficients),
        linearization.blanked(cov),
        converged,
        cautions=cautions,
    )


def _without_factors(sample: Sample, choice: Covariance) -> Estimate:
    """Fit the model without factors, clustered as the fit is, or else by entity."""
    solution = fit(sample.panel, Settings(rank=0, penalty=0.0)).solution
    linearization = Linearization(sample.panel, solution.theta)
    coefficients = solution.theta.coefficients
    if not choice.is_clustered:
        choice = read_clusters(sample, None, None)
    cov = covariance(
        linearization, linearization.coefficient_influence(), replace(choice, kind="cluster")
    )
    cov = blanked(
        cov, zero_by_construction(linearization, linearization.coefficient_influence(), cov)
    )
    notes = [
        "The estimates without factors are uncorrected, with standard errors clustered by "
        f"{choice.cluster_label}."
    ]
    names = sample.design.names
    bias = np.zeros_like(coefficients)
    return Estimate(names, coefficients, bias, cov, solution.converged, notes=notes)


def estimate(
    sample: Sample,
    settings: Settings,
    choice: Covariance,
    *,
    selection: Selection | None = None,
    start: Array | None = None,
    workers: Workers,
) -> Fitted:
    """Fit the sample with ``settings.rank`` factors."""
    panel, cautions = sample.panel, []
    if settings.rank and 2 * settings.rank >= min(panel.n_entities, panel.n_periods):
        message = (
            f"The model has {settings.rank} factors, which is many for {panel.n_entities} "
            f"entities and {panel.n_periods} periods. The estimates and their bias corrections "
            "are unreliable. Use fewer factors."
        )
        cautions.append(issue_caution("many factors", message))
    result = solve(sample, settings, start, workers)
    solution = result.solution
    cautions += _convergence_cautions(settings, result)
    if selection:
        cautions += selection.cautions
    if solution.penalty != settings.penalty:
        settings = replace(settings, penalty=solution.penalty, rescue=False)
    linearization = Linearization(panel, solution.theta)
    point = Point.of(panel, solution)
    if solution.converged:
        cautions += _check_identified(sample, linearization)
    return Fitted(
        sample=sample,
        settings=settings,
        point=point,
        coefficients=coefficient_estimate(
            sample, settings, linearization, choice, solution.converged
        ),
        unidentified=linearization.unidentified & solution.converged,
        cautions=cautions,
        iterations=solution.iterations,
        covariance=choice,
        scale=linearization.scale,
        n_parameters=linearization.n_parameters,
        selection=selection,
        optima=optima_of(panel, result),
        has_level=_spans_a_constant(panel),
        without_factors=_without_factors(sample, choice) if selection and settings.rank else None,
    )


def with_covariance(fitted: Fitted, choice: Covariance) -> Fitted:
    """Return the same fit with another covariance estimator."""
    linearization = Linearization(fitted.sample.panel, fitted.point.theta)
    coefficients = coefficient_estimate(
        fitted.sample, fitted.settings, linearization, choice, fitted.coefficients.converged
    )
    return replace(
        fitted,
        covariance=choice,
        coefficients=coefficients,
        cache=ResultCache(draws=[*fitted.cache.draws]),
    )


def null_fit(fitted: Fitted) -> tuple[float, float]:
    """Return the log-likelihood with a constant and the offset, and with the offset alone."""
    if fitted.cache.null is None:
        panel = fitted.sample.panel
        ones = np.ones((len(panel.y), 1))
        panel = replace(panel, x=ones, entity_effects=False, time_effects=False, absorbed=())
        solution = fit(panel, Settings(rank=0, penalty=0.0)).solution
        offset_only_loss = Solver(Layout(panel)).evaluate(Parameters.zero(panel))
        fitted.cache.null = Point.of(panel, solution).llf, panel.loglike(offset_only_loss)
    return fitted.cache.null
