"""Warn of regressors that respond to earlier outcomes without being recognised as their lags."""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import group_sums
from ifepanel._inference.robust.constants import ROBUST
from ifepanel._input.sample import Sample
from ifepanel._messages import Caution, issue_caution, listed
from ifepanel._optimize.identification import COLLINEAR
from ifepanel._optimize.linearization import Linearization
from ifepanel._panel import earlier_rows

_MAX_LEADS, _MAX_ROWS = 6, 200_000


def unmodelled_feedback(sample: Sample, linearization: Linearization) -> list[Caution]:
    """Correlate each residual with the regressors' later changes, as in Wooldridge's (2010) test.

    Under strict exogeneity the two are unrelated. The warning needs a correlation that is both
    large and far beyond chance. A t statistic of t implies a bias of about t / T standard errors,
    to which the correction of a lag can add. So in a dynamic model T / 2 counts as large too.
    """
    panel = sample.panel
    tested = ~sample.feedback_columns & (linearization.left > COLLINEAR)
    if (
        sample.steps is None
        or not tested.any()
        or not (panel.entity_effects or linearization.theta.rank)
    ):
        return []
    rows = slice(_MAX_ROWS)
    entity, times = panel.entity[rows], sample.steps[panel.time[rows]]
    x, weight = panel.x[rows][:, tested], linearization.weight[rows]
    residuals = linearization.score[rows] / np.sqrt(weight + 0.25 * weight.mean())
    previous = earlier_rows(entity, times, 1)
    changes = np.where(previous[:, None] >= 0, x - x[previous], 0.0)
    n_changes = np.maximum(np.bincount(panel.time[rows], previous >= 0), 1)
    period_means = group_sums(panel.time[rows], changes) / n_changes[:, None]
    changes = np.where(previous[:, None] >= 0, changes - period_means[panel.time[rows]], 0.0)
    least_correlation = ROBUST.feedback_correlation
    if sample.dynamic:
        least_correlation = ROBUST.dynamic_feedback_correlation
    responds = np.zeros(tested.sum(), dtype=bool)
    for lead in range(1, _MAX_LEADS + 1):
        source = earlier_rows(entity, times, lead)
        paired = (source >= 0) & (previous >= 0)
        if len(np.unique(entity[paired])) < 10:
            break
        earlier, later = residuals[source[paired]], changes[paired]
        by_entity = group_sums(entity[paired], earlier[:, None] * later)
        total = np.abs(by_entity.sum(axis=0))
        earlier_norm = np.linalg.norm(earlier)
        later_norms = np.linalg.norm(later, axis=0)
        is_large = total > least_correlation * earlier_norm * later_norms
        std_error = np.linalg.norm(by_entity - by_entity.mean(axis=0), axis=0)
        if sample.dynamic:
            is_large |= total > 0.5 * len(panel.y) / panel.n_entities * std_error
        varies = np.abs(later).max(axis=0) > 1e-9 * np.abs(x).max(axis=0)
        responds |= is_large & (total > ROBUST.feedback_t_value * std_error) & varies
    if not responds.any():
        return []
    names = np.array(sample.design.names)[tested][responds]
    message = (
        f"Regressor {listed(names)} is correlated with earlier disturbances, so it is not "
        "strictly exogenous, and the correction leaves the resulting bias, or even adds to it. "
        "If it is built from earlier outcomes, keep the outcome in levels and write the term, or "
        "a short moving average in its place, with lag(). In a local projection, do the same "
        "rather than cumulate the outcome's changes, and add the leads of the shock."
    )
    return [issue_caution("feedback", message)]
