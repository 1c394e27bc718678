"""The delete-a-cluster jackknife, whose variance allows for any dependence within clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array
from ifepanel._statistics.bootstrap import report_failures
from ifepanel._statistics.effects import Effects
from ifepanel._statistics.parallel import Workers, run_batches
from ifepanel._statistics.refit import Refitter


@dataclass(frozen=True)
class _Job:
    refitter: Refitter
    groups: Array
    effects: Effects | None


def _run_batch(job: _Job, numbers: range) -> tuple[Array, Array]:
    panel = job.refitter.layout.panel
    kept = job.groups != np.array(numbers)[:, None]
    refits = job.refitter(np.where(kept, panel.y, np.nan))
    if job.effects is None:
        return refits.status, refits.slopes
    sums = job.effects.sums(panel.x, refits.index, refits.slopes, panel.weighted(refits.used))
    share = panel.weighted(kept).sum(axis=1, keepdims=True) / len(panel.y)
    return refits.status, np.hstack([refits.slopes, sums / share])


def merged(clusters: Array, most: int, rng: np.random.Generator) -> Array:
    """Return the clusters, dealt at random into ``most`` groups if there are more."""
    count = int(clusters.max()) + 1
    return clusters if count <= most else rng.permutation(count)[clusters] % most


def deletion_covariance(
    refitter: Refitter, groups: Array, effects: Effects | None, workers: Workers
) -> Array:
    """Return the joint covariance of the slopes and the effects' sums."""
    count, job = int(groups.max()) + 1, _Job(refitter, groups, effects)
    parts = run_batches(_run_batch, job, count, len(groups), workers, "Jackknife")
    status, values = (np.concatenate(own) for own in zip(*parts, strict=True))
    values = values[report_failures(status, "fits without one cluster")]
    return (count - 1) * np.atleast_2d(np.cov(values, rowvar=False, ddof=0))
