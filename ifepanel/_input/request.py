"""The user's model specification, in one form whether it came as a formula or as arrays."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._input.data.columns import (
    Columns,
    aligned,
    as_frame,
    from_polars,
    has,
    lookup,
    numbers,
    require_finite,
    row_values,
)
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._input.formula.parse import EffectTerm, Structure, parse
from ifepanel._input.formula.reader import Reader
from ifepanel._messages import listed


@dataclass(frozen=True)
class RowOptions:
    """The options that are given either as a column name or as one value for each row."""

    entity: Any = None
    time: Any = None
    offset: Any = None
    exposure: Any = None
    weights: Any = None
    trials: Any = None
    treatment: Any = None
    onset: Any = None

    @property
    def offsets(self) -> dict[str, Any]:
        return {"offset": self.offset, "exposure": self.exposure}


@dataclass(frozen=True)
class Request:
    """The model that the user specified, with its data, before any row is dropped.

    Each of the ``terms`` lists the expressions that it multiplies, by their source code.
    ``expressions`` maps that code to the expression, also for offsets and slope variables.
    ``subset_reorders`` says that ``subset`` listed the rows in another order than the data's.
    """

    frame: pd.DataFrame
    structure: Structure
    outcome: Expression
    terms: list[tuple[str, ...]]
    expressions: dict[str, Expression]
    columns: dict[str, pd.Series]
    entity: pd.Series
    time: pd.Series
    offsets: dict[str, pd.Series]
    weights: pd.Series | None
    trials: pd.Series | None
    treatment: Any = None
    onset: Any = None
    formula: str | None = None
    lags: list[Lag] = field(default_factory=list)
    offset_terms: list[str] = field(default_factory=list)
    effects: list[EffectTerm] = field(default_factory=list)
    groups: dict[str, pd.Series] = field(default_factory=dict)
    subset_reorders: bool = False

    def __post_init__(self) -> None:
        if not (self.terms or self.effects or self.structure != Structure()):
            raise ValueError(
                "The model has no regressors, fixed effects or factors. Specify at least one."
            )
        if not len(self.frame):
            raise ValueError("The data have no rows.")
        if self.entity.name == self.time.name:
            raise ValueError(
                f"entity and time must be different variables; both are {self.time.name!r}."
            )

    @property
    def factors(self) -> list[str]:
        """The source code of the expressions in the regressors, which patsy calls factors."""
        return list(dict.fromkeys(code for term in self.terms for code in term))

    @property
    def multipliers(self) -> dict[str, pd.Series]:
        """The weights and the trials, by which a row's log-likelihood is multiplied."""
        given = {"weights": self.weights, "trials": self.trials}
        return {role: column for role, column in given.items() if column is not None}

    def row_weights(self, rows: Array | slice) -> Array:
        product = np.ones(len(self.frame))[rows]
        for role, column in self.multipliers.items():
            product *= numbers(column, str(column.name or role))[rows]
        return product

    def offset_names(self) -> dict[str, str | None]:
        """Name the offsets that are columns of the data, which new data can then supply."""

        def is_column(values: pd.Series) -> bool:
            return has(self.frame, values.name) and values.equals(
                lookup(self.frame, values.name, "offset")
            )

        return {role: v.name if is_column(v) else None for role, v in self.offsets.items()}


def read_id(frame: pd.DataFrame, value: Any, role: str, name: str | None = None) -> pd.Series:
    """Return the entity or time ids: as given, or from the index."""
    if value is not None:
        values = aligned(frame, value, role)
    elif name is not None and has(frame, name):
        values = lookup(frame, name, role)
    elif frame.index.nlevels == 2:
        values = aligned(frame, frame.index.get_level_values(int(role == "time")), role)
    else:
        wanted = "a column's name" if name is None else f"its values, or add the column {name!r}"
        raise ValueError(
            f"The {role} identifier is not given. Pass {role}= with {wanted}, or use an (entity, "
            "time) MultiIndex."
        )
    name = values.name
    if np.ndim(value) and has(frame, name):  # a Series keeps the name of whatever it was made from
        codes = [pd.factorize(column)[0] for column in (values, lookup(frame, name, role))]
        name = name if np.array_equal(*codes) else None
    return values.rename(role if name in (None, "") else str(name))


def check_exposure(family: Family, given: bool) -> None:
    if given and not family.log_link:
        raise ValueError("exposure applies only to IFEPoisson. In other models, use offset.")


def read_offsets(frame: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, pd.Series]:
    return {role: aligned(frame, value, role) for role, value in given.items() if value is not None}


def total_offset(offsets: Columns, index: pd.Index, rows: Array) -> Array:
    """Return the offset plus the log of the exposure in these rows."""
    total = np.zeros(len(rows))
    for role, column in offsets.items():
        name = role if column.name is None else f"{role} {column.name}"
        values = numbers(column, name)[rows]
        require_finite(values, name, index, rows)
        if role == "exposure" and (values <= 0).any():
            raise ValueError(
                f"{name!r} must be positive, but its smallest value is {values.min():g}. Remove "
                "the rows in which it is not positive."
            )
        total += np.log(values) if role == "exposure" else values
    return total


def _row_options(frame: pd.DataFrame, options: RowOptions) -> dict[str, Any]:
    return {
        "entity": read_id(frame, options.entity, "entity"),
        "time": read_id(frame, options.time, "time"),
        "offsets": read_offsets(frame, options.offsets),
        "weights": None if options.weights is None else aligned(frame, options.weights, "weights"),
        "treatment": options.treatment,
        "onset": options.onset,
        "trials": None if options.trials is None else aligned(frame, options.trials, "trials"),
    }


def _rows_of_subset(frame: pd.DataFrame, subset: Any) -> Array:
    """Return the positions of the rows that a mask or some labels select, as statsmodels does."""
    subset = from_polars(subset).to_numpy() if hasattr(subset, "to_pandas") else subset
    try:
        rows = np.atleast_1d(pd.Series(np.arange(len(frame)), frame.index).loc[subset])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError):
        raise ValueError(
            f"subset must be True or False for each of the {len(frame)} rows, or hold labels of "
            "the data's index."
        ) from None
    if len(np.unique(rows)) < len(rows):
        raise ValueError(
            "subset selects some rows more than once, since numbers are read as labels of the "
            "data's index. For a mask of zeros and ones, pass subset.astype(bool)."
        )
    return rows


def _selected(frame: pd.DataFrame, options: RowOptions, rows: Array) -> tuple[Any, RowOptions]:
    """Take these rows from the data, and from the options that have one value for each row."""
    if len(rows) == len(frame):  # arrays are in the data's own order
        return frame, options
    selected = dict(vars(options))
    for role, value in vars(options).items():
        if np.ndim(value) and len(value) == len(frame):
            selected[role] = row_values(frame, value, role).iloc[rows].set_axis(frame.index[rows])
    return frame.iloc[rows], RowOptions(**selected)


def _offset_code(term: tuple[str, ...]) -> str | None:
    """Return the argument of a term that is offset(...) and nothing else."""
    if len(term) != 1 or not term[0].startswith("offset"):
        return None
    with contextlib.suppress(SyntaxError):  # the reader reports it
        match ast.parse(term[0], mode="eval").body:
            case ast.Call(func=ast.Name(id="offset"), args=[argument], keywords=[]):
                return ast.unparse(argument)
    return None


def callers_names(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that a formula can use, for the caller of a ``from_formula``."""
    if isinstance(eval_env, Mapping) or eval_env == -1:
        eval_env = patsy.EvalEnvironment([eval_env] if isinstance(eval_env, Mapping) else [])
    environment = patsy.EvalEnvironment.capture(eval_env, reference=2)
    return environment.with_outer_namespace({"np": np}).namespace


def from_formula(
    formula: str, data: Any, options: RowOptions, subset: Any, namespace: Mapping[str, Any]
) -> Request:
    frame = as_frame(data).copy(deep=False)
    rows = np.arange(len(frame)) if subset is None else _rows_of_subset(frame, subset)
    frame, options = _selected(frame, options, rows)
    given = _row_options(frame, options)
    ids = {str(given[role].name): given[role] for role in ("entity", "time")}
    parsed = parse(formula, str(given["entity"].name), str(given["time"].name))
    reader = Reader(frame, namespace)
    offset_codes = {} if reader.defines("offset") else {t: _offset_code(t) for t in parsed.terms}
    terms = [term for term in parsed.terms if not offset_codes.get(term)]
    if terms == [()] and (parsed.effects or replace(parsed.structure, n_factors=0) != Structure()):
        terms = []  # y ~ 1 | firm has no regressors
    offset_terms = [code for code in offset_codes.values() if code]
    codes = [code for term in terms for code in term] + offset_terms
    codes += [code for effect in parsed.effects for code in effect.covariates]
    groups = [name for effect in parsed.effects for name in effect.groups]
    return Request(
        frame=frame,
        formula=formula,
        structure=parsed.structure,
        outcome=reader.read(parsed.outcome),
        terms=terms,
        expressions={code: reader.read(code) for code in dict.fromkeys(codes)},
        columns=reader.columns,
        lags=list(reader.lags.values()),
        offset_terms=offset_terms,
        effects=parsed.effects,
        groups={g: ids[g] if g in ids else lookup(frame, g, "fixed effect") for g in groups},
        subset_reorders=bool((np.diff(rows) < 0).any()),
        **given,
    )


def regressor_frame(exog: Any) -> pd.DataFrame:
    """Return regressors with text names; an unnamed array gets statsmodels' names."""
    exog = from_polars(exog)
    if isinstance(exog, pd.Index | pd.api.extensions.ExtensionArray | range):
        exog = pd.Series(exog)
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name in (None, "") else exog.name)
    if isinstance(exog, np.ndarray | list | tuple):
        values: Array
        if np.ma.isMA(exog):
            values = np.ma.filled(np.ma.asarray(exog, float), np.nan)
        else:
            values = np.asarray(exog)
        if values.ndim not in (1, 2):
            raise ValueError(
                f"exog must have one row for each observation; got shape {values.shape}."
            )
        values = values[:, None] if values.ndim == 1 else values
        names = [f"x{j + 1}" for j in range(values.shape[1])]
        for j in np.flatnonzero((values == 1).all(axis=0))[:1]:
            names = [*names[:j], "const", *names[j:-1]]
        return pd.DataFrame(values, columns=names)
    return as_frame(exog).rename(columns=str)


def from_arrays(endog: Any, exog: Any, options: RowOptions, structure: Structure) -> Request:
    exog = np.zeros((len(endog), 0)) if exog is None else exog
    frame = regressor_frame(exog)
    if not isinstance(exog, pd.Series | pd.DataFrame | Mapping) and not hasattr(exog, "dataframe"):
        given = (endog, options.entity, options.time)
        labelled = [v for v in given if isinstance(v, pd.Series) and len(v) == len(frame)]
        frame = frame.set_axis(labelled[0].index) if labelled else frame
    if frame.columns.has_duplicates:
        repeated = listed(frame.columns[frame.columns.duplicated()])
        raise ValueError(f"exog repeats the column {repeated}. Remove one.")
    columns = {name: lookup(frame, name, "regressor") for name in frame.columns}
    y = aligned(frame, as_frame(endog) if hasattr(endog, "dataframe") else endog, "endog")
    name = "y" if y.name in (None, "") else str(y.name)
    key = f"{name} (outcome)" if name in columns else name
    return Request(
        frame=frame,
        structure=structure,
        outcome=Expression(name, Expression.column(key).code, [key]),
        terms=[(name,) for name in columns],
        expressions={name: Expression.column(name) for name in columns},
        columns={**columns, key: y},
        **_row_options(frame, options),
    )
