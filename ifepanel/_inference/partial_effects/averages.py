"""Average partial effects: those of the regressors, elasticities, or a user's function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._changes import Change
from ifepanel._inference.bootstrap.parametric import BootstrapOptions, cached_or_new_draws
from ifepanel._inference.covariance.options import checked_covariance
from ifepanel._inference.partial_effects.definitions import (
    DesignEffects,
    Effects,
    FunctionEffects,
    LogMean,
)
from ifepanel._inference.partial_effects.identification import design_effects
from ifepanel._input.design.changes import plan_changes
from ifepanel._input.sample import Sample
from ifepanel._messages import warn
from ifepanel._optimize.linearization import Linearization
from ifepanel._options import check_choice, check_flag
from ifepanel._records.draws import Draws, Plan
from ifepanel._records.estimates import Custom, Estimate
from ifepanel._records.fit import Fitted


class _LabelledFunction:
    """Calls a user's function with labelled rows in the input's order."""

    def __init__(self, sample: Sample, function: Callable[..., Any]) -> None:
        rows = sample.rows
        self.function, self.columns = function, sample.design.names
        self.order = np.argsort(rows.positions)
        self.index = rows.index[rows.positions[self.order]]

    def table(self, x: Array, z: Array, coefficients: Array) -> pd.DataFrame:
        exog = pd.DataFrame(x[self.order], self.index, self.columns)
        params = pd.Series(coefficients.copy(), self.columns)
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
                    f"The effect function must return a finite value for each of the {len(z)} "
                    f"rows, and not their mean; {name!r} has shape {np.shape(values)} or is not "
                    "finite."
                )
        return pd.DataFrame({name: np.asarray(v, dtype=float) for name, v in columns.items()})

    def __call__(self, x: Array, z: Array, coefficients: Array) -> Array:
        table = self.table(x, z, coefficients)
        values = np.empty(table.shape)
        values[self.order] = table
        return values


def custom_effects(fitted: Fitted, function: Any) -> Custom:
    if not callable(function):
        raise ValueError(f"effect must be a function of (params, index, exog); got {function!r}.")
    panel, theta = fitted.sample.panel, fitted.point.theta
    labelled = _LabelledFunction(fitted.sample, function)
    names = list(labelled.table(panel.x, theta.index(panel), theta.coefficients))
    return Custom(FunctionEffects(labelled, names))


def _as_derivative(change: Change, level: Array | None) -> Change:
    """Treat a contrast as a direction, and multiply by the variable's ``level`` if given."""
    high = change.high
    if (low := change.low) is not None:
        columns = np.union1d(high.columns, low.columns)
        rows = max(len(high.values), len(low.values))
        values = high.spread(columns, rows) - low.spread(columns, rows)
        high = replace(high, columns=columns, values=values, offset=high.offset - low.offset)
    if level is not None:
        high = replace(high, values=high.values * level[:, None], offset=high.offset * level)
    return replace(change, high=high, low=None)


def marginal_effects(fitted: Fitted, method: Any, dummy: Any) -> Custom | None:
    """Return the effects that ``get_margeff`` asks for, or None if they are those of ``ape``."""
    check_choice("method", method, ["dydx", "eyex", "dyex", "eydx"])
    check_flag("dummy", dummy, optional=True)
    if dummy and method.endswith("ex"):
        raise ValueError(f"dummy=True has no meaning with method={method!r}. Use 'dydx' or 'eydx'.")
    if method == "dydx" and (dummy or dummy is None):
        return None
    sample = fitted.sample
    changes = design_effects(fitted).changes
    require_effects(fitted, bool(changes))
    if not dummy:
        seen = sample.evaluated_formula()
        targets = {target.name: target for target in plan_changes(seen)}
        derivatives = []
        for change in changes:
            level = None
            if method.endswith("ex"):
                level = targets[change.name].level(seen.data, seen.values)
            derivatives.append(_as_derivative(change, level))
        changes = derivatives
    family = sample.panel.family
    response = LogMean(family) if method.startswith("ey") else family
    return Custom(DesignEffects(response, changes), scale=method)


def includes_separated_rows(custom: Custom | None) -> bool:
    """Say whether separated rows count as zeros. Their relative changes would not be zero."""
    return not (custom and custom.scale and custom.scale.startswith("ey"))


def total_weight(fitted: Fitted, custom: Custom | None) -> float:
    counts = fitted.sample.counts
    if includes_separated_rows(custom):
        return counts.used + counts.separated_weight
    return float(counts.used)


def require_effects(fitted: Fitted, any_left: bool) -> None:
    for name, reason in list(fitted.cache.skipped_effects.items())[:5]:
        warn(f"The partial effect of {name!r} is left out: {reason}.")
    if not any_left:
        raise ValueError(
            "No variable of this model has a partial effect that can be computed. Define one with "
            "ape(effect=...)."
        )


def effects_of(fitted: Fitted, custom: Custom | None) -> Effects:
    if custom is None:
        effects = design_effects(fitted)
        require_effects(fitted, bool(effects.changes))
        return effects
    assert custom.effects is not None
    return custom.effects


def point_estimate(fitted: Fitted, effects: Effects, custom: Custom | None) -> Estimate:
    """Return the uncorrected averages, without their covariance."""
    panel, theta = fitted.sample.panel, fitted.point.theta
    sums = effects.sums(panel.x, theta.index(panel)[None], theta.coefficients[None], panel.weights)[
        0
    ]
    unknown = np.full((len(sums), len(sums)), np.nan)
    averages = sums / total_weight(fitted, custom)
    return Estimate(
        effects.names, averages, np.zeros_like(sums), unknown, fitted.coefficients.converged
    )


def _uncorrected(fitted: Fitted, effects: Effects, custom: Custom | None) -> Estimate:
    linearization = Linearization(fitted.sample.panel, fitted.point.theta)
    total = total_weight(fitted, custom)
    cov, cautions = checked_covariance(
        fitted.settings, linearization, fitted.covariance, effects.names, effects
    )
    averages = point_estimate(fitted, effects, custom)
    return replace(
        averages, cov=cov / total**2, cautions=[*fitted.coefficients.cautions, *cautions]
    )


def cache_design_averages(fitted: Fitted) -> None:
    if fitted.cache.averages is None and fitted.sample.kept_rows is not None:
        effects = design_effects(fitted)
        fitted.cache.averages = _uncorrected(fitted, effects, None) if effects.names else None


def uncorrected_averages(fitted: Fitted, custom: Custom | None) -> Estimate:
    if custom:
        return _uncorrected(fitted, effects_of(fitted, custom), custom)
    cache_design_averages(fitted)
    require_effects(fitted, fitted.cache.averages is not None)
    assert fitted.cache.averages is not None
    return fitted.cache.averages


def effect_errors(
    fitted: Fitted, custom: Custom | None, plan: Plan, options: BootstrapOptions
) -> tuple[Draws, Array]:
    """Return the draws, and their estimation errors in the average partial effects."""
    cache, effects = (custom.draws, custom.effects) if custom else (fitted.cache.draws, None)
    if custom and effects is None and all(draws.plan != plan for draws in cache):
        raise ValueError(
            "New draws need the effect function, which is not saved with results. Call "
            "ape(effect=...) on the fit again."
        )
    draws = cached_or_new_draws(fitted, plan, options, cache, effects)
    return draws, draws.effects / total_weight(fitted, custom)
