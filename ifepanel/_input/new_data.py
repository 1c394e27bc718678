"""Read new rows for prediction, in the same way as the estimation sample was read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._input.cells import one_column
from ifepanel._input.data.columns import (
    Columns,
    as_frame,
    as_stored,
    clean,
    column_of,
    complete,
    has,
    lookup,
    take,
)
from ifepanel._input.data.ids import encode, locate
from ifepanel._input.design.recipe import Factor, agree
from ifepanel._input.formula.evaluation import Term, evaluate
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._input.lags import lagged
from ifepanel._input.request import (
    RowOptions,
    read_id,
    read_offsets,
    regressor_frame,
    total_offset,
)
from ifepanel._input.sample import Dimension, Sample
from ifepanel._messages import listed, warn
from ifepanel._panel import Panel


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


def _warn_of_unseen(name: str, unseen: pd.Series) -> None:
    if len(unseen):
        warn(
            f"{name!r} has values for which no effects were estimated "
            f"({listed(unseen.unique())}), so {len(unseen):,} predictions are NaN."
        )


def _is_the_input(sample: Sample, index: pd.Index) -> bool:
    return sample.kept_rows is not None and index.equals(sample.rows.index)


def _check_term_is_unchanged(sample: Sample, term: Term, data: Columns, index: pd.Index) -> None:
    """Raise if a term depends on other rows, so that new rows would change its meaning."""
    name, rows = term.expression.name, sample.kept_rows
    if term.expression.is_elementwise or term.missing.all():
        return
    if rows is None or name not in rows.values:
        warn(
            f"The estimation data are not available, so it cannot be checked that {name!r} means "
            "the same in the new rows. The predictions are wrong if it depends on other rows."
        )
        return
    factor = sample.design.factors.get(name) or Factor(term.expression)
    if _is_the_input(sample, index) and agree(
        factor.coded(term.at(rows.positions)), rows.values[name]
    ):
        return
    new = take(data, np.flatnonzero(~term.missing), term.expression.variables)
    try:
        factor.as_fitted({v: clean(column) for v, column in new.items()}, rows.data, rows.values)
    except ValueError as error:
        raise ValueError(f"Cannot predict for these rows: {error}.") from None


def _lag_column(
    sample: Sample, lag: Lag, data: Columns, index: pd.Index, entity: pd.Series, time: pd.Series
) -> pd.Series:
    """Compute a lag from the new rows, or else take it from the same cell of the sample."""
    n, known = len(entity), sample.periods.labels
    values = pd.Series(np.full(n, np.nan))
    is_original_input = _is_the_input(sample, index)
    if all(variable in data for variable in lag.source.variables):
        steps = sample.require_calendar(repr(lag.name)).place(time)
        entity_codes = np.where(time.notna(), encode(entity)[0], -1)
        if pd.MultiIndex.from_arrays(
            [entity_codes[entity_codes >= 0], steps[entity_codes >= 0]]
        ).has_duplicates:
            raise ValueError(
                f"{lag.name!r} is ambiguous, because the new data repeat an (entity, time) pair. "
                f"Supply the lag as a column named {lag.name!r}."
            )
        if not lag.source.is_elementwise and not is_original_input:
            warn(
                f"{lag.name!r} is computed from the new rows alone. If it depends on other rows, "
                "its values may differ from those in the fit."
            )
        values = lagged(lag, data, index, entity_codes, steps, learn=False)[0]
    if sample.kept_rows is not None and lag.name in sample.rows.data:
        cells = pd.MultiIndex.from_arrays([sample.panel.entity, sample.panel.time])
        wanted = pd.MultiIndex.from_arrays(
            [locate(sample.entities.labels, entity), locate(known, time)]
        )
        history = (
            sample.rows.data[lag.name].reindex(cells.get_indexer(wanted)).reset_index(drop=True)
        )
        values = history if values.isna().all() else values.where(values.notna(), history)
    elif sample.kept_rows is None and values.isna().all():
        warn(
            f"The new rows do not show {lag.name!r}, and the fit's rows were removed, so the "
            "predictions are NaN. Include the earlier periods, or a column of that name."
        )
    return values


def _read_ids(sample: Sample, frame: pd.DataFrame, options: RowOptions) -> dict[str, pd.Series]:
    """Return the identifiers and the fixed-effect variables that the model needs."""
    structure = sample.structure
    groups = [g for effect in sample.effects for g in effect.groups]
    ids = {}
    for role, given, side, additive in (
        ("entity", options.entity, sample.entities, structure.entity_effects),
        ("time", options.time, sample.periods, structure.time_effects),
    ):
        if additive or structure.n_factors != 0 or sample.lags or side.name in groups:
            ids[side.name] = read_id(frame, given, role, side.name)
    return {g: lookup(frame, g, "fixed effect") for g in groups if g not in ids} | ids


def _evaluate(
    sample: Sample, frame: pd.DataFrame, ids: Columns, expressions: list[Expression]
) -> dict[str, Term]:
    data: dict[str, pd.Series] = {}

    def add(names: list[str]) -> None:
        data.update({v: as_stored(column_of(frame, v, "variable")) for v in names if v not in data})

    for lag in sample.lags:
        add([v for v in [*lag.source.variables, lag.name] if has(frame, v)])
        if lag.name not in data:
            entity, time = ids[sample.entities.name], ids[sample.periods.name]
            data[lag.name] = _lag_column(sample, lag, data, frame.index, entity, time)
    add([v for expression in expressions for v in expression.variables])
    terms = {e.name: evaluate(e, data, frame.index) for e in expressions}
    for name, term in terms.items():
        _check_term_is_unchanged(sample, term, data, frame.index)
        variables = term.expression.variables
        if count := np.count_nonzero(term.missing & complete(data, variables, len(frame))):
            warn(
                f"{name!r} is undefined in {count:,} new rows, as happens outside the range of a "
                "spline, so their predictions are NaN."
            )
    return terms


def _codes(side: Dimension, ids: Columns, needed: bool, known: Array) -> Array:
    if not needed:
        return np.zeros(len(known), dtype=np.int64)
    values = ids[side.name]
    codes = locate(side.labels, values)
    unseen = values[known & (codes < 0)].dropna()
    _warn_of_unseen(side.name, unseen[locate(side.separated, unseen) < 0])
    return codes


def _regressors(sample: Sample, terms: Mapping[str, Term], rows: Array, estimable: Array) -> Array:
    values = {}
    for name, factor in sample.design.factors.items():
        coded = values[name] = factor.coded(terms[factor.expression.name].at(rows))
        bad = coded < 0 if factor.levels is not None else ~np.isfinite(coded).all(axis=1)
        if count := np.count_nonzero(bad & estimable):
            warn(
                f"{name!r} is not finite, or has a level that is not in the estimation sample, so "
                f"{count:,} predictions are NaN."
            )
    with np.errstate(invalid="ignore"):
        x = sample.design.matrix(values, len(rows), with_redundant=True)
    return np.where(np.isfinite(x), x, np.nan)


def read_new_rows(sample: Sample, exog: Any, options: RowOptions) -> tuple[pd.Index, Panel]:
    """Return the index of the new rows, and the rows as a panel with NaN or -1 where unknown."""
    frame, structure = _frame(sample, exog), sample.structure
    n, ids = len(frame), _read_ids(sample, frame, options)
    expressions = [factor.expression for factor in sample.design.factors.values()]
    terms = (
        _evaluate(sample, frame, ids, expressions + sample.offsets_and_slope_variables) if n else {}
    )

    sources = {**sample.offsets, **{r: v for r, v in options.offsets.items() if v is not None}}
    for role, source in sources.items():
        if source is None:
            raise ValueError(
                f"The model was fitted with an array as {role}. Pass {role}= for the new rows."
            )
    offsets = read_offsets(frame, sources)
    known = complete(offsets, offsets, n)
    for term in terms.values():
        known &= ~term.missing
    rows = np.flatnonzero(known)
    has_factors = structure.n_factors != 0
    entity = _codes(sample.entities, ids, structure.entity_effects or has_factors, known)
    time = _codes(sample.periods, ids, structure.time_effects or has_factors, known)
    x = np.full((n, len(sample.design.names) + 1), np.nan)
    offset = np.zeros(n)
    if len(rows):
        x[rows] = _regressors(sample, terms, rows, (entity[rows] >= 0) & (time[rows] >= 0))
        offset[rows] = total_offset(offsets, frame.index, rows)
        for expression in sample.offset_terms:
            offset[rows] += one_column(terms[expression.name], rows, "offset")
    absorbed = tuple(effect.read(ids, terms, np.arange(n)) for effect in sample.effects if n)
    for effect, in_new_rows in zip(sample.effects, absorbed, strict=False):
        if effect.side is None and (unseen := known & (in_new_rows.codes < 0)).any():
            levels = zip(*(ids[name][unseen] for name in effect.groups), strict=True)
            _warn_of_unseen(effect.name, pd.Series(["^".join(map(str, level)) for level in levels]))
    return frame.index, Panel(
        family=FAMILIES[sample.family],
        y=np.full(n, np.nan),
        x=x,
        offset=offset,
        entity=entity,
        time=time,
        n_entities=len(sample.entities.labels),
        n_periods=len(sample.periods.labels),
        entity_effects=structure.entity_effects,
        time_effects=structure.time_effects,
        absorbed=absorbed,
    )
