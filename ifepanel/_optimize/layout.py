"""Translate a panel and its parameters to and from the kernels' block layout."""

from __future__ import annotations

import numpy as np

from ifepanel._families import Array
from ifepanel._panel import Panel, Parameters
from ifepanel._simd import LANES


class Layout:
    """A design packed once for any number of fits; ``workspace`` describes the format.

    The regressors are whitened, and centred if an additive effect can take the
    mean, so that their units and correlation cost the solver no accuracy.
    ``basis`` replaces that by a given linear map.
    """

    def __init__(self, panel: Panel, basis: Array | None = None) -> None:
        self.panel = panel
        self.flipped = panel.n_periods > panel.n_entities
        order = slice(None, None, -1 if self.flipped else 1)
        row, column = (panel.entity, panel.time)[order]
        self.rows, self.columns = [panel.n_entities, panel.n_periods][order]
        self.row_effects, self.column_effects = [panel.entity_effects, panel.time_effects][order]
        self.blocks = -(-self.rows // LANES)
        self.k = panel.x.shape[1]

        keys, slot = _distinct(row // LANES * self.columns + column, self.blocks * self.columns)
        self.position = slot * LANES + row % LANES
        self.column = (keys % self.columns).astype(np.int64)
        self.start = np.asarray(keys.searchsorted(np.arange(self.blocks + 1) * self.columns))
        self.cells = len(keys) * LANES

        centred = panel.additive and basis is None
        self.centre = panel.x.mean(axis=0) if centred else np.zeros(self.k)
        self.basis = _whitening(panel.x - self.centre) if basis is None else basis
        self.x = self.pack_regressors(panel.x)
        self.offset = self.pack(panel.offset)

    def pack(self, values: Array, fill: float = 0.0) -> Array:
        """Spread the last axis from observations to cells."""
        cells = np.full((*values.shape[:-1], self.cells), fill)
        cells[..., self.position] = values
        return cells

    def pack_regressors(self, x: Array) -> Array:
        return self.pack(((x - self.centre) @ self.basis).T)

    def pack_parameters(self, theta: Parameters) -> tuple[Array, Array]:
        """Return the row parameters ``a`` and the column parameters ``u``."""
        sides = [(theta.loadings, theta.entity_effects), (theta.factors, theta.time_effects)]
        (rows, row_effect), (columns, column_effect) = sides[::-1] if self.flipped else sides
        level = self.centre @ theta.slopes
        if self.row_effects:
            rows, level = np.column_stack([rows, row_effect + level]), 0.0
        if self.column_effects:
            columns = np.column_stack([columns, column_effect + level])
        a = np.zeros((self.blocks * LANES, rows.shape[1]))
        a[: self.rows] = rows
        blocks = a.reshape(self.blocks, LANES, rows.shape[1]).transpose(0, 2, 1)
        slopes = np.linalg.solve(self.basis, theta.slopes)
        return blocks.ravel(), np.concatenate([columns.T.ravel(), slopes])

    def slopes(self, u: Array) -> Array:
        # Not a BLAS product, whose rounding would depend on how many fits are stacked.
        return (u[..., None, u.shape[-1] - self.k :] * self.basis).sum(axis=-1)

    def unpack_parameters(self, a: Array, u: Array, rank: int) -> Parameters:
        p, q = rank + self.row_effects, rank + self.column_effects
        rows = a.reshape(self.blocks, p, LANES).transpose(0, 2, 1).reshape(self.blocks * LANES, p)
        rows = rows[: self.rows].copy()
        columns = u[: q * self.columns].reshape(q, self.columns).T.copy()
        slopes = self.slopes(u)
        level = self.centre @ slopes
        row_effect, column_effect = np.zeros(self.rows), np.zeros(self.columns)
        if self.row_effects:
            row_effect, level = rows[:, rank] - level, 0.0
        if self.column_effects:
            column_effect = columns[:, rank] - level
        if self.flipped:
            return Parameters(slopes, columns[:, :rank], rows[:, :rank], column_effect, row_effect)
        return Parameters(slopes, rows[:, :rank], columns[:, :rank], row_effect, column_effect)


def _distinct(keys: Array, bound: int) -> tuple[Array, Array]:
    if bound > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys, minlength=bound) > 0  # a table beats a sort on a dense panel
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def _whitening(x: Array) -> Array:
    if x.shape[1] == 0:
        return np.zeros((0, 0))
    return np.linalg.inv(np.linalg.qr(x, mode="r")) * np.sqrt(len(x))
