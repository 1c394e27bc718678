"""Read new rows for prediction, the way the sample was read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._families import Array
from ifepanel._input.columns import as_frame, has, lookup
from ifepanel._input.expressions import Lag
from ifepanel._input.ids import encode, locate, time_steps
from ifepanel._input.lags import complete, lagged, take
from ifepanel._input.request import read_id, read_offsets, regressor_frame, total_offset
from ifepanel._input.sample import Dimension, Sample
from ifepanel._messages import listed, warn


def _frame(sample: Sample, exog: Any) -> pd.DataFrame:
    if isinstance(exog, pd.Series) and set(sample.design.variables) & set(exog.index):
        return exog.to_frame().T.infer_objects()
    if isinstance(exog, Mapping) and all(np.ndim(value) == 0 for value in exog.values()):
        return pd.DataFrame([exog])
    if sample.formula is not None:
        return as_frame(exog)
    names = sample.design.variables
    if not isinstance(exog, np.ndarray | list | tuple):
        return regressor_frame(exog)
    values = np.asarray(exog)
    values = values.reshape((-1, 1) if len(names) == 1 else (1, -1)) if values.ndim < 2 else values
    if values.shape[1:] != (len(names),):
        raise ValueError(
            f"exog must have the {len(names)} columns {listed(names)}; got shape {values.shape}."
        )
    return pd.DataFrame(values, columns=names)


def _warn_of_unseen(dimension: Dimension, values: pd.Series) -> None:
    unseen = values[values.notna().to_numpy() & (locate(dimension.separated, values) < 0)]
    if len(unseen):
        warn(
            f"{dimension.name!r} has values with no estimated effects "
            f"({listed(unseen.unique())}), so {len(unseen):,} predictions are NaN."
        )


def _lag_column(
    sample: Sample, lag: Lag, data: Mapping[str, pd.Series], entity: pd.Series, time: pd.Series
) -> pd.Series:
    """Take a lag from the new rows, or else from the same cell of the sample."""
    n, known = len(entity), sample.periods.labels
    values = pd.Series(np.full(n, np.nan))
    if all(variable in data for variable in lag.source.variables):
        # The sample's periods set the time grid, which a few new rows could not.
        both = pd.concat(
            [time, pd.Series(known).astype(time.dtype, errors="ignore")], ignore_index=True
        )
        codes, periods = encode(both)
        ordered = isinstance(known, pd.CategoricalIndex) and not isinstance(
            periods, pd.CategoricalIndex
        )
        steps = None if ordered else time_steps(periods)
        if steps is not None:
            who = np.where(codes[:n] >= 0, encode(entity)[0], -1)
            placed = np.flatnonzero(who >= 0)
            if pd.MultiIndex.from_arrays([who[placed], codes[placed]]).has_duplicates:
                raise ValueError(
                    f"{lag.name!r} is ambiguous, since the new data repeat an (entity, time) pair. "
                    "Add a column of that name."
                )
            values = lagged(lag, data, who, steps[codes[:n]], learn=False)[0]
    if sample.kept_rows is not None and lag.name in sample.rows.data:
        cells = pd.MultiIndex.from_arrays([sample.panel.entity, sample.panel.time])
        wanted = pd.MultiIndex.from_arrays(
            [locate(sample.entities.labels, entity), locate(known, time)]
        )
        history = (
            sample.rows.data[lag.name].reindex(cells.get_indexer(wanted)).reset_index(drop=True)
        )
        values = history if values.isna().all() else values.where(values.notna(), history)
    return values


def read_new_rows(
    sample: Sample, exog: Any, entity: Any, time: Any, offsets: Mapping[str, Any]
) -> tuple[pd.Index, Array, Array, Array, Array]:
    """Return the index, regressors (NaN where unknown), offset, and entity and period codes."""
    frame, design, structure = _frame(sample, exog), sample.design, sample.structure
    n = len(frame)
    data: dict[str, pd.Series] = {}
    ids, codes = [], []
    sides = [("entity", entity, sample.entities, structure.entity_effects)]
    sides += [("time", time, sample.periods, structure.time_effects)]
    for role, given, dimension, additive in sides:
        if additive or structure.n_factors != 0:
            values = read_id(frame, given, role, dimension.name)
            code = locate(dimension.labels, values)
        else:
            values = read_id(frame, given, role, dimension.name) if sample.lags else None
            code = np.zeros(n, dtype=int)
        ids.append(values)
        codes.append(code)
    for lag in sample.lags:
        data |= {v: lookup(frame, v, "variable") for v in lag.source.variables if has(frame, v)}
        given = has(frame, lag.name)
        data[lag.name] = (
            lookup(frame, lag.name, "lag") if given else _lag_column(sample, lag, data, *ids)
        )
    data |= {v: lookup(frame, v, "variable") for v in design.variables if v not in data}

    sources = {**sample.offsets, **{role: v for role, v in offsets.items() if v is not None}}
    for role in (role for role, source in sources.items() if source is None):
        raise ValueError(
            f"The model was fitted with an array as {role}. Pass {role}= for the new rows."
        )
    shifts = read_offsets(frame, sources)
    rows = np.flatnonzero(complete(data, design.variables, n) & complete(shifts, shifts, n))
    x, offset = np.full((n, len(design.names)), np.nan), np.zeros(n)
    for dimension, values, code in zip((sample.entities, sample.periods), ids, codes, strict=True):
        if len(unknown := rows[code[rows] < 0]):
            _warn_of_unseen(dimension, values.iloc[unknown])
    if len(rows):
        values = design.evaluate(take(data, rows))
        estimable = (codes[0][rows] >= 0) & (codes[1][rows] >= 0)
        for name, factor in design.factors.items():
            bad = (
                values[name] < 0
                if factor.levels is not None
                else ~np.isfinite(values[name]).all(axis=1)
            )
            if count := np.count_nonzero(bad & estimable):
                warn(
                    f"{name!r} has an unseen level or is not finite, so {count:,} "
                    "predictions are NaN."
                )
            if not factor.rowwise:
                warn(f"{name!r} depends on other rows, and is computed from the new ones alone.")
        with np.errstate(invalid="ignore"):
            x[rows] = design.matrix(values, len(rows))
        offset[rows] = total_offset(shifts, frame.index, rows)
    return frame.index, np.where(np.isfinite(x), x, np.nan), offset, codes[0], codes[1]
