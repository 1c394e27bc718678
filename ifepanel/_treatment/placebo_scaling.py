"""Scale the donors' gaps to the treated clusters' variance (Ferman and Pinto 2019)."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._treatment.assignment import Assignments
from ifepanel._treatment.common_effect import around_common_effect
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.placebo_parts import N_MEASURES


def winsorised(errors: Array) -> Array:
    """Limit each column to a multiple of its 95th percentile, so that no one donor dominates.

    A small count whose counterfactual is near zero can have a gap of any number of standard
    deviations. Among fewer than 20, the largest gap is left as it is.
    """
    sizes = np.sort(np.nan_to_num(np.abs(errors)), axis=0)
    counts = np.count_nonzero(sizes, axis=0)
    percentile = np.take_along_axis(sizes, -1 - counts[None] // 20, axis=0)
    limit = TREATMENT.outlying_gap * percentile
    return np.clip(errors, -limit, limit)


def _fitted_variances(measured: Array, number: Array) -> Array:
    """Return each part's working variance, adjusted to predict the donors' squared gaps.

    Noise from one period to the next says only so much of the drift over many. So the multipliers
    are raised to a power, and a share of the variance is given to a drift that is alike in all
    clusters. Each pair on a grid is weighted by its normal likelihood.
    """
    gaps, _, drift, _, with_multipliers, without = measured[:N_MEASURES]
    known = ~np.isnan(gaps) & (without > 0) & (drift > 0)
    of_donors = known & (np.arange(len(gaps)) > 0)[:, None]
    estimate = np.broadcast_to(number, gaps.shape)[of_donors]
    count = number.max() + 1
    std_devs = np.sqrt(np.where(known, with_multipliers, np.nan))[1:] + 1e-150
    squares = (std_devs * winsorised(gaps[1:] / std_devs))[of_donors[1:]] ** 2
    counts = np.bincount(estimate, minlength=count)
    if not squares.any():
        return np.nan_to_num(with_multipliers)

    def typical(values: Array) -> Array:
        """Return each estimate's geometric mean among the donors."""
        logs = np.bincount(estimate, np.log(values[of_donors]), count)
        return np.exp(logs / np.maximum(counts, 1))

    drift, with_multipliers, without = np.where(known, [drift, with_multipliers, without], 1.0)
    grid = list(itertools.product(TREATMENT.multiplier_powers, TREATMENT.drift_shares))

    def adjusted(power: float, share: float) -> Array:
        working = without * (with_multipliers / without) ** power
        return (1 - share) * working + share * drift * typical(working / drift)[number]

    def misfit(variances: Array) -> float:
        spread = np.bincount(estimate, squares / variances[of_donors], count)
        return float(counts @ np.log(spread * typical(variances) + 1e-300) / counts.sum())

    size = min(len(gaps) - 1, TREATMENT.likelihood_size)
    weights = special.softmax([-0.5 * size * misfit(adjusted(*pair)) for pair in grid])
    mixture = np.zeros(gaps.shape)
    for weight, pair in zip(weights, grid, strict=True):
        mixture += weight * adjusted(*pair)
    # The donors cannot show that a treated cluster is quieter than its own history says.
    by_history = with_multipliers[0] * typical(mixture / with_multipliers)[number]
    mixture[0] = np.maximum(mixture[0], by_history)
    return np.where(known, mixture, 0.0)


class _Scaled(NamedTuple):
    """The errors, and the variance that the donors' gaps imply if they are taken one by one."""

    errors: Array
    complete: Array
    implied_variance: Array
    spread_share: Array
    spread_weight: Array
    composition: Array


def scaled_errors(
    family: Family,
    measured: Array,
    signs: Array,
    number: Array,
    share: Array,
    control_variance: Array,
) -> _Scaled:
    """Average each assignment's gaps, and scale that to the treated clusters, who come first.

    An average's variance is the working covariance's prediction, moved towards the spread of its
    clusters' gaps, so that one outlier among them does not pass for an effect.
    """
    gaps = measured[0]
    variances = _fitted_variances(measured, number)
    to_estimates = sparse.csr_array(
        (np.ones(len(number)), (np.arange(len(number)), number)),
        (len(number), len(control_variance)),
    )
    shares = np.where(np.isnan(gaps), 0.0, share)
    totals = shares @ to_estimates
    shares = shares / (totals + 1e-300)[:, number]
    gaps, imputed, drift, peers = np.nan_to_num(measured[:4])

    def average(values: Array) -> Array:
        return ((shares * values) @ to_estimates)[:, number]

    # A change in the index moves each cluster's mean in proportion to its derivative. That holds
    # for the noise that the controls put into the time effects, and for a common effect.
    derivatives = np.sqrt(drift)
    mean_derivative = (shares * derivatives) @ to_estimates + 1e-100
    of_controls = control_variance * (mean_derivative / mean_derivative[0]) ** 2
    of_peers = (shares * peers) @ to_estimates + 1e-100
    of_controls *= of_peers / of_peers[0]
    predicted = (shares**2 * variances) @ to_estimates + of_controls + 1e-300
    before, after = around_common_effect(family, imputed, imputed + gaps, derivatives, average)
    residuals = gaps - (after - before)
    residuals -= derivatives * average(residuals) / mean_derivative[:, number]
    spread = (shares * residuals) ** 2 @ to_estimates
    spread_df = np.maximum(1 / (shares**2 @ to_estimates + 1e-300) - 1, 0.0) * (totals > 0)
    several = spread_df > 1e-9
    usual = (spread / predicted)[1:].sum(axis=0) / np.maximum(several[1:].sum(axis=0), 1)
    has_spread = several & several[0] & (usual > 0)
    weight = np.where(has_spread, spread_df / (spread_df + TREATMENT.spread_prior), 0.0)
    variance = (1 - weight) * predicted + weight * spread / (usual + 1e-300)
    errors = (signs * shares[1:] * gaps[1:]) @ to_estimates * np.sqrt(variance[0] / variance[1:])
    is_drawn = totals[1:] > 0
    squares, expected = ((shares**2 * values)[1:] @ to_estimates for values in (gaps**2, variances))
    relative_squares = winsorised(np.sqrt(squares / (expected + 1e-300))) ** 2
    by_component = np.array(
        [(shares**2 * v) @ to_estimates for v in np.nan_to_num(measured[N_MEASURES:])]
    )
    composition = by_component / (by_component.sum(axis=0) + 1e-300)
    return _Scaled(
        composition=np.array([composition[:, 0], composition[:, 1:].sum(axis=1)]),
        errors=np.where(is_drawn, errors, np.nan),
        complete=is_drawn & (totals[1:] >= 0.9 * totals[1:].max(axis=0)),
        implied_variance=variance[0]
        * relative_squares.sum(axis=0)
        / np.maximum(is_drawn.sum(axis=0), 1),
        spread_share=1 - (1 - weight[0]) * predicted[0] / variance[0],
        spread_weight=weight[0],
    )


def control_noise_in_refits(
    plan: Assignments, cluster: Array, number: Array, share: Array, n_controls: Array
) -> Array:
    """Return for each estimate the controls' variance in its placebos, as a multiple of its own.

    A refit has fewer controls, since some take the placebo. But the noise of several batches'
    controls averages out, where the estimate's does not.
    """
    by_batch = np.zeros((len(plan.batches) + 1, len(n_controls)))
    np.add.at(by_batch, (plan.batch_of[cluster], number), share)
    by_batch = by_batch[:-1] / (by_batch[:-1].sum(axis=0) + 1e-300)
    pool = np.maximum(n_controls, plan.n_donors)
    left = pool - np.array([[len(batch)] for batch in plan.batches])
    return (by_batch**2 * pool / left).sum(axis=0)
