"""Detect the products of a lagged outcome with another variable."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._input.feedback.history import (
    LOG_ODDS_AGAINST_CHANCE,
    MIN_RESIDUAL_DF,
    TOLERANCE,
    History,
    Variables,
    log_orderings,
    rounded,
)
from ifepanel._input.feedback.rules import (
    Feedback,
    apply_link,
    multiplier_by_group,
)


def _interaction_terms(targets: Array, lagged: Array, other: Array) -> Array:
    """Regress each column on a lag, another variable and their product.

    Returns the coefficients of the lag and of the product, or NaN unless the fit is exact and
    needs the product.
    """
    lag_deviations, deviations = lagged - lagged.mean(), other - other.mean()
    terms = np.column_stack([np.ones(len(other)), deviations, lag_deviations])
    product = lag_deviations * deviations
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    both = np.column_stack([product, targets])
    fits = np.linalg.lstsq(terms / norms, both, rcond=1e-10)[0] / norms[:, None]
    residuals = both - terms @ fits
    squares = residuals[:, 0] @ residuals[:, 0]
    of_product = residuals[:, 0] @ residuals[:, 1:] / (squares + 1e-300)
    of_lag = fits[2, 1:] - of_product * (fits[2, 0] + other.mean())
    tolerance = TOLERANCE * np.ptp(targets, axis=0)
    without, with_product = (
        np.abs(residuals[:, 1:] - residuals[:, :1] * slopes).max(axis=0)
        for slopes in (0.0, of_product)
    )
    is_exact = (with_product <= tolerance) & (without > 100 * tolerance)
    return np.where(is_exact, [of_lag, of_product], np.nan)


def _confirmed_product(
    history: History, rule: Feedback, values: Array, others: Variables
) -> Iterator[Feedback]:
    """Complete the rule, if it holds in all rows with one of the ``others`` or with groups."""
    rows, outcomes = history.pairs(np.arange(len(values)), rule.k)
    lagged = apply_link(str(rule.link), outcomes)
    multiplier: Array | None
    for name, other in others.items():
        of_lag, of_product = _interaction_terms(values[rows, None], lagged, other[rows])[:, 0]
        if not np.isnan(of_product):
            shift = rounded(of_lag / of_product)
            shift = shift if abs(shift) > TOLERANCE * np.ptp(other) else 0.0
            rule = replace(
                rule, coefficients=(rounded(of_product),), multiplier=name, multiplier_shift=shift
            )
            multiplier = other + shift
            break
    else:
        multiplier = multiplier_by_group(history.panel, values, rows, lagged)
    if multiplier is None:
        return
    if log_orderings(outcomes[multiplier[rows] != 0]) > 2 * LOG_ODDS_AGAINST_CHANCE:
        yield replace(rule, link=None) if np.isnan(multiplier).any() else rule


def find_interactions(
    history: History, data: Variables, multipliers: Variables, k: int, link: str
) -> Iterator[Feedback]:
    """Find the lag's interactions with other variables, or with groups of entities or periods.

    Either factor may have been recentred or rescaled.
    """
    rows, before = history.pairs(history.neighbouring_rows(), k)
    linked = apply_link(link, before)
    if len(rows) < MIN_RESIDUAL_DF or not np.abs(linked).max() < 1e50:
        return
    targets = np.column_stack([values[rows] for values in data.values()])
    screened = {
        other: ~np.isnan(_interaction_terms(targets, linked, values[rows])[1])
        for other, values in multipliers.items()
    }

    for position, (name, values) in enumerate(data.items()):
        others = {
            other: multipliers[other]
            for other, is_exact in screened.items()
            if is_exact[position] and other != name
        }
        if others or multiplier_by_group(history.panel, values, rows, linked) is not None:
            rule = history.feedback(name, k, link, multiplier=name)
            yield from _confirmed_product(history, rule, values, others)
