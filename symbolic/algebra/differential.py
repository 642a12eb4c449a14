"""Differential polynomials with integer coefficients, and their quotients, on python-flint.

Each polynomial lives in a ring of just the derivatives that it uses, because flint's cost grows
with the number of generators. Nothing here imports sympy, so that a worker starts at once.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

from flint import fmpq_mpoly, fmpq_mpoly_ctx, fmpz_mpoly_ctx

# Variables have made-up names. The clock has the derivative 1, and a constant has none.
CLOCK = "t"
CONSTANT_PREFIX = "c"


class Jet(NamedTuple):
    """A derivative of a variable, taken as an indeterminate."""

    variable: str
    order: int = 0

    @property
    def is_constant(self) -> bool:
        return self.variable.startswith(CONSTANT_PREFIX)

    def shifted(self, by: int = 1) -> "Jet":
        return Jet(self.variable, self.order + by)


Generators = tuple[Jet, ...]


@lru_cache(maxsize=4096)
def _ring(generators: Generators) -> Any:
    return fmpz_mpoly_ctx.get(tuple(f"{v}_{k}" for v, k in generators), "lex")


class Polynomial:
    """An immutable polynomial in jets."""

    def __init__(self, generators: Generators, raw: Any) -> None:
        self.generators = generators
        self.raw = raw

    @staticmethod
    def of(value: "Polynomial | Jet | int") -> "Polynomial":
        if isinstance(value, Polynomial):
            return value
        if isinstance(value, Jet):
            return Polynomial((value,), _ring((value,)).gen(0))
        return Polynomial((), _ring(()).constant(value))

    def __reduce__(self) -> tuple[Any, ...]:
        terms = {tuple(map(int, powers)): int(c) for powers, c in self.raw.terms()}
        return _from_terms, (self.generators, terms)

    def __repr__(self) -> str:
        return str(self.raw)

    def __len__(self) -> int:
        return len(self.raw)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial | int) and not self - other

    def __hash__(self) -> int:
        return hash((len(self), frozenset(self.degrees.items())))

    @cached_property
    def degrees(self) -> dict[Jet, int]:
        """The degree in each jet that occurs."""
        pairs = zip(self.generators, self.raw.degrees(), strict=True)
        return {jet: int(degree) for jet, degree in pairs if degree > 0}

    @property
    def signals(self) -> list[Jet]:
        """The jets that occur and vary with time."""
        return [jet for jet in self.degrees if not jet.is_constant]

    def degree(self, jet: Jet) -> int:
        return self.degrees.get(jet, 0)

    def terms(self) -> Iterator[tuple[int, list[tuple[Jet, int]]]]:
        """Yield each coefficient with the powers that it multiplies."""
        for powers, coefficient in self.raw.terms():
            pairs = zip(self.generators, powers, strict=True)
            yield int(coefficient), [(jet, int(power)) for jet, power in pairs if power]

    def _combine(self, other: "Polynomial | int", how: Callable[[Any, Any], Any]) -> "Polynomial":
        if isinstance(other, int):
            return Polynomial(self.generators, how(self.raw, other))
        generators, (left, right) = in_one_ring(self, other)
        return Polynomial(generators, how(left, right))

    def __add__(self, other: "Polynomial | int") -> "Polynomial":
        return self._combine(other, lambda a, b: a + b)

    def __sub__(self, other: "Polynomial | int") -> "Polynomial":
        return self._combine(other, lambda a, b: a - b)

    def __mul__(self, other: "Polynomial | int") -> "Polynomial":
        return self._combine(other, lambda a, b: a * b)

    def __truediv__(self, other: "Polynomial | int") -> "Polynomial":
        """Divide exactly."""
        return self._combine(other, lambda a, b: a / b)

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __pow__(self, power: int) -> "Polynomial":
        return Polynomial(self.generators, self.raw**power)

    def gcd(self, other: "Polynomial") -> "Polynomial":
        return self._combine(other, lambda a, b: a.gcd(b))

    def factors(self) -> list[tuple["Polynomial", int]]:
        """Return the irreducible factors that are not numbers, with their multiplicities."""
        if not self.degrees:
            return []
        try:
            found = self.raw.factor()[1]
        except OverflowError:
            # python-flint 0.9 cannot sort integer factors that differ only in large coefficients.
            ring = self.raw.context()
            rational = fmpq_mpoly(self.raw, fmpq_mpoly_ctx.get(ring.names(), "lex"))
            found = [
                (ring.from_dict({powers: c.p for powers, c in f.terms()}), n)
                for f, n in rational.factor()[1]
            ]
        return [(Polynomial(self.generators, f), int(n)) for f, n in found]

    @property
    def usual_sign(self) -> int:
        """The sign that most coefficients have. It picks the better looking of p and -p."""
        signs = [1 if c > 0 else -1 for c in self.raw.coeffs()] or [1]
        return 1 if (sum(signs) or signs[0]) > 0 else -1

    def coefficients(self, jet: Jet) -> list["Polynomial"]:
        """Return the coefficients of the powers of a jet, from the power zero up."""
        if jet not in self.degrees:
            return [self]
        generator, rest, found = self._generator(jet), self.raw, []
        while rest:
            rest, coefficient = divmod(rest, generator)
            found.append(Polynomial(self.generators, coefficient))
        return found

    def initial(self, jet: Jet) -> "Polynomial":
        """Return the coefficient of the highest power of a jet that occurs."""
        return Polynomial(self.generators, self.raw // self._generator(jet) ** self.degrees[jet])

    def _generator(self, jet: Jet) -> Any:
        return self.raw.context().gen(self.generators.index(jet))

    def partial(self, jet: Jet) -> "Polynomial":
        if jet not in self.degrees:
            return Polynomial.of(0)
        return Polynomial(self.generators, self.raw.derivative(self.generators.index(jet)))

    @cached_property
    def derivative(self) -> "Polynomial":
        """The derivative with respect to time."""
        moving = [jet for jet in self.signals if jet.variable != CLOCK]
        generators = tuple(sorted({*self.degrees, *(jet.shifted() for jet in moving)}))
        ring, raw = _ring(generators), self._lifted(generators)
        total = ring.constant(0)
        for jet in self.signals:
            rate = ring.gen(generators.index(jet.shifted())) if jet in moving else 1
            total += raw.derivative(generators.index(jet)) * rate
        return Polynomial(generators, total)

    def pseudo_remainder(self, divisor: "Polynomial", jet: Jet) -> "Polynomial":
        """Return a remainder in one jet, multiplying only by factors of the divisor's initial."""
        generators, (rest, by) = in_one_ring(self, divisor)
        index, degree = generators.index(jet), divisor.degrees[jet]
        x = _ring(generators).gen(index)
        initial, tail = divmod(by, x**degree)
        while (top := rest.degrees()[index]) >= degree:
            head, rest = divmod(rest, x**top)
            common = head.gcd(initial)
            rest = rest * (initial / common) - (head / common) * x ** (top - degree) * tail
        return Polynomial(generators, rest)

    def at(self, value: Callable[[Jet], int]) -> int:
        """Evaluate at integers."""
        if not self.degrees:
            return int(self.raw.leading_coefficient()) if self else 0
        return int(self.raw(*(value(j) if j in self.degrees else 0 for j in self.generators)))

    def _lifted(self, generators: Generators) -> Any:
        if generators == self.generators:
            return self.raw
        if not self.degrees:
            return _ring(generators).constant(self.at(lambda _: 0))
        return self.raw.project_to_context(_ring(generators))


def _from_terms(generators: Generators, terms: Mapping[tuple[int, ...], int]) -> Polynomial:
    return Polynomial(generators, _ring(generators).from_dict(terms))


def in_one_ring(*polynomials: Polynomial) -> tuple[Generators, list[Any]]:
    """Return common generators, and the polynomials as flint objects over them."""
    generators = polynomials[0].generators
    if any(p.generators != generators for p in polynomials):
        generators = tuple(sorted({jet for p in polynomials for jet in p.degrees}))
    return generators, [p._lifted(generators) for p in polynomials]


def distinct_factors(polynomials: Iterable[Polynomial]) -> list[Polynomial]:
    return list(dict.fromkeys(f * f.usual_sign for p in polynomials for f, _ in p.factors()))


class Quotient:
    """A quotient of polynomials in lowest terms."""

    def __init__(self, top: Polynomial | Jet | int, bottom: Polynomial | Jet | int = 1) -> None:
        top, bottom = Polynomial.of(top), Polynomial.of(bottom)
        if not bottom:
            raise ZeroDivisionError
        common = top.gcd(bottom)
        top, bottom = top / common, bottom / common
        sign = bottom.usual_sign
        self.top, self.bottom = top * sign, bottom * sign

    def __repr__(self) -> str:
        return f"({self.top})/({self.bottom})"

    def __bool__(self) -> bool:
        return bool(self.top)

    def __add__(self, other: "Quotient") -> "Quotient":
        common = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / common, other.bottom / common
        return Quotient(self.top * theirs + other.top * mine, mine * other.bottom)

    def __neg__(self) -> "Quotient":
        return Quotient(-self.top, self.bottom)

    def __sub__(self, other: "Quotient") -> "Quotient":
        return self + -other

    def __mul__(self, other: "Quotient") -> "Quotient":
        return Quotient(self.top * other.top, self.bottom * other.bottom)

    def __truediv__(self, other: "Quotient") -> "Quotient":
        return Quotient(self.top * other.bottom, self.bottom * other.top)

    def __pow__(self, power: int) -> "Quotient":
        top, bottom = (self.top, self.bottom) if power >= 0 else (self.bottom, self.top)
        return Quotient(top ** abs(power), bottom ** abs(power))

    @property
    def signals(self) -> list[Jet]:
        return sorted({*self.top.signals, *self.bottom.signals})

    @property
    def derivative(self) -> "Quotient":
        top, bottom = self.top, self.bottom
        return Quotient(top.derivative * bottom - top * bottom.derivative, bottom**2)

    def partial(self, jet: Jet) -> "Quotient":
        top, bottom = self.top, self.bottom
        return Quotient(top.partial(jet) * bottom - top * bottom.partial(jet), bottom**2)

    def divided(self, jet: Jet) -> tuple["Quotient", "Quotient"]:
        """Return the part that is polynomial in a jet, and the proper fraction that is left."""
        degree = self.bottom.degree(jet)
        lead = self.bottom.coefficients(jet)[-1]
        whole, top, scale = Quotient(0), self.top, Polynomial.of(1)
        while top and (excess := top.degree(jet) - degree) >= 0:
            head = top.coefficients(jet)[-1] * Polynomial.of(jet) ** excess
            top, scale = top * lead - head * self.bottom, scale * lead
            whole += Quotient(head, scale)
        return whole, Quotient(top, scale * self.bottom)


def total(quotients: Iterable[Quotient]) -> Quotient:
    return reduce(Quotient.__add__, quotients, Quotient(0))
