"""The bias of a nonlinear model that imputes from few periods, against its simulated size."""

import numpy as np
import pandas as pd
import pytest
from helpers import cautioned
from scipy import special, stats

import ifepanel as ife


def without_effect(seed, family="logit", trend=0.4, trend_in_x=0.0, trials=1):
    """Of 1,200 people, a quarter each is treated from period 2, 4 and 6 of 8."""
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(1200), range(8)], names=["person", "year"])
    data = data.to_frame(index=False)
    data["onset"] = (data.person % 4).map({0: 2, 1: 4, 2: 6})
    data["x"] = rng.normal(size=len(data)) + trend_in_x * data.year * data.onset.notna()
    index = rng.normal(size=1200)[data.person] + trend * (data.year - 4) + data.x - 0.5
    mean = special.expit(index) if family == "logit" else stats.norm.cdf(index)
    data["y"] = rng.binomial(trials, mean) / trials
    return ife.IFETreatment.from_formula(
        "y ~ x | person + year", data, onset="onset", entity="person", time="year", family=family
    )


@pytest.mark.parametrize(
    "design",
    [{}, {"family": "probit"}, {"trials": 2}, {"trend": 0.0, "trend_in_x": 0.4}],
    ids=str,
)
def test_each_average_and_difference_gets_its_own_bias(design):
    contrasts = [[1, 0, 0], [0, 0, 1], [1, 0, -1]]
    tests = []
    for seed in range(8):
        with cautioned("biased imputation"):
            cohorts = without_effect(seed, **design).fit(reps=39, rng=seed).by("cohort")
        assert cohorts.diagnostics.warned[2]
        tests.append(cohorts.t_test(contrasts))
    errors, std_errors = (
        np.sqrt(np.mean([getattr(test, name) ** 2 for test in tests], axis=0))
        for name in ("effect", "sd")
    )
    assert errors[0] > 2 * errors[1]  # so that one allowance for all would fail
    ratios = std_errors / errors
    assert ratios.min() > 0.6 and ratios.max() < 1.5, ratios


def test_precise_shares_are_imputed_without_a_warning():
    att = without_effect(0, trials=400).fit()
    assert not att.cautions + att.by("cohort").cautions + att.covariates().cautions


def test_the_coefficient_of_a_short_binary_panel_is_pointed_out():
    with cautioned("biased imputation"):
        att = without_effect(0).fit()
    with cautioned("biased coefficients"):
        assert att.covariates().conf_int().loc["x", 0] > 1  # the true value


@pytest.mark.filterwarnings("ignore:The weights or the exposure")
def test_the_noise_of_the_simulation_is_not_taken_for_a_bias():
    """With 90 untreated trials at a mean near a half, the imputation is noisy but unbiased."""
    data = pd.MultiIndex.from_product([range(40), range(10)], names=["school", "year"])
    data = data.to_frame(index=False)
    data["onset"] = np.where(data.school < 3, 3, np.nan)
    data["pupils"] = np.where(data.year < data.onset, 30, 3000)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        mean = special.expit(0.3 * rng.normal(size=40)[data.school])
        study = ife.IFETreatment.from_formula(
            "passed ~ 0 | school + year",
            data.assign(passed=rng.binomial(data.pupils, mean)),
            onset="onset",
            entity="school",
            time="year",
            family="logit",
            trials="pupils",
        )
        kinds = [caution.kind for caution in study.fit(reps=39, rng=1).cautions]
        assert kinds == ["changing weights"]


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_poisson_model_with_trends_includes_its_bias(unit):
    data = pd.MultiIndex.from_product([range(600), range(12)], names=["county", "year"])
    data = data.to_frame(index=False).assign(onset=lambda d: np.where(d.county < 300, 6, np.nan))
    rng, results = np.random.default_rng(0), []
    for _ in range(6):
        study = ife.IFETreatment.from_formula(
            "y ~ 0 | county[year] + year",
            data.assign(y=unit * rng.poisson(5, len(data))),
            onset="onset",
            entity="county",
            time="year",
            family="poisson",
        )
        with cautioned("biased imputation"):
            results.append(study.fit())
    errors, std_errors = np.array([[att.params, att.bse] for att in results])[..., 0].T
    assert errors.mean() < -0.5 * unit
    assert 0.8 < np.linalg.norm(std_errors) / np.linalg.norm(errors) < 1.5
