"""A working covariance of the untreated outcomes, fitted to the residuals.

It is a sum of components. Each is an AR(1) over time, with a standard deviation in each row, and
belongs to the entity, to a subgroup of its cluster, or to the whole cluster. The standard
deviations follow the outcome's sampling variance, the weights, or the mean, so that small entities
can be noisy while large ones drift. Each row also has a variance multiplier.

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

from ifepanel._arrays import Array, crossed, is_nested
from ifepanel._panel import Panel
from ifepanel._treatment.common_effect import relative_slopes
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.imputation import Imputed
from ifepanel._treatment.levels import levels_of, siblings
from ifepanel._treatment.multipliers import Multipliers
from ifepanel._treatment.own_slopes import own_effects_with_slopes, without_own_effects

_MOST_MOMENTS = 40_000  # of each kind


@dataclass(frozen=True)
class Component:
    """An AR(1) with this ``variance``, times the rows' ``scale`` of that number."""

    scale: int
    rho: float
    level: int  # of the rows that share it; 0 for an entity
    variance: float = 0.0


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


class WorkingCovariance:
    """Fitted to the ``visible`` rows' residuals from a ``fit``, whose ``leverage`` is given.

    The groups of a ``grouping`` can differ in their noise, and have their own shocks in a cluster.
    """

    def __init__(
        self,
        panel: Panel,
        steps: Array,
        clusters: Array,
        fit: Imputed,
        visible: Array,
        leverage: Array,
        grouping: Array | None = None,
    ) -> None:
        self.panel, mean = panel, fit.mean
        self.clusters = clusters
        self.n_clusters = int(clusters.max()) + 1
        time = steps[panel.time] / max(float(np.median(np.diff(steps))), 1.0)
        self._levels = levels_of(panel, time, clusters, grouping)
        self._rows = self._levels[0].series
        # Where entities are observed once, their cluster has the history.
        self.is_panel = panel.follows_entities
        history = panel.entity if self.is_panel else clusters
        trials = np.ones(len(mean)) if panel.trials is None else panel.trials
        events = trials * panel.y
        self.counts_events = bool(panel.family.extremes) and np.allclose(events, events.round(), 0)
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
        self._residuals, self._usable, self._mean_slopes = residuals, usable, scales[0].copy()
        self._own_slopes = own_effects_with_slopes(panel, fit.theta, clusters)
        self._pairs, self._expected_changes = self._compared_changes(residuals, scales, usable)
        ratios = self._relative_changes(residuals)
        self._multipliers = Multipliers(panel, clusters, grouping, self._pairs, ratios)

    @functools.cached_property
    def own_effects(self) -> list[Array]:
        """The codes of the fixed effects that lie within clusters; in a panel, none."""
        if self.is_panel:
            return []
        effects = [effect.codes for effect in self.panel.absorbed if effect.side is None]
        return [codes for codes in effects if is_nested(codes, self.clusters)]

    @functools.cached_property
    def peer_groups(self) -> Array | None:
        """The codes of the finest effect such as ``region^year``, if the model has one."""
        by_period = [
            effect.codes
            for effect in self.panel.absorbed
            if effect.side is None
            and is_nested(effect.codes, self.panel.time)
            and not is_nested(effect.codes, self.clusters)
        ]
        return max(by_period, key=np.max) if by_period else None

    @functools.cached_property
    def shared_cells(self) -> Array | None:
        """The codes of each cluster's periods, unless it is one entity or effects absorb those."""
        cells = crossed(self.clusters, self.panel.time)
        is_absorbed = any(is_nested(effect.codes, cells) for effect in self.panel.absorbed)
        return None if is_absorbed or self.n_clusters == self.panel.n_entities else cells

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
        """Move some rows' imputed means towards their outcomes, if those are the noisier.

        A rare outcome's variance follows a poorly known level. Without an effect, an entity's rows
        in a group say as much about that level as its history does. An effect must not pass for a
        level, so the move is at most two sampling errors, and never lowers the variance.
        """
        panel, bounded = self.panel, self.panel.family.bounded
        if not (self.is_panel and self._reaches_a_limit):
            return mean
        codes, history = crossed(groups, panel.entity[rows]), self._history[rows]
        trials = np.ones(len(rows)) if panel.trials is None else panel.trials[rows]
        total_gap, added = (
            np.bincount(codes, trials * values)[codes]
            for values in (panel.y[rows] - mean, ~self._visible[rows])
        )
        # The sampling error is that at the moved mean, as in a score interval.
        event = (1.0 if bounded else self._least_outcome) / history
        slopes = relative_slopes(panel.family, mean)
        limit = 2 * (event + np.sqrt(event * slopes + event**2))
        pooled = mean + np.clip(total_gap / (history + added), -limit, limit)
        pooled = np.clip(pooled, 0, 1 if bounded else None)
        return np.where(relative_slopes(panel.family, pooled) > slopes, pooled, mean)

    @functools.cached_property
    def _reaches_a_limit(self) -> bool:
        return bool(np.isin(self.panel.y[self._visible], self.panel.family.extremes).any())

    @functools.cached_property
    def _least_outcome(self) -> float:
        y = self.panel.y
        return float(y[self._visible & (y > 0)].min(initial=y.max()))

    def _candidates(self, n_scales: int) -> list[Component]:
        rhos = TREATMENT.autocorrelations if self.is_panel else (0.0,)
        if self.is_panel and not self.panel.entity_effects:
            rhos = (*rhos, 1.0)
        candidates = [Component(scale, rho, 0) for scale in range(n_scales) for rho in rhos]
        for level in range(1, len(self._levels)):
            candidates += [Component(0, rho, level) for rho in TREATMENT.autocorrelations]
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
        is_shared = [level.units[later] == level.units[earlier] for level in self._levels]
        columns = []
        for component in components:
            a, b = scales[component.scale, later], scales[component.scale, earlier]
            correlation = component.rho**distance * is_shared[component.level]
            columns.append(a**2 + b**2 - 2 * a * b * correlation)
        return _Moments((residuals[later] - residuals[earlier]) ** 2, np.transpose(columns))

    def _cell_moments(
        self,
        level: int,
        residuals: Array,
        scales: Array,
        usable: Array,
        components: list[Component],
    ) -> Iterator[_Moments]:
        """Changes in a cluster's mean, or the differences between two of its subgroups' changes."""
        cells, series = self._levels[level].cells, self._levels[level].series
        weights = self.panel.weighted(1.0 * usable)
        totals = np.bincount(cells, weights)
        shares = weights / (totals + 1e-300)[cells]
        means = np.bincount(cells, shares * residuals)
        if np.mean(np.abs(means[totals > 0]) <= 1e-7 * np.abs(residuals).max()) > 0.5:
            return  # the effects absorb the cluster's shocks
        sizes = np.zeros((len(components), len(means)))
        for size, component in zip(sizes, components, strict=True):
            shocks = self._levels[min(component.level, level)].cells
            weighted = shares * scales[component.scale]
            squares = weighted * np.bincount(shocks, weighted)[shocks]
            size += np.sqrt(np.bincount(cells, squares))
        rows = self._rows.pairs(usable, 1)
        retained = np.count_nonzero(np.diff(cells[np.array(rows)], axis=0) == -1) / max(
            np.bincount(cells, usable)[series.pairs(totals > 0, 1)[0]].sum(), 1
        )
        rhos, owners = np.array([(c.rho, c.level) for c in components]).T[..., None]
        for lag in TREATMENT.matched_lags:
            later, earlier = series.pairs(totals > 0, lag)
            distance = series.time[later] - series.time[earlier]
            correlation = rhos**distance * np.where(owners, 1, min(retained, 1))
            a, b = sizes[:, later], sizes[:, earlier]
            changes, expected = means[later] - means[earlier], a**2 + b**2 - 2 * a * b * correlation
            if level + 1 < len(self._levels):  # the cluster's shocks would drown the subgroups'
                i, j = siblings(self._levels[level], later, earlier)
                common = a[:, i] * a[:, j] + b[:, i] * b[:, j]
                common -= (a[:, i] * b[:, j] + b[:, i] * a[:, j]) * correlation[:, i]
                changes = changes[i] - changes[j]
                expected = expected[:, i] + expected[:, j] - 2 * common * (owners > level)
            yield _Moments(changes**2, np.maximum(expected, 0.0).T)

    def _neighbours(self, usable: Array) -> tuple[Array, Array]:
        """Pair each row with its entity's last, or in cross sections with another of its cell."""
        if self.is_panel:
            return self._rows.pairs(usable, 1)
        rows, cells = np.flatnonzero(usable), self._levels[-1].cells
        rows = rows[np.argsort(cells[rows], kind="stable")]
        same = np.diff(cells[rows]) == 0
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
        for level in range(1, len(self._levels)):
            moments += self._cell_moments(level, residuals, scales, usable, components)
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

    def _compared_changes(
        self, residuals: Array, scales: Array, usable: Array
    ) -> tuple[Array, Array]:
        """Return pairs of rows, and the expectation of each pair's squared change."""
        pairs = np.array(self._neighbours(usable))
        if self.is_panel:  # longer changes show the entities that drift
            pairs = np.hstack([pairs, self._rows.pairs(usable, TREATMENT.drift_lag)])
        moments = self._row_moments(residuals, scales, (pairs[0], pairs[1]), self.components)
        variances = [component.variance for component in self.components]
        return pairs, moments.expected @ variances + 1e-300

    def _relative_changes(self, residuals: Array) -> Array:
        later, earlier = self._pairs
        return (residuals[later] - residuals[earlier]) ** 2 / self._expected_changes

    def multipliers(self, hidden: Array) -> Array:
        """Return each row's variance multiplier, from the rows that are not hidden."""
        weights = self.panel.weighted(1.0 * (self._usable & ~hidden))
        residuals = without_own_effects(
            self._own_slopes, self._residuals, weights, self._mean_slopes
        )
        return self._multipliers(hidden, self._relative_changes(residuals))

    def on_innovations(self, weights: Array, scales: Array) -> list[tuple[Array, Array]]:
        """Return for each component the weights on its innovations, and their clusters.

        The variance of sum(weights * y) is the sum of all their squares.
        """
        parts = []
        for component in self.components:
            scaled = weights * scales[component.scale] * np.sqrt(component.variance)
            level = self._levels[component.level]
            by_cell = np.bincount(level.cells, scaled) if component.level else scaled
            parts.append((level.series.on_innovations(by_cell, component.rho), level.clusters))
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
            level = self._levels[component.level]
            units = (level.units if component.rho else level.cells)[rows]
            keys, codes = np.unique(units * count + groups, return_inverse=True)
            size += np.bincount(
                keys % count, np.bincount(codes, weights[component.scale]) ** 2, count
            )
        return sizes
