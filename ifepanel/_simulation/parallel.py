"""Run batches of draws on threads, or on whichever joblib backend the user has chosen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
from tqdm.auto import tqdm

from ifepanel._kernels import using_cores
from ifepanel._messages import is_watched
from ifepanel._options import check_flag, check_n_jobs

Result = TypeVar("Result")

_QUIET_SECONDS = 2.0
_BATCH_ROWS, _BATCH_DRAWS = 300_000, 50
# Below these sizes the work is finished before workers could start.
_FEW_ROWS, _FEW_DRAWS = 50_000, 40


def _identity(job: Any) -> Any:
    return job


def _shared_with_workers(job: Any) -> Any:
    """Under Dask, return a future for the job, so that each worker fetches it once.

    It is a task and not scattered data, which would be lost with its worker.
    """
    backend = joblib.parallel.get_active_backend()[0]
    if isinstance(backend, joblib.parallel.MultiprocessingBackend):
        # Its plain pickle cannot carry the modules and local functions that a formula names.
        return joblib.wrap_non_picklable_objects(job, keep_wrapper=False)
    client = getattr(backend, "client", None)
    return job if client is None else client.submit(_identity, job, pure=False)


@dataclass(frozen=True)
class Workers:
    """How many workers to use, and whether to show their progress."""

    n_jobs: int = -1
    progress: bool | None = None

    @classmethod
    def checked(cls, n_jobs: Any, progress: Any, name: str = "progress") -> Workers:
        check_flag(name, progress, optional=True)
        return cls(check_n_jobs(n_jobs), None if progress is None else bool(progress))

    def bar(self, description: str, unit: str, total: int | None = None) -> tqdm:
        delay = 0 if self.progress else _QUIET_SECONDS
        hidden = not (is_watched() if self.progress is None else self.progress)
        return tqdm(total=total, desc=description, unit=unit, delay=delay, disable=hidden)


def _run_on_one_core(task: Callable[[Any, range], Result], job: Any, numbers: range) -> Result:
    with using_cores(1):
        return task(job, numbers)


def run_batches(
    task: Callable[[Any, range], Result],
    job: Any,
    count: int,
    rows: int,
    workers: Workers,
    description: str = "Bootstrap",
    min_batch_size: int = 5,
) -> list[Result]:
    """Return ``task(job, batch)`` for batches of ``count`` refits of that many ``rows``, in order.

    Batches depend on the problem alone, so that workers cannot change any rounding.
    """
    batch_size = max(min(_BATCH_ROWS // rows, _BATCH_DRAWS, max(count // 4, min_batch_size)), 1)
    batches = (
        range(first, min(first + batch_size, count)) for first in range(0, count, batch_size)
    )
    is_worth_sharing = batch_size < count and (count > _FEW_DRAWS or count * rows > _FEW_ROWS)
    n_jobs = workers.n_jobs if is_worth_sharing else 1
    # Threads start at once and need no __main__ guard, and the kernels release the GIL.
    options: dict[str, Any] = {"n_jobs": n_jobs, "prefer": "threads", "batch_size": 1}
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(return_as="generator" if streams else "list", **options)
    job = job if n_jobs == 1 else _shared_with_workers(job)
    results: list[Result] = []
    with workers.bar(description, "draw", count) as bar:
        for result in parallel(
            joblib.delayed(_run_on_one_core)(task, job, batch) for batch in batches
        ):
            bar.update(min(batch_size, count - batch_size * len(results)))
            results.append(result)
    return results
