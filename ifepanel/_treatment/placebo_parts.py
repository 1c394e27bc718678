"""Measure a *part*, which is one treated cluster's share in one estimate, in it or in a donor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ifepanel._arrays import Array
from ifepanel._treatment.assignment import Matcher
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.effect_noise import FittedEffect, noise_of_peers
from ifepanel._treatment.records import Contrast
from ifepanel._treatment.working_covariance import WorkingCovariance


class _Measurements(NamedTuple):
    """Each part's mean gap and imputed mean, and three measures of its size.

    ``drift`` is that of a drift in the index. The last two are the working covariance's, with a
    line for each of its components. ``peers`` is the variance multiplier of the part's controls.
    """

    gaps: Array
    imputed: Array
    drift: Array
    peers: Array
    with_multipliers: Array
    without_multipliers: Array


N_MEASURES = len(_Measurements._fields)


class PlaceboFit(NamedTuple):
    """A fit's means, the rows that it does not see, and the variance multipliers without those."""

    mean: Array
    hidden: Array
    multipliers: Array
    peers: Array
    own_effects: list[FittedEffect]

    @classmethod
    def of(cls, working: WorkingCovariance, mean: Array, hidden: Array) -> PlaceboFit:
        multipliers = working.multipliers(hidden)
        peers = noise_of_peers(working, ~hidden, multipliers)
        own_effects = FittedEffect.all_of(working, mean, ~hidden, multipliers)
        return cls(mean, hidden, multipliers, peers, own_effects)


def count_periods_seen(working: WorkingCovariance, visible: Array) -> Array:
    """Count for each cluster the periods in which it has a visible row."""
    n_periods = working.panel.n_periods
    cells = np.unique(working.clusters[visible] * n_periods + working.panel.time[visible])
    return np.bincount(cells // n_periods, minlength=working.n_clusters)


@dataclass(frozen=True)
class Parts:
    """A contrast's parts. ``of_row`` gives each row's part or -1, and ``cells`` its periods.

    ``history`` counts the periods in which the fit sees each part's cluster.
    ``variance_per_size`` turns the working covariance's sizes into variances, for each part.
    """

    contrast: Contrast
    matcher: Matcher
    of_row: Array
    number: Array
    cluster: Array
    share: Array
    cells: Array
    cell_shares: Array
    history: Array
    variance_per_size: Array | None = None

    @classmethod
    def of(cls, contrast: Contrast, working: WorkingCovariance, wanted: Array) -> Parts:
        panel, clusters, kept = working.panel, working.clusters, wanted[contrast.numbers]
        rows, shares = contrast.rows[kept], contrast.shares[kept]
        keys = contrast.numbers[kept] * working.n_clusters + clusters[rows]
        keys, codes = np.unique(keys, return_inverse=True)
        of_row = np.full(len(clusters), -1)
        share = np.bincount(codes, shares)
        of_row[rows] = codes
        cells, places = np.unique(codes * panel.n_periods + panel.time[rows], return_inverse=True)
        matcher = Matcher(panel, clusters, contrast.hidden, contrast.fit.mean, contrast.grouping)
        number, cluster = np.divmod(keys, working.n_clusters)
        cell_shares = np.bincount(places, shares / share[codes])
        history = count_periods_seen(working, ~contrast.hidden)[cluster]
        return cls(contrast, matcher, of_row, number, cluster, share, cells, cell_shares, history)

    def is_too_noisy(self, history: Array) -> Array:
        """Mask the parts whose level a ``history`` of so few periods would measure far worse."""
        of_average = np.bincount(self.cells // self.matcher.panel.n_periods, self.cell_shares**2)
        own, other = (of_average + 1 / np.maximum(count, 1) for count in (self.history, history))
        return own < TREATMENT.least_coverage * other

    def measure(
        self, working: WorkingCovariance, fit: PlaceboFit, rows: Array, parts: Array
    ) -> _Measurements:
        """Measure each part in these rows. Its gap is NaN if they miss too many of its periods."""
        panel, mean, multipliers = working.panel, fit.mean, fit.multipliers
        count = len(self.share)
        imputed = ~np.isnan(mean[rows])
        rows, parts = rows[imputed], parts[imputed]
        is_seen = np.isin(self.cells, parts * panel.n_periods + panel.time[rows])
        coverage = np.bincount(self.cells // panel.n_periods, self.cell_shares * is_seen)
        weights = np.ones(len(rows)) if panel.weights is None else panel.weights[rows]
        weights = weights / np.bincount(parts, weights, count)[parts]
        gaps = np.bincount(parts, weights * (panel.y[rows] - mean[rows]), count)
        scaled = weights * working.scales(working.pooled_mean(mean[rows], rows, parts), rows)
        factors = (np.sqrt(multipliers[rows]), 1.0)
        sizes = np.array([working.sizes(rows, scaled * each, parts, count) for each in factors])
        for effect in fit.own_effects:
            sizes += effect.sizes(rows, slopes=scaled[0], sums=parts, count=count)
        return _Measurements(
            gaps=np.where(coverage >= TREATMENT.least_coverage, gaps, np.nan),
            imputed=np.bincount(parts, weights * mean[rows], count),
            drift=np.bincount(parts, scaled[0], count) ** 2,
            peers=np.bincount(parts, weights * fit.peers[rows], count),
            with_multipliers=sizes[0],
            without_multipliers=sizes[1],
        )


def as_variances(parts: Parts, measurements: _Measurements) -> Array:
    """Stack a part's measurements, and then the working variance of each component."""
    assert parts.variance_per_size is not None
    gaps, imputed, drift, peers, *sizes = measurements
    by_component = [parts.variance_per_size * size for size in sizes]
    return np.array([gaps, imputed, drift, peers, *np.sum(by_component, axis=1), *by_component[0]])


def calibrated_parts(
    contrasts: list[Contrast], working: WorkingCovariance, wanted: Array, by_component: Array
) -> tuple[list[Parts], Array]:
    """Return the wanted estimates' parts, and the treated clusters' own measurements of them."""
    calibrated, measured = [], []
    for contrast in (c for c in contrasts if wanted[c.numbers].any()):
        parts = Parts.of(contrast, working, wanted)
        rows = np.flatnonzero(parts.of_row >= 0)
        fit = PlaceboFit.of(working, contrast.fit.mean, contrast.hidden)
        measurements = parts.measure(working, fit, rows, parts.of_row[rows])
        totals = np.array(
            [
                np.bincount(parts.number, parts.share**2 * size, len(wanted))
                for size in measurements.with_multipliers
            ]
        )
        per_size = by_component.T / np.where(totals > 0, totals, np.inf)
        calibrated.append(replace(parts, variance_per_size=per_size[:, parts.number]))
        measured.append(as_variances(calibrated[-1], measurements))
    return calibrated, np.hstack(measured)
