"""The start of every derived observer: a Model that knows the plant's signals and constants."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import count

import sympy as sp

from ...model.calculus import symbol_named
from ...model.model import Model
from ...structure.system import System


@dataclass
class Wiring:
    """An observer, and what its variables mean to the plant."""

    observer: Model
    # The observer's variable for each of the plant's names, and for each title of a diagnostic.
    estimates: dict[str, str] = field(default_factory=dict)
    diagnostics: dict[str, str] = field(default_factory=dict)
    # States as expressions of the observer's inputs.
    starts: dict[str, sp.Expr] = field(default_factory=dict)


class Names:
    """Hands out symbols that neither the plant nor an earlier call has taken."""

    def __init__(self, system: System, reserved: Iterable[sp.Symbol] = ()) -> None:
        self._taken = {*system.quantities, *(output.name for output in system.outputs)}
        self.reserve(reserved)

    def reserve(self, symbols: Iterable[sp.Symbol]) -> None:
        self._taken.update(symbol.name for symbol in symbols)

    def __call__(self, stem: str) -> sp.Symbol:
        """Return the next of a series: z, then z_2, z_3 and so on."""
        # No declared name may look like a derivative.
        stem = f"d({stem[4:]}" if stem.startswith("der(") else stem
        numbered = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
        return self.primed(next(name for name in numbered if name not in self._taken))

    def primed(self, name: str) -> sp.Symbol:
        """Return the name itself, with primes appended while it is taken."""
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        return symbol_named(name)


def notation_of(system: System) -> dict[str, str]:
    """Return the LaTeX that the user gave for names, as ``Derivation.notation`` takes it."""
    labels = {name: quantity.latex for name, quantity in system.quantities.items()}
    labels |= {output.name: output.latex for output in system.outputs if output.latex}
    return {name: latex for name, latex in labels.items() if latex}


def observer_shell(system: System, name: str, expressions: Iterable[sp.Expr]) -> Model:
    """Return a Model that declares the plant's constants and signals that the expressions use.

    Known parameters and inputs keep their values, and each output becomes an input. Any other
    symbol is left for the caller to declare.
    """
    used = set().union(*(expression.free_symbols for expression in expressions))
    known = (*system.parameters, *system.dependent_parameters, *system.inputs)
    pending = used.intersection(known)
    while pending:
        value = system.quantity(pending.pop()).value
        inner = set() if value is None else value.free_symbols.intersection(known) - used
        used |= inner
        pending |= inner

    observer = Model(name, time_unit=system.time_unit)
    guesses = {s: system.nominal_values.get(s, s) for s in system.unknown_parameters}
    for symbol in known:
        if symbol in used:
            quantity = system.quantity(symbol)
            value = None if quantity.value is None else quantity.value.xreplace(guesses)
            observer._contents.quantities[symbol.name] = replace(quantity, value=value, sd=None)
    for output in system.outputs:
        if output.symbol in used:
            observer.input(
                output.name, unit=output.unit, description=output.description, latex=output.latex
            )
    return observer
