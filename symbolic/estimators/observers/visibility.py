"""Whether a linear subsystem is excited enough for its estimates to mean something.

A Gramian above zero is not enough. At a steady state, a growth law that is a little wrong says
that the biomass must be changing; the Gramian is then positive, and the only biomass that fits is
zero. So an error in the unmeasured states must pass two tests over each window:

- it shows in the sensors;
- it changes the sensors' slopes by more than an error of the kinetic coefficients would.
"""

import casadi as ca
import numpy as np
import sympy as sp

from ...analysis.error_system.forms import split_terms
from ...analysis.observers.balances import Balances
from ...analysis.observers.coordinates import Coordinates
from ...arrays import Array
from .recurrence import Recurrence, flow
from .windows import Windows

# The least root mean square in the sensors, for an error of 1 in the scaled coordinates.
_IN_THE_SENSORS = 0.004
# The least root mean square in their slopes, as a share of the kinetic coefficients.
_BESIDE_THE_KINETICS = 0.25


class Visibility:
    """Three systems side by side: the subsystem, its slopes, and the size of its kinetics."""

    def __init__(self, balances: Balances, frame: Coordinates, pace: float) -> None:
        """In ``frame``, output injection has cleared the columns of the measured states."""
        self._frame, n = frame, frame.A.rows
        self._hidden = [j for j in range(n) if j not in frame.sensed.values()]
        rows = (
            frame.A[frame.sensed[row], :] if row in frame.sensed else pace * frame.C[row, :]
            for row in range(frame.C.rows)
        )
        self._slopes = sp.Matrix.vstack(*rows)[:, self._hidden]
        kinetic = balances.unknowns | set(balances.readings.values())

        def kinetic_part(entry: sp.Expr) -> sp.Expr:
            terms = split_terms(entry, kinetic).items()
            return sp.Add(*(c * term for term, c in terms if balances.is_kinetic(term)))

        self._kinetics = self._slopes.applyfunc(kinetic_part)
        self.size = n + len(self._hidden) + 1

    def row(self, step: Recurrence, waits: list[ca.SX]) -> tuple[ca.SX, ca.SX, list[ca.SX]]:
        """Return the transition, the outputs and their weights for one row."""
        frame, hidden = self._frame, self._hidden
        F = flow(step.middle(frame.A), ca.SX(frame.A.rows, 1), step.h)[0]
        kinetics = step.middle(self._kinetics)
        largest = ca.vertcat(*(ca.mmax(ca.fabs(row)) for row in ca.vertsplit(kinetics)))
        C = ca.diagcat(step.end(frame.C), step.middle(self._slopes), largest)
        return ca.diagcat(F, F[hidden, hidden], ca.SX(1)), C, waits * 3

    def level(self, windows: Windows, length: float) -> Array:
        """Return the worse of the two tests, scaled so that 1 is just enough."""
        n, span = self._frame.A.rows, np.maximum(windows.span, length)
        sensors = 1 / np.sqrt(span * windows.worst_error(slice(n))) / _IN_THE_SENSORS
        kinetics = windows.gramian[:, -1, -1] * windows.worst_error(slice(n, -1))
        return np.asarray(np.fmin(sensors, 1 / np.sqrt(kinetics) / _BESIDE_THE_KINETICS))
