"""Between the model's time, which is a number, and the calendar."""

from datetime import UTC, datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..errors import InputError

Moments = NDArray[np.datetime64]

# Known without pint, whose import would double the start-up time of a short run.
_SECONDS = {
    name: seconds
    for seconds, names in {
        0.001: "ms",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
        604800.0: "week weeks",
    }.items()
    for name in names.split()
}


def is_common_time_unit(text: str) -> bool:
    return text.casefold() in _SECONDS


def seconds_in(unit: str | None) -> float:
    """Return the length of a unit of time."""
    if unit is None:
        raise InputError(
            "Dates and durations need the model's unit of time, which it does not declare. "
            'Add it, as in Model(..., time_unit="d").'
        )
    if is_common_time_unit(unit):
        return _SECONDS[unit.casefold()]
    from ..model.units import convert

    return float(convert(np.ones(1), unit, "s")[0])


def instant(moment: datetime) -> np.datetime64:
    """Return a moment on a steady clock: UTC where it has a zone, else as it stands."""
    if moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")


def datetime_of(moment: np.datetime64, zone: tzinfo | None) -> datetime:
    """Undo ``instant``."""
    plain: datetime = moment.astype("datetime64[us]").item()
    return plain.replace(tzinfo=UTC).astimezone(zone) if zone else plain


def elapsed(moments: Moments, origin: datetime, unit: str | None) -> Array:
    microseconds = (moments - instant(origin)).astype("timedelta64[us]").astype(np.float64)
    return microseconds / (1e6 * seconds_in(unit))


def moments_at(time: Array, origin: datetime, unit: str | None) -> Moments:
    """Undo ``elapsed``, to the millisecond."""
    milliseconds = np.rint(time * (1e3 * seconds_in(unit))).astype("timedelta64[ms]")
    moments: Moments = instant(origin) + milliseconds
    return moments


def wall_clock(moments: Moments, zone: tzinfo | None) -> Moments:
    """Return what the clocks of a zone show."""
    if zone is None:
        return moments
    import pandas as pd

    local = pd.DatetimeIndex(moments).tz_localize("UTC").tz_convert(zone)
    shown: Moments = local.tz_localize(None).to_numpy()
    return shown


def iso_texts(moments: Moments, zone: tzinfo | None) -> NDArray[np.str_]:
    """Return ISO 8601 text, no finer than is needed, with the offset where there is a zone."""
    shown = wall_clock(moments, zone)
    units = ("s", "ms", "us") if zone else ("D", "s", "ms", "us")
    unit = next(u for u in units if (shown.astype(f"datetime64[{u}]") == shown).all())
    texts = shown.astype(f"datetime64[{unit}]").astype(f"U{_WIDTHS[unit]}")
    if zone is None:
        return texts
    minutes, which = np.unique((shown - moments) // np.timedelta64(1, "m"), return_inverse=True)
    offsets = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
    return np.strings.add(texts, np.array(offsets, dtype=str)[which])


_WIDTHS = {"D": 10, "s": 19, "ms": 23, "us": 26}
