"""Fitted values for the input rows, and predictions for new ones."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._input.new_data import read_new_rows
from ifepanel._input.request import RowOptions, check_exposure
from ifepanel._input.sample import Sample
from ifepanel._messages import check_choice, warn
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters


def _index(sample: Sample, theta: Parameters, rows: Panel) -> Array:
    """Return the index in rows outside the fit, or NaN where the sample does not determine it."""
    if not len(rows.y):
        return rows.y
    sample.settle()
    by_entity = sample.structure.entity_effects or sample.structure.n_factors != 0
    by_period = sample.structure.time_effects or sample.structure.n_factors != 0
    known = ((rows.entity >= 0) | (not by_entity)) & ((rows.time >= 0) | (not by_period))
    for effect in rows.absorbed:
        known &= effect.codes >= 0
    apart = np.zeros(len(known), dtype=bool)
    if by_entity and by_period:
        apart = sample.entities.component[rows.entity] != sample.periods.component[rows.time]
    pairs = itertools.combinations(rows.groupings, 2)
    for (first, second), parts in zip(pairs, sample.links or [], strict=False):
        apart |= parts[0][first] != parts[1][second]
    if count := np.count_nonzero(apart & known):
        warn(
            f"{count:,} rows pair an entity, a period or a level with another that no "
            "observations link, so their predictions are NaN."
        )
    index = rows.x @ theta.slopes + rows.offset + theta.effects(rows, ordered=False)
    return np.where(known & ~apart, index, np.nan)


def predict(
    sample: Sample, theta: Parameters, exog: Any, which: str, options: RowOptions
) -> pd.Series:
    check_choice("which", which, ["mean", "linear"])
    check_exposure(sample.family, options.exposure is not None)
    if exog is None:
        if any(value is not None for value in vars(options).values()):
            raise ValueError("entity, time, offset and exposure describe new rows. Pass exog too.")
        rows = sample.rows
        labels, index = rows.index, np.full(len(rows.index), np.nan)
        index[rows.positions] = theta.index(rows.panel)
        index[rows.unfitted_positions] = _index(sample, theta, rows.unfitted)
    else:
        labels, new = read_new_rows(sample, exog, options)
        index = _index(sample, theta, new)
    return pd.Series(FAMILIES[sample.family].mean(index) if which == "mean" else index, labels)


def residuals(sample: Sample, theta: Parameters) -> pd.Series:
    """Return the outcome less its mean in the rows used, in the input's order."""
    rows, order = sample.rows, np.argsort(sample.rows.positions)
    values = rows.panel.y - rows.panel.family.mean(theta.index(rows.panel))
    return pd.Series(values[order], rows.index[rows.positions[order]])
