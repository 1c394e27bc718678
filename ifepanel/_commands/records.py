"""What a fit leaves behind, for all the results that come from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ifepanel._arrays import Array
from ifepanel._commands.predict import freedom_of
from ifepanel._input.sample import Sample
from ifepanel._kernels import Solution
from ifepanel._messages import Caution
from ifepanel._optimize.fit import Settings
from ifepanel._optimize.identification import Freedom
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._statistics import profile
from ifepanel._statistics.bootstrap import Draws, Plan
from ifepanel._statistics.covariance import Covariance
from ifepanel._statistics.effects import Effects
from ifepanel._statistics.intervals import Reflection


@dataclass(frozen=True)
class Point:
    """A full set of parameters, and how well it fits."""

    theta: Parameters
    llf: float
    objective: float

    @classmethod
    def of(cls, panel: Panel, solution: Solution) -> Point:
        return cls(solution.theta, panel.loglike(solution.loss), profile.objective(panel, solution))


@dataclass(frozen=True)
class Optima:
    """The distinct end points of the starts, the best first; ``unit`` is the dispersion."""

    objectives: Array
    slopes: Array
    runs: Array
    converged: Array
    unit: float


@dataclass(frozen=True)
class SlopePath:
    """The slopes and their errors by count, and how far they ``drift`` if they never settle."""

    names: list[str]
    slopes: Array
    errors: Array
    drift: Array
    reason: str
    cautions: list[Caution]


@dataclass(frozen=True)
class Selection:
    """A choice of the number of factors, and the first ``max_factors + 1`` singular values.

    The ratio rule has its penalty ``phi``, and the ``shrinkage`` of each singular value
    by it. The other methods have ``figures`` for each count from zero, and the robust one
    its ``path``.
    """

    n_factors: int
    singular_values: Array
    phi: float | None = None
    shrinkage: float | None = None
    method: str = "ratio"
    figures: dict[str, Array] = field(default_factory=dict)
    path: SlopePath | None = None


@dataclass(frozen=True)
class Estimate:
    """Slopes or average effects, before or after a correction.

    ``plan`` names the draws that belong to it. ``reflection`` gives the intervals of a
    bootstrap correction. Others can have their own degrees of freedom ``df``, and a
    ``bias_bound`` that widens them. ``facts`` and ``notes`` describe it in the summary.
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

    @property
    def params(self) -> Array:
        return self.uncorrected - self.bias


@dataclass(frozen=True)
class Robust:
    """The robust slopes and average effects of one plan."""

    plan: Plan
    slopes: Estimate
    averages: Estimate | None


@dataclass
class Custom:
    """Effects other than the design's own, and their draws. ``effects`` is not saved.

    ``scale`` names a kind of elasticity; those are averaged over the rows used alone.
    """

    effects: Effects | None = None
    draws: list[Draws] = field(default_factory=list)
    scale: str | None = None


@dataclass
class Kept:
    """What results compute when first asked, and share.

    ``null`` holds the log-likelihood with a constant alone, and with nothing.
    ``latest`` keeps a correction's refits for its partial effects, and is not saved.
    """

    averages: Estimate | None = None
    skipped_effects: dict[str, str] = field(default_factory=dict)
    draws: list[Draws] = field(default_factory=list)
    robust: list[Robust] = field(default_factory=list)
    null: tuple[float, float] | None = None
    freedom: Freedom | None = None
    latest: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Fitted:
    """One uncorrected fit. Its ``cautions`` hold for every result that comes from it."""

    sample: Sample
    settings: Settings
    point: Point
    slopes: Estimate
    iterations: int
    covariance: Covariance
    scale: float
    n_parameters: int
    unidentified: Array
    selection: Selection | None
    optima: Optima | None
    has_level: bool
    cautions: list[Caution]
    kept: Kept = field(default_factory=Kept)

    def freedom(self) -> Freedom:
        self.kept.freedom = self.kept.freedom or freedom_of(self.sample, self.point.theta)
        return self.kept.freedom

    def require_slopes(self, need: str) -> None:
        if not self.slopes.names:
            raise ValueError(f"{need} needs regressors, and this model has none.")

    def require_converged(self, need: str) -> None:
        if not self.slopes.converged:
            raise ValueError(
                f"{need} needs a converged fit, and this one is not. Fit again with a larger "
                "maxiter or penalty, or with fewer factors."
            )
