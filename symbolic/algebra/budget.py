"""Running exact algebra within limits of time and memory.

One call of flint can run for hours and cannot be interrupted, so the work is done in a process of
its own, which is ended when it passes a limit.
"""

import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import IO, Any, Generic, TypeVar

from ..errors import ComputationError, InputError

T = TypeVar("T")

_POLL_SECONDS = 0.02
_MEGABYTE = 2**20


@dataclass(frozen=True)
class Budget:
    """Seconds on the clock, and megabytes."""

    seconds: float
    megabytes: float
    # The further seconds that a task gets once it has a result, where the rest only refines it.
    grace: float = math.inf

    def __post_init__(self) -> None:
        for what, limit in (("time", self.seconds), ("memory", self.megabytes)):
            if not isinstance(limit, Real) or not 0 < float(limit) < math.inf:
                raise InputError(f"The {what} limit must be a number above zero, not {limit!r}.")


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """What a task yielded, and the limit that ended it, in words, if one did."""

    results: list[T]
    exceeded: str | None


def run_within(budget: Budget, task: Callable[..., Iterator[T]], *arguments: object) -> Outcome[T]:
    """Run a module-level generator function, and collect what it yields."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    messages: list[tuple[str, Any]] = []
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    ) as worker:
        job = pickle.dumps((budget, task, arguments))
        courier = threading.Thread(target=_exchange, args=(worker, job, messages), daemon=True)
        courier.start()
        try:
            exceeded = _watch(worker.pid, courier, budget, messages)
        finally:
            if courier.is_alive():
                for process in _processes(worker.pid)[1:]:
                    with suppress(Exception):
                        process.kill()
                worker.kill()
            courier.join()
    results = [content for kind, content in messages if kind == "result"]
    kind, content = messages[-1] if messages else ("", None)
    if kind == "done":
        return Outcome(results, None)
    if isinstance(content, BaseException) and not isinstance(content, MemoryError):
        raise content
    if exceeded is None and not messages:
        raise ComputationError(f"The process that does the algebra did not start: {command[0]}.")
    # flint aborts the process when it is refused memory.
    return Outcome(results, exceeded or _memory_limit(budget))


def _memory_limit(budget: Budget) -> str:
    return f"the memory limit of {budget.megabytes:g} MB"


def _exchange(worker: "subprocess.Popen[bytes]", job: bytes, messages: list[Any]) -> None:
    assert worker.stdin and worker.stdout
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        with worker.stdin:
            worker.stdin.write(job)
        while True:
            messages.append(pickle.load(worker.stdout))  # noqa: S301 (our own worker's pipe)


def _watch(pid: int, courier: threading.Thread, budget: Budget, messages: list[Any]) -> str | None:
    deadline = time.monotonic() + budget.seconds
    while True:
        courier.join(_POLL_SECONDS)
        if not courier.is_alive():
            return None
        if any(kind == "result" for kind, _ in messages):
            deadline = min(deadline, time.monotonic() + budget.grace)
        if time.monotonic() > deadline:
            return f"the time limit of {budget.seconds:g} s"
        if _resident(pid) > budget.megabytes * _MEGABYTE:
            return _memory_limit(budget)


def _processes(pid: int) -> list[Any]:
    import psutil

    try:
        process = psutil.Process(pid)
        # On Windows, a virtual environment's python.exe only launches the interpreter.
        return [process, *(process.children() if sys.platform == "win32" else ())]
    except psutil.Error:
        return []


def _resident(pid: int) -> int:
    import psutil

    try:
        return sum(process.memory_info().rss for process in _processes(pid))
    except psutil.Error:
        return 0


def serve() -> None:
    """Be the worker: read one job from the parent's pipe, and answer on the other."""
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # flint prints its complaints to the standard output.
    budget, task, arguments = pickle.load(sys.stdin.buffer)  # noqa: S301 (the parent's pipe)
    _limit_self(budget)
    _send(channel, "started", None)
    try:
        for result in task(*arguments):
            _send(channel, "result", result)
    except Exception as error:
        _send(channel, "error", error)
    else:
        _send(channel, "done", None)
    os._exit(0)


def _send(channel: IO[bytes], kind: str, content: object) -> None:
    channel.write(pickle.dumps((kind, content)))
    channel.flush()


def _limit_self(budget: Budget) -> None:
    """Set looser limits that hold between the parent's looks, and if the parent is killed."""
    if sys.platform == "win32":
        return
    import resource

    limits = {
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_CPU: math.ceil(budget.seconds) + 5,
        resource.RLIMIT_AS: int((1.5 * budget.megabytes + 500) * _MEGABYTE),
    }
    for kind, limit in limits.items():
        with suppress(ValueError, OSError, OverflowError):
            resource.setrlimit(kind, (limit, limit))
