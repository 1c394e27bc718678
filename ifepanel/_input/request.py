"""What the user asked for, in one shape whether it came as a formula or as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._families import Array
from ifepanel._input.columns import aligned, as_frame, has, lookup, numbers, require_finite
from ifepanel._input.expressions import Expression, Lag, Reader
from ifepanel._input.formula import Structure, parse
from ifepanel._messages import listed


@dataclass(frozen=True)
class Request:
    frame: pd.DataFrame
    formula: str | None
    structure: Structure
    outcome: Expression
    terms: list[tuple[str, ...]]
    expressions: dict[str, Expression]
    columns: dict[str, pd.Series]
    lags: list[Lag]
    entity: pd.Series
    time: pd.Series
    offsets: dict[str, pd.Series]

    def __post_init__(self) -> None:
        if not self.terms:
            raise ValueError(
                "The model has no regressors. Give at least one, or '1' for an intercept."
            )
        if not len(self.frame):
            raise ValueError("The data have no rows.")
        if self.entity.name == self.time.name:
            raise ValueError(
                f"entity and time must be different variables; both are {self.time.name!r}."
            )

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
            f"The {role} is unknown. Pass {role}= with {wanted}, or use an (entity, time) "
            "MultiIndex."
        )
    return values.rename(role if values.name is None else str(values.name))


def check_exposure(family: str, given: bool) -> None:
    if given and family != "poisson":
        raise ValueError("exposure applies only to IFEPoisson. Use offset.")


def read_offsets(frame: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, pd.Series]:
    return {role: aligned(frame, value, role) for role, value in given.items() if value is not None}


def total_offset(offsets: Mapping[str, pd.Series], index: pd.Index, rows: Array) -> Array:
    """Return the offset plus the log of the exposure in these rows."""
    total = np.zeros(len(rows))
    for role, column in offsets.items():
        name = role if column.name is None else f"{role} {column.name}"
        values = numbers(column, name)[rows]
        require_finite(values, name, index, rows)
        if role == "exposure" and (values <= 0).any():
            raise ValueError(
                f"{name!r} must be positive, but its least value is {values.min():g}. Remove "
                "such rows."
            )
        total += np.log(values) if role == "exposure" else values
    return total


def from_formula(
    formula: str,
    data: Any,
    entity: Any,
    time: Any,
    offsets: Mapping[str, Any],
    namespace: Mapping[str, Any],
) -> Request:
    frame = as_frame(data).copy(deep=False)
    ids = read_id(frame, entity, "entity"), read_id(frame, time, "time")
    parsed = parse(formula, str(ids[0].name), str(ids[1].name))
    reader = Reader(frame, namespace)
    outcome = reader.read(parsed.outcome)
    expressions = {code: reader.read(code) for term in parsed.terms for code in term}
    return Request(
        frame, formula, parsed.structure, outcome, parsed.terms, expressions, reader.columns,
        list(reader.lags.values()), *ids, read_offsets(frame, offsets),
    )  # fmt: skip


def regressor_frame(exog: Any) -> pd.DataFrame:
    """Return regressors with text names; an unnamed array gets statsmodels' names."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(exog, np.ndarray | list | tuple):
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


def from_arrays(
    endog: Any, exog: Any, entity: Any, time: Any, offsets: Mapping[str, Any], structure: Structure
) -> Request:
    frame = regressor_frame(exog)
    if isinstance(exog, np.ndarray | list | tuple):
        labelled = [
            v for v in (endog, entity, time) if isinstance(v, pd.Series) and len(v) == len(frame)
        ]
        frame = frame.set_axis(labelled[0].index) if labelled else frame
    if frame.columns.has_duplicates:
        repeated = listed(frame.columns[frame.columns.duplicated()])
        raise ValueError(f"exog repeats the column {repeated}. Remove one.")
    columns = {name: lookup(frame, name, "regressor") for name in frame.columns}
    expressions = {name: Expression.column(name) for name in columns}
    y = aligned(frame, as_frame(endog) if hasattr(endog, "dataframe") else endog, "endog")
    name = "y" if y.name is None else str(y.name)
    key = f"{name} (outcome)" if name in columns else name
    outcome = Expression(name, Expression.column(key).code, [key])
    ids = read_id(frame, entity, "entity"), read_id(frame, time, "time")
    return Request(
        frame, None, structure, outcome, [(name,) for name in columns], expressions,
        {**columns, key: y}, [], *ids, read_offsets(frame, offsets),
    )  # fmt: skip
