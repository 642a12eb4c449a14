"""Reduction of an error system to the errors that equal outputs leave unsettled.

Each rule removes one unknown or one term. Exact rules come first, then those that hold in the
limit of long times, and last the one that holds for small errors only.
"""

from string import ascii_uppercase

import sympy as sp

from ...model.calculus import derivative_symbol
from ..derivation import Formula, Prose
from ..tidying import shortest, vanishing_factors
from .equations import ErrorEquations
from .forms import Form, Reference, TooLarge, as_expression, simplest, without


class Reduction(ErrorEquations):
    """Applies the rules until none applies."""

    def __init__(self, reference: Reference) -> None:
        super().__init__(reference)
        # Whether the equations by now hold only as time grows, or only near zero.
        self.in_the_limit = self.local = self.linearised = self.abandoned = False
        self.exactly_zero: set[sp.Symbol] = set()
        # Free errors that one equation of their own settles, with the errors that it holds.
        self.recovered: dict[sp.Symbol, set[sp.Symbol]] = {}
        self._letters = iter(ascii_uppercase)
        rules = (
            self.unfold_linear_terms,
            self._solve_linear_constraint,
            self._solve_flat_constraint,
            self._eliminate_term,
            self._remove_free_error,
            self._drop_decaying_error,
            self._solve_for_free_error,
            self._linearise,
        )
        try:
            while any(rule() for rule in rules):
                if not self.in_the_limit:
                    self.exactly_zero = self.vanishing()
        except TooLarge:
            self.abandoned = True

    def vanishing(self) -> set[sp.Symbol]:
        """Return the errors that are known to be zero by now."""
        return self.settled_by(set())

    def settled_by(self, unknowns: set[sp.Symbol]) -> set[sp.Symbol]:
        """Return the errors that are zero if these unknowns are."""
        settled: set[sp.Symbol] = set()
        while True:
            given = unknowns | settled
            found = {
                e
                for e, value in self.values.items()
                if given.issuperset(self._sources(self.explicit(value)))
            }
            found |= {e for e, sources in self.recovered.items() if sources <= found}
            if found <= settled:
                return settled
            settled |= found

    def _sources(self, expression: sp.Expr) -> set[sp.Symbol]:
        return expression.free_symbols.intersection(self.values)

    def _relation(self, lhs: sp.Expr, rhs: sp.Expr, key: str = "") -> Formula:
        return Formula(lhs, rhs, "->" if self.in_the_limit else "=", key)

    def _solve_linear_constraint(self) -> bool:
        for form in self.constraints:
            terms = self.terms_in([form])
            inside = set().union(*(self.terms[phi].free_symbols for phi in terms))
            free = [e for e in self.free if e in form and e not in inside]
            if terms and not free:
                continue
            pivot = simplest(form, free or form)
            value = self.reference.solved(form, pivot)
            self.divide_by(form[pivot])
            solution = self._relation(pivot, as_expression(value), f"solved {pivot.name}")
            if free:
                self.tell(("This settles ", pivot, "."), solution)
            else:
                self._differentiate(form, pivot, value, solution)
            self.replace(pivot, value)
            return True
        return False

    def _differentiate(self, form: Form, pivot: sp.Symbol, value: Form, solution: Formula) -> None:
        change = self.derivative(self.reference.combine((1, {pivot: sp.S.One}), (-1, value)))
        change = self.reference.substitute(change, pivot, value)
        if not change:
            self.tell(("This settles ", pivot, "."), solution)
            return
        if self.in_the_limit:
            self.assume(
                "Signals are bounded and uniformly continuous, so the rate of an error that tends "
                "to zero tends to zero too (Barbalat's lemma)."
            )
        self.tell(
            ("This settles ", pivot, ", and its own equation becomes a further constraint."),
            solution,
            self._relation(as_expression(change), sp.S.Zero),
        )
        self.constraints.append(change)

    def _solve_flat_constraint(self) -> bool:
        """Replace a nonlinear constraint by its tangent, where that solves it exactly."""
        for index, form in enumerate(self.constraints):
            expression = self.explicit(form)
            tangent = self.tangent(expression)
            if not tangent:
                continue
            pivot = simplest(tangent, tangent)
            plane = self.reference.solved(tangent, pivot)
            if not self.reference.is_zero(expression.xreplace({pivot: as_expression(plane)})):
                continue
            linear = self.reference.combine((1, {pivot: sp.S.One}), (-1, plane))
            self.divide_by(tangent[pivot])
            self._tell_root(form, self._name_of(linear), self._other_roots(expression))
            self.constraints[index] = linear
            return True
        return False

    def _name_of(self, linear: Form) -> sp.Expr:
        """Return the named error that a form is a multiple of, or else the form itself."""
        first = next(iter(linear))
        for error, value in self.values.items():
            if value.keys() == linear.keys() and not self.reference.combine(
                (value[first], linear), (-linear[first], value)
            ):
                return error
        return as_expression(linear)

    def _other_roots(self, expression: sp.Expr) -> list[sp.Expr] | None:
        """Return the factors that vanish away from the origin, or None if they are not known."""
        errors = self.errors_in(expression)
        factors, origin = vanishing_factors(expression, errors), dict.fromkeys(errors, sp.S.Zero)
        if factors is None:
            return None
        through_zero = [f for f in factors if self.reference.is_zero(f.xreplace(origin))]
        return [f for f in factors if f not in through_zero] if len(through_zero) == 1 else None

    def _tell_root(self, form: Form, root: sp.Expr, others: list[sp.Expr] | None) -> None:
        constraint = as_expression(form) if len(form) > 1 else next(iter(form))
        exact = self._exact_root(constraint, root)
        if exact is not None and self.in_the_limit:
            self.tell(
                ("Solve ", constraint, " = 0 for ", root, "."),
                Formula(root, exact, key=f"exact {root}"),
            )
            self.assume(
                (
                    "The plant stays bounded, and the errors that decay do so faster than the "
                    "denominator of ",
                    root,
                    ".",
                )
            )
        if others == []:
            text: Prose = ("The only root of ", constraint, " = 0 is")
        else:
            self.local = True
            text = ("Near zero, the only root of ", constraint, " = 0 is")
        self.tell(text, self._relation(root, sp.S.Zero))
        if others:
            self.tell(
                "A distant solution may fit the sensors as well, where",
                *(Formula(factor, sp.S.Zero) for factor in others),
            )

    def _exact_root(self, phi: sp.Expr, error: sp.Expr) -> sp.Expr | None:
        first = self.first_terms.get(phi)
        if first is None or not error.is_Symbol:
            return None
        root = linear_root(first, error)
        return None if root == 0 else root

    def _eliminate_term(self) -> bool:
        """Use a constraint to remove one phi from every other equation."""
        for index, form in enumerate(self.constraints):
            others = [
                *self.rates.values(),
                *self.constraints[:index],
                *self.constraints[index + 1 :],
            ]
            terms = self.terms_in([form])
            if not terms or not set(terms) <= set(self.terms_in(others)):
                continue
            phi = simplest(form, terms)
            value = self.reference.solved(form, phi)
            substitute = self.reference.substitute
            rates = {e: substitute(rate, phi, value) for e, rate in self.rates.items()}
            constraints = [f if f is form else substitute(f, phi, value) for f in self.constraints]
            self.rates, self.constraints = rates, [f for f in constraints if f]
            self.divide_by(form[phi])
            self.tell(
                ("This removes ", phi, " from the other equations."),
                self._relation(phi, as_expression(value), f"solved {phi.name}"),
            )
            return True
        return False

    def _remove_free_error(self) -> bool:
        """Confine an error that no constraint holds to one equation, which then only defines it."""
        constrained = set().union(*(self.explicit(form).free_symbols for form in self.constraints))
        for free in self.free:
            if free in constrained or free not in (self.errors[w] for w in self.reference.free):
                continue
            carriers = [free, *(phi for phi, f in self.terms.items() if f.has_free(free))]
            carried = {
                e: {s: rate[s] for s in carriers if s in rate} for e, rate in self.rates.items()
            }
            carried = {e: part for e, part in carried.items() if part}
            if not carried:
                continue
            sizes = {e: as_expression(part) for e, part in carried.items()}
            pivot = simplest(sizes, sizes)
            combinations = list(self.reference.null_combinations({pivot: carried[pivot]} | carried))
            if len(combinations) == len(carried) - 1:
                self._confine(free, pivot, combinations)
                return True
        return False

    def _confine(self, free: sp.Symbol, pivot: sp.Symbol, combinations: list[Form]) -> None:
        formulas = [f for weights in combinations for f in self._change_coordinate(weights)]
        if formulas:
            self.tell(("A linear combination removes ", free, "."), *formulas)
        rate = self.rates.pop(pivot)
        self.divide_by(self.tangent(self.explicit(rate)).get(free, sp.S.One))
        self.recovered[free] = {pivot, *self._sources(self.explicit(rate))} - {free}
        self.free = [*(e for e in self.free if e != free), pivot]
        self.tell(
            (
                "The equation of ",
                pivot,
                " now only says what ",
                free,
                " must be, so it is set aside. If the other errors in it vanish, so does ",
                free,
                ".",
            ),
            Formula(derivative_symbol(pivot), as_expression(rate), key=f"recovers {free.name}"),
        )

    def _change_coordinate(self, weights: Form) -> list[Formula]:
        """Make a combination of errors an unknown, in place of the first error in it."""
        old = next(iter(weights))
        new = self.fresh(f"e_{next(self._letters, 'Z')}")
        rate = self.derivative(weights)
        self.rates = {new: rate} | self.rates
        self.values[new] = {new: sp.S.One}
        self.replace(old, self.reference.solved(weights | {new: sp.S.NegativeOne}, old))
        return [
            Formula(new, as_expression(weights), key=f"combination {new.name}"),
            Formula(derivative_symbol(new), as_expression(self.rates[new]), key=f"rate {new.name}"),
        ]

    def _drop_decaying_error(self) -> bool:
        """Find an error, or a constant combination, with ``der(e) = -a*e`` and ``a > 0``."""
        reference = self.reference
        losses = {e: -rate[e] for e, rate in self.rates.items() if e in rate}
        for error, loss in losses.items():
            if not without(self.rates[error], error) and reference.is_positive(loss):
                self._drop(error, loss)
                return True
        for loss in dict.fromkeys(losses.values()):
            rests = {
                e: reference.combine((1, f), (loss, {e: sp.S.One})) for e, f in self.rates.items()
            }
            for weights in reference.null_combinations(rests):
                constant = all(reference.slope(weight) == 0 for weight in weights.values())
                if constant and reference.is_positive(loss):
                    self.tell(
                        "No other error acts on this combination.",
                        *self._change_coordinate(weights),
                    )
                    self._drop(next(iter(self.rates)), loss)
                    return True
        return False

    def _drop(self, error: sp.Symbol, loss: sp.Expr) -> None:
        self.in_the_limit = True
        self.assume(
            ("Its integral over time grows without bound, so that ", error, " decays."),
            Formula(loss, sp.S.Zero, ">"),
        )
        self.tell(
            ("The error ", error, " decays by itself. What follows holds in the limit."),
            Formula(derivative_symbol(error), -loss * error, key=f"decay {error.name}"),
            Formula(error, sp.S.Zero, "->"),
        )
        self.replace(error, {})

    def _solve_for_free_error(self) -> bool:
        for form in self.constraints:
            expression = self.explicit(form)
            tangent = self.tangent(expression)
            for free in (e for e in self.free if e in tangent):
                root = linear_root(expression, free)
                if root is not None:
                    self.divide_by(tangent[free])
                    self.tell(("This settles ", free, "."), self._relation(free, root))
                    self.constraints.remove(form)
                    self.replace(free, {self.new_term(root): sp.S.One})
                    return True
        return False

    def _linearise(self) -> bool:
        terms = self.terms_in(self.constraints)
        if not terms:
            return False
        self.local = self.linearised = True
        tangents = {phi: self.tangent(self.terms[phi]) for phi in terms}
        self.tell(
            "The constraints have no closed solution, so take the errors to be small. What "
            "follows holds to first order.",
            *(Formula(phi, as_expression(form)) for phi, form in tangents.items()),
        )
        for phi, form in tangents.items():
            self.replace(phi, form)
        return True


def linear_root(expression: sp.Expr, unknown: sp.Symbol) -> sp.Expr | None:
    """Solve ``expression = 0`` where its numerator is of degree one in the unknown."""
    factors = vanishing_factors(expression, [unknown]) or []
    if len(factors) != 1 or sp.degree(factors[0], unknown) != 1:
        return None
    return -shortest(factors[0].xreplace({unknown: sp.S.Zero})) / shortest(factors[0].diff(unknown))
