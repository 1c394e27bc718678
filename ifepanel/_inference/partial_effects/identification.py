"""Decide which partial effects the data identify."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ifepanel._inference.partial_effects.definitions import DesignEffects
from ifepanel._input.design.changes import plan_changes
from ifepanel._input.sample import Sample
from ifepanel._kernels import Projector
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
