"""The moving-horizon estimator."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...codegen.functions import bounds_of
from ...codegen.propagation import FLOOR, REASONS, Status
from ...model.model import Model
from ..method import Failure, Method, Rows, State, Track, When
from ..options import whole_number
from .base import DEFAULT_RTOL, lower_factor, number_option
from .ekf import ExtendedKalman
from .mhe_window import Linearised, Lineariser, window_posterior, within_bounds

ITERATIONS = "Gauss-Newton iterations"
_MOST_ITERATIONS = 40
# A step this small beside the estimate's sd ends the iteration.
_TOLERANCE = 1e-3
_LEAST_SD = 1e-4


class _DivergedError(Exception):
    pass


@dataclass(frozen=True)
class _Window:
    # The arrival cost: what all rows that left the window say about the first node.
    arrival_mean: Array
    arrival_factor: Array
    anchor: Array
    # The rows, laid out as a Kalman filter's inputs, and one more node than there are rows.
    table: Array
    nodes: Array
    # The covariance factor of the newest node, and each state's usual size.
    factor: Array
    sizes: Array


class MovingHorizon(Method):
    """Finds the most probable path through the last rows, with every state inside its bounds.

    Multiple shooting and Gauss-Newton steps solve each window. The row that leaves it is folded
    into the arrival cost by a Kalman step, linearised along the window's own solution.
    """

    title = "moving-horizon estimator"

    def __init__(
        self,
        model: Model,
        *,
        horizon: int = 10,
        rtol: float = DEFAULT_RTOL,
        gate: float | None = None,
    ) -> None:
        super().__init__(model)
        self._horizon = whole_number(horizon, "The option horizon", 1)
        self._gate = math.inf if gate is None else number_option("gate", gate, 1)
        # The filter's prior, checks and names are this estimator's too.
        self._filter = _Prior(model, rtol=rtol)
        self._rtol, self._sensors = float(rtol), self._filter.sensors
        self._bounds = bounds_of(self._filter.levels.system, self._filter.states)

    @cached_property
    def _lineariser(self) -> Lineariser:
        return self._filter.shared("window", lambda: Lineariser(self._filter.functions))

    def start(self, first: Rows) -> State:
        mean, factor, anchor = self._filter.first_point(first)
        sd = np.linalg.norm(factor, axis=1)
        sizes = np.where(mean != 0, np.abs(mean), np.where(sd > 0, sd, 1))
        table = self._filter.table(first)[:0]
        return vars(_Window(mean, factor, anchor, table, mean[None], factor, sizes))

    def advance(self, state: State, rows: Rows) -> tuple[State, Track]:
        window, failure = _Window(**state), None
        names = (self._filter.names,) * 2 + (self._sensors,) * 3 + ([ITERATIONS],)
        results = [np.full((len(rows), len(group)), np.nan) for group in names]
        for index, row in enumerate(self._filter.table(rows)):
            try:
                with np.errstate(all="ignore"):
                    window, found = self._step(window, row)
            except _DivergedError as error:
                failure = Failure(index, str(error))
                break
            for table, entries in zip(results, found, strict=True):
                table[index] = entries
        values, sd, predicted, predicted_sd, rejected, diagnostics = (
            dict(zip(group, table.T, strict=True))
            for group, table in zip(names, results, strict=True)
        )
        for output in self.system.outputs:
            if output.sd is None:
                del predicted_sd[output.name]
        rejected = rejected if self._gate < math.inf else {}
        return vars(window), Track(
            values, sd, predicted, predicted_sd, rejected, diagnostics, failure
        )

    def _step(self, window: _Window, row: Array) -> tuple[_Window, list[Array]]:
        nodes = np.vstack([window.nodes, np.full(len(window.sizes), np.nan)])
        window = replace(window, table=np.vstack([window.table, row]), nodes=nodes)
        linear = self._linearise(window)
        nodes[-1] = linear.node[-1]

        spread = np.hstack([linear.transition[-1] @ window.factor, linear.noise_factor[-1]])
        seen = np.linalg.norm(linear.sensitivity[-1] @ spread, axis=1)
        predicted, predicted_sd = linear.readings[-1], np.hypot(seen, linear.sensor_sd[-1])
        samples = self._samples(window)[-1]
        outlying = np.abs(samples - predicted) > self._gate * predicted_sd
        samples[outlying] = np.nan

        try:
            solved, linear_there, iterations = self._solve(window, linear, _MOST_ITERATIONS)
        except _DivergedError:
            iterations = _MOST_ITERATIONS
        if iterations < _MOST_ITERATIONS:
            window, linear = solved, linear_there
        else:
            window, linear = self._restart(window, linear)
        sd = np.linalg.norm(linear.slopes[-1] @ window.factor, axis=1)
        if len(window.table) >= self._horizon:
            window = self._shift(window, linear)
        found = [linear.values[-1], sd, predicted, predicted_sd, outlying, np.array([iterations])]
        return window, found

    def _samples(self, window: _Window) -> Array:
        return window.table[:, window.table.shape[1] - len(self._sensors) :]

    def _linearise(self, window: _Window) -> Linearised:
        p = self._filter.constants[: len(self._filter.functions.parameters)]
        # The sd weight the errors of the transitions. One that is zero now was not in older rows.
        sd = np.linalg.norm([window.factor, window.arrival_factor], axis=2).max(axis=0)
        sd = np.maximum(sd, _LEAST_SD * window.sizes)
        signals = window.table[:, : window.table.shape[1] - len(self._sensors)]
        linear = self._lineariser(
            window.anchor,
            np.concatenate([p, [self._rtol], window.sizes, sd]),
            np.hstack([signals, window.nodes[:-1], window.nodes[1:]]),
        )
        if status := int(linear.status[-1, 0]):
            raise _DivergedError(REASONS[Status(status)])
        used = ~np.isnan(self._samples(window))
        parts = [linear.flowed, linear.transition, linear.noise_factor]
        parts += [linear.readings[used], linear.sensitivity[used], linear.sensor_sd[used]]
        if not all(np.isfinite(part).all() for part in parts):
            raise _DivergedError(REASONS[Status.NOT_FINITE])
        return linear

    def _solve(
        self, window: _Window, linear: Linearised, most: int
    ) -> tuple[_Window, Linearised, int]:
        samples, prior = self._samples(window), (window.arrival_mean, window.arrival_factor)
        damping, last, iteration = 1.0, math.inf, 0
        while iteration < most:
            iteration += 1
            means, factors = window_posterior(*prior, window.nodes[:-1], linear, samples)
            if not np.isfinite(means).all():
                raise _DivergedError(REASONS[Status.NOT_FINITE])
            step = self._bounded(window, means, factors) - window.nodes
            scale = np.linalg.norm(factors, axis=2) + 1e3 * self._rtol * (abs(means) + window.sizes)
            size = float(np.abs(step / scale).max())
            # A step that does not shrink is a sign of cycling.
            damping, last = max(damping / 2, 0.05) if size > 0.9 * last else damping, size
            window = replace(window, factor=lower_factor(factors[-1]))
            window, linear = self._move(window, damping * step)
            if size < _TOLERANCE:
                break
        return window, linear, iteration

    def _restart(self, window: _Window, linear: Linearised) -> tuple[_Window, Linearised]:
        """Take the newest row as a Kalman filter would. A last iterate could be anything."""
        window = replace(
            window,
            arrival_mean=window.nodes[-2],
            arrival_factor=window.factor,
            anchor=np.vstack([window.anchor, linear.anchor])[-2],
            table=window.table[-1:],
            nodes=window.nodes[-2:],
        )
        window, linear, _ = self._solve(window, self._linearise(window), 1)
        return window, linear

    def _bounded(self, window: _Window, means: Array, factors: Array) -> Array:
        return within_bounds(means, factors, self._bounds, FLOOR * window.sizes)

    def _move(self, window: _Window, step: Array) -> tuple[_Window, Linearised]:
        """Take the step, or as much of it as the model can be evaluated at."""
        for share in (1, 1 / 4, 1 / 16):
            try:
                moved = replace(window, nodes=window.nodes + share * step)
                return moved, self._linearise(moved)
            except _DivergedError as error:
                reason = error
        raise reason

    def _shift(self, window: _Window, linear: Linearised) -> _Window:
        oldest = Linearised(*(part[:1] for part in vars(linear).values()))
        prior = window.arrival_mean, window.arrival_factor
        means, factors = window_posterior(
            *prior, window.nodes[:1], oldest, self._samples(window)[:1]
        )
        return replace(
            window,
            arrival_mean=self._bounded(window, means, factors)[1],
            arrival_factor=lower_factor(factors[1]),
            anchor=linear.anchor[0],
            table=window.table[1:],
            nodes=window.nodes[1:],
        )

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        stuck = rows.time[track.diagnostics[ITERATIONS] == _MOST_ITERATIONS]
        if not len(stuck):
            return []
        return [
            f"The optimisation did not converge in {len(stuck)} of {len(rows)} windows, first at "
            f"{when(stuck[0])}. There the window began afresh, with a step of the extended "
            "Kalman filter."
        ]


class _Prior(ExtendedKalman):
    title = MovingHorizon.title
