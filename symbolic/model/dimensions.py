"""Checking that the units of an equation agree, where units are given.

Nothing is converted, so mg/L beside g/L is a mismatch. A bare number may carry a unit, as 0.013
does in an empirical law, so a term that holds one agrees with anything.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import sympy as sp

from ..errors import InputError
from .calculus import split_derivative, t
from .scope import Contents
from .units import parse_unit, registry

if TYPE_CHECKING:
    from pint.facets.plain import PlainUnit as Unit


class _MismatchError(Exception):
    pass


def check_units(contents: Contents, time_unit: str | None) -> None:
    """Raise an InputError that names the first equation or output whose units disagree."""
    equations = [e for e in contents.equations if e not in contents.checked]
    outputs = [
        o
        for o in contents.outputs.values()
        if o.unit and o not in contents.checked and o.unit != _declared_unit(contents, o.expression)
    ]
    if not (equations or outputs) or not any(q.unit for q in contents.quantities.values()):
        return
    checker = _Checker(contents, time_unit)
    try:
        for equation in equations:
            where = f"the equation\n    {equation}\n"
            checker.common([equation.lhs, equation.rhs])
        for output in outputs:
            where = f"the output {output.name} = {output.expression}. "
            checker.agree(output.symbol, known_unit(output.unit), output.expression)
    except _MismatchError as mismatch:
        raise InputError(f"The units do not agree in {where}{mismatch}") from None


def _declared_unit(contents: Contents, expression: sp.Expr) -> str | None:
    quantity = contents.quantities.get(expression.name) if expression.is_Symbol else None
    return quantity.unit if quantity else None


def known_unit(text: str | None) -> "Unit | None":
    """Return None for a unit that pint does not know, such as OD600. It serves as a label."""
    try:
        return parse_unit(text) if text else None
    except InputError:
        return None


class _Checker:
    def __init__(self, contents: Contents, time_unit: str | None) -> None:
        self._contents = contents
        self._time = known_unit(time_unit)
        self._one = parse_unit("1")

    def of(self, node: sp.Basic) -> "Unit | None":
        """Return the unit of an expression, or None if it could be any."""
        if node.is_Symbol:
            return self._of_symbol(node)
        if node.is_number:
            return None
        if isinstance(node, sp.Add | sp.Max | sp.Min | sp.Abs | sp.Mod | sp.Rel):
            return self.common(node.args)
        if node.is_Mul:
            units = [self.of(factor) for factor in node.args if factor != -1]
            known = [unit for unit in units if unit is not None]
            return math.prod(known[1:], start=known[0]) if len(known) == len(units) else None
        if node.is_Pow and node.exp.is_number:
            base = self.of(node.base)
            return None if base is None else base ** float(node.exp)
        if isinstance(node, sp.Piecewise):
            for _, condition in node.args:
                self.of(condition)
            return self.common(value for value, _ in node.args)
        if isinstance(node, sp.exp | sp.tanh) and node.free_symbols != {t}:
            self.agree(f"the argument of {node.func}", self._one, node.args[0])
            return self._one
        for argument in node.args:
            self.of(argument)
        return None

    def _of_symbol(self, symbol: sp.Symbol) -> "Unit | None":
        if symbol == t:
            return self._time
        base, order = split_derivative(symbol)
        unit = known_unit(self._contents.quantities[base.name].unit)
        if unit is None or not order:
            return unit
        return None if self._time is None else unit / self._time**order

    def common(self, terms: Iterable[sp.Basic]) -> "Unit | None":
        first: tuple[sp.Basic, Unit] | None = None
        for term in terms:
            if first is not None:
                self.agree(*first, term)
            elif (unit := self.of(term)) is not None:
                first = term, unit
        return first[1] if first else None

    def agree(self, first: object, expected: "Unit | None", term: sp.Basic) -> None:
        found = self.of(term)
        if expected is None or found is None or found == expected:
            return
        said = f"{first} is in {_spelled(expected)}, but {term} is in {_spelled(found)}."
        if found.dimensionality != expected.dimensionality:
            raise _MismatchError(f"{said} Look for a missing factor, or correct a declared unit.")
        factor = float(registry().Quantity(1.0, found / expected).to_root_units().magnitude)
        if not math.isclose(factor, 1, rel_tol=1e-9):
            raise _MismatchError(
                f"{said} They differ by a factor of {max(factor, 1 / factor):.6g}, and equations "
                "are not converted. Declare both in one unit, or write the factor in."
            )


def _spelled(unit: "Unit") -> str:
    return f"{unit:~C}".replace("**", "^") or "1 (a pure number)"
