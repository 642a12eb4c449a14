"""The results of elimination: one relation with what follows from it, and sets of relations."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import sympy as sp

from ...algebra.cascade import Knowledge
from ...algebra.differential import Jet, Quotient, distinct_factors
from ...algebra.elimination_tasks import READABLE_TERMS, Finding
from ...algebra.first_order import FirstOrder
from ...errors import InputError, counted, did_you_mean
from ...model.calculus import derivative_symbol, ordered
from ..derivation import Assumption, Check, Citation, Derivation, Formula, Step
from ..observers.model import Names, notation_of
from .relation_checks import model_assumptions
from .relation_writing import Writer, parseable

FORMAT_VERSION = 1

CITATIONS = (
    Citation(
        "diop2013",
        ("S. Diop", "J.-P. Steyer", "I. Simeonov"),
        2013,
        "A dynamic estimation scheme for specific growth rates of bacteria for an anaerobic "
        "wastewater treatment process",
        "17th International Conference on System Theory, Control and Computing",
        "10.1109/icstcc.2013.6688955",
    ),
)


@dataclass(frozen=True)
class LinearFilter:
    """``der(z) = -rate*z + drive``, where z is the ``state``: a power of the variable, scaled.

    Where it exists, ``drive = der(potential) + remainder`` with no derivative in the remainder;
    otherwise both are None. ``stable`` says that the declared signs prove the rate positive.
    """

    state: sp.Expr
    rate: sp.Expr
    drive: sp.Expr
    potential: sp.Expr | None
    remainder: sp.Expr | None
    stable: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class Relation(Derivation):
    """An irreducible differential polynomial that vanishes on the model's solutions.

    ``order`` is that of ``name`` in it. It is None, as ``polynomial`` is, if no relation exists.
    """

    name: str
    order: int | None = None
    terms: int = 0
    # The variable in closed form, if the relation is of order zero and linear in it.
    solution: sp.Expr | None = None
    filter: LinearFilter | None = None
    _source: tuple[Writer, Finding] | None = field(default=None, compare=False)

    @cached_property
    def polynomial(self) -> sp.Expr | None:
        """The relation's left side, expanded. Its right side is zero."""
        return self._source and self._source[0].expanded(self._source[1].element.polynomial)

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **self._record()}, indent=2)

    def _record(self) -> dict[str, object]:
        def text(expression: object) -> object:
            return parseable(expression) if isinstance(expression, sp.Basic) else expression

        source = self._source
        nonzero = [
            a.formula.lhs for a in self.assumptions if a.formula and a.formula.relation == "!="
        ]
        return {
            "name": self.name,
            "order": self.order,
            "polynomial": source and source[0].text(source[1].element.polynomial),
            "terms": self.terms,
            "solution": text(self.solution),
            "filter": self.filter
            and {key: text(value) for key, value in vars(self.filter).items()},
            "nonzero": list(map(text, nonzero)),
        }


@dataclass(frozen=True, kw_only=True, repr=False)
class Relations(Derivation):
    """Relations from the lowest up. Iterate over them, or look one up by its variable's name."""

    _members: Mapping[str, Relation]

    def __iter__(self) -> Iterator[Relation]:
        return iter(self._members.values())

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, name: str | sp.Symbol) -> Relation:
        if str(name) not in self._members:
            raise InputError(
                f"No relation here is led by {name}.{did_you_mean(str(name), self._members)}"
            )
        return self._members[str(name)]

    def to_json(self) -> str:
        records = [relation._record() for relation in self]
        return json.dumps({"format_version": FORMAT_VERSION, "relations": records}, indent=2)


def describe(finding: Finding, writer: Writer, knowledge: Knowledge, check: Check) -> Relation:
    """Return a finding in the user's names, with the steps that present it."""
    form, element = writer.form, finding.element
    variable = form.meaning(Jet(element.leader.variable))
    sensors = {made_up: name for name, made_up in form.sensors.items()}
    name = sensors.get(element.leader.variable, str(variable))
    order, size = element.leader.order, len(element.polynomial)
    readable = size <= READABLE_TERMS

    opening = (
        "The relation for ",
        variable,
        f" is of order {order} and has {counted(size, 'term')}",
    )
    solution, linear = None, None
    if not readable:
        steps = [Step((*opening, ". That is too long to show; the JSON output holds it."))]
    elif order == 0 and element.degree == 1:
        tail, initial = element.polynomial.coefficients(element.leader)
        solution = writer.shortest(Quotient(-tail, initial))
        formula = Formula(variable, solution, key=f"formula {name}")
        steps = [Step((*opening, ". It is linear, so it gives a closed formula."), (formula,))]
    else:
        formula = Formula(sp.S.Zero, writer.grouped(element), key=f"relation {name}")
        roots = f" It leaves a choice among {element.degree} roots." if order == 0 else ""
        steps = [Step((*opening, f".{roots}"), (formula,))]
    assumptions = _divisors(finding, writer, name) if readable else []
    if finding.first_order:
        linear = _linear_filter(finding.first_order, writer, knowledge)
        steps += _filter_steps(linear, variable, name, Names(form.system))
        if linear.stable:
            reason = "from the declared signs and values; its integral must grow without bound"
            assumptions.append(Assumption(reason, Formula(linear.rate, sp.S.Zero, ">")))
    return Relation(
        title=f"Elimination for {name} in {form.system.name}",
        steps=tuple(steps),
        assumptions=(*model_assumptions(form), *assumptions),
        checks=(check,),
        citations=CITATIONS,
        notation=notation_of(form.system),
        name=name,
        order=order,
        terms=size,
        solution=solution,
        filter=linear,
        _source=(writer, finding),
    )


def _divisors(finding: Finding, writer: Writer, name: str) -> list[Assumption]:
    element = finding.element
    kinds = dict.fromkeys(distinct_factors([element.separant]), "separant")
    kinds |= dict.fromkeys(distinct_factors([element.initial]), "initial")
    written = {writer.collected(factor): kind for factor, kind in kinds.items()}
    return [
        Assumption(
            f"a factor of the {kind} of the relation for {name}", Formula(factor, sp.S.Zero, "!=")
        )
        for factor, kind in written.items()
        if not isinstance(factor, sp.exp)
    ]


def _linear_filter(form: FirstOrder, writer: Writer, knowledge: Knowledge) -> LinearFilter:
    potential = remainder = None
    if form.split:
        logarithms = (
            writer.fraction(c) * sp.log(sp.Abs(writer.collected(f)))
            for c, f in form.split.logarithms
        )
        potential = sp.Add(*map(writer.fraction, form.split.potential), *logarithms)
        remainder = writer.shortest(form.split.remainder)
    return LinearFilter(
        state=writer.fraction(form.factor) * writer.form.meaning(Jet(form.variable)) ** form.power,
        rate=writer.shortest(form.rate),
        drive=writer.fraction(form.drive),
        potential=potential,
        remainder=remainder,
        stable=knowledge.proves_positive(form.rate),
    )


def _filter_steps(linear: LinearFilter, variable: sp.Expr, name: str, names: Names) -> list[Step]:
    z, q, g, r, zeta = (names.primed(f"{letter}_{name}") for letter in ("z", "q", "g", "r", "zeta"))
    if linear.state == variable and variable.is_Symbol:
        z, formulas, text = variable, [], "It is linear in its variable."
    else:
        # The drive often is the integrating factor, and need not be written twice.
        scaled = linear.state / linear.drive if linear.drive != 0 else linear.state
        shorter = sp.count_ops(scaled) + 1 < sp.count_ops(linear.state)
        formulas = [Formula(z, q * scaled if shorter else linear.state, key=f"change {name}")]
        text = "A change of variable with an integrating factor makes it linear."
    formulas.append(Formula(derivative_symbol(z), q - linear.rate * z, key=f"filter {name}"))
    verdict = (
        (" A copy of this filter forgets its start at the rate ", linear.rate, ".")
        if linear.stable
        else (" Its rate, ", linear.rate, ", is not proved positive, so it may not be stable.")
    )
    if linear.potential is None or linear.potential == 0:
        drive = linear.drive if linear.remainder is None else linear.remainder
        return [Step((text, *verdict), (*formulas, Formula(q, drive, key=f"drive {name}")))]
    signals = ordered(linear.potential.free_symbols)
    exact = all(not symbol.name.startswith("der(") for symbol in signals)
    return [
        Step((text, *verdict), tuple(formulas)),
        Step(
            "The drive is a total derivative plus terms free of derivatives.",
            (
                Formula(q, derivative_symbol(g) + r, key=f"drive {name}"),
                Formula(g, linear.potential, key=f"potential {name}"),
                Formula(r, linear.remainder, key=f"remainder {name}"),
            ),
        ),
        Step(
            f"So the filter can run {'without any' if exact else 'with one less'} differentiation.",
            (
                Formula(z, zeta + g, key=f"shift {name}"),
                Formula(
                    derivative_symbol(zeta), r - linear.rate * (zeta + g), key=f"shifted {name}"
                ),
            ),
        ),
    ]
