"""The Gaussian-copula bootstrap, with the serial correlation and heteroskedasticity of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ifepanel._arrays import Array
from ifepanel._panel import Panel
from ifepanel._simulation.constants import COPULA
from ifepanel._simulation.distributions import Sampler
from ifepanel._simulation.draws import Job, simulate
from ifepanel._simulation.marginals import Marginal, fit_marginal
from ifepanel._simulation.parallel import Workers
from ifepanel._simulation.point_masses import PointMasses
from ifepanel._simulation.refit import Status
from ifepanel._simulation.serial import Neighbours, SerialCorrelation


@dataclass(frozen=True)
class GaussianCopula:
    """Each entity's normal scores follow an AR(1), and the ``marginal`` turns them into outcomes.

    With a ``memory``, a shock lasts only that many further periods, as it must if a lagged outcome
    is to be a valid regressor. With ``point_masses``, the marginal is that of the other outcomes.
    """

    marginal: Marginal
    neighbours: Neighbours
    rho: float = 0.0
    memory: int | None = None
    point_masses: PointMasses | None = None

    def _normal_scores(self, rng: np.random.Generator) -> Array:
        shocks = rng.standard_normal(len(self.neighbours.gaps))
        if self.rho == 0:
            return shocks
        correlation = np.sign(self.rho) * abs(self.rho) ** self.neighbours.gaps
        if self.memory is not None:
            total = shocks.copy()
            variance = np.ones(len(shocks))
            weight = np.ones(len(shocks))
            for lag in range(self.memory):
                weight = weight * np.roll(correlation, lag)
                total = total + weight * np.roll(shocks, lag + 1)
                variance = variance + weight**2
            return total / np.sqrt(variance)
        bands = np.array([np.ones(len(shocks)), -np.roll(correlation, -1)])
        return linalg.lapack.dtbtrs(bands, shocks * np.sqrt(1 - correlation**2), uplo="L")[0]

    def sampler(self, rngs: list[np.random.Generator]) -> Sampler:
        def normal_scores() -> Array:
            return np.array([self._normal_scores(rng) for rng in rngs])

        sampler = self.marginal.sampler(normal_scores, rngs)
        if self.point_masses is None:
            return sampler
        return self.point_masses.added_to(sampler, normal_scores())

    def variance(self, mean: Array) -> Array:
        if self.point_masses is None:
            return self.marginal.variance(mean)
        return self.point_masses.variance_with(self.marginal, mean)


def fit_copula(panel: Panel, index: Array, steps: Array | None, df_resid: int) -> GaussianCopula:
    """Fit the variances to the residuals. The disturbances start out independent."""
    order = np.arange(panel.n_periods) if steps is None else steps
    mean = panel.family.mean(index)
    squares = (panel.y - mean) ** 2 * len(mean) / df_resid
    return GaussianCopula(fit_marginal(panel, mean, squares), Neighbours.of(panel, order))


def child_seed(seed: int, *path: int) -> int:
    """Return a seed for one part of a procedure, whose draws are independent of the others'."""
    return int(np.random.SeedSequence([seed, *path]).generate_state(1, np.uint64)[0])


def with_calibrated_autocorrelation(
    job: Job, distribution: GaussianCopula, index: Array, workers: Workers
) -> GaussianCopula:
    """Choose rho so that refitted draws have residuals as autocorrelated as those at ``index``.

    The autocorrelation of the residuals is itself too low, since the fixed effects absorb part of
    it.
    """
    panel = job.refitter.layout.panel
    statistic = SerialCorrelation(panel, distribution.neighbours)
    observed = statistic.observed(index)
    sensitivity = COPULA.binary_sensitivity if panel.family.binary else COPULA.sensitivity
    limits = COPULA.overlap_range if distribution.memory else COPULA.autocorrelation_range
    for number, fraction in enumerate(COPULA.step_fractions):
        trial = Job(
            refitter=job.refitter,
            distribution=distribution,
            seed=child_seed(job.seed, 1, number),
            recursion=job.recursion,
            statistic=statistic,
            n_with_statistic=COPULA.round_draws,
        )
        drawn = simulate(trial, COPULA.round_draws, replace(workers, progress=False))
        if (succeeded := drawn.status != Status.FAILED).any():
            shortfall = observed - drawn.statistic[succeeded].mean()
            step = np.clip(shortfall / sensitivity, -COPULA.longest_step, COPULA.longest_step)
            rho = float(np.clip(distribution.rho + fraction * step, *limits))
            distribution = replace(distribution, rho=rho)
    return distribution


def with_overlap(
    job: Job, copula: GaussianCopula, shortest_lag: int, index: Array, workers: Workers
) -> GaussianCopula:
    """Let the disturbances of a local projection overlap; with a first lag they are independent."""
    if shortest_lag <= 1:
        return copula
    return with_calibrated_autocorrelation(
        job, replace(copula, memory=shortest_lag - 1), index, workers
    )
