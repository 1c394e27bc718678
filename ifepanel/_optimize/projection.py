"""Weighted projection on the directions in which the effects can move the index."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ifepanel._families import Array
from ifepanel._optimize.layout import Layout
from ifepanel._optimize.newton import linear_step
from ifepanel._optimize.workspace import Workspace
from ifepanel._panel import Panel, Parameters


class Projector:
    """Projects on the span of u_i'g_t + a_i'v_t (and the additive effects) with weights w.

    That is one Gauss-Newton step, so the solver's linear algebra does it. Given
    the ``score`` and a ``penalty``, the exact Hessian is used instead.
    """

    def __init__(
        self,
        panel: Panel,
        theta: Parameters,
        weights: Array,
        score: Array | None = None,
        penalty: float = 0.0,
    ) -> None:
        layout = Layout(replace(panel, x=panel.x[:, :0]))
        work = Workspace(layout, theta.rank)
        work["a"][:], work["u"][:] = layout.pack_parameters(replace(theta, slopes=theta.slopes[:0]))
        work["w"][layout.position] = weights
        if score is not None:
            work["s"][layout.position] = score
        self._work, self._weights = work, weights
        self._penalty, self._exact = float(penalty), float(score is not None)

    def step(self, force: Array) -> Array:
        """Return the change of index that answers a gradient ``force`` in each observation."""
        work, position = self._work, self._work.layout.position
        work["y"][position] = force
        linear_step(work.table, self._penalty, self._exact)
        return work["dz"][position]

    def fitted(self, force: Array) -> Array:
        """Return the projection of ``force / w``, without dividing by weights that may vanish."""
        values = self.step(force)
        # A second step removes what the ridge and rounding left.
        return values + self.step(force - self._weights * values)

    def residuals(self, x: Array) -> Array:
        return np.column_stack([v - self.fitted(self._weights * v) for v in x.T])
