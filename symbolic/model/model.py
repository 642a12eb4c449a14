"""The Model, and variants of it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import sympy as sp

from ..display import Displayable
from ..errors import InputError, counted, did_you_mean
from .components import Component
from .declarations import Role, Scenario
from .scope import Contents, Scope, Value, duration

Name: TypeAlias = str | sp.Symbol

_MADE_KNOWN: dict[Role, Role] = {"unknown_input": "input", "unknown_parameter": "parameter"}
_MADE_UNKNOWN: dict[Role, Role] = {
    "variable": "unknown_input",
    "input": "unknown_input",
    "parameter": "unknown_parameter",
}


class Model(Component, Displayable):
    """Two-sided equations, in any order, with the quantities and sensors that they use."""

    def __init__(
        self, name: str = "model", *, time_unit: str | None = None, description: str = ""
    ) -> None:
        Scope.__init__(self, Contents())
        self.name = str(name)
        self.time_unit = time_unit
        self.description = description

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {counted(len(self._contents.equations), 'equation')}>"

    def scenario(self, *, until: float, step: float) -> None:
        """Set the length and the sampling period of the run that stands for normal operation."""
        self._contents.scenario = Scenario(
            duration(until, "The end of the scenario"), duration(step, "The step of the scenario")
        )
        self._contents.derived.clear()

    def variant(
        self,
        name: str | None = None,
        *,
        values: Mapping[Name, Value] | None = None,
        sd: Mapping[Name, Value] | None = None,
        noise: Mapping[Name, Value] | None = None,
        sensor_sd: Mapping[Name, Value] | None = None,
        known: Iterable[Name] = (),
        unknown: Iterable[Name] = (),
        measure: Iterable[Name] | None = None,
        without: Iterable[str] = (),
    ) -> "Model":
        """Return a changed model that takes further declarations. This one stays as it is.

        ``values`` sets parameters, inputs and starts, and ``sd`` their uncertainties. ``noise``
        replaces process noise, and ``sensor_sd`` the noise of outputs. ``known`` and ``unknown``
        move parameters and inputs between the two kinds; a variable made unknown becomes an
        unknown input, so leave out its equation too. ``measure`` lists the sensors to have:
        outputs, or variables to measure directly. ``without`` names equations to leave out.
        """
        changed = Model(name or self.name, time_unit=self.time_unit, description=self.description)
        contents = changed._contents = self._contents.copy()
        for equation_name in names_in(without):
            changed._drop_equation(equation_name)
        changed._change_roles(known, _MADE_KNOWN)
        changed._change_roles(unknown, _MADE_UNKNOWN)
        for key, value in (values or {}).items():
            contents.store(replace(contents.quantity(key), value=value))
        for key, level in (sd or {}).items():
            contents.store(replace(contents.quantity(key), sd=level))
        for key, gain in (noise or {}).items():
            target = contents.quantity(key).symbol
            contents.noise = [entry for entry in contents.noise if entry.target != target]
            changed.noise(target, gain)
        if measure is not None:
            changed._keep_sensors(names_in(measure))
        for key, level in (sensor_sd or {}).items():
            changed._set_sensor_sd(str(key), level)
        return changed

    def _drop_equation(self, name: str) -> None:
        equations = self._contents.equations
        names = [equation.name for equation in equations if equation.name]
        if name not in names:
            raise InputError(
                f"No equation is named {name}. Name one with equation(..., name=...)."
                + did_you_mean(name, names)
            )
        equations[:] = [equation for equation in equations if equation.name != name]

    def _change_roles(self, names: Iterable[Name], roles: Mapping[Role, Role]) -> None:
        contents = self._contents
        for name in names_in(names):
            quantity = contents.quantity(name)
            role = roles.get(quantity.role, quantity.role)
            contents.quantities[name] = replace(quantity, role=role)
            if role in ("input", "parameter"):
                contents.noise = [n for n in contents.noise if n.target != quantity.symbol]
            if role == "input":
                contents.outputs.pop(name, None)

    def _keep_sensors(self, names: list[str]) -> None:
        contents = self._contents
        for name in names:
            if name not in contents.outputs and name not in contents.quantities:
                raise InputError(
                    f"{name} cannot be measured: the model has no output or variable of that name."
                    + did_you_mean(name, [*contents.outputs, *contents.quantities])
                )
            if name not in contents.outputs:
                self.output(name)
        contents.outputs = {name: contents.outputs[name] for name in names}

    def _set_sensor_sd(self, name: str, level: Value) -> None:
        outputs = self._contents.outputs
        if name not in outputs:
            raise InputError(f"The model has no output named {name}.{did_you_mean(name, outputs)}")
        sd = self._contents.level(level, f"The sd of the output {name}")
        outputs[name] = replace(outputs[name], sd=sd)


def names_in(names: Name | Iterable[Name]) -> list[str]:
    """Return the names of one or several symbols or strings."""
    return [str(name) for name in ([names] if isinstance(names, str | sp.Symbol) else names)]
