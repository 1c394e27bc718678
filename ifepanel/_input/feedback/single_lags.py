"""Detect the variables that are an exact function of one earlier outcome."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ifepanel._arrays import Array
from ifepanel._input.data.columns import Columns, is_numeric
from ifepanel._input.feedback.history import (
    LOG_ODDS_AGAINST_CHANCE,
    SCREENING_ROWS,
    TOLERANCE,
    History,
    Variables,
    log_orderings,
    rounded,
)
from ifepanel._input.feedback.rules import (
    INTERPOLATED,
    LINK_NAMES,
    Feedback,
    apply_link,
)
from ifepanel._panel import Panel

_MAX_TURNING_POINTS = 2  # in the lagged outcome: one for a square, two for a bin's dummy
_MAX_STEPS = 2  # a variable that changes so rarely can match a threshold of the outcome by chance


def _turning_points(values: Array, before: Array) -> Array:
    """Count how often each variable changes direction as the sorted outcome ``before`` rises.

    The count is infinite where equal outcomes have different values.
    """
    moves = np.sign(np.diff(values))
    latest = np.maximum.accumulate(np.where(moves != 0, np.arange(moves.shape[1]), 0), axis=1)
    direction = np.take_along_axis(moves, latest, axis=1)
    turns = (direction[:, 1:] * direction[:, :-1] < 0).sum(axis=1)
    return np.where(moves[:, np.diff(before) == 0].any(axis=1), np.inf, turns)


def _is_a_baseline(history: History, values: Array, rows: Array, k: int) -> bool:
    """Say whether a variable follows one fixed period's outcome, as a baseline times a trend does.

    Such a variable looks like a lag in the one period that lies k steps after the baseline.
    """
    if np.ptp(history.panel.time[rows]) > 0:
        return False
    nearer = history.earlier(rows, int(np.sign(k)))
    nearer, before = history.pairs(nearer[nearer >= 0], k - int(np.sign(k)))
    return (
        len(nearer) > 2 and _turning_points(values[None, nearer], before)[0] <= _MAX_TURNING_POINTS
    )


def _is_deterministic(history: History, values: Array, rows: Array, k: int) -> bool:
    """Say whether a variable follows from its own earlier value, as a trend or a step does.

    An outcome that such a variable dominates can be ordered just like it.
    """
    is_same_entity = np.diff(history.panel.entity) == 0
    if np.count_nonzero(np.diff(values)[is_same_entity]) <= _MAX_STEPS:
        return True
    earlier = values[history.earlier(rows, k)]
    order = np.argsort(earlier, kind="stable")
    return _turning_points(values[None, rows[order]], earlier[order])[0] <= _MAX_TURNING_POINTS


def _named_link(values: Array, before: Array) -> tuple[str, float]:
    """Return the link of which the values are an exact linear function, and its coefficient."""
    centred = values - values.mean()
    for link in LINK_NAMES:
        linked = apply_link(link, before)
        if np.isfinite(linked).all() and 0 < np.ptp(linked) < 1e150:
            linked = linked - linked.mean()
            coefficient = linked @ centred / (linked @ linked)
            if np.abs(centred - coefficient * linked).max() <= TOLERANCE * np.ptp(values):
                return link, rounded(coefficient)
    return INTERPOLATED, 1.0


def functions_of_one_outcome(history: History, data: Variables, k: int) -> Iterator[Feedback]:
    names = list(data)
    for most in (*SCREENING_ROWS, len(history.outcome)):
        rows, before = history.pairs(history.evenly_spaced_rows(most), k)
        if not names or len(rows) < 3:
            return
        turns = _turning_points(np.array([data[name][rows] for name in names]), before)
        plausible = turns <= _MAX_TURNING_POINTS
        names = list(itertools.compress(names, plausible))
        turns = turns[plausible]
    for name, count in zip(names, turns, strict=True):
        values = data[name][rows]
        needed = LOG_ODDS_AGAINST_CHANCE + count * np.log(len(rows))
        if count > 0:
            needed += LOG_ODDS_AGAINST_CHANCE
        if (
            log_orderings(values) > needed
            and not _is_a_baseline(history, data[name], rows, k)
            and not _lags_another(history, data[name], data.values(), k)
        ):
            link, coefficient = _named_link(values, before)
            if link != INTERPOLATED or not _is_deterministic(history, data[name], rows, k):
                yield history.feedback(name, k, link, coefficients=(coefficient,))


def labels_of_the_last_outcome(history: History, labels: Variables) -> Iterator[Feedback]:
    """Detect labels that bin or subdivide the previous outcome, whatever their codes' order.

    Each label is replaced by the highest outcome that precedes it. Its first row matches that
    whatever the labels mean, so only the other rows count as evidence.
    """
    rows, before = history.pairs(np.arange(len(history.outcome)), 1)
    recoded = {}
    for name, codes in labels.items():
        highest = np.full(codes.max() + 1, history.outcome.min())
        np.maximum.at(highest, codes[rows], before)
        repeated = np.delete(codes[rows], np.unique(codes[rows], return_index=True)[1])
        if log_orderings(highest[repeated]) > LOG_ODDS_AGAINST_CHANCE:
            recoded[name] = highest[codes]
    return functions_of_one_outcome(history, recoded, 1)


def _lags_another(history: History, values: Array, regressors: Iterable[Array], k: int) -> bool:
    """Say whether a variable is the lag of a regressor, which the outcome may follow closely."""
    rows = history.evenly_spaced_rows(SCREENING_ROWS[1])
    source = history.earlier(rows, k)
    rows, source = rows[source >= 0], source[source >= 0]
    return any(np.array_equal(other[source], values[rows]) for other in regressors)


def find_unordered_feedback(panel: Panel, data: Columns) -> list[Feedback]:
    """Find lags without any order of the periods: each period follows another one's outcomes."""
    rows = panel.entity < SCREENING_ROWS[0] * 5

    def by_period(values: Array) -> Array:
        table = np.full((panel.n_periods, panel.entity[rows].max() + 1), np.nan)
        table[panel.time[rows], panel.entity[rows]] = values[rows]
        return table

    def follows(values: Array, outcomes: Array) -> bool:
        order = np.argsort(outcomes, kind="stable")
        order = order[~np.isnan(values + outcomes)[order]]
        return (
            log_orderings(values[order]) > LOG_ODDS_AGAINST_CHANCE
            and _turning_points(values[None, order], outcomes[order])[0] == 0
        )

    outcomes, rules = by_period(panel.y), []
    fullest = np.argsort(np.isnan(outcomes).sum(axis=1), kind="stable")[:4]
    for name in (name for name, column in data.items() if is_numeric(column)):
        table, sources = by_period(data[name].to_numpy(float)), set()
        for period in fullest:
            matches = np.flatnonzero([follows(table[period], other) for other in outcomes])
            if len(matches) == 1 and matches[0] != period:
                sources.add(matches[0])
        if len(sources) > 1:  # a single source is a baseline
            rules.append(Feedback(name, 1, clock="rows"))
    return rules
