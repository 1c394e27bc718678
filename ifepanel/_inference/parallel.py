"""Run batches of draws on threads, or on whichever joblib backend the user has chosen."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import joblib
from tqdm.auto import tqdm

Result = TypeVar("Result")

_QUIET_SECONDS = 2.0


def _hold(job: Any) -> Any:
    return job


def _shared(job: Any) -> Any:
    """Under Dask, return a future for the job, so that each worker fetches it once.

    It is a task and not scattered data, which would be lost with its worker.
    """
    client = getattr(joblib.parallel.get_active_backend()[0], "client", None)
    return job if client is None else client.submit(_hold, job, pure=False)


def run_batches(
    task: Callable[[Any, range], Result],
    job: Any,
    batches: list[range],
    n_jobs: int,
    progress: bool | None,
) -> list[Result]:
    """Return ``task(job, batch)`` for every batch, in order."""
    # Threads start at once and need no __main__ guard, and the kernels release the GIL.
    options: dict[str, Any] = {"n_jobs": n_jobs, "prefer": "threads", "batch_size": 1}
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(return_as="generator" if streams else "list", **options)
    job = job if n_jobs == 1 else _shared(job)
    delay = 0 if progress else _QUIET_SECONDS
    total = sum(map(len, batches))
    results: list[Result] = []
    with tqdm(
        total=total, desc="Bootstrap", unit="draw", delay=delay, disable=progress is False
    ) as bar:
        for result in parallel(joblib.delayed(task)(job, batch) for batch in batches):
            bar.update(len(batches[len(results)]))
            results.append(result)
    return results
