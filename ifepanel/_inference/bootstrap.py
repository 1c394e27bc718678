"""The parametric bootstrap: draw outcomes from a fitted model and refit each."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._families import Array
from ifepanel._inference.effects import Effects
from ifepanel._inference.parallel import run_batches
from ifepanel._inference.recursion import Recursion
from ifepanel._inference.refit import refit
from ifepanel._messages import BootstrapError, warn, warn_not_converged
from ifepanel._optimize.fit import Settings
from ifepanel._optimize.layout import Layout
from ifepanel._optimize.solver import Solver
from ifepanel._optimize.threads import single_blas_thread
from ifepanel._panel import Panel, Parameters

MAX_FAILED_SHARE = 0.1
_FITTED, _RETRIED, _RESCUED, _FAILED = range(4)
# Batches depend on the panel alone, so that workers cannot change any rounding.
_BATCH_ROWS, _BATCH_DRAWS = 150_000, 50


@dataclass(frozen=True)
class Plan:
    """What determines a set of draws, given the fit."""

    reps: int
    seed: int
    start: str
    draw_penalty: float | None


@dataclass(frozen=True)
class Draws:
    """The successful draws' numbers, and their errors in the slopes and in the effects' sums.

    An error is a refit's value less that of the model which generated its data.
    """

    plan: Plan
    numbers: Array
    slopes: Array
    effects: Array
    n_retried: int

    @property
    def n_failed(self) -> int:
        return self.plan.reps - len(self.numbers)


@dataclass(frozen=True)
class Job:
    """All that a worker needs. ``effects=None`` takes them from the ``recursion``."""

    layout: Layout
    theta: Parameters
    scale: float
    settings: Settings
    effects: Effects | None
    recursion: Recursion | None
    plan: Plan


def check_law(panel: Panel, index: Array, df_resid: int, outcome: str) -> None:
    """Refuse, or warn, where Poisson draws would not resemble the data."""
    if panel.family.name != "poisson":
        return
    if (panel.y != np.round(panel.y)).any():
        raise ValueError(
            f"The bootstrap draws Poisson counts, but {outcome!r} has non-integer values. Use "
            "cov_type='robust' with the jackknife or analytical correction."
        )
    mean = np.exp(index)
    dispersion = np.sum((panel.y - mean) ** 2 / np.maximum(mean, 1e-300)) / df_resid
    if dispersion > max(1.5, 1 + 5 * np.sqrt(2 / df_resid)):
        warn(
            f"{outcome!r} is overdispersed (Pearson dispersion {dispersion:.3g}), but the "
            "bootstrap draws Poisson counts, so its intervals are too narrow. Use "
            "cov_type='robust' with the jackknife."
        )


def _simulate(job: Job, numbers: range) -> tuple[Array, Array | None]:
    panel = job.layout.panel
    rngs = [
        np.random.default_rng(np.random.SeedSequence(job.plan.seed, spawn_key=(b,)))
        for b in numbers
    ]
    if job.recursion is not None:
        return job.recursion.simulate(panel, job.theta, job.scale, rngs)
    mean = panel.family.mean(job.theta.index(panel))
    return np.array([panel.family.sample(mean, job.scale, rng) for rng in rngs], dtype=float), None


def _refit_all(job: Job, y: Array, x: Array | None) -> tuple[Array, Array, Array, Array]:
    """Return every draw's status, slopes, index, and mask of unseparated rows."""
    layout, panel, settings = job.layout, job.layout.panel, job.settings
    status, slopes = np.full(len(y), _FAILED), np.zeros((len(y), layout.k))
    index, used = np.zeros(y.shape), np.ones(y.shape, dtype=bool)
    if job.plan.start == "fitted":
        if x is not None:
            layout = copy.copy(layout)
            layout.x = layout.x.copy()
        if panel.additive and panel.family.extremes:
            used = np.array([panel.unseparated(outcome) for outcome in y])
        solver, start = Solver(layout), layout.pack_parameters(job.theta.revived())
        work = solver.workspace(settings.rank)
        for b, cells in enumerate(layout.pack(np.where(used, y, np.nan), np.nan)):
            work["y"][:] = cells
            if x is not None:
                layout.x[:] = layout.pack_regressors(x[b])
            if solver.restart(work, start, settings.penalty, settings.tol, settings.maxiter):
                status[b], slopes[b] = _FITTED, layout.slopes(work["u"])
                index[b] = work["z"][layout.position]
        status[~used.any(axis=1)] = _FAILED
    for b in np.flatnonzero(status == _FAILED).tolist():
        drawn = replace(panel, y=y[b], x=panel.x if x is None else x[b])
        try:
            again = refit(drawn, np.ones(y.shape[1], dtype=bool), settings, [""] * layout.k)
        except ValueError:  # this draw does not identify the slopes; it is counted as failed
            continue
        if again.solution.converged:
            status[b] = _RETRIED if job.plan.start == "fitted" else _FITTED
            status[b] = _RESCUED if again.solution.penalty != settings.penalty else status[b]
            slopes[b], index[b], used[b] = again.solution.theta.slopes, again.index, again.used
    return status, slopes, index, used


def _effect_errors(
    job: Job, effects: Effects, x: Array, slopes: Array, index: Array, used: Array
) -> Array:
    true_index = job.theta.index(replace(job.layout.panel, x=x))
    truth = effects.sums(x, true_index[None], job.theta.slopes[None])
    return effects.sums(x, index, slopes, used) - truth


def _run_batch(job: Job, numbers: range) -> tuple[Array, Array, Array]:
    with single_blas_thread():
        y, x = _simulate(job, numbers)
        status, slopes, index, used = _refit_all(job, y, x)
        if x is None:
            assert job.effects is not None
            errors = [_effect_errors(job, job.effects, job.layout.panel.x, slopes, index, used)]
        else:
            assert job.recursion is not None
            errors = []
            for b in range(len(y)):
                effects = job.effects or job.recursion.design.effects(job.recursion.lags(y[b]))
                errors.append(
                    _effect_errors(job, effects, x[b], slopes[[b]], index[[b]], used[[b]])
                )
        return status, slopes - job.theta.slopes, np.concatenate(errors)


def draw(job: Job, n_jobs: int, progress: bool | None) -> Draws:
    """Run the bootstrap, and report any draw that could not be refitted."""
    reps = job.plan.reps
    size = int(np.clip(_BATCH_ROWS // len(job.layout.panel.y), 1, _BATCH_DRAWS))
    batches = [range(first, min(first + size, reps)) for first in range(0, reps, size)]
    with single_blas_thread():
        parts = run_batches(_run_batch, job, batches, n_jobs, progress)
    status, slopes, effects = (np.concatenate(part) for part in zip(*parts, strict=True))
    good = np.flatnonzero(status != _FAILED)
    failed, rescued = reps - len(good), np.count_nonzero(status == _RESCUED)
    report = f"{failed} of {reps} bootstrap draws could not be refitted"
    if failed > MAX_FAILED_SHARE * reps:
        raise BootstrapError(
            f"{report}, more than the {MAX_FAILED_SHARE:.0%} allowed. The usual cause is that a "
            "rare regressor, or unpenalised factors, separate the simulated outcomes. Remove that "
            "regressor, or fit with a larger penalty or fewer factors."
        )
    if failed:
        warn_not_converged(f"{report}, even from the two-step start, and are left out.")
    if rescued:
        warn(f"In {rescued} of {reps} draws the effects diverged, and a small penalty was added.")
    retried = int(np.count_nonzero(status != _FITTED))
    return Draws(job.plan, good, slopes[good], effects[good], retried)
