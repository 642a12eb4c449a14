"""One row of a sampled-data observer, built up in CasADi by the observer's stages in turn.

Over an interval, each signal is taken at the mean of its two ends. In a row without its sample, a
measured state is the estimate of the stage that observes it; any other reading holds its value.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ...analysis.observers.balances import Balances
from ...analysis.observers.linear_form import LinearPart
from ...arrays import Array
from ...codegen.functions import functions_of
from ...codegen.kernel import Kernel
from ...codegen.program import Program
from ...codegen.translate import Translator, column
from ...errors import InputError, listing
from ...model.calculus import ordered, t
from ..method import Rows

Values = Mapping[sp.Symbol, ca.SX]
# An interval is cut into 2 to this power of equal pieces for its exponential.
_SQUARINGS = 5


@dataclass(frozen=True)
class Gate:
    """Whether a stage had all its signals in the row before, and whether it has them now."""

    was: ca.SX
    now: ca.SX


class Recurrence:
    """``before`` and ``after`` hold the best value of each quantity at the ends of the interval."""

    def __init__(self, balances: Balances, starts: Mapping[sp.Symbol, float], pace: float) -> None:
        self.balances, self._program = balances, Program()
        self._memory: list[tuple[ca.SX, Array]] = []
        self._kept: list[tuple[ca.SX, ca.SX]] = []
        self._records: dict[Hashable, ca.SX] = {}
        self.estimates: dict[sp.Symbol, ca.SX] = {}
        self.sound = ca.SX(1)
        system = balances.system
        sizes = (1, 1, len(system.inputs), len(system.inputs), len(system.outputs))
        self._row = [self._program.variable(size) for size in sizes]
        since, time, held, given, samples = self._row
        self.h, middle = time - since, (since + time) / 2
        self._inputs = {
            "middle": self._inputs_at(middle, held),
            "end": self._inputs_at(time, given),
        }
        self.before = {x: self.memory(first=start) for x, start in starts.items()}
        self.after = dict(self.before)
        # By reading or measured quantity: whether this row has it, and the time since its last.
        self.fresh: dict[sp.Symbol, ca.SX] = {}
        self.waited: dict[sp.Symbol, ca.SX] = {}
        self._ready: dict[sp.Symbol, ca.SX] = {}
        self._owed: dict[sp.Symbol, ca.SX] = {}
        for volume, rate in balances.volumes.items():
            self.after[volume] = self.before[volume] + self.h * self.middle(rate)
        for reading, sample in zip(balances.readings.values(), samples.elements(), strict=True):
            self.before[reading] = self.after[reading] = self.memory()
            self._read(reading, [(sample <= math.inf, sample)])
            # A rate was held where it should have ramped. Its next sample makes up for that, as
            # far back as the plant remembers. Rates enter linearly, so one interval can take it.
            held_for = ca.fmin(self.waited[reading] - self.h, 1 / pace)
            change = self.after[reading] - self.before[reading]
            self._owed[reading] = ca.if_else(held_for > 0, change * held_for / (2 * self.h), 0)
        for x in balances.measured:
            sensors = [
                (self.fresh[balances.readings[name]], self.end(value))
                for name, (measured, value) in balances.sensors.items()
                if measured == x
            ]
            self._read(x, sensors)

    def _inputs_at(self, time: ca.SX, given: ca.SX) -> dict[sp.Symbol, ca.SX]:
        functions, signals = functions_of(self.balances.system), self.balances.signals
        u = ca.vertcat(given, ca.SX.zeros(functions.u.numel() - given.numel()))
        states = (ca.SX.zeros(functions.x.numel()), ca.SX.zeros(functions.z.numel()))
        inputs = functions.function("inputs", functions.vector(signals))
        values = inputs(time, time, *states, u, parameter_values(self.balances))
        return {t: time, **dict(zip(signals, values.elements(), strict=True))}

    def _read(self, symbol: sp.Symbol, sensors: list[tuple[ca.SX, ca.SX]]) -> None:
        for present, value in reversed(sensors):
            self.after[symbol] = ca.if_else(present, value, self.after[symbol])
        fresh = self.fresh[symbol] = reduce(ca.logic_or, (present for present, _ in sensors))
        age, seen = self.memory(), self.memory()
        self.waited[symbol] = age + self.h
        self.keep(age, ca.if_else(fresh, 0, self.waited[symbol]))
        if symbol not in self.balances.volumes:
            self._ready[symbol] = self.keep(seen, ca.logic_or(seen, fresh))

    def memory(self, rows: int = 1, columns: int = 1, first: Array | float = 0.0) -> ca.SX:
        """Return what the row before kept."""
        variable = self._program.variable(rows, columns)
        self._memory.append((variable, np.broadcast_to(first, (rows, columns))))
        return variable

    def keep(self, memory: ca.SX, value: ca.SX) -> ca.SX:
        self._kept.append((memory, value))
        return value

    def gate(self, *expressions: sp.Basic) -> Gate:
        """Open once every sensor that the expressions rest on has been read."""
        needed = ordered(self.balances.needs(*expressions) & self._ready.keys())
        was = self.memory()
        return Gate(
            was, self.keep(was, reduce(ca.logic_and, map(self._ready.get, needed), ca.SX(1)))
        )

    def carry(self, gate: Gate, memory: ca.SX, advanced: ca.SX, first: ca.SX | float) -> ca.SX:
        """Keep the advanced value, or the first one in a stage's first row."""
        return self.keep(memory, ca.if_else(gate.was, advanced, first))

    def estimate(self, gate: Gate, symbol: sp.Symbol, value: ca.SX) -> None:
        """Report an estimate, and hand it to the later stages."""
        self.estimates[symbol] = ca.if_else(gate.now, value, math.nan)
        self.sound = ca.logic_and(self.sound, ca.logic_or(ca.fabs(value) < math.inf, 1 - gate.now))
        if symbol in self.before:
            used = gate.now * (1 - self.fresh.get(symbol, 0))
            self.after[symbol] = ca.if_else(used, value, self.after[symbol])
            self._ready.setdefault(symbol, gate.now)

    def foresee(self, gate: Gate, states: Iterable[sp.Symbol], values: ca.SX) -> None:
        """Let a first prediction stand in for missing samples, so that no coefficient lags."""
        for x, value in zip(states, ca.densify(values).elements(), strict=True):
            if x in self.fresh:
                self.after[x] = ca.if_else(gate.was * (1 - self.fresh[x]), value, self.after[x])

    def record(self, key: Hashable, value: ca.SX) -> None:
        self._records[key] = ca.vec(ca.densify(value))

    def middle(self, expression: Any) -> ca.SX:
        """Evaluate an expression or a matrix in the middle of the interval."""
        means = {
            x: (self.before[x] + value) / 2 + self._owed.get(x, 0)
            for x, value in self.after.items()
        }
        return self._evaluate(expression, means | self._inputs["middle"])

    def end(self, expression: Any, given: Values | None = None) -> ca.SX:
        """Evaluate at the row's own time, with some values ``given`` in place of the best."""
        return self._evaluate(expression, {**self.after, **self._inputs["end"], **(given or {})})

    def _evaluate(self, expression: Any, values: dict[sp.Symbol, ca.SX]) -> ca.SX:
        balances, system = self.balances, self.balances.system
        needed = balances.needs(expression)
        known = system.known_values
        if missing := [p for p in system.parameters if p in needed and p not in known]:
            raise InputError(
                f"No value is given for the parameter {listing(missing)}. Give one in "
                "model.parameter(), or in the plant file."
            )
        values |= {p: ca.SX(float(value)) for p, value in known.items() if p in needed}
        positive = {q.symbol for q in system.quantities.values() if q.positive}
        # Noise may take a reading out of the range in which its law makes sense.
        inside = {x: ca.fmax(v, 0) if x in positive else v for x, v in values.items()}
        laws = Translator(inside, non_negative=positive)
        for law, value in balances.laws.items():
            if law in needed and law not in values:
                values[law] = laws.values[law] = laws(value)
        translate = Translator(values, non_negative=positive)
        if not isinstance(expression, sp.MatrixBase):
            return translate(expression)
        entries = column([translate(entry) for entry in expression.T])
        return ca.sparsify(ca.reshape(entries, *expression.shape))

    def finished(self) -> "Runner":
        for symbol, memory in self.before.items():
            self.keep(memory, self.after[symbol])
        self.record("sound", self.sound)
        outputs = {key: self._program.variable(v.numel()) for key, v in self._records.items()}
        self._program.set(*self._kept, *((outputs[key], v) for key, v in self._records.items()))
        kernel = Kernel(
            "observer",
            self._program,
            state=[variable for variable, _ in self._memory],
            constants=[self._program.variable(1)],
            inputs=self._row,
            outputs=list(outputs.values()),
        )
        first = np.concatenate([start.reshape(-1, order="F") for _, start in self._memory])
        return Runner(kernel, first, {key: kernel.place(v) for key, v in outputs.items()})


@dataclass(frozen=True)
class Runner:
    kernel: Kernel
    first: Array
    places: Mapping[Hashable, slice]

    def run(self, memory: Array, rows: Rows) -> tuple[Array, dict[Hashable, Array]]:
        """Return the memory after the rows, and each record with one row for each."""
        table = np.column_stack(
            [rows.since, rows.time, rows.held_inputs, rows.inputs, rows.outputs]
        )
        memory, results = self.kernel.run(memory, np.zeros(1), table)
        return memory, {key: results[:, place] for key, place in self.places.items()}


def parameter_values(balances: Balances) -> Array:
    """Return NaN for a parameter without a value, which an observer may well not need."""
    system = balances.system
    values = (system.nominal_values.get(p, p) for p in functions_of(system).parameters)
    return np.array([float(value) if value.is_number else math.nan for value in values])


def solve(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Eliminate without pivoting, which suits matrices whose symmetric part is positive."""
    n = matrix.size1()
    rows = ca.vertsplit(ca.horzcat(matrix, right))
    for i in range(n):
        rows[i] = rows[i] / rows[i][0, i]
        for k in range(n):
            if k != i and not rows[k][0, i].is_zero():
                rows[k] = rows[k] - rows[k][0, i] * rows[i]
    return ca.vertcat(*rows)[:, n:]


def flow(A: ca.SX, b: ca.SX, h: ca.SX, noise: ca.SX | None = None) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return F, c and the covariance of w in ``x(h) = F x(0) + c + w``, for constant A and b.

    A Padé approximant that damps infinitely fast modes is squared, so stiffness does no harm.
    """
    piece, identity = h / 2**_SQUARINGS, ca.SX.eye(A.size1())
    X = A * piece
    above = ca.horzcat(identity + X / 3, (identity - X / 6) @ b * piece)
    both = solve(identity - 2 * X / 3 + X @ X / 6, above)
    F, c = both[:, :-1], both[:, -1]
    spread = ca.SX(*A.shape) if noise is None else (F @ noise @ F.T + noise) * piece / 2
    for _ in range(_SQUARINGS):
        F, c, spread = F @ F, F @ c + c, symmetric(F @ spread @ F.T + spread)
    return F, c, spread


def foreseen_flow(
    step: Recurrence, gate: Gate, part: LinearPart, x: ca.SX, noise: ca.SX | None = None
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return the flow of a linear subsystem, after a first pass from x to foresee its readings."""
    F, c, _ = flow(step.middle(part.A), step.middle(part.b), step.h)
    step.foresee(gate, part.states, F @ x + c)
    return flow(step.middle(part.A), step.middle(part.b), step.h, noise)


def symmetric(matrix: ca.SX) -> ca.SX:
    """Mirror the lower triangle, so that the upper one is never computed."""
    return ca.tril2symm(ca.tril(matrix))


def scalar_flow(rate: ca.SX, h: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return F and G in ``x(h) = F x(0) + G b``, for ``der(x) = rate * x + b``."""
    x = rate * h
    growth = ca.exp(x)
    return growth, h * ca.if_else(ca.fabs(x) < 1e-4, 1 + x / 2 + x**2 / 6, (growth - 1) / x)
