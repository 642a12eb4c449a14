"""The linear time-varying form: an exact rewriting with measured signals in the coefficients."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from ...errors import InputError, listing
from ...model.model import Model, Name
from ..derivation import Assumption, Check, Derivation, Formula, Step
from ..error_system.forms import Form, split_terms
from .balances import ONE, Balances, balances_of
from .model import notation_of


class NotLinear(InputError):
    """A term stays nonlinear in what is not known."""


@dataclass(frozen=True)
class LinearPart:
    """``der(X) = A X + b`` and ``y = C X + d``, with coefficients in what is available."""

    states: tuple[sp.Symbol, ...]
    outputs: tuple[str, ...]
    A: sp.ImmutableMatrix
    b: sp.ImmutableMatrix
    C: sp.ImmutableMatrix
    d: sp.ImmutableMatrix
    # The laws that it takes on trust.
    laws: frozenset[sp.Symbol]

    @property
    def estimated(self) -> tuple[sp.Symbol, ...]:
        return self.states

    @property
    def coefficients(self) -> tuple[sp.Basic, ...]:
        return self.A, self.b, self.C, self.d


@dataclass(frozen=True, kw_only=True, repr=False)
class LinearForm(Derivation):
    """``der(X) = A X + b`` and ``y = C X + d``, where X is ``states`` and y is ``outputs``."""

    states: tuple[sp.Symbol, ...]
    outputs: tuple[str, ...]
    A: sp.ImmutableMatrix
    b: sp.ImmutableMatrix
    C: sp.ImmutableMatrix
    d: sp.ImmutableMatrix
    # The variables that keep their names inside the coefficients, in terms of the readings.
    laws: Mapping[sp.Symbol, sp.Expr]


def linear_form(model: Model, *, measure: Iterable[Name] | None = None) -> LinearForm:
    """Write a model as a linear system whose coefficients hold inputs and measured signals.

    The form is exact. Unknown inputs and unknown parameters join the states as constants.
    ``measure`` lists the sensors to assume: outputs, or variables by name.
    """
    balances = balances_of(model, measure)
    part = whole_form(balances)
    A, b, C, d = map(balances.shown, part.coefficients)
    left_out = unused_outputs(balances, part)
    remark = Step(f"{listing(left_out)} does not fit this form, and is left out.")
    return LinearForm(
        title=f"The linear time-varying form of {model.name}",
        steps=(*linear_steps(balances, part), *([remark] if left_out else [])),
        assumptions=held_constant(balances, part),
        checks=(check_linear(balances, part),),
        notation=notation_of(balances.system),
        states=part.states,
        outputs=part.outputs,
        A=A,
        b=b,
        C=C,
        d=d,
        laws={law.lhs: law.rhs for law in balances.law_formulas(*part.coefficients)},
    )


def whole_form(balances: Balances) -> LinearPart:
    """Return the form of the whole model, with every output that fits it."""
    available = set(balances.measured)
    rates = {x: linearised(balances, form, available, x) for x, form in balances.rates.items()}
    outputs = linear_outputs(balances, balances.outputs, available)
    if not outputs:
        raise InputError(
            f"{balances.system.name} has no sensor that is linear in its states. Add one with "
            "model.output()."
        )
    return assembled(balances, (*balances.states, *balances.held), rates, outputs, balances.rates)


def unused_outputs(balances: Balances, part: LinearPart) -> list[str]:
    return [name for name in balances.outputs if name not in (*part.outputs, *balances.sensors)]


def linearised(
    balances: Balances, form: Form, available: Collection[sp.Symbol], owner: object
) -> Form:
    """Return coefficients by state, with 1 for what is known. ``owner`` is for the message."""
    parts = []
    for term, coefficient in form.items():
        for law in reversed(balances.laws):
            if law in term.free_symbols and not balances.unknowns_in(law) <= set(available):
                term = term.xreplace({law: balances.laws[law]})
        for piece, scale in split_terms(term, balances.unknowns).items():
            state = _linear_factor(balances, piece, available, owner)
            parts.append((coefficient * scale, {state: piece / state}))
    return balances.combine(*parts)


def _linear_factor(
    balances: Balances, term: sp.Expr, available: Collection[sp.Symbol], owner: object
) -> sp.Expr:
    missing = balances.unknowns_in(term).difference(available)
    for factor in (*balances.states, *balances.held):
        alone = factor in sp.Mul.make_args(term) and factor not in balances.needs(term / factor)
        if alone and missing <= {factor}:
            return factor
    if not missing:
        return ONE
    names = listing(balances.in_order(missing))
    raise NotLinear(
        f"The equation of {owner} has no linear form, because of its term {term}, and no sensor "
        f"gives {names} directly. Measure what that term is nonlinear in, or use the method ekf."
    )


def linear_outputs(
    balances: Balances, names: Iterable[str], available: Collection[sp.Symbol]
) -> dict[str, Form]:
    """Return those of the outputs that are linear, and that say something about a state."""
    found = {}
    for name in names:
        try:
            form = linearised(balances, balances.outputs[name], available, name)
        except NotLinear:
            continue
        if form.keys() - {ONE}:
            found[name] = form
    return found


def assembled(
    balances: Balances,
    states: Sequence[sp.Symbol],
    rates: Mapping[sp.Symbol, Form],
    outputs: Mapping[str, Form],
    sources: Mapping[sp.Symbol, Form],
) -> LinearPart:
    """Collect linear forms into matrices. ``sources`` are the rates before they were opened."""

    def matrices(forms: Sequence[Form]) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
        inside = [[form.get(x, 0) for x in states] for form in forms]
        outside = [sp.Add(*(c * x for x, c in form.items() if x not in states)) for form in forms]
        return sp.ImmutableMatrix(inside), sp.ImmutableMatrix(outside)

    A, b = matrices([rates.get(x, {}) for x in states])
    C, d = matrices(list(outputs.values()))
    used = [*(sources.get(x, {}) for x in states), *(balances.outputs[name] for name in outputs)]
    laws = balances.needs(*(term for form in used for term in form)) & balances.laws.keys()
    return LinearPart(tuple(states), tuple(outputs), A, b, C, d, frozenset(laws))


def linear_steps(balances: Balances, part: LinearPart, suffix: str = "") -> tuple[Step, ...]:
    """Display a linear form. ``suffix`` ends the key of each formula."""
    n, m = len(part.states), len(part.outputs)
    shapes = {"X": (n, 1), "A": (n, n), "b": (n, 1), "y": (m, 1), "C": (m, n), "d": (m, 1)}
    X, A, b, y, C, d = (sp.MatrixSymbol(name, *shape) for name, shape in shapes.items())
    values = dict(zip((A, b, C, d), map(balances.shown, part.coefficients), strict=True))
    kept = {name: value for name, value in values.items() if name in (A, C) or any(value)}
    signals = sp.ImmutableMatrix([balances.readings[name] for name in part.outputs])
    vectors = {X: sp.ImmutableMatrix(part.states), y: balances.shown(signals)}
    form = Step(
        "With each measured quantity replaced by its reading wherever it enters nonlinearly, the "
        "equations are linear in the rest.",
        (
            Formula(sp.MatrixSymbol("der(X)", n, 1), A * X + b if b in kept else A * X),
            Formula(y, C * X + d if d in kept else C * X),
            *(Formula(name, v, key=name.name + suffix) for name, v in (vectors | kept).items()),
        ),
    )
    laws = balances.law_formulas(*part.coefficients)
    named = tuple(Formula(law.lhs, law.rhs, key=law.key + suffix) for law in laws)
    return (form, Step("In the coefficients,", named)) if laws else (form,)


def held_constant(balances: Balances, part: LinearPart) -> tuple[Assumption, ...]:
    inputs = [w for w in part.states if w in balances.system.unknown_inputs]
    return tuple(Assumption(("The unknown input ", w, " is constant.")) for w in inputs)


def check_linear(balances: Balances, part: LinearPart) -> Check:
    rates = part.A * sp.ImmutableMatrix(part.states) + part.b
    return balances.check(zip(part.states, rates, strict=True), part.states)
