"""Deciding whether two formulas are the same.

Rational functions are compared exactly. Where roots, logarithms or cases leave a difference that
does not cancel, both are evaluated at random points to many digits.
"""

import random
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp
from sympy.core.function import AppliedUndef

from ..analysis.tidying import factored, is_zero
from ..errors import ComputationError, InputError
from ..model.calculus import ordered, symbol_named
from ..model.exact import exact

Expression: TypeAlias = sp.Basic | sp.MatrixBase | float | Sequence[sp.Basic | float]

_POINTS, _TRIES, _DIGITS = 40, 400, 30
_LONGEST_RATIO = 10


@dataclass(frozen=True)
class Difference:
    """``printed - derived``, and how it was found to vanish if it does."""

    value: sp.Basic
    same: bool
    method: str
    # printed / derived, where that is the shorter way to say it.
    ratio: sp.Expr | None = None


def as_formula(value: Expression, what: str) -> sp.Basic:
    """Return an exact expression or matrix, in which symbols of one name are one symbol."""
    if isinstance(value, sp.MatrixExpr):
        value = value.as_explicit()
    if isinstance(value, list | tuple | sp.Tuple):
        return sp.ImmutableMatrix([as_formula(entry, what) for entry in value])
    if isinstance(value, sp.MatrixBase):
        return sp.ImmutableMatrix(value.applyfunc(lambda entry: as_formula(entry, what)))
    expression = exact(value, what)
    symbols = (s for s in expression.free_symbols if type(s) is sp.Symbol)
    return expression.xreplace({symbol: symbol_named(symbol.name) for symbol in symbols})


def difference(
    printed: sp.Basic,
    derived: sp.Basic,
    *,
    positive: Collection[sp.Symbol] = (),
    factor_of: Collection[sp.Symbol] | None = None,
) -> Difference:
    """Compare two formulas. With ``factor_of``, a factor made of those symbols does not count."""
    shapes = [getattr(side, "shape", "a scalar") for side in (printed, derived)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"The printed formula has the shape {shapes[0]}, and the derived one {shapes[1]}."
        )
    if isinstance(printed, sp.MatrixBase):
        pairs = zip(printed, derived, strict=True)
        entries = [difference(*pair, positive=positive, factor_of=factor_of) for pair in pairs]
        method = max((entry.method for entry in entries), key=len, default="Both are empty.")
        value = sp.ImmutableMatrix(*printed.shape, [entry.value for entry in entries])
        return Difference(value, all(entry.same for entry in entries), method)
    gap = factored(printed - derived)
    if gap == 0:
        return Difference(gap, True, "The symbolic difference is zero.")
    ratio = factored(printed / derived) if factored(derived) != 0 else None
    if factor_of is not None and ratio and ratio.free_symbols <= set(factor_of):
        return Difference(sp.S.Zero, True, f"The two are equal up to the factor {ratio}.")
    # A quotient of polynomials stays unfactored only if it is huge, and one point then decides.
    rational = all(map(_is_polynomial_part, sp.preorder_traversal(gap)))
    if (not rational or is_zero(gap)) and _vanishes(printed, derived, positive):
        method = f"The difference vanishes to {_DIGITS} digits at {_POINTS} random points."
        return Difference(sp.S.Zero, True, method)
    shorter = ratio and sp.count_ops(ratio) < min(sp.count_ops(gap), _LONGEST_RATIO)
    return Difference(
        gap, False, "The symbolic difference is not zero.", ratio if shorter else None
    )


def _is_polynomial_part(node: sp.Basic) -> bool:
    return bool(node.is_Atom or node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer))


def _vanishes(printed: sp.Expr, derived: sp.Expr, positive: Collection[sp.Symbol]) -> bool:
    sides = sp.Tuple(printed, derived)
    opaque = sides.atoms(
        AppliedUndef, sp.Derivative, sp.Integral, sp.matrices.expressions.matexpr.MatrixElement
    )
    sides = sides.xreplace({node: symbol_named(f"({node})") for node in opaque})
    generator, valid = random.Random(0), 0
    for attempt in range(_TRIES):
        # With many roots and logarithms, few points of mixed signs lie in the domain.
        signed = [s for s in ordered(sides.free_symbols) if s not in positive and attempt % 2]
        values = _values(sides, _point(ordered(sides.free_symbols), signed, generator))
        if values is None:
            continue
        if abs(values[0] - values[1]) > 10**-_DIGITS * max(*map(abs, values), 10**-_DIGITS):
            return False
        valid += 1
        if valid == _POINTS:
            return True
    raise ComputationError(
        f"Cannot tell whether {printed} equals {derived}: they have real values at too few random "
        "points. Substitute values that lie in their domain."
    )


def _point(
    symbols: Iterable[sp.Symbol], signed: Collection[sp.Symbol], generator: random.Random
) -> dict[sp.Symbol, sp.Float]:
    # Several scales, so that each branch of a Piecewise or a Max has its turn.
    spread = generator.choice([0.3, 1, 3])
    return {
        symbol: sp.Float(10 ** generator.uniform(-spread, spread), 3 * _DIGITS)
        * (generator.choice([-1, 1]) if symbol in signed else 1)
        for symbol in symbols
    }


def _never_negative(sides: sp.Tuple) -> list[sp.Expr]:
    """Return the arguments of roots and logarithms, whose imaginary parts might cancel."""
    roots = [power.base for power in sides.atoms(sp.Pow) if not power.exp.is_Integer]
    return roots + [logarithm.args[0] for logarithm in sides.atoms(sp.log)]


def _values(sides: sp.Tuple, point: Mapping[sp.Symbol, sp.Float]) -> list[sp.Expr] | None:
    try:
        if any(argument.xreplace(point) < 0 for argument in _never_negative(sides)):
            return None
        values = [sp.N(side.xreplace(point), 3 * _DIGITS) for side in sides]
    except (TypeError, ValueError, OverflowError):
        # A condition or a Max met a complex number.
        return None
    return values if all(value.is_Number and value.is_finite for value in values) else None
