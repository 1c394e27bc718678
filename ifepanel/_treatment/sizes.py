"""How noisy each cluster is, so that a control's error can stand in for a treated cluster's."""

from __future__ import annotations

from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._treatment.records import Analysis
from ifepanel._treatment.schedule import ever

_PRIOR_PERIODS = 2
_POWERS = np.linspace(0, 1.5, 16)


class Volatility:
    """The mean squared change in a cluster's residual from period to period.

    With few periods it leans on what the cluster's size, weight and mean imply.
    """

    def __init__(self, analysis: Analysis) -> None:
        panel, clusters, treated = (
            analysis.sample.panel,
            analysis.inference.clusters,
            analysis.schedule.treated,
        )
        counted = ever(panel.entity, treated)[panel.entity] | ~ever(clusters, treated)[clusters]
        rows = counted & ~treated & ~np.isnan(analysis.base.mean)
        mean, weights = analysis.base.mean[rows], panel.weighted(np.ones(len(rows)))[rows]
        self.n_periods = panel.n_periods
        self.cells, codes = np.unique(
            (clusters * panel.n_periods + panel.time)[rows], return_inverse=True
        )
        totals, owner = np.bincount(codes, weights), self.cells // panel.n_periods
        residuals = np.bincount(codes, weights * (panel.y[rows] - mean)) / totals
        follows = np.diff(owner, prepend=-1) == 0
        squares = np.diff(residuals, prepend=0) ** 2 * follows
        self._squares, self._counts = (np.append(0, np.cumsum(own)) for own in (squares, follows))
        variance = (
            mean * (1 - mean * panel.family.bounded) if panel.family.extremes else 1 + 0 * mean
        )
        # An outcome that has not varied yet can still do so.
        variance = variance + (1.0 if panel.family.bounded else 0.1) * np.median(
            variance[variance > 0]
        )
        implied = np.bincount(codes, weights * variance) / totals**2
        count = int(clusters.max()) + 1
        self._prior = np.bincount(owner, implied, count) / np.maximum(
            np.bincount(owner, None, count), 1
        )
        self._prior *= np.mean(squares[follows] / implied[follows]) if follows.any() else 1.0

    def before(self, clusters: Array, periods: Array) -> Array:
        """Return it for some clusters, each measured before a period."""
        first = np.searchsorted(self.cells, clusters * self.n_periods)
        last = np.searchsorted(self.cells, clusters * self.n_periods + periods)
        total = self._squares[last] - self._squares[first] + _PRIOR_PERIODS * self._prior[clusters]
        return total / (self._counts[last] - self._counts[first] + _PRIOR_PERIODS) + 1e-300


def to_treated_size(errors: Array, volatility: Array, squares: Any, spread: Array) -> Array:
    """Scale placebo errors to the treated clusters, which have the first row of the others.

    Half of an average's variance is foreseen: its clusters' squared weights times a power of
    their ``volatility``, which is fitted to the errors as in Ferman and Pinto. The other half is
    the ``spread`` of its clusters' gaps, so that one outlier among them makes no effect.
    """
    volatility, seen = volatility / np.median(volatility), np.ma.masked_invalid(errors**2)

    def misfit(power: float) -> float:
        logs = np.ma.array(np.log(volatility[1:] ** power @ squares + 1e-300), mask=seen.mask)
        return float(
            np.ma.log((seen * np.ma.exp(-logs.anom(axis=0))).mean(axis=0)).filled(0.0).sum()
        )

    foreseen = volatility ** min(_POWERS, key=misfit) @ squares + 1e-300
    usual = np.mean(spread[1:] / foreseen[1:], axis=0)
    several = np.asarray((squares > 0).sum(axis=0)).ravel() > 1
    variance = foreseen + spread / np.where(several & (usual > 0), usual, np.inf)
    return errors * np.sqrt(variance[0] / variance[1:])
