"""The incidental-parameter bias with which a nonlinear model imputes from few untreated periods.

An entity whose untreated outcomes are all zero is imputed as zero, however far the index then
moves. And the exponential of a noisy trend is too large on average. Many treated clusters do not
average such errors away, and the jackknife cannot see them.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES, Family
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.fitting import impute_placebo
from ifepanel._treatment.imputation import Blend, Imputer
from ifepanel._treatment.records import Analysis, Contrast
from ifepanel._treatment.uncertainty import Uncertainty


class _Errors(NamedTuple):
    """The errors of the hidden rows' imputations, and of the coefficients, with a line a draw."""

    of_hidden_rows: Array
    of_coefficients: Array


def _trials(analysis: Analysis) -> Array:
    """Return the number of trials that would make each outcome as noisy as it is."""
    panel = analysis.sample.panel
    if panel.trials is not None:
        return panel.trials.round().astype(int)
    return np.full(len(panel.y), round(np.clip(1 / analysis.dispersion, 1, 1e9)))


def _away_from_bounds(analysis: Analysis, visible: Array) -> Array:
    """Keep each entity's effects finite, by half an event, or a trial at the periods' means."""
    panel = analysis.sample.panel
    if not panel.family.bounded:
        seen = np.maximum(np.bincount(panel.entity, visible), 1)[panel.entity]
        return panel.y + 0.5 * min(analysis.dispersion, panel.y[panel.y > 0].min()) / seen
    period_means = np.bincount(panel.time, panel.y * visible) / np.maximum(
        np.bincount(panel.time, visible), 1
    )
    seen = np.bincount(panel.entity, _trials(analysis) * visible)[panel.entity]
    return (seen * panel.y + period_means[panel.time]) / (seen + 1)


def _draw(analysis: Analysis, means: Array, rng: np.random.Generator) -> Array:
    """Draw independent outcomes with these means and the data's dispersion."""
    if analysis.sample.panel.family.bounded:
        trials = _trials(analysis)
        return rng.binomial(trials, means.clip(0, 1)) / trials
    event = max(analysis.dispersion, 1e-15 * means.max())  # NumPy cannot draw larger counts
    return event * rng.poisson(means / event)


def _simulate(analysis: Analysis, fit: Blend, hidden: Array) -> _Errors:
    """Repeat a fit on independent outcomes that are drawn from its model."""
    estimator, panel = analysis.estimator, analysis.sample.panel

    def refitted(y: Array, family: Family) -> Blend:
        imputer = Imputer(replace(estimator, panel=replace(panel, y=y, family=family)))
        return impute_placebo(imputer, analysis.tuning, fit, hidden, hidden)

    continuous = FAMILIES.get(f"fractional {panel.family.name}", panel.family)
    truth = refitted(_away_from_bounds(analysis, ~hidden), continuous)
    means = np.where(hidden | np.isnan(truth.mean), panel.y, truth.mean)
    rng = np.random.default_rng(0)  # the jackknife does not depend on the user's seed
    of_rows, of_coefficients = [], []
    for _ in range(TREATMENT.bias_draws):
        draw = refitted(_draw(analysis, means, rng), panel.family)
        of_rows.append(np.nan_to_num(draw.mean - truth.mean)[hidden])
        of_coefficients.append(draw.coefficients - truth.coefficients)
    return _Errors(np.array(of_rows), np.array(of_coefficients))


def _can_be_biased(analysis: Analysis) -> bool:
    """A Poisson model imputes without such a bias from levels, and so do shrunken factors."""
    panel = analysis.sample.panel
    has_slopes = any(effect.covariates.size for effect in panel.absorbed)
    extrapolates = has_slopes or bool(analysis.estimator.needed_rank)
    return panel.follows_entities and (
        panel.family.bounded or (panel.family.log_link and extrapolates)
    )


def _simulated_errors(analysis: Analysis, fit: Blend, hidden: Array) -> _Errors:
    """Return the errors of a fit. Those of the main fit are kept."""
    simulate = functools.partial(_simulate, analysis, fit, hidden)
    return analysis.cached("bias", simulate) if fit is analysis.fit else simulate()


def _large_biases(errors: Array, cov: Array) -> Array:
    """Return the mean errors that matter and that the draws can tell from zero, and else zeros."""
    biases = errors.mean(axis=0)
    matters = np.abs(biases) > TREATMENT.largest_bias * np.sqrt(np.diag(cov))
    is_significant = np.abs(biases) > TREATMENT.significant_bias * stats.sem(errors)
    return np.where(matters & is_significant, biases, 0.0)


def allow_for_bias(
    result: Uncertainty, analysis: Analysis, contrasts: list[Contrast], names: list[Any]
) -> None:
    """Turn the variance of each average with a large bias into its mean squared error, and warn."""
    if not _can_be_biased(analysis):
        return
    errors = np.zeros((TREATMENT.bias_draws, len(names)))
    for contrast in contrasts:
        places = np.searchsorted(np.flatnonzero(contrast.hidden), contrast.rows)
        draws = _simulated_errors(analysis, contrast.fit, contrast.hidden).of_hidden_rows
        for of_averages, of_rows in zip(errors, draws[:, places], strict=True):
            of_averages -= np.bincount(contrast.numbers, contrast.shares * of_rows, len(names))
    biases = _large_biases(errors, result.cov)
    result.cov += np.outer(biases, biases)
    message = (
        "With so few untreated periods for each entity, a nonlinear model imputes with an "
        "incidental-parameter bias. In a simulation from the fitted model, the bias of {} is as "
        f"large as {biases[np.argmax(np.abs(biases))]:.2g}. The standard errors include it, but "
        "the estimates are not corrected. Use family='linear', fewer trends or factors, or more "
        "untreated periods."
    )
    result.warn("biased imputation", biases != 0, names, message)


def has_biased_coefficients(analysis: Analysis, cov: Array) -> Array:
    if not (analysis.sample.panel.family.bounded and _can_be_biased(analysis)):
        return np.zeros(len(cov), dtype=bool)
    errors = _simulated_errors(analysis, analysis.fit, analysis.schedule.treated)
    return _large_biases(errors.of_coefficients, cov) != 0
