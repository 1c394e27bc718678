"""The checked sample: the panel, its labels, and the way back to the user's rows."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._changes import Changes
from ifepanel._input.data.calendars import unordered_message
from ifepanel._input.data.columns import take
from ifepanel._input.design.absorbed import Effect
from ifepanel._input.design.changes import build_changes, plan_changes
from ifepanel._input.design.recipe import Design, Factor
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._input.formula.parse import Structure
from ifepanel._input.lags import outcome_lags
from ifepanel._panel import Panel, linked_parts


@dataclass(frozen=True)
class Dimension:
    """Entities or periods: those in the fit, those separated, and those that never vary.

    ``component`` numbers the connected part of the panel that each label lies in.
    """

    name: str
    labels: pd.Index
    separated: pd.Index
    constant: pd.Index
    component: Array


@dataclass(frozen=True)
class Counts:
    """What became of the input rows. ``separated_weight`` is in units of the mean weight."""

    used: int
    missing: int
    without_lag: int
    separated: int
    zero_weight: int
    separated_weight: float


@dataclass
class Rows:
    """Everything that has one entry for each row, and so goes with ``remove_data``.

    ``positions`` gives the input row of each panel row. In panel order, ``data`` holds
    the regressors' variables, and ``values`` the factors that are not plain columns.
    ``unfitted`` holds the input rows that lack only an outcome or a weight.
    """

    panel: Panel
    positions: Array
    index: pd.Index
    data: dict[str, pd.Series]
    values: dict[str, Array]
    unfitted: Panel
    unfitted_positions: Array
    changes: Changes | None = None


@dataclass
class Sample:
    family: str
    formula: str | None
    structure: Structure
    outcome: Expression
    design: Design
    lags: list[Lag]
    # "offset" or "exposure", each with its column's name, or None if it was an array
    offsets: dict[str, str | None]
    entities: Dimension
    periods: Dimension
    steps: Array | None
    counts: Counts
    kept_rows: Rows | None
    offset_terms: list[Expression] = field(default_factory=list)
    effects: list[Effect] = field(default_factory=list)
    weights: str | None = None
    # For each pair of groupings, the connected part that each of their levels lies in
    links: list[tuple[Array, Array]] | None = None

    @property
    def rows(self) -> Rows:
        if self.kept_rows is None:
            raise ValueError(
                "This needs the data, which were removed from the results. Compute it before "
                "remove_data, or fit the model again."
            )
        return self.kept_rows

    @property
    def panel(self) -> Panel:
        return self.rows.panel

    @property
    def dynamic(self) -> bool:
        return any(outcome_lags(self.lags, self.outcome))

    @property
    def effect_names(self) -> list[str]:
        sides = {"entity": self.entities.name, "time": self.periods.name}
        wanted = {"entity": self.structure.entity_effects, "time": self.structure.time_effects}
        sides |= {effect.side: effect.name for effect in self.effects if effect.side}
        main = [name for side, name in sides.items() if wanted[side]]
        return main + [effect.name for effect in self.effects if not effect.side]

    @property
    def has_level(self) -> bool:
        """Whether an additive effect or an intercept gives the index a level."""
        return bool(self.effect_names) or not {"Intercept", "const"}.isdisjoint(self.design.names)

    def values(self) -> dict[str, Array]:
        """Return every factor's values in the rows used."""
        rows = self.rows
        return {
            name: rows.values[name] if name in rows.values else factor(rows.data)
            for name, factor in self.design.factors.items()
        }

    def settle(self) -> None:
        """Work out what prediction and partial effects need to know, while the rows are here."""
        if self.kept_rows is None:
            return
        for name, factor in self.design.factors.items():
            if factor.rowwise is None:
                factor.rowwise = factor.expression.is_column or self._is_rowwise(name, factor)
        if self.links is None:
            pairs = itertools.combinations(self.panel.groupings if self.effects else [], 2)
            self.links = [linked_parts(*pair) for pair in pairs]

    def _is_rowwise(self, name: str, factor: Factor) -> bool:
        values, n = self.rows.values[name], self.counts.used
        # Two sets of rows, since one may happen to hold the mean or the maximum of all.
        for some in (np.arange(first, n, 2)[: n // 3] for first in (0, 1)):
            try:
                alone = factor(take(self.rows.data, some, factor.expression.variables))
            except ValueError:
                return False
            if alone.shape != values[some].shape or not np.allclose(alone, values[some], 1e-6, 0):
                return False
        return True

    def changes(self) -> Changes:
        rows = self.rows
        if rows.changes is None:
            self.settle()
            values = self.values()
            plan = plan_changes(self.design, rows.data, values)
            rows.changes = build_changes(self.design, rows.data, values, plan)
        return rows.changes

    def require_steps(self, need: str) -> Array:
        if self.steps is None:
            raise ValueError(unordered_message(self.periods.labels, self.periods.name, need))
        return self.steps
