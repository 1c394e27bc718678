"""Average partial effects: the design's own, or those of a user's function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._estimation.corrections import Correction, by_bootstrap, corrected, plug_in
from ifepanel._estimation.fitted import Estimate, Fitted
from ifepanel._estimation.resampling import BootstrapOptions, kept_or_new_draws
from ifepanel._families import Array
from ifepanel._inference import jackknife
from ifepanel._inference.analytical import Bias
from ifepanel._inference.bootstrap import Draws, Plan
from ifepanel._inference.covariance import Expansion
from ifepanel._inference.effects import Effects, FunctionEffects, expand_sums
from ifepanel._input.sample import Sample
from ifepanel._messages import warn


@dataclass
class Custom:
    """A user's effects and their draws. The function is not saved, so it can be None."""

    effects: FunctionEffects | None
    draws: list[Draws] = field(default_factory=list)


class _Labelled:
    """Calls a user's function with labelled rows in the input's order."""

    def __init__(self, sample: Sample, function: Callable[..., Any]) -> None:
        rows = sample.rows
        self.function, self.columns = function, sample.design.names
        self.order = np.argsort(rows.positions)
        self.index = rows.index[rows.positions[self.order]]

    def table(self, x: Array, z: Array, slopes: Array) -> pd.DataFrame:
        exog = pd.DataFrame(x[self.order], self.index, self.columns)
        params = pd.Series(slopes.copy(), self.columns)
        raw = self.function(params, pd.Series(z[self.order], self.index), exog)
        if isinstance(raw, Mapping | pd.DataFrame):
            columns = {str(name): values for name, values in raw.items()}
        elif np.ndim(raw) == 2:
            columns = {f"effect{j + 1}": values for j, values in enumerate(np.transpose(raw))}
        else:
            columns = {"effect": raw}
        for name, values in columns.items():
            if np.shape(values) != z.shape or not np.isfinite(values).all():
                raise ValueError(
                    f"The effect function must give a finite value for each of the {len(z)} rows, "
                    f"not their mean; {name!r} has shape {np.shape(values)} or is not finite."
                )
        return pd.DataFrame({name: np.asarray(v, dtype=float) for name, v in columns.items()})

    def __call__(self, x: Array, z: Array, slopes: Array) -> Array:
        table = self.table(x, z, slopes)
        values = np.empty(table.shape)
        values[self.order] = table
        return values


def custom_effects(fitted: Fitted, function: Any) -> Custom:
    if not callable(function):
        raise ValueError(f"effect must be a function of (params, index, exog); got {function!r}.")
    panel, theta = fitted.sample.panel, fitted.point.theta
    labelled = _Labelled(fitted.sample, function)
    names = list(labelled.table(panel.x, theta.index(panel), theta.slopes))
    return Custom(FunctionEffects(labelled, names))


def _n_rows(fitted: Fitted) -> int:
    return fitted.sample.counts.used + fitted.sample.counts.separated


def _uncorrected(fitted: Fitted, effects: Effects) -> Estimate:
    at, n = Expansion(fitted.sample.panel, fitted.point.theta), _n_rows(fitted)
    sums, influence, _ = expand_sums(effects, at)
    cov = at.covariance(influence / n, fitted.covariance)
    return Estimate(effects.names, sums / n, np.zeros_like(sums), cov, fitted.slopes.converged)


def keep_design_averages(fitted: Fitted) -> None:
    if fitted.averages is None and fitted.sample.kept_rows is not None:
        effects = fitted.sample.effects()
        fitted.skipped_effects = effects.skipped
        fitted.averages = _uncorrected(fitted, effects) if effects.names else None


def _design_averages(fitted: Fitted) -> Estimate:
    keep_design_averages(fitted)
    for name, reason in fitted.skipped_effects.items():
        warn(f"The partial effect of {name!r} is left out: {reason}.")
    if fitted.averages is None:
        raise ValueError(
            "No variable of this model has a partial effect. Pass your own as effect=."
        )
    return fitted.averages


def effect_errors(
    fitted: Fitted, custom: Custom | None, plan: Plan, options: BootstrapOptions
) -> tuple[Draws, Array]:
    """Return the draws, and their errors in the average effects."""
    kept, effects = (custom.draws, custom.effects) if custom else (fitted.draws, None)
    if custom and effects is None and all(draws.plan != plan for draws in kept):
        raise ValueError(
            "New draws need the effect function, which is not saved with results. Call "
            "ape(effect=...) on the fit again."
        )
    draws = kept_or_new_draws(fitted, plan, options, kept, effects)
    return draws, draws.effects / _n_rows(fitted)


def average_effects(fitted: Fitted, correction: Correction, custom: Custom | None) -> Estimate:
    own = custom.effects if custom else None
    plain = _uncorrected(fitted, own) if own else _design_averages(fitted)
    if correction.method is None:
        return corrected(plain, correction)
    if correction.resamples:
        assert correction.plan is not None
        errors = effect_errors(fitted, custom, correction.plan, correction.options)[1]
        return by_bootstrap(plain, correction, errors)
    sample, n = fitted.sample, _n_rows(fitted)
    effects, fix = own or sample.effects(), plug_in(fitted, correction)
    if correction.bandwidth is None:
        influence = expand_sums(effects, fix.at)[1]
        bias = jackknife.effect_bias(fix.halves, effects, sample.panel.x, n * plain.params) / n
    else:
        terms = Bias(fix.at, sample.steps, correction.bandwidth)
        sums, influence, own_bias = expand_sums(effects, fix.at, terms)
        bias = plain.params - (sums - own_bias) / n
    cov = fix.at.covariance(influence / n, fitted.covariance)
    return corrected(plain, correction, bias=bias, cov=cov, converged=fix.converged)
