"""Quick tests for zero and short forms, in place of ``sympy.simplify``, which may never return."""

import math
import random
from collections.abc import Sequence
from functools import lru_cache

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from ..model.calculus import ordered

_KINKS = (sp.Piecewise, sp.Max, sp.Min, sp.Abs, sp.sign, sp.Heaviside, sp.floor, sp.ceiling)
# The operation count up to which an expression is factored, and the terms it may expand to.
FACTORED_SIZE = 200
_MOST_TERMS = 2000
_MOST_TERMS_KEPT = 100
_HIGHEST_POWER = 8


def is_zero(expression: sp.Expr) -> bool:
    """Whether an expression vanishes identically, judged at a random point.

    A true value keeps its digits when the precision is doubled, and rounding error does not.
    Kinks count as independent unknowns, since one point sees only one of their branches.
    """
    if expression.is_Atom:
        return bool(expression.is_zero)
    expression = expression.xreplace({kink: sp.Dummy() for kink in expression.atoms(*_KINKS)})
    draw = random.Random(0)
    point = {
        symbol: sp.Rational(draw.randrange(5 * 10**8, 15 * 10**8), 1_000_000_007)
        for symbol in ordered(expression.free_symbols)
    }
    if all(part.is_Symbol for part in generators(expression)):
        return bool(expression.xreplace(point) == 0)
    coarse, fine = (
        expression.xreplace({s: sp.Float(v, digits) for s, v in point.items()}).evalf(digits)
        for digits in (40, 80)
    )
    if not (coarse.is_finite and fine.is_finite):
        return False
    return bool(fine == 0 or abs(coarse - fine) > abs(fine) / 10**6)


def factored(expression: sp.Expr) -> sp.Expr:
    """Factor a rational function, keeping whole whatever else is in it.

    An expression that would expand to too many terms comes back as it is.
    """
    powers = _factors(expression)
    return expression if powers is None else sp.Mul(*(base**power for base, power in powers))


def vanishing_factors(expression: sp.Expr, unknowns: Sequence[sp.Symbol]) -> list[sp.Expr] | None:
    """Return the irreducible polynomials in the unknowns whose roots are the expression's.

    None means that it is too large, or not rational in them.
    """
    opaque = (part for part in generators(expression) if not part.is_Symbol)
    if sp.count_ops(expression) > FACTORED_SIZE or any(p.has_free(*unknowns) for p in opaque):
        return None
    powers = _factors(expression)
    return powers and [base for base, power in powers if power > 0 and base.has_free(*unknowns)]


@lru_cache(maxsize=4096)
def _factors(expression: sp.Expr) -> list[tuple[sp.Expr, int]] | None:
    parts = sorted(generators(expression), key=sp.default_sort_key)
    ring = fmpq_mpoly_ctx.get(("x", max(len(parts), 1)), "lex")
    try:
        fraction = _fraction(expression, dict(zip(parts, ring.gens(), strict=False)), ring)
    except (OverflowError, ZeroDivisionError):
        return None
    found = []
    for polynomial, side in zip(fraction, (1, -1), strict=True):
        content, powers = polynomial.factor()
        if sum(len(factor) for factor, _ in powers) > _MOST_TERMS_KEPT:
            return None
        found.append((_rational(content), side))
        found += [(_as_sum(factor, parts), side * power) for factor, power in powers]
    return found


def shortest(expression: sp.Expr) -> sp.Expr:
    """Return the expression or its factored form, whichever is shorter."""
    size = sp.count_ops(expression)
    if expression.is_Atom or size > FACTORED_SIZE:
        return expression
    product = factored(expression)
    fewer_names = product.free_symbols < expression.free_symbols
    return product if fewer_names or sp.count_ops(product) < size else expression


def _is_power(node: sp.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_Integer and abs(node.exp) <= _HIGHEST_POWER)


def generators(node: sp.Expr) -> set[sp.Expr]:
    """Return the symbols and functions of which an expression is a rational function."""
    if node.is_Add or node.is_Mul or _is_power(node):
        return set().union(*map(generators, node.args))
    return set() if node.is_Rational else {node}


def _fraction(
    node: sp.Expr, values: dict[sp.Expr, fmpq_mpoly], ring: fmpq_mpoly_ctx
) -> tuple[fmpq_mpoly, fmpq_mpoly]:
    above = below = ring.constant(1)
    if node.is_Rational:
        return ring.constant(fmpq(node.p, node.q)), below
    if node in values:
        return values[node], below
    if node.is_Pow:
        parts = [_fraction(node.base, values, ring)[:: int(sp.sign(node.exp))]] * abs(node.exp)
    else:
        parts = [_fraction(arg, values, ring) for arg in node.args]
    above, below = parts[0]
    for top, bottom in parts[1:]:
        if bottom.is_zero():
            raise ZeroDivisionError
        above = above * bottom + top * below if node.is_Add else above * top
        below = below * bottom
        if max(len(above), len(below)) > _MOST_TERMS:
            raise OverflowError
        common = above.gcd(below)
        above, below = above / common, below / common
    if below.is_zero():
        raise ZeroDivisionError
    return above, below


def _rational(number: fmpq) -> sp.Rational:
    return sp.Rational(int(number.p), int(number.q))


def _as_sum(polynomial: fmpq_mpoly, parts: list[sp.Expr]) -> sp.Expr:
    return sp.Add(
        *(
            math.prod(
                (p ** int(k) for p, k in zip(parts, powers, strict=True) if k), start=_rational(c)
            )
            for powers, c in polynomial.terms()
        )
    )
