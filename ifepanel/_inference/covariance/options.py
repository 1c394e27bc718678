"""Read the covariance options, and warn where the choice cannot be trusted."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, blanked, crossed
from ifepanel._inference.covariance.cluster_jackknife import crv3_jackknife
from ifepanel._inference.covariance.sandwich import (
    covariance,
    effective_clusters,
    zero_by_construction,
)
from ifepanel._inference.partial_effects.definitions import Effects, expand_sums
from ifepanel._input.data.columns import aligned, clean, has, is_polars, lookup
from ifepanel._input.sample import Sample
from ifepanel._kernels import Layout, cores
from ifepanel._messages import Caution, issue_caution, listed, warn
from ifepanel._optimize.fit import Settings
from ifepanel._optimize.linearization import Linearization
from ifepanel._options import check_choice, check_flag, check_integer, default
from ifepanel._records.estimates import Covariance
from ifepanel._simulation.parallel import Workers
from ifepanel._simulation.refit import Refitter, estimate_dispersion

# Each kind, with the keys of cov_kwds that it takes.
_KINDS = {
    "nonrobust": [],
    "robust": [],
    "HC0": [],
    "HC1": [],
    "cluster": ["groups", "use_correction"],
    "jackknife": ["groups", "use_correction"],
    "driscoll-kraay": ["maxlags", "use_correction"],
}
_MIN_EFFECTIVE_CLUSTERS = 5


NONROBUST: str = default("nonrobust")


def values_in_rows(
    sample: Sample, source: pd.DataFrame | None, group: Any, role: str = "cluster variable"
) -> pd.Series:
    """Return a variable in the rows used, and then in the separated ones."""
    if isinstance(group, Mapping):
        raise ValueError(
            f"The {role} must be a column's name, or have a value for each row. To use a "
            f"dictionary, map it first, as in data[{sample.entities.name!r}].map(groups)."
        )
    rows = sample.rows
    separated = rows.separated.data if rows.separated else {}
    separated_positions = rows.separated.positions if rows.separated else np.zeros(0)
    positions = np.append(rows.positions, separated_positions).astype(int)
    frame = pd.DataFrame(index=rows.index) if source is None else source
    group = group.to_numpy() if is_polars(group) else group
    if isinstance(group, str) and "^" in group and not has(frame, group) and group not in rows.data:
        parts = [values_in_rows(sample, source, name.strip(), role) for name in group.split("^")]
        codes = np.array([pd.factorize(part)[0][: min(map(len, parts))] for part in parts])
        joint = pd.Series(functools.reduce(crossed, codes + 1), name=group)
        return joint.mask((codes < 0).any(axis=0))
    if np.ndim(group) == 0:
        sides = (sample.entities, rows.panel.entity), (sample.periods, rows.panel.time)
        values = next((pd.Series(s.labels[codes]) for s, codes in sides if s.name == group), None)
        if values is None and not has(frame, group):
            values = rows.data.get(group)
        if values is not None:
            pieces = [values, separated[group]] if len(separated.get(group, [])) else [values]
            return pd.concat(pieces).rename(group)
        if source is None:
            raise ValueError(
                f"The {role} {group!r} is not in the formula, so it was not saved with the "
                "results. Pass its values instead of its name."
            )
        return lookup(frame, group, role).iloc[positions]
    if rows.subset_reorders and not isinstance(group, pd.Series | pd.DataFrame):
        warn(
            f"The {role} has no index, and subset= lists the rows in another order than the "
            f"data's. Its values are read in the order that begins with {listed(rows.index, 3)}. "
            "Pass a column's name or a Series, so that the order does not matter."
        )
    if len(group) == len(rows.positions) != len(frame) and not isinstance(group, pd.Series):
        return clean(group).iloc[np.argsort(np.argsort(rows.positions))]  # like model.endog
    return aligned(frame, group, f"the {role}").iloc[positions]


def _codes(sample: Sample, source: pd.DataFrame | None, group: Any) -> tuple[str, Array, Array]:
    """Return a cluster variable's name, its codes, and each cluster's weight of separated rows."""
    values = values_in_rows(sample, source, group)
    n = sample.counts.used
    name = "groups" if values.name is None else str(values.name)
    codes = pd.factorize(values)[0]
    if (codes[:n] < 0).any():
        raise ValueError(
            f"The cluster variable {name!r} is missing in {(codes[:n] < 0).sum():,} of the rows "
            "used. Fill it in, or drop those rows first."
        )
    n_clusters = codes.max() + 1
    separated = sample.rows.separated
    if separated is None:  # files of format 2 know only their total weight
        n_separated = max(len(sample.entities.separated), 1) if sample.counts.separated else 0
        separated_weights = np.full(
            n_separated, sample.counts.separated_weight / max(n_separated, 1)
        )
        return name, codes, np.append(np.zeros(n_clusters), separated_weights)
    # A separated row whose cluster is unknown is clustered by its entity.
    separated_codes = n_clusters + pd.factorize(separated.data[sample.entities.name])[0]
    separated_codes[: len(codes) - n] = np.where(
        codes[n:] >= 0, codes[n:], separated_codes[: len(codes) - n]
    )
    return name, codes[:n], np.bincount(separated_codes, separated.weights, n_clusters)


def read_clusters(sample: Sample, source: pd.DataFrame | None, groups: Any) -> Covariance:
    if isinstance(groups, pd.DataFrame):
        ways = [groups.iloc[:, j] for j in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) < sample.counts.used:
        ways = list(groups)
    else:
        ways = [sample.entities.name if groups is None else groups]
    if len(ways) not in (1, 2, 3):
        raise ValueError(
            f"groups must be one to three variables, by name or by value; got {len(ways)}."
        )
    names, codes, separated_weights = zip(
        *(_codes(sample, source, way) for way in ways), strict=True
    )
    for name, code in zip(names, codes, strict=True):
        if code.max() == 0:
            raise ValueError(
                f"The cluster variable {name!r} has only one value. Choose a variable with at "
                "least two clusters."
            )
    return Covariance(
        kind="cluster",
        cluster_names=names,
        groups=codes,
        separated_weights=separated_weights,
        n_clusters=min(int(code.max()) + 1 for code in codes),
    )


def _driscoll_kraay(sample: Sample, maxlags: Any) -> Covariance:
    steps = sample.require_calendar("Driscoll-Kraay").periods
    periods = sample.panel.n_periods
    default_lags = int(4 * (periods / 100) ** (2 / 9))  # Newey and West's rule
    maxlags = check_integer("maxlags", default_lags if maxlags is None else maxlags, 0)
    return Covariance(
        kind="driscoll-kraay",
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
        accepted = f"only the options {listed(_KINDS[kind])}" if _KINDS[kind] else "no options"
        raise ValueError(
            f"cov_type={kind!r} accepts {accepted} (as the dict cov_kwds in fit); got "
            f"{listed(keywords) if isinstance(keywords, Mapping) else repr(keywords)}."
        )
    if groups is not None and ("groups" not in _KINDS[kind] or "groups" in keywords):
        raise ValueError(
            "groups applies only with cov_type='cluster' or 'jackknife'. Pass it either directly "
            "or in cov_kwds, and not in both."
        )
    check_flag("use_correction", small_sample := keywords.get("use_correction", True))
    if kind in ("cluster", "jackknife"):
        choice = read_clusters(sample, source, keywords.get("groups", groups))
        if kind == "jackknife":
            if len(choice.groups) > 1:
                raise ValueError(
                    "cov_type='jackknife' supports only one-way clustering. Use "
                    "cov_type='cluster' for several cluster variables."
                )
            choice = replace(choice, kind=kind)
    elif kind == "driscoll-kraay":
        choice = _driscoll_kraay(sample, keywords.get("maxlags"))
    elif (sample.weights or sample.is_share) and kind is NONROBUST:
        choice = Covariance("robust")
    else:
        choice = Covariance(str(kind))
    if sample.is_share and choice.kind == "nonrobust":
        warn(
            "cov_type='nonrobust' assumes that a fractional outcome has the variance of a 0/1 "
            "outcome. Use cov_type='cluster'."
        )
    elif sample.weights and choice.kind == "nonrobust":
        warn(
            "cov_type='nonrobust' is valid only if the weights are precisions (inverse "
            "variances). For sampling or population weights, use cov_type='robust' or 'cluster'."
        )
    return replace(choice, small_sample=bool(small_sample), use_t=use_t)


def few_clusters_caution(
    linearization: Linearization, groups: tuple[Array, ...], names: list[str], cov: Array
) -> list[Caution]:
    """Warn of coefficients whose information comes from only a few clusters."""
    influence = linearization.coefficient_influence()
    counts = np.min(
        [effective_clusters(linearization, influence, codes) for codes in groups], axis=0
    )
    few = (
        (counts < _MIN_EFFECTIVE_CLUSTERS)
        & ~linearization.unidentified
        & (np.ptp(linearization.panel.x, axis=0) > 0)
    )
    few &= ~np.isnan(np.diag(cov))  # those get a separate warning
    if not few.any():
        return []
    message = (
        f"There are too few clusters for {listed(np.array(names)[few])}: the effective number of "
        f"clusters is only {counts[few].min():.1f}. Clustered standard errors can then be far too "
        "small. For the effect of a policy use IFETreatment, whose confidence intervals allow for "
        "few treated clusters."
    )
    return [issue_caution("few clusters", message)]


def checked_covariance(
    settings: Settings,
    linearization: Linearization,
    choice: Covariance,
    names: list[str],
    effects: Effects | None = None,
) -> tuple[Array, list[Caution]]:
    """Return the covariance of the coefficients or summed effects, with NaN where undefined."""
    if choice.kind == "jackknife":
        refitter = Refitter(
            Layout(linearization.panel),
            linearization.theta,
            settings,
            estimate_dispersion(linearization.panel, linearization.index),
            nearby=True,
        )
        joint = crv3_jackknife(refitter, linearization, choice, effects, Workers(cores()))
        cov = joint[-len(names) :, -len(names) :]
        unavailable = np.isnan(np.diag(cov))
        why = "is undefined for {}, because a single cluster identifies them"
    else:
        influence = (
            expand_sums(effects, linearization)[1]
            if effects
            else linearization.coefficient_influence()
        )
        cov = covariance(linearization, influence, choice)
        unavailable = zero_by_construction(linearization, influence, cov) & (
            choice.kind != "nonrobust"
        )
        why = "is zero by construction for {}, because the fit sets their summed scores to zero"
        if choice.kind == "cluster" and len(choice.groups) > 1:
            why += ", or else it is negative, as it can be with few clusters"
    if not unavailable.any():
        return cov, []
    message = (
        f"The covariance ({choice.description}) "
        f"{why.format(listed(np.array(names)[unavailable]))}. No standard errors are reported for "
        "them. Choose other clusters, or use IFETreatment for the effect of a policy."
    )
    return blanked(cov, unavailable), [issue_caution("no variance", message)]
