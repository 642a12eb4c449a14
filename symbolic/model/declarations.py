"""The immutable records that a Model is made of."""

import math
from dataclasses import dataclass, field
from typing import Literal

import sympy as sp

from .calculus import symbol_named

Role = Literal["variable", "input", "unknown_input", "parameter", "unknown_parameter"]


@dataclass(frozen=True)
class Quantity:
    """A declared name. ``value`` is a variable's start, or an input's or parameter's value."""

    name: str
    role: Role
    value: sp.Expr | None = None
    sd: sp.Expr | None = None
    guess: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    prefer_state: bool = False
    unit: str | None = None
    description: str = ""
    latex: str | None = None

    @property
    def symbol(self) -> sp.Symbol:
        return symbol_named(self.name)

    @property
    def positive(self) -> bool:
        """Whether it never goes below zero. It may reach zero."""
        return self.lower >= 0

    @property
    def is_parameter(self) -> bool:
        return self.role in ("parameter", "unknown_parameter")


@dataclass(frozen=True)
class Equation:
    """``lhs = rhs`` as the user wrote it. ``place`` is its file and line, for messages."""

    lhs: sp.Expr
    rhs: sp.Expr
    name: str | None = None
    place: str = field(default="", compare=False)

    @property
    def residual(self) -> sp.Expr:
        return self.lhs - self.rhs

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.name, self.place) if part)
        return f"{self.lhs} = {self.rhs}" + (f"   [{where}]" if where else "")


@dataclass(frozen=True)
class InitialEquation:
    """An equation that holds at the start, to within ``sd`` for an estimator."""

    equation: Equation
    sd: sp.Expr | None = None


@dataclass(frozen=True)
class Output:
    """A sensor. ``every`` is its sampling period in the model's scenario."""

    name: str
    expression: sp.Expr
    sd: sp.Expr | None = None
    every: float | None = None
    unit: str | None = None
    description: str = ""
    latex: str | None = None

    @property
    def symbol(self) -> sp.Symbol:
        """The measured signal. It is the variable's own symbol where the two share a name."""
        return symbol_named(self.name)


@dataclass(frozen=True)
class Noise:
    """``d(target) = ... + gain * dW``. Entries with one ``source`` share one Wiener process."""

    target: sp.Symbol
    gain: sp.Expr
    source: str


@dataclass(frozen=True)
class Scenario:
    """The run that stands for normal operation: its length, and the period of its samples."""

    until: float
    step: float
