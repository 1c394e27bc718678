"""The estimator: fit without factors, choose starting values, and run the optimiser from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import MAXITER, TOL, Layout, Solution, Solver, Stopping
from ifepanel._optimize import fallback
from ifepanel._optimize.convex import fit_without_factors
from ifepanel._optimize.nuclear import index_size
from ifepanel._optimize.search import EndPoint, EndPoints, Search, continue_search
from ifepanel._optimize.starts import Starts
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters


@dataclass(frozen=True)
class Settings:
    """The options that define an estimator, for the main fit and for every refit.

    ``rank`` is the number of factors. With ``search``, the number of starts adapts to the optima
    that they find. With ``rescue``, a model whose effects diverge is refitted with a small
    penalty.
    """

    rank: int
    penalty: float
    method: str = "newton"
    tol: float = TOL
    maxiter: int = MAXITER
    n_starts: int = 1
    seed: int = 0
    rescue: bool = False
    search: bool = False

    @property
    def stop(self) -> Stopping:
        return Stopping(tol=self.tol, maxiter=self.maxiter)

    @property
    def patient_stop(self) -> Stopping:
        """The stopping rule, which never reports divergence if the estimates cannot diverge."""
        bounded = self.rank == 0 or self.penalty > 0
        return replace(self.stop, patience=self.maxiter) if bounded else self.stop


@dataclass(frozen=True)
class SolverResult:
    """The best solution, and the end points of all runs.

    After a fallback penalty, ``penalty_effect`` is the largest change in a coefficient, in
    standard errors, when that penalty is divided by ten.
    """

    solution: Solution
    ends: list[EndPoint] = field(default_factory=list)
    penalty_effect: float = 0.0


def _descend(panel: Panel, start: Parameters, settings: Settings) -> Solution:
    # The paper's step sizes assume regressors of order one, and stall for other scales.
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
    keep = (theta.factors**2).sum(axis=0) > 1e-6 * index_size(solver, theta)
    theta = replace(theta, loadings=theta.loadings * keep, factors=theta.factors * keep)
    return replace(solution, theta=theta)


def _run_starts(
    solver: Solver,
    base: Parameters,
    settings: Settings,
    coefficients: Array | None,
    tick: Callable[[], None],
    short_budget: bool,
) -> EndPoints:
    starts = Starts(solver, base, settings.rank, settings.penalty)
    stop = settings.patient_stop
    gradient = settings.method == "gradient"
    first = (
        starts.nuclear(exact=gradient)
        if coefficients is None
        else starts.at_coefficients(coefficients)
    )
    if settings.search:
        search = Search(starts, stop, settings.seed, tick, short_budget=short_budget)
        search.run(first)
        if coefficients is not None:
            search.run(starts.nuclear())
        ends = continue_search(search)
        if ends.best.converged or not settings.rescue:
            search.finish_best()
        return ends
    ends = EndPoints(solver)
    rng = np.random.default_rng(settings.seed)
    for number in range(settings.n_starts):
        start = starts.random(rng) if number else first
        if gradient:
            ends.add(_descend(solver.panel, start, settings))
        else:
            ends.add(solver.newton(start, settings.penalty, stop))
        tick()
    return ends


def fit(
    panel: Panel,
    settings: Settings,
    coefficients: Array | None = None,
    tick: Callable[[], None] = lambda: None,
) -> SolverResult:
    """Fit the model, with ``coefficients`` as the first starting coefficients if they are given.

    ``tick`` is called after each run, to report progress.
    """
    solver = Solver(Layout(panel))
    base = fit_without_factors(solver)
    if settings.rank == 0:
        if settings.method == "gradient":
            base = _descend(panel, base.theta, settings)
        elif settings.tol < TOL or not base.converged:
            base = solver.newton(base.theta, 0.0, settings.patient_stop)
        return SolverResult(replace(base, penalty=settings.penalty))

    def run(penalty: float) -> EndPoints:
        at_penalty = replace(settings, penalty=penalty, rescue=settings.rescue and not penalty)
        return _run_starts(
            solver,
            base.theta,
            at_penalty,
            coefficients,
            tick,
            short_budget=penalty != settings.penalty,
        )

    ends, penalty_effect = run(settings.penalty), 0.0
    # Slow divergence reaches the iteration limit, but so does a low maxiter set by the user.
    diverging = ends.best.diverged or (not ends.best.converged and settings.maxiter >= MAXITER)
    if settings.rescue and diverging:
        ends, penalty_effect = fallback.with_light_penalty(
            solver, base, ends.best, run, settings.stop
        )
    return SolverResult(_zero_unused(solver, ends.best), ends.points, penalty_effect)


def fit_from(panel: Panel, start: Parameters, settings: Settings) -> Solution:
    """Refit from earlier estimates, at another penalty or with other coefficients in the offset."""
    if settings.method == "gradient":
        return _descend(panel, start, settings)
    solver = Solver(Layout(panel))
    solution = solver.newton(
        start.with_restarted_factors(), settings.penalty, settings.patient_stop
    )
    if settings.search and settings.rank:
        base = fit_without_factors(solver).theta
        starts = Starts(solver, base, settings.rank, settings.penalty)
        search = Search(starts, settings.patient_stop, settings.seed, lambda: None)
        search.ends.add(solution)
        solution = continue_search(search).best
    return _zero_unused(solver, solution)


def fit_effects(
    panel: Panel, start: Parameters, coefficients: Array, settings: Settings
) -> Solution:
    """Re-estimate the factors and fixed effects with the coefficients held fixed."""
    # The fixed effects absorb the change in the mean of the index, which can be large.
    start = start.plus_constant(
        panel, float(panel.x.mean(axis=0) @ (start.coefficients - coefficients))
    )
    solution = fit_from(
        panel.at_coefficients(coefficients), replace(start, coefficients=coefficients[:0]), settings
    )
    return replace(solution, theta=replace(solution.theta, coefficients=coefficients))
