"""Bias from dependent draws, and a covariance that does not rest on them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._statistics.bootstrap import Batch, Job, report_failures, simulate
from ifepanel._statistics.parallel import Workers
from ifepanel._statistics.refit import Status

# This share of a correction counts as error, since the bias is itself only estimated.
DOUBT = 0.25
_GAIN_DRAWS = 40
_GAIN_RANGE = (0.8, 4.0)
_SHIFT = 2.5  # standard errors


@dataclass(frozen=True)
class SimulatedBias:
    """The bias of the slopes and of the effects' sums, and the spread of each in the draws.

    ``gain`` is how much the estimates move when the true slopes move by one.
    """

    bias: Array
    spread: Array
    gain: float
    n_failed: int


def _gain(job: Job, drawn: Batch, inverse_information: Array, workers: Workers) -> float:
    """Repeat the first draws with the slopes shrunk, and compare the refits pair by pair."""
    panel, theta = job.refitter.layout.panel, job.refitter.theta
    varies = np.ptp(panel.x, axis=0) > 0
    if not (varies & (np.diag(inverse_information) > 0)).any():
        return 1.0
    size = np.sqrt(np.diag(inverse_information))[varies] + 1e-300
    metric = np.linalg.pinv(
        inverse_information[np.ix_(varies, varies)] / size / size[:, None], 1e-12
    )
    shift, direction = np.zeros(len(varies)), -theta.slopes[varies] / size - 1e-9
    length = _SHIFT * min(np.sqrt(varies.sum()), 2.0)
    direction *= length / np.sqrt(direction @ metric @ direction + 1e-300)
    shift[varies] = direction * size
    # The mean index stays where it is, if an intercept or an additive effect can see to that.
    level = -float(panel.x.mean(axis=0) @ shift)
    shift[~varies] = level / panel.x[0, ~varies]
    moved = replace(theta, slopes=theta.slopes + shift).raised(panel, level)
    paired = replace(job, refitter=replace(job.refitter, theta=moved), averages=False)
    count = min(_GAIN_DRAWS, len(drawn.status))
    again = simulate(paired, count, replace(workers, progress=False))
    good = (again.status != Status.FAILED) & (drawn.status[:count] != Status.FAILED)
    if not good.any():
        return 1.0
    response = (again.slopes - drawn.slopes[:count])[good].mean(axis=0)[varies] / size
    return float(np.clip(1 + direction @ metric @ response / length**2, *_GAIN_RANGE))


def simulated_bias(
    job: Job, slopes: Array, inverse_information: Array, reps: int, workers: Workers
) -> SimulatedBias:
    """Find the true slopes at which the draws' refits would average to ``slopes``.

    Much of the bias is proportional to the slopes, so subtracting the draws' mean error
    would overshoot. One Newton step from the generating slopes does not.
    """
    drawn = simulate(job, reps, workers)
    good, generating = report_failures(drawn.status), job.refitter.theta.slopes
    gain = _gain(job, drawn, inverse_information, workers)
    errors = np.hstack([drawn.slopes, drawn.effects])[good]
    bias = errors.mean(axis=0)
    bias[: len(slopes)] = slopes - generating - (slopes - generating - bias[: len(slopes)]) / gain
    return SimulatedBias(bias, errors.std(axis=0, ddof=1), gain, reps - len(good))


def widened(cov: Array, spread: Array, gain: float, bias: Array) -> Array:
    """Raise each jackknife variance to that of the draws, and add the doubt about the bias."""
    own = np.sqrt(np.diag(cov))
    stretch = np.maximum(own, spread) / (own + 1e-300) / gain
    return cov * np.outer(stretch, stretch) + DOUBT**2 * np.outer(bias, bias)
