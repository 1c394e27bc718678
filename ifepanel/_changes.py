"""How each original variable moves the design, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array


@dataclass(frozen=True)
class Setting:
    """The design ``columns`` that are not zero, and their ``values``: one row, or one for each.

    ``offset`` is what the setting adds to the offset, and ``redundant`` the design's
    stand-in for its dropped columns.
    """

    columns: Array
    values: Array
    offset: Array
    redundant: Array

    def index(self, slopes: Array) -> Array:
        """Return the setting's part of the index, for one set of slopes or for stacked ones."""
        return slopes[..., self.columns].dot(self.values.T) + self.offset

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

    def along(self, direction: Array) -> Array:
        """Return the move of the index under slopes that end with one for the dropped columns."""
        ends = [s.values @ direction[s.columns] + s.redundant for s in (self.high, self.low) if s]
        return ends[0] - ends[1] if self.low else ends[0]


@dataclass(frozen=True)
class Changes:
    """A design's partial effects. ``skipped`` gives the reason for each one left out."""

    changes: list[Change]
    skipped: dict[str, str]
