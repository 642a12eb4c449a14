"""What the unobservable directions are: scalings, shifts, and the combinations that are seen.

A scaling is a direction (a1 x1, a2 x2, ...) that is hidden at every point, with the same whole
numbers a. Each random point puts linear conditions on a. Once a point adds none, no other will.
Shifts, observable products and observable sums are found in the same way.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import lcm

import sympy as sp

from ...algebra.series_field import small_fraction
from ...model.calculus import split_derivative
from .rank import Directions, Problem, RankTest, Row, matrix_of

Weights = dict[sp.Symbol, int]


@dataclass(frozen=True)
class Symmetries:
    # Quantities that the sensors do not depend on, and those that others can fully make up for.
    unfelt: tuple[sp.Symbol, ...] = ()
    masked: tuple[sp.Symbol, ...] = ()
    scalings: tuple[Weights, ...] = ()
    shifts: tuple[Weights, ...] = ()
    products: tuple[sp.Expr, ...] = ()
    sums: tuple[sp.Expr, ...] = ()
    # Sets that can change only together, each with its number of free directions.
    groups: tuple[tuple[tuple[sp.Symbol, ...], int], ...] = ()


def symmetries_of(problem: Problem, test: RankTest) -> Symmetries:
    basis, columns = test.hidden.basis(), problem.columns
    supports = [{i for i, entry in enumerate(row) if entry} for row in basis]
    alone = {i for support in supports if len(support) == 1 for i in support}
    tied = sorted(set().union(*supports) - alone)
    felt = {i for i in alone if any(row[i] for row in test.rows)}
    named = [i for i in tied if not split_derivative(columns[i])[1]]
    scalings, shifts, products, sums = _search(problem, test, tied, named)
    return Symmetries(
        unfelt=tuple(columns[i] for i in sorted(alone - felt)),
        masked=tuple(columns[i] for i in sorted(felt)),
        scalings=scalings,
        shifts=shifts,
        products=tuple(sp.Mul(*(s**n for s, n in weights.items())) for weights in products),
        sums=tuple(sp.Add(*(n * s for s, n in weights.items())) for weights in sums),
        groups=_groups([s for s in supports if len(s) > 1], columns),
    )


def _search(
    problem: Problem, test: RankTest, tied: list[int], named: list[int]
) -> list[tuple[Weights, ...]]:
    prime, index = test.hidden.prime, test.sample.solution.prime_index
    conditions: list[list[Row]] = [[], [], [], []]
    spaces = [Directions.hidden_from([], len(named), len(named), prime)] * 4
    point = test
    while named:
        if point.hidden.prime == prime:
            for known, new in zip(conditions, _conditions(point, tied, named), strict=True):
                known += new
            before = [space.dimension for space in spaces]
            spaces = [
                Directions.hidden_from(rows, len(named), len(named), prime) for rows in conditions
            ]
            after = [space.dimension for space in spaces]
            if not any(after) or (after == before and point is not test):
                break
        point = problem.test(test.terms, index)
    symbols = [problem.columns[i] for i in named]
    wholes = [[_whole(row, symbols, prime) for row in space.basis()] for space in spaces]
    return [tuple(weights for weights in found if weights) for found in wholes]


def _conditions(test: RankTest, tied: list[int], named: list[int]) -> list[list[Row]]:
    """Return the conditions at one point on a scaling, a shift, a product and a sum."""
    hidden, columns, prime = test.hidden.basis(), test.sample.columns, test.hidden.prime
    values = {i: test.sample.solution.value(columns[i]) for i in tied}
    inverses = {i: pow(values[i], -1, prime) if values[i] else 0 for i in named}
    seen = Directions(matrix_of(hidden, len(columns), prime).nullspace()[0].transpose()).basis()
    # A scaling of a quantity scales its derivatives too.
    family = {i: [j for j in tied if split_derivative(columns[j])[0] == columns[i]] for i in named}
    return [
        [[sum(row[j] * values[j] for j in family[i]) % prime for i in named] for row in seen],
        [[row[i] for i in named] for row in seen],
        [[row[i] * inverses[i] % prime for i in named] for row in hidden],
        [[row[i] for i in named] for row in hidden],
    ]


def _whole(row: Row, symbols: list[sp.Symbol], prime: int) -> Weights:
    """Return a row as whole numbers, or nothing if its entries are no small fractions."""
    fractions: dict[sp.Symbol, Fraction] = {}
    for symbol, entry in zip(symbols, row, strict=True):
        if (fraction := small_fraction(entry, prime)) is None:
            return {}
        if fraction:
            fractions[symbol] = fraction
    scale = lcm(*(fraction.denominator for fraction in fractions.values()))
    return {symbol: int(fraction * scale) for symbol, fraction in fractions.items()}


def _groups(
    supports: list[set[int]], columns: list[sp.Symbol]
) -> tuple[tuple[tuple[sp.Symbol, ...], int], ...]:
    groups: list[tuple[set[int], int]] = []
    for support in supports:
        joined = [group for group in groups if group[0] & support]
        groups = [group for group in groups if group not in joined]
        groups.append((support.union(*(g[0] for g in joined)), 1 + sum(g[1] for g in joined)))
    return tuple((tuple(columns[i] for i in sorted(members)), count) for members, count in groups)
