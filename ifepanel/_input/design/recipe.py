"""The recipe that turns columns into regressors, for the sample and for new data.

It is kept as plain arrays, because patsy's own design objects cannot be saved.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._input.data.columns import Columns, clean, refuse_numeric_text
from ifepanel._input.data.ids import locate
from ifepanel._input.formula.evaluation import unboxed
from ifepanel._input.formula.expressions import Expression

Values = Mapping[str, Array]


def _none() -> Array:
    return np.zeros(0, dtype=np.int64)


@dataclass
class Factor:
    """One expression of the formula. Its values are codes if it has ``levels``, else columns.

    It is not ``rowwise`` if a row's value depends on other rows, as x - x.mean() does.
    That is None until it has been tried.
    """

    expression: Expression
    levels: pd.Index | None = None
    rowwise: bool | None = None

    def __call__(self, data: Columns) -> Array:
        return self.coded(self.expression(data))

    def coded(self, raw: Any) -> Array:
        raw = unboxed(raw)
        if self.levels is not None:
            return locate(self.levels, clean(raw))
        try:
            values = np.asarray(clean(raw) if isinstance(raw, pd.Series) else raw, dtype=float)
        except (TypeError, ValueError):
            refuse_numeric_text(clean(raw), self.expression.name)
            raise ValueError(
                f"{self.expression.name!r} must be numeric, as it was in the fit."
            ) from None
        return values[:, None] if values.ndim == 1 else values


@dataclass(frozen=True)
class Block:
    """Columns that are the product of some factors, each categorical one through a contrast.

    ``columns`` gives each one's place in the design, or -1 if it was dropped as redundant.
    The ``aliased`` ones take part in such a redundancy, and the ``empty`` ones were all zero.
    """

    term: str
    factors: list[str]
    contrasts: dict[str, Array]
    columns: Array
    aliased: Array = field(default_factory=_none)
    empty: Array = field(default_factory=_none)

    def nonzero(self, values: Values) -> tuple[Array, Array]:
        """Return the product's columns, but none that a factor with a single row makes zero."""
        local, product, width = np.zeros(1, dtype=np.int64), np.ones((1, 1)), 1
        for name in self.factors:
            part = values[name]
            if name in self.contrasts:
                part = self.contrasts[name][part]
                part[values[name] < 0] = np.nan
            own = np.flatnonzero(part[0]) if len(part) == 1 else np.arange(part.shape[1])
            local, width = (own[:, None] * width + local).ravel(), width * part.shape[1]
            part = part[:, own] if len(part) == 1 else part
            rows = max(len(part), len(product))
            product = (part[:, :, None] * product[:, None, :]).reshape(rows, len(local))
        return local, product


@dataclass(frozen=True)
class Design:
    """``dropped`` names the dummies that were left out as redundant."""

    factors: dict[str, Factor]
    blocks: list[Block]
    names: list[str]
    dropped: list[str] = field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(v for f in self.factors.values() for v in f.expression.variables))

    def matrix(self, values: Values, n: int) -> Array:
        """Return the regressors; NaN in rows with a level, or a cell, that the fit never saw."""
        x, unseen = np.zeros((n, len(self.names)), order="F"), np.zeros(n, dtype=bool)
        for block in self.blocks:
            local, product = block.nonzero(values)
            kept = block.columns[local] >= 0
            x[:, block.columns[local][kept]] = product if kept.all() else product[:, kept]
            if not kept.all():
                unseen |= product[:, np.isin(local, block.empty)].any(axis=1)
        x[unseen] = np.nan
        return x
