"""The records of estimates, and of the choice of their covariance."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import Caution
from ifepanel._records.draws import Draws, Plan, Reflection


@dataclass(frozen=True)
class Covariance:
    """A choice of covariance estimator.

    ``groups`` holds up to three arrays of cluster codes or, for Driscoll-Kraay, each row's time
    step. ``use_t`` is None if the family decides. ``separated_weights`` holds the total weight of
    each cluster's perfectly predicted rows; clusters that have no other rows come last.
    """

    kind: str = "nonrobust"
    cluster_names: tuple[str, ...] = ()
    groups: tuple[Array, ...] = ()
    n_clusters: int | None = None
    maxlags: int | None = None
    small_sample: bool = True
    use_t: bool | None = None
    separated_weights: tuple[Array, ...] = ()

    @property
    def is_clustered(self) -> bool:
        return self.kind in ("cluster", "jackknife")

    @property
    def cluster_label(self) -> str:
        return " and ".join(self.cluster_names)

    @property
    def description(self) -> str:
        """The name of the estimator in tables."""
        return {
            "cluster": f"clustered by {self.cluster_label}",
            "jackknife": f"jackknife by {self.cluster_label}",
            "driscoll-kraay": f"Driscoll-Kraay, {self.maxlags} lags",
        }.get(self.kind, self.kind)


@dataclass(frozen=True)
class Region:
    """The range of each function over the Wald confidence region, by the region's radius.

    ``lower`` and ``upper`` have a row for each of the ``radii``, which start at zero.
    """

    radii: Array
    lower: Array
    upper: Array

    def _interpolate_end(self, ends: Array, radius: float) -> float:
        # The radius over the distance from the estimate is linear in the radius for a ratio.
        distances = ends[1:] - ends[0]
        if not (distances.all() and ends.all()):
            return float(np.interp(radius, self.radii, ends))
        if np.isinf(ends[min(int(np.searchsorted(self.radii, radius)), len(ends) - 1)]):
            return float(ends[-1])
        return float(
            ends[0] + radius / np.interp(radius, self.radii[1:], self.radii[1:] / distances)
        )

    def interval(self, radius: Array | float) -> Array:
        radii = np.broadcast_to(radius, self.lower.shape[1])
        columns = zip(self.lower.T, self.upper.T, radii, strict=True)
        return np.array(
            [
                [self._interpolate_end(low, r), self._interpolate_end(high, r)]
                for low, high, r in columns
            ]
        )

    def radius_of_zero(self) -> Array:
        """Return the smallest radius at which each interval contains zero."""
        inside = np.full(self.lower.shape[1], 1e3)
        outside = np.zeros(len(inside))
        for _ in range(50):
            middle = (inside + outside) / 2
            lower, upper = self.interval(middle).T
            contains = (lower <= 0) & (upper >= 0)
            inside = np.where(contains, middle, inside)
            outside = np.where(contains, outside, middle)
        return np.where(np.isnan(self.lower[0]), np.nan, inside)


@dataclass(frozen=True)
class Estimate:
    """Coefficients or average partial effects, before or after a bias correction.

    ``plan`` identifies the bootstrap draws that belong to the estimate. ``reflection`` gives the
    confidence intervals of a bootstrap correction, and ``region`` those of a nonlinear function.
    Other corrections can set the degrees of freedom ``df``, and a ``bias_bound`` that widens the
    intervals. ``details`` holds the robust correction's statistics. ``facts`` and ``notes`` are
    text for the summary, and nothing is read back from them.
    """

    names: list[str]
    uncorrected: Array
    bias: Array
    cov: Array
    converged: bool
    correction: str | None = None
    bandwidth: int | None = None
    plan: Plan | None = None
    n_failed: int = 0
    reflection: Reflection | None = None
    lmbda: str | float = "skewness"
    df: float | None = None
    bias_bound: Array | None = None
    n_weak: int | None = None
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    region: Region | None = None

    @property
    def params(self) -> Array:
        return self.uncorrected - self.bias


@dataclass(frozen=True)
class Robust:
    """The robustly corrected coefficients and average partial effects from one set of draws."""

    plan: Plan
    coefficients: Estimate
    averages: Estimate | None


@dataclass
class Custom:
    """Partial effects other than the default ones, and their draws. ``effects`` is not saved.

    ``scale`` is the ``method`` of ``get_margeff``, or None for a user's function.
    """

    effects: Any = None
    draws: list[Draws] = field(default_factory=list)
    scale: str | None = None
