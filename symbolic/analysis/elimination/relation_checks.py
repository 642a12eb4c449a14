"""What elimination may take for granted, and the check of what it finds."""

from collections.abc import Collection, Sequence
from fractions import Fraction

import sympy as sp

from ...algebra.cascade import Knowledge
from ...algebra.differential import Jet
from ...algebra.elimination_tasks import Finding
from ...algebra.series import series_solution
from ...errors import ComputationError
from ..derivation import Assumption, Check, Formula
from ..plant_signs import signs_of
from .polynomial_form import PolynomialForm

# A relation that holds on just one of two branches passes each solution with a chance of a half.
_SOLUTIONS_WITH_BRANCHES = 4


def checked(form: PolynomialForm, findings: Sequence[Finding]) -> Check:
    """Test the findings on series solutions of the user's own system, or raise.

    These share no code with the solution that guided the elimination, nor its polynomial form.
    """
    polynomials = [finding.element.polynomial for finding in findings]
    polynomials += [f.first_order.residual for f in findings if f.first_order]
    jets = {jet: form.meaning(jet) for p in polynomials for jet in p.degrees}
    terms = 2 + max((jet.order for jet in jets), default=0)
    count = _SOLUTIONS_WITH_BRANCHES if form.problem.system.has_branches else 1
    for seed in range(count):
        solution = series_solution(
            form.system, terms, values=form.values, expressions=jets.values(), seed=seed
        )
        values = {jet: solution.value(meaning) for jet, meaning in jets.items()}
        if any(p.at(values.__getitem__) % solution.prime for p in polynomials):
            raise ComputationError(
                "A derived relation does not hold on an independent solution of the model, so it "
                "is withheld. This happens when an algebraic equation factors, as x*(x - y) = 0 "
                "does: write only the factor that is zero in your plant."
            )
    return Check(
        "Each result vanishes on an independent power-series solution of the model's own "
        "equations, computed exactly modulo a large prime from a random start.",
        True,
    )


def model_assumptions(form: PolynomialForm) -> tuple[Assumption, ...]:
    """Return what the polynomial form assumed of the model."""
    system = form.system
    found = [
        Assumption("the model's equations were divided by it", Formula(divisor, sp.S.Zero, "!="))
        for divisor in system.divisors
    ]
    found += [
        Assumption(
            ("the result holds on this branch, where ", branch.condition),
            Formula(branch.switch, branch.value),
        )
        for branch in form.branches.taken.values()
    ]
    hidden = (form.meanings[name] for name in form.problem.system.dynamics)
    found += [
        Assumption(
            (
                function,
                " enters through its differential equation. A relation that is no polynomial "
                "may have a lower order.",
            )
        )
        for function in hidden
        if not function.is_Symbol
    ]
    return tuple(found)


def knowledge_of(form: PolynomialForm, identified: Collection[sp.Symbol] = ()) -> Knowledge:
    """Return the signs and values that the model declares, by made-up name."""
    system = form.system
    signs = signs_of(system)
    unknown = set(system.unknown_parameters) - set(identified)
    numbers = {
        name: system.expand(meaning).xreplace(system.known_values)
        for name, meaning in form.meanings.items()
        if Jet(name).is_constant
    }
    return Knowledge(
        frozenset(name for name, meaning in form.meanings.items() if signs.never_negative(meaning)),
        {name: Fraction(int(n.p), int(n.q)) for name, n in numbers.items() if n.is_Rational},
        frozenset(n for n, meaning in form.meanings.items() if meaning.free_symbols & unknown),
    )
