"""Warn of panels that are too small for the robust correction and the choice of factors."""

from __future__ import annotations

import numpy as np

from ifepanel._inference.robust.constants import ROBUST
from ifepanel._input.sample import Sample
from ifepanel._messages import Caution
from ifepanel._panel import Panel


def _small_panel(sample: Sample, n_factors: int) -> list[Caution]:
    panel = sample.panel
    mean_periods = len(panel.y) / panel.n_entities
    covered = ROBUST.smallest_with_factors
    if not n_factors:
        covered += ROBUST.smallest_without_factors
    if any(
        panel.n_entities >= entities and mean_periods >= periods for entities, periods in covered
    ):
        return []
    panels = "panel with factors" if n_factors else "panel"
    remedy = "Compare the estimates in sensitivity()"
    if sample.dynamic:
        remedy += ", and with an estimator for short panels, such as GMM or the conditional logit"
    message = (
        f"The panel has {panel.n_entities} entities and {mean_periods:.3g} periods per entity, "
        f"which is smaller than any {panels} in the simulations that support these methods. The "
        f"estimates and their confidence intervals may be unreliable. {remedy}."
    )
    return [Caution("small panel", message)]


def has_too_few_periods(panel: Panel, n_factors: int) -> bool:
    """Say whether so many factors would absorb the dynamics of a lagged outcome."""
    return len(panel.y) / panel.n_entities < ROBUST.fewest_periods_per_factor * n_factors


def short_dynamic_panel(sample: Sample, n_factors: int, *, has_sign: bool = True) -> list[Caution]:
    """Say that factors and dynamics cannot be told apart in a short panel.

    That is only a note if the data show no sign of a factor.
    """
    if not sample.dynamic:
        return []
    n_initial = max(rule.k + len(rule.coefficients) - 1 for rule in sample.feedback)
    mean_periods = len(sample.panel.y) / sample.panel.n_entities
    is_short = mean_periods + np.clip(n_initial, 0, 2) < ROBUST.fewest_dynamic_periods
    if not (is_short or has_too_few_periods(sample.panel, n_factors)):
        return []
    periods = f"{mean_periods:.3g} periods per entity"
    if not is_short:
        periods += f" for {n_factors} factors"
    consequence = (
        "The coefficients can be badly biased, and the confidence intervals too narrow."
        if has_sign
        else "The data show no sign of a factor, and the results assume that there is none."
    )
    message = (
        f"With a lagged outcome and only {periods}, factors and dynamics cannot be told apart: a "
        f"smooth factor and a persistent outcome fit about equally well. {consequence} Compare "
        "with factors(0) and factors(1) in sensitivity(correction='robust'), and with a GMM "
        "estimator such as Arellano and Bond's."
    )
    return [Caution("short dynamic panel", message, "warning" if has_sign else "note")]


def size_cautions(sample: Sample, n_factors: int) -> list[Caution]:
    too_short = short_dynamic_panel(sample, n_factors) if n_factors else []
    return _small_panel(sample, n_factors) + too_short
