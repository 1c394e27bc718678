"""The recipe that turns columns into regressors, for the sample and for new data.

patsy decides the terms, the coding of categoricals and the names. The result is
kept as plain arrays, because patsy's own design objects cannot be saved.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from ifepanel._families import Array
from ifepanel._input.columns import (
    clean,
    is_categorical,
    is_numeric,
    refuse_numeric_text,
    require_finite,
)
from ifepanel._input.expressions import Columns, Expression
from ifepanel._input.ids import encode, locate
from ifepanel._input.lags import take

_BOX = type(C([]))
_MAX_LEVELS = 1000

Values = Mapping[str, Array]


@dataclass
class Factor:
    """One expression of the formula. Its values are codes if it has ``levels``, else columns.

    It is not ``rowwise`` if a row's value depends on other rows, as x - x.mean() does.
    """

    expression: Expression
    levels: pd.Index | None = None
    rowwise: bool = True

    def __call__(self, data: Columns) -> Array:
        return self.coded(self.expression(data))

    def coded(self, raw: Any) -> Array:
        raw = raw.data if isinstance(raw, _BOX) else raw
        if self.levels is not None:
            return locate(self.levels, clean(raw))
        try:
            values = np.asarray(raw, dtype=float)
        except (TypeError, ValueError):
            refuse_numeric_text(clean(raw), self.expression.name)
            raise ValueError(
                f"{self.expression.name!r} must be numeric, as it was in the fit."
            ) from None
        return values[:, None] if values.ndim == 1 else values


@dataclass(frozen=True)
class Block:
    """Columns that are the product of some factors, each categorical one through a contrast."""

    term: str
    factors: list[str]
    contrasts: dict[str, Array]
    columns: Array

    def build(self, values: Values, n: int) -> Array:
        product = np.ones((n, 1))
        for name in self.factors:
            part = values[name]
            if name in self.contrasts:  # the code -1 picks the added row of NaN
                contrast = self.contrasts[name]
                part = np.vstack([contrast, np.full(contrast.shape[1], np.nan)])[part]
            product = (part[:, :, None] * product[:, None, :]).reshape(n, -1)
        return product


@dataclass(frozen=True)
class Design:
    factors: dict[str, Factor]
    blocks: list[Block]
    names: list[str]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(v for f in self.factors.values() for v in f.expression.variables))

    def evaluate(self, data: Columns) -> dict[str, Array]:
        return {name: factor(data) for name, factor in self.factors.items()}

    def matrix(self, values: Values, n: int) -> Array:
        return np.hstack([block.build(values, n) for block in self.blocks])


def _levels(raw: Any, name: str, n: int) -> pd.Index | None:
    """Return the levels in use if the values are categorical."""
    boxed = isinstance(raw, _BOX)
    if not boxed and np.ndim(raw) != 1:
        return None
    values = clean(raw.data if boxed else raw)
    if not boxed:
        if is_numeric(values):
            return None
        refuse_numeric_text(values, name)
        if not is_categorical(values) and pd.api.types.infer_dtype(values) != "string":
            raise ValueError(
                f"{name!r} holds neither numbers nor text. Convert it, or wrap it in C()."
            )
    seen = list(encode(values)[1])
    if boxed and raw.levels is not None:
        order = list(raw.levels)
    elif is_categorical(values):
        order = list(values.cat.categories)
    else:
        order = sorted(seen) if all(isinstance(level, str) for level in seen) else seen
    used = set(seen)
    levels = [level for level in order if level in used]
    if len(levels) > min(_MAX_LEVELS, max(n // 2, 2)):
        raise ValueError(
            f"{name!r} has {len(levels):,} distinct values, too many to turn into dummies. Convert "
            "numbers stored as text with pd.to_numeric, and put additive effects after the bar."
        )
    return pd.Index(levels, dtype=object, tupleize_cols=False)


def _learn(
    expression: Expression, data: Columns, index: pd.Index, rows: Array
) -> tuple[Factor, Array, Any]:
    """Return the factor, its values, and a small stand-in from which patsy learns its type."""
    name, n = expression.name, len(rows)
    raw = expression(data, learn=True)
    if np.shape(raw.data if isinstance(raw, _BOX) else raw)[:1] != (n,):
        raise ValueError(
            f"{name!r} in the formula must give one value for each row. Name a column."
        )
    factor = Factor(expression, _levels(raw, name, n))
    values = factor.coded(raw)
    require_finite(
        values if factor.levels is None else np.where(values < 0, np.nan, 0), name, index, rows
    )
    if not expression.is_column:
        some = np.arange(1, n, 2)[: n // 3]
        try:
            alone = factor(take(data, some, expression.variables))
            factor.rowwise = bool(np.allclose(alone, values[some], rtol=1e-9, atol=0))
        except ValueError:
            factor.rowwise = False
    if factor.levels is None:
        return factor, values, values[:1]
    levels = list(factor.levels)
    return factor, values, C(pd.Categorical([]), getattr(raw, "contrast", None), levels)


def learn_design(
    terms: list[tuple[str, ...]],
    expressions: Mapping[str, Expression],
    data: Columns,
    index: pd.Index,
    rows: Array,
    has_level: bool,
) -> tuple[Design, Array]:
    """Return the design and its matrix. ``has_level``: something else acts as an intercept."""
    factors, values, stand_ins = {}, {}, {}
    for name, expression in expressions.items():
        factors[name], values[name], stand_ins[name] = _learn(expression, data, index, rows)
    borrowed = has_level and () not in terms
    described = [patsy.Term([patsy.LookupFactor(f) for f in t]) for t in [()] * borrowed + terms]
    try:
        (info,) = patsy.design_matrix_builders([described], lambda: iter([stand_ins]), 0)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot code the categorical regressors: {error.message}. Levels that are absent from "
            "the rows used do not count."
        ) from None
    blocks, first = [], 0
    for term, parts in list(info.term_codings.items())[borrowed:]:
        for part in parts:
            if part.num_columns == 0:
                raise ValueError(f"{term.name()!r} has one level in the rows used. Remove it.")
            contrasts = {f.name(): c.matrix for f, c in part.contrast_matrices.items()}
            columns = np.arange(first, first := first + part.num_columns)
            blocks.append(Block(term.name(), [f.name() for f in part.factors], contrasts, columns))
    design = Design(factors, blocks, list(info.column_names[borrowed:]))
    return design, design.matrix(values, len(rows))
