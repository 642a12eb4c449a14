"""Grouping long polynomials so that they can be read."""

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
    """Whether it is a long sum of products of symbols, which nobody has grouped yet."""
    if not (isinstance(node, sp.Add) and _LONG < len(node.args) <= _TOO_LONG):
        return False
    factors = (f for term in node.args for f in sp.Mul.make_args(term) if not f.is_Rational)
    powers = (factor.as_base_exp() for factor in factors)
    if not all(b.is_Symbol and n.is_Integer and 0 < n <= _HIGHEST_POWER for b, n in powers):
        return False
    return bool(node.is_commutative) and any(len(term.free_symbols) > 2 for term in node.args)


@lru_cache(maxsize=64)
def grouped(polynomial: sp.Expr) -> sp.Expr:
    """Collect a polynomial by its derivatives, and factor each coefficient. For display only."""
    symbols = sorted(polynomial.free_symbols, key=sp.default_sort_key)
    terms: dict[tuple[int, ...], fmpq] = defaultdict(fmpq)
    for term in polynomial.args:
        number, monomial = term.as_coeff_Mul()
        powers = monomial.as_powers_dict()
        terms[tuple(int(powers.get(s, 0)) for s in symbols)] += fmpq(number.p, number.q)
    whole = fmpq_mpoly_ctx.get(("x", len(symbols)), "lex").from_dict(terms)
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
