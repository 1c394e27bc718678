"""The linear expansion around a fit, and the covariances that follow from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._families import Array
from ifepanel._messages import warn
from ifepanel._optimize.projection import Projector
from ifepanel._panel import Panel, Parameters


@dataclass(frozen=True)
class Covariance:
    """A choice of estimator. ``groups`` holds one or two arrays of cluster codes."""

    kind: str = "nonrobust"
    groups: tuple[Array, ...] = ()


class Expansion:
    """Scores, weights and partialled-out regressors at one set of parameters."""

    def __init__(self, panel: Panel, theta: Parameters) -> None:
        self.panel, self.theta = panel, theta.active()
        self.index = theta.index(panel)
        self.score = panel.family.score(panel.y, self.index)
        self.weight = panel.family.weight(self.index)
        self.projector = Projector(panel, self.theta, self.weight)
        centred = panel.x - panel.x.mean(axis=0) if panel.additive else panel.x
        self.x = self.projector.residuals(centred)
        weighted = np.sqrt(self.weight)[:, None] * self.x
        left = np.linalg.norm(weighted, axis=0) / np.sqrt(self.weight @ centred**2)
        self.absorbed = np.flatnonzero(~(left > 1e-7))
        root = np.asarray(np.linalg.qr(weighted, mode="r"))
        root = np.linalg.inv(root) if np.diag(root).all() else np.full_like(root, np.nan)
        self.inverse_information = root @ root.T
        self.n_parameters = panel.x.shape[1] + panel.n_effect_parameters(theta.rank)
        self.scale = 1.0
        if panel.family.dispersed:
            self.scale = float(self.score @ self.score) / (len(panel.y) - self.n_parameters)

    def slope_influence(self) -> Array:
        """Return each slope's first-order response to each observation's score."""
        return self.x @ self.inverse_information

    def covariance(self, influence: Array, choice: Covariance) -> Array:
        """Return the covariance of ``influence.T @ score``."""
        n, linear = len(influence), self.panel.family.dispersed
        if choice.kind == "nonrobust":
            return self.scale * influence.T @ (self.weight[:, None] * influence)
        terms = influence * self.score[:, None]
        if choice.kind == "robust":
            return terms.T @ terms * n / (n - (self.n_parameters if linear else 1))
        matrix = np.sum([_clustered(terms, codes) for codes in choice.groups], axis=0)
        if len(choice.groups) == 2:
            first, second = choice.groups
            both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
            matrix = _without_negative_variance(matrix - _clustered(terms, both))
        return matrix * ((n - 1) / (n - self._unnested(choice.groups)) if linear else 1)

    def _unnested(self, groups: tuple[Array, ...]) -> int:
        """Count the parameters, less those of each entity or period that lies in one cluster."""
        panel, count = self.panel, self.n_parameters
        sides = [(panel.entity, panel.entity_effects), (panel.time, panel.time_effects)]
        for codes, additive in sides:
            if any(_nested(codes, clusters) for clusters in groups):
                each = self.theta.rank + additive
                count -= int(np.minimum(np.bincount(codes), each).sum()) - each
        return max(count, panel.x.shape[1])


def _nested(codes: Array, clusters: Array) -> bool:
    home = np.empty(codes.max() + 1, dtype=clusters.dtype)
    home[codes] = clusters
    return bool((home[codes] == clusters).all())


def _clustered(terms: Array, codes: Array) -> Array:
    sums = np.column_stack([np.bincount(codes, column) for column in terms.T])
    return sums.T @ sums * len(sums) / (len(sums) - 1)


def _without_negative_variance(matrix: Array) -> Array:
    # In correlation form, so that the repair does not depend on the regressors' units.
    size = np.sqrt(np.abs(np.diag(matrix))) + 1e-300
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    if not values.min() < -1e-10:
        return matrix
    warn(
        "The two-way clustered covariance was not positive semi-definite, so its negative "
        "eigenvalues were set to zero. There may be too few clusters: cluster one way."
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T * size * size[:, None]
