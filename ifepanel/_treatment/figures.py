"""Gather what each figure of a treatment study shows, and have it drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ifepanel._options import check_choice
from ifepanel._present import treatment_plots
from ifepanel._treatment import describe
from ifepanel._treatment.hypotheses import band_alpha
from ifepanel._treatment.paths import entity_paths, treated_paths
from ifepanel._treatment.ratios import ratio_intervals
from ifepanel._treatment.records import Analysis, Averages

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def check_options(kind: str, entity: Any, scale: str) -> None:
    check_choice("kind", kind, ["effects", "counterfactual", "weights", "placebos"])
    check_choice("scale", scale, ["difference", "ratio"])
    if entity is not None and kind != "counterfactual":
        raise ValueError("entity applies only to plot('counterfactual'). Leave it out.")
    if scale == "ratio" and kind != "effects":
        raise ValueError("scale applies only to plot('effects'). Leave it out.")


def effects(
    averages: Averages, frame: pd.DataFrame, scale: str, alpha: float, ax: Axes | None
) -> Axes:
    """Plot the estimates of the summary ``frame``, with their intervals and band."""
    label, neutral = f"Effect on {averages.outcome}", 0.0
    if averages.kind == "cumulative":
        label = f"Cumulative effect on {averages.outcome}"
    elif averages.kind in ("derived", "covariates"):
        label = "Estimate"
    if scale == "ratio":
        label, neutral = f"Observed over imputed {averages.outcome}", 1.0
        frame[["estimate", "lower", "upper"]] = ratio_intervals(averages, alpha)
        band = ratio_intervals(averages, band_alpha(averages, alpha))
        frame[["band_lower", "band_upper"]] = band[:, 1:]
    is_event_study = averages.kind in ("event", "cumulative")
    frame = frame.assign(
        warned=averages.warned,
        entities=averages.figures.get("entities", np.nan),
        early=averages.figures["event"] < 0 if is_event_study else False,
    )
    frame = frame.rename_axis("Periods since onset" if is_event_study else averages.by)
    return treatment_plots.effects(frame, label, neutral, alpha, ax)


def counterfactual(analysis: Analysis, averages: Averages, entity: Any, ax: Axes | None) -> Axes:
    """Plot one entity's observed and imputed paths, or the averaged entities' mean paths."""
    if entity is not None:
        paths = entity_paths(analysis, entity)
        return treatment_plots.paths(paths, averages.outcome, ax, name=str(entity))
    paths = treated_paths(analysis, describe.treated_rows(analysis, averages.targets))
    units = "entities" if analysis.sample.panel.follows_entities else "clusters"
    return treatment_plots.paths(paths, averages.outcome, ax, units=units)
