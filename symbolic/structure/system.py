"""The System: a model with its states found and its equations sorted.

It is the semi-explicit DAE of index 1

    der(x) = f(t, x, z, u, w, p),    0 = g(t, x, z, u, w, p)

with states x, implicit unknowns z, inputs u, unknown inputs w and parameters p. f and g are kept
as a chain of assignments, so that every eliminated variable keeps its name and nothing swells.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp

from ..display import Displayable
from ..errors import InputError, listing
from ..model.calculus import derivative_symbol, ordered, split_derivative, time_derivative
from ..model.declarations import Equation, InitialEquation, Noise, Output, Quantity, Scenario


@dataclass(frozen=True)
class Assignment:
    """``symbol = expression``, where the expression uses only what comes earlier."""

    symbol: sp.Symbol
    expression: sp.Expr


@dataclass(frozen=True)
class ImplicitBlock:
    """Equations with no closed form.

    Given the ``unknowns``, the ``assignments`` follow in order and the ``residuals`` must vanish.
    ``equations`` are the user's own that the block came from.
    """

    unknowns: tuple[sp.Symbol, ...]
    assignments: tuple[Assignment, ...]
    residuals: tuple[sp.Expr, ...]
    equations: tuple[Equation, ...]

    @cached_property
    def poles(self) -> list[bool]:
        """For each unknown, whether the block divides by it, so that it cannot change its sign."""
        parts = sp.Tuple(*self.residuals, *(a.expression for a in self.assignments))
        divisors = {power.base for power in parts.atoms(sp.Pow) if power.exp.is_negative}
        return [unknown in divisors for unknown in self.unknowns]


Block = Assignment | ImplicitBlock


@dataclass(frozen=True)
class Fold:
    """Constraints whose roots may meet, as those of x**2 + y**2 = 1 for x do at x = 0.

    They give the ``unknowns`` from the states only while the matrix ``slopes`` is regular.
    """

    unknowns: tuple[sp.Symbol, ...]
    slopes: sp.ImmutableMatrix
    # The size of its determinant at the starts and guesses, or zero if they leave that open.
    at_start: float


@dataclass(frozen=True, eq=False, repr=False)
class System(Displayable):
    """An immutable, sorted model. All expressions are exact, with parameters kept symbolic."""

    name: str
    description: str
    time_unit: str | None
    scenario: Scenario | None
    # As declared. A derivative is a symbol named der(x) or der(x, 2), and may itself be a state.
    quantities: Mapping[str, Quantity]
    equations: tuple[Equation, ...]
    initial_equations: tuple[InitialEquation, ...]
    variables: tuple[sp.Symbol, ...]
    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    unknown_inputs: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    unknown_parameters: tuple[sp.Symbol, ...]
    # Derivatives of inputs or unknown inputs that the equations need. Most models have none.
    input_derivatives: tuple[sp.Symbol, ...]
    blocks: tuple[Block, ...]
    outputs: tuple[Output, ...]
    noise: tuple[Noise, ...]
    # Expressions that were divided by, and so are taken to be non-zero.
    divisors: tuple[sp.Expr, ...]
    # The range of each implicit unknown and state, with those of its aliases merged in.
    ranges: Mapping[sp.Symbol, Quantity]
    # The user's equations that index reduction differentiated, and how often.
    differentiated: tuple[tuple[Equation, int], ...] = ()
    # Relations among the states. Only ``system_of(model, redundant_states=True)`` leaves any.
    constraints: tuple[sp.Expr, ...] = ()
    # Where the choice of states can turn singular. With redundant states there are none.
    folds: tuple[Fold, ...] = ()
    # Known parameters whose value of zero shaped the structure, so that they must stay zero.
    structural_zeros: tuple[sp.Symbol, ...] = ()
    # Known parameters that are formulas of others. They are assignments, and not in ``parameters``.
    dependent_parameters: tuple[sp.Symbol, ...] = ()

    @cached_property
    def derived(self) -> dict[object, Any]:
        """A place for later stages to keep what they computed from this system."""
        return {}

    def __repr__(self) -> str:
        return f"<System {self.name!r}: states {listing(self.states) or 'none'}>"

    @cached_property
    def assignments(self) -> tuple[Assignment, ...]:
        """Every assignment in order of evaluation, those inside implicit blocks too."""
        return tuple(
            assignment
            for block in self.blocks
            for assignment in (block.assignments if isinstance(block, ImplicitBlock) else (block,))
        )

    @cached_property
    def implicit_blocks(self) -> tuple[ImplicitBlock, ...]:
        return tuple(block for block in self.blocks if isinstance(block, ImplicitBlock))

    @cached_property
    def algebraics(self) -> tuple[sp.Symbol, ...]:
        """z: the unknowns of all implicit blocks."""
        return tuple(unknown for block in self.implicit_blocks for unknown in block.unknowns)

    @cached_property
    def residuals(self) -> tuple[sp.Expr, ...]:
        """g, in terms of the assignments."""
        return tuple(residual for block in self.implicit_blocks for residual in block.residuals)

    @cached_property
    def rates(self) -> tuple[sp.Symbol, ...]:
        """der(x) for each state. Each is an assigned symbol, an implicit unknown or a state."""
        return tuple(derivative_symbol(state) for state in self.states)

    @cached_property
    def _closed_forms(self) -> dict[sp.Symbol, sp.Expr]:
        forms: dict[sp.Symbol, sp.Expr] = {}
        for assignment in self.assignments:
            forms[assignment.symbol] = assignment.expression.xreplace(forms)
        return forms

    def expand(self, expression: sp.Expr) -> sp.Expr:
        """Substitute the assignments, leaving t, states, algebraics, inputs and parameters."""
        return expression.xreplace(self._closed_forms)

    def dependencies(self, expressions: Iterable[sp.Expr]) -> set[sp.Symbol]:
        """Return every symbol that the expressions need, directly or through the blocks."""
        needed = {symbol for expression in expressions for symbol in expression.free_symbols}
        for block in reversed(self.blocks):
            if isinstance(block, Assignment):
                if block.symbol in needed:
                    needed |= block.expression.free_symbols
            elif not needed.isdisjoint([*block.unknowns, *(a.symbol for a in block.assignments)]):
                for part in (*block.residuals, *(a.expression for a in block.assignments)):
                    needed |= part.free_symbols
        return needed

    def quantity(self, symbol: sp.Symbol) -> Quantity:
        """Return the declaration of a symbol. A derivative gets a bare one."""
        if symbol in self.ranges:
            return self.ranges[symbol]
        return self.quantities.get(symbol.name) or Quantity(symbol.name, "variable")

    @cached_property
    def known_values(self) -> dict[sp.Symbol, sp.Expr]:
        """The exact value of each known parameter that has one, for ``xreplace``."""
        return self._values_of(self.parameters)

    @cached_property
    def nominal_values(self) -> dict[sp.Symbol, sp.Expr]:
        """The exact value of each parameter, known or not, that has one."""
        return self._values_of(self.parameters + self.unknown_parameters)

    def _values_of(self, parameters: tuple[sp.Symbol, ...]) -> dict[sp.Symbol, sp.Expr]:
        values = ((s, self.quantities[s.name].value) for s in parameters)
        return {symbol: value for symbol, value in values if value is not None}

    def signal(self, symbol: sp.Symbol) -> sp.Expr | None:
        """Return an input, or a derivative of one, as an expression of t and parameters."""
        base, order = split_derivative(symbol)
        value = self.quantities[base.name].value
        constants = {*self.parameters, *self.unknown_parameters}
        return None if value is None else time_derivative(value, constants, order)

    @property
    def poles(self) -> list[bool]:
        """For each of the algebraics, whether its block divides by it."""
        return [pole for block in self.implicit_blocks for pole in block.poles]

    @property
    def caveats(self) -> list[str]:
        """What must be said of any run that keeps this choice of states."""
        return [
            f"Estimators keep {listing(self.states)} as the states, and get "
            f"{listing(fold.unknowns)} from a constraint that can have several solutions. A run "
            "cannot pass a point where two of those meet. If it stops, choose other states with "
            "prefer_state=True, or write the model in free coordinates, such as an angle."
            for fold in self.folds
        ]

    @cached_property
    def noise_sources(self) -> tuple[str, ...]:
        """The independent Wiener processes that drive the states."""
        states = set(self.states)
        return tuple(dict.fromkeys(n.source for n in self.noise if n.target in states))

    @cached_property
    def augmented(self) -> "System":
        """The same system with unknown inputs, then unknown parameters, appended to the states.

        Their rates are zero, so with their noise they are random walks.
        """
        added = self.unknown_inputs + self.unknown_parameters
        if not added:
            return self
        slopes = {s for s in self.input_derivatives if split_derivative(s)[0] in added}
        if slopes:
            raise InputError(
                f"The equations need {listing(ordered(slopes))}, but an estimator treats an "
                "unknown input as a random walk, which has no derivative. Declare the derivative "
                "as the unknown input, and integrate it into a variable."
            )
        held = tuple(Assignment(derivative_symbol(symbol), sp.S.Zero) for symbol in added)
        return replace(
            self,
            variables=self.variables + added,
            states=self.states + added,
            unknown_inputs=(),
            unknown_parameters=(),
            blocks=held + self.blocks,
        )
