"""The covariance of an estimate, from its response to each observation's score."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace

import numpy as np

from ifepanel._arrays import Array, crossed, group_sums, is_nested
from ifepanel._messages import warn
from ifepanel._optimize.linearization import Linearization
from ifepanel._optimize.tangent import count_parameters
from ifepanel._parameters import Parameters
from ifepanel._records.estimates import Covariance


def covariance(linearization: Linearization, influence: Array, choice: Covariance) -> Array:
    """Return the covariance of ``influence.T @ score``."""
    n = len(influence)
    linear = linearization.panel.family.has_scale
    if choice.kind == "nonrobust":
        return linearization.scale * (influence.T @ (linearization.weight[:, None] * influence))
    terms = influence * linearization.score[:, None]
    if choice.kind == "cluster":
        matrix = _clustered(terms, choice)
        if linear and choice.small_sample:
            return matrix * (n - 1) / (n - _count_unnested_parameters(linearization, choice.groups))
        return matrix
    if choice.kind == "driscoll-kraay":
        matrix = _by_period(terms, choice.groups[0], choice.maxlags or 0)
    else:
        matrix = terms.T @ terms
    # statsmodels scales HC1 in the linear model only.
    if choice.kind == "HC0" or (choice.kind == "HC1" and not linear) or not choice.small_sample:
        return matrix
    return matrix * n / (n - (linearization.n_parameters if linear else 1))


def _clustered(terms: Array, choice: Covariance) -> Array:
    def one_way(codes: Array) -> Array:
        sums = group_sums(codes, terms)
        return sums.T @ sums * (len(sums) / (len(sums) - 1) if choice.small_sample else 1)

    if len(choice.groups) == 1:
        return one_way(choice.groups[0])
    # Each pair of rows that share any cluster counts once, by inclusion and exclusion.
    subsets = [subset for k in (1, 2, 3) for subset in itertools.combinations(choice.groups, k)]
    parts = [
        -((-1) ** len(subset)) * one_way(functools.reduce(crossed, subset)) for subset in subsets
    ]
    return _without_negative_variance(np.sum(parts, axis=0))


def _by_period(terms: Array, steps: Array, maxlags: int) -> Array:
    """Sum the terms in each period, and weight their products by the Bartlett kernel."""
    distinct, codes = np.unique(steps, return_inverse=True)
    sums = group_sums(codes, terms)
    matrix = sums.T @ sums
    for apart in range(1, min(maxlags, len(sums) - 1) + 1):
        kernel = np.maximum(1 - (distinct[apart:] - distinct[:-apart]) / (maxlags + 1), 0)
        product = sums[apart:].T @ (kernel[:, None] * sums[:-apart])
        matrix += product + product.T
    return matrix


def _count_unnested_parameters(linearization: Linearization, groups: tuple[Array, ...]) -> int:
    """Count the parameters, except the fixed effects that are nested within clusters."""

    def nested(codes: Array) -> bool:
        return any(is_nested(codes, clusters) for clusters in groups)

    panel, rank = linearization.panel, linearization.theta.rank
    others = replace(
        panel,
        entity_effects=panel.entity_effects and not nested(panel.entity),
        time_effects=panel.time_effects and not nested(panel.time),
        absorbed=tuple(effect for effect in panel.absorbed if not nested(effect.codes)),
    )
    with_all, without = (
        count_parameters(variant, Parameters.zero(variant)) for variant in (panel, others)
    )
    count = linearization.n_parameters - with_all + max(without, panel.additive)
    for codes, additive in ((panel.entity, panel.entity_effects), (panel.time, panel.time_effects)):
        if rank and nested(codes):
            count -= int(np.minimum(np.bincount(codes) - additive, rank).sum()) - rank
    return max(count, panel.x.shape[1])


def zero_by_construction(linearization: Linearization, influence: Array, cov: Array) -> Array:
    """Mask the estimates whose variance is lost because the fit sets their sums of scores to zero.

    That is so for a dummy within one cluster, or for one period's coefficient under Driscoll-Kraay.
    """
    nonrobust = influence.T @ (linearization.weight[:, None] * influence)
    sum_of_squares = linearization.score @ linearization.score
    homoskedastic = nonrobust * sum_of_squares / linearization.weight.sum()
    size = np.sqrt(np.diag(homoskedastic))
    if not (size > 0).all() or not np.isfinite(cov).all():
        return np.zeros(len(cov), dtype=bool)
    values, vectors = np.linalg.eigh(homoskedastic / size / size[:, None])
    values, vectors = values[values > 1e-10], vectors[:, values > 1e-10]
    whiten = vectors / np.sqrt(values) / size[:, None]
    ratios, directions = np.linalg.eigh(whiten.T @ cov @ whiten)
    lost = ((vectors * np.sqrt(values)) @ directions[:, ratios < 1e-10]) ** 2
    return (lost.sum(axis=1) > 0.5) & (np.diag(cov) < 0.1 * size**2)


def effective_clusters(linearization: Linearization, influence: Array, codes: Array) -> Array:
    """Return the effective number of clusters for each estimate.

    This is the measure of Carter, Schnepel and Steigerwald (2017), for independent disturbances:
    the number of equal clusters that would spread the information as evenly.
    """
    shares = group_sums(codes, linearization.weight[:, None] * influence**2)
    shares /= shares.sum(axis=0) + 1e-300
    return 1 / ((shares**2).sum(axis=0) + 1e-300)


def _without_negative_variance(matrix: Array) -> Array:
    # In correlation form, so that the repair does not depend on the regressors' units.
    size = np.sqrt(np.abs(np.diag(matrix))) + 1e-300
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    if not values.min(initial=0) < -1e-10:
        return matrix
    warn(
        "The multi-way clustered covariance was not positive semi-definite, so its negative "
        "eigenvalues were set to zero. There may be too few clusters; consider one-way clustering."
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T * size * size[:, None]
