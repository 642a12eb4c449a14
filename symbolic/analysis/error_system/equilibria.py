"""The equilibria of a reduced error system, with the plant's own state frozen."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import sympy as sp

from ...model.calculus import ordered
from ...structure.solving import solve_linear
from ..derivation import Formula
from ..tidying import FACTORED_SIZE, is_zero, shortest, vanishing_factors
from .equations import ErrorEquations
from .forms import Form, as_expression, simplest

Point = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Equilibrium:
    """A rest point of the errors.

    ``washed_out`` names what the second solution has none of, when the plant is at steady state.
    """

    errors: Mapping[sp.Symbol, sp.Expr]
    washed_out: tuple[str, ...] = ()


class EquilibriumSearch:
    """Solves one factor of one equation at a time. ``complete`` says if none was left out."""

    def __init__(self, equations: ErrorEquations) -> None:
        self._equations = equations
        self._reference = equations.reference
        self.complete = True
        unknowns = list(equations.rates)
        rows, linear = self._linear_relations()
        rest = [equations.explicit(row).xreplace(linear) for row in rows]
        points = [dict.fromkeys(unknowns, sp.S.Zero)]
        for root in self._solve(rest, [e for e in unknowns if e not in linear]):
            point = {e: shortest(linear.get(e, e).xreplace(root)) for e in unknowns}
            if self._is_new(point, points):
                points.append(point)
        self.equilibria = [Equilibrium(point, self._washed_out(point)) for point in points]
        self._tell(linear)

    def _linear_relations(self) -> tuple[list[Form], Point]:
        """Combine the equations so that the nonlinear terms cancel, and solve those."""
        reference, rates = self._reference, self._equations.rates
        terms = self._equations.terms
        nonlinear = {e: {s: c for s, c in rate.items() if s in terms} for e, rate in rates.items()}
        rows, solved = dict(rates), dict[sp.Symbol, Form]()
        for weights in reference.null_combinations(nonlinear):
            del rows[next(iter(weights))]
            relation = reference.combine(*((weight, rates[e]) for e, weight in weights.items()))
            for error, value in solved.items():
                relation = reference.substitute(relation, error, value)
            if relation:
                pivot = simplest(relation, [e for e in rates if e in relation])
                value = reference.solved(relation, pivot)
                solved = {e: reference.substitute(f, pivot, value) for e, f in solved.items()}
                solved[pivot] = value
        return list(rows.values()), {e: as_expression(value) for e, value in solved.items()}

    def _solve(self, residuals: list[sp.Expr], unknowns: list[sp.Symbol]) -> Iterator[Point]:
        if any(residual.has(sp.zoo, sp.nan) for residual in residuals):
            return
        residuals = [r for r in residuals if not self._reference.is_zero(r)]
        if not residuals:
            if unknowns:
                self.complete = False
            else:
                yield {}
            return
        first, *others = sorted(
            residuals, key=lambda r: (len(r.free_symbols.intersection(unknowns)), sp.count_ops(r))
        )
        for unknown, root in self._roots(first, unknowns):
            left = [e for e in unknowns if e != unknown]
            for point in self._solve([r.xreplace({unknown: root}) for r in others], left):
                yield point | {unknown: root.xreplace(point)}

    def _roots(
        self, residual: sp.Expr, unknowns: list[sp.Symbol]
    ) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        factors = vanishing_factors(residual, unknowns)
        self.complete &= factors is not None
        for factor in factors or ():
            present = [e for e in unknowns if factor.has_free(e)]
            unknown = min(present, key=lambda e: sp.degree(factor, e))
            leading, *lower = (_grouped(c) for c in sp.Poly(factor, unknown).all_coeffs())
            # Where the leading coefficient holds other errors, its own roots are passed over.
            self.complete &= leading.free_symbols.isdisjoint(unknowns)
            if len(lower) == 1:
                yield unknown, -lower[0] / leading
            elif len(lower) == 2 and len(present) == 1:
                radical = sp.sqrt(lower[0] ** 2 - 4 * leading * lower[1])
                yield from ((unknown, (s * radical - lower[0]) / (2 * leading)) for s in (1, -1))
            else:
                self.complete = False

    def _is_new(self, point: Point, known: list[Point]) -> bool:
        """Whether a point is new, and not a pole that clearing the denominators let in."""
        equations, vanishes = self._equations, self._reference.is_zero
        rates = [equations.explicit(rate).xreplace(point) for rate in equations.rates.values()]
        if any(rate.has(sp.zoo, sp.nan) or not vanishes(rate) for rate in rates):
            return False
        return not any(all(vanishes(point[e] - other[e]) for e in point) for other in known)

    def _washed_out(self, point: Point) -> tuple[str, ...]:
        equations, reference = self._equations, self._reference
        rates = {x: reference.rates[x].xreplace(reference.named) for x in reference.system.states}
        living = [x for x, rate in rates.items() if is_zero(rate.xreplace({x: sp.S.Zero}))]
        levels = {
            x: x + equations.explicit(equations.values[equations.errors[x]]).xreplace(point)
            for x in living
        }
        levels = {x: level.xreplace(reference.named) for x, level in levels.items()}
        # At a steady state each balance vanishes: let one of its symbols see to that.
        balances = [rates[x] for x in sorted(rates, key=lambda x: x not in living)]
        while balances:
            balance = balances.pop(0)
            for symbol in ordered(balance.free_symbols.difference(rates)):
                solution = solve_linear(balance, symbol)
                if solution and not is_zero(solution.expression):
                    steady = {symbol: solution.expression}
                    balances = [other.xreplace(steady) for other in balances]
                    levels = {x: level.xreplace(steady) for x, level in levels.items()}
                    break
        return tuple(x.name for x, level in levels.items() if is_zero(level))

    def _tell(self, linear: Point) -> None:
        equations = self._equations
        equations.tell(
            "Freeze the plant's state and inputs, and set the rates of the errors to zero."
            + (" Combinations without the nonlinear terms give" if linear else ""),
            *(Formula(e, value, key=f"at rest {e.name}") for e, value in linear.items()),
        )
        for number, equilibrium in enumerate(self.equilibria, 1):
            text = "One equilibrium is the origin." if number == 1 else "Another equilibrium is"
            errors = equilibrium.errors.items()
            equations.tell(
                text, *(Formula(e, v, key=f"equilibrium {number} {e}") for e, v in errors)
            )
            for name in equilibrium.washed_out:
                x = self._reference.system.quantities[name].symbol
                equations.tell(
                    (
                        "With the plant at steady state this is wash-out: a plant with no ",
                        x,
                        " gives the same readings.",
                    ),
                    Formula(x + equations.errors[x], sp.S.Zero, key=f"wash-out {number} {name}"),
                )
        if not self.complete:
            equations.tell("There may be further equilibria, for which no closed form was found.")


def _grouped(polynomial: sp.Expr) -> sp.Expr:
    """Return a short form of an expanded polynomial, by collecting its commonest symbol."""
    best = shortest(polynomial)
    for symbol in ordered(polynomial.free_symbols):
        if polynomial.is_Add and sp.count_ops(polynomial) <= FACTORED_SIZE:
            best = min(best, sp.collect(polynomial, symbol, shortest), key=sp.count_ops)
    return best
