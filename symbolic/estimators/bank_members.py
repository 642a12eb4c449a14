"""One filter of a bank, stepped row by row for several runs at once.

Arrays have the run as their first axis. A row's results are one vector a run: the values of the
bank's ``names``, their sd, each sensor's forecast, its sd and whether it was rejected, and last the
log likelihood, which is NaN where the filter failed.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..structure.system import System
from .kalman.base import LIKELIHOOD, KalmanFilter, factor_of
from .method import Rows, State, Track
from .particles.bootstrap import ParticleFilter

Filter = KalmanFilter | ParticleFilter
Moments = tuple[Array, Array]


def own_columns(rows: Rows, system: System, own: System) -> Rows:
    """Rearrange rows for a variant. An input that it alone has follows its own expression."""
    inputs = {symbol: column for column, symbol in enumerate(system.inputs)}
    outputs = [output.name for output in system.outputs]
    order = [inputs.get(symbol, -1) for symbol in own.inputs]
    blank = np.full((len(rows), 1), np.nan)
    held, now = (np.hstack([table, blank])[:, order] for table in (rows.held_inputs, rows.inputs))
    sensors = [outputs.index(output.name) for output in own.outputs]
    return Rows(rows.since, rows.time, held, now, rows.outputs[:, sensors])


class Member(ABC):
    def __init__(self, filters: Sequence[Filter], names: list[str], sensors: list[str]) -> None:
        self._names, self._sensors = names, sensors
        self.state_names = [state.name for state in filters[0].system.augmented.states]

    @abstractmethod
    def states(self) -> list[State]: ...

    @abstractmethod
    def step(self, row: int) -> Array:
        """Go through a row. A run that fails keeps the state that it had."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def blend(self, share: Array, own: Moments, others: Moments) -> None:
        """Become a mixture in which the others have the given share."""

    def _columns(self, track: Track, absent: Any) -> list[Any]:
        by_name = (track.values, track.sd)
        by_sensor = (track.predicted, track.predicted_sd, track.rejected)
        return [
            *(series.get(name, absent) for series in by_name for name in self._names),
            *(series.get(name, absent) for series in by_sensor for name in self._sensors),
            track.diagnostics[LIKELIHOOD],
        ]


class KalmanMember(Member):
    """Calls the filters' common kernel directly, with one run in each vector lane."""

    def __init__(
        self,
        filters: Sequence[KalmanFilter],
        states: Sequence[State],
        rows: Sequence[Rows],
        names: list[str],
        sensors: list[str],
    ) -> None:
        super().__init__(filters, names, sensors)
        self._filter = first = filters[0]
        self._kernel, self._size = first.step.kernel, len(first.states)
        self._vectors = np.array([f.pack(s) for f, s in zip(filters, states, strict=True)])
        self._constants = np.array([f.constants for f in filters])
        self._tables = np.stack([f.table(r) for f, r in zip(filters, rows, strict=True)], axis=1)
        self._triangle = np.triu_indices(self._size)[::-1]
        self._factor_place = slice(self._size, self._size + len(self._triangle[0]))
        # Naming a row of positions shows where the kernel puts each result.
        positions = np.arange(self._kernel.sizes[3], dtype=float).reshape(1, 1, -1)
        places = np.array(self._columns(first.track(positions), [[-1]]), dtype=int).ravel()
        self._places, self._absent = places, np.where(places < 0, np.nan, 0)

    def states(self) -> list[State]:
        return [self._filter.unpack(vector) for vector in self._vectors]

    def step(self, row: int) -> Array:
        table = self._tables[row, :, None]
        vectors, outputs = self._kernel.run_many(self._vectors, self._constants, table)
        results: Array = outputs[:, 0, self._places] + self._absent
        if (status := outputs[:, 0, -1]).any():
            results[status != 0], vectors[status != 0] = np.nan, self._vectors[status != 0]
        self._vectors = vectors
        return results

    def moments(self) -> Moments:
        factors = np.zeros((len(self._vectors), self._size, self._size))
        factors[:, *self._triangle] = self._vectors[:, self._factor_place]
        return self._vectors[:, : self._size].copy(), factors @ factors.swapaxes(1, 2)

    def blend(self, share: Array, own: Moments, others: Moments) -> None:
        means, covariances = mixture(np.array([1 - share, share]), [own, others])
        try:
            factors = np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:
            factors = np.array([factor_of(covariance) for covariance in covariances])
        blended = np.concatenate([means, factors[:, *self._triangle]], axis=1)
        np.copyto(self._vectors[:, : blended.shape[1]], blended, where=share[:, None] > 0)


class ParticleMember(Member):
    def __init__(
        self,
        filters: Sequence[ParticleFilter],
        states: Sequence[State],
        rows: Sequence[Rows],
        names: list[str],
        sensors: list[str],
    ) -> None:
        super().__init__(filters, names, sensors)
        self._filters, self._states, self._rows = filters, list(states), rows

    def states(self) -> list[State]:
        return self._states

    def step(self, row: int) -> Array:
        results = []
        for run, (method, rows) in enumerate(zip(self._filters, self._rows, strict=True)):
            state, track = method.advance(self._states[run], rows[row : row + 1])
            columns = np.concatenate(self._columns(track, [np.nan]))
            results.append(columns * np.nan if track.failure else columns)
            if not track.failure:
                self._states[run] = state
        return np.array(results)

    def moments(self) -> Moments:
        pairs = (f.moments(state) for f, state in zip(self._filters, self._states, strict=True))
        means, covariances = zip(*pairs, strict=True)
        return np.array(means), np.array(covariances)

    def blend(self, share: Array, own: Moments, others: Moments) -> None:
        for run in np.flatnonzero(share).tolist():
            mean, covariance = others[0][run], others[1][run]
            method, state = self._filters[run], self._states[run]
            self._states[run] = method.blended(state, share[run], mean, covariance)


def mixture(weights: Array, parts: Sequence[Moments]) -> Moments:
    """Return the moments of a mixture, given a row of weights for each part."""
    if len(parts) == 1:
        return parts[0]
    means, covariances = (np.array(column) for column in zip(*parts, strict=True))
    mean = (weights[..., None] * means).sum(axis=0)
    gaps = means - mean
    covariances += gaps[..., None] * gaps[..., None, :]
    return mean, (weights[..., None, None] * covariances).sum(axis=0)


def interact(members: Sequence[Member], flows: NDArray[np.float64]) -> None:
    """Mix the members. ``flows[i, j]`` is, for each run, the weight of member i in the new j."""
    before = [member.moments() for member in members]
    for j, target in enumerate(members):
        sources = [i for i in range(len(members)) if i != j]
        foreign = flows[sources, j].sum(axis=0)
        parts = [_as_seen_by(target, before[j], members[i], before[i]) for i in sources]
        others = mixture(flows[sources, j] / (foreign + 1e-300), parts)
        target.blend(foreign / (foreign + flows[j, j] + 1e-300), before[j], others)


def _as_seen_by(target: Member, own: Moments, source: Member, moments: Moments) -> Moments:
    """Put a source's moments in the target's order. States that it lacks keep the target's own."""
    if source.state_names == target.state_names:
        return moments
    common = [name for name in target.state_names if name in source.state_names]
    here, there = (
        np.array([m.state_names.index(n) for n in common], int) for m in (target, source)
    )
    mean, covariance = own[0].copy(), own[1].copy()
    mean[:, here] = moments[0][:, there]
    covariance[:, here], covariance[:, :, here] = 0, 0
    covariance[:, here[:, None], here] = moments[1][:, there[:, None], there]
    return mean, covariance
