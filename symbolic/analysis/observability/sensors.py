"""What each candidate sensor would add, as rows that plain linear algebra can combine."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp
from flint import nmod_mat

from .rank import Directions, Problem, Row, matrix_of


@dataclass(frozen=True)
class Coverage:
    """Rows over the directions that the present sensors miss. It holds numbers only, to travel."""

    prime: int
    width: int
    # A basis of what each candidate sees there, and the gradient of each target that is missed.
    candidates: dict[str, list[Row]]
    targets: dict[str, Row]

    def missed(self, sensors: Iterable[str]) -> list[str]:
        """Return the targets that stay unobservable with these candidates added."""
        rows = [row for name in sensors for row in self.candidates[name]]
        hidden = Directions.hidden_from(rows, self.width, self.width, self.prime)
        return [name for name, gradient in self.targets.items() if hidden.moves(gradient)]

    def sufficient(self, sets: Iterable[tuple[str, ...]]) -> list[tuple[str, ...]]:
        """Return the sets that leave no target unobservable."""
        generator = random.Random(self.width)
        weights = [generator.randrange(self.prime) for _ in self.targets]
        # A random mixture of the targets is seen only if each of them is.
        mixture = [
            sum(map(int.__mul__, weights, c)) % self.prime
            for c in zip(*self.targets.values(), strict=True)
        ]

        def rank(rows: list[Row]) -> int:
            return int(matrix_of(rows, self.width, self.prime).rank())

        stacks = ((names, [row for n in names for row in self.candidates[n]]) for names in sets)
        return [names for names, rows in stacks if rank([*rows, mixture]) == rank(rows)]


def coverage_of(
    problem: Problem, candidates: dict[str, sp.Expr], targets: Sequence[sp.Symbol]
) -> Coverage:
    """Return the coverage, without the candidates and targets that are observable already."""
    for expression in candidates.values():
        problem.tape.add(expression)
    # So many orders are enough for any set of sensors.
    sample = problem.sample(len(problem.columns) + 1)
    prime, width = sample.solution.prime, sample.width
    present = [row for output in problem.system.outputs for row in sample.rows(output.expression)]
    kernel, nullity = matrix_of(present, width, prime).nullspace()

    def rows_of(matrix: nmod_mat, count: int) -> list[Row]:
        return [[int(matrix[i, j]) for j in range(nullity)] for i in range(count)]

    def gradient(expression: sp.Expr) -> Row:
        return rows_of(matrix_of([next(sample.rows(expression))], width, prime) * kernel, 1)[0]

    def seen_by(expression: sp.Expr) -> list[Row]:
        return rows_of(*(matrix_of(list(sample.rows(expression)), width, prime) * kernel).rref())

    return Coverage(
        prime,
        nullity,
        {name: seen_by(e) for name, e in candidates.items() if any(gradient(e))},
        {target.name: row for target in targets if any(row := gradient(target))},
    )
