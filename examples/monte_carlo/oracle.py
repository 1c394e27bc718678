"""Exact standard errors of two-way linear imputation, in randomly drawn treatment designs.

The estimator is linear in the outcome. Its weights follow from a sparse regression on dummies
(Borusyak, Jaravel and Spiess 2024), and its variance from the errors' known covariance. Nothing
here uses the package, apart from the results that are compared.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from recording import Cell, Row, point
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import ifepanel as ife

OUTCOMES = 10  # that are drawn for each design
ACCEPTED_RATIOS = (0.8, 1.5)


@dataclass(frozen=True)
class Noise:
    """Errors with these standard deviations, correlated over time within each owner."""

    owner: np.ndarray
    deviations: np.ndarray
    correlation: np.ndarray


@dataclass(frozen=True)
class Design:
    """A table without an outcome, the model's effects, and the components of the errors."""

    data: pd.DataFrame
    effects: list[str]
    has_covariate: bool
    options: dict[str, str]
    noises: list[Noise]
    traits: dict[str, Any]

    def outcome(self, rng: np.random.Generator) -> np.ndarray:
        time = self.data.time.to_numpy()
        y = self.data.level.to_numpy().copy()
        for noise in self.noises:
            shocks = rng.normal(size=(noise.owner.max() + 1, len(noise.correlation)))
            paths = shocks @ np.linalg.cholesky(noise.correlation).T
            y += noise.deviations * paths[noise.owner, time]
        return y

    def variance(self, weights: np.ndarray) -> float:
        """Return the exact variance of a weighted sum of the outcomes."""
        total = 0.0
        for noise in self.noises:
            sums = np.zeros((noise.owner.max() + 1, len(noise.correlation)))
            np.add.at(sums, (noise.owner, self.data.time), weights * noise.deviations)
            total += np.sum(sums @ noise.correlation * sums)
        return total

    def study(self, y: np.ndarray) -> ife.IFETreatment:
        formula = f"y ~ {'x' if self.has_covariate else 0} | {' + '.join(self.effects)}"
        return ife.IFETreatment.from_formula(
            formula, self.data.assign(y=y), entity="entity", time="time", **self.options
        )


def _draw_rows(rng: np.random.Generator, layout: str, largest: int) -> pd.DataFrame:
    """Draw the clusters, their entities and the periods. ``member`` counts within a cluster."""
    n_periods = int(rng.integers(5, 21))
    n_clusters = int(np.exp(rng.uniform(np.log(12), np.log(70))))
    if rng.random() < 0.1:
        n_clusters = int(np.exp(rng.uniform(np.log(70), np.log(largest))))
    room = max(largest // n_clusters, 2)
    sizes = np.ones(n_clusters, dtype=int)
    if layout == "triple difference":
        sizes += 1
    elif layout != "entities":
        typical = min(rng.choice([2, 4, 10]), room)
        spread = rng.choice([0.0, 0.7])
        sizes = np.ceil(typical * np.exp(spread * rng.normal(size=n_clusters) - spread)).astype(int)
    cluster = np.repeat(np.arange(n_clusters), sizes)
    member = np.arange(len(cluster)) - np.searchsorted(cluster, cluster)
    entities = pd.DataFrame({"cluster": cluster, "member": member, "size": sizes[cluster]})
    entities["weight"] = np.exp(rng.choice([0.4, 1.0]) * rng.normal(size=len(cluster)))
    entities["kind"] = (
        member if layout == "triple difference" else rng.integers(2, size=len(member))
    )
    data = entities.rename_axis("entity").reset_index()
    data = data.merge(pd.DataFrame({"time": range(n_periods)}), how="cross")
    if layout == "cross sections":
        data["entity"] = data.index
    return data.assign(region=data.cluster % 3, x=rng.normal(size=len(data)) + data.cluster % 2)


def _draw_treatment(rng: np.random.Generator, data: pd.DataFrame, traits: dict[str, Any]) -> None:
    n_clusters = data.cluster.max() + 1
    n_periods = data.time.max() + 1
    count = rng.choice([1, 2, rng.integers(3, 10), n_clusters // 4, n_clusters // 2, n_clusters])
    if rng.random() < 0.1:
        count = n_clusters - rng.integers(1, 4)
    timing = "staggered" if count == n_clusters else rng.choice(["block", "staggered", "reversed"])
    dates = rng.integers(2, n_periods, 1 if timing == "block" else rng.integers(2, 6))
    if count == n_clusters:
        dates = np.append(dates, [2, n_periods - 1])
    onset = np.full(n_clusters, np.nan)
    onset[rng.permutation(n_clusters)[:count]] = rng.choice(dates, count)
    data["onset"] = onset[data.cluster]
    if traits["layout"] == "triple difference":
        data["onset"] = data.onset.where(data.kind == 1)
    elif traits["layout"] == "partly treated":
        data["onset"] = data.onset.where(
            data.member < np.ceil(data["size"] * rng.uniform(0.2, 0.7))
        )
    length = rng.integers(1, 5, n_clusters)[data.cluster] if timing == "reversed" else n_periods
    data["treated"] = (data.time >= data.onset) & (data.time < data.onset + length)
    data["event"] = (data.time - data.onset).where(data.treated | (data.time < data.onset))
    traits |= {"clusters": int(n_clusters), "treated": int(count), "timing": str(timing)}


def _draw_noises(
    rng: np.random.Generator, data: pd.DataFrame, traits: dict[str, Any]
) -> list[Noise]:
    lags = np.arange(data.time.max() + 1)

    def correlation() -> np.ndarray:
        autoregressive = rng.uniform(0.3, 0.95) ** lags
        moving_average = np.maximum(1 - lags / 3, 0)
        return linalg.toeplitz(autoregressive if rng.random() < 0.8 else moving_average)

    entity = data.entity.to_numpy()
    cluster = data.cluster.to_numpy()
    spread = rng.choice([0.0, 0.0, 0.3])
    of_cluster = np.exp(spread * rng.normal(size=cluster.max() + 1))[cluster]
    by_size = traits["weighted"] and rng.random() < 0.6
    deviations = of_cluster / (np.sqrt(data.weight.to_numpy()) if by_size else 1.0)
    is_serial = traits["layout"] != "cross sections" and rng.random() < 0.6
    noises = [Noise(entity, deviations, correlation() if is_serial else np.eye(len(lags)))]
    if is_shared := rng.random() < 0.6:
        shared = correlation() if rng.random() < 0.7 else np.eye(len(lags))
        noises.append(Noise(cluster, rng.uniform(0.3, 1.2) * of_cluster, shared))
    if rng.random() < 0.2:
        noises.append(Noise(2 * cluster + data.kind.to_numpy(), 0.6 * of_cluster, correlation()))
    traits |= {"serial": is_serial, "shared": is_shared, "spread": spread, "by size": by_size}
    return noises


def draw_design(rng: np.random.Generator, largest: int = 5000) -> Design:
    """Draw a whole design, with at most about ``largest`` entities."""
    layouts = ["entities", "clusters", "partly treated", "triple difference", "cross sections"]
    layout = str(rng.choice(layouts, p=[0.35, 0.25, 0.15, 0.1, 0.15]))
    traits = {"layout": layout, "weighted": rng.random() < 0.35, "gaps": rng.random() < 0.3}
    data = _draw_rows(rng, layout, largest)
    _draw_treatment(rng, data, traits)
    if traits["gaps"]:
        data = data[rng.random(len(data)) > 0.1].reset_index(drop=True)
    effects = ["cluster" if layout == "cross sections" else "entity", "time"]
    if layout == "triple difference":
        effects = ["entity", "cluster^time", "kind^time"]
    elif rng.random() < 0.2:
        effects[1] = "region^time"
    data["level"] = np.sin(data.cluster) + data.time / 5
    if has_covariate := rng.random() < 0.4:
        data["x"] += rng.choice([0.0, 3.0]) * data.treated  # whose slope must be extrapolated
        data["level"] += 0.5 * data.x
    options = {"treatment": "treated", "onset": "onset"}
    if traits["weighted"]:
        options["weights"] = "weight"
    else:
        data["weight"] = 1.0
    traits["effects"] = " + ".join(effects)
    return Design(data, effects, has_covariate, options, _draw_noises(rng, data, traits), traits)


class Regression:
    """Weighted least squares on dummies, in the rows that are not hidden."""

    def __init__(self, design: Design, hidden: pd.Series) -> None:
        data, rows = design.data, np.arange(len(design.data))
        blocks = [
            sparse.csr_array((np.ones(len(rows)), (rows, data.groupby(name.split("^")).ngroup())))
            for name in design.effects
        ]
        if design.has_covariate:
            blocks.append(sparse.csr_array(data[["x"]].to_numpy()))
        self.columns = sparse.hstack(blocks).tocsr()
        self.weights = (data.weight * ~hidden).to_numpy()
        self._normal = (self.columns.T @ sparse.diags_array(self.weights) @ self.columns).tocsc()
        ridge = 1e-7 * sparse.eye_array(self._normal.shape[0])
        self._factors = splu((self._normal + ridge).tocsc(), permc_spec="MMD_AT_PLUS_A")
        # A row can be imputed if the regression recovers any index in it.
        probe = np.random.default_rng(0).normal(size=self.columns.shape[1])
        self.imputable = np.abs(self.columns @ (self._solve(self._normal @ probe) - probe)) < 1e-5

    def _solve(self, right: np.ndarray) -> np.ndarray:
        solution = np.zeros(len(right))
        for _ in range(4):  # the refinement removes the ridge
            solution += self._factors.solve(right - self._normal @ solution)
        return solution

    def of_average(self, shares: np.ndarray) -> np.ndarray:
        return shares - self.weights * (self.columns @ self._solve(self.columns.T @ shares))

    def of_slope(self) -> np.ndarray:
        last = np.eye(1, self.columns.shape[1], self.columns.shape[1] - 1)[0]
        return self.weights * (self.columns @ self._solve(last))


def _averages(design: Design, groups: pd.Series, first: float = np.inf) -> dict[Any, np.ndarray]:
    """Return each group's weights, in a fit that sees no row from the event time ``first`` on."""
    data = design.data
    regression = Regression(design, data.treated | (data.event >= first))
    found = {}
    for label in np.unique(groups[regression.imputable].dropna()):
        shares = (data.weight * (groups == label) * regression.imputable).to_numpy()
        found[label] = regression.of_average(shares / shares.sum())
    return found


@dataclass(frozen=True)
class Request:
    """How to ask for some estimates, and the weights that each should have, in order."""

    ask: Callable[[Any], Any]
    weights: Callable[[], list[np.ndarray]]


def requests(design: Design) -> dict[str, Request]:
    data = design.data

    def treated(groups: pd.Series | float) -> list[np.ndarray]:
        return list(_averages(design, pd.Series(groups, data.index).where(data.treated)).values())

    def before(first: int, last: int) -> list[np.ndarray]:
        rows = data.event.between(first, last)
        return list(_averages(design, rows.where(rows), first).values())

    def balanced() -> list[np.ndarray]:
        rows = data.event.between(0, 1) & Regression(design, data.treated).imputable
        owner = data.cluster if design.traits["layout"] == "cross sections" else data.entity
        is_complete = data.event.where(rows).groupby(owner).transform("nunique") == 2
        return treated(data.event.where(rows & is_complete))

    def by(what: str, **options: Any) -> Callable[[Any], Any]:
        return lambda att: att.by(what, **options)

    found = {
        "ATT": Request(lambda att: att, lambda: treated(0.0)),
        "event": Request(
            by("event", leads=2), lambda: before(-2, -2) + before(-1, -1) + treated(data.event)
        ),
        "bins": Request(by("event", bins=[0, 2, 4]), lambda: treated((data.event // 2).clip(0, 2))),
        "balanced": Request(by("event", window=(0, 1), balanced=True), balanced),
        "cumulative": Request(
            lambda att: att.by("event", window=(0, 4)).cumulative(),
            lambda: list(np.cumsum(treated(data.event.where(data.event <= 4)), axis=0)),
        ),
        "placebo": Request(lambda att: att.placebo(1), lambda: before(-1, -1)),
        "period": Request(by("time"), lambda: treated(data.time)),
        "cohort": Request(by("cohort"), lambda: treated(data.onset)),
        "subgroup": Request(by("kind"), lambda: treated(data.kind)),
    }
    if data.cluster[data.treated].nunique() <= 100:
        found["cluster"] = Request(by("cluster"), lambda: treated(data.cluster))
    if data.entity[data.treated].nunique() <= 100:
        found["entity"] = Request(by("entity"), lambda: treated(data.entity))
    if design.has_covariate:
        found["covariate"] = Request(
            lambda att: att.covariates(), lambda: [Regression(design, data.treated).of_slope()]
        )
    return found


def _effective_controls(design: Design, weights: np.ndarray) -> float:
    """Count the clusters without a treated row in the average, as Carter et al. (2017) do."""
    data = design.data
    masses = pd.Series(weights**2).groupby(data.cluster).sum()
    is_averaged = data.treated & (np.abs(weights) > 1e-9)
    if not is_averaged.any():  # a pre-trend averages the last rows that have weight
        is_averaged = data.event == data.event[(weights > 1e-9) & data.event.isin([-2, -1])].max()
        is_averaged &= weights > 1e-9
    masses = masses[~is_averaged.groupby(data.cluster).any()]
    return float(masses.sum() ** 2 / ((masses**2).sum() + 1e-300))


def _contrasts(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pick up to six estimates and two differences. Returns their rows, and marks the latter."""
    unit = np.eye(count)
    pairs = [rng.permutation(count)[:2] for _ in range(min(count - 1, 2))]
    rows = [*unit[np.sort(rng.permutation(count)[:6])], *(unit[a] - unit[b] for a, b in pairs)]
    return np.array(rows), np.arange(len(rows)) >= len(rows) - len(pairs)


def compare(design: Design, rng: np.random.Generator, reps: int, n_requests: int) -> pd.DataFrame:
    """Return a row for each of some estimates and each outcome, with the exact figures beside it.

    A request may be refused with a ValueError only if it has no estimate.
    """
    every, records = requests(design), []
    others = rng.permutation(list(every)[1:])[: n_requests - 1]
    exact = {name: every[name].weights() for name in ["ATT", *others]}
    exact = {name: np.array(weights) for name, weights in exact.items() if len(weights)}
    if "ATT" not in exact:
        return pd.DataFrame()
    if "cumulative" in exact and not _averages(design, design.data.event.where(lambda e: e == 0)):
        del exact["cumulative"]
    contrasts = {name: _contrasts(len(weights), rng) for name, weights in exact.items()}
    combined = {name: contrasts[name][0] @ weights for name, weights in exact.items()}
    fixed = {
        name: {
            "exact_se": [design.variance(weights) ** 0.5 for weights in rows],
            "controls": [_effective_controls(design, weights) for weights in rows],
            "kind": np.where(contrasts[name][1], "difference", name),
        }
        for name, rows in combined.items()
    }
    for _ in range(OUTCOMES):
        y = design.outcome(rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ife.IFEWarning)
            att = design.study(y).fit(groups="cluster", reps=reps, n_jobs=1, progress=False)
            results = {name: every[name].ask(att) for name in exact}
        for name, result in results.items():
            matrix, about = contrasts[name][0], result.diagnostics
            truth = 0.5 if name == "covariate" else 0.0
            test = result.t_test((matrix, np.full(len(matrix), truth)))
            columns = {
                "request": name,
                "position": range(len(matrix)),
                "error": np.ravel(test.effect) - combined[name] @ y,
                "se": np.ravel(test.sd),
                "rejected": np.ravel(test.pvalue) < 0.05,
                "warned": (matrix != 0) @ about.warned.to_numpy(),
                "method": about.method.to_numpy()[matrix.argmax(axis=1)],
            }
            records.append(pd.DataFrame(columns | fixed[name]))
    return pd.concat(records, ignore_index=True)


def by_estimate(records: pd.DataFrame) -> pd.DataFrame:
    """Sum up each estimate over the outcomes in which it has a standard error and no warning."""
    records = records[records.exact_se > 1e-9]
    is_silent = ~records.warned & records.se.notna()
    table = records.assign(
        warned=~is_silent,
        ratio=((records.se / records.exact_se) ** 2).where(is_silent),
        rejected=records.rejected.astype(float).where(is_silent),
        error=records.error.abs(),
    ).groupby(["request", "position", "kind"])
    means = table[["warned", "ratio", "rejected", "controls"]].mean()
    means["ratio"] = np.sqrt(means.ratio).where(means.warned <= 0.5)
    return means.assign(error=table.error.max(), method=table.method.first()).reset_index()


def oracle(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    try:
        records = compare(draw_design(rng), rng, reps, n_requests=4)
    except Exception as error:  # it is counted, and does not end the other designs
        yield {"method": "any", "parameter": "raised", "truth": 0.0, "error": repr(error)[:80]}
        return
    low, high = ACCEPTED_RATIOS
    for row in by_estimate(records).itertuples() if len(records) else []:
        yield point(row.kind, "point estimate is wrong", 0.0, row.error > 1e-6)
        yield point(row.kind, "warned", 0.0, row.warned)
        if row.controls >= 20:
            yield point(row.kind, "warned with many controls", 0.0, row.warned)
        if not np.isnan(row.rejected):
            yield point(row.kind, "rejected", 0.0, row.rejected)
        if not np.isnan(row.ratio):
            yield point(row.kind, "ratio", 0.0, row.ratio)
            yield point(row.kind, "ratio is accepted", 0.0, low <= row.ratio <= high)
