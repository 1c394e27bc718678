"""Feedback from the outcome is corrected for, however it is written."""

import numpy as np
import pytest
from helpers import allowing, fit, ignoring, model, panel, warning
from numpy.testing import assert_allclose
from scipy.signal import lfilter

DRAWS = {"reps": 49, "rng": 0}


def autoregression(n, t, slope):
    rng = np.random.default_rng(0)
    y = lfilter([1], [1, -slope], rng.normal(size=(n, t + 50)))[:, 50:] + rng.normal(size=(n, 1))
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


@pytest.mark.parametrize("formula", ["y ~ change", "I(y - level) ~ level"])
def test_feedback_that_cannot_be_simulated_is_a_caution(formula):
    data = autoregression(100, 12, 0.6)
    with warning("cannot simulate"):
        res = robust(formula, data.assign(change=data.groupby("firm")["level"].diff()))
    assert "feedback" in [own.kind for own in res.cautions]


def test_ordinary_regressors_are_not_feedback():
    data = panel("logit").eval("post = 1.0 * (year > 2000)").eval("policy = post * (firm < 110)")
    assert not model("y ~ x + year + firm + post + policy + lag(w)", data)._sample.feedback


def test_the_jackknife_of_a_rotating_panel():
    data = autoregression(1500, 11, 0.6)
    data["year"] += np.random.default_rng(0).integers(0, 100, 1500)[data.firm - 100]
    with allowing("many times"):
        res = fit("y ~ lag(y) | firm", data, "linear").bias_corrected("jackknife")
        with warning("rotating panel"):
            fit("y ~ lag(y) | firm + year", data, "linear").bias_corrected("jackknife")
    assert res.params.iloc[0] == pytest.approx(0.6, abs=0.05)
