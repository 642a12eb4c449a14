"""A program as C."""

from collections.abc import Iterator, Sequence
from importlib.resources import files
from itertools import accumulate

import casadi as ca

from .c_expressions import ZERO, braced, c_function, evaluate
from .c_tables import Tables
from .program import Block, Call, Combination, Copy, Each, Loop, Product, Statement


def template(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


SCALAR_PRELUDE = template("scalar.h")
LANES_PRELUDE = template("lanes.h")

# Straight code is the quickest to run, but slow to compile. Beyond these, blocks become tables.
_LONGEST_STRAIGHT = 4500
_MOST_STRAIGHT = 25_000


def straight_limit(lengths: Sequence[int]) -> int:
    """Return the length of the longest block that is still written out, given those of all."""
    ordered = sorted(lengths)
    pairs = zip(ordered, accumulate(ordered), strict=True)
    return max(
        (n for n, total in pairs if n <= _LONGEST_STRAIGHT and total <= _MOST_STRAIGHT), default=0
    )


def _copy(lanes: str, target: int, source: int, count: int) -> str:
    return f"for (int i = 0; i < {count}; i++) STORE({lanes}, m[{target} + i], m[{source} + i]);"


class ProgramSource:
    """The C of ``static void row(real *m)``, which runs statements on a memory of ``size`` reals.

    The memory starts with the variables of ``first``, in that order. Blocks of more than
    ``longest`` instructions become tables.
    """

    def __init__(
        self,
        variables: Sequence[ca.SX],
        statements: Sequence[Statement],
        first: Sequence[int],
        longest: int,
    ) -> None:
        self._variables, self._longest, self._tables = variables, longest, Tables()
        sizes = [0, *accumulate(variables[number].nnz() for number in first)]
        self._offsets = dict(zip(first, sizes, strict=False))
        self.size = sizes[-1]
        self._functions: list[str] = []
        self._called: dict[int, str] = {}
        # The loops around the present statement. Idle lanes need only keep what those carry.
        self._loops: list[Loop] = []
        lines = ["const truth on0 = ALL_LANES;", *self._lines(statements, 0)]
        self._functions += braced("static void row(real *restrict m)", lines)
        self.text = "\n".join([*self._tables.lines(self.size), *self._functions]) + "\n"
        self.size += self._tables.scratch

    def _at(self, number: int) -> int:
        if number not in self._offsets:
            self._offsets[number] = self.size
            self.size += self._variables[number].nnz()
        return self._offsets[number]

    def _lines(self, statements: Sequence[Statement], depth: int) -> Iterator[str]:
        """``on{depth}`` tells which lanes have come this way. The others keep their values."""
        for statement in statements:
            if isinstance(statement, Call) and statement.function.n_instructions() <= self._longest:
                yield self._call(statement)
            elif isinstance(statement, Combination):
                yield self._combination(statement)
            elif isinstance(statement, Block):
                yield self._block(statement, f"on{depth}")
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

    def _block(self, block: Block, on: str) -> str:
        sources = [self._at(number) for number in block.sources]
        targets = [self._at(number) for number in block.targets]
        if block.function.n_instructions() > self._longest:
            return self._tables.call(block.function, sources, targets, on)
        lines, results = evaluate(block.function, lambda i, entry: f"m[{sources[i] + entry}]")
        kept = [any(number in loop.carried for loop in self._loops) for number in block.targets]
        for i, entry, value in results:
            place = f"m[{targets[i] + entry}]"
            lines.append(f"STORE(on, {place}, {value});" if kept[i] else f"{place} = {value};")
        name = f"block{len(self._functions)}"
        self._functions += braced(f"static APART void {name}(real *restrict m, truth on)", lines)
        return f"{name}(m, {on});"

    def _call(self, call: Call) -> str:
        if (name := self._called.get(id(call.function))) is None:
            name = self._called[id(call.function)] = f"called{len(self._called)}"
            self._functions.append(c_function(call.function, name, "static APART"))
        return f"{name}({', '.join(f'm + {self._at(n)}' for n in call.sources + call.targets)});"

    def _combination(self, statement: Combination) -> str:
        name, weights = f"combine{len(self._functions)}", self._at(statement.weights)
        parts = [ZERO if statement.plus is None else f"m[{self._at(statement.plus)} + i]"]
        parts += [f"w{j} * m[{self._at(n)} + i]" for j, n in enumerate(statement.terms)]
        count = self._variables[statement.target].nnz()
        line = f"m[{self._at(statement.target)} + i] = {' + '.join(parts)};"
        loop = braced(f"for (int i = 0; i < {count}; i++)", [line])
        held = [f"const real w{j} = m[{weights + j}];" for j in range(len(statement.terms))]
        self._functions += braced(f"static HOT void {name}(real *restrict m)", held + loop)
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
        self._loops.append(loop)
        lines = [
            f"const truth {inner} = on{depth} & (m[{self._at(loop.flag)}] != {ZERO});",
            f"if (!ANY({inner})) break;",
            *self._lines(loop.body, depth + 1),
        ]
        self._loops.pop()
        return braced("for (;;)", lines if loop.limit > 1 else [*lines, "break;"])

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
        return braced(f"for (int j = 0; j < {each.count}; j++)", lines)
