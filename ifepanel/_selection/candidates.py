"""The fits with 0, 1, 2, ... factors that the recommended rule compares."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array, group_sums
from ifepanel._inference.analytical import AnalyticalBias
from ifepanel._inference.robust.adjusted_score import AdjustedScore, find_root
from ifepanel._inference.robust.constants import ROBUST
from ifepanel._inference.robust.correction import feedback_bandwidth
from ifepanel._input.sample import Sample
from ifepanel._kernels import Layout, Solution, Solver, Stopping
from ifepanel._optimize.convex import fit_without_factors
from ifepanel._optimize.counting import count_effects
from ifepanel._optimize.fit import Settings, fit_effects
from ifepanel._optimize.linearization import Linearization
from ifepanel._optimize.nuclear import grow
from ifepanel._optimize.starts import Starts
from ifepanel._parameters import Parameters
from ifepanel._selection.constants import SELECTION
from ifepanel._selection.options import comparison_penalty
from ifepanel._selection.residual_factor import Residuals
from ifepanel._simulation.parallel import Workers
from ifepanel._simulation.recursion import CannotSimulate
from ifepanel._simulation.refit import Refitter, estimate_dispersion

_SCREEN_STARTS = Stopping(tol=1e-2, maxiter=40, settled=np.inf, far=True)


@dataclass(frozen=True)
class Candidate:
    """Parameters, and standard errors of the coefficients clustered by entity."""

    theta: Parameters
    std_errors: Array


def _clustered_std_errors(linearization: Linearization, transform: Array | None = None) -> Array:
    """Return standard errors clustered by entity; NaN for the intercept, or if unidentified."""
    panel, n = linearization.panel, len(linearization.panel.y)
    sums = group_sums(
        panel.entity, linearization.coefficient_influence() * linearization.score[:, None]
    )
    if transform is not None:
        sums = (sums - sums.mean(axis=0)) @ transform.T
    df_resid = max(n - count_effects(panel, linearization.theta.rank), 1)
    std_errors = np.linalg.norm(sums, axis=0) * np.sqrt(n / df_resid)
    return np.where(linearization.unidentified | (np.ptp(panel.x, axis=0) == 0), np.nan, std_errors)


class Candidates:
    """Fits each number of factors up to ``max_rank`` on first use.

    ``compared`` gives the fits that the rule compares, which are bias-corrected in a dynamic model.
    """

    def __init__(self, sample: Sample, max_rank: int, workers: Workers) -> None:
        self.sample, self.panel, self.max_rank = sample, sample.panel, max_rank
        self._solver = Solver(Layout(sample.panel))
        self._workers = workers
        self.fits = [fit_without_factors(self._solver)]
        self.uncorrected = functools.cache(self._uncorrected)
        self.compared = functools.cache(self._corrected) if sample.dynamic else self.uncorrected
        self.residuals = functools.lru_cache(3)(
            lambda rank: Residuals(self.panel, self.compared(rank).theta, sample.steps)
        )
        self.persistence = functools.cache(lambda rank: self.residuals(rank).persistence())

    def fit(self, rank: int) -> Solution:
        while len(self.fits) <= rank:
            previous, base = self.fits[-1], self.fits[0].theta
            penalty = comparison_penalty(self.panel, 2 * previous.loss / len(self.panel.y))
            starts = Starts(self._solver, base, len(self.fits), penalty)
            points = [
                grow(self._solver, previous.theta.with_restarted_factors(), 1, penalty),
                starts.nuclear(),
            ]
            if self.sample.dynamic:  # a smooth factor in place of the lag is another optimum
                points.append(starts.at_coefficients(np.zeros_like(base.coefficients)))
            runs = [self._solver.newton(point, penalty, _SCREEN_STARTS) for point in points]
            self.fits.append(min(runs, key=lambda run: run.objective))
        return self.fits[rank]

    def _uncorrected(self, rank: int) -> Candidate:
        theta = self.fit(rank).theta
        return Candidate(theta, _clustered_std_errors(Linearization(self.panel, theta)))

    def _corrected(self, rank: int) -> Candidate:
        """Remove the dynamic bias, which would leave a smooth component in the residuals."""
        sample = self.sample
        panel = self.panel
        solution = self.fit(rank)
        theta = solution.theta
        settings = Settings(rank, solution.penalty)
        refitter = Refitter(
            Layout(panel), theta, settings, estimate_dispersion(panel, theta.index(panel))
        )
        try:
            score = AdjustedScore.of(sample, refitter, 0, self._workers)
            root = find_root(score, SELECTION.dynamic_draws, ROBUST.flat_root_draws)
        except CannotSimulate:
            bias = AnalyticalBias(
                Linearization(panel, theta), sample.steps, feedback_bandwidth(sample)
            )
            coefficients = theta.coefficients - np.nan_to_num(bias.of_coefficients())
            theta = fit_effects(panel, theta, coefficients, settings).theta
            return Candidate(theta, self.uncorrected(rank).std_errors)
        linearization = root.evaluation.refitter.linearization
        return Candidate(
            root.evaluation.theta, _clustered_std_errors(linearization, root.transform)
        )

    def change(self, rank: int, other: int) -> Array:
        """Return the change of each coefficient between two numbers of factors."""
        first, second = self.compared(rank), self.compared(other)
        return np.where(
            np.isnan(first.std_errors), 0.0, second.theta.coefficients - first.theta.coefficients
        )

    def in_standard_errors(self, change: Array, rank: int) -> Array:
        """Return each coefficient's absolute change in standard errors, or zero if it has none."""
        return np.nan_to_num(np.abs(change) / (self.compared(rank).std_errors + 1e-300))
