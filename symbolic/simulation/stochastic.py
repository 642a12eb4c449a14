"""Runs with process noise, by the Euler-Maruyama method, clipped at the declared bounds."""

import math

import casadi as ca
import numpy as np

from ..arrays import Array
from ..codegen.calling import call_flat, call_rows
from ..codegen.functions import ModelFunctions, bounds_of
from ..errors import InputError
from .integration import Flow, Path, scales
from .roots import solve_algebraics
from .schedule import Schedule
from .start import Start

_BLOCK = 512
_MOST_STEPS = 50_000_000
# Euler's method is stable up to 2 and rough well before.
_STIFF = 1.0


def integrate_noisy(
    functions: ModelFunctions,
    plan: Schedule,
    start: Start,
    p: Array,
    step: float,
    generator: np.random.Generator,
) -> Path:
    """Where Euler's step is too long for the drift, the drift alone is integrated with control.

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
    if not system.algebraics and len(start.x):
        x = _explicit(functions, time, start.x, signals, p, increments)
        if np.isfinite(x).all() and not _too_stiff(functions, time, x, signals, p):
            return Path(x[ends], np.zeros((len(ends), 0)))
    path = _split(functions, time, start, signals, p, increments)
    x, z = path.x[ends], path.z[ends]
    for row, (now, u) in enumerate(zip(plan.time, plan.signals, strict=True)):
        z[row] = solve_algebraics(functions, now, x[row], u, p, z[row])
    return Path(x, z)


def _explicit(
    functions: ModelFunctions, time: Array, x: Array, signals: Array, p: Array, increments: Array
) -> Array:
    system = functions.system
    if "euler" not in system.derived:
        system.derived["euler"] = _euler_step(functions).mapaccum(_BLOCK)
    columns = np.column_stack([time[:-1], np.diff(time), signals, increments])
    padded = np.pad(columns, ((0, -len(columns) % _BLOCK), (0, 0)), mode="edge")
    rows = [x[None, :]]
    parameters = np.tile(p, _BLOCK)
    for block in padded.reshape(-1, _BLOCK, columns.shape[1]):
        (states,) = call_flat(system.derived["euler"], rows[-1][-1], block, parameters)
        rows.append(states.reshape(_BLOCK, -1))
    return np.concatenate(rows)[: len(time)]


def _euler_step(functions: ModelFunctions) -> ca.Function:
    system, x, u, p = functions.system, functions.x, functions.u, functions.p
    length, increment = ca.SX.sym("length"), ca.SX.sym("dW", len(system.noise_sources))
    arguments = (functions.t, functions.t + length / 2, x, functions.z, u, p)
    moved = x + length * functions.rates(*arguments) + functions.diffusion(*arguments) @ increment
    lower, upper = bounds_of(system, system.states)
    clipped = ca.if_else(moved < lower, lower, ca.if_else(moved > upper, upper, moved))
    row = ca.vertcat(functions.t, length, u, increment)
    return ca.Function("euler", [x, row, p], [ca.densify(clipped)])


def _too_stiff(functions: ModelFunctions, time: Array, x: Array, signals: Array, p: Array) -> bool:
    system = functions.system
    if "drift slopes" not in system.derived:
        slopes = ca.densify(ca.jacobian(functions.vector(system.rates), functions.x))
        system.derived["drift slopes"] = functions.function("slopes", slopes)
    rows = np.arange(0, len(signals), math.ceil(len(signals) / 200))
    lengths = np.diff(time)[rows]
    arguments = (time[rows], time[rows] + lengths / 2, x[rows], np.zeros(0), signals[rows], p)
    (slopes,) = call_rows(system.derived["drift slopes"], len(rows), *arguments)
    matrices = np.where(np.isfinite(slopes), slopes, 0).reshape(len(rows), x.shape[1], -1)
    return bool((np.abs(np.linalg.eigvals(matrices)).max(axis=1) * lengths > _STIFF).any())


def _split(
    functions: ModelFunctions,
    time: Array,
    start: Start,
    signals: Array,
    p: Array,
    increments: Array,
) -> Path:
    flow = Flow(functions, p, 1e-7, scales(start.x))
    lower, upper = bounds_of(functions.system, functions.system.states)
    x, z = [start.x], [start.z]
    for row, (u, increment) in enumerate(zip(signals, increments, strict=True)):
        span = time[row : row + 2]
        here = solve_algebraics(functions, span[0], x[-1], u, p, z[-1], mode_time=span.mean())
        gains = functions.diffusion(span[0], span.mean(), x[-1], here, u, p).full()
        drifted = flow.advance(span, x[-1], here, u)
        x.append(np.clip(drifted.x[0] + gains.reshape(len(lower), -1) @ increment, lower, upper))
        z.append(drifted.z[0])
    return Path(np.array(x), np.array(z))
