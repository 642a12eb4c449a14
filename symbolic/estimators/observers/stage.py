"""One observer of a cascade: its row, its equations, and its watch on the excitation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping

import casadi as ca
import numpy as np
import sympy as sp

from ...analysis.derivation import Step
from ...analysis.observers.draft import Draft
from ...analysis.observers.subsystem_search import Part
from ...arrays import Array
from ...errors import listing
from ..method import Rows, Track, When
from .recurrence import Gate, Recurrence
from .typical import Typical, rounded
from .windows import Window, Windows

# The default window, in units of the subsystem's own time constant.
_TIME_CONSTANTS = 3
# A gain is too small below this share of its usual size.
_LEAST_GAIN = 0.05


class Stage(ABC):
    """``options`` holds what the user set for this subsystem."""

    # What follows from too little excitation, and what to do about it.
    consequence: str

    def __init__(
        self, typical: Typical, part: Part, options: Mapping[str, float], pace: float
    ) -> None:
        self.typical, self.balances, self.options, self.pace = (
            typical,
            typical.balances,
            options,
            pace,
        )
        self.laws = part.laws
        hidden = [x for x in part.estimated if x not in self.balances.measured]
        self.subject = listing(hidden or part.estimated)
        self.length = options.get("window") or rounded(_TIME_CONSTANTS / pace)
        self.watch: Window | None = None
        # Filled only for an analysis of the excitation, which takes more work for each row.
        self.conditions: dict[str, Window] = {}

    @abstractmethod
    def add_row(self, step: Recurrence) -> None:
        """Add the stage's share of one row."""

    @abstractmethod
    def explain(self, draft: Draft, suffix: str) -> list[Step]:
        """Add the continuous equations to a draft, and return their derivation."""

    def detail(self) -> None:  # noqa: B027
        """Fill ``conditions``."""

    @property
    def windows(self) -> list[Window]:
        return [*([self.watch] if self.watch else []), *self.conditions.values()]

    @property
    def flag(self) -> str:
        return f"too little excitation for {self.subject}"

    def rated(self, level: Array) -> dict[str, Array]:
        """Return the diagnostics for a level of excitation, of which 1 is just enough."""
        return {f"excitation for {self.subject}": level, self.flag: np.where(level < 1, 1.0, 0.0)}

    def watch_gain(self, gain: sp.Expr) -> None:
        """Watch the root mean square of a gain, beside its usual size."""
        least = _LEAST_GAIN * self.typical.gain(gain) + 1e-150

        def measure(windows: Windows) -> dict[str, Array]:
            # NaN before the first block, which is no sign of weakness.
            mean = windows.gramian[:, 0, 0] / windows.span
            return self.rated(np.minimum(np.sqrt(mean) / least, 1e6))

        self.watch = Window(self.length, 1, measure)

    def add_gain(self, step: Recurrence, gate: Gate, gain: ca.SX) -> None:
        for window in self.windows:
            window.add(step, gate, ca.SX(1), gain, [step.h])

    def require(self, kind: str, size: int, matrix: Callable[[Windows], Array]) -> None:
        """Add a condition on the eigenvalues of some matrix of each full window."""

        def measure(windows: Windows) -> dict[str, Array]:
            values = np.linalg.eigvalsh(np.nan_to_num(matrix(windows)))
            ends = (window.when_full(windows, np.maximum(values[:, i], 0)) for i in (0, -1))
            return dict(zip(self.titles(kind), ends, strict=True))

        window = self.conditions[kind] = Window(self.length, size, measure)

    def titles(self, kind: str) -> tuple[str, str]:
        return f"{kind} for {self.subject}, least", f"{kind} for {self.subject}, greatest"

    def warnings(self, rows: Rows, track: Track, when: When) -> Iterator[str]:
        if self.watch is None:
            return
        last = track.failure.row if track.failure else len(rows)
        time, weak = rows.time[:last], track.diagnostics[self.flag][:last] > 0
        edges = np.flatnonzero(np.diff(np.concatenate([[False], weak, [False]])))
        periods = [(time[a], time[b - 1]) for a, b in edges.reshape(-1, 2)]
        # Every run needs part of a window to gather its first evidence.
        if periods and not weak.all() and periods[0][1] - time[0] <= self.length:
            periods = periods[1:] if weak[0] else periods
        if periods:
            unit = f" {self.balances.system.time_unit or ''}".rstrip()
            spans = listing((f"from {when(a)} to {when(b)}" for a, b in periods), limit=4)
            yield (
                f"Too little excitation for {self.subject} {spans}, judged by the "
                f"{self.length:g}{unit} before each time. {self.consequence}"
            )
