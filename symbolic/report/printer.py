"""Sympy expressions as boxes, each on one line."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal

import sympy as sp
from sympy.core.function import AppliedUndef

from ..model.calculus import split_derivative, symbol_named
from . import boxes
from .boxes import COMMA, MINUS, QUAD, THIN, Box, fenced, joined, operator, row, upright
from .names import Name, typeset_name

_FUNCTION_NAMES = {"log": "ln", "Max": "max", "Min": "min", "Determinant": "det", "Trace": "tr"}
_BRACKETS = {"Abs": "||", "floor": "⌊⌋", "ceiling": "⌈⌉", "Tuple": "()", "FiniteSet": "{}"}
_CONSTANTS = {
    sp.pi: boxes.glyph("pi", "π"),
    sp.oo: boxes.glyph("infty", "∞"),
    -sp.oo: row(MINUS, boxes.glyph("infty", "∞")),
    sp.E: upright("e"),
    sp.I: upright("i"),
}
_PARTIAL = re.compile("∂([^∂]+)/∂([^∂]+)")
# Wider than this, in em, a dot over a name would be missed.
_WIDEST_DOTTED = 3.0
_MOST_DIGITS = 15


class Printer:
    """Typesets expressions. ``notation`` gives LaTeX for symbols by name."""

    def __init__(self, notation: Mapping[str, str] | None = None) -> None:
        self.notation = dict(notation or {})
        self._known: dict[sp.Basic, Box] = {}

    def box(self, node: sp.Basic) -> Box:
        if isinstance(node, sp.MatrixBase):
            cells = [[self.box(entry) for entry in line] for line in node.tolist()]
            return fenced(boxes.grid(cells) if len(node) else THIN, "[]")
        if node not in self._known:
            self._known[node] = self._typeset(node)
        return self._known[node]

    def factor(self, node: sp.Basic) -> Box:
        """Typeset one factor of a product."""
        return fenced(self.box(node)) if needs_brackets(node) else self.box(node)

    def _typeset(self, node: sp.Basic) -> Box:
        if node in _CONSTANTS:
            return _CONSTANTS[node]
        if is_name(node):
            return self._name(node).box
        if isinstance(node, sp.Rational | sp.Float):
            return _number(node)
        if isinstance(node, sp.Add):
            return self._sum(node)
        if isinstance(node, sp.Mul) or _is_reciprocal(node):
            return self._product(node)
        if power := as_power(node):
            return self._power(*power)
        if isinstance(node, sp.Piecewise):
            cases = [[self.box(value), self.condition(when)] for value, when in node.args]
            return fenced(boxes.grid(cases, "l"), "{ ")
        if joint := infix(node):
            return joined(map(self._operand, node.args), joint)
        return self._calculus(node) or self._call(node)

    def _name(self, node: sp.Basic) -> Name:
        base, order = split_derivative(node)
        if node.name not in self.notation and (partial := _PARTIAL.fullmatch(node.name)):
            of, by = (self.box(symbol_named(name)) for name in partial.groups())
            return Name(_leibniz(boxes.glyph("partial", "∂"), of, [(by, 1)]))
        if not order or node.name in self.notation:
            return typeset_name(node.name, self.notation.get(node.name))
        name = self._name(base)
        if order <= 2 and name.base.width <= _WIDEST_DOTTED:
            return name._replace(base=boxes.accented(name.base, "d" * order + "ot"))
        if order > 2 and not name.sup:
            return name._replace(sup=fenced(boxes.digits(str(order))))
        return Name(_leibniz(upright("d"), name.box, [(boxes.italic("t"), order)]))

    def _sum(self, node: sp.Add) -> Box:
        parts: list[Box] = []
        for negative, term in signed_terms(node):
            sign = (
                operator("-" if negative else "+") if parts else MINUS if negative else boxes.EMPTY
            )
            parts += [sign, self.factor(term) if term.is_Add else self.box(term)]
        return row(*parts)

    def _product(self, node: sp.Expr) -> Box:
        negative, above, below = split_product(node)
        # Matrices and sums stay on the line, beside a fraction of the rest.
        beside = [
            f
            for f in above
            if f.is_Matrix or (len(above) > 1 and f.is_Add and self.box(f).height > 1)
        ]
        if below:
            over = self._factors([f for f in above if f not in beside], alone=True)
            quotient = boxes.fraction(over, self._factors(below, alone=True))
            body = joined([quotient, *map(self.factor, beside)], THIN)
        else:
            body = self._factors(above, alone=False)
        return row(MINUS, body) if negative else body

    def _factors(self, factors: Sequence[sp.Expr], *, alone: bool) -> Box:
        if len(factors) == 1 and alone:
            return self.box(factors[0])
        parts = [part for f in factors for part in (times(f), self.factor(f))]
        return row(*parts[1:]) if parts else boxes.digits("1")

    def _power(self, base: sp.Expr, exponent: sp.Expr | Box) -> Box:
        if exponent is sp.S.Half:
            return boxes.root(self.box(base))
        raised = self.exponent(exponent)
        if is_name(base) and not (name := self._name(base)).sup and name.base.height == 1:
            return name._replace(sup=raised).box
        bare = isinstance(base, sp.Abs | sp.MatrixBase) or (base.is_Integer and base >= 0)
        return boxes.scripts(self.box(base) if bare else fenced(self.box(base)), sup=raised)

    def exponent(self, exponent: sp.Expr | Box) -> Box:
        if isinstance(exponent, Box):
            return exponent
        if exponent.is_Rational and 1 < exponent.q < 10:
            size = boxes.digits(f"{abs(exponent.p)}/{exponent.q}")
            return row(MINUS, size) if exponent < 0 else size
        return self.box(exponent)

    def condition(self, when: sp.Basic) -> Box:
        return upright("otherwise") if when is sp.true else row(upright("if "), self.box(when))

    def _operand(self, node: sp.Basic) -> Box:
        return fenced(self.box(node)) if isinstance(node, sp.And | sp.Or) else self.box(node)

    def _calculus(self, node: sp.Basic) -> Box | None:
        if isinstance(node, sp.Derivative):
            total = all(str(variable) == "t" for variable in node.variables)
            sign = upright("d") if total else boxes.glyph("partial", "∂")
            by = [(self.box(variable), int(count)) for variable, count in node.variable_count]
            if is_name(node.expr):
                return _leibniz(sign, self.box(node.expr), by)
            return row(_leibniz(sign, boxes.EMPTY, by), fenced(self.box(node.expr)))
        if isinstance(node, sp.Integral | sp.Sum | sp.Limit):
            before, body, after = self.big_operator(node)
            return row(before, self.factor(body), after)
        if isinstance(node, sp.UnevaluatedExpr):
            return self.box(node.args[0])
        if isinstance(node, sp.Identity | sp.ZeroMatrix):
            return boxes.italic("I") if isinstance(node, sp.Identity) else boxes.digits("0")
        if isinstance(node, sp.Indexed):
            return self.entry(node.base.label, node.indices)
        return None

    def big_operator(self, node: sp.Integral | sp.Sum | sp.Limit) -> tuple[Box, sp.Expr, Box]:
        """Split an integral, a sum or a limit into its sign, its body and what follows."""
        if isinstance(node, sp.Limit):
            towards = row(self.box(node.args[1]), operator("->"), self.box(node.args[2]))
            return row(boxes.scripts(upright("lim"), towards), THIN), node.args[0], boxes.EMPTY
        before, after = [], []
        for variable, *ends in node.limits:
            low, high = [*map(self.box, ends), None, None][:2]
            if isinstance(node, sp.Sum):
                sign = Box(r"\sum\nolimits", "<mo>∑</mo>", 1.7, 2)
                low = row(self.box(variable), operator("="), low or boxes.EMPTY)
            else:
                sign = Box(r"\int ", "<mo>∫</mo>", 1.3, 2)
                after += [THIN, upright("d"), self.box(variable)]
            before.append(boxes.scripts(sign, low, high))
        return row(*reversed(before)), node.function, row(*after)

    def entry(self, matrix: sp.Basic, indices: Sequence[sp.Expr | int]) -> Box:
        """Typeset the name of one entry of a matrix."""
        position = joined((self.box(sp.S(index)) for index in indices), COMMA)
        bare = is_name(matrix) and not self._name(matrix).sub and self.box(matrix).height == 1
        base = boxes.braced(self.box(matrix)) if bare else fenced(self.box(matrix))
        return boxes.scripts(base, position)

    def _call(self, node: sp.Basic) -> Box:
        if not node.args:
            return upright(str(node))
        head, pair = self.function(node)
        return row(head, fenced(joined(map(self.box, node.args), COMMA), pair))

    def function(self, node: sp.Basic) -> tuple[Box, str]:
        """Return the name of a function, and the brackets around its arguments."""
        name = type(node).__name__
        if isinstance(node, AppliedUndef):
            return typeset_name(name, self.notation.get(name)).box, "()"
        if name in _BRACKETS:
            return boxes.EMPTY, _BRACKETS[name]
        return upright(_FUNCTION_NAMES.get(name, name)), "()"


def is_name(node: sp.Basic) -> bool:
    return isinstance(node, sp.Symbol | sp.MatrixSymbol)


def needs_brackets(factor: sp.Basic) -> bool:
    if isinstance(factor, sp.UnevaluatedExpr):
        return needs_brackets(factor.args[0])
    if isinstance(factor, sp.Mul | sp.Number):
        return bool(split_product(factor)[0])
    return isinstance(factor, sp.Add | sp.Piecewise)


def times(factor: sp.Basic) -> Box:
    """Return what goes before a factor. Digits must not run into what precedes them."""
    leading = factor.args[0] if isinstance(factor, sp.Pow | sp.Mul | sp.UnevaluatedExpr) else factor
    is_root = factor.is_Pow and factor.exp is sp.S.Half
    return operator("*") if leading.is_Number and not is_root else THIN


def infix(node: sp.Basic) -> Box | None:
    """Return the sign between the arguments of a relation or a condition."""
    if isinstance(node, sp.Rel):
        return operator(node.rel_op)
    if isinstance(node, sp.And | sp.Or):
        return row(QUAD, upright(type(node).__name__.lower()), QUAD)
    return None


def as_power(node: sp.Basic) -> tuple[sp.Expr, sp.Expr | Box] | None:
    if isinstance(node, sp.Transpose):
        return node.arg, boxes.glyph("top", "⊤")
    return (node.base, node.exp) if isinstance(node, sp.Pow | sp.MatPow) else None


def derivative_order(expression: sp.Basic) -> int:
    symbols = (s for s in expression.free_symbols if isinstance(s, sp.Symbol))
    return max((split_derivative(symbol)[1] for symbol in symbols), default=0)


def signed_terms(node: sp.Add) -> list[tuple[bool, sp.Expr]]:
    """Return whether each term is negative, and its size. Derivatives and a plus come first."""
    terms = []
    for term in sorted(node.args, key=_term_rank):
        negative, above, below = (
            split_product(term) if term.is_Mul or term.is_Number else (False, [], [])
        )
        terms.append((negative, product(above, below) if negative else term))
    first = next((i for i, (negative, _) in enumerate(terms) if not negative), 0)
    if derivative_order(terms[first][1]) == derivative_order(terms[0][1]):
        terms.insert(0, terms.pop(first))
    return terms


def _term_rank(term: sp.Expr) -> tuple[object, ...]:
    names = sorted(_counting_order(getattr(s, "name", "")) for s in term.free_symbols)
    powers = [f.exp for f in sp.Mul.make_args(term) if f.is_Pow and f.exp.is_Integer]
    return (-derivative_order(term), not names, names, -sum(powers))


def _counting_order(name: str) -> str:
    """Return a key that puts x2 before x10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(6), name)


def product(above: Sequence[sp.Expr], below: Sequence[sp.Expr] = ()) -> sp.Expr:
    """Multiply without letting sympy distribute or reorder."""
    factors = [*above, *(sp.Pow(factor, -1, evaluate=False) for factor in below)]
    if len(factors) < 2:
        return factors[0] if factors else sp.S.One
    if any(factor.is_Matrix for factor in factors):
        return sp.MatMul(*factors)
    return sp.Mul(*factors, evaluate=False)


def split_product(node: sp.Expr) -> tuple[bool, list[sp.Expr], list[sp.Expr]]:
    """Return whether a product is negative, and its factors above and below the line."""
    negative, above, below = False, [], []
    pending = [node]
    while pending:
        factor = pending.pop()
        if isinstance(factor, sp.Mul):
            pending += reversed(factor.args)
        elif _is_reciprocal(factor):
            below.append(factor.base if factor.exp == -1 else sp.Pow(factor.base, -factor.exp))
        elif factor.is_Number:
            negative ^= bool(factor.is_extended_negative)
            size = abs(factor)
            if size.is_Rational and (_decimal(size) is None or _reads_as_divisor(size, node)):
                below.append(sp.Integer(size.q))
                size = sp.Integer(size.p)
            above += [] if size is sp.S.One else [size]
        else:
            above.append(factor)
    return negative, sorted(above, key=_factor_rank), sorted(below, key=_factor_rank)


def _reads_as_divisor(size: sp.Rational, whole: sp.Expr) -> bool:
    """Whether to write x/2 or 1/(4 x), and not a decimal."""
    divides = any(map(_is_reciprocal, whole.args))
    return bool(size.p == 1 and whole.is_Mul and (size.q == 2 or (divides and size.q in (4, 8))))


def _factor_rank(factor: sp.Expr) -> tuple[int, str]:
    if factor.is_Matrix or not factor.is_commutative:
        return 5, ""
    base = factor.base if factor.is_Pow else factor
    if base.is_Symbol:
        return (4 if derivative_order(base) else 1), _counting_order(base.name.casefold())
    if base.is_Add:
        return 3, _counting_order(str(len(base.free_symbols)))
    return (0 if factor.is_Number else 2), ""


def _is_reciprocal(node: sp.Basic) -> bool:
    return bool(node.is_Pow and node.exp.is_Number and node.exp < 0 and node.is_commutative)


def _decimal(size: sp.Rational | sp.Float) -> Decimal | None:
    """Return a number as a decimal, unless it has none or one that is too long."""
    if size.is_Float:
        return Decimal(f"{float(size):.6g}").normalize()
    if size.q == 1:
        return Decimal(size.p)
    decimal = (Decimal(size.p) / size.q).normalize()
    exact = decimal.as_integer_ratio() == (size.p, size.q)
    return decimal if exact and len(decimal.as_tuple().digits) <= _MOST_DIGITS else None


def _number(number: sp.Rational | sp.Float) -> Box:
    if number < 0:
        return row(MINUS, _number(-number))
    decimal = _decimal(number)
    if decimal is None:
        return boxes.fraction(_number(sp.Integer(number.p)), _number(sp.Integer(number.q)))
    mantissa, exponent = f"{decimal:e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    is_shorter_in_full = number.is_Integer and len(mantissa) > 4 and number % 10**6 != 0
    if -5 < int(exponent) < 6 or is_shorter_in_full:
        return boxes.digits(f"{decimal:f}")
    scale = boxes.scripts(boxes.digits("10"), sup=_number(sp.Integer(int(exponent))))
    return row(boxes.digits(mantissa), operator("x"), scale)


def _leibniz(sign: Box, of: Box, by: Sequence[tuple[Box, int]]) -> Box:
    def raised(box: Box, order: int) -> Box:
        return boxes.scripts(boxes.braced(box), sup=boxes.digits(str(order))) if order > 1 else box

    below = joined((row(sign, raised(variable, order)) for variable, order in by), THIN)
    return boxes.fraction(row(raised(sign, sum(order for _, order in by)), of), below)
