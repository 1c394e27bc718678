"""Number the labels of entities, periods and levels, and find labels among known ones."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, renumber
from ifepanel._input.data.columns import is_categorical, is_numeric


def _natural_sort_key(label: Any) -> tuple[Any, ...]:
    parts = re.split(r"([0-9]+)", str(label))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(label)


def as_numbers(labels: pd.Index) -> Array | None:
    try:
        values = np.array(
            labels if labels.dtype.kind in "iuf" else [float(label) for label in labels], float
        )
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() and len(set(values)) == len(values) else None


def as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Return the labels as local times without a time zone, or None if they are not dates."""
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None)
    dated = pd.api.types.infer_dtype(labels) in ("date", "datetime", "datetime64")
    if not dated:
        return None
    stamps = [pd.Timestamp(label) for label in labels]
    return pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])


def values_or_codes(column: pd.Series) -> Array:
    """Return a column as floats: its values if it is numeric, and otherwise its labels' codes."""
    return column.to_numpy(float) if is_numeric(column) else 1.0 * encode(column)[0]


def encode(values: pd.Series) -> tuple[Array, pd.Index]:
    """Return integer codes (-1 for missing) and the sorted labels that occur.

    An ordered Categorical keeps its order. Text is sorted naturally, so that "2" comes before
    "10".
    """
    if is_numeric(values) and values.dtype.kind == "i" and len(values):
        whole = values.to_numpy(np.int64)
        if int(whole.max()) - (least := int(whole.min())) < len(whole):  # a table beats hashing
            shifted = whole - least
            labels = np.flatnonzero(np.bincount(shifted)) + least
            return renumber(shifted)[0], pd.Index(labels.astype(values.dtype))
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
        elif (keys := as_numbers(labels)) is not None:
            order = np.argsort(keys)
        else:
            order = np.array(
                sorted(range(len(labels)), key=lambda i: _natural_sort_key(labels[i])), dtype=int
            )
    return np.append(np.argsort(order), -1).astype(np.int64)[codes], labels[order]


def locate(known: pd.Index, values: pd.Series) -> Array:
    """Return each value's position among the known labels, or -1."""
    codes, labels = encode(values)
    zoned = all(isinstance(index.dtype, pd.DatetimeTZDtype) for index in (known, labels))
    if (
        not zoned
        and (dates := as_dates(known)) is not None
        and (new := as_dates(labels)) is not None
    ):
        known, labels = dates, new
    return np.append(known.astype(object).get_indexer(labels.astype(object)), -1)[codes]
