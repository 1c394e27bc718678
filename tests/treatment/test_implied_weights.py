"""Implied weights against finite differences, and the jackknife against refits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import panel
from numpy.testing import assert_allclose
from small_studies import FORMULA, study

from ifepanel._treatment.imputation import EXACT, Imputer

STEP = 1e-4
GIVEN_FACTORS = {
    "two-way": ("", {}),
    "trends": (" + firm[year]", {}),
    "factors": (" + factors(1)", {}),
    "penalty": (" + factors(2)", {"penalty": 1.0}),
    "never-treated": (" + factors(1)", {"factors_from": "never-treated"}),
    "never-treated, no factors": ("", {"factors_from": "never-treated"}),
}


def smooth(family, treated=3, n=20):
    """A block design whose outcome can be moved a little in any direction."""
    data = panel("linear", n, 12, rank=1)
    data["policy"] = (data.firm < 100 + treated) & (data.year >= 1998)
    if family != "linear":
        data["y"] = np.exp(data.y / 3) if family == "poisson" else 1 / (1 + np.exp(-data.y / 2))
    return data


@pytest.mark.parametrize("family", ["linear", "poisson", "probit"])
@pytest.mark.parametrize("name", GIVEN_FACTORS)
def test_weights_equal_finite_differences(family, name):
    (terms, options), data = GIVEN_FACTORS[name], smooth(family)
    if family == "probit" and "penalty" in options:
        options = {"penalty": 0.05}

    def fitted(change):
        built = study(data.assign(y=data.y + change), FORMULA + terms, family=family, weights="w")
        return built.fit(inference=None, **options)

    def derivative(rows):
        return (fitted(STEP * rows).params["ATT"] - fitted(-STEP * rows).params["ATT"]) / (2 * STEP)

    att = fitted(0.0)
    control = -derivative((data.firm == 110) & (data.year >= 1998))
    period = -derivative((data.firm < 103) & (data.year == 1995))
    assert_allclose(
        [att.control_weights[110], att.period_weights[1995]],
        [control, period],
        rtol=2e-3,
        atol=2e-5,
    )


@pytest.mark.parametrize("family", ["linear", "poisson", "logit"])
def test_the_recommended_estimators_weights_equal_finite_differences_at_fixed_tuning(family):
    data = smooth(family)
    att = study(data, f"{FORMULA} + factors(robust)", family=family).fit(inference=None)
    analysis, rows = att._results._analysis, ((data.firm == 110) & (data.year >= 1998)).to_numpy()
    treated, estimator = analysis.schedule.treated, analysis.estimator

    def imputed(change):
        moved = replace(estimator.panel, y=estimator.panel.y + change)
        imputer = Imputer(replace(estimator, panel=moved))
        imputer.hide(treated)
        refits = [imputer.run(f.theta, f.penalty, f.weights, EXACT) for f in analysis.fit.fits]
        return analysis.fit.shares @ [refit.mean[treated].mean() for refit in refits]

    assert any(fit.theta.active().rank for fit in analysis.fit.fits)
    derivative = (imputed(STEP * rows) - imputed(-STEP * rows)) / (2 * STEP)
    assert att.control_weights[110] == pytest.approx(derivative, rel=2e-3, abs=2e-5)


def test_two_way_weights_are_equal_in_a_block_design():
    att = study(smooth("linear"), "y ~ 0 | firm + year").fit(inference=None)
    assert_allclose(att.control_weights, pd.Series(1 / 17, range(103, 120)))
    assert_allclose(att.period_weights, pd.Series(1 / 8, range(1990, 1998)))
    by_period = att.by("time").control_weights
    assert by_period.shape == (17, 4) and np.allclose(by_period.sum(), 1)


@pytest.mark.parametrize("family", ["linear", "poisson"])
@pytest.mark.parametrize("name", ["two-way", "factors", "penalty", "never-treated"])
def test_the_jackknife_is_close_to_refits_without_each_cluster(family, name):
    (terms, options), data = GIVEN_FACTORS[name], smooth(family, treated=20, n=50)

    def fitted(rows, **more):
        return study(data[rows], FORMULA + terms, family=family).fit(**options, **more)

    if family == "poisson":  # a count's standard error is the one at a ratio of one
        imputed = fitted(data.firm > 0, inference=None).counterfactual[data.policy].sum()
        data.loc[data.policy, "y"] *= imputed / data.y[data.policy].sum()
    att = fitted(data.firm > 0)
    refits = pd.DataFrame(
        [
            [*(rest := fitted(data.firm != firm, inference=None)).params, *rest.slopes]
            for firm in data.firm.unique()
        ]
    )
    assert att.inference == "jackknife"
    exact = np.sqrt(refits.var(ddof=0) * 49)
    assert_allclose([att.bse["ATT"], att.covariates().bse["x"]], exact, rtol=0.1)
