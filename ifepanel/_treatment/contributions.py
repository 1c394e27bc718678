"""What each control entity, and each period before the onset, contributes to a counterfactual.

With v an estimate's implied weights on the outcomes, a control's weight is minus the sum of its v
over the estimate's periods. A period's is minus the sum of v over the averaged entities in it.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ifepanel._treatment.averages import contrast_of
from ifepanel._treatment.records import Analysis, Averages, Target
from ifepanel._treatment.schedule import ever


def targets_of(analysis: Analysis, averages: Averages) -> list[Target]:
    if averages.kind in ("covariates", "derived", "cumulative"):
        raise ValueError(
            "This is defined only for average treatment effects, and not for coefficients or for "
            "derived or cumulative results. Call it on the ATT, or on the results of by()."
        )
    if averages.targets is not None:
        return averages.targets
    if averages.kind != "att":
        raise ValueError("These results were saved before version 0.4. Compute them again.")
    rows = np.flatnonzero(analysis.schedule.treated)
    return [Target(rows, np.zeros(len(rows), dtype=int))]


def implied_weights(analysis: Analysis, averages: Averages) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the control weights and the period weights, with a column for each estimate."""
    sample, panel, names = analysis.sample, analysis.sample.panel, averages.estimate.names
    units, labels = analysis.followed_units, analysis.followed_labels
    controls, periods = (np.zeros((size, len(names))) for size in (len(labels), panel.n_periods))
    is_control = np.zeros(len(labels), dtype=bool)
    is_before = np.zeros(panel.n_periods, dtype=bool)
    for target in targets_of(analysis, averages):
        contrast = contrast_of(analysis, target)
        response = analysis.response(contrast.fit, contrast.hidden)
        for number, rows, shares in contrast.estimates():
            weights = -response.of_average(rows, shares).weights
            averaged, during = (np.isin(codes, codes[rows]) for codes in (units, panel.time))
            of_controls = ~contrast.hidden & ~averaged & during
            of_treated = ~contrast.hidden & averaged
            controls[:, number] = np.bincount(units, weights * during)
            periods[:, number] = np.bincount(panel.time, weights * of_treated)
            is_control |= ever(units, of_controls)
            is_before |= ever(panel.time, of_treated)
    columns = pd.Index(names, name=averages.by, tupleize_cols=False)
    return (
        pd.DataFrame(controls[is_control], labels[is_control], columns),
        pd.DataFrame(periods[is_before], sample.periods.labels[is_before], columns),
    )


def describe_weights(controls: pd.DataFrame, periods: pd.DataFrame) -> list[str]:
    """Name the largest weights of one estimate."""
    sentences = []
    for kind, frame in (("control", controls), ("period", periods)):
        weights = frame.iloc[:, 0].round(10)
        if len(weights) > 1 and np.ptp(weights) < 1e-9:
            sentences.append(
                f"Each of the {len(weights):,} {kind} weights is {weights.iloc[0]:.3g}."
            )
        elif len(weights):
            largest = weights.sort_values(key=abs, ascending=False, kind="stable").head(4)
            named = ", ".join(f"{label} ({value:.3f})" for label, value in largest.items())
            sentences.append(f"Largest {kind} weights, by {weights.index.name}: {named}.")
    return [" ".join(sentences)] if sentences else []
