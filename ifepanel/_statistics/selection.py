"""Three ways to choose the number of factors: a ratio, a test, and information criteria."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Solver
from ifepanel._optimize.convex import fit_without_factors
from ifepanel._optimize.nuclear import Relaxation, leading, relax
from ifepanel._panel import Panel
from ifepanel._statistics.bootstrap import Job, report_failures, simulate
from ifepanel._statistics.dependence import DependentLaw, calibrated
from ifepanel._statistics.parallel import Workers
from ifepanel._statistics.serial import whitened

CRITERIA = ["ic1", "ic2", "ic3", "pc1", "pc2", "pc3"]
# Factors carried beyond max_factors; weaker ones barely move the leading singular values.
_SPARE = 10


def count_factors(values: Array, most: int) -> int:
    """Apply the ratio rule to the non-zero singular values, in falling order."""
    if len(values) <= most:
        return len(values)
    return int(np.argmax(values[:most] / values[1 : most + 1])) + 1


def relax_for_count(panel: Panel, most: int) -> Relaxation:
    solver = Solver(Layout(panel))
    base = fit_without_factors(solver).theta
    return relax(solver, base, lambda s: count_factors(s, most), most + _SPARE, tight=True)


@dataclass(frozen=True)
class LeftoverFactor:
    """The largest singular value of a fit's residuals, over their root mean square.

    Linear and Poisson residuals are whitened first, since persistent errors would hide a factor.
    """

    panel: Panel
    law: DependentLaw

    def singular_values(self, y: Array, index: Array, used: Array, count: int) -> Array:
        mean = self.panel.family.mean(index)
        left = (y - mean) * used / self.law.deviation(mean)
        if self.panel.family.name == "poisson":  # else one large count would pass for a factor
            left = np.arcsinh(2 * left)
            left = (left - left[used].mean()) * used
        if not self.panel.family.binary:
            left = whitened(left, self.law.neighbours) * used
        return leading(self.panel, left, count)[1] / (np.sqrt(np.mean(left**2)) + 1e-300)

    def __call__(self, y: Array, index: Array, used: Array) -> Array:
        return np.array(
            [self.singular_values(*own, 1)[0] for own in zip(y, index, used, strict=True)]
        )


@dataclass(frozen=True)
class FactorTest:
    """A statistic, its mean in the draws, its p-value, and the draws' serial correlation."""

    statistic: float
    expected: float
    pvalue: float
    rho: float


def check_for_a_factor(
    job: Job, law: DependentLaw, index: Array, *, serial: bool, reps: int, workers: Workers
) -> FactorTest:
    """Compare the residuals at ``index`` with those of refitted draws with no more factors."""
    panel = job.refitter.layout.panel
    law = calibrated(job, law, index, workers) if serial else law
    statistic = LeftoverFactor(panel, law)
    job = replace(job, law=law, statistic=statistic, n_watched=reps)
    drawn = simulate(job, reps, workers, "Factor test")
    values = drawn.statistic[report_failures(drawn.status, "draws of the factor test")]
    observed = statistic.singular_values(panel.y, index, np.ones(len(index), dtype=bool), 1)[0]
    pvalue = (1 + np.count_nonzero(values >= observed)) / (1 + len(values))
    return FactorTest(float(observed), float(values.mean()), float(pvalue), law.rho)


def information_criteria(panel: Panel, mean_squares: Array) -> dict[str, Array]:
    """Return Bai and Ng's (2002) criteria, from the mean squared residual at each count."""
    n, sides = len(panel.y), panel.n_entities + panel.n_periods
    shorter = min(panel.n_entities, panel.n_periods)
    costs = [sides / n * np.log(n / sides), sides / n * np.log(shorter), np.log(shorter) / shorter]
    counts = np.arange(len(mean_squares))
    logged = [np.log(mean_squares + 1e-300) + counts * cost for cost in costs]
    plain = [mean_squares + counts * cost * mean_squares[-1] for cost in costs]
    return dict(zip(CRITERIA, logged + plain, strict=True))
