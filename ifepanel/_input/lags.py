"""Compute lags and leads, and find the lagged outcome among the regressors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._input.data.calendars import REMEDY, Calendar, unordered_message
from ifepanel._input.data.columns import Columns, clean, is_numeric
from ifepanel._input.formula.evaluation import evaluate
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._messages import listed, warn
from ifepanel._panel import Panel, earlier_rows


def steps_for_lags(
    lags: list[Lag], calendar: Calendar | None, periods: pd.Index, name: str
) -> Array:
    """Return the periods' steps, and say where lags will lose more than each spell's ends."""
    what = lags[0].name
    if calendar is None:
        raise ValueError(unordered_message(periods, name, f"{what!r}"))
    gaps = np.flatnonzero(np.diff(calendar.steps) > 1)
    spacing = (
        f"The periods of {name!r} are unevenly spaced, with gaps after {listed(periods[gaps])}"
    )
    for lag in lags if len(gaps) else []:
        if not np.isin(calendar.steps - lag.k, calendar.steps).any():
            raise ValueError(f"{spacing}, so {lag.name!r} exists in none of them. {REMEDY}")
    if len(gaps):
        warn(f"{spacing}. Rows whose {what!r} falls in a gap are dropped. {REMEDY}")
    if calendar.closed:
        warn(
            f"No row of {name!r} falls on {listed(calendar.closed)}. These are taken as holidays, "
            f"so {what!r} reaches across them. If they are gaps in the data, number the periods."
        )
    return calendar.steps


def lagged(
    lag: Lag, data: Columns, index: pd.Index, entity: Array, step: Array, *, learn: bool
) -> tuple[pd.Series, Array]:
    """Return the lagged column, and a mask of the rows that have an earlier row at all.

    Rows whose ``entity`` code is negative take no part.
    """
    known = np.flatnonzero(entity >= 0)
    earlier = np.full(len(entity), -1)
    if len(known):
        found = earlier_rows(entity[known], step[known], lag.k)
        earlier[known] = np.where(found >= 0, known[found], -1)
    source = evaluate(lag.source, data, index, entity >= 0 if learn else None)
    if source.box is not None or not isinstance(source.values, pd.Series):
        raise ValueError(
            f"{lag.name!r} must shift a single column. Apply C() or a basis outside it."
        )
    return clean(source.values[~source.missing].reindex(earlier)), earlier >= 0


def outcome_lags(lags: list[Lag], outcome: Expression) -> tuple[list[str], list[str]]:
    """Return the lags of the outcome itself, and the other lags that depend on it."""
    own: list[str] = []
    tangled: list[str] = []
    for lag in lags:
        if lag.source.code == outcome.code and lag.k > 0:
            own.append(lag.name)
        elif set(lag.source.variables) & {*outcome.variables, *own, *tangled}:
            tangled.append(lag.name)
    return own, tangled


def warn_of_plain_lags(panel: Panel, steps: Array, data: Columns, outcome: str) -> None:
    """Warn of a column that equals the lagged outcome but was not written with lag()."""

    def matches(values: Array, earlier: Array) -> bool:
        now, before = values[: len(earlier)][earlier >= 0], panel.y[earlier[earlier >= 0]]
        return bool(np.allclose(now, before, rtol=1e-6, atol=0))

    def sources(k: int, size: int | None) -> Array:
        return earlier_rows(panel.entity[:size], steps[panel.time[:size]], k)

    for k in (1, 2):
        head = sources(k, 2000)  # rules out nearly every column at little cost
        for name, column in data.items():
            if is_numeric(column) and matches(column.to_numpy(), head):
                earlier = sources(k, None)
                before = panel.y[earlier[earlier >= 0]]
                if len(before) >= 10 and before.any() and matches(column.to_numpy(), earlier):
                    term = f"lag({outcome})" if k == 1 else f"lag({outcome}, {k})"
                    warn(
                        f"Column {name!r} equals the lagged outcome. The bootstrap and the "
                        "analytical correction would wrongly hold it fixed: write "
                        f"{term} in a formula instead."
                    )
