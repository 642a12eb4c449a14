"""Runs any derived observer that is a Model whose inputs are the plant's signals.

Between two rows, a measured signal follows the line from its last sample to the new one. In a row
without a sample it holds its last value. So an estimate uses nothing later than its own row.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import sympy as sp

from ...analysis.observers.model import Wiring
from ...arrays import Array
from ...codegen.functions import functions_of
from ...codegen.propagation import Propagator
from ...errors import listing
from ...model.model import Model
from ...simulation.start import consistent_start
from ...structure.build import system_of
from ...structure.system import System
from ..method import Failure, Method, Rows, State, Track, When

# A gap of this many usual sampling periods is worth a warning.
_LONG_GAP = 10
_RTOL = 1e-7


class ModelObserver(Method):
    """An observer whose inputs are matched by name to the plant's inputs and outputs.

    It starts in the first row by which each of its sensors has been read, and gives NaN before it.
    """

    observer: Model

    def __init__(self, model: Model, wiring: Wiring) -> None:
        super().__init__(model)
        # A start of None is none, which leaves the state to its initial equation.
        self.observer = wiring.observer.variant(values=dict.fromkeys(wiring.starts))
        for name, value in wiring.starts.items():
            self.observer.initial(self.observer[name], value)
        self.estimates, self.diagnostics = wiring.estimates, wiring.diagnostics

    @cached_property
    def observer_system(self) -> System:
        return system_of(self.observer)

    @cached_property
    def input_columns(self) -> dict[int, int]:
        """For each input of the observer that is an input of the plant, its column in the rows."""
        return self._columns(self.system.inputs)

    @cached_property
    def sensor_columns(self) -> dict[int, int]:
        """The same for each that is a measured signal."""
        return self._columns(tuple(output.symbol for output in self.system.outputs))

    def _columns(self, symbols: tuple[sp.Symbol, ...]) -> dict[int, int]:
        system = self.observer_system
        needed = system.dependencies([*system.variables, *system.rates])
        needed |= system.dependencies(i.equation.residual for i in system.initial_equations)
        return {
            i: symbols.index(u) for i, u in enumerate(system.inputs) if u in needed and u in symbols
        }

    @cached_property
    def propagator(self) -> Propagator:
        system = self.observer_system
        ramped = [system.inputs[index] for index in self.sensor_columns]
        return Propagator(system, rtol=_RTOL, ramped=ramped)

    @cached_property
    def _parameters(self) -> Array:
        return functions_of(self.observer_system).parameter_values()

    def start(self, first: Rows) -> State:
        unread = np.full(len(self.sensor_columns), np.nan)
        return {
            "observer": np.zeros(self.propagator.kernel.sizes[0]),
            "started": np.zeros(1),
            "sample": unread,
            "sampled_at": unread,
        }

    def advance(self, state: State, rows: Rows) -> tuple[State, Track]:
        samples, times = self._last_samples(state, rows)
        u_from, u_to, u_at = self._signals(rows, samples, times)
        memory, started, since = state["observer"], bool(state["started"][0]), rows.since
        first = int(np.count_nonzero(np.isnan(samples[1:]).any(axis=1)))
        table = np.full((len(rows), len(self.observer_system.variables)), np.nan)
        failure = None
        if first < len(rows):
            if not started:
                memory, since = self._first_state(rows.time[first], u_at[first]), since.copy()
                since[first], u_from[first] = rows.time[first], u_at[first]
            columns = (column[first:] for column in (since, rows.time, u_from, u_to, u_at))
            memory, table[first:], stop = self.propagator.run(memory, self._parameters, *columns)
            failure = Failure(first + stop[0], stop[1]) if stop else None
        series = dict(zip(map(str, self.observer_system.variables), table.T, strict=True))
        series |= dict(zip(map(str, self.observer_system.inputs), u_at.T, strict=True))
        track = Track(
            {name: series[variable] for name, variable in self.estimates.items()},
            diagnostics={title: series[variable] for title, variable in self.diagnostics.items()},
            failure=failure,
        )
        return {
            "observer": memory,
            "started": np.array([float(started or first < len(rows))]),
            "sample": samples[-1].copy(),
            "sampled_at": times[-1].copy(),
        }, track

    def _last_samples(self, state: State, rows: Rows) -> tuple[Array, Array]:
        """Return each sensor's latest sample and its time: before the rows, then after each."""
        readings = np.vstack([state["sample"], rows.outputs[:, list(self.sensor_columns.values())]])
        times = np.vstack(
            [state["sampled_at"], np.broadcast_to(rows.time[:, None], readings[1:].shape)]
        )
        latest = np.where(np.isnan(readings), 0, np.arange(len(readings))[:, None])
        latest = np.maximum.accumulate(latest, axis=0)
        return np.take_along_axis(readings, latest, 0), np.take_along_axis(times, latest, 0)

    def _signals(self, rows: Rows, samples: Array, times: Array) -> tuple[Array, Array, Array]:
        """Return the observer's inputs at both ends of each interval, and at its row."""
        u_from, u_to, u_at = np.full((3, len(rows), len(self.observer_system.inputs)), np.nan)
        for index, column in self.input_columns.items():
            u_from[:, index] = u_to[:, index] = rows.held_inputs[:, column]
            u_at[:, index] = rows.inputs[:, column]
        sensors, gap = list(self.sensor_columns), np.diff(times, axis=0)
        share = np.divide(
            rows.since[:, None] - times[:-1], gap, out=np.zeros_like(gap), where=gap > 0
        )
        u_from[:, sensors] = samples[:-1] + share * np.diff(samples, axis=0)
        u_to[:, sensors] = u_at[:, sensors] = samples[1:]
        return u_from, u_to, u_at

    def _first_state(self, time: float, u: Array) -> Array:
        start = consistent_start(functions_of(self.observer_system), time, u, self._parameters)
        return self.propagator.start(start.x, start.z, time, u)

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        return sample_warnings(self.system, self.title, rows, self.sensor_columns.values(), when)


def sample_warnings(
    system: System, title: str, rows: Rows, columns: Iterable[int], when: When
) -> list[str]:
    """Say which of the sensors that an observer needs were never read, or have a long gap."""
    read = {system.outputs[c].name: rows.time[~np.isnan(rows.outputs[:, c])] for c in columns}
    if unread := [name for name, times in read.items() if not len(times)]:
        return [f"The {title} gives no estimate, because {listing(unread)} has no sample."]
    found, unit = [], system.time_unit or "time units"
    for name, times in read.items():
        gaps = np.diff(np.append(times, rows.time[-1]))
        if len(times) > 2 and gaps.max() > _LONG_GAP * np.median(gaps[:-1]):
            found.append(
                f"{name} has no sample for {gaps.max():g} {unit} after "
                f"{when(times[gaps.argmax()])}. The {title} has to guess it in a gap, so the "
                "estimates there and just after are not to be trusted."
            )
    return found
