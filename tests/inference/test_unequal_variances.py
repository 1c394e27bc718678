"""The robust correction where the variance follows the weights, the exit or a regime."""

import numpy as np
import pandas as pd
import pytest
from helpers import model
from scipy import special

DRAWS = {"reps": 39, "rng": 0, "n_jobs": 1}
BURN_IN = 15


def observed(**columns):
    """Return the periods after the burn-in, in long form."""
    firm, year = np.indices(columns["y"].shape)
    data = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    return data.assign(firm=firm.ravel(), year=year.ravel() - BURN_IN).query("year >= 0")


def autoregression(rng, deviations, lag=0.5):
    y, lag = np.zeros(deviations.shape), np.broadcast_to(lag, deviations.shape)
    for s in range(1, y.shape[1]):
        y[:, s] = lag[:, s] * y[:, s - 1] + deviations[:, s] * rng.normal(size=len(y))
    return y


def corrected(formula, data, family="linear", **options):
    return model(formula, data, family, **options).fit().bias_corrected("robust", **DRAWS)


def test_disturbances_may_grow_before_an_entity_leaves():
    rng, years = np.random.default_rng(0), np.arange(-BURN_IN, 12)
    last = rng.integers(5, 12, (3000, 1))
    data = observed(y=autoregression(rng, 1.0 + (years > last - 2)), seen=years <= last)
    final = corrected("y ~ lag(y) | firm + year", data[data.seen])
    assert final.params["lag(y)"] == pytest.approx(0.5, abs=0.03)


def test_the_variance_may_follow_the_regime_that_multiplies_the_lag():
    rng = np.random.default_rng(0)
    after = 1.0 * (np.arange(-BURN_IN, 8) >= rng.integers(1, 11, (3000, 1)))
    data = observed(y=autoregression(rng, 2.5 - 1.5 * after, 0.3 + 0.4 * after), after=after)
    final = corrected("y ~ lag(y) * after | firm + year", data)
    assert final.params[["lag(y)", "lag(y):after"]].tolist() == pytest.approx([0.3, 0.4], abs=0.035)


def test_inverse_variance_weights_may_trend():
    rng = np.random.default_rng(0)
    years = np.maximum(np.arange(-BURN_IN, 8), 0)
    size = np.exp(0.3 * rng.normal(size=(3000, 1)) * (years - 4))
    data = observed(y=autoregression(rng, size**-0.5), size=size)
    final = corrected("y ~ lag(y) | firm + year", data, weights="size")
    assert final.params["lag(y)"] == pytest.approx(0.5, abs=0.025)


@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_the_dispersion_of_counts_and_shares_may_change_over_time(family):
    rng, y = np.random.default_rng(0), np.zeros((1500, BURN_IN + 9))
    for s in range(1, y.shape[1]):
        precision = 5 if s >= y.shape[1] - 2 else 50
        if family == "poisson":
            mixing = rng.gamma(precision, 1 / precision, len(y))
            y[:, s] = rng.poisson(np.exp(1.5 + 0.5 * np.log1p(y[:, s - 1])) * mixing)
        else:
            mean = special.expit(-1 + 2 * y[:, s - 1])
            y[:, s] = rng.beta(precision * mean, precision * (1 - mean))
    term, truth = ("np.log1p(lag(y))", 0.5) if family == "poisson" else ("lag(y)", 2.0)
    final = corrected(f"y ~ {term} | firm + year", observed(y=y), family)
    assert final.params[term] == pytest.approx(truth, rel=0.1)


def test_inverse_variance_weights_give_the_variance_of_generalised_least_squares():
    rng, shape = np.random.default_rng(0), (80, BURN_IN + 25)
    size = np.exp(1.2 * rng.normal(size=shape))
    product = np.outer(rng.normal(size=shape[0]), rng.normal(size=shape[1]))
    x = product + rng.normal(size=shape)
    data = observed(y=x + product + rng.normal(size=shape) / np.sqrt(size), x=x, size=size)
    res = model("y ~ x | firm + year + factors(1)", data, "linear", weights="size").fit()
    final = res.bias_corrected("robust", **DRAWS)
    assert final.bse["x"] == pytest.approx(res.bse["x"], rel=0.35)
    assert final.params["x"] == pytest.approx(res.params["x"], abs=0.5 * res.bse["x"])


def test_weighted_rates_are_as_precise_as_their_counts():
    rng, y = np.random.default_rng(0), np.zeros((150, BURN_IN + 12))
    people = np.exp(1.2 * rng.normal(size=(150, 1))) * np.ones(y.shape)
    for s in range(1, y.shape[1]):
        rate = np.exp(0.8 + 0.6 * np.log1p(y[:, s - 1]))
        y[:, s] = rng.poisson(rate * people[:, s]) / people[:, s]
    x = rng.normal(size=y.shape)
    data = observed(y=y, x=x, people=people)
    final = corrected("y ~ np.log1p(lag(y)) + x | firm + year", data, "poisson", weights="people")
    # The information in an independent standard normal regressor is the number of events.
    events = (data.y * data.people)[data.year > 0].sum()
    assert final.bse["x"] == pytest.approx(events**-0.5, rel=0.35)
