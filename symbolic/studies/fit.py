"""Noise levels and parameters by maximum likelihood of the innovations."""

import math
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import combinations
from typing import Any

import numpy as np
import sympy as sp

from ..analysis.observability.verdicts import observability
from ..data.measurements import Measurements
from ..data.model_settings import adjusted, mark_adjusted
from ..errors import ComputationError, InputError, SymobsError, did_you_mean, listing
from ..estimators.kalman.base import KalmanFilter
from ..estimators.options import choice
from ..estimators.plant_options import chosen
from ..estimators.rows import check_first_inputs, check_records, records_of, rows_of
from ..model.calculus import t
from ..model.model import Model, Name, names_in
from ..structure.build import system_of
from ..structure.system import System
from .fit_result import Fit, Fitted, fit_result
from .likelihood import Coordinate, Likelihood
from .maximising import Optimum, maximise

# An interval that spans more than this factor, or this many times the start, says nothing.
_USELESS_WIDTH = 100
_ENTANGLED = 0.995


def fit(
    model: Model,
    data: Measurements,
    *,
    parameters: Iterable[Name] | None = None,
    noise: Iterable[Name] | None = None,
    sensors: Iterable[Name] | None = None,
    before: float | str | datetime | None = None,
    method: str | None = None,
    **options: Any,
) -> Fit:
    """Find the parameters and noise levels under which a filter forecasts the records best.

    By default that is every constant unknown parameter, every process noise, and the noise of
    every sensor with data. Each list narrows its kind, and an empty one leaves it as it is. A level
    that is an expression is scaled as a whole. Only the rows ``before`` a time or date are used.
    """
    if not isinstance(model, Model):
        raise InputError("fit takes the model first: fit(symobs.load(...), data).")
    check_records(data, model.time_unit)
    if method is None:
        method = "ukf" if data.estimator_settings.get("method") == "ukf" else "ekf"
    choice(method, "The method of a fit", ("ekf", "ukf"))
    records = data if before is None else data.before(before)
    plant = adjusted(model, data.model_settings)
    system = system_of(plant)
    wanted = _wanted(system, records, parameters, noise, sensors)
    starting = plant.variant(known=wanted["values"], **_first_levels(system, records, wanted))
    used = chosen(starting, method, options, {}, data.estimator_settings)
    kalman = used.method
    assert isinstance(kalman, KalmanFilter)
    check_first_inputs(kalman.system, records_of(kalman.system, records), records)
    rows = rows_of(kalman.system, records)[0]
    if failure := kalman.advance(kalman.start(rows[:1]), rows)[1].failure:
        raise ComputationError(
            f"With the values that the fit starts from, the filter diverged at "
            f"{records.label(rows.time[failure.row])}: {failure.reason}."
        )
    coordinates = list(_coordinates(kalman, wanted))
    optimum = maximise(Likelihood(kalman, rows, coordinates))
    found = [_fitted(kalman, c, optimum, index) for index, c in enumerate(coordinates)]
    result = starting.variant(**_settings(found))
    mark_adjusted(result, data.model_settings)
    warnings = [*used.warnings, *_structural_warnings(plant, records, wanted["values"])]
    warnings += _warnings(found, optimum)
    return fit_result(result, records, found, optimum, warnings, {"method": method, **options})


def _wanted(
    system: System,
    data: Measurements,
    parameters: Iterable[Name] | None,
    noise: Iterable[Name] | None,
    sensors: Iterable[Name] | None,
) -> dict[str, list[str]]:
    targets = [entry.target.name for entry in system.noise]
    sources = [entry.source for entry in system.noise]
    # A plant file holds one independent level for each declared name.
    plain = [
        entry.target.name
        for entry in system.noise
        if targets.count(entry.target.name) == sources.count(entry.source) == 1
        and entry.target.name in system.quantities
    ]
    unset = [s.name for s in system.unknown_inputs if s.name not in targets]
    silent = {entry.target.name for entry in system.noise if entry.gain == 0}
    constant = [s.name for s in system.unknown_parameters if s.name not in targets]
    measured = [name for name, values in data.outputs.items() if np.isfinite(values).any()]
    if not measured:
        raise InputError("The records hold no value of any output, so there is nothing to fit to.")
    exact = {output.name for output in system.outputs if output.sd == 0}
    unknowns = (*system.states, *system.unknown_inputs, *system.unknown_parameters)
    kinds = {
        "values": (parameters, constant, [*map(str, system.parameters), *constant], "parameter"),
        "noise": (
            noise,
            [name for name in (*plain, *unset) if name not in silent],
            [*plain, *(s.name for s in unknowns if s.name not in targets)],
            "state or unknown with a process noise of its own",
        ),
        "sensor_sd": (
            sensors,
            [n for n in measured if n not in exact],
            measured,
            "sensor with data",
        ),
    }
    wanted = {}
    for kind, (asked, default, possible, what) in kinds.items():
        wanted[kind] = list(dict.fromkeys(default if asked is None else names_in(asked)))
        for name in (name for name in wanted[kind] if name not in possible):
            raise InputError(
                f"{name} cannot be fitted: it is not a {what}.{did_you_mean(name, possible)}"
            )
    if not any(wanted.values()):
        raise InputError("Nothing is left to fit. Name a parameter, a noise or a sensor.")
    return wanted


def _first_levels(
    system: System, data: Measurements, wanted: dict[str, list[str]]
) -> dict[str, Any]:
    """Return a place to start from for each level that is missing or zero."""
    given = {entry.target.name for entry in system.noise if entry.gain != 0}
    span = float(data.time[-1] - data.time[0]) or 1.0
    noise = {}
    for name in set(wanted["noise"]) - given:
        quantity = system.quantities[name]
        sizes = [x.xreplace(system.nominal_values) for x in (quantity.sd, quantity.value) if x]
        noise[name] = max([abs(float(x.subs(t, 0))) for x in sizes] + [0]) / math.sqrt(span) or 1.0
    sensor_sd = {}
    for output in system.outputs:
        if output.name in wanted["sensor_sd"] and not output.sd:
            values = data.outputs[output.name][~np.isnan(data.outputs[output.name])]
            sensor_sd[output.name] = float(np.std(np.diff(values, append=values[-1]))) or 1.0
    return {"noise": noise, "sensor_sd": sensor_sd}


def _coordinates(kalman: KalmanFilter, wanted: dict[str, list[str]]) -> Iterator[Coordinate]:
    starts = dict(zip(kalman.functions.parameters, kalman.constants.tolist(), strict=False))
    for name in wanted["values"]:
        quantity = kalman.system.quantities[name]
        start = starts[quantity.symbol]
        if quantity.symbol in kalman.system.structural_zeros:
            raise InputError(f"{name} is zero, which changes the equations. Start it elsewhere.")
        logarithmic = quantity.positive and start > 0
        unit = None if logarithmic else max(abs(start), float(quantity.sd or 0)) / 2 or 1.0
        yield Coordinate(
            "values", name, quantity.symbol, start, unit, quantity.lower, quantity.upper
        )
    for name in wanted["noise"]:
        (level,) = kalman.levels.noise[name]
        yield Coordinate("noise", name, level, starts[level])
    for name in wanted["sensor_sd"]:
        level = kalman.levels.sensors[name]
        yield Coordinate("sensor_sd", name, level, starts[level])


def _fitted(kalman: KalmanFilter, coordinate: Coordinate, optimum: Optimum, index: int) -> Fitted:
    value, low, high = (
        coordinate.value(float(positions[index]))
        for positions in (optimum.position, optimum.low, optimum.high)
    )
    shape: sp.Expr = sp.S.One
    if coordinate.kind == "values":
        low, high = max(low, coordinate.lower), min(high, coordinate.upper)
    else:
        value, low, high = abs(value), abs(low), abs(high)
        system = kalman.levels.system
        levels = [entry.gain for entry in system.noise] + [o.sd for o in system.outputs]
        shape = (
            next(x for x in levels if x is not None and x.has(coordinate.symbol))
            / coordinate.symbol
        )
    width = optimum.high[index] - optimum.low[index]
    vague = not width < (
        math.log(_USELESS_WIDTH) if coordinate.unit is None else _USELESS_WIDTH / 10
    )
    if coordinate.kind != "values" and low == 0:
        vague = high > 1e100
    high = math.inf if high > 1e100 else high
    return Fitted(
        coordinate.kind, coordinate.name, value, low, high, not vague, coordinate.start, shape
    )


def _settings(found: list[Fitted]) -> dict[str, Any]:
    settings: dict[str, dict[str, sp.Expr]] = {}
    for entry in found:
        settings.setdefault(entry.kind, {})[entry.name] = entry.value * entry.shape
    return settings


def _structural_warnings(model: Model, data: Measurements, names: list[str]) -> Iterator[str]:
    if not names:
        return
    try:
        analysed = model.variant(unknown=names, measure=list(data.outputs))
        hidden = observability(analysed, unknown_inputs="constant").unobservable
    except SymobsError:
        return
    if lost := [name for name in names if name in hidden]:
        yield (
            f"{listing(lost)} is not identifiable from these sensors, whatever the data: other "
            "unknowns can make up for it. Its value rests on the starts and their sd alone."
        )


def _warnings(found: list[Fitted], optimum: Optimum) -> Iterator[str]:
    if not optimum.converged:
        yield (
            "The search did not converge, so these are only the best values that it found, and "
            "the intervals may be wrong. Fit fewer values, or start nearer to the answer."
        )
    if vague := [entry.label for entry in found if not entry.identifiable]:
        yield (
            f"Not identifiable from these records, or stopped at a bound: {listing(vague)}. Set "
            "such a value from other knowledge, and fit the rest."
        )
    for (i, first), (j, second) in combinations(enumerate(found), 2):
        bounded = all(
            e.identifiable and np.isfinite(optimum.low[k]) for k, e in ((i, first), (j, second))
        )
        if bounded and abs(optimum.correlation[i, j]) > _ENTANGLED:
            yield (
                f"The records hardly tell {first.label} from {second.label}: their errors "
                f"correlate at {optimum.correlation[i, j]:.3f}."
            )
