"""Any System run from row to row with error control: the engine of observers that are Models."""

from collections.abc import Collection
from enum import IntEnum

import casadi as ca
import numpy as np
import sympy as sp

from ..arrays import Array
from ..structure.system import System
from .dynamics import Anchor, Dynamics
from .functions import functions_of
from .kernel import Kernel
from .matrices import is_finite, larger
from .program import Program
from .stepping import ATTEMPTS, Flow, Interval

# Beside its usual size, a state this small counts as zero.
FLOOR = 1e-6


class Status(IntEnum):
    """Why a kernel stopped. It keeps this status, and skips all later rows."""

    RUNNING = 0
    NO_ROOT = 1
    NOT_INTEGRATED = 2
    NOT_FINITE = 3


REASONS = {
    Status.NO_ROOT: (
        "the implicit equations have no solution on the branch that they started on. Check the "
        "bounds of their unknowns, and the data of this row"
    ),
    Status.NOT_INTEGRATED: (
        f"the equations could not be integrated, in {ATTEMPTS:,} steps or at all: the estimate "
        "grows without bound, leaves the domain of a function, or chatters at a switch. Check the "
        "starts and the inputs, and declare positive=True or bounds= where they hold"
    ),
    Status.NOT_FINITE: (
        "the estimate is no longer finite. Check the data of this row and the noise levels, and "
        "declare positive=True or bounds= where they hold"
    ),
}


def first_failure(statuses: Array) -> tuple[int, str] | None:
    """Return the first row without a result, and why."""
    if not len(statuses) or not statuses[-1]:
        return None
    row = int(np.argmax(statuses != 0))
    return row, REASONS[Status(int(statuses[row]))]


def fail_unless(program: Program, status: ca.SX, condition: ca.SX, reason: Status) -> None:
    program.set((status, ca.if_else(ca.logic_or(status != 0, condition), status, int(reason))))


class Propagation:
    """The variables of one row of a Propagator, and the statements that take it."""

    def __init__(self, program: Program, system: System, ramped: Collection[sp.Symbol]) -> None:
        self._program, self._ramped = program, ramped
        self.dynamics = Dynamics(program, functions_of(system))
        self._anchor = Anchor(self.dynamics)
        new, signals = program.variable, len(self.dynamics.functions.signals)
        self.x, self._step, self.status = new(len(system.states)), new(1), new(1)
        self._largest, self._rtol = new(len(system.states)), new(1)
        self.state = [self.x, self._step, self.status, self._largest, *self._anchor.variables]
        self.constants = [self.dynamics.p, self._rtol]
        # since, time, u_from, u_to and u_at.
        self.inputs = [new(1), new(1), new(signals), new(signals), new(signals)]
        self.values = new(len(system.variables))

    def restart(self, x: ca.SX) -> None:
        self._program.set((self.x, x), (self._largest, ca.fabs(x)))

    def add_row(self) -> None:
        program, functions, anchor = self._program, self.dynamics.functions, self._anchor
        since, time, u_from, u_to, u_at = self.inputs
        x, status, largest = self.x, self.status, self._largest
        with program.when(status == 0):
            slopes = ca.SX(len(functions.signals), 1)
            for index, signal in enumerate(functions.signals):
                if signal in self._ramped:
                    slope = (u_to[index] - u_from[index]) / (time - since)
                    slopes[index] = ca.if_else(is_finite(slope), slope, 0)
            interval = Interval(since, time, u_from, program.let(slopes))
            first = anchor.move(since, interval.middle, x, u_from)
            fail_unless(program, status, is_finite(first.z), Status.NO_ROOT)
            flow = Flow(
                self.dynamics,
                interval,
                x,
                first.z,
                step=self._step,
                rtol=self._rtol,
                # An error that dies away needs no more digits than the state once had.
                floor=ca.if_else(largest > 0, 1e3 * FLOOR * largest, FLOOR),
            )
            fail_unless(program, status, flow.arrived, Status.NOT_INTEGRATED)
            anchor.keep(interval.point(interval.length, flow.x, flow.z))
            program.set((x, flow.x), (largest, larger(largest, ca.fabs(flow.x))))
            last = anchor.move(time, time, x, u_at)
            fail_unless(program, status, is_finite(last.z), Status.NO_ROOT)
            fail_unless(program, status, is_finite(x), Status.NOT_FINITE)
            variables = functions.vector(functions.system.variables)
            program.set((self.values, self.dynamics.evaluator(variables)(last)))


class Propagator:
    """Integrates a system over rows, and reads its variables at the end of each.

    The inputs in ``ramped`` go linearly through each interval, and the others are held. An input
    of NaN is the model's own expression.
    """

    def __init__(
        self,
        system: System,
        *,
        rtol: float = 1e-7,
        ramped: Collection[sp.Symbol] = (),
    ) -> None:
        self.functions = functions_of(system)
        self.settings = np.array([rtol])
        self._design = system, ramped
        program = Program()
        row = self.row_in(program)
        row.add_row()
        self.kernel = Kernel(
            "observer_step",
            program,
            state=row.state,
            constants=row.constants,
            inputs=row.inputs,
            outputs=[row.values, program.let(row.status)],
        )

    def row_in(self, program: Program) -> Propagation:
        """Return the same row for use in a larger program."""
        return Propagation(program, *self._design)

    def start(self, x: Array, z: Array, time: float, u: Array) -> Array:
        """Return the kernel's state for a consistent point. It begins with x."""
        anchor = [[time], x, z, u] if len(z) else []
        return np.concatenate([x, [0, 0], np.abs(x), *anchor])

    def run(
        self,
        state: Array,
        p: Array,
        since: Array,
        time: Array,
        u_from: Array,
        u_to: Array,
        u_at: Array,
    ) -> tuple[Array, Array, tuple[int, str] | None]:
        """Return the last state, the variables by row, and the row and reason of a failure."""
        rows = np.column_stack([since, time, u_from, u_to, u_at])
        state, outputs = self.kernel.run(state, np.concatenate([p, self.settings]), rows)
        return state, outputs[:, :-1], first_failure(outputs[:, -1])
