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
    return values - given @ np.linalg.lstsq(given.T @ given, given.T @ values, rcond=1e-12)[0]


@dataclass(frozen=True)
class Comparison:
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

    def _measure(self, outcomes: Outcomes, index: Array, used: Array) -> Array:
        """Return one panel's slopes in one line, and their t statistics in another."""
        panel = self.sample.panel
        weights = panel.weighted(1.0 * used)
        trials = 1 if panel.trials is None else panel.trials
        residuals = scaled_residuals(panel, outcomes.y, index, used) * np.sqrt(weights / trials)
        information = panel.family.weight(index)
        scale = np.sqrt(weights * information)[:, None]
        # A later row enters the score in proportion to its share of the entity's information.
        mean_information = np.bincount(panel.entity, information) / np.bincount(panel.entity)
        root_share = np.sqrt(information / (mean_information[panel.entity] + 1e-300))[:, None]
        standardised = (index - index.mean()) / (index.std() + 1e-300)
        controls = scale * np.column_stack([np.ones(len(index)), standardised])
        measured = []
        for number, variable in enumerate(self.recursion.variables):
            earlier, later = variable.pairs
            given, root = controls[earlier], root_share[later]
            shocks = _partialled_out(residuals[earlier], given)
            added = self.recursion.contribution(outcomes, number)[:, self.columns]
            responses = root * _partialled_out(root * scale[earlier] * added, root * given)
            products, size = shocks @ responses, np.linalg.norm(shocks) + 1e-150
            correlations = products / size / (np.linalg.norm(responses, axis=0) + 1e-150)
            measured.append([products / size**2, correlations * np.sqrt(len(shocks))])
        return np.hstack(measured)

    def __call__(self, drawn: Outcomes, refits: Refits) -> Array:
        """Return each draw's slopes."""
        fits = enumerate(zip(np.nan_to_num(refits.index), refits.used, strict=True))
        return np.array([self._measure(drawn.draw(number), *fit)[0] for number, fit in fits])

    def compare(self, index: Array, drawn: Array) -> Comparison:
        """Compare the data's slopes at this index with those that were ``drawn``."""
        panel = self.sample.panel
        lags = [variable.observed for variable in self.recursion.variables]
        observed = Outcomes(panel.y, panel.x, lags)
        slopes, t_values = self._measure(observed, index, np.ones(len(index), dtype=bool))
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
        least_t_value = max(5, 0.5 * len(index) / panel.n_entities)
        is_missed = (share_missed > 0.25) & (error > 4 * np.sqrt(variances))
        is_missed &= share_missed * np.abs(t_values) > least_t_value
        columns = np.unique(np.tile(self.columns, len(lags))[is_missed])
        return Comparison(ratio, [self.sample.design.names[j] for j in columns])
