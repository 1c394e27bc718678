"""The paper's unpenalised gradient descent."""

from __future__ import annotations

from ifepanel._families import Array
from ifepanel._jit import entry
from ifepanel._optimize.newton import CONVERGED, EXHAUSTED
from ifepanel._optimize.objective import evaluate
from ifepanel._optimize.system import column_gradient
from ifepanel._optimize.workspace import unpack
from ifepanel._simd import LANES, clear, copy, load, shift, splat, store


@entry
def descend(
    table: Array, nobs: int, rows: int, constant: float, tol: float, maxiter: int
) -> tuple[int, int, float]:
    """Descend from the workspace's (a, u); return the status, iterations and objective.

    Each parameter's step is s over the average number of cells that it enters;
    s starts at 10 and halves until the loss falls. The relative fall is measured
    on the loss plus ``constant``.
    """
    work = unpack(table)
    p, columns = work.p, work.columns
    clear(work.regular, work.blocks * LANES)
    value = evaluate(work, work.a, work.u, 0.0)
    for iteration in range(1, maxiter + 1):
        clear(work.dz, work.slots * LANES)
        column_gradient(work, work.s, 1.0, work.du)
        for block in range(work.blocks):
            for r in range(p):
                g = shift(work.u, r * columns) if r < work.rank else work.ones
                slope = splat(0.0)
                for j in range(work.start[block], work.start[block + 1]):
                    slope += load(work.s, j) * g[work.column[j]]
                store(work.da, block * p + r, slope)
        step, trial = 10.0 / nobs, value
        while not trial < value:
            if step * nobs < 1e-20:  # no fall is left within rounding
                return CONVERGED, iteration, evaluate(work, work.a, work.u, 0.0)
            for i in range(work.blocks * p):
                store(work.a_trial, i, load(work.a, i) + step * rows * load(work.da, i))
            for i in range(work.m):
                share = columns if i < work.q * columns else 1
                work.u_trial[i] = work.u[i] + step * share * work.du[i]
            trial = evaluate(work, work.a_trial, work.u_trial, 0.0)
            step *= 0.5
        copy(work.a, work.a_trial, work.blocks * p * LANES)
        copy(work.u, work.u_trial, work.m)
        if value - trial < tol * abs(value + constant):
            return CONVERGED, iteration, trial
        value = trial
    return EXHAUSTED, maxiter, value
