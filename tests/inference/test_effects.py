"""Average partial effects against finite differences of predict, and against statsmodels."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import METHODS, MODELS, fit, ignoring, jacobian, model, only_cautioned, panel
from numpy.testing import assert_allclose
from scipy import stats

import ifepanel as ife

FORMULAS = [
    "x + I(x**2) + np.log(w) + d + g",
    "x * d + w:x + C(g, Treatment('b')) * np.sqrt(w)",
    "center(x) + standardize(w):d + C(g, Sum)",
    "x + cr(w, df=3, constraints='center') + C(d) + g",
]


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("terms", FORMULAS)
def test_effects_equal_differences_of_predict(family, terms):
    data = panel(family, missing=0.1)
    res = model(f"y ~ {terms} | year + factors(1)", data, family, offset="o").fit()
    effects = res.ape().params

    def mean(**columns):
        return res.predict(data.assign(**columns)).mean()

    expected = {v: (mean(**{v: data[v] + 1e-6}) - mean(**{v: data[v] - 1e-6})) / 2e-6 for v in "xw"}
    expected["d[T.1]" if "C(d)" in terms else "d"] = mean(d=1.0) - mean(d=0.0)
    base = "b" if "Treatment" in terms else "a"
    expected |= {f"g[T.{level}]": mean(g=level) - mean(g=base) for level in "abc" if level != base}
    assert set(effects.index) == set(expected)
    assert_allclose(effects[list(expected)], list(expected.values()), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("family", ["logit", "poisson"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_effects_and_standard_errors_equal_statsmodels_with_dummies(family, cov_type):
    data = panel(family)
    res = fit("y ~ x + d | firm", data, family, cov_type=cov_type).get_margeff()
    other = getattr(smf, family)("y ~ x + d + C(firm)", data)
    other = other.fit(disp=0, tol=1e-12, cov_type="HC0" if cov_type == "robust" else cov_type)
    exog = other.model.exog

    def effects(b):
        high, low = exog.copy(), exog.copy()
        high[:, -1], low[:, -1] = 1, 0
        mean = other.model.predict(b, exog)
        slope = b[-2] * mean * (1 - mean if family == "logit" else 1)
        return np.array(
            [slope.mean(), (other.model.predict(b, high) - other.model.predict(b, low)).mean()]
        )

    change = jacobian(effects, other.params)
    cov = (
        change
        @ other.cov_params().to_numpy()
        @ change.T
        * (600 / 599 if cov_type == "robust" else 1)
    )
    assert_allclose(res.margeff, other.get_margeff(dummy=True).margeff[-2:], rtol=1e-7)
    assert_allclose(res.margeff_se, np.sqrt(np.diag(cov)), rtol=1e-6)


def test_separated_rows_count_as_zero():
    data = panel(n=80, t=4)
    with ignoring():
        res = fit("y ~ x | firm", data)
    kept = fit("y ~ x | firm", data[res.fittedvalues.notna()])
    assert res.nobs < len(data)
    assert re.search(r"Entities \(N\): +80\b", text := str(res.ape().summary()))
    assert re.search(r"Dropped rows: +0\b", text)
    for method in (None, "analytical"):
        ours, theirs = res.ape(correction=method), kept.ape(correction=method)
        assert_allclose(
            [ours.params, ours.bse], np.array([theirs.params, theirs.bse]) * res.nobs / len(data)
        )


@pytest.mark.parametrize("correction", [None, *METHODS])
def test_a_users_function_equals_the_built_in_effect(correction):
    data = panel("probit").sample(frac=1, random_state=0)
    res = fit("y ~ x + d | factors(1)", data, "probit")

    def effect(params, index, exog):
        assert exog.x.equals(data.x)
        low = index - params["d"] * data.d
        contrast = stats.norm.cdf(low + params["d"]) - stats.norm.cdf(low)
        return {"x": params["x"] * stats.norm.pdf(index), "d": contrast}

    options = {"correction": correction, "reps": 39, "rng": 0}
    custom, built_in = res.ape(effect=effect, **options), res.ape(**options)
    assert_allclose(custom.summary_frame(), built_in.summary_frame(), rtol=1e-4, atol=1e-8)
    assert_allclose(custom.bootstrap_ci(), built_in.bootstrap_ci(), rtol=1e-8)


def test_linear_effects_are_the_coefficients():
    res = fit("y ~ x + d | factors(1)", panel("linear"), "linear", cov_type="cluster")
    assert_allclose(res.ape().summary_frame(), res.summary_frame(), rtol=1e-8)


def test_corrected_results_pass_their_correction_on():
    res = fit("y ~ x | factors(1)", panel())
    options = {"reps": 99, "rng": 0, "transform": "log"}
    corrected = res.bias_corrected("bootstrap-mean", **options)
    res.bootstrap(reps=49, rng=1)
    expected = res.ape(correction="bootstrap-mean", **options)
    assert_allclose(corrected.ape().summary_frame(), expected.summary_frame())
    assert_allclose(corrected.get_margeff().margeff, res.ape().params)


def test_an_effect_that_cannot_be_defined_is_named():
    res = fit("y ~ x + I(w.rank()) | factors(1)", panel())
    with pytest.warns(ife.IFEWarning, match="'w' is left out.*other rows"):
        assert list(res.ape().params.index) == ["x"]
    with pytest.raises(ValueError, match="each of the 600 rows"):
        res.ape(effect=lambda params, index, exog: index.mean())


@pytest.mark.parametrize("terms", ["lag(w) + lag(w**2)", "lag(w) + lag(x) + lag(w * x)"])
def test_lags_of_overlapping_expressions_get_a_warning(terms):
    with ignoring():
        res = fit(f"y ~ {terms} | firm", panel())
    with only_cautioned("overlapping lags", r"'lag\(w\)'"):
        effects = res.ape()
    assert [caution.kind for caution in effects.cautions] == ["overlapping lags"]


@pytest.mark.parametrize(
    "terms", ["lag(w) + I(lag(w)**2)", "lag(w) + lag(w > 1)", "lag(w) + lag(w**2, 2)"]
)
def test_other_lags_of_one_variable_get_no_warning(terms):
    with ignoring():
        assert not fit(f"y ~ {terms} | firm", panel()).ape().cautions
