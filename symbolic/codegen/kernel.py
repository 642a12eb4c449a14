"""A program for one row, looped over many rows and runs by the fastest means at hand."""

import ctypes
import hashlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from itertools import accumulate, pairwise
from pathlib import Path

import casadi as ca
import numpy as np

from ..arrays import Array
from ..errors import InputError
from . import c_source
from .compiler import find_compiler, load_entry, thread_count
from .interpreted import as_function
from .program import Block, Each, Loop, Program, Statement

_Compiled = Callable[..., int]

_POLICIES = ("auto", "long", "always")
_COMPILE_SECONDS = 0.3
# Without lanes, and with them.
_COMPILE_SECONDS_PER_INSTRUCTION = (1.2e-4, 2e-4)
_COMPILE_SECONDS_PER_TABLE_ROW = 1.5e-5
_LARGEST_COMPILED = 5_000_000
_LARGEST_IN_LANES = 60_000
# No second run sets off a longer compilation by itself.
_SECONDS_ON_TRUST = 6
# A second call with this many rows is taken as the start of tuning or of a study.
_WHOLE_RUN = 100
# Fewer rows are done sooner than the program's digest.
_WORTH_LOOKING_UP = 16
_CHUNK = 512
# A multiple of every width of lanes.
_RUNS_TOGETHER = 8
# Python hears an interrupt only between calls.
_ROWS_PER_CALL = 20_000


class Kernel:
    """Maps a state, constants and a row of inputs to the next state and a row of outputs.

    Each of the four is the entries of some variables of the program, packed by columns.
    """

    def __init__(
        self,
        name: str,
        program: Program,
        *,
        state: Sequence[ca.SX],
        constants: Sequence[ca.SX],
        inputs: Sequence[ca.SX],
        outputs: Sequence[ca.SX],
    ) -> None:
        self.name = name
        groups = (state, constants, inputs, outputs)
        self.variables = program.variables
        self.groups = [[program.number(variable) for variable in group] for group in groups]
        self.statements = program.finish([*state, *outputs])
        self.sizes = [sum(variable.nnz() for variable in group) for group in groups]
        self._places = {
            id(variable): slice(*ends)
            for group in groups
            for variable, ends in zip(
                group, pairwise([0, *accumulate(v.nnz() for v in group)]), strict=True
            )
        }
        self._loops: dict[int, ca.Function] = {}
        self._compiled: dict[bool, _Compiled | None] = {}
        self._looked_up: set[bool] = set()
        self._rows_asked = self._whole_runs = 0
        self._seconds_interpreted = 0.0

    def place(self, variable: ca.SX) -> slice:
        """Return where a variable lies in the vector that holds it."""
        return self._places[id(variable)]

    @cached_property
    def function(self) -> ca.Function:
        """One row as a CasADi function: (state, constants, inputs) to (state, outputs)."""
        state, constants, inputs, outputs = self.groups
        arguments, results = [state, constants, inputs], [state, outputs]
        return as_function(self.name, self.variables, self.statements, arguments, results)

    @cached_property
    def _source(self) -> c_source.ProgramSource:
        first = [number for group in self.groups for number in group]
        return c_source.ProgramSource(
            self.variables, self.statements, first, c_source.straight_limit(self._lengths)
        )

    @property
    def memory_size(self) -> int:
        return self._source.size

    def row_source(self) -> str:
        """Return the C of ``row(m)``, whose memory starts with the four vectors in order."""
        source = self._source
        names = ("STATE", "CONSTANTS", "INPUTS", "OUTPUTS", "MEMORY")
        sizes = zip(names, [*self.sizes, source.size], strict=True)
        macros = "".join(f"#define {name} {size}\n" for name, size in sizes)
        return "\n".join([macros, c_source.template("multiply.h"), source.text])

    def run(self, state: Array, constants: Array, inputs: Array) -> tuple[Array, Array]:
        """Return the last state, and a row of outputs for each row of inputs."""
        states, outputs = self.run_many(state[None], constants[None], inputs)
        return states[0], outputs[0]

    def run_many(self, states: Array, constants: Array, inputs: Array) -> tuple[Array, Array]:
        """Do several runs. The first axis counts them; all may share one table of inputs."""
        # Both back ends read raw memory.
        states = np.array(states, dtype=np.float64, order="C")
        constants = np.ascontiguousarray(constants, dtype=np.float64)
        inputs = np.ascontiguousarray(inputs, dtype=np.float64)
        runs, rows = len(states), inputs.shape[-2]
        shapes = (states.shape, constants.shape, inputs.shape)
        table = (runs, rows) if inputs.ndim > 2 else (rows,)
        if shapes != ((runs, self.sizes[0]), (runs, self.sizes[1]), (*table, self.sizes[2])):
            raise ValueError(f"The kernel {self.name} takes the sizes {self.sizes}, not {shapes}.")
        outputs = np.empty((runs, rows, self.sizes[3]))
        lanes = runs > 2 and self._instructions <= _LARGEST_IN_LANES
        self._whole_runs += runs * rows >= _WHOLE_RUN
        self._rows_asked += runs * rows
        compiled = self._fast(lanes, 0)
        done = 0
        for run in range(runs):
            for first in range(0, rows, _CHUNK):
                if compiled and (first == 0 or runs == 1):
                    rest = inputs[first:] if inputs.ndim == 2 else inputs[run:, first:]
                    _call(compiled, states[run:], constants[run:], rest, outputs[run:, first:])
                    return states, outputs
                part = (inputs if inputs.ndim == 2 else inputs[run])[first : first + _CHUNK]
                began = time.process_time()
                self._interpret(states[run], constants[run], part, outputs[run, first:][:_CHUNK])
                spent = time.process_time() - began
                self._seconds_interpreted += spent
                done += len(part)
                compiled = self._fast(lanes, spent / len(part) * (runs * rows - done))
        return states, outputs

    def _interpret(self, state: Array, constants: Array, inputs: Array, outputs: Array) -> None:
        done = 0
        while done < len(inputs):
            # Powers of two, so that few loops are ever built.
            count = 1 << (len(inputs) - done).bit_length() - 1
            part = slice(done, done + count)
            buffer, call = self._loop(count).buffer()
            before = state.copy()
            for index, array in enumerate((before, constants, inputs[part].reshape(-1))):
                buffer.set_arg(index, array.data)
            for index, array in enumerate((state, outputs[part].reshape(-1))):
                buffer.set_res(index, array.data)
            call()
            done += count

    def _loop(self, count: int) -> ca.Function:
        if count == 1:
            return self.function
        if count not in self._loops:
            parts = 8 if count >= 8 else count
            inner = self._loop(count // parts)
            start, constants = (ca.MX.sym("packed", size) for size in self.sizes[:2])
            inputs = ca.MX.sym("inputs", self.sizes[2] * count)
            state, outputs = start, []
            for part in ca.vertsplit_n(inputs, parts):
                state, found = inner(state, constants, part)
                outputs.append(found)
            arguments, results = [start, constants, inputs], [state, ca.vertcat(*outputs)]
            self._loops[count] = ca.Function(f"{self.name}_rows", arguments, results)
        return self._loops[count]

    def _fast(self, lanes: bool, seconds_ahead: float) -> _Compiled | None:
        """Return the compiled loop, if it is in the cache or now pays for its compilation."""
        if find_compiler() is None or self._instructions > _LARGEST_COMPILED:
            return None
        if lanes in self._compiled:
            return self._compiled[lanes]
        policy = os.environ.get("SYMOBS_COMPILE") or "auto"
        if policy not in _POLICIES:
            raise InputError(f"SYMOBS_COMPILE must be auto, long or always, not {policy!r}.")
        price = _COMPILE_SECONDS + _COMPILE_SECONDS_PER_INSTRUCTION[lanes] * self._straight
        price += _COMPILE_SECONDS_PER_TABLE_ROW * (self._instructions - self._straight)
        wanted = (
            policy == "always"
            or (policy == "auto" and self._whole_runs > 1 and price < _SECONDS_ON_TRUST)
            or self._seconds_interpreted + seconds_ahead > price
        )
        if not wanted and (lanes in self._looked_up or self._rows_asked < _WORTH_LOOKING_UP):
            return None
        self._looked_up.add(lanes)
        prelude = c_source.LANES_PRELUDE if lanes else c_source.SCALAR_PRELUDE

        def source() -> str:
            return "\n".join([prelude, self.row_source(), c_source.template("runs.h")])

        library = load_entry(prelude + self._digest, source if wanted else None)
        if library is not None:
            library.run.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_longlong] * 4
        if wanted or library is not None:
            self._compiled[lanes] = None if library is None else library.run
        return self._compiled.get(lanes)

    @cached_property
    def _lengths(self) -> list[int]:
        blocks = (s for s in _walk(self.statements) if isinstance(s, Block))
        return list({id(b.function): b.function.n_instructions() for b in blocks}.values())

    @cached_property
    def _instructions(self) -> int:
        return sum(self._lengths)

    @cached_property
    def _straight(self) -> int:
        """The number of instructions that are written out as code."""
        limit = c_source.straight_limit(self._lengths)
        return sum(length for length in self._lengths if length <= limit)

    @cached_property
    def _digest(self) -> str:
        """Identify the C without writing it, which takes longer than a short run."""
        shapes = [(variable.shape, variable.nnz()) for variable in self.variables]
        digest = hashlib.sha256(_writer() + repr((self.groups, shapes, self._straight)).encode())
        for statement in _walk(self.statements):
            for name, value in vars(statement).items():
                text = len(value) if name == "body" else value
                digest.update(str(value.serialize() if name == "function" else text).encode())
        return digest.hexdigest()


@cache
def _writer() -> bytes:
    """Return everything that decides how a program becomes C."""
    folder = Path(__file__).parent
    paths = [Path(__file__), *sorted(folder.glob("c_*.py")), *sorted(folder.glob("templates/*.h"))]
    return b"".join(path.read_bytes() for path in paths)


def _walk(statements: Sequence[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield statement
        if isinstance(statement, Loop | Each):
            yield from _walk(statement.body)


def _call(
    compiled: _Compiled, states: Array, constants: Array, inputs: Array, outputs: Array
) -> None:
    runs, rows = outputs.shape[:2]
    if runs == 1 and rows > _ROWS_PER_CALL:
        for first in range(0, rows, _ROWS_PER_CALL):
            part = slice(first, first + _ROWS_PER_CALL)
            _call(compiled, states, constants, inputs[..., part, :], outputs[:, part])
        return
    addresses = [array.ctypes.data for array in (states, constants, inputs, outputs)]
    apart = 0 if inputs.ndim == 2 else rows * inputs.shape[2]
    together = _RUNS_TOGETHER * max(1, _ROWS_PER_CALL // (4 * _RUNS_TOGETHER * rows))

    def run_from(first: int) -> None:
        if not compiled(*addresses, apart, rows, first, min(first + together, runs)):
            raise MemoryError

    if runs <= together:
        run_from(0)
        return
    with ThreadPoolExecutor(thread_count()) as threads:
        list(threads.map(run_from, range(0, runs, together)))
