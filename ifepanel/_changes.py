"""How each original variable moves the design, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array


@dataclass(frozen=True)
class Setting:
    """The design ``columns`` that are not zero, and their ``values``: one row, or one for each."""

    columns: Array
    values: Array

    def index(self, slopes: Array) -> Array:
        return self.values.dot(slopes[self.columns])

    def weighted_sum(self, weights: Array) -> Array:
        return weights.sum() * self.values[0] if len(self.values) == 1 else weights @ self.values

    def spread(self, columns: Array, n: int) -> Array:
        """Return the values in all of the sorted ``columns``."""
        values = np.zeros((n, len(columns)))
        values[:, np.searchsorted(columns, self.columns)] = self.values
        return values


@dataclass(frozen=True)
class Change:
    """One partial effect, of a variable that enters some design ``columns``.

    A contrast sets them to ``high`` and to ``low``. Without ``low``, ``high`` is
    their derivative.
    """

    name: str
    columns: Array
    high: Setting
    low: Setting | None


@dataclass(frozen=True)
class Changes:
    """A design's partial effects. ``skipped`` gives the reason for each one left out."""

    changes: list[Change]
    skipped: dict[str, str]
