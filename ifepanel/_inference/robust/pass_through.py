"""Compare how strongly a disturbance moves the later regressors, in the data and in the draws.

The mean score of a dynamic model is proportional to that response. The draws reproduce it if the
regressor is linear in the outcome. For a logarithm or a threshold it depends on the shape of the
outcome's distribution, such as its share of zeros, which the draws only approximate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array
from ifepanel._inference.robust.constants import ROBUST
from ifepanel._input.sample import Sample
from ifepanel._messages import listed
from ifepanel._simulation.recursion import CannotSimulate, Outcomes, Recursion
from ifepanel._simulation.refit import Refits
from ifepanel._simulation.serial import scaled_residuals


def _partialled_out(values: Array, given: Array) -> Array:
    """Return the residuals of each panel's variables, whose last axis is that of the rows."""
    transposed = given.transpose(0, 2, 1)
    return values - values @ transposed @ np.linalg.pinv(given @ transposed, 1e-12) @ given


@dataclass(frozen=True)
class PassThroughRatio:
    """The data's slopes over the draws', and the regressors that this one ratio does not fit."""

    ratio: float
    missed: list[str]

    def require_match(self) -> None:
        if self.missed:
            raise CannotSimulate(
                f"The simulated outcomes do not reproduce how {listed(self.missed)} responds to "
                "earlier disturbances, as when many outcomes lie exactly at a threshold."
            )


@dataclass(frozen=True)
class PassThrough:
    """Regresses what an outcome adds to a later regressor on that outcome's residual.

    There is a slope for each lagged variable and each of the ``columns`` of the regressors.
    """

    sample: Sample
    recursion: Recursion
    columns: Array

    def _measure(self, outcomes: Outcomes, index: Array, used: Array) -> tuple[Array, Array]:
        """Return the slopes and their t statistics, with a line for each panel."""
        panel = self.sample.panel
        weights = panel.weighted(1.0 * used)
        trials = 1 if panel.trials is None else panel.trials
        residuals = scaled_residuals(panel, outcomes.y, index, used) * np.sqrt(weights / trials)
        information = panel.family.weight(index)
        scale = np.sqrt(weights * information)[:, None]
        # A later row enters the score in proportion to its share of the entity's information.
        counts = np.bincount(panel.entity)
        mean_information = np.add.reduceat(information, np.cumsum(counts) - counts, axis=1) / counts
        root_share = np.sqrt(information / (mean_information[:, panel.entity] + 1e-300))[:, None]
        centred = index - index.mean(axis=1, keepdims=True)
        standardised = centred / (centred.std(axis=1, keepdims=True) + 1e-300)
        controls = np.concatenate([scale, scale * standardised[:, None]], axis=1)
        slopes, t_values = [], []
        for number, variable in enumerate(self.recursion.variables):
            earlier, later = variable.pairs
            given, root = controls.take(earlier, axis=2), root_share.take(later, axis=2)
            shocks = _partialled_out(residuals.take(earlier, axis=1)[:, None], given)
            added = self.recursion.contribution(outcomes, number).transpose(0, 2, 1)
            responses = root * _partialled_out(
                root * given[:, :1] * added[:, self.columns], root * given
            )
            products = (shocks * responses).sum(axis=2)
            size = np.linalg.norm(shocks, axis=2) + 1e-150
            correlations = products / size / (np.linalg.norm(responses, axis=2) + 1e-150)
            slopes.append(products / size**2)
            t_values.append(correlations * np.sqrt(len(earlier)))
        return np.hstack(slopes), np.hstack(t_values)

    def __call__(self, drawn: Outcomes, refits: Refits) -> Array:
        """Return each draw's slopes."""
        return self._measure(drawn, np.nan_to_num(refits.index), refits.used)[0]

    def compare(self, index: Array, drawn: Array) -> PassThroughRatio:
        """Compare the data's slopes at this index with those that were ``drawn``."""
        panel = self.sample.panel
        lags = [variable.observed[None] for variable in self.recursion.variables]
        observed = Outcomes(panel.y[None], panel.x[None], lags)
        (slopes,), (t_values,) = self._measure(
            observed, index[None], np.ones((1, len(index)), bool)
        )
        expected = drawn.mean(axis=0)
        variances = drawn.var(axis=0) + (1e-3 * slopes) ** 2 + 1e-300
        prior = ROBUST.pass_through_spread**-2
        ratio = (np.sum(slopes * expected / variances) + prior) / (
            np.sum(expected**2 / variances) + prior
        )
        ratio = float(np.clip(ratio, 1 / ROBUST.most_pass_through, ROBUST.most_pass_through))
        error = np.abs(slopes - ratio * expected)
        share_missed = error / (np.abs(slopes) + 1e-300)
        # A slope with a t statistic of t biases its coefficient by about t / T standard errors.
        least_t_value = max(ROBUST.missed_standard_errors, 0.5 * len(index) / panel.n_entities)
        is_missed = share_missed > ROBUST.missed_share
        is_missed &= error > ROBUST.missed_deviations * np.sqrt(variances)
        is_missed &= share_missed * np.abs(t_values) > least_t_value
        columns = np.unique(np.tile(self.columns, len(lags))[is_missed])
        return PassThroughRatio(ratio, [self.sample.design.names[j] for j in columns])
