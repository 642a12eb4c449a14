"""A program as one CasADi function, which runs without a compiler and can be saved."""

from collections.abc import Sequence
from itertools import accumulate

import casadi as ca

from .program import Block, Combination, Copy, Each, Loop, Product, Statement

# From this size on BLAS beats the plain triple loop.
_BLAS_SIZE = 13
_FAN_OUT = 4


def as_function(
    name: str,
    variables: Sequence[ca.SX],
    statements: Sequence[Statement],
    arguments: Sequence[Sequence[int]],
    results: Sequence[Sequence[int]],
) -> ca.Function:
    """Return a function whose arguments and results each pack the entries of some variables."""
    if len(statements) == 1 and isinstance(block := statements[0], Block):
        return _single_block(name, variables, block, arguments, results)
    memory = _Memory(variables)
    packed = [ca.MX.sym("packed", sum(variables[n].nnz() for n in group)) for group in arguments]
    for group, vector in zip(arguments, packed, strict=True):
        memory.unpack(group, vector)
    for statement in statements:
        memory.run(statement)
    return ca.Function(name, packed, [memory.pack(group) for group in results])


def _entries(matrix: ca.SX | ca.MX) -> ca.SX | ca.MX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def _single_block(
    name: str,
    variables: Sequence[ca.SX],
    block: Block,
    arguments: Sequence[Sequence[int]],
    results: Sequence[Sequence[int]],
) -> ca.Function:
    given = {number: variables[number] for group in arguments for number in group}

    def read(number: int) -> ca.SX:
        return given.get(number, ca.SX.zeros(variables[number].sparsity()))

    def pack(groups: Sequence[Sequence[int]]) -> list[ca.SX]:
        return [ca.vertcat(ca.SX(0, 1), *(_entries(read(n)) for n in group)) for group in groups]

    packed = pack(arguments)
    values = block.function.call([read(number) for number in block.sources])
    given.update(zip(block.targets, values, strict=True))
    return ca.Function(name, packed, pack(results))


class _Memory:
    """The present value of each variable, as an MX expression."""

    def __init__(self, variables: Sequence[ca.SX]) -> None:
        self.variables = variables
        self.values: dict[int, ca.MX] = {}

    def __getitem__(self, number: int) -> ca.MX:
        if number in self.values:
            return self.values[number]
        return ca.MX.zeros(self.variables[number].sparsity())

    def pack(self, group: Sequence[int]) -> ca.MX:
        return ca.vertcat(ca.MX(0, 1), *(_entries(self[number]) for number in group))

    def unpack(self, group: Sequence[int], vector: ca.MX) -> None:
        group = [number for number in group if self.variables[number].nnz()]
        if group:
            offsets = [0, *accumulate(self.variables[number].nnz() for number in group)]
            for number, part in zip(group, ca.vertsplit(vector, offsets), strict=True):
                self.values[number] = ca.sparsity_cast(part, self.variables[number].sparsity())

    def run(self, statement: Statement) -> None:
        if isinstance(statement, Block):
            arguments = [self[number] for number in statement.sources]
            # With no MX among the arguments, CasADi would evaluate numerically.
            values = map(ca.MX, statement.function.call(arguments))
            self.values.update(zip(statement.targets, values, strict=True))
        elif isinstance(statement, Combination):
            terms = ca.horzcat(*(self[number] for number in statement.terms))
            plus = ca.MX.zeros(terms.size1()) if statement.plus is None else self[statement.plus]
            self.values[statement.target] = ca.mac(terms, self[statement.weights], plus)
        elif isinstance(statement, Copy):
            self.values[statement.target] = self[statement.source]
        elif isinstance(statement, Product):
            self._multiply(statement)
        elif isinstance(statement, Loop):
            self._repeat(statement)
        elif isinstance(statement, Each):
            self._map(statement)

    def _multiply(self, product: Product) -> None:
        left, right = self[product.left], self[product.right]
        blas = "classic" if left.size1() >= _BLAS_SIZE else "reference"
        value = ca.mtimes(left, right.T if product.transposed else right, blas)
        if product.plus is not None:
            value = value + self[product.plus]
        self.values[product.target] = ca.densify(value)

    def _repeat(self, loop: Loop) -> None:
        carried = [loop.flag, *(number for number in loop.carried if number != loop.flag)]
        body = as_function("body", self.variables, loop.body, [carried, loop.fixed], [carried])
        changing, fixed = self.pack(carried), self.pack(loop.fixed)
        self.unpack(carried, _guarded(_repeated(body, loop.limit))(changing[0], changing, fixed))

    def _map(self, each: Each) -> None:
        arguments = [*([column] for _, column in each.sources), each.fixed]
        results = [[column] for _, column in each.targets]
        body = as_function("column", self.variables, each.body, arguments, results)
        matrices = [self[matrix] for matrix, _ in each.sources]
        values = body.map(each.count).call([*matrices, self.pack(each.fixed)])
        self.values.update(zip((matrix for matrix, _ in each.targets), values, strict=True))


def _guarded(body: ca.Function) -> ca.Function:
    """Return the function that takes a flag first, and applies the body only if it holds."""
    carried, fixed = (ca.MX.sym("packed", body.sparsity_in(i)) for i in range(2))
    return ca.Function.if_else("branch", body, ca.Function("skip", [carried, fixed], [carried]))


def _chained(first: ca.Function, then: ca.Function, times: int) -> ca.Function:
    start, fixed = (ca.MX.sym("packed", first.sparsity_in(i)) for i in range(2))
    carried, guarded = first(start, fixed), _guarded(then)
    for _ in range(times):
        carried = guarded(carried[0], carried, fixed)
    return ca.Function("chain", [start, fixed], [carried])


def _repeated(body: ca.Function, limit: int) -> ca.Function:
    """Return a while loop, which CasADi lacks, as a tower of branches.

    Each level holds several of the level below. The levels are then tried from the smallest on,
    so that a loop which ends early costs little.
    """
    levels = [body]
    while _FAN_OUT ** (len(levels) - 1) < limit:
        levels.append(_chained(levels[-1], levels[-1], _FAN_OUT - 1))
    result = levels.pop()
    for level in reversed(levels[:-1]):
        result = _chained(level, result, 1)
    return result
