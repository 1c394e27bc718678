"""How much noisier each group, cluster and entity is than the working covariance expects."""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array
from ifepanel._panel import Panel
from ifepanel._treatment.constants import TREATMENT

_GROUP_STEPS = 10


def _shrunken_means(codes: Array, ratios: Array, prior: float, count: int) -> Array:
    """Shrink each level's mean ratio towards one, and less if it is far above."""
    totals = np.bincount(codes, ratios, count)
    sizes = np.bincount(codes, None, count)
    logs = np.log(np.maximum(totals / np.maximum(sizes, 1), 1.0))
    # Neighbouring changes overlap, so that each is worth half an observation.
    surprise = logs**2 / (4 / np.maximum(sizes, 1) + TREATMENT.variance_prior / prior)
    priors = 1 / (1 / prior + np.maximum(surprise - TREATMENT.outlying_variance**2, 0.0) / 12)
    return (totals + priors) / (sizes + priors)


def _prior_size(codes: Array, ratios: Array) -> float:
    """Measure how much the levels' variances differ, from each one's earlier and later ratios."""
    order = np.argsort(codes, kind="stable")
    codes, ratios, sizes = codes[order], ratios[order], np.bincount(codes)
    is_later = np.arange(len(codes)) - (np.cumsum(sizes) - sizes)[codes] >= sizes[codes] / 2
    if np.count_nonzero(sizes > 1) < 3:
        return 1e9
    earlier, later = (
        np.log(
            np.bincount(codes, ratios * half)[sizes > 1] / np.bincount(codes, half)[sizes > 1]
            + 0.02
        )
        for half in (~is_later, is_later)
    )
    return TREATMENT.variance_prior / max(float(np.cov(earlier, later)[0, 1]), 1e-9)


class Multipliers:
    """Fitted to ``ratios`` of squared changes to their expectation, one for each of some ``pairs``.

    The pairs' first line has the later rows. ``grouping`` has each row's group, if any.
    """

    def __init__(
        self, panel: Panel, clusters: Array, grouping: Array | None, pairs: Array, ratios: Array
    ) -> None:
        self._entity, self._clusters, self._grouping = panel.entity, clusters, grouping
        self._pairs = pairs
        self._n_entities, self._n_clusters = panel.n_entities, int(clusters.max()) + 1
        later, ratios = pairs[0], self._net_of_groups(pairs, ratios)[1]
        by_time = np.argsort(panel.time[later], kind="stable")
        self._cluster_prior = _prior_size(clusters[later][by_time], ratios[by_time])
        self._entity_prior = 1e9
        if panel.follows_entities and self._n_clusters < panel.n_entities:
            relative = ratios / self._of_clusters(later, ratios)[later]
            self._entity_prior = _prior_size(panel.entity[later], relative)

    def _net_of_groups(self, pairs: Array, ratios: Array) -> tuple[Array | float, Array]:
        """Return each row's multiplier for its group, and the ratios that are left.

        A change can span two groups, so it is split between them by the EM algorithm.
        """
        if self._grouping is None:
            return 1.0, ratios
        ends = self._grouping[pairs]
        of_group = np.ones(self._grouping.max() + 1)
        for _ in range(_GROUP_STEPS):
            split = ratios * of_group[ends] / of_group[ends].mean(axis=0)
            of_group = _shrunken_means(
                ends.ravel(), split.ravel(), TREATMENT.group_prior, len(of_group)
            )
        return of_group[self._grouping], ratios / of_group[ends].mean(axis=0)

    def _of_clusters(self, rows: Array, ratios: Array) -> Array:
        means = _shrunken_means(self._clusters[rows], ratios, self._cluster_prior, self._n_clusters)
        return means[self._clusters]

    def __call__(self, hidden: Array, ratios: Array) -> Array:
        """Return each row's variance multiplier, from the pairs of rows that are not hidden."""
        seen = ~hidden[self._pairs].any(axis=0)
        of_group, ratios = self._net_of_groups(self._pairs[:, seen], ratios[seen])
        rows = self._pairs[0, seen]
        of_cluster = self._of_clusters(rows, ratios)
        of_entity = _shrunken_means(
            self._entity[rows], ratios / of_cluster[rows], self._entity_prior, self._n_entities
        )
        return of_group * of_cluster * of_entity[self._entity]
