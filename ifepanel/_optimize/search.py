"""Look for the best optimum, for as long as the runs give reason to doubt the best so far."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Projector, Solution, Solver, Stopping
from ifepanel._optimize.counting import identifies
from ifepanel._optimize.identification import find_dependencies
from ifepanel._optimize.starts import Starts
from ifepanel._parameters import Parameters

# A run goes this far before it is compared with the optima already known.
_ROUGH = Stopping(tol=1e-2, maxiter=30, settled=np.inf)
_SAME_ROUGHLY, _SAME = 1e-2, 1e-5  # gaps in the objective, in units of the dispersion
_SAME_SLOPES = 0.2  # standard errors
_FIRST_ROUND, _MOST_RUNS = 8, 400
_MOST_WORK = 5e7  # Newton steps times rows, after the first round
# Larger panels are searched only if a part of them shows another optimum.
_LARGE, _PART_ROWS, _PART_RUNS = 60_000, 8000, 12


def slope_errors(solver: Solver, solution: Solution) -> Array:
    """Return rough standard errors, which the units of the outcome do not change."""
    panel, theta = solver.panel, solution.theta.active()
    weight = panel.weighted(panel.family.weight(theta.index(panel)))
    x = np.sqrt(weight)[:, None] * Projector(panel, theta, weight).residuals(panel.x)
    size, unit = np.linalg.norm(x, axis=0) + 1e-300, solver.dispersion(solution.objective)
    if (
        panel.family.name == "poisson"
    ):  # for counts, the Poisson variance unless they are far from it
        unit = np.clip(panel.y[panel.y > 0].min(), unit / 25, unit)
    variances = np.diag(np.linalg.pinv((x / size).T @ (x / size), 1e-13))
    return np.sqrt(np.abs(unit * variances)) / size + 1e-300


@dataclass(eq=False)
class EndPoint:
    """Where some runs ended, and how many did."""

    solution: Solution
    runs: int = 1

    @property
    def rank_key(self) -> tuple[bool, float]:
        # An infimum that no run attains must not displace an optimum.
        return not self.solution.converged, self.solution.objective


class EndPoints:
    """The distinct end points of the runs so far, the best first."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.found = solver, list[EndPoint]()

    @property
    def best(self) -> Solution:
        return self.found[0].solution

    @property
    def n_runs(self) -> int:
        return sum(end.runs for end in self.found)

    @property
    def unit(self) -> float:
        return self.solver.dispersion(min(end.solution.objective for end in self.found))

    def match(self, objective: float, tolerance: float) -> EndPoint | None:
        nearest = min(self.found, key=lambda end: abs(end.solution.objective - objective))
        gap = abs(nearest.solution.objective - objective)
        return nearest if gap <= tolerance * self.unit + 1e-12 * abs(objective) else None

    def add(self, solution: Solution) -> None:
        if self.found and (same := self.match(solution.objective, _SAME)):
            same.runs += 1
            if solution.converged and not same.solution.converged:
                same.solution = solution
        else:
            self.found.append(EndPoint(solution))
        self.found.sort(key=lambda end: end.rank_key)


class Search:
    """Runs from one start after another: first of several kinds, then near the best so far."""

    def __init__(self, starts: Starts, stop: Stopping, seed: int, tick: Callable[[], None]) -> None:
        self.starts, self.solver, self.stop, self.tick = starts, starts.solver, stop, tick
        self.ends, self.rng = EndPoints(starts.solver), np.random.default_rng(seed)
        self._errors: Array | None = None

    def _candidates(self) -> Iterator[Parameters]:
        starts, rng = self.starts, self.rng
        yield starts.two_way()
        yield starts.at_slopes(np.zeros_like(starts.base.slopes))
        # The pooled slopes often lie between two optima, so try their other side.
        yield starts.at_slopes(2 * starts.base.slopes - self.ends.best.theta.slopes)
        for turn in itertools.count():
            yield starts.rotated(self._guide(turn), 1, rng)
            yield starts.random(rng) if turn % 2 == 0 else starts.annealed(rng)
            yield starts.swapped(self._guide(0), rng)
            yield starts.rotated(self._guide(0), 2, rng)

    def _guide(self, turn: int) -> Parameters:
        """Return the best optimum, or in turn one of the runners-up."""
        found = [end for end in self.ends.found[:4] if end.solution.converged] or self.ends.found
        return found[turn % len(found)].solution.theta

    def _finish(self, solution: Solution, maxiter: int) -> Solution:
        stop = replace(self.stop, maxiter=min(maxiter, self.stop.maxiter), warm_up=0)
        end = self.solver.newton(solution.theta, solution.penalty, stop)
        return replace(end, iterations=solution.iterations + end.iterations)

    def run(self, start: Parameters) -> None:
        """Follow a start until it reaches a known end point, or else to its own."""
        ends, rough = self.ends, replace(_ROUGH, maxiter=min(_ROUGH.maxiter, self.stop.maxiter))
        solution = self.solver.newton(start, self.starts.penalty, rough)
        known = ends.match(solution.objective, _SAME_ROUGHLY) if ends.found else None
        if known and (known.solution.converged or known.solution.diverged):
            known.runs += 1
        elif rough.maxiter == self.stop.maxiter:
            ends.add(replace(solution, converged=False))
        else:
            solution = self._finish(solution, 30)
            promising = not ends.found or solution.objective < ends.best.objective
            if promising and not (solution.converged or solution.diverged):
                solution = self._finish(solution, 60)
            ends.add(solution)
        self.tick()

    def _is_settled(self, since_best: int) -> bool:
        found = self.ends.found
        optima = sum(end.solution.converged for end in found)
        if self.ends.n_runs < _FIRST_ROUND:
            return False
        if self.solver.n_steps * len(self.solver.panel.y) > _MOST_WORK:
            return True
        if optima == 0:
            return len(found) == 1 or since_best > 10
        differs = self._has_other_slopes()
        rivals = sum(
            own and end.solution.converged for own, end in zip(differs, found, strict=True)
        )
        rivals += len(found) > optima
        agreeing = sum(end.runs for own, end in zip(differs, found, strict=True) if not own)
        return agreeing >= 4 + 3 * rivals or since_best >= min(10 + 15 * rivals, 150)

    def _has_other_slopes(self) -> list[bool]:
        """Say which end points differ from the best in what a user would report."""
        best, found = self.ends.best, self.ends.found
        if len(found) == 1 or not len(best.theta.slopes):
            return [end.solution is not best for end in found]
        if self._errors is None:
            self._errors = slope_errors(self.solver, best)
        moves = (np.abs(end.solution.theta.slopes - best.theta.slopes) for end in found)
        return [bool((move > _SAME_SLOPES * self._errors).any()) for move in moves]

    def go_on(self, most_runs: int) -> EndPoints:
        ends, since_best, candidates = self.ends, 0, self._candidates()
        while ends.n_runs < most_runs and not self._is_settled(since_best):
            before = ends.best
            self.run(next(candidates))
            improved = ends.best is not before and ends.best.converged
            since_best = 0 if improved else since_best + 1
        return ends

    def finish_best(self) -> None:
        """Give an unfinished run all the iterations allowed, if it lies below every optimum."""
        lowest = min(self.ends.found, key=lambda end: end.solution.objective)
        left = self.stop.maxiter - lowest.solution.iterations
        if left > 0 and not (lowest.solution.converged or lowest.solution.diverged):
            self.ends.found.remove(lowest)
            self.ends.add(self._finish(lowest.solution, left))


def _part_shows_another(search: Search) -> bool:
    """Search a share of a large panel's longer dimension, from the optimum in hand."""
    panel, starts = search.solver.panel, search.starts
    codes = panel.entity if panel.n_entities >= panel.n_periods else panel.time
    share = max(1 / 24, _PART_ROWS / len(codes))
    keep = (np.random.default_rng(0).random(codes.max() + 1) < share)[codes]
    keep[keep] = panel.subset(keep).varying_rows(panel.y[keep]) if keep.any() else False
    part = panel.subset(keep) if keep.any() else None
    if part is None or not identifies(part, starts.rank) or find_dependencies(part):
        return True
    own = Starts(Solver(Layout(part)), starts.base.subset(panel, keep), starts.rank, starts.penalty)
    trial = Search(own, search.stop, 0, lambda: None)
    trial.run(search.ends.best.theta.subset(panel, keep))
    first, ends = trial.ends.best, trial.go_on(_PART_RUNS)
    others = [end.solution for end in ends.found if end.solution is not first]
    if any(other.objective < first.objective - ends.unit for other in others):
        return True
    # An optimum that is worse in this part may be the better one in the whole.
    moves = [np.abs(other.theta.slopes - first.theta.slopes) for other in others if other.converged]
    return bool(moves) and bool((np.array(moves) > slope_errors(own.solver, first)).any())


def search_on(search: Search) -> EndPoints:
    """Go on from the first run, which the caller has made."""
    rows = len(search.solver.panel.y)
    if rows <= _LARGE or not search.ends.best.converged or _part_shows_another(search):
        search.go_on(_MOST_RUNS)
    return search.ends
