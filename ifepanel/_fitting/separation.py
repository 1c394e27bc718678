"""Explain what predicts the outcome perfectly: a regressor, or a level of a categorical."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ifepanel._arrays import Array
from ifepanel._input.sample import Sample
from ifepanel._messages import listed
from ifepanel._optimize.separation import SeparationError, culprits
from ifepanel._simulation.refit import separation_message


def _separating_levels(sample: Sample, columns: Array, rows: Array) -> str:
    """Describe the levels whose rows are all predicted perfectly, if there are any."""
    values = sample.evaluated_formula().values
    for block in sample.design.blocks:
        if not np.isin(block.columns, columns).any():
            continue
        for name in block.contrasts:
            is_separated = np.bincount(values[name], ~rows) == 0
            if is_separated.any() and (levels := sample.design.factors[name].levels) is not None:
                return (
                    f" The cause is level {listed(levels[is_separated])} of {name!r}. Merge or "
                    "remove that level, or write the variable as a fixed effect after the bar, "
                    "where such rows are dropped."
                )
    return ""


@contextmanager
def explaining_separation(sample: Sample) -> Iterator[None]:
    try:
        yield
    except SeparationError:
        columns, rows = culprits(sample.panel)
        labels = sample.rows.index[np.sort(sample.rows.positions[rows])]
        remedy = (
            _separating_levels(sample, columns, rows)
            or " Remove the regressor, or drop those rows."
        )
        raise ValueError(
            f"{separation_message([sample.design.names[j] for j in columns])} There are "
            f"{len(labels):,} such rows, for example {listed(labels[:3])}.{remedy}"
        ) from None
