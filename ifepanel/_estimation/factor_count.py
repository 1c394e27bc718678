"""Choose the number of factors for a sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._families import Array
from ifepanel._inference.identification import check_rank, most_factors, naming_separation
from ifepanel._inference.selection import count_factors, relax_for_count
from ifepanel._input.sample import Sample
from ifepanel._messages import check_integer, warn, warn_not_converged

_MAX_FACTORS = 5


@dataclass(frozen=True)
class Selection:
    """The choice, and the first ``max_factors + 1`` singular values behind it."""

    n_factors: int
    singular_values: Array
    phi: float


def select(sample: Sample, max_factors: int | None) -> Selection:
    panel = sample.panel
    if max_factors is None:
        half = (min(panel.n_entities, panel.n_periods) - 1) // 2
        max_factors = max(most_factors(panel, min(_MAX_FACTORS, half)), 1)
    most = check_integer("max_factors", max_factors, 1)
    check_rank(panel, most, "max_factors")
    with naming_separation(sample.design.names):
        relaxation = relax_for_count(panel, most)
    if not relaxation.converged:
        warn_not_converged("The nuclear-norm fit did not converge, so the count may be wrong.")
    values = relaxation.theta.svd()[1]
    count = count_factors(values, most)
    if count == most:
        warn(f"The choice of {count} factors sits at max_factors. Raise max_factors to check it.")
    return Selection(count, np.append(values, np.zeros(most + 1))[: most + 1], relaxation.phi)
