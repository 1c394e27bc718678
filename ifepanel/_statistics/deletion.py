"""The delete-a-cluster jackknife, whose variance allows for any dependence within clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array, group_sums
from ifepanel._statistics.bootstrap import report_failures
from ifepanel._statistics.effects import Effects, expand_sums
from ifepanel._statistics.expansion import Expansion
from ifepanel._statistics.parallel import Workers, run_batches
from ifepanel._statistics.refit import Refitter


@dataclass(frozen=True)
class _Job:
    refitter: Refitter
    groups: Array
    effects: Effects | None


def _run_batch(job: _Job, numbers: range) -> tuple[Array, Array]:
    panel = job.refitter.layout.panel
    refits = job.refitter(np.where(job.groups != np.array(numbers)[:, None], panel.y, np.nan))
    if job.effects is None:
        return refits.status, refits.slopes
    sums = job.effects.sums(panel.x, refits.index, refits.slopes, panel.weighted(refits.used))
    return refits.status, np.hstack([refits.slopes, sums])


def dealt(importance: Array, most: int) -> Array:
    """Deal clusters into at most ``most`` like groups, in turn by their importance."""
    if len(importance) <= most:
        return np.arange(len(importance))
    shares = (importance / (importance.max() + 1e-300)).round(9)
    return np.argsort(np.argsort(shares, kind="stable")) % most


def _spread(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    return centred.T @ centred


def rescaled(jackknife: Array, linear: Array, groups: Array) -> Array:
    """Carry a jackknife over groups of clusters to the clusters themselves.

    How the clusters were dealt moves the jackknife and its ``linear`` approximation
    alike, and the approximation can also be had without dealing.
    """
    if groups.max() + 1 == len(groups):
        return jackknife
    grouped = np.diag(_spread(group_sums(groups, linear)))
    ratio = np.sqrt(np.diag(jackknife) / np.where(grouped > 0, grouped, np.inf))
    return _spread(linear) * np.outer(ratio, ratio)


def deletion_covariance(
    refitter: Refitter,
    at: Expansion,
    clusters: tuple[Array, Array],
    effects: Effects | None,
    most: int,
    workers: Workers,
) -> Array:
    """Return the joint covariance of the slopes and the effects' sums, from ``most`` refits.

    ``clusters`` holds the rows' codes, and the weight of each cluster's separated rows.
    Those have no effect, but how many of them were sampled moves an average.
    """
    (codes, idle), panel, slopes = clusters, at.panel, at.theta.slopes
    used, influence = int(codes.max()) + 1, at.slope_influence()
    weights = np.bincount(codes, panel.weights, len(idle)) + idle
    groups = dealt(np.bincount(codes, at.weight * (influence * at.x).sum(axis=1)), most)
    count, only_idle = groups.max() + 1, np.flatnonzero(idle[used:]) + used
    groups = np.append(groups, count + np.arange(len(only_idle)))
    weights = np.append(weights[:used], weights[only_idle])

    job = _Job(refitter, groups[codes], effects)
    parts = run_batches(_run_batch, job, count, len(codes), workers, "Jackknife")
    status, values = (np.concatenate(own) for own in zip(*parts, strict=True))
    terms = list(effects.terms(panel.x, at.index, slopes, panel.weights)) if effects else []
    whole = np.append(slopes, [term.values.sum() for term in terms])
    values = np.vstack([values, np.tile(whole, (len(only_idle), 1))])
    values[:, len(slopes) :] /= 1 - np.bincount(groups, weights)[:, None] / weights.sum()
    values = values[np.append(report_failures(status, "fits without one cluster"), groups[used:])]
    jackknife = _spread(values) * (len(np.unique(groups)) - 1) / len(values)
    if count == used:
        return jackknife

    rows = influence * at.score[:, None]
    if effects:
        own = expand_sums(effects, at)[1] * at.score[:, None]
        rows = np.hstack([rows, own + np.transpose([term.values for term in terms])])
    linear = np.vstack([group_sums(codes, rows), np.zeros((len(only_idle), len(whole)))])
    linear[:, len(slopes) :] -= np.outer(weights / weights.sum(), whole[len(slopes) :])
    return rescaled(jackknife, linear, groups)
