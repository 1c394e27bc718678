"""Fitted values for the input rows, and predictions for new ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._families import FAMILIES, Array
from ifepanel._input.new_data import read_new_rows
from ifepanel._input.request import check_exposure
from ifepanel._input.sample import Sample
from ifepanel._messages import check_choice, warn
from ifepanel._panel import Parameters


def _effects(sample: Sample, theta: Parameters, entity: Array, time: Array) -> Array:
    """Return the effects in these cells, or NaN where the sample does not determine them."""
    by_entity = sample.structure.entity_effects or sample.structure.n_factors != 0
    by_period = sample.structure.time_effects or sample.structure.n_factors != 0
    known = ((entity >= 0) | (not by_entity)) & ((time >= 0) | (not by_period))
    if by_entity and by_period:
        apart = known & (sample.entities.component[entity] != sample.periods.component[time])
        if apart.any():
            warn(
                f"{apart.sum():,} rows pair an entity and a period that no observations link, so "
                "their predictions are NaN."
            )
        known &= ~apart
    return np.where(known, theta.effects(entity, time), np.nan)


def predict(
    sample: Sample,
    theta: Parameters,
    exog: Any,
    which: str,
    ids: tuple[Any, Any],
    offsets: Mapping[str, Any],
) -> pd.Series:
    check_choice("which", which, ["mean", "linear"])
    check_exposure(sample.family, offsets["exposure"] is not None)
    if exog is None:
        if any(value is not None for value in (*ids, *offsets.values())):
            raise ValueError("entity, time, offset and exposure describe new rows. Pass exog too.")
        rows, spare = sample.rows, sample.rows.spare
        index, values = rows.index, np.full(len(rows.index), np.nan)
        values[rows.positions] = theta.index(rows.panel)
        effects = _effects(sample, theta, spare.entity, spare.time)
        values[rows.spare_positions] = spare.x @ theta.slopes + spare.offset + effects
    else:
        index, x, offset, entity, time = read_new_rows(sample, exog, *ids, offsets)
        values = x @ theta.slopes + offset + _effects(sample, theta, entity, time)
    return pd.Series(FAMILIES[sample.family].mean(values) if which == "mean" else values, index)


def residuals(sample: Sample, theta: Parameters) -> pd.Series:
    """Return the outcome less its mean in the rows used, in the input's order."""
    rows, order = sample.rows, np.argsort(sample.rows.positions)
    values = rows.panel.y - rows.panel.family.mean(theta.index(rows.panel))
    return pd.Series(values[order], rows.index[rows.positions[order]])
