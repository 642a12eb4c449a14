"""Numerical programs: CasADi expressions, with the loops and branches that those lack.

An algorithm is written once against ``Program``. It then runs inside CasADi, as C, and as C with
one run in each vector lane, and all three do the same arithmetic in the same order.

A variable is an SX symbol that stands for a piece of memory. An expression of variables has the
value that they hold at the statement which uses it; ``let`` keeps the present value.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca

# Statements refer to variables by number.
Variables = frozenset[int]
# Longer blocks are dense algebra, in which the slow search for common parts finds little.
_LONGEST_SIMPLIFIED = 15_000
# Below these sizes, a statement of its own costs more than it saves.
_SHORTEST_COMBINED = 10
_SHORTEST_CALLED = 120


@dataclass(frozen=True, eq=False)
class Block:
    """Simultaneous assignments: ``function`` maps ``sources`` to ``targets``."""

    function: ca.Function
    sources: tuple[int, ...]
    targets: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Call(Block):
    """A block whose function serves several places, and whose targets are its own."""


@dataclass(frozen=True)
class Combination:
    """``target = plus + weights[0] * terms[0] + ...`` for dense columns, summed from the left."""

    target: int
    weights: int
    terms: tuple[int, ...]
    plus: int | None


@dataclass(frozen=True)
class Copy:
    source: int
    target: int


@dataclass(frozen=True)
class Product:
    """``target = plus + left * right`` for dense matrices, with ``right`` perhaps transposed."""

    target: int
    left: int
    right: int
    transposed: bool
    plus: int | None


@dataclass(frozen=True, eq=False)
class Loop:
    """Runs the body while ``flag`` holds, ``limit`` times at most. A branch has a limit of 1."""

    flag: int
    limit: int
    body: tuple["Statement", ...]
    # What the body changes for later use, and what else it reads.
    carried: tuple[int, ...] = ()
    fixed: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Each:
    """Runs the body for each column. Both lists hold pairs of a matrix and its column."""

    count: int
    sources: tuple[tuple[int, int], ...]
    targets: tuple[tuple[int, int], ...]
    body: tuple["Statement", ...]
    fixed: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class _Assignments:
    """A block from which the values that nobody reads are still to be dropped."""

    values: dict[int, ca.SX]

    @cached_property
    def reads(self) -> dict[int, set[int]]:
        return {target: _numbers(value) for target, value in self.values.items()}


Statement = Block | Combination | Copy | Product | Loop | Each | _Assignments


def _numbers(expression: ca.SX) -> set[int]:
    # This is much quicker than symvar, which makes an object of each symbol.
    names = ca.Function("free", [], [expression], {"allow_free": True}).get_free()
    return {int(name.partition("_")[0]) for name in names}


class Program:
    """Records statements in the order in which they are to run."""

    def __init__(self) -> None:
        self.variables: list[ca.SX] = []
        self._number: dict[int, int] = {}
        self._statements: list[Statement] = []
        # Assignments in a row merge into one block, which a compiler can keep in registers.
        self._pending: dict[int, ca.SX] = {}

    def variable(self, *shape: int | ca.Sparsity) -> ca.SX:
        """Return a new variable of a shape or a sparsity pattern."""
        symbol = ca.SX.sym(str(len(self.variables)), *shape)
        self._number[id(symbol)] = len(self.variables)
        self.variables.append(symbol)
        return symbol

    def number(self, variable: ca.SX) -> int:
        return self._number[id(variable)]

    def set(self, *pairs: tuple[ca.SX, ca.SX | float]) -> None:
        """Assign values to variables, all at once. Entries outside a pattern are dropped."""
        pairs = tuple(pair for pair in pairs if pair[0].nnz())
        values = [_fitted(value, variable) for variable, value in pairs]
        if self._pending and values:
            used = sorted(_numbers(ca.veccat(*values)) & self._pending.keys())
            if used:
                symbols = [self.variables[number] for number in used]
                values = ca.substitute(values, symbols, [self._pending[number] for number in used])
        for (variable, _), value in zip(pairs, values, strict=True):
            self._pending[self.number(variable)] = value

    def let(self, value: ca.SX | float) -> ca.SX:
        """Return a new variable that starts with a value."""
        return self.let_all([value])[0]

    def let_all(self, values: Iterable[ca.SX | float]) -> list[ca.SX]:
        pairs = [(self.variable(value.sparsity()), value) for value in map(ca.SX, values)]
        self.set(*pairs)
        return [variable for variable, _ in pairs]

    def product(
        self, left: ca.SX, right: ca.SX, *, transposed: bool = False, plus: ca.SX | None = None
    ) -> ca.SX:
        """Return a dense matrix product that stays a loop, and so keeps the code short."""
        operands = [None if m is None else self._dense(m) for m in (left, right, plus)]
        target = self.variable(left.size1(), right.size1() if transposed else right.size2())
        first, second, added = operands
        assert first is not None and second is not None
        self._append(Product(self.number(target), first, second, transposed, added))
        return target

    def combine(
        self, target: ca.SX, weights: ca.SX, terms: Sequence[ca.SX], plus: ca.SX | None = None
    ) -> None:
        """Assign a weighted sum of columns, which both back ends do by vector instructions.

        In vector lanes this writes to idle lanes too, so keep nothing in the target across a loop.
        """
        if terms[0].numel() < _SHORTEST_COMBINED:
            parts = (weights[index] * term for index, term in enumerate(terms))
            self.set((target, sum(parts, ca.SX(0) if plus is None else plus)))
            return
        operands = self._dense(weights), tuple(map(self._dense, terms))
        added = None if plus is None else self._dense(plus)
        self._append(Combination(self.number(target), *operands, added))

    def subroutine(
        self, result: ca.SX, arguments: Sequence[ca.SX]
    ) -> Callable[[Sequence[ca.SX]], ca.SX]:
        """Return an expression as a function of some symbols, with one piece of code for all calls.

        What does not depend on them is computed here, once.
        """
        own = {symbol.element_hash() for part in arguments for symbol in part.nonzeros()}
        others = [symbol for symbol in ca.symvar(result) if symbol.element_hash() not in own]
        result, symbols, parts = ca.extract_parametric(
            ca.cse(result), ca.vertcat(ca.SX(0, 1), *others), {"extract_trivial": True}
        )
        fixed = self.let(ca.vertcat(ca.SX(0, 1), *parts))
        inputs = [*arguments, ca.vertcat(ca.SX(0, 1), *symbols)]
        function = ca.Function("block", inputs, [ca.densify(result)])

        def call(values: Sequence[ca.SX]) -> ca.SX:
            if function.n_instructions() < _SHORTEST_CALLED:
                return self.let(function(*values, fixed))
            sources, target = (
                tuple(map(self._dense, [*values, fixed])),
                self.variable(result.numel()),
            )
            self._append(Call(function, sources, (self.number(target),)))
            return target

        return call

    def copy(self, target: ca.SX, source: ca.SX) -> None:
        """Assign one dense variable to another, which is quicker than ``set`` for a large one."""
        self._append(Copy(self.number(source), self.number(target)))

    @contextmanager
    def loop(self, condition: ca.SX, limit: int) -> Iterator[None]:
        """Repeat the enclosed statements while a condition holds, ``limit`` times at most."""
        flag, left = self.let_all([condition, limit])
        with self._body() as body:
            yield
            if limit > 1:
                self.set((left, left - 1), (flag, ca.logic_and(condition, left > 1)))
        self._append(Loop(self.number(flag), limit, tuple(body)))

    @contextmanager
    def when(self, condition: ca.SX) -> Iterator[None]:
        with self.loop(condition, 1):
            yield

    def each(
        self, body: Callable[..., Sequence[ca.SX]], *matrices: ca.SX, unrolled: bool = False
    ) -> list[ca.SX]:
        """Apply ``body`` to the columns of matrices, and return its results side by side.

        The body changes no variable but those that it makes.
        """
        count = matrices[0].size2()
        if unrolled or count == 1:
            rows = [body(*(matrix[:, j] for matrix in matrices)) for j in range(count)]
            return [ca.horzcat(*parts) for parts in zip(*rows, strict=True)]
        columns = [self.variable(matrix.size1()) for matrix in matrices]
        sources = [(self._dense(m), self.number(c)) for m, c in zip(matrices, columns, strict=True)]
        with self._body() as statements:
            parts = self.let_all(map(ca.densify, body(*columns)))
        results = [self.variable(part.size1(), count) for part in parts]
        targets = [(self.number(r), self.number(p)) for r, p in zip(results, parts, strict=True)]
        filled = [
            tuple(pair for pair in pairs if self.variables[pair[1]].nnz())
            for pairs in (sources, targets)
        ]
        self._append(Each(count, filled[0], filled[1], tuple(statements)))
        return results

    def finish(self, results: Iterable[ca.SX]) -> tuple[Statement, ...]:
        """Return the statements that the results need."""
        self._flush()
        return self._prune(self._statements, frozenset(map(self.number, results)))

    def _dense(self, matrix: ca.SX) -> int:
        known = id(matrix) in self._number and matrix.is_dense()
        return self.number(matrix if known else self.let(ca.densify(matrix)))

    def _flush(self) -> None:
        if self._pending:
            self._statements.append(_Assignments(self._pending))
            self._pending = {}

    def _append(self, statement: Statement) -> None:
        self._flush()
        self._statements.append(statement)

    @contextmanager
    def _body(self) -> Iterator[list[Statement]]:
        self._flush()
        outer, self._statements = self._statements, []
        yield self._statements
        self._flush()
        self._statements = outer

    def _prune(self, statements: Sequence[Statement], live: Variables) -> tuple[Statement, ...]:
        kept: list[Statement] = []
        for statement in reversed(statements):
            if _writes(statement) & live:
                kept.append(self._pruned(statement, live))
                live = _needs(statement, live)
        return tuple(reversed(kept))

    def _pruned(self, statement: Statement, live: Variables) -> Statement:
        if isinstance(statement, _Assignments):
            targets = tuple(target for target in statement.values if target in live)
            sources = tuple(sorted(set().union(*(statement.reads[t] for t in targets))))
            symbols = [self.variables[source] for source in sources]
            values = [statement.values[target] for target in targets]
            function = ca.Function("block", symbols, values)
            if function.n_instructions() < _LONGEST_SIMPLIFIED:
                function = ca.Function("block", symbols, ca.cse(values))
            return Block(function, sources, targets)
        if isinstance(statement, Loop):
            after = _after_body(statement, live)
            carried = _writes(statement) & after
            fixed = _needs_all(statement.body, carried) - carried
            body = self._prune(statement.body, carried)
            return replace(statement, body=body, carried=_sorted(carried), fixed=_sorted(fixed))
        if isinstance(statement, Each):
            parts = frozenset(column for _, column in statement.targets)
            fixed = _needs_all(statement.body, parts) - {column for _, column in statement.sources}
            return replace(statement, body=self._prune(statement.body, parts), fixed=_sorted(fixed))
        return statement


def _sorted(numbers: Variables) -> tuple[int, ...]:
    return tuple(sorted(numbers))


def _fitted(value: ca.SX | float, variable: ca.SX) -> ca.SX:
    value = ca.SX(value)
    if value.shape != variable.shape:
        return ca.SX(variable.sparsity(), ca.densify(value))
    return ca.project(value, variable.sparsity())


def _writes(statement: Statement) -> Variables:
    if isinstance(statement, _Assignments):
        return frozenset(statement.values)
    if isinstance(statement, Loop):
        return frozenset().union(*map(_writes, statement.body))
    if isinstance(statement, Each):
        return frozenset(matrix for matrix, _ in statement.targets)
    return frozenset(statement.targets if isinstance(statement, Block) else [statement.target])


def _needs(statement: Statement, live: Variables) -> Variables:
    """Return the variables that matter before a statement, given those that matter after it."""
    written = _writes(statement) & live
    if not written:
        return live
    if isinstance(statement, Loop):
        after = _after_body(statement, live)
        return after | _needs_all(statement.body, after) | {statement.flag}
    if isinstance(statement, _Assignments):
        reads = set().union(*(statement.reads[target] for target in written))
    elif isinstance(statement, Each):
        parts = frozenset(column for _, column in statement.targets)
        reads = set(_needs_all(statement.body, parts)) - {column for _, column in statement.sources}
        reads |= {matrix for matrix, _ in statement.sources}
    elif isinstance(statement, Product):
        reads = {n for n in (statement.left, statement.right, statement.plus) if n is not None}
    elif isinstance(statement, Combination):
        reads = {n for n in (statement.weights, *statement.terms, statement.plus) if n is not None}
    else:
        reads = set(statement.sources if isinstance(statement, Block) else [statement.source])
    return (live - written) | reads


def _needs_all(statements: Sequence[Statement], live: Variables) -> Variables:
    for statement in reversed(statements):
        live = _needs(statement, live)
    return live


def _after_body(loop: Loop, live: Variables) -> Variables:
    if loop.limit == 1:
        return live
    live |= {loop.flag}
    while not (needed := _needs_all(loop.body, live)) <= live:
        live |= needed
    return live
