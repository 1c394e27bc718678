"""Plots draw the right numbers on the axes given."""

import sys

import pandas as pd
import pytest
from helpers import fit, panel
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ifepanel as ife


@pytest.fixture(scope="module")
def res():
    data = panel("linear", rank=2).rename(columns={"x": "$a_$"})
    return fit("y ~ Q('$a_$') + d | factors(2)", data, "linear")


def drawn(plot, **options):
    ax = Figure().subplots()
    assert plot(ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_bootstrap(res):
    boot = res.bootstrap(reps=99, rng=0)
    ax = drawn(boot.plot)
    assert sum(bar.get_height() for bar in ax.containers[0]) == 99
    assert ax.lines[0].get_xdata()[0] == res.params.iloc[0]
    span = ax.patches[-1].get_window_extent().transformed(ax.transData.inverted())
    assert_allclose(span.intervalx, boot.conf_int().iloc[0])


def test_singular_values_factors_and_loadings(res):
    selection = res.select_factors()
    assert_allclose(drawn(selection.plot).lines[0].get_ydata(), selection.singular_values)
    assert_allclose(
        drawn(res.plot_factors).lines[1].get_xydata(), res.factors.factor2.reset_index()
    )
    assert_allclose(drawn(res.plot_loadings).lines[0].get_ydata(), sorted(res.loadings.factor1))


def test_coefficients(res):
    corrected = res.bias_corrected("jackknife")
    ax = drawn(ife.compare({"_IFE": res, "Jackknife": corrected}).plot)
    assert_allclose(ax.lines[1].get_xdata(), corrected.params)
    assert_allclose([line[:, 0] for line in ax.collections[1].get_segments()], corrected.conf_int())


@pytest.mark.parametrize(
    "labels",
    [pd.period_range("2001Q1", periods=20, freq="Q"), pd.Index(list("abcdefghijklmnopqrst"))],
)
def test_factors_over_any_periods(labels):
    data = panel()
    res = fit("y ~ x | factors(1)", data.assign(year=labels[data.year - 1990]))
    assert_allclose(drawn(res.plot_factors).lines[0].get_ydata(), res.factors.factor1)


def test_new_axes_need_matplotlib(res, monkeypatch):
    ax = res.plot_factors()
    assert len(ax.lines) == 2
    pyplot.close(ax.figure)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        res.plot_factors()
