"""Detect linear filters of earlier outcomes: differences, moving averages and running totals."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ifepanel._arrays import Array, group_sums, renumber
from ifepanel._input.feedback.history import (
    MIN_RESIDUAL_DF,
    SCREENING_ROWS,
    History,
    Variables,
    rounded,
)
from ifepanel._input.feedback.rules import (
    Feedback,
    apply_link,
)
from ifepanel._panel import Panel

# A filter may leave this share of a variable's variation unexplained, as rounding does.
_UNEXPLAINED, _UNEXPLAINED_IN_SCREENING = 0.05, 0.7
FILTER_LINKS = ["identity", "exp", "log", "log1p"]
# The number of lags in a filter, and whether the variable's own first lag enters it too.
_FILTERS = [(1, False), (1, True), (2, False), (2, True), *((n, False) for n in range(3, 13))]


def _two_way_demeaned(panel: Panel, rows: Array, columns: Array) -> tuple[Array, int]:
    """Remove entity and period means, and count the degrees of freedom that are left."""
    groupings = [renumber(codes[rows]) for codes in (panel.entity, panel.time)]
    is_balanced = len(rows) == groupings[0][1] * groupings[1][1]
    for _ in range(1 if is_balanced else 4):
        for codes, _ in groupings:
            columns = columns - (group_sums(codes, columns) / np.bincount(codes)[:, None])[codes]
    return columns, len(rows) - groupings[0][1] - groupings[1][1]


def _fit_filter(
    history: History, values: Array, link: str, shape: tuple[int, bool], rows: Array
) -> tuple[Array, Array]:
    """Regress each row of ``values`` on lags of the transformed outcome, with two-way effects.

    Returns each variable's unexplained share, and its coefficients, with that of its own lag (the
    carry) last. The share is relative to a regression on the current outcome instead of the lags,
    so that a series is not detected merely because it is smooth.
    """
    (n_lags, carries), count = shape, len(values)
    shares = np.ones(count)
    coefficients = np.zeros((count, n_lags + 1))
    sources = np.array([history.earlier(rows, k) for k in range(n_lags + 1)])
    sources = sources[:, (sources >= 0).all(axis=0)]
    outcomes = apply_link(link, history.outcome[sources])
    if not (sources.size and np.abs(outcomes).max() < 1e50):
        return shares, coefficients
    stacked = np.vstack([outcomes, values[:, sources[0]], values[:, sources[1]]]).T
    demeaned, df = _two_way_demeaned(history.panel, sources[0], stacked)
    if df < n_lags + MIN_RESIDUAL_DF:
        return shares, coefficients
    current, lags, targets, last = np.split(demeaned, np.cumsum([1, n_lags, count]), axis=1)

    def regress_on(regressors: Array) -> tuple[Array, Array, Array]:
        """Return the residual sums of squares, the carries, and the other coefficients."""
        norms = np.linalg.norm(regressors, axis=0) + 1e-300
        pseudo_inverse = np.linalg.pinv(regressors / norms, 1e-10) / norms[:, None]
        target, lagged_target = (
            part - regressors @ (pseudo_inverse @ part) for part in (targets, last)
        )
        variation = (lagged_target**2).sum(axis=0)
        varies = carries & (variation > 1e-10 * (last**2).sum(axis=0))
        carry = np.where(varies, (target * lagged_target).sum(axis=0) / (variation + 1e-300), 0.0)
        return (
            ((target - carry * lagged_target) ** 2).sum(axis=0),
            carry,
            pseudo_inverse @ (targets - carry * last),
        )

    baseline, (residual_ss, carry, lag_coefficients) = regress_on(current)[0], regress_on(lags)
    varies = baseline > 1e-10 * len(targets) * np.ptp(values[:, sources[0]], axis=1) ** 2 + 1e-200
    return np.where(varies, residual_ss / (baseline + 1e-300), 1.0), np.vstack(
        [lag_coefficients, carry]
    ).T


def _fitted_terms(target: Array, regressors: Array) -> Array:
    """Return each regressor times its least-squares coefficient."""
    regressors = regressors / (np.linalg.norm(regressors, axis=0) + 1e-300)
    return regressors * np.linalg.lstsq(regressors, target, rcond=1e-10)[0]


def _split_outcome(
    history: History, link: str, regressors: Variables, exogenous: set[str], rows: Array
) -> Array:
    """Return the exogenous regressors' part of the outcome, and the part that none explains."""
    outcome = apply_link(link, history.outcome[rows])
    columns = np.column_stack([outcome, *(column[rows] for column in regressors.values())])
    columns = _two_way_demeaned(history.panel, rows, columns)[0]
    terms = _fitted_terms(columns[:, 0], columns[:, 1:])
    parts = np.zeros((2, len(history.outcome)))
    parts[0, rows] = terms[:, [name in exogenous for name in regressors]].sum(axis=1)
    parts[1, rows] = columns[:, 0] - terms.sum(axis=1)
    return parts


def _follows_the_disturbances(
    history: History, values: Array, outcome_parts: Array, n_lags: int, rows: Array
) -> bool:
    """Say whether a variable depends on the part of earlier outcomes that no regressor explains.

    If a regressor dominates the outcome, then that regressor's lags and running total are close to
    the outcome's own, although they are exogenous.
    """
    explained, disturbances = outcome_parts
    sources = np.array([history.earlier(rows, k) for k in range(n_lags + 1)])
    sources = sources[:, (sources >= 0).all(axis=0)]
    stacked = np.vstack([values[sources[:2]], explained[sources], disturbances[sources[1:]]])
    demeaned, df = _two_way_demeaned(history.panel, sources[0], stacked.T)
    target = demeaned[:, 0]
    without, with_disturbances = (
        np.sum((target - _fitted_terms(target, demeaned[:, 1:end]).sum(axis=1)) ** 2)
        for end in (-n_lags, None)
    )
    by_chance = min(5 * n_lags / df, 0.5)
    return bool(without - with_disturbances > (0.1 + by_chance) * without + 1e-10 * target @ target)


def _best_filter(
    history: History, values: Array, links: list[str], rows: Array
) -> tuple[str, Array, bool] | None:
    """Return the link and coefficients of the filter that fits a variable, and if it is complete.

    A moving average fits far better with its last lag than without. If the fit only improves by
    degrees, as for the mean of all earlier outcomes, then the filter cuts off a longer memory.
    """
    best, needed, shares = None, _UNEXPLAINED, {}
    for (n_lags, carries), link in itertools.product(_FILTERS, links):
        (share,), (fit,) = _fit_filter(history, values, link, (n_lags, carries), rows)
        shares[n_lags, carries, link] = share
        if share < needed:
            best = link, fit, n_lags < 3 or share < shares[n_lags - 1, False, link] / 4
            needed = share / 4 - 1e-8  # a longer filter has to fit far better
    return best


def find_filters(history: History, data: Variables, regressors: Variables) -> Iterator[Feedback]:
    """Find differences, moving averages, running totals, and lags that are only nearly exact."""
    panel, names = history.panel, list(data)
    screening_rows, fitting_rows = (
        np.arange(min(len(panel.y), most)) for most in (600, SCREENING_ROWS[1])
    )
    if panel.entity[screening_rows[-1]] < 10:  # period means need several entities
        screening_rows = fitting_rows = np.flatnonzero((panel.entity < 30) & (panel.time < 600))
    lowest = history.outcome.min()
    highest = history.outcome.max()
    possible = {"exp": highest - lowest < 50, "log": lowest > 0, "log1p": lowest >= 0}
    links = [link for link in FILTER_LINKS if possible.get(link, True)]
    links = links[:1] if panel.family.binary else links
    values = np.array([data[name][: fitting_rows[-1] + 1] for name in names])
    depth = int(np.clip(len(panel.y) // panel.n_entities - 3, 1, 3))
    screened = [
        _fit_filter(history, values, link, (depth, True), screening_rows)[0] for link in links
    ]
    is_candidate = np.min(screened, axis=0) < _UNEXPLAINED_IN_SCREENING
    exogenous = set(itertools.compress(names, ~is_candidate))
    for j in np.flatnonzero(is_candidate).tolist():
        if (best := _best_filter(history, values[[j]], links, fitting_rows)) is None:
            continue
        link, (*lag_coefficients, carry), is_complete = best
        parts = _split_outcome(history, link, regressors, exogenous, fitting_rows)
        n_lags = len(lag_coefficients)
        if _follows_the_disturbances(history, data[names[j]], parts, n_lags, fitting_rows):
            first = int(np.argmax(np.abs(lag_coefficients) > 0.05 * np.abs(lag_coefficients).max()))
            coefficients = tuple(map(rounded, lag_coefficients[first:]))
            rule = history.feedback(
                names[j], first + 1, link, coefficients=coefficients, carry=rounded(carry)
            )
            yield rule if is_complete else replace(rule, link=None)
