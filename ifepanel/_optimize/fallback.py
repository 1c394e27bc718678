"""Choose a small penalty for a Poisson or linear model whose effects diverge without one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ifepanel._families import Family
from ifepanel._kernels import Solution, Solver, Stopping
from ifepanel._optimize.search import EndPoints, approximate_std_errors

_MAX_PENALTIES = 5
_STABLE_CHANGE = 0.25  # in standard errors; half of the change that is reported as harmless


def light_penalty(family: Family, dispersion: float) -> float:
    """Return a small penalty, scaled so that the estimates do not depend on the outcome's units."""
    return float(0.1 * (np.sqrt(dispersion) if family.has_scale else dispersion))


def _largest_change(solver: Solver, heavier: Solution, lighter: Solution) -> float:
    """Return the largest change in a coefficient, in standard errors."""
    changes = np.abs(heavier.theta.coefficients - lighter.theta.coefficients)
    return float(np.max(changes / approximate_std_errors(solver, heavier), initial=0))


def _reduce_until_stable(
    solver: Solver, upper: Solution, lightest: float, stop: Stopping
) -> tuple[Solution, Solution, float]:
    """Divide the penalty by ten until that no longer changes the coefficients appreciably."""
    while True:
        lower = solver.newton(
            upper.theta.with_restarted_factors(),
            upper.penalty / 10,
            replace(stop, warm_up=0, far=True),
        )
        change = _largest_change(solver, upper, lower)
        if change <= _STABLE_CHANGE or lower.penalty < lightest or not lower.converged:
            return upper, lower, change
        upper = lower


def with_light_penalty(
    solver: Solver,
    base: Solution,
    diverging: Solution,
    run: Callable[[float], EndPoints],
    stop: Stopping,
) -> tuple[EndPoints, float]:
    """Fit at the largest penalty at which the coefficients are stable.

    Returns the end points, and the largest change in a coefficient, in standard errors, at a tenth
    of that penalty. The first penalty tried is ``light_penalty``, reduced if the factors explain
    nearly all of the outcome.
    """
    # The point at which the diverging run stopped is arbitrary, so it sets only the power of ten.
    powers = np.clip(np.ceil(np.log10(abs(diverging.objective) / base.objective + 1e-300)), -5, 0)
    penalty = light_penalty(solver.family, solver.dispersion(base.objective) * 10**powers)
    lightest = 0.5 * penalty / 10 ** (_MAX_PENALTIES - 1)
    while True:
        ends = run(penalty)
        upper, lower, change = _reduce_until_stable(solver, ends.best, lightest, stop)
        if upper.penalty == penalty:
            break
        penalty = upper.penalty
    # The penalised fit may lie near a finite optimum that the unpenalised runs missed.
    unpenalised = solver.newton(
        lower.theta.with_restarted_factors(), 0.0, replace(stop, maxiter=40, warm_up=0)
    )
    if unpenalised.converged:
        ends, change = EndPoints(solver), 0.0
        ends.add(unpenalised)
    return ends, change
