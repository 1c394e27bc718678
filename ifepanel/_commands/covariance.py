"""Read the covariance options, and warn where the choice cannot be trusted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._input.data.columns import aligned, clean, is_polars, lookup
from ifepanel._input.sample import Sample
from ifepanel._messages import check_choice, check_flag, check_integer, default, listed, warn
from ifepanel._statistics.covariance import Covariance, effective_clusters
from ifepanel._statistics.expansion import Expansion

# Each kind, with the keys of cov_kwds that it takes.
_KINDS = {
    "nonrobust": [],
    "robust": [],
    "HC0": [],
    "HC1": [],
    "cluster": ["groups", "use_correction"],
    "driscoll-kraay": ["maxlags", "use_correction"],
}
_FEWEST_CLUSTERS = 5


NONROBUST: str = default("nonrobust")


def _codes(sample: Sample, source: pd.DataFrame | None, group: Any) -> tuple[str, Array]:
    rows = sample.rows
    ids = {sample.entities.name: rows.panel.entity, sample.periods.name: rows.panel.time}
    if isinstance(group, str) and group in ids:
        return group, ids[group]
    frame = pd.DataFrame(index=rows.index) if source is None else source
    group = group.to_numpy() if is_polars(group) else group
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


def _clusters(sample: Sample, source: pd.DataFrame | None, groups: Any) -> Covariance:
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
    return Covariance(
        kind="cluster",
        description=f"clustered by {' and '.join(names)}",
        groups=codes,
        n_clusters=min(int(code.max()) + 1 for code in codes),
    )


def _driscoll_kraay(sample: Sample, maxlags: Any) -> Covariance:
    steps, periods = sample.require_steps("cov_type='driscoll-kraay'"), sample.panel.n_periods
    usual = int(4 * (periods / 100) ** (2 / 9))  # Newey and West's rule
    maxlags = check_integer("maxlags", usual if maxlags is None else maxlags, 0)
    return Covariance(
        kind="driscoll-kraay",
        description=f"Driscoll-Kraay, {maxlags} lags",
        groups=(steps[sample.panel.time],),
        n_clusters=periods,
        maxlags=maxlags,
    )


def read_covariance(
    sample: Sample, source: pd.DataFrame | None, kind: Any, groups: Any, keywords: Any, use_t: Any
) -> Covariance:
    check_choice("cov_type", kind, list(_KINDS))
    check_flag("use_t", use_t, optional=True)
    keywords = {} if keywords is None else keywords
    if not isinstance(keywords, Mapping) or set(keywords) - set(_KINDS[kind]):
        raise ValueError(
            f"cov_kwds for cov_type={kind!r} must be a dict with keys among "
            f"[{listed(_KINDS[kind])}]; got {listed(keywords) if keywords else keywords!r}."
        )
    if groups is not None and (kind != "cluster" or "groups" in keywords):
        raise ValueError("groups applies only with cov_type='cluster', and is given once.")
    check_flag("use_correction", small_sample := keywords.get("use_correction", True))
    if kind == "cluster":
        choice = _clusters(sample, source, keywords.get("groups", groups))
    elif kind == "driscoll-kraay":
        choice = _driscoll_kraay(sample, keywords.get("maxlags"))
    elif sample.weights and kind is NONROBUST:
        choice = Covariance("robust", "robust")
    else:
        choice = Covariance(str(kind), str(kind))
    if sample.weights and choice.kind == "nonrobust":
        warn(
            "cov_type='nonrobust' holds only if the weights are precisions. It is wrong for "
            "sampling or population weights: use 'robust' or 'cluster'."
        )
    return replace(choice, small_sample=bool(small_sample), use_t=use_t)


def warn_of_few_clusters(at: Expansion, groups: tuple[Array, ...], names: list[str]) -> list[str]:
    """Warn of slopes whose information lies in a few clusters, and return that as a note."""
    if not groups:
        return []
    influence = at.slope_influence()
    counts = np.min([effective_clusters(at, influence, codes) for codes in groups], axis=0)
    few = (counts < _FEWEST_CLUSTERS) & ~at.unidentified & (np.ptp(at.panel.x, axis=0) > 0)
    if not few.any():
        return []
    message = (
        f"There are too few clusters for {listed(np.array(names)[few])}: in effect only "
        f"{counts[few].min():.1f} of them carry the information. Clustered standard errors can "
        "then be far too small. Use more or finer clusters, or randomisation inference."
    )
    warn(message)
    return [message]
