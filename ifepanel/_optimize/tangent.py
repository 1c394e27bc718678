"""The tangent space of the effects: how each entity, period or level can change the index."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ifepanel._arrays import Array
from ifepanel._optimize.counting import count_effects
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters

# Up to this many parameters, their rank is computed exactly. The limit is higher for a linear model
# (True), the only one whose standard errors depend on it.
_EXACT_COUNT = {True: 3000, False: 1000}


@dataclass(frozen=True)
class EffectBlock:
    """One set of effects: each row's level, and the ``columns`` that its parameters multiply."""

    codes: Array
    columns: list[Array]

    @property
    def size(self) -> int:
        return (int(self.codes.max()) + 1) * len(self.columns)

    def gram(self, weight: Array, others: list[Array] | None = None) -> Array:
        """Return each level's weighted Gram matrix of its columns, or of ``others`` if given."""
        columns = self.columns if others is None else others
        gram = np.empty((self.codes.max() + 1, len(columns), len(columns)))
        for r, column in enumerate(columns):
            weighted = weight * column
            for s in range(r + 1):
                gram[:, r, s] = gram[:, s, r] = np.bincount(self.codes, weighted * columns[s])
        return gram

    def inverse_root(self, weight: Array, ridge: Array | None = None) -> Array:
        """Return for each level a matrix B with B B' the pseudo-inverse of its ``gram``."""
        gram = self.gram(weight) if ridge is None else self.gram(weight) + np.diag(ridge)
        scale = np.sqrt(np.einsum("grr->gr", gram)) + 1e-100
        values, vectors = np.linalg.eigh(gram / scale[:, :, None] / scale[:, None, :])
        inverse = np.where(values > 1e-11, np.maximum(values, 1e-11) ** -0.5, 0.0)
        return vectors * inverse[:, None, :] / scale[:, :, None]

    def times(self, matrices: Array, columns: list[Array] | None = None) -> list[Array]:
        """Multiply each row's columns by its level's matrix. Missing columns count as zero."""
        columns = self.columns if columns is None else columns
        return [
            sum(
                (matrices[:, r, s][self.codes] * column for r, column in enumerate(columns)),
                np.zeros(1),
            )
            for s in range(matrices.shape[2])
        ]

    def matrix(self, columns: list[Array]) -> sparse.csr_array:
        n, width = len(self.codes), len(columns)
        positions = (self.codes[:, None] * width + np.arange(width)).ravel()
        entries = np.column_stack(columns).ravel(), positions, np.arange(n + 1) * width
        return sparse.csr_array(entries, (n, self.size))


def effect_blocks(panel: Panel, theta: Parameters) -> list[EffectBlock]:
    """Return the blocks of the entities, of the periods, and of each additional fixed effect.

    The columns of the first two begin with the factors and with the loadings, and can be empty.
    """
    ones = np.ones(len(panel.y))
    by_side = {
        "entity": [factor[panel.time] for factor in theta.factors.T],
        "time": [loading[panel.entity] for loading in theta.loadings.T],
    }
    if panel.entity_effects:
        by_side["entity"].append(ones)
    if panel.time_effects:
        by_side["time"].append(ones)
    additional = []
    for effect in panel.absorbed:
        columns = [ones if column is None else column for column in effect.columns]
        if effect.side:
            by_side[effect.side] += columns
        else:
            additional.append(EffectBlock(effect.codes, columns))
    return [
        EffectBlock(panel.entity, by_side["entity"]),
        EffectBlock(panel.time, by_side["time"]),
        *additional,
    ]


def count_parameters(panel: Panel, theta: Parameters) -> int:
    """Count the free parameters in the effects; with additional fixed effects, as a matrix rank."""
    if not panel.absorbed:
        return count_effects(panel, theta.rank)
    largest, *others = sorted(
        effect_blocks(panel, theta.with_restarted_factors()), key=lambda block: -block.size
    )
    others = [block for block in others if block.columns]
    if sum(block.size for block in others) > _EXACT_COUNT[panel.family.has_scale]:
        return count_effects(panel, theta.rank)
    basis = largest.matrix(largest.times(largest.inverse_root(np.ones(len(panel.y)))))
    count = round(float((basis.data**2).sum()))
    if not others:
        return count
    other_columns = sparse.hstack([block.matrix(block.columns) for block in others], format="csr")
    gram = (other_columns.T @ other_columns).toarray()
    cross = basis.T @ other_columns
    if cross.nnz > 0.05 * cross.shape[0] * cross.shape[1]:
        cross = cross.toarray()
    explained = cross.T @ cross
    norms = np.sqrt(np.diag(gram)) + 1e-100
    residual_gram = (
        gram - (explained.toarray() if sparse.issparse(explained) else explained)
    ) / norms
    residual_gram /= norms[:, None]
    return count + (
        int(linalg.lapack.dpstrf(residual_gram, tol=1e-9)[2]) if residual_gram.max() > 1e-9 else 0
    )
