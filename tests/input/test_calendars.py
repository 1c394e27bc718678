"""Lags and leads are right however the periods are stored, and gaps are never silent."""

import numpy as np
import pandas as pd
import pytest
from helpers import allowing, model, panel
from numpy.testing import assert_allclose

import ifepanel as ife

DATA = panel("linear", 4, 36)
MONTHS = pd.period_range("2018-06", periods=36, freq="M")
QUARTERS = pd.period_range("2010Q2", periods=36, freq="Q")
FRIDAYS = pd.date_range("2020-01-10", periods=36, freq="W-FRI")
WORKDAYS = pd.bdate_range("2020-03-02", periods=36)
TRADING = pd.bdate_range("2019-12-02", periods=39).drop(["2019-12-25", "2020-01-01", "2020-01-20"])
CLOCKS = {
    "201912": MONTHS.year * 100 + MONTHS.month,
    "20194": QUARTERS.year * 10 + QUARTERS.quarter,
    "20191231": MONTHS.to_timestamp(how="end").strftime("%Y%m%d").astype(int),
    "2019.75": QUARTERS.year + (QUARTERS.quarter - 1) / 4,
    "2019Q4": QUARTERS.astype(str),
    "2019-12": MONTHS.astype(str),
    "ISO weeks": pd.date_range("2020-09-04", periods=36, freq="7D").strftime("%G%V").astype(int),
    "closing time": WORKDAYS + pd.Timedelta(hours=16),
    "time zone": (WORKDAYS + pd.Timedelta(hours=16)).tz_localize("America/New_York"),
    "midnight abroad": MONTHS.to_timestamp().tz_localize("Europe/Berlin").tz_convert("UTC"),
    "summer time": pd.date_range("2021-10-30 12:00", periods=36, freq="60min", tz="Europe/Paris"),
    "trading days": TRADING,
    "trading days as numbers": TRADING.strftime("%Y%m%d").astype(int),
    "Good Friday": FRIDAYS.where(FRIDAYS != "2020-04-10", pd.Timestamp("2020-04-09")),
}


def relabelled(labels, data=DATA):
    return data.assign(year=pd.Index(labels)[data.year - 1990])


@pytest.mark.parametrize("clock", CLOCKS)
def test_lags_and_leads_follow_the_calendar(clock):
    built = model("y ~ lag(x) + lead(w, 2) | firm", relabelled(CLOCKS[clock]), "linear")
    by_firm = DATA.groupby("firm")
    assert_allclose(
        built.exog, pd.concat([by_firm.x.shift(), by_firm.w.shift(-2)], axis=1).dropna()
    )


@pytest.mark.parametrize("clock", ["201912", "20194", "20191231", "2019Q4", "Good Friday"])
def test_a_period_that_nobody_has_is_a_gap_and_is_reported(clock):
    data = relabelled(CLOCKS[clock], DATA[DATA.year != 2010])
    with pytest.warns(ife.IFEWarning, match="unevenly spaced.*number the periods"):
        built = model("y ~ lag(x) | firm", data, "linear")
    assert len(built.endog) == 4 * 33


def test_an_unusual_closure_is_bridged_and_reported():
    days = pd.bdate_range("2021-03-01", periods=37).drop("2021-03-17")
    with pytest.warns(ife.IFEWarning, match="2021-03-17.*holidays"):
        assert len(model("y ~ lag(x) | firm", relabelled(days), "linear").endog) == 4 * 35


def test_irregular_dates_are_refused_with_a_remedy():
    gaps = np.random.default_rng(0).integers(3, 200, 36).cumsum()
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(gaps, "D")
    with pytest.raises(ValueError, match=r"unevenly spaced.*rank"):
        model("y ~ lag(x) | firm", relabelled(dates), "linear")


@allowing("depends on later outcomes")
def test_the_bootstrap_refuses_a_lead_of_the_outcome():
    res = model("y ~ lead(y) | firm", DATA, "linear").fit()
    with pytest.raises(ValueError, match="cannot simulate"):
        res.bootstrap(reps=5)
