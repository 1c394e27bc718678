"""Simulated panels whose errors are serially correlated, unequal in variance, or overdispersed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from designs import BURN_IN, DENSITY
from scipy import special

SLOPE = 0.5
REGIONS = 5


def autoregression(shape: tuple[int, int], rho: float, rng: np.random.Generator) -> np.ndarray:
    """Return rows that are stationary AR(1) series of unit variance."""
    series = rng.normal(size=shape)
    for t in range(1, shape[1]):
        series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    return series


@dataclass(frozen=True)
class Dependent:
    """Two AR(1) factors with product P, a regressor 0.3 P + AR(1), and errors AR(1) at ``rho``.

    If variances are ``unequal``, linear errors have a scale for each entity, and a count's mean
    is multiplied by a gamma of variance 0.5.
    """

    family: str
    n_entities: int
    n_periods: int
    rho: float = 0.0
    intercept: float | None = None
    lag: float | None = None  # the slope of the lagged outcome
    weighted: bool = False  # by a lognormal for each entity
    regions: bool = False  # region-by-period effects, correlated with the regressor
    n_factors: int = 2  # in the true model
    unequal: bool = True
    own_variation: float = 1.0  # the standard deviation of the regressor's AR(1)

    def formula(self, factors: int | str = 2) -> str:
        terms = ["1"] * (self.intercept is not None) + ["x"] + ["lag(y)"] * (self.lag is not None)
        return f"y ~ {' + '.join(terms)} | {'region^time + ' * self.regions}factors({factors})"

    @property
    def options(self) -> dict[str, Any]:
        return {"weights": "weight"} if self.weighted else {}

    def _outcome(
        self, index: np.ndarray, error: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if self.family == "poisson":
            return rng.poisson(np.exp(index) * rng.gamma(2, 0.5, index.shape) ** self.unequal)
        if self.family == "linear":
            return index + error
        return index > (special.logit(special.ndtr(error)) if self.family == "logit" else error)

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
        """Return the data, and the true slopes and average partial effect in its rows."""
        start = (self.lag is not None) * (BURN_IN + 1)
        n, t = shape = self.n_entities, self.n_periods + start
        product = rng.normal(size=(n, self.n_factors)) @ autoregression(
            (self.n_factors, t), 0.5, rng
        )
        x, error = (
            0.3 * product + self.own_variation * autoregression(shape, 0.8, rng),
            autoregression(shape, self.rho, rng),
        )
        if self.family == "linear":
            error *= np.exp(0.4 * self.unequal * rng.normal(size=(n, 1)))
        entity, time = np.indices(shape)
        shock = 0.5 * rng.normal(size=(REGIONS, t))[entity % REGIONS, time] * self.regions
        x += 0.5 * shock
        strength = 0.5 if self.family == "poisson" else 1.0
        index, y = (self.intercept or 0.0) + SLOPE * x + strength * product + shock, np.zeros(shape)
        for s in range(t):
            index[:, s] += (self.lag or 0.0) * y[:, s - 1] * (s > 0)
            y[:, s] = self._outcome(index[:, s], error[:, s], rng)
        weight = np.exp(0.5 * rng.normal(size=(n, 1)) * self.weighted) + 0.0 * x
        density = DENSITY.get(self.family, np.ones_like)(index[:, start:])
        truth = {"x": SLOPE, "APE x": SLOPE * np.average(density, weights=weight[:, start:])}
        columns = {"entity": entity, "time": time, "region": entity % REGIONS}
        columns |= {"y": y, "x": x, "weight": weight}
        data = pd.DataFrame({k: v[:, max(start - 1, 0) :].ravel() for k, v in columns.items()})
        return data, truth | ({} if self.lag is None else {"lag(y)": self.lag})


DEPENDENT = {
    "probit, rho 0": Dependent("probit", 100, 20),
    "probit, rho 0.5": Dependent("probit", 100, 20, 0.5),
    "probit, rho 0.8": Dependent("probit", 100, 20, 0.8),
    "short logit": Dependent("logit", 300, 12, 0.6),
    "rare logit": Dependent("logit", 60, 20, intercept=-3.0),
    "linear": Dependent("linear", 60, 20, 0.7),
    "Poisson": Dependent("poisson", 60, 20, intercept=1.5),
}
EXTENDED = {
    "weighted probit, rho 0": Dependent("probit", 100, 20, weighted=True),
    "weighted linear": Dependent("linear", 60, 20, 0.7, weighted=True),
    "third effect, logit, rho 0": Dependent("logit", 100, 20, regions=True),
    "third effect, linear": Dependent("linear", 60, 20, 0.7, regions=True),
    "lagged outcome, probit": Dependent("probit", 100, 20, lag=0.5),
    "lagged outcome, linear": Dependent("linear", 60, 20, lag=0.6),
}
