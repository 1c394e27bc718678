"""Damped Newton iterations on slopes, loadings, factors and additive effects."""

from __future__ import annotations

from numba import types

from ifepanel._kernels.blocks import FEW_SLOPES
from ifepanel._kernels.jit import entry, inner
from ifepanel._kernels.objective import (
    accept_trial,
    evaluate,
    evaluate_trial,
    penalised_product,
    rebalance,
)
from ifepanel._kernels.simd import load, maximum, splat, store
from ifepanel._kernels.system import MIN_DAMPING, ROUGH, build, solve
from ifepanel._kernels.table import (
    EXACT,
    LINEAR,
    MOVE,
    NOISE,
    PENALTY,
    PULL,
    RADIUS,
    REACH,
    STOP,
    TOTAL,
    Work,
    unpack,
)

CONVERGED, DIVERGED, EXHAUSTED, STALLED = range(4)
ENDING = types.Tuple([types.int64, types.int64, types.float64])

_RUNAWAY = 1e7
_LONGEST_STALL = 36
_HELD_BACK = 0.7  # a step shortened below this share is first tried row by row


@inner
def _try_step(work: Work, penalty: float, step: float, by_row: bool) -> float:
    """Return the objective after a step. ``by_row``, each row stops at the trust radius."""
    radius = work.orders[RADIUS]
    for block in range(work.blocks):
        own = radius / maximum(load(work.reach, block), radius) if by_row else splat(step)
        for i in range(block * work.p, (block + 1) * work.p):
            store(work.a_trial, i, load(work.a, i) + own * load(work.da, i))
    for i in range(work.m):
        work.u_trial[i] = work.u[i] + step * work.du[i]
    rebalance(work, work.a_trial, work.u_trial)
    return evaluate_trial(work, penalty)


@entry(ENDING(types.int64, *[types.float64] * 6, *[types.int64] * 3))
def newton(
    address: int,
    penalty: float,
    threshold: float,
    relative: float,
    saturated: float,
    finest: float,
    settled: float,
    warm_up: int,
    patience: int,
    maxiter: int,
) -> tuple[int, int, float]:
    """Minimise from the workspace's (a, u); return the status, iterations and objective.

    Convergence needs a Newton decrement below ``threshold`` plus ``relative`` times the
    objective's distance from ``saturated``, a positive definite Hessian, and an index
    change below ``settled``. On separated data the first two hold while the index runs
    off, which counts as divergence after ``patience`` iterations. Conjugate gradients
    are never asked for more accuracy than ``finest``. Far from the optimum the exact
    Hessian is often indefinite, so ``warm_up`` Gauss-Newton steps go first.
    """
    work = unpack(address)
    orders, sums = work.orders, work.partial
    orders[PENALTY], orders[PULL], orders[LINEAR] = penalty, penalty, 0.0
    value = evaluate(work, penalty)
    fallback, accuracy, level_steps = 0.05, ROUGH, 0
    for iteration in range(1, maxiter + 1):
        if work.control[STOP]:
            break
        exact = iteration > warm_up or level_steps > 0 or work.rank == 0
        orders[EXACT] = 1.0 if exact else 0.0
        damping = solve(work, build(work), True, fallback, accuracy)
        move, noise = sums[MOVE], 1e-15 * (sums[NOISE] + abs(value))
        decrement = sums[TOTAL] - penalty * penalised_product(
            work, work.a, work.u, work.da, work.du
        )
        goal = threshold + relative * abs(value - saturated) + noise
        level_steps = level_steps + 1 if decrement < goal else 0
        done = level_steps > 0 and exact and damping <= 1e-6 and move < settled
        accuracy = min(ROUGH, max(finest, 1e-10 * decrement / goal))
        step = min(1.0, orders[RADIUS] / sums[REACH])
        # Where steps are dear, a few extreme rows must not hold back all the others.
        by_row = step < _HELD_BACK and work.k > FEW_SLOPES and penalty * work.rank > 0
        for attempt in range(60):
            trial = _try_step(work, penalty, 1.0 if by_row else step, by_row)
            promised = step * (1 - step / 2) * decrement
            if trial <= (value - promised if by_row else value + 1e-13 * abs(value) + goal):
                break
            if attempt == 59 or work.control[STOP]:
                return STALLED, iteration, evaluate(work, penalty)
            step, by_row = step if by_row else 0.5 * step, False
        value = trial
        accept_trial(work)
        if done:
            return CONVERGED, iteration, value
        unbounded = work.rank > 0 and penalty == 0 and step * move > _RUNAWAY
        if move >= settled and (level_steps > patience or unbounded):
            return DIVERGED, iteration, value
        if level_steps > max(patience, _LONGEST_STALL):
            return STALLED, iteration, value
        fallback = 0.3 * damping if damping > MIN_DAMPING else fallback
        fallback = 1e-9 if level_steps else fallback
    return EXHAUSTED, maxiter, value


@entry(types.int64(types.int64, types.float64, types.float64, types.float64, types.int64))
def linear_step(address: int, penalty: float, exact: float, accuracy: float, n_gauge: int) -> int:
    """Solve one Newton system for the weights in w and the cell gradient in y; z gets the change.

    Returns the number of gauge directions. Passing it back, in place of -1, reuses the matrix.
    """
    work = unpack(address)
    orders = work.orders
    orders[PENALTY], orders[PULL], orders[EXACT], orders[LINEAR] = penalty, 0.0, exact, 1.0
    fresh = n_gauge < 0
    if fresh:
        n_gauge = build(work)
    solve(work, n_gauge, fresh, 1e-10, accuracy)
    return n_gauge
