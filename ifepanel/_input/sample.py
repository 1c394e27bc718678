"""The estimation sample: the panel, its labels, and its mapping to the user's rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._changes import Changes
from ifepanel._families import FAMILIES
from ifepanel._input.data.calendars import SPACING_REMEDY, Calendar, unordered_message
from ifepanel._input.design.absorbed import Effect
from ifepanel._input.design.changes import EvaluatedFormula, build_changes, plan_changes
from ifepanel._input.design.recipe import Design, Factor
from ifepanel._input.feedback.rules import Feedback
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._input.formula.parse import Structure
from ifepanel._messages import Caution, counted, issue_caution, listed
from ifepanel._panel import Panel


@dataclass(frozen=True)
class Dimension:
    """The labels of the entities or of the periods.

    ``labels`` are those in the fit, and ``separated`` those dropped because of separation.
    ``constant`` are those in the fit whose outcomes are all 0, or all 1 if the outcome is bounded.
    """

    name: str
    labels: pd.Index
    separated: pd.Index
    constant: pd.Index


@dataclass(frozen=True)
class Counts:
    """The number of input rows that were used, and that were dropped for each reason.

    ``separated_weight`` is the total weight of the separated rows, in units of the mean weight.
    """

    used: int
    missing: int
    without_lag: int
    separated: int
    zero_weight: int
    separated_weight: float

    @property
    def dropped(self) -> int:
        return self.missing + self.without_lag + self.separated + self.zero_weight


@dataclass(frozen=True)
class Separated:
    """The rows dropped because of separation, which still count in average partial effects."""

    positions: Array
    weights: Array
    data: dict[str, pd.Series]


@dataclass
class Rows:
    """Everything that has one entry for each row, and that ``remove_data`` therefore deletes.

    ``positions`` gives the input row of each panel row. In panel order, ``data`` holds the
    formula's variables, and ``values`` its expressions that are not plain columns. ``unfitted``
    holds the input rows that lack only an outcome or a weight. ``ordinals`` gives each row's
    position in the sorted input, which is what a lag built with pandas' ``shift`` counts.
    ``subset_reorders`` says that ``subset`` listed the rows in another order than the data's.
    """

    panel: Panel
    positions: Array
    index: pd.Index
    data: dict[str, pd.Series]
    values: dict[str, Array]
    unfitted: Panel
    unfitted_positions: Array
    separated: Separated | None
    changes: Changes | None = None
    ordinals: Array | None = None
    subset_reorders: bool = False

    def variable(self, name: str) -> Array:
        """Return the values of a variable, or of a computed term with one column, as floats."""
        return np.ravel(
            np.asarray(self.data[name] if name in self.data else self.values[name], float)
        )


@dataclass
class Sample:
    """The specification and labels of a model, and its rows unless they have been removed."""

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
    calendar: Calendar | None
    counts: Counts
    kept_rows: Rows | None
    offset_terms: list[Expression] = field(default_factory=list)
    effects: list[Effect] = field(default_factory=list)
    weights: str | None = None
    trials: str | None = None
    feedback: list[Feedback] = field(default_factory=list)

    @property
    def rows(self) -> Rows:
        if self.kept_rows is None:
            raise ValueError(
                "This computation needs the data, which were removed from the results. Run it "
                "before remove_data, or fit the model again."
            )
        return self.kept_rows

    @property
    def panel(self) -> Panel:
        return self.rows.panel

    @property
    def steps(self) -> Array | None:
        return self.calendar.periods if self.calendar else None

    @property
    def is_share(self) -> bool:
        return FAMILIES[self.family].fractional and not self.trials

    @property
    def scaled_outcome_name(self) -> str:
        """The name of what the fitted mean predicts, which is a share if there are trials."""
        return f"{self.outcome.name} / {self.trials}" if self.trials else self.outcome.name

    @property
    def family_label(self) -> str:
        return self.family.replace("fractional", "binomial") if self.trials else self.family

    @property
    def dynamic(self) -> bool:
        return bool(self.feedback)

    @property
    def feedback_columns(self) -> Array:
        """Mask the regressors that are functions of the outcome in other periods."""
        names = {rule.variable for rule in self.feedback}
        mask = np.zeros(len(self.design.names), bool)
        for block in self.design.blocks:
            used = set(block.factors)
            for name in block.factors:
                used.update(self.design.factors[name].expression.variables)
            mask[block.columns[block.columns >= 0]] = not names.isdisjoint(used)
        return mask

    @property
    def cautions(self) -> list[Caution]:
        leads = [rule.variable for rule in self.feedback if rule.k < 0]
        message = (
            f"{listed(leads)} depends on later outcomes, so it is endogenous. No bias correction "
            "in ifepanel removes the resulting bias. Use only lags of the outcome, or leads of "
            "other variables."
        )
        return [Caution("later outcomes", message)] if leads else []

    @property
    def shortest_lag(self) -> int:
        """The shortest lag, in periods, at which the outcome enters the regressors; 0 if none."""
        spacing = self.calendar.spacing if self.calendar else 1
        periods = [
            math.ceil(rule.k / spacing) if rule.clock == "calendar" else rule.k
            for rule in self.feedback
        ]
        return max(min(periods), 1) if periods else 0

    @property
    def offsets_and_slope_variables(self) -> list[Expression]:
        """The expressions without a regression coefficient: offsets, and slope variables."""
        return self.offset_terms + [c for effect in self.effects for c in effect.covariates]

    @property
    def effect_names(self) -> list[str]:
        sides = {"entity": self.entities.name, "time": self.periods.name}
        wanted = {"entity": self.structure.entity_effects, "time": self.structure.time_effects}
        sides |= {effect.side: effect.name for effect in self.effects if effect.side}
        main = [name for side, name in sides.items() if wanted[side]]
        return main + [effect.name for effect in self.effects if not effect.side]

    @property
    def has_level(self) -> bool:
        """Whether the model has an intercept, or an additive fixed effect that serves as one."""
        return bool(self.effect_names) or not {"Intercept", "const"}.isdisjoint(self.design.names)

    def evaluated_formula(self) -> EvaluatedFormula:
        """Return the formula as evaluated in the estimation sample, for partial effects."""
        rows, offsets = self.rows, list(self.offset_terms)
        plain = {n: f(rows.data) for n, f in self.design.factors.items() if n not in rows.values}
        for role, name in self.offsets.items():
            if name:
                function = "log" if role == "exposure" else ""
                code = f"{function}({Expression.column(name).code})"
                offsets.append(Expression(role, code, [name], {"log": np.log}))
        structure = self.structure
        has_factors = self.structure.n_factors != 0
        sides = (self.entities, structure.entity_effects), (self.periods, structure.time_effects)
        absorbed = {
            s.name: s.name if additive else "factors"
            for s, additive in sides
            if additive or has_factors
        }
        for effect in self.effects:
            variables = effect.groups + [v for c in effect.covariates for v in c.variables]
            absorbed |= dict.fromkeys(variables, effect.name)
        return EvaluatedFormula(
            self.design, rows.data, plain | rows.values, list(map(Factor, offsets)), absorbed
        )

    def changes(self) -> Changes:
        if self.rows.changes is None:
            self.rows.changes = build_changes(seen := self.evaluated_formula(), plan_changes(seen))
        return self.rows.changes

    def require_calendar(self, need: str) -> Calendar:
        if self.calendar is None:
            raise ValueError(unordered_message(self.periods.labels, self.periods.name, need))
        return self.calendar

    def check_reach(self, what: str, lags: int, *, within_entities: bool = True) -> list[Caution]:
        """Warn if most consecutive rows, or periods, are more than ``lags`` periods apart."""
        steps = self.require_calendar(what).periods
        panel = self.panel
        gaps = np.diff(steps[panel.time])[np.diff(panel.entity) == 0]
        gaps = gaps if within_entities else np.diff(steps)
        if not lags or (share := np.mean(gaps <= lags) if len(gaps) else 0.0) >= 0.5:
            return []
        message = (
            f"{what} covers lags of up to {counted(lags, 'period')}, but only {share:.0%} of the "
            f"gaps in {self.periods.name!r} are that short, so few or no pairs of observations "
            f"enter it. Increase the number of lags. {SPACING_REMEDY}"
        )
        return [issue_caution("no pairs", message)]
