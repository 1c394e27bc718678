"""What each study computes in one replication. Only ifepanel's public interface is used.

The studies of the paper's methods fit from one start, as the paper does.
"""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import checks
import constants
import numpy as np
import oracle
import policies
import robustness
from calibrated import CALIBRATED
from dependent import BOUNDED, DEPENDENT, DYNAMIC, EXTENDED
from designs import DESIGNS
from dynamic import DYNAMIC_DESIGNS
from panels import ONLY_PLACEBOS, PANELS
from recording import (
    RECIPE,
    Cell,
    Methods,
    Row,
    by_recipe,
    draw_options,
    model_of,
    point,
    rows_of,
    with_effects,
)
from synthetic import BENCHMARKS

import ifepanel as ife

# Pairs of penalty and draw_penalty. The recipe lies midway between the two best.
CANDIDATES = [(0.1, 1.25), (0.3, 1.25), (0.5, 1.25), (0.3, 1.5), (0.4, 1.5)]
SLOPE = {"x": 0.5}


def _paper_model(cell: Cell, rng: np.random.Generator) -> ife.IFEModel:
    family = cell["family"]
    size = (cell.get("N", 30), cell["T"])
    design = {"scenario": cell["scenario"], "n_factors": cell.get("factors", 2)}
    data = ife.datasets.simulate(*size, family=family, rng=rng, **design)
    return model_of(family, "y ~ x | factors(2)", data)


def paper(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    fit = cache(partial(_paper_model(cell, rng).fit, n_starts=1))
    draws = draw_options(reps, rng)

    def corrected(method: str, **options: Any) -> Callable[[], Any]:
        return lambda: fit().bias_corrected(method, **options)

    methods = {
        "MLE": fit,
        "SplitPJ": corrected("jackknife"),
        "Analytical": corrected("analytical"),
        "Boot-Mean": corrected("bootstrap-mean", **draws),
        "Boot-Median": corrected("bootstrap-median", **draws),
    }
    for name in ("Log", "Box-Cox", "Yeo-Johnson"):
        methods[name] = corrected("bootstrap-median", transform=name.lower(), **draws)
    return rows_of(methods, SLOPE)


def gradient(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    return rows_of(
        {"MLE": partial(_paper_model(cell, rng).fit, method="gradient", tol=1e-6)}, SLOPE
    )


def tuning(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    model = _paper_model(cell, rng)
    draws = draw_options(reps, rng)
    return rows_of(
        {f"{a}/{b}": partial(by_recipe, model, (a, b), draws) for a, b in CANDIDATES}, SLOPE
    )


def recipe(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    model = _paper_model(cell, rng)
    return rows_of({"Recipe": partial(by_recipe, model, RECIPE, draw_options(reps, rng))}, SLOPE)


def beyond(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    design = DESIGNS[cell["design"]]
    data, truth = design.simulate(rng)
    model = model_of(design.family, design.formula, data)
    draws = draw_options(reps, rng)
    fit = cache(partial(model.fit, n_starts=1))

    def median(transform: str | None) -> Any:
        return fit().bias_corrected("bootstrap-median", transform=transform, **draws)

    slopes: Methods = {
        "MLE": fit,
        "Analytical": cache(lambda: fit().bias_corrected("analytical")),
        "Boot-Median": cache(partial(median, None)),
        "Yeo-Johnson": cache(partial(median, "yeo-johnson")),
        "Recipe": cache(partial(by_recipe, model, RECIPE, draws)),
    }
    return with_effects(slopes, truth)


def robust(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    run = partial(robustness.robust_of, _paper_model(cell, rng), draw_options(reps, rng))
    return rows_of({"Robust": run}, SLOPE)


def selector(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    row: Row = {"method": "Selector", "parameter": "count", "truth": cell["factors"]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chosen = _paper_model(cell, rng).select_factors(max_factors=5).n_factors
    if any("converge" in str(warning.message) for warning in caught):
        yield row | {"error": "not converged"}
    else:
        yield point("Selector", "count", cell["factors"], chosen)


@dataclass(frozen=True)
class Study:
    """Studies with the same ``stream`` see the same data; all others see independent data."""

    compute: Callable[[Cell, int, np.random.Generator], Iterator[Row]]
    cells: list[Cell]
    replications: int
    draws: int
    stream: int


BINARY = ("logit", "probit")
CELLS = [
    {"family": family, "scenario": scenario, "T": t}
    for family in BINARY
    for scenario in (1, 2, 3, 4)
    for t in (20, 30, 40)
]
SIZES = [
    {"family": family, "scenario": 1, "factors": factors, "N": n, "T": t}
    for factors in (2, 0)
    for family in BINARY
    for n, t in ((30, 20), (30, 40), (50, 50), (100, 100))
]
TESTED = [
    {"family": family, "factors": factors, "N": n, "T": t, "rho": rho}
    for factors in (2, 0)
    for families, sizes, rho in (
        (BINARY, ((30, 20), (30, 40), (50, 50), (100, 100)), 0.0),
        (("poisson", "linear"), ((30, 20), (100, 100)), 0.0),
        (("probit", "linear"), ((100, 20),), 0.5),
    )
    for family in families
    for n, t in sizes
]
FITS = [
    {"panel": name, "held_out": PANELS[name].held_out, "level": level, "factors": factors}
    for name in PANELS
    for level in (("two-way",) if name == "trade 1986" else ("none", "intercept", "two-way"))
    for factors in (1, 2, 3)
]
PLACEBOS = [
    {"panel": n, "held_out": p.held_out} for n, p in (PANELS | ONLY_PLACEBOS).items() if p.placebo
]
ASSIGNMENTS = [
    {"panel": name, "held_out": policy.held_out, "treated": treated}
    for name, policy in policies.POLICIES.items()
    for treated in policy.treated
]
FAULTY = [
    {"family": family, "fault": fault}
    for family in checks.SOUND
    for fault in ["none", *checks.FAULTS]
    if (fault, family) not in [("dispersion", "probit"), ("serial correlation", "poisson")]
    if {"rival optima": "linear", "perfect predictions": "probit"}.get(fault, family) == family
]


def _designs(names: Iterable[str]) -> list[Cell]:
    return [{"design": name} for name in names]


def _dependent(*methods: str) -> Callable[..., Iterator[Row]]:
    return partial(robustness.dependent, list(methods))


def _placebo(*methods: str) -> Callable[..., Iterator[Row]]:
    return partial(robustness.placebo, list(methods))


STUDIES = {
    "paper": Study(paper, CELLS, 1000, 399, 1),
    "gradient": Study(gradient, CELLS, 1000, 0, 1),
    "tuning": Study(tuning, [cell for cell in CELLS if cell["T"] == 20], 300, 79, 2),
    "recipe": Study(recipe, CELLS, 500, 199, 3),
    "beyond": Study(beyond, _designs(DESIGNS), 300, 199, 4),
    "selector": Study(selector, SIZES, 200, 0, 5),
    "robust": Study(robust, CELLS, 100, 39, 6),
    "dependent": Study(_dependent("Robust"), _designs(DEPENDENT), 200, 39, 7),
    "dependent-baselines": Study(
        _dependent("Bootstrap", "Analytical, clustered", "Jackknife, clustered"),
        _designs(DEPENDENT),
        500,
        99,
        7,
    ),
    "extended": Study(_dependent("Robust"), _designs(EXTENDED), 100, 39, 8),
    "extended-baselines": Study(_dependent("Bootstrap"), _designs(EXTENDED), 200, 99, 8),
    "placebo": Study(_placebo("Analytical, clustered", "Recommended"), PLACEBOS, 200, 39, 9),
    "baselines": Study(_placebo("Bootstrap", "Jackknife, clustered"), PLACEBOS[:-3], 100, 99, 9),
    "optima": Study(checks.optima, FITS, 1, 100, 10),
    "test": Study(checks.factor_test, TESTED, 200, 0, 11),
    "recommended": Study(
        robustness.recommended, _designs([*DEPENDENT, *BOUNDED, *CALIBRATED]), 200, 39, 15
    ),
    "persistent-binary": Study(_placebo("Robust"), PLACEBOS[-2:], 400, 39, 9),
    "long-run": Study(robustness.long_run, _designs(DYNAMIC), 200, 39, 18),
    "dynamic": Study(robustness.dynamic, _designs(DYNAMIC_DESIGNS), 200, 39, 19),
    "weak": Study(
        robustness.weak,
        [{"strength": s} for s in (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.5, 1.0)],
        200,
        99,
        13,
    ),
    "synthetic-did": Study(
        policies.synthetic_did_benchmark,
        [{"panel": n, "held_out": design.held_out} for n, design in BENCHMARKS.items()],
        500,
        39,
        24,
    ),
    "policies": Study(
        partial(policies.placebo_policy, ["Recommended", "Two-way"]), ASSIGNMENTS, 400, 39, 21
    ),
    "factor-policies": Study(
        partial(policies.placebo_policy, ["One factor", "Never-treated"]),
        [cell for cell in ASSIGNMENTS if cell["panel"] in ("Guns", "driving", "Cigar")],
        400,
        39,
        21,
    ),
    "oracle": Study(oracle.oracle, [{"designs": "random"}], 1000, 39, 22),
    "constants": Study(constants.vary, constants.CELLS, 200, 39, 23),
    "diagnosis": Study(checks.diagnosis, FAULTY, 50, 0, 14),
}


def replicate(name: str, cell: Cell, replication: int, draws: int, seed: int) -> Row:
    """Run one replication. Its seed does not depend on what else is run, or in what order."""
    study = STUDIES[name]
    key = zlib.crc32(repr(sorted(cell.items())).encode())
    rng = np.random.default_rng([seed, study.stream, key, replication])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what they report is recorded instead
        rows = list(study.compute(cell, draws, rng))
    return {"cell": cell, "replication": replication, "rows": rows}
