"""Each member of statsmodels' interface gives statsmodels' value, or explains why it cannot."""

import inspect
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import MODELS, fit, model, panel
from linearmodels import PanelOLS
from matplotlib import pyplot
from numpy.testing import assert_allclose

import ifepanel as ife

THEIRS = {"logit": smf.logit, "probit": smf.probit, "poisson": smf.poisson, "linear": smf.ols}
POOLED = "y ~ 1 + g + x + w + d"


def both(family, formula=POOLED, **options):
    data = panel(family)
    quiet = {} if family == "linear" else {"disp": 0}
    return (
        model(formula, data, family).fit(disp=0, **options),
        THEIRS[family](formula, data).fit(**quiet, **options),
    )


@pytest.mark.parametrize("family", ["linear", "logit", "poisson"])
@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1"])
def test_covariance_names_and_use_t(family, kind, use_t):
    ours, theirs = both(family, cov_type=kind, use_t=use_t)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-5)


def test_clusters_by_cov_kwds_and_afterwards():
    groups = panel("linear").year
    ours, theirs = both("linear", cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    later = both("linear")[0].get_robustcov_results("cluster", groups=groups)
    for res in (ours, later):
        assert_allclose(res.bse, theirs.bse)
        assert_allclose(res.pvalues, theirs.pvalues, rtol=1e-6)


@pytest.mark.parametrize("maxlags", [0, 1, 4])
def test_driscoll_kraay_equals_linearmodels(maxlags):
    data = panel("linear", missing=0.1)
    options = {"maxlags": maxlags, "use_correction": False}
    ours = fit("y ~ x + w | firm", data, "linear", cov_type="driscoll-kraay", cov_kwds=options)
    theirs = PanelOLS.from_formula("y ~ x + w + EntityEffects", data.set_index(["firm", "year"]))
    theirs = theirs.fit(cov_type="kernel", bandwidth=maxlags, debiased=False, count_effects=False,
                        auto_df=False)  # fmt: skip
    assert_allclose(ours.cov_params(), theirs.cov)


@pytest.mark.parametrize("family", MODELS)
def test_measures_of_fit(family):
    ours, theirs = both(family)
    for name in ["rsquared", "rsquared_adj"] if family == "linear" else ["llnull", "prsquared"]:
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-6)
    with pytest.raises(AttributeError, match="see"):
        getattr(ours, "prsquared" if family == "linear" else "rsquared")


def test_rsquared_counts_the_effects():
    data = panel("linear")
    theirs = smf.ols("y ~ x + C(firm)", data).fit()
    ours = fit("y ~ x | firm", data, "linear")
    assert_allclose([ours.rsquared, ours.rsquared_adj], [theirs.rsquared, theirs.rsquared_adj])


@pytest.mark.parametrize("family", ["logit", "poisson"])
@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
def test_elasticities(family, method):
    ours, theirs = (res.get_margeff(method=method) for res in both(family, "y ~ 1 + x + w"))
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-4)


def test_pairwise_tests():
    ours, theirs = (res.t_test_pairwise("g").result_frame for res in both("linear"))
    pd.testing.assert_frame_equal(ours, theirs)


def test_subset_and_start_params():
    data = panel()
    cut = fit("y ~ x + w | factors(1)", data[data.year > 1993])
    for subset in (data.year > 1993, data.index[data.year > 1993]):
        built = model("y ~ x + w | factors(1)", data, subset=subset)
        assert_allclose(built.fit(start_params=[2.0, -1.0]).params, cut.params, rtol=1e-5)
    with pytest.raises(ValueError, match="start_params must be 2"):
        built.fit(start_params=[1.0])


def test_summaries_take_other_names():
    res = fit("y ~ x + w | firm", panel("linear"), "linear")
    for summary in (res.summary, res.summary2):
        text = str(summary(xname=["Price", "Width"], yname="Sales"))
        assert "Price" in text and "Sales" in text
    assert_allclose(res.summary2().tables[1]["Coef."], res.params)


@pytest.mark.parametrize("column", [pd.Series, pd.Index, pd.array, pl.Series, np.asarray, list])
def test_any_column_serves_in_the_array_interface(column):
    data = panel("linear")
    y, x, firm, year, o, w = (
        column(data[n].to_numpy()) for n in ["y", "x", "firm", "year", "o", "w"]
    )
    res = ife.IFELinear(y, x, entity=firm, time=year, offset=o, weights=w, n_factors=1).fit()
    theirs = model("y ~ x | factors(1)", data, "linear", offset="o", weights="w").fit()
    assert_allclose(res.summary_frame(), theirs.summary_frame())


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        *(("model", name) for name in ("fit", "select_factors", "sensitivity")),
        *(
            ("results", name)
            for name in (
                "ape", "bias_corrected", "bootstrap", "bootstrap_ci", "diagnose", "get_margeff",
                "get_robustcov_results", "predict", "select_factors", "wald_test",
                "wald_test_terms", "derived", "summary", "save",
            )
        ),
        ("effects", "bootstrap_ci"),
    ],
)  # fmt: skip
def test_a_mistyped_option_names_the_public_function(owner, name):
    res = fit("y ~ x | firm", panel("linear"), "linear")
    method = getattr({"model": res.model, "results": res, "effects": res.ape()}[owner], name)
    kinds = {parameter.kind for parameter in inspect.signature(method).parameters.values()}
    assert inspect.Parameter.VAR_KEYWORD not in kinds  # so Python refuses it before any work
    with pytest.raises(TypeError, match=rf"^(IFEModel\.|IFEResults\.)?{name}\(\).*'n_job'"):
        method(n_job=1)


@pytest.mark.parametrize(
    ("forwarding", "target", "not_forwarded"),
    [
        (ife.IFEModel.sensitivity, ife.IFEModel.fit, set()),
        (ife.IFEResults.select_factors, ife.IFEModel.select_factors, set()),
        (ife.IFEResults.bootstrap_ci, ife.IFEResults.bootstrap, set()),
        (ife.IFEResults.bias_corrected, ife.IFEResults.bootstrap, set()),
        (ife.IFEResults.ape, ife.IFEResults.bias_corrected, {"method", "n_weak"}),
    ],
)
def test_forwarded_options_keep_their_defaults(forwarding, target, not_forwarded):
    """Some defaults are told by identity from the same value passed on purpose."""
    ours, theirs = (inspect.signature(function).parameters for function in (forwarding, target))
    for name in set(theirs) - not_forwarded:
        default = theirs[name].default
        assert ours[name].default == default and type(ours[name].default) is type(default), name


def test_sensitivity_tells_an_omitted_cov_type_from_a_given_one():
    built = model("y ~ x | firm", panel("linear"), "linear", weights="w")
    assert built.sensitivity([0]).results[0, None].cov_type == "robust"
    with pytest.warns(ife.IFEWarning, match="precisions"):
        given = built.sensitivity([0], cov_type="nonrobust")
    assert given.results[0, None].cov_type == "nonrobust"


def arguments_for(name, owner, tmp_path):
    params, count = np.full(4, 0.1), len(getattr(owner, "params", "four"))
    return {
        **dict.fromkeys(["loglike", "score", "hessian", "information"], (params,)),
        **dict.fromkeys(["t_test", "f_test", "wald_test"], (np.eye(count),)),
        **dict.fromkeys(["save", "load"], (tmp_path / "saved",)),
        "predict": (params,) if isinstance(owner, ife.IFEModel) else (),
        "t_test_pairwise": ("g",),
        "derived": ({"twice": lambda b: 2 * b["x"]},),
        "bias_corrected": ("analytical",),
        "from_formula": ("y ~ x", panel().set_index(["firm", "year"])),
    }.get(name, ())


@pytest.mark.parametrize("family", ["linear", "logit"])
@pytest.mark.parametrize("kind", ["model", "fit", "corrected", "effects"])
def test_every_member_works_or_gives_a_reason(family, kind, tmp_path):
    res = fit("y ~ 1 + x + g | factors(1)", panel(family), family)
    res.bootstrap(reps=39, rng=0)
    res.save(tmp_path / "saved")
    owners = {"model": res.model, "fit": res, "effects": res.ape()}
    owner = owners.get(kind) or res.bias_corrected("robust", reps=20, rng=0)
    names = [name for name in dir(owner) if name[0] != "_" and name != "remove_data"]
    assert len(names) > 15
    for name in names:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ife.IFEWarning)
            try:
                if inspect.isroutine(member := getattr(owner, name)):
                    member(*arguments_for(name, owner, tmp_path))
            except (ValueError, AttributeError) as refusal:
                last = inspect.trace()[-1]
                assert "ifepanel" in last.filename and "raise" in last.code_context[0], name
                assert len(str(refusal).split()) > 5, name
    pyplot.close("all")
