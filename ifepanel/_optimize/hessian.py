"""Kernels that build the blocks of the Hessian and its Schur complement.

The exact Hessian is the Gauss-Newton one, made of the curvatures ``w``, minus
the score ``s`` between each loading and its own factor. ``exact`` (1 or 0)
says whether that last term is included.
"""

from __future__ import annotations

import math

from ifepanel._jit import inner
from ifepanel._optimize.workspace import Work
from ifepanel._simd import (
    LANES,
    Pointer,
    Vector,
    accumulate,
    call_fortran,
    clear,
    if_less,
    load,
    maximum,
    minimum,
    shift,
    splat,
    sqrt,
    store,
    total,
)

TRIANGLE = ord("U")  # LAPACK's upper triangle is the lower one in row-major order
_TRANSPOSED = ord("T")
_RIDGE = 1e-12
_TINY = 1e-150  # keeps the blocks of empty rows and columns invertible


@inner
def _invert_root(matrix: Pointer, n: int) -> Vector:
    """Replace eight n x n matrices by their inverse Cholesky factors.

    Returns 1 in the lanes whose matrix is regular and 0 in the others.
    """
    smallest = splat(1.0)
    for r in range(n):
        diagonal = load(matrix, r * n + r) + _TINY
        pivot = diagonal * (1.0 + _RIDGE)
        for s in range(r - 1, -1, -1):
            value = splat(0.0)
            for j in range(s + 1):
                value += load(matrix, s * n + j) * load(matrix, r * n + j)
            store(matrix, r * n + s, value)
            pivot -= value * value
        smallest = minimum(smallest, pivot / diagonal)
        scale = 1.0 / sqrt(maximum(pivot, _RIDGE * diagonal))
        for s in range(r):
            value = splat(0.0)
            for j in range(s, r):
                value -= load(matrix, r * n + j) * load(matrix, j * n + s)
            store(matrix, r * n + s, value * scale)
        store(matrix, r * n + r, scale)
    return if_less(smallest, 1e3 * _RIDGE, 0.0, 1.0)


@inner
def solve_small(root: Pointer, n: int, values: Pointer) -> None:
    """Solve eight n x n systems in place, given their inverse Cholesky factors."""
    for r in range(n - 1, -1, -1):
        value = splat(0.0)
        for s in range(r + 1):
            value += load(root, r * n + s) * load(values, s)
        store(values, r, value)
    for s in range(n):
        value = splat(0.0)
        for r in range(s, n):
            value += load(root, r * n + s) * load(values, r)
        store(values, s, value)


@inner
def factor_rows(work: Work, penalty: float, exact: float) -> None:
    """Factor each row's own block."""
    rank, p, columns, column = work.rank, work.p, work.columns, work.column
    for block in range(work.blocks):
        root = shift(work.row_root, block * p * p * LANES)
        for r in range(p):
            g = shift(work.u, r * columns) if r < rank else work.ones
            for s in range(r + 1):
                h = shift(work.u, s * columns) if s < rank else work.ones
                value = splat(penalty if r == s and r < rank else 0.0)
                for j in range(work.start[block], work.start[block + 1]):
                    value += load(work.w, j) * (g[column[j]] * h[column[j]])
                store(root, r * p + s, value)
        # A row with fewer cells than parameters fits exactly: its score term is only noise.
        store(work.regular, block, exact * _invert_root(root, p))


@inner
def sum_columns(work: Work, penalty: float) -> None:
    """Sum the column and slope blocks into the preconditioner or the dense matrix."""
    rank, p, q, columns, m, n_slopes = work.rank, work.p, work.q, work.columns, work.m, work.k
    sums, column, w = work.sums, work.column, work.w
    mixed = n_slopes * work.direct
    slope_sums = shift(sums, q * (q + mixed) * columns * LANES)
    clear(sums, (q * (q + mixed) * columns + n_slopes * n_slopes) * LANES)
    for block in range(work.blocks):
        first, last = work.start[block], work.start[block + 1]
        for r in range(q):
            loading = load(work.a, block * p + r) if r < rank else splat(1.0)
            for s in range(r + 1):
                both = loading * load(work.a, block * p + s) if s < rank else loading
                target = shift(sums, (r * (q + mixed) + s) * columns * LANES)
                for j in range(first, last):
                    accumulate(target, column[j], load(w, j) * both)
            for k in range(mixed):
                target = shift(sums, (r * (q + mixed) + q + k) * columns * LANES)
                x = shift(work.x, k * work.slots * LANES)
                for j in range(first, last):
                    accumulate(target, column[j], load(w, j) * loading * load(x, j))
        for k in range(n_slopes):
            for s in range(0 if work.direct else k, k + 1):
                x, other = (
                    shift(work.x, k * work.slots * LANES),
                    shift(work.x, s * work.slots * LANES),
                )
                value = splat(0.0)
                for j in range(first, last):
                    value += load(w, j) * load(x, j) * load(other, j)
                accumulate(slope_sums, k * n_slopes + s, value)

    clear(work.schur, work.direct * m * m)
    for r in range(q):
        for s in range(q + mixed):
            for t in range(0 if r < s < q else columns):
                entry = total(load(sums, (r * (q + mixed) + s) * columns + t))
                here = r * columns + t
                if r == s:
                    entry += penalty if r < rank else _TINY
                    work.diagonal[here] = entry + _TINY
                if not work.direct:
                    work.column_root[(t // LANES * q * q + r * q + s) * LANES + t % LANES] = entry
                elif s < q:
                    work.schur[here * m + s * columns + t] = entry
                else:
                    work.schur[(q * columns + s - q) * m + here] = entry
    for k in range(n_slopes):
        here = q * columns + k
        work.diagonal[here] = total(load(slope_sums, k * n_slopes + k)) + _TINY
        for s in range((k + 1) * work.direct):
            work.schur[here * m + q * columns + s] = total(load(slope_sums, k * n_slopes + s))
    for block in range(0 if work.direct else (columns + LANES - 1) // LANES):
        _invert_root(shift(work.column_root, block * q * q * LANES), q)


@inner
def fix_gauge(work: Work, penalty: float) -> int:
    """List the directions that leave the objective unchanged, and return their count.

    Their outer products are added to the Schur complement, which makes it regular.
    """
    rank, columns, m = work.rank, work.columns, work.m
    count = 0
    for s in range(work.q):
        for r in range(work.p):
            rotation = s < r < rank
            if penalty > 0 and not rotation and min(r, s) < rank:
                continue
            vector = shift(work.gauge, count * m)
            count += 1
            clear(vector, m)
            for t in range(columns):
                vector[s * columns + t] = work.u[r * columns + t] if r < rank else 1.0
                if penalty > 0 and rotation:
                    vector[r * columns + t] = -work.u[s * columns + t]
            size = _TINY
            for i in range(m):
                size += vector[i] * vector[i] * work.diagonal[i]
            scale = 1 / math.sqrt(size)
            for i in range(m):
                vector[i] *= work.diagonal[i] * scale
    return count


@inner
def eliminate_rows(work: Work, n_gauge: int) -> None:
    """Turn the dense matrix into the Schur complement, a chunk of rows at a time."""
    rank, p, q, columns, m, width = work.rank, work.p, work.q, work.columns, work.m, work.width
    column, weighted = work.column, work.dz
    for i in range(n_gauge):
        vector = shift(work.gauge, i * m)
        for r in range(q * columns):
            value = vector[r]
            for s in range(r + 1):
                work.schur[r * m + s] += value * vector[s]
    filled = 0
    for block in range(work.blocks):
        first, last = work.start[block], work.start[block + 1]
        root = shift(work.row_root, block * p * p * LANES)
        for r in range(p):
            cross = shift(work.cross, filled * LANES)
            filled += 1
            for i in range(m if last - first < columns else 0):
                store(cross, i * width, 0.0)
            clear(weighted, (last - first) * LANES)
            for s in range(r + 1):
                g = shift(work.u, s * columns) if s < rank else work.ones
                part = load(root, r * p + s)
                for j in range(first, last):
                    accumulate(weighted, j - first, part * g[column[j]] * load(work.w, j))
            for s in range(q):
                loading = load(work.a, block * p + s) if s < rank else splat(1.0)
                part = splat(0.0)
                if s < rank and s <= r:
                    part = load(root, r * p + s) * load(work.regular, block)
                for j in range(first, last):
                    entry = load(weighted, j - first) * loading - part * load(work.s, j)
                    store(cross, (s * columns + column[j]) * width, entry)
            for k in range(work.k):
                entry = splat(0.0)
                for j in range(first, last):
                    entry += load(weighted, j - first) * load(work.x, k * work.slots + j)
                store(cross, (q * columns + k) * width, entry)
        if filled and (filled + p > width or block == work.blocks - 1):
            depth, stride = filled * LANES, width * LANES
            call_fortran(
                work.syrk, TRIANGLE, _TRANSPOSED, m, depth, -1.0, work.cross, stride, 1.0,
                work.schur, m,
            )  # fmt: skip
            filled = 0
