"""Work out how the design matrix changes with each original variable, for partial effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._changes import Change, Changes, Setting
from ifepanel._input.data.columns import Columns, is_numeric, take
from ifepanel._input.design.recipe import Design, Factor, Values


@dataclass(frozen=True)
class EvaluatedFormula:
    """The formula, evaluated in the estimation sample.

    ``absorbed`` maps each variable that appears after the bar to the term in which it does.
    """

    design: Design
    data: Columns
    values: Values
    offsets: list[Factor]
    absorbed: dict[str, str]


@dataclass(frozen=True)
class Target:
    """The definition of one partial effect.

    A ``variable`` changes from ``low`` to ``high`` in all the expressions listed in ``factors``.
    If both are None, the effect is a derivative. Without a variable, the single expression in
    ``factors`` is changed directly.
    """

    name: str
    variable: str | None
    factors: list[str]
    high: Any = None
    low: Any = None

    def level(self, data: Columns, values: Values) -> Array:
        """Return the variable's values or, for a discrete change, a dummy for being at ``high``."""
        observed = np.ravel(
            values[self.factors[0]] if self.variable is None else data[self.variable]
        )
        return (observed if self.high is None else observed == self.high).astype(float)


def _is_dummy(values: Array) -> bool:
    return values.size == len(values) and bool(((values == 0) | (values == 1)).all())


def _value_of_each_code(column: pd.Series, codes: Array) -> list[Any] | None:
    """Return the column's value at each code, if they correspond one to one."""
    first = np.unique(codes, return_index=True)[1]
    value_codes = pd.factorize(column)[0]
    return list(column.iloc[first]) if (value_codes == value_codes[first][codes]).all() else None


def _level_targets(
    design: Design,
    factor: str,
    variable: str | None,
    containing: list[str],
    settings: Sequence[Any],
) -> Iterator[Target]:
    labels = design.factors[factor].levels
    base = _reference_level(design, factor)
    assert labels is not None
    for code, label in enumerate(labels):
        if code != base:
            name = f"{variable or factor}[T.{label}]"
            yield Target(name, variable, containing, settings[code], settings[base])


def _targets(design: Design, data: Columns, values: Values) -> Iterator[Target]:
    factors = design.factors
    discrete = [n for n, f in factors.items() if f.levels is not None or _is_dummy(values[n])]
    contrasted = set()
    for variable in design.variables:
        column = data[variable]
        containing = [n for n, f in factors.items() if variable in f.expression.variables]
        coded = [n for n in containing if factors[n].levels is not None]
        coded = [n for n in coded if factors[n].expression.variables == [variable]]
        if (column == column.iloc[0]).all():
            contrasted.add(variable)
        elif coded and (levels := _value_of_each_code(column, values[coded[0]])):
            contrasted.add(variable)
            yield from _level_targets(design, coded[0], variable, containing, levels)
        elif is_numeric(column) and _is_dummy(column.to_numpy()):
            contrasted.add(variable)
            yield Target(variable, variable, containing, 1, 0)
        elif is_numeric(column) and (smooth := [n for n in containing if n not in discrete]):
            yield Target(variable, variable, smooth)
    # A remaining expression, such as I(x > 0) or I(origin != destination), is treated as a
    # variable.
    for name, factor in factors.items():
        variables = factor.expression.variables
        if variables and set(variables) <= contrasted:
            continue
        if factor.levels is not None:
            yield from _level_targets(design, name, None, [name], range(len(factor.levels)))
        elif name in discrete:
            yield Target(name, None, [name], 1, 0)
        elif values[name].shape[1] == 1 and not any(is_numeric(data[v]) for v in variables):
            yield Target(name, None, [name])


def _reference_level(design: Design, name: str) -> int:
    """Return the level that the coding leaves out, or else the first."""
    for block in design.blocks:
        if name in block.contrasts and (omitted := ~block.contrasts[name].any(axis=1)).any():
            return int(omitted.argmax())
    return 0


def plan_changes(seen: EvaluatedFormula) -> list[Target]:
    return list(_targets(seen.design, seen.data, seen.values))


class _ColumnBuilder:
    """Rebuilds the design columns that contain one partial effect's variable."""

    def __init__(self, seen: EvaluatedFormula, target: Target) -> None:
        self.design, self.data, self.values = seen.design, seen.data, seen.values
        self.target = target
        self.blocks = [b for b in seen.design.blocks if set(b.factors) & set(target.factors)]
        self.offsets = [f for f in seen.offsets if target.variable in f.expression.variables]

    def _factor_at(self, factor: Factor, setting: Any) -> Array:
        """Evaluate an expression with the variable at ``setting``, in one row if all agree."""
        variable, expression = self.target.variable, factor.expression
        if variable is None:
            return np.reshape(setting, (-1, *self.values[self.target.factors[0]].shape[1:]))
        column = self.data[variable]
        one_row_suffices = (
            expression.is_elementwise and len(expression.variables) == 1 and not np.ndim(setting)
        )
        dtype = float if self.target.high is None else column.dtype
        new = pd.Series(setting, column.index[:1] if one_row_suffices else column.index, dtype)
        return factor.as_fitted({**self.data, variable: new}, self.data, self.values)

    def at(self, setting: Any) -> Setting:
        moved = {
            name: self._factor_at(self.design.factors[name], setting)
            for name in self.target.factors
        }
        columns, parts, redundant = [], [], np.zeros(1)
        for block in self.blocks:
            positions, product = block.nonzero({**self.values, **moved})
            kept = block.columns[positions] >= 0
            columns.append(block.columns[positions][kept])
            parts.append(product[:, kept])
            redundant = redundant + block.redundant(positions, product)
        rows = max(map(len, parts))
        stacked = np.hstack([np.broadcast_to(part, (rows, part.shape[1])) for part in parts])
        offset = sum(
            (self._factor_at(f, setting) - f(self.data) for f in self.offsets), np.zeros((1, 1))
        )
        return Setting(np.concatenate(columns), stacked, offset[:, 0], redundant)

    def derivative(self) -> Setting:
        variable, factors = self.target.variable, self.target.factors
        plain = all(self.design.factors[f].expression.is_column for f in factors)
        if variable is None or (plain and len(factors) == 1 and not self.offsets):
            return self.at(1.0)  # every column is a multiple of the variable
        x = self.data[variable].to_numpy(float)
        size = np.abs(x)
        if x.min() <= 0 <= x.max():
            size = np.maximum(size, 1e-2 * size.mean())
        fine, coarse = (self._difference(x, step * size) for step in (1e-6, 4e-6))
        # At a kink the difference quotient barely depends on the step; at a jump or pole it does.
        if not np.abs(fine.values - coarse.values).sum() < 1e-2 * np.abs(fine.values).sum():
            raise ValueError(
                "the formula is not differentiable in this variable at the observed values"
            )
        return fine

    def _difference(self, x: Array, step: Array) -> Setting:
        up, down = x + step, x - step
        high, low = self.at(up), self.at(down)
        if np.isnan(high.values + low.values).any():  # a spline is undefined beyond the data
            up = np.minimum(up, x.max())
            down = np.maximum(down, x.min())
            high, low = self.at(up), self.at(down)
        return Setting(
            columns=high.columns,
            values=(high.values - low.values) / (up - down)[:, None],
            offset=(high.offset - low.offset) / (up - down) if self.offsets else high.offset,
            redundant=(high.redundant - low.redundant) / (up - down),
        )

    def change(self) -> Change:
        target = self.target
        columns = np.concatenate([block.columns[block.columns >= 0] for block in self.blocks])
        if target.high is None:
            return Change(target.name, columns, _compact(self.derivative()), None)
        high, low = (_compact(self.at(setting)) for setting in (target.high, target.low))
        return Change(target.name, columns, high, low)


def _compact(setting: Setting) -> Setting:
    parts = setting.values, setting.offset, setting.redundant
    if not all(np.isfinite(part).all() for part in parts):
        raise ValueError("the formula is undefined at the values compared")
    return Setting(setting.columns, *(p[:1].copy() if (p == p[0]).all() else p for p in parts))


def build_changes(seen: EvaluatedFormula, plan: list[Target]) -> Changes:
    changes, skipped = [], {}
    for target in plan:
        try:
            if effect := seen.absorbed.get(str(target.variable)):
                raise ValueError(
                    f"it also enters {effect!r} after the bar, so compare predictions instead"
                )
            changes.append(_ColumnBuilder(seen, target).change())
        except ValueError as error:
            skipped[target.name] = str(error)
    return Changes(changes, skipped)


class LaggedOutcomes:
    """Rebuilds the regressors and partial effects for simulated values of some variables."""

    def __init__(self, effects: list[str], seen: EvaluatedFormula, names: list[str]) -> None:
        self.seen, self.names = seen, names
        self.plan = [target for target in plan_changes(seen) if target.name in effects]
        factors = seen.design.factors.items()
        self.moving = {n: f for n, f in factors if set(f.expression.variables) & set(names)}
        # A term can depend on earlier outcomes even if that was not detected in any of its
        # variables.
        self.terms = [name for name in names if name not in seen.data]
        for factor in self.moving.values():
            factor.expression.bind()  # workers cannot see the caller's names

    def _values(self, data: Columns, lags: list[Array]) -> tuple[Columns, Values]:
        by_name = dict(zip(self.names, lags, strict=True))
        fitted = self.seen.data, self.seen.values
        values = {}
        for name in self.terms:
            lag = by_name.pop(name)
            values[name] = (
                np.rint(lag).astype(int) if self.seen.values[name].ndim == 1 else lag[:, None]
            )
        data = {**data, **{name: pd.Series(lag) for name, lag in by_name.items()}}
        return data, values | {name: f.as_fitted(data, *fitted) for name, f in self.moving.items()}

    def regressors(self, rows: Array, lags: list[Array]) -> Array:
        values = {n: value[rows] for n, value in self.seen.values.items() if n not in self.moving}
        if not self.terms and all(
            f.expression.is_column and f.levels is None for f in self.moving.values()
        ):
            by_name = dict(zip(self.names, lags, strict=True))  # pandas would double the time
            values |= {
                n: by_name[f.expression.variables[0]][:, None] for n, f in self.moving.items()
            }
        else:
            variables = {v for f in self.moving.values() for v in f.expression.variables}
            others = variables - set(self.names)
            values |= self._values(take(self.seen.data, rows, others), lags)[1]
        return self.seen.design.matrix(values, len(rows))

    def changes(self, lags: list[Array]) -> Changes:
        data, moved = self._values(self.seen.data, lags)
        seen = replace(self.seen, data=data, values={**self.seen.values, **moved})
        return build_changes(seen, self.plan)
