"""The options of the factor selectors, and the fits that several of them share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ifepanel._inference.bootstrap.parametric import MAX_REPS
from ifepanel._kernels import Layout, Solution, Solver
from ifepanel._messages import warn_not_converged
from ifepanel._optimize.fallback import light_penalty
from ifepanel._optimize.fit import Settings, fit
from ifepanel._options import check_choice, check_integer, seed_from
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._selection.constants import SELECTION
from ifepanel._simulation.parallel import Workers
from ifepanel._simulation.refit import Refitter, estimate_dispersion

LEVEL, TEST_REPS = 0.05, 59
CRITERIA = ["ic1", "ic2", "ic3", "pc1", "pc2", "pc3"]


@dataclass(frozen=True)
class SelectOptions:
    method: str
    max_factors: int | None
    seed: int
    workers: Workers
    reps: int = TEST_REPS

    @classmethod
    def checked(
        cls, method: Any, max_factors: Any, reps: Any, rng: Any, n_jobs: Any, progress: Any
    ) -> SelectOptions:
        check_choice("method", method, ["robust", "ratio", "test", *CRITERIA])
        if isinstance(max_factors, str):
            raise ValueError(
                "The first argument of select_factors is max_factors, a number. To choose the "
                f"method, write method={max_factors!r}."
            )
        return cls(
            method=method,
            max_factors=max_factors,
            seed=0 if rng is None else seed_from(rng),
            workers=Workers.checked(n_jobs, progress),
            reps=check_integer("reps", reps, round(1 / LEVEL) - 1, MAX_REPS),
        )


def fit_candidate(panel: Panel, settings: Settings) -> Solution:
    solution = fit(panel, settings).solution
    if not solution.converged:
        warn_not_converged(
            f"The fit with {settings.rank} factors did not converge, so the chosen number of "
            "factors may be wrong."
        )
    return solution


def residual_refitter(panel: Panel, theta: Parameters, settings: Settings) -> Refitter:
    """Return a refitter for statistics of residuals, which need only a few digits."""
    dispersion = estimate_dispersion(panel, theta.index(panel))
    tol = max(settings.tol, 1e-4)
    layout = Layout(panel)
    settings = replace(settings, search=False, tol=tol)
    if panel.family.log_link:
        # In draws with many zeros some effects diverge, long after the residuals have converged.
        deviance = 2 * Solver(layout).evaluate(theta) / len(panel.y)
        penalty = settings.penalty or comparison_penalty(panel, deviance)
        settings = replace(settings, penalty=penalty, tol=max(tol, 5e-5 * len(panel.y)))
    return Refitter(layout, theta, settings, dispersion, rough=panel.family.log_link)


def comparison_penalty(panel: Panel, noise: float) -> float:
    """Return a penalty that keeps fits from diverging, if the dispersion is ``noise``."""
    if panel.family.bounded:
        return SELECTION.binary_penalty * panel.penalty_unit
    return light_penalty(panel.family, noise)
