"""Running independent tasks in this process, on local workers or on a Dask cluster.

A task's result must depend on the task alone, so random tasks draw from ``random_stream``. Then a
study is the same however its work is split, and whichever tasks had to be run twice.
"""

import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from ..errors import ComputationError, InputError
from ..estimators.options import whole_number
from ..estimators.progress import progress_bar

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
# The address of a Dask scheduler, or an executor that the caller owns.
Scheduler = str | Executor | None
_Deliver = Callable[[int, Any], None]

# Local workers take some seconds to import and load a model, so shorter jobs stay here.
_SECONDS_WORTH_WORKERS = 8.0
_CLUSTER_PATIENCE = 30.0
_POOL_RESTARTS = 3
# The tasks are the parallel work, so a worker should not start threads of its own.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "SYMOBS_THREADS": "1"}
_ONE_AT_A_TIME = threading.RLock()
_in_worker = ContextVar("in_worker", default=False)


def random_stream(seed: int, *key: int) -> np.random.Generator:
    """Return the generator for one purpose. Different keys give independent streams."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def run_tasks(
    function: Callable[[Shared, Task], Outcome],
    shared: Shared,
    tasks: Iterable[Task],
    *,
    workers: int | None = None,
    scheduler: Scheduler = None,
    progress: str | None = None,
) -> list[Outcome]:
    """Return ``function(shared, task)`` for each task, in order.

    A worker unpacks ``shared`` once, so whatever it derives from a model there serves all its
    tasks. With no ``workers`` given, the work starts in this process and moves to all cores once
    it proves long enough. ``progress`` titles a bar, which shows on terminals and in notebooks.
    """
    if workers is not None:
        whole_number(workers, "The number of workers", 1)
        if scheduler is not None:
            raise InputError(
                "Give workers or a scheduler, not both: a cluster has its own workers."
            )
    waiting = dict(enumerate(tasks))
    results: list[Any] = [None] * len(waiting)
    with progress_bar(progress or "", len(waiting), shown=progress is not None) as show:

        def deliver(index: int, result: Any) -> None:
            results[index] = result
            del waiting[index]
            show(len(results) - len(waiting))

        if scheduler is None and workers in (None, 1):
            # A study inside a task starts no workers of its own.
            may_move = workers is None and not _in_worker.get() and _cores() > 1
            _run_here(lambda task: function(shared, task), waiting, deliver, may_move)
        if waiting and scheduler is None:
            _run_on_pool(_pack((function, shared)), waiting, deliver, workers or _cores())
        elif waiting and scheduler is not None:
            with _connected(scheduler) as (executor, watch):
                _gather(executor, _pack((function, shared)), waiting, deliver, watch)
    return results


def sweep(
    function: Callable[[Task], Outcome],
    cases: Iterable[Task],
    *,
    workers: int | None = None,
    scheduler: Scheduler = None,
    progress: bool = True,
) -> list[Outcome]:
    """Return ``function(case)`` for each case, in order, computed in parallel.

    The function may be a lambda, or be defined in a script or a notebook, and may use models from
    around it. ``workers`` is the number of local processes. ``scheduler`` is the address of a Dask
    scheduler, or any ``concurrent.futures`` executor.
    """
    title = "Sweep" if progress else None
    return run_tasks(_apply, function, cases, workers=workers, scheduler=scheduler, progress=title)


def _apply(function: Callable[[Task], Outcome], case: Task) -> Outcome:
    return function(case)


def _cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


def _run_here(
    work: Callable[[Any], Any], waiting: dict[int, Any], deliver: _Deliver, may_move: bool
) -> None:
    durations: list[float] = []
    for index, task in list(waiting.items()):
        began = time.perf_counter()
        deliver(index, work(task))
        # The first task also compiles, so the pace is that of the faster of the last two.
        durations = [*durations[-1:], time.perf_counter() - began]
        remaining = min(durations) * len(waiting)
        if may_move and index and len(waiting) > 1 and remaining > _SECONDS_WORTH_WORKERS:
            return


def _run_on_pool(job: bytes, waiting: dict[int, Any], deliver: _Deliver, workers: int) -> None:
    # Unlike those of multiprocessing, loky's workers do not run the user's script again.
    from loky import get_reusable_executor

    for _ in range(_POOL_RESTARTS):
        pool = get_reusable_executor(max_workers=workers, timeout=60, env=_ONE_THREAD)
        try:
            return _gather(pool, job, waiting, deliver)
        except BrokenExecutor:
            continue
        except KeyboardInterrupt:
            pool.shutdown(wait=False, kill_workers=True)
            raise
    raise ComputationError(
        f"Workers were killed {_POOL_RESTARTS} times, most often a sign of too little memory. "
        "Use fewer workers."
    )


def _gather(
    executor: Executor,
    job: bytes,
    waiting: dict[int, Any],
    deliver: _Deliver,
    watch: Callable[[], None] = lambda: None,
) -> None:
    futures: dict[Future[bytes], int] = {}
    try:
        for index, task in waiting.items():
            futures[executor.submit(_work, job, _pack(task))] = index
        while futures:
            done, _ = wait(futures, timeout=2, return_when=FIRST_COMPLETED)
            if not done:
                watch()
            for future in done:
                deliver(futures.pop(future), _unpack(future.result()))
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def _connected(scheduler: str | Executor) -> Iterator[tuple[Executor, Callable[[], None]]]:
    """Yield an executor, and a check to make whenever it has been quiet for a while."""
    if isinstance(scheduler, Executor):
        yield scheduler, lambda: None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError("A scheduler needs Dask: pip install distributed") from error
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"A scheduler is an address or an executor, not {scheduler!r}.")
    try:
        client = Client(scheduler, timeout=_CLUSTER_PATIENCE / 3, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler}: {error}. Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from error
    last_staffed = time.monotonic()

    def watch() -> None:
        nonlocal last_staffed
        if client.status == "running" and client.nthreads():
            last_staffed = time.monotonic()
        elif time.monotonic() - last_staffed > _CLUSTER_PATIENCE:
            raise ComputationError(
                f"The scheduler at {scheduler} has had no workers for {_CLUSTER_PATIENCE:g} s. "
                f"Start some with `dask worker {scheduler} --nthreads 1`."
            )

    try:
        yield client.get_executor(pure=False), watch
    except KilledWorker as error:
        raise ComputationError(
            "One task killed several workers in turn, most often a sign of too little memory. "
            "Give the workers more."
        ) from error
    except (CancelledError, ConnectionError) as error:
        raise ComputationError(
            f"The scheduler at {scheduler} stopped before the work was done. Start it again."
        ) from error
    finally:
        client.close()


def _pack(content: object) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(content))
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise InputError(
            f"The work cannot be sent to other processes: {error}. Create that object inside the "
            "function, or set workers=1."
        ) from error


def _unpack(packed: bytes) -> Any:
    # Only what _pack made in this study comes here, never a file.
    return pickle.loads(packed)  # noqa: S301


_unpack_job = lru_cache(maxsize=2)(_unpack)


def _work(job: bytes, task: bytes) -> bytes:
    # CasADi's expression graphs are not safe under threads, and a Dask worker may have several.
    with _ONE_AT_A_TIME:
        function, shared = _unpack_job(job)
        before = _in_worker.set(True)
        try:
            return _pack(function(shared, _unpack(task)))
        finally:
            _in_worker.reset(before)
