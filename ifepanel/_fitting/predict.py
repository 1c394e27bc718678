"""Fitted values for the input rows, and predictions for new ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._input.new_data import read_new_rows
from ifepanel._input.request import RowOptions, check_exposure
from ifepanel._input.sample import Sample
from ifepanel._messages import warn
from ifepanel._optimize.identification import NullDirection
from ifepanel._options import check_choice
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters


def index_in_rows(
    sample: Sample, theta: Parameters, null_direction: Callable[[], NullDirection], rows: Panel
) -> tuple[Array, Array]:
    """Return the index in other rows, NaN if unknown, and a mask of the unidentified ones."""
    if not len(rows.y):
        return rows.y, np.zeros(0, dtype=bool)
    by_entity = sample.structure.entity_effects or sample.structure.n_factors != 0
    by_period = sample.structure.time_effects or sample.structure.n_factors != 0
    known = ((rows.entity >= 0) | (not by_entity)) & ((rows.time >= 0) | (not by_period))
    for effect in rows.absorbed:
        known &= effect.codes >= 0
    unidentified = known & null_direction().moves(rows)
    index = rows.x[:, : len(theta.coefficients)] @ theta.coefficients + rows.offset
    return np.where(
        known & ~unidentified, index + theta.effects(rows, ordered=False), np.nan
    ), unidentified


def _index_with_warning(
    sample: Sample, theta: Parameters, null_direction: Callable[[], NullDirection], rows: Panel
) -> Array:
    index, unidentified = index_in_rows(sample, theta, null_direction, rows)
    if unidentified.any():
        warn(
            f"The data do not identify {unidentified.sum():,} predictions, which are set to NaN. "
            "Their entities have too few rows, or they combine levels of the fixed effects that "
            "no observations link."
        )
    return index


def predict(
    sample: Sample,
    theta: Parameters,
    null_direction: Callable[[], NullDirection],
    exog: Any,
    which: str,
    options: RowOptions,
) -> pd.Series:
    check_choice("which", which, ["mean", "linear"])
    check_exposure(FAMILIES[sample.family], options.exposure is not None)
    if exog is None:
        if any(value is not None for value in vars(options).values()):
            raise ValueError(
                "entity, time, offset and exposure describe new rows, so they need exog. Pass "
                "exog, or omit them."
            )
        rows = sample.rows
        labels = rows.index
        index = np.full(len(rows.index), np.nan)
        index[rows.positions] = theta.index(rows.panel)
        index[rows.unfitted_positions] = _index_with_warning(
            sample, theta, null_direction, rows.unfitted
        )
    else:
        labels, new = read_new_rows(sample, exog, options)
        index = _index_with_warning(sample, theta, null_direction, new)
    return pd.Series(FAMILIES[sample.family].mean(index) if which == "mean" else index, labels)


def residuals(sample: Sample, theta: Parameters) -> pd.Series:
    """Return the outcome minus its fitted mean in the estimation sample, in the input's order."""
    rows = sample.rows
    order = np.argsort(sample.rows.positions)
    values = rows.panel.y - rows.panel.family.mean(theta.index(rows.panel))
    return pd.Series(values[order], rows.index[rows.positions[order]])
