"""How the treated clusters' regressors set an average of gaps apart from its placebos.

A placebo moves the treatment to other clusters, but not the regressors. So it lacks the noise of a
coefficient that matters only for the treated, such as their group's trend or their own slope on a
regressor that moves. And it keeps the noise that such a coefficient absorbs, such as their group's
level. Both are measured under the working covariance, against a model whose coefficients and group
effects are known. Factors and the entities' trends are left out, since the placebos have those.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, is_nested
from ifepanel._panel import Absorbed, Panel
from ifepanel._parameters import Parameters
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.imputation import Blend
from ifepanel._treatment.influence import Response
from ifepanel._treatment.records import Analysis, Contrast
from ifepanel._treatment.working_covariance import WorkingCovariance


class Extrapolation(NamedTuple):
    """For each estimate, the factor on the placebos' variance, and whether they are unlike it."""

    inflation: Array
    is_unlike: Array


def _with_known_coefficients(panel: Panel, clusters: Array) -> Panel | None:
    """Return the model without regressors or the levels of groups; None if it has neither."""

    def is_group_level(effect: Absorbed) -> bool:
        is_constant = effect.side is None and is_nested(panel.entity, effect.codes)
        return is_constant and not is_nested(effect.codes, clusters)

    def with_trends_alone(effect: Absorbed) -> Absorbed:
        is_trend = [
            effect.side == "entity" and is_nested(panel.time, covariate)
            for covariate in effect.covariates.T
        ]
        return replace(effect, covariates=effect.covariates[:, np.array(is_trend, dtype=bool)])

    def count_terms(model: Panel) -> int:
        return model.x.shape[1] + sum(len(effect.columns) for effect in model.absorbed)

    effects = tuple(with_trends_alone(e) for e in panel.absorbed if not is_group_level(e))
    known = replace(panel, x=panel.x[:, :0], absorbed=tuple(e for e in effects if e.columns))
    return known if count_terms(known) < count_terms(panel) else None


def _compare_models(
    analysis: Analysis,
    models: list[Panel],
    contrasts: Iterable[Contrast],
    working: WorkingCovariance,
    wanted: Array,
) -> pd.DataFrame:
    """Compare each estimate's implied weights in the full model with those at known coefficients.

    ``ratio`` is that of their variances. ``changed`` is the variance of their difference, as a
    share of that and the full model's together, and ``changed_in_treated`` is the part of that
    share in the averaged clusters. An estimate that comes several times gets the medians.
    """
    scales, records = working.scales(analysis.base.mean), []

    def variances(weights: Array) -> Array:
        return working.by_cluster(working.on_innovations(weights, scales)).sum(axis=0)

    def response(model: Panel, hidden: Array) -> Response:
        fit = replace(analysis.base, theta=Parameters.zero(model), weights=None)
        estimator = replace(analysis.estimator, panel=model, two_stages=False)
        return Response(estimator, Blend([fit], np.ones(1)), hidden)

    for contrast in contrasts:
        responses = [response(model, contrast.hidden) for model in models]
        for number, rows, shares in (e for e in contrast.estimates() if wanted[e[0]]):
            full, known = (each.of_average(rows, shares).weights for each in responses)
            full[rows] = known[rows] = shares
            total, changed = variances(full).sum() + 1e-300, variances(full - known)
            in_treated = changed[np.unique(working.clusters[rows])].sum()
            ratio = total / (variances(known).sum() + 1e-300)
            both = total + changed.sum()
            records.append((number, ratio, changed.sum() / both, in_treated / both))
    columns = ["number", "ratio", "changed", "changed_in_treated"]
    return (
        pd.DataFrame(records, columns=columns)
        .astype(dict.fromkeys(columns[1:], float))  # there may be no records
        .groupby("number")
        .median()
        .reindex(range(len(wanted)))
    )


def measure_extrapolation(
    analysis: Analysis,
    contrasts: Iterable[Contrast],
    placebos: Iterable[Contrast],
    working: WorkingCovariance,
    wanted: Array,
) -> Extrapolation:
    """Compare the ``wanted`` estimates with a few of their ``placebos``, if that can matter."""
    panel, count = analysis.sample.panel, len(wanted)
    full = replace(panel, offset=analysis.base.theta.index(panel))
    if (known := _with_known_coefficients(full, working.clusters)) is None:
        return Extrapolation(np.ones(count), np.zeros(count, dtype=bool))
    real = _compare_models(analysis, [full, known], contrasts, working, wanted)
    inflation, excess = np.fmax(real["ratio"], 1.0), real["changed_in_treated"]
    if (matters := real["changed"] > TREATMENT.small_extrapolation).any():
        usual = _compare_models(analysis, [full, known], placebos, working, wanted)
        inflation = (real["ratio"] / usual["ratio"]).where(matters).fillna(inflation)
        excess = excess - usual["changed_in_treated"].fillna(0.0)
    return Extrapolation(inflation.to_numpy(), (excess > TREATMENT.large_extrapolation).to_numpy())
