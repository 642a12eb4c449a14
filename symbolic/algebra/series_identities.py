"""First values for exponentials, logarithms and angles that respect the identities among them.

By the structure theorem of Risch, every algebraic relation among exponentials and logarithms comes
from a linear relation, with rational coefficients, among the exponents and the logarithms. Those
show in their power series along a random curve. A function that has none gets a random value.
"""

import random
from fractions import Fraction
from math import gcd

from flint import fmpz, nmod_mat

from .series_field import CIRCLE_COFACTOR, Series, residue, small_fraction

# A complex number modulo the prime: (exp(x), 0), or (cos(x), sin(x)).
Element = tuple[int, int]
_ONE: Element = (1, 0)


class Exponentials:
    """The pairs (x, exp(x)) met so far, or on the ``circle`` the pairs (x, exp(i x))."""

    def __init__(self, prime: int, seed: int, *, circle: bool) -> None:
        self._prime, self._circle = prime, circle
        self._cofactor = CIRCLE_COFACTOR if circle else 2
        self._order = (prime + (1 if circle else -1)) // self._cofactor
        self._random = random.Random(seed)
        self._varying: list[tuple[Series, Element]] = []
        self._constant: list[tuple[int, Element]] = [(1, self.element(self._draw()))]

    def exponential(self, exponent: Series, fresh: Element) -> Element | None:
        """Return the first value of exp(exponent): ``fresh``, unless an identity fixes it.

        None means that it needs a root which the field lacks at this point.
        """
        relation = self._relation(exponent)
        if relation is not None:
            value, element = relation
            if element is not None:
                return self._times(element, self._constant_exponential(int(exponent[0] - value)))
            if not self._circle:
                return None
        self._varying.append((exponent, fresh))
        return fresh

    def logarithm(self, change: Series, element: Element, draw: int) -> int:
        """Return the first value of the logarithm of ``element``, given its later ``change``."""
        value, related = self._relation(change) or (0, None)
        if related is None:
            self._varying.append((change + draw, element))
            return draw
        rest = self._times(element, self._power(related, -1))
        return (value + self._constant_logarithm(rest)) % self._prime

    def _relation(self, series: Series) -> tuple[int, Element | None] | None:
        """Match a rational combination of the known exponents, up to a constant."""
        if series.degree() < 1:
            return 0, _ONE
        # Single pairs first: with irrational factors about, the whole has no unique solution.
        for pairs in (*([pair] for pair in self._varying), self._varying):
            weights = self._weights([known for known, _ in pairs], series)
            if weights is None:
                continue
            value, product = 0, _ONE
            for weight, (known, element) in zip(weights, pairs, strict=True):
                value += residue(weight, self._prime) * int(known[0])
                if (power := self._rational_power(element, weight)) is None:
                    return 0, None
                product = self._times(product, power)
            return value % self._prime, product
        return None

    def _weights(self, basis: list[Series], series: Series) -> list[Fraction] | None:
        columns = [*basis, series]
        rows = [[int(column[k]) for column in columns] for k in range(1, len(columns) + 2)]
        reduced, rank = nmod_mat(rows, self._prime).rref()
        weights = [Fraction(0)] * len(basis)
        for row in reduced.tolist()[:rank]:
            pivot = next(index for index, entry in enumerate(row) if entry != 0)
            weight = small_fraction(int(row[-1]), self._prime)
            if pivot == len(basis) or weight is None:
                return None
            weights[pivot] = weight
        return weights

    def _constant_exponential(self, exponent: int) -> Element:
        for known, element in self._constant:
            weight = small_fraction(exponent * pow(known, -1, self._prime), self._prime)
            if weight is not None and (power := self._rational_power(element, weight)):
                return power
        self._constant.append((exponent, self.element(self._draw())))
        return self._constant[-1][1]

    def _constant_logarithm(self, element: Element) -> int:
        if element in (_ONE, (self._prime - 1, 0)):
            return 0
        for known, other in self._constant:
            if element == other:
                return known
            if self._times(element, other) == _ONE:
                return -known
        value = self._draw()
        number = None if self._circle else small_fraction(element[0], self._prime)
        if number:
            factors = fmpz(number.numerator).factor()
            factors += [(f, -count) for f, count in fmpz(number.denominator).factor()]
            if number.denominator > 1 or factors != [(number.numerator, 1)]:
                value = sum(n * self._constant_logarithm((int(f), 0)) for f, n in factors)
        self._constant.append((value % self._prime, element))
        return value

    def _draw(self) -> int:
        return self._random.randrange(2, self._prime - 1)

    def element(self, draw: int) -> Element:
        """Return a member of the subgroup of prime order, in which all roots exist."""
        start = self._times((1, draw), self._power((1, -draw), -1)) if self._circle else (draw, 0)
        return self._power(start, self._cofactor)

    def _times(self, a: Element, b: Element) -> Element:
        return (a[0] * b[0] - a[1] * b[1]) % self._prime, (a[0] * b[1] + a[1] * b[0]) % self._prime

    def _power(self, element: Element, exponent: int) -> Element:
        if element[1] == 0:
            return pow(element[0], exponent, self._prime), 0
        if exponent < 0:
            scale = pow(element[0] ** 2 + element[1] ** 2, -1, self._prime)
            element = self._times((element[0], -element[1]), (scale, 0))
        result = _ONE
        for bit in bin(abs(exponent))[2:]:
            result = self._times(result, result)
            if bit == "1":
                result = self._times(result, element)
        return result

    def _rational_power(self, element: Element, exponent: Fraction) -> Element | None:
        if exponent.denominator == 1:
            return self._power(element, exponent.numerator)
        if gcd(exponent.denominator, self._cofactor) == 1:
            return self._power(element, residue(exponent, self._order * self._cofactor))
        if self._power(element, self._order) == _ONE:
            return self._power(element, residue(exponent, self._order))
        return None
