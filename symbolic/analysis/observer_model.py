"""The start of every derived observer: a Model that knows the plant's signals and constants."""

from collections.abc import Container, Iterable
from dataclasses import replace

import sympy as sp

from ..model.model import Model
from ..structure.system import System


def fresh_name(name: str, taken: Container[str]) -> str:
    """Return the name, with primes appended until it is not taken."""
    while name in taken:
        name += "'"
    return name


def plant_names(system: System) -> set[str]:
    """Return every name that a derived symbol must avoid."""
    return {*system.quantities, *(output.name for output in system.outputs)}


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
