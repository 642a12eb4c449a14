"""Rewriting long polynomials and differences so that they can be read."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import flint
import sympy as sp

from .printer import derivative_order, product

# A sum with more terms than this is grouped.
LONG_SUM = 12


class Fractions:
    """Exact quotients of polynomials in whatever the expressions are rational in."""

    def __init__(self, *expressions: sp.Expr) -> None:
        atoms = {atom for expression in expressions for atom in _atoms(expression)}
        self.atoms = sorted(atoms, key=sp.default_sort_key)
        self._ring = flint.fmpq_mpoly_ctx.get(("x", max(len(atoms), 1)), "lex")
        self._generators = dict(zip(self.atoms, self._ring.gens(), strict=False))

    def of(self, node: sp.Expr) -> tuple[flint.fmpq_mpoly, flint.fmpq_mpoly]:
        """Return the numerator and the denominator, in lowest terms."""
        one = self._ring.constant(1)
        if node in self._generators:
            return self._generators[node], one
        if node.is_Rational:
            return one * flint.fmpq(node.p, node.q), one
        if node.is_Pow:
            above, below = self.of(node.base)[:: 1 if node.exp > 0 else -1]
            return above ** abs(int(node.exp)), below ** abs(int(node.exp))
        above, below = self.of(node.args[0])
        for top, bottom in map(self.of, node.args[1:]):
            above = above * bottom + top * below if node.is_Add else above * top
            below *= bottom
            if not below.is_constant():
                common = above.gcd(below)
                above, below = above / common, below / common
        return above, below

    def factors(self, polynomial: flint.fmpq_mpoly, depth: int = 1) -> list[sp.Expr]:
        """Return the content and the factors. Long ones are collected, ``depth`` levels deep."""
        content, factors = polynomial.factor()
        found = [sp.Rational(int(content.p), int(content.q))]
        for factor, power in factors:
            if depth and len(factor) > LONG_SUM // 2:
                base = self.collected(factor, [self._commonest(factor)], depth - 1)
            else:
                base = sp.Add(*(self._term(*term) for term in factor.terms()))
            found.append(base ** int(power))
        return found

    def collected(self, polynomial: flint.fmpq_mpoly, main: Sequence[int], depth: int) -> sp.Expr:
        """Return a sum over the monomials in the main atoms, each with a factored coefficient."""
        groups: dict[tuple[int, ...], dict[tuple[int, ...], flint.fmpq]] = defaultdict(dict)
        for powers, coefficient in polynomial.terms():
            groups[tuple(powers[i] for i in main)][powers] = coefficient
        parts = (self._ring.from_dict(group) for group in groups.values())
        return sp.Add(*(product(self.factors(part, depth)) for part in parts), evaluate=False)

    def grouped(self, polynomial: flint.fmpq_mpoly) -> sp.Expr:
        main = [i for i, atom in enumerate(self.atoms) if derivative_order(atom)]
        return self.collected(polynomial, main or [self._commonest(polynomial)], depth=2)

    def _commonest(self, polynomial: flint.fmpq_mpoly) -> int:
        """Return the atom that most terms hold, but not all to one power."""
        columns = list(zip(*polynomial.monoms(), strict=True))
        counts = [sum(power > min(column) for power in column) for column in columns]
        return counts.index(max(counts))

    def _term(self, powers: Sequence[int], coefficient: flint.fmpq) -> sp.Expr:
        number = sp.Rational(int(coefficient.p), int(coefficient.q))
        return sp.Mul(number, *(a ** int(n) for a, n in zip(self.atoms, powers, strict=False) if n))


def _atoms(node: sp.Expr) -> set[sp.Expr]:
    if node.is_Add or node.is_Mul:
        return set().union(*map(_atoms, node.args))
    if node.is_Pow and node.exp.is_Integer:
        return _atoms(node.base)
    return set() if node.is_Rational else {node}


def is_long_polynomial(node: sp.Basic) -> bool:
    """Whether it is a long sum that nobody has grouped yet."""
    if not (isinstance(node, sp.Add) and node.is_commutative and len(node.args) > LONG_SUM):
        return False
    powers = [factor.as_base_exp() for term in node.args for factor in sp.Mul.make_args(term)]
    if any(
        base.is_Float or not (power.is_Integer and power > 0)
        for base, power in powers
        if not base.is_Rational
    ):
        return False
    degree = max(len(term.free_symbols) for term in node.args)
    return degree > 2 and all(base.is_Atom for base, _ in powers)


@lru_cache(maxsize=64)
def grouped(polynomial: sp.Expr) -> sp.Expr:
    """Collect a polynomial by its derivatives, and factor each coefficient. For display only."""
    fractions = Fractions(polynomial)
    return fractions.grouped(fractions.of(polynomial)[0])


def factored(expression: sp.Expr) -> sp.Expr:
    """Cancel and factor, taking each function and root as one more symbol."""
    fractions = Fractions(expression)
    above, below = (fractions.factors(part, depth=0) for part in fractions.of(expression))
    rest = sp.Mul(*above[1:]) / sp.Mul(*below[1:])
    number = above[0] / below[0]
    return number * rest if number in (0, 1) or not rest.is_Add else product([number, rest])
