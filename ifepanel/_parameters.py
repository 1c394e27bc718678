"""The model's parameters, with methods that rotate, truncate and extend the factors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._panel import Panel


@dataclass(frozen=True)
class Parameters:
    """The coefficients (K), loadings (N x R), factors (T x R) and additive fixed effects.

    Entity and time effects are zero if the model has none. ``absorbed`` holds a matrix for each
    additional fixed effect, with a row for each level and a column for each of its parameters.
    """

    coefficients: Array
    loadings: Array
    factors: Array
    entity_effects: Array
    time_effects: Array
    absorbed: tuple[Array, ...] = ()

    @classmethod
    def zero(cls, panel: Panel) -> Parameters:
        n, t = panel.n_entities, panel.n_periods
        return cls(
            coefficients=np.zeros(panel.x.shape[1]),
            loadings=np.zeros((n, 0)),
            factors=np.zeros((t, 0)),
            entity_effects=np.zeros(n),
            time_effects=np.zeros(t),
            absorbed=tuple(np.zeros((e.n_levels, len(e.columns))) for e in panel.absorbed),
        )

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def effects(self, panel: Panel, *, ordered: bool = True) -> Array:
        """Return the part of the index that is due to the factors and the fixed effects.

        Pass ``ordered=False`` for new rows, which may repeat cells or come in any order.
        """
        left = np.column_stack([self.loadings, self.entity_effects, np.ones(len(self.loadings))])
        right = np.column_stack([self.factors, np.ones(len(self.factors)), self.time_effects])
        if ordered and panel.balanced:
            values = (left @ right.T).ravel()
        else:
            values = self.entity_effects[panel.entity] + self.time_effects[panel.time]
            for loading, factor in zip(self.loadings.T, self.factors.T, strict=True):
                values += loading[panel.entity] * factor[panel.time]
        for effect, levels in zip(panel.absorbed, self.absorbed, strict=True):
            for covariate, by_level in zip(effect.columns, levels.T, strict=True):
                by_row = by_level[effect.codes]
                values += by_row if covariate is None else by_row * covariate
        return values

    def index(self, panel: Panel) -> Array:
        values = self.effects(panel)
        values += panel.x.dot(self.coefficients)
        values += panel.offset
        return values

    def subset(self, panel: Panel, keep: Array) -> Parameters:
        """Return the parameters of ``panel.subset(keep)``."""
        entities = np.unique(panel.entity[keep])
        periods = np.unique(panel.time[keep])
        pairs = zip(panel.absorbed, self.absorbed, strict=True)
        return Parameters(
            coefficients=self.coefficients,
            loadings=self.loadings[entities],
            factors=self.factors[periods],
            entity_effects=self.entity_effects[entities],
            time_effects=self.time_effects[periods],
            absorbed=tuple(levels[np.unique(effect.codes[keep])] for effect, levels in pairs),
        )

    def embedded(self, panel: Panel, keep: Array) -> Parameters:
        """Extend the parameters of ``panel.subset(keep)`` to the whole panel, with zeros."""

        def spread(values: Array, codes: Array) -> Array:
            present = np.bincount(codes, keep) > 0
            whole = np.zeros((len(present), *values.shape[1:]))
            whole[present] = values
            return whole

        pairs = zip(self.absorbed, panel.absorbed, strict=True)
        return Parameters(
            coefficients=self.coefficients,
            loadings=spread(self.loadings, panel.entity),
            factors=spread(self.factors, panel.time),
            entity_effects=spread(self.entity_effects, panel.entity),
            time_effects=spread(self.time_effects, panel.time),
            absorbed=tuple(spread(levels, effect.codes) for levels, effect in pairs),
        )

    def plus_constant(self, panel: Panel, level: float) -> Parameters:
        """Add a constant to the index, through the first additive effect if there is one."""
        if panel.entity_effects:
            return replace(self, entity_effects=self.entity_effects + level)
        if panel.time_effects:
            return replace(self, time_effects=self.time_effects + level)
        if not panel.absorbed:
            return self
        first = self.absorbed[0].copy()
        first[:, 0] += level
        return replace(self, absorbed=(first, *self.absorbed[1:]))

    def svd(self) -> tuple[Array, Array, Array]:
        """Return the SVD (U, s, V) of loadings @ factors.T, without forming that matrix."""
        if self.rank == 0:
            return self.loadings, np.zeros(0), self.factors
        left, left_core = np.linalg.qr(self.loadings)
        right, right_core = np.linalg.qr(self.factors)
        u, values, vt = np.linalg.svd(left_core @ right_core.T)
        return left @ u, values, right @ vt.T

    def truncated(self, rank: int | None = None, *, above: float | None = None) -> Parameters:
        """Keep at most ``rank`` factors, and only those whose singular value is ``above`` a limit.

        Each factor and its loadings are scaled to the same norm.
        """
        u, values, v = self.svd()
        root = np.sqrt((values if above is None else values[values > above])[:rank])
        return replace(self, loadings=u[:, : len(root)] * root, factors=v[:, : len(root)] * root)

    def select(self, factors: Array | slice) -> Parameters:
        return replace(self, loadings=self.loadings[:, factors], factors=self.factors[:, factors])

    def active(self) -> Parameters:
        """Leave out the factors that a penalty has shrunk to zero."""
        theta = self.truncated()
        values = (theta.factors**2).sum(axis=0)
        return theta.select(values > 1e-7 * values.max(initial=0.0))

    def with_restarted_factors(self) -> Parameters:
        """Replace factors that are zero by small random ones, for use as starting values.

        A zero factor is a stationary point, which Newton's method cannot leave.
        """
        active = self.active()
        rng = np.random.default_rng(0)
        missing = self.rank - active.rank
        sides = (self.loadings, self.factors)
        return active.extended(*(0.1 * rng.standard_normal((len(s), missing)) for s in sides))

    def normalised(self, entity_effects: bool, time_effects: bool) -> Parameters:
        """Return equivalent parameters with F'F/T = I, factors by strength, and fixed signs.

        The means of the factors and loadings move into the additive effects that the model has.
        With two-way effects, the overall level moves into the entity effects.
        """
        loadings, factors = self.loadings, self.factors
        entity, time = self.entity_effects, self.time_effects
        if entity_effects:
            entity = entity + loadings @ factors.mean(axis=0)
            factors = factors - factors.mean(axis=0)
        if time_effects:
            time = time + factors @ loadings.mean(axis=0)
            loadings = loadings - loadings.mean(axis=0)
        if entity_effects and time_effects:
            entity, time = entity + time.mean(), time - time.mean()
        u, values, v = replace(self, loadings=loadings, factors=factors).svd()
        scale = np.sqrt(len(v)) * np.where(v.max(axis=0) >= -v.min(axis=0), 1, -1)
        return replace(
            self,
            loadings=u * values / scale,
            factors=v * scale,
            entity_effects=entity,
            time_effects=time,
        )

    def extended(self, loadings: Array, factors: Array) -> Parameters:
        return replace(
            self,
            loadings=np.hstack([self.loadings, loadings]),
            factors=np.hstack([self.factors, factors]),
        )
