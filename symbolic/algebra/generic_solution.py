"""A random power-series solution of a polynomial system, exact modulo a large prime.

It decides what elimination cannot see for itself. A polynomial holds on the generic solution of
the system if it vanishes here, and jets are independent if their gradients are. A polynomial of
degree d that does not hold vanishes by accident with a probability of about d / 2**61.
"""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from flint import fmpz, nmod_mat, nmod_mpoly_ctx, nmod_poly

from ..errors import ComputationError
from .differential import CLOCK, Jet, Polynomial, in_one_ring

_ATTEMPTS = 300


@dataclass(frozen=True)
class Subsystem:
    """As many equations without derivatives as unknowns, given the earlier subsystems."""

    unknowns: tuple[str, ...]
    equations: tuple[Polynomial, ...]


@dataclass(frozen=True)
class PolynomialSystem:
    """A DAE of index 1. Variables that it does not determine are arbitrary functions of time."""

    # The variables with a free start, each with an equation that is linear in first derivatives.
    dynamics: dict[str, Polynomial]
    subsystems: tuple[Subsystem, ...]
    unknown_inputs: tuple[str, ...]
    # The denominators that were cleared.
    divisors: tuple[Polynomial, ...] = ()

    @property
    def equations(self) -> list[Polynomial]:
        return [*self.dynamics.values(), *(e for s in self.subsystems for e in s.equations)]

    @property
    def dependents(self) -> list[str]:
        return [*self.dynamics, *(unknown for s in self.subsystems for unknown in s.unknowns)]

    @property
    def has_branches(self) -> bool:
        return any(
            len(s.unknowns) > 1 or s.equations[0].degree(Jet(s.unknowns[0])) > 1
            for s in self.subsystems
        )


class GenericSolution:
    """Taylor coefficients at a random start, with random parameters and inputs, on demand."""

    def __init__(self, system: PolynomialSystem, seed: int, horizon: int | None = None) -> None:
        self.system = system
        # The highest derivative whose dependence is asked for. By default, nothing new lies beyond.
        states = len(system.dynamics) + self._input_order
        self.horizon = horizon or (2 * states + 1 if system.unknown_inputs else states + 1)
        self._random = random.Random(seed)
        self.prime = self._random.randrange(2**61, 2**62) | 1
        while not fmpz(self.prime).is_prime():
            self.prime += 2
        self._dependents = system.dependents
        # The order of the derivatives that each equation determines: 1 or 0.
        self._shifts = [int(name in system.dynamics) for name in self._dependents]
        self._terms = [list(equation.terms()) for equation in system.equations]
        self._taylor: dict[str, list[int]] = {}
        self._inverse = self._start()

    def vanishes(self, polynomial: Polynomial) -> bool:
        return polynomial.at(self.value) % self.prime == 0

    def value(self, jet: Jet) -> int:
        coefficient = self._coefficients(jet.variable, jet.order + 1)[jet.order]
        return coefficient * math.factorial(jet.order) % self.prime

    def _coefficients(self, variable: str, count: int) -> list[int]:
        known = self._taylor.setdefault(variable, [])
        while len(known) < count:
            if known and variable in self._dependents:
                self._extend()
            elif known and (variable == CLOCK or Jet(variable).is_constant):
                known.append(int(variable == CLOCK and len(known) == 1))
            else:
                known.append(self._random.randrange(self.prime))
        return known

    def _start(self) -> Any:
        """Find a regular start, and return the inverse of the matrix of the leading terms."""
        system = self.system
        for _ in range(_ATTEMPTS):
            self._taylor = {name: [self._random.randrange(self.prime)] for name in system.dynamics}
            if not all(map(self._solve, system.subsystems)):
                continue
            if any(map(self.vanishes, system.divisors)):
                continue
            entries = [
                equation.partial(jet).at(self.value) if jet in equation.degrees else 0
                for equation, shift in zip(system.equations, self._shifts, strict=True)
                for jet in (Jet(name, shift) for name in self._dependents)
            ]
            size = len(self._dependents)
            leading = nmod_mat(size, size, [e % self.prime for e in entries], self.prime)
            if leading.rank() == size:
                return leading.inv()
        raise ComputationError(
            "No regular solution of the model's algebraic equations was found, so nothing can be "
            "eliminated. Look for an equation that repeats another or has a double root."
        )

    def _solve(self, subsystem: Subsystem) -> bool:
        unknowns = [Jet(name) for name in subsystem.unknowns]
        generators, equations = in_one_ring(*subsystem.equations)
        ring = nmod_mpoly_ctx.get(("x", len(generators)), modulus=self.prime)
        given = {i: self.value(jet) for i, jet in enumerate(generators) if jet not in unknowns}
        reduced = [ring.from_dict(equation.to_dict()).subs(given) for equation in equations]
        open_indices = [i for i in range(len(generators)) if i not in given]
        roots = list(_roots(reduced, open_indices, self.prime))
        self._random.shuffle(roots)
        for root in roots:
            self._taylor |= {generators[i].variable: [value] for i, value in root.items()}
            if not any(map(self.vanishes, self._divisors_of(subsystem))):
                return len(root) == len(unknowns)
        return False

    def _divisors_of(self, subsystem: Subsystem) -> Iterator[Polynomial]:
        """Yield the divisors that a root of the subsystem settles."""
        for divisor in self.system.divisors:
            names = {jet.variable for jet in divisor.degrees}
            if not names.isdisjoint(subsystem.unknowns) and names <= self._taylor.keys():
                yield divisor

    def _extend(self) -> None:
        """Add the next coefficient of every dependent variable. The equations are linear in it."""
        order = len(self._taylor[self._dependents[0]])
        for name in self._dependents:
            self._taylor[name].append(0)
        cache: dict[Jet, Any] = {}
        residuals = [
            self._series_of(terms, order + 1 - shift, cache, order + 1)[order - shift]
            / (order if shift else 1)
            for terms, shift in zip(self._terms, self._shifts, strict=True)
        ]
        step = self._inverse * nmod_mat(len(residuals), 1, residuals, self.prime)
        for name, change in zip(self._dependents, step.entries(), strict=True):
            self._taylor[name][order] = int(-change)

    def _series_of(
        self,
        terms: Sequence[tuple[int, list[tuple[Jet, int]]]],
        length: int,
        cache: dict[Jet, Any],
        available: int,
    ) -> Any:
        """Evaluate terms on the series, of which the dependents have ``available`` coefficients."""
        total = nmod_poly([], self.prime)
        for coefficient, powers in terms:
            product = nmod_poly([coefficient % self.prime], self.prime)
            for jet, power in powers:
                if jet not in cache:
                    count = available + (0 if jet.variable in self._dependents else jet.order)
                    cache[jet] = nmod_poly(self._coefficients(jet.variable, count), self.prime)
                    for _ in range(jet.order):
                        cache[jet] = cache[jet].derivative()
                factor = cache[jet] if power == 1 else cache[jet].pow_trunc(power, length)
                product = product.mul_low(factor, length)
            total += product
        return total

    @cached_property
    def _input_order(self) -> int:
        jets = (jet for equation in self.system.equations for jet in equation.degrees)
        return max((j.order for j in jets if j.variable in self.system.unknown_inputs), default=0)

    def dependence(self, jets: Sequence[Jet]) -> dict[Jet, list[Jet]]:
        """Map each jet that depends on the earlier ones to the independent jets that it needs.

        Known inputs and parameters are taken as given.
        """
        if not jets:
            return {}
        rows = [self._gradients[jet] for jet in jets]
        echelon, rank = nmod_mat(rows, self.prime).transpose().rref()
        table = echelon.tolist()[:rank]
        pivots = [next(j for j, entry in enumerate(row) if entry) for row in table]
        return {
            jet: [jets[pivot] for pivot, row in zip(pivots, table, strict=True) if row[column]]
            for column, jet in enumerate(jets)
            if column not in pivots
        }

    @cached_property
    def _gradients(self) -> dict[Jet, list[Any]]:
        """Differentiate each coefficient by the starts and the unknown inputs' coefficients."""
        system, prime, size = self.system, self.prime, len(self._dependents)
        names = [*self._dependents, *system.unknown_inputs]
        count = self.horizon + 1 + self._input_order
        states, inputs = len(system.dynamics), len(system.unknown_inputs)
        width = states + inputs * count + 1
        slopes = [nmod_mat(len(names), width, prime) for _ in range(count)]
        for i in range(states):
            slopes[0][i, i] = 1
        for i in range(inputs * count):
            slopes[i // inputs][size + i % inputs, states + i] = 1
        linearised = self._linearised(names)
        padded = nmod_mat(len(names), size, prime)
        for i in range(size):
            padded[i, i] = 1
        for order in range(self.horizon + 1):
            residuals = nmod_mat(size, width, prime)
            for (shift, jet_order), matrices in linearised.items():
                for lag in range(order - shift + 1):
                    index = order - shift - lag + jet_order
                    scale = math.perm(index, jet_order) * pow(order if shift else 1, -1, prime)
                    residuals += matrices[lag] * slopes[index] * (scale % prime)
            slopes[order] -= padded * (self._inverse * residuals)
        return {
            Jet(name, order): row
            for order in range(self.horizon + 1)
            for name, row in zip(names, slopes[order].tolist(), strict=True)
        }

    def _linearised(self, names: list[str]) -> dict[tuple[int, int], list[Any]]:
        """Return the series of the Jacobian, by the kind of equation and the order of the jet."""
        length, columns = self.horizon + 1, {name: i for i, name in enumerate(names)}
        found: dict[tuple[int, int], list[Any]] = {}
        cache: dict[Jet, Any] = {}
        for row, equation in enumerate(self.system.equations):
            for jet in equation.degrees:
                if jet.variable not in columns:
                    continue
                key = (self._shifts[row], jet.order)
                if key not in found:
                    shape = (len(self._dependents), len(names))
                    found[key] = [nmod_mat(*shape, self.prime) for _ in range(length)]
                terms = list(equation.partial(jet).terms())
                series = self._series_of(terms, length, cache, length + 1)
                for matrix, coefficient in zip(found[key], series.coeffs(), strict=False):
                    matrix[row, columns[jet.variable]] = coefficient
        return found


def _roots(equations: list[Any], unknowns: list[int], prime: int) -> Iterator[dict[int, int]]:
    """Yield the isolated roots of a square system modulo a prime, by resultants."""
    if not unknowns:
        if not any(equations):
            yield {}
        return
    choices = [
        (degree, len(equation), i, unknown)
        for i, equation in enumerate(equations)
        for unknown in unknowns
        if (degree := equation.degrees()[unknown]) > 0
    ]
    if not choices:
        return
    *_, i, unknown = min(choices)
    pivot, others = equations[i], equations[:i] + equations[i + 1 :]
    projected = [pivot.resultant(e, unknown) if e.degrees()[unknown] > 0 else e for e in others]
    for root in _roots(projected, [u for u in unknowns if u != unknown], prime):
        line = pivot.subs(root)
        coefficients = [0] * (line.degrees()[unknown] + 1)
        for powers, coefficient in line.terms():
            coefficients[powers[unknown]] = int(coefficient)
        for value, _ in nmod_poly(coefficients, prime).roots() if line else ():
            full = root | {unknown: int(value)}
            if not any(equation.subs(full) for equation in others):
                yield full
