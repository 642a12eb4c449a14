"""Grouping long polynomials so that they can be read."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from .printer import derivative_order, product

# A sum with more terms than this is grouped. Factoring far longer ones may take minutes.
_LONG, _TOO_LONG = 12, 5000
_HIGHEST_POWER = 50


def is_long_polynomial(node: sp.Basic) -> bool:
    """Whether it is a polynomial too long to read. A balance with brackets stays as written."""
    if not (isinstance(node, sp.Add) and node.is_commutative and len(node.args) > _LONG):
        return False
    size = _expanded_size(node)
    if size > _TOO_LONG or (size > len(node.args) and not derivative_order(node)):
        return False
    return any(len(term.free_symbols) > 2 for term in node.args)


def _expanded_size(node: sp.Expr) -> float:
    """Return a bound on the terms of a polynomial, or infinity for anything else."""
    if node.is_Add or node.is_Mul:
        return (sum if node.is_Add else math.prod)(map(_expanded_size, node.args))
    if node.is_Pow and node.exp.is_Integer and 0 < node.exp <= _HIGHEST_POWER:
        return float(min(_expanded_size(node.base), _TOO_LONG + 1)) ** int(node.exp)
    return 1.0 if node.is_Symbol or node.is_Rational else math.inf


@lru_cache(maxsize=64)
def grouped(polynomial: sp.Expr) -> sp.Expr:
    """Collect a polynomial by its derivatives, and factor each coefficient. For display only."""
    symbols = sorted(polynomial.free_symbols, key=sp.default_sort_key)
    terms = sp.ring(symbols, sp.QQ)[0](polynomial).items()
    whole = fmpq_mpoly_ctx.get(("x", len(symbols)), "lex").from_dict(
        {powers: fmpq(int(c.numerator), int(c.denominator)) for powers, c in terms}
    )
    if whole.is_constant():
        return polynomial
    derivatives = [i for i, symbol in enumerate(symbols) if derivative_order(symbol)]
    return _collected(whole, symbols, derivatives or [_commonest(whole)], depth=2)


def _collected(
    polynomial: fmpq_mpoly, symbols: Sequence[sp.Symbol], main: Sequence[int], depth: int
) -> sp.Expr:
    """Return a sum over the monomials in the main symbols, each with a factored coefficient."""
    groups: dict[tuple[int, ...], dict[tuple[int, ...], fmpq]] = defaultdict(dict)
    for powers, coefficient in polynomial.terms():
        groups[tuple(powers[i] for i in main)][powers] = coefficient
    parts = (polynomial.context().from_dict(group) for group in groups.values())
    return sp.Add(*(_factored(part, symbols, depth) for part in parts), evaluate=False)


def _factored(polynomial: fmpq_mpoly, symbols: Sequence[sp.Symbol], depth: int) -> sp.Expr:
    """Return a product whose long factors are collected in turn, ``depth`` levels deep."""
    content, factors = polynomial.factor()
    found = [_term((), content, ())]
    for factor, power in factors:
        if depth and len(factor) > _LONG // 2:
            base = _collected(factor, symbols, [_commonest(factor)], depth - 1)
        else:
            base = sp.Add(*(_term(powers, number, symbols) for powers, number in factor.terms()))
        found.append(base ** int(power))
    return product(found)


def _commonest(polynomial: fmpq_mpoly) -> int:
    """Return the symbol that most terms hold, beyond the power that all share."""
    columns = zip(*polynomial.monoms(), strict=True)
    counts = [len(column) - column.count(min(column)) for column in columns]
    return counts.index(max(counts))


def _term(powers: Sequence[int], number: fmpq, symbols: Sequence[sp.Symbol]) -> sp.Expr:
    factors = (symbol ** int(n) for symbol, n in zip(symbols, powers, strict=True) if n)
    return sp.Mul(sp.Rational(int(number.p), int(number.q)), *factors)
