"""What every benchmark reports, and how it is timed."""

import time
from collections.abc import Callable
from dataclasses import dataclass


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
