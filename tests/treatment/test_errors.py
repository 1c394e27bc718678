"""The errors of treatment effects, and what is done with the results."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from causaldata import texas
from helpers import allowing_cautions, cautioned, ignoring, only_cautioned, public
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from small_studies import FORMULA, gaps, staggered, study

import ifepanel as ife


def test_the_jackknife_is_close_to_a_loop_over_fits():
    data = staggered(n=40, treated=18, effect=1.0)
    att, errors = study(data).fit(), []
    for firm in data.firm.unique():
        rest = data[data.firm != firm]
        errors.append(gaps(rest, rest.policy == 1)[rest.policy == 1].mean())
    treated, controls = (
        rows.groupby(data.firm).sum()
        for rows in (data.policy, (1 - data.policy) * (data.year >= 2002))
    )
    shares = np.where(treated > 0, treated / treated.sum(), controls / controls.sum())
    assert att.inference == "jackknife"
    # The two agree to first order, and differ in how they allow for leverage.
    exact = np.sqrt((1 - shares) @ (errors - np.mean(errors)) ** 2)
    assert att.bse["ATT"] == pytest.approx(exact, rel=0.01)


def test_one_treated_entity_gets_the_spread_of_the_controls_gaps():
    data = staggered(n=40, treated=1)
    att, late = study(data).fit(), data.year >= data.start.min()
    errors = [
        gaps(data, late & data.firm.isin([100, firm]))[late & (data.firm == firm)].mean()
        for firm in range(101, 140)
    ]
    assert att.inference == "placebo" and att.diagnostics.df["ATT"] == 37
    assert att.bse["ATT"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.3)


def test_controls_take_on_the_treated_entitys_gaps():
    data = staggered(n=60, treated=0)
    data["policy"] = (data.firm == 100) & (data.year >= 2001)
    att = study(data[(data.firm > 100) | (data.year >= 2000)]).fit()
    assert att.bse["ATT"] == pytest.approx(np.sqrt(1 + 1 / 9), rel=0.3)  # not sqrt(1/11 + 1/9)


def test_placebo_errors_follow_the_treated_entitys_noise():
    data = staggered(n=60, treated=0)
    data["y"] = (data.y - 0.5 * data.x) * np.exp((data.firm - 130) / 20)
    small, large = (
        study(data, treatment=(data.firm == firm) & (data.year > 2005)).fit() for firm in (115, 155)
    )
    assert large.bse["ATT"] / small.bse["ATT"] == pytest.approx(np.exp(2), rel=0.5)


@pytest.mark.parametrize(("treated", "groups"), [(1, None), (4, None), (20, None), (6, "state")])
def test_intervals_and_bands_cover(treated, groups):
    found = []
    for seed in range(40):
        data = staggered(n=66, treated=treated, seed=seed).assign(
            state=lambda d: (d.firm - 100) // 3
        )
        if groups:
            trends = np.random.default_rng(seed).normal(size=22)
            data["y"] += trends[data.state] * (data.year - 2000) / 10
        att = study(data).fit(groups=groups, reps=39, n_jobs=1)
        events = att.by("event", leads=2)
        band = events.summary_frame(0.1)
        inside = (band.band_lower < 0) & (band.band_upper > 0)
        found.append([att.pvalues["ATT"], inside.all(), events.pretrend_test().pvalue])
    pvalues, inside, pretrends = np.transpose(found)
    most = stats.binom.ppf(0.995, 40, 0.1)
    assert max((pvalues < 0.1).sum(), (pretrends < 0.1).sum(), 40 - inside.sum()) <= most
    assert np.median(pvalues) < 0.75  # and not by being long


def test_anticipation_is_found_and_the_band_is_the_wider():
    data = staggered(effect=2.0)
    data["y"] += 2.0 * (data.year == data.start - 1)
    att = study(data).fit(reps=59)
    events = att.by("event")
    frame = events.summary_frame()
    assert events.pretrend_test().pvalue < 0.05 and att.placebo(1).pvalues["Placebo"] < 0.05
    assert (frame.band_upper > frame.upper).all() and frame.lower[-1] > 0
    assert "Joint test that the 5 pre-trends" in str(events.summary())


def test_each_average_gets_the_errors_that_suit_it():
    data = staggered(n=60, treated=20)
    data.loc[(data.firm == 100) & (data.year >= 1997), "policy"] = 1
    att = study(data).fit(reps=39)
    events = att.by("event", leads=0)
    assert (att.inference, events.inference) == ("jackknife", "jackknife and placebo")
    assert events.summary_frame().clusters[12] == 1 and events.bse[12] > 2.5 * events.bse[0]
    with cautioned("few clusters"):
        assert np.isnan(study(data).fit(inference="jackknife").by("event", leads=0).bse[12])


def test_few_controls_are_pointed_out():
    with cautioned("few controls"):
        study(staggered(n=10, treated=2)).fit()
    with cautioned("few controls"), only_cautioned("not imputed"):
        assert study(staggered(n=9, treated=9)).fit().diagnostics.warned.all()
    with pytest.raises(ValueError, match="never-treated ones"):
        study(staggered(n=4, treated=1)).fit(inference="placebo")


@pytest.mark.parametrize("treated", [3, 18])
def test_workers_change_no_number(treated):
    built = study(
        staggered("poisson", 44, treated, rank=1), f"{FORMULA} + factors(robust)", family="poisson"
    )
    assert (
        built.fit(reps=45, n_jobs=1)
        .summary_frame()
        .equals(built.fit(reps=45, n_jobs=2).summary_frame())
    )


def test_results_are_saved_compared_and_tested():
    data = staggered(effect=1.0).rename(index="row-{}".format)
    att = study(data, f"{FORMULA} + factors(robust)").fit(reps=19)
    again = pickle.loads(pickle.dumps(att))
    assert again.by("cohort").summary_frame().equals(att.by("cohort").summary_frame())
    assert again.by(data.g).params.equals(att.by("g").params)
    att.save(file := io.BytesIO(), remove_data=True)
    stripped = ife.TreatmentResults.load(io.BytesIO(file.getvalue()))
    assert b"row-" not in file.getvalue() and str(stripped.summary()) == str(att.summary())
    with pytest.raises(ValueError, match="needs the data"):
        stripped.by("event")
    table = ife.compare({"All": att, "Cohorts": att.by("cohort")})
    assert (
        list(table.params.index) == ["ATT", "2002", "2004", "2006"]
        and "placebo" in table.as_latex()
    )
    assert "2004" in str(att.by("cohort").summary2())
    assert att.t_test("ATT = 0").pvalue == pytest.approx(att.pvalues["ATT"])


@pytest.mark.parametrize("labels", [lambda year: year, "{}Q1".format])
@pytest.mark.parametrize("treated", [1, 6])
def test_plots_show_the_numbers(labels, treated):
    data = staggered(treated=treated).assign(year=lambda d: d.year.map(labels))
    att = (built := study(data)).fit(reps=19)
    assert (built.plot().images[0].get_array() == 2).sum() == data.policy.sum()
    observed, imputed = (line.get_ydata() for line in att.plot("counterfactual").lines[:2])
    events = att.by("event", leads=0).params
    assert_allclose((observed - imputed)[-len(events) :], events)
    assert_allclose(att.plot().lines[0].get_ydata(), events)
    assert_allclose(att.by("time").plot().lines[0].get_ydata(), att.by("time").params)
    pyplot.close("all")


def test_refits_that_run_off_are_pointed_out():
    data = public("castle")
    ids = {"treatment": "post", "entity": "state", "family": "poisson", "exposure": "population"}
    with ignoring(ife.IFEWarning):
        events = study(data, "homicide_c ~ 0 | state + year + factors(1)", **ids).fit().by("event")
    assert (
        "unstable refits" in [caution.kind for caution in events.cautions]
        and np.isfinite(events.bse).all()
    )


def mean_error(simulate, formula, count=12, **options):
    """Return the root mean squared standard error of the ATT in a few outcomes."""
    studies = (study(simulate(np.random.default_rng(seed)), formula) for seed in range(count))
    return np.sqrt(np.mean([built.fit(reps=39, **options).bse["ATT"] ** 2 for built in studies]))


def test_placebos_keep_to_the_treated_subgroup():
    firm, year = np.indices((300, 8)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "state": firm // 10, "sex": firm % 2})
    data["policy"] = (data.state < 2) & (data.sex == 1) & (year >= 4)

    def simulate(rng):
        shocks = rng.normal(size=(30, 2, 8))[data.state, data.sex, year]
        return data.assign(y=shocks + rng.normal(size=len(data)))

    found = mean_error(simulate, "y ~ 0 | firm + state^year + sex^year", groups="state")
    assert 0.8 < found / np.sqrt(2 * (1 + 1 / 5) * (1 / 4 + 1 / 4) * (1 / 2 + 1 / 28)) < 1.5


def test_placebos_allow_for_a_trend_that_only_the_treated_determine():
    firm, year = np.indices((40, 12)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm < 4) & (year >= 6)})
    data["trend"] = (firm < 4) * year
    with cautioned("unlike placebos"):
        found = mean_error(
            lambda rng: data.assign(y=rng.normal(size=480)), "y ~ trend | firm + year"
        )
    extrapolation = 6**2 / 17.5  # six periods ahead, over the squares of six periods
    assert 0.8 < found / np.sqrt((2 / 6 + extrapolation) * (1 / 4 + 1 / 36)) < 1.5


@pytest.mark.parametrize("formula", ["y ~ group | year", "y ~ 0 | group + year"])
def test_placebos_allow_for_a_level_that_only_the_treated_have(formula):
    firm, year = np.indices((40, 12)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm < 2) & (year >= 6)})
    data["group"] = 1 * (firm < 2)

    def simulate(rng):
        return data.assign(y=5 * rng.normal(size=40)[firm] + rng.normal(size=480))

    with cautioned("unlike placebos"):
        found = mean_error(simulate, formula)
    assert 0.8 < found / np.sqrt(2 / 6 * (1 / 2 + 1 / 38)) < 1.5


def test_dummies_for_every_entity_give_the_standard_error_of_their_effects():
    data = staggered(n=15, treated=2)
    absorbed = study(data, "y ~ 0 | firm[year] + year").fit(reps=39)
    trends = {f"trend{firm}": (data.firm == firm) * (data.year - 2000) for firm in range(100, 114)}
    dummies = study(data.assign(**trends), f"y ~ {' + '.join(trends)} | firm + year").fit(reps=39)
    assert_allclose(dummies.bse, absorbed.bse, rtol=0.15)


def test_one_noisy_treated_entity_among_equal_controls():
    firm, year = np.indices((40, 30)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm == 0) & (year >= 20)})
    scale = np.where(firm == 0, 3.0, 1.0)
    found = mean_error(
        lambda rng: data.assign(y=scale * rng.normal(size=1200)), "y ~ 0 | firm + year"
    )
    assert 0.8 < found / np.sqrt((9 + 1 / 39) * (1 / 20 + 1 / 10)) < 1.5


@pytest.mark.parametrize("ratio", [0.5, 3.0])
def test_the_interval_of_a_common_ratio_follows_the_noise(ratio):
    firm, year = np.indices((60, 10)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm % 2 == 0) & (year >= 5)})
    mean = 20 * np.exp(firm / 30)
    counts = (np.random.default_rng(k).poisson(mean * ratio**data.policy) for k in range(10))
    ends = [
        study(data.assign(y=y), "y ~ 0 | firm + year", family="poisson").fit().ratios().iloc[0]
        for y in counts
    ]
    found = np.mean([np.log(end.upper / end.lower) for end in ends]) / 4
    # The log of a ratio of four Poisson totals has the sum of their inverses as its variance.
    assert found == pytest.approx(np.sqrt((3 + 1 / ratio) / mean[data.policy].sum()), rel=0.2)


def test_cross_sections_without_clusters_get_a_warning():
    state, year, _ = np.indices((10, 6, 8)).reshape(3, -1)
    data = pd.DataFrame({"state": state, "year": year, "firm": np.arange(len(year))})
    data = data.assign(policy=(state < 5) & (year > 2), y=np.random.default_rng(0).normal(size=480))
    with cautioned("dependence"):
        study(data, "y ~ 0 | state + year").fit()


@pytest.mark.parametrize("method", ["t_test_pairwise", "wald_test_terms"])
def test_tests_of_terms_refuse_with_the_remedy(method):
    att = study(staggered()).fit(inference=None)
    with pytest.raises(ValueError, match="no terms"):
        getattr(att, method)("ATT")


@pytest.mark.parametrize("weight", [0.1, 100.0])
def test_weights_that_jump_at_the_onset_get_a_warning_and_change_no_standard_error(weight):
    data = staggered(treated=1)
    with cautioned("changing weights"):
        att = study(data.assign(w=np.where(data.policy, weight, 1.0)), weights="w").fit()
    assert_allclose(att.bse, study(data).fit().bse, rtol=1e-4)
    growing = data.assign(w=data.firm * 1.3 ** (data.year - 1990))
    assert not study(growing, weights="w").fit().cautions


def test_a_handful_of_donors_does_not_stand_for_many_sparse_controls():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(1600), 16)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": 1 * (firm < 5) * (year >= 11)})
    data = data[(firm < 12) | (year % 5 == firm % 5)]  # seven controls are observed throughout
    dummies = pd.get_dummies(data[["firm", "year"]].astype(str), dtype=float).to_numpy()
    treated = data.policy.to_numpy() == 1
    on_controls = dummies[treated].mean(axis=0) @ np.linalg.pinv(dummies[~treated])
    exact = 1 / treated.sum() + on_controls @ on_controls
    results = [
        study(data.assign(y=rng.normal(size=len(data))), "y ~ 0 | firm + year").fit(reps=19)
        for _ in range(10)
    ]
    assert all(att.inference != "placebo" for att in results)
    assert 0.8 < np.sqrt(np.mean([att.bse["ATT"] ** 2 for att in results]) / exact) < 1.5


def test_placebos_in_small_counts_give_the_largest_entity_its_variance():
    firm, year = np.indices((40, 10)).reshape(2, -1)
    sizes, drift = np.geomspace(3000, 20, 40), 0.04
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm == 0) & (year >= 7)})

    def standard_error(rng):
        walks = np.cumsum(drift * rng.normal(size=(40, 10)), axis=1).ravel()
        counts = rng.poisson(sizes[firm] * np.exp(walks))
        built = study(data.assign(y=counts), "y ~ 0 | firm + year", family="poisson")
        return built.fit(reps=39).bse["ATT"]

    found = np.sqrt(np.mean([standard_error(np.random.default_rng(k)) ** 2 for k in range(16)]))
    # To first order, this is a difference in differences of logs, with controls weighted by size.
    contrast = np.where(np.arange(10) < 7, -1 / 7, 1 / 3)
    of_drift = drift**2 * np.sum(np.cumsum(contrast[::-1]) ** 2)
    variances = of_drift + contrast @ contrast / sizes
    weights = np.append(1, sizes[1:] / sizes[1:].sum())
    assert 0.8 < found / (sizes[0] * np.sqrt(weights**2 @ variances)) < 1.5


def test_one_donor_without_earlier_events_does_not_set_the_standard_error():
    data = texas.load_pandas().data.eval("policy = (state == 'Texas') & (year >= 1993)")
    ids = {"entity": "state", "family": "poisson"}
    # Vermont counts no black male prisoner before 1993, and about 35 a year from then on.
    found, expected = (
        study(rows, "bmprison ~ 0 | state + year", **ids).fit(rng=0).bse["ATT"]
        for rows in (data, data[data.state != "Vermont"])
    )
    assert found == pytest.approx(expected, rel=0.2)


def test_placebos_allow_for_treated_entities_that_fill_most_of_their_region():
    firm, year = np.indices((100, 10)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "region": firm // 20})
    data["policy"] = (firm < 14) & (year >= 7)
    formula = "y ~ 0 | firm + region^year"
    found = mean_error(lambda rng: data.assign(y=rng.normal(size=1000)), formula, count=4)
    assert 0.8 < found / np.sqrt((1 / 14 + 1 / 6) * (1 / 3 + 1 / 7)) < 1.5


def test_a_cumulative_effect_keeps_the_placebos_negative_correlations():
    firm, year = np.indices((40, 24)).reshape(2, -1)
    growth = np.diff(np.random.default_rng(0).normal(size=(40, 25))).ravel()
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm < 2) & (year >= 12)})
    att = study(data.assign(y=growth), "y ~ 0 | firm + year").fit(rng=0)
    total = att.by("event", leads=0).cumulative().summary_frame().iloc[-1]
    assert total.estimate == pytest.approx(12 * att.params["ATT"])
    assert total.std_err == pytest.approx(12 * att.bse["ATT"], rel=0.25)


def test_gaps_in_the_controls_do_not_inflate_a_difference_between_event_times():
    firm, year = np.indices((40, 16)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm < 3) & (year >= 10)})
    is_seen = (np.random.default_rng(0).random(len(data)) > 0.35) | (firm < 3)

    def variance(rng):
        walks = np.cumsum(rng.normal(size=(40, 16)), axis=1).ravel()
        att = study(data.assign(y=walks)[is_seen], "y ~ 0 | firm + year").fit(reps=39)
        step = pd.Series({1: 1, 0: -1})
        return att.by("event", window=(0, 1)).t_test((step, 0.0)).sd.item() ** 2

    found = np.sqrt(np.mean([variance(np.random.default_rng(seed)) for seed in range(6)]))
    # The mean of three steps has a variance of 1/3, and the controls add about 0.1.
    assert 0.8 < found / np.sqrt(1 / 3 + 0.1) < 1.5


def test_a_ratios_interval_does_not_take_a_fall_in_counts_for_less_noise():
    firm, year = np.indices((50, 8)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm < 6) & (year >= 6)})

    def log_length(rng):
        counts = rng.poisson(np.where(data.policy, 20, 100))
        built = study(data.assign(y=counts), "y ~ 0 | firm + year", family="poisson")
        _, lower, upper = built.fit(reps=39).ratios().iloc[0]
        return np.log(upper / lower)

    found = np.mean([log_length(np.random.default_rng(seed)) for seed in range(8)])
    # The log ratio's variance is the sum of the inverse totals of its four groups.
    exact = 2 * 1.96 * np.sqrt(1 / 240 + 1 / 3600 + 1 / 8800 + 1 / 26400)
    assert 0.9 < found / exact < 1.5


@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_controls_with_rare_outcomes_do_not_inflate_a_placebo_standard_error(family):
    firm, year = np.indices((40, 14)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm == 0) & (year >= 11)})
    mean = np.append(0.5, np.geomspace(0.03, 0.9, 39))[firm]

    def variance(rng):
        outcomes = rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean)
        built = study(data.assign(y=outcomes), "y ~ 0 | firm + year", family=family)
        return built.fit(reps=39).bse["ATT"] ** 2

    found = np.sqrt(np.mean([variance(np.random.default_rng(seed)) for seed in range(30)]))
    of_a_row = 0.5 if family == "poisson" else 0.25
    assert 0.8 < found / np.sqrt(of_a_row * (1 / 3 + 1 / 11) * (1 + 0.5 / mean[::14].sum())) < 1.5


def test_a_difference_within_a_cluster_does_not_take_smaller_donors_correlation():
    sizes = np.append(16, np.geomspace(2, 24, 29).round()).astype(int)
    firm, year = np.indices((sizes.sum(), 8)).reshape(2, -1)
    state = np.repeat(np.arange(30), sizes)[firm]
    data = pd.DataFrame({"firm": firm, "year": year, "state": state, "half": firm % 2})
    data["policy"] = (state == 0) & (year >= 6)

    def variance(rng):
        y = 2 * rng.normal(size=(30, 8))[state, year] + rng.normal(size=len(data))
        att = study(data.assign(y=y), "y ~ 0 | firm + year").fit(groups="state", reps=39)
        return att.by("half").t_test([1, -1]).sd.item() ** 2

    found = np.sqrt(np.mean([variance(np.random.default_rng(seed)) for seed in range(10)]))
    assert 0.8 < found / np.sqrt(2 / 8 * (1 / 2 + 1 / 6)) < 1.5


def test_weights_by_label_are_never_read_by_position():
    cohorts = study(staggered()).fit(reps=19).by("cohort")
    weights = pd.Series({2006: -1, 2002: 1})
    expected = cohorts.params[2002] - cohorts.params[2006]
    for form in (weights, [weights], pd.DataFrame([weights]), (weights, 0)):
        assert cohorts.t_test(form).effect.item() == pytest.approx(expected)
    with pytest.raises(ValueError, match="2007"):
        cohorts.t_test(pd.Series({2002: 1, 2004: 0, 2007: -1}))


def test_an_offset_that_lags_the_treatment_is_refused():
    data = staggered().assign(later=lambda d: 1.0 * (d.year > d.start))
    with pytest.raises(ValueError, match="offset"):
        study(data, "y ~ x + offset(later) | firm + year")


@pytest.mark.parametrize("ratio", [0.0, 0.2, 3.0])
def test_a_counts_jackknife_measures_the_counterfactuals_error_whatever_the_effect(ratio):
    firm, year = np.indices((150, 10)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm < 50) & (year >= 3)})

    def variance(rng):
        counts = rng.poisson(30 * np.where(data.policy, ratio, 1))
        built = study(data.assign(y=counts), "y ~ 0 | firm + year", family="poisson")
        return built.fit().bse["ATT"] ** 2

    found = np.sqrt(np.mean([variance(np.random.default_rng(seed)) for seed in range(6)]))
    assert found == pytest.approx(np.sqrt(30 * (1 / 3 + 1 / 7) * (1 / 50 + 1 / 100)), rel=0.15)


def test_an_exposure_that_grows_only_in_the_treated_gets_a_warning():
    firm, year = np.indices((40, 12)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm < 3) & (year >= 7)})
    data["size"] = np.where(firm < 3, 1.3 ** (year - 9.0), 1)
    data["y"] = np.random.default_rng(0).poisson(5000 * data["size"])
    built = study(data, "y ~ 0 | firm + year", family="poisson", exposure="size")
    with cautioned("changing weights"):
        built.fit(reps=19)


@pytest.mark.parametrize(("loading", "warns"), [(0.5, False), (8.0, True)])
def test_a_counterfactual_far_outside_the_controls_gets_a_warning(loading, warns):
    rng = np.random.default_rng(0)
    firm, year = np.indices((30, 20)).reshape(2, -1)
    loadings = np.append(loading, np.linspace(-2, 2, 29))
    y = loadings[firm] * rng.normal(size=20)[year] + 0.3 * rng.normal(size=600)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm == 0) & (year >= 15), "y": y})
    with allowing_cautions("extrapolation"):
        att = study(data, "y ~ 0 | firm + year + factors(1)").fit(factors_from="never-treated")
    assert (att.control_weights.abs().sum() > 3) == warns
    assert [caution.kind for caution in att.cautions] == ["extrapolation"] * warns


@pytest.mark.parametrize(("movement", "warns"), [(1.0, False), (0.05, True)])
def test_a_factor_that_hardly_moves_before_the_onset_gets_a_warning(movement, warns):
    rng = np.random.default_rng(0)
    firm, year = np.indices((30, 10)).reshape(2, -1)
    factor = np.append(movement * np.array([-1, 1, -1, 1, -1, 1]), [2, 2, 2, 2])
    loadings = np.append(0.5, np.linspace(-2, 2, 29))
    y = loadings[firm] * factor[year] + 0.01 * rng.normal(size=300)
    data = pd.DataFrame({"firm": firm, "year": year, "policy": (firm == 0) & (year >= 6), "y": y})
    with allowing_cautions("extrapolation"):
        att = study(data, "y ~ 0 | firm + year + factors(1)").fit(factors_from="never-treated")
    assert (att.period_weights.abs().sum() > 10) == warns
    assert ["hardly moves" in caution.message for caution in att.cautions] == [True] * warns


def test_a_subset_of_zeros_and_ones_is_refused_with_the_remedy():
    data = staggered()
    with pytest.raises(ValueError, match=r"subset\.astype\(bool\)"):
        study(data, subset=1 * (data.year < 2008))


def test_a_series_with_repeated_labels_is_refused_after_a_subset_with_the_remedy():
    data = staggered().pipe(lambda data: data.set_axis(data.year.to_numpy()))
    att = study(data, subset=data.firm != 129).fit(inference=None)
    with pytest.raises(ValueError, match="repeated labels cannot be aligned"):
        att.by(data.start)
    assert list(att.by("start").params.index) == [2002, 2004, 2006]


def test_a_series_without_the_datas_multiindex_is_refused_with_the_remedy():
    data = staggered()
    with pytest.raises(ValueError, match="does not match that of the data"):
        study(data.set_index(["firm", "year"]), onset=data.start)
