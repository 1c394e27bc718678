"""Statements about several averages at once: a simultaneous band, and a joint test."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ifepanel._arrays import Array
from ifepanel._treatment.records import Averages

_DRAWS = 20_000


def band_alpha(averages: Averages, alpha: float) -> Array:
    """Return the level at which each interval must be made, for all to hold at ``alpha``.

    The largest statistic is simulated as normal, unless placebo laws have heavier tails.
    """
    errors = np.sqrt(np.diag(averages.estimate.cov))
    if not (known := errors > 0).any():
        return np.full(len(errors), alpha)
    correlations = averages.estimate.cov[np.ix_(known, known)] / np.outer(
        errors[known], errors[known]
    )
    values, vectors = np.linalg.eigh(correlations)
    normal = np.random.default_rng(0).standard_normal((_DRAWS, len(values)))
    largest = np.abs(normal @ (vectors * np.sqrt(np.maximum(values, 0))).T).max(axis=1)
    level = np.full(len(errors), min(2 * stats.norm.sf(np.quantile(largest, 1 - alpha)), alpha))
    if averages.placebos is not None and known.sum() > 1:
        largest = np.nan_to_num(np.abs(averages.placebos / errors)).max(axis=1)
        level = np.minimum(
            level, 2 * stats.t.sf(np.quantile(largest, 1 - alpha), averages.figures["df"])
        )
    return level


def joint_test(averages: Averages, tested: Array) -> dict[str, float]:
    """Return Hotelling's test that some averages are zero, held to the placebo laws if any."""
    tested = tested & (np.diag(averages.estimate.cov) > 0)
    values, cov = averages.estimate.params[tested], averages.estimate.cov[np.ix_(tested, tested)]
    count, df = len(values), float(averages.figures["df"][tested].min(initial=np.inf))
    if not 0 < count <= df:
        return {"statistic": np.nan, "df_num": count, "df_denom": np.nan, "pvalue": np.nan}
    statistic = values @ np.linalg.pinv(cov) @ values * (df - count + 1) / (df * count)
    pvalue = stats.f.sf(statistic, count, df - count + 1)
    if (
        averages.placebos is not None
    ):  # each law's distance from the others, and the data's from all
        laws = np.nan_to_num(averages.placebos[:, tested])
        inverse = np.linalg.pinv(laws.T @ laws)
        leverage = np.einsum("ij,jk,ik->i", laws, inverse, laws)
        pvalue = max(pvalue, np.mean(leverage >= (1 - leverage) * (values @ inverse @ values)))
    return {
        "statistic": float(statistic),
        "df_num": count,
        "df_denom": df - count + 1,
        "pvalue": float(pvalue),
    }
