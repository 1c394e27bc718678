"""Saved results open whole: in another process, and in later releases."""

import copy
import dataclasses
import io
import json
import os
import pickle
import pickletools
import stat
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, allowing, cautioned, fit, ignoring, model, panel, python
from numpy.testing import assert_allclose

import ifepanel as ife
from ifepanel import _saving
from ifepanel._saving.schema import SCHEMA

FIXTURES = ROOT / "tests/fixtures"
DATA = panel(missing=0.1).rename(index="row-{}".format)
FORMULA = "y ~ standardize(x) + np.log(w) + g | year + factors(1)"


@pytest.fixture
def res():
    res = fit(FORMULA, DATA)
    res.bootstrap(reps=39, rng=0)
    return res


@pytest.mark.parametrize(
    "round_trip", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)
@cautioned("few clusters")
def test_copies_keep_everything(res, round_trip):
    custom_effect = res.ape(
        effect=lambda params, index, exog: index**2, correction="bootstrap-mean"
    )
    for result in (
        res,
        res.bias_corrected("bootstrap-median", transform="yeo-johnson", lmbda=0.5),
        res.ape(),
        custom_effect,
        res.bias_corrected("robust", reps=39, rng=0),
        res.ape(correction="robust"),
    ):
        again = round_trip(result)
        assert repr(again) == repr(result) and str(again.summary()) == str(result.summary())
        assert again.bootstrap().draws.equals(result.bootstrap().draws)
    assert round_trip(res).bootstrap(reps=5, rng=1).draws.equals(res.bootstrap(reps=5, rng=1).draws)
    assert round_trip(res.bootstrap()).draws.equals(res.bootstrap().draws)
    assert round_trip(res.select_factors()).singular_values.equals(
        res.select_factors().singular_values
    )
    options = {"cov_type": "cluster", "groups": "d"}
    assert round_trip(res.model).fit(**options).bse.equals(res.model.fit(**options).bse)


def test_a_new_process_needs_none_of_the_scripts_functions(tmp_path):
    def cube(values):
        return values**3

    res = fit("y ~ x + cube(w) + lag(y) | factors(1)", DATA)
    expected = [
        res.bootstrap_ci(reps=39, rng=0),
        res.ape().params,
        res.predict(),
        res.predict(DATA),
    ]
    res.save(tmp_path / "fit.pickle")
    DATA.to_pickle(tmp_path / "data.pickle")
    script = """
import pickle, pandas as pd
res, data = pickle.load(open("fit.pickle", "rb")), pd.read_pickle("data.pickle")
print(res.summary())
values = [res.bootstrap_ci(), res.ape().params, res.predict()]
try:
    res.predict(data)
except ValueError as error:
    print(error)
cube = lambda values: values**3
pd.to_pickle([*values, res.predict(data)], "values.pickle")
"""
    printed = python("-c", script, cwd=tmp_path)
    assert str(res.summary()) in printed and "Define 'cube' again" in printed
    for value, wanted in zip(pd.read_pickle(tmp_path / "values.pickle"), expected, strict=True):
        assert value.equals(wanted)


def test_the_file_names_no_class_of_any_library(res):
    names = [a for op, a, _ in pickletools.genops(pickle.dumps(res, 3)) if op.name == "GLOBAL"]
    assert names == ["ifepanel._saving restore"]
    assert b"pandas" not in pickle.dumps(res)


@pytest.mark.parametrize("kind", ["coefficients", "effects", "function"])
def test_remove_data_keeps_the_tables_and_no_rows(kind):
    res = fit(FORMULA, DATA, cov_type="cluster")
    function = {"effect": lambda params, index, exog: index} if kind == "function" else {}
    result, file = res if kind == "coefficients" else res.ape(**function), io.BytesIO()
    result.save(file, remove_data=True)
    content = file.getvalue()
    assert b"row-" not in content and len(content) < 8 * len(DATA) * 3
    assert not any(value.tobytes() in content for name in "xw" for value in DATA[name].to_numpy())
    assert str(ife.IFEResults.load(io.BytesIO(content)).summary()) == str(result.summary())
    assert res.fittedvalues.notna().all()


@pytest.mark.parametrize(
    "term",
    ["table['a']", "frame.a", "listed[0]", "holder.a", "np.array(listed[0])", "center(frame.a)"],
)
def test_remove_data_forgets_rows_from_outside_the_data(term):
    secret = np.random.default_rng(0).normal(size=(2, len(DATA)))
    table = {"a": secret[0], "unused": secret[1]}
    names = {"table": table, "frame": pd.DataFrame(table, DATA.index), "listed": list(secret)}
    names["holder"] = SimpleNamespace(**table)
    res = model(f"y ~ x + {term} | firm + g", DATA.assign(y=DATA.o), "linear", eval_env=names).fit()
    res.save(file := io.BytesIO(), remove_data=True)
    for order in ("<f8", ">f8"):  # as arrays hold them, and as pickle writes a float
        assert not any(bytes(row) in file.getvalue() for row in secret.astype(order).reshape(-1, 1))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_saving_writes_through_pipes_and_links(tmp_path):
    res = fit("y ~ x", DATA)
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        res.save(pipe, remove_data=True)
        assert ife.IFEResults.load(io.BytesIO(reader.read())).params.equals(res.params)
    (link := tmp_path / "link").symlink_to(tmp_path / "file")
    res.save(link)
    assert stat.S_ISFIFO(pipe.stat().st_mode) and link.is_symlink()
    assert ife.IFEResults.load(tmp_path / "file").params.equals(res.params)


def test_what_works_without_the_data(res):
    other, expected = (
        res.model.fit(),
        (res.bootstrap_ci(), res.ape(correction="bootstrap-mean").params),
    )
    res.remove_data()
    assert res.model.exog is None and other.fittedvalues.notna().all()
    assert res.bootstrap_ci().equals(expected[0])
    assert res.ape(correction="bootstrap-mean").params.equals(expected[1])
    assert_allclose(res.predict(DATA), other.fittedvalues)
    for call in (
        res.predict,
        lambda: res.bootstrap(rng=1),
        lambda: res.bias_corrected("jackknife"),
    ):
        with pytest.raises(ValueError, match="removed"):
            call()


@pytest.mark.parametrize("where", [(os, "fsync"), (_saving, "encode")])
def test_a_failed_save_leaves_the_file_intact(res, tmp_path, monkeypatch, where):
    def fail(*args):
        raise OSError("disk full")

    file = tmp_path / "fit.pickle"
    file.write_bytes(b"earlier")
    monkeypatch.setattr(*where, fail)
    with pytest.raises(OSError, match="disk full"):
        res.save(file)
    assert file.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [file]


def test_files_that_cannot_be_opened(res, monkeypatch):
    content = pickle.dumps(res)
    for damaged, message in (
        (content[:500], "truncated"),
        (b"", "Cannot open"),
        (pickle.dumps([]), "list"),
    ):
        with pytest.raises(ValueError, match=message):
            ife.IFEResults.load(io.BytesIO(damaged))
    monkeypatch.setattr(_saving, "FORMAT", 0)
    with pytest.raises(ValueError, match="Upgrade ifepanel"):
        ife.IFEResults.load(io.BytesIO(content))


def test_the_records_are_those_of_the_current_format():
    """If this fails, raise FORMAT, add a migration and add a fixture. Never edit an old one."""
    saved = json.loads((FIXTURES / f"format{_saving.FORMAT}.json").read_text())["records"]
    assert set(saved) == set(SCHEMA)
    for name, record in SCHEMA.items():
        assert set(saved[name]) <= set(record.fields)
        # A field that is newer than the fixture needs a default, which older files then get.
        for field in set(record.fields) - set(saved[name]):
            attribute = record.kind.__dataclass_fields__[record.fields[field]]
            assert attribute.default is not dataclasses.MISSING


@pytest.mark.parametrize("name", SCHEMA)
def test_the_schema_leaves_out_only_caches(name):
    attributes = {field.name for field in dataclasses.fields(SCHEMA[name].kind) if field.init}
    caches = {"Kept": {"latest"}, "Custom": {"effects"}}.get(name, set())
    assert attributes - set(SCHEMA[name].fields.values()) == caches


@pytest.mark.parametrize("version", range(1, _saving.FORMAT + 1))
@allowing("placebo laws in only")
def test_every_released_format_opens(version):
    saved = pickle.loads((FIXTURES / f"format{version}.pickle").read_bytes())
    expected = json.loads((FIXTURES / f"format{version}.json").read_text())
    res, data = saved["fit"], pd.DataFrame(expected["data"])
    data["quarter"] = pd.PeriodIndex(data["quarter"], freq="Q")
    for name, table in expected["tables"].items():
        assert_allclose(saved[name].summary_frame(), table, rtol=1e-9)
        assert "Logit" in str(saved[name].summary())
    assert_allclose(res.bootstrap_ci(), expected["intervals"], rtol=1e-9)
    assert_allclose(saved["draws"].conf_int(), expected["intervals"], rtol=1e-9)
    assert_allclose(res.predict(data), np.array(expected["fitted"], dtype=float), rtol=1e-9)
    assert_allclose(res.ape().summary_frame(), expected["tables"]["effects"], rtol=1e-6)
    assert_allclose(res.model.fit().params, res.params, rtol=1e-6)
    assert saved["selection"].n_factors == res.select_factors().n_factors
    for name, figures in expected.get("figures", {}).items():
        frame = saved[name].summary_frame().select_dtypes("number")
        assert_allclose(frame, np.array(figures, dtype=float), rtol=1e-9)
        assert str(saved[name].summary())
    if "treatment" in saved:
        assert_allclose(saved["treatment"].by("cohort").params, saved["cohorts"].params)
        assert (
            saved["study"].fit(inference=None).converged
            and saved["advised"].factor_selection.summary()
        )
    if "absorbed" in saved:
        assert_allclose(saved["absorbed"].predict(data), expected["absorbed"], rtol=1e-9)


def test_a_prediction_says_that_its_lag_went_with_the_data():
    data = panel("linear")
    with ignoring():
        res = fit("y ~ lag(y) + x | firm", data, "linear")
    res.remove_data()
    with pytest.warns(ife.IFEWarning, match=r"do not show 'lag\(y\)'"):
        assert res.predict(data[data.year == 1995]).isna().all()
