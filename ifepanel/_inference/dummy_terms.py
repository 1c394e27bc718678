"""Warn of fixed effects that are written as regressors, whose bias a correction would miss."""

from __future__ import annotations

import numpy as np

from ifepanel._input.sample import Sample
from ifepanel._messages import Caution, issue_caution

# A term stands for fixed effects if it has this many columns for each entity or period, and each
# column is non-zero in no more than the second number of them.
_COLUMNS_PER_LEVEL, _MOST_LEVELS = 0.25, 4
_FEWEST_COLUMNS = 4
_MANY_ENTITIES = 5  # for each period; the bias from the periods' effects is then small


def dummy_terms_cautions(sample: Sample) -> list[Caution]:
    """For the corrections that take the bias to come from the effects after the bar alone."""
    panel = sample.panel
    sides = []
    if sample.dynamic or panel.family.bounded:
        sides.append((sample.entities.name, panel.entity, panel.n_entities))
    if panel.family.bounded and panel.n_entities < _MANY_ENTITIES * panel.n_periods:
        sides.append((sample.periods.name, panel.time, panel.n_periods))
    cautions = []
    for block in sample.design.blocks:
        columns = block.columns[block.columns >= 0]
        for name, codes, count in sides:
            if len(columns) < max(_COLUMNS_PER_LEVEL * count, _FEWEST_COLUMNS):
                continue
            levels = [len(np.unique(codes[panel.x[:, column] != 0])) for column in columns]
            if np.median(levels) <= min(_MOST_LEVELS, count / 4):
                message = (
                    f"The term {block.term} has separate coefficients by {name}, which cause an "
                    "incidental-parameter bias in all the others. This correction does not remove "
                    f"it. Move the term after the bar, as '| {name}' or, for a trend or slope, "
                    f"'| {name}[variable]'."
                )
                cautions.append(issue_caution("dummy variables", message))
    return cautions
