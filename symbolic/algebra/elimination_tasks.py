"""The eliminations that run in a worker, within a budget. Each yields its results as it goes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from .characteristic import Chain, Element, Ranking, TooLargeError
from .differential import Jet
from .first_order import FirstOrder, as_filter
from .generic_solution import GenericSolution, PolynomialSystem
from .projections import can_project, projected_relations

# Once a relation of the lowest order is in hand, a better form of it is not worth more terms.
_POLISHING_LIMIT = 5000
# Beyond this many terms, resultants beat reduction where they apply.
_REDUCTION_LIMIT = 3000
# Longer relations are not factored for display, or searched for a filter.
READABLE_TERMS = 2000


@dataclass(frozen=True)
class Problem:
    """A polynomial system, and the part that each variable plays."""

    system: PolynomialSystem
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    # The variables with an explicit equation, in order of evaluation.
    assigned: tuple[str, ...]

    def ranking(self, blocks: Sequence[Sequence[str]]) -> Ranking:
        """Put the other inputs and outputs below these blocks, and all the rest above them."""
        listed = {name for block in blocks for name in block}
        inputs, outputs = ([n for n in b if n not in listed] for b in (self.inputs, self.outputs))
        listed.update(outputs)
        assigned = [[name] for name in self.assigned if name not in listed]
        states = frozenset(self.system.dependents) - listed - set(self.assigned)
        unknown_inputs = frozenset(self.system.unknown_inputs) - listed
        return Ranking(
            [inputs, outputs, *blocks, states, unknown_inputs, *assigned], self.system.dynamics
        )


@dataclass(frozen=True)
class Finding:
    """An element of a characteristic set, and its linear form if it has one."""

    element: Element
    first_order: FirstOrder | None = None

    @staticmethod
    def of(element: Element) -> "Finding":
        signed = Element(element.polynomial * element.initial.usual_sign, element.leader)
        readable = len(signed.polynomial) <= READABLE_TERMS
        return Finding(signed, as_filter(signed) if readable else None)


@dataclass(frozen=True)
class Forecast:
    """What the gradients say of a variable's relation, before it is computed."""

    leader: Jet
    # The independent jets that the relation holds, those of the inputs aside.
    support: tuple[Jet, ...]
    # The known jets that lower ones determine.
    dependent: frozenset[Jet]


def _jets(solution: GenericSolution, blocks: Sequence[Sequence[str]]) -> list[Jet]:
    orders = range(solution.horizon + 1)
    return [Jet(name, order) for block in blocks for order in orders for name in block]


def foresee(solution: GenericSolution, blocks: Sequence[Sequence[str]]) -> Forecast | None:
    """Foresee the relation of the last block's one variable to the earlier blocks."""
    dependence = solution.dependence(_jets(solution, blocks))
    leader = next((jet for jet in dependence if jet.variable in blocks[-1]), None)
    return leader and Forecast(leader, tuple(dependence[leader]), frozenset(dependence))


def _sensor_order(
    solution: GenericSolution, outputs: Sequence[str], above: Sequence[Sequence[str]]
) -> list[str]:
    """Rank highest the sensors that the variables above can best do without.

    Where the sensors obey a parity relation, this makes the result independent of the order in
    which they were declared.
    """

    def cost_if_highest(output: str) -> tuple[int, int]:
        lower = [[*(name for name in outputs if name != output), output], *above[:-1]]
        forecasts = (foresee(solution, [*lower, [n]]) for n in above[-1] if n not in outputs)
        supports = [forecast.support for forecast in forecasts if forecast]
        sensors = sum(len({jet.variable for jet in support}) for support in supports)
        return sensors, sum(map(len, supports))

    return sorted(outputs, key=cost_if_highest, reverse=True) if len(outputs) > 1 else [*outputs]


def _blocks(
    problem: Problem, solution: GenericSolution, target: str, given: Sequence[str]
) -> list[list[str]]:
    outputs = [name for name in problem.outputs if name != target and name not in given]
    above = [[name] for name in (*given, target)]
    return [_sensor_order(solution, outputs, above), *above]


def relations(
    problem: Problem, solution: GenericSolution, target: str, given: Sequence[str], limit: float
) -> Iterator[Element]:
    """Yield relations of the lowest order for the target, each better than the last."""
    blocks = _blocks(problem, solution, target, given)
    forecast = foresee(solution, blocks)
    if forecast is None:
        return
    chain = Chain(solution, problem.ranking(blocks), limit)
    growth = chain.grow()
    for element in growth:
        if element.leader.variable == target and element.leader <= forecast.leader:
            break
    best = chain.reduced(chain.elements[target])
    yield best
    chain.limit = min(limit, _POLISHING_LIMIT)
    with suppress(TooLargeError):
        while not _is_final(best, forecast) and next(growth, None):
            if (better := chain.reduced(chain.elements[target])) != best:
                yield (best := better)


def _is_final(element: Element, forecast: Forecast) -> bool:
    others = set(element.polynomial.degrees) - {element.leader}
    return element.degree == 1 and others.isdisjoint(forecast.dependent)


def _leaders(solution: GenericSolution, blocks: Sequence[Sequence[str]]) -> list[Jet]:
    dependent = solution.dependence(_jets(solution, blocks))
    return [jet for jet in dependent if jet.shifted(-1) not in dependent]


def lowest_relation(problem: Problem, target: str, given: Sequence[str]) -> Iterator[Finding]:
    """Yield ever better relations of the target to the measured and the given, if any exist."""
    solution = GenericSolution(problem.system, seed=0)
    leaders = _leaders(solution, _blocks(problem, solution, target, given))
    # Reduction alone gives a closed formula, which is what an order of zero promises.
    projects = can_project(problem.system, leaders) and Jet(target) not in leaders
    limit = _REDUCTION_LIMIT if projects else math.inf
    try:
        yield from map(Finding.of, relations(problem, solution, target, given, limit))
    except TooLargeError:
        *_, last = projected_relations(solution, leaders)
        yield Finding.of(last)


def whole_set(problem: Problem, blocks: Sequence[Sequence[str]]) -> Iterator[Finding]:
    """Yield the characteristic set, from the lowest element up."""
    solution = GenericSolution(problem.system, seed=0)
    listed = {name for block in blocks for name in block}
    outputs = [name for name in problem.outputs if name not in listed]
    order = _sensor_order(solution, outputs, [list(problem.system.dynamics)])
    chain = Chain(solution, problem.ranking([order, *blocks]))
    for _ in chain.grow():
        pass
    for name in sorted(chain.elements, key=lambda n: chain.ranking.key(chain.elements[n].leader)):
        chain.elements[name] = chain.reduced(chain.elements[name])
        yield Finding.of(chain.elements[name])


def measured_relations(problem: Problem) -> Iterator[Finding]:
    """Yield the relations among the inputs and outputs alone."""
    solution = GenericSolution(problem.system, seed=0)
    order = _sensor_order(solution, problem.outputs, [list(problem.system.dynamics)])
    leaders = _leaders(solution, [order])
    limit = _REDUCTION_LIMIT if can_project(problem.system, leaders) else math.inf
    chain = Chain(solution, problem.ranking([order]), limit)
    growth, done = chain.grow(), 0
    try:
        for leader in leaders:
            while (found := chain.elements.get(leader.variable)) is None or found.leader != leader:
                next(growth)
            yield Finding.of(chain.reduced(found))
            done += 1
    except TooLargeError:
        yield from map(Finding.of, list(projected_relations(solution, leaders))[done:])
