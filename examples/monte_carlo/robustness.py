"""Studies of inference under serial correlation, overdispersion, dynamics and weak factors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
from calibrated import CALIBRATED
from dependent import BOUNDED, DEPENDENT, DYNAMIC, EXTENDED
from dynamic import DYNAMIC_DESIGNS, long_run_effect
from panels import ONLY_PLACEBOS, PANELS
from recording import (
    RECIPE,
    Cell,
    Methods,
    Row,
    by_recipe,
    draw_options,
    is_warned,
    model_of,
    point,
    rows_of,
    with_effects,
)

import ifepanel as ife


def robust_of(model: ife.IFEModel, draws: dict[str, Any]) -> Any:
    return model.fit(n_jobs=1, disp=False).bias_corrected("robust", **draws)


def _methods(model: ife.IFEModel, draws: dict[str, Any]) -> Methods:
    """Return the robust method, and as baselines the others from one start."""
    clustered = cache(partial(model.fit, cov_type="cluster", n_starts=1))

    def bootstrap() -> Any:
        if isinstance(model, ife.IFELogit | ife.IFEProbit):
            return by_recipe(model, RECIPE, draws)
        return model.fit(n_starts=1).bias_corrected("bootstrap-mean", **draws)

    return {
        "Bootstrap": cache(bootstrap),
        "Analytical, clustered": cache(lambda: clustered().bias_corrected("analytical")),
        "Jackknife, clustered": cache(lambda: clustered().bias_corrected("jackknife")),
        "Robust": cache(partial(robust_of, model, draws)),
    }


def dependent(names: list[str], cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    design = {**DEPENDENT, **EXTENDED}[cell["design"]]
    data, truth = design.simulate(rng)
    model = model_of(design.family, design.formula(), data, **design.options)
    methods = _methods(model, draw_options(reps, rng))
    return with_effects({name: methods[name] for name in names}, truth)


def placebo(names: list[str], cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    """Shuffle one regressor's paths between entities, so that its true coefficient is zero."""
    panel = (PANELS | ONLY_PLACEBOS)[cell["panel"]]
    data, (entity, time) = panel.data.sort_values(list(panel.ids)), panel.ids
    values = patsy.dmatrix(
        f"0 + I(1.0 * {panel.placebo})", data, patsy.EvalEnvironment([{"np": np}])
    )
    paths = np.asarray(values).reshape(data[entity].nunique(), data[time].nunique())
    data = data.assign(x=rng.permutation(paths - paths.mean(axis=0)).ravel())
    binary = panel.family in ("logit", "probit")
    rest = "1 + x |" if binary else f"x | {entity} + {time} +"
    model = panel.model(f"{rest} factors({panel.placebo_factors})", data, exposure=None)
    methods = _methods(model, draws := draw_options(reps, rng))
    methods["Recommended"] = lambda: robust_of(
        panel.model(f"{rest} factors(robust)", data, exposure=None), draws
    )
    return rows_of({name: methods[name] for name in names}, {"x": 0.0})


def _at_chosen_and_true_number(
    robust: Callable[[int | str], Any], n_factors: int, seed: int
) -> dict[str, Callable[[], Any]]:
    """The true number gives only a median length, for which a quarter of the seeds is enough."""

    def at_the_truth() -> Any:
        chosen = robust("robust")
        is_same = chosen.n_factors == n_factors and not is_warned(chosen.factor_selection)
        return chosen if is_same else robust(n_factors)

    recommended = {"Recommended": lambda: robust("robust")}
    return recommended | ({"True number": at_the_truth} if seed % 4 == 0 else {})


def recommended(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    """Correct robustly at the number that factors(robust) chooses, and at the true one."""
    design = {**DEPENDENT, **BOUNDED, **CALIBRATED}[cell["design"]]
    draws = draw_options(reps, rng)
    data, truth = design.simulate(rng)

    @cache
    def robust(factors: int | str) -> Any:
        return robust_of(
            model_of(design.family, design.formula(factors), data, **design.options), draws
        )

    methods = _at_chosen_and_true_number(robust, design.n_factors, draws["rng"])
    rows = list(rows_of(methods, {"x": truth["x"]}))
    yield from rows
    if "error" not in rows[0]:
        yield point("Recommended", "count", design.n_factors, robust("robust").n_factors)


def dynamic(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    """Run the recommended workflow on a dynamic panel, and the correction at the true factors."""
    design = DYNAMIC_DESIGNS[cell["design"]]
    draws = draw_options(reps, rng)
    data, truth = design.simulate(rng)
    long_run_truth = {"long run": long_run_effect(truth)}

    @cache
    def robust(factors: int | str) -> Any:
        return robust_of(model_of(design.family, design.formula(factors), data), draws)

    methods = _at_chosen_and_true_number(robust, design.n_factors, draws["rng"])
    functions = {"long run": long_run_effect}
    derived = {name: lambda run=run: run().derived(functions) for name, run in methods.items()}
    rows = [*rows_of(methods, truth), *rows_of(derived, long_run_truth)]
    yield from rows
    if "error" not in rows[0]:
        final = robust("robust")
        yield point("Recommended", "count", design.n_factors, final.n_factors)
        chosen = [row for row in rows if row["method"] == "Recommended" and "error" not in row]
        if any(not row["lower"] <= row["truth"] <= row["upper"] for row in chosen):
            kinds = [caution.kind for caution in final.cautions if caution.severity == "warning"]
            yield point("Recommended", "warned of a miss", 1, "short dynamic panel" in kinds)


def long_run(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    design = DYNAMIC[cell["design"]]
    data, truth = design.simulate(rng)
    fit = model_of("linear", design.formula(), data).fit(cov_type="cluster", n_jobs=1, disp=False)
    function = {"long run": lambda b: b["x"] / (1 - b["lag(y)"])}
    methods = {
        "Uncorrected": lambda: fit.derived(function),
        "Robust": lambda: fit.bias_corrected("robust", **draw_options(reps, rng)).derived(function),
    }
    return rows_of(methods, {"long run": function["long run"](truth)})


def weak(cell: Cell, reps: int, rng: np.random.Generator) -> Iterator[Row]:
    """The design of Armstrong, Weidner and Zeleneev, whose coefficient is zero."""
    entity, time = np.indices((100, 50)).reshape(2, -1)
    product = rng.normal(size=100)[entity] * rng.normal(size=50)[time]
    x, y = (scale * product + rng.normal(size=5000) for scale in (1, cell["strength"]))
    data = pd.DataFrame({"entity": entity, "time": time, "x": x, "y": y})
    fit = cache(model_of("linear", "y ~ x | factors(1)", data).fit)
    draws = draw_options(reps, rng)
    methods = {
        "Least squares": fit,
        "Robust": lambda: fit().bias_corrected("robust", **draws),
        "Weak factors": lambda: fit().bias_corrected("weak-factors"),
    }
    return rows_of(methods, {"x": 0.0})
