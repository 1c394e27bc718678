"""Onsets that are not among the periods get their true event times, however time is stored."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring
from numpy.testing import assert_allclose

import ifepanel as ife

MONTHS = pd.date_range("2019-06-01", periods=16, freq="MS")
QUARTERS = pd.date_range("2018-04-01", periods=16, freq="QS")
WEEKS = pd.date_range("2019-11-11", periods=16, freq="7D").isocalendar().astype(int)
# In each, the eighth period is the first of a year.
CALENDARS = {
    "years": range(2001, 2017),
    "202001": MONTHS.year * 100 + MONTHS.month,
    "202001 as text": MONTHS.strftime("%Y%m"),
    "2020.01": MONTHS.year + MONTHS.month / 100,
    "2020 and twelfths": MONTHS.year + (MONTHS.month - 1) / 12,
    "rounded twelfths": np.round(MONTHS.year + (MONTHS.month - 1) / 12, 2),
    "20200101": MONTHS.strftime("%Y%m%d").astype(int),
    "2020-01-01": MONTHS.strftime("%Y-%m-%d"),
    "2020m1": [f"{month.year}m{month.month}" for month in MONTHS],
    "20201": QUARTERS.year * 10 + QUARTERS.quarter,
    "2020Q1": QUARTERS.to_period("Q").astype(str),
    "weeks as 202001": WEEKS.year * 100 + WEEKS.week,
    "starts of months": MONTHS,
    "ends of months": MONTHS + pd.offsets.MonthEnd(),
    "Periods": MONTHS.to_period("M"),
    "days": pd.date_range("2019-12-25", periods=16),
}


def event_study(labels, onsets, kept, length=16):
    """The effect is one more than the true event time, and lasts ``length`` periods."""
    labels = pd.Series(list(labels))
    data = pd.MultiIndex.from_product([range(8), kept], names=["firm", "step"]).to_frame(False)
    start = data.firm.map(dict(enumerate(onsets)))
    event = data.step - start
    data["policy"] = event.between(0, length - 1)
    data["y"] = data.firm + np.sin(data.step) + (1 + event).where(data.policy, 0)
    data["time"], data["onset"] = data.step.map(labels), start.map(labels)
    study = ife.IFETreatment.from_formula(
        "y ~ 0 | firm + time", data, treatment="policy", onset="onset", entity="firm", time="time"
    )
    events = study.fit(inference=None).by("event", leads=0)
    assert not events.cautions and events.summary_frame().rows.sum() == data.policy.sum()
    return events.params


@pytest.mark.parametrize("labels", CALENDARS.values(), ids=CALENDARS)
@pytest.mark.parametrize("absent", [[7], [6, 7, 8]], ids=str)
def test_an_onset_in_a_gap(labels, absent):
    effects = event_study(labels, [6, 7, 8], np.setdiff1d(range(16), absent))
    assert_allclose(effects, effects.index + 1)


@pytest.mark.parametrize("name", CALENDARS)
def test_an_onset_before_the_first_period(name):
    effects = event_study(CALENDARS[name], [4, 5, 6, 9], range(7, 16), length=5)
    assert_allclose(effects, effects.index + 1)


def test_an_onset_in_a_long_gap_among_working_days():
    days = pd.bdate_range("2021-03-01", periods=45)
    effects = event_study(days, range(20, 26), np.setdiff1d(range(45), range(20, 29)), length=45)
    assert_allclose(effects, effects.index + 1)


def test_entities_that_are_always_treated_do_not_stretch_a_bin():
    data = pd.MultiIndex.from_product([range(6), range(10)], names=["firm", "year"]).to_frame(False)
    data = data.assign(onset=data.firm.map({0: -5, 1: 4}), y=np.sin(data.index))
    with ignoring():
        att = ife.IFETreatment.from_formula(
            "y ~ 0 | firm + year", data, onset="onset", entity="firm", time="year"
        ).fit(inference=None)
    assert list(att.by("event", window=(0, 20), bins=[0, 2]).params.index) == ["0 to 1", "2 to 5"]


@pytest.mark.parametrize(("onset", "shown"), [(20200101, "20200101"), (np.nan, "all missing")])
def test_onsets_that_treat_no_row_are_named_as_the_cause(onset, shown):
    data = pd.MultiIndex.from_product([range(4), CALENDARS["202001"]], names=["firm", "month"])
    data = data.to_frame(False).assign(y=lambda d: np.sin(d.index))
    data["start"] = np.where(data.firm < 2, onset, np.nan)
    with pytest.raises(ValueError, match=f"end with 202009, and the onsets are {shown}"):
        ife.IFETreatment.from_formula(
            "y ~ 0 | firm + month", data, onset="start", entity="firm", time="month"
        )


def with_onset(periods, onset, cut, absent=False):
    """Return the effects by event time, where they are one more than that."""
    data = pd.MultiIndex.from_product([range(4), periods], names=["firm", "time"]).to_frame(False)
    event = periods.get_indexer(data.time) - (periods < onset).sum()
    data["onset"] = pd.Series(onset, data.index).where(data.firm < 2)
    data["y"] = data.firm + np.sin(event) + np.where((data.firm < 2) & (event >= 0), 1 + event, 0)
    kept = ~np.isin(event, cut)
    rows = {"data": data[kept]} if absent else {"data": data, "subset": kept}
    study = ife.IFETreatment.from_formula(
        "y ~ 0 | firm + time", onset="onset", entity="firm", time="time", **rows
    )
    return study.fit(inference=None).by("event", leads=0).params


LAST_TRADING_DAYS = pd.DatetimeIndex(MONTHS + pd.offsets.BMonthEnd())


@pytest.mark.parametrize(
    ("periods", "onset", "cut"),
    [
        (LAST_TRADING_DAYS, "2020-02-01", [-1]),
        (pd.bdate_range("2021-03-01", periods=30), "2021-03-17", [0, 1]),
    ],
    ids=["months", "days"],
)
def test_periods_that_a_subset_cuts_still_count(periods, onset, cut):
    effects = with_onset(periods, pd.Timestamp(onset), cut)
    assert_allclose(effects, effects.index + 1)


@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "W", "D", "h", "min"])
@pytest.mark.parametrize("precision", ["us", "s"])
@pytest.mark.parametrize("absent", [[], [-1], [-1, 0]], ids=str)
def test_the_last_instant_of_a_period_precedes_the_next_one(frequency, precision, absent):
    periods = pd.period_range("2001-01-01", periods=16, freq=frequency)
    ends = periods.end_time.floor(precision)
    effects = with_onset(ends, periods[8].start_time, absent, absent=True)
    assert len(effects) == 8 - (0 in absent)
    assert_allclose(effects, effects.index + 1)


def test_an_onset_close_to_an_absent_uneven_period_is_not_guessed():
    with pytest.raises(ValueError, match="add that period's rows"):
        with_onset(LAST_TRADING_DAYS, pd.Timestamp("2020-02-01"), [-1], absent=True)
    effects = with_onset(LAST_TRADING_DAYS, pd.Timestamp("2020-01-15"), [0], absent=True)
    assert_allclose(effects, effects.index + 1)


@pytest.mark.parametrize(
    "periods",
    [
        MONTHS.tz_localize("America/New_York"),
        pd.date_range("2019-11-03", periods=16, freq="h", tz="UTC"),
    ],
    ids=["months", "hours"],
)
def test_an_onset_can_be_in_another_time_zone(periods):
    periods = periods.tz_convert("America/New_York")
    effects = with_onset(periods, periods[7].tz_convert("Asia/Tokyo"), [0], absent=True)
    assert_allclose(effects, effects.index + 1)


@pytest.mark.parametrize("days_earlier", [0, 1], ids=["starts", "ends"])
def test_thirds_of_months_are_periods(days_earlier):
    days = pd.date_range("2020-01-01", "2020-08-30")
    periods = days[np.isin(days.day, [1, 11, 21])] - pd.Timedelta(days=days_earlier)
    effects = with_onset(periods, periods[5], [])
    assert_allclose(effects, effects.index + 1)
