"""Check the user's rows, drop those that cannot be used, and assemble the sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ifepanel._families import Array, Family
from ifepanel._inference.identification import check_rank, check_regressors
from ifepanel._input.columns import clean, is_numeric, numbers, require_finite
from ifepanel._input.design import Design, learn_design
from ifepanel._input.expressions import Columns
from ifepanel._input.ids import encode, locate, time_steps, unordered_message
from ifepanel._input.lags import complete, lagged, take, warn_of_plain_lags
from ifepanel._input.request import Request, total_offset
from ifepanel._input.sample import Counts, Dimension, Rows, Sample
from ifepanel._messages import DroppedRowsWarning, listed, warn
from ifepanel._panel import Panel


@dataclass(frozen=True)
class _Ids:
    """Codes for every input row (-1 if missing), and the labels that they point to."""

    entity: Array
    time: Array
    entities: pd.Index
    periods: pd.Index
    steps: Array | None

    def sorted_rows(self, request: Request) -> Array:
        """Return the rows that have both ids, by entity and period; refuse repeated pairs."""
        rows = np.flatnonzero((self.entity >= 0) & (self.time >= 0))
        keys = self.entity[rows] * len(self.periods) + self.time[rows]
        order = np.argsort(keys, kind="stable")
        repeats = rows[order[1:][np.diff(keys[order]) == 0]]
        if len(repeats):
            first = repeats[:20]
            pairs = zip(
                self.entities[self.entity[first]], self.periods[self.time[first]], strict=True
            )
            raise ValueError(
                f"The data have {len(repeats):,} duplicate ({request.entity.name}, "
                f"{request.time.name}) pairs, such as {listed(list(dict.fromkeys(pairs))[:3])}. "
                "Each pair needs one row: drop or aggregate the others."
            )
        return rows[order]


def _add_lags(request: Request, ids: _Ids) -> tuple[dict[str, pd.Series], Array]:
    """Return the columns with the lags added, and a mask of rows too early for one of them."""
    data, early = dict(request.columns), np.zeros(len(ids.entity), dtype=bool)
    for lag in request.lags:
        if ids.steps is None:
            raise ValueError(unordered_message(ids.periods, str(request.time.name), "lag()"))
        entity = np.where(ids.time >= 0, ids.entity, -1)
        data[lag.name], has_earlier = lagged(lag, data, entity, ids.steps[ids.time], learn=True)
        nested = any(variable not in request.columns for variable in lag.source.variables)
        early |= (data[lag.name].isna().to_numpy() if nested else ~has_earlier) & (entity >= 0)
    return data, early


def _report_missing(columns: Columns, lost: Array, missing: str) -> None:
    if not lost.any():
        return
    culprits = listed(name for name, column in columns.items() if column[lost].isna().any())
    message = f"{lost.sum():,} of {len(lost):,} rows have missing values in {culprits}"
    if missing == "raise":
        raise ValueError(f"{message}. Fill or drop them, or pass missing='drop'.")
    warn(f"{message}, and were dropped.", DroppedRowsWarning)


def _outcome(request: Request, family: Family, data: Columns, rows: Array) -> Array:
    name = request.outcome.name
    raw = request.outcome(take(data, rows, request.outcome.variables), learn=True)
    if np.shape(raw) != (len(rows),):
        raise ValueError(f"The outcome {name!r} must be one numeric column.")
    y = numbers(clean(raw), name)
    require_finite(y, name, request.frame.index, rows)
    if y.min() == y.max():
        raise ValueError(
            f"The outcome {name!r} is constant ({y[0]:g}), so there is nothing to fit."
        )
    if family.binary and not ((y == 0) | (y == 1)).all():
        raise ValueError(
            f"The outcome {name!r} must be coded 0/1 for a {family.name} model, but takes the "
            f"values {listed(np.unique(y))}. Recode it, for example as I({name} == {y.max():g})."
        )
    if family.name == "poisson" and y.min() < 0:
        raise ValueError(
            f"The outcome {name!r} is negative in {(y < 0).sum():,} rows, which a Poisson model "
            "does not allow. Recode those rows, or use IFELinear."
        )
    return y


def _dimension(
    name: str, labels: pd.Index, before: Array, after: Array, flat: Array, part: Array
) -> Dimension:
    labels = labels.rename(name)
    had, has = (np.bincount(codes, minlength=len(labels)) > 0 for codes in (before, after))
    return Dimension(name, labels[has], labels[had & ~has], labels[has][flat], part)


def _spare(
    request: Request,
    design: Design,
    data: Columns,
    rows: Array,
    panel: Panel,
    dimensions: list[Dimension],
) -> tuple[Panel, Array]:
    """Return the rows that lack only the outcome, which can still be given fitted values."""
    empty = rows[:0]
    x, offset, entity, time = panel.x[:0], panel.offset[:0], empty, empty
    if len(rows):
        try:
            x = design.matrix(design.evaluate(take(data, rows)), len(rows))
            offset = total_offset(request.offsets, request.frame.index, rows)
        except ValueError:  # such rows are outside the sample, and must not stop the fit
            x, rows = panel.x[:0], empty
        entity = locate(dimensions[0].labels, request.entity.iloc[rows])
        time = locate(dimensions[1].labels, request.time.iloc[rows])
    return replace(
        panel, y=np.full(len(rows), np.nan), x=x, offset=offset, entity=entity, time=time
    ), rows


def build_sample(request: Request, family: Family, missing: str) -> Sample:
    index, structure = request.frame.index, request.structure
    entity_name, time_name = str(request.entity.name), str(request.time.name)
    (entity, entities), (time, periods) = encode(request.entity), encode(request.time)
    ids = _Ids(entity, time, entities, periods, time_steps(periods) if len(periods) else None)
    candidates = ids.sorted_rows(request)
    data, early = _add_lags(request, ids)

    regressors = {v: data[v] for e in request.expressions.values() for v in e.variables}
    known = {**regressors, entity_name: request.entity, time_name: request.time}
    known |= {str(column.name or role): column for role, column in request.offsets.items()}
    needed = {**{v: data[v] for v in request.outcome.variables}, **known}
    usable = complete(needed, needed, len(index))
    _report_missing(needed, ~usable & ~early, missing)
    rows = complete_rows = candidates[usable[candidates]]
    if not len(rows):
        raise ValueError(
            f"No row has all of {listed(needed, 12)}. Check for empty columns or long lags."
        )

    y = _outcome(request, family, data, rows)
    offset = total_offset(request.offsets, index, rows)
    effects = structure.entity_effects, structure.time_effects
    codes = entity[rows], time[rows], len(entities), len(periods)
    panel = Panel(family, y, np.empty((len(y), 0)), offset, *codes, *effects).renumbered()
    keep = panel.unseparated(y)
    if not keep.any():
        raise ValueError(
            f"The additive effects separate every row: {request.outcome.name!r} never varies "
            "within the entities or periods that have them. Remove those effects."
        )
    rows, panel = rows[keep], panel.subset(keep)

    used = take(regressors, rows)
    constant = any(is_numeric(c) and c.min() == c.max() != 0 for c in used.values())
    design, x = learn_design(
        request.terms, request.expressions, used, index, rows, panel.additive or constant
    )
    panel = replace(panel, x=x)
    check_rank(panel, 0 if structure.n_factors == "auto" else int(structure.n_factors))
    check_regressors(panel, design.names)

    parts, everything = panel.components(), np.ones(len(rows), dtype=bool)
    flat = [panel.constant(codes, panel.y, everything) for codes in (panel.entity, panel.time)]
    dimensions = [
        _dimension(entity_name, entities, entity[complete_rows], entity[rows], flat[0], parts[0]),
        _dimension(time_name, periods, time[complete_rows], time[rows], flat[1], parts[1]),
    ]
    counts = Counts(
        len(rows), int((~usable & ~early).sum()), int((~usable & early).sum()), int((~keep).sum())
    )
    if counts.separated:
        warn(
            f"{counts.separated:,} rows were dropped with the {len(dimensions[0].separated):,} "
            f"entities and {len(dimensions[1].separated):,} periods that the additive effects "
            f"separate: {request.outcome.name!r} never varies in them.",
            DroppedRowsWarning,
        )
    steps = (
        None
        if ids.steps is None
        else ids.steps[np.bincount(time[rows], minlength=len(periods)) > 0]
    )
    if steps is not None:
        plain = {name: column for name, column in used.items() if name in request.columns}
        warn_of_plain_lags(panel, steps, plain, request.outcome.name)
    unlabelled = np.flatnonzero(complete(known, known, len(index)) & ~usable)
    spare = _spare(request, design, regressors, unlabelled, panel, dimensions)
    return Sample(
        family.name, request.formula, structure, request.outcome, design, request.lags,
        request.offset_names(), dimensions[0], dimensions[1], steps, counts,
        Rows(panel, rows, index, used, *spare),
    )  # fmt: skip
