"""The records of bootstrap draws, and of the confidence intervals that they give."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import listed, warn
from ifepanel._options import check_alpha


@dataclass(frozen=True)
class Plan:
    """The options that determine a set of bootstrap draws, given the fit."""

    reps: int
    seed: int
    start: str
    draw_penalty: float | None


@dataclass(frozen=True)
class Draws:
    """The estimation errors of the successful draws, in the coefficients and the partial effects.

    An estimation error is a refit's value minus that of the model which generated its data.
    ``numbers`` identifies the draws, and ``effects`` refers to the partial effects summed over the
    rows. ``misspecification`` is a warning if the data clearly violate the bootstrap's assumptions.
    """

    plan: Plan
    numbers: Array
    coefficients: Array
    effects: Array
    n_retried: int
    misspecification: str | None = None

    @property
    def n_failed(self) -> int:
        return self.plan.reps - len(self.numbers)


def check_enough(n_draws: int, alpha: float) -> None:
    check_alpha(alpha)
    needed = math.ceil(2 / alpha - 1 - 1e-9)
    if n_draws < needed:
        raise ValueError(
            f"There are too few bootstrap draws: a {100 * (1 - alpha):g}% confidence interval "
            f"needs at least {needed}, and there are {n_draws}. Increase reps or alpha."
        )


@dataclass(frozen=True)
class Reflection:
    """Draws reflected about the estimate, whose order statistics are confidence limits.

    Each column of ``values`` is sorted. ``at_limit`` marks the values that fell outside the range
    of the transformation.
    """

    names: list[str]
    transform: str
    values: Array
    at_limit: Array

    def without(self, columns: Array) -> Reflection:
        """Set the confidence intervals of the estimates in a mask to NaN."""
        return replace(self, values=np.where(columns, np.nan, self.values))

    def interval(self, alpha: float) -> Array:
        n_draws = len(self.values)
        check_enough(n_draws, alpha)
        # These order statistics invert the empirical CDF; reflection reverses their order.
        ends = [n_draws - math.ceil(n_draws * p - 1e-9) for p in (1 - alpha / 2, alpha / 2)]
        if (limited := self.at_limit[ends].any(axis=0)).any():
            warn(
                f"For {listed(np.array(self.names)[limited])}, a confidence limit lies outside "
                f"the range of the {self.transform} transformation, and is set to the end of that "
                "range. Try another transform."
            )
        return self.values[ends].T

    def pvalues(self) -> Array:
        """Return the lowest level at which each interval excludes zero, at least 1 / draws."""
        n_draws = len(self.values)
        below = (self.values <= 0).sum(axis=0)
        above = (self.values >= 0).sum(axis=0)
        # On one side the interval excludes zero at that level itself, and not only above it.
        level = 2 * np.minimum(below * (1 - 1e-12), above) / n_draws
        return np.where(np.isnan(self.values[0]), np.nan, np.clip(level, 1 / n_draws, 1))
