"""Reported standard errors against exact ones, in whole designs that are drawn at random.

The study "oracle" in examples/monte_carlo does the same for 1,000 designs, and up to 5,000
entities. The bounds here are its targets, with room for the chance in so few.
"""

import numpy as np
import oracle
import pandas as pd
import pytest
from helpers import ignoring
from numpy.testing import assert_allclose

import ifepanel as ife

DESIGNS = 16


def test_standard_errors_are_close_to_the_exact_ones():
    tables = []
    for seed in range(DESIGNS):
        rng = np.random.default_rng(seed)
        records = oracle.compare(oracle.draw_design(rng, largest=250), rng, reps=39, n_requests=3)
        tables += [oracle.by_estimate(records)] if len(records) else []
    table = pd.concat(tables)
    assert table.kind.nunique() >= 10 and table.error.max() < 1e-6
    assert table.ratio.dropna().between(*oracle.ACCEPTED_RATIOS).mean() >= 0.94
    assert table.rejected.mean() <= 0.065 and table.warned.mean() <= 0.35
    assert not table.warned[(table.controls >= 20) & (table.kind != "difference")].any()


def test_the_oracle_agrees_with_a_simulation():
    rng = np.random.default_rng(3)
    design = oracle.draw_design(rng, largest=100)
    (weights,) = oracle.requests(design)["ATT"].weights()
    estimates = [weights @ design.outcome(rng) for _ in range(2000)]
    assert np.var(estimates) == pytest.approx(design.variance(weights), rel=0.1)


@pytest.mark.parametrize("seed", range(8))
@ignoring(ife.IFEWarning)
def test_control_and_period_weights_are_sums_of_the_exact_weights(seed):
    rng = np.random.default_rng(seed)
    design = oracle.draw_design(rng, largest=100)
    data, (weights,) = design.data, oracle.requests(design)["ATT"].weights()
    att = design.study(design.outcome(rng)).fit(groups="cluster", inference=None)
    units = data.cluster if design.traits["layout"] == "cross sections" else data.entity
    averaged = data.treated & (weights > 0)
    untreated = pd.Series(-weights).where(~data.treated, 0.0)
    controls = untreated.where(data.time.isin(data.time[averaged]), 0.0).groupby(units).sum()
    periods = untreated.where(units.isin(units[averaged]), 0.0).groupby(data.time).sum()
    assert_allclose(att.control_weights, controls[att.control_weights.index], atol=1e-7)
    assert_allclose(att.period_weights.reindex(periods.index, fill_value=0), periods, atol=1e-7)
