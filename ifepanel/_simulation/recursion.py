"""Simulate outcomes period by period when lagged outcomes are among the regressors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ifepanel._arrays import Array
from ifepanel._input.data.ids import values_or_codes
from ifepanel._input.design.changes import Change, LaggedOutcomes
from ifepanel._input.feedback.rules import (
    INTERPOLATED,
    Feedback,
    apply_link,
    clocks,
    multiplier_by_group,
)
from ifepanel._input.sample import Sample
from ifepanel._messages import listed
from ifepanel._panel import Panel, earlier_rows
from ifepanel._parameters import Parameters
from ifepanel._simulation.constants import COPULA
from ifepanel._simulation.distributions import Distribution


class CannotSimulate(ValueError):
    """The outcome's lags cannot be simulated, or explode when they are."""


class Outcomes(NamedTuple):
    """Simulated outcomes (B x n), and with lagged outcomes the regressors and lagged variables."""

    y: Array
    x: Array | None = None
    lags: Sequence[Array] = ()


@dataclass(frozen=True)
class Timeline:
    """The cells that a draw simulates: the fit's rows, and then the gaps between them.

    The outcome after a gap depends on the disturbances before it, so a draw that restarted from the
    observed lag would miss part of the dynamic bias. A cell in a gap borrows its regressors and
    effects from its ``origin``, the next row of the fit, which lies ``depth`` steps later.
    ``steps`` lists the cells that can be simulated together, in order.
    """

    origin: Array
    depth: Array
    steps: list[Array]

    @classmethod
    def of(cls, panel: Panel, times: Array | None) -> Timeline:
        """Leave the gaps out if there are no ``times`` to count them by."""
        n = len(panel.y)
        missing = np.zeros(n, dtype=np.int64) if times is None else np.diff(times, prepend=0) - 1
        missing[(np.diff(panel.entity, prepend=-1) > 0) | (missing > COPULA.longest_gap)] = 0
        later = np.repeat(np.arange(n), missing)
        origin = np.append(np.arange(n), later)
        depth = np.append(
            np.zeros(n, dtype=np.int64), np.cumsum(missing)[later] - np.arange(len(later))
        )
        keys = panel.time[origin] * (COPULA.longest_gap + 1) - depth
        order = np.argsort(keys, kind="stable")
        return cls(origin, depth, np.split(order, np.flatnonzero(np.diff(keys[order])) + 1))


class LaggedVariable:
    """Computes one regressor from simulated outcomes. Initial values remain as observed."""

    def __init__(
        self, rule: Feedback, sample: Sample, timeline: Timeline, times: Array, spacing: int
    ) -> None:
        panel = sample.panel
        origin = timeline.origin
        n = len(sample.panel.y)
        entity = panel.entity[origin]
        times = times[origin] - spacing * timeline.depth
        self.rule, self.trials = rule, None
        if rule.of_successes and panel.trials is not None:
            self.trials = panel.trials[origin]
        self.observed = observed = sample.rows.variable(rule.variable)
        lags = range(rule.k, rule.k + len(rule.coefficients))
        self.sources = [earlier_rows(entity, times, k) for k in lags]
        self.previous = earlier_rows(entity, times, 1) if rule.carry else None
        paired = np.flatnonzero((self.sources[0][:n] >= 0) & (self.sources[0][:n] < n))
        self.pairs = self.sources[0][paired], paired  # the outcome's rows, and the lag's
        self.n_pairs = len(paired)
        lagged_outcome = (panel.successes if rule.of_successes else panel.y)[self.pairs[0]]
        knots, first = np.unique(lagged_outcome, return_index=True)
        self.table = knots, observed[paired[first]]
        self.multiplier = np.ones(len(origin))
        if rule.multiplier == rule.variable:
            by_group = multiplier_by_group(
                panel, observed, paired, apply_link(str(rule.link), lagged_outcome)
            )
            self.multiplier = self.multiplier if by_group is None else by_group[origin]
        elif rule.multiplier:
            multiplier = values_or_codes(sample.rows.data[rule.multiplier])
            self.multiplier = multiplier[origin] + rule.multiplier_shift
        if self.n_pairs:
            self.remainder = self._remainder(panel, origin, observed[origin])
            median = np.full(n, np.quantile(panel.y[self.pairs[0]], 0.5, method="lower"))
            if panel.trials is not None:
                median = np.round(median * panel.trials) / panel.trials
            self._at_median = self._linked(median, self.pairs[0])

    def _remainder(self, panel: Panel, origin: Array, observed: Array) -> Array:
        """Return the part of the variable not due to outcomes; near a gap, a neighbour's."""
        cells, n = np.arange(len(origin)), len(panel.y)
        remainder = observed - self._from_history(panel.y[origin], observed, cells)
        sources = self.sources if self.previous is None else [*self.sources, self.previous]
        near_gap = (cells >= n) | (np.max(sources, axis=0) >= n)
        complete = np.flatnonzero(~near_gap & (np.min(sources, axis=0) >= 0))
        if not (near_gap.any() and len(complete)):
            return remainder
        after = np.minimum(np.searchsorted(complete, origin), len(complete) - 1)
        same_entity = panel.entity[complete[after]] == panel.entity[origin]
        nearest = complete[np.where(same_entity, after, after - 1)]
        # An unknown initial value is replaced by the entity's first observation.
        for source in sources:
            unknown = near_gap & (source < 0)
            source[unknown] = np.searchsorted(panel.entity, panel.entity[origin[unknown]])
        return np.where(near_gap, remainder[nearest], remainder)

    def _linked(self, y: Array, source: Array) -> Array:
        outcome = y[..., source]
        if self.trials is not None:
            outcome = np.round(outcome * self.trials[source])
        if self.rule.link != INTERPOLATED:
            return apply_link(str(self.rule.link), outcome)
        # The nearest observed outcome, so that a variable with levels gains no new one.
        knots, values = self.table
        return values[np.searchsorted((knots[1:] + knots[:-1]) / 2, outcome)]

    def _from_history(self, y: Array, values: Array, cells: Array) -> Array:
        total = np.zeros((*y.shape[:-1], len(cells)))
        for coefficient, sources in zip(self.rule.coefficients, self.sources, strict=True):
            known = sources[cells] >= 0
            total[..., known] += coefficient * self._linked(y, sources[cells][known])
        total *= self.multiplier[cells]
        if self.previous is not None:
            known = self.previous[cells] >= 0
            total[..., known] += self.rule.carry * values[..., self.previous[cells][known]]
        return total

    def at_median_outcome(self, values: Array, y: Array) -> Array:
        """Return the values in the paired rows, had the latest outcome in them been the median."""
        earlier, later = self.pairs
        change = self._at_median - self._linked(y, earlier)
        return values[:, later] + self.rule.coefficients[0] * self.multiplier[later] * change

    def fill(self, values: Array, y: Array, cells: Array) -> None:
        """Set the ``values`` in some cells, given the simulated history."""
        values[..., cells] = self.remainder[cells] + self._from_history(y, values, cells)


@dataclass(frozen=True)
class Recursion:
    """The lagged variables, the regressors that they enter, and the cells to simulate."""

    design: LaggedOutcomes
    variables: list[LaggedVariable]
    timeline: Timeline

    def _regressors(self, rows: Array, lags: list[Array]) -> Array:
        """Return the regressors in these rows of each panel, given its lagged variables."""
        n_panels, stacked = len(lags[0]), [values.ravel() for values in lags]
        try:
            regressors = self.design.regressors(np.tile(rows, n_panels), stacked)
        except ValueError as error:
            raise CannotSimulate(f"The bootstrap cannot simulate the lags: {error}.") from None
        return regressors.reshape(n_panels, len(rows), -1)

    def changes(self, lags: list[Array]) -> list[Change]:
        """Return the changes that define the partial effects, at one draw's lagged variables."""
        built = self.design.changes(lags)
        if built.skipped:
            raise CannotSimulate(f"A partial effect is undefined in the draws: {built.skipped}.")
        return built.changes

    def multipliers(self) -> list[Array]:
        """Return, for each lagged variable and each regressor, what multiplies the lag by row."""
        rows = np.arange(len(self.variables[0].observed))
        lowest, highest = (
            self._regressors(
                rows, [np.full((1, len(rows)), end(v.observed)) for v in self.variables]
            )
            for end in (np.min, np.max)
        )
        return [*(v.multiplier[rows] for v in self.variables), *(highest - lowest)[0].T]

    def contribution(self, outcomes: Outcomes, number: int) -> Array:
        """Return what one variable's latest outcome adds to the regressors, in each panel."""
        variable = self.variables[number]
        rows = variable.pairs[1]
        lags = [values[:, rows] for values in outcomes.lags]
        lags[number] = variable.at_median_outcome(outcomes.lags[number], outcomes.y)
        assert outcomes.x is not None
        added = outcomes.x[:, rows] - self._regressors(rows, lags)
        return np.where(np.isfinite(added), added, 0.0)

    def simulate(
        self,
        panel: Panel,
        theta: Parameters,
        distribution: Distribution,
        rngs: list[np.random.Generator],
    ) -> Outcomes:
        n_draws, (n, k), timeline = len(rngs), panel.x.shape, self.timeline
        y = np.zeros((n_draws, len(timeline.origin)))
        x = np.empty((n_draws, n, k))
        lags = [np.zeros(y.shape) for _ in self.variables]
        other_terms = panel.offset + theta.effects(panel)
        limit = 1e8 * np.abs(panel.y).max()
        # A cell in a gap must not reuse the random numbers of its origin.
        samplers = [distribution.sampler(rngs) for _ in range(timeline.depth.max() + 1)]
        for cells in timeline.steps:
            rows, depth = timeline.origin[cells], timeline.depth[cells[0]]
            for variable, values in zip(self.variables, lags, strict=True):
                variable.fill(values, y, cells)
            regressors = self._regressors(rows, [values[:, cells] for values in lags])
            # The origin is simulated after its gap, and so overwrites these values.
            x[:, rows] = regressors
            with np.errstate(over="ignore", invalid="ignore"):
                means = panel.family.mean(x[:, rows] @ theta.coefficients + other_terms[rows])
            if not (np.isfinite(regressors).all() and (np.abs(means) < limit).all()):
                raise CannotSimulate(
                    "The fitted dynamics explode, or reach a lagged outcome at which the formula "
                    "is undefined, so the bootstrap cannot simulate them. Use a function of the "
                    "lag that is defined for every outcome and does not outgrow it, such as lag(y) "
                    "in a linear model or np.log1p(lag(y)) for a count, or use the analytical "
                    "correction."
                )
            y[:, cells] = samplers[depth](means, rows)
        return Outcomes(np.ascontiguousarray(y[:, :n]), x, [values[:, :n] for values in lags])


def recursion_of(
    sample: Sample, effects: list[str], *, through_gaps: bool = True
) -> Recursion | None:
    """Return how to simulate the lagged outcomes and these partial effects; None if static."""
    if not sample.feedback:
        return None
    names = [rule.variable for rule in sample.feedback]
    panel = sample.panel
    calendar = sample.require_calendar(f"The lagged outcome {names[0]!r}")
    unsupported = [
        rule.variable
        for rule in sample.feedback
        if rule.link is None
        or rule.k < 0
        or (rule.multiplier in names and rule.multiplier != rule.variable)
    ]
    unsupported += [
        term.name for term in sample.offsets_and_slope_variables if set(term.variables) & set(names)
    ]
    unsupported += [name for effect in sample.effects for name in effect.groups if name in names]
    if unsupported:
        raise CannotSimulate(
            f"The bootstrap cannot simulate {listed(dict.fromkeys(unsupported))}, which depends on "
            "the outcome but is not a regressor that is a known function of its lags. Write it "
            f"before the bar, as a function of lag({sample.outcome.name}, k), or store the outcome "
            "as a separate column."
        )
    times = clocks(panel, calendar, sample.rows.ordinals)
    clocks_used = {rule.clock for rule in sample.feedback}
    clock = sample.feedback[0].clock
    spacing = calendar.spacing if clock == "calendar" else 1
    timeline = Timeline.of(
        panel, times[clock] // spacing if through_gaps and len(clocks_used) == 1 else None
    )
    variables = [
        LaggedVariable(rule, sample, timeline, times[rule.clock], spacing)
        for rule in sample.feedback
    ]
    if not (variables := [variable for variable in variables if variable.n_pairs]):
        raise CannotSimulate(
            f"The bootstrap cannot simulate {listed(names)}, since none of its lagged values "
            "comes from a row of the estimation sample."
        )
    names = [variable.rule.variable for variable in variables]
    return Recursion(
        LaggedOutcomes(effects, sample.evaluated_formula(), names), variables, timeline
    )
