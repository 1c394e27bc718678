"""Decide which draws a call needs, and make them unless they are kept already."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

from ifepanel._estimation.fitted import Fitted
from ifepanel._inference.bootstrap import Draws, Job, Plan, check_law, draw
from ifepanel._inference.effects import Effects
from ifepanel._messages import check_choice, check_integer, check_number, seed_from, warn
from ifepanel._optimize.fit import Settings, fit_from
from ifepanel._optimize.layout import Layout
from ifepanel._panel import Parameters


class _Default(int):
    """A default that can be told from the same number given on purpose."""


REPS: int = _Default(399)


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
        check_integer("reps", self.reps, 2)
        if not isinstance(self.n_jobs, numbers.Integral) or self.n_jobs == 0:
            raise ValueError(
                f"n_jobs must be a number of workers, or -1 for all; got {self.n_jobs!r}."
            )
        if self.progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None; got {self.progress!r}.")
        check_choice("start", self.start, [None, "fitted", "two-step"])
        if self.draw_penalty is not None:
            check_number("draw_penalty", self.draw_penalty)

    @property
    def names_draws(self) -> bool:
        return self.reps is not REPS or self.rng is not None

    def plan(self, fitted: Fitted, own: Plan | None) -> Plan:
        """Return the plan asked for. ``own`` is that of the results that were called."""
        gradient, penalty = fitted.settings.method == "gradient", fitted.settings.penalty
        if gradient and self.start == "fitted":
            raise ValueError("Gradient descent stops near its start, so it needs start='two-step'.")
        if self.draw_penalty is not None and self.draw_penalty < penalty:
            raise ValueError(f"draw_penalty must be at least the fit's penalty, {penalty:g}.")
        start = self.start or (own.start if own else "two-step" if gradient else "fitted")
        shrink = self.draw_penalty or (own.draw_penalty if own else None)
        if self.rng is None:
            for plan in [own, *(draws.plan for draws in reversed(fitted.draws))]:
                alike = plan and (plan.start, plan.draw_penalty) == (start, shrink)
                if plan and alike and (self.reps is REPS or self.reps == plan.reps):
                    return plan
        return Plan(int(self.reps), seed_from(self.rng), start, shrink and float(shrink))


def _generating_model(fitted: Fitted, penalty: float | None) -> Parameters:
    theta = fitted.point.theta
    if penalty is None:
        return theta
    solution = fit_from(fitted.sample.panel, theta, Settings(theta.rank, penalty))
    if not solution.converged:
        raise ValueError(f"The fit at draw_penalty={penalty:g} did not converge. Use a larger one.")
    return solution.theta


def kept_or_new_draws(
    fitted: Fitted,
    plan: Plan,
    options: BootstrapOptions,
    kept: list[Draws],
    effects: Effects | None = None,
) -> Draws:
    """Return the plan's draws from ``kept``, or add them to it. The latest used come last."""
    for position, draws in enumerate(kept):
        if draws.plan == plan:
            kept.append(kept.pop(position))
            return draws
    fitted.require_converged("The bootstrap")
    sample, theta = fitted.sample, fitted.point.theta
    panel, recursion = sample.panel, sample.recursion()
    check_law(panel, theta.index(panel), len(panel.y) - fitted.n_parameters, sample.outcome.name)
    if fitted.covariance.kind != "nonrobust":
        warn(
            "The bootstrap draws independent outcomes from the fitted law, so its standard errors "
            f"and intervals are not {fitted.cov_description}. The other corrections keep cov_type."
        )
    if effects is None and recursion is None:
        effects = sample.effects()
    theta = _generating_model(fitted, plan.draw_penalty)
    settings = replace(fitted.settings, n_starts=1) if plan.start == "fitted" else fitted.settings
    job = Job(Layout(panel), theta, fitted.scale, settings, effects, recursion, plan)
    kept.append(draw(job, int(options.n_jobs), options.progress))
    return kept[-1]
