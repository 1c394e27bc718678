"""The panel container and the parameter set: plain arrays, without labels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ifepanel._families import Array, Family


@dataclass(frozen=True)
class Panel:
    """Observed cells, sorted by entity and then period. Codes run from 0 without gaps."""

    family: Family
    y: Array
    x: Array
    offset: Array
    entity: Array
    time: Array
    n_entities: int
    n_periods: int
    entity_effects: bool = False
    time_effects: bool = False

    @property
    def additive(self) -> bool:
        return self.entity_effects or self.time_effects

    def subset(self, keep: Array) -> Panel:
        """Return the rows in a mask, renumbering the entities and periods left."""
        if keep.all():
            return self
        rows = (values[keep] for values in (self.y, self.x, self.offset, self.entity, self.time))
        y, x, offset, entity, time = rows
        return replace(self, y=y, x=x, offset=offset, entity=entity, time=time).renumbered()

    def renumbered(self) -> Panel:
        """Return the panel with the gaps in its codes closed."""
        (entity, n_entities), (time, n_periods) = _renumber(self.entity), _renumber(self.time)
        return replace(self, entity=entity, time=time, n_entities=n_entities, n_periods=n_periods)

    def at_slopes(self, slopes: Array) -> Panel:
        """Return the panel with these slopes moved into the offset."""
        return replace(self, x=self.x[:, :0], offset=self.offset + self.x @ slopes)

    def constant(self, codes: Array, y: Array, keep: Array) -> Array:
        """Flag the groups whose kept outcomes all equal one of the family's extremes."""
        flags = np.zeros(codes.max() + 1, dtype=bool)
        for extreme in self.family.extremes:
            flags |= np.bincount(codes, keep & (y != extreme)) == 0
        return flags

    def unseparated(self, y: Array) -> Array:
        """Mask the rows that remain once additive effects have no group left to separate."""
        keep = np.ones(len(y), dtype=bool)
        groups = [self.entity] * self.entity_effects + [self.time] * self.time_effects
        while True:
            before = np.count_nonzero(keep)
            for codes in groups:
                keep &= ~self.constant(codes, y, keep)[codes]
            if np.count_nonzero(keep) == before:
                return keep

    def n_effect_parameters(self, n_factors: int) -> int:
        """Count the free parameters in the loadings, factors and additive effects."""
        per_entity, per_period = n_factors + self.entity_effects, n_factors + self.time_effects
        count = np.minimum(np.bincount(self.entity), per_entity).sum()
        count += np.minimum(np.bincount(self.time), per_period).sum()
        if per_entity and per_period:
            entities, periods = (np.bincount(part) for part in self.components())
            count -= np.minimum(entities, per_period) @ np.minimum(periods, per_entity)
        return int(count)

    def components(self) -> tuple[Array, Array]:
        """Number the connected part of the panel that each entity and period lies in."""
        n, size = self.n_entities, self.n_entities + self.n_periods
        if np.bincount(self.entity).max() == self.n_periods:
            return np.zeros(n, dtype=int), np.zeros(self.n_periods, dtype=int)
        links = (np.ones(len(self.y), dtype=bool), (self.entity, n + self.time))
        _, part = connected_components(sparse.csr_matrix(links, (size, size)), directed=False)
        return part[:n], part[n:]


def earlier_rows(entity: Array, step: Array, k: int) -> Array:
    """Return the row of the same entity ``k`` time steps before each row, or -1."""
    distinct, rank = np.unique(step, return_inverse=True)
    wanted = np.minimum(np.searchsorted(distinct, step - k), len(distinct) - 1)
    keys = entity * len(distinct) + rank
    order = np.argsort(keys, kind="stable")
    found = order[np.searchsorted(keys[order], entity * len(distinct) + wanted)]
    return np.where((entity[found] == entity) & (step[found] == step - k), found, -1)


def _renumber(codes: Array) -> tuple[Array, int]:
    present = np.bincount(codes) > 0
    return (np.cumsum(present) - 1)[codes], int(present.sum())


@dataclass(frozen=True)
class Parameters:
    """Slopes (K), loadings (N x R), factors (T x R) and additive effects (zero if absent)."""

    slopes: Array
    loadings: Array
    factors: Array
    entity_effects: Array
    time_effects: Array

    @classmethod
    def zero(cls, panel: Panel) -> Parameters:
        n, t = panel.n_entities, panel.n_periods
        return cls(
            np.zeros(panel.x.shape[1]), np.zeros((n, 0)), np.zeros((t, 0)), np.zeros(n), np.zeros(t)
        )

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def effects(self, entity: Array, time: Array) -> Array:
        """Return the part of the index that is not regressors or offset."""
        values = self.entity_effects[entity] + self.time_effects[time]
        for loading, factor in zip(self.loadings.T, self.factors.T, strict=True):
            values += loading[entity] * factor[time]
        return values

    def index(self, panel: Panel) -> Array:
        return panel.x @ self.slopes + panel.offset + self.effects(panel.entity, panel.time)

    def svd(self) -> tuple[Array, Array, Array]:
        """Return U, s, V of the interactive part, without forming it."""
        if self.rank == 0:
            return self.loadings, np.zeros(0), self.factors
        left, left_core = np.linalg.qr(self.loadings)
        right, right_core = np.linalg.qr(self.factors)
        u, values, vt = np.linalg.svd(left_core @ right_core.T)
        return left @ u, values, right @ vt.T

    def truncated(self, rank: int | None = None, floor: float = -1.0) -> Parameters:
        """Keep up to ``rank`` factors with singular values above ``floor``, at equal scale."""
        u, values, v = self.svd()
        root = np.sqrt(values[values > floor][:rank])
        return replace(self, loadings=u[:, : len(root)] * root, factors=v[:, : len(root)] * root)

    def active(self) -> Parameters:
        """Leave out the factors that a penalty has shrunk to zero."""
        return self.truncated(floor=1e-7 * self.svd()[1].max(initial=0.0))

    def revived(self) -> Parameters:
        """Return a start in which no factor is zero, a saddle point that Newton cannot leave."""
        active = self.active()
        rng, missing = np.random.default_rng(0), self.rank - active.rank
        sides = (self.loadings, self.factors)
        return active.extended(*(0.1 * rng.standard_normal((len(s), missing)) for s in sides))

    def normalised(self, entity_effects: bool, time_effects: bool) -> Parameters:
        """Return the same index with F'F/T = I, factors by strength, and fixed signs.

        Means go to the additive effects, and the overall level to the entities'.
        """
        a, g = self.loadings, self.factors
        entity, time = self.entity_effects, self.time_effects
        if entity_effects:
            entity, g = entity + a @ g.mean(axis=0), g - g.mean(axis=0)
        if time_effects:
            time, a = time + g @ a.mean(axis=0), a - a.mean(axis=0)
        if entity_effects and time_effects:
            entity, time = entity + time.mean(), time - time.mean()
        u, values, v = replace(self, loadings=a, factors=g).svd()
        scale = np.sqrt(len(v)) * np.where(v.max(axis=0) >= -v.min(axis=0), 1, -1)
        return Parameters(self.slopes, u * values / scale, v * scale, entity, time)

    def extended(self, loadings: Array, factors: Array) -> Parameters:
        return replace(
            self,
            loadings=np.hstack([self.loadings, loadings]),
            factors=np.hstack([self.factors, factors]),
        )
