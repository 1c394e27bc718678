"""Tune the recommended estimator by cross-validation, in folds shaped like the treatment."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, group_sums
from ifepanel._kernels import Stopping
from ifepanel._optimize.tangent import effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._simulation.parallel import Workers, run_batches
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.imputation import APPROXIMATE, Candidate, Estimator, Imputed, Imputer
from ifepanel._treatment.row_weights import distances_from_treatment, time_weights, unit_weights
from ifepanel._treatment.schedule import ever


@dataclass(frozen=True)
class Tuning:
    """Each candidate's error in each of some ``entities``, when its last rows were hidden."""

    candidates: Array
    entities: Array
    losses: Array

    def best(self, without: Array | None = None) -> dict[Candidate, float]:
        """Return the best candidates with their shares, ``without`` some entities."""
        losses = self.losses if without is None else self.losses[~without[self.entities]]
        totals = (losses.sum(axis=0) / (self.losses.sum() + 1e-300)).round(10) + 1e-10
        candidates = [Candidate(a, b, int(rank)) for a, b, rank in self.candidates.tolist()]
        shares = (totals.min() / totals) ** TREATMENT.blend_power
        leading = np.argsort(totals, kind="stable")[: TREATMENT.blended]
        chosen = np.sort(leading[shares[leading] > TREATMENT.least_blend_weight])
        return {candidates[k]: shares[k] / shares[chosen].sum() for k in chosen}

    def frame(self) -> pd.DataFrame:
        """Return a row for each candidate, with its loss and its weight in the counterfactual."""
        frame = pd.DataFrame(self.candidates, columns=["decay", "penalty", "max_factors"])
        best = self.best()
        weights = [best.get(Candidate(*values), 0.0) for values in self.candidates.tolist()]
        return frame.astype({"max_factors": int}).assign(loss=self.losses.sum(0), weight=weights)


def order_by_outcome(panel: Panel, codes: Array, visible: Array) -> Array:
    """Order levels by their mean visible outcome, so that their names decide nothing."""
    means = np.bincount(codes, panel.y * visible) / np.maximum(np.bincount(codes, visible), 1)
    return np.argsort((means / (np.abs(means).max() + 1e-300)).round(10), kind="stable")


def _borrowed_spells(panel: Panel, treated: Array, template: Array) -> tuple[Array, Array]:
    """Give each entity the history of its ``template`` entity, or of none if that is -1.

    Returns masks of the rows in which the template is treated, and in which it is absent.
    """
    rows = np.flatnonzero(template[panel.entity] >= 0)
    cells = panel.entity * panel.n_periods + panel.time
    wanted = template[panel.entity[rows]] * panel.n_periods + panel.time[rows]
    borrowed, absent = np.zeros((2, len(cells)), dtype=bool)
    borrowed[rows], absent[rows] = np.isin(wanted, cells[treated]), ~np.isin(wanted, cells)
    return borrowed, absent


def cv_folds(panel: Panel, treated: Array) -> list[tuple[Array, Array]]:
    """Return folds: all the rows to hide, and those among them that are shaped like the treatment.

    Controls borrow the spells of treated entities. If they are too few, the treated
    entities' own last untreated rows serve.
    """
    order = order_by_outcome(panel, panel.entity, ~treated)
    is_treated = ever(panel.entity, treated)
    controls, templates = order[~is_treated[order]], order[is_treated[order]]
    template = np.full(panel.n_entities, -1)
    template[controls] = templates[np.arange(len(controls)) % len(templates)]
    rows, absent = _borrowed_spells(panel, treated, template)
    if len(controls) < TREATMENT.folds:
        seen = np.cumsum(~treated)
        seen -= np.append(0, seen)[np.searchsorted(panel.entity, panel.entity)]
        rows = ~treated & (seen > 0.75 * np.bincount(panel.entity, ~treated)[panel.entity])
        controls, absent = order, rows
    fold = np.full(panel.n_entities, -1)
    fold[controls] = np.arange(len(controls)) % TREATMENT.folds
    folds = (fold[panel.entity] == k for k in range(TREATMENT.folds))
    return [
        (treated | in_fold & (rows | absent), in_fold & rows)
        for in_fold in folds
        if (in_fold & rows).any()
    ]


def recommended_fits(
    imputer: Imputer,
    hidden: Array,
    target: Array,
    candidates: Iterable[Candidate],
    stop: Stopping,
) -> list[Imputed]:
    """Return a fit for each candidate, with weights that suit the ``target`` rows."""
    estimator, panel, fits = imputer.estimator, imputer.panel, []
    imputer.hide(hidden)
    by_entity = unit_weights(panel, estimator.relative_residuals, ~hidden, target)
    weights = panel.weighted(by_entity[panel.entity])
    distances = distances_from_treatment(panel, estimator.steps, target)
    for decay, with_this_decay in itertools.groupby(candidates, lambda candidate: candidate.decay):
        fits += imputer.penalty_path(
            weights * time_weights(distances, decay), with_this_decay, stop
        )
    return fits


def _candidates(panel: Panel, treated: Array) -> list[Candidate]:
    grid = []
    for decay in TREATMENT.decays:
        grid += [Candidate(decay, *model) for model in TREATMENT.penalised]
        if decay <= TREATMENT.slow_decay:
            grid += [Candidate(decay, *model) for model in TREATMENT.lightly_penalised]
    if np.isin(panel.y[~treated], panel.family.extremes).mean() > TREATMENT.share_at_bound:
        least = TREATMENT.least_bounded_penalty
        grid = [candidate for candidate in grid if candidate.penalty >= least]
    if identified_loadings(panel, treated) < 1:
        grid = [candidate for candidate in grid if not candidate.rank]
    return grid


def entity_effects(panel: Panel) -> int:
    """Count each entity's additive parameters: its level and its trends."""
    return len(effect_blocks(panel, Parameters.zero(panel))[0].columns)


def identified_loadings(panel: Panel, treated: Array) -> int:
    """Return the most loadings that some treated entity's untreated periods identify."""
    untreated = np.bincount(panel.entity, ~treated)[ever(panel.entity, treated)]
    return max(int(untreated.max()) - entity_effects(panel), 0)


def _score_folds(
    job: tuple[Estimator, Array, list[tuple[Array, Array]]], numbers: range
) -> list[tuple[Array, Array]]:
    estimator, treated, folds = job
    imputer = Imputer(estimator)
    panel = estimator.panel
    results = []
    for hidden, rows in (folds[k] for k in numbers):
        fits = recommended_fits(imputer, hidden, rows, _candidates(panel, treated), APPROXIMATE)
        errors = np.nan_to_num(
            np.transpose([panel.weighted(panel.y - fit.mean)[rows] for fit in fits])
        )
        entities, codes = np.unique(panel.entity[rows], return_inverse=True)
        # Squared errors would let one large entity decide, unless the outcome is bounded.
        power = 2 if panel.family.bounded else 1
        results.append((entities, np.abs(group_sums(codes, errors)) ** power))
    return results


def tune(estimator: Estimator, treated: Array, workers: Workers) -> Tuning:
    """Try every candidate in every fold; in a large panel, on an even share of the entities."""
    panel = estimator.panel
    kept = np.ones(estimator.panel.n_entities, dtype=bool)
    if (stride := min(len(panel.y) // TREATMENT.cv_rows, panel.n_entities // 200)) > 1:
        order = order_by_outcome(panel, panel.entity, ~treated)
        is_treated = ever(panel.entity, treated)
        kept[:] = False
        for group in (order[is_treated[order]], order[~is_treated[order]]):
            kept[group[:: max(min(stride, len(group) // 30), 1)]] = True
        rows, base = kept[panel.entity], estimator.base
        estimator = replace(
            estimator,
            panel=panel.subset(rows),
            steps=estimator.steps[ever(panel.time, rows)],
            base=replace(base, theta=base.theta.subset(panel, rows), mean=base.mean[rows]),
        )
        treated = treated[rows]
    if not panel.follows_entities:
        # Repeated cross sections have no entity's history to fit, weight or hide.
        return Tuning(np.array([[0.0, 1.0, 0]]), np.zeros(1, dtype=int), np.ones((1, 1)))
    if not (folds := cv_folds(estimator.panel, treated)):
        raise ValueError(
            "factors(robust) is tuned on the controls' rows in the treated periods, and there "
            "are none. Check the treatment, or give a number of factors."
        )
    size = len(treated) * len(_candidates(estimator.panel, treated))
    parts = run_batches(
        _score_folds, (estimator, treated, folds), len(folds), size, workers, "Tuning"
    )
    entities, losses = (
        np.concatenate(by_fold) for by_fold in zip(*itertools.chain(*parts), strict=True)
    )
    return Tuning(
        np.array(_candidates(estimator.panel, treated)), np.flatnonzero(kept)[entities], losses
    )
