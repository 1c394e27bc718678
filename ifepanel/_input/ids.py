"""Number entities and periods, and place periods in time."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._families import Array
from ifepanel._input.columns import is_categorical
from ifepanel._messages import listed


def _natural(label: Any) -> tuple[Any, ...]:
    parts = re.split(r"([0-9]+)", str(label))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(label)


def _as_numbers(labels: pd.Index) -> Array | None:
    try:
        values = np.array([float(label) for label in labels])
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() and len(set(values)) == len(values) else None


def _as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    dated = pd.api.types.infer_dtype(labels) in ("date", "datetime", "datetime64")
    return pd.DatetimeIndex(list(labels)).tz_localize(None) if dated else None


def encode(values: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes (-1 for missing) and the labels in use, in their own order.

    Text is ordered by the numbers in it, so that "2" comes before "10".
    """
    codes, distinct = pd.factorize(values)
    if is_categorical(values) and values.cat.ordered:
        labels = pd.CategoricalIndex(distinct)
        order = np.argsort(labels.codes)
    else:
        labels = (
            pd.Index(list(distinct), tupleize_cols=False) if is_categorical(values) else distinct
        )
        if labels.dtype.kind == "f" and (labels % 1 == 0).all() and (abs(labels) < 2**53).all():
            labels = labels.astype(np.int64)  # one missing id makes whole numbers floats
        if labels.dtype.kind != "O" or isinstance(labels, pd.PeriodIndex | pd.IntervalIndex):
            order = labels.argsort()
        elif (keys := _as_numbers(labels)) is not None:
            order = np.argsort(keys)
        else:
            order = np.array(
                sorted(range(len(labels)), key=lambda i: _natural(labels[i])), dtype=int
            )
    return np.append(np.argsort(order), -1)[codes], labels[order]


def is_ordered(periods: pd.Index) -> bool:
    """Say whether the labels themselves tell which period comes first."""
    ordered = isinstance(
        periods, pd.CategoricalIndex | pd.PeriodIndex | pd.TimedeltaIndex | pd.IntervalIndex
    )
    return ordered or _as_dates(periods) is not None or _as_numbers(periods) is not None


def unordered_message(periods: pd.Index, name: str, need: str) -> str:
    return (
        f"{need} needs periods in their true order and on a regular grid, which the labels of "
        f"{name!r} ({listed(periods, 3)}) do not give. Convert them to whole numbers, dates, "
        "Periods or an ordered Categorical."
    )


def _date_ticks(dates: pd.DatetimeIndex) -> Array:
    months = np.asarray(dates.year * 12 + dates.month, dtype=np.int64)
    seconds = dates.to_numpy().astype("datetime64[s]").astype(np.int64)
    if len(set(months)) == len(dates):
        return months
    if (dates == dates.normalize()).all() and (dates.dayofweek < 5).all():
        days = dates.to_numpy().astype("datetime64[D]")
        return np.busday_count(days[0], days)  # a weekend is no gap in weekday data
    return seconds


def time_steps(periods: pd.Index) -> Array | None:
    """Return each period's place on the time grid, or None if the labels give no grid."""
    values = _as_numbers(periods)
    if isinstance(periods, pd.CategoricalIndex) and (values is None or (np.diff(values) < 0).any()):
        return np.asarray(periods.codes, dtype=np.int64)
    if isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        ticks = periods.asi8
    elif (dates := _as_dates(periods)) is not None:
        ticks = _date_ticks(dates)
    elif values is None:
        return None
    else:
        if (values % 1).any() and len(values) > 1:
            values = (values - values[0]) / np.diff(values).min()
        ticks = np.round(values).astype(np.int64)
        if np.abs(values - ticks).max() > 1e-3:
            return None
    ticks = ticks - ticks[0]
    return ticks // max(int(np.gcd.reduce(ticks)), 1)


def locate(known: pd.Index, values: pd.Series) -> Array:
    """Return each value's position among the known labels, or -1."""
    codes, labels = encode(values)
    if (dates := _as_dates(known)) is not None and (new := _as_dates(labels)) is not None:
        known, labels = dates, new
    return np.append(known.astype(object).get_indexer(labels.astype(object)), -1)[codes]
