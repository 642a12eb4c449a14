"""Many runs of one method, each with its own records, parameter values, starts and noise levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..arrays import Array
from ..codegen.functions import bounds_of
from ..codegen.propagation import first_failure
from ..data.measurements import Measurements
from ..errors import InputError, counted
from ..model.calculus import t
from ..model.model import Model, Name
from .history import SERIES, padded
from .kalman.base import KalmanFilter
from .method import Failure, Method, Rows, Track
from .plant_options import Choice, chosen
from .registry import build_method
from .rows import check_first_inputs, records_of, rows_of

PerRun = Mapping[Name, ArrayLike]


@dataclass(frozen=True)
class Variants:
    """Arguments of ``Model.variant``, with a number for each run."""

    values: Mapping[str, Array] = field(default_factory=dict)
    sd: Mapping[str, Array] = field(default_factory=dict)
    noise: Mapping[str, Array] = field(default_factory=dict)
    sensor_sd: Mapping[str, Array] = field(default_factory=dict)

    def of_run(self, run: int) -> dict[str, Any]:
        return {
            kind: {name: float(numbers[run]) for name, numbers in table.items()}
            for kind, table in vars(self).items()
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """The results of several runs. Each array has a row for each run and a column for each time.

    The mappings mean what they do in ``Estimate``. ``diverged_at`` is NaN for a run that went
    through, and ``failures`` says by run why the others did not.
    """

    time: Array
    values: Mapping[str, Array]
    sd: Mapping[str, Array]
    predicted: Mapping[str, Array]
    predicted_sd: Mapping[str, Array]
    rejected: Mapping[str, Array]
    diagnostics: Mapping[str, Array]
    diverged_at: Array
    failures: Mapping[int, str]

    def __repr__(self) -> str:
        return f"<Estimates of {counted(len(self), 'run')}, {len(self.failures)} diverged>"

    def __len__(self) -> int:
        return len(self.diverged_at)

    def __getitem__(self, name: Name) -> Array:
        return self.values[str(name)]


def estimate_many(
    model: Model,
    data: Measurements | Sequence[Measurements],
    method: str | None = None,
    *,
    values: PerRun | None = None,
    sd: PerRun | None = None,
    noise: PerRun | None = None,
    sensor_sd: PerRun | None = None,
    **options: Any,
) -> Estimates:
    """Run a method many times: on several records of the same times, or on variants of a model.

    ``values``, ``sd``, ``noise`` and ``sensor_sd`` are those of ``Model.variant``, with a number
    for each run. The Kalman filters do the runs side by side, in vector lanes and threads.
    """
    sets = [data] if isinstance(data, Measurements) else data
    if not isinstance(model, Model) or not isinstance(sets, Sequence) or not len(sets):
        raise InputError("estimate_many takes a model, then Measurements or a list of them.")
    _check_alike(model, sets)
    variants, runs = _variants(len(sets), values, sd, noise, sensor_sd)
    first = sets[0]
    choice = chosen(model, method, options, first.model_settings, first.estimator_settings)
    rows, samples, own = _rows_by_run(choice.method, sets)
    if not fits_one_kernel(choice.method, variants):
        return _one_by_one(choice, sets, variants, runs)
    track, failures = _run_variants(choice.method, rows, samples, variants, runs)
    series = {kind: getattr(track, kind) for kind in SERIES}
    if not own.all():
        series = {kind: {n: x[:, own] for n, x in one.items()} for kind, one in series.items()}
    ends = {run: (rows[0].time[failure.row], failure.reason) for run, failure in failures.items()}
    return _estimates(first.time, series, ends, runs)


def _estimates(
    time: Array, series: Mapping[str, Any], ends: Mapping[int, tuple[float, str]], runs: int
) -> Estimates:
    diverged_at = np.full(runs, np.nan)
    diverged_at[list(ends)] = [moment for moment, _ in ends.values()]
    reasons = {run: reason for run, (_, reason) in ends.items()}
    return Estimates(time=time, **series, diverged_at=diverged_at, failures=reasons)


def _check_alike(model: Model, sets: Sequence[Measurements]) -> None:
    first = sets[0]
    for run, data in enumerate(sets):
        if not isinstance(data, Measurements) or not len(data.time):
            raise InputError(f"The records of run {run} are not Measurements with rows in them.")
        if data.time_unit and model.time_unit and data.time_unit != model.time_unit:
            raise InputError(
                f"The records of run {run} count time in {data.time_unit}, but the model in "
                f"{model.time_unit}. Read them with this model."
            )
        same_times = data.time is first.time or data.time.tobytes() == first.time.tobytes()
        if not same_times or data.model_settings != first.model_settings:
            raise InputError(
                f"The records of run {run} differ from the first in their times or plant file. "
                "Give all the same times, with empty cells where a run has no sample."
            )


def _variants(sets: int, *tables: PerRun | None) -> tuple[Variants, int]:
    arrays: list[dict[str, Array]] = [{} for _ in tables]
    runs = sets
    for table, converted in zip(tables, arrays, strict=True):
        for name, given in (table or {}).items():
            try:
                numbers = np.atleast_1d(np.asarray(given, dtype=float))
            except (TypeError, ValueError):
                numbers = np.array([np.nan])
            if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
                raise InputError(f"Give {name} as a list of finite numbers, one for each run.")
            if runs > 1 and len(numbers) not in (1, runs):
                raise InputError(f"{name} has {len(numbers)} numbers, but there are {runs} runs.")
            runs = max(runs, len(numbers))
            converted[str(name)] = numbers
    spread = ({name: np.broadcast_to(x, runs) for name, x in table.items()} for table in arrays)
    return Variants(*spread), runs


def _rows_by_run(method: Method, sets: Sequence[Measurements]) -> tuple[list[Rows], Array, Any]:
    """Return each run's times and inputs, one object where they agree, and all runs' samples."""
    system = method.system
    rows, own = rows_of(system, sets[0])
    outputs = np.full((len(sets), *rows.outputs.shape), np.nan)
    gap = np.full(len(sets[0].time), np.nan)
    for column, output in enumerate(system.outputs):
        outputs[:, own, column] = [data.outputs.get(output.name, gap) for data in sets]
    found = []
    for index, data in enumerate(sets):
        if index == 0 or not _same_inputs(data, sets[index - 1]):
            check_first_inputs(system, records_of(system, data), data)
            rows = rows_of(system, data)[0]
        found.append(rows)
    return found, outputs, own


def _same_inputs(one: Measurements, other: Measurements) -> bool:
    return one.inputs.keys() == other.inputs.keys() and all(
        values is other.inputs[name] or values.tobytes() == other.inputs[name].tobytes()
        for name, values in one.inputs.items()
    )


def _one_by_one(
    choice: Choice, sets: Sequence[Measurements], variants: Variants, runs: int
) -> Estimates:
    tracks, ends = [], {}
    method = choice.method
    for run in range(runs):
        if any(vars(variants).values()):
            model = choice.method.model.variant(**variants.of_run(run))
            method = build_method(model, choice.name, **choice.options)
        rows, own = rows_of(method.system, sets[run % len(sets)])
        track = method.advance(method.start(rows[:1]), rows)[1]
        if track.failure:
            ends[run] = rows.time[track.failure.row], track.failure.reason
            track = padded(track, len(rows))
        tracks.append((track, own))
    series = {
        kind: {
            name: np.array([getattr(track, kind)[name][own] for track, own in tracks])
            for name in getattr(tracks[0][0], kind)
        }
        for kind in SERIES
    }
    return _estimates(sets[0].time, series, ends, runs)


def fits_one_kernel(method: Method, variants: Variants) -> bool:
    """Return whether the variants differ only in numbers that a filter takes at run time."""
    if not isinstance(method, KalmanFilter):
        return False
    system, levels = method.levels.system, method.levels
    states = {state.name for state in system.states}
    settable = {*states, *levels.inputs, *(symbol.name for symbol in system.parameters)}
    gains = {(n.target.name, n.source): n.gain for n in system.noise}
    sources = [noise.source for noise in system.noise]
    plain_noise = {
        name
        for name, found in levels.noise.items()
        if [gains.get((name, name))] == found and sources.count(name) == 1
    }
    declared_sd = {output.name for output in method.system.outputs if output.sd is not None}
    plain_sensors = {o.name for o in system.outputs if o.sd == levels.sensors[o.name]} & declared_sd
    changed = {*variants.values, *variants.sd}
    return (
        variants.values.keys() <= settable - {s.name for s in system.structural_zeros}
        and variants.sd.keys() <= states
        and variants.noise.keys() <= plain_noise
        and variants.sensor_sd.keys() <= plain_sensors
        and (not changed or _starts_stand_alone(method, changed))
    )


def _starts_stand_alone(method: KalmanFilter, changed: set[str]) -> bool:
    """Return whether each state has a start of its own, and nothing else follows what changes."""
    system = method.levels.system
    states = {state.name for state in system.states}
    dependent = {symbol.name for symbol in system.dependent_parameters}
    for name, quantity in method.model._contents.quantities.items():
        parts: list[sp.Expr | None] = [quantity.value, quantity.sd]
        if name in states and None in parts:
            return False
        if quantity.role == "variable" and name not in states and quantity.value is not None:
            return False
        # The times at which a signal jumps may depend on parameters too.
        used = {s.name for part in parts if part is not None for s in part.free_symbols}
        if name not in dependent and used & (changed | dependent):
            return False
    timed = (e.residual for e in system.equations if e.residual.has(t))
    clocked = {symbol.name for residual in timed for symbol in residual.free_symbols} - states
    return (
        not system.initial_equations
        and states <= system.quantities.keys()
        and (clocked.isdisjoint(changed | dependent))
    )


def _run_variants(
    method: Method, rows: Sequence[Rows], samples: Array, variants: Variants, runs: int
) -> tuple[Track, dict[int, Failure]]:
    """Do runs side by side, where ``fits_one_kernel`` holds. ``rows`` has one entry, or ``runs``.

    The track has a row for each run, with NaN from a failure on. The failures are by run.
    """
    assert isinstance(method, KalmanFilter)
    _check_ranges(method, variants)
    constants = np.tile(method.constants, (runs, 1))
    levels, parameters = method.levels, method.functions.parameters
    places = {symbol.name: index for index, symbol in enumerate(parameters)}
    places |= {name: parameters.index(symbol) for name, symbol in levels.inputs.items()}
    for name in variants.values.keys() & places.keys():
        constants[:, places[name]] = variants.values[name]
    for name, numbers in variants.noise.items():
        constants[:, parameters.index(levels.noise[name][0])] = numbers
    for name, numbers in variants.sensor_sd.items():
        constants[:, parameters.index(levels.sensors[name])] = numbers
    table = method.table(rows[0]) if len(rows) == 1 else _tables(method, rows, samples)
    states = _first_states(method, rows, variants, runs)
    outputs = method.step.kernel.run_many(states, constants, table)[1]
    failures = {}
    for run in np.flatnonzero(outputs[:, -1, -1]).tolist():
        failure = first_failure(outputs[run, :, -1])
        assert failure is not None
        failures[run] = Failure(*failure)
        outputs[run, failure[0] :] = np.nan
    return method.track(outputs), failures


def _tables(method: KalmanFilter, rows: Sequence[Rows], samples: Array) -> Array:
    # A sensor needs a noise level if any run has a sample of it.
    anywhere = np.fmax.reduce(samples)
    distinct = {id(part): part for part in rows}
    shared = {key: method.table(replace(part, outputs=anywhere)) for key, part in distinct.items()}
    tables = np.array([shared[id(part)] for part in rows])
    tables[:, :, tables.shape[2] - samples.shape[2] :] = samples
    return tables


def _check_ranges(method: KalmanFilter, variants: Variants) -> None:
    system = method.levels.system
    limits = {name: bounds_of(system, [system.quantities[name].symbol]) for name in variants.values}
    for kind, table in vars(variants).items():
        for name, numbers in table.items():
            lower, upper = np.ravel(limits[name]) if kind == "values" else (0, np.inf)
            if (outside := np.flatnonzero((numbers < lower) | (numbers > upper))).size:
                raise InputError(
                    f"{kind} gives {name} the number {numbers[outside[0]]:g} in run {outside[0]}, "
                    f"but it must lie between {lower:g} and {upper:g}."
                )


def _first_states(
    method: KalmanFilter, rows: Sequence[Rows], variants: Variants, runs: int
) -> Array:
    keys = [part.inputs[0].tobytes() for part in rows]
    distinct = dict(zip(keys, rows, strict=True))
    starts = [method.first_point(part[:1]) for part in distinct.values()]
    order = {key: index for index, key in enumerate(distinct)}
    by_run = np.broadcast_to([order[key] for key in keys], runs)
    means, factors, anchors = (np.array(part)[by_run] for part in zip(*starts, strict=True))
    for index, state in enumerate(method.states):
        if state.name in variants.values:
            means[:, index] = variants.values[state.name]
        if state.name in variants.sd:
            factors[:, index, index] = variants.sd[state.name]
    return method.first_vectors(means, factors, anchors)
