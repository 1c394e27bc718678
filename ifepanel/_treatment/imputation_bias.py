"""The incidental-parameter bias with which a logit or probit imputes from few untreated periods.

An entity whose untreated outcomes are all zero is imputed as zero, however far the index then
moves. Many treated clusters do not average that away, and the jackknife cannot see it.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES, Family
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.fitting import impute_placebo
from ifepanel._treatment.imputation import Blend, Imputer
from ifepanel._treatment.records import Analysis, Contrast
from ifepanel._treatment.uncertainty import Uncertainty


class _Bias(NamedTuple):
    """The mean error of every row's imputation, and of every coefficient."""

    of_rows: Array
    of_coefficients: Array


def _trials(analysis: Analysis) -> Array:
    """Return the number of trials that would make each outcome as noisy as it is."""
    panel = analysis.sample.panel
    if panel.trials is not None:
        return panel.trials.round().astype(int)
    return np.full(len(panel.y), round(np.clip(1 / analysis.dispersion, 1, 1e9)))


def _away_from_bounds(analysis: Analysis, visible: Array, trials: Array) -> Array:
    """Add to each entity's outcomes one trial at the periods' means, so its effect is finite."""
    panel = analysis.sample.panel
    period_means = np.bincount(panel.time, panel.y * visible) / np.maximum(
        np.bincount(panel.time, visible), 1
    )
    seen = np.bincount(panel.entity, trials * visible)[panel.entity]
    return (seen * panel.y + period_means[panel.time]) / (seen + 1)


def _simulate(analysis: Analysis, fit: Blend, hidden: Array) -> _Bias:
    """Repeat a fit on independent outcomes that are drawn from its model."""
    estimator, panel, trials = analysis.estimator, analysis.sample.panel, _trials(analysis)

    def refitted(y: Array, family: Family) -> Blend:
        imputer = Imputer(replace(estimator, panel=replace(panel, y=y, family=family)))
        return impute_placebo(imputer, analysis.tuning, fit, hidden, hidden)

    for_shares = FAMILIES["fractional " + panel.family.name.removeprefix("fractional ")]
    truth = refitted(_away_from_bounds(analysis, ~hidden, trials), for_shares)
    means = np.where(np.isnan(truth.mean), panel.y, truth.mean).clip(0, 1)
    rng = np.random.default_rng(0)  # the jackknife does not depend on the user's seed
    errors, coefficients = np.zeros(len(means)), np.zeros(panel.x.shape[1])
    for _ in range(TREATMENT.bias_draws):
        draw = refitted(rng.binomial(trials, means) / trials, panel.family)
        errors += np.nan_to_num(draw.mean - truth.mean)
        coefficients += draw.coefficients - truth.coefficients
    return _Bias(errors / TREATMENT.bias_draws, coefficients / TREATMENT.bias_draws)


def _simulated_bias(analysis: Analysis, fit: Blend, hidden: Array) -> _Bias:
    """Return the bias of a fit, which is zero outside a logit or probit. The main fit's is kept."""
    panel = analysis.sample.panel
    if not (panel.family.bounded and panel.follows_entities):
        return _Bias(np.zeros(len(panel.y)), np.zeros(panel.x.shape[1]))
    simulate = functools.partial(_simulate, analysis, fit, hidden)
    return analysis.cached("bias", simulate) if fit is analysis.fit else simulate()


def _is_large(biases: Array, cov: Array) -> Array:
    return np.abs(biases) > TREATMENT.largest_bias * np.sqrt(np.diag(cov))


def allow_for_bias(
    result: Uncertainty, analysis: Analysis, contrasts: list[Contrast], names: list[Any]
) -> None:
    """Turn the variance of each average with a large bias into its mean squared error, and warn."""
    biases = np.zeros(len(names))
    for contrast in contrasts:
        errors = _simulated_bias(analysis, contrast.fit, contrast.hidden).of_rows[contrast.rows]
        biases -= np.bincount(contrast.numbers, contrast.shares * errors, len(names))
    is_large = _is_large(biases, result.cov)
    biases[~is_large] = 0.0
    result.cov += np.outer(biases, biases)
    message = (
        "With so few untreated periods for each entity, a logit or probit imputes with an "
        "incidental-parameter bias. In a simulation from the fitted model, the bias of {} is as "
        f"large as {biases[np.argmax(np.abs(biases))]:.2g}. The standard errors include it, but "
        "the estimates are not corrected. Use family='linear', or more untreated periods."
    )
    result.warn("biased imputation", is_large, names, message)


def has_biased_coefficients(analysis: Analysis, cov: Array) -> Array:
    bias = _simulated_bias(analysis, analysis.fit, analysis.schedule.treated)
    return _is_large(bias.of_coefficients, cov)
