"""The linear expansion of the estimating equations around a fit."""

from __future__ import annotations

import functools

import numpy as np

from ifepanel._arrays import Array, blanked, triangular_root
from ifepanel._kernels import Projector
from ifepanel._optimize.identification import COLLINEAR
from ifepanel._optimize.tangent import count_parameters
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters


class Linearization:
    """The scores, information weights and partialled-out regressors at given parameters.

    ``score`` and ``weight`` include the user's weights. ``left`` is the fraction of each
    regressor's norm that remains after partialling out the effects. ``unidentified`` marks the
    coefficients that, alone or together, can be offset by the effects without changing the index.
    """

    def __init__(self, panel: Panel, theta: Parameters) -> None:
        self.panel = panel
        self.theta = theta.active()
        self._all_factors = theta
        self.index = theta.index(panel)
        self.score = panel.weighted(panel.family.score(panel.y, self.index))
        self.weight = panel.weighted(panel.family.weight(self.index))
        x = panel.x - self.weight @ panel.x / self.weight.sum() if panel.additive else panel.x
        norms = np.sqrt(np.einsum("i,ik,ik->k", self.weight, x, x)) + 1e-300
        self.x = self.projector().residuals(x)
        root = triangular_root(np.sqrt(self.weight)[:, None] * self.x) / norms
        self.left = np.linalg.norm(root, axis=0)
        _, values, directions = np.linalg.svd(np.nan_to_num(root))
        identified = values > COLLINEAR
        self.n_unidentified = int((~identified).sum())
        self.unidentified = np.linalg.norm(directions[~identified], axis=0) > 1e-4
        inverse_root = directions[identified].T / values[identified] / norms[:, None]
        self.inverse_information = inverse_root @ inverse_root.T

    def projector(self) -> Projector:
        return Projector(self.panel, self.theta, self.weight)

    @functools.cached_property
    def n_parameters(self) -> int:
        n_coefficients = self.panel.x.shape[1] - self.n_unidentified
        return n_coefficients + count_parameters(self.panel, self._all_factors)

    @functools.cached_property
    def scale(self) -> float:
        """The disturbance variance of a linear model; otherwise ``Panel.binomial_scale``."""
        panel = self.panel
        if not panel.family.has_scale:
            return panel.binomial_scale
        return float(self.score @ (panel.y - self.index)) / (len(panel.y) - self.n_parameters)

    def coefficient_influence(self) -> Array:
        """Return each coefficient's first-order response to each observation's score."""
        return self.x.dot(self.inverse_information)

    def blanked(self, cov: Array) -> Array:
        """Return the coefficients' covariance matrix, with NaN for the unidentified ones."""
        return blanked(cov, self.unidentified)
