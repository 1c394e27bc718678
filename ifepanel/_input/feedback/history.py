"""Look up an entity's outcomes in other periods, for the tests that detect its lags."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from ifepanel._arrays import Array
from ifepanel._input.feedback.rules import (
    Feedback,
)
from ifepanel._panel import Panel

SCREENING_ROWS = (200, 20_000)  # a few rows suffice to rule out nearly every variable
TOLERANCE = 1e-5  # relative to a variable's range, which allows for single precision
LOG_ODDS_AGAINST_CHANCE = np.log(1e6)
MIN_RESIDUAL_DF = 20

Variables = Mapping[str, Array]


class History:
    """Looks up an entity's outcome in other periods, for one ``clock`` (way of counting time)."""

    def __init__(self, panel: Panel, clock: str, times: Array, *, of_successes: bool) -> None:
        self.panel, self.clock, self.of_successes = panel, clock, of_successes
        self.outcome = panel.successes if of_successes else panel.y
        # Long gaps are shortened, so that the keys cannot overflow.
        steps = np.minimum(np.diff(times, prepend=times[0]), 1000)
        self._keys = np.cumsum(np.where(np.diff(panel.entity, prepend=0) > 0, 2000, steps))

    def feedback(self, variable: str, k: int, link: str | None, **details: Any) -> Feedback:
        return Feedback(
            variable, k, link, clock=self.clock, of_successes=self.of_successes, **details
        )

    def evenly_spaced_rows(self, most: int) -> Array:
        count = min(most, len(self.outcome))
        return np.arange(count) * (len(self.outcome) - 1) // max(count - 1, 1)

    def neighbouring_rows(self) -> Array:
        """Return short runs of consecutive rows, spread over the whole panel."""
        starts = self.evenly_spaced_rows(SCREENING_ROWS[0] // 2)
        return np.unique(np.minimum(starts[:, None] + np.arange(10), len(self.outcome) - 1))

    def earlier(self, rows: Array, k: int) -> Array:
        wanted = self._keys[rows] - k
        candidate = np.minimum(np.searchsorted(self._keys, wanted), len(self.outcome) - 1)
        return np.where(self._keys[candidate] == wanted, candidate, -1)

    def pairs(self, rows: Array, k: int) -> tuple[Array, Array]:
        """Return the rows that have an outcome k steps earlier, sorted by it, and that outcome."""
        source = self.earlier(rows, k)
        rows = rows[source >= 0]
        before = self.outcome[source[source >= 0]]
        order = np.argsort(before, kind="stable")
        return rows[order], before[order]


def distinct_histories(panel: Panel, times: dict[str, Array]) -> list[History]:
    """Return a history for each distinct clock, first the one that links the most rows."""
    within = np.diff(panel.entity) == 0
    distinct: dict[str, Array] = {}
    for clock, values in times.items():
        gaps = np.diff(values)[within]
        if not any(np.array_equal(gaps, other) for other in distinct.values()):
            distinct[clock] = gaps
    ranked = sorted(distinct, key=lambda clock: -np.count_nonzero(distinct[clock] == 1))
    scales = [False] if panel.trials is None else [True, False]
    return [History(panel, c, times[c], of_successes=scale) for c in ranked for scale in scales]


def log_orderings(values: Array) -> float:
    """Return the log of the number of distinct orderings of these values.

    A rare dummy has few orderings, and so can be monotone in the lagged outcome by chance.
    """
    counts = np.unique(values, return_counts=True)[1]
    return float(special.gammaln(len(values) + 1) - special.gammaln(counts + 1).sum())


def rounded(coefficient: float) -> float:
    """Round off numerical error, so that a categorical lag reproduces its levels exactly."""
    return float(f"{coefficient:.10g}")
