"""Kernels that solve the Newton system, with the rows eliminated."""

from __future__ import annotations

from ifepanel._jit import inner
from ifepanel._optimize.hessian import (
    TRIANGLE,
    eliminate_rows,
    factor_rows,
    fix_gauge,
    solve_small,
    sum_columns,
)
from ifepanel._optimize.objective import dot
from ifepanel._optimize.workspace import Work
from ifepanel._simd import (
    LANES,
    Pointer,
    accumulate,
    call_fortran,
    clear,
    copy,
    load,
    shift,
    splat,
    store,
    total,
)

MIN_DAMPING = 1e-12
_MAX_DAMPING = 1e12
ROUGH = 1e-2  # the loosest accuracy of conjugate gradients
_FEW_STEPS = 8


@inner
def _follow(work: Work, du: Pointer, force: Pointer, gain: float, pull: float) -> None:
    """Given the column step, find each row's step ``da`` and the index change ``dz``.

    The gradient is ``gain`` times the cell values ``force``, less ``pull`` times the loadings.
    """
    rank, p, q, columns = work.rank, work.p, work.q, work.columns
    column, dz = work.column, work.dz
    for block in range(work.blocks):
        first, last = work.start[block], work.start[block + 1]
        clear(shift(dz, first * LANES), (last - first) * LANES)
        for r in range(q):
            loading = load(work.a, block * p + r) if r < rank else splat(1.0)
            for j in range(first, last):
                accumulate(dz, j, loading * du[r * columns + column[j]])
        for k in range(work.k):
            slope = du[q * columns + k]
            for j in range(first, last):
                accumulate(dz, j, load(work.x, k * work.slots + j) * slope)
        for r in range(p):
            g = shift(work.u, r * columns) if r < rank else work.ones
            dg = shift(du, r * columns) if r < rank else work.ones
            value, bend = splat(0.0), splat(0.0)
            for j in range(first, last):
                value += (gain * load(force, j) - load(work.w, j) * load(dz, j)) * g[column[j]]
                bend += load(work.s, j) * dg[column[j]]
            if r < rank:
                value += load(work.regular, block) * bend - pull * load(work.a, block * p + r)
            store(work.da, block * p + r, value)
        root = shift(work.row_root, block * p * p * LANES)
        solve_small(root, p, shift(work.da, block * p * LANES))
        for r in range(p):
            g = shift(work.u, r * columns) if r < rank else work.ones
            step = load(work.da, block * p + r)
            for j in range(first, last):
                accumulate(dz, j, step * g[column[j]])


@inner
def column_gradient(work: Work, force: Pointer, gain: float, out: Pointer) -> None:
    """Write the descent direction left for the columns and slopes after the step (da, dz)."""
    rank, p, q, columns = work.rank, work.p, work.q, work.columns
    column, dz, sums = work.column, work.dz, work.sums
    clear(sums, work.m * LANES)
    for block in range(work.blocks):
        first, last = work.start[block], work.start[block + 1]
        for j in range(first, last):
            store(dz, j, gain * load(force, j) - load(work.w, j) * load(dz, j))
        for r in range(q):
            loading, step = splat(1.0), splat(0.0)
            if r < rank:
                loading = load(work.a, block * p + r)
                step = load(work.da, block * p + r) * load(work.regular, block)
            for j in range(first, last):
                entry = load(dz, j) * loading + load(work.s, j) * step
                accumulate(sums, r * columns + column[j], entry)
        for k in range(work.k):
            entry = splat(0.0)
            for j in range(first, last):
                entry += load(dz, j) * load(work.x, k * work.slots + j)
            accumulate(sums, q * columns + k, entry)
    for i in range(work.m):
        out[i] = total(load(sums, i))


@inner
def _precondition(work: Work, values: Pointer, out: Pointer) -> None:
    q, columns = work.q, work.columns
    for first in range(0, columns, LANES):
        count = min(LANES, columns - first)
        clear(work.scratch, q * LANES)
        for r in range(q):
            copy(shift(work.scratch, r * LANES), shift(values, r * columns + first), count)
        solve_small(shift(work.column_root, first * q * q), q, work.scratch)
        for r in range(q):
            copy(shift(out, r * columns + first), shift(work.scratch, r * LANES), count)
    for i in range(q * columns, work.m):
        out[i] = values[i] / work.diagonal[i]


@inner
def _add_multiple(target: Pointer, factor: float, source: Pointer, n: int) -> None:
    for i in range(n):
        target[i] += factor * source[i]


@inner
def _conjugate_gradients(
    work: Work, n_gauge: int, penalty: float, damping: float, accuracy: float
) -> bool:
    """Solve for ``du`` without forming the matrix; False on meeting negative curvature."""
    m, residual, search, image = work.m, work.residual, work.search, work.image
    copy(residual, work.rhs, m)
    clear(search, m)
    goal, previous = -1.0, 1.0
    # Far from the optimum, a truncated solve gains as much as a full one.
    for _ in range(_FEW_STEPS if accuracy >= ROUGH else 2 * m + 20):
        _precondition(work, residual, image)
        size = dot(residual, image, m)
        if goal < 0:
            goal = accuracy * size
        if size <= goal:
            break
        _add_multiple(image, size / previous, search, m)
        copy(search, image, m)
        previous = size
        _follow(work, search, work.s, 0.0, 0.0)
        column_gradient(work, work.s, 0.0, image)  # minus the matrix times the search vector
        for i in range(m):
            own = penalty if i < work.rank * work.columns else 0.0
            image[i] -= (own + damping * work.diagonal[i]) * search[i]
        for i in range(n_gauge):
            vector = shift(work.gauge, i * m)
            _add_multiple(image, -dot(vector, search, m), vector, m)
        curvature = -dot(search, image, m)
        if not curvature > 0:
            return False
        _add_multiple(work.du, size / curvature, search, m)
        _add_multiple(residual, size / curvature, image, m)
    return True


@inner
def solve(
    work: Work,
    force: Pointer,
    penalty: float,
    pull: float,
    exact: float,
    fallback: float,
    accuracy: float,
) -> float:
    """Leave the Newton step in (da, du, dz), and return the damping that it needed.

    Where the matrix is not positive definite, damping starts at ``fallback`` and
    rises. Only the Schur complement is damped, as the row blocks are convex: a
    retry then costs no new elimination.
    """
    m, damping = work.m, MIN_DAMPING
    factor_rows(work, penalty, exact)
    sum_columns(work, penalty)
    n_gauge = fix_gauge(work, penalty)
    if work.direct:
        eliminate_rows(work, n_gauge)
    clear(work.du, m)
    _follow(work, work.du, force, 1.0, pull)
    column_gradient(work, force, 1.0, work.rhs)
    _add_multiple(work.rhs, -pull, work.u, work.rank * work.columns)
    while m and damping < _MAX_DAMPING:
        if work.direct:
            copy(work.root, work.schur, m * m)
            for i in range(m):
                work.root[i * m + i] += damping * work.diagonal[i]
            if call_fortran(work.potrf, TRIANGLE, m, work.root, m, 0) == 0:
                copy(work.du, work.rhs, m)
                call_fortran(work.potrs, TRIANGLE, m, 1, work.root, m, work.du, m, 0)
                break
        elif _conjugate_gradients(work, n_gauge, penalty, damping, accuracy):
            break
        clear(work.du, m)
        damping = max(3 * damping, fallback)
    _follow(work, work.du, force, 1.0, pull)
    return damping
