"""The rank test of Sedoglavic (2002), extended to arbitrary unknown inputs.

The columns are the states, the unknown parameters, and each unknown input with the derivatives
that the equations need. The rows are the gradients of the sensors' derivatives at a random point.
Higher derivatives of an arbitrary input are further columns, which are projected away. What the
derivatives up to order k reveal about the columns determines what those up to k + 1 do, so once an
order adds nothing, no later one will. That takes at most as many orders as there are columns.
"""

import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Literal

import sympy as sp
from flint import nmod_mat

from ...algebra.branches import Branches
from ...algebra.series import solve_tape
from ...algebra.series_sensitivity import Sensitivities
from ...algebra.series_tape import Tape
from ...errors import InputError, did_you_mean, listing
from ...model.calculus import derivative_symbol, split_derivative, t
from ...model.exact import exact
from ...structure.system import System

InputKind = str | int
UnknownInputs = InputKind | Mapping[str, InputKind]
KnownInputs = Literal["varying", "constant"]
Row = list[int]

_HIGHEST_DEGREE = 50


class Problem:
    """A system with what is assumed about its inputs and its region, ready to be sampled."""

    def __init__(
        self,
        system: System,
        unknown_inputs: UnknownInputs = "arbitrary",
        known_inputs: KnownInputs = "varying",
        at: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> None:
        if known_inputs not in ("varying", "constant"):
            raise InputError(f"Known inputs are 'varying' or 'constant', not {known_inputs!r}.")
        if not _is_whole(seed):
            raise InputError(f"The seed must be a whole number, not {seed!r}.")
        self.system, self.known_inputs = system, known_inputs
        self.degrees = _degrees(system, unknown_inputs)
        self.quantities = (*system.variables, *system.unknown_inputs, *system.unknown_parameters)
        self.columns = [*system.states, *system.unknown_parameters]
        self._slopes: dict[sp.Symbol, sp.Symbol | None] = {}
        for signal in system.unknown_inputs:
            needed = [k for s, k in map(split_derivative, system.input_derivatives) if s == signal]
            highest = self.degrees.get(signal, max(needed, default=0))
            chain = [derivative_symbol(signal, order) for order in range(highest + 1)]
            self.columns += chain
            self._slopes.update(pairwise(chain))
            if signal not in self.degrees:
                self._slopes[chain[-1]] = None
        self.branches = Branches(system, None if at is None else _point(system, at))
        self._held = dict.fromkeys(system.inputs if known_inputs == "constant" else (), 0)
        self._random = random.Random(int(seed))
        self._tape: Tape | None = None

    def sample(self, terms: int, first_prime: int = 0) -> Sensitivities:
        """Return the sensitivities along a new random solution."""
        tape = self.tape
        return Sensitivities(
            solve_tape(tape, terms, self._random, first_prime), self.columns, self._slopes
        )

    @property
    def tape(self) -> Tape:
        if self._tape is None:
            degrees = self.degrees | self._held
            self._tape = Tape(self.system, self.system.known_values, degrees, self.branches)
            for column in self.columns:
                self._tape.add(column)
        return self._tape

    def test(self, terms: int | None = None, first_prime: int = 0) -> "RankTest":
        """Add the sensors' derivatives, order by order, until one adds nothing."""
        size, outputs = len(self.columns), self.system.outputs
        terms = terms or size // max(len(outputs), 1) + 3
        while True:
            sample = self.sample(min(terms, size + 1), first_prime)
            streams = [sample.rows(output.expression) for output in outputs]
            rows: list[Row] = []
            stages = [Directions.hidden_from([], size, size, sample.solution.prime)]
            for _ in range(sample.solution.terms):
                rows += [next(stream) for stream in streams]
                stages.append(
                    Directions.hidden_from(rows, sample.width, size, sample.solution.prime)
                )
                if stages[-1].dimension in (0, stages[-2].dimension):
                    return RankTest(sample, rows, stages)
            terms *= 2


class Directions:
    """A space of small changes of the columns. The rows of ``matrix`` span it."""

    def __init__(self, matrix: nmod_mat) -> None:
        self.matrix, self.dimension = matrix.rref()
        self.size, self.prime = matrix.ncols(), matrix.modulus()
        self._member: Row | None = None

    @classmethod
    def hidden_from(cls, rows: Sequence[Row], width: int, size: int, prime: int) -> "Directions":
        """Return the changes of the first ``size`` columns that the rows need not notice."""
        kernel = matrix_of(rows, width, prime).nullspace()[0].transpose()
        if width > size:
            projection = nmod_mat(width, size, prime)
            for column in range(size):
                projection[column, column] = 1
            kernel *= projection
        return cls(kernel)

    def basis(self) -> list[Row]:
        return [[int(self.matrix[i, j]) for j in range(self.size)] for i in range(self.dimension)]

    def moves(self, gradient: Row) -> bool:
        """Return whether a quantity with this gradient changes along any of the directions."""
        if self._member is None:
            # A random member is orthogonal to a gradient only where all members are.
            generator = random.Random(self.size)
            weights = [generator.randrange(self.prime) for _ in range(self.matrix.nrows())]
            member = matrix_of([weights], len(weights), self.prime) * self.matrix
            self._member = [int(entry) for entry in member.entries()]
        return sum(map(int.__mul__, gradient, self._member)) % self.prime != 0

    def fixing(self, gradients: Sequence[Row]) -> "Directions":
        """Return the directions along which these quantities stay as they are."""
        changes = matrix_of(gradients, self.size, self.prime) * self.matrix.transpose()
        return Directions(changes.nullspace()[0].transpose() * self.matrix)


@dataclass(frozen=True)
class RankTest:
    """``stages[k]`` holds what is hidden from the sensors' derivatives of orders below k."""

    sample: Sensitivities
    rows: list[Row]
    stages: list[Directions]

    @property
    def hidden(self) -> Directions:
        return self.stages[-1]

    @property
    def terms(self) -> int:
        return len(self.stages) - 1

    def stage_of(self, expression: sp.Expr) -> int | None:
        """Return the first stage at which an expression is determined, if it ever is."""
        gradient = self.sample.gradient(expression)
        if self.hidden.moves(gradient):
            return None
        return next(k for k, stage in enumerate(self.stages) if not stage.moves(gradient))


def matrix_of(rows: Sequence[Row], width: int, prime: int) -> nmod_mat:
    return nmod_mat(len(rows), width, [entry for row in rows for entry in row], prime)


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _degrees(system: System, kinds: UnknownInputs) -> dict[sp.Symbol, int]:
    signals = {signal.name: signal for signal in system.unknown_inputs}
    if not isinstance(kinds, Mapping):
        degree = _degree(kinds)
        return {} if degree is None else dict.fromkeys(system.unknown_inputs, degree)
    check_names(map(str, kinds), signals, "an unknown input")
    degrees = {signals[str(name)]: _degree(kind) for name, kind in kinds.items()}
    return {signal: degree for signal, degree in degrees.items() if degree is not None}


def _degree(kind: InputKind) -> int | None:
    if isinstance(kind, str):
        if kind in ("arbitrary", "constant"):
            return 0 if kind == "constant" else None
        kind = int(kind) if kind.isascii() and kind.isdigit() else kind
    if _is_whole(kind) and 0 <= int(kind) <= _HIGHEST_DEGREE:
        return int(kind)
    raise InputError(
        "An unknown input is 'arbitrary', 'constant' or a polynomial of a degree from 0 to "
        f"{_HIGHEST_DEGREE}, not {kind!r}."
    )


def _point(system: System, at: Mapping[str, float]) -> dict[sp.Symbol, sp.Expr]:
    symbols = {"t": t} | {name: quantity.symbol for name, quantity in system.quantities.items()}
    check_names(map(str, at), symbols, "a declared name")
    if fixed := [name for name in at if symbols[str(name)] in system.known_values]:
        raise InputError(
            f"Set the known parameter {listing(fixed)} with model.variant(values=...)."
        )
    return {symbols[str(name)]: exact(value, f"The value of {name}") for name, value in at.items()}


def check_names(names: Iterable[str], known: Iterable[str], what: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise InputError(f"{name} is not {what} of the model.{did_you_mean(name, known)}")
