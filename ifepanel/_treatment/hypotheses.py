"""Tests and bands for several averages, each of which has its own degrees of freedom."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from ifepanel._arrays import Array, blanked
from ifepanel._messages import listed
from ifepanel._treatment.records import Averages

_DRAWS, _MOST_SIMULATED = 20_000, 200
_MIDNIGHT = " 00:00:00"  # a date can be written with or without it


def _is_near(year: int, labels: list[str]) -> bool:
    return min(abs(year - float(label)) for label in labels) <= 100


def _any_of(labels: Iterable[str]) -> str:
    """Return a pattern that captures one of the labels, the longest first, or matches nothing."""
    return "(" + ("|".join(map(re.escape, sorted(labels, key=len, reverse=True))) or "(?!)") + ")"


def _bare(labels: Iterable[str]) -> re.Pattern[str]:
    return re.compile(rf"(?<![\w.]){_any_of(labels)}(?![\w.])")


def _check_bare_numbers(given: str, text: str, numeric: list[str], by: str | None) -> None:
    """Refuse a hypothesis in which a number can be one of the ``numeric`` labels or a constant."""
    for left in re.findall(r"(?:^|,)\s*(-?\d+(?:\.0)?)\s*=\s*[-\d]", text):
        if left not in numeric:
            raise ValueError(
                f"In {given!r}, {left} looks like a label, but the estimates are "
                f"{listed(numeric, 20)}. Write every label in brackets, as in "
                f"'{by}[{numeric[-1]}] = 0'; a bare number is then a constant."
            )
    if all(float(label) >= 1000 for label in numeric):
        years = re.findall(r"(?<![\w.])\d{4}(?![\w.])", text)
        if absent := [y for y in years if y not in numeric and _is_near(int(y), numeric)]:
            raise ValueError(
                f"In {given!r}, {absent[0]} looks like a label, but the estimates are "
                f"{listed(numeric, 20)}. If it is a constant, write it as {absent[0]}.0."
            )
        return
    for part in text.split(","):
        count = len(_bare(numeric).findall(part))
        has_other_terms = "_b" in part or re.search(r"-\s*\d", part.split("=")[0][1:])
        if count > 1 or (count and has_other_terms):
            raise ValueError(
                f"In {given!r} the numbers can be labels or constants. Write every label in "
                f"brackets, as in '{by}[{numeric[-1]}] = 0'; a bare number is then a constant."
            )


def _labels_in_text(given: str, averages: Averages) -> str:
    """Replace each label in a hypothesis by a name that patsy can read."""
    labels = pd.Series([str(name).replace(_MIDNIGHT, "") for name in averages.estimate.names])
    place = {label: j for j, label in enumerate(labels)}
    is_numeric = pd.to_numeric(labels, errors="coerce").notna()
    numeric = list(labels[is_numeric])

    def renamed(match: re.Match[str]) -> str:
        return f"_b{place[match[1]]}_"

    grouping = f"(?:{re.escape(averages.by or '')}|time|entity)"
    in_brackets = rf"(?<![\w.]){grouping}\[\s*['\"]?{_any_of(labels)}['\"]?\s*\]"
    text, uses_brackets = re.subn(in_brackets, renamed, given.replace(_MIDNIGHT, ""))
    is_trimmed = labels == labels.str.strip()  # or else a space around "=" could choose the label
    text = _bare(labels[~is_numeric & is_trimmed]).sub(renamed, text)
    if uses_brackets or not numeric:  # then every bare number is a constant
        return text
    _check_bare_numbers(given, text, numeric, averages.by)
    return _bare(numeric).sub(renamed, text)


def _is_labelled(weights: Any) -> bool:
    if isinstance(weights, list | tuple):
        return bool(weights) and all(isinstance(row, pd.Series) for row in weights)
    return isinstance(weights, pd.Series | pd.DataFrame)


def _in_order(weights: Any, names: list[Any]) -> Array:
    """Return a row for each Series, or each line of a DataFrame, with a weight for each name."""
    if isinstance(weights, pd.DataFrame):
        weights = [row for _, row in weights.iterrows()]
    matrix = []
    for row in [weights] if isinstance(weights, pd.Series) else weights:
        if row.index.has_duplicates:
            repeated = row.index[row.index.duplicated()]
            raise ValueError(f"The weights repeat the label {listed(repeated)}. Give each once.")
        by_label = row.fillna(0.0).to_dict()
        if unknown := [label for label in by_label if label not in names]:
            if list(by_label) != list(range(len(names))):  # the default labels are positions
                raise ValueError(
                    f"The weights have the labels {listed(unknown)}, but the estimates are "
                    f"{listed(names, 20)}. Use those labels, or a plain list of weights."
                )
            by_label = dict(zip(names, by_label.values(), strict=True))
        matrix.append([by_label.get(name, 0.0) for name in names])
    return np.array(matrix, dtype=float)


def read_constraints(hypothesis: Any, averages: Averages) -> tuple[Array, Array]:
    """Return R and q of the hypothesis R b = q, in any of statsmodels' forms or by label."""
    names, given = averages.estimate.names, hypothesis
    if _is_labelled(hypothesis):
        hypothesis = _in_order(hypothesis, names)
    elif isinstance(hypothesis, tuple) and len(hypothesis) == 2 and _is_labelled(hypothesis[0]):
        hypothesis = _in_order(hypothesis[0], names), np.atleast_1d(hypothesis[1])
    elif isinstance(hypothesis, Mapping):  # as in patsy, each key equals its value
        place = {name: f"_b{j}_" for j, name in enumerate(names)}
        hypothesis = {place.get(key, str(key)): value for key, value in hypothesis.items()}
    elif isinstance(hypothesis, str):
        hypothesis = _labels_in_text(hypothesis, averages)
    elif isinstance(hypothesis, list | tuple) and all(isinstance(text, str) for text in hypothesis):
        hypothesis = [_labels_in_text(text, averages) for text in hypothesis]
    try:
        parsed = patsy.DesignInfo([f"_b{j}_" for j in range(len(names))]).linear_constraint(
            hypothesis
        )
    except (patsy.PatsyError, ValueError):
        raise ValueError(
            f"Cannot read the hypothesis {given!r}. Give a linear equation in {listed(names, 20)}, "
            f"or {len(names)} weights."
        ) from None
    return parsed.coefs, parsed.constants[:, 0]


def _contrasts(averages: Averages, matrix: Array) -> tuple[Array, Array, Array]:
    """Return R b, its covariance, and for each row the least degrees of freedom among its terms."""
    estimate, enters = averages.estimate, matrix != 0
    unknown = enters[:, np.isnan(np.diag(estimate.cov))].any(axis=1)
    cov = blanked(matrix @ np.nan_to_num(estimate.cov) @ matrix.T, np.asarray(unknown))
    return (
        matrix @ estimate.params,
        cov,
        np.where(enters, averages.figures["df"], np.inf).min(axis=1),
    )


def t_test(averages: Averages, matrix: Array, constants: Array) -> ContrastResults:
    effect, cov, df = _contrasts(averages, matrix)
    std_errors = np.sqrt(np.diag(cov))
    statistic = (effect - constants) / std_errors
    df = df[0] if len(df) == 1 else df
    return ContrastResults(effect=effect, t=statistic, sd=std_errors, df_denom=df, distribution="t")


def joint_test(
    averages: Averages, matrix: Array, constants: Array
) -> tuple[dict[str, float], str | None]:
    """Return Hotelling's test, with at least the placebos' p-value; or NaN, and the reason."""
    effect, cov, each_df = _contrasts(averages, matrix)
    count, df = len(effect), float(each_df.min(initial=np.inf))
    failed = {"statistic": np.nan, "df_num": count, "df_denom": np.nan, "pvalue": np.nan}
    if not count or np.isnan(cov).any():
        return failed, "some of the estimates have no standard error" if count else None
    size = np.sqrt(np.diag(cov))
    values = (effect - constants) / size
    correlations = cov / size / size[:, None]
    count = int(np.linalg.matrix_rank(matrix))
    if count > df:
        return (
            failed,
            f"{count} restrictions need more clusters than these, which give {df:.0f} degrees of "
            "freedom",
        )
    statistic = (
        values @ np.linalg.pinv(correlations, 1e-10) @ values * (df - count + 1) / (df * count)
    )
    pvalue = stats.f.sf(statistic, count, df - count + 1)
    if averages.placebos is not None and count > 1:
        # Each assignment's distance from the others, and the data's from all of them.
        draws = np.nan_to_num(averages.placebos) @ matrix.T / size
        inverse = np.linalg.pinv(draws.T @ draws, 1e-10)
        leverage = np.einsum("ij,jk,ik->i", draws, inverse, draws)
        pvalue = max(pvalue, np.mean(leverage >= (1 - leverage) * (values @ inverse @ values)))
    test = {
        "statistic": float(statistic),
        "df_num": count,
        "df_denom": df - count + 1,
        "pvalue": float(pvalue),
    }
    return test, None


def band_alpha(averages: Averages, alpha: float) -> Array:
    """Return the level at which each interval must be made, for all to hold at ``alpha``.

    The largest statistic is simulated as normal, unless the placebos have heavier tails. Very many
    estimates get Sidak's bound.
    """
    std_errors = np.sqrt(np.diag(averages.estimate.cov))
    if (known := std_errors > 0).sum() <= 1:
        return np.full(len(std_errors), alpha)
    level = 1 - (1 - alpha) ** (1 / known.sum())
    if known.sum() <= _MOST_SIMULATED:
        cov = averages.estimate.cov[np.ix_(known, known)]
        values, vectors = np.linalg.eigh(cov / np.outer(std_errors[known], std_errors[known]))
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        largest = np.abs(np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root).max(
            axis=1
        )
        level = min(2 * stats.norm.sf(np.quantile(largest, 1 - alpha)), alpha)
    if averages.placebos is None:
        return np.full(len(std_errors), level)
    largest = np.nan_to_num(np.abs(averages.placebos / std_errors)).max(axis=1)
    return np.minimum(
        level, 2 * stats.t.sf(np.quantile(largest, 1 - alpha), averages.figures["df"])
    )
