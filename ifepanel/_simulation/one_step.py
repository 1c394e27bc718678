"""Refit the effects at fixed coefficients, and turn the remaining score into a Newton step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Solver
from ifepanel._optimize.linearization import Linearization
from ifepanel._simulation.refit import Refits, Refitter, Status


@dataclass(frozen=True)
class OneStepRefitter(Refitter):
    """Holds the coefficients at those of ``theta``, and reports them plus H^-1 times the score.

    H is the information in the data, so the mean step in the draws is H^-1 E[score]. In the linear
    model that does not depend on the effects which generated the draws.

    If rows are omitted, as in the jackknife, H is that of the other rows, and their score is
    centred at their share of the full sample's score. The index then takes the step too.
    """

    @cached_property
    def linearization(self) -> Linearization:
        return Linearization(self.layout.panel, self.theta)

    @cached_property
    def score_shares(self) -> Array:
        """Each row's share in the expected score, which is proportional to its dispersion."""
        linearization = self.linearization
        shares = linearization.score**2 / (
            linearization.weight + 0.25 * linearization.weight.mean()
        )
        return shares / (shares.sum() + 1e-300)

    def _step_without(self, used: Array, score: Array) -> Array:
        linearization = self.linearization
        centred = score - (linearization.score @ linearization.x) * self.score_shares[used].sum()
        omitted = linearization.x[~used].T @ (
            linearization.weight[~used, None] * linearization.x[~used]
        )
        leverage = linearization.inverse_information @ omitted
        first_step = linearization.inverse_information @ centred
        scale = np.sqrt(np.diag(linearization.inverse_information)) + 1e-300
        matrix = np.eye(len(score)) - leverage / scale[:, None] * scale
        return scale * np.linalg.lstsq(matrix, first_step / scale, rcond=1e-8)[0]

    def _from_theta(self, y: Array, x: Array | None, refits: Refits) -> None:
        panel, settings, coefficients = self.layout.panel, self.settings, self.theta.coefficients
        linearization = self.linearization
        solver = Solver(Layout(replace(panel, x=panel.x[:, :0], offset=np.ones(len(panel.y)))))
        start = solver.layout.pack_parameters(
            replace(self.theta.with_restarted_factors(), coefficients=coefficients[:0])
        )
        # The score converges long before diverging effects could be detected.
        stop = replace(settings.stop, settled=np.inf, warm_up=0 if self.nearby else 1)
        for b, outcome in enumerate(y):
            regressors = panel.x if x is None else x[b]
            used = refits.used[b] = panel.varying_rows(np.nan_to_num(outcome), refits.used[b])
            index = panel.offset + regressors @ coefficients
            if panel.additive or settings.rank:
                solver.set_outcome(np.where(used, outcome, np.nan))
                solver.set_offset(index)
                if not solver.restart(
                    start, settings.rank, settings.penalty, stop, self.dispersion
                ):
                    continue
                index = np.where(used, solver.index(), 0.0)
            scores = panel.weighted(panel.family.score(np.nan_to_num(outcome), index)) * used
            if x is None:
                step = self._step_without(used, scores @ linearization.x)
                index = index + linearization.x @ step
            else:
                # Centring keeps the solver's rounding error, times a regressor's mean, out of its
                # score.
                centred = regressors - regressors.mean(axis=0) if panel.additive else regressors
                step = linearization.inverse_information @ (scores @ centred)
            refits.status[b], refits.coefficients[b] = Status.FITTED, coefficients + step
            refits.index[b] = np.where(used, index, 0.0)

    def _from_scratch(self, y: Array, x: Array | None, refits: Refits, b: int) -> None:
        """Count the draw as failed: at fixed coefficients no other start would do better."""
