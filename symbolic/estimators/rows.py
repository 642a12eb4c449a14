"""From records to the Rows that a method steps through."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..data.measurements import Measurements, held_values
from ..errors import InputError
from ..simulation.schedule import with_times
from ..simulation.switching import jump_times
from ..structure.system import System
from .method import Rows


@dataclass(frozen=True)
class Records:
    """Values as they were given, in the system's order of columns. NaN means no new value."""

    time: Array
    inputs: Array
    outputs: Array

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, index: slice | NDArray[np.bool_]) -> "Records":
        return Records(self.time[index], self.inputs[index], self.outputs[index])

    def equals(self, other: "Records") -> bool:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(np.array_equal(mine, theirs, equal_nan=True) for mine, theirs in pairs)


def records_of(system: System, data: Measurements) -> Records:
    inputs = np.full((len(data), len(system.inputs)), np.nan)
    outputs = np.full((len(data), len(system.outputs)), np.nan)
    for column, symbol in enumerate(system.inputs):
        inputs[:, column] = data.inputs.get(symbol.name, np.nan)
    for column, output in enumerate(system.outputs):
        outputs[:, column] = data.outputs.get(output.name, np.nan)
    return Records(data.time, inputs, outputs)


def merged(parts: Sequence[Records]) -> Records:
    """Return the rows in order of time. At a repeated time, a later value replaces an earlier."""
    time = np.unique(np.concatenate([part.time for part in parts]))
    inputs = np.full((len(time), parts[0].inputs.shape[1]), np.nan)
    outputs = np.full((len(time), parts[0].outputs.shape[1]), np.nan)
    for part in parts:
        at = np.searchsorted(time, part.time)
        for table, values in ((inputs, part.inputs), (outputs, part.outputs)):
            table[at] = np.where(np.isnan(values), table[at], values)
    return Records(time, inputs, outputs)


def rows_of(system: System, data: Measurements) -> tuple[Rows, NDArray[np.bool_]]:
    """Return the rows for a method, and which of them are the records' own."""
    return rows_after(system, records_of(system, data), None)


def rows_after(
    system: System, records: Records, last: Rows | None
) -> tuple[Rows, NDArray[np.bool_]]:
    """Return the rows that follow ``last``, with one added wherever the model's signals jump."""
    start = records.time[0] if last is None else last.time[-1]
    time = records.time
    if len(jumps := _jumps(system, float(start), float(time[-1]))):
        time = (
            with_times(time, jumps) if last is None else with_times(np.r_[start, time], jumps)[1:]
        )
    own = np.zeros(len(time), bool)
    places = np.searchsorted(time, records.time) if len(time) > len(records) else slice(None)
    own[places] = True
    # One row more, for what the inputs held before.
    inputs = np.full((len(time) + 1, len(system.inputs)), np.nan)
    inputs[1:][places] = records.inputs
    inputs[0] = records.inputs[0] if last is None else last.inputs[-1]
    for column in inputs.T:
        if 0 < np.count_nonzero(np.isnan(column)) < len(column):
            column[:] = held_values(column)
    outputs = np.full((len(time), len(system.outputs)), np.nan)
    outputs[places] = records.outputs
    since = np.concatenate([[start], time[:-1]])
    return Rows(since, time, inputs[:-1], inputs[1:], outputs), own


def _jumps(system: System, start: float, end: float) -> Array:
    # Finding them costs more than a whole compiled run, and studies repeat one span many times.
    span, times = system.derived.get("last jumps", (None, None))
    if span != (start, end):
        times = jump_times(system.augmented, start, end)
        system.derived["last jumps"] = ((start, end), times)
    found: Array = times
    return found


def check_records(data: Measurements, time_unit: str | None) -> None:
    if not isinstance(data, Measurements):
        raise InputError(
            f"The records must be Measurements, not a {type(data).__name__}. Make them with "
            "read_data(model, file or frame)."
        )
    if not len(data):
        raise InputError("The records have no rows.")
    if data.time_unit and time_unit and data.time_unit != time_unit:
        raise InputError(
            f"The records count time in {data.time_unit}, but the model in {time_unit}. "
            "Read them with this model."
        )


def check_first_inputs(system: System, first: Records, data: Measurements) -> None:
    for symbol, value in zip(system.inputs, first.inputs[0], strict=True):
        if np.isnan(value) and system.quantities[symbol.name].value is None:
            raise InputError(
                f"The input {symbol} has no value at the start ({data.label(first.time[0])}). "
                "Supply it in a column of the records from their first row on, or give it a value "
                "in the model or under [model.values] in the plant file."
            )
