"""First-order relations as linear filters.

A relation der(v) = -p v + q v**n is linear in w = v**(1 - n). Where p holds derivatives of
signals, they are often the logarithmic derivative of a product M, and then z = M w obeys
der(z) = -rate z + drive with a rate that is free of them.
"""

import random
from collections import defaultdict
from dataclasses import dataclass

from flint import fmpq, fmpq_mat

from .characteristic import Element
from .differential import Jet, Polynomial, Quotient, total


@dataclass(frozen=True)
class Split:
    """A drive as der(potential + the sum of c log|f|) + remainder."""

    potential: tuple[Quotient, ...]
    logarithms: tuple[tuple[Quotient, Polynomial], ...]
    remainder: Quotient

    @property
    def drive(self) -> Quotient:
        logarithmic = (c * Quotient(f.derivative, f) for c, f in self.logarithms)
        return total([total(self.potential).derivative, *logarithmic, self.remainder])


@dataclass(frozen=True)
class FirstOrder:
    """der(z) = -rate z + drive for z = factor * variable**power."""

    variable: str
    power: int
    factor: Quotient
    rate: Quotient
    drive: Quotient
    # None if the derivatives in the drive are not a total derivative.
    split: Split | None

    @property
    def residual(self) -> Polynomial:
        z = self.factor * Quotient(Jet(self.variable)) ** self.power
        drive = self.split.drive if self.split else self.drive
        return (z.derivative + self.rate * z - drive).top


def as_filter(element: Element) -> FirstOrder | None:
    """Return the linear form of a relation that is linear or of Bernoulli type."""
    if element.leader.order != 1 or element.degree != 1:
        return None
    v = element.leader.shifted(-1)
    tail, initial = element.polynomial.coefficients(element.leader)
    *lower, lead = initial.coefficients(v)
    if any(lower):
        return None
    slopes = {n - len(lower): Quotient(-c, lead) for n, c in enumerate(tail.coefficients(v)) if c}
    linear = slopes.pop(1, Quotient(0))
    if len(slopes) > 1:
        return None
    n, forcing = slopes.popitem() if slopes else (0, Quotient(0))
    power = Quotient(1 - n)
    factor, rate = _integrating_factor(-linear * power)
    drive = factor * forcing * power
    return FirstOrder(v.variable, 1 - n, factor, rate, drive, split_drive(drive))


def _has_derivatives(quotient: Quotient) -> bool:
    return any(jet.order for jet in quotient.signals)


def _integrating_factor(coefficient: Quotient) -> tuple[Quotient, Quotient]:
    """Return (M, rate) with coefficient = der(M)/M + rate, and no derivative in the rate.

    M is a product of powers of the factors of the denominator. The exponents solve a linear
    system, which is set up at pairs of points that differ only in the derivatives.
    """
    unchanged = Quotient(1), coefficient
    poles = [f * f.usual_sign for f, _ in coefficient.bottom.factors() if f.signals]
    if not poles or not _has_derivatives(coefficient):
        return unchanged
    columns = [*(Quotient(f.derivative, f) for f in poles), coefficient]
    generator = random.Random(0)
    rows = [_changes(columns, generator) for _ in range(len(columns) + 1)]
    echelon, rank = fmpq_mat(rows).rref()
    factor = Quotient(1)
    for row in echelon.tolist()[:rank]:
        pivot = next(i for i, entry in enumerate(row) if entry)
        if pivot == len(poles) or row[-1].q != 1:
            return unchanged
        factor *= Quotient(poles[pivot]) ** int(row[-1].p)
    rate = coefficient - factor.derivative / factor
    return unchanged if _has_derivatives(rate) else (factor, rate)


def _changes(quotients: list[Quotient], generator: random.Random) -> list[object]:
    first: dict[Jet, int] = defaultdict(lambda: generator.getrandbits(48))
    other: dict[Jet, int] = defaultdict(lambda: generator.getrandbits(48))

    def second(jet: Jet) -> int:
        return (other if jet.order else first)[jet]

    return [
        fmpq(q.top.at(first.__getitem__), q.bottom.at(first.__getitem__))
        - fmpq(q.top.at(second), q.bottom.at(second))
        for q in quotients
    ]


def split_drive(drive: Quotient) -> Split | None:
    """Write a drive as a total derivative plus terms free of derivatives, by parts."""
    potential: list[Quotient] = []
    logarithms: list[tuple[Quotient, Polynomial]] = []
    rest, done = drive, set()
    while _has_derivatives(rest):
        order = max(jet.order for jet in rest.signals)
        slopes = {jet: rest.partial(jet) for jet in rest.signals if jet.order == order}
        jet = min(slopes, key=lambda j: len(slopes[j].top))
        if jet in done or any(j.order == order for j in slopes[jet].signals):
            return None
        done.add(jet)
        integral = _antiderivative(slopes[jet], jet.shifted(-1))
        if integral is None:
            return None
        potential += integral.potential
        logarithms += integral.logarithms
        rest -= integral.drive
    return Split(tuple(potential), tuple(logarithms), rest)


def _antiderivative(integrand: Quotient, x: Jet) -> Split | None:
    """Integrate by Hermite's reduction. Logarithms must have constant coefficients."""
    terms, logarithms = [], []
    for pole, multiplicity in integrand.bottom.factors():
        if x not in pole.degrees:
            continue
        f, slope = Quotient(pole), Quotient(pole.partial(x))
        for n in range(multiplicity, 1, -1):
            top = _modulo(integrand * f**n / (slope * Quotient(1 - n)), pole, x)
            terms.append(top / f ** (n - 1))
            integrand -= terms[-1].partial(x)
        if residue := _modulo(integrand * f / slope, pole, x):
            if residue.signals:
                return None
            logarithms.append((residue, pole * pole.usual_sign))
            integrand -= residue * slope / f
    for n, coefficient in enumerate(integrand.top.coefficients(x), start=1):
        terms.append(Quotient(coefficient * Polynomial.of(x) ** n, integrand.bottom * n))
    return Split(tuple(filter(None, terms)), tuple(logarithms), Quotient(0))


def _modulo(quotient: Quotient, modulus: Polynomial, x: Jet) -> Quotient:
    """Return the polynomial in x of lower degree that equals a quotient modulo an irreducible."""
    f = Quotient(modulus)
    # Euclid's algorithm, with a = s * bottom and b = u * bottom modulo f throughout.
    a, s, b, u = f, Quotient(0), Quotient(quotient.bottom), Quotient(1)
    while x in b.signals:
        whole, proper = (a / b).divided(x)
        a, s, b, u = b, u, proper * b, s - whole * u
    return (Quotient(quotient.top) * u / (b * f)).divided(x)[1] * f
