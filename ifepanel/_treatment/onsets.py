"""Place the user's onsets on the calendar, also those that are not among its periods.

The periods and an onset are measured on a scale on which the calendar's steps are equally long.
The labels themselves are often no such scale: 202001 follows 201912, and months differ in length.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._input.data.calendars import Calendar, read_calendar
from ifepanel._input.data.ids import as_dates, as_numbers, encode, locate
from ifepanel._messages import listed

_DAY = pd.Timedelta(days=1)
# Steps count as even if this share is equally long, as working days are despite holidays.
_LEAST_SHARE_EVEN = 0.9
# An uneven label, such as a month's last trading day, can move by this share of a step.
_LARGEST_SHIFT = 0.25


def _is_usual_length(periods: Array, steps: Array) -> Array:
    """Mask the distances between periods that have the median length for their steps."""
    lengths = np.diff(periods) / np.diff(steps)
    return np.isclose(lengths, np.median(lengths), rtol=1e-6, atol=0)


def _next_steps(onsets: Array, periods: Array, steps: Array) -> Array:
    """Return the first step at or after each onset, and infinity if that follows the last period.

    Before the first period the steps go on if all are equally long, and are else minus infinity.
    Among uneven steps, an onset near a period that the data lack could lie on either side of it,
    and gets NaN.
    """
    places = np.interp(onsets, periods, steps, left=-np.inf, right=np.inf)
    share_even = _is_usual_length(periods, steps).mean() if len(steps) > 1 else 0.0
    if share_even == 1:
        length = (periods[-1] - periods[0]) / (steps[-1] - steps[0])
        places = np.where(onsets < periods[0], steps[0] + (onsets - periods[0]) / length, places)
    last_before = np.append(-np.inf, steps)[np.searchsorted(periods, onsets)]
    nearest = np.round(places)
    is_doubtful = (share_even < _LEAST_SHARE_EVEN) & ~np.isin(nearest, steps) & np.isfinite(places)
    is_doubtful &= np.isclose(places, nearest, rtol=0, atol=_LARGEST_SHIFT)
    return np.where(is_doubtful, np.nan, np.maximum(np.ceil(places - 1e-6), last_before + 1))


def _read_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Read dates, the starts of pandas Periods, and labels such as 20191231 or "2019-12-31"."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if (dates := as_dates(labels)) is not None:
        return dates
    texts = [str(label) for label in labels]
    if not all(re.fullmatch(r"[12]\d{3}-?\d\d-?\d\d", text) for text in texts):
        return None
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return None if dates.hasnans else dates


def _scales_of_dates(dates: pd.DatetimeIndex, periods: pd.DatetimeIndex) -> Iterator[Array]:
    """Measure the dates in months, in days, and in the weekdays that the periods have."""
    days, hours = dates.to_numpy().astype("datetime64[D]"), (dates - dates.normalize()) / _DAY
    if len(periods) > 1 and np.median((periods[1:] - periods[:-1]) / _DAY) > 27:
        day = np.where(dates.is_month_end, 31, dates.day)
        yield np.asarray(12 * dates.year + dates.month + (day - 1 + hours) / 31)
    yield np.asarray((dates - periods[0]) / _DAY)
    weekmask = np.isin(np.arange(7), periods.day_of_week)
    working_days = np.busday_count(days.min(), days, weekmask=weekmask)
    yield np.asarray(working_days + hours * weekmask[dates.day_of_week])


def _rounding_unit(periods: pd.DatetimeIndex) -> str:
    """Return the day if every label lies at the end of one, and so on down to the microsecond."""
    for unit in ("D", "h", "min", "s"):
        if (periods - periods.floor(unit) > 0.998 * pd.Timedelta(1, unit)).all():
            return unit
    return "us"


def _steps_of_dates(onsets: pd.DatetimeIndex, periods: pd.DatetimeIndex, steps: Array) -> Array:
    # On a scale of floats, 23:59:59.999999 could not be told from an onset on the next day.
    count, unit = len(periods), _rounding_unit(periods)
    onsets, periods = (dates.as_unit("us").floor(unit) for dates in (onsets, periods))
    scale = max(
        _scales_of_dates(periods.append(onsets), periods),
        key=lambda scale: count > 1 and _is_usual_length(scale[:count], steps).sum(),
    )
    return _next_steps(scale[count:], scale[:count], steps)


def _step_of_label(onset: pd.Index, periods: pd.Index, steps: Array) -> float:
    """Read the calendar again with this one label, and return NaN if that changes its steps."""
    codes, labels = encode(pd.concat([pd.Series(onset), pd.Series(periods)], ignore_index=True))
    if (grid := read_calendar(labels)) is None:
        return np.nan
    of_onset, of_periods = grid.steps[codes[:1]], grid.steps[codes[1:]]
    is_same = len(periods) == 1 or _is_usual_length(of_periods, steps).all()
    return _next_steps(of_onset, of_periods, steps)[0] if is_same else np.nan


def _without_rounding(onsets: Array, periods: Array) -> Array:
    """Match onsets to fractional periods, such as 2019 + 1/12, that were rounded differently."""
    if len(periods) < 2 or (periods % 1 == 0).all():
        return onsets
    nearest = periods[np.abs(onsets[:, None] - periods).argmin(axis=1)]
    return np.where(np.abs(onsets - nearest) < 0.1 * np.diff(periods).min(), nearest, onsets)


def _steps_of_numbers(onsets: Array, periods: Array, calendar: Calendar) -> Array:
    onsets = _without_rounding(onsets, periods)
    steps = _next_steps(onsets, periods, calendar.steps)
    follows_a_gap = np.append(np.diff(calendar.steps, prepend=-np.inf) > 1, False)
    in_a_gap = follows_a_gap[np.searchsorted(periods, onsets)] & ~np.isin(onsets, periods)
    for place in np.flatnonzero(in_a_gap):
        step = _step_of_label(pd.Index([onsets[place]]), pd.Index(periods), calendar.steps)
        if not np.isnan(step):
            steps[place] = step
    return steps


def _means_never(cohorts: pd.Index, calendar: Calendar) -> Array:
    """As in the R package did, 0 means never treated, unless the periods reach back to it."""
    onsets, periods = as_numbers(cohorts), as_numbers(calendar.labels)
    if onsets is None or periods is None:
        return np.zeros(len(cohorts), dtype=bool)
    return (onsets == 0) & (periods[0] > 0)


def _steps_of_other_labels(onsets: pd.Index, calendar: Calendar) -> Array:
    """Return NaN for the onsets that are not stored like the periods, or cannot be placed."""
    labels = calendar.labels
    if all(isinstance(index.dtype, pd.DatetimeTZDtype) for index in (onsets, labels)):
        zone = labels.tz if labels.normalize().is_unique else "UTC"  # local hours can repeat
        onsets, labels = onsets.tz_convert(zone), labels.tz_convert(zone)
    if (dates := _read_dates(onsets)) is not None and (days := _read_dates(labels)) is not None:
        return _steps_of_dates(dates, days, calendar.steps)
    if (values := as_numbers(onsets)) is not None and (periods := as_numbers(labels)) is not None:
        return _steps_of_numbers(values, periods, calendar)
    if onsets.dtype != labels.dtype:
        return np.full(len(onsets), np.nan)
    return np.array(
        [_step_of_label(onsets[[j]], labels, calendar.steps) for j in range(len(onsets))]
    )


def onset_steps(name: str, cohorts: pd.Index, calendar: Calendar) -> Array:
    """Return each cohort's first treated step; see ``_next_steps`` for those outside the data."""
    known = locate(calendar.labels, pd.Series(cohorts))
    steps = np.where(known >= 0, calendar.steps[known], np.inf)
    if (others := (known < 0) & ~_means_never(cohorts, calendar)).any():
        steps[others] = _steps_of_other_labels(cohorts[others], calendar)
    if np.isnan(steps).any():
        raise ValueError(
            f"The onset {name!r} has values such as {listed(cohorts[np.isnan(steps)], 3)}, which "
            f"are not periods like {listed(calendar.labels, 2)}. Store it as the time variable is "
            "stored, and leave it missing for entities that are never treated. If the data lack "
            "an onset's period, add that period's rows, with a missing outcome."
        )
    return steps
