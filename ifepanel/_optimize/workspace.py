"""The memory that the compiled kernels work in, allocated once per run of fits.

Kernels see a panel as *rows* (the longer dimension) by *columns*. Rows come in
blocks of eight, one to a vector lane. A *slot* is one block in one column, and
is stored only if one of its rows is observed there.

``a`` holds each block's ``p`` row parameters: the loadings, then an additive
effect if any. ``u`` holds the ``q`` column parameters, each as a run over the
columns, and then the slopes: ``m`` numbers in all.
"""

from __future__ import annotations

from collections import namedtuple
from typing import Any

import numpy as np
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from ifepanel._families import Array
from ifepanel._jit import DOUBLES
from ifepanel._optimize.layout import Layout
from ifepanel._simd import LANES

_NUMBERS = [
    "blocks", "slots", "columns", "k", "rank", "p", "q", "m", "direct", "width",
    "loss", "syrk", "potrf", "potrs",
]  # fmt: skip
_INDICES = ["start", "column"]
_BUFFERS = [
    "x", "offset", "y", "z", "s", "w", "dz", "a", "u", "da", "du", "a_trial", "u_trial", "ones",
    "row_root", "column_root", "regular", "diagonal", "gauge", "sums", "scratch", "schur", "root",
    "cross", "rhs", "residual", "search", "image",
]  # fmt: skip

_NAMES = _NUMBERS + _INDICES + _BUFFERS
_Work = namedtuple("_Work", _NAMES)  # type: ignore[misc]
_WORK = types.NamedTuple(
    [types.int64] * len(_NUMBERS)
    + [types.CPointer(types.int64)] * len(_INDICES)
    + [DOUBLES] * len(_BUFFERS),
    _Work,
)
Work = Any

_ROUTINES = {
    "syrk": get_cython_function_address("scipy.linalg.cython_blas", "dsyrk"),
    "potrf": get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"),
    "potrs": get_cython_function_address("scipy.linalg.cython_lapack", "dpotrs"),
}
_CHUNK = 32  # vectors of the cross block gathered for one rank-k update
_MAX_DIRECT = 1000


@intrinsic
def _unpack(typing_context: Any, table: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(table)(context, builder, args[0]).data
        return builder.load(builder.bitcast(data, context.get_value_type(_WORK).as_pointer()))

    return _WORK(table), lower


unpack: Any = _unpack


def _prefers_direct(layout: Layout, p: int, q: int, m: int) -> bool:
    """Weigh one factorisation of the Schur complement against conjugate gradients."""
    factorise = layout.blocks * LANES * p * m * m / 2 + m**3 / 6
    one_product = layout.cells * (p + q + layout.k)
    # Poisson weights span many orders of magnitude, which slows conjugate gradients.
    products = 1500 if layout.panel.family.name == "poisson" else 75
    return 0 < m <= _MAX_DIRECT and factorise <= products * one_product


class Workspace:
    """Buffers for one thread, and the table of their addresses that a kernel unpacks."""

    def __init__(self, layout: Layout, rank: int) -> None:
        p, q = rank + layout.row_effects, rank + layout.column_effects
        k, columns = layout.k, layout.columns
        m = q * columns + k
        direct = _prefers_direct(layout, p, q, m)
        width = max(min(_CHUNK, layout.blocks * p), p)
        rows = layout.blocks * LANES
        sizes = {
            **dict.fromkeys(["y", "z", "s", "w", "dz"], layout.cells),
            **dict.fromkeys(["a", "da", "a_trial"], rows * p),
            **dict.fromkeys(["u", "du", "u_trial", "diagonal"], m),
            **dict.fromkeys(["rhs", "residual", "search", "image"], m),
            **dict.fromkeys(["schur", "root"], direct * m * m),
            "cross": direct * m * width * LANES,
            "ones": columns,
            "regular": rows,
            "row_root": rows * p * p,
            "column_root": (columns + LANES) * q * q,
            "gauge": p * q * m,
            "sums": (q * (q + direct * k) * columns + k * k) * LANES,
            "scratch": (q + 1) * LANES,
        }
        self.layout, self.rank = layout, rank
        self.buffers = {"x": layout.x, "offset": layout.offset, **_allocate(sizes)}
        self.buffers["ones"][:] = 1
        arrays = {"start": layout.start, "column": layout.column, **self.buffers}
        fields: dict[str, int] = {
            "blocks": layout.blocks, "slots": len(layout.column), "columns": columns, "k": k,
            "rank": rank, "p": p, "q": q, "m": m, "direct": direct, "width": width,
            "loss": layout.panel.family.loss_address, **_ROUTINES,
            **{name: array.ctypes.data for name, array in arrays.items()},
        }  # fmt: skip
        self.table = np.array([fields[name] for name in _NAMES], dtype=np.int64)

    def __getitem__(self, name: str) -> Array:
        return self.buffers[name]


def _allocate(sizes: dict[str, int]) -> dict[str, Array]:
    """Cut zeroed buffers from one allocation, each starting on a cache line."""
    padded = [(size // LANES + 1) * LANES for size in sizes.values()]
    memory = np.zeros(sum(padded) + LANES)
    first = -memory.ctypes.data // 8 % LANES
    buffers = {}
    for (name, size), room in zip(sizes.items(), padded, strict=True):
        buffers[name] = memory[first : first + size]
        first += room
    return buffers
