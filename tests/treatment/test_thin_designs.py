"""Designs in which the controls identify little, or show no noise."""

import zlib

import numpy as np
import oracle
import pandas as pd
import pytest
from helpers import cautioned, ignoring
from matplotlib import pyplot
from numpy.testing import assert_allclose
from small_studies import study

import ifepanel as ife

ONE_FACTOR = "y ~ 0 | firm + year + factors(1)"
TWO_STAGES = {"factors_from": "never-treated", "inference": None}


def grid(n, t):
    firm, year = np.indices((n, t)).reshape(2, -1)
    return pd.DataFrame({"firm": firm, "year": year})


def with_one_factor(onset):
    """There is almost no noise, and firm 0 has an effect of 1."""
    data, rng = grid(30, 16), np.random.default_rng(0)
    of_firms, of_years = rng.normal(size=(2, 30)), rng.normal(size=(2, 16))
    data["policy"] = (data.firm == 0) & (data.year >= onset)
    signal = of_firms[0, data.firm] + of_years[0, data.year] + data.policy
    signal += of_firms[1, data.firm] * of_years[1, data.year]
    return data.assign(y=signal + 1e-5 * rng.normal(size=len(data)))


@pytest.mark.parametrize("early_controls", [0, 1])
def test_periods_without_enough_controls_identify_no_loading(early_controls):
    def thinned(data):
        return data[(data.firm <= early_controls) | (data.year >= 4)]

    with pytest.raises(ValueError, match="can be imputed"), ignoring():
        study(thinned(with_one_factor(5)), ONE_FACTOR).fit(**TWO_STAGES)
    att = study(thinned(with_one_factor(8)), ONE_FACTOR).fit(**TWO_STAGES)
    events = att.by("event", window=(-4, 0)).params
    assert events.to_dict() == pytest.approx({-2: 0, -1: 0, 0: 1}, abs=1e-3)


def test_two_sets_of_controls_that_share_one_period_identify_no_factor():
    data = with_one_factor(12)
    data = data[(data.firm == 0) | np.where(data.firm < 15, data.year <= 8, data.year >= 8)]
    with pytest.raises(ValueError, match="can be imputed"), ignoring():
        study(data, ONE_FACTOR).fit(**TWO_STAGES)


def test_the_never_treated_cannot_give_a_coefficient_that_only_the_treated_show():
    data = with_one_factor(12).assign(x=lambda d: 1.0 * (d.firm == 0) * (d.year % 2))
    with pytest.raises(ValueError, match="can be imputed"), ignoring():
        study(data, "y ~ x | firm + year").fit(**TWO_STAGES)


@pytest.mark.parametrize("family", ["poisson", "logit"])
@pytest.mark.parametrize(("treated", "events"), [(4, 1), (4, 0), (20, 0)])
def test_a_period_without_events_in_the_controls_has_a_standard_error(family, treated, events):
    data = grid(treated + 16, 16).assign(policy=lambda d: (d.firm < treated) & (d.year >= 12))
    data["y"] = 1.0 * (np.random.default_rng(0).random(len(data)) < 0.2)
    data["y"] = data.y.mask(data.year == 15, 1.0 * (data.firm < events))
    att = study(data, "y ~ 0 | firm + year", family=family).fit(reps=39)
    with cautioned("no variance"):
        periods = att.by("time")
    exact = np.sqrt(0.2 * 0.8 / treated)  # of the treated firms' mean, at the usual rate
    assert 0.4 * exact < periods.bse[15] < 1.5 * exact and periods.pvalues[15] > 0.05
    assert periods.diagnostics.warned.tolist() == [False, False, False, True]


@ignoring(ife.IFEWarning)
def test_a_placebo_that_can_impute_no_row_is_left_out():
    data = grid(12, 12).assign(policy=lambda d: (d.firm < 9) & (d.year >= 5 + d.firm % 7))
    data["y"] = np.random.default_rng(0).poisson(20, len(data))
    built = study(data, "y ~ 0 | firm + year", family="poisson")
    assert 0.5 < built.fit(factors_from="never-treated", reps=39).bse["ATT"] < 3


@ignoring(ife.IFEWarning)
def test_a_placebo_batch_may_hold_only_clusters_that_a_pre_trend_cannot_impute():
    data = grid(12, 10).assign(
        policy=lambda d: d.year >= np.where(d.firm < 6, 1 + d.firm // 3 * 6, 99)
    )
    data["y"] = np.random.default_rng(0).normal(size=len(data)) + 10 * data.firm
    events = study(data, "y ~ 0 | firm + year").fit(reps=39).by("event", leads=1)
    assert events.summary_frame().clusters[-1] == 3 and np.isfinite(events.bse[-1])


def test_figures_mark_or_report_an_unknown_onset():
    data = grid(16, 16).assign(policy=lambda d: d.year >= d.firm.map({0: 12, 1: 10, 2: 6}))
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    att = study(data[(data.firm != 2) | (data.year != 5)], "y ~ 0 | firm + year").fit(reps=19)
    vertical = [line.get_xdata() for line in att.plot("placebos").lines]
    assert [x[0] for x in vertical if len(x) == 2 and x[0] == x[1]] == [11.5, 9.5, 5.5]
    with pytest.warns(ife.DroppedRowsWarning, match="left out"):
        att.plot("counterfactual")
    pyplot.close("all")


def test_one_cluster_of_repeated_cross_sections_can_be_drawn():
    data = pd.concat([grid(8, 6)] * 5, ignore_index=True).rename(columns={"firm": "state"})
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    data = data.assign(firm=data.index, start=data.state.map({3: 4}))
    built = study(data, "y ~ 0 | state + year", treatment=None, onset="start")
    observed = built.fit(groups="state", inference=None).plot("counterfactual", entity=3).lines[0]
    assert_allclose(observed.get_ydata(), data[data.state == 3].groupby("year").y.mean())
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["counterfactual", "placebos"])
@pytest.mark.parametrize("left_out", ["(firm == 0) & (year >= 8)", "year >= 8", "year >= 6"])
def test_the_onset_is_drawn_at_its_date_if_the_periods_around_it_are_left_out(kind, left_out):
    data = with_one_factor(8).assign(start=lambda d: d.firm.map({0: 8}))
    kept = data[~(data.eval(left_out) & (data.year <= 10))]
    ax = study(kept, "y ~ 0 | firm + year", onset="start").fit(inference=None).plot(kind)
    (line,) = (line for line in ax.lines if line.get_label() == "Treatment onset")
    assert line.get_xdata()[0] == 7.5
    pyplot.close("all")


def test_spells_that_end_are_shaded():
    data = with_one_factor(4).assign(policy=lambda d: d.policy & d.year.isin([4, 5, 9]))
    att = study(data, "y ~ 0 | firm + year").fit(inference=None)
    assert [patch.get_x() for patch in att.plot("counterfactual", entity=0).patches] == [
        3.5,
        4.5,
        8.5,
    ]
    pyplot.close("all")


@ignoring(ife.IFEWarning)
def test_groups_of_cross_sections_whose_placebos_average_no_row():
    key = zlib.crc32(repr([("designs", "random")]).encode())  # a design of the study "oracle"
    rng = np.random.default_rng([0, 22, key, 943])
    records = oracle.compare(oracle.draw_design(rng), rng, reps=39, n_requests=4)
    assert records.request.nunique() == 4 and records.error.abs().max() < 1e-6
    assert (records.warned | (records.se > 0)).all()
