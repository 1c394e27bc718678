"""Translate a panel and its parameters to and from the kernels' layout."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ifepanel._arrays import Array, outlier_weights, triangular_root
from ifepanel._kernels.grid import Grid, allocate
from ifepanel._kernels.simd import LANES
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters


class Layout:
    """A design, packed once for any number of fits.

    The regressors are orthogonalised, and centred if a fixed effect can absorb their means, so
    that their units and correlations cost the solver no accuracy. If ``basis`` is given, that
    linear map is applied instead.
    """

    def __init__(self, panel: Panel, basis: Array | None = None) -> None:
        self.panel = panel
        self.grid = Grid(panel)
        self.k = panel.x.shape[1]
        grid, unused = self.grid, allocate(0)
        self.centre: Array
        self.centre, self.basis = (
            (np.zeros(self.k), basis) if basis is not None else _orthogonalise(panel)
        )
        self.x = self.pack_regressors(panel.x)
        self.offset = grid.pack(panel.offset) if panel.offset.any() else unused
        self.weights = unused if panel.weights is None else grid.pack(panel.weights)

        # Slopes that vary by row are eliminated with the rows. All other effects are part of ``u``.
        side = "time" if grid.flipped else "entity"
        self._of_rows = [effect.side == side for effect in panel.absorbed]
        trends, self.absorbed_terms = [], []
        self.level_counts: list[int] = []
        for effect, of_rows in zip(panel.absorbed, self._of_rows, strict=True):
            for covariate in effect.columns:
                if of_rows:
                    trends.append(covariate)
                    continue
                levels = grid.pack(effect.codes.astype(np.int64) + sum(self.level_counts))
                self.absorbed_terms.append(
                    (levels, None if covariate is None else grid.pack(covariate))
                )
                self.level_counts.append(effect.n_levels)
        self.n_trends = len(trends)
        self.trends = grid.pack_variables(np.array(trends))

    @property
    def row_effects(self) -> bool:
        return self.panel.time_effects if self.grid.flipped else self.panel.entity_effects

    @property
    def column_effects(self) -> bool:
        return self.panel.entity_effects if self.grid.flipped else self.panel.time_effects

    def with_two_way_effects(self) -> Layout:
        layout = copy.copy(self)
        layout.panel = replace(self.panel, entity_effects=True, time_effects=True)
        return layout

    def with_regressors(self, x: Array) -> Layout:
        """Return the layout with other values of the regressors, transformed in the same way."""
        layout = copy.copy(self)
        layout.panel, layout.x = replace(self.panel, x=x), self.pack_regressors(x)
        return layout

    def pack_regressors(self, x: Array) -> Array:
        return self.grid.pack_variables(
            (x - self.centre if self.centre.any() else x).dot(self.basis).T
        )

    def pack_parameters(self, theta: Parameters) -> tuple[Array, Array]:
        """Return the row parameters ``a`` and the parameters ``u``."""
        grid = self.grid
        theta = theta.plus_constant(self.panel, float(self.centre @ theta.coefficients))
        sides = [(theta.loadings, theta.entity_effects), (theta.factors, theta.time_effects)]
        (rows, row_effect), (columns, column_effect) = sides[::-1] if grid.flipped else sides
        of_rows = [rows, row_effect] if self.row_effects else [rows]
        of_columns = [columns.T.ravel()]
        if self.column_effects:
            of_columns.append(column_effect)
        for levels, varies_by_row in zip(theta.absorbed, self._of_rows, strict=True):
            if varies_by_row:
                of_rows.append(levels)
            else:
                of_columns.append(levels.T.ravel())
        rows = np.column_stack(of_rows)
        a = np.zeros((grid.blocks * LANES, rows.shape[1]))
        a[grid.place] = rows
        blocks = a.reshape(grid.blocks, LANES, rows.shape[1]).transpose(0, 2, 1)
        coefficients = np.linalg.solve(self.basis, theta.coefficients)
        return blocks.ravel(), np.concatenate([*of_columns, coefficients])

    def coefficients(self, u: Array) -> Array:
        return self.basis.dot(u[len(u) - self.k :])

    def unpack_parameters(self, a: Array, u: Array, rank: int) -> Parameters:
        grid = self.grid
        p = rank + self.row_effects + self.n_trends
        q = rank + self.column_effects
        rows = a.reshape(grid.blocks, p, LANES).transpose(0, 2, 1).reshape(grid.blocks * LANES, p)
        rows = rows[grid.place].copy()
        columns = u[: q * grid.columns].reshape(q, grid.columns).T.copy()
        absorbed = []
        trend = rank + self.row_effects
        level = q * grid.columns
        for effect, of_rows in zip(self.panel.absorbed, self._of_rows, strict=True):
            width = len(effect.columns)
            if of_rows:
                absorbed.append(rows[:, trend : (trend := trend + width)])
            else:
                values = u[level : (level := level + width * effect.n_levels)]
                absorbed.append(values.reshape(width, -1).T.copy())
        sides = [
            (values[:, :rank], values[:, rank] if additive else np.zeros(len(values)))
            for values, additive in ((rows, self.row_effects), (columns, self.column_effects))
        ]
        entities, periods = sides[::-1] if grid.flipped else sides
        theta = Parameters(
            coefficients=self.coefficients(u),
            loadings=entities[0],
            factors=periods[0],
            entity_effects=entities[1],
            time_effects=periods[1],
            absorbed=tuple(absorbed),
        )
        return theta.plus_constant(self.panel, -float(self.centre @ theta.coefficients))


def _orthogonalise(panel: Panel) -> tuple[Array, Array]:
    """Return the centre, and the map that makes the centred regressors orthonormal."""
    x, centre = panel.x, np.zeros(panel.x.shape[1])
    if x.shape[1] == 0:
        return centre, np.zeros((0, 0))
    weights = outlier_weights(x)
    if panel.additive:
        centre = np.average(x, axis=0, weights=weights)
        x = x - centre
    root = triangular_root(x if weights is None else x * weights[:, None])
    return centre, np.linalg.inv(root) * np.sqrt(len(x))
