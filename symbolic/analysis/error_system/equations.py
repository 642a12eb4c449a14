"""The difference between a model and a copy of it, as equations that can be rewritten."""

from collections.abc import Iterable
from itertools import count

import sympy as sp

from ...errors import InputError, listing
from ...model.calculus import derivative_symbol, differentiate, ordered, split_derivative
from ..derivation import Assumption, Formula, Prose, Step
from ..observers.model import Names
from ..tidying import shortest
from .forms import Form, Reference, as_expression, split_terms


class ErrorEquations:
    """``der(e) = rates[e]`` and ``0 = constraints``, linear in the errors and in terms phi.

    Each phi is the change of one nonlinear term of the model. An error with no rate is free: only
    the constraints can settle it. Every rewriting leaves a step of the derivation.
    """

    def __init__(self, reference: Reference) -> None:
        system = reference.system
        slopes = {
            s for s in system.input_derivatives if split_derivative(s)[0] in system.unknown_inputs
        }
        if slopes:
            raise InputError(
                f"The equations need {listing(ordered(slopes))}. For an error system, declare the "
                "derivative as the unknown input, and integrate it into a variable."
            )
        self.reference = reference
        self.steps: list[Step] = []
        self.assumptions: list[Assumption] = []
        self.fresh = Names(system).primed
        self._numbers = count(1)
        unknowns = (*reference.integrated, *reference.free)
        self.errors = {x: self.fresh(f"e_{x.name}") for x in unknowns}
        # Every error that was ever named, in terms of those that are left.
        self.values: dict[sp.Symbol, Form] = {e: {e: sp.S.One} for e in self.errors.values()}
        # Each phi in the errors that are left, and as it was first written.
        self.terms: dict[sp.Symbol, sp.Expr] = {}
        self._phis: dict[sp.Expr, sp.Symbol] = {}
        self.free = [self.errors[w] for w in reference.free]
        self.rates = {self.errors[x]: self._change(f) for x, f in reference.rates.items()}
        implicit = [self._change(reference.inline(g)) for g in system.residuals]
        outputs = {y.name: self._change(reference.inline(y.expression)) for y in system.outputs}
        self.constraints = [form for form in (*outputs.values(), *implicit) if form]
        self.first_terms = dict(self.terms)
        self._tell_subtraction(outputs, implicit)

    def new_term(self, definition: sp.Expr) -> sp.Symbol:
        phi = self.fresh(f"phi_{next(self._numbers)}")
        self.terms[phi] = definition
        return phi

    def _change(self, expression: sp.Expr) -> Form:
        moved = {x: x + e for x, e in self.errors.items()}
        form: Form = {}
        for term, coefficient in split_terms(expression, self.errors).items():
            if term in self.errors:
                form[self.errors[term]] = coefficient
            elif term != 1 and not self.reference.is_zero(coefficient):
                if term not in self._phis:
                    self._phis[term] = self.new_term(term.xreplace(moved) - term)
                form[self._phis[term]] = coefficient
        return self.reference.combine((1, form))

    def _tell_subtraction(self, outputs: dict[str, Form], implicit: list[Form]) -> None:
        x, e = next(iter(self.errors.items()))
        self.tell(
            (
                "Take a second solution of the model under the same known inputs, in which ",
                x,
                " is ",
                x + e,
                ", and likewise every other unknown. Subtracting the first from it gives the "
                "error system.",
            ),
            *self.rate_formulas("error"),
            *(Formula(sp.S.Zero, as_expression(form)) for form in implicit),
        )
        if self.terms:
            self.tell("Here the changes of the nonlinear terms are", *self.term_formulas("term"))
        self.tell(
            "The sensors cannot tell the two solutions apart if the errors of "
            f"{listing(outputs)} stay at zero."
            if outputs
            else "The model has no sensors, so nothing restricts the two solutions.",
            *(
                Formula(as_expression(form), sp.S.Zero, key=f"output {name}")
                for name, form in outputs.items()
            ),
        )

    def tell(self, text: Prose, *formulas: Formula) -> None:
        self.steps.append(Step(text, formulas))

    def assume(self, reason: Prose, formula: Formula | None = None) -> None:
        if all((a.formula or a.reason) != (formula or reason) for a in self.assumptions):
            self.assumptions.append(Assumption(reason, formula))

    def divide_by(self, divisor: sp.Expr) -> None:
        """Note a divisor, without the factors that are numbers or denominators."""
        factors = sp.Mul.make_args(sp.fraction(shortest(divisor))[0])
        kept = sp.Mul(*(factor for factor in factors if not factor.is_number))
        if kept != 1:
            self.assume(
                "It is divided by, so it stays away from zero.", Formula(kept, sp.S.Zero, "!=")
            )

    def rate_formulas(self, key: str) -> list[Formula]:
        return [
            Formula(derivative_symbol(e), as_expression(rate), key=f"{key} {e.name}")
            for e, rate in self.rates.items()
        ]

    def term_formulas(self, key: str) -> list[Formula]:
        return [
            Formula(phi, self.terms[phi], key=f"{key} {phi.name}")
            for phi in self.terms_in([*self.rates.values(), *self.constraints])
        ]

    def terms_in(self, forms: Iterable[Form]) -> list[sp.Symbol]:
        used = set().union(*forms)
        return [phi for phi in self.terms if phi in used]

    @property
    def unknowns(self) -> list[sp.Symbol]:
        return [*self.free, *self.rates]

    def explicit(self, form: Form) -> sp.Expr:
        """Return a form with each phi written out."""
        return as_expression(form).xreplace(self.terms)

    def errors_in(self, expression: sp.Expr) -> list[sp.Symbol]:
        present = expression.free_symbols
        return [e for e in self.unknowns if e in present]

    def tangent(self, expression: sp.Expr) -> Form:
        """Return the part of an expression that is of first order in the errors."""
        origin = dict.fromkeys(self.unknowns, sp.S.Zero)
        slopes = {
            e: differentiate(expression, e).xreplace(origin) for e in self.errors_in(expression)
        }
        return self.reference.combine((1, slopes))

    def derivative(self, form: Form) -> Form:
        """Return the time derivative of a linear form in errors that have rates."""
        drift = {e: self.reference.slope(coefficient) for e, coefficient in form.items()}
        return self.reference.combine((1, drift), *((c, self.rates[e]) for e, c in form.items()))

    def replace(self, symbol: sp.Symbol, value: Form) -> None:
        """Remove an error or a phi for good, by writing a form in its place."""
        substitute = self.reference.substitute
        # Everything is computed before anything changes, in case an expression grows too large.
        rates = {e: substitute(f, symbol, value) for e, f in self.rates.items() if e != symbol}
        values = {e: substitute(f, symbol, value) for e, f in self.values.items()}
        constraints = [substitute(f, symbol, value) for f in self.constraints]
        written = {symbol: self.explicit(value)}
        self.rates, self.values = rates, values
        self.constraints = [form for form in constraints if form]
        self.terms = {phi: f.xreplace(written) for phi, f in self.terms.items() if phi != symbol}
        self.free = [e for e in self.free if e != symbol]

    def unfold_linear_terms(self) -> bool:
        """Replace a phi that has become linear in the errors by that linear form."""
        for phi, definition in self.terms.items():
            errors = self.errors_in(definition)
            linear = self.tangent(definition)
            if not errors or self.reference.is_zero(definition - as_expression(linear)):
                self.replace(phi, linear)
                return True
        return False
