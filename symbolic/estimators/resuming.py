"""Runs that are stored as they go, and that go on from where they were stored."""

import time as clock
from datetime import datetime

from ..data.measurements import Measurements
from ..errors import InputError
from ..files import PathLike
from .binding import binding_of
from .checkpoint import load, save
from .history import History
from .plant_options import Choice
from .progress import progress_bar
from .rows import Records

# A long run is stored this often, unless storing would take over a tenth of its time.
_SECONDS_BETWEEN_CHECKPOINTS = 10


def continued(
    history: History,
    records: Records,
    choice: Choice,
    data: Measurements,
    checkpoint: PathLike | None,
    progress: bool,
) -> History:
    """Run through the records that the history lacks."""
    if checkpoint is None and not progress:
        return history.extended(records)
    due = clock.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def watch(so_far: History) -> None:
        nonlocal due
        show(len(so_far))
        if checkpoint is not None and (began := clock.monotonic()) > due:
            store(checkpoint, so_far.thinned(), choice, data.origin)
            now = clock.monotonic()
            due = now + max(_SECONDS_BETWEEN_CHECKPOINTS, 10 * (now - began))

    with progress_bar("Estimating", len(records), shown=progress) as show:
        history = history.extended(records[len(history) :], watch).thinned()
        if checkpoint is not None:
            store(checkpoint, history, choice, data.origin)
    return history


def store(path: PathLike, history: History, choice: Choice, origin: datetime | None) -> None:
    save(path, history, binding_of(choice), origin)


def stored(path: PathLike, choice: Choice) -> tuple[History, datetime | None]:
    return load(path, choice.method, binding_of(choice))


def resumed(path: PathLike, choice: Choice, data: Measurements) -> History:
    """Return the stored history, unless the records have lost its beginning."""
    history, origin = stored(path, choice)
    if not history.segments or (origin is None) != (data.origin is None):
        return History(choice.method)
    start = float(history.segments[0].rows.time[0])
    if origin and data.origin:
        start += data.time_of(origin.replace(tzinfo=origin.tzinfo if data.origin.tzinfo else None))
    if data.time[0] > start + 1e-9 * max(abs(start), 1):
        raise InputError(
            f"The checkpoint {path} starts at {data.label(start)}, but the records only at "
            f"{data.label(data.time[0])}, so the earlier estimates would be lost. Name the older "
            "files too, or run without resuming to start afresh."
        )
    return history
