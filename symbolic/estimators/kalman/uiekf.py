"""The unknown-input filter of Gillijns and De Moor, as extended in Dewasme et al. 2019."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ...arrays import Array
from ...codegen.functions import bounds_of
from ...errors import ComputationError, InputError, counted, listing
from ...model.model import Model
from ...simulation.roots import equilibrated, guesses, solve_algebraics, total_jacobian
from ...structure.system import System
from ..method import Method, Rows, Track, When
from .base import DEFAULT_RTOL, UNDETERMINED, KalmanFilter

_RANK_TOLERANCE = 1e-9


class UnknownInputKalman(KalmanFilter):
    """Assumes nothing about an unknown input, but that it is constant between two samples.

    A row's estimate of such an input is its value over the interval that ends there. The first
    samples are used as by the extended filter, so that the error of the start is not blamed on it.
    """

    title = "unknown-input Kalman filter"

    def __init__(self, model: Model, *, rtol: float = DEFAULT_RTOL) -> None:
        super().__init__(model, rtol=rtol)
        self._unknown = self.system.unknown_inputs
        self.design = replace(self.design, free=tuple(map(self.states.index, self._unknown)))
        self._indirect = self._check_rank()

    def _filtered_system(self) -> System:
        unknown = self.system.unknown_inputs
        if not unknown:
            raise InputError(
                f"The {self.title} needs an unknown input, and the model has none. Use the "
                "method ekf, or declare one with model.unknown_input()."
            )
        system = self.system.augmented
        return replace(system, noise=tuple(n for n in system.noise if n.target not in unknown))

    def _check_rank(self) -> bool:
        """Raise unless C Bw has full column rank. Return whether only the sampled one has it."""
        from scipy.linalg import expm

        free = list(self.design.free)
        dynamics, outputs = self._linearised()
        fastest = np.abs(np.linalg.eigvals(dynamics)).max()
        scenario = self.system.scenario
        period = scenario.step if scenario else 1 / fastest if fastest > 0 else 1.0
        sampled = (outputs @ expm(dynamics * period))[:, free]
        # The exponential leaves rounding errors where no path leads from an input to a sensor.
        paths = np.linalg.matrix_power((dynamics != 0) | np.eye(len(dynamics), dtype=bool), 1024)
        sampled *= ((outputs != 0) @ paths)[:, free]
        rank = _rank(sampled)
        if rank < len(free):
            raise InputError(
                f"The {self.title} needs the rank condition rank(C Bw) = {len(free)}: each unknown "
                f"input must leave its own mark on the sensors within one sample. The rank is "
                f"{rank}, because {self._cause(sampled)}. Add a sensor, or use the method ekf, "
                "which assumes that unknown inputs drift slowly."
            )
        return _rank(np.vstack([outputs, outputs @ dynamics])[:, free]) < len(free)

    def _linearised(self) -> tuple[Array, Array]:
        """Return A and C near the start, where no term vanishes by chance."""
        functions, system = self.functions, self.levels.system
        generator = np.random.default_rng(0)

        def nudged(values: Array) -> Array:
            return np.where(values == 0, 0.01, values) * generator.uniform(1, 1.05, len(values))

        x = np.clip(nudged(guesses(system, system.states)), *bounds_of(system, system.states))
        u, p = nudged(guesses(system, system.inputs)), functions.parameter_values()
        z = solve_algebraics(functions, 0.0, x, u, p)
        parts = (f(*functions.arguments) for f in (functions.rates, functions.outputs))
        slopes = functions.function(
            "slopes", total_jacobian(functions, ca.vertcat(*parts), functions.x)
        )
        matrix = np.array(slopes(0, 0, x, z, u, p))
        if not np.isfinite(matrix).all():
            raise ComputationError(
                "The model has no finite Jacobian near its start, so the rank condition of the "
                f"{self.title} cannot be checked. Check the starts and the values of the inputs."
            )
        return matrix[: len(x)], matrix[len(x) :]

    def _cause(self, sampled: Array) -> str:
        unknown, sensors = self._unknown, self.sensors
        if len(sensors) < len(unknown):
            return (
                f"the model has {counted(len(sensors), 'sensor')} for "
                f"{counted(len(unknown), 'unknown input')} ({listing(unknown)})"
            )
        if unseen := [
            w for w, seen in zip(unknown, np.abs(sampled).sum(axis=0), strict=True) if not seen
        ]:
            return f"{listing(unseen)} never reaches {listing(sensors, 'or')}"
        return f"{listing(sensors)} cannot tell the effects of {listing(unknown)} apart"

    def smooth(self, rows: Rows) -> Track:
        return Method.smooth(self, rows)

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        names = listing(self._unknown)
        found = [
            f"The estimate of {names} comes one sample late: the value at each time is that over "
            "the interval which ends there."
        ]
        if self._indirect:
            found.append(
                f"The rank condition holds only weakly: C Bw has full rank over a sample, but not "
                f"in continuous time. The estimate of {names} amplifies noise and may oscillate; "
                "the method ekf is safer."
            )
        end = track.failure.row if track.failure else len(rows)
        sampled = ~np.isnan(rows.outputs[:end]).all(axis=1)
        if count := int(np.count_nonzero(track.diagnostics[UNDETERMINED][:end][sampled])):
            found.append(
                f"At {counted(count, 'time')} the sensors that had a sample did not meet the rank "
                f"condition. There, what they left open of {names} keeps its last estimate, and "
                "the band takes the sd of its start."
            )
        return found


def _rank(matrix: Array) -> int:
    if not matrix.size:
        return 0
    return int(np.linalg.matrix_rank(equilibrated(matrix), tol=_RANK_TOLERANCE))
