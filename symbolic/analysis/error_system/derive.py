"""Which errors can hide behind equal sensor readings, and whether they die out."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import sympy as sp

from ...errors import InputError, SymobsError, listing
from ...model.model import Model, Name
from ...structure.build import system_of
from ..derivation import Assumption, Check, Citation, Derivation, Formula, Step, Table
from ..observability.verdicts import observability
from ..observers.model import notation_of
from .equilibria import Equilibrium, EquilibriumSearch
from .forms import Reference, TooLarge, as_expression
from .reduction import Reduction
from .stability import Condition, Stability, abbreviate_coefficients

Verdict = Literal["observable", "detectable", "conditional", "not detectable", "undecided"]
Fate = Literal["zero", "decays", "conditional", "open"]

_MOST_UNKNOWNS = 20
_CITATIONS = (
    Citation(
        "moreno2013",
        ("Moreno, J. A.", "Rocha-Cózatl, E.", "Vande Wouwer, A."),
        2013,
        "A dynamical interpretation of strong observability and detectability concepts for "
        "nonlinear systems with unknown inputs: application to biochemical processes",
        "Bioprocess and Biosystems Engineering",
        "10.1007/s00449-013-0915-5",
    ),
)
_CONCLUSIONS: dict[Verdict, str] = {
    "observable": "Equal readings leave no error, so the model is observable.",
    "detectable": "Equal readings make every error decay, so the model is detectable.",
    "conditional": "Small errors decay wherever the stability conditions hold and the plant moves "
    "slowly. This supports local detectability there, and says nothing of large errors.",
    "not detectable": "Some errors can persist behind equal readings, so the model is not "
    "detectable. Add a sensor, or make an unknown known.",
    "undecided": "The remaining equations do not decide whether the errors decay.",
}
_FATES: dict[Fate, str] = {
    "zero": "is zero",
    "decays": "decays",
    "conditional": "decays if the reduced system is stable",
    "open": "is not shown to decay",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class ErrorSystem(Derivation):
    """An error system, reduced. In its formulas the plant's own names stand for the first solution.

    Abbreviations are written out in every attribute, but a variable that follows from known
    quantities alone keeps its name.
    """

    model: Model
    verdict: Verdict
    # Whether the verdict holds only for small errors.
    local: bool
    # The symbol of the error of each state, unknown parameter and unknown input, and its fate.
    errors: Mapping[str, sp.Symbol]
    fates: Mapping[str, Fate]
    # der(e) for each error of the reduced system, where one remains.
    rates: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # The errors of the model's quantities in terms of those, where no derivative is needed.
    coordinates: Mapping[str, sp.Expr] = field(default_factory=dict)
    equilibria: tuple[Equilibrium, ...] = ()
    jacobian: sp.ImmutableMatrix = field(default_factory=lambda: sp.ImmutableMatrix(0, 0, []))
    conditions: tuple[Condition, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as ``symobs error-system --json`` prints it."""
        return {
            "format_version": 1,
            "verdict": self.verdict,
            "local": self.local,
            "fates": dict(self.fates),
            "rates": _as_text(self.rates),
            "coordinates": _as_text(self.coordinates),
            "equilibria": [
                {"errors": _as_text(point.errors), "washed_out": list(point.washed_out)}
                for point in self.equilibria
            ],
            "jacobian": [[str(entry) for entry in row] for row in self.jacobian.tolist()],
            "conditions": [vars(c) | {"margin": str(c.margin)} for c in self.conditions],
        }


def _as_text(expressions: Mapping[Any, sp.Expr]) -> dict[str, str]:
    return {str(name): str(expression) for name, expression in expressions.items()}


def error_system(model: Model, *, measure: Iterable[Name] | None = None) -> ErrorSystem:
    """Derive the equations of the errors that the sensors cannot see, and their stability.

    ``measure`` lists the sensors to assume: outputs, or variables by name. Unknown inputs are
    arbitrary functions of time, and unknown parameters are constants.
    """
    if measure is not None:
        model = model.variant(measure=measure)
    system = system_of(model)
    if not system.states:
        raise InputError(f"{model.name} has no differential equation, so it has no error system.")
    reference = Reference(system)
    reduction = None
    if len(reference.integrated) + len(reference.free) <= _MOST_UNKNOWNS:
        with suppress(TooLarge):
            reduction = Reduction(reference)
    if reduction is None:
        raise InputError(
            f"{model.name} is too large for a symbolic error system, which takes {_MOST_UNKNOWNS} "
            "unknowns at most and short balances. Use `symobs observability`."
        )
    result = ErrorSystem(
        title=f"The error system of {model.name}",
        citations=_CITATIONS,
        notation=notation_of(system),
        checks=(_check_subtraction(reduction),),
        model=model,
        verdict=_verdict_of(reduction),
        local=reduction.local,
        errors={x.name: e for x, e in reduction.errors.items()},
        fates={},
    )
    if reduction.rates or reduction.constraints:
        _tell_remainder(reduction)
    if result.verdict == "conditional":
        try:
            result = _with_stability(result, reduction)
        except TooLarge:
            result = replace(result, verdict="undecided")
    if result.verdict == "undecided" and not result.rates:
        with suppress(SymobsError):
            result = _by_rank_test(result, reduction)
    return _concluded(result, reduction)


def _by_rank_test(result: ErrorSystem, reduction: Reduction) -> ErrorSystem:
    """Settle what the rules left open by the rank test, which needs no formulas."""
    found = observability(result.model)
    seen = [name for name in result.errors if name in found.observable]
    lost = [p for p in reduction.reference.system.unknown_parameters if p.name not in seen]
    if not (seen or lost):
        return result
    reduction.exactly_zero |= {result.errors[name] for name in seen}
    reduction.local = True
    findings = {"no small error of {} fits the readings": seen, "some error of {} stays": lost}
    told = (text.format(listing(names)) for text, names in findings.items() if names)
    reduction.tell(f"The rank test of observability shows that {', and that '.join(told)}.")
    reduction.assume("The state and the known inputs are generic: at rest, more may be hidden.")
    if lost:
        return replace(result, verdict="not detectable", local=True)
    whole = len(seen) == len(result.errors)
    return replace(result, verdict="observable" if whole else "undecided", local=True)


def _verdict_of(reduction: Reduction) -> Verdict:
    if reduction.abandoned or reduction.constraints:
        return "undecided"
    # The error of a parameter is constant, so unless it is zero it stays.
    constants = {reduction.errors[p] for p in reduction.reference.system.unknown_parameters}
    if reduction.free or not all(reduction.rates.values()) or constants - reduction.vanishing():
        # To first order only, such an error may yet be settled by terms of higher order.
        return "undecided" if reduction.linearised else "not detectable"
    if reduction.rates:
        return "conditional"
    return "detectable" if reduction.in_the_limit else "observable"


def _tell_remainder(reduction: Reduction) -> None:
    free = f" Nothing settles {listing(reduction.free)}." if reduction.free else ""
    stop = " The next step would be too large to derive." if reduction.abandoned else free
    reduction.tell(
        f"This leaves the reduced error system.{stop}",
        *reduction.rate_formulas("reduced"),
        *(Formula(sp.S.Zero, as_expression(form)) for form in reduction.constraints),
        *reduction.term_formulas("reduced term"),
    )


def _with_stability(result: ErrorSystem, reduction: Reduction) -> ErrorSystem:
    rates = {e: reduction.explicit(rate) for e, rate in reduction.rates.items()}
    coordinates = {
        x.name: value
        for x, e in reduction.errors.items()
        if (value := reduction.explicit(reduction.values[e])).free_symbols.isdisjoint(
            reduction.recovered
        )
    }
    names = abbreviate_coefficients(reduction)
    if names:
        reduction.tell("For brevity, name its coefficients.", *names)
    equilibria = [Equilibrium(dict.fromkeys(rates, sp.S.Zero))]
    with suppress(TooLarge):
        equilibria = EquilibriumSearch(reduction).equilibria
    stability = Stability(reduction)
    written = {name.lhs: name.rhs for name in names} | stability.slopes
    result = replace(
        result,
        local=True,
        rates=rates,
        coordinates=coordinates,
        equilibria=tuple(
            replace(point, errors={e: value.xreplace(written) for e, value in point.errors.items()})
            for point in equilibria
        ),
        jacobian=stability.jacobian.xreplace(written),
        conditions=tuple(
            replace(c, margin=c.margin.xreplace(written)) for c in stability.conditions
        ),
    )
    if any(condition.holds is False for condition in result.conditions):
        # A frozen Jacobian that is not stable proves nothing about a plant that moves.
        result = replace(result, verdict="undecided")
    return result


def _check_subtraction(reduction: Reduction) -> Check:
    """Compare the error system as shown with a plain subtraction of the model's equations."""
    reference, system = reduction.reference, reduction.reference.system
    moved = {x: x + e for x, e in reduction.errors.items()}
    shown = {f.key: f.rhs for f in reduction.steps[0].formulas}
    differences = (
        shown[f"error {reduction.errors[x].name}"].xreplace(reduction.first_terms)
        - (system.expand(rate).xreplace(moved) - system.expand(rate))
        for x, rate in zip(system.states, system.rates, strict=True)
    )
    return Check(
        "At a random point, the error system equals the difference of the model's own rates.",
        all(map(reference.is_zero, differences)),
    )


def _concluded(result: ErrorSystem, reduction: Reduction) -> ErrorSystem:
    groups: dict[Fate, set[sp.Symbol]] = {
        "zero": reduction.exactly_zero,
        "decays": reduction.vanishing(),
        "conditional": reduction.settled_by(set(result.rates)),
        "open": set(reduction.values),
    }
    fates = {
        name: next(fate for fate, group in groups.items() if error in group)
        for name, error in result.errors.items()
    }
    table = Table(
        ("Quantity", "Error", "With equal readings, it"),
        tuple((x, e, _FATES[fates[x.name]]) for x, e in reduction.errors.items()),
    )
    caveat = " This holds near zero error." if reduction.local and not result.rates else ""
    signs = Assumption(
        "Parameters and inputs keep the signs of their values, and what is declared positive "
        "stays so."
    )
    return replace(
        result,
        fates=fates,
        steps=(*reduction.steps, Step(_CONCLUSIONS[result.verdict] + caveat, table=table)),
        assumptions=(*reduction.assumptions, signs),
    )
