"""Sorting a square system into assignments, and tearing its loops down to few unknowns."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from ..model.calculus import differentiate
from ..model.declarations import Quantity
from .graph import Residual, sorted_blocks, sources_of
from .signs import Signs
from .solving import Solution, isolate, solve_linear
from .system import Assignment, Block, ImplicitBlock

# Past these sizes Cramer's rule swells, and Newton's method solves a linear loop in one step.
_MOST_LINEAR_UNKNOWNS = 3
_LARGEST_LINEAR_LOOP = 40


@dataclass
class Sorter:
    """Collects the blocks and divisors of one system. It may add guesses to ``ranges``."""

    ranges: dict[sp.Symbol, Quantity]
    values: Mapping[sp.Symbol, sp.Expr]
    signs: Signs
    blocks: list[Block] = field(default_factory=list)
    divisors: list[sp.Expr] = field(default_factory=list)

    def sort(self, residuals: Sequence[Residual], unknowns: Sequence[sp.Symbol]) -> None:
        blocks = [([residuals[r] for r in rs], us) for rs, us in sorted_blocks(residuals, unknowns)]
        # Variables that merely restate another, as pH does the proton concentration.
        restatements = defaultdict(list)
        for block, (first, *rest) in blocks:
            others = block[0].symbols - {first} - self.values.keys()
            if not rest and len(others) == 1:
                restatements[next(iter(others))].append((first, block[0]))
        absorbed: set[sp.Symbol] = set()
        for block, solved in blocks:
            if solved[0] in absorbed:
                continue
            if len(block) == 1 and (found := isolate(block[0].expression, solved[0], self.signs)):
                self._assign(solved[0], found)
                continue
            torn = self._tear(block, solved, ())
            if self._solve_linear_loop(torn, block, solved):
                continue
            better = self._better_unknowns(solved, restatements)
            if better:
                absorbed.update(better)
                torn = self._tear([*block, *better.values()], [*solved, *better], list(better))
            self.blocks.append(torn)

    def _assign(self, symbol: sp.Symbol, solution: Solution) -> None:
        self.blocks.append(Assignment(symbol, solution.expression))
        self.divisors += solution.divisors
        self.signs.learn(symbol, solution.expression)

    def _better_unknowns(
        self,
        unknowns: Sequence[sp.Symbol],
        restatements: Mapping[sp.Symbol, list[tuple[sp.Symbol, Residual]]],
    ) -> dict[sp.Symbol, Residual]:
        """Return restatements to iterate on: those that carry the guess, and logarithms.

        Newton's method on a concentration can end on a negative root, and on its logarithm cannot.
        """
        better = {}
        for unknown in unknowns:
            own = self._range(unknown)
            for other, residual in restatements.get(unknown, ()):
                solution = isolate(residual.expression, unknown, self.signs)
                if solution is None or not all(map(self.signs.never_zero, solution.divisors)):
                    continue
                guided = _guidance(self._range(other)) > _guidance(own)
                if guided or self.signs.never_zero(solution.expression):
                    better[other] = Residual(unknown - solution.expression, residual.sources)
                    self._carry_guess(own, other, residual)
                    break
        return better

    def _carry_guess(self, source: Quantity, target: sp.Symbol, residual: Residual) -> None:
        solution = isolate(residual.expression, target, self.signs)
        if solution and source.guess is not None and self._range(target).guess is None:
            guess = solution.expression.xreplace({**self.values, source.symbol: source.guess})
            if guess.is_real:
                self.ranges[target] = replace(self._range(target), guess=float(guess))

    def _range(self, symbol: sp.Symbol) -> Quantity:
        return self.ranges.get(symbol) or Quantity(symbol.name, "variable")

    def _tear(
        self, block: Sequence[Residual], unknowns: Sequence[sp.Symbol], first: Sequence[sp.Symbol]
    ) -> ImplicitBlock:
        """Guess unknowns one by one, and after each solve all that follows without risk."""
        unsolved = set(unknowns)
        waiting = [set(residual.symbols & unsolved) for residual in block]
        holders: dict[sp.Symbol, list[int]] = {unknown: [] for unknown in unknowns}
        for row, symbols in enumerate(waiting):
            for symbol in symbols:
                holders[symbol].append(row)
        ranked = sorted(unknowns, key=lambda u: (-_guidance(self._range(u)), -len(holders[u])))
        torn, assignments, used = [], [], set()
        for candidate in (*first, *ranked):
            if candidate not in unsolved:
                continue
            torn.append(candidate)
            unsolved.remove(candidate)
            settled = [candidate]
            for symbol in settled:
                for row in holders[symbol]:
                    waiting[row].discard(symbol)
                    if row in used or len(waiting[row]) != 1 or not waiting[row] <= unsolved:
                        continue
                    (target,) = waiting[row]
                    solution = solve_linear(block[row].expression, target)
                    if solution and target not in first and self._is_safe(solution):
                        assignments.append(Assignment(target, solution.expression))
                        self.divisors += solution.divisors
                        self.signs.learn(target, solution.expression)
                        used.add(row)
                        unsolved.remove(target)
                        settled.append(target)
        left = tuple(r.expression for row, r in enumerate(block) if row not in used)
        return ImplicitBlock(tuple(torn), tuple(assignments), left, sources_of(block))

    def _is_safe(self, solution: Solution) -> bool:
        """Whether the divisor is never zero. In H * OH = K it is not, as long as K is not."""
        (divisor,) = solution.divisors
        return any(map(self.signs.never_zero, (divisor, solution.expression * divisor)))

    def _solve_linear_loop(
        self, torn: ImplicitBlock, block: Sequence[Residual], unknowns: Sequence[sp.Symbol]
    ) -> bool:
        if len(torn.unknowns) > _MOST_LINEAR_UNKNOWNS or len(block) > _LARGEST_LINEAR_LOOP:
            return False
        for residual in block:
            for unknown in residual.symbols.intersection(unknowns):
                solution = solve_linear(residual.expression, unknown)
                if not solution or not solution.divisors[0].free_symbols.isdisjoint(unknowns):
                    return False
        forms: dict[sp.Symbol, sp.Expr] = {}
        for assignment in torn.assignments:
            forms[assignment.symbol] = assignment.expression.xreplace(forms)
        left = sp.Matrix([residual.xreplace(forms) for residual in torn.residuals])
        matrix = sp.Matrix([[differentiate(r, u) for u in torn.unknowns] for r in left])
        determinant = matrix.det(method="berkowitz")
        offsets = left.xreplace(dict.fromkeys(torn.unknowns, sp.S.Zero))
        numerators = matrix.adjugate(method="berkowitz") * -offsets
        for unknown, numerator in zip(torn.unknowns, numerators, strict=True):
            self._assign(unknown, Solution(_tidy(numerator / determinant), (_tidy(determinant),)))
        self.blocks += torn.assignments
        return True


def _guidance(quantity: Quantity) -> int:
    """How much the user said about where the root lies."""
    located = quantity.guess is not None or quantity.value is not None
    bounded = sum(abs(bound) < float("inf") for bound in (quantity.lower, quantity.upper))
    return 2 * located + (bounded == 2)


def _tidy(expression: sp.Expr) -> sp.Expr:
    small = sp.count_ops(expression) < 60 and expression.is_rational_function()
    return sp.factor(expression) if small else expression
