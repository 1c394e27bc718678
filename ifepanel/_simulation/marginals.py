"""The outcome's distribution in one row, as a function of its mean and of a normal score.

There is one for each kind of support that a family can have. Each keeps the fitted mean exactly,
and takes its variance from the residuals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import optimize, special

from ifepanel._arrays import Array
from ifepanel._panel import Panel
from ifepanel._simulation.distributions import BinomialDistribution, Sampler
from ifepanel._simulation.relative_variances import by_level, by_weight

_LARGE_MEAN = 15.0
_WEIGHT_ROUNDS = 3
Generators = list[np.random.Generator]


class Marginal(Protocol):
    def sampler(self, normal_scores: Callable[[], Array], rngs: Generators) -> Sampler:
        """Begin a draw for each generator. Each call of ``normal_scores`` gives new scores."""

    def deviation(self, mean: Array) -> Array | float:
        """Return the scale of the residuals, floored so that a rare event cannot dominate."""

    def variance(self, mean: Array) -> Array:
        """Return each row's variance."""

    def scaled(self, ratios: Array) -> Marginal:
        """Multiply each row's variance by its ratio, as far as the outcome's support allows."""


def _poisson_quantile(mean: Array, normal: Array) -> Array:
    """Return the Poisson quantile at a normal score, by Cornish-Fisher for large means."""
    shape = mean.shape
    mean = mean.ravel()
    normal = normal.ravel()
    counts = np.maximum(np.round(mean + np.sqrt(mean) * normal + (normal**2 - 1) / 6), 0)
    rows = np.flatnonzero(mean < _LARGE_MEAN)
    probability, count = np.exp(-mean[rows]), 0
    remaining = special.ndtr(normal[rows]) - probability
    while len(rows):
        counts[rows], count, continues = count, count + 1, remaining > 1e-12
        rows = rows[continues]
        probability = probability[continues] * mean[rows] / count
        remaining = remaining[continues] - probability
    return counts.reshape(shape)


def _probit_normal(mean: Array, spread: Array, normal: Array) -> Array:
    """Return fractions that have exactly this mean, whatever the spread."""
    return special.ndtr(special.ndtri(mean) * np.hypot(1, spread) + spread * normal)


def _share_variance(mean: Array, spread: Array, trials: Array | None) -> Array:
    bernoulli_variance = mean * (1 - mean)
    variance = bernoulli_variance - 2 * special.owens_t(
        special.ndtri(mean), 1 / np.sqrt(1 + 2 * spread**2)
    )
    variance = np.maximum(variance, 0)
    return variance if trials is None else variance + (bernoulli_variance - variance) / trials


@dataclass(frozen=True)
class Bernoulli:
    @classmethod
    def fitted(cls, panel: Panel, mean: Array, squares: Array) -> Marginal:
        return cls()

    def sampler(self, normal_scores: Callable[[], Array], rngs: Generators) -> Sampler:
        uniform = special.ndtr(normal_scores())
        return lambda means, rows: 1.0 * (uniform[:, rows] < means)

    def deviation(self, mean: Array) -> float:
        return 1.0

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def scaled(self, ratios: Array) -> Marginal:
        return self


@dataclass(frozen=True)
class Normal:
    """A normal disturbance, whose standard deviation is an entity's term times a period's."""

    spread: Array

    @classmethod
    def fitted(cls, panel: Panel, mean: Array, squares: Array) -> Marginal:
        variance = by_level(panel.entity, squares)
        variance *= by_level(panel.time, squares / variance)
        return cls(np.sqrt(variance * np.mean(squares / variance)) + 1e-150)

    def sampler(self, normal_scores: Callable[[], Array], rngs: Generators) -> Sampler:
        normal = normal_scores()
        return lambda means, rows: means + self.spread[rows] * normal[:, rows]

    def deviation(self, mean: Array) -> Array:
        return self.spread

    def variance(self, mean: Array) -> Array:
        return self.spread**2

    def scaled(self, ratios: Array) -> Marginal:
        return Normal(self.spread * np.sqrt(ratios))


@dataclass(frozen=True)
class MixedPoisson:
    """A scaled Poisson-lognormal mixture, with variance ``unit * mean + excess * mean**2``."""

    unit: Array
    excess: Array

    @classmethod
    def fitted(cls, panel: Panel, mean: Array, squares: Array) -> Marginal:
        components = np.column_stack([mean, mean**2])
        smallest_positive = panel.y[panel.y > 0].min()
        unit = max(squares.sum() / mean.sum(), 1e-12 * mean.mean())
        excess = 0.0
        for _ in range(5):  # iteratively reweighted least squares
            variance = components @ [unit, excess] + 0.25 * unit * max(unit, smallest_positive)
            scaled = components / variance[:, None]
            norms = np.linalg.norm(scaled, axis=0)
            fitted = optimize.nnls(scaled / norms, squares / variance)[0] / norms
            unit, excess = max(fitted[0], 1e-3 * unit), fitted[1]
        return cls(np.full(len(mean), unit), np.full(len(mean), excess))

    def sampler(self, normal_scores: Callable[[], Array], rngs: Generators) -> Sampler:
        normal = normal_scores()
        log_sd = np.sqrt(np.log1p(self.excess))
        lognormal = np.exp(log_sd * normal_scores() - log_sd**2 / 2)

        def sample(means: Array, rows: Array | slice) -> Array:
            rates = means * lognormal[:, rows] / self.unit[rows]
            return self.unit[rows] * _poisson_quantile(rates, normal[:, rows])

        return sample

    def deviation(self, mean: Array) -> Array:
        return np.sqrt(self.unit * (mean + 0.25 * self.unit) + self.excess * mean**2)

    def variance(self, mean: Array) -> Array:
        return self.unit * mean + self.excess * mean**2

    def scaled(self, ratios: Array) -> Marginal:
        return MixedPoisson(self.unit * ratios, self.excess * ratios)


@dataclass(frozen=True)
class ProbitNormal:
    """A fraction, or a binomial probability, whose probit has the standard deviation ``spread``."""

    spread: Array
    trials: Array | None

    @classmethod
    def fitted(cls, panel: Panel, mean: Array, squares: Array) -> Marginal:
        shape = np.sqrt(by_level(panel.entity, squares / (mean * (1 - mean) + 1e-12)))
        shape = shape if panel.trials is None else np.ones(len(mean))

        def discrepancy(log_scale: float) -> float:
            variance = _share_variance(mean, np.exp(log_scale) * shape, panel.trials)
            ratio = panel.weighted(variance).sum() / panel.weighted(squares).sum()
            return float(np.log(ratio) ** 2)

        log_scale = optimize.minimize_scalar(discrepancy, bounds=(-9, 3), options={"xatol": 1e-3}).x
        return cls(np.exp(log_scale) * shape, panel.trials)

    def sampler(self, normal_scores: Callable[[], Array], rngs: Generators) -> Sampler:
        normal = normal_scores()

        def sample(means: Array, rows: Array | slice) -> Array:
            shares = _probit_normal(means, self.spread[rows], normal[:, rows])
            if self.trials is None:
                return shares
            return BinomialDistribution(self.trials).sampler(rngs)(shares, rows)

        return sample

    def deviation(self, mean: Array) -> Array:
        return np.sqrt(self.variance(mean)) + 1e-12

    def variance(self, mean: Array) -> Array:
        return _share_variance(mean, self.spread, self.trials)

    def scaled(self, ratios: Array) -> Marginal:
        return replace(self, spread=self.spread * np.sqrt(ratios))


# By a family's ``support``: how to fit a marginal to the means and the squared residuals.
_MARGINALS: dict[str, Callable[[Panel, Array, Array], Marginal]] = {
    "binary": Bernoulli.fitted,
    "unit interval": ProbitNormal.fitted,
    "non-negative": MixedPoisson.fitted,
    "real": Normal.fitted,
}


def fit_marginal(panel: Panel, mean: Array, squares: Array) -> Marginal:
    """Fit the family's distribution to the squared residuals. Its variance follows the weights."""
    fitted = _MARGINALS[panel.family.support]
    marginal, ratios = fitted(panel, mean, squares), np.ones(len(mean))
    if panel.weights is None or panel.family.binary:
        return marginal
    for _ in range(_WEIGHT_ROUNDS):
        ratios = ratios * by_weight(panel, squares / (marginal.variance(mean) + 1e-300))
        marginal = fitted(panel, mean, squares / ratios).scaled(ratios)
    return marginal
