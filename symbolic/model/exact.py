"""Users' numbers as exact rationals, because floats change ranks and defeat tests for zero."""

import math
import numbers
from fractions import Fraction

import sympy as sp

from ..errors import InputError

# sympy expands integer ** (p/q) with integers of about q digits.
_LARGEST_ROOT = 1000


def rational(number: float) -> sp.Rational:
    """Return the fraction that was meant: 0.1 is 1/10, 0.1 + 0.2 is 3/10 and 1/3 is 1/3."""
    decimal = Fraction(f"{number:.15g}")
    simple = Fraction(number).limit_denominator(100_000)
    if abs(simple - Fraction(number)) <= 4e-16 * abs(number):
        decimal = simple
    return sp.Rational(decimal.numerator, decimal.denominator)


def exact(value: object, what: str) -> sp.Expr:
    """Return a number or an expression as an exact expression. Text is refused, never parsed."""
    if isinstance(value, sp.Expr) and not value.is_Matrix:
        if value.has(sp.nan, sp.zoo, sp.I) or value in (sp.oo, -sp.oo):
            raise InputError(f"{what} must be real and finite, but it is {value}.")
        return _without_floats(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if isinstance(value, numbers.Rational):
            return sp.Rational(int(value.numerator), int(value.denominator))
        if math.isfinite(value):
            return rational(float(value))
        raise InputError(f"{what} must be finite, but it is {value}.")
    hint = " Write the two sides as two arguments, without ==." if isinstance(value, bool) else ""
    raise InputError(f"{what} must be a number or a sympy expression, not {value!r}.{hint}")


def _without_floats(expression: sp.Expr) -> sp.Expr:
    floats = expression.atoms(sp.Float)
    if not floats:
        return expression
    fractions = {number: rational(float(number)) for number in floats}
    kept = {
        power: sp.Pow(_without_floats(power.base), power.exp)
        for power in expression.atoms(sp.Pow)
        if power.exp.is_Float and fractions[power.exp].q > _LARGEST_ROOT
    }
    return expression.xreplace(fractions | kept)
