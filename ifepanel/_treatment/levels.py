"""The levels at which rows share shocks in the working covariance, and their series over time."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ifepanel._arrays import Array, crossed
from ifepanel._panel import Panel
from ifepanel._treatment.constants import TREATMENT


class Series:
    """Values sorted by an owner and then by time, with each one's distance from the last."""

    def __init__(self, owner: Array, time: Array) -> None:
        self.owner, self.time = owner, time
        self._gaps = np.where(np.diff(owner, prepend=-1) == 0, np.diff(time, prepend=0.0), np.inf)
        self._filters: dict[float, tuple[Array, Array]] = {}

    def _make_filter(self, rho: float) -> tuple[Array, Array]:
        carried = np.where(np.isfinite(self._gaps), rho**self._gaps, 0.0)
        bands = np.asfortranarray([np.ones(len(carried)), -np.roll(carried, -1)])
        return bands, np.sqrt(1 - carried**2)

    def on_innovations(self, weights: Array, rho: float) -> Array:
        """Turn weights on an AR(1) of variance one into weights on independent innovations."""
        if rho == 0:
            return weights
        if rho not in self._filters:
            self._filters[rho] = self._make_filter(rho)
        bands, size = self._filters[rho]
        return size * linalg.lapack.dtbtrs(bands, weights, uplo="L", trans="T", diag="U")[0]

    def pairs(self, among: Array, lag: int) -> tuple[Array, Array]:
        """Return the positions of the values in a mask that lie this many places apart."""
        places = np.flatnonzero(among)
        same = self.owner[places[lag:]] == self.owner[places[:-lag]]
        return places[lag:][same], places[:-lag][same]


class Level:
    """The ``units`` whose rows share shocks, such as clusters. A cell is a unit in one period."""

    def __init__(self, units: Array, panel: Panel, time: Array, clusters: Array) -> None:
        self.units, self.cells = units, crossed(units, panel.time)
        self.count = int(self.cells.max()) + 1
        rows = np.empty(self.count, dtype=int)
        rows[self.cells] = np.arange(len(units))  # any one row of each cell
        self.series, self.clusters = Series(units[rows], time[rows]), clusters[rows]


def levels_of(panel: Panel, time: Array, clusters: Array, grouping: Array | None) -> list[Level]:
    """Return the entities, the subgroups if they divide most clusters, and the clusters.

    Clusters of single entities are no level of their own, and neither are such subgroups.
    """
    of_entities, of_clusters = (
        Level(units, panel, time, clusters) for units in (panel.entity, clusters)
    )
    if of_clusters.count == of_entities.count:
        return [of_entities]
    if grouping is not None:
        of_subgroups = Level(crossed(clusters, grouping), panel, time, clusters)
        if TREATMENT.fewest_subgroups * of_clusters.count <= of_subgroups.count < of_entities.count:
            return [of_entities, of_subgroups, of_clusters]
    return [of_entities, of_clusters]


def siblings(level: Level, later: Array, earlier: Array) -> tuple[Array, Array]:
    """Pair up some changes between cells, which are of one cluster and span the same periods."""
    keys = np.array([level.series.time[earlier], level.series.time[later], level.clusters[later]])
    order = np.lexsort(keys)
    is_same = ~np.diff(keys[:, order]).any(axis=0)
    return order[1:][is_same], order[:-1][is_same]
