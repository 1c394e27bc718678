"""Keep the correlations of many long vectors without keeping the vectors whole."""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array


class CrossProducts:
    """The correlations of long vectors, one for each estimate, in memory that follows the rows.

    Vectors that are too long to keep are summed into buckets with fixed random signs. That leaves
    an error of about one over the root of the number of buckets in each correlation.
    """

    def __init__(self, count: int, memory: int = 4_000_000) -> None:
        self._count = count
        self._buckets = max(memory // count, 2048)
        self._vectors: dict[int, Array] = {}
        self._hash: tuple[Array, Array] | None = None

    def set(self, number: int, vector: Array) -> None:
        if len(vector) > self._buckets:
            if self._hash is None:
                rng = np.random.default_rng(0)
                buckets = rng.integers(self._buckets, size=len(vector))
                self._hash = buckets, rng.choice([-1.0, 1.0], len(vector))
            vector = np.bincount(self._hash[0], self._hash[1] * vector, self._buckets)
        self._vectors[number] = vector / (np.linalg.norm(vector) or 1.0)

    def covariance(self, variances: Array) -> Array:
        cov = np.zeros((self._count, self._count))
        if numbers := list(self._vectors):
            stacked = np.array(list(self._vectors.values())) * np.sqrt(variances[numbers])[:, None]
            cov[np.ix_(numbers, numbers)] = stacked @ stacked.T
        np.fill_diagonal(cov, variances)
        return cov
