"""A run as a chain of segments, so that it can go back to an earlier state and on from there."""

import time as clock
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from .method import Failure, Method, Rows, State, Track
from .rows import Records, merged, rows_after

SERIES = tuple(field.name for field in fields(Track) if field.name != "failure")

_MOST_ROWS = 2**15
# A watched run aims at blocks of about this many seconds.
_PACE = 0.25


@dataclass(frozen=True)
class Segment:
    """Consecutive records, the rows made of them, their results, and the state after them."""

    records: Records
    rows: Rows
    own: NDArray[np.bool_]
    track: Track
    state: State


Watcher = Callable[["History"], None]


@dataclass(frozen=True)
class History:
    """What a method has done so far. A segment that failed is the last, and holds all the rest."""

    method: Method
    segments: tuple[Segment, ...] = ()

    def __len__(self) -> int:
        return sum(len(segment.records) for segment in self.segments)

    @property
    def failure(self) -> Failure | None:
        return self.segments[-1].track.failure if self.segments else None

    @property
    def sound(self) -> "History":
        """The history without a segment that failed."""
        return History(self.method, self.segments[:-1]) if self.failure else self

    def agreeing_with(self, records: Records) -> "History":
        """Return the segments that are still a true beginning of the records."""
        kept, start = 0, 0
        for segment in self.sound.segments:
            stop = start + len(segment.records)
            if not segment.records.equals(records[start:stop]):
                break
            kept, start = kept + 1, stop
        return History(self.method, self.segments[:kept])

    def including(self, new: Records) -> "History":
        """Add records of any time, going back as far as they require."""
        kept = sum(segment.rows.time[-1] < new.time[0] for segment in self.sound.segments)
        redone = [segment.records for segment in self.segments[kept:]]
        earlier = History(self.method, self.segments[:kept])
        return earlier.extended(merged([*redone, new]) if redone else new, _unwatched).thinned()

    def extended(self, records: Records, watcher: Watcher | None = None) -> "History":
        """Run on through later records.

        With a ``watcher``, it goes in short blocks and shorter still near the end. That lets it be
        watched and stored as it goes, and a late value then seldom sends it far back.
        """
        if not len(records):
            return self
        method, history = self.method, self
        last = self.segments[-1] if self.segments else None
        rows, own = rows_after(method.system, records, last.rows if last else None)
        state = last.state if last else method.start(rows[:1])
        edges = np.concatenate([[0], np.flatnonzero(own) + 1])
        done, size = 0, 16 if watcher else _MOST_ROWS
        while done < len(records):
            left = len(records) - done
            stop = done + min(size, (left + 1) // 2 if watcher else left)
            began = clock.perf_counter()
            state, track = method.advance(state, rows[edges[done] : edges[stop]])
            if track.failure:
                stop = len(records)
                track = padded(track, len(rows) - edges[done])
            block = slice(edges[done], edges[stop])
            segment = Segment(records[done:stop], rows[block], own[block], track, state)
            history = History(method, (*history.segments, segment))
            if watcher:
                fast = clock.perf_counter() - began < _PACE
                size = min(2 * size, _MOST_ROWS) if fast else max(size // 2, 1)
                watcher(history)
            done = stop
        return history

    def thinned(self) -> "History":
        """Join old segments, so that the number of stored states grows as a logarithm."""
        groups: list[list[Segment]] = []
        later, length = 0, 0
        for segment in reversed(self.segments):
            if groups and length + len(segment.records) <= min(later, _MOST_ROWS):
                groups[-1].insert(0, segment)
                length += len(segment.records)
            else:
                groups.append([segment])
                later, length = later + length, len(segment.records)
        return History(self.method, tuple(joined(group) for group in reversed(groups)))


def _unwatched(history: History) -> None:
    pass


def joined(segments: Sequence[Segment]) -> Segment:
    if len(segments) == 1:
        return segments[0]
    lengths = [len(segment.rows) for segment in segments]
    series = {
        kind: _joined_series([getattr(segment.track, kind) for segment in segments], lengths)
        for kind in SERIES
    }
    failure = segments[-1].track.failure
    if failure:
        failure = replace(failure, row=failure.row + sum(lengths[:-1]))
    return Segment(
        Records(*_joined_fields([segment.records for segment in segments])),
        Rows(*_joined_fields([segment.rows for segment in segments])),
        np.concatenate([segment.own for segment in segments]),
        Track(**series, failure=failure),
        segments[-1].state,
    )


def _joined_fields(parts: Sequence[Records | Rows]) -> list[Array]:
    return [np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])]


def _joined_series(parts: Sequence[Mapping[str, Array]], lengths: list[int]) -> dict[str, Array]:
    pairs = list(zip(parts, lengths, strict=True))
    return {
        name: np.concatenate([p[name] if name in p else np.full(n, np.nan) for p, n in pairs])
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def padded(track: Track, length: int) -> Track:
    """Return a failed track with NaN from its failure up to a length."""
    assert track.failure is not None
    good = track.failure.row
    gap = np.full(length - good, np.nan)
    series = {
        kind: {name: np.concatenate([x[:good], gap]) for name, x in getattr(track, kind).items()}
        for kind in SERIES
    }
    return Track(**series, failure=track.failure)
