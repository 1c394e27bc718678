"""Decide which partial effects the data identify."""

from __future__ import annotations

import ast
import itertools
from dataclasses import replace

import numpy as np

from ifepanel._inference.partial_effects.definitions import DesignEffects
from ifepanel._input.design.changes import plan_changes
from ifepanel._input.sample import Sample
from ifepanel._kernels import Projector
from ifepanel._messages import Caution, issue_caution, listed
from ifepanel._optimize.identification import COLLINEAR
from ifepanel._parameters import Parameters
from ifepanel._records.fit import Fitted


def _absorbed_variables(sample: Sample) -> list[str]:
    """Name the variables whose main effect the additive effects absorb, such as a person's sex.

    Any multiple of such a variable can move into the fixed effects, so its interactions and powers
    give only a part of its partial effect.
    """
    panel, design = sample.panel, sample.design
    if not panel.additive:
        return []
    seen = sample.evaluated_formula()
    main_effects = {block.factors[0] for block in design.blocks if len(block.factors) == 1}
    plain_columns = {name for name in main_effects if design.factors[name].expression.is_column}
    names, columns = [], []
    for target in plan_changes(seen):
        if plain_columns.isdisjoint(target.factors):
            forms = [target.level(seen.data, seen.values)]
            if target.low is not None:
                forms.append(replace(target, high=target.low).level(seen.data, seen.values))
            for name in set(target.factors) - main_effects:
                factor = design.factors[name]
                if factor.levels is None and len(factor.expression.variables) == 1:
                    forms += list(seen.values[name].T)
            names += [target.name] * len(forms)
            columns += forms
    if not names:
        return []
    x = np.column_stack(columns) - np.mean(columns, axis=1)
    residuals = Projector(panel, Parameters.zero(panel), np.ones(len(x))).residuals(x)
    absorbed = np.linalg.norm(residuals, axis=0) < 10 * COLLINEAR * np.linalg.norm(x, axis=0)
    return list(itertools.compress(names, absorbed))


def design_effects(fitted: Fitted) -> DesignEffects:
    """Return the regressors' partial effects, except those that the data do not identify."""
    sample = fitted.sample
    built, reasons = sample.changes(), {}
    if sample.design.dropped or fitted.unidentified.any():
        null = fitted.null_direction()
        for change in built.changes:
            if np.abs(change.along(null.direction.coefficients)).max() > null.tolerance:
                reasons[change.name] = (
                    "changing it changes dummies that were dropped as redundant or are absorbed, "
                    "so its effect is not identified; store the term as a separate column"
                )
    for name in _absorbed_variables(sample):
        reasons.setdefault(
            name,
            "the additive effects absorb its main effect, so it is not identified; for the effect "
            "of an interaction, store the interaction as a separate column",
        )
    fitted.cache.skipped_effects = reasons | built.skipped
    identified = [change for change in built.changes if change.name not in reasons]
    return DesignEffects(sample.panel.family, identified)


def overlapping_lags_caution(sample: Sample) -> list[Caution]:
    """Warn of lags that are made of one variable in one period, such as lag(x) and lag(x**2).

    A condition such as lag(x > 0) has an effect of its own, as it has without the lag.
    """
    lags = [
        lag
        for lag in sample.lags
        if lag.name in sample.design.variables
        and not isinstance(ast.parse(lag.source.code, mode="eval").body, ast.Compare)
    ]
    names = [
        first.name
        for first, second in itertools.permutations(lags, 2)
        if first.k == second.k and set(first.source.variables) & set(second.source.variables)
    ]
    if not names:
        return []
    message = (
        f"The terms {listed(dict.fromkeys(names))} share a variable, but the partial effect of "
        "each holds the others fixed. For the variable's whole effect, lag it inside each term: "
        "write I(lag(x)**2) for lag(x**2), and lag(x):lag(w) for lag(x * w)."
    )
    return [issue_caution("overlapping lags", message)]
