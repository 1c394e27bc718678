"""Warnings, exceptions, and helpers that word their messages."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning


class IFEWarning(UserWarning):
    """A warning that something about the data or a result needs the user's attention.

    Attributes
    ----------
    kind : str or None
        The ``kind`` of the :class:`Caution` that the warning was issued for, or None. A program
        should test this rather than the text, which can change between releases.

    Examples
    --------
    >>> import warnings
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(30, 20, family="linear", rng=0)
    >>> data.loc[0, "x"] = None
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", ife.IFEWarning)
    ...     model = ife.IFELinear.from_formula("y ~ x | entity", data, entity="entity", time="time")
    >>> caught[0].category.__name__
    'DroppedRowsWarning'
    """

    kind: str | None = None


class DroppedRowsWarning(IFEWarning):
    """A warning that some rows were left out of the estimation sample.

    Rows are dropped if they have missing values or zero weights, or if the fixed effects predict
    their outcomes perfectly (separation). The results count them in ``n_dropped``.
    """


class BootstrapError(RuntimeError):
    """Raised when so many bootstrap samples fail to be refitted that the others are unreliable."""


@dataclass(frozen=True)
class Caution:
    """A warning or note that is kept with a result, in ``res.cautions``.

    Attributes
    ----------
    kind : str
        A short, stable name that a program can test, such as ``"few clusters"``.
    message : str
        What happened, and what to do about it. The wording can change between releases.
    severity : {"warning", "note"}
        ``"warning"`` if the reported numbers may be wrong, and ``"note"`` if the message only
        describes what was done. In :func:`compare`, only a warning marks the result's column.

    Examples
    --------
    >>> import ifepanel as ife
    >>> caution = ife.Caution("few clusters", "There are only 6 clusters.")
    >>> caution.kind
    'few clusters'
    >>> print(caution)
    Warning: There are only 6 clusters.
    """

    kind: str
    message: str
    severity: str = "warning"

    def __str__(self) -> str:
        return f"{self.severity.capitalize()}: {self.message}"


NOT_CONVERGED = Caution(
    "not converged", "The estimation did NOT converge, so these estimates should not be reported."
)


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and its depth below the caller."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    internal = ("ifepanel.", "statsmodels.", "contextlib", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(internal):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = IFEWarning) -> None:
    warnings.warn(message, category, stacklevel=user_frame()[1])


def issue_caution(kind: str, message: str, severity: str = "warning") -> Caution:
    """Issue a warning, and return it as a Caution for the results to keep."""
    record = Caution(kind, message, severity)
    warn_of([record])
    return record


def warn_of(cautions: Iterable[Caution], category: type[IFEWarning] = IFEWarning) -> None:
    for record in cautions:
        warning = category(record.message)
        warning.kind = record.kind
        warnings.warn(warning, stacklevel=user_frame()[1])


def warn_not_converged(message: str) -> None:
    warn(message, ConvergenceWarning)


def is_watched() -> bool:
    """Return whether progress messages would reach a terminal or a notebook rather than a log."""
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def listed(items: Iterable[Any], most: int = 5) -> str:
    """Join the first few items for a message."""
    values = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(v) if isinstance(v, str) else str(v) for v in values[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return a number with its noun, as in "1 factor" and "2 factors"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
