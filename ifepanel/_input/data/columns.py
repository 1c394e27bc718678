"""Convert data of any library and dtype to plain pandas columns."""

from __future__ import annotations

import datetime
import re
import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._messages import listed

Columns = Mapping[str, pd.Series]

_NUMBER = re.compile(r"\s*[-+\u2212(]?[$€£]?\s*(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_frame(data: Any) -> pd.DataFrame:
    # linearmodels is slow to import, and is loaded already if this is one of its objects.
    module = sys.modules.get("linearmodels.panel.data")
    if module is not None and isinstance(data, module.PanelData):
        return data.dataframe
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if is_polars(data) and hasattr(data, "columns"):
        try:
            return data.to_pandas()
        except ImportError:  # polars without pyarrow
            return pd.DataFrame(data.to_dict(as_series=False))
    raise TypeError(
        "data must be a pandas or polars DataFrame, a dict or a PanelData; got "
        f"{type(data).__name__}."
    )


def has(frame: pd.DataFrame, name: Any) -> bool:
    return name is not None and (name in frame.columns or name in frame.index.names)


def column_of(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return a column or index level as the user stored it."""
    if not has(frame, name):
        raise ValueError(
            f"The {role} {name!r} is not a column or index level of the data, whose columns are "
            f"{listed(frame.columns, 12)}."
        )
    values = frame[name] if name in frame.columns else frame.index.get_level_values(name)
    if values.ndim != 1:
        raise ValueError(f"The data have several columns called {name!r}. Rename all but one.")
    return pd.Series(values, copy=False)


def lookup(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    return clean(column_of(frame, name, role))


def is_polars(values: Any) -> bool:
    return hasattr(values, "to_pandas") and not isinstance(values, pd.Series | pd.DataFrame)


def from_polars(values: Any) -> Any:
    """Return a polars or Arrow column or frame as pandas, with no index to align on."""
    if not is_polars(values):
        return values
    if hasattr(values, "columns"):
        return as_frame(values)
    try:
        return pd.Series(values.to_pandas())
    except ImportError:  # polars without pyarrow
        return pd.Series(values.to_list(), name=values.name)


def on_index(values: Any, index: pd.Index, role: str) -> Any:
    """Align a Series or DataFrame with the rows of the data, by its index."""
    if values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique):
        raise ValueError(
            f"The index of {role} does not match that of the model's rows, and its repeated labels "
            "cannot be aligned. Pass a column's name, or reset the data's index first."
        )
    if not (values.index.nlevels == index.nlevels and index.isin(values.index).all()):
        raise ValueError(
            f"The index of {role} does not match that of the data. Align them, or pass a "
            "plain array in the data's row order."
        )
    return values.reindex(index)


def row_values(frame: pd.DataFrame, values: Any, role: str) -> pd.Series:
    """Return the values of an option that is either a column name or one value for each row."""
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    values = from_polars(values)
    if np.ndim(values) == 0:
        return column_of(frame, values, role)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = np.asarray(values)[:, 0]
    if labelled and len(values) >= len(frame):
        values = on_index(values, frame.index, role)
    if np.shape(values) != (len(frame),):
        raise ValueError(
            f"{role} must have one value for each of the {len(frame)} rows; got shape "
            f"{np.shape(values)}."
        )
    return pd.Series(values, copy=False)


def aligned(frame: pd.DataFrame, values: Any, role: str) -> pd.Series:
    return clean(row_values(frame, values, role))


def take(data: Columns, rows: Array, names: Iterable[str] | None = None) -> dict[str, pd.Series]:
    names = data if names is None else names
    return {name: pd.Series(data[name].array.take(rows), copy=False) for name in names}


def complete(data: Columns, names: Iterable[str], n: int) -> Array:
    """Mask the rows in which none of these columns is missing."""
    mask = np.ones(n, dtype=bool)
    for name in names:
        mask &= data[name].notna().to_numpy()
    return mask


def is_numeric(values: pd.Series) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def clean(values: Any) -> pd.Series:
    """Return a Series without row labels, of numpy, categorical or date dtype, missing as NaN."""
    series = pd.Series(from_polars(values), copy=False).reset_index(drop=True)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if is_categorical(series):
        blank = [level for level in series.cat.categories if _is_blank(level)]
        return series.cat.remove_categories(blank) if blank else series
    if is_numeric(series) or isinstance(series.dtype, pd.PeriodDtype) or series.dtype.kind == "M":
        return series
    kind = series.dtype.kind
    if kind not in "biuf":
        series = series.astype(object)
        blank = [value for value in series.dropna().unique() if _is_blank(value)]
        series = series.where(series.notna() & ~series.isin(blank), np.nan)
        inferred = pd.api.types.infer_dtype(series, skipna=True)
        if inferred not in _NUMERIC:
            return series
        kind = {"boolean": "b", "integer": "i"}.get(inferred, "f")
    if kind in "biu" and series.notna().all():
        return series.astype(bool if kind == "b" else np.int64)
    is_float32 = getattr(series.dtype, "numpy_dtype", None) == np.float32
    numbers = series.to_numpy(dtype=np.float32 if is_float32 else float, na_value=np.nan)
    if kind in "iu" and np.abs(np.nan_to_num(numbers)).max() >= 2**53:
        return series.astype(object).where(series.notna(), np.nan)  # long ids would merge as floats
    return pd.Series(numbers, name=series.name)


def as_stored(values: pd.Series) -> pd.Series:
    """Return ``clean`` values, except that nullable integers and booleans keep a nullable dtype."""
    cleaned, kind = clean(values), values.dtype.kind
    if kind in "biu" and cleaned.dtype.kind not in "biu":
        return values.reset_index(drop=True).astype("boolean" if kind == "b" else "Int64")
    return cleaned


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def refuse_numeric_text(values: pd.Series, name: str) -> None:
    """Raise if a text column holds mostly numbers, which would otherwise become dummies."""
    if is_categorical(values):
        # A few labels such as "1", "2" are a deliberate categorical.
        texts = values.cat.categories
        distinct = list(texts) if len(texts) > 50 and not is_numeric(pd.Series(texts)) else []
    else:
        distinct = list(values.dropna().unique()) if values.dtype.kind == "O" else []
    numeric = [v for v in distinct if not isinstance(v, str) or _NUMBER.fullmatch(v)]
    if any(isinstance(v, str) for v in distinct) and 2 * len(numeric) >= len(distinct):
        bad = [v for v in distinct if isinstance(v, str) and not re.fullmatch(r"-?\d+\.?\d*", v)]
        raise ValueError(
            f"Column {name!r} holds numbers stored as text, such as {listed(bad or distinct, 3)}. "
            "Read the file with decimal=',' or na_values='.', or convert it with pd.to_numeric. "
            "If these are category codes, wrap the column in C()."
        )


def numbers(values: pd.Series, name: str) -> Array:
    """Return a column as floats, or raise an error that explains why it is not numeric."""
    if is_categorical(values):
        values = clean(values.astype(object))
    if not is_numeric(values):
        refuse_numeric_text(values, name)
        seen = list(values.dropna().unique())
        dated = isinstance(seen[0], datetime.date | pd.Period)
        example = "the year, or a count of periods" if dated else f"{name} == {seen[0]!r}"
        raise ValueError(
            f"{name!r} must be numeric, but holds {listed(seen, 3)}. Recode it, for example as "
            f"{example}."
        )
    return values.to_numpy(dtype=float)


def require_finite(values: Array, name: str, index: pd.Index, rows: Array) -> None:
    if not (finite := np.isfinite(values)).all():
        bad = ~finite.reshape(len(values), -1).all(axis=1)
        kind = "infinite" if np.isinf(values).any() else "undefined (NaN)"
        raise ValueError(
            f"{name!r} is {kind} in {bad.sum():,} rows, such as {listed(index[rows[bad][:3]])}. A "
            "common cause is the log of zero or of a negative number. Recode or remove those "
            "rows."
        )
