"""The asymptotic observer on samples: the exact flow of its copy, under the mean signals."""

from collections.abc import Iterator, Mapping

import casadi as ca
import numpy as np
import sympy as sp

from ...analysis.derivation import Step
from ...analysis.observers.draft import Draft
from ...analysis.observers.equations import asymptotic_steps
from ...analysis.observers.subsystem_search import InvariantPart
from ..method import Rows, Track, When
from .recurrence import Recurrence, flow
from .stage import Stage
from .typical import Typical

# More of the first error than this, left at the end of a run, is worth a warning.
_MUCH_LEFT = 0.05


class AsymptoticStage(Stage):
    consequence = "Only a flow washes errors out of this estimate, so there they add up."

    def __init__(self, typical: Typical, part: InvariantPart, options: Mapping[str, float]) -> None:
        super().__init__(typical, part, options, typical.pace(part.estimated))
        self.part = part
        # In a triangular system, the slowest of these sets the decay.
        self.flow = min((-rate for rate in part.F.diagonal()), key=typical.size)
        self.left = f"share of the first error left in {self.subject}"
        self.flow_title = f"rate of decay for {self.subject}"
        if self.flow != 0:
            self.watch_gain(self.flow)

    def detail(self) -> None:
        self.require("persistence", 1, lambda windows: windows.gramian)

    def add_row(self, step: Recurrence) -> None:
        part, n = self.part, self.part.F.rows
        combinations = sp.ImmutableMatrix(list(part.coordinates.values()))
        gate = step.gate(*part.coefficients)
        F, c, _ = flow(step.middle(part.F), step.middle(part.drive), step.h)
        z, Phi = step.memory(n), step.memory(n, n)
        z = step.carry(gate, z, F @ z + c, step.end(combinations))
        Phi = step.carry(gate, Phi, F @ Phi, ca.SX.eye(n))
        given = dict(zip(part.coordinates, z.elements(), strict=True))
        for x, value in part.estimates.items():
            step.estimate(gate, x, step.end(value, given))
        step.record(("diagnostics", self.left), ca.mmax(ca.fabs(ca.diag(Phi))))
        rate = step.middle(self.flow)
        if self.conditions:
            step.record(("diagnostics", self.flow_title), rate)
        self.add_gain(step, gate, ca.fmax(rate, 0))

    def explain(self, draft: Draft, suffix: str) -> list[Step]:
        return asymptotic_steps(draft, self.part, suffix)

    def warnings(self, rows: Rows, track: Track, when: When) -> Iterator[str]:
        yield from super().warnings(rows, track, when)
        left = track.diagnostics[self.left][-1]
        if np.isfinite(left) and left > _MUCH_LEFT:
            yield (
                f"At the end of the records, {100 * left:.3g} % of any error in the start of "
                f"{self.subject} is still in the estimate. An asymptotic observer cannot be made "
                "faster: give a better start, or longer records."
            )
