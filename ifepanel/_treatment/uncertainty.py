"""What inference finds out about some averages: their covariance, methods and warnings."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import Caution, issue_caution, listed

JACKKNIFE, PLACEBO, WORKING, NONE = "jackknife", "placebo", "working covariance", "none"


@dataclass
class Uncertainty:
    """The covariance, and for each estimate its ``methods`` and ``figures``."""

    cov: Array
    methods: Array
    figures: dict[str, Array]
    notes: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    placebos: Array | None = None

    @classmethod
    def unknown(cls, count: int) -> Uncertainty:
        figures = {"df": np.full(count, np.inf), "warned": np.zeros(count, dtype=bool)}
        return cls(np.full((count, count), np.nan), np.full(count, NONE, dtype=object), figures)

    def warn(self, kind: str, among: Array, names: list[Any], message: str) -> None:
        """Record a warning about some estimates, whose names replace {} in the message."""
        if among.any():
            self.figures["warned"] |= among
            which = listed(itertools.compress(names, among))
            self.cautions.append(issue_caution(kind, message.replace("{}", which)))
