"""Place the periods on a regular grid of time steps, however they are stored.

Labels often have several interpretations: 201912 can be a number or a month, and a date can stand
for a day or a week. Among the interpretations that keep all periods distinct, the one with the
fewest gaps is used.
"""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._input.data.ids import as_dates, as_numbers, encode, locate
from ifepanel._messages import listed

SPACING_REMEDY = (
    "To set the spacing yourself, number the periods. For example, "
    "data[time].rank(method='dense') makes them consecutive."
)
_DATED_TEXT = re.compile(r"(\d{4})(?:[-_ ]?([QqMmWwHh])|[-/])(\d{1,2})")
_LONGEST_HOLIDAY = 6  # working days


@dataclass(frozen=True)
class TimeGrid:
    """One interpretation of the labels: each period's position on the grid of time steps.

    ``closed`` lists the days without data that were assumed to be holidays, other than the
    well-known ones.
    """

    steps: Array
    closed: tuple[str, ...] = ()


def _days(dates: pd.DatetimeIndex) -> Array:
    return dates.to_numpy().astype("datetime64[D]")


def _is_common_holiday(days: Array) -> Array:
    from pandas.tseries import holiday  # slow to import, and rarely needed

    dates = pd.DatetimeIndex(days)
    rules = [*holiday.USFederalHolidayCalendar.rules, holiday.GoodFriday, holiday.EasterMonday]
    known = holiday.AbstractHolidayCalendar(rules=rules).holidays(dates.min(), dates.max())
    fixed = np.isin(dates.month * 100 + dates.day, [101, 102, 501, 1224, 1225, 1226, 1231])
    return np.asarray(dates.isin(known) | fixed)


def _working_days(dates: pd.DatetimeIndex) -> TimeGrid:
    """Count working days: skip weekdays that never occur and, in a working week, short closures."""
    days = _days(dates)
    weekmask = np.isin(np.arange(7), dates.day_of_week)
    if (days[-1] - days[0]).astype(int) < 14:  # too short to tell a weekly day off from a gap
        weekmask = np.arange(7) < (5 if not weekmask[5:].any() else 7)
    ticks = np.busday_count(days[0], days, weekmask=weekmask)
    gaps = np.diff(ticks)
    if weekmask.sum() not in (5, 6) or np.mean(gaps == 1) < 0.75:
        return TimeGrid(ticks)
    holidays = (gaps > 1) & (gaps <= _LONGEST_HOLIDAY + 1)
    closed = [tick for j in np.flatnonzero(holidays) for tick in range(ticks[j] + 1, ticks[j + 1])]
    guessed = np.busday_offset(days[0], np.array(closed, dtype=np.int64), weekmask=weekmask)
    guessed = guessed[~_is_common_holiday(guessed)] if closed else guessed
    return TimeGrid(np.append(0, np.cumsum(np.where(holidays, 1, gaps))), tuple(map(str, guessed)))


def _date_readings(dates: pd.DatetimeIndex) -> Iterator[TimeGrid]:
    # A change of time zone can move midnight to the evening before.
    for day in (dates.normalize(), (dates + pd.Timedelta(hours=12)).normalize()):
        if not day.is_unique:
            continue
        months = np.asarray(day.year * 12 + day.month)
        days = _days(day).astype(np.int64)
        yield TimeGrid(days)
        yield TimeGrid(months)
        # A holiday can shift a date at the start or end of a month into the adjacent month.
        for shift in (-7, 7):
            moved = day + pd.Timedelta(days=shift)
            yield TimeGrid(np.asarray(moved.year * 12 + moved.month))
        usual = np.bincount(days % 7).argmax()
        yield TimeGrid((days - usual + 3) // 7)  # the nearest usual day of the week
        yield TimeGrid((days + 3) // 7)  # weeks from Monday
        yield _working_days(day)
        for middle in (14, 15):
            yield TimeGrid(2 * months + np.asarray(day.day > middle))
        if (day.day % 10).where(~day.is_month_end, 0).nunique() == 1:  # thirds of months
            yield TimeGrid(3 * months + np.minimum((np.asarray(day.day) - 1) // 10, 2))
    yield TimeGrid(dates.as_unit("us").asi8)


def _week_number(year: int, week: int) -> int:
    return datetime.date.fromisocalendar(year, week, 1).toordinal()


def _within_year(year: Array, part: Array, kind: str) -> Iterator[TimeGrid]:
    """Read a year and its half, quarter, month or ISO week."""
    if year.min() < 1000 or year.max() > 2999 or part.min() < 1:
        return
    if kind != "w":
        if part.max() <= (count := {"h": 2, "q": 4, "m": 12}[kind]):
            yield TimeGrid(year * count + part)
        return
    with contextlib.suppress(ValueError):  # that year has no such week
        yield TimeGrid(np.array(list(map(_week_number, year.tolist(), part.tolist()))))
    if part.max() == 52:  # Stata's years all have 52 weeks
        yield TimeGrid(year * 52 + part)


def _number_readings(values: Array) -> Iterator[TimeGrid]:
    if (values % 1).any():
        gaps = np.diff(values)
        unit = gaps[gaps < 1.5 * gaps.min()].mean()
        if np.abs(gaps / unit - np.round(gaps / unit)).max() < 0.15:  # 2019.08 is a rounded month
            yield TimeGrid(np.append(0, np.cumsum(np.round(gaps / unit))).astype(np.int64))
        for base, kind in ((10, "q"), (100, "m")):  # 2019.4 and 2019.12
            if np.abs(values * base - (whole := np.round(values * base))).max() < 0.05:
                year, part = np.divmod(whole.astype(np.int64), base)
                yield from _within_year(year, part, kind)
        return
    whole = values.astype(np.int64)
    yield TimeGrid(whole)
    for base, kind in ((10, "q"), (100, "q"), (100, "m"), (100, "w")):
        year, part = np.divmod(whole, base)
        if kind != "q" or base == 10 or part.max() == 4:
            yield from _within_year(year, part, kind)
    if whole.min() >= 10_000_101 and whole.max() <= 29_991_231:
        yield from _text_readings([str(number) for number in whole], "%Y%m%d")


def _text_readings(labels: list[str], layout: str = "ISO8601") -> Iterator[TimeGrid]:
    matches = [_DATED_TEXT.fullmatch(label.strip()) for label in labels]
    parts = [(int(m[1]), (m[2] or "m").lower(), int(m[3])) for m in matches if m]
    if len(parts) == len(labels) and len({kind for _, kind, _ in parts}) == 1:
        year, kinds, part = zip(*parts, strict=True)
        yield from _within_year(np.array(year), np.array(part), kinds[0])
    elif all(re.match(r"\d{4}-?\d\d-?\d\d", label) for label in labels):
        dates = pd.to_datetime(labels, format=layout, errors="coerce", utc=True)
        if not dates.hasnans:
            yield from _date_readings(dates.tz_localize(None))


def _readings(periods: pd.Index) -> Iterator[TimeGrid]:
    values = as_numbers(periods)
    if isinstance(periods, pd.CategoricalIndex) and (values is None or (np.diff(values) < 0).any()):
        yield TimeGrid(np.asarray(periods.codes, dtype=np.int64))
    elif isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        yield TimeGrid(periods.asi8)
    elif (dates := as_dates(periods)) is not None:
        yield from _date_readings(dates)
        if isinstance(periods.dtype, pd.DatetimeTZDtype):  # elapsed time ignores daylight saving
            yield TimeGrid(periods.asi8)
    elif values is not None:
        yield from _number_readings(values)
    elif all(isinstance(label, str) for label in periods):
        yield from _text_readings(list(periods))


def read_calendar(periods: pd.Index) -> TimeGrid | None:
    """Return the time grid of some sorted period labels, or None if they do not define one."""
    if len(periods) < 2:
        return TimeGrid(np.zeros(len(periods), dtype=np.int64))
    best = None
    for reading in _readings(periods):
        ticks = (reading.steps - reading.steps[0]).astype(np.int64)
        if (np.diff(ticks) <= 0).any():
            continue
        by_codes = isinstance(periods, pd.CategoricalIndex) and as_numbers(periods) is None
        steps = ticks if by_codes else ticks // np.gcd.reduce(ticks)
        if best is None or steps[-1] < best.steps[-1]:
            best = TimeGrid(steps, reading.closed)
        if best.steps[-1] == len(periods) - 1:
            break
    return best


def is_ordered(periods: pd.Index) -> bool:
    """Say whether the labels themselves tell which period comes first."""
    if isinstance(periods, pd.IntervalIndex) or as_numbers(periods) is not None:
        return True
    return read_calendar(periods) is not None


def unordered_message(periods: pd.Index, name: str, need: str) -> str:
    return (
        f"{need} needs the periods in their true order and on a regular grid, but these cannot be "
        f"inferred from the labels of {name!r} ({listed(periods, 3)}). Convert the labels to "
        "whole numbers, dates, pandas Periods or an ordered Categorical."
    )


@dataclass(frozen=True)
class Calendar:
    """The time grid of the data, inferred once from the input.

    ``steps`` gives the position on the grid of each period in ``labels``, which covers the whole
    input. ``fitted`` gives the positions of the periods in the estimation sample. Lags are counted
    in these steps.
    """

    labels: pd.Index
    steps: Array
    fitted: Array

    @property
    def spacing(self) -> int:
        """The number of steps per period of the fit, above one if outcomes are observed rarely."""
        return max(int(np.gcd.reduce(self.fitted - self.fitted[0])), 1)

    @property
    def periods(self) -> Array:
        """The fit's periods, in the units of bandwidths and of serial correlation."""
        return (self.fitted - self.fitted[0]) // self.spacing

    def place(self, time: pd.Series) -> Array:
        """Return the time steps of new rows, or raise if a period does not lie on the grid."""
        known = locate(self.labels, time)
        unseen = (known < 0) & time.notna().to_numpy()
        if not unseen.any():
            return self.steps[known]
        old = pd.Series(self.labels).astype(time.dtype, errors="ignore")
        codes, labels = encode(pd.concat([time, old], ignore_index=True))
        if reading := read_calendar(labels):
            steps = reading.steps[codes]
            steps = steps - steps[len(time)] + self.steps[0]
            if np.array_equal(steps[len(time) :], self.steps):
                return steps[: len(time)]
        raise ValueError(
            f"The new periods {listed(time[unseen].unique(), 3)} of {time.name!r} are not on the "
            "time grid of the estimation sample, so lags would not mean what they did in the "
            "fit. Supply each lag as a column that has the name of its term."
        )
