"""Characteristic sets of the generic component, by Ritt's reduction.

The Rosenfeld-Gröbner algorithm splits into cases whenever an initial, a separant or a factor may
vanish. Here a generic solution says which case holds, so there is only one.
"""

import heapq
import itertools
import math
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass

from .differential import Jet, Polynomial
from .generic_solution import GenericSolution


class TooLargeError(Exception):
    """A polynomial has more terms than the caller allowed."""


@dataclass(frozen=True)
class Element:
    """A polynomial with the jet that it determines."""

    polynomial: Polynomial
    leader: Jet

    @property
    def degree(self) -> int:
        return self.polynomial.degree(self.leader)

    @property
    def initial(self) -> Polynomial:
        return self.polynomial.initial(self.leader)

    @property
    def separant(self) -> Polynomial:
        return self.polynomial.partial(self.leader)

    def lowers(self, polynomial: Polynomial, jet: Jet) -> bool:
        """Whether reduction by this element removes the jet or lowers its degree."""
        return jet > self.leader or (jet == self.leader and polynomial.degree(jet) >= self.degree)

    def remainder(self, polynomial: Polynomial, jet: Jet) -> Polynomial:
        divisor = self.polynomial
        for _ in range(jet.order - self.leader.order):
            divisor = divisor.derivative
        return polynomial.pseudo_remainder(divisor, jet)


class Ranking:
    """Blocks of variables from low to high. Within a block, higher derivatives rank higher.

    Ties in a list go to the later variable. Ties in a set are settled when they first matter, in
    favour of the variable that is cheapest to eliminate. Other variables rank below all blocks.
    """

    def __init__(
        self, blocks: Iterable[Sequence[str] | frozenset[str]], states: Container[str]
    ) -> None:
        self._states = states
        self._places = {
            name: (level, -math.inf if isinstance(block, frozenset) else position)
            for level, block in enumerate(blocks)
            for position, name in enumerate(block)
        }
        self._next_place = itertools.count(0, -1)

    def key(self, jet: Jet) -> tuple[int, int, float]:
        level, position = self._places.get(jet.variable, (-1, 0))
        return level, jet.order, position

    def highest(self, polynomial: Polynomial) -> list[Jet]:
        """Return the highest jet, or all that tie for that place."""
        top = max(map(self.key, polynomial.degrees))
        return [jet for jet in polynomial.degrees if self.key(jet) == top]

    def leader(self, polynomial: Polynomial) -> Jet:
        tied = self.highest(polynomial)
        if len(tied) == 1:
            return tied[0]

        def cost(jet: Jet) -> tuple[int, bool, int]:
            return (
                polynomial.degree(jet),
                jet.variable in self._states,
                len(polynomial.initial(jet)),
            )

        chosen = min(tied, key=cost)
        self._places[chosen.variable] = (self.key(chosen)[0], next(self._next_place))
        return chosen


def vanishing_factor(polynomial: Polynomial, solution: GenericSolution) -> Polynomial:
    """Return the irreducible factor that holds on the generic solution."""
    factors = sorted((factor for factor, _ in polynomial.factors()), key=len)
    # The product vanishes, so the longest factor needs no test.
    return next((f for f in factors[:-1] if solution.vanishes(f)), factors[-1])


class Chain:
    """A triangular set that grows into a characteristic set, one reduction at a time."""

    def __init__(self, solution: GenericSolution, ranking: Ranking, limit: float = math.inf):
        self.solution = solution
        self.ranking = ranking
        # The most terms that a polynomial may have.
        self.limit = limit
        self.elements: dict[str, Element] = {}
        self._waiting: list[tuple[int, int, Polynomial]] = []
        self._arrival = itertools.count()
        for equation in solution.system.equations:
            self._add(equation)

    def grow(self) -> Iterator[Element]:
        """Yield each new element, until every equation has reduced to zero.

        The shortest polynomial goes first, so a caller who wants one element can often stop
        before the costly ones are touched.
        """
        while self._waiting:
            polynomial = heapq.heappop(self._waiting)[-1]
            if len(polynomial) > self.limit:
                raise TooLargeError
            if element := self._step(polynomial):
                if former := self.elements.get(element.leader.variable):
                    self._push(former.polynomial)
                self.elements[element.leader.variable] = element
                yield element

    def _step(self, polynomial: Polynomial) -> Element | None:
        """Return the polynomial as an element, or queue something simpler in its place."""
        for jet in self.ranking.highest(polynomial):
            element = self.elements.get(jet.variable)
            if element and element.lowers(polynomial, jet):
                element = self.elements[jet.variable] = self.reduced(element, fully=False)
                self._add(element.remainder(polynomial, jet))
                return None
        new = Element(polynomial, self.ranking.leader(polynomial))
        x = Polynomial.of(new.leader)
        if self.solution.vanishes(initial := new.initial):
            self._add(initial)
            self._add(polynomial - initial * x**new.degree)
        elif new.degree > 1 and self.solution.vanishes(separant := new.separant):
            self._add(separant)
            self._add(polynomial * new.degree - separant * x)
        else:
            # A nonlinear element may factor once the lower ones are put in.
            return self.reduced(new, fully=False) if new.degree > 1 else new
        return None

    def reduced(self, element: Element, *, fully: bool = True) -> Element:
        """Reduce by the other elements. Degrees in their leaders are lowered only if ``fully``."""
        polynomial, leader = element.polynomial, element.leader
        while jets := [j for j in polynomial.signals if self._lowers(polynomial, j, leader, fully)]:
            jet = max(jets, key=self.ranking.key)
            lower = self.reduced(self.elements[jet.variable], fully=False)
            self.elements[jet.variable] = lower
            remainder = self._bounded(lower.remainder(polynomial, jet))
            polynomial = self._factor_with(remainder, leader)
        return element if polynomial is element.polynomial else Element(polynomial, leader)

    def _lowers(self, polynomial: Polynomial, jet: Jet, leader: Jet, fully: bool) -> bool:
        lower = self.elements.get(jet.variable)
        if lower is None or jet.variable == leader.variable or not lower.lowers(polynomial, jet):
            return False
        return fully or lower.degree == 1 or jet != lower.leader

    def _factor_with(self, polynomial: Polynomial, leader: Jet) -> Polynomial:
        factors = [f for f, _ in polynomial.factors() if leader in f.degrees]
        return next((f for f in factors[:-1] if self.solution.vanishes(f)), factors[-1])

    def _bounded(self, polynomial: Polynomial) -> Polynomial:
        # Most of a remainder is often an extraneous factor.
        if len(polynomial) > 20 * self.limit:
            raise TooLargeError
        return polynomial

    def _add(self, polynomial: Polynomial) -> None:
        if polynomial:
            self._push(vanishing_factor(self._bounded(polynomial), self.solution))

    def _push(self, polynomial: Polynomial) -> None:
        heapq.heappush(self._waiting, (len(polynomial), next(self._arrival), polynomial))
