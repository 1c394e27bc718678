"""Run a long kernel on several threads, where Ctrl-C can stop it."""

from __future__ import annotations

import contextvars
import ctypes
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import joblib
import numba

from ifepanel._arrays import Array
from ifepanel._kernels.blas import limit_this_thread, single_blas_thread
from ifepanel._kernels.passes import run_chunk
from ifepanel._kernels.table import STOP, TEAM

_Dispatch = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64)
# New threads start from the default, so the workers of a bootstrap never make teams of their own.
_n_jobs = contextvars.ContextVar("n_jobs", default=1)


@contextmanager
def using_cores(n_jobs: int) -> Iterator[None]:
    """Let the kernels that this thread calls use ``n_jobs`` threads, counted as joblib does."""
    token = _n_jobs.set(n_jobs)
    try:
        with single_blas_thread():
            yield
    finally:
        _n_jobs.reset(token)


def cores() -> int:
    n_jobs = _n_jobs.get()
    if n_jobs > 0:
        return n_jobs
    # joblib sets numba's limit in its worker processes, each of which has a share of the cores.
    available = min(joblib.cpu_count(), getattr(numba.config, "NUMBA_NUM_THREADS", 1))
    return max(available + 1 + n_jobs, 1)


def run(kernel: Callable[[], Any], *, control: Array, tables: list[int], chunks: int) -> Any:
    """Return what the kernel returns, with a thread for each of the ``tables``.

    Python sees a signal only in the main thread and outside compiled code. So that
    thread only waits, and tells the kernel to stop if it is interrupted.
    """
    if len(tables) == 1 and threading.current_thread() is not threading.main_thread():
        return kernel()
    compiled = run_chunk().ctypes
    failures: list[BaseException] = []

    def take(table: int, task: int, left: Iterator[int]) -> None:
        for chunk in left:
            compiled(table, task, chunk)

    def share_out(task: int) -> float:
        try:
            left = iter(range(chunks))
            helpers = [pool.submit(take, table, task, left) for table in tables[1:]]
            take(tables[0], task, left)
            for helper in helpers:
                helper.result()
        except BaseException as error:  # ctypes would only print it, and the sums would be wrong
            failures.append(error)
            control[STOP] = 1
        return 0.0

    dispatch = _Dispatch(share_out)
    if len(tables) > 1:
        control[TEAM] = ctypes.cast(dispatch, ctypes.c_void_p).value
    try:
        with ThreadPoolExecutor(len(tables), initializer=limit_this_thread) as pool:
            try:
                # The lambda keeps the callback alive for as long as the kernel can call it.
                leader = pool.submit(lambda keep=dispatch: kernel())  # type: ignore[misc]
                while not wait([leader], timeout=0.1).done:
                    pass
            except BaseException:
                control[STOP] = 1
                raise
    finally:
        control[:] = 0
    if failures:
        raise failures[0]
    return leader.result()
