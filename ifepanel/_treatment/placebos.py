"""Standard errors from placebo assignments, which hold where few clusters are treated.

Each assignment gives the treated clusters' pattern of treatment to as many donor clusters, and
repeats the estimator (Conley and Taber 2011). A *part* is one treated cluster's share in one
estimate. A donor's error in a part stands for the treated cluster's only after it is scaled by the
ratio of their standard deviations under the working covariance (Ferman and Pinto 2019).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array
from ifepanel._simulation.parallel import Workers, run_batches
from ifepanel._treatment.assignment import donor_clusters, draw_assignments
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.cross_validation import Tuning
from ifepanel._treatment.effect_noise import history_mismatch
from ifepanel._treatment.extrapolation import measure_extrapolation
from ifepanel._treatment.fitting import impute_placebo
from ifepanel._treatment.imputation import Estimator, Imputer
from ifepanel._treatment.linearization import Decomposer
from ifepanel._treatment.placebo_parts import (
    N_MEASURES,
    Parts,
    PlaceboFit,
    as_variances,
    calibrated_parts,
    count_periods_seen,
)
from ifepanel._treatment.placebo_scaling import control_noise_in_refits, scaled_errors
from ifepanel._treatment.records import Analysis, Contrast
from ifepanel._treatment.schedule import ever
from ifepanel._treatment.working_covariance import WorkingCovariance


@dataclass(frozen=True)
class _Job:
    """Each refit has some treated clusters, and a line of donors for each of its assignments."""

    estimator: Estimator
    tuning: Tuning | None
    working: WorkingCovariance
    parts: list[Parts]
    refits: list[tuple[Array, Array]]
    seed: int


def _assign(job: _Job, parts: Parts, number: int) -> tuple[Array, Array, Array, Array]:
    """Return a refit's averaged rows and their parts, and mask its placebo and its absent rows."""
    treated, donors = job.refits[number]
    rng = np.random.default_rng([job.seed, number])
    rows, matches = parts.matcher.match(np.tile(treated, len(donors)), donors.ravel(), rng)
    placebo, absent = parts.matcher.masks(rows, matches)
    of_row = np.where(matches >= 0, parts.of_row[matches], -1)
    return rows[of_row >= 0], of_row[of_row >= 0], placebo, absent


def _placebo_contrasts(job: _Job, n_refits: int) -> Iterator[Contrast]:
    """Yield the averages of the first assignment in each of the first refits, without a refit."""
    panel, clusters = job.working.panel, job.working.clusters
    for parts, number in itertools.product(job.parts, range(min(n_refits, len(job.refits)))):
        rows, of_row, placebo, absent = _assign(job, parts, number)
        if (kept := np.isin(clusters[rows], job.refits[number][1][0])).any():
            rows, numbers = rows[kept], parts.number[of_row[kept]]
            weights = panel.weighted(np.ones(len(clusters)))[rows]
            shares = weights / np.bincount(numbers, weights)[numbers]
            hidden = parts.contrast.hidden | absent | placebo
            yield Contrast(hidden, parts.contrast.fit, rows, numbers, shares)


def _refit_contrast(job: _Job, imputer: Imputer, parts: Parts, number: int) -> tuple[Array, bool]:
    """Return each part's measurements in each of a refit's assignments, and convergence."""
    donors, contrast, working = job.refits[number][1], parts.contrast, job.working
    rows, of_row, placebo, absent = _assign(job, parts, number)
    measured = np.full(
        (N_MEASURES + len(working.components), len(donors), len(parts.share)), np.nan
    )
    if not len(rows):
        return measured, True
    fit = impute_placebo(imputer, job.tuning, contrast.fit, contrast.hidden | absent, placebo)
    hidden = contrast.hidden | absent | placebo
    refitted = PlaceboFit.of(working, fit.mean, hidden)
    periods_seen = count_periods_seen(working, ~hidden & np.isin(working.clusters, donors))
    for position, assignment in enumerate(donors):
        kept = np.isin(working.clusters[rows], assignment)
        measurements = parts.measure(working, refitted, rows[kept], of_row[kept])
        history = parts.history.copy()
        history[of_row[kept]] = periods_seen[working.clusters[rows[kept]]]
        measurements.gaps[parts.is_too_noisy(history)] = np.nan
        measured[:, position] = as_variances(parts, measurements)
    return measured, fit.converged


def _refit(job: _Job, numbers: range) -> list[tuple[Array, bool]]:
    imputer, results = Imputer(job.estimator), []
    for number in numbers:
        by_contrast = [_refit_contrast(job, imputer, parts, number) for parts in job.parts]
        measured, converged = zip(*by_contrast, strict=True)
        results.append((np.concatenate(measured, axis=2), all(converged)))
    return results


@dataclass(frozen=True)
class Placebos:
    """Each assignment's scaled error in each estimate, or NaN, and the donors behind each.

    ``missed`` is the working variance from the controls that batches of assignments do not
    reproduce, and ``least_variance`` is a floor for the whole. ``spread_share`` is the share of the
    variance that the treated clusters' own gaps determine, and ``spread_weight`` the share that
    they would if they were as spread out as predicted. ``complete`` marks the errors in which no
    donor is missing.

    ``composition`` is proportional to the working components' shares in the treated clusters'
    variance, and in the donors'. The errors' variance has been multiplied by ``inflation`` for the
    noise of the coefficients, and ``is_unlike`` marks the estimates in which the treated clusters
    have a regressor or an effect that the donors lack. ``splits_at_random`` says that the
    estimates divide a cluster in a way that the donors cannot copy.
    """

    errors: Array
    n_donors: Array
    complete: Array
    missed: Array
    least_variance: Array
    spread_share: Array
    spread_weight: Array
    composition: Array
    inflation: Array
    is_unlike: Array
    splits_at_random: bool
    history_mismatch: float
    converged: Array


def placebo_errors(
    analysis: Analysis,
    contrasts: list[Contrast],
    decomposer: Decomposer,
    wanted: Array,
    workers: Workers,
) -> Placebos | None:
    """Repeat the ``wanted`` estimates under placebo assignments; return None without donors."""
    panel, inference, working = analysis.sample.panel, analysis.inference, decomposer.working
    all_parts, observed = calibrated_parts(
        contrasts, working, wanted, decomposer.figure("by_component")
    )
    number, cluster, share = (
        np.concatenate([getattr(p, name) for p in all_parts])
        for name in ("number", "cluster", "share")
    )
    periods = ever(panel.time, np.any([parts.of_row >= 0 for parts in all_parts], axis=0))
    donors = donor_clusters(panel, inference.clusters, analysis.schedule.treated, periods)
    if len(donors) < TREATMENT.fewest_donors:
        return None
    plan = draw_assignments(analysis, cluster, donors)
    job = _Job(analysis.estimator, analysis.tuning, working, all_parts, plan.refits, inference.seed)
    results = run_batches(_refit, job, len(job.refits), len(panel.y), workers, "Placebos")
    by_refit, converged = zip(*itertools.chain(*results), strict=True)
    drawn = np.full((len(observed), len(plan.donor_of), len(share)), np.nan)
    n_batches = len(plan.batches)
    for batch in range(n_batches):
        in_batch = plan.batch_of[cluster] == batch
        drawn[..., in_batch] = np.concatenate(by_refit[batch::n_batches], axis=1)[..., in_batch]
    measured = np.concatenate([observed[:, None], drawn], axis=1)
    of_controls = decomposer.figure("control_variance")
    signs = plan.signs[:, plan.batch_of[cluster]]
    pairs = (number * working.n_clusters + plan.donor_of[:, cluster])[~np.isnan(drawn[0])]
    n_controls, variance = decomposer.figure("effective_controls"), decomposer.figure("variance")
    surplus = of_controls * (control_noise_in_refits(plan, cluster, number, share, n_controls) - 1)
    without_surplus = variance / (variance + np.maximum(surplus, 0.0) + 1e-300)
    scaled = scaled_errors(panel.family, measured, signs, number, share, of_controls)
    # The donors can have better controls than the treated, as when those fill most of one region.
    rests_on_controls = of_controls > TREATMENT.large_control_share * variance
    inflation, is_unlike = measure_extrapolation(
        analysis,
        [parts.contrast for parts in all_parts],
        _placebo_contrasts(job, TREATMENT.compared_assignments * n_batches),
        working,
        wanted,
    )
    return Placebos(
        errors=scaled.errors * np.sqrt(inflation * without_surplus),
        inflation=inflation,
        is_unlike=is_unlike,
        splits_at_random=any(
            parts.matcher.splits_at_random(parts.contrast.rows, parts.contrast.numbers)
            for parts in all_parts
        ),
        history_mismatch=history_mismatch(working, periods, cluster, donors),
        composition=scaled.composition,
        complete=scaled.complete,
        least_variance=np.where(rests_on_controls, scaled.implied_variance, 0.0),
        spread_share=scaled.spread_share,
        spread_weight=scaled.spread_weight,
        n_donors=np.bincount(np.unique(pairs) // working.n_clusters, minlength=len(wanted)),
        missed=np.maximum(-surplus, 0.0),
        converged=np.array(converged),
    )
