"""Weights that favour the periods near a treatment, and controls that resemble the treated."""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array
from ifepanel._panel import Panel
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.schedule import ever


def _distance(places: Array, marks: Array) -> Array:
    """Return the distance from each place to the nearest of some sorted marks."""
    after = np.minimum(np.searchsorted(marks, places), len(marks) - 1)
    return np.minimum(np.abs(marks[after] - places), np.abs(marks[after - 1] - places))


def distances_from_treatment(panel: Panel, steps: Array, target: Array) -> Array:
    """Count the periods between each row and its entity's target rows, or else anyone's."""
    of_targeted_entity = ever(panel.entity, target)[panel.entity]
    distances = _distance(steps, steps[ever(panel.time, target)])[panel.time]
    # Longer gaps weigh the same, and could overflow.
    steps = np.cumsum(np.minimum(np.diff(steps, prepend=0), 1000))
    places = 2 * (steps[-1] + 1) * panel.entity + steps[panel.time]
    distances[of_targeted_entity] = _distance(places[of_targeted_entity], places[target])
    return np.maximum(distances - 1, 0)


def time_weights(distances: Array, decay: float) -> Array:
    return np.maximum(np.exp(-decay * distances), TREATMENT.least_time_weight)


def entropy_balancing_weights(gaps: Array, ridge: float) -> Array:
    """Return shares that minimise half their mean gap's squared length, plus ridge times entropy.

    They are a softmax of the gaps, and Newton's method finds its Lagrange multipliers.
    """

    def dual(multipliers: Array) -> tuple[float, Array]:
        index = gaps @ multipliers
        odds = np.exp(index - index.max())
        return index.max() + np.log(
            odds.sum()
        ) + ridge * multipliers @ multipliers / 2, odds / odds.sum()

    multipliers = np.zeros(gaps.shape[1])
    value, shares = dual(multipliers)
    for _ in range(100):
        mean = shares @ gaps
        hessian = (gaps.T * shares) @ gaps - np.outer(mean, mean) + ridge * np.eye(len(mean))
        step = np.linalg.solve(hessian, gradient := mean + ridge * multipliers)
        if step @ gradient < 1e-10:
            break
        while (trial := dual(multipliers - step))[0] > value:
            step /= 2
        multipliers, (value, shares) = multipliers - step, trial
    return shares


def unit_weights(panel: Panel, residuals: Array, visible: Array, target: Array) -> Array:
    """Return each entity's weight: a quarter is equal, and the rest a synthetic control's.

    That matches the treated entities' mean path of ``residuals``, up to a constant.
    """
    treated = ever(panel.entity, target)
    weights = np.ones(panel.n_entities)
    controls = ~ever(panel.entity, ~visible)
    seen = panel.weighted(1.0 * (visible & treated[panel.entity]))
    totals = np.bincount(panel.time, seen)
    periods = np.flatnonzero(totals > 0.5 * totals.max())[-TREATMENT.matched_periods :]
    if len(periods) < 3 or controls.sum() < 2:
        return weights
    column = np.full(panel.n_periods, -1)
    column[periods] = np.arange(len(periods))
    paths = np.zeros((panel.n_entities, len(periods) + 1))
    paths[panel.entity, column[panel.time]] = residuals
    paths = paths[controls, :-1]
    noise = np.diff(paths).std()
    if not noise > 0:
        return weights
    gaps = (paths - np.bincount(panel.time, seen * residuals)[periods] / totals[periods]) / noise
    ridge = TREATMENT.entropy_penalty * np.sqrt(target.sum()) * len(periods) / len(paths)
    equal = TREATMENT.equal_share
    shares = entropy_balancing_weights(gaps - gaps.mean(axis=1, keepdims=True), ridge)
    weights[controls] = equal + (1 - equal) * len(shares) * shares
    return weights
