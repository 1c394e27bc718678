"""Keep BLAS to one thread during fits.

The matrices are small, so more threads cost time, and they would make rounding
depend on the machine. The limit is process-wide, hence the count of holders.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_limiter: Any = None
_controller = functools.cache(ThreadpoolController)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    global _holders, _limiter
    with _lock:
        if _holders == 0:
            _limiter = _controller().limit(limits=1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()
