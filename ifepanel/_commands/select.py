"""Choose the number of factors for a sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ifepanel._commands.bootstrap import MAX_REPS, recursion_of
from ifepanel._commands.records import Selection, SlopePath
from ifepanel._commands.separation import naming_separation
from ifepanel._input.sample import Sample
from ifepanel._kernels import Layout, Solution, Solver
from ifepanel._messages import (
    Caution,
    check_choice,
    check_integer,
    listed,
    seed_from,
    warn,
    warn_not_converged,
)
from ifepanel._optimize.counting import check_rank, count_effects, most_factors
from ifepanel._optimize.fit import Settings, fit
from ifepanel._optimize.nuclear import leading
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._statistics import selection
from ifepanel._statistics.advised import Advice, Reason, advise, most_advised, testing_penalty
from ifepanel._statistics.bootstrap import Job
from ifepanel._statistics.dependence import dependent_law, round_seed
from ifepanel._statistics.parallel import Workers
from ifepanel._statistics.refit import Refitter, dispersion

LEVEL, TEST_REPS = 0.05, 59
_MAX_FACTORS = 5


@dataclass(frozen=True)
class SelectOptions:
    method: str
    max_factors: int | None
    seed: int
    workers: Workers
    reps: int = TEST_REPS

    @classmethod
    def checked(
        cls, method: Any, max_factors: Any, reps: Any, rng: Any, n_jobs: Any, progress: Any
    ) -> SelectOptions:
        check_choice("method", method, ["robust", "ratio", "test", *selection.CRITERIA])
        return cls(
            method=method,
            max_factors=max_factors,
            seed=0 if rng is None else seed_from(rng),
            workers=Workers.checked(n_jobs, progress),
            reps=check_integer("reps", reps, round(1 / LEVEL) - 1, MAX_REPS),
        )


def _by_ratio(sample: Sample, most: int) -> Selection:
    panel = sample.panel
    relaxation = selection.relax_for_count(panel, most)
    if not relaxation.converged:
        warn_not_converged("The nuclear-norm fit did not converge, so the count may be wrong.")
    values, index = relaxation.theta.svd()[1], relaxation.theta.index(panel)
    curvature = (
        panel.weighted(panel.family.weight(index)).sum() / panel.n_entities / panel.n_periods
    )
    return Selection(
        n_factors=selection.count_factors(values, most),
        singular_values=np.append(values, np.zeros(most + 1))[: most + 1],
        phi=relaxation.phi,
        shrinkage=relaxation.phi / float(curvature),
    )


def _fit(panel: Panel, settings: Settings) -> Solution:
    solution = fit(panel, settings).solution
    if not solution.converged:
        warn_not_converged(
            f"The fit with {settings.rank} factors did not converge, so the count may be wrong."
        )
    return solution


def residual_refitter(panel: Panel, theta: Parameters, settings: Settings) -> Refitter:
    """Return a refitter for statistics of residuals, which need only a few digits."""
    unit, tol = dispersion(panel, theta.index(panel)), max(settings.tol, 1e-4)
    settings = replace(settings, search=False, tol=tol)
    if rough := panel.family.name == "poisson":
        # Draws with many zeros send some effects off, long after the residuals have settled.
        penalty = settings.penalty or testing_penalty(
            panel, 2 * Solver(Layout(panel)).evaluate(theta) / len(panel.y)
        )
        settings = replace(settings, penalty=penalty, tol=max(tol, 5e-5 * len(panel.y)))
    return Refitter(Layout(panel), theta, settings, unit, rough=rough)


def check_for_a_factor(
    sample: Sample, theta: Parameters, settings: Settings, options: SelectOptions
) -> selection.FactorTest:
    panel, index = sample.panel, theta.index(sample.panel)
    df_resid = len(panel.y) - panel.x.shape[1] - count_effects(panel, theta.rank)
    law, recursion = dependent_law(panel, index, sample.steps, df_resid), recursion_of(sample, [])
    refitter = residual_refitter(panel, theta, settings)
    job = Job(refitter, law, round_seed(options.seed, 2, theta.rank), recursion)
    serial = sample.steps is not None and recursion is None
    return selection.check_for_a_factor(
        job, law, index, serial=serial, reps=options.reps, workers=options.workers
    )


def _by_test(sample: Sample, most: int, options: SelectOptions) -> Selection:
    panel, tests = sample.panel, []
    solution = _fit(panel, settings := Settings(rank=0, penalty=0.0))
    index = solution.theta.index(panel)
    law = dependent_law(panel, index, sample.steps, len(panel.y))
    values = selection.LeftoverFactor(panel, law).singular_values(
        panel.y, index, np.ones(len(index), dtype=bool), most + 1
    )
    for rank in range(most + 1):
        if rank:
            penalty = testing_penalty(panel, 2 * solution.loss / len(panel.y))
            solution = _fit(panel, settings := Settings(rank=rank, penalty=penalty, search=True))
        tests.append(check_for_a_factor(sample, solution.theta, settings, options))
        if tests[-1].pvalue > LEVEL:
            break
    figures = {name: np.array([vars(test)[name] for test in tests]) for name in vars(tests[0])}
    return Selection(len(tests) - 1, values, method="test", figures=figures)


def _by_criterion(sample: Sample, most: int, method: str) -> Selection:
    """Uneven variances pass for factors, and weights can cause those or cure them: try both."""
    choices, weights = [], sample.panel.weights
    for panel in [sample.panel, replace(sample.panel, weights=None)][: 1 + (weights is not None)]:
        fits = [_fit(panel, Settings(rank, penalty=0.0, search=True)) for rank in range(most + 1)]
        squares = np.array([2 * solution.loss / len(panel.y) for solution in fits])
        figures = {"mean square": squares, **selection.information_criteria(panel, squares)}
        values = leading(panel, panel.y - fits[0].theta.index(panel), most + 1)[1]
        count = int(np.argmin(figures[method]))
        choices.append(Selection(count, values, method=method, figures=figures))
    return min(choices, key=lambda choice: choice.n_factors)


def _cautions(sample: Sample, advice: Advice) -> list[Caution]:
    if advice.drift.any():
        message = (
            f"The slopes of {listed(np.array(sample.design.names)[advice.drift > 0])} have not "
            f"settled at {advice.count} factors, the most allowed here. The robust interval is "
            "widened by how far they still move, but no count can be trusted. See sensitivity()."
        )
        return [Caution("unsettled slopes", message)]
    if advice.reason is Reason.FAINT:
        message = (
            "The outcome is too rare, or the panel too small, to show every factor that matters. "
            f"The count of {advice.count} allows for some; intervals can cover too rarely if "
            "there are more."
        )
        return [Caution("faint factors", message)]
    return []


def _by_advice(sample: Sample, most: int) -> Selection:
    panel = sample.panel
    advice = advise(panel, sample.steps, most)
    path = SlopePath(
        names=sample.design.names,
        slopes=advice.slopes,
        errors=advice.errors,
        drift=advice.drift,
        reason=advice.reason.value,
        cautions=_cautions(sample, advice),
    )
    figures = {"leftover": advice.evidence, "persistence": advice.persistence}
    values = leading(panel, advice.residuals, most + 1)[1]
    return Selection(advice.count, values, method="robust", figures=figures, path=path)


def select(sample: Sample, options: SelectOptions) -> Selection:
    panel, method, most = sample.panel, options.method, options.max_factors
    if method in selection.CRITERIA and sample.family != "linear":
        raise ValueError(f"method={method!r} is for the linear model only. Use method='robust'.")
    if most is None and method == "robust":
        with naming_separation(sample):
            return _by_advice(sample, most_advised(panel))
    if most is None:
        half = (min(panel.n_entities, panel.n_periods) - 1) // 2
        most = max(most_factors(panel, min(_MAX_FACTORS, half)), 1)
    check_rank(panel, most := check_integer("max_factors", most, 1), "max_factors")
    with naming_separation(sample):
        if method == "robust":
            return _by_advice(sample, most)
        if method == "ratio":
            choice = _by_ratio(sample, most)
        elif method == "test":
            choice = _by_test(sample, most, options)
        else:
            choice = _by_criterion(sample, most, method)
    passed = method == "test" and choice.figures["pvalue"][-1] > LEVEL
    if choice.n_factors == most and not passed:
        warn(f"The choice of {most} factors sits at max_factors. Raise max_factors to check it.")
    return choice
