"""Read who is treated when, and date each spell of treatment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, is_nested
from ifepanel._input.data.calendars import Calendar, read_calendar
from ifepanel._input.data.columns import aligned, as_frame, is_numeric, numbers
from ifepanel._input.data.ids import encode
from ifepanel._input.request import Request, RowOptions, read_id
from ifepanel._input.sample import Sample
from ifepanel._messages import listed
from ifepanel._treatment.onsets import onset_steps

_MOST_STRETCH = 3  # working days that were taken for closures lengthen the calendar by less


@dataclass(frozen=True)
class Schedule:
    """For each row of the panel: whether it is treated, and its place in a spell of treatment.

    ``event`` counts periods from the spell's ``onset``, which is a position among the
    ``cohorts``, or among the calendar's labels if those are None. An untreated row belongs to the
    next spell. They are NaN and -1 if there is none, or if the data do not show when it began.
    """

    name: str
    treated: Array
    event: Array
    onset: Array
    cohorts: pd.Index | None = None

    def hidden(self, first_event: float) -> Array:
        """Mask the rows that would be treated if every spell began at this event time."""
        return self.treated | (self.event >= first_event)


def ever(codes: Array, rows: Array) -> Array:
    """Mask the levels that have one of these rows."""
    return np.bincount(codes, rows) > 0


def _check_varies(name: str, treated: Array) -> None:
    if treated.all() or not treated.any():
        what = "no controls" if treated[0] else "no treated rows"
        raise ValueError(
            f"The treatment {name!r} is {int(treated[0])} in every row used, which leaves {what}. "
            "Make it 1 only in the periods in which an entity is treated."
        )


def _read_treatment(request: Request, rows: Array) -> tuple[str, Array]:
    """Return the treatment's name, and its value in every input row."""
    column = aligned(request.frame, request.treatment, "treatment")
    name = str(column.name or "treatment")
    index = request.frame.index
    values = numbers(column, name)
    if (lacking := np.isnan(values[rows])).any():
        raise ValueError(
            f"The treatment {name!r} is missing in {lacking.sum():,} rows, such as "
            f"{listed(index[rows[lacking][:3]])}. Fill it in with 0 or 1, or drop those rows."
        )
    if len(others := np.setdiff1d(values[~np.isnan(values)], [0, 1])):
        raise ValueError(
            f"The treatment {name!r} must be 0 or 1 in each period, but takes the values "
            f"{listed(others, 3)}. Make it 1 in the periods in which an entity is treated. A dose "
            "is not supported: put it among the regressors of an ordinary model."
        )
    return name, values


def excluded_history(data: Any, options: RowOptions, request: Request) -> pd.DataFrame | None:
    """Return the ids and any treatment in the whole data, if ``subset`` cut some rows from it.

    A cell whose rows disagree, as in stacked data, says nothing.
    """
    frame = as_frame(data)
    given = (options.entity, options.time, options.treatment)
    covers_all = all(not np.ndim(values) or len(values) == len(frame) for values in given)
    if len(frame) == len(request.frame) or not covers_all:
        return None
    history = pd.DataFrame(
        {
            "entity": read_id(frame, options.entity, "entity"),
            "time": read_id(frame, options.time, "time"),
        }
    )
    if options.treatment is not None:
        treatment = aligned(frame, options.treatment, "treatment").astype(object)
        history["treated"] = pd.to_numeric(treatment, errors="coerce").astype(float)
        history = history[history.treated.isin([0, 1])]
    return history.dropna().drop_duplicates().drop_duplicates(["entity", "time"], keep=False)


def _first_rows(entity: Array, treated: Array) -> Array:
    """Return for each sorted row the first row of its own spell, or of the next, or -1."""
    place = np.arange(len(entity))
    is_first = np.diff(entity, prepend=-1) != 0
    begins = treated & (is_first | ~np.roll(treated, 1))
    latest = np.maximum.accumulate(np.where(begins, place, 0))
    following = np.minimum.accumulate(np.where(begins, place, len(place) - 1)[::-1])[::-1]
    row = np.where(treated, latest, following)
    return np.where(begins[row] & ~is_first[row] & (entity[row] == entity), row, -1)


def counted_periods(time: Array, steps: Array) -> Array:
    """Number the rows' periods. In a regular calendar, those that the data lack count too."""
    is_regular = np.mean(np.diff(steps) == 1) >= 0.6
    return steps[time] if is_regular else time


def _follows_a_gap(time: Array, steps: Array) -> Array:
    """Mask the sorted rows before which the entity misses a period, or a regular calendar does."""
    return np.diff(counted_periods(time, steps), prepend=0) > 1


def event_times(steps: Array, onsets: Array) -> Array:
    """Count from the onsets in periods of the fit, whose outcome can be observed more rarely."""
    spacing = max(int(np.gcd.reduce(steps - steps.min())), 1)
    return (steps - onsets) // spacing


def _from_treatment(request: Request, sample: Sample, history: pd.DataFrame | None) -> Schedule:
    """Date the spells in all the user's rows, since an onset's own row may not be used."""
    positions = sample.rows.positions
    name, values = _read_treatment(request, positions)
    rows = pd.DataFrame({"entity": request.entity, "time": request.time, "treated": values})
    if history is not None:
        rows = pd.concat([rows, history], ignore_index=True)
    (entity, _), (time, periods) = encode(rows.entity), encode(rows.time)
    calendar = read_calendar(periods)
    treated = rows.treated.to_numpy()
    if calendar is None:  # the rows outside the subset have periods that are on no grid
        return _from_treatment(request, sample, None)
    known = np.flatnonzero((entity >= 0) & (time >= 0) & ~np.isnan(treated))
    order = known[np.unique((entity * len(periods) + time)[known], return_index=True)[1]]
    first = _first_rows(entity[order], treated[order] == 1)
    is_shown = (first >= 0) & ~_follows_a_gap(time[order], calendar.steps)[first]
    onset = np.full(len(rows), -1)
    onset[order] = np.where(is_shown, time[order][first], -1)
    onset = onset[positions]
    since = event_times(calendar.steps[time[positions]], calendar.steps[onset])
    return Schedule(
        name, values[positions] == 1, np.where(onset >= 0, since, np.nan), onset, periods
    )


def _whole_calendar(sample: Sample, history: pd.DataFrame | None) -> Calendar:
    """Add the periods that ``subset`` cut, unless they would put those used on a finer grid."""
    calendar = sample.require_calendar("IFETreatment")
    if history is None:
        return calendar
    periods = (sample.periods.labels, calendar.labels, history.time.drop_duplicates())
    codes, labels = encode(pd.concat(map(pd.Series, periods), ignore_index=True))
    if (grid := read_calendar(labels)) is None:
        return calendar
    whole = Calendar(labels, grid.steps, grid.steps[codes[: len(calendar.fitted)]])
    return whole if whole.periods[-1] <= _MOST_STRETCH * calendar.periods[-1] else calendar


def _from_onset(request: Request, sample: Sample, history: pd.DataFrame | None) -> Schedule:
    panel, positions = sample.panel, sample.rows.positions
    calendar = _whole_calendar(sample, history)
    column = aligned(request.frame, request.onset, "onset")
    name = str(column.name or "onset")
    if is_numeric(column):
        column = column.mask(np.isposinf(column.to_numpy(float)))
    codes, cohorts = encode(column.iloc[positions])
    if not is_nested(panel.entity, codes):
        differs = np.diff(codes, prepend=0) != 0
        entities = sample.entities.labels[
            np.unique(panel.entity[differs & (np.diff(panel.entity, prepend=-1) == 0)])
        ]
        raise ValueError(
            f"The onset {name!r} must be the same in all of an entity's rows, but differs in "
            f"{sample.entities.name} {listed(entities, 3)}. Give its first treated period in "
            "every row, or leave it missing in all."
        )
    steps = calendar.fitted[panel.time]
    onset = np.append(onset_steps(name, cohorts, calendar), np.inf)[codes]
    treated, is_dated = steps >= onset, np.isfinite(onset)
    if not treated.any():
        raise ValueError(
            f"No row used lies at or after its onset {name!r}: the periods end with "
            f"{listed(sample.periods.labels[-1:])}, and the onsets are "
            f"{listed(cohorts, 3) or 'all missing'}. Store them as the time variable is stored."
        )
    if request.treatment is not None:
        treatment, values = _read_treatment(request, positions)
        first = treated & ~(np.roll(treated, 1) & (np.diff(panel.entity, prepend=-1) == 0))
        wrong = np.where(values[positions] == 1, ~treated, first & (steps == onset))
        if wrong.any():
            raise ValueError(
                f"The treatment {treatment!r} and the onset {name!r} disagree in {wrong.sum():,} "
                f"rows, such as {listed(request.frame.index[positions[wrong][:3]])}. The treatment "
                "must be 0 before the onset, and 1 at it."
            )
        name, treated = treatment, values[positions] == 1
        is_dated &= treated | (steps < onset)
    since = event_times(steps, np.where(is_dated, onset, 0).astype(np.int64))
    return Schedule(
        name, treated, np.where(is_dated, since, np.nan), np.where(is_dated, codes, -1), cohorts
    )


def read_schedule(request: Request, sample: Sample, history: pd.DataFrame | None) -> Schedule:
    sample.require_calendar("IFETreatment")
    if request.onset is None:
        schedule = _from_treatment(request, sample, history)
    else:
        schedule = _from_onset(request, sample, history)
    _check_varies(schedule.name, schedule.treated)
    return schedule
