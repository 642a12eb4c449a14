"""Diop, Steyer and Simeonov (2013): the growth rates of a digester from its gas flows.

The paper takes a characteristic set, and turns two of its elements into stable filters by hand.
Here ``symobs.eliminate`` does both. Each printed formula is then set against the derived one.
"""

from contextlib import suppress
from typing import Any

import sympy as sp

import symobs
from symobs import Citation, Formula, Model, Reproduction, Table, der

from ._diop_2013_simulation import printed_drive_effect, simulation

TITLE = "Growth rates of an anaerobic digester from its gas flows"
CITATION = Citation(
    "diop2013",
    ("Diop, S.", "Steyer, J.-P.", "Simeonov, I."),
    2013,
    "A dynamic estimation scheme for specific growth rates of bacteria for an anaerobic "
    "wastewater treatment process",
    "17th International Conference on System Theory, Control and Computing",
    "10.1109/icstcc.2013.6688955",
)
MODELS = ("am2_gas",)

# A symbol is known by its name, so these are the model's own.
S1, X1, S2, X2, Z, mu1, mu2, qM, qC, pH = sp.symbols("S1 X1 S2 X2 Z mu1 mu2 qM qC pH", real=True)
D, S1in, S2in, Cin, Zin = sp.symbols("D S1in S2in Cin Zin", real=True)
alpha, k1, k2, k3, k4, k5, k6 = sp.symbols("alpha k1:7", real=True)
kLa, Kb, KH, PT = sp.symbols("kLa Kb KH PT", real=True)
z1, z2, q1, a1, Q1, d1 = sp.symbols("z1 z2 q1 a1 Q1 d1", real=True)

K = kLa * (k2 + k4) * k6
SHARE = 1 / (1 + qM / qC)
PRINTED_D1 = alpha * D - 3 * der(qM + qC) / (qM + qC)
PRINTED_13 = (
    kLa * k6 * KH * PT * der(SHARE)
    + k6 * der(qC)
    + kLa * (k3 - k5) * qM
    + k6 * (kLa + D) * qC
    + kLa * k6 * D * (Zin - Cin - S2in) * ((1 - qM / qC) / (1 + qM / qC)) ** 2
    + kLa * k6 * KH * PT * D * SHARE
)


def derive(paper: Reproduction, am2_gas: Model) -> None:
    paper.notation(am2_gas)
    paper.notation({"P_mu1": r"P_{\mu_1}", "P_mu2": r"P_{\mu_2}"})
    model = without_kinetics(am2_gas)
    elimination(paper, model)
    first = symobs.eliminate(model, mu1)
    acidogen_rate(paper, model, first)
    methanogen_rate(paper, model)
    if first.filter:
        drive(paper, first, printed_drive_effect(am2_gas, PRINTED_13, K))
        states(paper, model, first.filter)
    omissions(paper, model, first)
    simulation(paper, am2_gas)
    appendix(paper, first)


def without_kinetics(model: Model) -> Model:
    """Return the paper's model, in which the growth rates are unknown functions of time."""
    for rate, law in ((mu1, "acidogen growth"), (mu2, "methanogen growth")):
        # The model may lack the law already.
        with suppress(symobs.InputError):
            model = model.variant(without=[law], unknown=[rate])
    return model


def dot(expression: sp.Expr, P: sp.Expr) -> sp.Expr:
    """Return a time derivative. What the relation P never differentiates is a constant."""
    slopes = {der(symbol) for symbol in expression.free_symbols}
    return der(expression).xreplace(dict.fromkeys(slopes - P.free_symbols, 0))


def lowest_terms(expression: sp.Expr) -> sp.Expr:
    return sp.factor(sp.cancel(expression))


def solved(polynomial: sp.Expr, unknown: sp.Expr) -> sp.Expr:
    """Solve a relation that is linear in an unknown."""
    return -polynomial.xreplace({unknown: 0}) / polynomial.diff(unknown)


def elimination(paper: Reproduction, model: Model) -> None:
    paper.section(
        "The model and its characteristic set",
        "The model is the paper's first statement of it, with the square root and the logarithm. "
        "The growth rates are unknown functions of time. Both gas flows and the pH are read.",
        model,
    )
    substrate = symobs.eliminate(model.variant(measure=[]), S1, given=[X1, mu1])
    paper.formula(
        "model, line 1",
        sp.S.Zero,
        printed=S1 - (D * S1in - D * S1 - k1 * mu1 * X1),
        derived=substrate.polynomial,
        up_to_factor=True,
        about="The balance of the substrate, as the text first states it.",
        effect="The dot on S1 is lost. Equation (1) has it, so nothing else is affected.",
    )
    chain = symobs.characteristic_set(model, ranking=[[mu2, mu1]])
    rows = tuple((model[r.name], str(r.order), str(r.terms)) for r in chain if r.name in model)
    paper.show(
        "With the paper's ranking, the characteristic set has these elements, from the lowest up.",
        Table(("quantity", "order", "terms"), rows),
    )
    orders = [chain[rate].order for rate in (mu1, mu2)]
    paper.claim(
        "observability",
        printed="The growth rates are not observable: an equation of order 1 introduces each.",
        derived=f"Their relations are of the orders {orders[0]} and {orders[1]}.",
        holds=orders == [1, 1],
    )


def acidogen_rate(paper: Reproduction, model: Model, relation: Any) -> None:
    P = relation.polynomial
    paper.section(
        "The growth rate of the acidogens",
        f"Its relation to the measured signals has {relation.terms} terms. The appendix shows it.",
    )
    # Q1 and d1 are read from the relation, and a1 from that of X1, so (3) and (14) test each other.
    initial = P.coeff(der(mu1))
    damping = lowest_terms(-(P.coeff(mu1) + dot(initial, P)) / initial)
    biomass: Any = symobs.eliminate(model, X1, given=[mu1]).polynomial
    cofactor = -biomass.xreplace({X1: 0})
    rest = sp.cancel(P - (initial * der(mu1) - dot(initial, P) * mu1 - damping * initial * mu1))
    shape = Q1 * der(mu1) - der(Q1) * mu1 - d1 * Q1 * mu1
    paper.formula(
        "eq 2",
        "P_mu1",
        printed=shape + Q1 * mu1**2,
        derived=shape + Q1 * sp.cancel(rest / initial),
        about=(
            "The coefficient of ",
            der(mu1),
            " defines ",
            Q1,
            ", and that of ",
            mu1,
            " ",
            d1,
            ".",
        ),
    )
    paper.formula("eq 3", Q1, printed=(qM + qC) * a1, derived=a1 * lowest_terms(initial / cofactor))
    paper.not_reproducible(
        "a1",
        printed="A long sum of monomials.",
        missing="a legible copy. In the text we have, some lines repeat and others are lost.",
        derived=f"It has {len(sp.Add.make_args(cofactor))} terms.",
        show=[Formula(a1, cofactor, key="a1")],
    )
    paper.formula("d1", d1, printed=PRINTED_D1, derived=damping)

    # The relation, in the variable of (5).
    slope = solved(shape + Q1 * sp.cancel(rest / initial), der(mu1))
    changed = sp.expand(der(Q1 / mu1).xreplace({der(mu1): slope}).xreplace({mu1: Q1 / z1}))
    paper.formula("eq 4", der(z1), printed=-d1 * z1 + Q1, derived=changed)
    linear = changed.diff(z1, 2) == 0
    paper.claim(
        "eq 5",
        printed=("The variable ", Q1 / mu1, " makes (2) linear."),
        derived=f"Its rate is {'' if linear else 'not '}linear in it.",
        holds=linear,
    )
    if not has_filter(paper, "eq 8", relation):
        return
    found = relation.filter
    paper.show("The integrating factor is found by algorithm, where the paper finds it by hand.")
    paper.formula("eq 6", z1, printed=q1 / mu1, derived=q1 * sp.cancel(found.state / found.drive))
    paper.formula(
        "eq 7", q1, printed=Q1 / (qM + qC) ** 3, derived=Q1 * lowest_terms(found.drive / initial)
    )
    paper.formula("eq 8", der(z1), printed=-alpha * D * z1 + q1, derived=-found.rate * z1 + q1)
    paper.formula(
        "eq 9", mu1, printed=q1 / z1, derived=q1 * sp.cancel(rate_in(found, mu1, z1) / found.drive)
    )


def rate_in(found: Any, rate: sp.Symbol, z: sp.Symbol) -> sp.Expr:
    """Return a growth rate in terms of its filter's state."""
    return solved(sp.numer(sp.together(found.state - z)), rate)


def has_filter(paper: Reproduction, item: str, relation: Any) -> bool:
    if not relation.filter:
        paper.claim(
            item,
            printed="A change of variable gives a linear filter.",
            derived=f"The relation is of order {relation.order}, and not of Bernoulli type.",
            holds=False,
        )
    return bool(relation.filter)


def methanogen_rate(paper: Reproduction, model: Model) -> None:
    paper.section("The growth rate of the methanogens")
    relation = symobs.eliminate(model, mu2)
    paper.formula(
        "eq 10",
        "P_mu2",
        printed=qM * der(mu2) - der(qM) * mu2 - alpha * D * qM * mu2 + qM * mu2**2,
        derived=relation.polynomial,
        up_to_factor=True,
    )
    if has_filter(paper, "eq 11", relation):
        found: Any = relation.filter
        derived = -found.rate * z2 + found.drive
        paper.formula("eq 11", der(z2), printed=-alpha * D * z2 + qM, derived=derived)
        paper.formula("eq 12", mu2, printed=qM / z2, derived=rate_in(found, mu2, z2))
        biomass: Any = symobs.eliminate(model, X2, given=[mu2]).solution
        paper.formula(
            "estimate of X2",
            X2,
            printed=z2 / k6,
            derived=sp.cancel(biomass.xreplace({mu2: rate_in(found, mu2, z2)})),
        )


def drive(paper: Reproduction, relation: Any, effect: str) -> None:
    found, P = relation.filter, relation.polynomial
    paper.section("The drive of the first filter")
    split = found.potential is not None
    paper.formula(
        "eq 13",
        q1,
        printed=PRINTED_13,
        derived=dot(found.potential, P) + found.remainder if split else found.drive,
        about="The drive is written as a total derivative plus terms free of derivatives.",
        effect=effect,
    )


def states(paper: Reproduction, model: Model, found: Any) -> None:
    paper.section("Biomass and substrates")
    biomass: Any = symobs.eliminate(model, X1, given=[mu1])
    cofactor = -biomass.polynomial.xreplace({X1: 0})
    paper.formula(
        "eq 14",
        a1,
        printed=K * (qM + qC) ** 2 * mu1 * X1,
        derived=lowest_terms(biomass.polynomial + cofactor),
    )
    in_z1 = lowest_terms(biomass.solution.xreplace({mu1: rate_in(found, mu1, z1)}))
    paper.formula("eq 15", X1, printed=z1 / K, derived=in_z1)

    substrate = solved(symobs.eliminate(model, S1).polynomial, der(S1))
    uptake = lowest_terms((substrate - D * (S1in - S1)) / found.drive)
    paper.formula(
        "estimate of S1",
        der(S1),
        printed=-D * S1 + D * S1in - k1 * q1 / K,
        derived=D * (S1in - S1) + uptake * q1,
    )
    pHe = 10**-pH
    acids = symobs.eliminate(model, S2, given=[Z])
    paper.formula(
        "eq 16",
        S2,
        printed=Z - Kb * KH * PT / pHe * SHARE - Kb * qC / (kLa * pHe),
        derived=Z + lowest_terms(solved(acids.polynomial, S2) - Z),
    )
    alkalinity = solved(symobs.eliminate(model, Z).polynomial, der(Z))
    paper.formula("estimate of Z", der(Z), printed=-D * Z + D * Zin, derived=alkalinity)


def omissions(paper: Reproduction, model: Model, first: Any) -> None:
    paper.section("What the paper misses")
    if (carbon := symobs.eliminate(model, "C")).solution is not None:
        paper.show(
            "The inorganic carbon is observable: it follows from the sensors at once.",
            Formula(model["C"], carbon.solution, key="carbon"),
        )
    if first.filter and first.filter.potential is not None:
        keys = ("potential", "remainder", "shift", "shifted")
        paper.show(
            "The first filter needs no numerical differentiation, and so neither do the biomass "
            "and the substrate. Only the growth rate itself needs a derivative.",
            *(first.formula(f"{key} mu1") for key in keys if first.filter.potential != 0),
        )
    paper.show(
        "The lowest element of the characteristic set holds measured signals only. It is a parity "
        "relation, a check on the sensors and on the feed's composition.",
        symobs.input_output_equations(model),
    )


def appendix(paper: Reproduction, relation: Any) -> None:
    paper.section("The appendix")
    paper.not_reproducible(
        "appendix",
        printed="The polynomial that introduces the first growth rate, term by term.",
        missing="a legible copy, since the text we have is garbled there. Equation (2) gives its "
        "structure, and is compared above.",
        derived=f"It has {relation.terms} terms, and is shown in full.",
        show=[
            Formula(sp.Symbol("P_mu1"), sp.collect(relation.polynomial, [der(mu1), mu1]), key="P")
        ],
    )
