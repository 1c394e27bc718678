"""The parametric bootstrap: draw outcomes from a fitted model and refit each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import BootstrapError, warn, warn_not_converged
from ifepanel._simulation.distributions import Distribution
from ifepanel._simulation.parallel import Workers, run_batches
from ifepanel._simulation.recursion import Outcomes, Recursion
from ifepanel._simulation.refit import Refits, Refitter, Status

MAX_FAILED_SHARE = 0.1


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs. Outcomes are drawn from the model at ``refitter.theta``.

    ``effect_errors`` gives each draw's estimation errors in the summed partial effects.
    ``statistic`` maps the outcomes, the refitted indices and the rows used to one row for each
    draw. It is computed for the first ``n_with_statistic`` draws. ``pass_through`` measures how
    each draw's lagged outcomes respond to its disturbances.
    """

    refitter: Refitter
    distribution: Distribution
    seed: int
    recursion: Recursion | None = None
    effect_errors: Callable[[Job, Outcomes, Refits], Array] | None = None
    statistic: Callable[[Array, Array, Array], Array] | None = None
    n_with_statistic: int = 0
    pass_through: Callable[[Outcomes, Refits], Array] | None = None

    @cached_property
    def true_mean(self) -> Array:
        panel = self.refitter.layout.panel
        return panel.family.mean(self.refitter.theta.index(panel))


@dataclass(frozen=True)
class Batch:
    """Each draw's estimation errors in the coefficients and summed effects, and its statistic."""

    status: Array
    coefficients: Array
    effects: Array
    statistic: Array
    pass_through: Array


def _run_batch(job: Job, numbers: range) -> Batch:
    panel, theta = job.refitter.layout.panel, job.refitter.theta
    rngs = [
        np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=(b,))) for b in numbers
    ]
    if job.recursion is None:
        means = np.broadcast_to(job.true_mean, (len(rngs), len(panel.y)))
        drawn = Outcomes(job.distribution.sampler(rngs)(means, slice(None)))
    else:
        drawn = job.recursion.simulate(panel, theta, job.distribution, rngs)
    refits = job.refitter(drawn.y, drawn.x)
    statistic = np.zeros(0)
    if job.statistic and (count := job.n_with_statistic - numbers.start) > 0:
        statistic = job.statistic(drawn.y[:count], refits.index[:count], refits.used[:count])
    effect_errors = np.zeros((len(rngs), 0))
    if job.effect_errors:
        effect_errors = job.effect_errors(job, drawn, refits)
    pass_through = job.pass_through(drawn, refits) if job.pass_through else np.zeros(0)
    errors = refits.coefficients - theta.coefficients
    return Batch(refits.status, errors, effect_errors, statistic, pass_through)


def simulate(job: Job, reps: int, workers: Workers, description: str = "Bootstrap") -> Batch:
    n_rows = len(job.refitter.layout.panel.y)
    min_batch_size = 20 if job.recursion else 5  # the draws of a batch share each period's work
    batches = run_batches(_run_batch, job, reps, n_rows, workers, description, min_batch_size)
    by_field = zip(*(vars(batch).values() for batch in batches), strict=True)
    return Batch(*map(np.concatenate, by_field))


def report_failures(status: Array, what: str = "bootstrap draws") -> Array:
    """Return the numbers of the refits that succeeded, and report the others."""
    succeeded = np.flatnonzero(status != Status.FAILED)
    reps = len(status)
    n_failed = reps - len(succeeded)
    n_penalised = np.count_nonzero(status == Status.RESCUED)
    report = f"{n_failed} of {reps} {what} could not be refitted"
    if n_failed > MAX_FAILED_SHARE * reps:
        raise BootstrapError(
            f"{report}, more than the {MAX_FAILED_SHARE:.0%} allowed. The usual cause is that a "
            "rare regressor, or unpenalised factors, predict some outcomes perfectly. Remove that "
            "regressor, or fit with a larger penalty or fewer factors."
        )
    if n_failed:
        warn_not_converged(f"{report}, even from the two-step start, and are left out.")
    if n_penalised:
        warn(
            f"In {n_penalised} of {reps} {what} the estimates diverged, and a small penalty was "
            "added."
        )
    return succeeded
