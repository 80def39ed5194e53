"""Threads for compiled loops, and joblib for work per scenario."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from pp_mer.errors import InputError, SolverError

T = TypeVar("T")
R = TypeVar("R")
_ATTEMPTS = 3  # more would outlast more lost workers, and take longer to report a task that always kills its own
_PROCESS_BACKENDS = ("LokyBackend", "MultiprocessingBackend")
logger = logging.getLogger(__name__)


def workers(n_jobs: int | None, large: bool = True) -> int:
    """Count the workers to use.

    None means those of ``joblib.parallel_config``, or else all; but one if the work is small and they would have to
    be started here.
    """
    import joblib

    if n_jobs is None:
        backend, configured = joblib.parallel.get_active_backend()
        starts_processes = type(backend).__name__ in _PROCESS_BACKENDS
        if starts_processes and not large:
            return 1
        n_jobs = -1 if configured is None else configured
    if not isinstance(n_jobs, int) or n_jobs == 0:
        raise InputError(f"n_jobs is {n_jobs}, but must be a number of workers, or -1 for all.")
    return max(1, joblib.effective_n_jobs(n_jobs))


def threaded(work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Map a function that releases the GIL over all cores, in order.

    ``NUMBA_NUM_THREADS`` caps them, and so does the ``n_jobs`` of ``joblib.parallel_config``.
    """
    import joblib
    from numba import config

    threads = min(config.NUMBA_NUM_THREADS, len(items))
    _, configured = joblib.parallel.get_active_backend()
    if configured is not None:
        threads = min(threads, workers(configured))
    yield from _in_threads(work, items, threads)


def _in_threads(work: Callable[[T], R], items: Sequence[T], threads: int) -> Iterator[R]:
    if threads <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _numbered(work: Callable[..., R], position: int, arguments: tuple[Any, ...]) -> tuple[int, R]:
    return position, work(*arguments)


def _worker_died(error: Exception) -> bool:
    # Dask's errors are told by name, since Dask is optional.
    return isinstance(error, BrokenExecutor) or type(error).__name__ in ("KilledWorker", "CancelledError")


def _as_finished(calls: list[Any], jobs: int) -> Iterator[Any]:
    """Run joblib's delayed calls, and yield their results as early as the backend allows."""
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    if backend.supports_return_generator:
        yield from joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)(calls)
        return
    # Such a backend answers only when all calls are done. Short rounds keep progress and checkpoints going.
    with joblib.Parallel(jobs, batch_size=1) as parallel:
        for start in range(0, len(calls), jobs):
            yield from parallel(calls[start : start + jobs])


def fan_out(
    work: Callable[..., R], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None, large: bool = True
) -> Iterator[tuple[int, R]]:
    """Yield each task's position and result as it finishes. The tasks of a worker that dies run again."""
    import joblib

    pending = dict(enumerate(tasks))
    jobs = workers(n_jobs, large)
    if jobs == 1 or len(pending) <= 1:
        yield from (_numbered(work, position, arguments) for position, arguments in pending.items())
        return
    for _ in range(_ATTEMPTS):
        try:
            calls = [joblib.delayed(_numbered)(work, position, arguments) for position, arguments in pending.items()]
            for position, result in _as_finished(calls, jobs):
                del pending[position]
                yield position, result
            return
        except Exception as error:
            if not _worker_died(error):
                raise
            logger.warning("A worker died. Running its %d unfinished tasks again.", len(pending))
    raise SolverError(f"Workers died {_ATTEMPTS} times in a row, perhaps for lack of memory. Lower n_jobs.")


def _each_with(work: Callable[..., R], shared: Any, tasks: Sequence[tuple[Any, ...]]) -> list[R]:
    return [work(shared, *arguments) for arguments in tasks]


def fan_out_sharing(
    work: Callable[..., R], shared: Any, tasks: Sequence[tuple[Any, ...]], n_jobs: int | None, large: bool = True
) -> Iterator[tuple[int, R]]:
    """As ``fan_out``, for work that releases the GIL, and whose first argument is too large to copy for each task.

    On this machine, threads share it. A cluster gets it once for each worker, with that worker's part of the tasks.
    """
    import joblib

    jobs = min(workers(n_jobs, large), len(tasks))
    backend, _ = joblib.parallel.get_active_backend()
    if type(backend).__name__ not in (*_PROCESS_BACKENDS, "ThreadingBackend", "SequentialBackend"):
        parts = [(work, shared, tasks[first::jobs]) for first in range(jobs)]
        for first, results in fan_out(_each_with, parts, jobs):
            yield from zip(range(first, len(tasks), jobs), results)
        return
    yield from enumerate(_in_threads(lambda arguments: work(shared, *arguments), tasks, jobs))


@contextmanager
def on_cluster(scheduler: str) -> Iterator[None]:
    """Send joblib's work to the Dask scheduler at this address."""
    import joblib

    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A cluster needs Dask. Install pp_mer with its extra: pip install '.[dask]'.") from error
    try:
        client = Client(scheduler, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}. Check the address.") from error
    with client, joblib.parallel_config(backend="dask"):
        yield
