"""C from CasADi's instruction lists and from programs, for plain numbers or for vector lanes.

The code is written over the types ``real`` and ``truth`` and a few macros, which one of the two
preludes defines. No name or other text of a model reaches it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from importlib.resources import files
from itertools import accumulate
from typing import NamedTuple

import casadi as ca

from ..errors import InputError
from .program import Block, Call, Combination, Copy, Each, Loop, Product, Statement


def template(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


SCALAR_PRELUDE = template("scalar.h")
LANES_PRELUDE = template("lanes.h")

_NUMBERS = {
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} / {1}",
    ca.OP_NEG: "-{0}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "{0} + {0}",
    ca.OP_INV: "REAL(1.0) / {0}",
    ca.OP_SQRT: "SQRT({0})",
    ca.OP_FABS: "ABS({0})",
    ca.OP_FMAX: "CHOOSE(({0} >= {1}) | ({1} != {1}), {0}, {1})",
    ca.OP_FMIN: "CHOOSE(({0} <= {1}) | ({1} != {1}), {0}, {1})",
    ca.OP_SIGN: "CHOOSE({0} < REAL(0.0), REAL(-1.0), CHOOSE({0} > REAL(0.0), REAL(1.0), {0}))",
    ca.OP_CONSTPOW: "CALL2(pow, {0}, {1})",
    **{
        getattr(ca, f"OP_{name.upper()}"): f"CALL2({name}, {{0}}, {{1}})"
        for name in ("pow", "atan2", "fmod", "remainder", "copysign", "hypot")
    },
    **{
        getattr(ca, f"OP_{name.upper()}"): f"CALL1({name}, {{0}})"
        for name in (
            *("exp", "expm1", "log", "log1p", "erf", "floor", "ceil"),
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
}
_COMPARISONS = {ca.OP_LT: "<", ca.OP_LE: "<=", ca.OP_EQ: "==", ca.OP_NE: "!="}
_LOGIC = {ca.OP_NOT: "NOT({0})", ca.OP_AND: "{0} & {1}", ca.OP_OR: "{0} | {1}"}
_TRUTHS = {*_COMPARISONS, *_LOGIC}
_ZERO = "REAL(0.0)"
# The time to compile a function grows faster than its length, so a long block is cut in pieces.
_LONGEST_WHOLE = 4500
_PIECE = 1000


def literal(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def _as_number(operand: str) -> str:
    return f"CHOOSE({operand}, REAL(1.0), {_ZERO})" if operand[0] == "b" else operand


def _as_truth(operand: str) -> str:
    return operand if operand[0] == "b" else f"({operand} != {_ZERO})"


class _Instruction(NamedTuple):
    operation: int
    sources: list[int]
    targets: list[int]
    constant: float


def _instructions(function: ca.Function) -> list[_Instruction]:
    found = []
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        places = function.instruction_input(index), function.instruction_output(index)
        constant = function.instruction_constant(index) if operation == ca.OP_CONST else 0.0
        found.append(_Instruction(operation, *places, constant))
    return found


def _evaluate(
    instructions: Sequence[_Instruction], load: Callable[[int, int], str], registers: dict[int, str]
) -> tuple[list[str], list[tuple[int, int, str]]]:
    """Return the lines that do the instructions, and for each entry of a result its value.

    ``registers`` holds the C for each of CasADi's work registers, and is kept up to date.
    """
    lines, results = [], []
    # CasADi writes a choice as the sum of two terms, of which one is masked by the negation.
    negated: dict[str, str] = {}
    masked: dict[str, tuple[str, str]] = {}
    for index, (operation, sources, targets, constant) in enumerate(instructions):
        if operation == ca.OP_OUTPUT:
            results.append((targets[0], targets[1], _as_number(registers[sources[0]])))
            continue
        if operation == ca.OP_CONST:
            registers[targets[0]] = f"REAL({literal(constant)})"
            continue
        operands = [] if operation == ca.OP_INPUT else [registers[source] for source in sources]
        is_truth = operation in _TRUTHS
        name = f"b{index}" if is_truth else f"a{index}"
        if operation == ca.OP_INPUT:
            value = load(*sources)
        elif operation == ca.OP_IF_ELSE_ZERO:
            masked[name] = (_as_truth(operands[0]), _as_number(operands[1]))
            value = "CHOOSE({}, {}, {})".format(*masked[name], _ZERO)
        elif operation == ca.OP_ADD and (choice := _choice(operands, masked, negated)):
            value = choice
        else:
            value = _operation(operation, operands)
        if operation == ca.OP_NOT:
            negated[name] = _as_truth(operands[0])
        registers[targets[0]] = name
        lines.append(f"const {'truth' if is_truth else 'real'} {name} = {value};")
    return lines, results


def _needed_after(pieces: Sequence[Sequence[_Instruction]]) -> list[set[int]]:
    """Return for each piece the registers whose values a later piece reads."""
    needed: set[int] = set()
    found = []
    for piece in reversed(pieces):
        found.append(set(needed))
        for operation, sources, targets, _ in reversed(piece):
            if operation != ca.OP_OUTPUT:
                needed.discard(targets[0])
            if operation not in (ca.OP_INPUT, ca.OP_CONST):
                needed.update(sources)
    return found[::-1]


def _operation(operation: int, operands: Sequence[str]) -> str:
    if operation in _COMPARISONS:
        return f" {_COMPARISONS[operation]} ".join(map(_as_number, operands))
    if operation in _LOGIC:
        return _LOGIC[operation].format(*map(_as_truth, operands))
    if operation in _NUMBERS:
        return _NUMBERS[operation].format(*map(_as_number, operands))
    raise InputError(f"symobs cannot write CasADi's operation {operation} as C.")


def _choice(
    terms: list[str], masked: dict[str, tuple[str, str]], negated: dict[str, str]
) -> str | None:
    if all(term in masked for term in terms):
        for first, second in (terms, reversed(terms)):
            (condition, value), (opposite, otherwise) = masked[first], masked[second]
            if negated.get(opposite) == condition:
                return f"CHOOSE({condition}, {value}, {otherwise})"
    return None


def _braced(head: str, lines: Sequence[str]) -> list[str]:
    return [f"{head} {{".lstrip(), *(f"  {line}" for line in lines), "}"]


def _copy(lanes: str, target: int, source: int, count: int) -> str:
    return f"for (int i = 0; i < {count}; i++) STORE({lanes}, m[{target} + i], m[{source} + i]);"


def c_function(function: ca.Function, name: str, qualifiers: str = "static") -> str:
    """Return ``static void name(const real *in0, ..., real *out0, ...)`` for an SX function.

    Arrays hold the non-zeros by columns. A result may overwrite an argument.
    """
    lines, results = _evaluate(_instructions(function), "in{}[{}]".format, {})
    lines += [f"out{result}[{entry}] = {value};" for result, entry, value in results]
    parameters = [f"const real *in{i}" for i in range(function.n_in())]
    parameters += [f"real *out{i}" for i in range(function.n_out())]
    return "\n".join(_braced(f"{qualifiers} void {name}({', '.join(parameters)})", lines)) + "\n"


class ProgramSource:
    """The C of ``static void row(real *m)``, which runs statements on a memory of ``size`` reals.

    The memory starts with the variables of ``first``, in that order.
    """

    def __init__(
        self, variables: Sequence[ca.SX], statements: Sequence[Statement], first: Sequence[int]
    ) -> None:
        self._variables = variables
        sizes = [0, *accumulate(variables[number].nnz() for number in first)]
        self._offsets = dict(zip(first, sizes, strict=False))
        self.size = sizes[-1]
        self._functions: list[str] = []
        self._called: dict[int, str] = {}
        lines = ["const truth on0 = ALL_LANES;", *self._lines(statements, 0)]
        self._functions += _braced("static void row(real *restrict m)", lines)
        self.text = "\n".join(self._functions) + "\n"

    def _at(self, number: int) -> int:
        if number not in self._offsets:
            self._offsets[number] = self.size
            self.size += self._variables[number].nnz()
        return self._offsets[number]

    def _lines(self, statements: Sequence[Statement], depth: int) -> Iterator[str]:
        """``on{depth}`` tells which lanes have come this way. The others keep their values."""
        for statement in statements:
            if (
                isinstance(statement, Call)
                and statement.function.n_instructions() <= _LONGEST_WHOLE
            ):
                yield self._call(statement)
            elif isinstance(statement, Combination):
                yield self._combination(statement)
            elif isinstance(statement, Block):
                yield from (f"{name}(m, on{depth});" for name in self._block(statement))
            elif isinstance(statement, Copy):
                count = self._variables[statement.target].nnz()
                target, source = self._at(statement.target), self._at(statement.source)
                yield _copy(f"on{depth}", target, source, count)
            elif isinstance(statement, Product):
                yield self._product(statement)
            elif isinstance(statement, Loop):
                yield from self._loop(statement, depth)
            elif isinstance(statement, Each):
                yield from self._each(statement, depth)

    def _block(self, block: Block) -> Iterator[str]:
        """Define the functions that do a block, and yield their names."""
        sources = [self._at(number) for number in block.sources]
        targets = [self._at(number) for number in block.targets]
        instructions = _instructions(block.function)

        def load(argument: int, entry: int) -> str:
            return f"m[{sources[argument] + entry}]"

        if len(instructions) <= _LONGEST_WHOLE:
            lines, results = _evaluate(instructions, load, {})
            lines += [
                f"STORE(on, m[{targets[i] + entry}], {value});" for i, entry, value in results
            ]
            yield self._define(lines)
            return
        # Pieces hand values on through memory. The results wait there until all sources are read.
        pieces = [instructions[i : i + _PIECE] for i in range(0, len(instructions), _PIECE)]
        counts = [self._variables[number].nnz() for number in block.targets]
        work = self.size
        *waiting, self.size = accumulate(counts, initial=work + block.function.sz_w())
        registers: dict[int, str] = {}
        for piece, needed in zip(pieces, _needed_after(pieces), strict=True):
            lines, results = _evaluate(piece, load, registers)
            lines += [f"m[{waiting[i] + entry}] = {value};" for i, entry, value in results]
            for register in sorted(needed):
                if registers[register][0] in "ab":
                    lines.append(f"m[{work + register}] = {_as_number(registers[register])};")
                    registers[register] = f"m[{work + register}]"
            yield self._define(lines)
        yield self._define(
            [_copy("on", *move) for move in zip(targets, waiting, counts, strict=True)]
        )

    def _define(self, lines: Sequence[str]) -> str:
        name = f"block{len(self._functions)}"
        self._functions += _braced(f"static APART void {name}(real *restrict m, truth on)", lines)
        return name

    def _call(self, call: Call) -> str:
        if (name := self._called.get(id(call.function))) is None:
            name = self._called[id(call.function)] = f"called{len(self._called)}"
            self._functions.append(c_function(call.function, name, "static APART"))
        return f"{name}({', '.join(f'm + {self._at(n)}' for n in call.sources + call.targets)});"

    def _combination(self, statement: Combination) -> str:
        name, weights = f"combine{len(self._functions)}", self._at(statement.weights)
        parts = [_ZERO if statement.plus is None else f"m[{self._at(statement.plus)} + i]"]
        parts += [f"m[{weights + j}] * m[{self._at(n)} + i]" for j, n in enumerate(statement.terms)]
        count = self._variables[statement.target].nnz()
        line = f"m[{self._at(statement.target)} + i] = {' + '.join(parts)};"
        loop = _braced(f"for (int i = 0; i < {count}; i++)", [line])
        self._functions += _braced(f"static HOT void {name}(real *restrict m)", loop)
        return f"{name}(m);"

    def _product(self, product: Product) -> str:
        rows, columns = self._variables[product.target].shape
        inner = self._variables[product.left].size2()
        places = [f"m + {self._at(n)}" for n in (product.target, product.left, product.right)]
        plus = "0" if product.plus is None else f"m + {self._at(product.plus)}"
        sizes = [str(size) for size in (rows, inner, columns, int(product.transposed))]
        name = "_".join(["multiply", *sizes])
        if (definition := f"MULTIPLY({name}, {', '.join(sizes)})") not in self._functions:
            self._functions.append(definition)
        return f"{name}({', '.join(places)}, {plus});"

    def _loop(self, loop: Loop, depth: int) -> list[str]:
        inner = f"on{depth + 1}"
        lines = [
            f"const truth {inner} = on{depth} & (m[{self._at(loop.flag)}] != {_ZERO});",
            f"if (!ANY({inner})) break;",
            *self._lines(loop.body, depth + 1),
        ]
        return _braced("for (;;)", lines if loop.limit > 1 else [*lines, "break;"])

    def _each(self, each: Each, depth: int) -> list[str]:
        def move(matrix: int, column: int, form: str) -> str:
            rows = self._variables[column].nnz()
            ends = f"m[{self._at(matrix)} + {rows} * j + i]", f"m[{self._at(column)} + i]"
            return f"for (int i = 0; i < {rows}; i++) {form.format(*ends)};"

        lines = [
            *(move(*pair, "{1} = {0}") for pair in each.sources),
            *self._lines(each.body, depth),
            *(move(*pair, "{0} = {1}") for pair in each.targets),
        ]
        return _braced(f"for (int j = 0; j < {each.count}; j++)", lines)
