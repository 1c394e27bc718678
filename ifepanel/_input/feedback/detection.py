"""Detect the variables that are functions of the outcome in other periods.

A variable is recognised from the formula, such as lag(y), or from its values: as a function of one
earlier outcome, as a linear filter of several, or as the product of one with another variable.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ifepanel._arrays import Array, is_nested
from ifepanel._input.data.columns import Columns, is_numeric
from ifepanel._input.data.ids import encode, values_or_codes
from ifepanel._input.feedback.filters import (
    FILTER_LINKS,
    find_filters,
)
from ifepanel._input.feedback.history import (
    MIN_RESIDUAL_DF,
    SCREENING_ROWS,
    History,
    Variables,
    distinct_histories,
)
from ifepanel._input.feedback.interactions import (
    find_interactions,
)
from ifepanel._input.feedback.rules import (
    INTERPOLATED,
    Feedback,
)
from ifepanel._input.feedback.single_lags import (
    functions_of_one_outcome,
    labels_of_the_last_outcome,
)
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._panel import Panel

_SHIFTS = [*range(1, 13), -1, -2]
_LONGEST_SHIFT = 60  # tried in long panels, for the year-earlier values of weekly data


def _detect_from_formula(
    lags: list[Lag], outcome: Expression, variables: list[str], *, has_trials: bool
) -> list[Feedback]:
    """Return the formula's lags and leads of the variables that the outcome is computed from."""
    by_name = {lag.name: lag for lag in lags}

    def roots(names: list[str], k: int = 0) -> Iterator[tuple[str, int]]:
        for name in names:
            lag = by_name.get(name)
            yield from roots(lag.source.variables, k + lag.k) if lag else [(name, k)]

    latest: dict[str, int] = {}
    for root, k in roots(outcome.variables):
        latest[root] = min(k, latest.get(root, k))
    rules = []
    for name in variables:
        shifts = [k - latest[root] for root, k in roots([name]) if latest.get(root, k) != k]
        if name in by_name and by_name[name].source.code == outcome.code:
            rules.append(Feedback(name, by_name[name].k, "identity", of_successes=has_trials))
        elif shifts:
            rules.append(Feedback(name, min(shifts)))
    return rules


def _moves_with_the_outcome(history: History, values: Array, k: int) -> bool:
    """Say whether a lagged part of the outcome, such as a rate's denominator, moves with it."""
    rows = history.evenly_spaced_rows(SCREENING_ROWS[1])
    sources = np.array([history.earlier(rows, lag) for lag in (0, 1, k, k + 1)])
    now, before, source, before_source = sources[:, (sources >= 0).all(axis=0)]
    if len(now) < MIN_RESIDUAL_DF:
        return True
    of_variable = np.sign(values[now] - values[before])
    of_outcome = np.sign(history.outcome[source] - history.outcome[before_source])
    if not (of_variable.std() and of_outcome.std()):
        return False
    return bool(abs(np.corrcoef(of_variable, of_outcome)[0, 1]) > 0.3)


def _detect_from_values(
    histories: list[History], data: Variables, multipliers: Variables, known: list[Feedback]
) -> dict[str, Feedback]:
    rules: dict[str, Feedback] = {}

    def search(method: Callable[..., Iterator[Feedback]], *arguments: Any) -> None:
        for history in histories:
            if remaining := {name: values for name, values in data.items() if name not in rules}:
                rules.update(
                    {rule.variable: rule for rule in method(history, remaining, *arguments)}
                )

    shifts = [lag.k for lag in known if abs(lag.k) < 1000] + _SHIFTS
    shifts += range(1, min(histories[0].panel.n_periods - 1, _LONGEST_SHIFT + 1))
    for k in dict.fromkeys(shifts):
        search(functions_of_one_outcome, k)
    forms = [(1, "identity")]
    for lag in [*known, *rules.values()]:
        if 0 < lag.k < 1000:
            forms += [(lag.k, link) for link in ([lag.link] if lag.link else FILTER_LINKS)]
    for k, link in dict.fromkeys(forms):
        if link != INTERPOLATED and multipliers:
            search(find_interactions, multipliers, k, link)
    search(find_filters, multipliers)
    return rules


def _as_numbers(data: Columns) -> dict[str, Array]:
    values = {name: values_or_codes(column) for name, column in data.items()}
    return {name: column for name, column in values.items() if np.isfinite(column).all()}


def _detect_in_labels(
    histories: list[History], data: Columns, groups: Columns, known: Mapping[str, Feedback]
) -> dict[str, Feedback]:
    """Search the fixed effects' groups and the categorical regressors. Neither is simulated."""
    panel = histories[0].panel
    categorical = {name: column for name, column in data.items() if not is_numeric(column)}
    labels = {}
    for name, column in {**categorical, **groups}.items():
        codes = encode(column)[0] + 1  # a missing value is a label too
        is_fixed = is_nested(panel.entity, codes) or is_nested(panel.time, codes)
        if not (is_fixed or name in known):
            labels[name] = codes
    unsearched = _as_numbers({name: groups[name] for name in labels if name not in data})
    rules = _detect_from_values(histories, unsearched, {}, [])
    for history in histories if labels else []:
        for rule in labels_of_the_last_outcome(history, labels):
            rules.setdefault(rule.variable, rule)
    return {name: replace(rule, link=None) for name, rule in rules.items()}


def find_feedback(
    panel: Panel,
    times: dict[str, Array],
    lags: list[Lag],
    outcome: Expression,
    data: Columns,
    terms: Mapping[str, tuple[Array, list[str]]],
    groups: Columns,
) -> list[Feedback]:
    """Return a rule for each variable or computed term that depends on other periods' outcomes.

    ``terms`` maps each computed term to its values and the names of its variables. ``groups`` has
    the variables whose levels the fixed effects absorb.
    """
    histories = distinct_histories(panel, times)
    named = _detect_from_formula(lags, outcome, list(data), has_trials=panel.trials is not None)
    rules = {lag.variable: lag for lag in named if lag.link}
    values = _as_numbers(data)
    unknown = {name: column for name, column in values.items() if name not in rules}
    for name, rule in _detect_from_values(histories, unknown, values, named).items():
        rules[name] = rule if is_numeric(data[name]) else replace(rule, link=None)
    outcome_roots = {
        root for lag in lags for root in lag.source.variables if lag.name in outcome.variables
    }
    parts = (set(outcome.variables) - {lag.name for lag in lags}) | outcome_roots
    calendar = History(panel, "calendar", next(iter(times.values())), of_successes=False)
    explained = {rule.multiplier for rule in rules.values()}
    for lag in named:
        name = lag.variable
        if name in rules or name in explained:
            continue
        if (
            len(parts) <= 1
            or name not in values
            or _moves_with_the_outcome(calendar, values[name], lag.k)
        ):
            rules[name] = lag
    rules |= _detect_in_labels(histories, data, groups, rules)
    # A term can depend on earlier outcomes even if that was not detected in any of its variables.
    others = {
        name: column
        for name, (column, variables) in terms.items()
        if rules.keys().isdisjoint(variables) and np.isfinite(column).all()
    }
    rules |= _detect_from_values(histories, others, values, [])
    # The lags of all the outcome's parts span its lag, however little each moves with it.
    lagged_parts = {root for lag in lags if lag.name in data for root in lag.source.variables}
    if not rules and parts <= lagged_parts:
        rules = {lag.variable: lag for lag in named}
    # Simulations hold the offset fixed, so its rule gets no link.
    if panel.offset.any():
        offset = {"offset": panel.offset}
        for rule in _detect_from_values(histories, offset, values | offset, []).values():
            rules["offset"] = replace(rule, link=None)
    return list(rules.values())
