"""Feedback from the outcome is corrected for, however it is written."""

import pickle

import numpy as np
import pytest
from helpers import (
    allowing_cautions,
    fit,
    ignoring,
    model,
    only_cautioned,
    panel,
)
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import ifepanel as ife

DRAWS = {"reps": 49, "rng": 0}


def autoregression(n, t, coefficient):
    rng = np.random.default_rng(0)
    y = lfilter([1], [1, -coefficient], rng.normal(size=(n, t + 50)))[:, 50:] + rng.normal(
        size=(n, 1)
    )
    data = panel("linear", n, t).assign(y=y.ravel(), sales=np.exp(y.ravel()))
    before = data.groupby("firm")[["y", "sales"]].shift()
    return data.assign(centred=before.y - before.y.mean(), before=before.sales, level=before.y)


def robust(formula, data):
    with ignoring():
        return fit(f"{formula} | firm", data, "linear").bias_corrected("robust", **DRAWS)


@pytest.mark.parametrize(
    "formula",
    ["y ~ centred", "np.log(sales) ~ np.log(before)", "y ~ np.log(lag(sales))", "lead(y) ~ y"],
)
def test_a_lag_in_disguise_is_corrected_like_lag(formula):
    data = autoregression(300, 9, 0.6)
    expected = robust("y ~ lag(y)", data).summary_frame()
    assert_allclose(
        robust(formula, data).summary_frame().iloc[:, :2], expected.iloc[:, :2], rtol=1e-5
    )
    assert expected.estimate.iloc[0] == pytest.approx(0.6, abs=0.06)


def test_the_outcomes_units_change_nothing():
    data = autoregression(50, 9, 0.6)
    small, large = (robust("y ~ lag(y)", data.assign(y=k * data.y)) for k in (1e-3, 1e3))
    assert_allclose(small.summary_frame(), large.summary_frame(), rtol=1e-5)


def test_a_local_projection():
    res = robust("lead(y) ~ lag(y)", autoregression(1000, 12, 0.7))
    assert res.uncorrected_params.iloc[0] < 0.25
    assert abs(res.params.iloc[0] - 0.49) < 2 * res.bse.iloc[0] < 0.2


def lagged(data, name="y", k=1):
    return data.groupby("firm")[name].shift(k)


# Each column that a user might build, the formula that uses it, and the same model with lag().
BUILT = {
    "difference": (
        lambda d: lagged(d) - lagged(d, k=2),
        "y ~ level + built",
        "lag(y) + I(lag(y) - lag(y, 2))",
    ),
    "moving average": (
        lambda d: sum(lagged(d, k=k) for k in (1, 2, 3, 4)) / 4,
        "y ~ built",
        "I((lag(y) + lag(y, 2) + lag(y, 3) + lag(y, 4)) / 4)",
    ),
    "square": (lambda d: lagged(d) ** 2, "y ~ level + built", "lag(y) + I(lag(y) ** 2)"),
    "interaction": (
        lambda d: lagged(d) * d.d,
        "y ~ level + d + built",
        "lag(y) + d + I(lag(y) * d)",
    ),
    "interaction with a group": (
        lambda d: lagged(d) * (d.firm % 2),
        "y ~ level + built",
        "lag(y) + I(lag(y) * (firm % 2))",
    ),
    "interaction with a trait": (
        lambda d: lagged(d) * np.sin(d.firm),
        "y ~ level + built",
        "lag(y) + I(lag(y) * np.sin(firm))",
    ),
    "interaction with a trend": (
        lambda d: lagged(d) * (d.year - 1995),
        "y ~ level + built",
        "lag(y) + I(lag(y) * (year - 1995))",
    ),
    "centred interaction with a period": (
        lambda d: (lagged(d) - 0.7) * (d.year > 1995),
        "y ~ level + built",
        "lag(y) + I((lag(y) - 0.7) * (year > 1995))",
    ),
    "centred interaction with a centred regressor": (
        lambda d: (lagged(d) - 0.7) * (d.x + 1),
        "y ~ level + built + x",
        "lag(y) + I((lag(y) - 0.7) * (x + 1)) + x",
    ),
    "demeaned": (
        lambda d: lagged(d) - d.groupby("firm").y.transform("mean"),
        "y ~ built",
        "lag(y)",
    ),
    "rounded": (lambda d: lagged(d).round(2), "y ~ built", "lag(y)"),
    "threshold": (
        lambda d: (1.0 * (lagged(d) > 1)).where(d.level.notna()),
        "y ~ level + built",
        "lag(y) + I(1.0 * (lag(y) > 1))",
    ),
}


@pytest.mark.parametrize("kind", BUILT)
def test_a_column_built_from_earlier_outcomes_is_simulated_like_its_formula(kind):
    build, formula, terms = BUILT[kind]
    data = autoregression(150, 14, 0.4).assign(built=build)
    with ignoring(ife.IFEWarning):
        actual, expected = robust(formula, data), robust(f"y ~ {terms}", data)
    assert "feedback" not in [caution.kind for caution in actual.cautions]
    assert np.abs(expected.bias / expected.bse).max() > 0.5
    assert_allclose(actual.params / expected.bse.values, expected.tvalues, atol=0.1)


def test_a_growth_regression_is_corrected_like_one_in_levels():
    data = autoregression(300, 9, 0.6)
    levels, growth = robust("y ~ level", data), robust("I(y - level) ~ level", data)
    assert growth.params.iloc[0] == pytest.approx(levels.params.iloc[0] - 1, abs=1e-3)


@pytest.mark.parametrize("rows_missing", [0, 0.15])
def test_a_shifted_column_in_uneven_waves(rows_missing):
    data = autoregression(200, 9, 0.5)
    data = data[np.random.default_rng(0).random(len(data)) >= rows_missing]
    data = data.assign(last=lagged(data))
    numbered = data.assign(year=data.groupby("firm").cumcount())
    uneven = data.assign(year=np.cumsum([1995, 1, 1, 2, 2, 3, 2, 2, 2])[data.year - 1990])
    actual, expected = robust("y ~ last", uneven), robust("y ~ lag(y)", numbered)
    assert actual.params.iloc[0] == pytest.approx(expected.params.iloc[0], abs=0.005)


def test_with_trials_the_lag_is_a_count_of_successes():
    rng, data = np.random.default_rng(0), panel("logit", 60, 10)
    data = data.assign(n=rng.integers(10, 30, len(data)))
    data["y"] = rng.binomial(data.n, 0.3 + 0.4 * data.y)
    data = data.assign(count=lagged(data), share=lagged(data) / lagged(data, "n"))

    def corrected(term):
        with ignoring(ife.IFEWarning):
            res = model(f"y ~ {term} | firm", data, trials="n").fit()
            return res.bias_corrected("robust", **DRAWS).params.iloc[0]

    assert corrected("lag(y)") == pytest.approx(corrected("count"))
    assert corrected("I(lag(y) / lag(n))") == pytest.approx(corrected("share"))


@pytest.mark.parametrize("n_periods", [3, 4, 10, 13])
@pytest.mark.parametrize("end", ["first", "last"])
def test_a_fixed_period_outcome_times_a_trend_is_no_lag(n_periods, end):
    data = panel("linear", 40, n_periods)
    data["fixed"] = data.groupby("firm").y.transform(end)
    data["trend"] = data.fixed * (data.year - 1989)
    for term in ("fixed:year", "trend"):
        assert not model(f"y ~ {term} | firm + year", data, "linear")._sample.feedback


def test_the_lag_of_a_rates_denominator_is_no_lagged_outcome():
    data = panel("linear").assign(cases=lambda d: np.exp(d.y), pop=lambda d: 100 + d.w)
    rules = model("I(cases / pop) ~ lag(pop) | firm", data, "linear")._sample.feedback
    assert not rules
    rules = model(
        "I(cases / pop) ~ I(lag(cases) / lag(pop)) | firm", data, "linear"
    )._sample.feedback
    assert [(rule.variable, rule.multiplier) for rule in rules] == [("lag(cases)", "lag(pop)")]


def test_a_term_an_offset_or_unordered_periods_do_not_hide_a_lag():
    data = autoregression(100, 9, 0.6).eval("high = 1 * (y > 0)")
    with ignoring():
        first, second = (
            fit(f"high ~ {term} | firm", data).bias_corrected("robust", **DRAWS).params.iloc[0]
            for term in ("lag(high)", "I(lag(y) > 0)")
        )
        assert first == pytest.approx(second)
        assert model("y ~ x | firm", data, "linear", offset="level")._sample.dynamic
        months = data.assign(year=(data.year - 1990).map("qwertyuio".__getitem__))
    with pytest.raises(ValueError, match="true order"):
        robust("y ~ level", months)


def test_the_lag_of_a_regressor_that_the_outcome_tracks_is_no_lagged_outcome():
    data = panel("linear", 60, 12, rank=0).eval("y = x + 0.05 * y")
    assert not model("y ~ x + lag(x) | firm", data, "linear")._sample.feedback


def test_feedback_that_cannot_be_simulated_is_a_caution():
    data = autoregression(100, 12, 0.6)
    data["state"] = data.level.gt(0).map({True: "high", False: "low"}).where(data.level.notna())
    with only_cautioned("feedback", "cannot simulate"):
        res = robust("y ~ state", data)
    assert "feedback" in [caution.kind for caution in res.cautions]


def test_ordinary_regressors_are_not_feedback():
    data = panel("logit").eval("post = 1.0 * (year > 2000)").eval("policy = post * (firm < 110)")
    assert not model("y ~ x + year + firm + post + policy + lag(w)", data)._sample.feedback


def test_the_jackknife_of_a_rotating_panel():
    data = autoregression(1500, 11, 0.6)
    data["year"] += np.random.default_rng(0).integers(0, 100, 1500)[data.firm - 100]
    with allowing_cautions("large correction"):
        res = fit("y ~ lag(y) | firm", data, "linear").bias_corrected("jackknife")
        with only_cautioned("uneven halves"):
            fit("y ~ lag(y) | firm + year", data, "linear").bias_corrected("jackknife")
    assert res.params.iloc[0] == pytest.approx(0.6, abs=0.05)


def test_the_lag_or_lead_of_a_policy_that_dominates_the_outcome_is_no_feedback():
    data = panel("linear", 200, 10, rank=0).eval("policy = 1.0 * (year >= 1992 + firm % 11)")
    data["y"] = data.policy + 0.02 * data.y
    for term in ("lag(policy)", "lead(policy)"):
        assert not model(f"y ~ policy + {term} | firm + year", data, "linear")._sample.feedback


def test_separate_lags_of_all_the_outcomes_parts_are_feedback():
    data = autoregression(200, 8, 0.5)
    data["size"] = 10 * np.random.default_rng(1).normal(size=len(data))
    data["total"] = data.y + data["size"]
    res = fit("I(total - size) ~ lag(total) + lag(size) | firm", data, "linear")
    with only_cautioned("feedback"):
        corrected = res.bias_corrected("robust", **DRAWS)
    assert corrected.params["lag(total)"] > corrected.uncorrected_params["lag(total)"] + 0.05


def test_a_dynamic_panel_shorter_than_the_evidence_gets_a_warning():
    assert not robust("y ~ lag(y)", autoregression(100, 6, 0.3)).cautions
    with ignoring():
        res = fit("y ~ lag(y) | firm", autoregression(100, 5, 0.3), "linear")
    with only_cautioned("small panel"):
        res.bias_corrected("robust", **DRAWS)


def simulated(outcome, n, t):
    """Draw each outcome from its lag, the rest of the index and a random generator."""
    rng = np.random.default_rng(0)
    effects, x, y = 0.5 * rng.normal(size=n), rng.normal(size=(n, t + 20)), np.zeros((n, t + 20))
    for s in range(1, t + 20):
        y[:, s] = outcome(y[:, s - 1], effects + 0.3 * x[:, s], rng)
    return panel("linear", n, t).assign(y=y[:, 20:].ravel(), x=x[:, 20:].ravel())


def counts_with_excess_zeros(lag, rest, rng):
    return rng.poisson((rng.random(len(lag)) < 0.8) * np.exp(5 + rest + 0.1 * np.log1p(lag)))


def flows_with_zeros(lag, rest, rng):
    size = np.exp(3 + rest + 0.5 * (lag > 0)) * rng.gamma(3, 1 / 3, len(lag))
    return (rng.random(len(lag)) < 0.7) * size


def linear_probability(lag, rest, rng):
    return rng.random(len(lag)) < 0.35 + 0.2 * np.tanh(rest) + 0.3 * lag


def probit(lag, rest, rng):
    return lag - 0.5 + rest + rng.normal(size=len(lag)) > 0


@pytest.mark.parametrize(
    ("outcome", "family", "term", "truth", "n_periods"),
    [
        (counts_with_excess_zeros, "poisson", "np.log1p(lag(y))", 0.1, 10),
        (flows_with_zeros, "poisson", "I(lag(y) > 0)", 0.5, 10),
        (linear_probability, "linear", "I(lag(y) > 0)", 0.3, 9),
        (probit, "probit", "lag(y)", 1.0, 6),
    ],
)
def test_the_correction_follows_the_outcomes_own_distribution(
    outcome, family, term, truth, n_periods
):
    with ignoring(ife.DroppedRowsWarning):
        res = fit(f"y ~ {term} + x | firm + year", simulated(outcome, 2500, n_periods), family)
    with allowing_cautions("feedback"):
        lower, upper = res.bias_corrected("robust", reps=39, rng=0).conf_int().iloc[0]
    assert res.params.iloc[0] < lower < truth < upper


def test_a_threshold_that_the_draws_never_cross_is_corrected_by_the_formula():
    res = fit("y ~ I(lag(y) == 1) | firm", simulated(linear_probability, 300, 21), "linear")
    with only_cautioned("feedback", "do not reproduce"):
        corrected = res.bias_corrected("robust", **DRAWS)
    assert corrected.correction_details["method"] == "formula"
    assert abs(corrected.params.iloc[0] - 0.3) < 0.5 * (0.3 - res.params.iloc[0])


def test_the_lags_partial_effect_has_a_warning_where_many_outcomes_never_vary():
    with ignoring(ife.DroppedRowsWarning):
        res = fit("y ~ lag(y) | firm", simulated(probit, 200, 6), "probit")
    corrected = res.bias_corrected("robust", **DRAWS)
    with only_cautioned("short panel", "never varies"):
        corrected.ape()


@pytest.mark.parametrize("noise", [0.05, 0.2])
@pytest.mark.parametrize("regressor", ["x", "policy"])
def test_the_history_of_a_dominant_regressor_is_no_lagged_outcome(regressor, noise):
    data = panel("linear", 200, 10)
    data["policy"] = 1.0 * (data.year - 1990 > data.firm % 12)
    by_firm = data.groupby("firm")[regressor]
    data = data.assign(before=by_firm.shift(), total=by_firm.cumsum() - data[regressor])
    shocks = np.random.default_rng(0).normal(size=len(data))
    data["y"] = 3 * data[regressor] + noise * (data.o + shocks)
    for history in ("before", "total"):
        formula = f"y ~ {regressor} + o + {history} | firm"
        assert not model(formula, data.dropna(), "linear")._sample.feedback


def test_a_column_shifted_by_over_a_year_of_months_is_a_lag():
    data = autoregression(30, 45, 0.5).assign(built=lambda d: d.groupby("firm").y.shift(13))
    with ignoring(ife.IFEWarning):
        assert_allclose(robust("y ~ built", data).params, robust("y ~ lag(y, 13)", data).params)


def test_the_partial_effect_of_a_lagged_count_allows_for_the_estimated_effects():
    data = simulated(
        lambda lag, rest, rng: rng.poisson(np.exp(0.5 + rest) * (1 + lag) ** 0.5), 3000, 6
    )
    with ignoring(ife.DroppedRowsWarning):
        res = fit("y ~ np.log1p(lag(y)) + x | firm + year", data, "poisson")
    corrected = res.bias_corrected("robust", reps=39, rng=0)
    effect = corrected.ape().params.iloc[0]
    # The outcome stands in for its mean, which needs no estimated effect.
    mean_ratio = (data.y / (1 + lagged(data))).mean()
    assert effect == pytest.approx(corrected.params.iloc[0] * mean_ratio, rel=0.015)
    corrected.remove_data()
    assert corrected.ape().params.iloc[0] == effect


@pytest.mark.parametrize(
    "term", ["level * x", "level * (x + 3)", "level * (year > 1994)", "(1 - level) * (year > 1994)"]
)
def test_a_built_interaction_with_a_binary_lag_is_simulated_like_its_formula(term):
    data = simulated(probit, 150, 9).assign(level=lagged).dropna(subset="level")
    data["built"] = data.eval(term)
    with ignoring(ife.DroppedRowsWarning):
        actual, expected = (
            fit(f"y ~ level + {column} + x | firm", data, "probit").bias_corrected(
                "robust", **DRAWS
            )
            for column in ("built", f"I({term})")
        )
    assert_allclose(actual.params, expected.params, rtol=1e-4)


def test_a_threshold_of_a_persistent_outcome_gets_a_warning():
    data = simulated(lambda lag, rest, rng: rng.random(len(lag)) < 0.06 + 0.6 * lag, 1500, 7)
    with only_cautioned("feedback", "rescaled"):
        fit("y ~ I(lag(y) > 0) | firm", data, "linear").bias_corrected("robust", **DRAWS)


def test_a_saved_fit_keeps_the_rule_of_a_recentred_interaction():
    data = autoregression(60, 9, 0.5).assign(built=lambda d: d.level * (d.x + 2)).dropna()
    res = fit("y ~ level + built + x | firm", data, "linear")
    original, loaded = (
        result.bias_corrected("robust", **DRAWS).params
        for result in (res, pickle.loads(pickle.dumps(res)))
    )
    assert_allclose(loaded, original)


@pytest.mark.parametrize("n_periods", [12, 16, 24])
@pytest.mark.parametrize("memory", [lambda y: y.expanding(), lambda y: y.ewm(alpha=0.1)])
def test_a_mean_of_all_earlier_outcomes_gets_a_warning(memory, n_periods):
    data = autoregression(200, n_periods, 0.0)
    data["past"] = data.groupby("firm").y.transform(lambda y: memory(y.shift()).mean())
    with only_cautioned("feedback", "past"):
        robust("y ~ past", data)


def test_a_rounded_moving_average_is_simulated():
    data = autoregression(200, 16, 0.0)
    data["past"] = data.groupby("firm").y.transform(lambda y: y.shift().rolling(5).mean()).round(1)
    res = robust("y ~ past", data)
    assert res.correction_details["method"] == "adjusted score"
    assert abs(res.params.iloc[0]) < 2.5 * res.bse.iloc[0] < -res.uncorrected_params.iloc[0]


def test_a_lag_is_found_where_neither_the_periods_nor_the_rows_are_in_order():
    data = autoregression(60, 12, 0.5)
    data["baseline"] = data.groupby("firm").y.transform("first") * (data.year - 1989)
    data = data.assign(year="wave" + (data.year - 1989).astype(str)).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="'level' needs the periods in their true order"):
        robust("y ~ level", data)
    assert not model("y ~ baseline + x | firm", data, "linear")._sample.feedback


def test_a_step_in_the_highest_trending_entity_is_no_lag():
    data = panel("linear", 20, 30, rank=0)
    data["y"] += 10 * (data.year - 1990) * (data.firm == 100)
    data["step"] = 1 * ((data.firm == 100) & (data.year >= 2005))
    assert not model("y ~ step | firm + year", data, "linear")._sample.feedback


def dynamic_counts():
    rng = np.random.default_rng(0)
    data = panel("poisson", 200, 12)
    y, level = np.zeros((200, 12)), rng.uniform(-0.5, 1, 200)
    for t in range(12):
        y[:, t] = rng.poisson(np.exp(level + 0.5 * np.log1p(y[:, t - 1])))
    data = data.assign(y=y.ravel())
    data = data.assign(last=lagged(data), second=lagged(data, k=2)).dropna()
    names = ["very low", "low", "middle", "high", "very high"]
    return data.assign(
        band=np.array(names)[np.searchsorted([1, 2, 4, 7], data["last"])],
        cell=data.groupby(["year", "last"]).ngroup(),
        job=rng.choice(names, len(data)),
        spell=data.index // 2,
    )


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("x | firm + year + last", "last"),
        ("x | firm + year^second", "second"),
        ("x | firm + year + band", "band"),
        ("x | firm + cell", "cell"),
        ("x + band | firm + year", "band"),
        ("x:last | firm + year + last", "last"),
    ],
)
def test_a_lag_that_is_absorbed_or_labelled_gets_a_warning(terms, name):
    with ignoring():
        res = fit(f"y ~ {terms}", dynamic_counts(), "poisson")
    with only_cautioned("feedback", f"cannot simulate {name!r}"):
        corrected = res.bias_corrected("robust", **DRAWS)
    assert corrected.correction_details["method"] == "formula"


@pytest.mark.parametrize("effects", ["firm + year + job", "spell + year"])
def test_other_effects_that_change_over_time_are_no_lags(effects):
    with ignoring():
        assert not model(f"y ~ x | {effects}", dynamic_counts(), "poisson")._sample.dynamic


def test_a_built_interaction_with_a_text_variable_is_simulated_like_its_formula():
    data = autoregression(60, 12, 0.5)
    data = data.assign(kind=np.where(data.d > 0, "yes", "no"), built=data.level * data.d)
    actual = robust("y ~ level + kind + built", data)
    expected = robust("y ~ lag(y) + d + I(lag(y) * d)", data)
    assert_allclose(actual.params[["level", "built"]], expected.params.iloc[[0, 2]], rtol=1e-5)


def test_a_lag_split_by_a_regime_that_is_not_in_the_model_is_simulated_like_its_formula():
    data = autoregression(60, 12, 0.5)
    data = data.assign(inside=data.level * data.d, outside=data.level * (1 - data.d))
    actual = robust("y ~ inside + outside", data)
    expected = robust("y ~ I(lag(y) * d) + I(lag(y) * (1 - d))", data)
    assert_allclose(actual.params, expected.params, rtol=1e-5)


@pytest.mark.parametrize("formula", ["I(y + lead(y)) ~ lag(y)", "I(y - lag(y)) ~ lag(y, 2)"])
def test_the_lag_of_a_cumulative_local_projection_is_not_simulated(formula):
    with only_cautioned("feedback", "cumulative local projection"):
        assert (
            robust(formula, autoregression(300, 14, 0.4)).correction_details["method"] == "formula"
        )


def test_the_overlap_of_a_local_projection_may_be_negative():
    res = robust("lead(y) ~ lag(y)", autoregression(300, 20, -0.6))
    assert res.correction_details["error_autocorrelation"] == pytest.approx(-0.6, abs=0.1)
    assert res.params.iloc[0] == pytest.approx(0.36, abs=0.04)


def test_the_lagged_mean_of_a_large_group_gets_a_warning():
    data = autoregression(2000, 10, 0.6)
    region = data.firm.factorize()[0] // 100
    data["peers"] = data.y.groupby([region, data.year]).transform("mean")
    with only_cautioned("feedback", "'lag\\(peers\\)' is correlated"):
        robust("y ~ lag(y) + lag(peers)", data)
