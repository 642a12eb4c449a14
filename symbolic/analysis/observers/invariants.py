"""Reaction invariants: the combinations of states that unknown rates do not touch."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sympy as sp

from ...errors import InputError, counted, listing
from ...model.calculus import derivative_symbol
from ...model.model import Model, Name, names_in
from ..derivation import Assumption, Derivation, Formula, Step
from ..error_system.forms import Form, as_expression
from .balances import ONE, Balances, balances_of
from .model import Names, notation_of

AT_THE_VALUES = Assumption(
    "A combination of parameters counts as zero if it is zero at their values. Any other may be "
    "divided by."
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Invariants(Derivation):
    """A basis of the invariants. The rates of ``states`` hold ``yields * reactions``."""

    states: tuple[sp.Symbol, ...]
    reactions: tuple[sp.Expr, ...]
    yields: sp.ImmutableMatrix
    # Each invariant by its symbol, and its time derivative.
    combinations: Mapping[sp.Symbol, sp.Expr]
    rates: Mapping[sp.Symbol, sp.Expr]


def invariants(model: Model, *, rates: Iterable[Name] | None = None) -> Invariants:
    """Find the constant combinations of states whose derivatives hold no unknown rate.

    ``rates`` names what is not to be trusted: variables, unknown inputs or parameters. By default
    that is every nonlinear term, and whatever moves matter between balances without a flow.
    """
    balances = balances_of(model)
    system = balances.system
    if rates is not None:
        balances = Balances(system, names_in(rates))
    forms, states = balances.rates, balances.states
    terms = dict.fromkeys(term for form in forms.values() for term in form)
    reactions = tuple(term for term in terms if _is_reaction(balances, term))
    if not reactions:
        raise InputError(
            f"The balances of {model.name} hold no unknown rate, so every combination of states is "
            "an invariant. Name the variables or parameters to distrust with the option rates."
        )
    basis = balances.cancelling(
        ({x: ONE}, {term: c for term, c in forms[x].items() if term in reactions}) for x in states
    )
    found = {Names(system).primed(f"z_{i}"): weights for i, weights in enumerate(basis, 1)}
    combinations = {z: as_expression(weights) for z, weights in found.items()}
    derived = _rates_of(balances, found)
    yields = sp.ImmutableMatrix([[forms[x].get(term, 0) for term in reactions] for x in states])
    return Invariants(
        title=f"The reaction invariants of {model.name}",
        steps=_steps(states, reactions, yields, combinations, derived),
        assumptions=(AT_THE_VALUES,),
        checks=(
            balances.check(
                ((combinations[z], f.xreplace(combinations)) for z, f in derived.items()), ()
            ),
        ),
        notation=notation_of(system),
        states=states,
        reactions=reactions,
        yields=yields,
        combinations=combinations,
        rates=derived,
    )


def _is_reaction(balances: Balances, term: sp.Expr) -> bool:
    if balances.distrusted:
        return not balances.distrusted.isdisjoint(balances.needs(term))
    if term in balances.held:
        # A feed enters one balance, or comes with a flow.
        yields = [form[term] for form in balances.rates.values() if term in form]
        return len(yields) > 1 and all(map(balances.is_constant, yields))
    return balances.is_kinetic(term)


def _rates_of(balances: Balances, found: Mapping[sp.Symbol, Form]) -> dict[sp.Symbol, sp.Expr]:
    """Differentiate each invariant, and write it in the invariants as far as that goes."""
    written: dict[sp.Expr, Form] = {}
    for z, weights in found.items():
        others = set().union(*(row for other, row in found.items() if other != z))
        own = next(x for x, weight in weights.items() if weight == 1 and x not in others)
        written[own] = balances.combine((ONE, {z: ONE, own: ONE}), (-ONE, weights))
    rates = {}
    for z, weights in found.items():
        rate = balances.weighted(weights, balances.rates)
        parts = ((c, written.get(term, {term: ONE})) for term, c in rate.items())
        rates[z] = as_expression(balances.combine(*parts))
    return rates


def _steps(
    states: tuple[sp.Symbol, ...],
    reactions: tuple[sp.Expr, ...],
    yields: sp.ImmutableMatrix,
    combinations: Mapping[sp.Symbol, sp.Expr],
    rates: Mapping[sp.Symbol, sp.Expr],
) -> tuple[Step, ...]:
    r, K = sp.MatrixSymbol("r", len(reactions), 1), sp.MatrixSymbol("K", *yields.shape)
    split = Step(
        (f"The unknown rates enter the balances of {listing(states, limit=50)} as ", K * r, "."),
        (
            Formula(r, sp.ImmutableMatrix(reactions), key="reactions"),
            Formula(K, yields, key="yields"),
        ),
    )
    if not combinations:
        return split, Step("No constant combination of the states is free of them.")
    return (
        split,
        Step(
            f"They cancel in {counted(len(combinations), 'independent combination')}.",
            tuple(Formula(z, value, key=z.name) for z, value in combinations.items()),
        ),
        Step(
            "The derivatives hold whatever the rates are.",
            tuple(Formula(derivative_symbol(z), f, key=f"rate {z.name}") for z, f in rates.items()),
        ),
    )
