"""The modelling language: the declarations that a model and each of its components offer."""

import math
import re
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import FrameType
from typing import Any, TypeAlias

import sympy as sp

from ..errors import InputError, did_you_mean, listing
from .calculus import ordered, split_derivative, t
from .declarations import Equation, InitialEquation, Noise, Output, Quantity, Role, Scenario
from .exact import exact

Value: TypeAlias = sp.Expr | float
Bounds = tuple[float | None, float | None]


@dataclass
class Contents:
    """Everything declared so far. A model and its components share one."""

    quantities: dict[str, Quantity] = field(default_factory=dict)
    equations: list[Equation] = field(default_factory=list)
    initial_equations: list[InitialEquation] = field(default_factory=list)
    outputs: dict[str, Output] = field(default_factory=dict)
    noise: list[Noise] = field(default_factory=list)
    # Each port that is not connected yet, with the advice to give if it never is.
    open_ports: dict[str, str] = field(default_factory=dict)
    scenario: Scenario | None = None
    # What needs no check of its units, which spares a run the loading of pint.
    checked: frozenset[Equation | Output] = frozenset()
    # What was derived from the contents. Any new declaration empties it.
    derived: dict[object, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        # A model sent to a worker leaves its generated code behind.
        return vars(self) | {"derived": {}}

    def copy(self) -> "Contents":
        return Contents(
            dict(self.quantities),
            list(self.equations),
            list(self.initial_equations),
            dict(self.outputs),
            list(self.noise),
            dict(self.open_ports),
            self.scenario,
            self.checked,
        )

    def quantity(self, name: str | sp.Symbol) -> Quantity:
        key = name.name if isinstance(name, sp.Symbol) else name
        if key not in self.quantities:
            raise InputError(
                f"The model declares no variable, input or parameter named {key}."
                + did_you_mean(key, self.quantities)
            )
        return self.quantities[key]

    def expression(self, value: object, what: str) -> sp.Expr:
        """Return an exact expression of declared names, with parameters' derivatives dropped."""
        expression = exact(value, what)
        if expression.has(sp.Derivative):
            raise InputError(f"{what} uses sympy's Derivative. Write der(x) for a time derivative.")
        zeros = {}
        for symbol in expression.free_symbols - {t}:
            base, order = split_derivative(symbol)
            declared = self.quantities.get(base.name)
            if declared is None or declared.symbol != base:
                raise InputError(
                    f"{what} uses {base}, which this model did not declare. Use the symbols that "
                    "variable(), input(), unknown_input() and parameter() return, and symobs.t "
                    "for time."
                )
            if order and declared.is_parameter:
                zeros[symbol] = sp.S.Zero
        return expression.xreplace(zeros)

    def constant(self, value: object, what: str, *, of_time: bool = False) -> sp.Expr | None:
        """Return an optional expression of parameters, and of ``t`` where that is allowed."""
        if value is None:
            return None
        expression = self.expression(value, what)
        varying = [
            s
            for s in ordered(expression.free_symbols - ({t} if of_time else set()))
            if s.name not in self.quantities or not self.quantities[s.name].is_parameter
        ]
        if varying:
            raise InputError(
                f"{what} may use numbers{', t' if of_time else ''} and parameters, but not "
                f"{listing(varying)}. Declare a variable and give it an equation instead."
            )
        return expression

    def level(self, value: object, what: str) -> sp.Expr:
        """Return a noise level."""
        expression = self.expression(value, what)
        if expression.is_negative:
            raise InputError(f"{what} cannot be negative, but it is {float(expression):g}.")
        return expression

    def store(self, quantity: Quantity) -> None:
        """Add or replace a quantity whose value and sd have not been checked yet."""
        name, role = quantity.name, quantity.role
        what = f"The {'start' if role == 'variable' else 'value'} of {name}"
        value = self.constant(quantity.value, what, of_time=role in ("input", "unknown_input"))
        sd = self.constant(quantity.sd, f"The sd of {name}")
        if sd is not None:
            self.level(sd, f"The sd of {name}")
        if value is not None and value.is_number:
            _check_within(float(value), quantity, what)
        if quantity.guess is not None:
            _check_within(quantity.guess, quantity, f"The guess of {name}")
        self.quantities[name] = replace(quantity, value=value, sd=sd)
        self.derived.clear()


class Scope:
    """Declarations under a common prefix: a whole model, or one component of it."""

    def __init__(self, contents: Contents, prefix: str = "") -> None:
        self._contents = contents
        self._prefix = prefix

    def __getitem__(self, name: str) -> sp.Symbol:
        """Return the symbol of a declared variable, input or parameter."""
        return self._contents.quantity(self._prefix + name).symbol

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._contents.quantities

    def variable(
        self,
        name: str,
        start: Value | None = None,
        *,
        sd: Value | None = None,
        guess: float | None = None,
        positive: bool = False,
        bounds: Bounds | None = None,
        prefer_state: bool = False,
        unit: str | None = None,
        description: str = "",
        latex: str | None = None,
    ) -> sp.Symbol:
        """Declare a function of time that the equations determine.

        ``start`` is imposed, and ``sd`` is its uncertainty. A ``guess`` only seeds the solver;
        with ``positive`` and ``bounds`` it picks the root of an implicit equation. Where
        constraints leave a choice of states, ``prefer_state`` keeps this variable as one.
        """
        if guess is not None:
            guess = number(guess, f"The guess of {name}")
        labels = (unit, description, latex)
        return self._declare(
            name, "variable", start, sd, positive, bounds, labels, guess, prefer_state
        )

    def input(
        self,
        name: str,
        value: Value | None = None,
        *,
        positive: bool = False,
        unit: str | None = None,
        description: str = "",
        latex: str | None = None,
    ) -> sp.Symbol:
        """Declare a known signal: a number or an expression of ``t``. A data column replaces it."""
        return self._declare(name, "input", value, None, positive, None, (unit, description, latex))

    def unknown_input(
        self,
        name: str,
        value: Value | None = None,
        *,
        sd: Value | None = None,
        positive: bool = False,
        bounds: Bounds | None = None,
        unit: str | None = None,
        description: str = "",
        latex: str | None = None,
    ) -> sp.Symbol:
        """Declare a signal that nobody measures.

        It is simulated with ``value``. Estimators start from its first value, give or take ``sd``.
        """
        labels = (unit, description, latex)
        return self._declare(name, "unknown_input", value, sd, positive, bounds, labels)

    def parameter(
        self,
        name: str,
        value: Value | None = None,
        *,
        known: bool = True,
        sd: Value | None = None,
        positive: bool = False,
        bounds: Bounds | None = None,
        unit: str | None = None,
        description: str = "",
        latex: str | None = None,
    ) -> sp.Symbol:
        """Declare a constant. With ``known=False`` it is analysed and estimated with the states."""
        role: Role = "parameter" if known else "unknown_parameter"
        return self._declare(name, role, value, sd, positive, bounds, (unit, description, latex))

    def equation(self, lhs: Value, rhs: Value = 0, *, name: str | None = None) -> None:
        """State that two expressions are equal. A ``name`` lets a variant leave it out."""
        self._contents.equations.append(self._equation(lhs, rhs, name))
        self._contents.derived.clear()

    def initial(self, lhs: Value, rhs: Value = 0, *, sd: Value | None = None) -> None:
        """State an equation for the start only, such as ``initial(der(x), 0)``."""
        equation = self._equation(lhs, rhs, None)
        level = self._contents.constant(sd, f"The sd of the initial equation {equation}")
        self._contents.initial_equations.append(InitialEquation(equation, level))
        self._contents.derived.clear()

    def noise(self, target: sp.Symbol, gain: Value, *, source: str | None = None) -> None:
        """Add ``gain * dW`` to the change of a state, an unknown input or an unknown parameter.

        Calls that name the same ``source`` share one Wiener process.
        """
        contents = self._contents
        if not isinstance(target, sp.Symbol):
            raise InputError(f"noise() takes a declared symbol first, not {target!r}.")
        role = contents.quantity(split_derivative(target)[0]).role
        if role in ("input", "parameter"):
            raise InputError(
                f"{target} is a known {role}, so it cannot have noise. Declare it with "
                "unknown_input() to let it drift."
            )
        process = target.name if source is None else self._prefix + source
        if any(n.target == target and n.source == process for n in contents.noise):
            raise InputError(
                f"{target} already has noise. Name another source= to add a second process, or "
                "change the level with model.variant(noise=...)."
            )
        level = contents.expression(gain, f"The noise of {target}")
        contents.noise.append(Noise(target, level, process))
        contents.derived.clear()

    def output(
        self,
        name: str,
        expression: Value | None = None,
        *,
        sd: Value | None = None,
        every: float | None = None,
        unit: str | None = None,
        description: str = "",
        latex: str | None = None,
    ) -> sp.Expr:
        """Declare a sensor of an expression, or of the variable of the same name.

        ``sd`` is the noise of one sample: a number or an expression. ``every`` is the sampling
        period in simulated records, where it differs from the scenario's step.
        """
        contents, full = self._contents, self._full_name(name)
        if full in contents.outputs:
            raise InputError(f"The output {full} is declared twice.")
        measured = contents.expression(
            self[name] if expression is None else expression, f"The output {full}"
        )
        namesake = contents.quantities.get(full)
        if namesake and (measured != namesake.symbol or namesake.role == "input"):
            raise InputError(
                f"The output {full} has the name of a declared {namesake.role.replace('_', ' ')}. "
                "It may share only the name of the unknown that it measures: give it another."
            )
        if measured.is_Symbol and (seen := contents.quantities.get(measured.name)):
            unit, description = unit or seen.unit, description or seen.description
        contents.outputs[full] = Output(
            full,
            measured,
            None if sd is None else contents.level(sd, f"The sd of the output {full}"),
            None if every is None else duration(every, f"The sampling period of {full}"),
            unit,
            description,
            latex or (namesake.latex if namesake else None),
        )
        contents.derived.clear()
        return measured

    def _full_name(self, name: str) -> str:
        if not isinstance(name, str):
            raise InputError(f'A declaration begins with a name in quotes, as in "{name}".')
        if not name or name != name.strip() or not name.isprintable():
            raise InputError(
                f"A name is printable text with no space at either end, which {name!r} is not."
            )
        full = self._prefix + name
        if full in ("t", "time") or re.search(r"^der\(|, \d+$", full):
            raise InputError(f"The name {full} is kept for time and derivatives: choose another.")
        return full

    def _declare(
        self,
        name: str,
        role: Role,
        value: Value | None,
        sd: Value | None,
        positive: bool,
        bounds: Bounds | None,
        labels: tuple[str | None, str, str | None],
        guess: float | None = None,
        prefer_state: bool = False,
    ) -> sp.Symbol:
        full = self._full_name(name)
        if full in self._contents.quantities or full in self._contents.outputs:
            raise InputError(f"The name {full} is declared twice. Give each quantity its own name.")
        lower, upper = _limits(full, positive, bounds)
        quantity = Quantity(full, role, value, sd, guess, lower, upper, prefer_state, *labels)
        self._contents.store(quantity)
        return quantity.symbol

    def _equation(self, lhs: Value, rhs: Value, name: str | None) -> Equation:
        if isinstance(lhs, sp.Eq) and rhs == 0:
            lhs, rhs = lhs.args
        place = _calling_line()
        what = f"A side of the equation at {place}" if place else "A side of an equation"
        sides = [self._contents.expression(side, what) for side in (lhs, rhs)]
        return Equation(sides[0], sides[1], None if name is None else self._prefix + name, place)


def number(value: object, what: str) -> float:
    expression = exact(value, what)
    if not expression.is_number:
        raise InputError(f"{what} must be a number, not {expression}.")
    return value if isinstance(value, float) else float(expression)


def duration(value: object, what: str) -> float:
    length = number(value, what)
    if length <= 0:
        raise InputError(f"{what} must be above zero, but it is {length:g}.")
    return length


def _limits(name: str, positive: bool, bounds: Bounds | None) -> tuple[float, float]:
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise InputError(f"The bounds of {name} must be a pair (lower, upper), not {bounds!r}.")
    lower, upper = (
        default if limit in (None, default) else number(limit, f"A bound of {name}")
        for limit, default in zip(bounds or (None, None), (-math.inf, math.inf), strict=True)
    )
    lower = max(lower, 0.0) if positive else lower
    if lower >= upper:
        raise InputError(f"The lower bound of {name}, {lower:g}, is not below its upper bound.")
    return lower, upper


def _check_within(value: float, quantity: Quantity, what: str) -> None:
    if not quantity.lower <= value <= quantity.upper:
        raise InputError(
            f"{what} is {value:g}, but {quantity.name} is declared to lie between "
            f"{quantity.lower:g} and {quantity.upper:g}."
        )


def _calling_line() -> str:
    """Return the first line outside this folder that led here: the user's own."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name} line {frame.f_lineno}" if frame else ""
