"""The record of a choice of the number of factors."""

from __future__ import annotations

from dataclasses import dataclass, field

from ifepanel._arrays import Array
from ifepanel._messages import Caution


@dataclass(frozen=True)
class CoefficientPath:
    """The coefficients and their standard errors for each number of factors.

    The robust correction adds the outer product of ``selection_shift`` to its covariance, to allow
    for the choice. In a dynamic model the choice rests on the bias-``corrected`` coefficients.
    ``reason`` completes the summary's sentence on why the rule stopped.
    """

    names: list[str]
    coefficients: Array
    std_errors: Array
    selection_shift: Array
    reason: str
    corrected: Array | None = None
    corrected_std_errors: Array | None = None


@dataclass(frozen=True)
class Selection:
    """A choice of the number of factors, and the first ``max_factors + 1`` singular values.

    The ratio rule records its penalty ``phi``, and the ``shrinkage`` of each singular value that
    the penalty causes. The other methods record ``figures`` for each number of factors from zero,
    and the robust method also its ``path``.
    """

    n_factors: int
    singular_values: Array
    phi: float | None = None
    shrinkage: float | None = None
    method: str = "ratio"
    figures: dict[str, Array] = field(default_factory=dict)
    path: CoefficientPath | None = None
    cautions: list[Caution] = field(default_factory=list)
