"""What is random in one run of a study: the true plant, its records, and the estimator's errors.

Each draw has its own stream, keyed by the seed, the run and the quantity's name. So a run does not
depend on the other runs, and all methods meet the same errors.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Array
from ..codegen.functions import functions_of
from ..data.measurements import Measurements
from ..errors import InputError, listing
from ..model.calculus import t
from ..model.declarations import Quantity
from ..model.exact import rational
from ..model.model import Model
from ..simulation.simulate import simulate
from ..simulation.start import surplus_starts
from ..simulation.trajectory import Trajectory
from ..structure.build import system_of
from .executors import random_stream

# Arguments of Model.variant, with numbers by name.
Changes = dict[str, dict[str, float]]
Vary = Callable[[int, np.random.Generator], Mapping[str, Mapping[Any, float]]]

_KINDS = ("values", "sd", "noise", "sensor_sd")
_PLANT, _METHOD, _START, _PARAMETER, _VARY = range(5)


@dataclass(frozen=True)
class Draws:
    truth: Model
    seed: int
    random_start: str = "plant"
    process_noise: bool = True
    first_sample: bool = True
    parameter_error: Mapping[str, float] = field(default_factory=dict)
    vary: Vary | None = None

    @property
    def plant_is_fixed(self) -> bool:
        return self.random_start != "plant" and not self._noisy

    @property
    def _noisy(self) -> bool:
        return self.process_noise and bool(system_of(self.truth).noise_sources)

    def path(self, run: int, time: Array, noise_step: float | None = None) -> Trajectory:
        """Simulate the plant. Its unknown inputs always follow their stated signals."""
        plant = self._random_plant(run) if self.random_start == "plant" else self.truth
        seed = self._seed(run, _PLANT)
        return simulate(plant, times=time, noise=self._noisy, noise_step=noise_step, seed=seed)

    def _random_plant(self, run: int) -> Model:
        plant = _without_surplus_starts(self.truth)
        starts = self._starts(plant, run, ("variable", "unknown_parameter"))
        plant = plant.variant(values=dict(starts))
        initials = plant._contents.initial_equations
        for index, initial in enumerate(initials):
            if initial.sd:
                error = initial.sd * rational(self._normal(run, _START, f"initial({index})"))
                equation = replace(initial.equation, rhs=initial.equation.rhs + error)
                initials[index] = replace(initial, equation=equation)
        return plant

    def records(self, run: int, path: Trajectory) -> Measurements:
        data = path.sample(seed=self._seed(run, _PLANT))
        if self.first_sample:
            return data
        return replace(data, outputs={n: np.append(np.nan, x[1:]) for n, x in data.outputs.items()})

    def method_seed(self, run: int) -> int:
        return self._seed(run, _METHOD)

    def changes(self, run: int, model: Model) -> Changes:
        """Return how an estimator's model is changed for a run."""
        values: dict[str, float] = {}
        if self.random_start == "estimator":
            values |= self._starts(model, run, ("variable", "unknown_parameter", "unknown_input"))
        for name, relative in self.parameter_error.items():
            if name in model:
                quantity = model._contents.quantity(name)
                value = _first_value(model, quantity.value)
                values[name] = _within(
                    quantity, value * (1 + relative * self._normal(run, _PARAMETER, name))
                )
        changes = self._varied(run)
        changes["values"] = values | changes.get("values", {})
        return {kind: table for kind, table in changes.items() if table}

    def _varied(self, run: int) -> Changes:
        given = {} if self.vary is None else self.vary(run, random_stream(self.seed, run, _VARY))
        if isinstance(given, Mapping) and given.keys() <= set(_KINDS):
            try:
                return {k: {str(n): float(x) for n, x in given[k].items()} for k in given}
            except (AttributeError, TypeError, ValueError):
                pass
        raise InputError(
            f"vary must return numbers by name under {listing(_KINDS, 'or')}, as in "
            f"{{'values': {{'k': 1.1}}}}, but it returned {given!r}."
        )

    def _starts(
        self, model: Model, run: int, roles: tuple[str, ...]
    ) -> Iterator[tuple[str, float]]:
        for name, quantity in model._contents.quantities.items():
            if quantity.role in roles and quantity.value is not None and quantity.sd:
                value, sd = (_first_value(model, x) for x in (quantity.value, quantity.sd))
                yield name, _within(quantity, value + sd * self._normal(run, _START, name))

    def _normal(self, run: int, purpose: int, name: str) -> float:
        return random_stream(self.seed, run, purpose, zlib.crc32(name.encode())).standard_normal()

    def _seed(self, run: int, purpose: int) -> int:
        return int(random_stream(self.seed, run, purpose).integers(2**63))


def _without_surplus_starts(model: Model) -> Model:
    """Turn the starts that follow from others into guesses, so that those others can be drawn."""
    system = system_of(model)
    if "without surplus starts" not in system.derived:
        loosened = model.variant()
        for variable in surplus_starts(functions_of(system)):
            quantity = loosened._contents.quantity(variable)
            guess = _first_value(model, quantity.value)
            loosened._contents.store(replace(quantity, value=None, guess=guess))
        system.derived["without surplus starts"] = loosened
    found: Model = system.derived["without surplus starts"]
    return found


def _first_value(model: Model, expression: sp.Expr) -> float:
    if not expression.is_number:
        system = system_of(model)
        expression = system.expand(expression).xreplace(system.nominal_values).subs(t, 0)
    if missing := sorted(map(str, expression.free_symbols)):
        raise InputError(f"No value is given for the parameter {listing(missing)}.")
    return float(expression)


def _within(quantity: Quantity, value: float) -> float:
    return float(min(max(value, quantity.lower), quantity.upper))


def true_series(path: Trajectory, name: str) -> Array:
    """Return the plant's values of a name, which may be one of its known parameters."""
    if name in path.values or name not in path.model:
        return path[name]
    return np.full(len(path.time), _first_value(path.model, path.model[name]))
