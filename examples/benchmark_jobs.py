"""Run one job of benchmark.py, with whichever ifepanel is installed, and print its figures."""

from __future__ import annotations

import json
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ifepanel as ife

RD = "y ~ spilltech + spillsic + rd + sales + rd_zero | factors({})"
MANY = " + ".join(f"v{j}" for j in range(40))


def simulated(family: str, n: int, t: int, rank: int) -> pd.DataFrame:
    return ife.datasets.simulate(n, t, family=family, n_factors=rank, rng=0)


def sparse(n: int, t: int, rank: int) -> pd.DataFrame:
    """Return a logit panel with ten rows for each entity, in cells chosen at random."""
    rng, rows = np.random.default_rng(0), 10 * n
    entity, period = np.divmod(rng.choice(n * t, rows, replace=False), t)
    x = rng.normal(size=rows)
    product = rng.normal(size=(n, rank))[entity] * rng.normal(size=(t, rank))[period]
    y = 0.5 * x + product.sum(axis=1) > rng.logistic(size=rows)
    return pd.DataFrame({"entity": entity, "time": period, "x": x, "y": y})


def many_regressors() -> pd.DataFrame:
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(40_000, 40))).add_prefix("v")
    return simulated("logit", 2000, 20, 2).join(noise)


def third_effect() -> pd.DataFrame:
    return simulated("logit", 2000, 20, 0).assign(
        g=np.random.default_rng(1).integers(0, 200, 40_000)
    )


def gravity() -> pd.DataFrame:
    """Return the flows between 71 countries in 20 years, a sixth of them zero."""
    rng = np.random.default_rng(0)
    origin, destination, year = np.indices((71, 71, 20)).reshape(3, -1)
    sizes = rng.normal(size=(71, 1)) + 0.3 * rng.normal(size=(2, 71, 20))
    index = sizes[0, origin, year] + sizes[1, destination, year]
    index += rng.normal(size=(71, 71))[origin, destination]
    x = rng.normal(size=len(year)) + 0.2 * index
    y = rng.poisson(np.exp(2 + 0.5 * x + index) * rng.gamma(4, 0.25, len(x)))
    pair = origin * 71 + destination
    return pd.DataFrame(
        {"entity": pair, "time": year, "i": origin, "j": destination, "x": x, "y": y}
    )


def rd() -> pd.DataFrame:
    return ife.datasets.load_rd().rename(columns={"firm": "entity", "year": "time"})


@dataclass(frozen=True)
class Job:
    """A fit from the formula to standard errors, or else what is done to it ``then``."""

    data: Callable[[], pd.DataFrame]
    family: str
    formula: str
    repeats: int
    then: Callable[[Any], Any] | None = None

    def fit(self, data: pd.DataFrame, **options: Any) -> Any:
        kind = getattr(ife, f"IFE{self.family.capitalize()}")
        return kind.from_formula(self.formula, data, entity="entity", time="time").fit(**options)


def draws(reps: int) -> Callable[[Any], Any]:
    return lambda res: res.bootstrap(reps=reps, rng=0, progress=False)


def whole_study(res: Any) -> Any:
    data = rd()
    model = ife.IFEProbit.from_formula(RD.format("test"), data, entity="entity", time="time")
    res = model.fit(disp=False)
    res.diagnose(progress=False).summary()
    robust = res.bias_corrected("robust", rng=0, progress=False)
    ife.compare([res, robust, robust.ape()]).as_latex()
    return robust


def plain(family: str, n: int, t: int, rank: int, repeats: int, then: Any = None) -> Job:
    data = partial(simulated, family, n, t, rank)
    return Job(data, family, f"y ~ x | factors({rank})", repeats, then)


def two_way(family: str) -> Job:
    return Job(partial(simulated, family, 2000, 100, 0), family, "y ~ x | entity + time", 9)


JOBS = {
    "R&D fit": Job(rd, "probit", RD.format(1), 15),
    "Logit 200 x 200": plain("logit", 200, 200, 2, 15),
    "Probit 1000 x 100": plain("probit", 1000, 100, 2, 9),
    "Logit 2000 x 2000": plain("logit", 2000, 2000, 2, 3),
    "Logit 10,000 x 20": plain("logit", 10_000, 20, 2, 9),
    "Logit 100,000 x 20": plain("logit", 100_000, 20, 2, 3),
    "One factor, 10,000 x 20": plain("logit", 10_000, 20, 1, 9),
    "One factor, 100,000 x 20": plain("logit", 100_000, 20, 1, 3),
    "One factor, 20 x 100,000": plain("logit", 20, 100_000, 1, 3),
    "Sparse 50,000 x 5,000": Job(
        partial(sparse, 50_000, 5000, 2), "logit", "y ~ x | factors(2)", 1
    ),
    "One factor, sparse 5,000 x 500": Job(
        partial(sparse, 5000, 500, 1), "logit", "y ~ x | factors(1)", 5
    ),
    "One factor, sparse 50,000 x 5,000": Job(
        partial(sparse, 50_000, 5000, 1), "logit", "y ~ x | factors(1)", 1
    ),
    "Logit 1000 x 1000, analytical and its effects": plain(
        "logit", 1000, 1000, 2, 3, lambda res: res.bias_corrected("analytical").ape()
    ),
    "Two-way linear": two_way("linear"),
    "Two-way Poisson": two_way("poisson"),
    "Two-way logit": two_way("logit"),
    "Third effect, logit": Job(third_effect, "logit", "y ~ x | entity + time + g", 9),
    "Gravity": Job(gravity, "poisson", "y ~ x | entity + i^time + j^time", 5),
    "R&D, 399 draws": Job(rd, "probit", RD.format(1), 5, draws(399)),
    "Logit 30 x 20, 399 draws": plain("logit", 30, 20, 2, 15, draws(399)),
    "Logit 100 x 50, 399 draws": plain("logit", 100, 50, 2, 5, draws(399)),
    "Logit 100 x 50, 3,999 draws": plain("logit", 100, 50, 2, 1, draws(3999)),
    "Probit 1000 x 100, 399 draws": plain("probit", 1000, 100, 2, 1, draws(399)),
    "41 regressors, 40 draws": Job(
        many_regressors, "logit", f"y ~ x + {MANY} | factors(2)", 2, draws(40)
    ),
    "R&D, robust": Job(
        rd,
        "probit",
        RD.format(1),
        3,
        lambda res: res.bias_corrected("robust", rng=0, progress=False),
    ),
    "R&D, whole study": Job(rd, "probit", RD.format(1), 1, whole_study),
}


def peak_mib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's size
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    begun = time.perf_counter()
    result = run()
    return time.perf_counter() - begun, result


def once(job: Job, data: pd.DataFrame, variant: str) -> tuple[float, float]:
    """Return the time and the first slope."""
    if variant == "pyfixest":
        import pyfixest

        peers = {"linear": pyfixest.feols, "poisson": pyfixest.fepois}
        peer = peers.get(job.family, partial(pyfixest.feglm, family=job.family))
        seconds, other = timed(lambda: peer(job.formula, data, vcov="iid"))
        return seconds, other.coef().iloc[0]
    options = {"disp": False} if variant == "search" else {"n_starts": 1}
    seconds, res = timed(lambda: job.fit(data, **options))
    assert res.converged
    if job.then:
        seconds, res = timed(partial(job.then, res))
    return seconds, res.params.iloc[0]


def step(job: Job, data: pd.DataFrame) -> dict[str, float]:
    """Compare one Newton step, on one core, with reading and writing each of its arrays once."""
    from ifepanel._kernels import Layout, Solver, Stopping, single_blas_thread

    fitted = job.fit(data, n_starts=1)._fitted
    solver, theta = Solver(Layout(fitted.sample.panel)), fitted.point.theta
    start = type(theta)(**{**vars(theta), "loadings": 0.5 * theta.loadings})
    with single_blas_thread():
        solver.evaluate(start)
        seconds, solution = timed(lambda: solver.newton(start, fitted.settings.penalty, Stopping()))
    arrays = [np.random.default_rng(0).random(len(data)) for _ in "xyzsw"]
    floor = min(timed(lambda: [np.negative(a, out=a) for a in arrays])[0] for _ in range(5))
    return {
        "step": seconds / solution.iterations,
        "pass": floor,
        "ratio": seconds / solution.iterations / floor,
    }


def main(name: str, variant: str) -> dict[str, float]:
    warnings.simplefilter("ignore")
    job = JOBS[name]
    data = job.data()
    if variant == "step":
        return step(job, data)
    if variant != "once":
        warm = job if job.repeats >= 5 else plain(job.family, 50, 50, 2, 1, draws(2))
        once(warm, warm.data(), variant)
    runs = [once(job, data, variant) for _ in range(1 if variant == "once" else job.repeats)]
    seconds = min(run[0] for run in runs)
    return {"seconds": seconds, "slope": float(runs[0][1]), "MiB": round(peak_mib())}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
