"""Simulating a model."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..codegen.calling import call_rows
from ..codegen.functions import ModelFunctions, functions_of
from ..data.measurements import Measurements
from ..errors import ComputationError, InputError, listing
from ..model.calculus import ordered, split_derivative
from ..model.model import Model
from ..model.scope import duration, number
from ..structure.build import system_of
from ..structure.system import System
from .integration import Path, integrate
from .roots import solve_algebraics
from .schedule import Schedule, schedule
from .start import consistent_start
from .stochastic import integrate_noisy
from .trajectory import Trajectory, checked_seed

_MOST_TIMES = 20_000_000
_DEFAULT_INTERVALS = 200


def simulate(
    model: Model,
    until: float | None = None,
    *,
    step: float | None = None,
    times: ArrayLike | None = None,
    rtol: float = 1e-10,
    data: Measurements | None = None,
    noise: bool = False,
    noise_step: float | None = None,
    seed: int = 0,
) -> Trajectory:
    """Run a model from its starts.

    Results come every ``step`` from 0 to ``until``, or at ``times``, the first of which is the
    start. The default is the times of ``data``, whose inputs replace the model's own, or else the
    model's scenario. With ``noise`` the states' process noise is added every ``noise_step``, by
    default a tenth of the step. Unknown inputs and parameters always follow their stated values.
    """
    if data is not None and data.model_settings:
        model = model.variant(**data.model_settings)
    system = system_of(model, redundant_states=True)
    functions = functions_of(system)
    if not 1e-14 <= rtol <= 1e-1:
        raise InputError(f"rtol must lie between 1e-14 and 0.1, but it is {rtol:g}.")
    asked = _times(system, until, step, times, data)
    plan, p = schedule(functions, asked, data), functions.parameter_values()
    start = consistent_start(functions, asked[0], plan.signals[0], p)
    if noise and len(asked) > 1:
        if not system.noise_sources:
            raise InputError("No state has process noise. Add it with model.noise(state, level).")
        length = float(np.median(np.diff(asked))) / 10 if noise_step is None else noise_step
        generator = np.random.default_rng([0, checked_seed(seed)])
        path = integrate_noisy(functions, plan, start, p, duration(length, "noise_step"), generator)
    else:
        path = integrate(functions, plan, start, p, rtol)
    _refuse_impulses(functions, plan, path, p)
    values, sensor_sd = _read_out(functions, plan, path, p)
    warnings = tuple(_enforce_bounds(system, asked, values, rtol))
    supplied = () if data is None else tuple(data.inputs)
    return Trajectory(model, asked, values, warnings, sensor_sd, supplied)


def _times(
    system: System,
    until: float | None,
    step: float | None,
    times: ArrayLike | None,
    data: Measurements | None,
) -> Array:
    if times is not None:
        if until is not None or step is not None:
            raise InputError("Give either times, or until and step, but not both.")
        listed = np.array(times, dtype=float, ndmin=1)
        if listed.ndim > 1 or not listed.size or not np.isfinite(listed).all():
            raise InputError("times must be a list of finite numbers, the first being the start.")
        if (np.diff(listed) <= 0).any():
            raise InputError("times must increase from each entry to the next.")
        return listed
    if data is not None and until is None and step is None:
        return data.time
    begin, scenario = 0.0 if data is None else float(data.time[0]), system.scenario
    if until is None and data is not None:
        until = float(data.time[-1])
    elif until is None and scenario is not None:
        until = scenario.until
    elif until is None:
        raise InputError("Say how long to simulate: give until, or call model.scenario().")
    until = number(until, "until")
    span = duration(until - begin, "The length of the run")
    if step is None:
        suits = scenario is not None and 1 <= span / scenario.step <= 100_000
        step = scenario.step if scenario and suits else span / _DEFAULT_INTERVALS
    count = math.ceil(span / duration(step, "step") * (1 - 1e-12))
    if count > _MOST_TIMES:
        raise InputError(f"A step of {step:g} gives {count:.3g} rows. Choose a longer step.")
    # Rounded, so that the third step of 0.1 is 0.3.
    grid = np.round(np.arange(count) * float(step), 12 - math.floor(math.log10(span)))
    return np.append(begin + grid, until)


def _read_out(
    functions: ModelFunctions, plan: Schedule, path: Path, p: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    system = functions.system
    named = {s.name: s for s in (*system.variables, *functions.signals, *system.unknown_parameters)}
    named |= {output.name: output.expression for output in system.outputs}
    if "read out" not in system.derived:
        columns = functions.vector(named.values()), functions.sensor_sd(*functions.arguments)
        system.derived["read out"] = functions.function("read_out", *columns)
    time, x, z, u = (rows[plan.asked] for rows in (plan.time, path.x, path.z, plan.signals))
    table, levels = call_rows(system.derived["read out"], len(time), time, time, x, z, u, p)
    if not (finite := np.isfinite(table)).all():
        row = int(np.flatnonzero(~finite.all(axis=1))[0])
        broken = [name for name, good in zip(named, finite[row], strict=True) if not good]
        raise ComputationError(
            f"At t = {time[row]:.6g}, {listing(broken)} has no finite value. Look for a division "
            "by zero, a root or logarithm of a negative number, or an input with no value yet."
        )
    sensors = [output.name for output in system.outputs]
    return dict(zip(named, table.T, strict=True)), dict(zip(sensors, abs(levels.T), strict=True))


def _enforce_bounds(
    system: System, time: Array, values: dict[str, Array], rtol: float
) -> Iterator[str]:
    """Clip what is outside its bounds by the solver's error alone, and report the rest."""
    for name, series in values.items():
        quantity = system.quantities.get(name)
        if quantity is None or not (np.isfinite(quantity.lower) or np.isfinite(quantity.upper)):
            continue
        clipped = np.clip(series, quantity.lower, quantity.upper)
        outside = np.abs(clipped - series) > 10 * rtol * np.abs(series).max() + 1e-14
        if outside.any():
            yield (
                f"{name} leaves its declared range at t = {time[outside][0]:.6g}, where it is "
                f"{series[outside][0]:.6g}. The equations do not keep it there."
            )
        else:
            values[name] = clipped


def _refuse_impulses(functions: ModelFunctions, plan: Schedule, path: Path, p: Array) -> None:
    """A signal that jumps has an impulse for its derivative, which would be lost in silence."""
    system = functions.system
    if not plan.jumps[1:-1].any() or not (system.input_derivatives or system.differentiated):
        return
    needed = system.dependencies(system.rates) - {*system.rates, *system.states}
    bases = ordered({base for base, order in map(split_derivative, needed) if order})
    levels = functions.function("levels", functions.vector(bases))
    for row in np.flatnonzero(plan.jumps[1:-1]) + 1 if bases else ():
        now, x, sides = plan.time[row], path.x[row], []
        for interval in (row - 1, row):
            mode, u = plan.time[interval : interval + 2].mean(), plan.signals[interval]
            z = solve_algebraics(functions, now, x, u, p, path.z[row], mode_time=mode)
            sides.append(levels(now, mode, x, z, u, p).full().ravel())
        smooth = np.isclose(sides[0], sides[1], rtol=1e-7, atol=1e-12)
        if jumping := [base for base, same in zip(bases, smooth, strict=True) if not same]:
            raise InputError(
                f"{listing(jumping)} jumps at t = {now:g}, but the states depend on its "
                "derivative, which is infinite there. Replace the jump with a short ramp."
            )
