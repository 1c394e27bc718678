"""The estimation errors of the partial effects in bootstrap draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._inference.partial_effects.definitions import DesignEffects, Effects
from ifepanel._simulation.draws import Job
from ifepanel._simulation.recursion import Outcomes
from ifepanel._simulation.refit import Refits


@dataclass(frozen=True)
class EffectErrors:
    """Compares each refit's summed effects with those of the model that generated its draw.

    Without ``effects``, the default effects are rebuilt from each draw's lagged outcomes.
    ``at_true_coefficients`` is for refits that estimate the effects alone.
    """

    effects: Effects | None
    at_true_coefficients: bool = False

    def __call__(self, job: Job, drawn: Outcomes, refits: Refits) -> Array:
        panel, theta = job.refitter.layout.panel, job.refitter.theta

        def errors(effects: Effects, regressors: Array, draws: slice) -> Array:
            true_index = theta.index(replace(panel, x=regressors))
            truth = effects.sums(
                regressors, true_index[None], theta.coefficients[None], panel.weights
            )
            used = refits.used[draws]
            weights = panel.weights if used.all() else panel.weighted(used)
            coefficients = (
                theta.coefficients[None]
                if self.at_true_coefficients
                else refits.coefficients[draws]
            )
            return effects.sums(regressors, refits.index[draws], coefficients, weights) - truth

        if drawn.x is None:
            assert self.effects is not None
            return errors(self.effects, panel.x, slice(None))
        assert job.recursion is not None
        by_draw = []
        for draw, regressors in enumerate(drawn.x):
            lags = [values[draw] for values in drawn.lags]
            effects = self.effects or DesignEffects(panel.family, job.recursion.changes(lags))
            by_draw.append(errors(effects, regressors, slice(draw, draw + 1)))
        return np.concatenate(by_draw)
