"""Cutting a run into stretches in which no signal jumps."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..codegen.functions import ModelFunctions
from ..data.measurements import Measurements
from .switching import jump_times


@dataclass(frozen=True)
class Schedule:
    """Times that include every jump, with the signals ``u`` from each time to the next."""

    time: Array
    signals: Array
    # Which of the times were asked for, and at which of them something may jump.
    asked: NDArray[np.bool_]
    jumps: NDArray[np.bool_]

    def stretches(self) -> Iterator[tuple[int, int]]:
        """Yield the first and last index of each smooth stretch."""
        ends = np.union1d(np.flatnonzero(self.jumps), [0, len(self.time) - 1]).tolist()
        return pairwise(ends)


def held(times: Array, values: Array, at: Array) -> Array:
    """Return the latest value at or before each of ``at``, and NaN before the first."""
    given = ~np.isnan(values)
    return np.append(np.nan, values[given])[np.searchsorted(times[given], at, side="right")]


def with_times(times: Array, extra: Array) -> Array:
    """Add those of the extra times that differ from the given ones by more than rounding."""
    return np.union1d(
        times, extra[np.abs(times[nearest(times, extra)] - extra) > 1e-13 * abs(extra)]
    )


def nearest(times: Array, wanted: Array) -> NDArray[np.intp]:
    return np.searchsorted((times[:-1] + times[1:]) / 2, wanted)


def schedule(functions: ModelFunctions, times: Array, data: Measurements | None) -> Schedule:
    columns = {} if data is None else data.inputs
    functions.check_signals(columns)
    jumps = jump_times(functions.system, times[0], times[-1])
    if data is not None:
        inside = (times[0] <= data.time) & (data.time <= times[-1])
        for values in columns.values():
            level = held(data.time, values, data.time)
            changes = ~np.isnan(values) & (level != np.append(np.nan, level[:-1]))
            jumps = np.union1d(jumps, data.time[inside & changes])
    time = with_times(times, jumps)
    signals = np.full((len(time), len(functions.signals)), np.nan)
    for index, signal in enumerate(functions.signals):
        if data is not None and signal.name in columns:
            signals[:, index] = held(data.time, columns[signal.name], time + 1e-13 * abs(time))
    flags = np.zeros(len(time), dtype=bool)
    flags[nearest(time, jumps)] = True
    return Schedule(time, signals, np.isin(time, times), flags)
