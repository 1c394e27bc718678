"""The robust correction. Its coverage is measured by the Monte Carlo runner, not here."""

import numpy as np
import pytest
from dependent import DEPENDENT
from helpers import (
    MODELS,
    allowing,
    allowing_cautions,
    fit,
    ignoring,
    model,
    only_cautioned,
    panel,
    persistent,
    public,
    warning,
)
from numpy.testing import assert_allclose
from scipy import special, stats

import ifepanel as ife
from ifepanel._simulation import copula, marginals

FORMULA = "y ~ x | factors(1)"


def jackknife(formula, data, family, by, read):
    values = [read(fit(formula, data[data[by] != one], family)) for one in data[by].unique()]
    return np.sqrt(len(values) - 1) * np.std(values, axis=0)


@pytest.mark.parametrize("family", ["linear", "poisson"])
@pytest.mark.parametrize("by", ["firm", "industry"])
def test_standard_errors_are_those_of_leaving_out_each_cluster(family, by):
    data, formula = panel(family, 24, missing=0.1).eval("industry = firm // 2"), "y ~ x + d | firm"
    options = {} if by == "firm" else {"cov_type": "cluster", "groups": by}
    res = fit(formula, data, family, **options).bias_corrected("robust", rng=0)
    std_errors = np.hypot(jackknife(formula, data, family, by, lambda r: r.params), res.bias / 4)
    assert_allclose(res.bse, std_errors, rtol=1e-5)
    half = stats.t.isf(0.025, data[by].nunique() - 1) * std_errors
    assert_allclose(res.conf_int(), np.c_[res.params - half, res.params + half], rtol=1e-5)
    effects = res.ape()
    std_errors = jackknife(formula, data, family, by, lambda r: r.ape().params)
    assert_allclose(effects.bse, np.hypot(std_errors, effects.bias / 4), rtol=1e-5)


@pytest.mark.parametrize("family", ["probit", "linear"])
@pytest.mark.parametrize("rho", [0.0, 0.7])
def test_the_draws_recover_the_autocorrelation_of_the_disturbances(family, rho):
    res = fit(FORMULA, persistent(family, 200, 25, rho), family)
    details = res.bias_corrected("robust", reps=19, rng=0).correction_details
    assert details["error_autocorrelation"] == pytest.approx(rho, abs=0.08)


@allowing_cautions("short panel", "large correction")
def test_it_removes_most_of_the_bias_that_dependence_adds():
    design, estimates = DEPENDENT["probit, rho 0.8"], []
    for seed in range(40):
        data = design.simulate(np.random.default_rng(seed))[0]
        res = model(design.formula(), data, "probit", entity="entity", time="time").fit()
        both = res.bias_corrected("analytical"), res.bias_corrected("robust", reps=19, rng=seed)
        estimates.append([result.params["x"] for result in both])
    analytical, robust = np.mean(estimates, axis=0) - 0.5
    assert analytical > 3 * stats.sem(estimates)[0] and abs(robust) < analytical / 1.5


def test_copula_draws_keep_the_mean_and_have_the_correlation():
    data, rng = panel("probit", 3000, 10, missing=0.2), np.random.default_rng(0)
    sample = model("y ~ x", data, "probit")._sample
    distribution = copula.fit_copula(sample.panel, np.zeros(len(data)), sample.steps, len(data))
    draw = type(distribution)(distribution.marginal, distribution.neighbours, rho=0.6).sampler(
        [rng]
    )
    wide = data.assign(y=1.0 * draw(np.full(len(data), 0.5), slice(None))[0])
    matrix = wide.pivot(index="firm", columns="year", values="y").corr().to_numpy()
    for lag in (1, 2):  # Sheppard's formula for the signs of two normals
        assert np.diag(matrix, lag).mean() == pytest.approx(
            2 / np.pi * np.arcsin(0.6**lag), abs=0.03
        )
    assert draw(np.full(len(data), 0.2), slice(None)).mean() == pytest.approx(0.2, abs=0.015)


def test_the_poisson_quantile():
    rng = np.random.default_rng(0)
    mean, normal = np.exp(rng.uniform(-4, 9, 5000)), rng.normal(size=5000)
    errors = marginals._poisson_quantile(mean, normal) - stats.poisson.ppf(
        special.ndtr(normal), mean
    )
    assert not errors[mean < 15].any() and abs(errors).max() <= 1


@pytest.mark.parametrize("family", MODELS)
def test_a_seed_gives_the_same_numbers_on_any_cores(family):
    built = model("y ~ 1 + x | factors(1)", panel(family, missing=0.1), family)
    one, two = (built.fit().bias_corrected("robust", reps=19, rng=1, n_jobs=n) for n in (1, 2))
    assert one.summary_frame().equals(two.summary_frame())
    direct = built.fit().ape(correction="robust", reps=19, rng=1)
    assert one.ape().summary_frame().equals(direct.summary_frame())


def test_the_summary_says_what_was_done():
    res = fit(FORMULA, panel()).bias_corrected("robust", reps=49, rng=0)
    text = " ".join(str(res.summary()).split())
    for phrase in (
        "refitted at penalty 0.35",
        "49 bootstrap draws",
        "clustered by firm (30 clusters",
        "29 degrees of freedom",
    ):
        assert phrase in text


def test_flows_in_any_units():
    data, formula = persistent("poisson", 40, 15, 0.5), "y ~ x | firm + year + factors(1)"
    with ignoring(ife.IFEWarning):
        fits = [fit(formula, data.eval(f"y = (y + w) * {k}"), "poisson") for k in (1, 1e6)]
    small, large = (res.bias_corrected("robust", rng=0).summary_frame() for res in fits)
    assert_allclose(small, large, rtol=1e-4)


def test_a_short_persistent_panel_gets_a_warning():
    res = fit("y ~ x | factors(2)", persistent("logit", 200, 10, 0.7, rank=2))
    with allowing_cautions("large correction"), only_cautioned("short panel"):
        res.bias_corrected("robust", reps=19, rng=0)


@pytest.mark.parametrize("family", MODELS)
def test_the_papers_bootstrap_warns_of_dependence(family):
    res = fit("y ~ 1 + x | factors(1)", persistent(family, 80, 20, 0.6), family)
    with warning('serially correlated.*"robust"'), allowing("dispers"):
        corrected = res.bias_corrected("bootstrap-median", reps=39, rng=0)
    assert "serially correlated" in " ".join(str(corrected.summary()).split())


def test_what_it_does_not_cover_is_never_silent():
    data, options = panel("linear"), {"reps": 39, "rng": 0}
    with warning("does not keep the Driscoll-Kraay"):
        res = fit("y ~ x | firm", data, "linear", cov_type="driscoll-kraay")
        robust = res.bias_corrected("robust", **options)
    with warning("conf_int"), allowing("not Driscoll"):
        robust.bootstrap_ci()
    with only_cautioned("later outcomes", "depends on later outcomes"):
        model("y ~ x + lead(y) | firm", data, "linear")
    res = fit("np.log(w) ~ x + lag(w * x) | firm", data, "linear")
    with only_cautioned("feedback", "cannot simulate.*formula"):
        res.bias_corrected("robust", **options)


def test_rd(rd):
    res = rd.bias_corrected("robust", rng=1)
    assert list(res.pvalues.iloc[:4] < 0.05) == [False, False, True, True]
    clustered = rd.get_robustcov_results("cluster").bias_corrected("analytical")
    assert (res.bse / clustered.bse).between(0.8, 1.5).all()


def test_trade_flows():
    data = public("gravity_2006")
    formula = "trade ~ np.log(dist) + cntg + I(exporter != importer) | firm + year"
    data = data.assign(firm=data.exporter, year=data.importer)
    robust = fit(formula, data, "poisson").bias_corrected("robust", rng=0)
    assert_allclose(robust.bias, 0, atol=1e-9)  # two-way Poisson has no incidental-parameter bias
    assert_allclose(
        robust.bse, jackknife(formula, data, "poisson", "firm", lambda r: r.params), 1e-5
    )


def test_the_notes_claim_no_correction_where_there_is_none():
    data, draws = panel("linear"), {"reps": 39, "rng": 0}
    two_way, factors = (
        str(
            fit(f"y ~ x | firm + year + factors({r})", data, "linear")
            .bias_corrected("robust", **draws)
            .summary()
        )
        for r in (0, 1)
    )
    assert "no bias correction" in two_way and "no bias correction" not in factors
