"""Linear forms in errors, whose coefficients vary along a reference trajectory."""

from collections.abc import Container, Iterable, Mapping

import sympy as sp

from ...model.calculus import derivative_symbol, differentiate, t
from ...structure.system import System
from ..plant_signs import signs_of
from ..tidying import FACTORED_SIZE, factored, is_zero, shortest

# Coefficients by symbol. A symbol whose coefficient is zero is left out.
Form = dict[sp.Symbol, sp.Expr]

# An operation count beyond which nobody would read a coefficient.
_LARGEST_SIZE = 700
# The same summed over a derivation. Unlike a time limit, it ends alike on every machine.
_MOST_WORK = 25_000


class TooLarge(Exception):
    """An expression has grown beyond what is worth deriving."""


def as_expression(form: Form) -> sp.Expr:
    return sp.Add(*(coefficient * symbol for symbol, coefficient in form.items()))


def split_terms(expression: sp.Expr, unknowns: Container[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """Write an expression as a sum of known coefficients times products of unknowns."""
    if not any(symbol in unknowns for symbol in expression.free_symbols):
        return {sp.S.One: expression}
    terms: dict[sp.Expr, sp.Expr] = {}
    if expression.is_Add:
        for part in expression.args:
            for term, coefficient in split_terms(part, unknowns).items():
                terms[term] = terms.get(term, sp.S.Zero) + coefficient
        return terms
    if not expression.is_Mul:
        return {expression: sp.S.One}
    terms = {sp.S.One: sp.S.One}
    for factor in expression.args:
        product: dict[sp.Expr, sp.Expr] = {}
        for term, coefficient in split_terms(factor, unknowns).items():
            for earlier, scale in terms.items():
                key = earlier * term
                product[key] = product.get(key, sp.S.Zero) + scale * coefficient
        terms = product
    return terms


class Reference:
    """The trajectory that errors are measured from: its equations, signs and time derivatives."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.free = (*system.unknown_inputs, *system.algebraics)
        self.integrated = (*system.states, *system.unknown_parameters)
        varying = {*self.free, *self.integrated}
        self._inlined: dict[sp.Symbol, sp.Expr] = {}
        # Variables that follow from known quantities alone keep their names, for legibility.
        self.named: dict[sp.Symbol, sp.Expr] = {}
        for assignment in system.assignments:
            value = assignment.expression.xreplace(self._inlined)
            if assignment.symbol.name in system.quantities and varying.isdisjoint(
                value.free_symbols
            ):
                self.named[assignment.symbol] = system.expand(value)
            else:
                self._inlined[assignment.symbol] = value
        self.rates = dict.fromkeys(system.unknown_parameters, sp.S.Zero)
        self.rates |= {x: self.inline(derivative_symbol(x)) for x in system.states}
        self._signs = signs_of(system)
        self._work = 0

    def inline(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self._inlined)

    def is_zero(self, expression: sp.Expr) -> bool:
        return is_zero(expression.xreplace(self.named))

    def slope(self, expression: sp.Expr) -> sp.Expr:
        """Return the time derivative of a coefficient along the trajectory."""
        expression = expression.xreplace(self.named)
        total = sp.Add(
            *(
                differentiate(expression, s)
                * self.rates.get(s, 1 if s == t else derivative_symbol(s))
                for s in expression.free_symbols.difference(self.system.parameters)
            )
        )
        return sp.S.Zero if is_zero(total) else total

    def combine(self, *parts: tuple[sp.Expr | int, Form]) -> Form:
        """Return a weighted sum of forms."""
        total: Form = {}
        for weight, form in parts:
            for symbol, coefficient in form.items():
                total[symbol] = total.get(symbol, sp.S.Zero) + weight * coefficient
        sizes = [sp.count_ops(coefficient) for coefficient in total.values()]
        self._work += sum(sizes)
        if max(sizes, default=0) > _LARGEST_SIZE or self._work > _MOST_WORK:
            raise TooLarge
        return {s: shortest(c) for s, c in total.items() if not self.is_zero(c)}

    def substitute(self, form: Form, symbol: sp.Symbol, value: Form) -> Form:
        if symbol not in form:
            return form
        return self.combine((1, without(form, symbol)), (form[symbol], value))

    def solved(self, form: Form, symbol: sp.Symbol) -> Form:
        """Solve ``form = 0`` for a symbol."""
        return self.combine((-1 / form[symbol], without(form, symbol)))

    def null_combinations(self, forms: Mapping[sp.Symbol, Form]) -> Iterable[Form]:
        """Yield a basis of the weights under which the forms sum to zero."""
        pivots: list[tuple[sp.Symbol, Form, Form]] = []
        for key, form in forms.items():
            weights: Form = {key: sp.S.One}
            for column, row, row_weights in pivots:
                if column in form:
                    ratio = -form[column] / row[column]
                    form = self.combine((1, form), (ratio, row))
                    weights = self.combine((1, weights), (ratio, row_weights))
            if form:
                pivots.append((simplest(form, form), form, weights))
            else:
                yield weights

    def is_positive(self, expression: sp.Expr) -> bool:
        """Whether signs show that an expression is above zero, as long as no factor is zero."""
        if self.is_zero(expression):
            return False
        small = sp.count_ops(expression) <= FACTORED_SIZE
        never_negative = self._signs.never_negative
        return never_negative(expression) or (small and never_negative(factored(expression)))

    def abbreviate(self, symbol: sp.Symbol, expression: sp.Expr) -> None:
        self.named[symbol] = expression.xreplace(self.named)
        self._signs.learn(symbol, sp.S.One if self.is_positive(expression) else expression)


def without(form: Form, symbol: sp.Symbol) -> Form:
    return {other: coefficient for other, coefficient in form.items() if other != symbol}


def simplest(form: Form, candidates: Iterable[sp.Symbol]) -> sp.Symbol:
    """Return the candidate whose coefficient is best to divide by."""
    return min(candidates, key=lambda s: (len(form[s].free_symbols), sp.count_ops(form[s])))
