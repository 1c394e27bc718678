"""Bring data of any library and dtype to plain pandas columns."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._messages import listed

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
    if hasattr(data, "to_pandas"):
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


def lookup(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return a column or index level, cleaned."""
    if not has(frame, name):
        raise ValueError(
            f"The {role} {name!r} is not a column or index level of the data, whose columns are "
            f"{listed(frame.columns, 12)}."
        )
    values = frame[name] if name in frame.columns else frame.index.get_level_values(name)
    if values.ndim != 1:
        raise ValueError(f"The data have several columns called {name!r}. Rename all but one.")
    return clean(values)


def aligned(frame: pd.DataFrame, values: Any, role: str) -> pd.Series:
    """Return an option that is a column's name or has one value for each row, cleaned."""
    if np.ndim(values) == 0:
        return lookup(frame, values, role)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    if np.shape(values) != (len(frame),):
        raise ValueError(
            f"{role} must have one value for each of the {len(frame)} rows; got shape "
            f"{np.shape(values)}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if not (
            values.index.is_unique
            and frame.index.is_unique
            and frame.index.isin(values.index).all()
        ):
            raise ValueError(
                f"The index of {role} does not match that of the data. Align them, or pass a "
                "plain array in the data's row order."
            )
        values = values.reindex(frame.index)
    return clean(values)


def is_numeric(values: pd.Series) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def clean(values: Any) -> pd.Series:
    """Return values by position, with a numpy, categorical or date dtype and NaN for missing."""
    if hasattr(values, "to_pandas"):
        values = values.to_numpy()
    series = pd.Series(values).reset_index(drop=True)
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
    numbers = series.to_numpy(dtype=float, na_value=np.nan)
    if kind in "iu" and np.abs(np.nan_to_num(numbers)).max() >= 2**53:
        return series.astype(object).where(series.notna(), np.nan)  # long ids would merge as floats
    return pd.Series(numbers, name=series.name)


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def refuse_numeric_text(values: pd.Series, name: str) -> None:
    """Raise if text is mostly numbers, which must not become dummies."""
    if is_categorical(values):
        # A few labels such as "1", "2" are a deliberate categorical.
        texts = values.cat.categories
        distinct = list(texts) if len(texts) > 50 and not is_numeric(pd.Series(texts)) else []
    else:
        distinct = list(values.dropna().unique()) if values.dtype.kind == "O" else []
    plain = [v for v in distinct if not isinstance(v, str) or _NUMBER.fullmatch(v)]
    if any(isinstance(v, str) for v in distinct) and 2 * len(plain) >= len(distinct):
        odd = [v for v in distinct if isinstance(v, str) and not re.fullmatch(r"-?\d+\.?\d*", v)]
        raise ValueError(
            f"Column {name!r} holds numbers stored as text, such as {listed(odd or distinct, 3)}. "
            "Read the file with decimal=',' or na_values='.', or convert it with pd.to_numeric. "
            "If these are category codes, wrap the column in C()."
        )


def numbers(values: pd.Series, name: str) -> np.ndarray:
    """Return floats for an outcome or offset, or say why there are none."""
    if is_categorical(values):
        values = clean(values.astype(object))
    if not is_numeric(values):
        refuse_numeric_text(values, name)
        seen = list(values.dropna().unique())
        raise ValueError(
            f"{name!r} must be numeric, but holds {listed(seen, 3)}. Recode it, for example as "
            f"{name} == {seen[0]!r}."
        )
    return values.to_numpy(dtype=float)


def require_finite(values: np.ndarray, name: str, index: pd.Index, rows: np.ndarray) -> None:
    bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if bad.any():
        kind = "infinite" if np.isinf(values).any() else "undefined (NaN)"
        raise ValueError(
            f"{name!r} is {kind} in {bad.sum():,} rows, such as {listed(index[rows[bad][:3]])}; "
            "the log of zero or of a negative number is a common cause. Recode or remove them."
        )
