"""Gramians over a sliding window, kept in constant memory as the rows pass.

The rows are summed into blocks of an eighth of the window. Whenever a block ends, the latest
blocks are joined into one window, whose result holds until the next block ends.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...arrays import Array
from .recurrence import Gate, Recurrence, symmetric

_BLOCKS = 8
_FULL = 1 - 1e-9


@dataclass(frozen=True)
class Windows:
    """Several windows, each with its length, transition matrix and observability Gramian."""

    span: Array
    transition: Array
    gramian: Array

    def worst_error(self, part: slice) -> Array:
        """Return the largest variance in a part of the last state, for noise of density 1."""
        values, vectors = np.linalg.eigh(self.gramian[:, part, part])
        floor = 1e-15 * values[:, -1:] + 1e-150
        spread = (
            self.transition[:, part, part]
            @ vectors
            / np.sqrt(np.maximum(values, floor))[:, None, :]
        )
        return np.asarray(np.linalg.norm(spread, ord=2, axis=(1, 2)) ** 2)


@dataclass(frozen=True, eq=False)
class Window:
    """``measure`` turns windows into series by title."""

    length: float
    size: int
    measure: Callable[[Windows], Mapping[str, Array]]

    def add(
        self, step: Recurrence, gate: Gate, F: ca.SX, C: ca.SX, weights: Sequence[ca.SX]
    ) -> None:
        """Take in one interval with the transition F, and the samples of C at its end."""
        n = self.size
        pattern = ca.SX.eye(n) + F
        for _ in range(n.bit_length()):
            pattern = pattern @ pattern
        span, Phi, M = memories = step.memory(), step.memory(n, n, np.eye(n)), step.memory(n, n)
        Phi = ca.project(Phi, pattern.sparsity())
        moved = F @ Phi
        response = C @ moved
        capped = ca.fmin(ca.vertcat(*weights), self.length / _BLOCKS * 2)
        added = symmetric(response.T @ ca.diag(capped) @ response)
        advanced = (span + step.h, moved, M + added)
        ends = ca.logic_and(gate.was, advanced[0] >= _FULL * self.length / _BLOCKS)
        going = ca.logic_and(gate.was, 1 - ends)
        firsts = (0, ca.SX.eye(n), 0)
        for memory, value, first in zip(memories, advanced, firsts, strict=True):
            step.keep(memory, ca.if_else(going, value, first))
        step.record(self, ca.veccat(ends, advanced[0], ca.densify(moved.T), advanced[2]))

    def start(self) -> Array:
        """Return blocks that hold nothing."""
        n = self.size
        return np.tile(np.concatenate([[0], np.eye(n).ravel(), np.zeros(n * n)]), (_BLOCKS, 1))

    def advance(self, blocks: Array, records: Array) -> tuple[Array, dict[str, Array]]:
        """Return the latest blocks, and each series with one entry for each row."""
        ends = records[:, 0] > 0
        blocks = np.concatenate([blocks, np.nan_to_num(records[ends, 1:], posinf=0, neginf=0)])
        with np.errstate(all="ignore"):
            series = self.measure(self._joined(blocks))
        latest = np.cumsum(ends)
        return blocks[-_BLOCKS:], {title: values[latest] for title, values in series.items()}

    def _joined(self, blocks: Array) -> Windows:
        n, count = self.size, len(blocks) - _BLOCKS + 1
        empty = self.start()[0]
        span, Phi, M = np.zeros(count), np.tile(np.eye(n), (count, 1, 1)), np.zeros((count, n, n))
        for first in reversed(range(_BLOCKS)):
            block = np.where(span[:, None] < _FULL * self.length, blocks[first:][:count], empty)
            F, own = block[:, 1:].reshape(count, 2, n, n).swapaxes(0, 1)
            span, Phi, M = span + block[:, 0], Phi @ F, own + F.swapaxes(1, 2) @ M @ F
        Phi, M = (np.nan_to_num(matrix, posinf=0, neginf=0) for matrix in (Phi, M))
        return Windows(span, Phi, M)

    def when_full(self, windows: Windows, values: Array) -> Array:
        return np.where(windows.span >= _FULL * self.length, values, np.nan)
