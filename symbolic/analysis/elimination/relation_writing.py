"""Differential polynomials as expressions that can be read, and as text that can be parsed."""

import keyword
from collections import defaultdict
from collections.abc import Iterable

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from ...algebra.characteristic import Element
from ...algebra.differential import Jet, Polynomial, Quotient
from ...algebra.elimination_tasks import READABLE_TERMS
from ...model.calculus import split_derivative
from .polynomial_form import PolynomialForm


class Writer:
    """Writes in the user's names."""

    def __init__(self, form: PolynomialForm) -> None:
        self.form = form

    def expanded(self, polynomial: Polynomial) -> sp.Expr:
        return sp.Add(*(c * self._monomial(powers) for c, powers in polynomial.terms()))

    def _monomial(self, powers: Iterable[tuple[Jet, int]]) -> sp.Expr:
        return sp.Mul(*(self.form.meaning(jet) ** power for jet, power in powers))

    def collected(self, polynomial: Polynomial) -> sp.Expr:
        """Write one term for each product of signals."""
        groups = defaultdict(list)
        for coefficient, powers in polynomial.terms():
            signals = tuple(pair for pair in powers if not pair[0].is_constant)
            constants = (pair for pair in powers if pair[0].is_constant)
            groups[signals].append(coefficient * self._monomial(constants))
        return sp.Add(
            *(
                (sp.factor_terms(sp.Add(*terms)) if len(terms) > 1 else terms[0])
                * self._monomial(signals)
                for signals, terms in groups.items()
            )
        )

    def factored(self, polynomial: Polynomial) -> sp.Expr:
        if not 1 < len(polynomial) <= READABLE_TERMS:
            return self.expanded(polynomial)
        factors, number = [], polynomial
        for factor, power in polynomial.factors():
            signed = factor * factor.usual_sign
            factors.append(self.collected(signed) ** power)
            number /= signed**power
        return sp.Mul(self.expanded(number), *factors)

    def fraction(self, quotient: Quotient) -> sp.Expr:
        return self.factored(quotient.top) / self.factored(quotient.bottom)

    def shortest(self, quotient: Quotient) -> sp.Expr:
        """Write a quotient whole, or as a polynomial plus a fraction if that takes fewer terms."""
        bottom = quotient.bottom
        options: list[tuple[Quotient, ...]] = [(quotient,)]
        if len(quotient.top) <= READABLE_TERMS:
            options += [
                quotient.divided(j) for j in bottom.signals if not bottom.initial(j).signals
            ]
        parts = min(options, key=lambda option: sum(len(part.top) for part in option))
        return sp.Add(*map(self.fraction, parts))

    def grouped(self, element: Element) -> sp.Expr:
        """Write a relation as a polynomial in its own variable, with factored coefficients."""
        groups = [(sp.S.One, element.polynomial)]
        for order in range(element.leader.order + 1):
            jet = Jet(element.leader.variable, order)
            groups = [
                (monomial * self.form.meaning(jet) ** power, coefficient)
                for monomial, polynomial in groups
                for power, coefficient in enumerate(polynomial.coefficients(jet))
                if coefficient
            ]
        return sp.Add(*(monomial * self.factored(c) for monomial, c in groups))

    def text(self, polynomial: Polynomial) -> str:
        """Write sympy's syntax directly: sympy needs minutes for a hundred thousand terms."""
        printer, level = _Printer(), PRECEDENCE["Pow"]
        names = {j: printer.parenthesize(self.form.meaning(j), level) for j in polynomial.degrees}
        pieces = []
        for coefficient, powers in polynomial.terms():
            factors = [names[jet] if n == 1 else f"{names[jet]}**{n}" for jet, n in powers]
            if abs(coefficient) != 1 or not factors:
                factors.insert(0, str(abs(coefficient)))
            pieces.append(("- " if coefficient < 0 else "+ ") + "*".join(factors))
        return " ".join(pieces).removeprefix("+ ")


class _Printer(StrPrinter):
    """Keeps a name that is no identifier from being read as an expression."""

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        base, order = split_derivative(symbol)
        name = base.name
        if not name.isidentifier() or keyword.iskeyword(name):
            name = f"Symbol({name!r})"
        return name if not order else f"der({name})" if order == 1 else f"der({name}, {order})"


def parseable(expression: sp.Expr) -> str:
    return str(_Printer().doprint(expression))
