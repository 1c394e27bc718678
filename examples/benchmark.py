"""Time ifepanel against its targets, gradient descent and pyfixest. Run it on an idle machine.

    python examples/benchmark.py [speed] [scale] [additive] [start] [--quick]

Times are medians in one warm process. Peak memory (Linux and macOS) and first
use are measured in fresh ones.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import ifepanel as ife

MODELS = {
    "logit": ife.IFELogit,
    "probit": ife.IFEProbit,
    "poisson": ife.IFEPoisson,
    "linear": ife.IFELinear,
}
RD = "y ~ spilltech + spillsic + rd + sales + rd_zero | factors(1)"
REFERENCE_YARDSTICK = 0.022  # seconds, on the machine that the targets were set for
GRADIENT_DRAWS = 10


def timed(run: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def yardstick() -> float:
    values = np.random.default_rng(0).standard_normal(1_000_000)
    return timed(lambda: special.log_ndtr(values), 9)[0]


def fitter(family: str, n: int, t: int, rank: int, rows: int | None = None) -> Callable[..., Any]:
    """Return a function that goes from a formula to results with standard errors."""
    if rows is None:
        data = ife.datasets.simulate(n, t, family=family, n_factors=rank, rng=0)
    else:
        rng = np.random.default_rng(0)
        entity, period = np.divmod(rng.choice(n * t, rows, replace=False), t)
        x = rng.normal(size=rows)
        z = 0.5 * x + (rng.normal(size=(n, rank))[entity] * rng.normal(size=(t, rank))[period]).sum(
            1
        )
        data = pd.DataFrame(
            {"entity": entity, "time": period, "x": x, "y": z > rng.logistic(size=rows)}
        )
    formula, ids = f"y ~ x | factors({rank})", {"entity": "entity", "time": "time"}
    return lambda **options: MODELS[family].from_formula(formula, data, **ids).fit(**options)


def speed(quick: bool) -> list[dict[str, Any]]:
    data = ife.datasets.load_rd()

    def rd(**options: Any) -> Any:
        return ife.IFEProbit.from_formula(RD, data, entity="firm", time="year").fit(**options)

    jobs = [  # name, how to make the fitter, whether to bootstrap, target in seconds, repeats
        ("R&D fit", lambda: rd, False, 0.10, 9),
        ("R&D, 399 draws", lambda: rd, True, 0.8, 5),
        ("Logit 30 x 20, 399 draws", lambda: fitter("logit", 30, 20, 2), True, 0.12, 9),
        ("Logit 200 x 200", lambda: fitter("logit", 200, 200, 2), False, 0.12, 9),
        ("Probit 1000 x 100", lambda: fitter("probit", 1000, 100, 2), False, 0.25, 9),
        ("Logit 2000 x 2000", lambda: fitter("logit", 2000, 2000, 2), False, 15, 1),
        ("Logit 100,000 x 20", lambda: fitter("logit", 100_000, 20, 1), False, 8, 1),
    ]
    rows = []
    for name, make, draws, target, repeats in jobs[2:4] if quick else jobs:
        fit = make()
        # The paper's tolerances: 1e-8 in its application and 1e-6 in its simulations.
        descent = {"method": "gradient", "tol": 1e-8 if fit is rd else 1e-6}
        if repeats > 1:
            fit(), fit(**descent)
        scale = yardstick() / REFERENCE_YARDSTICK
        (ours, res), (theirs, other) = (
            timed(fit, repeats),
            timed(lambda f=fit, o=descent: f(**o), 1),
        )
        if draws:  # a generator asks for new draws in every repeat
            rng = np.random.default_rng(0)
            ours = timed(lambda r=res, g=rng: r.bootstrap(rng=g, progress=False), repeats)[0]
            # So few draws make one batch, hence the division by the cores that 399 would use.
            few = timed(lambda r=other: r.bootstrap(reps=GRADIENT_DRAWS, rng=0, progress=False), 1)[
                0
            ]
            theirs = few * 399 / GRADIENT_DRAWS / (os.cpu_count() or 1)
        nuclear = np.linalg.norm(other.loadings, axis=0).sum() * np.sqrt(other.n_periods)
        rows.append({
            "job": name, "seconds": ours, "yardstick ms": 22 * scale,
            "scaled target": target * scale, "of target": ours / (target * scale),
            "gradient": theirs, "gradient / ours": theirs / ours,
            "objective": res.objective, "at gradient's end": res.penalty * nuclear - other.llf,
        })  # fmt: skip
    return rows


def peak_mib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's size
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def child(n: int, t: int, rank: int, rows: int | None, reps: int) -> None:
    fitter("logit", 50, 50, rank)().bootstrap(reps=2)
    idle, fit = peak_mib(), fitter("logit", n, t, rank, rows)
    seconds, res = timed(fit, 3 if n * t <= 2_500_000 else 1)
    if reps:
        seconds = timed(lambda: res.bootstrap(reps=reps, rng=0, progress=False), 1)[0]
    memory = {"peak MiB": peak_mib(), "above idle": peak_mib() - idle}
    print(json.dumps({"seconds": seconds, **memory, "iterations": res.mle_retvals["iterations"]}))


def scale(quick: bool) -> list[dict[str, Any]]:
    jobs = {
        "10,000 x 20, R = 1": (10_000, 20, 1, None, 0),
        "100,000 x 20, R = 1": (100_000, 20, 1, None, 0),
        "20 x 100,000, R = 1": (20, 100_000, 1, None, 0),
        "2000 x 2000, R = 2": (2000, 2000, 2, None, 0),
        "5,000 x 500 with 50,000 rows, R = 1": (5000, 500, 1, 50_000, 0),
        "50,000 x 5,000 with 500,000 rows, R = 1": (50_000, 5000, 1, 500_000, 0),
        "100 x 50, R = 2, 399 draws": (100, 50, 2, None, 399),
        "100 x 50, R = 2, 3,999 draws": (100, 50, 2, None, 3999),
    }
    rows = []
    for name in list(jobs)[: 1 if quick else None]:
        command = [sys.executable, __file__, "--child", json.dumps(jobs[name])]
        rows.append({"job": name, **json.loads(subprocess.check_output(command))})
    return rows


def additive(quick: bool) -> list[dict[str, Any]]:
    try:
        import pyfixest
    except ImportError:
        return [{"job": "skipped: pip install pyfixest"}]
    formula, rows = "y ~ x | entity + time", []
    peers = {
        "linear": pyfixest.feols,
        "poisson": pyfixest.fepois,
        "logit": lambda *args, **options: pyfixest.feglm(*args, family="logit", **options),
    }
    for family, peer in peers.items():
        data = ife.datasets.simulate(100 if quick else 2000, 100, family=family, n_factors=0, rng=0)
        runs = [
            lambda d=data, m=MODELS[family]: m.from_formula(
                formula, d, entity="entity", time="time"
            ).fit(),
            lambda d=data, p=peer: p(formula, d, vcov="iid"),
        ]
        for run in runs:
            run()
        (ours, res), (theirs, other) = (timed(run, 5) for run in runs)
        slope = other.coef()["x"]
        rows.append({
            "job": f"{family}, {len(data):,} rows", "seconds": ours, "pyfixest": theirs,
            "pyfixest / ours": theirs / ours, "slope": res.params["x"], "pyfixest slope": slope,
            "loglike": res.llf, "at pyfixest slope": res.model.loglike([slope]),
        })  # fmt: skip
    return rows


def start(quick: bool) -> list[dict[str, Any]]:
    command = [sys.executable, str(Path(__file__).with_name("quickstart.py"))]
    with tempfile.TemporaryDirectory() as cache:
        env = {**os.environ, "NUMBA_CACHE_DIR": cache}
        runs = [timed(lambda: subprocess.check_output(command, env=env), n)[0] for n in (1, 3)]
    names = ["quickstart, with compilation", "quickstart, again"]
    return [{"job": name, "seconds": seconds} for name, seconds in zip(names, runs, strict=True)]


def main() -> None:
    parts = {part.__name__: part for part in (speed, scale, additive, start)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="only small jobs, as a check")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(*json.loads(options.child))
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    for name in options.parts or parts:
        print(f"\n{name}: yardstick {1000 * yardstick():.0f} ms, {os.cpu_count()} cores")
        print(pd.DataFrame(parts[name](options.quick)).round(4).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
