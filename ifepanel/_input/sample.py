"""The checked sample: the panel, its labels, and the way back to the user's rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifepanel._families import Array
from ifepanel._inference.effects import DesignEffects
from ifepanel._inference.recursion import Recursion
from ifepanel._input.changes import LaggedOutcomes, build_effects, plan_effects
from ifepanel._input.design import Design
from ifepanel._input.expressions import Expression, Lag
from ifepanel._input.formula import Structure
from ifepanel._input.ids import unordered_message
from ifepanel._input.lags import outcome_lags
from ifepanel._messages import listed
from ifepanel._panel import Panel, earlier_rows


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
    """What became of the input rows."""

    used: int
    missing: int
    without_lag: int
    separated: int


@dataclass
class Rows:
    """Everything that has one entry for each row, and so goes with ``remove_data``.

    ``positions`` gives the input row of each panel row, and ``data`` the formula's
    variables in panel order. ``spare`` holds the input rows that lack only the outcome.
    """

    panel: Panel
    positions: Array
    index: pd.Index
    data: dict[str, pd.Series]
    spare: Panel
    spare_positions: Array
    effects: DesignEffects | None = None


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

    def effects(self) -> DesignEffects:
        rows = self.rows
        if rows.effects is None:
            plan = plan_effects(self.design, rows.data)
            rows.effects = build_effects(rows.panel.family, self.design, rows.data, plan)
        return rows.effects

    def require_steps(self, need: str) -> Array:
        if self.steps is None:
            raise ValueError(unordered_message(self.periods.labels, self.periods.name, need))
        return self.steps

    def recursion(self) -> Recursion | None:
        """Return how to simulate the lagged outcomes, if there are any."""
        own, tangled = outcome_lags(self.lags, self.outcome)
        if tangled:
            raise ValueError(
                f"The bootstrap cannot simulate {listed(tangled)}, which depends on the outcome "
                f"without being its lag. Write it as a function of lag({self.outcome.name}, k), or "
                "make the outcome a column of its own."
            )
        if not own:
            return None
        panel, data = self.panel, self.rows.data
        step = self.require_steps("lag()")[panel.time]
        sources = [earlier_rows(panel.entity, step, lag.k) for lag in self.lags if lag.name in own]
        observed = [np.asarray(data[name], dtype=float) for name in own]
        return Recursion(LaggedOutcomes(self.effects(), self.design, data, own), sources, observed)
