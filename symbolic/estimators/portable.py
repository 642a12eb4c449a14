"""A method's whole step as one kernel, with nothing left to Python, so that it can be exported."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..arrays import Array
from ..codegen.kernel import Kernel
from ..codegen.matrices import all_of, is_number
from ..codegen.program import Program
from ..errors import InputError, listing
from ..simulation.roots import guesses, solve_algebraics
from .kalman.base import KalmanFilter
from .method import Method, Rows
from .observers.model_observer import ModelObserver
from .observers.staged import StagedObserver


@dataclass(frozen=True)
class PortableStep:
    """A kernel whose inputs are the fields of ``Rows``, with its first state and its constants."""

    kernel: Kernel
    state: Array
    constants: Array
    # The columns of the estimates by name, as places among the kernel's outputs.
    columns: dict[str, int]
    # The output that tells whether the row succeeded, and the value that it then has.
    verdict: int
    success: int = 0


def portable_step(method: Method, first: Rows) -> PortableStep:
    if isinstance(method, KalmanFilter):
        return _filter_step(method, first)
    if isinstance(method, ModelObserver):
        return _observer_step(method, first)
    if isinstance(method, StagedObserver):
        return _staged_step(method, first)
    raise InputError(
        f"The {method.title} cannot be exported. Use ekf, ukf, uiekf or a derived observer."
    )


def _filter_step(method: KalmanFilter, first: Rows) -> PortableStep:
    system, step = method.system, method.step
    if missing := [output.name for output in system.outputs if output.sd is None]:
        raise InputError(
            f"The sensor {listing(missing)} has no noise level. Give sd= in model.output(), or "
            "its sd in the plant file."
        )
    unset = np.isnan(first.inputs) & [system.signal(u) is None for u in system.inputs]
    trials = [
        replace(first, inputs=np.where(unset, share * guesses(system, system.inputs), first.inputs))
        for share in (1, 1.01)
    ]
    one, other = (method.start(trial) for trial in trials)
    if not all(np.allclose(one[k], other[k], rtol=1e-9, atol=0) for k in ("mean", "covariance")):
        names = [u for u, lacking in zip(system.inputs, unset[0], strict=True) if lacking]
        raise InputError(
            f"The start depends on the input {listing(names)}, which has no value. Give it one, "
            "or name records whose first row has it."
        )
    values, sd = (step.kernel.place(variable).start for variable in (step.values, step.sd))
    columns: dict[str, int] = {}
    for index, name in enumerate(method.names):
        columns |= {name: values + index, f"{name}_sd": sd + index}
    verdict = step.kernel.place(step.status).start
    return PortableStep(step.kernel, method.pack(one), method.constants, columns, verdict)


def _staged_step(method: StagedObserver, first: Rows) -> PortableStep:
    state = method.start(first)["memory"]
    runner = method.plan.runner
    places = {key: place.start for key, place in runner.places.items()}
    columns = {}
    for key, place in places.items():
        if isinstance(key, tuple) and key[0] == "values":
            columns[key[1]] = place
            if ("sd", key[1]) in places:
                columns[f"{key[1]}_sd"] = places["sd", key[1]]
    return PortableStep(runner.kernel, state, np.zeros(1), columns, places["sound"], success=1)


def _observer_step(method: ModelObserver, first: Rows) -> PortableStep:
    """Put around the observer's row what ``ModelObserver.advance`` does on whole columns."""
    program, propagator = Program(), method.propagator
    row, plant = propagator.row_in(program), method.system
    sizes = (1, 1, len(plant.inputs), len(plant.inputs), len(plant.outputs))
    since, time, held, given, outputs = inputs = [program.variable(size) for size in sizes]
    count = len(method.sensor_columns)
    started, sample, sampled_at = memory = [program.variable(size) for size in (1, count, count)]

    u_from, u_at = (ca.SX.nan(row.inputs[2].numel(), 1) for _ in range(2))
    for index, column in method.input_columns.items():
        u_from[index], u_at[index] = held[column], given[column]
    u_to, latest, latest_at = ca.SX(u_from), ca.SX(sample), ca.SX(sampled_at)
    for k, (index, column) in enumerate(method.sensor_columns.items()):
        fresh = is_number(outputs[column])
        latest[k] = u_to[index] = u_at[index] = ca.if_else(fresh, outputs[column], sample[k])
        latest_at[k] = ca.if_else(fresh, time, sampled_at[k])
        gap = latest_at[k] - sampled_at[k]
        share = ca.if_else(gap > 0, (since - sampled_at[k]) / gap, 0)
        u_from[index] = sample[k] + share * (latest[k] - sample[k])
    signals = [
        ca.if_else(started, since, time),
        time,
        ca.if_else(started, u_from, u_at),
        u_to,
        u_at,
    ]
    program.set(*zip(row.inputs, signals, strict=True), (sample, latest), (sampled_at, latest_at))
    with program.when(all_of(is_number(sample))):
        with program.when(started == 0):
            row.restart(_start_of(method, time, row.inputs[4], row.dynamics.p))
        row.add_row()
        program.set((started, 1))

    system = method.observer_system
    series = dict(zip(map(str, system.variables), row.values.elements(), strict=True))
    series = {name: ca.if_else(started, value, np.nan) for name, value in series.items()}
    series |= dict(zip(map(str, system.inputs), row.inputs[4].elements(), strict=True))
    results = program.let(ca.vertcat(*map(series.get, method.estimates.values()), row.status))
    kernel = Kernel(
        "observer_step",
        program,
        state=[*row.state, *memory],
        constants=row.constants,
        inputs=inputs,
        outputs=[results],
    )
    x, u, p = (guesses(system, s) for s in (system.states, system.inputs, system.parameters))
    z = solve_algebraics(propagator.functions, first.time[0], x, u, p)
    state = [propagator.start(x, z, first.time[0], u), np.zeros(1), np.full(2 * count, np.nan)]
    constants = np.concatenate([propagator.functions.parameter_values(), propagator.settings])
    columns = {name: index for index, name in enumerate(method.estimates)}
    return PortableStep(kernel, np.concatenate(state), constants, columns, len(columns))


def _start_of(method: ModelObserver, time: ca.SX, u: ca.SX, p: ca.SX) -> ca.SX:
    """Return the observer's first state, as it follows from the first samples."""
    system, functions = method.observer_system, method.propagator.functions
    starts = {state: system.quantity(state).value for state in system.states}
    starts |= {start.equation.lhs: start.equation.rhs for start in system.initial_equations}
    formulas = [starts[state] for state in system.states]
    unknowns = {*system.states, *system.algebraics}
    if None in formulas or system.dependencies(formulas) & unknowns:
        raise InputError(
            f"The {method.title} cannot be exported: its start is no formula of its first samples."
        )
    function = functions.function("start", functions.vector(formulas))
    return function(
        time, time, ca.SX.zeros(functions.x.shape), ca.SX.zeros(functions.z.shape), u, p
    )
