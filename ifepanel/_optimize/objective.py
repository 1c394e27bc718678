"""Kernels for the penalised objective and its symmetries."""

from __future__ import annotations

import math

from ifepanel._jit import inner
from ifepanel._optimize.workspace import Work
from ifepanel._simd import Pointer, accumulate, call_c, load, shift, splat, store, total


@inner
def dot(left: Pointer, right: Pointer, n: int) -> float:
    value = 0.0
    for i in range(n):
        value += left[i] * right[i]
    return value


@inner
def loading_product(work: Work, left: Pointer, right: Pointer, r: int, s: int) -> float:
    """Return the inner product of row parameter ``r`` of one array with ``s`` of another."""
    value = splat(0.0)
    for block in range(work.blocks):
        value += load(left, block * work.p + r) * load(right, block * work.p + s)
    return total(value)


@inner
def penalised_product(work: Work, a: Pointer, u: Pointer, a2: Pointer, u2: Pointer) -> float:
    """Return the inner product of two parameter sets over their loadings and factors."""
    value = dot(u, u2, work.rank * work.columns)
    for r in range(work.rank):
        value += loading_product(work, a, a2, r, r)
    return value


@inner
def evaluate(work: Work, a: Pointer, u: Pointer, penalty: float) -> float:
    """Return the objective, and leave the index, score and curvature in z, s and w."""
    rank, p, columns = work.rank, work.p, work.columns
    z, column = work.z, work.column
    slopes = shift(u, work.q * columns)
    for block in range(work.blocks):
        first, last = work.start[block], work.start[block + 1]
        effect = load(a, block * p + rank) if p > rank else splat(0.0)
        for j in range(first, last):
            store(z, j, load(work.offset, j) + effect)
        for r in range(work.q):
            loading = load(a, block * p + r) if r < rank else splat(1.0)
            for j in range(first, last):
                accumulate(z, j, loading * u[r * columns + column[j]])
        for k in range(work.k):
            slope = slopes[k]
            for j in range(first, last):
                accumulate(z, j, load(work.x, k * work.slots + j) * slope)
    loss = call_c(work.loss, work.slots, work.y, z, work.s, work.w)
    return loss + 0.5 * penalty * penalised_product(work, a, u, a, u)


@inner
def rebalance(work: Work, a: Pointer, u: Pointer) -> None:
    """Lower the penalty without changing the index, by moving towards A'A = G'G.

    The valley of equivalent (A, G) is curved, so Newton steps follow it slowly.
    One sweep of exact scalings and hyperbolic rotations jumps along it instead.
    """
    columns, p = work.columns, work.p
    for r in range(work.rank):
        for s in range(r + 1):
            g, h = shift(u, r * columns), shift(u, s * columns)
            rows, cols = loading_product(work, a, a, r, s), dot(g, h, columns)
            if r == s:
                if min(rows, cols) < 1e-100:
                    continue
                turn = 0.25 * math.log(cols / rows)
            else:
                size = loading_product(work, a, a, r, r) + loading_product(work, a, a, s, s)
                size += dot(g, g, columns) + dot(h, h, columns) + 1e-100
                turn = 0.5 * math.atanh(min(max(2 * (cols - rows) / size, -0.99), 0.99))
            grow = math.exp(turn)
            keep, mix = 0.5 * (grow + 1 / grow), 0.5 * (grow - 1 / grow)
            for block in range(work.blocks):
                one, other = load(a, block * p + r), load(a, block * p + s)
                store(a, block * p + r, keep * one + mix * other)
                store(a, block * p + s, keep * other + mix * one)
            for t in range(columns):
                g[t], h[t] = keep * g[t] - mix * h[t], keep * h[t] - mix * g[t]
