"""Long blocks as tables of addresses, which compile in a fraction of the time of straight code.

Instructions of one kind that do not depend on each other form a group, which one tight loop runs.
The arithmetic is that of the straight code, digit for digit.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

import casadi as ca

from .c_expressions import TRUTHS, ZERO, braced, c_operation, instructions_of, literal

# A value is its address in the program's memory, or -1 - n for the nth result that is computed.
_Step = tuple[int, int, int]
_Groups = dict[tuple[int, int], list[_Step]]
_END = -1


class Tables:
    """Collects blocks, and writes their tables with the one function that runs them."""

    def __init__(self) -> None:
        # The number of reals that the tables need after the program's own memory.
        self.scratch = 0
        self._tables: list[list[tuple[int, list[_Step]]]] = []
        self._constants: dict[str, int] = {}

    def call(
        self, function: ca.Function, sources: Sequence[int], targets: Sequence[int], on: str
    ) -> str:
        """Return the statement that does a function between addresses, in the lanes ``on``."""
        groups, stores = self._grouped(function, sources, targets)
        ordered = [(operation, steps) for (_, operation), steps in sorted(groups.items())]
        self._tables.append(self._placed([*ordered, (ca.OP_OUTPUT, stores)]))
        return f"run_table(m, {on}, table{len(self._tables) - 1});"

    def _grouped(
        self, function: ca.Function, sources: Sequence[int], targets: Sequence[int]
    ) -> tuple[_Groups, list[_Step]]:
        """Return the steps by depth and operation, and those that store the results."""
        groups: _Groups = defaultdict(list)
        depths: dict[int, int] = {}
        registers: dict[int, int] = {}
        stores = []

        def computed(operation: int, first: int, second: int) -> int:
            result = -1 - len(depths)
            depths[result] = 1 + max(depths.get(first, 0), depths.get(second, 0))
            groups[depths[result], operation].append((result, first, second))
            return result

        for operation, reads, writes, constant in instructions_of(function):
            if operation == ca.OP_INPUT:
                registers[writes[0]] = sources[reads[0]] + reads[1]
            elif operation == ca.OP_CONST:
                index = self._constants.setdefault(literal(constant), len(self._constants))
                registers[writes[0]] = computed(operation, index, index)
            elif operation == ca.OP_OUTPUT:
                stores.append((targets[writes[0]] + writes[1], registers[reads[0]]))
            else:
                operands = registers[reads[0]], registers[reads[-1]]
                registers[writes[0]] = computed(operation, *operands)
        # The assignments are simultaneous, so a value that is overwritten must be saved first.
        written = {target for target, _ in stores}
        values = (computed(ca.OP_ASSIGN, v, v) if v in written else v for _, v in stores)
        return groups, [(target, v, v) for (target, _), v in zip(stores, values, strict=True)]

    def _placed(self, groups: list[tuple[int, list[_Step]]]) -> list[tuple[int, list[_Step]]]:
        """Give each result a place in scratch memory, which is free again after its last use."""
        steps = (step for _, group in groups for step in group)
        last_use = {value: step for step in steps for value in step[1:] if value < 0}
        places: dict[int, int] = {}
        free: list[int] = []
        unused, placed = count(-1, -1), []
        for operation, group in groups:
            rows = []
            for step in group:
                result, first, second = step
                operands = places.get(first, first), places.get(second, second)
                free += (
                    places.pop(value) for value in {first, second} if last_use.get(value) is step
                )
                if result < 0:
                    places[result] = free.pop() if free else next(unused)
                rows.append((places.get(result, result), *operands))
            placed.append((operation, rows))
        self.scratch = max(self.scratch, -1 - next(unused))
        return placed

    def lines(self, scratch_start: int) -> Iterator[str]:
        if not self._tables:
            return
        for number, table in enumerate(self._tables):
            entries = []
            for operation, steps in table:
                entries += [operation, len(steps)]
                entries += (a if a >= 0 else scratch_start - 1 - a for step in steps for a in step)
            yield from _array(f"int table{number}", [*map(str, entries), str(_END)])
        operations = sorted({operation for table in self._tables for operation, _ in table})
        if self._constants:
            yield from _array("double table_constants", list(self._constants))
        cases = [
            f"case {operation}: for (; n--; at += 3) {_statement(operation)}; break;"
            for operation in operations
        ]
        group = [
            "const int operation = *at++;",
            "int n = *at++;",
            *braced("switch (operation)", cases),
        ]
        yield from braced(
            "static APART void run_table(real *restrict m, truth on, const int *at)",
            braced(f"while (*at != {_END})", group),
        )


def _array(declaration: str, entries: Sequence[str]) -> list[str]:
    rows = (",".join(entries[i : i + 18]) + "," for i in range(0, len(entries), 18))
    return [f"static const {declaration}[] = {{", *rows, "};"]


def _statement(operation: int) -> str:
    if operation == ca.OP_OUTPUT:
        return "STORE(on, m[at[0]], m[at[1]])"
    if operation == ca.OP_CONST:
        return "m[at[0]] = REAL(table_constants[at[1]])"
    value = c_operation(operation, ["m[at[1]]", "m[at[2]]"])
    return "m[at[0]] = " + (f"CHOOSE({value}, REAL(1.0), {ZERO})" if operation in TRUTHS else value)
