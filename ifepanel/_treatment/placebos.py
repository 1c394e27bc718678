"""Standard errors from placebo assignments, which hold where few clusters are treated.

Each assignment gives the treated clusters' pattern of treatment to as many donor clusters, and
repeats the estimator (Conley and Taber 2011). A *part* is one treated cluster's share in one
estimate. A donor's error in a part stands for the treated cluster's only after it is scaled by the
ratio of their standard deviations under the working covariance (Ferman and Pinto 2019).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._simulation.parallel import Workers, run_batches
from ifepanel._treatment.assignment import Assignments, Matcher, donor_clusters, draw_assignments
from ifepanel._treatment.common_effect import around_common_effect
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.cross_validation import Tuning
from ifepanel._treatment.effect_noise import (
    history_mismatch,
    noise_of_peers,
    own_effects,
    sizes_of_effect,
)
from ifepanel._treatment.extrapolation import measure_extrapolation
from ifepanel._treatment.fitting import impute_placebo
from ifepanel._treatment.imputation import Estimator, Imputer
from ifepanel._treatment.linearization import Decomposer
from ifepanel._treatment.records import Analysis, Contrast
from ifepanel._treatment.schedule import ever
from ifepanel._treatment.working_covariance import WorkingCovariance


class _Measurements(NamedTuple):
    """Each part's mean gap and imputed mean, and three measures of its size.

    ``drift`` is that of a drift in the index. The last two are the working covariance's, with a
    line for each of its components. ``peers`` is the variance multiplier of the part's controls.
    """

    gaps: Array
    imputed: Array
    drift: Array
    peers: Array
    with_multipliers: Array
    without_multipliers: Array


_MEASURES = len(_Measurements._fields)


class _Fit(NamedTuple):
    """A fit's means, the rows that it does not see, and the variance multipliers without those."""

    mean: Array
    hidden: Array
    multipliers: Array
    peers: Array

    @classmethod
    def of(cls, working: WorkingCovariance, mean: Array, hidden: Array) -> _Fit:
        multipliers = working.multipliers(hidden)
        return cls(mean, hidden, multipliers, noise_of_peers(working, ~hidden, multipliers))


def _periods_seen(working: WorkingCovariance, visible: Array) -> Array:
    """Count for each cluster the periods in which it has a visible row."""
    n_periods = working.panel.n_periods
    cells = np.unique(working.clusters[visible] * n_periods + working.panel.time[visible])
    return np.bincount(cells // n_periods, minlength=working.n_clusters)


@dataclass(frozen=True)
class _Parts:
    """A contrast's parts. ``of_row`` gives each row's part or -1, and ``cells`` its periods.

    ``history`` counts the periods in which the fit sees each part's cluster.
    ``variance_per_size`` turns the working covariance's sizes into variances, for each part.
    """

    contrast: Contrast
    matcher: Matcher
    of_row: Array
    number: Array
    cluster: Array
    share: Array
    cells: Array
    cell_shares: Array
    history: Array
    own_effects: list[Array]
    variance_per_size: Array | None = None

    @classmethod
    def of(cls, contrast: Contrast, working: WorkingCovariance, wanted: Array) -> _Parts:
        panel, clusters, kept = working.panel, working.clusters, wanted[contrast.numbers]
        rows, shares = contrast.rows[kept], contrast.shares[kept]
        keys = contrast.numbers[kept] * working.n_clusters + clusters[rows]
        keys, codes = np.unique(keys, return_inverse=True)
        of_row = np.full(len(clusters), -1)
        share = np.bincount(codes, shares)
        of_row[rows] = codes
        cells, places = np.unique(codes * panel.n_periods + panel.time[rows], return_inverse=True)
        matcher = Matcher(panel, clusters, contrast.hidden, contrast.fit.mean, contrast.grouping)
        number, cluster = np.divmod(keys, working.n_clusters)
        cell_shares = np.bincount(places, shares / share[codes])
        history = _periods_seen(working, ~contrast.hidden)[cluster]
        return cls(
            contrast,
            matcher,
            of_row,
            number,
            cluster,
            share,
            cells,
            cell_shares,
            history,
            own_effects(working),
        )

    def is_too_noisy(self, history: Array) -> Array:
        """Mask the parts whose level a ``history`` of so few periods would measure far worse."""
        of_average = np.bincount(self.cells // self.matcher.panel.n_periods, self.cell_shares**2)
        own, other = (of_average + 1 / np.maximum(count, 1) for count in (self.history, history))
        return own < TREATMENT.least_coverage * other

    def measure(
        self, working: WorkingCovariance, fit: _Fit, rows: Array, parts: Array
    ) -> _Measurements:
        """Measure each part in these rows. Its gap is NaN if they miss too many of its periods."""
        panel, mean, multipliers = working.panel, fit.mean, fit.multipliers
        count = len(self.share)
        imputed = ~np.isnan(mean[rows])
        rows, parts = rows[imputed], parts[imputed]
        is_seen = np.isin(self.cells, parts * panel.n_periods + panel.time[rows])
        coverage = np.bincount(self.cells // panel.n_periods, self.cell_shares * is_seen)
        weights = np.ones(len(rows)) if panel.weights is None else panel.weights[rows]
        weights = weights / np.bincount(parts, weights, count)[parts]
        gaps = np.bincount(parts, weights * (panel.y[rows] - mean[rows]), count)
        scaled = weights * working.scales(working.pooled_mean(mean[rows], rows, parts), rows)
        factors = (np.sqrt(multipliers[rows]), 1.0)
        sizes = np.array([working.sizes(rows, scaled * each, parts, count) for each in factors])
        for codes in self.own_effects:
            sizes += sizes_of_effect(
                working,
                codes,
                visible=~fit.hidden,
                mean=mean,
                multipliers=multipliers,
                rows=rows,
                slopes=scaled[0],
                sums=parts,
                count=count,
            )
        return _Measurements(
            gaps=np.where(coverage >= TREATMENT.least_coverage, gaps, np.nan),
            imputed=np.bincount(parts, weights * mean[rows], count),
            drift=np.bincount(parts, scaled[0], count) ** 2,
            peers=np.bincount(parts, weights * fit.peers[rows], count),
            with_multipliers=sizes[0],
            without_multipliers=sizes[1],
        )


@dataclass(frozen=True)
class _Job:
    """Each refit has some treated clusters, and a line of donors for each of its assignments."""

    estimator: Estimator
    tuning: Tuning | None
    working: WorkingCovariance
    parts: list[_Parts]
    refits: list[tuple[Array, Array]]
    seed: int


def _as_variances(parts: _Parts, measurements: _Measurements) -> Array:
    """Stack a part's measurements, and then the working variance of each component."""
    assert parts.variance_per_size is not None
    gaps, imputed, drift, peers, *sizes = measurements
    by_component = [parts.variance_per_size * size for size in sizes]
    return np.array([gaps, imputed, drift, peers, *np.sum(by_component, axis=1), *by_component[0]])


def _assign(job: _Job, parts: _Parts, number: int) -> tuple[Array, Array, Array, Array]:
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


def _refit_contrast(job: _Job, imputer: Imputer, parts: _Parts, number: int) -> tuple[Array, bool]:
    """Return each part's measurements in each of a refit's assignments, and convergence."""
    donors, contrast, working = job.refits[number][1], parts.contrast, job.working
    rows, of_row, placebo, absent = _assign(job, parts, number)
    measured = np.full((_MEASURES + len(working.components), len(donors), len(parts.share)), np.nan)
    if not len(rows):
        return measured, True
    fit = impute_placebo(imputer, job.tuning, contrast.fit, contrast.hidden | absent, placebo)
    hidden = contrast.hidden | absent | placebo
    refitted = _Fit.of(working, fit.mean, hidden)
    periods_seen = _periods_seen(working, ~hidden & np.isin(working.clusters, donors))
    for position, assignment in enumerate(donors):
        kept = np.isin(working.clusters[rows], assignment)
        measurements = parts.measure(working, refitted, rows[kept], of_row[kept])
        history = parts.history.copy()
        history[of_row[kept]] = periods_seen[working.clusters[rows[kept]]]
        measurements.gaps[parts.is_too_noisy(history)] = np.nan
        measured[:, position] = _as_variances(parts, measurements)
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

    ``composition`` is proportional to the working components' shares in the
    treated clusters' variance, and in the donors'. The errors' variance has been multiplied by
    ``inflation`` for the noise of the coefficients, and ``is_unlike`` marks the estimates in which
    the treated clusters have a regressor or an effect that the donors lack.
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
    history_mismatch: float
    converged: Array


def _calibrated_parts(
    contrasts: list[Contrast], working: WorkingCovariance, wanted: Array, by_component: Array
) -> tuple[list[_Parts], Array]:
    """Return the wanted estimates' parts, and the treated clusters' own measurements of them."""
    calibrated, measured = [], []
    for contrast in (c for c in contrasts if wanted[c.numbers].any()):
        parts = _Parts.of(contrast, working, wanted)
        rows = np.flatnonzero(parts.of_row >= 0)
        fit = _Fit.of(working, contrast.fit.mean, contrast.hidden)
        measurements = parts.measure(working, fit, rows, parts.of_row[rows])
        totals = np.array(
            [
                np.bincount(parts.number, parts.share**2 * size, len(wanted))
                for size in measurements.with_multipliers
            ]
        )
        per_size = by_component.T / np.where(totals > 0, totals, np.inf)
        calibrated.append(replace(parts, variance_per_size=per_size[:, parts.number]))
        measured.append(_as_variances(calibrated[-1], measurements))
    return calibrated, np.hstack(measured)


def winsorised(errors: Array) -> Array:
    """Limit each column to a multiple of its 95th percentile, so that no one donor dominates.

    A small count whose counterfactual is near zero can have a gap of any number of standard
    deviations. Among fewer than 20, the largest gap is left as it is.
    """
    sizes = np.sort(np.nan_to_num(np.abs(errors)), axis=0)
    counts = np.count_nonzero(sizes, axis=0)
    percentile = np.take_along_axis(sizes, -1 - counts[None] // 20, axis=0)
    limit = TREATMENT.outlying_gap * percentile
    return np.clip(errors, -limit, limit)


def _fitted_variances(measured: Array, number: Array) -> Array:
    """Return each part's working variance, adjusted to predict the donors' squared gaps.

    Noise from one period to the next says only so much of the drift over many. So the multipliers
    are raised to a power, and a share of the variance is given to a drift that is alike in all
    clusters. Each pair on a grid is weighted by its normal likelihood.
    """
    gaps, _, drift, _, with_multipliers, without = measured[:_MEASURES]
    known = ~np.isnan(gaps) & (without > 0) & (drift > 0)
    of_donors = known & (np.arange(len(gaps)) > 0)[:, None]
    estimate = np.broadcast_to(number, gaps.shape)[of_donors]
    count = number.max() + 1
    std_devs = np.sqrt(np.where(known, with_multipliers, np.nan))[1:] + 1e-150
    squares = (std_devs * winsorised(gaps[1:] / std_devs))[of_donors[1:]] ** 2
    counts = np.bincount(estimate, minlength=count)
    if not squares.any():
        return np.nan_to_num(with_multipliers)

    def typical(values: Array) -> Array:
        """Return each estimate's geometric mean among the donors."""
        logs = np.bincount(estimate, np.log(values[of_donors]), count)
        return np.exp(logs / np.maximum(counts, 1))

    drift, with_multipliers, without = np.where(known, [drift, with_multipliers, without], 1.0)
    grid = list(itertools.product(TREATMENT.multiplier_powers, TREATMENT.drift_shares))

    def adjusted(power: float, share: float) -> Array:
        working = without * (with_multipliers / without) ** power
        return (1 - share) * working + share * drift * typical(working / drift)[number]

    def misfit(variances: Array) -> float:
        spread = np.bincount(estimate, squares / variances[of_donors], count)
        return float(counts @ np.log(spread * typical(variances) + 1e-300) / counts.sum())

    size = min(len(gaps) - 1, TREATMENT.likelihood_size)
    weights = special.softmax([-0.5 * size * misfit(adjusted(*pair)) for pair in grid])
    mixture = np.zeros(gaps.shape)
    for weight, pair in zip(weights, grid, strict=True):
        mixture += weight * adjusted(*pair)
    # The donors cannot show that a treated cluster is quieter than its own history says.
    by_history = with_multipliers[0] * typical(mixture / with_multipliers)[number]
    mixture[0] = np.maximum(mixture[0], by_history)
    return np.where(known, mixture, 0.0)


class _Scaled(NamedTuple):
    """The errors, and the variance that the donors' gaps imply if they are taken one by one."""

    errors: Array
    complete: Array
    implied_variance: Array
    spread_share: Array
    spread_weight: Array
    composition: Array


def _scaled_errors(
    family: Family,
    measured: Array,
    signs: Array,
    number: Array,
    share: Array,
    control_variance: Array,
) -> _Scaled:
    """Average each assignment's gaps, and scale that to the treated clusters, who come first.

    An average's variance is the working covariance's prediction, moved towards the spread of its
    clusters' gaps, so that one outlier among them does not pass for an effect.
    """
    gaps = measured[0]
    variances = _fitted_variances(measured, number)
    to_estimates = sparse.csr_array(
        (np.ones(len(number)), (np.arange(len(number)), number)),
        (len(number), len(control_variance)),
    )
    shares = np.where(np.isnan(gaps), 0.0, share)
    totals = shares @ to_estimates
    shares = shares / (totals + 1e-300)[:, number]
    gaps, imputed, drift, peers = np.nan_to_num(measured[:4])

    def average(values: Array) -> Array:
        return ((shares * values) @ to_estimates)[:, number]

    # A change in the index moves each cluster's mean in proportion to its derivative. That holds
    # for the noise that the controls put into the time effects, and for a common effect.
    derivatives = np.sqrt(drift)
    mean_derivative = (shares * derivatives) @ to_estimates + 1e-100
    of_controls = control_variance * (mean_derivative / mean_derivative[0]) ** 2
    of_peers = (shares * peers) @ to_estimates + 1e-100
    of_controls *= of_peers / of_peers[0]
    predicted = (shares**2 * variances) @ to_estimates + of_controls + 1e-300
    before, after = around_common_effect(family, imputed, imputed + gaps, derivatives, average)
    residuals = gaps - (after - before)
    residuals -= derivatives * average(residuals) / mean_derivative[:, number]
    spread = (shares * residuals) ** 2 @ to_estimates
    spread_df = np.maximum(1 / (shares**2 @ to_estimates + 1e-300) - 1, 0.0) * (totals > 0)
    several = spread_df > 1e-9
    usual = (spread / predicted)[1:].sum(axis=0) / np.maximum(several[1:].sum(axis=0), 1)
    has_spread = several & several[0] & (usual > 0)
    weight = np.where(has_spread, spread_df / (spread_df + TREATMENT.spread_prior), 0.0)
    variance = (1 - weight) * predicted + weight * spread / (usual + 1e-300)
    errors = (signs * shares[1:] * gaps[1:]) @ to_estimates * np.sqrt(variance[0] / variance[1:])
    is_drawn = totals[1:] > 0
    squares, expected = ((shares**2 * values)[1:] @ to_estimates for values in (gaps**2, variances))
    relative_squares = winsorised(np.sqrt(squares / (expected + 1e-300))) ** 2
    by_component = np.array(
        [(shares**2 * v) @ to_estimates for v in np.nan_to_num(measured[_MEASURES:])]
    )
    composition = by_component / (by_component.sum(axis=0) + 1e-300)
    return _Scaled(
        composition=np.array([composition[:, 0], composition[:, 1:].sum(axis=1)]),
        errors=np.where(is_drawn, errors, np.nan),
        complete=is_drawn & (totals[1:] >= 0.9 * totals[1:].max(axis=0)),
        implied_variance=variance[0]
        * relative_squares.sum(axis=0)
        / np.maximum(is_drawn.sum(axis=0), 1),
        spread_share=1 - (1 - weight[0]) * predicted[0] / variance[0],
        spread_weight=weight[0],
    )


def _control_noise_in_refits(
    plan: Assignments, cluster: Array, number: Array, share: Array, n_controls: Array
) -> Array:
    """Return for each estimate the controls' variance in its placebos, as a multiple of its own.

    A refit has fewer controls, since some take the placebo. But the noise of several batches'
    controls averages out, where the estimate's does not.
    """
    by_batch = np.zeros((len(plan.batches) + 1, len(n_controls)))
    np.add.at(by_batch, (plan.batch_of[cluster], number), share)
    by_batch = by_batch[:-1] / (by_batch[:-1].sum(axis=0) + 1e-300)
    pool = np.maximum(n_controls, plan.n_donors)
    left = pool - np.array([[len(batch)] for batch in plan.batches])
    return (by_batch**2 * pool / left).sum(axis=0)


def placebo_errors(
    analysis: Analysis,
    contrasts: list[Contrast],
    decomposer: Decomposer,
    wanted: Array,
    workers: Workers,
) -> Placebos | None:
    """Repeat the ``wanted`` estimates under placebo assignments; return None without donors."""
    panel, inference, working = analysis.sample.panel, analysis.inference, decomposer.working
    all_parts, observed = _calibrated_parts(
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
    surplus = of_controls * (_control_noise_in_refits(plan, cluster, number, share, n_controls) - 1)
    without_surplus = variance / (variance + np.maximum(surplus, 0.0) + 1e-300)
    scaled = _scaled_errors(panel.family, measured, signs, number, share, of_controls)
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
