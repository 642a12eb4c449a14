"""Differential elimination: the relations that remain once the unmeasured is removed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import sympy as sp

from ...algebra.budget import Budget, run_within
from ...algebra.differential import Jet
from ...algebra.elimination_tasks import Finding, lowest_relation, measured_relations, whole_set
from ...errors import ComputationError, InputError, counted, listing
from ...model.calculus import split_derivative, symbol_named
from ...model.model import Model, Name, names_in
from ...structure.build import system_of
from ...structure.system import System
from ..derivation import Step
from ..observers.model import notation_of
from .polynomial_form import PolynomialForm
from .relation import CITATIONS, Relation, Relations, describe
from .relation_checks import checked, knowledge_of, model_assumptions
from .relation_writing import Writer

_SECONDS = 120.0
_MEGABYTES = 2000.0
# The time to look for a better form, once a relation of the lowest order is in hand.
_POLISHING_SECONDS = 10.0


def eliminate(
    model: Model,
    target: Name,
    *,
    given: Name | Iterable[Name] = (),
    use_values: bool = False,
    time_limit: float = _SECONDS,
    memory_limit: float = _MEGABYTES,
) -> Relation:
    """Return the relation of lowest order between a quantity and the inputs and outputs.

    The quantities in ``given`` may appear in it too. Parameters stay symbolic, but ``use_values``
    puts in the values of the known ones. The limits are in seconds and megabytes.
    """
    system, name, others = system_of(model), str(target), names_in(given)
    form = _form(system, [name], use_values)
    variable = form.variable(name)
    if Jet(variable).is_constant or variable in form.problem.inputs:
        raise InputError(
            f"{name} is known, so there is nothing to find out. Name a variable, an output, an "
            "unknown input or an unknown parameter."
        )
    known = [v for v in dict.fromkeys(map(form.variable, others)) if not Jet(v).is_constant]
    if variable in known:
        raise InputError(f"{name} cannot be both the quantity to find and one that is given.")
    known = [v for v in known if v not in form.problem.inputs]
    budget = Budget(time_limit, memory_limit, _POLISHING_SECONDS)
    outcome = run_within(budget, lowest_relation, form.problem, variable, known)
    if outcome.exceeded and not outcome.results:
        raise _over_budget(f"The elimination for {name}", outcome.exceeded, use_values)

    sensors = [output.name for output in system.outputs if output.name != name]
    signals = listing([*system.inputs, *sensors, *others], limit=30) or "the parameters"
    if not outcome.results:
        return Relation(
            title=f"Elimination for {name} in {system.name}",
            steps=(
                Step(
                    f"No relation ties {name} to {signals}: the unknown inputs let it follow any "
                    "course. Another sensor, or a law for an unknown input, would give one."
                ),
            ),
            assumptions=model_assumptions(form),
            name=name,
        )
    best = outcome.results[-1]
    relation = describe(best, Writer(form), knowledge_of(form), checked(form, [best]))
    opening = Step(f"Every signal is eliminated but {name} and what is known: {signals}.")
    return replace(relation, name=name, steps=(opening, *relation.steps))


def input_output_equations(
    model: Model,
    *,
    use_values: bool = False,
    time_limit: float = _SECONDS,
    memory_limit: float = _MEGABYTES,
) -> Relations:
    """Return the relations among the inputs and outputs alone, at most one for each output.

    They are the model's input-output equations. Those that hold no unknown parameter are parity
    relations: sound sensors on a plant that fits the model satisfy them.
    """
    form = _form(system_of(model), [], use_values)
    if not form.system.outputs:
        raise InputError("The model has no sensor. Declare one with model.output().")
    budget = Budget(time_limit, memory_limit)
    findings = _all(budget, "input-output equations", use_values, measured_relations, form.problem)
    opening = (
        f"The inputs and outputs alone obey {counted(len(findings), 'relation')}. One that holds "
        "no unknown parameter is a parity relation, a check on the sensors and the model."
        if findings
        else "The inputs and outputs obey no relation: the unknown inputs can explain any record."
    )
    return _collection(f"Input-output equations of {form.system.name}", opening, form, findings)


def characteristic_set(
    model: Model,
    *,
    ranking: Sequence[Name | Iterable[Name]] = (),
    use_values: bool = False,
    time_limit: float = _SECONDS,
    memory_limit: float = _MEGABYTES,
) -> Relations:
    """Return the characteristic set of the model's generic component.

    ``ranking`` lists blocks of names from low to high. Parameters, inputs and outputs that it
    leaves out rank below them in that order, and everything else ranks above.
    """
    blocks = [names_in(block) for block in ([ranking] if isinstance(ranking, str) else ranking)]
    names = [name for block in blocks for name in block]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"The ranking names {listing(sorted(repeated))} more than once.")
    form = _form(system_of(model), names, use_values)
    made_up = [[v for v in map(form.variable, b) if not Jet(v).is_constant] for b in blocks]
    budget = Budget(time_limit, memory_limit)
    findings = _all(budget, "characteristic set", use_values, whole_set, form.problem, made_up)
    findings = [finding for finding in findings if not _is_auxiliary(finding, form)]
    levels = ["parameters, inputs, outputs", *(", ".join(block) for block in blocks), "the rest"]
    opening = (
        f"The ranking is {' < '.join(f'[{level}]' for level in levels)}. Each relation determines "
        "one quantity from those that rank lower."
    )
    return _collection(f"Characteristic set of {form.system.name}", opening, form, findings)


def _form(system: System, ranked: Iterable[str], use_values: bool) -> PolynomialForm:
    moving = [p for p in map(symbol_named, ranked) if p in system.unknown_parameters]
    return PolynomialForm(system, moving=moving, use_values=use_values)


def _is_auxiliary(finding: Finding, form: PolynomialForm) -> bool:
    """Whether a finding only defines a rate or a root, on which no other element depends."""
    element = finding.element
    if (
        element.leader.order
        or element.degree > 1
        or element.leader.variable in form.problem.outputs
    ):
        return False
    meaning = form.meaning(element.leader)
    return not isinstance(meaning, sp.Symbol) or split_derivative(meaning)[1] > 0


def _all(
    budget: Budget,
    what: str,
    use_values: bool,
    task: Callable[..., Iterator[Finding]],
    *arguments: object,
) -> list[Finding]:
    outcome = run_within(budget, task, *arguments)
    if outcome.exceeded:
        raise _over_budget(f"The search for the {what}", outcome.exceeded, use_values)
    return outcome.results


def _over_budget(what: str, limit: str, use_values: bool) -> ComputationError:
    values = (
        "" if use_values else "put in the known parameters' values (use_values, --use-values), "
    )
    return ComputationError(
        f"{what} was ended at {limit}. The size of a relation grows very fast with the number of "
        f"unmeasured states. You can {values}measure more, make a rate an unknown input, or raise "
        "the limits (time_limit, memory_limit; --time-limit, --memory-limit). `symobs "
        "observability` gives verdicts without formulas, for far larger models."
    )


def _collection(
    title: str, opening: str, form: PolynomialForm, findings: Sequence[Finding]
) -> Relations:
    checks = [checked(form, findings)] if findings else []
    writer, knowledge = Writer(form), knowledge_of(form)
    members = [describe(finding, writer, knowledge, checks[0]) for finding in findings]
    assumptions = {a.formula or a: a for member in reversed(members) for a in member.assumptions}
    return Relations(
        title=title,
        steps=(Step(opening), *(step for member in members for step in member.steps)),
        assumptions=tuple(assumptions.values()),
        checks=tuple(checks),
        citations=CITATIONS,
        notation=notation_of(form.system),
        _members={member.name: member for member in members},
    )
