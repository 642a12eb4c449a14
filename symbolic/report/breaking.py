"""Cutting formulas into pieces that fit a width, and setting the pieces in lines.

A browser wraps the pieces by itself. For LaTeX the lines are chosen here.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sympy as sp

from ..analysis.derivation import Formula
from . import boxes
from .boxes import COMMA, EMPTY, MINUS, THIN, Box, fence, operator, row, upright
from .grouping import grouped, is_long_polynomial
from .printer import (
    Printer,
    as_power,
    infix,
    is_name,
    needs_brackets,
    product,
    signed_terms,
    split_product,
    times,
)
from .text import chunks

# Room in em for the signs and brackets that get attached to a piece.
_MARGIN = 3.0
_TALLEST = 24
_MANY_GROUPS = 6
INDENT = 2.0


class Piece(NamedTuple):
    """A line may end before any piece, and best before one of little depth."""

    box: Box
    depth: int = 0
    starts_line: bool = False
    # At the start of a line, it needs a sign of multiplication.
    is_factor: bool = False


def statements(formula: Formula, printer: Printer, width: float) -> list[list[Piece]]:
    """Return a formula in pieces of at most ``width``. A matrix may give one list an entry."""
    lhs, rhs = _expression(formula.lhs), _expression(formula.rhs)
    cutter, relation = _Cutter(printer, width), operator(formula.relation)
    if not isinstance(rhs, sp.MatrixBase):
        return [cutter.relation(cutter.top(lhs), relation, rhs)]
    explicit = isinstance(lhs, sp.MatrixBase) and lhs.shape == rhs.shape
    # Two columns side by side would not keep their rows level.
    if not (explicit and rhs.cols == 1) and _suits_grid(rhs, printer, width - _MARGIN):
        return [cutter.relation(cutter.top(lhs), relation, rhs)]
    if not explicit and (formula.relation != "=" or printer.box(lhs).width > width / 2):
        return [cutter.relation(cutter.top(lhs), relation, rhs)]
    entries = []
    for i in range(rhs.rows):
        for j in range(rhs.cols):
            if explicit:
                entries.append(cutter.relation(cutter.top(lhs[i, j]), relation, rhs[i, j]))
            elif rhs[i, j] != 0:
                name = printer.entry(lhs, (i + 1, j + 1) if rhs.cols > 1 else (i + 1,))
                entries.append(cutter.relation([Piece(name)], relation, rhs[i, j]))
    if len(entries) < len(rhs):
        which = "The other" if entries else "All"
        words = f"{which} entries of this {rhs.rows} by {rhs.cols} matrix are zero."
        entries.append([Piece(upright(f"{word} ")) for word in words.split()])
    return entries


def pieces(expression: sp.Basic, printer: Printer, width: float) -> list[Piece]:
    """Return an expression within a sentence or a cell."""
    return _Cutter(printer, width, inline=True).cut(_expression(expression), 0)


def lines(parts: Sequence[Piece], width: float) -> list[Box]:
    """Choose few and even lines that end outside brackets. All but the first are indented."""
    best = [(0.0, 0)]
    for end in range(1, len(parts) + 1):
        used = 0.0
        options: list[tuple[float, int]] = []
        for start in reversed(range(end)):
            used += parts[start].box.width
            slack = width - used - (INDENT if start else 0) - _lead(parts[start]).width
            if slack < 0 and options:
                break
            ragged = (slack / width) ** 2 if end < len(parts) else 0
            options.append((best[start][0] + 1 + ragged + 0.7 * parts[start].depth, start))
            if parts[start].starts_line:
                break
        best.append(min(options))
    found, end = [], len(parts)
    while end:
        start = best[end][1]
        found.append(row(_lead(parts[start]), *(part.box for part in parts[start:end])))
        end = start
    return found[::-1]


def _lead(piece: Piece) -> Box:
    return operator("x") if piece.is_factor else EMPTY


def _expression(value: object) -> sp.Basic:
    return value if isinstance(value, sp.Basic) else sp.sympify(value, strict=True)


def _suits_grid(matrix: sp.MatrixBase, printer: Printer, width: float) -> bool:
    if len(matrix) > 49 and len(matrix.values()) < len(matrix) / 4:
        return False
    box = printer.box(matrix)
    return box.width <= width and box.height <= _TALLEST


class _Cutter:
    def __init__(self, printer: Printer, width: float, *, inline: bool = False) -> None:
        self._printer, self._width, self._inline = printer, width, inline
        self._limit = max(width - _MARGIN, 4.0)

    def relation(self, left: list[Piece], sign: Box, rhs: sp.Basic) -> list[Piece]:
        return left + self._after(sign, self.top(rhs))

    def top(self, node: sp.Basic) -> list[Piece]:
        """Cut a whole side. Its terms are always apart, so that lines fill evenly."""
        if is_long_polynomial(node):
            return self._sum(grouped(node), 0, one_a_line=True)
        return self._sum(node, 0) if isinstance(node, sp.Add) else self.cut(node, 0)

    def cut(self, node: sp.Basic, depth: int) -> list[Piece]:
        if is_long_polynomial(node):
            many = len(grouped(node).args) > _MANY_GROUPS
            return self._sum(grouped(node), depth, one_a_line=many and not self._inline)
        box = self._printer.box(node)
        if box.width <= self._limit and box.height <= _TALLEST:
            return [Piece(box, depth)]
        first, *rest = self._split(node, depth)
        return [first._replace(depth=depth), *rest]

    def _split(self, node: sp.Basic, depth: int) -> list[Piece]:
        if isinstance(node, sp.MatrixBase):
            rows = (self._listed(line, COMMA, depth + 2) for line in node.tolist())
            return self._enclosed(self._chain(rows, upright("; ")), "[]")
        if is_name(node) or not node.args:
            return [Piece(upright(part), depth + 3) for part in chunks(str(node), self._limit)]
        if isinstance(node, sp.Add):
            return self._sum(node, depth)
        if isinstance(node, sp.Mul):
            return self._product(node, depth)
        if power := as_power(node):
            return self._power(*power, depth)
        if isinstance(node, sp.Piecewise):
            cases = (self._case(value, when, depth + 1) for value, when in node.args)
            return self._enclosed(self._chain(cases, upright("; ")), "{}")
        if joint := infix(node):
            return self._chain((self._operand(arg, depth + 1) for arg in node.args), joint)
        if isinstance(node, sp.Integral | sp.Sum | sp.Limit):
            before, body, after = self._printer.big_operator(node)
            return self._before(self._after(before, self._factor(body, depth)), after)
        if isinstance(node, sp.UnevaluatedExpr):
            return self.cut(node.args[0], depth)
        head, pair = self._printer.function(node)
        return self._after(head, self._enclosed(self._listed(node.args, COMMA, depth + 1), pair))

    def _sum(self, node: sp.Expr, depth: int, *, one_a_line: bool = False) -> list[Piece]:
        if not isinstance(node, sp.Add):
            return self._product(node, depth)
        found: list[Piece] = []
        was_long = False
        for negative, term in signed_terms(node):
            sign = operator("-" if negative else "+") if found else MINUS if negative else EMPTY
            parts = self._factor(term, depth) if term.is_Add else self.cut(term, depth)
            first, *rest = self._after(sign, parts)
            long = not (depth or self._inline) and sum(p.box.width for p in parts) > 2 * self._width
            starts_line = bool(found) and (one_a_line or long or was_long)
            found += [first._replace(depth=depth, starts_line=starts_line), *rest]
            was_long = long
        return found

    def _product(self, node: sp.Expr, depth: int) -> list[Piece]:
        negative, above, below = split_product(node)
        # Keep as much as fits in one leading fraction.
        small = [f for f in above if not (f.has(sp.Add) or f.is_Matrix)]
        leading = self._printer.box(product(small, below))
        if (small or below) and leading.width <= self._limit and len(small) < len(above):
            found, above, below = [Piece(leading, depth)], [f for f in above if f not in small], []
        else:
            found = [] if above else [Piece(boxes.digits("1"), depth)]
        for factor in above:
            parts = self._factor(factor, depth + 1)
            found = self._times(found, times(factor), parts) if found else parts
        if below:
            divisor = self._enclosed(self.cut(product(below), depth + 1))
            found += self._after(row(THIN, fence("/", 1), THIN), divisor)
        return self._after(MINUS, found) if negative else found

    def _power(self, base: sp.Expr, exponent: sp.Expr | Box, depth: int) -> list[Piece]:
        raised, inside = self._printer.exponent(exponent), self.cut(base, depth + 1)
        if raised.width > self._limit / 2:
            arguments = self._listed([base, exponent], COMMA, depth + 1)
            return self._after(upright("pow"), self._enclosed(arguments))
        return self._enclosed(inside, raised=raised)

    def _times(self, left: list[Piece], sign: Box, right: list[Piece]) -> list[Piece]:
        """Join two factors, in one piece if the second is then still short."""
        first, *rest = self._after(sign, right)
        if left[-1].box.width + first.box.width <= self._limit * 0.6:
            return self._before(left, first.box) + rest
        return [*left, first._replace(depth=first.depth + 1, is_factor=sign == THIN), *rest]

    def _case(self, value: sp.Expr, when: sp.Basic, depth: int) -> list[Piece]:
        if when is sp.true:
            return [*self.cut(value, depth), Piece(upright(" otherwise"), depth + 1)]
        return self.cut(value, depth) + self._after(upright(" if "), self.cut(when, depth + 1))

    def _factor(self, node: sp.Basic, depth: int) -> list[Piece]:
        if (
            not is_long_polynomial(node)
            and (box := self._printer.factor(node)).width <= self._limit
        ):
            return [Piece(box, depth)]
        return (
            self._enclosed(self.cut(node, depth)) if needs_brackets(node) else self.cut(node, depth)
        )

    def _operand(self, node: sp.Basic, depth: int) -> list[Piece]:
        parts = self.cut(node, depth)
        return self._enclosed(parts) if isinstance(node, sp.And | sp.Or) else parts

    def _listed(self, nodes: Iterable[sp.Basic], joint: Box, depth: int) -> list[Piece]:
        return self._chain((self.cut(node, depth) for node in nodes), joint)

    def _chain(self, groups: Iterable[list[Piece]], joint: Box) -> list[Piece]:
        found: list[Piece] = []
        for group in groups:
            found = self._before(found, joint) + group if found else group
        return found

    def _enclosed(
        self, parts: list[Piece], pair: str = "()", raised: Box | None = None
    ) -> list[Piece]:
        opening, closing = (fence(char, max(p.box.height for p in parts)) for char in pair)
        return self._before(self._after(opening, parts), boxes.scripts(closing, sup=raised))

    def _after(self, mark: Box, parts: list[Piece]) -> list[Piece]:
        """Put the pieces after a mark, which sticks to the first if there is room."""
        first, *rest = parts
        if mark.width + first.box.width > self._width:
            return [Piece(mark, first.depth), *parts]
        return [first._replace(box=row(mark, first.box)), *rest]

    def _before(self, parts: list[Piece], mark: Box) -> list[Piece]:
        *rest, last = parts
        if mark.width + last.box.width > self._width:
            return [*parts, Piece(mark, last.depth + 1)]
        return [*rest, last._replace(box=row(last.box, mark))]
