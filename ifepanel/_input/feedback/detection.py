"""Detect the variables that are functions of the outcome in other periods.

A variable is recognised from the formula, such as lag(y), or from its values: as a function of one
earlier outcome, as a linear filter of several, or as the product of one with another variable.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ifepanel._arrays import Array, group_sums, renumber
from ifepanel._input.data.columns import Columns, is_numeric
from ifepanel._input.data.ids import encode
from ifepanel._input.feedback.rules import (
    INTERPOLATED,
    LINK_NAMES,
    Feedback,
    apply_link,
    multiplier_by_group,
)
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._panel import Panel

_SHIFTS = [*range(1, 13), -1, -2]
_LONGEST_SHIFT = 60  # tried in long panels, for the year-earlier values of weekly data
_SCREENING_ROWS = (200, 20_000)  # a few rows suffice to rule out nearly every variable
_TOLERANCE = 1e-5  # relative to a variable's range, which allows for single precision
_LOG_ODDS_AGAINST_CHANCE = np.log(1e6)
_MAX_TURNING_POINTS = 2  # in the lagged outcome: one for a square, two for a bin's dummy
_MAX_STEPS = 2  # a variable that changes so rarely can match a threshold of the outcome by chance
_MIN_RESIDUAL_DF = 20
# A filter may leave this share of a variable's variation unexplained, as rounding does.
_UNEXPLAINED, _UNEXPLAINED_IN_SCREENING = 0.05, 0.7
_FILTER_LINKS = ["identity", "exp", "log", "log1p"]
# The number of lags in a filter, and whether the variable's own first lag enters it too.
_FILTERS = [(1, False), (1, True), (2, False), (2, True), *((n, False) for n in range(3, 13))]

Variables = Mapping[str, Array]


class _History:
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
        starts = self.evenly_spaced_rows(_SCREENING_ROWS[0] // 2)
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


def _histories(panel: Panel, times: dict[str, Array]) -> list[_History]:
    """Return a history for each distinct clock, first the one that links the most rows."""
    within = np.diff(panel.entity) == 0
    distinct: dict[str, Array] = {}
    for clock, values in times.items():
        gaps = np.diff(values)[within]
        if not any(np.array_equal(gaps, other) for other in distinct.values()):
            distinct[clock] = gaps
    ranked = sorted(distinct, key=lambda clock: -np.count_nonzero(distinct[clock] == 1))
    scales = [False] if panel.trials is None else [True, False]
    return [_History(panel, c, times[c], of_successes=scale) for c in ranked for scale in scales]


def _log_orderings(values: Array) -> float:
    """Return the log of the number of distinct orderings of these values.

    A rare dummy has few orderings, and so can be monotone in the lagged outcome by chance.
    """
    counts = np.unique(values, return_counts=True)[1]
    return float(special.gammaln(len(values) + 1) - special.gammaln(counts + 1).sum())


def _rounded(coefficient: float) -> float:
    """Round off numerical error, so that a categorical lag reproduces its levels exactly."""
    return float(f"{coefficient:.10g}")


def _turning_points(values: Array, before: Array) -> Array:
    """Count how often each variable changes direction as the sorted outcome ``before`` rises.

    The count is infinite where equal outcomes have different values.
    """
    moves = np.sign(np.diff(values))
    latest = np.maximum.accumulate(np.where(moves != 0, np.arange(moves.shape[1]), 0), axis=1)
    direction = np.take_along_axis(moves, latest, axis=1)
    turns = (direction[:, 1:] * direction[:, :-1] < 0).sum(axis=1)
    return np.where(moves[:, np.diff(before) == 0].any(axis=1), np.inf, turns)


def _is_a_baseline(history: _History, values: Array, rows: Array, k: int) -> bool:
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


def _is_deterministic(history: _History, values: Array, rows: Array, k: int) -> bool:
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
            if np.abs(centred - coefficient * linked).max() <= _TOLERANCE * np.ptp(values):
                return link, _rounded(coefficient)
    return INTERPOLATED, 1.0


def _functions_of_one_outcome(history: _History, data: Variables, k: int) -> Iterator[Feedback]:
    names = list(data)
    for most in (*_SCREENING_ROWS, len(history.outcome)):
        rows, before = history.pairs(history.evenly_spaced_rows(most), k)
        if not names or len(rows) < 3:
            return
        turns = _turning_points(np.array([data[name][rows] for name in names]), before)
        plausible = turns <= _MAX_TURNING_POINTS
        names = list(itertools.compress(names, plausible))
        turns = turns[plausible]
    for name, count in zip(names, turns, strict=True):
        values = data[name][rows]
        needed = _LOG_ODDS_AGAINST_CHANCE + count * np.log(len(rows))
        if count > 0:
            needed += _LOG_ODDS_AGAINST_CHANCE
        if (
            _log_orderings(values) > needed
            and not _is_a_baseline(history, data[name], rows, k)
            and not _lags_another(history, data[name], data.values(), k)
        ):
            link, coefficient = _named_link(values, before)
            if link != INTERPOLATED or not _is_deterministic(history, data[name], rows, k):
                yield history.feedback(name, k, link, coefficients=(coefficient,))


def _two_way_demeaned(panel: Panel, rows: Array, columns: Array) -> tuple[Array, int]:
    """Remove entity and period means, and count the degrees of freedom that are left."""
    groupings = [renumber(codes[rows]) for codes in (panel.entity, panel.time)]
    is_balanced = len(rows) == groupings[0][1] * groupings[1][1]
    for _ in range(1 if is_balanced else 4):
        for codes, _ in groupings:
            columns = columns - (group_sums(codes, columns) / np.bincount(codes)[:, None])[codes]
    return columns, len(rows) - groupings[0][1] - groupings[1][1]


def _fit_filter(
    history: _History, values: Array, link: str, shape: tuple[int, bool], rows: Array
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
    if df < n_lags + _MIN_RESIDUAL_DF:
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


def _lags_another(history: _History, values: Array, regressors: Iterable[Array], k: int) -> bool:
    """Say whether a variable is the lag of a regressor, which the outcome may follow closely."""
    rows = history.evenly_spaced_rows(_SCREENING_ROWS[1])
    source = history.earlier(rows, k)
    rows, source = rows[source >= 0], source[source >= 0]
    return any(np.array_equal(other[source], values[rows]) for other in regressors)


def _split_outcome(
    history: _History, link: str, regressors: Variables, exogenous: set[str], rows: Array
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
    history: _History, values: Array, outcome_parts: Array, n_lags: int, rows: Array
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
    history: _History, values: Array, links: list[str], rows: Array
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


def _filters(history: _History, data: Variables, regressors: Variables) -> Iterator[Feedback]:
    """Find differences, moving averages, running totals, and lags that are only nearly exact."""
    panel, names = history.panel, list(data)
    screening_rows, fitting_rows = (
        np.arange(min(len(panel.y), most)) for most in (600, _SCREENING_ROWS[1])
    )
    if panel.entity[screening_rows[-1]] < 10:  # period means need several entities
        screening_rows = fitting_rows = np.flatnonzero((panel.entity < 30) & (panel.time < 600))
    lowest = history.outcome.min()
    highest = history.outcome.max()
    possible = {"exp": highest - lowest < 50, "log": lowest > 0, "log1p": lowest >= 0}
    links = [link for link in _FILTER_LINKS if possible.get(link, True)]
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
            coefficients = tuple(map(_rounded, lag_coefficients[first:]))
            rule = history.feedback(
                names[j], first + 1, link, coefficients=coefficients, carry=_rounded(carry)
            )
            yield rule if is_complete else replace(rule, link=None)


def _interaction_terms(targets: Array, lagged: Array, other: Array) -> Array:
    """Regress each column on a lag, another variable and their product.

    Returns the coefficients of the lag and of the product, or NaN unless the fit is exact and
    needs the product.
    """
    lag_deviations, deviations = lagged - lagged.mean(), other - other.mean()
    terms = np.column_stack([np.ones(len(other)), deviations, lag_deviations])
    product = lag_deviations * deviations
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    both = np.column_stack([product, targets])
    fits = np.linalg.lstsq(terms / norms, both, rcond=1e-10)[0] / norms[:, None]
    residuals = both - terms @ fits
    squares = residuals[:, 0] @ residuals[:, 0]
    of_product = residuals[:, 0] @ residuals[:, 1:] / (squares + 1e-300)
    of_lag = fits[2, 1:] - of_product * (fits[2, 0] + other.mean())
    tolerance = _TOLERANCE * np.ptp(targets, axis=0)
    without, with_product = (
        np.abs(residuals[:, 1:] - residuals[:, :1] * slopes).max(axis=0)
        for slopes in (0.0, of_product)
    )
    is_exact = (with_product <= tolerance) & (without > 100 * tolerance)
    return np.where(is_exact, [of_lag, of_product], np.nan)


def _confirmed_product(
    history: _History, rule: Feedback, values: Array, others: Variables
) -> Iterator[Feedback]:
    """Complete the rule, if it holds in all rows with one of the ``others`` or with groups."""
    rows, outcomes = history.pairs(np.arange(len(values)), rule.k)
    lagged = apply_link(str(rule.link), outcomes)
    multiplier: Array | None
    for name, other in others.items():
        of_lag, of_product = _interaction_terms(values[rows, None], lagged, other[rows])[:, 0]
        if not np.isnan(of_product):
            shift = _rounded(of_lag / of_product)
            shift = shift if abs(shift) > _TOLERANCE * np.ptp(other) else 0.0
            rule = replace(
                rule, coefficients=(_rounded(of_product),), multiplier=name, multiplier_shift=shift
            )
            multiplier = other + shift
            break
    else:
        multiplier = multiplier_by_group(history.panel, values, rows, lagged)
    if multiplier is None:
        return
    if _log_orderings(outcomes[multiplier[rows] != 0]) > 2 * _LOG_ODDS_AGAINST_CHANCE:
        yield replace(rule, link=None) if np.isnan(multiplier).any() else rule


def _products(
    history: _History, data: Variables, multipliers: Variables, k: int, link: str
) -> Iterator[Feedback]:
    """Find the lag's interactions with other variables, or with groups of entities or periods.

    Either factor may have been recentred or rescaled.
    """
    rows, before = history.pairs(history.neighbouring_rows(), k)
    linked = apply_link(link, before)
    if len(rows) < _MIN_RESIDUAL_DF or not np.abs(linked).max() < 1e50:
        return
    targets = np.column_stack([values[rows] for values in data.values()])
    screened = {
        other: ~np.isnan(_interaction_terms(targets, linked, values[rows])[1])
        for other, values in multipliers.items()
    }

    for position, (name, values) in enumerate(data.items()):
        others = {
            other: multipliers[other]
            for other, is_exact in screened.items()
            if is_exact[position] and other != name
        }
        if others or multiplier_by_group(history.panel, values, rows, linked) is not None:
            rule = history.feedback(name, k, link, multiplier=name)
            yield from _confirmed_product(history, rule, values, others)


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


def _moves_with_the_outcome(history: _History, values: Array, k: int) -> bool:
    """Say whether a lagged part of the outcome, such as a rate's denominator, moves with it."""
    rows = history.evenly_spaced_rows(_SCREENING_ROWS[1])
    sources = np.array([history.earlier(rows, lag) for lag in (0, 1, k, k + 1)])
    now, before, source, before_source = sources[:, (sources >= 0).all(axis=0)]
    if len(now) < _MIN_RESIDUAL_DF:
        return True
    of_variable = np.sign(values[now] - values[before])
    of_outcome = np.sign(history.outcome[source] - history.outcome[before_source])
    if not (of_variable.std() and of_outcome.std()):
        return False
    return bool(abs(np.corrcoef(of_variable, of_outcome)[0, 1]) > 0.3)


def _detect_from_values(
    histories: list[_History], data: Variables, multipliers: Variables, known: list[Feedback]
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
        search(_functions_of_one_outcome, k)
    forms = [(1, "identity")]
    for lag in [*known, *rules.values()]:
        if 0 < lag.k < 1000:
            forms += [(lag.k, link) for link in ([lag.link] if lag.link else _FILTER_LINKS)]
    for k, link in dict.fromkeys(forms):
        if link != INTERPOLATED and multipliers:
            search(_products, multipliers, k, link)
    search(_filters, multipliers)
    return rules


def find_unordered_feedback(panel: Panel, data: Columns) -> list[Feedback]:
    """Find lags without any order of the periods: each period follows another one's outcomes."""
    rows = panel.entity < _SCREENING_ROWS[0] * 5

    def by_period(values: Array) -> Array:
        table = np.full((panel.n_periods, panel.entity[rows].max() + 1), np.nan)
        table[panel.time[rows], panel.entity[rows]] = values[rows]
        return table

    def follows(values: Array, outcomes: Array) -> bool:
        order = np.argsort(outcomes, kind="stable")
        order = order[~np.isnan(values + outcomes)[order]]
        return (
            _log_orderings(values[order]) > _LOG_ODDS_AGAINST_CHANCE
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


def find_feedback(
    panel: Panel,
    times: dict[str, Array],
    lags: list[Lag],
    outcome: Expression,
    data: Columns,
    terms: Mapping[str, tuple[Array, list[str]]],
) -> list[Feedback]:
    """Return a rule for each variable or computed term that depends on other periods' outcomes.

    ``terms`` maps each computed term to its values and the names of its variables.
    """
    histories = _histories(panel, times)
    named = _detect_from_formula(lags, outcome, list(data), has_trials=panel.trials is not None)
    rules = {lag.variable: lag for lag in named if lag.link}
    values = {
        name: column.to_numpy(float) if is_numeric(column) else 1.0 * encode(column)[0]
        for name, column in data.items()
    }
    values = {name: column for name, column in values.items() if np.isfinite(column).all()}
    unknown = {name: column for name, column in values.items() if name not in rules}
    for name, rule in _detect_from_values(histories, unknown, values, named).items():
        rules[name] = rule if is_numeric(data[name]) else replace(rule, link=None)
    outcome_roots = {
        root for lag in lags for root in lag.source.variables if lag.name in outcome.variables
    }
    parts = (set(outcome.variables) - {lag.name for lag in lags}) | outcome_roots
    calendar = _History(panel, "calendar", next(iter(times.values())), of_successes=False)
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
