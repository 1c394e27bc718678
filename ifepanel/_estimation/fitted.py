"""Fit a sample, and hold what all the results of that fit share."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ifepanel._estimation.factor_count import Selection, select
from ifepanel._families import FAMILIES, Array
from ifepanel._inference import profile
from ifepanel._inference.bootstrap import Draws, Plan
from ifepanel._inference.covariance import Covariance, Expansion
from ifepanel._inference.identification import naming_separation
from ifepanel._inference.intervals import Reflection
from ifepanel._input.sample import Sample
from ifepanel._messages import (
    check_choice,
    check_integer,
    check_number,
    listed,
    seed_from,
    warn,
    warn_not_converged,
)
from ifepanel._optimize.fit import Settings, fit
from ifepanel._optimize.solver import MAXITER, TOL, Solution
from ifepanel._panel import Panel, Parameters

_GRADIENT_MAXITER = 10_000


@dataclass(frozen=True)
class Point:
    """A full set of parameters, and how well it fits."""

    theta: Parameters
    llf: float
    objective: float

    @classmethod
    def of(cls, panel: Panel, solution: Solution) -> Point:
        theta = solution.theta
        llf = panel.family.loglike(panel.y, theta.index(panel))
        return cls(theta, llf, profile.objective(panel, theta, solution.penalty))


@dataclass(frozen=True)
class Estimate:
    """Slopes or average effects, before or after a correction.

    ``plan`` names the draws that belong to it. ``reflection`` gives the intervals
    of a bootstrap correction.
    """

    names: list[str]
    uncorrected: Array
    bias: Array
    cov: Array
    converged: bool
    correction: str | None = None
    bandwidth: int | None = None
    plan: Plan | None = None
    n_failed: int = 0
    reflection: Reflection | None = None
    lmbda: str | float = "skewness"

    @property
    def params(self) -> Array:
        return self.uncorrected - self.bias


@dataclass
class Fitted:
    """One uncorrected fit. ``averages`` and ``draws`` are filled when first asked for."""

    sample: Sample
    settings: Settings
    point: Point
    slopes: Estimate
    iterations: int
    covariance: Covariance
    cov_description: str
    n_clusters: int | None
    scale: float
    n_parameters: int
    selection: Selection | None
    averages: Estimate | None = None
    skipped_effects: dict[str, str] = field(default_factory=dict)
    draws: list[Draws] = field(default_factory=list)

    def require_converged(self, need: str) -> None:
        if not self.slopes.converged:
            raise ValueError(
                f"{need} needs a converged fit, and this one is not. Fit again with a larger "
                "maxiter or penalty, or with fewer factors."
            )


def read_settings(
    sample: Sample, method: Any, penalty: Any, n_starts: Any, maxiter: Any, tol: Any, rng: Any
) -> Settings:
    """Check the options of ``fit``. The rank is set later."""
    check_choice("method", method, ["newton", "gradient"])
    gradient = method == "gradient"
    rescue = penalty is None and sample.family == "poisson" and not gradient
    if penalty is None:
        penalty = 0.0 if gradient else FAMILIES[sample.family].default_penalty
    penalty = check_number("penalty", penalty, zero=True)
    if gradient and penalty:
        raise ValueError("method='gradient' is unpenalised. Leave penalty out, or use 'newton'.")
    if maxiter is None:
        maxiter = _GRADIENT_MAXITER if gradient else MAXITER
    tol = TOL if tol is None else check_number("tol", tol)
    maxiter, n_starts = check_integer("maxiter", maxiter, 1), check_integer("n_starts", n_starts, 1)
    seed = 0 if rng is None else seed_from(rng)
    return Settings(0, penalty, method, tol, maxiter, n_starts, seed, rescue)


def solve(sample: Sample, settings: Settings) -> Solution:
    """Fit the sample, and warn of anything unusual about where the fit ended."""
    panel, rank = sample.panel, settings.rank
    if 2 * rank >= min(panel.n_entities, panel.n_periods) and rank:
        warn(
            f"{rank} factors are many for {panel.n_entities} entities and {panel.n_periods} "
            "periods. The estimates and their corrections are unreliable: use fewer."
        )
    with naming_separation(sample.design.names):
        solution = fit(panel, settings)
    if solution.penalty != settings.penalty:
        warn(
            "The unpenalised Poisson effects diverge, so the model was refitted with "
            f"penalty={solution.penalty:.4g}. Pass penalty= to choose it yourself."
        )
    if solution.diverged:
        warn_not_converged(
            "The fit did not converge: the effects run off to infinity, because the factors "
            "separate some outcomes. Use a positive penalty, or fewer factors."
        )
    elif not solution.converged:
        warn_not_converged(
            f"The fit did not converge in {solution.iterations} iterations, so its numbers are "
            "not estimates. Raise maxiter or the penalty, try n_starts, or use fewer factors."
        )
    elif unused := rank - solution.theta.active().rank:
        warn(
            f"{unused} of the {rank} factors are zero at penalty={solution.penalty:g}. Use fewer "
            "factors, or a smaller penalty."
        )
    return solution


def estimate(
    sample: Sample,
    settings: Settings,
    covariance: Covariance,
    description: str,
    max_factors: int | None,
) -> Fitted:
    panel, names, asked = sample.panel, sample.design.names, sample.structure.n_factors
    if asked != "auto" and max_factors is not None:
        raise ValueError("max_factors applies only with factors(auto) or n_factors='auto'.")
    selection = select(sample, max_factors) if asked == "auto" else None
    settings = replace(settings, rank=selection.n_factors if selection else int(asked))
    solution = solve(sample, settings)
    if solution.penalty != settings.penalty:
        settings = replace(settings, penalty=solution.penalty, rescue=False)
    at = Expansion(panel, solution.theta)
    if len(at.absorbed) and solution.converged:
        raise ValueError(
            f"Regressor {listed(names[j] for j in at.absorbed)} is absorbed by the fitted factors, "
            "so its slope is not identified. Remove it, or use fewer factors."
        )
    cov, slopes = at.covariance(at.slope_influence(), covariance), solution.theta.slopes
    uncorrected = Estimate(names, slopes, np.zeros_like(slopes), cov, solution.converged)
    n_clusters = min((int(codes.max()) + 1 for codes in covariance.groups), default=None)
    return Fitted(
        sample, settings, Point.of(panel, solution), uncorrected, solution.iterations,
        covariance, description, n_clusters, at.scale, at.n_parameters, selection,
    )  # fmt: skip
