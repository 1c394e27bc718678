"""Check the options of public functions, before any long work."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ifepanel._messages import (
    listed,
)


def default(value: Any) -> Any:
    """Return a default value that ``is`` can distinguish from an equal value passed by the user."""
    return type("Default", (type(value),), {})(value)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {listed(choices, 9)}; got {value!r}.")


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(
            f"{name} can be at most {most:,}; got {int(value):,}. Use a smaller value."
        )
    return int(value)


def check_flag(name: str, value: Any, *, optional: bool = False) -> None:
    if not (isinstance(value, bool | np.bool_) or (optional and value in (None, 0, 1))):
        choices = "True, False or None" if optional else "True or False"
        raise ValueError(f"{name} must be {choices}; got {value!r}.")


def check_n_jobs(n_jobs: Any) -> int:
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    return int(n_jobs)


def check_number(name: str, value: Any, *, zero: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and np.isfinite(value) and (value > 0 or (zero and value == 0))):
        kind = "zero or a positive number" if zero else "a positive number"
        raise ValueError(f"{name} must be {kind}; got {value!r}.")
    return float(value)


def check_alpha(alpha: Any) -> None:
    if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1):
        raise ValueError(
            "alpha must lie between 0 and 1, such as 0.05 for a 95% confidence interval; got "
            f"{alpha!r}."
        )


def seed_from(rng: Any) -> int:
    """Return an integer ``rng`` as it is, and draw a seed from any other kind."""
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**63))
    return check_integer("rng (unless None or a numpy Generator)", rng, 0)
