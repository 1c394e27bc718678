"""Onsets, labels, and the averages of an event study, against computations by hand."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import cautioned, ignoring
from matplotlib import pyplot
from numpy.testing import assert_allclose
from small_studies import FORMULA, gaps, staggered, study

import ifepanel as ife
from ifepanel._treatment.contributions import describe_weights


def kinds(result):
    return [caution.kind for caution in result.cautions]


@pytest.fixture(scope="module")
def data():
    return staggered(n=60, treated=24, effect=1.0).assign(event=lambda d: d.year - d.start)


@pytest.fixture(scope="module")
def att(data):
    return study(data).fit(reps=39)


def test_onset_can_replace_the_treatment(data, att):
    for never in (np.nan, 0):
        onset = data.start.where(data.start < 9999, never)
        other = study(data, treatment=None, onset=onset).fit(reps=39)
        assert_allclose(other.by("event").summary_frame(), att.by("event").summary_frame())
    with pytest.raises(ValueError, match="disagree"):
        study(data, onset=data.start + 1)
    with pytest.raises(ValueError, match="same in all"):
        study(data, treatment=None, onset=data.start + data.year % 2)


def test_a_subset_does_not_move_the_onsets(data):
    kept = (data.event != 0) & (data.event != -1)
    found = study(data, subset=kept).fit(inference=None).by("event", leads=0).params
    rest = data[kept]
    assert_allclose(
        found, gaps(rest, rest.policy == 1)[rest.policy == 1].groupby(rest.event).mean()
    )
    assert found.index[0] == 1


def test_an_onset_in_a_gap_is_reported_and_not_guessed(data):
    rest = data[(data.firm != 100) | (data.event != 0)]
    events = study(rest).fit(inference=None).by("event", leads=0)
    assert "unknown onset" in kinds(events) and events.summary_frame().clusters[1] == 23
    dated = study(rest, onset="start").fit(inference=None).by("event", leads=0)
    assert not dated.cautions and dated.summary_frame().clusters[1] == 24


def test_repeated_cross_sections_equal_the_panel_of_their_means():
    rng = np.random.default_rng(0)
    state, year, _ = np.indices((40, 8, 6)).reshape(3, -1)
    people = pd.DataFrame({"state": state, "year": year, "firm": np.arange(len(year))})
    people["start"] = np.where(state < 20, 4 + state % 2, np.nan)
    people["y"] = rng.normal(size=(40, 8))[state, year] + rng.normal(size=len(year))
    means = people.groupby(["state", "year"], as_index=False).mean().assign(firm=lambda d: d.state)
    of_people, of_means = (
        study(rows, "y ~ 0 | state + year", treatment=None, onset="start").fit(groups="state")
        for rows in (people, means)
    )
    first, second = (result.by("event", window=(-2, 2)) for result in (of_people, of_means))
    assert_allclose(first.params, second.params)
    assert_allclose(first.bse, second.bse, rtol=0.02)


@pytest.mark.parametrize("term", ["lead(policy)", "policy:x", "early"])
def test_a_regressor_made_from_the_treatment_is_refused(data, term):
    with pytest.raises(ValueError, match="leave out the treatment"), ignoring():
        study(data.assign(early=data.event >= -1), f"y ~ x + {term} | firm + year")


def test_one_untreated_period_identifies_no_loading():
    data = staggered(n=60, treated=0, rank=1).assign(
        policy=lambda d: (d.firm < 120) & (d.year > 1990)
    )
    att = study(data, f"{FORMULA} + factors(robust)").fit(inference=None)
    assert "unidentified loadings" in kinds(att)


def test_windows_bins_and_sums(data, att):
    whole, gap = att.by("event"), gaps(data, data.policy == 1)[data.policy == 1]
    window = att.by("event", window=(-2, 3))
    assert_allclose(window.params, whole.params.loc[-2:3])
    assert_allclose(window.bse, whole.bse.loc[-2:3])
    binned = att.by("event", bins=[0, 2, 4]).params
    assert list(binned.index) == ["0 to 1", "2 to 3", "4+"]
    assert_allclose(binned, gap.groupby((data.event // 2).clip(upper=2)).mean())
    sums, ones = window.cumulative(), np.tri(4)
    assert_allclose(sums.params, window.params.loc[0:].cumsum())
    assert_allclose(sums.cov_params(), ones @ window.cov_params().loc[0:, 0:] @ ones.T)


def test_a_balanced_sample_keeps_the_entities_that_span_the_window(data, att):
    frame = att.by("event", window=(0, 5), balanced=True).summary_frame()
    rows = (data.policy == 1) & (data.start <= 2004) & (data.event <= 5)
    assert_allclose(frame.estimate, gaps(data, data.policy == 1)[rows].groupby(data.event).mean())
    assert (frame.clusters == 16).all()


def test_derived_follows_the_delta_method(att):
    percent = att.derived({"percent": lambda b: 100 * (np.exp(b["ATT"]) - 1)})
    assert percent.bse["percent"] == pytest.approx(100 * np.exp(att.params.ATT) * att.bse.ATT)


def test_tests_by_label_agree_with_the_pvalues(att):
    events = att.by("event")
    assert events.diagnostics.df.nunique() > 2
    for label in (-1, 0, 7):
        assert events.t_test(f"event[{label}] = 0").pvalue == pytest.approx(events.pvalues[label])
        assert events.wald_test(pd.Series({label: 1})).pvalue == pytest.approx(
            events.pvalues[label]
        )
    difference = events.t_test("event[2] = event[0]")
    assert difference.effect[0] == pytest.approx(events.params[2] - events.params[0])
    with pytest.raises(ValueError, match="labels or constants"):
        events.t_test("2 - 1 = 0")


@pytest.mark.parametrize(
    ("by", "text"), [("cohort", "2004.0 = 2006"), ("event", "40 = 0"), ("event", "1.0 = 0")]
)
def test_a_misspelt_label_does_not_pass_for_a_constant(att, by, text):
    with ignoring(), pytest.raises(ValueError, match="looks like a label"):
        att.by(by).t_test(text)


def test_a_constant_is_not_read_as_a_label_among_text_labels(att):
    bins = att.by("event", leads=1, bins=[0, 1, 3])
    assert list(bins.params.index) == ["-1", "0", "1 to 2", "3+"]
    for label, estimate in bins.params.items():
        for constant in (0, -1):
            test = bins.t_test(f"event[{label}] = {constant}")
            assert_allclose(test.tvalue, (estimate - constant) / bins.bse[label])
    assert bins.t_test("3+ = 1 to 2").pvalue == bins.t_test([0, 0, -1, 1]).pvalue
    with pytest.raises(ValueError, match="labels or constants"):
        bins.t_test("1 to 2 = 0")


@pytest.mark.parametrize("last_firm", [158, 159])
def test_a_plain_array_gets_a_warning_if_the_subset_reorders_the_rows(data, last_firm):
    data = data.assign(size=data.firm % 2)
    kept = data[data.firm <= last_firm]
    expected = study(kept).fit(inference=None).by("size").params
    att = study(data, subset=kept.index).fit(inference=None)
    assert_allclose(att.by(kept["size"].to_numpy()).params, expected)
    fitted = study(data, subset=kept.index[::-1]).fit(inference=None)
    for att in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert_allclose(att.by(kept["size"]).params, expected)
        rows = att.counterfactual.index
        with pytest.warns(ife.IFEWarning, match=f"order that begins with {rows[0]!r}"):
            assert_allclose(att.by(data["size"][rows].to_numpy()).params, expected)


def test_a_date_in_a_hypothesis_can_be_written_as_it_is_printed(data):
    dated = data.assign(year=pd.to_datetime(data.year.astype(str)))
    by_time = study(dated).fit().by("time")
    first, second = by_time.params.index[-2:]
    for text in (f"{first} = {second}", f"{first.date()} = {second.date()}"):
        assert_allclose(by_time.t_test(text).effect, by_time.params[first] - by_time.params[second])


def test_an_event_study_says_how_far_absent_periods_move_event_time(data):
    def summary(data):
        att = study(data.drop(columns="event")).fit(inference=None)
        return " ".join(str(att.by("event").summary()).split())

    assert "periods that the data lack" not in summary(data)
    coded = data.assign(year=data.year + np.where(data.year > 2007, 88, 0))
    assert "from 2007 to 2096 it rises by 89" in summary(coded)


def test_a_placebo_notes_the_entities_that_it_leaves_out(data):
    att = study(data).fit(inference=None)
    history = 2002 - data.year.min()
    assert not att.placebo(history - 1).cautions
    (caution,) = att.placebo(history).cautions
    assert "leave out 8 treated entities" in caution.message


def test_a_space_in_a_hypothesis_is_not_part_of_a_label(data):
    groups = study(data).fit().by((data.firm % 3).map({0: "low", 1: "low ", 2: "high"}))
    difference = groups.params["low"] - groups.params["high"]
    assert_allclose(groups.t_test("low = high").effect, difference)


def test_labels_are_data(data):
    data = data.assign(cohort=data.firm % 2, sex=np.where(data.firm % 4 < 2, "f", "m"))
    att = study(data).fit(inference=None)
    with cautioned("ambiguous name"):
        assert list(att.by("cohort").params.index) == [2002, 2004, 2006]
    assert list(att.by(data.cohort).params.index) == [0, 1]
    assert list(att.by("sex^cohort").params.index) == ["f^0", "f^1", "m^0", "m^1"]
    table = ife.compare([att.by("event", window=(0, 2)), att.by("event", window=(-2, 1))])
    assert list(table.params.index) == ["-2", "-1", "0", "1", "2"]


def test_a_crossed_variable_can_be_missing_in_the_controls(data):
    data = data.assign(odd=data.firm % 2, wave=data.start.where(data.start < 9999))
    found = study(data).fit(reps=39).by("odd^wave")
    treated = data.policy == 1
    assert_allclose(
        found.params, gaps(data, treated)[treated].groupby([data.odd, data.wave]).mean()
    )
    assert (found.bse > 0).all()


def test_groups_that_would_share_a_label_are_refused(data):
    is_odd = data.firm % 2 == 1
    data = data.assign(
        first=np.where(is_odd, "a^b", "a"),
        second=np.where(is_odd, "c", "b^c"),
        mixed=is_odd.map({True: 1, False: "1"}),
    )
    att = study(data).fit(inference=None)
    for grouping in ("first^second", "mixed"):
        with pytest.raises(ValueError, match="would have the label"):
            att.by(grouping)


def test_a_dictionary_of_groups_is_refused_with_the_remedy(att):
    with pytest.raises(ValueError, match=r"data\['firm'\].map"):
        att.by({100: "a", 101: "b"})


def test_only_the_period_with_one_control_is_warned_of():
    data = staggered(n=61, treated=0)
    data["policy"] = (data.firm > 100) & (data.year >= np.where(data.firm <= 130, 2004, 2009))
    with cautioned("few controls"):
        warned = study(data).fit().by("time").diagnostics.warned
    assert list(warned[warned].index) == [2009]


def test_the_interval_of_a_ratio_has_length_without_events():
    data = staggered("poisson", treated=1)
    att = study(data.assign(y=data.y * (1 - data.policy)), family="poisson").fit()
    ratio, lower, upper = att.ratios().iloc[0]
    assert ratio == lower == 0 and upper > 0.05


@pytest.fixture(scope="module")
def one():
    data = staggered(n=25, treated=0)
    data["policy"] = (data.firm == 100) & (data.year >= 2005)
    data["y"] += 2.0 * data.policy
    return data, study(data).fit()


def test_bounds_widen_by_the_largest_backdated_effect(one):
    data, att = one
    backdated = []
    for start in 2000 - att.bounds().backdated.index:
        hidden = (data.firm == 100) & (data.year >= start)
        backdated.append(gaps(data, hidden)[hidden & (data.year < start + 5)].mean())
    bounds, (lower, upper) = att.bounds((0, 1.5)), att.conf_int().iloc[0]
    bias = np.abs(backdated).max()
    assert start == 1995 and bounds.breakdown == pytest.approx(lower / bias)
    expected = [[lower, upper], [lower - 1.5 * bias, upper + 1.5 * bias]]
    assert_allclose(bounds.summary_frame()[["lower", "upper"]], expected)
    with pytest.raises(ValueError, match="too few untreated periods"):
        study(data[data.year > 1997]).fit().bounds()


@pytest.mark.parametrize("firms", [[100], range(100, 125)])
def test_periods_left_out_after_the_onset_count_in_the_backdated_horizon(one, firms):
    data, formula = one[0], "y ~ 0 | firm + year"
    att = study(data, formula).fit(reps=19)
    whole = att.by("event", window=(3, 4), bins=[3]).bounds().backdated.iloc[:, 0]
    thinned = study(data, formula, subset=~(data.firm.isin(firms) & data.year.between(2005, 2007)))
    backdated = thinned.fit(reps=19).bounds().backdated
    assert backdated.index.equals(whole.index)
    assert_allclose(backdated, whole)


def test_backdating_keeps_half_of_a_long_history():
    data = ife.datasets.simulate(20, 30, family="linear", n_factors=0, rng=0)
    data = data.rename(columns={"entity": "firm", "time": "year"})
    data["policy"] = (data.firm == 1) & (data.year > data.year.max() - 3)
    # The latest backdating leaves 24 periods, so the earliest leaves 12.
    assert study(data).fit(reps=19).bounds().backdated.index.tolist() == [0, 3, 6, 9, 12]


def test_placebo_paths_equal_refits(one):
    data, att = one
    paths, late, ratios = att.placebo_paths(), data.year >= 2005, {}
    for firm in data.firm.unique():
        gap = gaps(data, late & data.firm.isin([100, firm]))[data.firm == firm]
        ratios[firm] = np.sqrt((gap[late] ** 2).mean() / (gap[~late] ** 2).mean())
        shown = paths.gaps[100] if firm == 100 else paths.placebo_gaps[100][firm]
        assert_allclose(shown, gap, atol=1e-6)
    assert paths.rank[100] == pd.Series(ratios).rank(ascending=False)[100]
    assert paths.pvalue[100] == paths.rank[100] / 25


def test_every_result_is_saved_whole(one):
    att = one[1]
    events = att.by("event", window=(-2, 3))
    derived = att.derived({"twice": lambda b: 2 * b["ATT"]})
    tables = [events, events.cumulative(), att.by("event", bins=[0, 2]), derived, att.covariates()]
    for result in [*tables, att.bounds(), att.placebo_paths()]:
        result.save(file := io.BytesIO())
        again = type(getattr(result, "_results", result)).load(io.BytesIO(file.getvalue()))
        assert str(again.summary()) == str(result.summary())
    assert pickle.loads(pickle.dumps(events)).control_weights.equals(events.control_weights)
    assert ife.compare(tables).params.shape[1] == len(tables)


def test_figures_show_the_numbers(one, att):
    data, single = one
    observed, imputed = single.plot("counterfactual", entity=100).lines[:2]
    assert_allclose(observed.get_ydata(), data.y[data.firm == 100])
    assert_allclose(imputed.get_ydata(), single.counterfactual[data.firm == 100])
    heights = [bar.get_height() for bar in single.plot("weights").containers[1]]
    assert_allclose(heights, single.period_weights)
    assert_allclose(single.plot("placebos").lines[0].get_ydata(), single.placebo_paths().gaps[100])
    counts = [text.get_text() for text in att.by("event", leads=0).plot().texts[:-1]]
    assert counts == ["24"] * 4 + ["16"] * 2 + ["8"] * 2
    pyplot.close("all")


def test_entities_that_leave_the_average_do_not_move_the_counterfactual():
    data = staggered(n=40, treated=9)
    data["y"] = 100.0 * (data.start == 2002) + 0.01 * data.y
    lines = study(data).fit(inference=None).plot("counterfactual").lines
    assert np.ptp(lines[1].get_ydata()) < 1
    pyplot.close("all")


def test_a_cluster_that_is_fitted_exactly_is_not_ranked(one):
    data = one[0]
    paths = study(data[(data.firm < 122) | (data.year >= 2004)]).fit().placebo_paths()
    assert paths.summary_frame().clusters[100] == 22
    alone = study(data[(data.firm > 100) | (data.year >= 2004)]).fit().placebo_paths()
    assert np.isnan(alone.rank[100])


def test_placebo_paths_are_drawn_by_true_event_time():
    data = staggered(treated=2).assign(event=lambda d: d.year - d.start)
    data = data.assign(y=data.y + 50 * (data.event == 3))[data.event != 0]
    lines = study(data, onset="start").fit(reps=19).plot("placebos").lines
    peaks = [line.get_xdata()[np.nanargmax(line.get_ydata())] for line in lines if line.zorder == 3]
    assert peaks == [3, 3]
    pyplot.close("all")


def test_bounds_need_half_of_each_estimates_weight():
    data = staggered(treated=0)
    data["policy"] = (data.firm < 104) & (data.year >= np.where(data.firm == 100, 2006, 1996))
    breakdown = study(data).fit(reps=19).by("cohort").bounds().largest_backdated
    assert breakdown.isna().to_dict() == {1996: True, 2006: False}


def test_a_balanced_sample_is_described_and_drawn_as_it_is(att):
    balanced = att.by("event", window=(0, 5), balanced=True)
    assert "Treated entities,16" in ife.compare([balanced]).as_csv()
    observed, imputed = balanced.plot("counterfactual").lines[:2]
    distance = pd.Series(observed.get_ydata() - imputed.get_ydata(), observed.get_xdata())
    assert_allclose(distance.loc[0:5], balanced.params)
    pyplot.close("all")


def test_a_test_can_be_printed(att):
    assert "c0" in str(att.t_test("ATT = 0")) and "F test" in str(att.wald_test("ATT = 0"))


def test_an_onset_just_after_a_periods_end_does_not_treat_that_period(data, att):
    dated = data.assign(year=pd.to_datetime(data.year.astype(str) + "-12-31"))
    onset = pd.to_datetime(data.start.astype(str).where(data.start < 9999), format="%Y")
    found = study(dated, treatment=None, onset=onset).fit(inference=None)
    assert found.params["ATT"] == pytest.approx(att.params["ATT"])


def test_weights_by_label_work_for_text(data):
    groups = study(data.assign(sex=np.where(data.firm % 2, "f", "m"))).fit(reps=19).by("sex")
    assert groups.t_test(pd.Series({"m": 1, "f": -1})).pvalue == groups.t_test("m = f").pvalue


@pytest.mark.parametrize("types", [("f8", "f4"), ("f4", "f8")])
def test_fractional_onsets_match_periods_that_are_rounded_differently(data, types):
    months = data.assign(
        year=(2019 + (data.year - 1990) / 12).astype(types[0]),
        start=(2019 + (data.start - 1990) / 12).astype(types[1]),
    )
    att = study(months, treatment=None, onset="start").fit(inference=None)
    assert att.params["ATT"] == pytest.approx(gaps(data, data.policy == 1)[data.policy == 1].mean())


def test_the_summary_gives_the_unit_of_event_time_after_periods_are_left_out(data, att):
    biennial = study(data, subset=data.year % 2 == 0).fit(inference=None).by("event", leads=0)
    assert "as from 1990 to 1992" in " ".join(str(biennial.summary()).split())
    assert "unit of event time" not in str(att.by("event", leads=0).summary())


def test_a_column_or_offset_switched_by_the_treatment_is_refused(data):
    data = data.assign(untreated_x=data.x * (1 - data.policy), copy=data.policy)
    for formula, options in (("y ~ untreated_x | firm + year", {}), (FORMULA, {"offset": "copy"})):
        with pytest.raises(ValueError, match="derived from it"):
            study(data, formula, **options)


def test_cumulative_effects_warn_of_a_missing_event_time():
    data = staggered(n=60, treated=20).eval("policy = firm < 120 and year >= 2002")
    events = study(data, subset=data.year != 2004).fit().by("event", leads=0)
    with cautioned("missing event times"):
        events.cumulative()


def test_states_that_leave_the_average_of_cross_sections_cause_no_jump():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"state": rng.integers(0, 25, 4000), "year": rng.integers(1, 15, 4000)})
    data["start"] = data.state.map({0: 11, 10: 12, 20: 12})
    data["y"] = data.state + 2.0 * (data.year >= data.start) + 0.01 * rng.normal(size=4000)
    built = study(
        data.assign(firm=data.index), "y ~ 0 | state + year", treatment=None, onset="start"
    )
    observed, imputed = built.fit(groups="state", inference=None).plot("counterfactual").lines[:2]
    assert np.ptp(imputed.get_ydata()) < 0.1
    assert_allclose(observed.get_ydata()[-4:] - imputed.get_ydata()[-4:], 2, atol=0.05)
    pyplot.close("all")


def test_grouping_a_placebo_warns_that_it_groups_the_real_effects(att):
    with pytest.warns(ife.IFEWarning, match="real treatment"):
        groups = att.placebo(1).by("cohort")
    assert groups.params.equals(att.by("cohort").params)


def test_any_result_gives_the_whole_studys_pretrend_test(att):
    assert att.by("cohort").pretrend_test().equals(att.by("event").pretrend_test())


def test_a_subset_does_not_turn_an_onset_of_zero_into_never():
    firm, year = np.indices((30, 10)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year})
    data["start"] = np.select([firm < 5, firm < 15], [0, 5], np.nan)
    data["y"] = (year >= data.start) * (1 + year - data.start.fillna(0))
    options = {"treatment": None, "onset": "start", "subset": data.year >= 1}
    with ignoring(ife.IFEWarning):
        att = study(data, "y ~ 0 | firm + year", **options).fit(inference=None)
    assert att.params["ATT"] == pytest.approx(3.0)


def test_sums_and_functions_of_a_balanced_sample_draw_its_entities(att):
    balanced = att.by("event", window=(0, 4), balanced=True)
    expected = balanced.plot("counterfactual").lines[0].get_ydata()
    assert not np.allclose(expected[:3], att.plot("counterfactual").lines[0].get_ydata()[:3])
    for other in (balanced.cumulative(), balanced.derived({"change": lambda b: b[1] - b[0]})):
        assert_allclose(other.plot("counterfactual").lines[0].get_ydata(), expected)
        with pytest.raises(ValueError, match="only for average treatment effects"):
            other.bounds()
    pyplot.close("all")


def test_a_year_without_an_estimate_is_not_read_as_a_constant(att):
    cohorts = att.by("cohort")
    with pytest.raises(ValueError, match="2003 looks like a label"):
        cohorts.t_test("2002 = 2003")
    statistic = (cohorts.params[2002] - 2003) / cohorts.bse[2002]
    assert_allclose(cohorts.t_test("2002 = 2003.0").tvalue, statistic)


def test_coefficients_beside_shrunken_factors_carry_a_warning(data, att):
    assert not att.covariates().cautions
    with cautioned("biased coefficients"):
        coefficients = study(data, FORMULA + " + factors(robust)").fit(reps=19).covariates()
    assert coefficients.diagnostics.warned.all()


def test_placebo_paths_ignore_an_entity_that_cannot_be_imputed():
    data = staggered(n=40, treated=2, effect=1.0).assign(state=lambda d: d.firm // 2)
    always = data[data.firm == 100].assign(firm=99, policy=1, y=50.0)
    with ignoring(ife.IFEWarning):
        expected, found = (
            study(rows).fit(groups="state", reps=19).placebo_paths().summary_frame()
            for rows in (data, pd.concat([data, always], ignore_index=True))
        )
    assert_allclose(found, expected)


def test_the_summary_names_large_negative_weights():
    weights = pd.DataFrame({"ATT": [0.1, 0.2, 0.3, 0.4, 0.9, -0.95]}, list("abcdef"))
    (sentence,) = describe_weights(weights.rename_axis("firm"), weights.iloc[:0])
    assert "f (-0.950), e (0.900)" in sentence


def test_chained_shares_stay_within_their_limits_and_are_named_as_shares():
    firm, year = np.indices((30, 20)).reshape(2, -1)
    start = np.select([firm < 4, firm < 8], [4, 18], np.nan)
    log_odds = np.where(firm < 4, -4, 0) + 0.3 * year
    data = pd.DataFrame({"firm": firm, "year": year, "start": start, "n": 10_000})
    data["y"] = np.round(data.n / (1 + np.exp(-log_odds)))
    options = {"treatment": None, "onset": "start", "family": "logit", "trials": "n"}
    ax = study(data, "y ~ 0 | firm + year", **options).fit(inference=None).plot("counterfactual")
    imputed = ax.lines[1].get_ydata()
    assert imputed.min() > 0 and imputed.max() < 1 and (np.diff(imputed) > 0).all()
    assert ax.get_ylabel().startswith("y / n")
    pyplot.close("all")


def test_a_long_bin_before_the_onset_says_which_entities_it_lacks(data, att):
    history = int(-data.event[data.start == 2002].min())
    assert "not imputed" not in kinds(att.by("event", bins=[1 - history, 0]))
    longer = att.by("event", bins=[-history, 0])
    assert "not imputed" in kinds(longer)
    assert longer.summary_frame().clusters.tolist() == [16, 24]
    whole = att.by("event", bins=[-99, 0])
    assert "not imputed" in kinds(whole)
    assert whole.params.index.tolist() == ["0+"]
