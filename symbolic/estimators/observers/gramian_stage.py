"""The Gramian observer on samples.

N and psi advance as a discrete information filter, so that N eta = psi holds from row to row.
The injections are implicit: each signed power is written as a gain times its argument, and the
gains of the terms below the first power are iterated. So no step overshoots, at any length.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np
import sympy as sp

from ...analysis.derivation import Step
from ...analysis.observers.coordinates import (
    Coordinates,
    clearing_injection,
    observer_coordinates,
    skew_injection,
    steady_coordinates,
)
from ...analysis.observers.draft import Draft
from ...analysis.observers.equations import GramianGains, gramian_steps
from ...analysis.observers.linear_form import LinearPart
from ...analysis.observers.model import Names
from ...arrays import Array
from ...errors import InputError
from .recurrence import Gate, Recurrence, flow, foreseen_flow, scalar_flow, solve, symmetric
from .stage import Stage
from .typical import Typical, rounded
from .visibility import Visibility
from .windows import Window, Windows

# The sensors are followed this many times faster than the subsystem renews itself.
_BANDWIDTH = 25
# With r_1 this many times Q and the size of the state, a usual error is gone in a short while.
_PUSH = 20
_REWEIGHTINGS = 3


class GramianStage(Stage):
    consequence = (
        "There the observer fits its sensor, yet noise or a small error in the model can put these "
        "estimates far off, and all that build on them. Vary the inputs more, or add a sensor."
    )

    def __init__(self, typical: Typical, part: LinearPart, options: Mapping[str, float]) -> None:
        super().__init__(typical, part, options, typical.pace(part.states))
        self.part, balances = part, typical.balances
        frame = observer_coordinates(balances, part, Names(balances.system))
        self.units = self._units(frame)
        self.frame = frame.scaled(*self.units)
        steady = steady_coordinates(balances, part)
        self.steady = replace(steady, A=clearing_injection(balances, steady)[1])
        self.gains = self._gains()
        self._visibility = Visibility(balances, self.steady.scaled(*self.units), self.pace)
        self.watch = Window(
            self.length,
            self._visibility.size,
            lambda windows: self.rated(self._visibility.level(windows, self.length)),
        )

    def _units(self, frame: Coordinates) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """Count each coordinate by its effect on the first sensor, so that one Q suits them all."""
        size, gain, n = self.typical.size, self.typical.gain, frame.A.rows
        rest = dict.fromkeys(frame.filters, sp.S.Zero)
        A, T = frame.A.xreplace(rest), frame.T.xreplace(rest)
        first = size(frame.signals[0])
        outputs = [(first and size(signal) / first) or 1.0 for signal in frame.signals]
        units = {k: outputs[row] for row, k in frame.sensed.items()}
        for i in range(n):
            # An invariant has the unit of the measured state that it holds.
            if partners := [k for k in sorted(frame.sensed.values()) if T[i, k] != 0]:
                units.setdefault(i, units[partners[0]])
        for _ in range(n):
            for j in set(range(n)) - units.keys():
                effects = [gain(A[i, j]) / (unit * self.pace) for i, unit in units.items()]
                effects += [gain(frame.C[row, j]) / unit for row, unit in enumerate(outputs)]
                if max(effects) > 0:
                    units[j] = 1 / max(effects)
        sizes = [size(value) for value in T * sp.Matrix(self.part.states)]
        states = [units.get(j) or (first and sizes[j] / first) or 1.0 for j in range(n)]
        return [*map(_simple, states)], [*map(_simple, outputs)]

    def _gains(self) -> GramianGains:
        frame, given = self.frame, self.options
        states = frame.T.xreplace(dict.fromkeys(frame.filters, sp.S.Zero)) * sp.Matrix(
            self.part.states
        )
        size = rounded(max(map(self.typical.size, states))) or 1.0
        Q = given.get("Q", (_BANDWIDTH * self.pace) ** 2)
        p1, p2 = given.get("p1", 0.0), given.get("p2", 2.0)
        if p1 >= 1 or p2 <= 1:
            raise InputError(f"p1 must be below 1 and p2 above 1, but they are {p1:g} and {p2:g}.")
        # What N eta - psi is for an error of the state's own size. There the two terms are equal.
        gap = size * self.pace / Q
        r1, r2 = (_PUSH * size * Q / gap**power for power in (p1, p2))
        kappa = given.get("kappa", math.sqrt(Q))
        return GramianGains(
            Q, kappa, given.get("r1", rounded(r1)), given.get("r2", rounded(r2)), p1, p2
        )

    def detail(self) -> None:
        n, sensed = len(self.part.states), self.steady.sensed
        kept = [j for j in range(n) if j not in sensed.values() or len(sensed) < self.steady.C.rows]

        def constructibility(windows: Windows) -> Array:
            back = np.linalg.pinv(windows.transition, rcond=0)
            return np.asarray(back.swapaxes(1, 2) @ windows.gramian @ back)

        self.require("constructibility", n, constructibility)
        self.require("reduced Gramian", n, lambda windows: windows.gramian[:, kept][:, :, kept])

    def add_row(self, step: Recurrence) -> None:
        part, frame, n = self.part, self.frame, len(self.part.states)
        readings = [self.balances.readings[name] for name in part.outputs]
        gate = step.gate(*part.coefficients, readings[0])
        old, new = self._filters(step, gate)
        kept = step.memory(n), step.memory(n, n), step.memory(n)
        back = step.end(frame.inverse, old)
        plant, drive = foreseen_flow(step, gate, part, back @ kept[0])[:2]
        T = step.end(frame.T, new)
        F, c = T @ plant @ back, T @ drive
        C, y = step.end(frame.C, new), step.end(frame.signals)
        waits = [step.fresh[reading] * step.waited[reading] for reading in readings]
        weights = ca.diag(ca.fmin(ca.vertcat(*waits), 1 / self.pace))
        N, psi = self._predicted_information(*kept[1:], F, c, step.h)
        N, psi = symmetric(N + C.T @ weights @ C), psi + C.T @ weights @ y
        K = (
            step.end(skew_injection(self.balances, frame, sp.Float(self.gains.kappa)), new)
            @ weights
        )
        both = solve(ca.SX.eye(n) + K @ C, ca.horzcat(F @ kept[0] + c + K @ y, N))
        eta = self._pushed(both[:, 0], step.h * both[:, 1:], N, psi)
        eta = step.carry(gate, kept[0], eta, T @ step.end(sp.Matrix(part.states)))
        step.carry(gate, kept[1], N, 0)
        step.carry(gate, kept[2], psi, 0)
        self._watch(step, gate, plant, waits)
        for x, value in zip(
            part.states, ca.densify(step.end(frame.inverse, new) @ eta).elements(), strict=True
        ):
            step.estimate(gate, x, value)

    def _filters(self, step: Recurrence, gate: Gate) -> tuple[dict[sp.Symbol, ca.SX], ...]:
        old, new = {}, {}
        for xi, (decay, drive) in self.frame.filters.items():
            kept, gained = scalar_flow(step.middle(decay), step.h)
            old[xi] = step.memory()
            new[xi] = step.carry(gate, old[xi], kept * old[xi] + gained * step.middle(drive), 0)
        return old, new

    def _predicted_information(
        self, N: ca.SX, psi: ca.SX, F: ca.SX, c: ca.SX, h: ca.SX
    ) -> tuple[ca.SX, ca.SX]:
        """This inverts neither N, which starts at zero, nor F, which a long step makes tiny."""
        n, spread = F.size1(), ca.fmax(h, 1e-30) * self.gains.Q
        carried = F @ solve(
            symmetric(spread * N + F.T @ F) + 1e-30 * ca.SX.eye(n), ca.horzcat(F.T, psi)
        )
        long_way = (ca.SX.eye(n) - carried[:, :n]) / spread
        # Over a very short step that difference is all rounding, and N has not changed.
        moved = symmetric(ca.if_else(h * self.pace > 1e-9, long_way, N))
        return moved, carried[:, n] + moved @ c

    def _pushed(self, eta: ca.SX, reach: ca.SX, N: ca.SX, psi: ca.SX) -> ca.SX:
        """Return ``eta - reach * f``, with f the signed powers of the gap that is then left."""
        gains, gap, stiffness = self.gains, N @ eta - psi, N @ reach
        floor = 1e-12 * ca.trace(stiffness) + 1e-150
        size = ca.fabs(gap)
        steep = gains.r2 * size ** (gains.p2 - 1)
        for _ in range(_REWEIGHTINGS):
            root = size ** (1 - gains.p1)
            slack = root / (gains.r1 + steep * root) + floor
            force = solve(stiffness + ca.diag(slack), gap)
            size = ca.fabs(slack * force)
        return eta - reach @ force

    def _watch(self, step: Recurrence, gate: Gate, plant: ca.SX, waits: list[ca.SX]) -> None:
        systems = [self._visibility.row(step, waits)]
        if self.conditions:
            cleared = flow(step.middle(self.steady.A), ca.SX(plant.size1(), 1), step.h)[0]
            systems += [
                (plant, step.end(self.part.C), waits),
                (cleared, step.end(self.steady.C), waits),
            ]
        for window, system in zip(self.windows, systems, strict=True):
            window.add(step, gate, *system)

    def explain(self, draft: Draft, suffix: str) -> list[Step]:
        frame = observer_coordinates(self.balances, self.part, draft.name).scaled(*self.units)
        return gramian_steps(draft, self.part, frame, self.gains, suffix)


def _simple(unit: float) -> sp.Expr:
    """Round to one digit, and to 1 if it is near, so that the coordinates stay legible."""
    return sp.S.One if 0.7 < unit < 1.4 else sp.Rational(f"{unit:.1g}")
