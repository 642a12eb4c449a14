"""From local clock times to a steady clock, across the changes to and from summer time."""

from datetime import timedelta, timezone, tzinfo

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .calendar import Moments
from .dates import Dates
from .table import Cells

_HOUR = np.timedelta64(1, "h")
_ZERO = np.timedelta64(0, "h")
_REMEDY = (
    'Set zone under [time] in the plant file, as in zone = "Europe/Paris", or zone = "UTC" for a '
    "clock that never changes."
)


def steady_moments(
    dates: Dates, zone: tzinfo | None, cells: Cells, notes: list[str]
) -> tuple[Moments, tzinfo | None]:
    """Return moments in UTC with the zone to show them in, or as they stand with no zone."""
    if dates.offsets is not None:
        moments = dates.shown - dates.offsets.astype("timedelta64[m]")
        offset = int(dates.offsets[moments.argmin()])
        if abs(offset) >= 24 * 60:
            raise InputError(f"{cells.place(moments.argmin())}: no zone is a day or more from UTC.")
        return moments, zone or timezone(timedelta(minutes=offset))
    if zone is None:
        _check_for_clock_changes(dates.shown, cells, notes)
        return dates.shown, None
    return _localised(dates.shown, zone, cells), zone


def _localised(shown: Moments, zone: tzinfo, cells: Cells) -> Moments:
    import pandas as pd

    def reading(summer: bool, nonexistent: str = "NaT") -> Moments:
        flags = np.full(len(shown), summer)
        local = pd.DatetimeIndex(shown).tz_localize(zone, ambiguous=flags, nonexistent=nonexistent)
        moments: Moments = local.tz_convert(None).to_numpy("datetime64[us]")
        return moments

    # Where clocks change at midnight, a plain date still stands for the start of its day.
    gaps = "shift_forward" if (shown == shown.astype("datetime64[D]")).all() else "NaT"
    one, other = reading(True, gaps), reading(False, gaps)
    if np.isnat(one).any():
        row = np.isnat(one).argmax()
        raise InputError(
            f"{cells.place(row)}: clocks in {zone} skipped {shown[row].astype('datetime64[s]')}. "
            "If this clock ignores summer time, give its fixed offset under [time] in the plant "
            'file, as in zone = "+01:00".'
        )
    moments, later = np.minimum(one, other), np.maximum(one, other)
    twice = np.flatnonzero(one != other)
    if shown[0] > shown[-1]:
        twice = twice[::-1]
    nights = shown[twice].astype("datetime64[D]")
    for night in np.unique(nights):
        rows = twice[nights == night]
        steps = np.diff(shown[rows])
        # The second pass through the hour begins where the clock steps back, or stands still.
        back = steps < _ZERO if (steps < _ZERO).any() else steps == _ZERO
        if back.any():
            # An export that is sorted by the clock has the two passes in turn.
            in_turn = back.sum() > 1 and (steps >= _ZERO).all()
            second_pass = rows[1:][back] if in_turn else rows[back.argmax() + 1 :]
            moments[second_pass] = later[second_pass]
    return moments


def _check_for_clock_changes(shown: Moments, cells: Cells, notes: list[str]) -> None:
    """Refuse an hour that comes twice on a night when clocks change, and note a missing one."""
    if len(shown) < 4:
        return
    rows = np.arange(len(shown))[:: -1 if shown[0] > shown[-1] else 1]
    steps = np.diff(shown[rows])
    usual = np.sort(steps)[len(steps) // 2]
    if not _ZERO < usual <= _HOUR:
        return
    slack = usual / 2
    for jump in (-_HOUR, _HOUR):
        after = rows[1:][abs(steps - usual - jump) < slack]
        for row in after[_on_a_night_of_change(shown[after])][:1]:
            if jump < _ZERO:
                raise InputError(
                    f"{cells.place(row)}: the clock goes back an hour, as at the end of summer "
                    f"time, so two hours of records would be mixed. {_REMEDY}"
                )
            notes.append(
                f"{cells.place(row)}: an hour is missing, as at the start of summer time. It was "
                f"read as a gap. {_REMEDY}"
            )


def _on_a_night_of_change(shown: Moments) -> NDArray[np.bool_]:
    days = shown.astype("datetime64[D]")
    month = shown.astype("datetime64[M]").astype(np.int64) % 12 + 1
    is_sunday = days.astype(np.int64) % 7 == 3
    found: NDArray[np.bool_] = is_sunday & (shown - days < 5 * _HOUR)
    return found & np.isin(month, (3, 4, 9, 10, 11))
