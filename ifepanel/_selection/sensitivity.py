"""Refit a sample with other numbers of factors, and other penalties."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ifepanel._input.sample import Sample
from ifepanel._optimize.counting import check_rank, most_factors
from ifepanel._options import check_integer, check_number, default

DEFAULT_N_FACTORS: Iterable[int] = default((0, 1, 2, 3))


def _as_list(values: Any, name: str) -> list[Any]:
    values = [values] if isinstance(values, numbers.Number | str) or values is None else values
    if not isinstance(values, Iterable) or not (values := list(dict.fromkeys(values))):
        raise ValueError(f"{name} must be a number, or a non-empty list of numbers.")
    return values


def read_grid(
    sample: Sample, n_factors: Any, penalties: Any, correction: str | None
) -> list[tuple[int, float | None]]:
    """Return the pairs of a number of factors and a penalty. Zero factors need only one fit."""
    ranks = [check_integer("n_factors", rank, 0) for rank in _as_list(n_factors, "n_factors")]
    if n_factors is DEFAULT_N_FACTORS:
        first = 1 if correction == "weak-factors" else 0
        ranks = ranks[first : max(most_factors(sample.panel, max(ranks)), first) + 1]
    check_rank(sample.panel, max(ranks))
    checked_penalties = [
        None if penalty is None else check_number("penalty", penalty, zero=True)
        for penalty in _as_list(penalties, "penalty")
    ]
    return [
        (rank, penalty) for rank in ranks for penalty in (checked_penalties if rank else [None])
    ]


def with_factors(sample: Sample, rank: int) -> Sample:
    return replace(sample, structure=replace(sample.structure, n_factors=rank))
