"""A working covariance of the untreated outcomes, fitted to the residuals.

It is a sum of components. Each is an AR(1) over time, with a standard deviation in each row, and
belongs either to the entity or to the whole cluster. The standard deviations follow the outcome's
sampling variance, the weights, or the mean, so that small entities can be noisy while large ones
drift. Each entity also has a variance multiplier, which is shrunk towards its cluster's and to one.

No standard error assumes this model where a jackknife or placebos are possible. It says how noisy
one cluster's error is beside another's, as in Ferman and Pinto (2019), and how many clusters
matter.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from ifepanel._arrays import Array, crossed
from ifepanel._panel import Panel
from ifepanel._treatment.constants import TREATMENT

_MOST_MOMENTS = 40_000  # of each kind


@dataclass(frozen=True)
class Component:
    """An AR(1) with this ``variance``, times the rows' ``scale`` of that number."""

    scale: int
    rho: float
    is_shared: bool  # by the rows of a cluster
    variance: float = 0.0


class _Series:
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


@dataclass(frozen=True)
class _Moments:
    """Squared contrasts of residuals, and their expectations under each component."""

    squares: Array
    expected: Array


def _thinned(count: int) -> slice:
    return slice(None, None, -(-max(count, 1) // _MOST_MOMENTS))


def _matching_variances(squares: Array, expected: Array) -> Array:
    """Fit the components' variances by iteratively reweighted non-negative least squares."""
    variances = 1 / (expected.mean(axis=0) + 1e-300)
    for _ in range(4):
        fitted = expected @ variances
        fitted += 0.02 * np.median(fitted) + 1e-300
        design = expected / fitted[:, None]
        size = np.linalg.norm(design, axis=0) + 1e-300
        # The ridge splits components that the moments cannot tell apart, whatever the rounding.
        gram = design.T @ design / size / size[:, None] + 1e-7 * np.eye(len(size))
        root = np.linalg.cholesky(gram)
        target = linalg.solve_triangular(root, squares / fitted @ design / size, lower=True)
        variances = optimize.nnls(root.T, target, maxiter=1000)[0] / size
    return variances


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


class WorkingCovariance:
    """Fitted to the ``visible`` rows' residuals from ``mean``, whose ``leverage`` is given."""

    def __init__(
        self,
        panel: Panel,
        steps: Array,
        clusters: Array,
        mean: Array,
        visible: Array,
        leverage: Array,
    ) -> None:
        self.panel = panel
        self.clusters = clusters
        self.n_clusters = int(clusters.max()) + 1
        time = steps[panel.time] / max(float(np.median(np.diff(steps))), 1.0)
        self.cells = crossed(clusters, panel.time)
        first = np.unique(self.cells, return_index=True)[1]
        self._rows = _Series(panel.entity, time)
        self._cells = _Series(clusters[first], time[first])
        # Where entities are observed once, their cluster has the history.
        self.is_panel = panel.follows_entities
        history = panel.entity if self.is_panel else clusters
        trials = np.ones(len(mean)) if panel.trials is None else panel.trials
        self._visible = visible
        self._history = np.maximum(np.bincount(history, visible * trials)[history], 1)
        self._usual_mean = np.bincount(history, visible * trials * panel.y)[history] / self._history
        # Equal untreated weights cannot show that the noise depends on the weights.
        self._has_weights = panel.weights is not None and np.ptp(panel.weights[visible]) > 0
        usable = visible & ~np.isnan(mean) & (leverage < TREATMENT.full_leverage)
        # An outcome that never leaves a bound has no residuals, and would pass for a quiet one.
        usable &= ~np.isin(mean, panel.family.extremes)
        residuals = np.where(usable, panel.y - mean, 0.0) / np.sqrt(1 - leverage * usable)
        self._fit(residuals, scales := self.scales(mean), usable)
        self._fit_multipliers(residuals, scales, usable)

    def scales(self, mean: Array, rows: Array | slice = slice(None)) -> Array:
        """Return some rows' standard deviations up to a constant, with a line for each kind.

        The first kind is proportional to the mean's derivative, and the others are sampling noise.
        """
        panel = self.panel
        history = self._history[rows]
        mean = np.nan_to_num(mean)
        # An outcome that has not varied yet can still do so.
        if panel.family.bounded:
            mean = (history * mean + 0.5) / (history + 1)
            relative = variance = mean * (1 - mean)
        elif panel.family.extremes:
            relative = variance = mean + 0.5 * self._least_outcome / history
        else:
            relative = variance = np.ones(len(mean))
        scales = [relative]
        if panel.family.extremes:
            scales.append(np.sqrt(variance / (1 if panel.trials is None else panel.trials[rows])))
        if panel.weights is not None and self._has_weights:
            scales.append(np.sqrt(variance / panel.weights[rows]))
        return np.array(scales)

    def away_from_limits(self, mean: Array) -> Array:
        """Give rows at a limit their entity's usual mean: a period without events can be chance."""
        return np.where(np.isin(mean, self.panel.family.extremes), self._usual_mean, mean)

    def pooled_mean(self, mean: Array, rows: Array, groups: Array) -> Array:
        """Move some rows' imputed means towards their outcomes, by at most their sampling error.

        Without an effect, an entity's rows in a group say as much about its level as its history
        does. That matters for a rare outcome, whose variance follows a poorly known level.
        """
        panel = self.panel
        if not (panel.family.extremes and self.is_panel):
            return mean
        codes, history = crossed(groups, panel.entity[rows]), self._history[rows]
        trials = np.ones(len(rows)) if panel.trials is None else panel.trials[rows]
        total_gap, added = (
            np.bincount(codes, trials * values)[codes]
            for values in (panel.y[rows] - mean, ~self._visible[rows])
        )
        unit = 1.0 if panel.family.bounded else self._least_outcome
        limit = 2 * np.sqrt(unit * self.scales(mean, rows)[0] / history)
        pooled = mean + np.clip(total_gap / (history + added), -limit, limit)
        return np.clip(pooled, 0, 1 if panel.family.bounded else None)

    @functools.cached_property
    def _least_outcome(self) -> float:
        return float(self.panel.y[self.panel.y > 0].min())

    def _candidates(self, n_scales: int) -> list[Component]:
        rhos = TREATMENT.autocorrelations if self.is_panel else (0.0,)
        if self.is_panel and not self.panel.entity_effects:
            rhos = (*rhos, 1.0)
        candidates = [Component(scale, rho, False) for scale in range(n_scales) for rho in rhos]
        if len(self._cells.owner) < len(self.cells):
            candidates += [Component(0, rho, True) for rho in TREATMENT.autocorrelations]
        return candidates

    def _row_moments(
        self,
        residuals: Array,
        scales: Array,
        rows: tuple[Array, Array],
        components: list[Component],
    ) -> _Moments:
        """Differences between two rows of one cluster."""
        later, earlier = rows
        distance = np.abs(self._rows.time[later] - self._rows.time[earlier])
        same_entity = self.panel.entity[later] == self.panel.entity[earlier]
        columns = []
        for component in components:
            a, b = scales[component.scale, later], scales[component.scale, earlier]
            correlation = component.rho**distance * (same_entity | component.is_shared)
            columns.append(a**2 + b**2 - 2 * a * b * correlation)
        return _Moments((residuals[later] - residuals[earlier]) ** 2, np.transpose(columns))

    def _cell_moments(
        self, residuals: Array, scales: Array, usable: Array, components: list[Component]
    ) -> Iterator[_Moments]:
        """Differences between a cluster's means in two periods."""
        weights = self.panel.weighted(1.0 * usable)
        totals = np.bincount(self.cells, weights)
        shares = weights / (totals + 1e-300)[self.cells]
        means = np.bincount(self.cells, shares * residuals)
        if np.mean(np.abs(means[totals > 0]) <= 1e-7 * np.abs(residuals).max()) > 0.5:
            return  # the effects absorb the cluster's shocks
        of_entities = np.sqrt([np.bincount(self.cells, (shares * scale) ** 2) for scale in scales])
        of_cluster = np.bincount(self.cells, shares * scales[0])
        rows = self._rows.pairs(usable, 1)
        retained = np.count_nonzero(np.diff(self.cells[np.array(rows)], axis=0) == -1) / max(
            np.bincount(self.cells, usable)[self._cells.pairs(totals > 0, 1)[0]].sum(), 1
        )
        for lag in TREATMENT.matched_lags:
            later, earlier = self._cells.pairs(totals > 0, lag)
            distance = self._cells.time[later] - self._cells.time[earlier]
            columns = []
            for component in components:
                size = of_cluster if component.is_shared else of_entities[component.scale]
                correlation = component.rho**distance * (
                    1.0 if component.is_shared else min(retained, 1)
                )
                a, b = size[later], size[earlier]
                columns.append(a**2 + b**2 - 2 * a * b * correlation)
            yield _Moments((means[later] - means[earlier]) ** 2, np.transpose(columns))

    def _neighbours(self, usable: Array) -> tuple[Array, Array]:
        """Pair each row with its entity's last, or in cross sections with another of its cell."""
        if self.is_panel:
            return self._rows.pairs(usable, 1)
        rows = np.flatnonzero(usable)
        rows = rows[np.argsort(self.cells[rows], kind="stable")]
        same = np.diff(self.cells[rows]) == 0
        return rows[1:][same], rows[:-1][same]

    def _fit(self, residuals: Array, scales: Array, usable: Array) -> None:
        """Match the components to the residuals' squared changes."""
        components = self._candidates(len(scales))
        nearest = self._row_moments(residuals, scales, self._neighbours(usable), components)
        moments, some = [nearest], _thinned(len(residuals))
        for lag in TREATMENT.matched_lags[1:] if self.is_panel else ():
            later, earlier = self._rows.pairs(usable, lag)
            moments.append(
                self._row_moments(residuals, scales, (later[some], earlier[some]), components)
            )
        if any(component.is_shared for component in components):
            moments += self._cell_moments(residuals, scales, usable, components)
        if not (self.panel.entity_effects and len(nearest.squares)):
            levels = np.transpose([scales[c.scale, usable] ** 2 for c in components])
            if self.is_panel or not len(nearest.squares):
                moments.append(_Moments(residuals[usable] ** 2, levels))
        squares = np.concatenate([m.squares[_thinned(len(m.squares))] for m in moments])
        expected = np.vstack([m.expected[_thinned(len(m.squares))] for m in moments])
        if squares.any():
            variances = _matching_variances(squares, expected)
        else:  # the fit is perfect, or nothing is left to measure the noise by
            variances = np.eye(len(components))[0] * 1e-30 * (float(self.panel.y.var()) or 1.0)
        self.is_measured = len(squares) >= 5
        self.components = [
            replace(component, variance=float(variance))
            for component, variance in zip(components, variances, strict=True)
            if variance > 0
        ]

    def _fit_multipliers(self, residuals: Array, scales: Array, usable: Array) -> None:
        """Compare each squared change with its expectation, and see how much clusters differ."""
        self._pairs = self._neighbours(usable)
        if self.is_panel:  # longer changes show the entities that drift
            later, earlier = np.hstack([self._pairs, self._rows.pairs(usable, TREATMENT.drift_lag)])
            self._pairs = later, earlier
        moments = self._row_moments(residuals, scales, self._pairs, self.components)
        variances = [component.variance for component in self.components]
        self._ratios = moments.squares / (moments.expected @ variances + 1e-300)
        later = self._pairs[0]
        by_time = np.argsort(self.panel.time[later], kind="stable")
        self._cluster_prior = _prior_size(self.clusters[later][by_time], self._ratios[by_time])
        self._entity_prior = 1e9
        if self.is_panel and self.n_clusters < self.panel.n_entities:
            of_cluster = _shrunken_means(
                self.clusters[later], self._ratios, self._cluster_prior, self.n_clusters
            )
            self._entity_prior = _prior_size(
                self.panel.entity[later], self._ratios / of_cluster[self.clusters[later]]
            )

    def multipliers(self, hidden: Array) -> Array:
        """Return each row's variance multiplier, from the rows that are not hidden."""
        seen = ~hidden[self._pairs[0]] & ~hidden[self._pairs[1]]
        rows, ratios, entity = self._pairs[0][seen], self._ratios[seen], self.panel.entity
        of_cluster = _shrunken_means(
            self.clusters[rows], ratios, self._cluster_prior, self.n_clusters
        )
        of_cluster = of_cluster[self.clusters]
        relative = ratios / of_cluster[rows]
        return (
            of_cluster
            * _shrunken_means(entity[rows], relative, self._entity_prior, self.panel.n_entities)[
                entity
            ]
        )

    def on_innovations(self, weights: Array, scales: Array) -> list[tuple[Array, Array]]:
        """Return for each component the weights on its innovations, and their clusters.

        The variance of sum(weights * y) is the sum of all their squares.
        """
        parts = []
        for component in self.components:
            scaled = weights * scales[component.scale] * np.sqrt(component.variance)
            if component.is_shared:
                by_cell = np.bincount(self.cells, scaled)
                parts.append(
                    (self._cells.on_innovations(by_cell, component.rho), self._cells.owner)
                )
            else:
                parts.append((self._rows.on_innovations(scaled, component.rho), self.clusters))
        return parts

    def by_cluster(self, parts: list[tuple[Array, Array]]) -> Array:
        """Return the variance that each component causes in each cluster."""
        return np.array([np.bincount(owner, values**2, self.n_clusters) for values, owner in parts])

    def sizes(self, rows: Array, weights: Array, groups: Array, count: int) -> Array:
        """Return for each component a number proportional to its variance in each group's sum.

        ``weights`` has a line for each scale. The numbers compare sums over the same periods.
        """
        sizes = np.zeros((len(self.components), count))
        for size, component in zip(sizes, self.components, strict=True):
            if component.is_shared:
                units = self.clusters[rows] if component.rho else self.cells[rows]
            else:
                units = self.panel.entity[rows] if component.rho else rows
            keys, codes = np.unique(units * count + groups, return_inverse=True)
            size += np.bincount(
                keys % count, np.bincount(codes, weights[component.scale]) ** 2, count
            )
        return sizes
