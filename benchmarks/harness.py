"""What every benchmark reports, and how it is timed."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from unittest.mock import patch

_TURN_SECONDS = 0.2


@dataclass(frozen=True)
class Result:
    """One row of the table: what was measured, the figure, and the target that it is held to."""

    name: str
    value: float
    # "x" for a ratio beside a peer, else "s", "MB", "%" or the unit of an error.
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    # The raw times, the error beside the peer, the compile time.
    detail: str = ""

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def best_time(
    work: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> float:
    """Return the shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        begin = clock()
        work()
        times.append(clock() - begin)
    return min(times)


def best_times(
    *works: Callable[[], object], rounds: int = 10, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Time rivals in turn, so that a slow spell of the machine hits all of them alike."""
    best = [best_time(work, 1, clock) for work in works]
    for _ in range(rounds - 1):
        for index, work in enumerate(works):
            repeats = max(1, int(_TURN_SECONDS / best[index]))
            best[index] = min(best[index], best_time(work, repeats, clock))
    return best


def without_compiler(work: Callable[[], object]) -> object:
    with patch.dict(os.environ, SYMOBS_NO_COMPILER="1"):
        return work()
