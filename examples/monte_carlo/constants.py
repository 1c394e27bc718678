"""Vary the recommended methods' main tuning constants, one at a time, on the same data.

This is the only study that reaches into the package.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from calibrated import CALIBRATED
from dependent import DEPENDENT
from dynamic import DYNAMIC_DESIGNS
from recording import Cell, Row, draw_options, model_of, point, rows_of
from synthetic import BENCHMARKS

import ifepanel as ife
from ifepanel._inference.robust import correction
from ifepanel._inference.robust.constants import ROBUST
from ifepanel._selection import recommended
from ifepanel._selection.constants import SELECTION
from ifepanel._treatment.constants import TREATMENT

RECORDS = {"robust": ROBUST, "selection": SELECTION, "treatment": TREATMENT}
# For each group of designs, the constants that act on it, with the values to try.
VARIANTS: dict[str, dict[str, list[Any]]] = {
    "binary": {
        "robust.penalty": [0.15, 0.7],
        "robust.draw_penalty": [0.35, 2.5],
        "robust.bias_se_fraction": [0.0, 0.5],
        "robust.slope_range": [(1.0, 1.0), (0.01, 100.0)],
    },
    "static": {"selection.evidence": [1.5, 5.0], "selection.move": [0.5, np.inf]},
    "dynamic": {"selection.weak_factor_share": [0.0, 0.6]},
    "treatment": {"treatment.blended": [1, 28], "treatment.equal_share": [0.02, 1.0]},
}
DESIGNS = {
    "binary": ["probit, rho 0.5", "short logit", "rare logit"],
    "static": ["linear", "Cigar", "Guns"],
    "dynamic": [
        "linear, 40 x 20, lag 0.8",
        "linear, 60 x 18, lag 0.4 and 0.3",
        "linear, 100 x 20, lag 0.6 and 0.25, heteroskedastic",
    ],
    "treatment": ["CPS", "PENN", "Guns", "Cigar"],
}
CELLS = [{"group": group, "design": name} for group, names in DESIGNS.items() for name in names]


@contextlib.contextmanager
def changed(constant: str, value: Any) -> Iterator[None]:
    prefix, name = constant.split(".")
    record = RECORDS[prefix]
    usual = getattr(record, name)
    object.__setattr__(record, name, value)
    try:
        yield
    finally:
        object.__setattr__(record, name, usual)


def remembered(module: Any, name: str, key: Callable[..., Any]) -> Any:
    """Patch a module's function, so that it is computed once for each key of its arguments."""
    function, results = getattr(module, name), {}

    def once(*arguments: Any) -> Any:
        if key(*arguments) not in results:
            results[key(*arguments)] = function(*arguments)
        return results[key(*arguments)]

    return mock.patch.object(module, name, once)


def _shared_work(group: str) -> contextlib.ExitStack:
    """Reuse the fits at each number of factors, on which the selector's constants do not act."""
    stack = contextlib.ExitStack()
    if all(constant.startswith("selection.") for constant in VARIANTS[group]):
        stack.enter_context(remembered(recommended, "Candidates", lambda *_: None))
        stack.enter_context(remembered(correction, "_debias", lambda fit, *_: fit.settings.rank))
    return stack


def _method(
    cell: Cell, draws: dict[str, Any], rng: np.random.Generator
) -> tuple[Callable[[], Any], dict[str, float]]:
    """Draw the data, and return the recommended method on them with the true values."""
    if cell["group"] == "treatment":
        study = ife.IFETreatment.from_formula(
            "y ~ 0 | entity + time + factors(robust)",
            BENCHMARKS[cell["design"]].simulate(rng),
            treatment="policy",
            entity="entity",
            time="time",
        )
        return partial(study.fit, **draws), {"ATT": 0.0}
    design = (DYNAMIC_DESIGNS if cell["group"] == "dynamic" else DEPENDENT | CALIBRATED)[
        cell["design"]
    ]
    data, truth = design.simulate(rng)
    factors = design.n_factors if cell["group"] == "binary" else "robust"
    model = model_of(design.family, design.formula(factors), data, **getattr(design, "options", {}))
    truth = {name: value for name, value in truth.items() if not name.startswith("APE ")}
    return lambda: model.fit(n_jobs=1, disp=False).bias_corrected("robust", **draws), truth


def _numbers(rows: list[Row]) -> list[tuple[Any, ...]]:
    return [(row.get("lower"), row.get("upper")) for row in rows]


def vary(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    """Give the intervals at each value, and record whether they differ from the default's."""
    run, truth = _method(cell, draw_options(reps, rng), rng)
    with _shared_work(cell["group"]):
        default = list(rows_of({"default": run}, truth))
        rows = default.copy()
        for constant, values in VARIANTS[cell["group"]].items():
            for value in values:
                method = f"{constant} = {value}"
                with changed(constant, value):
                    varied = list(rows_of({method: run}, truth))
                rows += [
                    *varied,
                    point(method, "differs", 0, _numbers(varied) != _numbers(default)),
                ]
    return iter(rows)
