"""The two-step estimator: a nuclear-norm start, then Newton or gradient descent."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from ifepanel._families import Array
from ifepanel._optimize.layout import Layout
from ifepanel._optimize.nuclear import grow, index_size, relax
from ifepanel._optimize.solver import MAXITER, TOL, Solution, Solver
from ifepanel._panel import Panel, Parameters


@dataclass(frozen=True)
class Settings:
    """What defines an estimator, for the fit and for every refit.

    With ``rescue``, Poisson effects that diverge are refitted under a small penalty.
    """

    rank: int
    penalty: float
    method: str = "newton"
    tol: float = TOL
    maxiter: int = MAXITER
    n_starts: int = 1
    seed: int = 0
    rescue: bool = False


class SeparationError(ValueError):
    """The slopes of these columns have no finite estimate."""

    def __init__(self, columns: Array) -> None:
        super().__init__(columns)
        self.columns = columns


def fit_without_factors(solver: Solver) -> Solution:
    """Solve the convex problem, and raise SeparationError if slopes run off in it."""
    layout, panel = solver.layout, solver.layout.panel
    n, t = panel.n_entities, panel.n_periods
    level = panel.family.level(panel.y, panel.offset)
    # The constant goes to an additive effect, or else to its projection on the regressors.
    slopes = layout.basis @ (layout.basis.T @ panel.x.mean(axis=0)) * level * (not panel.additive)
    entity = np.full(n, level * panel.entity_effects)
    time = np.full(t, level * (panel.time_effects and not panel.entity_effects))
    start = replace(Parameters.zero(panel), slopes=slopes, entity_effects=entity, time_effects=time)
    solution = solver.newton(start, 0.0)
    if not solution.converged and panel.family.extremes and layout.k:
        drift = np.abs(solver.last_slope_step(0)) * np.abs(panel.x - layout.centre).max(axis=0)
        if drift.max() > 1e-3:
            raise SeparationError(np.flatnonzero(drift > 0.05 * drift.max()))
    return solution


def _random_start(base: Parameters, rank: int, size: float, rng: np.random.Generator) -> Parameters:
    n, t = len(base.loadings), len(base.factors)
    spread = np.sqrt(size / np.sqrt(n * t * rank))
    # Random means let a factor begin as a level, which real data often want.
    loadings, factors = (rng.normal(rng.normal(size=rank), 1.0, (k, rank)) for k in (n, t))
    return base.extended(spread * loadings, spread * factors)


def _descend(panel: Panel, start: Parameters, settings: Settings) -> Solution:
    # The paper's step sizes presume regressors of order one, and stall on others.
    size = np.sqrt(np.mean(panel.x**2, axis=0))
    basis = np.diag(np.where((size < 0.1) | (size > 10), 1 / size, 1.0))
    u, values, v = start.svd()
    root = np.sqrt(panel.n_periods)
    start = replace(start, loadings=u * values / root, factors=v * root)
    return Solver(Layout(panel, basis)).gradient(start, settings.tol, settings.maxiter)


def _zero_unused(solver: Solver, solution: Solution) -> Solution:
    """Set factors that the penalty has shrunk to rounding noise to exactly zero."""
    if not (solution.penalty > 0 and solution.converged):
        return solution
    theta = solution.theta.truncated()
    keep = theta.svd()[1] > 1e-6 * index_size(solver, theta)
    theta = replace(theta, loadings=theta.loadings * keep, factors=theta.factors * keep)
    return replace(solution, theta=theta)


def _rescue_penalty(panel: Panel, base: Parameters) -> float:
    """Return a tenth of the Poisson dispersion left without factors.

    It scales with the outcome, as the likelihood does, so units change no slope.
    """
    y, index = panel.y, base.index(panel)
    return 0.1 * float(np.mean(2 * (xlogy(y, y) - y * index - y + np.exp(index))))


def fit(panel: Panel, settings: Settings) -> Solution:
    """Return the best end point over the two-step start and any random ones."""
    solver, rank = Solver(Layout(panel)), settings.rank
    base = fit_without_factors(solver).theta
    gradient = settings.method == "gradient"

    def finish(start: Parameters) -> Solution:
        if gradient:
            return _descend(panel, start, settings)
        return solver.newton(start, settings.penalty, settings.tol, settings.maxiter)

    if rank == 0:
        return finish(base)
    # Gradient descent ends near where it starts, so it needs the paper's start exactly.
    limit = rank + (10 if gradient else 1)
    start = relax(solver, base, lambda _: rank, limit, tight=gradient).theta.truncated(rank)
    best = finish(grow(solver, start, rank - start.rank, settings.penalty))
    if settings.n_starts > 1:
        rng, size = np.random.default_rng(settings.seed), index_size(solver, base)
        for _ in range(settings.n_starts - 1):
            other = finish(_random_start(base, rank, size, rng))
            # An infimum that no run attains must not displace an optimum.
            if (not other.converged, other.objective) < (not best.converged, best.objective):
                best = other
    # Slow divergence uses up the iterations, but so does a user's own low limit.
    running_off = best.diverged or (not best.converged and settings.maxiter >= MAXITER)
    if settings.rescue and running_off:
        return fit(panel, replace(settings, penalty=_rescue_penalty(panel, base), rescue=False))
    return _zero_unused(solver, best)


def fit_from(panel: Panel, start: Parameters, settings: Settings) -> Solution:
    """Go on from an earlier fit, at another penalty or with other slopes in the offset."""
    if settings.method == "gradient":
        return _descend(panel, start, settings)
    solver = Solver(Layout(panel))
    solution = solver.newton(start.revived(), settings.penalty, settings.tol, settings.maxiter)
    return _zero_unused(solver, solution)


def fit_effects(panel: Panel, start: Parameters, slopes: Array, settings: Settings) -> Solution:
    """Refit the effects with the slopes held fixed."""
    if panel.additive:  # they take up the change in the mean index, which can be large
        side = "entity_effects" if panel.entity_effects else "time_effects"
        level = panel.x.mean(axis=0) @ (start.slopes - slopes)
        start = replace(start, **{side: getattr(start, side) + level})
    solution = fit_from(panel.at_slopes(slopes), replace(start, slopes=slopes[:0]), settings)
    return replace(solution, theta=replace(solution.theta, slopes=slopes))
