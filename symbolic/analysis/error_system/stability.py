"""The Jacobian of a reduced error system, and the exact conditions for its stability."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, count

import sympy as sp

from ..derivation import Formula
from ..tidying import shortest
from .equations import ErrorEquations

# Hurwitz's conditions for more coupled errors than this fill pages.
_LARGEST_BLOCK = 4


@dataclass(frozen=True)
class Condition:
    """Stability needs ``margin > 0``. ``holds`` is None where that depends on the plant's state."""

    name: str
    margin: sp.Expr
    holds: bool | None


def abbreviate_coefficients(equations: ErrorEquations) -> list[Formula]:
    """Name the coefficients of the rates, which keeps all later formulas short."""
    names: dict[sp.Expr, sp.Symbol] = {}
    for rate in equations.rates.values():
        for symbol, coefficient in rate.items():
            sign = -1 if coefficient.could_extract_minus_sign() else 1
            size = sign * coefficient
            if not size.is_Atom:
                if size not in names:
                    names[size] = equations.fresh(f"c_{len(names) + 1}")
                    equations.reference.abbreviate(names[size], size)
                rate[symbol] = sign * names[size]
    return [Formula(name, size, key=f"coefficient {name}") for size, name in names.items()]


class Stability:
    """``jacobian`` is taken at zero error. ``complete`` says if the conditions also suffice."""

    def __init__(self, equations: ErrorEquations) -> None:
        self._equations = equations
        self.slopes: dict[sp.Symbol, sp.Expr] = {}
        self.jacobian = self._linearise()
        blocks = self.jacobian.strongly_connected_components()
        self.complete = all(len(block) <= _LARGEST_BLOCK for block in blocks)
        self.conditions = [
            self._condition(name, margin, block if len(blocks) > 1 else [])
            for block in blocks
            for name, margin in _hurwitz_margins(self.jacobian.extract(block, block))
        ]
        equations.tell(
            "With the plant frozen, small errors decay exponentially "
            + ("if and only if" if self.complete else "only if")
            + " these conditions hold.",
        )
        for condition in self.conditions:
            remark = {True: " Signs alone show it.", False: " It never holds.", None: ""}
            equations.tell(
                f"The {condition.name} condition.{remark[condition.holds]}",
                Formula(condition.margin, sp.S.Zero, ">", key=condition.name),
            )

    def _linearise(self) -> sp.ImmutableMatrix:
        equations, reference = self._equations, self._equations.reference
        errors, rates = list(equations.rates), dict(equations.rates)
        numbers, formulas = count(1), []
        for phi in equations.terms_in(rates.values()):
            tangent = equations.tangent(equations.terms[phi])
            for error, slope in tangent.items():
                sign = -1 if reference.is_positive(-slope) else 1
                name = equations.fresh(f"g_{next(numbers)}")
                reference.abbreviate(name, sign * slope)
                self.slopes[name], tangent[error] = sign * slope, sign * name
                partial = sp.Derivative(phi, error, evaluate=False)
                formulas += [Formula(partial, sign * name), Formula(name, sign * slope)]
            rates = {e: reference.substitute(rate, phi, tangent) for e, rate in rates.items()}
        if formulas:
            equations.tell("At zero error the nonlinear terms have these slopes.", *formulas)
        matrix = sp.ImmutableMatrix([[rates[row].get(e, 0) for e in errors] for row in errors])
        equations.tell(
            "The Jacobian at zero error, with every error varied by itself, is",
            Formula(equations.fresh("J"), matrix, key="jacobian"),
        )
        return matrix

    def _condition(self, name: str, margin: sp.Expr, block: list[int]) -> Condition:
        reference, errors = self._equations.reference, list(self._equations.rates)
        if block:
            name += f" ({', '.join(errors[index].name for index in sorted(block))})"
        if sp.count_ops(margin) <= 60:
            margin = min(shortest(margin), sp.expand(margin), key=sp.count_ops)
        if reference.is_positive(margin):
            return Condition(name, margin, True)
        never = reference.is_zero(margin) or reference.is_positive(-margin)
        return Condition(name, margin, False if never else None)


def _hurwitz_margins(matrix: sp.ImmutableMatrix) -> Iterator[tuple[str, sp.Expr]]:
    """Yield what must be positive, in the form of Liénard and Chipart."""
    size = matrix.rows
    yield ("rate" if size == 1 else "trace"), -matrix.trace()
    if size == 1 or size > _LARGEST_BLOCK:
        return
    # The coefficients of the characteristic polynomial, from the highest power down.
    a = [sp.S.One] + [
        (-1) ** k
        * sp.Add(*(_determinant(matrix, rows, rows) for rows in combinations(range(size), k)))
        for k in range(1, size + 1)
    ]
    yield "determinant", a[size]
    if size == 3:
        yield "Hurwitz", a[1] * a[2] - a[3]
    if size == 4:
        yield "third coefficient", a[3]
        yield "Hurwitz", a[1] * a[2] * a[3] - a[3] ** 2 - a[1] ** 2 * a[4]


def _determinant(matrix: sp.MatrixBase, rows: tuple[int, ...], columns: tuple[int, ...]) -> sp.Expr:
    """Expand by minors without multiplying out, which sympy's ``det`` would."""
    if not rows:
        return sp.S.One
    return sp.Add(
        *(
            (-1) ** k
            * matrix[rows[0], column]
            * _determinant(matrix, rows[1:], columns[:k] + columns[k + 1 :])
            for k, column in enumerate(columns)
        )
    )
