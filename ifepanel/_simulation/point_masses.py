"""Excess zeros in counts and flows, and shares that lie exactly at 0 or 1.

An outcome is zero with probability p0, one with probability p1, and otherwise regular, with the
mean (mu - p1) / (1 - p0 - p1), so that the overall mean is mu. For a count, p0 is a constant and p1
is zero. For a share they are constants times 1 - mu and mu. Only dynamic models need this: their
bias depends on the shape of the outcome's distribution, through the lagged terms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ifepanel._arrays import Array
from ifepanel._panel import Panel
from ifepanel._simulation.constants import COPULA
from ifepanel._simulation.distributions import Sampler
from ifepanel._simulation.marginals import Marginal, fit_marginal


@dataclass(frozen=True)
class PointMasses:
    """``rates`` has the constant for each of the outcome's bounds.

    ``regular`` is the distribution of the other outcomes, and ``is_regular`` the probability that
    each observed one came from it.
    """

    rates: Array
    regular: Marginal
    is_regular: Array

    def _probabilities(self, mean: Array) -> tuple[Array, Array]:
        if len(self.rates) == 1:
            return np.full(mean.shape, self.rates[0]), np.zeros(mean.shape)
        return self.rates[0] * (1 - mean), self.rates[1] * mean

    def _regular_mean(self, mean: Array) -> Array:
        at_zero, at_one = self._probabilities(mean)
        regular_mean = (mean - at_one) / (1 - at_zero - at_one)
        return regular_mean if len(self.rates) == 1 else np.minimum(regular_mean, 1.0)

    def refitted(self, panel: Panel, mean: Array) -> PointMasses:
        """Fit the regular part's variance at these means."""
        mean, retained = _with_regular_levels(panel, self._regular_mean(mean), self.is_regular)
        weights = self.is_regular * (retained > 0.1)
        totals = _entity_totals(panel, weights)
        weights = weights * _entity_totals(panel, np.ones(len(mean))) / (totals + 1e-300)
        measured = weights * (panel.y - mean) ** 2 / np.maximum(retained, 0.1)
        squares = np.where(totals > 0.5, measured, self.regular.deviation(mean) ** 2)
        return replace(self, regular=fit_marginal(panel, mean, squares))

    def variance_with(self, regular: Marginal, mean: Array) -> Array:
        """Return the outcome's variance, if the other outcomes have this distribution."""
        (at_zero, at_one), regular_mean = self._probabilities(mean), self._regular_mean(mean)
        of_regular = regular.variance(regular_mean) + (regular_mean - mean) ** 2
        return (1 - at_zero - at_one) * of_regular + at_zero * mean**2 + at_one * (1 - mean) ** 2

    def added_to(self, regular: Sampler, normal_scores: Array) -> Sampler:
        uniform = special.ndtr(normal_scores)

        def sample(means: Array, rows: Array | slice) -> Array:
            at_zero, at_one = self._probabilities(means)
            outcomes = regular(self._regular_mean(means), rows)
            outcomes[uniform[:, rows] < at_zero] = 0.0
            outcomes[uniform[:, rows] > 1 - at_one] = 1.0
            return outcomes

        return sample

    def improved(self, panel: Panel, mean: Array) -> PointMasses:
        """Take a step of the EM algorithm, in which the origin of each outcome is missing."""
        masses = np.array(self._probabilities(mean))
        of_regular = (1 - masses.sum(axis=0)) * _shares_at_bounds(
            panel, self.regular, self._regular_mean(mean)
        )
        masses = masses[: len(self.rates)]
        from_masses = _is_at_bounds(panel, panel.y) * masses / (masses + of_regular + 1e-300)
        rates = self.rates * from_masses.sum(axis=1) / (masses.sum(axis=1) + 1e-300)
        rates = np.minimum(rates, COPULA.largest_point_mass)
        return PointMasses(rates, self.regular, 1 - from_masses.sum(axis=0)).refitted(panel, mean)


def _entity_totals(panel: Panel, values: Array) -> Array:
    return np.bincount(panel.entity, values)[panel.entity]


def _with_regular_levels(panel: Panel, mean: Array, is_regular: Array) -> tuple[Array, Array]:
    """Refit each entity's level to its regular outcomes, since the point masses make it noisy.

    Returns the new means, and the share of each row's variance that its residual retains.
    """
    slopes = mean * (1 - mean) if panel.family.bounded else mean
    response = slopes / (_entity_totals(panel, is_regular * slopes) + 1e-300)
    change = response * _entity_totals(panel, is_regular * (panel.y - mean))
    room_above = 1 - mean if panel.family.bounded else np.inf
    leverage = is_regular * response
    retained = 1 - 2 * leverage + _entity_totals(panel, leverage**2)
    return mean + np.clip(change, -0.99 * mean, 0.99 * room_above), retained


def _is_at_bounds(panel: Panel, y: Array) -> Array:
    return np.equal.outer(panel.family.extremes, y)


def _shares_at_bounds(panel: Panel, marginal: Marginal, mean: Array) -> Array:
    """Return each row's probability of each bound, in draws that are the same in every run."""
    rngs = [np.random.default_rng(seed) for seed in range(COPULA.point_mass_draws)]
    sampler = marginal.sampler(lambda: np.array([r.standard_normal(len(mean)) for r in rngs]), rngs)
    outcomes = sampler(np.broadcast_to(mean, (len(rngs), len(mean))), slice(None))
    return _is_at_bounds(panel, outcomes).mean(axis=1)


def fit_point_masses(panel: Panel, mean: Array, marginal: Marginal) -> PointMasses | None:
    """Return None unless outcomes lie at a bound far more often than the ``marginal`` allows.

    That is judged in the half of the rows whose means are furthest from the bound.
    """
    observed = _is_at_bounds(panel, panel.y)
    if panel.family.binary or not observed.any():
        return None
    distances = np.abs(np.subtract.outer(panel.family.extremes, mean))
    is_far = distances >= np.median(distances, axis=1, keepdims=True)
    in_data, in_draws = (
        np.mean(shares, axis=1, where=is_far)
        for shares in (observed, _shares_at_bounds(panel, marginal, mean))
    )
    std_errors = np.sqrt(in_data * (1 - in_data) / is_far.sum(axis=1))
    if not (in_data - in_draws > COPULA.point_mass_evidence * std_errors).any():
        return None
    rates = np.minimum(in_data, COPULA.largest_point_mass)
    masses = PointMasses(rates, marginal, np.where(observed.any(axis=0), 0.0, 1.0)).refitted(
        panel, mean
    )
    for _ in range(COPULA.point_mass_steps):
        masses = masses.improved(panel, mean)
    return masses
