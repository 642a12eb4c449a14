"""The search for a cascade of stable filters and closed formulas, run in a worker."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice

from .characteristic import Element, TooLargeError
from .differential import Jet, Polynomial, Quotient
from .elimination_tasks import Finding, Forecast, Problem, foresee, relations
from .generic_solution import GenericSolution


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
    most_terms: int,
) -> Iterator[Finding]:
    """Yield stable filters, round by round, then closed formulas in their variables.

    Every state that can have a filter of its own gets one, because a filter averages the sensors'
    noise and a formula passes it on.
    """
    solution = GenericSolution(problem.system, seed=0, horizon=most_derivatives)
    filters: dict[str, Element] = {}
    tried: set[tuple[Jet, tuple[Jet, ...]]] = set()

    def findings(names: Sequence[str], order: int) -> Iterator[Finding]:
        given = list(filters)
        known = [problem.outputs, *([name] for name in given)]
        foreseen = (foresee(solution, [*known, [name]]) for name in names if name not in given)
        forecasts: list[Forecast] = [f for f in foreseen if f and f.leader.order == order]
        for forecast in sorted(forecasts, key=lambda f: len(f.support)):
            if (attempt := (forecast.leader, forecast.support)) in tried:
                continue
            tried.add(attempt)
            with suppress(TooLargeError):
                found = relations(problem, solution, forecast.leader.variable, given, most_terms)
                usable = [e for e in found if is_usable(e) and e.leader == forecast.leader]
                yield from map(Finding.of, usable[-1:])

    def is_usable(element: Element) -> bool:
        jets = element.polynomial.degrees
        return (
            element.degree == 1
            and all(
                j.order <= most_derivatives and j.variable not in knowledge.unknown for j in jets
            )
            and not any(_may_die_out(factor, filters) for factor, _ in element.initial.factors())
        )

    def stable(names: Sequence[str]) -> Iterator[Finding]:
        return (finding for finding in findings(names, 1) if _is_stable(finding, knowledge))

    states = [name for name in wanted if name in problem.system.dynamics]
    while found := list(stable(states)) or list(islice(stable(wanted), 1)):
        filters |= {finding.element.leader.variable: finding.element for finding in found}
        yield from found
    yield from findings(wanted, 0)


def _is_stable(finding: Finding, knowledge: Knowledge) -> bool:
    form = finding.first_order
    if form is None or (abs(form.power) > 1 and form.variable not in knowledge.positive):
        return False
    return knowledge.proves_positive(form.rate)


def _may_die_out(divisor: Polynomial, filters: Mapping[str, Element]) -> bool:
    """Whether a divisor fades with undriven filters, or is proportional to its own rate.

    Then it may fall as fast as the filters' errors, and a quotient by it need not converge.
    """
    if not any(jet.variable in filters for jet in divisor.degrees):
        return False
    fading: list[Jet] = []
    for name, element in filters.items():
        if _vanishes_with(element.polynomial, [*fading, Jet(name), element.leader]):
            fading.append(Jet(name))
    rate = divisor.derivative
    for element in reversed(list(filters.values())):
        rate = rate.pseudo_remainder(element.polynomial, element.leader)
    return _vanishes_with(divisor, fading) or bool(rate.gcd(divisor).degrees)


def _vanishes_with(polynomial: Polynomial, jets: Sequence[Jet]) -> bool:
    return all(any(jet in jets for jet, _ in powers) for _, powers in polynomial.terms())
