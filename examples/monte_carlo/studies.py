"""What each study computes in one replication. Only ifepanel's public interface is used."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from designs import DESIGNS

import ifepanel as ife

MODELS = {"logit": ife.IFELogit, "probit": ife.IFEProbit, "poisson": ife.IFEPoisson}
# Pairs of penalty and draw_penalty.
CANDIDATES = [(0.1, 1.25), (0.3, 1.25), (0.5, 1.25), (0.3, 1.5), (0.4, 1.5)]
RECIPE = (0.35, 1.5)  # midway between the two best candidates
SLOPE = {"x": 0.5}

Cell = dict[str, Any]
Row = dict[str, Any]
Methods = dict[str, Callable[[], Any]]


def _model(family: str, formula: str, data: Any) -> ife.IFEModel:
    return MODELS[family].from_formula(formula, data, entity="entity", time="time")


def _paper_model(cell: Cell, rng: np.random.Generator) -> ife.IFEModel:
    family, size = cell["family"], (cell.get("N", 30), cell["T"])
    design = {"scenario": cell["scenario"], "n_factors": cell.get("factors", 2)}
    data = ife.datasets.simulate(*size, family=family, rng=rng, **design)
    return _model(family, "y ~ x | factors(2)", data)


def _draws(count: int, rng: np.random.Generator) -> dict[str, Any]:
    return {"reps": count, "rng": int(rng.integers(2**63)), "n_jobs": 1, "progress": False}


def _rows(methods: Methods, truth: dict[str, float], prefix: str = "") -> Iterator[Row]:
    """Run each method. One that fails gives rows too, so that it is counted."""
    names = [name for name in truth if name.startswith("APE ") == bool(prefix)]
    for method, run in methods.items():
        error, found = None, {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what they report is recorded instead
            try:
                result = run()
                table = np.column_stack([result.params, result.conf_int()])
                found = dict(zip(prefix + result.params.index, table.tolist(), strict=True))
                lost = result.bootstrap().n_failed if result.cov_type == "bootstrap" else 0
                error = None if result.converged else "not converged"
            except (ValueError, ife.BootstrapError) as problem:
                error = str(problem)[:80]
        for name in names:
            row = {"method": method, "parameter": name, "truth": truth[name]}
            if error or np.isnan(found[name]).any():
                yield row | {"error": error or "the interval is undefined"}
            else:
                numbers = zip(["estimate", "lower", "upper"], found[name], strict=True)
                yield row | dict(numbers) | {"failed_draws": lost}


def paper(cell: Cell, count: int, rng: np.random.Generator) -> Iterator[Row]:
    fit, draws = cache(_paper_model(cell, rng).fit), _draws(count, rng)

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
    return _rows(methods, SLOPE)


def gradient(cell: Cell, count: int, rng: np.random.Generator) -> Iterator[Row]:
    return _rows({"MLE": partial(_paper_model(cell, rng).fit, method="gradient", tol=1e-6)}, SLOPE)


def _recipe(model: ife.IFEModel, penalties: tuple[float, float], draws: dict[str, Any]) -> Any:
    fit = model.fit(penalty=penalties[0])
    return fit.bias_corrected("bootstrap-mean", draw_penalty=penalties[1], **draws)


def tuning(cell: Cell, count: int, rng: np.random.Generator) -> Iterator[Row]:
    model, draws = _paper_model(cell, rng), _draws(count, rng)
    return _rows({f"{a}/{b}": partial(_recipe, model, (a, b), draws) for a, b in CANDIDATES}, SLOPE)


def recipe(cell: Cell, count: int, rng: np.random.Generator) -> Iterator[Row]:
    model = _paper_model(cell, rng)
    return _rows({"Recipe": partial(_recipe, model, RECIPE, _draws(count, rng))}, SLOPE)


def beyond(cell: Cell, count: int, rng: np.random.Generator) -> Iterator[Row]:
    design = DESIGNS[cell["design"]]
    data, truth = design.simulate(rng)
    model, draws = _model(design.family, design.formula, data), _draws(count, rng)
    fit = cache(model.fit)

    def median(transform: str | None) -> Any:
        return fit().bias_corrected("bootstrap-median", transform=transform, **draws)

    slopes: Methods = {
        "MLE": fit,
        "Analytical": cache(lambda: fit().bias_corrected("analytical")),
        "Boot-Median": cache(partial(median, None)),
        "Yeo-Johnson": cache(partial(median, "yeo-johnson")),
        "Recipe": cache(partial(_recipe, model, RECIPE, draws)),
    }
    yield from _rows(slopes, truth)
    yield from _rows({name: lambda r=run: r().ape() for name, run in slopes.items()}, truth, "APE ")


def selector(cell: Cell, count: int, rng: np.random.Generator) -> Iterator[Row]:
    row: Row = {"method": "Selector", "parameter": "count", "truth": cell["factors"]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chosen = _paper_model(cell, rng).select_factors(max_factors=5).n_factors
    if any("converge" in str(warning.message) for warning in caught):
        yield row | {"error": "not converged"}
    else:  # the coverage of this one-point interval is the share of right answers
        yield row | {"estimate": chosen, "lower": chosen, "upper": chosen, "failed_draws": 0}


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
STUDIES = {
    "paper": Study(paper, CELLS, 1000, 399, 1),
    "gradient": Study(gradient, CELLS, 1000, 0, 1),
    "tuning": Study(tuning, [cell for cell in CELLS if cell["T"] == 20], 300, 79, 2),
    "recipe": Study(recipe, CELLS, 500, 199, 3),
    "beyond": Study(beyond, [{"design": name} for name in DESIGNS], 300, 199, 4),
    "selector": Study(selector, SIZES, 200, 0, 5),
}


def replicate(name: str, cell: Cell, replication: int, draws: int, seed: int) -> Row:
    """Run one replication. Its seed does not depend on what else is run, or in what order."""
    study = STUDIES[name]
    key = zlib.crc32(repr(sorted(cell.items())).encode())
    rng = np.random.default_rng([seed, study.stream, key, replication])
    return {"cell": cell, "replication": replication, "rows": list(study.compute(cell, draws, rng))}
