"""Runs with process noise, by the Euler-Maruyama method, clipped at the declared bounds."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..arrays import Array
from ..codegen.calling import call_flat, call_rows
from ..codegen.functions import ModelFunctions, bounds_of
from ..codegen.matrices import all_of, clipped
from ..errors import ComputationError, InputError
from .integration import Flow, Path, scales
from .roots import newton_step, solve_algebraics, total_jacobian
from .schedule import Schedule
from .start import Start

_BLOCK = 512
_MOST_STEPS = 50_000_000
_NEWTON_STEPS = 5
_REFUSED_SHARE = 0.1
# The explicit step is stable up to 2 and rough well before.
_STIFF = 1.0


def integrate_noisy(
    functions: ModelFunctions,
    plan: Schedule,
    start: Start,
    p: Array,
    step: float,
    generator: np.random.Generator,
) -> Path:
    """Where an explicit step is too long for the drift, the drift alone is integrated with control.

    Clipping would otherwise hide the instability. Both ways use the same random numbers.
    """
    system = functions.system
    if system.constraints:
        raise InputError("Noise would push the states off their constraints. Simulate without it.")
    counts = np.maximum(1, np.ceil(np.diff(plan.time) / step - 1e-9))
    if counts.sum() > _MOST_STEPS:
        raise InputError(
            f"A noise step of {step:g} needs {counts.sum():.3g} steps. Make it longer."
        )
    ends = np.append(0, np.cumsum(counts)).astype(int)
    time = np.interp(np.arange(ends[-1] + 1), ends, plan.time)
    signals = np.repeat(plan.signals[:-1], np.diff(ends), axis=0)
    draws = generator.standard_normal((ends[-1], len(system.noise_sources)))
    increments = draws * np.sqrt(np.diff(time))[:, None]
    steps = _Steps(
        functions, p, time, signals, increments, Flow(functions, p, 1e-7, scales(start.x))
    )
    points = steps.run(np.append(start.x, start.z))
    x, z = np.hsplit(points[ends], [len(start.x)])
    for row in range(len(z)) if z.size else ():
        z[row] = solve_algebraics(functions, plan.time[row], x[row], plan.signals[row], p, z[row])
    return Path(x, z)


@dataclass(frozen=True)
class _Steps:
    """The steps of one run. A point is x followed by z."""

    functions: ModelFunctions
    p: Array
    time: Array
    signals: Array
    increments: Array
    flow: Flow

    def run(self, first: Array) -> Array:
        points = self._mostly_explicit(first)
        if points is None or self._too_stiff(points):
            points = np.tile(first, (len(self.time), 1))
            for row in range(len(self.signals)):
                points[row + 1] = self._controlled(row, points[row])
        return points

    def _mostly_explicit(self, first: Array) -> Array | None:
        derived = self.functions.system.derived
        if "noisy steps" not in derived:
            derived["noisy steps"] = _explicit_step(self.functions).mapaccum(_BLOCK)
        table = np.column_stack([self.time[:-1], np.diff(self.time), self.signals, self.increments])
        table = np.pad(table, ((0, _BLOCK), (0, 0)), mode="edge")
        points, parameters = np.tile(first, (len(self.time), 1)), np.tile(self.p, _BLOCK)
        row, count = 0, len(self.signals)
        # Only a root that moves fast is worth a second try: a NaN may be an instability.
        retries = int(_REFUSED_SHARE * count) if self.functions.z.numel() else 0
        while row < count:
            (flat,) = call_flat(
                derived["noisy steps"], points[row], table[row : row + _BLOCK], parameters
            )
            block = flat.reshape(_BLOCK, -1)[: count - row]
            good = int(np.append(np.isfinite(block).all(axis=1), False).argmin())
            points[row + 1 : row + 1 + good] = block[:good]
            row += good
            if good < len(block):
                if not retries:
                    return None
                retries -= 1
                try:
                    points[row + 1] = self._controlled(row, points[row])
                except ComputationError:
                    return None
                row += 1
        return points

    def _too_stiff(self, points: Array) -> bool:
        functions, system = self.functions, self.functions.system
        if "drift slopes" not in system.derived:
            slopes = total_jacobian(functions, functions.vector(system.rates), functions.x)
            system.derived["drift slopes"] = functions.function("slopes", ca.densify(slopes))
        rows = np.arange(0, len(self.signals), math.ceil(len(self.signals) / 200))
        time, lengths = self.time[rows], np.diff(self.time)[rows]
        x, z = np.hsplit(points[rows], [len(system.states)])
        arguments = (time, time + lengths / 2, x, z, self.signals[rows], self.p)
        (slopes,) = call_rows(system.derived["drift slopes"], len(rows), *arguments)
        matrices = np.where(np.isfinite(slopes), slopes, 0).reshape(len(rows), x.shape[1], -1)
        return bool((np.abs(np.linalg.eigvals(matrices)).max(axis=1) * lengths > _STIFF).any())

    def _controlled(self, row: int, point: Array) -> Array:
        functions, system = self.functions, self.functions.system
        span, u = self.time[row : row + 2], self.signals[row]
        x, z = np.split(point, [len(system.states)])
        z = solve_algebraics(functions, span[0], x, u, self.p, z, mode_time=span.mean())
        gains = functions.diffusion(span[0], span.mean(), x, z, u, self.p).full()
        drifted = self.flow.advance(span, x, z, u)
        moved = drifted.x[0] + gains.reshape(len(x), -1) @ self.increments[row]
        return np.append(np.clip(moved, *bounds_of(system, system.states)), drifted.z[0])


def _explicit_step(functions: ModelFunctions) -> ca.Function:
    """Return a step that gives NaN unless Newton's method finds the roots at once.

    The drift takes Heun's step, because Euler's would feed energy into any oscillation.
    """
    system, x, u, p = functions.system, functions.x, functions.u, functions.p
    length, increment = ca.SX.sym("length"), ca.SX.sym("dW", len(system.noise_sources))
    bounds, middle = bounds_of(system, system.states), functions.t + length / 2
    newton = functions.function("newton", newton_step(functions))

    def solved(time: ca.SX, x: ca.SX, guess: ca.SX) -> tuple[ca.SX, ...]:
        before = z = guess
        for _ in range(_NEWTON_STEPS):
            before, z = z, newton(time, middle, x, z, u, p)
        inside = clipped(z, *bounds_of(system, system.algebraics)) == z
        found = all_of(ca.fabs(z - before) <= 1e-7 * ca.fabs(z), z * guess >= 0, inside)
        return time, middle, x, ca.if_else(found, z, math.nan), u, p

    here = solved(functions.t, x, functions.z)
    slope = functions.rates(*here)
    there = solved(functions.t + length, clipped(x + length * slope, *bounds), here[3])
    moved = (
        x + length * (slope + functions.rates(*there)) / 2 + functions.diffusion(*here) @ increment
    )
    point, row = ca.vertcat(x, functions.z), ca.vertcat(functions.t, length, u, increment)
    return ca.Function(
        "step", [point, row, p], [ca.densify(ca.vertcat(clipped(moved, *bounds), there[3]))]
    )
