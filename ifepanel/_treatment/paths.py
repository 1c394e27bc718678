"""The observed and the imputed paths of the treated entities, for plots."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._input.data.ids import locate
from ifepanel._messages import DroppedRowsWarning, listed, warn_of
from ifepanel._treatment.questions import undated_caution
from ifepanel._treatment.records import Analysis
from ifepanel._treatment.schedule import ever


def _unbounded_scale(family: Family) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return a transformation on which the mean has no limits, and its inverse."""
    if family.bounded:
        return special.logit, special.expit
    if family.non_negative:
        return np.log, np.exp
    return np.positive, np.positive


def _mean_paths(analysis: Analysis, rows: Array, places: Array) -> pd.DataFrame:
    panel, mean = analysis.sample.panel, analysis.fit.mean
    weights = panel.weighted(np.ones(len(mean)))[rows]
    columns = {
        "Treated": weights * panel.y[rows],
        "Counterfactual": weights * mean[rows],
        "weight": weights,
    }
    sums = pd.DataFrame(columns).groupby(places[rows]).sum(min_count=1)
    paths = sums.iloc[:, :2].div(sums.weight, axis=0)
    paths["entities"] = pd.Series(analysis.followed_units[rows]).groupby(places[rows]).nunique()
    schedule = analysis.schedule
    paths["is_treated"] = pd.Series(schedule.treated[rows]).groupby(places[rows]).any()
    paths["event"] = pd.Series(schedule.event[rows]).groupby(places[rows]).max()
    return paths


def entity_paths(analysis: Analysis, entity: Any) -> pd.DataFrame:
    """Return one entity's paths by period. In repeated cross sections, it is a cluster."""
    sample, panel, labels = analysis.sample, analysis.sample.panel, analysis.followed_labels
    code = locate(labels, pd.Series([entity]))[0]
    if code < 0:
        raise ValueError(f"entity must be one of {listed(labels)}; got {entity!r}.")
    rows = np.flatnonzero(analysis.followed_units == code)
    if np.isnan(analysis.fit.mean[rows]).all():
        raise ValueError(
            f"No row of {entity!r} can be imputed, so it has no counterfactual. See .not_imputed."
        )
    paths = _mean_paths(analysis, rows, panel.time).drop(columns="entities")
    return paths.set_axis(sample.periods.labels[paths.index])


def _composition_effect(
    analysis: Analysis, rows: Array, places: Array, paths: pd.DataFrame, link: Callable[..., Any]
) -> Array:
    """Return how far units that enter or leave have moved the mean counterfactual, on a link scale.

    It is the sum of the mean's changes, less those among the units that two adjacent times share.
    """
    panel, mean = analysis.sample.panel, analysis.fit.mean
    weights = panel.weighted(np.ones(len(mean)))[rows]
    keys = [
        analysis.followed_units[rows],
        panel.time[rows],
        np.searchsorted(paths.index, places[rows]),
    ]
    cells = pd.DataFrame({"weight": weights, "sum": weights * mean[rows]}).groupby(keys).sum()
    unit, position = (cells.index.get_level_values(level).to_numpy() for level in (0, 2))
    cell_weights = cells["weight"].to_numpy()
    means = cells["sum"].to_numpy() / cell_weights
    later = np.flatnonzero((np.diff(unit) == 0) & (np.diff(position) == 1)) + 1
    total, now, before = (
        np.bincount(position[later], cell_weights[later] * values, len(paths))
        for values in (1.0, means[later], means[later - 1])
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = link(now / total) - link(before / total)
        # No change can be measured where two times share no unit, or a mean is at its limit.
        return link(paths["Counterfactual"].to_numpy()) - _zero_if_undefined(changes).cumsum()


def _zero_if_undefined(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def treated_paths(analysis: Analysis, averaged: Array) -> pd.DataFrame:
    """Return the mean paths of the entities with ``averaged`` rows.

    They are by period if all are treated in the same periods, and otherwise by event time.
    """
    sample, schedule, panel = analysis.sample, analysis.schedule, analysis.sample.panel
    known = ~np.isnan(analysis.fit.mean)
    units = analysis.followed_units
    rows = ever(units, averaged)[units] & known
    onsets = np.unique(schedule.onset[rows & schedule.treated & (schedule.onset >= 0)])
    is_mixed = ever(panel.time, rows & schedule.treated) & ever(
        panel.time, rows & ~schedule.treated
    )
    by_period = not len(onsets) or (len(onsets) == 1 and not is_mixed.any())
    places = panel.time if by_period else schedule.event
    rows &= ~np.isnan(places)
    if not by_period:
        warn_of(undated_caution(analysis), DroppedRowsWarning)
    paths = _mean_paths(analysis, rows, places)
    onset = int(paths.is_treated.to_numpy().argmax())
    if paths.entities.nunique() > 1:
        link, inverse = _unbounded_scale(panel.family)
        effect = _composition_effect(analysis, rows, places, paths, link)
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = _zero_if_undefined(effect[onset] - effect)
            for name in ("Treated", "Counterfactual"):
                paths[name] = inverse(link(paths[name].to_numpy()) + shift)
    labels = (
        sample.periods.labels[paths.index]
        if by_period
        else pd.Index(paths.index.astype(int), name="Periods since onset")
    )
    return paths.set_axis(labels)
