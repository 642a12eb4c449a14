"""The eliminations that run in a worker, within a budget. Each yields its results as it goes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

from .characteristic import Chain, Element, Ranking, TooLargeError
from .differential import Jet, Polynomial, Quotient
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
        return Ranking([inputs, outputs, *blocks, states, unknown_inputs, *assigned])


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

    @property
    def cost(self) -> tuple[int, int]:
        """The highest derivative of another variable, and the number of jets."""
        others = [jet.order for jet in self.support if jet.variable != self.leader.variable]
        return max(others, default=0), len(self.support)


def _jets(solution: GenericSolution, blocks: Sequence[Sequence[str]]) -> list[Jet]:
    orders = range(solution.horizon + 1)
    return [Jet(name, order) for block in blocks for order in orders for name in block]


def _forecast(solution: GenericSolution, blocks: Sequence[Sequence[str]]) -> Forecast | None:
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

    def cost_if_highest(output: str) -> int:
        order = [*(name for name in outputs if name != output), output]
        forecasts = (
            _forecast(solution, [order, *above[:-1], [name]])
            for name in above[-1]
            if name not in order
        )
        return sum(len(forecast.support) for forecast in forecasts if forecast)

    return sorted(outputs, key=cost_if_highest, reverse=True) if len(outputs) > 1 else [*outputs]


def _blocks(
    problem: Problem, solution: GenericSolution, target: str, given: Sequence[str]
) -> list[list[str]]:
    outputs = [name for name in problem.outputs if name != target and name not in given]
    above = [[name] for name in (*given, target)]
    return [_sensor_order(solution, outputs, above), *above]


def _relations(
    problem: Problem, solution: GenericSolution, target: str, given: Sequence[str], limit: float
) -> Iterator[Element]:
    """Yield relations of the lowest order for the target, each better than the last."""
    blocks = _blocks(problem, solution, target, given)
    forecast = _forecast(solution, blocks)
    if forecast is None:
        return
    chain = Chain(solution, problem.ranking(blocks), limit)
    growth = chain.grow()
    for element in growth:
        if element.leader == forecast.leader:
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
        yield from map(Finding.of, _relations(problem, solution, target, given, limit))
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


@dataclass(frozen=True)
class Knowledge:
    """What an estimator may rely on."""

    positive: frozenset[str]
    values: Mapping[str, Fraction]
    # The constants and signals that hold an unknown parameter.
    unknown: frozenset[str]

    def proves_positive(self, quotient: Quotient) -> bool:
        return self._sign(quotient.top) * self._sign(quotient.bottom) == 1

    def _sign(self, polynomial: Polynomial) -> int:
        """Return the sign that all terms share once the values are put in, or 0."""
        sums: dict[tuple[tuple[Jet, int], ...], Fraction] = {}
        for coefficient, powers in polynomial.terms():
            rest = tuple((jet, n) for jet, n in powers if jet.variable not in self.values)
            valued = (self.values[j.variable] ** n for j, n in powers if (j, n) not in rest)
            sums[rest] = sums.get(rest, Fraction(0)) + coefficient * math.prod(valued)
        signs = {1 if value > 0 else -1 for value in sums.values() if value}
        jets = {jet for rest, value in sums.items() if value for jet, _ in rest}
        signed = all(not jet.order and jet.variable in self.positive for jet in jets)
        return signs.pop() if signed and len(signs) == 1 else 0


def estimation_scheme(
    problem: Problem,
    wanted: Sequence[str],
    knowledge: Knowledge,
    most_derivatives: int,
    limit: int,
) -> Iterator[Finding]:
    """Yield a cascade of stable filters, then closed formulas in their variables and the signals."""
    solution = GenericSolution(problem.system, seed=0)
    filters: dict[str, Element] = {}
    tried: set[tuple[Jet, tuple[Jet, ...]]] = set()

    def findings(order: int) -> Iterator[Finding]:
        known = [problem.outputs, *([name] for name in filters)]
        foreseen = (_forecast(solution, [*known, [n]]) for n in wanted if n not in filters)
        forecasts = [f for f in foreseen if f and f.leader.order == order]
        states = problem.system.dynamics
        for forecast in sorted(forecasts, key=lambda f: (f.leader.variable not in states, f.cost)):
            attempt = (forecast.leader, forecast.support)
            if attempt in tried or forecast.cost[0] > most_derivatives:
                continue
            tried.add(attempt)
            with suppress(TooLargeError):
                *_, best = _relations(
                    problem, solution, forecast.leader.variable, [*filters], limit
                )
                if _is_usable(best, filters, knowledge):
                    yield Finding.of(best)

    while found := next((f for f in findings(1) if _is_stable(f, knowledge)), None):
        filters[found.element.leader.variable] = found.element
        yield found
    yield from findings(0)


def _is_stable(finding: Finding, knowledge: Knowledge) -> bool:
    form = finding.first_order
    if form is None or (abs(form.power) > 1 and form.variable not in knowledge.positive):
        return False
    return knowledge.proves_positive(form.rate)


def _is_usable(element: Element, filters: Mapping[str, Element], knowledge: Knowledge) -> bool:
    names = {jet.variable for jet in element.polynomial.degrees}
    if element.degree > 1 or not names.isdisjoint(knowledge.unknown):
        return False
    return not any(_may_die_out(factor, filters) for factor, _ in element.initial.factors())


def _may_die_out(divisor: Polynomial, filters: Mapping[str, Element]) -> bool:
    """Whether a divisor is proportional to its own rate, as the error of a filter is.

    Then it may fall as fast as that error, and a quotient by it need not converge.
    """
    if not any(jet.variable in filters for jet in divisor.degrees):
        return False
    rate = divisor.derivative
    for element in reversed(list(filters.values())):
        rate = rate.pseudo_remainder(element.polynomial, element.leader)
    return bool(rate.gcd(divisor).degrees)
