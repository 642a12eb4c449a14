"""The sizes and the pace of a plant, from which default gains follow in any units."""

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np
import sympy as sp

from ...analysis.observers.balances import Balances
from ...analysis.plant_signs import least_pace, scenario_times
from ...arrays import Array
from ...codegen.calling import call_rows
from ...codegen.functions import functions_of
from ...errors import InputError, SymobsError
from ...model.calculus import differentiate, t
from ...simulation.start import consistent_start
from ..method import Rows
from .recurrence import parameter_values

# Inputs are averaged over this many times.
_TIMES = 2000
# A sum of terms that cancel at the start is taken to reach this share of them.
_LEAST_SHARE = 0.02


class Typical:
    """The model's starts and mean inputs. The first row fills in what the model leaves at zero.

    ``vector`` holds all of it, so that a resumed run has the gains that it began with.
    """

    def __init__(self, balances: Balances, vector: Array) -> None:
        self.balances, self.vector = balances, vector
        quantities = _quantities(balances)
        time, starts, levels, self.inputs = np.split(vector, np.cumsum([1, *[len(quantities)] * 2]))
        self.time = float(time[0])
        self.starts = dict(zip(quantities, starts.tolist(), strict=True))
        point = dict(zip(quantities, levels.tolist(), strict=True))
        point |= dict.fromkeys(balances.signals, 0.0) | {t: self.time}
        point |= dict(zip(balances.system.inputs, self.inputs.tolist(), strict=True))
        self._point = balances.values | {s: sp.Float(value) for s, value in point.items()}
        if scenario := balances.system.scenario:
            for volume, rate in balances.volumes.items():
                self._point[volume] += max(self.value(rate), 0) * scenario.until / 2
        for law, value in balances.laws.items():
            self._point[law] = sp.Float(self.value(value))
        for output in balances.system.outputs:
            reading = self.value(balances.inline(output.expression))
            self._point[balances.readings[output.name]] = sp.Float(reading)

    def value(self, expression: sp.Expr) -> float:
        """Return 0 where the model does not give enough to tell."""
        return _number(expression, self._point)

    def first(self, law: sp.Symbol) -> float:
        """Return the value of a law at the starts."""
        point = self._point | {x: sp.Float(start) for x, start in self.starts.items()}
        for symbol, value in self.balances.laws.items():
            point[symbol] = sp.Float(_number(value, point))
        return float(point[law])

    def size(self, expression: sp.Expr) -> float:
        """Add up the sizes of the terms, so that none cancels another."""
        return sum(abs(self.value(term)) for term in sp.Add.make_args(sp.expand_mul(expression)))

    def gain(self, coefficient: sp.Expr) -> float:
        """Return the size of a coefficient whose terms may cancel, as two temperatures do."""
        return max(abs(self.value(coefficient)), _LEAST_SHARE * self.size(coefficient))

    def sensor_sd(self, symbol: sp.Symbol) -> float:
        """Return the noise of a measured quantity or a reading, or 0 if the model gives none."""
        balances = self.balances
        signal = balances.measured.get(symbol, symbol)
        return math.hypot(
            *(
                self.value(signal.diff(balances.readings[y.name]) * balances.inline(y.sd))
                for y in balances.system.outputs
                if y.sd is not None
            )
        )

    def pace(self, states: Iterable[sp.Symbol]) -> float:
        """Return the rate at which some states renew themselves: by flows, or else by kinetics."""
        rates = self.balances.rates
        own = [x for x in states if x in rates]
        pace = (
            _mean(self.size(rates[x].get(x, sp.S.Zero)) for x in own)
            or _mean(self._kinetic_pace(x) for x in own)
            or self._overall_pace
        )
        return max(pace, rounded(least_pace(self.balances.system))) or 1.0

    def _kinetic_pace(self, x: sp.Symbol) -> float:
        rate = sp.Add(*(c * term for term, c in self.balances.rates[x].items()))
        return self.size(differentiate(rate, x))

    @cached_property
    def _overall_pace(self) -> float:
        rates = self.balances.rates
        turnover = (
            sum(self.size(c * term) for term, c in form.items()) / size
            for x, form in rates.items()
            if (size := self.size(x))
        )
        return _mean(map(self._kinetic_pace, rates)) or _mean(turnover)


def rounded(value: float) -> float:
    """Keep two digits, so that gains read well."""
    return float(f"{value:.2g}")


def _mean(values: Iterable[float]) -> float:
    logarithms = [math.log(value) for value in values if value > 0]
    return rounded(math.exp(sum(logarithms) / len(logarithms))) if logarithms else 0.0


def _number(expression: sp.Expr | None, point: dict[sp.Symbol, sp.Expr]) -> float:
    with suppress(TypeError, ValueError, ZeroDivisionError):
        if expression is not None and math.isfinite(value := float(expression.xreplace(point))):
            return value
    return 0.0


def _quantities(balances: Balances) -> tuple[sp.Symbol, ...]:
    return (*balances.system.states, *balances.system.algebraics, *balances.held)


def typical_vector(balances: Balances, first: Rows | None) -> Array:
    """Return the vector of a ``Typical``, from the model alone if there is no row yet."""
    system = balances.system
    time = 0.0 if first is None else float(first.time[0])
    given = np.full(len(system.inputs), np.nan) if first is None else first.inputs[0]
    inputs = _mean_inputs(balances)
    inputs = np.where(inputs != 0, inputs, np.nan_to_num(np.abs(given)))
    starts = _starts(balances, time, given, running=first is not None)
    point = {**balances.values, t: sp.Float(time)}
    if first is not None:
        samples = zip(balances.readings.values(), first.outputs[0], strict=True)
        point |= {reading: sp.Float(sample) for reading, sample in samples}
    levels = []
    for x, start in starts.items():
        level = start or _number(balances.measured.get(x), point)
        sd = _number(system.quantity(x).sd, point)
        levels.append(level if abs(level) >= sd or (level and x in balances.measured) else sd)
    return np.concatenate([[time], list(starts.values()), levels, inputs])


def _mean_inputs(balances: Balances) -> Array:
    system = balances.system
    if "mean inputs" not in system.derived:
        functions = functions_of(system)
        times = np.array(scenario_times(system, _TIMES))
        function = functions.function("inputs", functions.vector(system.inputs))
        states = np.zeros(len(system.states)), np.zeros(len(system.algebraics))
        known = functions.own_signals(), parameter_values(balances)
        values = np.nan_to_num(call_rows(function, len(times), times, times, *states, *known)[0])
        system.derived["mean inputs"] = np.abs(values).mean(axis=0) * np.sign(
            values.sum(axis=0) + 1e-300
        )
    means: Array = system.derived["mean inputs"]
    return means


def _starts(
    balances: Balances, time: float, given: Array, *, running: bool
) -> dict[sp.Symbol, float]:
    """Return the consistent start. An observer can do without: it then starts from zero."""
    system = balances.system
    point = {**system.nominal_values, t: sp.Float(time)}
    declared = {x: system.quantity(x) for x in _quantities(balances)}
    starts = {x: _number(q.value, point) or q.guess or 0.0 for x, q in declared.items()}
    unstated = [x for x in system.states if declared[x].value is None]
    if unstated or system.algebraics:
        u = np.concatenate([given, np.full(len(system.unknown_inputs), np.nan)])
        with suppress(SymobsError):
            start = consistent_start(functions_of(system), time, u, parameter_values(balances))
            found = zip((*system.states, *system.algebraics), [*start.x, *start.z], strict=True)
            starts |= {x: float(value) for x, value in found if math.isfinite(value)}
    for volume in balances.volumes.keys() - balances.measured.keys():
        if running and not starts[volume]:
            raise InputError(
                f"No sensor gives {volume}, so the observer needs its start. Give one."
            )
    return starts
