"""What must hold of any specification. IFEPANEL_SEEDS=1000:4000 runs those in place of the few."""

import io
import math
import os
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import GLM, ignoring
from numpy.testing import assert_allclose
from scipy import linalg
from specifications import draw, shifted

import ifepanel as ife

# The last four have nearly constant factors or nearly separated rows, where rounding can matter.
SEEDS = [*range(24), 514, 638, 1031, 1050]
if "IFEPANEL_SEEDS" in os.environ:
    SEEDS = range(*map(int, os.environ["IFEPANEL_SEEDS"].split(":")))
# The only reasons for which a correction may be refused.
REFUSALS = {
    "analytical": "Bai's terms .* are not known",
    "analytical effects": "Bai's terms .* are not known",
    "jackknife": "The jackknife (needs each half|cannot fit the)",
}
DRAWS = {"reps": 39, "rng": 0, "n_jobs": 1}


def with_dummies(spec, res):
    """Fit statsmodels to the rows used, and return it with the rows and the full design."""
    used = spec.data.index.isin(res.resid_response.index)
    rows, dummies = spec.data[used], spec.dummies()
    _, root, order = linalg.qr(dummies[used], mode="economic", pivoting=True)
    x = np.hstack([spec.regressors()[res.params.index], dummies])
    k, weights = (
        len(res.params),
        spec.weights[used] / (rows.v.mean() if "weights" in spec.options else 1),
    )
    kept = np.append(np.arange(k), k + order[: np.sum(np.abs(np.diag(root)) > 1e-8)])
    offset = rows.o if spec.offset else np.zeros(len(rows))
    other = sm.GLM(
        spec.outcome[used], x[used][:, kept], GLM[spec.family], offset, var_weights=weights
    )
    return other.fit(tol=1e-13, maxiter=300), rows, x, used


def agrees_with_statsmodels(spec, res):
    other, rows, x, used = with_dummies(spec, res)
    k, model = len(res.params), other.model
    assert_allclose(res.params, other.params[:k], atol=1e-6)
    assert_allclose(res.fittedvalues[used], other.fittedvalues, rtol=1e-5, atol=1e-6)
    assert res.df_resid == len(rows) - model.exog.shape[1]

    # Only separated rows may be left out, and only rows in the design's span predicted.
    complete = np.isfinite(x).all(axis=1)
    assert np.sum(complete & spec.data.y.notna() & ~used) == res.n_dropped["separated"]
    unidentified = np.abs(x[complete] @ linalg.null_space(x[used])).max(axis=1, initial=0) > 1e-6
    assert list(res.predict(spec.data).isna()[complete]) == list(unidentified)

    information = model.hessian_factor(other.params, scale=1, observed=False)
    bread = np.linalg.inv(model.exog.T @ (information[:, None] * model.exog))
    terms = pd.DataFrame(model.score_obs(other.params, scale=1) @ bread[:, :k], rows.index)
    plain = {"use_correction": False, "groups": rows.state.reindex(spec.data.index)}
    assert_allclose(res.get_robustcov_results("HC0").bse, np.sqrt((terms**2).sum()), rtol=1e-4)
    std_errors = np.sqrt((terms.groupby(rows.state).sum() ** 2).sum())
    assert_allclose(res.get_robustcov_results("cluster", **plain).bse, std_errors, rtol=1e-4)
    if res.cov_type == "nonrobust":
        assert_allclose(res.bse, other.bse[:k], rtol=1e-4)


def effects_are_changes_in_predictions(spec, res):
    # A lag or lead is a variable of its own, so it is held where it was.
    data = spec.data.assign(**{t: v for t, v in spec.regressors().items() if t[:2] in "la le"})
    effects, used = res.ape(), res.resid_response.index
    weights = spec.weights[used]
    complete = spec.regressors().notna().all(axis=1) & data.y.notna()
    total = spec.weights[complete].sum()
    for name in {"x", "w", "d"} & set(effects.params.index):
        high, low = (1.0, 0.0) if name == "d" else (data[name] + 1e-5, data[name] - 1e-5)
        change = res.predict(data.assign(**{name: high})) - res.predict(data.assign(**{name: low}))
        change = change[used] / (1 if name == "d" else 2e-5)
        assert effects.params[name] == pytest.approx(weights @ change / total, rel=1e-5, abs=1e-8)


def tables(res):
    """Every public result's numbers; a refusal counts as one, by its first words."""
    calls = {
        "fit": lambda: res,
        "effects": res.ape,
        "analytical": lambda: res.bias_corrected("analytical"),
        "analytical effects": lambda: res.ape(correction="analytical"),
        "robust": lambda: res.bias_corrected("robust", **DRAWS),
        "derived": lambda: res.bias_corrected("robust", **DRAWS).derived({"x": lambda b: -b["x"]}),
        "robust effects": lambda: res.ape(correction="robust", **DRAWS),
    }
    if not res.n_factors:
        calls["jackknife"] = lambda: res.bias_corrected("jackknife")
    frames = {}
    for name, call in calls.items():
        try:
            frames[name] = call().summary_frame()[["estimate", "std_err"]]
        except ValueError as error:
            if name not in REFUSALS or not re.match(REFUSALS[name], str(error)):
                raise
            frames[name] = str(error)[:30]
    return frames


def assert_same(actual, expected, units=None):
    for name, table in expected.items():
        if isinstance(table, str):
            assert actual[name] == table
            continue
        scale = [(units or {}).get((name.endswith("effects"), row), 1) for row in table.index]
        gap = (actual[name].div(scale, axis=0) - table).abs()
        gap = gap.mask(gap < 1e-10, 0).div(table.std_err, axis=0)  # some effects are exactly zero
        assert actual[name].isna().equals(table.isna()) and not (gap > 1e-3).any().any(), name


def nothing_depends_on_presentation(spec, expected):
    """Reorder the rows, add some that subset= removes, and pass the ids under other names."""
    data = spec.data
    wider = pd.concat([data, data.head(9).rename(index="extra {}".format).assign(y=0.0)])
    wider = wider.sample(frac=1, random_state=0)
    options = {"weights": wider.v.rename("x")} if "weights" in spec.options else {}
    again = spec.on(wider).fit(subset=data.index[::-1], entity=wider.firm, **options)
    assert_same(tables(again), expected)


def units_change_nothing(spec, res, expected):
    """Rescale the weights and a regressor, and an outcome that has units."""
    has_units = spec.family == "linear" and not spec.offset and "lag(y)" not in spec.formula
    unit = 1000.0 if has_units and not res.penalty else 1.0
    data = spec.data.assign(v=spec.data.v * 50, x=spec.data.x / 100, y=spec.data.y * unit)
    names = {*expected["fit"].index, *expected["effects"].index}
    units = {
        (is_effect, name): unit * (100 if name in ("x", "x:d") else 1)
        for name in names
        for is_effect in (False, True)
    }
    assert_same(tables(spec.on(data).fit()), expected, units)


def poisson_outcome_units_change_no_coefficient(spec, res, expected):
    if spec.family != "poisson" or "lag(y)" in spec.formula or res.cov_type == "nonrobust":
        return
    if spec.effects and spec.factors != "robust":
        result = spec.on(spec.data.assign(y=spec.data.y / 10)).fit().bias_corrected("analytical")
        table = result.summary_frame()[["estimate", "std_err"]]
        assert_same({"analytical": table}, {"analytical": expected["analytical"]})


def rounding_in_the_outcome_changes_nothing(spec, res):
    if spec.family != "linear" and not spec.factors and "lag(y)" not in spec.formula:
        again = spec.on(spec.data.assign(y=(spec.data.y + 0.1 + 0.2) - 0.3)).fit()
        assert again.n_dropped == res.n_dropped
        assert_allclose(again.summary_frame(), res.summary_frame(), rtol=1e-6, atol=1e-9)


def a_lag_built_by_hand_is_corrected_alike(spec, expected):
    """Also in waves that are unevenly spaced. A baseline outcome times a trend is no lag."""
    data, term = spec.data, "np.arcsinh(lag(y))"
    if term in spec.terms:
        terms = ["np.arcsinh(last)" if name == term else name for name in spec.terms]
        built = replace(spec, terms=terms, data=data.assign(last=shifted(data, data.y, 1)))
        actual = built.fit().bias_corrected("robust", **DRAWS).summary_frame().iloc[:, :2]
        assert_same(
            {"robust": actual.set_axis(expected["robust"].index)}, {"robust": expected["robust"]}
        )
    waves = data[data.t < 8].assign(year=lambda rows: rows.t + np.maximum(rows.t - 3, 0))
    waves = waves.assign(last=shifted(waves, waves.y, 1))
    waves["baseline"] = waves.sort_values("t").groupby("firm").y.transform("first")
    terms = ["x", "last", "baseline:t"]
    model = replace(spec, terms=terms, effects=["year"], factors=0, data=waves).model()
    (rule,) = model._sample.feedback
    assert (rule.variable, rule.k, rule.link) == ("last", 1, "identity")
    assert rule.clock != "calendar" and rule.of_successes == ("trials" in spec.options)


def an_absorbed_variable_has_no_partial_effect(spec):
    if {"firm", "firm[t]"} & set(spec.effects):
        wider = replace(spec, terms=[*spec.terms, "x:state"], factors=0, covariance={})
        effects = wider.fit().ape().params
        assert "x" in effects and "state" not in effects


def functions_of_the_estimates_follow_calculus(spec):
    """The regressor is in units that make its coefficient tiny."""
    res = replace(spec, factors=0, data=spec.data.assign(x=1e11 * spec.data.x)).fit()
    coefficient, std_error = res.params["x"], res.bse["x"]
    if np.isnan(std_error):  # a multi-way variance can be negative
        assert any("negative" in caution.message for caution in res.cautions)
        return
    shift = coefficient - 0.5 * std_error  # so that a pole, or the edge of a domain, lies nearby
    result = res.derived({"per cent": lambda b: 100 * (np.exp(b["x"]) - 1)})
    assert result.bse.iloc[0] == pytest.approx(100 * std_error, rel=1e-3, abs=0)
    for function, derivative in (
        (lambda b: math.log(b["x"] - shift), 2 / std_error),
        (lambda b: 1 / (b["x"] - shift) ** 2, 16 / std_error**3),
    ):
        result = res.derived({"f": function})
        assert result.bse["f"] == pytest.approx(derivative * std_error, rel=1e-4)
        assert "denominator" in [caution.kind for caution in result.cautions]


def one_caution_hides_no_other(spec):
    """A dummy in one cluster has no standard error, and one in two clusters has a poor one."""
    data = spec.data.assign(
        one=1.0 * ((spec.data.state == 5) & (spec.data.t > 7)),
        two=1.0 * (spec.data.state.isin([6, 7]) & (spec.data.t > 9)),
    )
    thin = replace(spec, terms=["x", "one", "two"], effects=["firm", "year"], factors=0)
    thin = replace(thin, family="linear", options={}, data=data.assign(y=data.w))
    res = replace(thin, covariance={"cov_type": "jackknife", "groups": "state"}).fit()
    for result in (res, res.ape(), res.bias_corrected("robust", **DRAWS)):
        messages = " ".join(caution.message for caution in result.cautions)
        assert "'one'" in messages and "'two'" in messages


def reports_agree_with_the_numbers(res):
    for result in (
        res,
        res.bias_corrected("robust", **DRAWS),
        res.ape(correction="robust", **DRAWS),
    ):
        if result.n_factors:
            shown = re.search(r"Penalty: +(\S+)", str(result.summary()))[1]
            assert float(shown) == pytest.approx(result.penalty, rel=1e-3)
        marked = any(caution.severity == "warning" for caution in result.cautions)
        assert ("(!)" in str(ife.compare([result]))) == marked
        latex = result.summary2(yname="R&D_1 in %", title="#1").as_latex()
        text = re.sub(r"\$[^$]*\$|\\.", "", latex)
        assert not set(text) & set("_%#^") and "R&D" not in text


def saving_changes_nothing(spec, res, expected):
    fresh = pickle.loads(pickle.dumps(spec.fit()))
    assert_same(tables(fresh), expected)
    assert fresh.cautions == res.cautions
    assert_allclose(fresh.predict(spec.data), res.predict(spec.data))
    res.save(file := io.BytesIO(), remove_data=True)
    stripped = ife.IFEResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(stripped.predict(spec.data), res.predict(spec.data))
    assert str(stripped.summary()) == str(res.summary())


def imputation_is_prediction(spec, att):
    """An ordinary model that lacks the treated outcomes predicts the counterfactual."""
    data = spec.data
    blind = spec.on(data.assign(y=data.y.mask(data.policy))).model().fit(n_jobs=1)
    expected = blind.predict(data)[data.policy & data.y.notna()].dropna()
    assert_allclose(att.counterfactual[expected.index], expected, rtol=1e-4, atol=1e-4)


def a_treatment_study_holds_together(spec):
    data = spec.data
    complete = spec.regressors().notna().all(axis=1) & data.y.notna()
    if "lag(y)" in spec.formula or not data.policy[complete].any():
        with pytest.raises(
            ValueError, match="lagged outcome" if data.policy[complete].any() else "no treated rows"
        ):
            spec.treatment()
        return
    att = spec.treatment()
    if spec.factors == 0:
        imputation_is_prediction(spec, att)
    gaps = (spec.outcome - att.counterfactual)[data.policy].dropna()
    assert att.params["ATT"] == pytest.approx(np.average(gaps, weights=spec.weights[gaps.index]))
    assert len(gaps) + sum(att.not_imputed.values()) == (data.policy & complete).sum()
    other = data.assign(v=data.v * 50, x=data.x / 100).sample(frac=1, random_state=0)
    assert_allclose(
        spec.on(other).treatment().summary_frame(), att.summary_frame(), rtol=5e-3, atol=1e-5
    )
    again = pickle.loads(pickle.dumps(att))
    shows_onsets = shifted(data, 1.0 * data.policy, 1)[data.policy].notna().all()
    grouping = "cohort" if shows_onsets else "time"
    assert_allclose(again.by(grouping).summary_frame(), att.by(grouping).summary_frame())


@pytest.mark.parametrize("seed", SEEDS)
@ignoring(ife.IFEWarning)
def test_any_specification(seed):
    spec = draw(seed)
    res = spec.fit()
    assert res.converged, spec
    if not spec.factors:
        agrees_with_statsmodels(spec, res)
    known = res.fittedvalues.dropna()
    assert_allclose(res.predict(spec.data)[known.index], known)
    some = res.resid_response.index[::3]
    assert_allclose(res.predict(spec.data.loc[some])[some], known[some])
    effects_are_changes_in_predictions(spec, res)
    expected = tables(res)
    nothing_depends_on_presentation(spec, expected)
    units_change_nothing(spec, res, expected)
    poisson_outcome_units_change_no_coefficient(spec, res, expected)
    rounding_in_the_outcome_changes_nothing(spec, res)
    a_lag_built_by_hand_is_corrected_alike(spec, expected)
    an_absorbed_variable_has_no_partial_effect(spec)
    functions_of_the_estimates_follow_calculus(spec)
    one_caution_hides_no_other(spec)
    reports_agree_with_the_numbers(res)
    saving_changes_nothing(spec, res, expected)
    a_treatment_study_holds_together(spec)
