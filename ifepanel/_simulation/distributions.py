"""Ways to draw outcomes around their fitted means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import optimize

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._panel import Panel

Sampler = Callable[[Array, Array | slice], Array]


class Distribution(Protocol):
    def sampler(self, rngs: list[np.random.Generator]) -> Sampler:
        """Begin one draw for each generator.

        The sampler takes the means (draws x rows) and the rows that they belong to, and returns
        outcomes.
        """


@dataclass(frozen=True)
class FittedDistribution:
    """Independent outcomes from the family. A linear model's ``variance`` can differ by row."""

    family: Family
    variance: float | Array

    def sampler(self, rngs: list[np.random.Generator]) -> Sampler:
        def sample(means: Array, rows: Array | slice) -> Array:
            variance = self.variance[rows] if isinstance(self.variance, Array) else self.variance
            pairs = zip(means, rngs, strict=True)
            return np.array([self.family.sample(mean, variance, rng) for mean, rng in pairs], float)

        return sample


@dataclass(frozen=True)
class BinomialDistribution:
    trials: Array

    def sampler(self, rngs: list[np.random.Generator]) -> Sampler:
        def sample(means: Array, rows: Array | slice) -> Array:
            trials = self.trials[rows]
            pairs = zip(means, rngs, strict=True)
            return np.array([rng.binomial(trials, mean) for mean, rng in pairs]) / trials

        return sample


def fitted_distribution(panel: Panel, index: Array, scale: float) -> Distribution:
    """Return the distribution that the model specifies.

    Weights can be sampling weights or inverse variances. So a weighted linear model gets the
    variance a + b / weight that fits its squared residuals best.
    """
    if panel.trials is not None:
        return BinomialDistribution(panel.trials)
    if panel.weights is None or not panel.family.has_scale:
        return FittedDistribution(panel.family, scale)
    squares = (panel.y - index) ** 2
    components = np.column_stack([np.ones(len(index)), 1 / panel.weights])
    row_scale = 1 / components.sum(axis=1)
    a_and_b = optimize.nnls(components * row_scale[:, None], squares * row_scale)[0]
    variance = components @ a_and_b + 1e-300
    return FittedDistribution(panel.family, variance * scale / np.mean(panel.weights * variance))


def overdispersion(panel: Panel, index: Array, n_parameters: int) -> float | None:
    """Return the Pearson dispersion of counts, if it is clearly above one."""
    if not panel.family.non_negative and panel.trials is None:
        return None
    variance = panel.family.variance(index) / (1 if panel.trials is None else panel.trials)
    squares = (panel.y - panel.family.mean(index)) ** 2
    df_resid = len(index) - n_parameters
    ratio = float(np.sum(squares / np.maximum(variance, 1e-300)) / df_resid)
    return ratio if ratio > max(1.5, 1 + 5 * np.sqrt(2 / df_resid)) else None


def specifies_only_the_mean(panel: Panel) -> bool:
    """Say whether the outcome is a fraction, or a Poisson outcome that is not a count."""
    if panel.family.fractional:
        return panel.trials is None
    return panel.family.non_negative and bool((panel.y % 1).any())
