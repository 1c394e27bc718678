"""Compute lagged columns, and find the lagged outcome among the regressors."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ifepanel._families import Array
from ifepanel._input.columns import clean, is_numeric
from ifepanel._input.expressions import Columns, Expression, Lag
from ifepanel._messages import warn
from ifepanel._panel import Panel, earlier_rows


def complete(data: Columns, names: Iterable[str], n: int) -> Array:
    """Mask the rows in which none of these columns is missing."""
    mask = np.ones(n, dtype=bool)
    for name in names:
        mask &= data[name].notna().to_numpy()
    return mask


def take(data: Columns, rows: Array, names: Iterable[str] | None = None) -> dict[str, pd.Series]:
    return {name: pd.Series(data[name].array[rows]) for name in (data if names is None else names)}


def lagged(
    lag: Lag, data: Columns, entity: Array, step: Array, learn: bool
) -> tuple[pd.Series, Array]:
    """Return the lagged column, and a mask of the rows that have an earlier row at all.

    Rows whose ``entity`` code is negative take no part.
    """
    known = np.flatnonzero(entity >= 0)
    earlier = np.full(len(entity), -1)
    found = earlier_rows(entity[known], step[known], lag.k)
    earlier[known] = np.where(found >= 0, known[found], -1)
    rows = np.flatnonzero(complete(data, lag.source.variables, len(entity)) & (entity >= 0))
    values = lag.source(take(data, rows, lag.source.variables), learn)
    if np.shape(values) != (len(rows),):
        raise ValueError(
            f"{lag.name!r} must lag a single column. Apply C() or a basis outside lag()."
        )
    return clean(clean(values).set_axis(rows).reindex(earlier)), earlier >= 0


def outcome_lags(lags: list[Lag], outcome: Expression) -> tuple[list[str], list[str]]:
    """Return the lags of the outcome itself, and the other lags that depend on it."""
    own: list[str] = []
    tangled: list[str] = []
    for lag in lags:
        if lag.source.code == outcome.code:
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
