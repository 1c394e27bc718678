"""The Gaussian-copula bootstrap, with the serial correlation and heteroskedasticity of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ifepanel._arrays import Array
from ifepanel._optimize.tangent import effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._simulation.constants import COPULA
from ifepanel._simulation.distributions import Sampler
from ifepanel._simulation.draws import Job, simulate
from ifepanel._simulation.marginals import MARGINALS, Marginal, Normal, relative_variances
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


def fit_copula(panel: Panel, index: Array, steps: Array | None, df_resid: int) -> GaussianCopula:
    """Fit the variances to the residuals. The disturbances start out independent."""
    order = np.arange(panel.n_periods) if steps is None else steps
    mean = panel.family.mean(index)
    squares = (panel.y - mean) ** 2 * len(mean) / df_resid
    marginal = MARGINALS[panel.family.support](panel, mean, squares)
    return GaussianCopula(marginal, Neighbours.of(panel, order))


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
            rho = float(np.clip(distribution.rho + fraction * step, *COPULA.autocorrelation_range))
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


def with_period_variances(
    copula: GaussianCopula, panel: Panel, theta: Parameters
) -> GaussianCopula:
    """Correct a linear model's period variances for the smoothing that estimated effects cause.

    If entities enter at different dates, the variances also depend on the time since entry.
    """
    block = effect_blocks(panel, theta.active())[0]
    squares = (panel.y - theta.index(panel)) ** 2
    if not isinstance(copula.marginal, Normal) or not block.columns:
        return copula
    weights = panel.weighted(np.ones(len(squares)))
    variance = copula.marginal.spread**2
    whitened = block.times(block.inverse_root(weights))
    leverage = weights * sum(column**2 for column in whitened)
    groupings = [panel.time]
    age = np.arange(len(squares)) - np.searchsorted(panel.entity, panel.entity)
    if (panel.time[age == 0] > 0).mean() > COPULA.late_entry_share:  # a rotating panel
        groupings.append(age)
    for codes in groupings * 6:
        weighted_columns = block.times(block.gram(weights**2 * variance, whitened), whitened)
        variance_of_effects = sum(a * b for a, b in zip(whitened, weighted_columns, strict=True))
        expected = np.maximum(variance * (1 - 2 * leverage) + variance_of_effects, 1e-6 * variance)
        by_level = np.bincount(codes, weights * expected) / np.bincount(codes)
        ratios = relative_variances(codes, weights * squares / by_level[codes])
        if np.ptp(ratios) < 0.01 and len(groupings) == 1:
            break
        variance = variance * ratios
    return replace(copula, marginal=Normal(np.sqrt(variance)))
