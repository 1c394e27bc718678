"""The delete-a-cluster jackknife, whose variance allows for any dependence within clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array, group_sums
from ifepanel._inference.partial_effects.definitions import Effects, Terms, expand_sums
from ifepanel._optimize.linearization import Linearization
from ifepanel._optimize.newton_response import NewtonResponse
from ifepanel._panel import Panel
from ifepanel._records.estimates import Covariance
from ifepanel._simulation.draws import report_failures
from ifepanel._simulation.parallel import Workers, run_batches
from ifepanel._simulation.refit import Refitter, Status

# If all the refits together would have more rows than this, only the most influential clusters and
# as many others are refitted. The other clusters get a first-order approximation, unless that could
# change a standard error by the relative tolerance.
_MAX_ROWS, _REFITS, _TOLERANCE = 2_000_000, 55, 0.005


@dataclass(frozen=True)
class _Job:
    refitter: Refitter
    groups: Array
    effects: Effects | None
    left_out: Array  # the groups to leave out in turn


def _run_batch(job: _Job, numbers: range) -> tuple[Array, Array]:
    panel, left_out = job.refitter.layout.panel, job.left_out[numbers]
    refits = job.refitter(np.where(job.groups != left_out[:, None], panel.y, np.nan))
    if job.effects is None:
        return refits.status, refits.coefficients
    sums = job.effects.sums(panel.x, refits.index, refits.coefficients, panel.weighted(refits.used))
    return refits.status, np.hstack([refits.coefficients, sums])


def assign_to_groups(importance: Array, max_groups: int) -> Array:
    """Assign clusters to at most ``max_groups`` similar groups, in turn by their importance."""
    if len(importance) <= max_groups:
        return np.arange(len(importance))
    shares = (importance / (importance.max() + 1e-300)).round(9)
    return np.argsort(np.argsort(shares, kind="stable")) % max_groups


def _centred_cross_product(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    return centred.T @ centred


def rescale_to_clusters(jackknife: Array, linear: Array, groups: Array) -> Array:
    """Convert a jackknife over groups of clusters into one over the clusters themselves.

    The grouping affects the jackknife and its ``linear`` approximation alike, and the approximation
    can also be computed without grouping.
    """
    grouped = np.diag(_centred_cross_product(group_sums(groups, linear)))
    ratio = np.sqrt(np.diag(jackknife) / np.where(grouped > 0, grouped, np.inf))
    return _centred_cross_product(linear) * np.outer(ratio, ratio)


def _full_sample_estimates(
    effects: Effects | None, linearization: Linearization
) -> tuple[Array, list[Array]]:
    """Return the full sample's coefficients and summed effects, and each row's effects."""
    panel = linearization.panel
    index = linearization.index
    coefficients = linearization.theta.coefficients
    terms = effects.terms(panel.x, index, coefficients, panel.weights) if effects else []
    values = [term.values for term in terms]
    return np.append(coefficients, [by_row.sum() for by_row in values]), values


def _refit_changes(
    job: _Job, full_sample: Array, weights: Array, workers: Workers
) -> tuple[Array, Array]:
    """Return the estimates' changes without each of the job's groups, and each refit's status.

    The sums are scaled to the whole sample's weight.
    """
    parts = run_batches(_run_batch, job, len(job.left_out), len(job.groups), workers, "Jackknife")
    status, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    values[:, job.refitter.layout.k :] /= 1 - weights[job.left_out, None] / weights.sum()
    return values - full_sample, status


def _with_separated_groups(
    changes: Array, status: Array, full_sample: Array, shares: Array, k: int
) -> Array:
    """Drop the failed refits, and add the groups of separated rows, the last in ``shares``."""
    separated = np.outer(1 / (1 - shares[len(changes) :]) - 1, full_sample)
    separated[:, :k] = 0.0
    return np.vstack([changes[report_failures(status, "fits without one cluster")], separated])


def _first_order_changes(
    job: _Job, linearization: Linearization, full_sample: Array, shares: Array
) -> Array:
    """Return the estimates' first-order changes without each cluster."""
    panel = linearization.panel
    k = len(linearization.theta.coefficients)
    codes = job.groups
    curvature = linearization.weight - linearization.score * panel.family.link_curvature(
        linearization.index
    )
    penalty = job.refitter.settings.penalty
    zero = np.zeros(len(codes))
    response = NewtonResponse(panel, linearization.theta, linearization.score, curvature, penalty)
    terms = [Terms(zero, zero, zero, unit) for unit in np.eye(k)]
    if job.effects:
        terms += job.effects.terms(
            panel.x, linearization.index, linearization.theta.coefficients, panel.weights
        )
    changes = np.zeros((codes.max() + 1, len(terms)))
    for column, term in zip(changes.T, terms, strict=True):
        index_change, of_penalty = response.solve(term.first, term.direct)
        column -= np.bincount(codes, term.values + linearization.score * index_change - of_penalty)
    changes[:, k:] += np.outer(shares[: len(changes)], full_sample[k:])
    return changes


def _changes_from_a_sample(
    job: _Job, linearization: Linearization, full_sample: Array, weights: Array, workers: Workers
) -> tuple[Array, Array] | None:
    """Refit without some clusters, and scale the others' first-order changes to match those.

    Returns None if the two disagree, or if a refit fails.
    """
    changes = _first_order_changes(job, linearization, full_sample, weights / weights.sum())
    leverage = linearization.weight[:, None] * linearization.coefficient_influence() ** 2
    sizes = np.hstack([changes**2, group_sums(job.groups, leverage)])
    importance = (sizes / (sizes.sum(axis=0) + 1e-300)).max(axis=1).round(9)
    order = np.argsort(-importance, kind="stable")
    less_influential = order[_REFITS:]
    sampled = less_influential[np.linspace(0, len(less_influential) - 1, _REFITS).astype(int)]
    job = replace(job, left_out=np.append(order[:_REFITS], sampled))
    exact, status = _refit_changes(job, full_sample, weights, workers)
    squares = exact[_REFITS:] ** 2
    predicted = changes[sampled] ** 2
    ratio = squares.sum(axis=0) / (predicted.sum(axis=0) + 1e-300)
    changes *= np.sqrt(ratio)
    changes[job.left_out] = exact
    # This is the standard error of a ratio estimator of the sum of squares.
    sampling_error = (
        (squares - ratio * predicted).std(axis=0)
        * (len(less_influential) - _REFITS)
        / np.sqrt(_REFITS)
    )
    if (status == Status.FAILED).any() or (
        sampling_error > 2 * _TOLERANCE * (changes**2).sum(axis=0)
    ).any():
        return None
    return changes, np.full(len(changes), Status.FITTED)


def _cluster_weights(panel: Panel, codes: Array, separated_weights: Array) -> Array:
    weights = np.bincount(codes, panel.weights, len(separated_weights)) + separated_weights
    return weights[weights > 0]


def crv3_jackknife(
    refitter: Refitter,
    linearization: Linearization,
    choice: Covariance,
    effects: Effects | None,
    workers: Workers,
) -> Array:
    """Return CRV3, centred at the estimates, for the coefficients and then the summed effects."""
    codes = choice.groups[0]
    full_sample = _full_sample_estimates(effects, linearization)[0]
    weights = _cluster_weights(linearization.panel, codes, choice.separated_weights[0])
    weights = weights if effects else weights[: codes.max() + 1]
    job = _Job(refitter, codes, effects, np.arange(codes.max() + 1))
    approximation = None
    if len(job.left_out) > max(2 * _REFITS, _MAX_ROWS / len(codes)):
        approximation = _changes_from_a_sample(job, linearization, full_sample, weights, workers)
    changes, status = approximation or _refit_changes(job, full_sample, weights, workers)
    changes = _with_separated_groups(
        changes, status, full_sample, weights / weights.sum(), refitter.layout.k
    )
    n_clusters = len(weights) - 1 if choice.small_sample else len(weights)
    return changes.T @ changes * n_clusters / len(changes)


def grouped_jackknife(
    refitter: Refitter,
    linearization: Linearization,
    clusters: tuple[Array, Array],
    effects: Effects | None,
    max_groups: int,
    workers: Workers,
) -> Array:
    """Return the joint covariance of the coefficients and the summed partial effects.

    It takes at most ``max_groups`` refits. ``clusters`` holds the rows' codes, and the weight of
    each cluster's separated rows. Those rows have a partial effect of zero, but their share of the
    sample is random, and changes the average.
    """
    codes = clusters[0]
    k = len(linearization.theta.coefficients)
    influence = linearization.coefficient_influence()
    weights = _cluster_weights(linearization.panel, *clusters)
    full_sample, values = _full_sample_estimates(effects, linearization)
    leverage = linearization.weight * (influence * linearization.x).sum(axis=1)
    groups = assign_to_groups(np.bincount(codes, leverage), max_groups)
    job = _Job(refitter, groups[codes], effects, np.arange(groups.max() + 1))
    n_only_separated = len(weights) - len(groups)
    groups = np.append(groups, groups.max() + 1 + np.arange(n_only_separated))
    group_weights = np.bincount(groups, weights)
    changes, status = _refit_changes(job, full_sample, group_weights, workers)
    left_out = _with_separated_groups(
        changes, status, full_sample, group_weights / weights.sum(), k
    )
    jackknife = _centred_cross_product(left_out) * groups.max() / len(left_out)
    if groups.max() + 1 == len(groups):
        return jackknife
    rows = influence * linearization.score[:, None]
    if effects:
        through_estimates = expand_sums(effects, linearization)[1] * linearization.score[:, None]
        rows = np.hstack([rows, through_estimates + np.transpose(values)])
    linear = np.vstack([group_sums(codes, rows), np.zeros((n_only_separated, len(full_sample)))])
    linear[:, k:] -= np.outer(weights / weights.sum(), full_sample[k:])
    return rescale_to_clusters(jackknife, linear, groups)
