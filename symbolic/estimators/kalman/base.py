"""What the extended, the unscented and the unknown-input Kalman filters share."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ...arrays import Array
from ...codegen.functions import ModelFunctions, bounds_of, functions_of
from ...codegen.propagation import first_failure
from ...errors import InputError, did_you_mean, listing
from ...model.model import Model, names_in
from ...simulation.start import consistent_start, prior_factor
from ...structure.system import System
from ..method import Failure, Method, Rows, State, Track, When
from .levels import with_levels
from .smoother import smoothing_kernel
from .step import Design, KalmanStep, reported

LIKELIHOOD = "log likelihood"
UNDETERMINED = "unknown inputs not yet determined"
DEFAULT_RTOL = 1e-5

_Built = TypeVar("_Built")
_KEPT = 32
_built: OrderedDict[object, Any] = OrderedDict()
_LOCKED_OUT = 5


def number_option(name: str, value: object, low: float, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        limits = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
        raise InputError(f"The option {name} must be a number {limits}, not {value!r}.")
    return float(value)


def lower_factor(columns: Array) -> Array:
    """Return the lower triangle that stands for the same covariance as a square factor."""
    return np.swapaxes(np.linalg.qr(np.swapaxes(columns, -1, -2), mode="r"), -1, -2)


def factor_of(covariance: Array) -> Array:
    """Return a lower triangular factor of a covariance, which may be singular."""
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=np.float64)
    except np.linalg.LinAlgError:
        sd = np.sqrt(np.abs(np.diag(covariance)))
        units = np.where(sd > 0, sd, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
        return lower_factor(sd[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


class KalmanFilter(Method):
    """A square-root filter over the states, the unknown inputs and the unknown parameters.

    Its state has a ``mean`` and a ``covariance``, either of which a caller may replace.
    """

    def __init__(
        self,
        model: Model,
        *,
        rtol: float = DEFAULT_RTOL,
        gate: float | None = None,
        log_outputs: str | Iterable[str] = (),
    ) -> None:
        super().__init__(model)
        self.levels = self._kept("levels", lambda: with_levels(self._filtered_system()))
        self.states = self.levels.system.states
        if not self.states:
            raise InputError(
                "The model has no state, unknown input or unknown parameter, so there is nothing "
                "to estimate. Use simulate to evaluate it."
            )
        self.sensors = [output.name for output in self.system.outputs]
        self.design = Design(logarithmic=self._positions(log_outputs))
        # rtol, the gate, and the unscented filter's spread and weight of the centre.
        self.settings = [
            number_option("rtol", rtol, 1e-13, 1e-2),
            math.inf if gate is None else number_option("gate", gate, 1),
            1.0,
            0.0,
        ]
        self._last_start: tuple[bytes, State] | None = None
        columns, rows = np.triu_indices(len(self.states))
        self._triangle = rows, columns

    def _kept(self, what: str, build: Callable[[], _Built]) -> _Built:
        """Build once for a model: a compiled run is quicker than setting it up again."""
        key = (type(self)._filtered_system.__qualname__, what)
        if key not in self.system.derived:
            self.system.derived[key] = build()
        found: _Built = self.system.derived[key]
        return found

    def _filtered_system(self) -> System:
        driven = {noise.target for noise in self.system.noise}
        if missing := [symbol for symbol in self.system.unknown_inputs if symbol not in driven]:
            raise InputError(
                f"The {self.title} needs to know how fast each unknown input may drift, and "
                f"has no level for {listing(missing)}. Give model.noise({missing[0]}, level), "
                "or its noise in the plant file; a level of 0 means that it is constant."
            )
        return self.system.augmented

    def _positions(self, log_outputs: str | Iterable[str]) -> tuple[int, ...]:
        if not isinstance(log_outputs, Iterable) and not hasattr(log_outputs, "name"):
            raise InputError(f"The option log_outputs takes names of outputs, not {log_outputs!r}.")
        names = names_in(log_outputs)
        for name in names:
            if name not in self.sensors:
                raise InputError(
                    f"The option log_outputs names {name}, which is not an output of the model."
                    + did_you_mean(name, self.sensors)
                )
        return tuple(index for index, name in enumerate(self.sensors) if name in names)

    @cached_property
    def functions(self) -> ModelFunctions:
        return functions_of(self.levels.system)

    @cached_property
    def names(self) -> list[str]:
        return self._kept("names", lambda: list(reported(self.functions)))

    @cached_property
    def constants(self) -> Array:
        return np.concatenate([self._kept("p", self.functions.parameter_values), self.settings])

    @cached_property
    def step(self) -> KalmanStep:
        return self.shared(self.design, lambda: KalmanStep(self.functions, self.design))

    def shared(self, purpose: object, build: Callable[[], _Built]) -> _Built:
        """Build once for all models that differ only in their numbers."""
        key = (purpose, self._kept("structure", self._structure))
        found: _Built = _built.pop(key, None) or build()
        _built[key] = found
        while len(_built) > _KEPT:
            _built.popitem(last=False)
        return found

    def _structure(self) -> tuple[object, ...]:
        functions, system = self.functions, self.levels.system
        parts = (functions.rates, functions.residuals, functions.outputs, functions.sensor_sd)
        results = [part(*functions.arguments) for part in (*parts, functions.diffusion)]
        everything = functions.function("model", *results, *reported(functions).values())
        bounds = bounds_of(system, system.states + system.algebraics)
        blocks = tuple(len(block.unknowns) for block in system.implicit_blocks)
        return everything.serialize(), np.array(bounds).tobytes(), blocks

    def start(self, first: Rows) -> State:
        key = first.time[:1].tobytes() + first.inputs[0].tobytes()
        if self._last_start is None or self._last_start[0] != key:
            vectors = self.first_vectors(*(part[None] for part in self.first_point(first)))
            self._last_start = key, self.unpack(vectors[0])
        return self._last_start[1]

    def first_point(self, first: Rows) -> tuple[Array, Array, Array]:
        """Return the prior's mean and factor, and the point from which roots are followed."""
        self._check_inputs(first.inputs[:1])
        last: dict[bytes, tuple[Array, Array, Array]] = self._kept("first point", dict)
        key = first.time[:1].tobytes() + first.inputs[0].tobytes()
        if (found := last.get(key)) is None:
            last.clear()
            found = last[key] = self._solve_start(float(first.time[0]), first.inputs[0])
        return found[0].copy(), found[1].copy(), found[2].copy()

    def _solve_start(self, time: float, inputs: Array) -> tuple[Array, Array, Array]:
        point = consistent_start(self.functions, time, inputs)
        factor = lower_factor(prior_factor(self.functions, point, time, inputs))
        anchor = np.concatenate([[time], point.x, point.z, inputs]) if len(point.z) else np.zeros(0)
        return point.x, factor, anchor

    def first_vectors(self, means: Array, factors: Array, anchors: Array) -> Array:
        """Return the kernel's state at the start of several runs."""
        sd = np.sqrt((factors**2).sum(axis=2))
        sizes = np.where(means != 0, np.abs(means), np.where(sd > 0, sd, 1))
        triangles = factors[:, self._triangle[0], self._triangle[1]]
        filled = np.hstack([means, triangles, sizes, sd, anchors])
        return np.pad(filled, ((0, 0), (0, self.step.kernel.sizes[0] - filled.shape[1])))

    def unpack(self, vector: Array) -> State:
        size = len(self.states)
        end = size + len(self._triangle[0])
        factor = np.zeros((size, size))
        factor[self._triangle] = vector[size:end]
        with np.errstate(all="ignore"):
            covariance = factor @ factor.T
        return {
            "mean": vector[:size],
            "covariance": covariance,
            "factor": factor,
            "rest": vector[end:],
        }

    def pack(self, state: State) -> Array:
        """Return the kernel's state. The factor has more digits, unless the covariance is new."""
        factor, covariance = state["factor"], state["covariance"]
        with np.errstate(all="ignore"):
            if (gap := factor @ factor.T - covariance).any():
                sd = np.sqrt(covariance.diagonal())
                if not (np.abs(gap) <= 1e-14 * sd * sd[:, None]).all():
                    factor = factor_of(covariance)
        return np.concatenate([state["mean"], factor[self._triangle], state["rest"]])

    def table(self, rows: Rows) -> Array:
        """Return the kernel's inputs, after checking that the model has what the rows need."""
        self._check_inputs(rows.held_inputs)
        self._check_inputs(rows.inputs)
        for index, output in enumerate(self.system.outputs):
            if output.sd is None and not np.isnan(rows.outputs[:, index]).all():
                raise InputError(
                    f"The sensor {output.name} has data, but no noise level. Give sd= in "
                    "model.output(), or its sd in the plant file."
                )
        times = rows.since[:, None], rows.time[:, None]
        return np.concatenate([*times, rows.held_inputs, rows.inputs, rows.outputs], axis=1)

    @cached_property
    def _needs_input_data(self) -> bool:
        system = self.system
        return bool(system.input_derivatives) or any(
            system.quantities[symbol.name].value is None for symbol in system.inputs
        )

    def _check_inputs(self, inputs: Array) -> None:
        if self._needs_input_data and len(inputs):
            complete = np.isnan(inputs).sum(axis=0) == 0
            symbols = zip(self.system.inputs, complete, strict=True)
            self.functions.check_signals(symbol.name for symbol, given in symbols if given)

    def advance(self, state: State, rows: Rows) -> tuple[State, Track]:
        vector, outputs = self.step.kernel.run(self.pack(state), self.constants, self.table(rows))
        return self.unpack(vector), self.track(outputs)

    def track(self, outputs: Array, step: KalmanStep | None = None) -> Track:
        """Name the columns of the kernel's outputs. Those of several runs give no ``failure``."""
        step = step or self.step
        columns = list(outputs.T if outputs.ndim == 2 else outputs.transpose(2, 0, 1))

        def named(names: list[str], variable: ca.SX) -> dict[str, Array]:
            return dict(zip(names, columns[step.kernel.place(variable)], strict=True))

        predicted_sd = named(self.sensors, step.predicted_sd)
        for output in self.system.outputs:
            if output.sd is None:
                del predicted_sd[output.name]
        may_reject = self.settings[1] < math.inf or self.design.logarithmic
        failure = first_failure(columns[-1]) if outputs.ndim == 2 else None
        return Track(
            values=named(self.names, step.values),
            sd=named(self.names, step.sd),
            predicted=named(self.sensors, step.predicted),
            predicted_sd=predicted_sd,
            rejected=named(self.sensors, step.rejected) if may_reject else {},
            diagnostics=(
                named([UNDETERMINED], step.undetermined)
                if self.design.free
                else named([LIKELIHOOD], step.likelihood)
            ),
            failure=failure and Failure(*failure),
        )

    def smooth(self, rows: Rows) -> Track:
        design = replace(self.design, recording=True)
        step = self.shared(design, lambda: KalmanStep(self.functions, design))
        backward = self.shared("smoother", lambda: smoothing_kernel(self.functions))
        state = self.pack(self.start(rows[:1]))
        outputs = step.kernel.run(state, self.constants, self.table(rows))[1]
        track = self.track(outputs, step)
        good = outputs[: track.failure.row if track.failure else len(rows)][::-1]
        size = len(self.states)
        error = np.concatenate([np.zeros(size), np.eye(size)[self._triangle]])
        records = good[:, step.kernel.place(step.record[0]).start : -1]
        smoothed = backward.run(error, self.constants[: -len(self.settings)], records)[1]
        # The track's values and sd are views of these columns.
        good[:, : smoothed.shape[1]] = smoothed
        return track

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        found = []
        end = track.failure.row if track.failure else len(rows)
        for index, (name, rejected) in enumerate(track.rejected.items()):
            sampled = np.flatnonzero(~np.isnan(rows.outputs[:end, index]))
            used = np.flatnonzero(np.concatenate([[True], rejected[sampled] == 0, [True]]))
            longest = int(np.argmax(np.diff(used)))
            if (count := used[longest + 1] - used[longest] - 1) >= _LOCKED_OUT:
                found.append(
                    f"{count} samples of {name} in a row were set aside, from "
                    f"{when(rows.time[sampled[used[longest]]])} on. If the sensor was sound, the "
                    "filter had lost the plant: raise the process noise, or widen the gate."
                )
        return found
