"""Read who is treated when."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array
from ifepanel._input.data.columns import aligned, numbers
from ifepanel._input.request import Request
from ifepanel._input.rows import number_ids
from ifepanel._input.sample import Sample
from ifepanel._messages import listed
from ifepanel._panel import Panel


@dataclass(frozen=True)
class Schedule:
    """For each row of the panel: whether it is treated, and its place in a spell of treatment.

    ``event`` counts periods from the spell's ``onset``, which is a position among the
    calendar's labels. An untreated row belongs to the next spell. They are NaN and -1 if there
    is none, or if the spell was under way when the entity was first seen.
    """

    name: str
    treated: Array
    event: Array
    onset: Array

    def hidden(self, advance: int) -> Array:
        """Mask the rows that would be treated if every spell began this many periods earlier."""
        return self.treated | (self.event >= -advance)


def _read_values(request: Request, rows: Array) -> tuple[str, Array]:
    column = aligned(request.frame, request.treatment, "treatment")
    name, index = str(column.name or "treatment"), request.frame.index
    values = numbers(column, name)
    if (lacking := np.isnan(values[rows])).any():
        raise ValueError(
            f"The treatment {name!r} is missing in {lacking.sum():,} rows, such as "
            f"{listed(index[rows[lacking][:3]])}. Fill it in with 0 or 1, or drop those rows."
        )
    if len(odd := np.setdiff1d(values[~np.isnan(values)], [0, 1])):
        raise ValueError(
            f"The treatment {name!r} must be 0 or 1 in each period, but takes the values "
            f"{listed(odd, 3)}. Make it 1 in the periods in which an entity is treated. A dose "
            "is not supported: put it among the regressors of an ordinary model."
        )
    if values[rows].min() == values[rows].max():
        what = "no controls" if values[rows[0]] else "no treated rows"
        raise ValueError(
            f"The treatment {name!r} is {values[rows[0]]:g} in every row used, which leaves "
            f"{what}. Make it 1 only in the periods in which an entity is treated."
        )
    return name, values


def _onsets(entity: Array, treated: Array) -> Array:
    """Return for each row the first row of its own spell, or of the next, or -1."""
    place, is_first = np.arange(len(entity)), np.diff(entity, prepend=-1) != 0
    begins = treated & (is_first | ~np.roll(treated, 1))
    latest = np.maximum.accumulate(np.where(begins, place, 0))
    following = np.minimum.accumulate(np.where(begins, place, len(place) - 1)[::-1])[::-1]
    row = np.where(treated, latest, following)
    return np.where(begins[row] & ~is_first[row] & (entity[row] == entity), row, -1)


def read_schedule(request: Request, sample: Sample) -> Schedule:
    """Date the spells in all the input rows, since an onset's outcome may be missing."""
    calendar, positions = sample.require_calendar("IFETreatment"), sample.rows.positions
    name, values = _read_values(request, positions)
    ids = number_ids(request)
    order = ids.order[~np.isnan(values[ids.order])]
    first, time = _onsets(ids.entity[order], values[order] == 1), ids.time[order]
    onset = np.full(len(values), -1)
    onset[order] = np.where(first >= 0, time[first], -1)
    onset = onset[positions]
    since = (calendar.steps[ids.time[positions]] - calendar.steps[onset]) // calendar.spacing
    return Schedule(name, values[positions] == 1, np.where(onset >= 0, since, np.nan), onset)


def lend(panel: Panel, hidden: Array, units: Array, lender: Array) -> tuple[Array, Array]:
    """Give each unit the history of its ``lender``, or of none if that is -1.

    Returns masks of the rows in which the lender is hidden, and of those in which it is absent.
    """
    rows, is_lender = np.flatnonzero(lender[units] >= 0), np.zeros(len(lender), dtype=bool)
    is_lender[lender[lender >= 0]] = True
    cells, wanted = (
        units * panel.n_periods + panel.time,
        lender[units[rows]] * panel.n_periods + panel.time[rows],
    )
    lent, absent = np.zeros((2, len(units)), dtype=bool)
    lent[rows] = np.isin(wanted, cells[hidden])
    absent[rows] = ~np.isin(wanted, cells[is_lender[units]])
    return lent, absent


def ever(codes: Array, rows: Array) -> Array:
    """Mask the levels that have one of these rows."""
    return np.bincount(codes, rows) > 0
