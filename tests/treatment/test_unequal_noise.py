"""Standard errors where the noise differs between groups, or an effect changes it."""

import numpy as np
import pandas as pd
import pytest
from helpers import cautioned, ignoring
from scipy.special import expit
from small_studies import study

import ifepanel as ife

TWO_WAY = "y ~ 0 | firm + year"
OPTIONS = {"reps": 39, "n_jobs": 1}


def block(n, t, treated, onset):
    firm, year = np.divmod(np.arange(n * t), t)
    return pd.DataFrame({"firm": firm, "year": year, "policy": (firm < treated) & (year >= onset)})


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


def exact_weights(data, effects, rows):
    dummies = np.hstack([pd.get_dummies(data.groupby(names).ngroup()) for names in effects]) * 1.0
    weights = (rows / rows.sum()).to_numpy(copy=True)
    weights[~data.policy] = -weights @ dummies @ np.linalg.pinv(dummies[~data.policy])
    return weights


def test_the_rows_of_a_noisy_group_get_their_own_variance():
    rng, data, ratios = np.random.default_rng(0), block(40, 16, 5, 8), []
    for _ in range(10):
        data["storm"] = rng.random(len(data)) < 0.15
        std_devs = np.where(data.storm, 4.0, 1.0)
        att = study(data.assign(y=rng.normal(0, std_devs)), TWO_WAY).fit(**OPTIONS)
        weights = [
            exact_weights(data, ["firm", "year"], data.policy & (data.storm == is_storm))
            for is_storm in (False, True)
        ]
        ratios.append(att.by("storm").bse / np.linalg.norm(weights * std_devs, axis=1))
    assert all(0.8 < root_mean_square(column) < 1.5 for column in np.transpose(ratios))


@pytest.mark.parametrize("pairs", [16, 40])
def test_a_matched_control_s_noise_counts_once(pairs):
    rng, data = np.random.default_rng(0), block(2 * pairs, 10, pairs, 8)
    data["pair"] = data.firm % pairs
    exact = np.linalg.norm(exact_weights(data, ["firm", ["pair", "year"]], data.policy))
    std_errors = []
    for _ in range(30):
        att = study(data.assign(y=rng.normal(size=len(data))), "y ~ 0 | firm + pair^year").fit()
        std_errors.append(att.bse["ATT"])
        assert not att.cautions and att.diagnostics.df["ATT"] < 1.2 * pairs
    assert 0.9 < root_mean_square(std_errors) / exact < 1.15


def test_a_control_state_that_borders_several_treated_ones_gets_a_warning():
    rng, data = np.random.default_rng(0), block(120, 10, 60, 5)
    data["pair"] = data.firm % 60
    data["state"] = np.where(data.firm < 60, data.pair % 30, 30 + data.pair // 10)
    data["y"] = rng.normal(size=(36, 10))[data.state, data.year] + rng.normal(0, 0.5, len(data))
    with pytest.warns(ife.IFEWarning, match="controls that alone determine a fixed effect"):
        att = study(data, "y ~ 0 | firm + pair^year").fit(groups="state")
    assert att.diagnostics.df["ATT"] < 12  # six control states cause most of the variance


def test_a_region_s_only_control_gets_a_warning_that_says_so():
    data = block(50, 10, 40, 8).assign(region=lambda d: d.firm % 10)
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(ife.IFEWarning, match="controls that alone determine a fixed effect"):
        study(data, "y ~ 0 | firm + region^year").fit()


@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_an_effect_does_not_move_a_lone_entity_s_standard_error(family):
    data = block(40, 12, 1, 4)
    index = np.random.default_rng(0).normal(-1.5, 0.3, len(data))
    untreated = np.round(np.exp(index + 6)) if family == "poisson" else expit(index)
    std_errors = [
        study(data.assign(y=untreated * np.where(data.policy, ratio, 1)), TWO_WAY, family=family)
        .fit(**OPTIONS)
        .bse["ATT"]
        for ratio in (1.0, 0.25, 2.0)
    ]
    assert std_errors == pytest.approx([std_errors[0]] * 3, rel=0.02)


def test_a_fall_in_a_rare_count_leaves_the_counterfactual_s_standard_error():
    rng, data, std_errors, errors = np.random.default_rng(0), block(40, 12, 1, 4), [], []
    means = np.where(data.firm % 2, 2.0, 7.0)
    for y in rng.poisson(means.reshape(40, 12), (4000, 40, 12)):
        imputed = y[0, :4].sum() * y[1:, 4:].sum() / y[1:, :4].sum() / 8
        errors.append(y[0, 4:].mean() - imputed)
    for _ in range(20):
        data["y"] = rng.poisson(means * np.where(data.policy, 0.1, 1))
        std_errors.append(study(data, TWO_WAY, family="poisson").fit(**OPTIONS).bse["ATT"])
    assert 0.9 < root_mean_square(std_errors) / root_mean_square(errors) < 1.3


@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_an_effect_that_adds_a_constant_does_not_shrink_the_jackknife(family):
    rng, data, std_errors = np.random.default_rng(0), block(100, 15, 20, 12), []
    weights = exact_weights(data, ["firm", "year"], data.policy)
    for _ in range(12):
        y = 0.1 + 0.02 * rng.uniform(-1, 1, len(data)) + 0.2 * data.policy
        std_errors.append(study(data.assign(y=y), TWO_WAY, family=family).fit().bse["ATT"])
    exact = np.linalg.norm(weights) * 0.02 / np.sqrt(3)  # equal means make the model nearly linear
    # A logit also counts the sampling noise that a share of 0.3 has beyond one of 0.1.
    own_noise = np.sqrt(0.3 * 0.7 / (0.1 * 0.9)) if family == "logit" else 1.0
    assert 0.85 < root_mean_square(std_errors) / exact < 1.15 * own_noise


@pytest.mark.parametrize("size", [1, 3])
def test_a_trend_fitted_to_a_short_history_does_not_make_a_cluster_look_quiet(size):
    rng, data, std_errors = np.random.default_rng(0), block(30 * size, 30, size, 10), []
    data["state"], years = data.firm // size, np.arange(30)
    root = np.tri(30) @ np.linalg.cholesky(0.9 ** np.abs(years[:, None] - years))
    trend = np.vander(years, 2)
    weights = np.append(-trend[10:].mean(axis=0) @ np.linalg.pinv(trend[:10]), np.full(20, 1 / 20))
    exact = np.linalg.norm(weights @ root) * np.sqrt(30 / 29)
    formula = f"y ~ 0 | firm + {'firm' if size == 1 else 'state'}[year] + year"
    for _ in range(15):
        growing = (rng.normal(size=(30, 30)) @ root.T)[data.state, data.year]
        data["y"] = growing + rng.normal(0, 0.01, len(data))
        std_errors.append(study(data, formula).fit(groups="state", **OPTIONS).bse["ATT"])
    assert 0.8 < root_mean_square(std_errors) / exact < 1.5


@pytest.mark.parametrize("effect", ["year", "state^year"])
def test_shocks_cancel_where_every_cluster_is_partly_treated(effect):
    rng, data, std_errors = np.random.default_rng(0), block(72, 10, 36, 5), []
    data["state"] = data.firm % 12
    for _ in range(20):
        shocks = 2 * rng.normal(size=(12, 10))[data.state, data.year]
        built = study(data.assign(y=shocks + rng.normal(size=720)), f"y ~ 0 | firm + {effect}")
        with cautioned("few clusters"):
            std_errors.append(built.fit(groups="state", **OPTIONS).bse["ATT"])
    assert 0.8 < root_mean_square(std_errors) / np.sqrt(4 / 180) < 1.3


def test_subgroups_of_large_clusters_can_have_shocks_of_their_own():
    rng, sizes = np.random.default_rng(0), np.repeat(np.where(np.arange(30) < 4, 60, 8), 6)
    cells = block(30, 6, 4, 3).rename(columns={"firm": "state"})
    data = cells.loc[cells.index.repeat(sizes)].reset_index(drop=True)
    data = data.assign(firm=data.index, sex=data.index % 2)
    shock = data.groupby(["state", "year", "sex"]).ngroup()
    men, women = (
        exact_weights(data, [["state", "sex"], ["year", "sex"]], data.policy & (data.sex == sex))
        for sex in (0, 1)
    )
    weights, std_errors = women - men, []
    exact = np.hypot(np.linalg.norm(weights), 0.6 * np.linalg.norm(np.bincount(shock, weights)))
    for _ in range(6):
        data["y"] = 0.6 * rng.normal(size=shock.max() + 1)[shock] + rng.normal(size=len(data))
        att = study(data, "y ~ 0 | state^sex + year^sex").fit(groups="state", **OPTIONS)
        with ignoring(ife.IFEWarning):  # cross sections do not show the onsets
            std_errors.append(att.by("sex").t_test([-1, 1]).sd)
    assert 0.8 < root_mean_square(std_errors) / exact < 1.5


def test_effects_that_differ_between_entities_cancel_between_periods():
    rng, data, std_errors = np.random.default_rng(0), block(40, 9, 12, 7), []
    for _ in range(12):
        y = rng.normal(size=len(data)) + data.policy * rng.normal(3, 3, 40)[data.firm]
        by_year = study(data.assign(y=y), TWO_WAY).fit(**OPTIONS).by("time")
        std_errors.append(by_year.t_test([-1, 1]).sd)
    assert 0.8 < root_mean_square(std_errors) / np.sqrt(2 / 12 + 2 / 28) < 1.5


def test_placebos_make_up_for_the_controls_that_they_use_up():
    """Each has 60 controls where the estimate has 120, which alone would add 15%."""
    rng, data, ratios = np.random.default_rng(0), block(180, 8, 60, 6), []
    for _ in range(8):
        built = study(data.assign(y=rng.normal(size=len(data))), TWO_WAY)
        errors = built.fit(inference="placebo", reps=99, n_jobs=1)._averages.placebos
        ratios.append(root_mean_square(errors) / built.fit().bse["ATT"])
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    ("family", "treated", "method"),
    [("logit", 20, "jackknife"), ("logit", 12, "placebo"), ("poisson", 12, "placebo")],
)
def test_a_large_fall_leaves_the_counterfactuals_error_as_it_is(family, treated, method):
    rng, data = np.random.default_rng(0), block(60, 8, treated, 6).assign(n=200)
    level = rng.normal(-2, 0.4 if family == "logit" else 1.0, 60)[data.firm]
    options = {"family": family} | ({"trials": "n"} if family == "logit" else {})

    def draw(index):
        if family == "logit":
            return rng.binomial(200, expit(index))
        return rng.poisson(60 * np.exp(index))

    ratios = []
    for _ in range(12):
        index = level + 0.2 * rng.normal(size=len(data))
        untreated = draw(index)
        without, with_fall = (
            study(data.assign(y=y), TWO_WAY, **options).fit(**OPTIONS)
            for y in (untreated, np.where(data.policy, draw(index - 2), untreated))
        )
        assert with_fall.inference == method
        ratios.append(with_fall.bse["ATT"] / without.bse["ATT"])
    assert 0.8 < root_mean_square(ratios) < 1.25


def test_a_label_cannot_have_two_weights():
    data = block(30, 6, 3, 4).assign(y=np.random.default_rng(0).normal(size=180))
    by_year = study(data, TWO_WAY).fit(**OPTIONS).by("time")
    with pytest.raises(ValueError, match="repeat the label"):
        by_year.t_test(pd.Series([1, 1], [4, 4]))


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_an_effect_may_move_entities_that_never_left_a_bound(family):
    """Most entities are always 0 before the onset. The linear model has nearly the same error."""
    rng, data = np.random.default_rng(0), block(400, 8, 160, 5)
    index = -3 + rng.normal(size=400)[data.firm] + 2 * data.policy
    data["y"] = 1.0 * (rng.logistic(size=len(data)) < index)
    binary, linear = (study(data, TWO_WAY, family=name).fit() for name in (family, "linear"))
    assert binary.bse["ATT"] == pytest.approx(linear.bse["ATT"], rel=0.25)


def test_controls_with_short_histories_do_not_stand_for_a_long_one():
    rng, data = np.random.default_rng(0), block(200, 16, 2, 10)
    data = data[(data.firm < 2) | (data.firm % 20 - data.year).between(0, 5)]
    exact = np.linalg.norm(exact_weights(data, ["firm", "year"], data.policy))
    std_errors = [
        study(data.assign(y=rng.normal(size=len(data))), TWO_WAY).fit(**OPTIONS).bse["ATT"]
        for _ in range(8)
    ]
    assert 0.8 < root_mean_square(std_errors) / exact < 1.5


@pytest.mark.parametrize(("treated", "method"), [(20, "jackknife"), (8, "placebo")])
def test_a_share_that_leaves_a_bound_adds_only_its_own_noise(treated, method):
    rng, data, std_errors = np.random.default_rng(0), block(50, 12, treated, 8), []
    mean = expit(0.5 * rng.normal(size=50)[data.firm] - 4 + 2 * data.policy)
    for _ in range(8):
        data = data.assign(y=rng.binomial(500, mean), n=500)
        att = study(data, TWO_WAY, family="logit", trials="n").fit(**OPTIONS)
        assert att.inference == method
        std_errors.append(att.bse["ATT"])
    # The levels are drawn alike, so the linear weights are close to the logit's.
    weights = exact_weights(data, ["firm", "year"], data.policy)
    exact = np.sqrt(weights**2 @ (mean * (1 - mean) / 500))
    assert 0.8 < root_mean_square(std_errors) / exact < 1.5


@pytest.mark.parametrize(("before", "after"), [(4, 40), (40, 4)])
def test_a_survey_that_changes_its_sample_at_the_onset(before, after):
    rng, cells, std_errors = np.random.default_rng(0), block(25, 6, 1, 3), []
    sizes = np.where(cells.firm > 0, 20, np.where(cells.policy, after, before))
    data = cells.loc[cells.index.repeat(sizes)].reset_index(drop=True).reset_index(names="person")
    for _ in range(10):
        built = study(data.assign(y=rng.normal(size=len(data))), TWO_WAY, entity="person")
        att = built.fit(groups="firm", **OPTIONS)
        std_errors.append([att.bse["ATT"], att.by("time").t_test([-1, 0, 1]).sd.item()])
    overall, first, last = (
        exact_weights(data, ["firm", "year"], data.policy & data.year.isin(years))
        for years in ([3, 4, 5], [3], [5])
    )
    for reported, weights in zip(np.transpose(std_errors), (overall, last - first), strict=True):
        assert 0.8 < root_mean_square(reported) / np.linalg.norm(weights) < 1.5


def test_differences_keep_their_variance_where_a_mandate_fixes_the_outcome():
    rng, data = np.random.default_rng(0), block(100, 12, 40, 8)
    mean = rng.uniform(0.3, 0.7, 100)[data.firm]
    att = study(data.assign(y=rng.binomial(1, mean) | data.policy), TWO_WAY, family="logit").fit()
    test = att.by("time").t_test([-1, 0, 0, 1])
    first, last = (
        exact_weights(data, ["firm", "year"], data.policy & (data.year == year)) for year in (8, 11)
    )
    exact = np.sqrt((last - first) ** 2 @ (mean * (1 - mean)))
    assert att.inference == "jackknife" and 0.8 < test.sd.item() / exact < 1.5


def test_placebos_keep_their_variance_where_a_ban_ends_a_count():
    rng, data, std_errors = np.random.default_rng(0), block(50, 12, 10, 8), []
    for _ in range(10):
        banned = data.assign(y=rng.poisson(20.0, len(data)) * ~data.policy)
        std_errors.append(study(banned, TWO_WAY, family="poisson").fit(**OPTIONS).bse["ATT"])
    exact = np.sqrt(20) * np.linalg.norm(exact_weights(data, ["firm", "year"], data.policy))
    assert 0.8 < root_mean_square(std_errors) / exact < 1.5


def test_a_noisy_region_has_noisy_controls():
    rng, data, std_errors = np.random.default_rng(0), block(96, 24, 1, 20), []
    data["region"] = data.firm % 8
    std_devs = np.where(data.region == 0, 8.0, 1.0)
    for _ in range(12):
        built = study(data.assign(y=rng.normal(0, std_devs)), "y ~ 0 | firm + region^year")
        std_errors.append(built.fit(**OPTIONS).bse["ATT"])
    exact = 8 * np.sqrt((1 / 20 + 1 / 4) * (1 + 1 / 11))
    assert 0.8 < root_mean_square(std_errors) / exact < 1.5


@pytest.mark.parametrize("effect", ["state", "firm"])
def test_placebos_in_a_sparse_panel_keep_the_donors_rows(effect):
    rng, data = np.random.default_rng(0), block(900, 9, 60, 5).assign(state=lambda d: d.firm // 30)
    data = data[rng.random(len(data)) < 0.25]
    data = data[data.firm.isin(data.firm[data.year < 5])].reset_index(drop=True)
    exact = np.linalg.norm(exact_weights(data, [effect, "year"], data.policy))
    results = [
        study(data.assign(y=rng.normal(size=len(data))), f"y ~ 0 | {effect} + year").fit(
            groups="state", rng=seed, **OPTIONS
        )
        for seed in range(8)
    ]
    assert 0.8 < root_mean_square([att.bse for att in results]) / exact < 1.4
    assert "partly" not in str(results[0].summary())


def test_an_entitys_own_slope_on_a_regressor_that_moves_adds_its_noise():
    rng, data, std_errors = np.random.default_rng(0), block(40, 14, 3, 8), []
    data["x"] = rng.normal(size=len(data)) + 4 * data.policy
    firms = pd.get_dummies(data.firm, dtype=float)
    design = np.hstack([firms, firms.mul(data.x, axis=0), pd.get_dummies(data.year, dtype=float)])
    on_untreated = design[data.policy].mean(axis=0) @ np.linalg.pinv(design[~data.policy], 1e-10)
    exact = np.sqrt(on_untreated @ on_untreated + 1 / data.policy.sum())
    for seed in range(8):
        model = study(data.assign(y=rng.normal(size=len(data))), "y ~ 0 | firm[x] + year")
        with cautioned("unlike placebos"):
            std_errors.append(model.fit(rng=seed, **OPTIONS).bse)
    assert root_mean_square(std_errors) > 0.8 * exact


def test_an_effect_that_scales_the_outcome_leaves_the_counterfactuals_standard_error():
    rng, data, errors, std_errors = np.random.default_rng(0), block(80, 10, 30, 6), [], []
    claims = 20 * np.exp(0.8 * rng.normal(size=80))[data.firm]
    for _ in range(150):
        untreated = rng.gamma(2 * rng.poisson(claims) + 1e-9, 50.0)
        data["y"] = np.where(data.policy, 0.1, 1.0) * untreated
        att = study(data, TWO_WAY, family="poisson").fit(n_jobs=1)
        errors.append(att.params["ATT"] + 0.9 * untreated[data.policy].mean())
        std_errors.append(att.bse["ATT"])
    assert 0.85 < root_mean_square(std_errors) / root_mean_square(errors) < 1.2


@pytest.mark.parametrize(("before", "after"), [(3.0, 0.8), (0.0, 3.0)])
def test_the_ratio_of_a_share_has_the_noise_of_its_new_level(before, after):
    rng, data, intervals = np.random.default_rng(0), block(40, 8, 3, 6).assign(n=200), []
    for seed in range(40):
        index = np.where(data.policy, after, before) + 0.3 * rng.normal(size=len(data))
        data["y"] = rng.binomial(200, expit(index))
        att = study(data, TWO_WAY, family="logit", trials="n").fit(rng=seed, **OPTIONS)
        intervals.append(att.ratios().iloc[0])
    intervals = pd.DataFrame(intervals)
    implied = root_mean_square(intervals.upper - intervals.lower) / (2 * 1.96)
    assert 0.8 < implied / intervals.ratio.std() < 1.5


def test_a_sum_over_whole_seasons_agrees_with_the_att_if_the_controls_have_gaps():
    rng, data, ratios = np.random.default_rng(0), block(50, 36, 3, 24), []
    data = data[(data.firm < 3) | (rng.random(len(data)) > 0.1)]
    for _ in range(4):
        seasons = rng.normal(size=50)[data.firm] * np.cos(np.pi * data.year / 6)
        data = data.assign(y=seasons + rng.normal(0, 0.2, len(data)))
        att = study(data, TWO_WAY).fit(reps=99, n_jobs=1)
        ratios.append(att.by("event", leads=0).cumulative().bse[11] / (12 * att.bse["ATT"]))
    assert 0.7 < root_mean_square(ratios) < 1.4


def test_a_difference_across_methods_follows_the_clusters_own_seasons():
    rng, data, std_errors = np.random.default_rng(0), block(60, 24, 24, 0), []
    event = (data.year - 8 - data.firm % 12).where(data.policy)
    data["policy"] = event >= 0
    weights = np.subtract(*(exact_weights(data, ["firm", "year"], event == k) for k in (10, 6)))
    season = 4 * data.firm + data.year % 4
    exact = np.hypot(np.linalg.norm(weights), 2 * np.linalg.norm(np.bincount(season, weights)))
    for seed in range(12):
        data["y"] = rng.normal(size=len(data)) + 2 * rng.normal(size=240)[season]
        events = study(data, TWO_WAY).fit(rng=seed, **OPTIONS).by("event", leads=0)
        std_errors.append(events.t_test("event[10] = event[6]").sd)
    assert list(events.diagnostics.method[[6, 10]]) == ["jackknife", "placebo"]
    assert 0.8 < root_mean_square(std_errors) / exact < 1.5


def test_areas_with_labels_of_their_own_get_placebos_in_the_donors_areas():
    rng, data = np.random.default_rng(0), block(360, 8, 12, 4)
    data = data.assign(state=data.firm // 12, area=data.firm // 6, first=data.firm < 6)
    std_errors = []
    for seed in range(8):
        data["y"] = rng.normal(size=len(data)) + rng.normal(size=(60, 8))[data.area, data.year]
        att = study(data, TWO_WAY).fit(groups="state", rng=seed, **OPTIONS)
        std_errors.append(att.by("area").t_test([1, -1]).sd)
    exact = np.sqrt(2 * (1 + 1 / 6) * (1 / 4 + 1 / 4))  # two areas' changes between two halves
    assert 0.8 < root_mean_square(std_errors) / exact < 1.5
    for what in ("area", "entity", "event", "first"):
        assert ("These estimates divide" in str(att.by(what).summary())) == (what == "first")


def test_an_effect_that_adds_events_leaves_the_standard_error_of_a_difference():
    rng, data, errors, std_errors = np.random.default_rng(0), block(200, 12, 160, 0), [], []
    event = (data.year - 1 - data.firm % 8).where(data.policy)
    data["policy"] = event >= 0
    for _ in range(150):
        added = rng.poisson(36.0 * data.policy)
        data["y"] = rng.poisson(4.0, len(data)) + added
        events = study(data, TWO_WAY, family="poisson").fit().by("event", window=(0, 1))
        test = events.t_test([-1, 1])
        errors.append(test.effect - added[event == 1].mean() + added[event == 0].mean())
        std_errors.append(test.sd)
    assert 0.8 < root_mean_square(std_errors) / root_mean_square(errors) < 1.25
