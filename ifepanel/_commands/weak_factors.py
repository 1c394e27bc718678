"""The correction for weak factors in a linear model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ifepanel._arrays import group_sums, is_nested
from ifepanel._commands.plug_in import further_effects
from ifepanel._commands.records import Estimate, Fitted
from ifepanel._kernels import Projector
from ifepanel._messages import check_integer
from ifepanel._parameters import Parameters
from ifepanel._statistics.weak_factors import fit_weak_factors


def _obstacle(fitted: Fitted) -> str | None:
    sample, panel, choice = fitted.sample, fitted.sample.panel, fitted.covariance
    trends = all(
        is_nested(panel.time if effect.side == "entity" else panel.entity, line)
        for effect in panel.absorbed
        for line in effect.covariates.T.round(9)
    )
    obstacles = {
        "a linear model": sample.family == "linear",
        "at least one factor": fitted.settings.rank > 0,
        "a balanced panel": panel.balanced,
        "a fit without weights": panel.weights is None,
        "a fit without a penalty": fitted.settings.penalty == 0,
        "no lagged outcome": not sample.dynamic,
        "no further effects but trends": trends and not further_effects(fitted),
        "slopes that are all identified": not fitted.unidentified.any(),
        "a covariance other than the jackknife": choice.kind != "jackknife",
        "clusters in one way at most": len(choice.groups) < 2 and choice.kind != "driscoll-kraay",
    }
    return next((need for need, is_met in obstacles.items() if not is_met), None)


def read_n_weak(fitted: Fitted, n_weak: object) -> int:
    if need := _obstacle(fitted):
        raise ValueError(f"The weak-factors correction needs {need}. Use 'robust' otherwise.")
    rank = fitted.settings.rank
    return rank if n_weak is None else check_integer("n_weak", n_weak, 0, rank)


def weak_factors(fitted: Fitted, n_weak: int) -> Estimate:
    panel, choice, plain = fitted.sample.panel, fitted.covariance, fitted.slopes
    values = np.column_stack([panel.y - panel.offset, panel.x])
    if panel.additive:
        values = Projector(panel, Parameters.zero(panel), np.ones(len(values))).residuals(values)
    matrices = values.T.reshape(-1, panel.n_entities, panel.n_periods)
    found = fit_weak_factors(matrices[0], matrices[1:], plain.uncorrected, fitted.settings.rank)
    terms = (found.weights * found.residuals).reshape(len(plain.names), -1).T
    terms = group_sums(choice.groups[0], terms) if choice.groups else terms
    note = (
        "This is the estimate of Armstrong, Weidner and Zeleneev. Intervals and p-values are "
        f"widened by the largest bias that {n_weak} weak factor{'s' * (n_weak != 1)} could cause."
    )
    return replace(
        plain,
        bias=plain.uncorrected - found.slopes,
        cov=terms.T @ terms,
        correction="weak-factors",
        df=np.inf,
        bias_bound=n_weak * found.bound,
        n_weak=n_weak,
        facts={"Covariance": choice.description if choice.groups else "robust"},
        notes=[note],
    )
