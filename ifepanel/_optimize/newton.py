"""Damped Newton iterations on slopes, loadings, factors and additive effects."""

from __future__ import annotations

from ifepanel._families import Array
from ifepanel._jit import entry, inner
from ifepanel._optimize.objective import evaluate, penalised_product, rebalance
from ifepanel._optimize.system import MIN_DAMPING, ROUGH, solve
from ifepanel._optimize.workspace import Work, unpack
from ifepanel._simd import (
    LANES,
    absolute,
    copy,
    if_seen,
    largest,
    load,
    maximum,
    splat,
    store,
    total,
)

CONVERGED, DIVERGED, EXHAUSTED, STALLED = range(4)

# Far from the optimum the exact Hessian is often indefinite, so Gauss-Newton goes first.
_WARM_UP = 2
# Iterations for which the index may keep moving at no gain before that counts as divergence.
_PATIENCE = 12
_RUNAWAY = 1e7


@inner
def _measure(work: Work, slack: float) -> tuple[float, float, float]:
    """Return the step's gain in likelihood, its largest index change, and that net of slack."""
    gain, move, reach = splat(0.0), splat(0.0), splat(0.0)
    for j in range(work.slots):
        change = if_seen(load(work.y, j), load(work.dz, j), 0.0)
        gain += change * load(work.s, j)
        move = maximum(move, absolute(change))
        reach = maximum(reach, absolute(change) / (1.0 + slack * absolute(load(work.z, j))))
    return total(gain), largest(move), largest(reach)


@entry
def newton(
    table: Array,
    penalty: float,
    threshold: float,
    finest: float,
    settled: float,
    radius: float,
    slack: float,
    maxiter: int,
) -> tuple[int, int, float]:
    """Minimise from the workspace's (a, u); return the status, iterations and objective.

    Convergence needs a Newton decrement below ``threshold``, a positive definite
    Hessian, and an index change below ``settled``. On separated data the first
    two hold while the index runs off, so the last one tells them apart. No step
    moves an index z by more than ``radius * (1 + slack * |z|)``. Conjugate
    gradients are never asked for more accuracy than ``finest``.
    """
    work = unpack(table)
    size = work.blocks * work.p
    value = evaluate(work, work.a, work.u, penalty)
    fallback, accuracy, flat = 0.05, ROUGH, 0
    for iteration in range(1, maxiter + 1):
        exact = iteration > _WARM_UP or flat > 0 or work.rank == 0
        damping = solve(work, work.s, penalty, penalty, 1.0 * exact, fallback, accuracy)
        gain, move, reach = _measure(work, slack)
        decrement = gain - penalty * penalised_product(work, work.a, work.u, work.da, work.du)
        goal = threshold + 1e-15 * abs(value)
        flat = flat + 1 if decrement < goal else 0
        done = flat > 0 and exact and damping <= 1e-6 and move < settled
        accuracy = min(ROUGH, max(finest, 1e-10 * decrement / goal))
        step = min(1.0, radius / reach)
        for attempt in range(60):
            for i in range(size):
                store(work.a_trial, i, load(work.a, i) + step * load(work.da, i))
            for i in range(work.m):
                work.u_trial[i] = work.u[i] + step * work.du[i]
            rebalance(work, work.a_trial, work.u_trial)
            trial = evaluate(work, work.a_trial, work.u_trial, penalty)
            if trial <= value + 1e-13 * abs(value) + threshold:
                break
            if attempt == 59:
                return STALLED, iteration, evaluate(work, work.a, work.u, penalty)
            step *= 0.5
        value = trial
        copy(work.a, work.a_trial, size * LANES)
        copy(work.u, work.u_trial, work.m)
        if done:
            return CONVERGED, iteration, value
        if move >= settled and (flat > _PATIENCE or step * move > _RUNAWAY):
            return DIVERGED, iteration, value
        if flat > 3 * _PATIENCE:
            return STALLED, iteration, value
        fallback = 0.3 * damping if damping > MIN_DAMPING else fallback
        fallback = 1e-9 if flat else fallback
    return EXHAUSTED, maxiter, value


@entry
def linear_step(table: Array, penalty: float, exact: float) -> None:
    """Solve one Newton system for the weights in w and the cell gradient in y."""
    work = unpack(table)
    solve(work, work.y, penalty, 0.0, exact, 1e-10, 1e-16)
