"""The exact directional derivative of a kernel, as a kernel again.

CasADi differentiates each straight block in forward mode, and the loops and branches are kept. So
the result compiles like any kernel, and a gradient takes one vector lane for each direction.
"""

from collections.abc import Sequence
from functools import lru_cache

import casadi as ca

from .c_expressions import instructions_of
from .kernel import Kernel
from .program import Block, Combination, Copy, Each, Loop, Product, Program, Statement


@lru_cache(maxsize=8)
def tangent_kernel(kernel: Kernel) -> Kernel:
    """Return a kernel whose state, constants and outputs are the old ones, then their slopes."""
    replay = _Replay(kernel.variables)
    replay.run(kernel.statements)
    state, constants, inputs, outputs = kernel.groups

    def doubled(group: Sequence[int]) -> list[ca.SX]:
        return [*(replay.values[n] for n in group), *(replay.slopes[n] for n in group)]

    return Kernel(
        f"{kernel.name}_tangent",
        replay.program,
        state=doubled(state),
        constants=doubled(constants),
        inputs=[replay.values[number] for number in inputs],
        outputs=doubled(outputs),
    )


class _Replay:
    def __init__(self, variables: Sequence[ca.SX]) -> None:
        self.program = Program()
        self.values, self.slopes = (
            [self.program.variable(variable.sparsity()) for variable in variables] for _ in range(2)
        )

    def run(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, Block):
                self._assign(statement)
            elif isinstance(statement, Combination):
                self._combine(statement)
            elif isinstance(statement, Copy):
                for memory in (self.values, self.slopes):
                    self.program.copy(memory[statement.target], memory[statement.source])
            elif isinstance(statement, Product):
                self._multiply(statement)
            elif isinstance(statement, Loop):
                with self.program.loop(self.values[statement.flag], statement.limit):
                    self.run(statement.body)
            elif isinstance(statement, Each):
                self._map(statement)

    def _assign(self, block: Block) -> None:
        sources = [self.values[number] for number in block.sources]
        results = _with_safe_roots(block.function, sources)
        slopes = [ca.SX(*result.shape) for result in results]
        if sources:
            (slopes,) = ca.forward(results, sources, [[self.slopes[n] for n in block.sources]])
        targets = [memory[n] for memory in (self.values, self.slopes) for n in block.targets]
        self.program.set(*zip(targets, [*results, *slopes], strict=True))

    def _combine(self, statement: Combination) -> None:
        (weights, terms, plus), (d_weights, d_terms, d_plus) = (
            (
                memory[statement.weights],
                [memory[number] for number in statement.terms],
                None if statement.plus is None else memory[statement.plus],
            )
            for memory in (self.values, self.slopes)
        )
        partial = self.program.variable(terms[0].numel())
        self.program.combine(partial, d_weights, terms, d_plus)
        self.program.combine(self.slopes[statement.target], weights, d_terms, partial)
        self.program.combine(self.values[statement.target], weights, terms, plus)

    def _multiply(self, product: Product) -> None:
        def times(left: ca.SX, right: ca.SX, plus: ca.SX | None) -> ca.SX:
            return self.program.product(left, right, transposed=product.transposed, plus=plus)

        (left, right, plus), (d_left, d_right, d_plus) = (
            (m[product.left], m[product.right], None if product.plus is None else m[product.plus])
            for m in (self.values, self.slopes)
        )
        value, slope = times(left, right, plus), times(left, d_right, times(d_left, right, d_plus))
        self.program.copy(self.values[product.target], value)
        self.program.copy(self.slopes[product.target], slope)

    def _map(self, each: Each) -> None:
        def both(pairs: Sequence[tuple[int, int]], side: int) -> list[ca.SX]:
            return [memory[pair[side]] for memory in (self.values, self.slopes) for pair in pairs]

        def body(*columns: ca.SX) -> list[ca.SX]:
            self.program.set(*zip(both(each.sources, 1), columns, strict=True))
            self.run(each.body)
            return both(each.targets, 1)

        results = self.program.each(body, *both(each.sources, 0))
        self.program.set(*zip(both(each.targets, 0), results, strict=True))


def _with_safe_roots(function: ca.Function, arguments: Sequence[ca.SX]) -> list[ca.SX]:
    """Evaluate a function so that a root or power of exactly zero has slope zero, and not NaN.

    Such zeros are everywhere in a filter: a sensor that is not used, a state without noise.
    """
    work: dict[int, ca.SX] = {}
    entries = [argument.nonzeros() for argument in arguments]
    results = [[ca.SX(0)] * function.nnz_out(index) for index in range(function.n_out())]
    for operation, sources, targets, constant in instructions_of(function):
        if operation == ca.OP_OUTPUT:
            results[targets[0]][targets[1]] = work[sources[0]]
        elif operation == ca.OP_INPUT:
            work[targets[0]] = ca.SX(entries[sources[0]][sources[1]])
        elif operation == ca.OP_CONST:
            work[targets[0]] = ca.SX(constant)
        else:
            first, *rest = (work[source] for source in sources)
            if operation in (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW):
                value = (ca.SX.binary if rest else ca.SX.unary)(operation, first, *rest)
                at_zero = ca.SX.binary(operation, ca.SX(0), *rest) if rest else 0
                work[targets[0]] = ca.if_else(first == 0, at_zero, value)
            else:
                work[targets[0]] = (ca.SX.binary if rest else ca.SX.unary)(operation, first, *rest)
    return [
        ca.SX(function.sparsity_out(index), ca.vertcat(ca.SX(0, 1), *values))
        for index, values in enumerate(results)
    ]
