"""Build the estimation sample from the user's request, one stage at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._input.cells import Cells, assemble, one_column, read_outcome
from ifepanel._input.data.calendars import Calendar
from ifepanel._input.data.columns import Columns, clean, numbers, take
from ifepanel._input.data.ids import locate
from ifepanel._input.design.coding import code_term, learn_design
from ifepanel._input.design.recipe import Design, Factor
from ifepanel._input.design.redundancy import without_redundant
from ifepanel._input.feedback.detection import find_feedback
from ifepanel._input.feedback.rules import Feedback, clocks
from ifepanel._input.feedback.single_lags import find_unordered_feedback
from ifepanel._input.request import Request, check_exposure
from ifepanel._input.rows import (
    Complete,
    Evaluated,
    Ids,
    drop_incomplete,
    evaluate_terms,
    number_ids,
)
from ifepanel._input.sample import Counts, Dimension, Rows, Sample, Separated
from ifepanel._messages import DroppedRowsWarning, warn, warn_of
from ifepanel._optimize.counting import check_rank
from ifepanel._optimize.separation import unseparated
from ifepanel._options import check_choice
from ifepanel._panel import Panel


@dataclass(frozen=True)
class Regressors:
    """The design, the panel with its regressors, and the values of the computed expressions."""

    design: Design
    panel: Panel
    values: dict[str, Array]


def build_sample(
    request: Request, family: Family, missing: str, *, keep_separated: bool = False
) -> Sample:
    """Evaluate the formula, drop incomplete and separated rows, and build the regressors."""
    check_choice("missing", missing, ["drop", "raise"])
    check_exposure(family, "exposure" in request.offsets)
    try:
        ids = number_ids(request)
        evaluated = evaluate_terms(request, ids)
        complete = drop_incomplete(request, ids, evaluated, missing)
        family, y = read_outcome(request, family, evaluated, complete.rows)
        cells = assemble(request, family, ids, evaluated, complete.rows, y)
        cells = cells if keep_separated else _drop_separated(request, ids, evaluated, cells)
        regressors = _build_regressors(request, cells)
        sample = _labelled_sample(request, ids, evaluated, complete, cells, regressors)
    except MemoryError:
        raise ValueError(
            f"The design matrix for {len(request.frame):,} rows does not fit in memory. Use fewer "
            "regressors, and absorb sets of dummies as fixed effects after the bar of the "
            "formula."
        ) from None
    _warn_about_sample(sample)
    return sample


def _drop_separated(request: Request, ids: Ids, evaluated: Evaluated, cells: Cells) -> Cells:
    panel, keep = cells.panel, unseparated(cells.panel)
    if not keep.any():
        raise ValueError(
            f"The fixed effects separate every row: they predict {request.outcome.name!r} "
            "perfectly, as happens when it never varies within their levels. Remove those fixed "
            "effects."
        )
    if keep.all():
        return cells
    return assemble(request, panel.family, ids, evaluated, cells.rows[keep], panel.y[keep])


def _is_nonzero_constant(values: Array) -> bool:
    if values.shape[1] != 1 or values[0, 0] != values[-1, 0]:
        return False
    return bool(values.min() == values.max() != 0)


def _build_regressors(request: Request, cells: Cells) -> Regressors:
    index, rows, panel = request.frame.index, cells.rows, cells.panel
    coded = {code: code_term(cells.terms[code], index, rows) for code in request.factors}
    numeric = (term.values for term in coded.values() if term.factor.levels is None)
    has_constant = any(map(_is_nonzero_constant, numeric))
    design = learn_design(request.terms, coded, len(rows), has_level=panel.additive or has_constant)
    values = {code: term.values for code, term in coded.items()}
    n_factors = request.structure.n_factors
    panel = replace(panel, x=design.matrix(values, len(rows)))
    try:
        design, panel = without_redundant(design, panel, coded)
    except ValueError:  # in a panel that is too small, everything is collinear
        check_rank(panel, 0)
        raise
    check_rank(panel, 0 if isinstance(n_factors, str) else n_factors)
    computed = {c: v for c, v in values.items() if not design.factors[c].expression.is_column}
    return Regressors(design, panel, computed)


def _dimension(
    column: pd.Series, codes: Array, labels: pd.Index, stages: tuple[Array, Array], constant: Array
) -> Dimension:
    labels = labels.rename(column.name)
    before, after = (_labels_present(codes, labels, stage) for stage in stages)
    return Dimension(
        str(column.name), labels[after], labels[before & ~after], labels[after][constant]
    )


def _unfitted_panel(
    request: Request, cells: Cells, regressors: Regressors, sides: list[Dimension], rows: Array
) -> Panel:
    """Return the rows that lack only an outcome or a weight, which can still be predicted."""
    design, terms = regressors.design, cells.terms
    if not len(rows):
        return regressors.panel.rows(rows)
    values = {name: factor.coded(terms[name].at(rows)) for name, factor in design.factors.items()}
    offset_terms = (one_column(terms[code], rows, "offset") for code in request.offset_terms)
    offset = sum(offset_terms, np.zeros(len(rows)))
    with np.errstate(all="ignore"):  # such rows are outside the sample, and must not stop the fit
        x = design.matrix(values, len(rows), with_redundant=True)
        for role, column in request.offsets.items():
            shift = numbers(column, role)[rows]
            offset += np.log(shift) if role == "exposure" else shift
    return replace(
        regressors.panel,
        y=np.full(len(rows), np.nan),
        x=np.where(np.isfinite(x), x, np.nan),
        offset=np.where(np.isfinite(offset), offset, np.nan),
        entity=locate(sides[0].labels, request.entity.iloc[rows]),
        time=locate(sides[1].labels, request.time.iloc[rows]),
        weights=None,
        trials=None,
        absorbed=tuple(effect.read(request.groups, terms, rows) for effect in cells.effects),
    )


def _labels_present(codes: Array, labels: pd.Index, rows: Array) -> Array:
    if len(rows) == len(codes):
        return np.ones(len(labels), dtype=bool)
    return np.bincount(codes[rows], minlength=len(labels)) > 0


def _separated_rows(
    request: Request, complete: Complete, cells: Cells, columns: Columns
) -> Separated:
    any_dropped = len(complete.rows) > len(cells.rows)
    rows = np.setdiff1d(complete.rows, cells.rows) if any_dropped else cells.rows[:0]
    weights = request.row_weights(rows) / cells.mean_weight
    ids = {str(column.name): column for column in (request.entity, request.time)}
    return Separated(rows, weights, take({**columns, **ids}, rows))


def _ordinals(ids: Ids, rows: Array) -> Array:
    """Return the positions of these rows in the whole input, sorted by entity and period."""
    positions = np.zeros(len(ids.entity), dtype=np.int64)
    positions[ids.order] = np.arange(len(ids.order))
    return positions[rows]


def _row_data(
    request: Request,
    ids: Ids,
    evaluated: Evaluated,
    complete: Complete,
    cells: Cells,
    regressors: Regressors,
    sides: list[Dimension],
) -> Rows:
    variables = dict.fromkeys(v for e in request.expressions.values() for v in e.variables)
    columns = {**request.groups, **{name: evaluated.columns[name] for name in variables}}
    without_coefficient = {
        code: Factor(term.expression).coded(term.at(cells.rows))
        for code, term in cells.terms.items()
        if code not in request.factors and not term.expression.is_column
    }
    return Rows(
        panel=regressors.panel,
        positions=cells.rows,
        index=request.frame.index,
        data={name: clean(column) for name, column in take(columns, cells.rows).items()},
        values=regressors.values | without_coefficient,
        unfitted=_unfitted_panel(request, cells, regressors, sides, complete.unfitted),
        unfitted_positions=complete.unfitted,
        separated=_separated_rows(request, complete, cells, columns),
        ordinals=_ordinals(ids, cells.rows),
        subset_reorders=request.subset_reorders,
    )


def _detect_feedback(request: Request, rows: Rows, calendar: Calendar | None) -> list[Feedback]:
    panel = rows.panel
    order: Array | slice = slice(None)
    times = clocks(panel, calendar, rows.ordinals)
    if calendar is None:  # the period labels have no order, so use the order of the user's rows
        order = np.lexsort([rows.positions, panel.entity])
        panel, times = panel.rows(order), {"rows": np.arange(len(panel.y))}
    names = dict.fromkeys(v for e in request.expressions.values() for v in e.variables)
    terms = {
        name: (np.ravel(values[order]).astype(float), request.expressions[name].variables)
        for name, values in rows.values.items()
        if values.size == len(values) and name in request.factors
    }
    variables = {name: rows.data[name].iloc[order] for name in names}
    groups = {name: rows.data[name].iloc[order] for name in request.groups}
    rules = find_feedback(panel, times, request.lags, request.outcome, variables, terms, groups)
    if calendar is None and not rules:  # the rows need not be in the order of time either
        return find_unordered_feedback(panel, variables | groups)
    return rules


def _labelled_sample(
    request: Request,
    ids: Ids,
    evaluated: Evaluated,
    complete: Complete,
    cells: Cells,
    regressors: Regressors,
) -> Sample:
    panel, stages = regressors.panel, (complete.rows, cells.rows)
    sides = [
        _dimension(column, codes, labels, stages, panel.never_varies(fitted_codes))
        for column, codes, labels, fitted_codes in (
            (request.entity, ids.entity, ids.entities, panel.entity),
            (request.time, ids.time, ids.periods, panel.time),
        )
    ]
    rows = _row_data(request, ids, evaluated, complete, cells, regressors, sides)
    calendar = None
    if ids.calendar:
        steps = ids.calendar.steps
        calendar = Calendar(
            ids.periods, steps, steps[_labels_present(ids.time, ids.periods, cells.rows)]
        )
    assert rows.separated is not None
    return Sample(
        family=panel.family.name,
        formula=request.formula,
        structure=request.structure,
        outcome=request.outcome,
        design=regressors.design,
        lags=request.lags,
        offsets=request.offset_names(),
        offset_terms=[request.expressions[code] for code in request.offset_terms],
        effects=cells.effects,
        weights=None if request.weights is None else str(request.weights.name or "weights"),
        trials=None if request.trials is None else str(request.trials.name or "trials"),
        entities=sides[0],
        periods=sides[1],
        calendar=calendar,
        feedback=_detect_feedback(request, rows, calendar),
        counts=Counts(
            used=len(cells.rows),
            missing=complete.missing,
            without_lag=complete.without_lag,
            separated=len(rows.separated.positions),
            zero_weight=complete.zero_weight,
            separated_weight=float(rows.separated.weights.sum()),
        ),
        kept_rows=rows,
    )


def _warn_about_sample(sample: Sample) -> None:
    if sample.counts.separated:
        warn(
            f"{sample.counts.separated:,} rows were dropped because of separation: the fixed "
            f"effects, alone or together, predict {sample.outcome.name!r} perfectly in those "
            f"rows. This removes {len(sample.entities.separated):,} entities and "
            f"{len(sample.periods.separated):,} periods.",
            DroppedRowsWarning,
        )
    warn_of(sample.cautions)
