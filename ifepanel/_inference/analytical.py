"""The plug-in estimate of the incidental-parameter bias."""

from __future__ import annotations

import numpy as np

from ifepanel._families import Array
from ifepanel._inference.covariance import Expansion
from ifepanel._panel import earlier_rows


def _whitened(design: Array, constant: bool, codes: Array, weight: Array) -> Array:
    """Return rows d with d_j'd_k = g_j' (sum of w g g' over the group)^+ g_k."""
    design = np.column_stack([design, np.ones(len(design))]) if constant else design
    size = design.shape[1]
    if size == 0:
        return design
    gram = np.empty((codes.max() + 1, size, size))
    for r in range(size):
        for s in range(r + 1):
            gram[:, r, s] = gram[:, s, r] = np.bincount(codes, weight * design[:, r] * design[:, s])
    scale = np.sqrt(np.einsum("grr->gr", gram)) + 1e-100
    values, vectors = np.linalg.eigh(gram / scale[:, :, None] / scale[:, None, :])
    inverse_root = np.where(values > 1e-11, np.maximum(values, 1e-11) ** -0.5, 0.0)
    root = vectors * inverse_root[:, None, :] / scale[:, :, None]
    return np.column_stack([(design * root[codes, :, r]).sum(axis=1) for r in range(size)])


class Bias:
    """The bias of the slopes, and of any average of a function of the index.

    ``steps`` places each period in time, for the ``bandwidth`` lagged score terms
    that predetermined regressors need (Fernandez-Val and Weidner 2016).
    """

    def __init__(self, at: Expansion, steps: Array | None, bandwidth: int) -> None:
        panel, theta, w = at.panel, at.theta, at.weight
        own = _whitened(theta.factors[panel.time], panel.entity_effects, panel.entity, w)
        other = _whitened(theta.loadings[panel.entity], panel.time_effects, panel.time, w)
        self.at = at
        self.leverage = (own**2).sum(axis=1) + (other**2).sum(axis=1)
        self.skew = -0.5 * w * panel.family.bend(at.index)
        # How the scores of earlier periods shift each observation's fitted index.
        self.feedback = np.zeros(len(w))
        length = np.bincount(panel.entity)
        for lag in range(1, bandwidth + 1):
            assert steps is not None
            earlier = earlier_rows(panel.entity, steps[panel.time], lag)
            pairs = np.maximum(np.bincount(panel.entity, earlier >= 0), 1)
            shift = (own * own[earlier]).sum(axis=1) * at.score[earlier] * (earlier >= 0)
            self.feedback += shift * (length / pairs)[panel.entity]
        # Subtracting the score undoes the penalty; at an unpenalised optimum it sums to zero.
        self.drift = self.skew * self.leverage - w * self.feedback - at.score

    def of_slopes(self) -> Array:
        return self.at.slope_influence().T @ self.drift

    def of_sum(self, first: Array, second: Array, psi: Array) -> float:
        """Return the bias that the estimated effects add to the sum of a function of the index.

        ``first`` and ``second`` are its derivatives, and ``psi`` the projection of first / w.
        """
        return float(psi @ self.drift + 0.5 * self.leverage @ second + first @ self.feedback)
