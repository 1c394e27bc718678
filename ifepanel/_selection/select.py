"""Choose the number of factors for a sample."""

from __future__ import annotations

from dataclasses import replace

from ifepanel._fitting.separation import explaining_separation
from ifepanel._inference.robust.panel_size import size_cautions
from ifepanel._input.sample import Sample
from ifepanel._messages import Caution
from ifepanel._optimize.counting import check_rank, most_factors
from ifepanel._options import check_integer
from ifepanel._panel import Panel
from ifepanel._records.selection import Selection
from ifepanel._selection.bootstrap_test import select_by_test
from ifepanel._selection.criteria import select_by_criterion
from ifepanel._selection.options import CRITERIA, LEVEL, SelectOptions
from ifepanel._selection.ratio import select_by_ratio
from ifepanel._selection.recommended import (
    default_max_factors,
    most_factors_caution,
    select_recommended,
)

_MAX_FACTORS = 5


def _read_max_factors(panel: Panel, options: SelectOptions) -> int:
    max_factors = options.max_factors
    if max_factors is None and options.method == "robust":
        return default_max_factors(panel)
    if max_factors is None:
        half = (min(panel.n_entities, panel.n_periods) - 1) // 2
        max_factors = max(most_factors(panel, min(_MAX_FACTORS, half)), 1)
    max_factors = check_integer("max_factors", max_factors, 1)
    check_rank(panel, max_factors, "max_factors")
    return max_factors


def select(sample: Sample, options: SelectOptions) -> Selection:
    method = options.method
    if method in CRITERIA and not sample.panel.family.has_scale:
        raise ValueError(f"method={method!r} is for the linear model only. Use method='robust'.")
    max_factors = _read_max_factors(sample.panel, options)
    with explaining_separation(sample):
        if method == "robust":
            choice = select_recommended(sample, max_factors, options.workers)
        elif method == "ratio":
            choice = select_by_ratio(sample, max_factors)
        elif method == "test":
            choice = select_by_test(sample, max_factors, options)
        else:
            choice = select_by_criterion(sample, max_factors, method)
    cautions = [*choice.cautions, *size_cautions(sample, choice.n_factors)]
    passed = method == "robust" or (method == "test" and choice.figures["pvalue"][-1] > LEVEL)
    if choice.n_factors == max_factors and not passed:
        cautions.append(most_factors_caution(max_factors))
    if sample.dynamic and method != "robust" and choice.n_factors:
        message = (
            f"With a lagged outcome, method={method!r} can mistake the dynamic bias for "
            "additional factors, each of which adds more bias. Use factors(robust)."
        )
        cautions.append(Caution("feedback", message))
    return replace(choice, cautions=cautions)
