"""The smallest sets of further sensors that make chosen quantities observable."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import Any

from ..analysis.derivation import Assumption, Check, Derivation, Step, Table
from ..analysis.observability.rank import KnownInputs, Problem, UnknownInputs, check_names
from ..analysis.observability.sensors import Coverage, coverage_of
from ..analysis.observability.text import premises
from ..analysis.observability.verdicts import SEDOGLAVIC
from ..errors import ComputationError, listing
from ..model.model import Model, Name, names_in
from ..structure.build import system_of
from .executors import Scheduler, run_tasks, whole_number

_SETS_PER_TASK = 500
_SETS_SHOWN = 30

Sensors = tuple[str, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class SensorSets(Derivation):
    """The ``sets`` to add: one empty set if no sensor is needed, and no set if none suffices."""

    sets: tuple[Sensors, ...]
    # False if the search passed its limit. Then ``sets`` holds one from which none can be dropped.
    smallest: bool
    # For each target that is unobservable now, the candidates that alone would reveal it.
    single: Mapping[str, Sensors]
    # The targets that stay unobservable with every candidate.
    unreachable: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return what ``symobs sensors --json`` prints."""
        return {
            "sets": [list(names) for names in self.sets],
            "smallest": self.smallest,
            "single": {target: list(names) for target, names in self.single.items()},
            "unreachable": list(self.unreachable),
        }


def sensor_sets(
    model: Model,
    targets: Name | Iterable[Name] | None = None,
    *,
    candidates: Iterable[Name] | None = None,
    measure: Iterable[Name] | None = None,
    unknown_inputs: UnknownInputs = "arbitrary",
    known_inputs: KnownInputs = "varying",
    at: Mapping[str, float] | None = None,
    limit: int = 100_000,
    workers: int | None = None,
    scheduler: Scheduler = None,
) -> SensorSets:
    """Find all smallest sets of ``candidates`` whose readings make the ``targets`` observable.

    By default the targets are all unknowns, and the candidates are all variables and outputs.
    ``measure`` lists the sensors that are there already. At most ``limit`` sets are tried.
    """
    whole_number(limit, "The limit", 1)
    declared = system_of(model)
    system = declared if measure is None else system_of(model.variant(measure=measure))
    problem = Problem(system, unknown_inputs, known_inputs, at)
    unknowns = {symbol.name: symbol for symbol in problem.quantities}
    readings = unknowns | {output.name: output.expression for output in declared.outputs}
    usual = [*map(str, system.variables), *(output.name for output in declared.outputs)]
    offered = usual if candidates is None else names_in(candidates)
    wanted = list(unknowns) if targets is None else names_in(targets)
    check_names(offered, readings, "an output, a variable or another unknown")
    check_names(wanted, unknowns, "a variable, an unknown input or an unknown parameter")
    coverage = coverage_of(
        problem, {n: readings[n] for n in offered}, [unknowns[n] for n in wanted]
    )

    left = {name: coverage.missed([name]) for name in coverage.candidates}
    unreachable = tuple(coverage.missed(coverage.candidates))
    sets, smallest = ([], True) if unreachable else _search(coverage, limit, workers, scheduler)
    checks = []
    if sets:
        measured = [*(output.name for output in system.outputs), *sets[0]]
        again = Problem(
            system_of(model.variant(measure=measured)), unknown_inputs, known_inputs, at
        )
        test = again.test(first_prime=1)
        if any(test.stage_of(unknowns[name]) is None for name in wanted):
            raise ComputationError(
                f"A separate rank test with {listing(measured)} contradicts the search. If the "
                "model has branches, choose them with at=."
            )
        checks.append(
            Check("A separate rank test, modulo another prime, confirms the first set.", True)
        )
    result = SensorSets(
        title=f"Sensors to add to {system.name}",
        assumptions=(
            *premises(problem),
            Assumption(
                f"The candidates are {listing(dict.fromkeys(offered), limit=30) or 'none'}."
            ),
        ),
        checks=tuple(checks),
        citations=(SEDOGLAVIC,),
        notation={q.name: q.latex for q in system.quantities.values() if q.latex},
        sets=tuple(sets),
        smallest=smallest,
        single={n: tuple(c for c in left if n not in left[c]) for n in coverage.targets},
        unreachable=unreachable,
    )
    return replace(
        result, steps=tuple(_steps(result, "everything" if targets is None else listing(wanted)))
    )


def _search(
    coverage: Coverage, limit: int, workers: int | None, scheduler: Scheduler
) -> tuple[list[Sensors], bool]:
    """Try sets by rising size. A candidate that all the others cannot replace is in every set."""
    if not coverage.targets:
        return [()], True
    names = tuple(coverage.candidates)
    needed = tuple(name for name in names if not coverage.sufficient([_without(names, name)]))
    optional = [name for name in names if name not in needed]
    for size in range(len(optional) + 1):
        if (limit := limit - comb(len(optional), size)) < 0:
            break
        sets = [needed + chosen for chosen in combinations(optional, size)]
        tasks = [sets[i : i + _SETS_PER_TASK] for i in range(0, len(sets), _SETS_PER_TASK)]
        parts = run_tasks(
            Coverage.sufficient, coverage, tasks, workers=workers, scheduler=scheduler
        )
        if found := [tuple(sorted(s, key=names.index)) for part in parts for s in part]:
            return found, True
    for name in sorted(optional, key=lambda name: len(coverage.candidates[name])):
        names = (*coverage.sufficient([_without(names, name)]), names)[0]
    return [names], False


def _without(names: Sensors, name: str) -> Sensors:
    return tuple(other for other in names if other != name)


def advice(result: SensorSets, goal: str) -> str:
    """Return the answer in a sentence or two."""
    sets = result.sets
    if result.unreachable:
        return (
            f"No set of the candidates makes {listing(result.unreachable)} observable. Offer other "
            "candidates, or leave that out of the targets."
        )
    if sets == ((),):
        return f"The present sensors already make {goal} observable."
    if len(sets[0]) == 1:
        choices = listing((names[0] for names in sets), "or")
        return f"One more sensor makes {goal} observable: one on {choices}."
    others = f" (one of {len(sets)} such sets)" if len(sets) > 1 else ""
    proof = "No fewer will do." if result.smallest else "The search was cut short, so fewer may do."
    return (
        f"{len(sets[0])} more sensors make {goal} observable: {listing(sets[0])}{others}. {proof}"
    )


def _steps(result: SensorSets, goal: str) -> Iterator[Step]:
    shown = tuple((listing(names, limit=len(names)),) for names in result.sets[:_SETS_SHOWN])
    caption = f"The first {_SETS_SHOWN} sets." if len(result.sets) > _SETS_SHOWN else ""
    listed = len(result.sets) > 1 and len(result.sets[0]) > 1
    yield Step(
        advice(result, goal),
        table=Table(("Sets that suffice",), shown, caption) if listed else None,
    )
    if result.single:
        rows = tuple(
            (name, listing(names, "or") or "none") for name, names in result.single.items()
        )
        yield Step(
            "Each quantity by itself:",
            table=Table(("Unobservable now", "One sensor that reveals it"), rows),
        )
