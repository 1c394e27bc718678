"""Dynamic panels with known coefficients: a grid of designs, and simulations of real panels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from dependent import autoregression
from panels import MODELS, PANELS
from scipy import special

BURN_IN = 60
# The coefficients of the regressor and of the interactive part, by family.
COEFFICIENTS = {
    "linear": (0.3, 0.7),
    "poisson": (0.15, 0.25),
    "logit": (0.5, 1.0),
    "probit": (0.3, 0.6),
}


def lag_terms(family: str, count: int) -> list[str]:
    lags = ["lag(y)", "lag(y, 2)"][:count]
    return [f"np.log1p({lag})" for lag in lags] if family == "poisson" else lags


def as_regressor(family: str, outcome: np.ndarray) -> np.ndarray:
    return np.log1p(outcome) if family == "poisson" else outcome


def long_run_effect(coefficients: Any) -> float:
    """Return the coefficient of x over one minus the sum of the lags' coefficients."""
    persistence = sum(value for name, value in coefficients.items() if "lag" in name)
    return coefficients["x"] / (1 - persistence)


@dataclass(frozen=True)
class Dynamic:
    """Lagged outcomes, a regressor, two-way effects and factors, with independent disturbances.

    The factors are AR(1) at 0.5, and the loadings standard normal. The regressor is half of
    their product plus an AR(1) at 0.8. A count's lag enters as log(1 + y). With
    ``heteroskedastic``, linear disturbances are t(5) with a lognormal scale for each entity,
    and counts are overdispersed. A share of the rows can be ``missing``, and a share of the
    counts can be ``zeros`` whatever their mean.
    """

    family: str
    n_entities: int
    n_periods: int
    n_factors: int
    lags: tuple[float, ...]
    heteroskedastic: bool = False
    missing: float = 0.0
    zeros: float = 0.0

    @property
    def label(self) -> str:
        size = f"{self.n_entities} x {self.n_periods}"
        extras = {"heteroskedastic": self.heteroskedastic, "gaps": self.missing}
        extras["excess zeros"] = self.zeros
        lags = " and ".join(f"{value:g}" for value in self.lags)
        return ", ".join([self.family, size, f"lag {lags}", *filter(extras.get, extras)])

    def formula(self, factors: int | str) -> str:
        terms = " + ".join([*lag_terms(self.family, len(self.lags)), "x"])
        return f"y ~ {terms} | entity + time + factors({factors})"

    def _outcome(
        self, index: np.ndarray, scale: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if self.family == "linear":
            if self.heteroskedastic:
                return index + scale * rng.standard_t(5, len(index)) * np.sqrt(0.6)
            return index + rng.normal(size=len(index))
        if self.family == "poisson":
            mixing = rng.gamma(10, 0.1, len(index)) if self.heteroskedastic else 1.0
            if self.zeros:
                mixing = mixing * (rng.random(len(index)) >= self.zeros) / (1 - self.zeros)
            return rng.poisson(np.exp(index) * mixing)
        link = special.expit if self.family == "logit" else special.ndtr
        return rng.random(len(index)) < link(index)

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
        """Return the data and the true coefficients."""
        n, t = shape = self.n_entities, self.n_periods + BURN_IN
        product = rng.normal(size=(n, self.n_factors)) @ autoregression(
            (self.n_factors, t), 0.5, rng
        )
        x = 0.5 * product + autoregression(shape, 0.8, rng)
        coefficient, strength = COEFFICIENTS[self.family]
        level = 0.3 * rng.normal(size=(n, 1))
        persistence = sum(self.lags)
        if self.family == "poisson":  # counts of about ten, whatever the persistence
            level = (1 - persistence) * (2 + level)
        elif self.family != "linear":
            level -= persistence / 2
        rest = coefficient * x + strength * product + level
        y = np.zeros(shape)
        scale = np.exp(0.4 * rng.normal(size=n))
        for s in range(2, t):
            lagged = as_regressor(self.family, y[:, [s - 1, s - 2]][:, : len(self.lags)])
            y[:, s] = self._outcome(rest[:, s] + lagged @ self.lags, scale, rng)
        entity, time = np.indices(shape)
        seen = (time >= BURN_IN) & (rng.random(shape) >= self.missing)
        columns = {"entity": entity, "time": time, "y": y, "x": x}
        truth = dict(zip(lag_terms(self.family, len(self.lags)), self.lags, strict=True))
        data = pd.DataFrame({name: values[seen] for name, values in columns.items()})
        return data, truth | {"x": coefficient}


@dataclass(frozen=True)
class CalibratedDynamic:
    """A real panel's fitted dynamic model, simulated forward from its first observations.

    The truth is the uncorrected fit with one regressor, two-way effects and ``n_factors``
    factors. Linear disturbances are normal, with each entity's residual variance.
    """

    panel: str
    regressor: str
    n_factors: int
    n_lags: int = 1

    @property
    def family(self) -> str:
        return PANELS[self.panel].family

    @property
    def n_periods(self) -> int:
        real = PANELS[self.panel]
        return real.data[real.ids[1]].nunique()

    @property
    def label(self) -> str:
        return self.panel + ("" if self.n_lags == 1 else f", {self.n_lags} lags")

    def formula(self, factors: int | str) -> str:
        terms = " + ".join([*lag_terms(self.family, self.n_lags), "x"])
        return f"y ~ {terms} | entity + time + factors({factors})"

    @cached_property
    def _fitted(self) -> tuple[pd.DataFrame, pd.Series]:
        real = PANELS[self.panel]
        names = patsy.EvalEnvironment([{"np": np}])
        columns = f"0 + I(1.0 * ({real.outcome})) + I(1.0 * ({self.regressor}))"
        data = patsy.dmatrix(columns, real.data, names, return_type="dataframe")
        data = data.set_axis(["y", "x"], axis=1)
        data["entity"], data["time"] = (
            real.data[name].rank(method="dense").astype(int) - 1 for name in real.ids
        )
        model = MODELS[self.family].from_formula(
            self.formula(self.n_factors), data, entity="entity", time="time"
        )
        res = model.fit(n_jobs=1, disp=False)
        squares = (data.y - res.fittedvalues) ** 2 * res.nobs / res.df_resid
        data["scale"] = np.sqrt(squares.groupby(data.entity).transform("mean"))
        data["index"] = res.predict(which="linear")
        return data, res.params

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
        """Return the data and the true coefficients."""
        data, truth = self._fitted
        observed, index, scale = (
            data.pivot(index="entity", columns="time", values=name).to_numpy()
            for name in ("y", "index", "scale")
        )
        y, lags = observed.copy(), truth.to_numpy()[: self.n_lags]
        for s in range(self.n_lags, y.shape[1]):
            rows = ~np.isnan(index[:, s])
            before = s - 1 - np.arange(self.n_lags)
            new, old = (as_regressor(self.family, path[rows][:, before]) for path in (y, observed))
            moved = index[rows, s] + (new - old) @ lags
            if self.family == "poisson":
                y[rows, s] = rng.poisson(np.exp(moved))
            else:
                y[rows, s] = moved + scale[rows, s] * rng.normal(size=len(moved))
        return data[["entity", "time", "x"]].assign(y=y[data.entity, data.time]), dict(truth)


TUNING = [
    Dynamic("linear", 124, 26, 0, (0.9,)),
    Dynamic("linear", 125, 26, 2, (0.9,)),
    Dynamic("linear", 60, 30, 1, (0.5,)),
    Dynamic("linear", 500, 15, 1, (0.8,)),
    Dynamic("linear", 40, 15, 0, (0.95,)),
    Dynamic("linear", 200, 15, 3, (0.6,)),
    Dynamic("linear", 100, 20, 1, (0.6, 0.25), heteroskedastic=True),
    Dynamic("linear", 40, 40, 2, (0.3,), missing=0.1),
    Dynamic("poisson", 80, 15, 0, (0.6,)),
    Dynamic("poisson", 60, 30, 2, (0.8,)),
    Dynamic("poisson", 200, 20, 1, (0.3,), heteroskedastic=True),
    Dynamic("probit", 100, 20, 1, (0.6,)),
    Dynamic("logit", 300, 15, 0, (0.95,)),
    CalibratedDynamic("Cigar", "np.log(price / cpi)", 2),
    CalibratedDynamic("SumHes", "sr", 1),
    Dynamic("linear", 140, 9, 0, (0.7,)),
    Dynamic("linear", 500, 6, 0, (0.5,)),
    Dynamic("linear", 300, 10, 1, (0.8,)),
    Dynamic("poisson", 200, 8, 1, (0.5,)),
    CalibratedDynamic("EmplUK", "np.log(Wage)", 0),
    Dynamic("linear", 40, 20, 3, (0.8,)),
    Dynamic("linear", 60, 18, 2, (0.4, 0.3)),
    Dynamic("logit", 80, 30, 2, (0.5,)),
    Dynamic("probit", 200, 15, 0, (0.6, 0.3)),
    Dynamic("probit", 400, 8, 0, (0.5,)),
    Dynamic("linear", 200, 8, 2, (0.6,)),
    Dynamic("poisson", 300, 15, 0, (0.6,), heteroskedastic=True, zeros=0.3),
    Dynamic("probit", 150, 20, 2, (0.4,)),
    Dynamic("logit", 300, 10, 0, (0.7,)),
    Dynamic("linear", 150, 11, 1, (0.5,)),
    CalibratedDynamic("EmplUK", "np.log(Capital)", 1, n_lags=2),
]
HELD_OUT = [
    Dynamic("linear", 100, 20, 0, (0.8,), heteroskedastic=True),
    Dynamic("linear", 500, 15, 0, (0.95,)),
    Dynamic("linear", 50, 24, 3, (0.7,)),
    Dynamic("linear", 300, 16, 2, (0.9,)),
    Dynamic("linear", 80, 40, 1, (0.95,)),
    Dynamic("linear", 150, 15, 1, (0.3,), heteroskedastic=True),
    Dynamic("linear", 200, 25, 0, (1.1, -0.25), missing=0.1),
    Dynamic("linear", 70, 16, 2, (0.5, 0.2), missing=0.05),
    Dynamic("linear", 40, 15, 1, (0.7,)),
    Dynamic("poisson", 300, 15, 1, (0.7,)),
    Dynamic("poisson", 40, 25, 0, (0.9,)),
    Dynamic("poisson", 100, 20, 2, (0.4, 0.2)),
    Dynamic("logit", 120, 25, 1, (0.8,)),
    Dynamic("probit", 200, 22, 2, (0.5,)),
    CalibratedDynamic("Produc", "np.log(emp)", 2),
    CalibratedDynamic("driving", "unem", 1),
    Dynamic("linear", 40, 6, 0, (0.3,)),
    Dynamic("linear", 250, 12, 0, (0.9,)),
    Dynamic("logit", 200, 12, 0, (0.5,)),
    Dynamic("linear", 100, 9, 1, (0.6,)),
    Dynamic("poisson", 120, 11, 1, (0.4,)),
    Dynamic("poisson", 100, 20, 1, (0.5,), zeros=0.15),
]
DYNAMIC_DESIGNS = {design.label: design for design in TUNING + HELD_OUT}
assert len(DYNAMIC_DESIGNS) == len(TUNING + HELD_OUT), "two designs have the same label"
