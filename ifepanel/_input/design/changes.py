"""Work out how each original variable moves the design, for partial effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._changes import Change, Changes, Setting
from ifepanel._input.data.columns import Columns, is_numeric, take
from ifepanel._input.design.recipe import Design, Values


@dataclass(frozen=True)
class Target:
    """One row of the table of effects.

    A ``variable`` is set to ``high`` and ``low``, or differentiated if they are
    None, in all its ``factors``. Without a variable, the one factor itself is set.
    """

    name: str
    variable: str | None
    factors: list[str]
    high: Any = None
    low: Any = None

    def level(self, data: Columns, values: Values) -> Array:
        """Return the variable's values; for a contrast, 1 in the rows that are at ``high``."""
        own = np.ravel(values[self.factors[0]] if self.variable is None else data[self.variable])
        return (own if self.high is None else own == self.high).astype(float)


def _zero_one(values: Array) -> bool:
    return values.size == len(values) and bool(((values == 0) | (values == 1)).all())


def _representatives(column: pd.Series, codes: Array) -> list[Any] | None:
    """Return the column's value at each code, if they correspond one to one."""
    first = np.unique(codes, return_index=True)[1]
    own = pd.factorize(column)[0]
    return list(column.iloc[first]) if (own == own[first][codes]).all() else None


def _level_targets(
    design: Design, factor: str, variable: str | None, users: list[str], settings: Sequence[Any]
) -> Iterator[Target]:
    labels, base = design.factors[factor].levels, _reference(design, factor)
    assert labels is not None
    for code, label in enumerate(labels):
        if code != base:
            name = f"{variable or factor}[T.{label}]"
            yield Target(name, variable, users, settings[code], settings[base])


def _targets(design: Design, data: Columns, values: Values) -> Iterator[Target]:
    factors = design.factors
    discrete = [n for n, f in factors.items() if f.levels is not None or _zero_one(values[n])]
    contrasted = set()
    for variable in design.variables:
        column = data[variable]
        users = [n for n, f in factors.items() if variable in f.expression.variables]
        coded = [n for n in users if factors[n].levels is not None]
        coded = [n for n in coded if factors[n].expression.variables == [variable]]
        if (column == column.iloc[0]).all():
            contrasted.add(variable)
        elif coded and (levels := _representatives(column, values[coded[0]])):
            contrasted.add(variable)
            yield from _level_targets(design, coded[0], variable, users, levels)
        elif is_numeric(column) and _zero_one(column.to_numpy()):
            contrasted.add(variable)
            yield Target(variable, variable, users, 1, 0)
        elif is_numeric(column) and (smooth := [n for n in users if n not in discrete]):
            yield Target(variable, variable, smooth)
    # What is left, such as I(x > 0) or I(origin != destination), acts as a variable of its own.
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


def _reference(design: Design, name: str) -> int:
    """Return the level that the coding leaves out, or else the first."""
    for block in design.blocks:
        if name in block.contrasts and (omitted := ~block.contrasts[name].any(axis=1)).any():
            return int(omitted.argmax())
    return 0


def plan_changes(design: Design, data: Columns, values: Values) -> list[Target]:
    return list(_targets(design, data, values))


class _Mover:
    """Rebuilds the columns that one target's factors enter."""

    def __init__(self, design: Design, data: Columns, values: Values, target: Target) -> None:
        self.design, self.data, self.values, self.target = design, data, values, target
        self.blocks = [b for b in design.blocks if set(b.factors) & set(target.factors)]

    def _moved(self, setting: Any) -> Values:
        """Return the target's factors at a setting: in one row, where all rows would agree."""
        target, factors = self.target, self.design.factors
        if target.variable is None:
            shape = self.values[target.factors[0]].shape[1:]
            return {target.factors[0]: np.reshape(setting, (-1, *shape))}
        column, moved = self.data[target.variable], {}
        for name in target.factors:
            alone = len(factors[name].expression.variables) == 1 and not np.ndim(setting)
            dtype = float if target.high is None else column.dtype
            new = pd.Series(setting, column.index[:1] if alone else column.index, dtype)
            moved[name] = factors[name]({**self.data, target.variable: new})
        return moved

    def at(self, setting: Any) -> Setting:
        values, columns, parts = {**self.values, **self._moved(setting)}, [], []
        for block in self.blocks:
            local, product = block.nonzero(values)
            if product[:, np.isin(local, block.aliased)].any():
                raise ValueError(
                    "it moves dummies that are redundant, so its effect is not identified; make "
                    "the term of interest a column of its own"
                )
            kept = block.columns[local] >= 0
            columns.append(block.columns[local][kept])
            parts.append(product[:, kept])
        rows = max(map(len, parts))
        stacked = np.hstack([np.broadcast_to(part, (rows, part.shape[1])) for part in parts])
        return Setting(np.concatenate(columns), stacked)

    def derivative(self) -> Setting:
        variable, factors = self.target.variable, self.target.factors
        if variable is None or all(self.design.factors[f].expression.is_column for f in factors):
            return self.at(1.0)  # every column is a multiple of the variable
        x = self.data[variable].to_numpy(float)
        size = np.abs(x)
        if x.min() <= 0 <= x.max():
            size = np.maximum(size, 1e-2 * size.mean())
        fine, coarse = (self._difference(x, step * size) for step in (1e-6, 4e-6))
        # A kink moves the quotient a little; a jump or a pole makes it depend on the step.
        if not np.abs(fine.values - coarse.values).sum() < 1e-2 * np.abs(fine.values).sum():
            raise ValueError("the formula is not differentiable in it at the observed values")
        return fine

    def _difference(self, x: Array, step: Array) -> Setting:
        up, down = x + step, x - step
        try:
            high, low = self.at(up), self.at(down)
        except ValueError:  # a spline refuses to leave the range of the data
            up, down = np.minimum(up, x.max()), np.maximum(down, x.min())
            high, low = self.at(up), self.at(down)
        return Setting(high.columns, (high.values - low.values) / (up - down)[:, None])

    def change(self) -> Change:
        target = self.target
        for name in target.factors:
            if target.variable is not None and not self.design.factors[name].rowwise:
                raise ValueError(
                    f"{name!r} depends on other rows; use center(), or make it a column"
                )
        columns = np.concatenate([block.columns[block.columns >= 0] for block in self.blocks])
        if target.high is None:
            return Change(target.name, columns, _compact(self.derivative()), None)
        high, low = (_compact(self.at(setting)) for setting in (target.high, target.low))
        return Change(target.name, columns, high, low)


def _compact(setting: Setting) -> Setting:
    values = setting.values
    if not np.isfinite(values).all():
        raise ValueError("the formula is undefined at the values compared")
    return Setting(setting.columns, values[:1].copy()) if (values == values[0]).all() else setting


def build_changes(design: Design, data: Columns, values: Values, plan: list[Target]) -> Changes:
    changes, skipped = [], {}
    for target in plan:
        try:
            changes.append(_Mover(design, data, values, target).change())
        except ValueError as error:
            skipped[target.name] = str(error)
    return Changes(changes, skipped)


class LaggedOutcomes:
    """Rebuilds the regressors and partial effects for simulated values of the lagged outcome."""

    def __init__(
        self, effects: list[str], design: Design, data: Columns, values: Values, names: list[str]
    ) -> None:
        self.design, self.data, self.values, self.names = design, data, values, names
        self.plan = [t for t in plan_changes(design, data, values) if t.name in effects]
        self.moving = {
            n: f for n, f in design.factors.items() if set(f.expression.variables) & set(names)
        }
        for name, factor in self.moving.items():
            if not factor.rowwise:
                raise ValueError(
                    f"{name!r} depends on other rows, so the bootstrap cannot simulate it period "
                    "by period. Use center() or standardize()."
                )

    def _lags(self, lags: list[Array]) -> dict[str, pd.Series]:
        return {name: pd.Series(lag) for name, lag in zip(self.names, lags, strict=True)}

    def regressors(self, rows: Array, lags: list[Array]) -> Array:
        values = {name: value[rows] for name, value in self.values.items()}
        for name, factor in self.moving.items():
            others = set(factor.expression.variables) - set(self.names)
            values[name] = factor({**take(self.data, rows, others), **self._lags(lags)})
        return self.design.matrix(values, len(rows))

    def changes(self, lags: list[Array]) -> Changes:
        data = {**self.data, **self._lags(lags)}
        values = {**self.values, **{name: factor(data) for name, factor in self.moving.items()}}
        built = build_changes(self.design, data, values, self.plan)
        if built.skipped:
            raise ValueError(f"A partial effect is undefined in simulated data: {built.skipped}.")
        return built
