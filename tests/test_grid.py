"""Every feature with every family and kind of effects, on an unbalanced panel."""

import pickle

import numpy as np
import pytest
from helpers import METHODS, MODELS, allowing, ignoring, model, panel
from numpy.testing import assert_allclose

import ifepanel as ife

FIXED = [
    "factors(1)",
    "firm + factors(1)",
    "year + factors(auto)",
    "firm + year + factors(1)",
    "firm + year",
]


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("fixed", FIXED)
@pytest.mark.parametrize("lag", ["", "+ np.arcsinh(lag(y))"])
@allowing("many times the standard error")
def test_every_feature(family, fixed, lag):
    shape = (90, 70) if "auto" in fixed else (50, 40)  # the selector needs a larger panel
    data = panel(family, *shape, missing=0.1)
    level = int(fixed == "factors(1)")
    with ignoring():
        built = model(f"y ~ {level} + x + d + np.log(w) {lag} | {fixed}", data, family, offset="o")
    res = built.fit()
    assert_allclose(res.predict(data), res.fittedvalues)
    with ignoring(ife.IFEWarning):  # the bootstrap questions Poisson fits that lack the factor
        res.bootstrap(reps=39, rng=0)
    columns = {"slopes": res, "effects": res.ape()}
    for method in METHODS:
        columns |= {method: res.bias_corrected(method), f"{method} APE": res.ape(correction=method)}
    columns["robust"] = res.bias_corrected("robust", reps=19, rng=0)
    columns["robust APE"] = res.ape(correction="robust")
    for groups in ("firm", ["firm", "year"]):
        with ignoring(ife.IFEWarning):  # two-way matrices may need repair
            clustered = built.fit(cov_type="cluster", groups=groups)
            columns[str(groups)] = clustered.ape(correction="analytical")
    for name, result in columns.items():
        table, plain = (
            result.summary_frame(),
            columns["effects" if hasattr(result, "margeff") else "slopes"],
        )
        assert result.converged and np.isfinite(table.to_numpy()).all(), name
        if name == "robust APE":  # it also counts the sampling of entities
            assert result.bse["x"] > 0.5 * plain.bse["x"]
        else:
            assert result.bse["x"] == pytest.approx(plain.bse["x"], rel=1), name
        if "jackknife" in name:
            continue  # it can overshoot by far, and has an exact test of its own
        if isinstance(result, ife.APEResults):
            assert (abs(result.params - plain.params) < 5 * plain.bse).all(), name
        elif result.correction and res.n_factors:
            truth = 0.2 if family == "poisson" else 0.5
            assert abs(result.params["x"] - truth) < 4 * result.bse["x"], name
    assert str(ife.compare(pickle.loads(pickle.dumps(columns)))) == str(ife.compare(columns))
    with ignoring(ife.IFEWarning):  # the choice may sit at max_factors
        ratios = res.select_factors(max_factors=3).ratios
    assert ratios[1] > 2


REFUSALS = {"jackknife": "halving the entities", "analytical": "Bai's terms"}


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize(
    ("fixed", "weights"),
    [("year", "w"), ("g", None), ("firm + region^year", "w"), ("firm[year]", None)],
)
def test_every_feature_with_weights_and_further_effects(family, fixed, weights):
    data = panel(family, 60, 40, missing=0.1).eval("region = firm % 3")
    with ignoring():
        built = model(
            f"y ~ x + d + np.log(w) | {fixed} + factors(1)", data, family, weights=weights
        )
    res, truth = built.fit(), 0.2 if family == "poisson" else 0.5
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), res.fittedvalues)
    further = fixed in ("g", "firm + region^year")
    with_bai = family == "linear" and weights
    for method in [*METHODS, "robust"]:
        if further and (method == "jackknife" or (method == "analytical" and with_bai)):
            with pytest.raises(ValueError, match=REFUSALS[method]):
                res.bias_corrected(method)
            continue
        with allowing("assumes independen", "not robust"):
            corrected = res.bias_corrected(method, reps=39, rng=0)
        effects = corrected.ape()
        assert corrected.converged and np.isfinite(effects.summary_frame().to_numpy()).all()
        assert abs(corrected.params["x"] - truth) < 4 * corrected.bse["x"], method
        assert abs(effects.params["x"] - res.ape().params["x"]) < 3 * effects.bse["x"], method
    with allowing("sits at max_factors"):
        assert built.select_factors(3).ratios[1] > 2
        assert built.select_factors(1, method="test", reps=19).pvalues[0] <= 0.05
