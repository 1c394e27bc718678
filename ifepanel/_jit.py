"""Compile numerical kernels with numba and cache them on disk."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import types

Kernel = Callable[..., Any]

DOUBLES = types.CPointer(types.float64)
LOSS_SIGNATURE = types.float64(types.int64, DOUBLES, DOUBLES, DOUBLES, DOUBLES)


def _source_digest() -> str:
    root = Path(__file__).parent
    files = [root / "_simd.py", root / "_losses.py", *sorted(root.glob("_optimize/*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


_DIGEST = _source_digest()


def _cached(compiler: Callable[[bool], Kernel], function: Kernel) -> Any:
    # numba watches only a function's own file, so an upgrade that changed a
    # callee would otherwise run stale machine code.
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    try:
        return compiler(True)(function)
    except RuntimeError:  # neither the install folder nor the user's cache is writable
        return compiler(False)(function)


def entry(function: Kernel) -> Kernel:
    """Compile, at first use, a kernel that Python calls. It releases the GIL."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return _cached(lambda cache: numba.njit(cache=cache, **options), function)


def inner(function: Kernel) -> Kernel:
    """Mark a kernel that only other kernels call; without wrappers it compiles faster."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def callback(function: Kernel) -> Any:
    """Compile a family's loss now, as a C function that the solver calls by address."""
    return _cached(
        lambda cache: numba.cfunc(LOSS_SIGNATURE, cache=cache, error_model="numpy"), function
    )
