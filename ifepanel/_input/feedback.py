"""Find the variables that carry the outcome of other periods, however they were made."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ifepanel._arrays import Array
from ifepanel._input.data.calendars import Calendar
from ifepanel._input.data.columns import Columns, is_numeric
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._panel import Panel

_LINKS = ["positive", "exp", "log", "log1p", "sinh", "arcsinh", "heaviside"]
_SHIFTS = [*range(1, 13), -1, -2]
_SCREENS = (200, 20_000)  # a few rows rule out nearly every variable
_FEWEST_ROWS, _EXACT, _BEYOND_CHANCE = 20, 1e-5, np.log(1e6)


@dataclass(frozen=True)
class Feedback:
    """A variable that equals ``intercept + slope * link(y)``, with y taken ``k`` steps earlier.

    Without a ``link``, it depends on the outcome in a way that cannot be simulated.
    """

    variable: str
    k: int
    link: str | None = None
    intercept: float = 0.0
    slope: float = 1.0

    def __call__(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            linked = y > 0 if self.link == "heaviside" else getattr(np, str(self.link))(y)
        return self.intercept + self.slope * linked


class _History:
    """Looks up the row of the same entity in another period."""

    def __init__(self, panel: Panel, calendar: Calendar) -> None:
        self.y, steps = panel.y, calendar.fitted - calendar.fitted[0]
        self.steps = np.append(0, np.cumsum(np.minimum(np.diff(steps), 1000)))
        self.keys = panel.entity * (self.steps[-1] + 1000) + self.steps[panel.time]

    def some(self, most: int) -> Array:
        count = min(most, len(self.y))
        return np.arange(count) * (len(self.y) - 1) // max(count - 1, 1)

    def earlier(self, rows: Array, k: int) -> Array:
        wanted = self.keys[rows] - k
        found = np.minimum(np.searchsorted(self.keys, wanted), len(self.y) - 1)
        return np.where(self.keys[found] == wanted, found, -1)

    def pairs(self, most: int, k: int) -> tuple[Array, Array]:
        """Return some rows, in the order of their earlier outcomes, and those outcomes."""
        source = self.earlier(rows := self.some(most), k)
        rows, before = rows[source >= 0], self.y[source[source >= 0]]
        order = np.argsort(before, kind="stable")
        return rows[order], before[order]


def _is_exact(target: Array, columns: list[Array]) -> tuple[bool, Array]:
    """Say whether the target is a constant plus a combination of the columns, and give that."""
    matrix = np.column_stack(columns).astype(float)
    if not np.isfinite(matrix).all():
        return False, np.zeros(0)
    centre, size = matrix.mean(axis=0), np.ptp(matrix, axis=0) + 1e-300
    slopes = np.linalg.lstsq((matrix - centre) / size, target - target.mean(), rcond=None)[0] / size
    left = target - target.mean() - (matrix - centre) @ slopes
    exact = np.abs(left).max() <= _EXACT * np.ptp(target)
    return bool(exact), np.append(target.mean() - centre @ slopes, slopes)


def _linked(name: str, k: int, values: Array, before: Array) -> Feedback:
    for link in _LINKS:
        exact, fit = _is_exact(values, [Feedback(name, k, link)(before)])
        if exact:
            return Feedback(name, k, link, *map(float, fit))
    return Feedback(name, k)


def _log_orders(values: Array) -> float:
    """Count the ways to order these values. A rare dummy has few, and can be monotone by chance."""
    counts = np.unique(values, return_counts=True)[1]
    return float(special.gammaln(len(values) + 1) - special.gammaln(counts + 1).sum())


def _monotone_in_the_outcome(
    history: _History, data: Mapping[str, Array], k: int
) -> list[Feedback]:
    names = list(data)
    for most in (*_SCREENS, len(history.y)):
        rows, before = history.pairs(most, k)
        if not names or len(rows) < 2:
            return []
        moves = np.diff([data[name][rows] for name in names])
        monotone = (moves >= 0).all(axis=1) | (moves <= 0).all(axis=1)
        monotone &= ~moves[:, np.diff(before) == 0].any(axis=1)
        if not (names := [names[j] for j in np.flatnonzero(monotone)]):
            return []
    sure = [name for name in names if _log_orders(data[name][rows]) > _BEYOND_CHANCE]
    return [_linked(name, k, data[name][rows], before) for name in sure]


def _made_of_outcomes(history: _History, data: Mapping[str, Array]) -> list[str]:
    """Name the differences, moving averages and running totals of earlier outcomes."""
    rows = history.some(_SCREENS[0])
    sources = np.array([history.earlier(rows, k) for k in (1, 2, 3)])
    rows, sources = rows[(sources >= 0).all(axis=0)], sources[:, (sources >= 0).all(axis=0)]
    return [
        name
        for name, values in data.items()
        if len(rows) >= _FEWEST_ROWS
        and _is_exact(values[rows], [values[sources[0]], *history.y[sources]])[0]
        and not _is_exact(values[rows], [values[sources[0]]])[0]
    ]


def _by_name(lags: list[Lag], outcome: Expression, variables: list[str]) -> list[Feedback]:
    """Return the lags and leads of whatever the outcome is made of."""
    by_name = {lag.name: lag for lag in lags}

    def roots(names: list[str], k: int = 0) -> Iterator[tuple[str, int]]:
        for name in names:
            lag = by_name.get(name)
            yield from roots(lag.source.variables, k + lag.k) if lag else [(name, k)]

    latest: dict[str, int] = {}
    for root, k in roots(outcome.variables):
        latest[root] = min(k, latest.get(root, k))
    found = []
    for name in variables:
        shifts = [k - latest[root] for root, k in roots([name]) if latest.get(root, k) != k]
        plain = name in by_name and by_name[name].source.code == outcome.code
        found += [Feedback(name, min(shifts), "positive" if plain else None)] if shifts else []
    return found


def find_feedback(
    panel: Panel,
    calendar: Calendar | None,
    lags: list[Lag],
    outcome: Expression,
    data: Columns,
    terms: Mapping[str, Array],
) -> list[Feedback]:
    """Look at how the variables in ``data`` are written, and then at the values."""
    if calendar is None:
        return []
    history = _History(panel, calendar)
    found = {own.variable: own for own in _by_name(lags, outcome, list(data))}
    numeric = {name: own.to_numpy(float) for name, own in data.items() if is_numeric(own)}
    for k in dict.fromkeys([own.k for own in found.values() if abs(own.k) < 1000] + _SHIFTS):
        left = {n: v for n, v in numeric.items() if n not in found or not found[n].link}
        found |= {own.variable: own for own in _monotone_in_the_outcome(history, left, k)}
    left = {
        n: v for n, v in {**numeric, **terms}.items() if n not in found and np.isfinite(v).all()
    }
    # A term of a variable that was found is simulated through that variable.
    left = {n: v for n, v in left.items() if n in numeric or not found}
    return [*found.values(), *(Feedback(n, 1) for n in _made_of_outcomes(history, left))]
