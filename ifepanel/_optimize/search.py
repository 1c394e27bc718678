"""A multistart search for the best local optimum.

The search is longer if the runs find local optima with different coefficients.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Projector, Solution, Solver, Stopping, cores
from ifepanel._optimize.counting import identifies
from ifepanel._optimize.identification import find_dependencies
from ifepanel._optimize.starts import Starts
from ifepanel._parameters import Parameters

StartMaker = Callable[[Starts], Parameters]

# Each run is first taken to this loose tolerance, and then compared with the known optima.
_SCREENING = Stopping(tol=1e-2, maxiter=30, settled=np.inf, far=True)
# Differences in the objective below which two end points are the same, in units of the dispersion.
_SAME_AFTER_SCREENING = 1e-2
_SAME_OBJECTIVE = 1e-5
_SAME_COEFFICIENTS = 0.2  # standard errors
_FIRST_ROUND, _MOST_AGREEING, _MOST_RUNS = 7, 10, 400
# Two runs go in parallel at these sizes. Smaller panels spend their time in Python, and larger ones
# share each step among the cores.
_PARALLEL_ROWS = range(1500, 100_000)
_MOST_WORK, _FUTILE_WORK = 5e7, 4e6  # Newton steps times rows, after the first round
# A larger panel is searched only if a subsample of it has another local optimum.
_LARGE_ROWS, _SUBSAMPLE_ROWS, _SUBSAMPLE_RUNS = 60_000, 8000, 12


def approximate_std_errors(solver: Solver, solution: Solution) -> Array:
    """Return approximate standard errors of the coefficients, for judging their differences."""
    panel, theta = solver.panel, solution.theta.active()
    weight = panel.weighted(panel.family.weight(theta.index(panel)))
    x = np.sqrt(weight)[:, None] * Projector(panel, theta, weight).residuals(panel.x)
    norms = np.linalg.norm(x, axis=0) + 1e-300
    dispersion = solver.dispersion(solution.objective)
    dispersion = panel.family.rough_dispersion(panel.y, dispersion)
    variances = np.diag(np.linalg.pinv((x / norms).T @ (x / norms), 1e-13))
    return np.sqrt(np.abs(dispersion * variances)) / norms + 1e-300


@dataclass(eq=False)
class EndPoint:
    """A point at which runs ended, and the number of runs that ended there."""

    solution: Solution
    runs: int = 1

    @property
    def rank_key(self) -> tuple[bool, float]:
        # An infimum that no run attains must not displace an optimum.
        return not self.solution.converged, self.solution.objective


class EndPoints:
    """The distinct end points of the runs so far, the best first."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.points = solver, list[EndPoint]()

    @property
    def best(self) -> Solution:
        return self.points[0].solution

    @property
    def n_runs(self) -> int:
        return sum(end.runs for end in self.points)

    @property
    def dispersion(self) -> float:
        return self.solver.dispersion(min(end.solution.objective for end in self.points))

    def match(self, objective: float, tolerance: float) -> EndPoint | None:
        nearest = min(self.points, key=lambda end: abs(end.solution.objective - objective))
        gap = abs(nearest.solution.objective - objective)
        return nearest if gap <= tolerance * self.dispersion + 1e-12 * abs(objective) else None

    def add(self, solution: Solution) -> None:
        if self.points and (same := self.match(solution.objective, _SAME_OBJECTIVE)):
            same.runs += 1
            if solution.converged and not same.solution.converged:
                same.solution = solution
        else:
            self.points.append(EndPoint(solution))
        self.points.sort(key=lambda end: end.rank_key)


class Search:
    """Runs the solver from successive starts: first of several kinds, then near the best optimum.

    Under a fallback penalty, where the unpenalised optimum does not exist, the caller sets
    ``short_budget``: the search then stops sooner if nearly all runs end at different points.
    """

    def __init__(
        self,
        starts: Starts,
        stop: Stopping,
        seed: int,
        tick: Callable[[], None],
        *,
        short_budget: bool = False,
    ) -> None:
        self.short_budget = short_budget
        self.starts, self.solver, self.stop, self.tick = starts, starts.solver, stop, tick
        self.ends = EndPoints(starts.solver)
        self.rng = np.random.default_rng(seed)
        self._std_errors: Array | None = None
        self._second_starts = starts

    def _candidates(self) -> Iterator[StartMaker]:
        """Yield functions that make a start. Each has a separate generator, so threads are safe."""
        base = self.starts.base.coefficients
        yield Starts.two_way
        yield partial(Starts.at_coefficients, coefficients=np.zeros_like(base))
        # The coefficients without factors often lie between two optima, so try the other side.
        yield partial(
            Starts.at_coefficients, coefficients=2 * base - self.ends.best.theta.coefficients
        )
        for turn in itertools.count():
            one, two, three, four = map(np.random.default_rng, self.rng.integers(2**63, size=4))
            yield partial(Starts.rotated, best=self._leading_optimum(turn), extra=1, rng=one)
            yield partial(Starts.annealed if turn % 2 else Starts.random, rng=two)
            yield partial(Starts.swapped, best=self._leading_optimum(0), rng=three)
            yield partial(Starts.rotated, best=self._leading_optimum(0), extra=2, rng=four)

    def _leading_optimum(self, turn: int) -> Parameters:
        """Return one of the four best optima, cycling through them as ``turn`` increases."""
        optima = [end for end in self.ends.points[:4] if end.solution.converged]
        leaders = optima or self.ends.points
        return leaders[turn % len(leaders)].solution.theta

    def _finish(self, solver: Solver, solution: Solution, maxiter: int) -> Solution:
        stop = replace(self.stop, maxiter=min(maxiter, self.stop.maxiter), warm_up=0, far=True)
        end = solver.newton(solution.theta, solution.penalty, stop)
        return replace(end, iterations=solution.iterations + end.iterations)

    def _run_start(self, starts: Starts, make_start: StartMaker) -> Solution:
        """Run from a start until it reaches a known end point, or else to a new one."""
        ends = self.ends
        rough = replace(_SCREENING, maxiter=min(_SCREENING.maxiter, self.stop.maxiter))
        solution = starts.solver.newton(make_start(starts), starts.penalty, rough)
        known = ends.match(solution.objective, _SAME_AFTER_SCREENING) if ends.points else None
        if known and (known.solution.converged or known.solution.diverged):
            return known.solution
        if rough.maxiter == self.stop.maxiter:
            return replace(solution, converged=False)
        solution = self._finish(starts.solver, solution, 30)
        promising = not ends.points or solution.objective < ends.best.objective
        if promising and not (solution.converged or solution.diverged):
            return self._finish(starts.solver, solution, 60)
        return solution

    def run(self, start: Parameters) -> None:
        self.ends.add(self._run_start(self.starts, lambda _: start))
        self.tick()

    def _run_two_starts(
        self, first: StartMaker, second: StartMaker, helper: Executor
    ) -> list[Solution]:
        """Run two starts independently, so that using a second core changes no result."""
        if cores() == 1 or len(self.solver.panel.y) not in _PARALLEL_ROWS:
            return [self._run_start(self.starts, make_start) for make_start in (first, second)]
        if self._second_starts is self.starts:
            self._second_starts = copy.copy(self.starts)
            self._second_starts.solver = Solver(self.solver.layout)
        other = helper.submit(self._run_start, self._second_starts, second)
        return [self._run_start(self.starts, first), other.result()]

    def _should_stop(self, since_best: int) -> bool:
        """Say whether to stop, given the number of runs since the best optimum last improved."""
        end_points = self.ends.points
        n_optima = sum(end.solution.converged for end in end_points)
        steps = sum(solver.n_steps for solver in {self.solver, self._second_starts.solver})
        runs = self.ends.n_runs
        work = steps * len(self.solver.panel.y)
        if runs < (_FIRST_ROUND if n_optima else 3):
            return False
        futile = (self.short_budget or not n_optima) and len(end_points) > 0.8 * runs
        if work > (_FUTILE_WORK if futile else _MOST_WORK):
            return True
        if n_optima == 0:
            return runs >= _FIRST_ROUND and (len(end_points) == 1 or since_best > 10)
        different = list(itertools.compress(end_points, self._has_other_coefficients()))
        n_other_optima = sum(end.solution.converged for end in different)
        if len(end_points) > n_optima:  # the runs that did not converge count as one more
            n_other_optima += 1
        agreeing = runs - sum(end.runs for end in different)
        enough_agree = agreeing >= min(4 + 3 * n_other_optima, _MOST_AGREEING)
        return enough_agree or since_best >= min(10 + 15 * n_other_optima, 150)

    def _has_other_coefficients(self) -> list[bool]:
        """Say which end points have coefficients that differ appreciably from the best one's."""
        best, end_points = self.ends.best, self.ends.points
        if len(end_points) == 1 or not len(best.theta.coefficients):
            return [end.solution is not best for end in end_points]
        if self._std_errors is None:
            self._std_errors = approximate_std_errors(self.solver, best)
        differences = (
            np.abs(end.solution.theta.coefficients - best.theta.coefficients) for end in end_points
        )
        return [
            bool((difference > _SAME_COEFFICIENTS * self._std_errors).any())
            for difference in differences
        ]

    def run_more_starts(self, most_runs: int) -> EndPoints:
        ends = self.ends
        since_best = 0
        candidates = self._candidates()
        with ThreadPoolExecutor(1) as helper:
            while ends.n_runs < most_runs and not self._should_stop(since_best):
                for solution in self._run_two_starts(next(candidates), next(candidates), helper):
                    before = ends.best
                    ends.add(solution)
                    self.tick()
                    improved = ends.best is not before and ends.best.converged
                    since_best = 0 if improved else since_best + 1
        return ends

    def finish_best(self) -> None:
        """Give an unfinished run all the iterations allowed, if it lies below every optimum."""
        lowest = min(self.ends.points, key=lambda end: end.solution.objective)
        iterations_left = self.stop.maxiter - lowest.solution.iterations
        if iterations_left > 0 and not (lowest.solution.converged or lowest.solution.diverged):
            self.ends.points.remove(lowest)
            self.ends.add(self._finish(self.solver, lowest.solution, iterations_left))


def _subsample_has_another_optimum(search: Search) -> bool:
    """Say whether a subsample of a large panel suggests that there is another local optimum.

    The subsample is drawn from the longer dimension, and its search begins at the current optimum.
    """
    panel, starts = search.solver.panel, search.starts
    codes = panel.entity if panel.n_entities >= panel.n_periods else panel.time
    share = max(1 / 24, _SUBSAMPLE_ROWS / len(codes))
    keep = (np.random.default_rng(0).random(codes.max() + 1) < share)[codes]
    keep[keep] = panel.subset(keep).varying_rows(panel.y[keep]) if keep.any() else False
    subsample = panel.subset(keep) if keep.any() else None
    if subsample is None or not identifies(subsample, starts.rank) or find_dependencies(subsample):
        return True
    subsample_starts = Starts(
        Solver(Layout(subsample)), starts.base.subset(panel, keep), starts.rank, starts.penalty
    )
    trial = Search(subsample_starts, search.stop, 0, lambda: None)
    trial.run(search.ends.best.theta.subset(panel, keep))
    first = trial.ends.best
    ends = trial.run_more_starts(_SUBSAMPLE_RUNS)
    others = [end.solution for end in ends.points if end.solution is not first]
    if any(other.objective < first.objective - ends.dispersion for other in others):
        return True
    # An optimum that is worse in the subsample may be the better one in the whole panel.
    differences = [
        np.abs(other.theta.coefficients - first.theta.coefficients)
        for other in others
        if other.converged
    ]
    return bool(differences) and bool(
        (np.array(differences) > approximate_std_errors(subsample_starts.solver, first)).any()
    )


def continue_search(search: Search) -> EndPoints:
    """Continue the search after the first run, which the caller has made."""
    rows = len(search.solver.panel.y)
    if (
        rows <= _LARGE_ROWS
        or not search.ends.best.converged
        or _subsample_has_another_optimum(search)
    ):
        search.run_more_starts(_MOST_RUNS)
    return search.ends
