"""The record of a fit, which all the results that derive from it share."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._input.sample import Sample
from ifepanel._kernels import Solution, single_blas_thread
from ifepanel._messages import Caution
from ifepanel._optimize import profile
from ifepanel._optimize.fit import Settings
from ifepanel._optimize.identification import NullDirection, find_null_direction
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._records.draws import Draws
from ifepanel._records.estimates import Covariance, Estimate, Robust
from ifepanel._records.selection import Selection


@dataclass(frozen=True)
class Point:
    """A full set of parameters, with its log-likelihood and its objective."""

    theta: Parameters
    llf: float
    objective: float

    @classmethod
    def of(cls, panel: Panel, solution: Solution) -> Point:
        return cls(solution.theta, panel.loglike(solution.loss), profile.objective(panel, solution))


@dataclass(frozen=True)
class Optima:
    """The distinct points at which the starts ended, best first."""

    objectives: Array
    coefficients: Array
    runs: Array
    converged: Array
    dispersion: float


@dataclass
class ResultCache:
    """Quantities that are computed on first use, and shared between the results of a fit.

    ``null`` holds the log-likelihoods of the models with only a constant and with no parameters.
    ``latest`` keeps a correction's refits for its partial effects, and is not saved.
    """

    averages: Estimate | None = None
    skipped_effects: dict[str, str] = field(default_factory=dict)
    draws: list[Draws] = field(default_factory=list)
    robust: list[Robust] = field(default_factory=list)
    null: tuple[float, float] | None = None
    null_direction: NullDirection | None = None
    latest: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Fitted:
    """One uncorrected fit. Its ``cautions`` hold for every result that comes from it.

    If the data chose the factors, ``without_factors`` has the estimates of the model with none.
    """

    sample: Sample
    settings: Settings
    point: Point
    coefficients: Estimate
    iterations: int
    covariance: Covariance
    scale: float
    n_parameters: int
    unidentified: Array
    selection: Selection | None
    optima: Optima | None
    has_level: bool
    cautions: list[Caution]
    cache: ResultCache = field(default_factory=ResultCache)
    without_factors: Estimate | None = None

    def null_direction(self) -> NullDirection:
        if self.cache.null_direction is None:
            self.cache.null_direction = null_direction_of(self.sample, self.point.theta)
        return self.cache.null_direction

    def require_coefficients(self, need: str) -> None:
        if not self.coefficients.names:
            raise ValueError(f"{need} needs regressors, and this model has none.")

    def require_converged(self, need: str) -> None:
        if not self.coefficients.converged:
            raise ValueError(
                f"{need} needs a converged fit, and this fit did not converge. Fit again with a "
                "larger maxiter, a larger penalty or fewer factors."
            )


def null_direction_of(sample: Sample, theta: Parameters) -> NullDirection:
    redundant = np.zeros(len(sample.panel.y))
    n = len(sample.panel.y)
    if sample.design.dropped:
        redundant = sample.design.matrix(sample.evaluated_formula().values, n, with_redundant=True)[
            :, -1
        ]
    with single_blas_thread():
        return find_null_direction(sample.panel, theta, redundant)
