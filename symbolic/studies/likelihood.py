"""The log likelihood of a filter's innovations, with its exact gradient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy as sp

from ..arrays import Array
from ..codegen.tangent import tangent_kernel
from ..errors import SymobsError
from ..estimators.kalman.base import KalmanFilter, lower_factor
from ..estimators.method import Rows
from ..simulation.start import consistent_start, prior_factor

# Named as the arguments of Model.variant.
Kind = Literal["values", "noise", "sensor_sd"]
# How far a logarithmic coordinate may move from its start, either way.
_REACH = math.log(1e6)


@dataclass(frozen=True)
class Coordinate:
    """One number to fit, on a scale where zero is its start and a step of one is a large one."""

    kind: Kind
    name: str
    symbol: sp.Symbol
    start: float
    # The value of a step of one, or None on a logarithmic scale.
    unit: float | None = None
    lower: float = 0.0
    upper: float = math.inf

    def value(self, position: float) -> float:
        if self.unit is None:
            return self.start * math.exp(min(position, 700))
        return self.start + self.unit * position

    def slope(self, position: float) -> float:
        return self.value(position) if self.unit is None else self.unit

    @property
    def limits(self) -> tuple[float, float]:
        if self.unit is not None:
            return (self.lower - self.start) / self.unit, (self.upper - self.start) / self.unit
        lowest = math.log(self.lower / self.start) if self.lower > 0 else -_REACH
        return lowest, min(math.log(self.upper / abs(self.start)), _REACH)


class Likelihood:
    """A function of positions along the coordinates. It is minus infinity where a run diverges."""

    def __init__(self, method: KalmanFilter, rows: Rows, coordinates: Sequence[Coordinate]) -> None:
        self._method, self._first, self.coordinates = method, rows[:1], coordinates
        self._table = method.table(rows)
        self._places = [method.functions.parameters.index(c.symbol) for c in coordinates]
        self._kernel = tangent_kernel(method.step.kernel)
        self._column = method.step.kernel.place(method.step.likelihood).start
        self._usual_start = method.pack(method.start(self._first))
        self._moving_start = [i for i in range(len(coordinates)) if self._moves_start(i)]

    def values(self, positions: Array) -> Array:
        """Return the log likelihood at each row of positions."""
        return self._run(positions, None)[0]

    def with_gradient(self, position: Array) -> tuple[float, Array]:
        value, scores = self.with_scores(position)
        return value, scores.sum(axis=1)

    def with_scores(self, position: Array) -> tuple[float, Array]:
        """Return the value, and each row's part of the gradient as a column."""
        values, scores = self._run(np.tile(position, (len(position), 1)), np.eye(len(position)))
        return float(values[0]), scores

    def _constants(self, position: Array) -> Array:
        constants = self._method.constants.copy()
        constants[self._places] = [
            c.value(x) for c, x in zip(self.coordinates, position, strict=True)
        ]
        return constants

    def _start(self, position: Array) -> Array:
        method, time, inputs = self._method, float(self._first.time[0]), self._first.inputs[0]
        p = self._constants(position)[: len(method.functions.parameters)]
        point = consistent_start(method.functions, time, inputs, p)
        factor = lower_factor(prior_factor(method.functions, point, time, inputs, p))
        anchor = np.concatenate([[time], point.x, point.z, inputs]) if len(point.z) else np.zeros(0)
        return np.array(method.first_vectors(point.x[None], factor[None], anchor[None])[0])

    def _start_or_nan(self, position: Array) -> Array:
        try:
            return self._start(position)
        except SymobsError:
            return np.full_like(self._usual_start, np.nan)

    def _moves_start(self, index: int) -> bool:
        origin = np.zeros(len(self.coordinates))
        return self.coordinates[index].kind == "values" and bool(
            self._start_slope(origin, index).any()
        )

    def _start_slope(self, position: Array, index: int) -> Array:
        """The start is found outside the kernel, so its own slope is a central difference."""
        step = 1e-5 * np.eye(len(position))[index]
        return (self._start(position + step) - self._start(position - step)) / 2e-5

    def _run(self, positions: Array, directions: Array | None) -> tuple[Array, Array]:
        constants = np.array([self._constants(position) for position in positions])
        states = np.tile(self._usual_start, (len(positions), 1))
        d_constants, d_states = np.zeros_like(constants), np.zeros_like(states)
        if self._moving_start and directions is None:
            states[:] = [self._start_or_nan(position) for position in positions]
        elif self._moving_start:
            states[:] = self._start(positions[0])
            for index in self._moving_start:
                d_states[index] = self._start_slope(positions[0], index)
        if directions is not None:
            slopes = [c.slope(x) for c, x in zip(self.coordinates, positions[0], strict=True)]
            d_constants[:, self._places] = directions * slopes
        states, constants = np.hstack([states, d_states]), np.hstack([constants, d_constants])
        totals, scores = np.zeros(len(positions)), []
        # In pieces, because all outputs of all rows and directions would fill the memory.
        for first in range(0, len(self._table), 4096):
            table = self._table[first : first + 4096]
            states, outputs = self._kernel.run_many(states, constants, table)
            width = outputs.shape[2] // 2
            totals += outputs[:, :, self._column].sum(axis=1)
            scores.append(outputs[:, :, width + self._column].copy())
            totals[outputs[:, -1, width - 1] != 0] = np.nan
        return np.where(np.isnan(totals), -np.inf, totals), np.hstack(scores)
