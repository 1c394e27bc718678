"""Read the covariance options."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ifepanel._families import Array
from ifepanel._inference.covariance import Covariance
from ifepanel._input.columns import aligned, clean, lookup
from ifepanel._input.sample import Sample
from ifepanel._messages import check_choice


def _codes(sample: Sample, source: pd.DataFrame | None, group: Any) -> tuple[str, Array]:
    rows = sample.rows
    ids = {sample.entities.name: rows.panel.entity, sample.periods.name: rows.panel.time}
    if isinstance(group, str) and group in ids:
        return group, ids[group]
    frame = pd.DataFrame(index=rows.index) if source is None else source
    if np.ndim(group) == 0:
        values = lookup(frame, group, "cluster variable").iloc[rows.positions]
    elif len(group) == len(rows.positions) != len(frame) and not isinstance(group, pd.Series):
        values = clean(group).iloc[np.argsort(np.argsort(rows.positions))]  # like model.endog
    else:
        values = aligned(frame, group, "groups").iloc[rows.positions]
    name, codes = "groups" if values.name is None else str(values.name), pd.factorize(values)[0]
    if (codes < 0).any():
        raise ValueError(
            f"The cluster variable {name!r} is missing in {(codes < 0).sum():,} of the rows used. "
            "Fill it in, or drop those rows first."
        )
    return name, codes


def read_covariance(
    sample: Sample, source: pd.DataFrame | None, cov_type: str, groups: Any
) -> tuple[Covariance, str]:
    """Return the choice of covariance and its description."""
    check_choice("cov_type", cov_type, ["nonrobust", "robust", "cluster"])
    if cov_type != "cluster":
        if groups is not None:
            raise ValueError("groups applies only with cov_type='cluster'.")
        return Covariance(cov_type), cov_type
    if isinstance(groups, pd.DataFrame):
        ways = [groups.iloc[:, j] for j in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) < sample.counts.used:
        ways = list(groups)
    else:
        ways = [sample.entities.name if groups is None else groups]
    if len(ways) not in (1, 2):
        raise ValueError(
            f"groups must be one or two variables, by name or by value; got {len(ways)}."
        )
    names, codes = zip(*(_codes(sample, source, way) for way in ways), strict=True)
    for name, code in zip(names, codes, strict=True):
        if code.max() == 0:
            raise ValueError(
                f"The cluster variable {name!r} has one value; at least two are needed."
            )
    return Covariance(cov_type, codes), f"clustered by {' and '.join(names)}"
