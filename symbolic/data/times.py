"""Reading a table's time columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from . import calendar
from .dates import Dates, checked_days, month_numbers, parse_clock, parse_dates
from .names import folded, name_and_unit, shown
from .numbers import parse_numbers
from .table import Cells, Table
from .time_columns import DATE_NAMES, PART_NAMES, rough_numbers, unit_in_name
from .zones import steady_moments

_PACKED_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d(?:[0-5]\d){0,2}"
_OFFSET = re.compile(r"(?:UTC|GMT)(?: ?([-+])(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE)

_DAY_ZERO_OF_EXCEL = np.datetime64("1899-12-30", "us")
_DAY_ZERO_OF_UNIX = np.datetime64("1970-01-01", "us")
# Numbers that are more likely to be dates of these decades than elapsed time.
_DATE_RANGES = {
    "excel": (32_874, 60_000),
    "yyyymmdd": (19_000_101, 21_001_231),
    "unix": (9e8, 4e9),
    "unix-ms": (9e11, 4e12),
}


@dataclass(frozen=True)
class Times:
    """A table's times: either ``numbers`` in the model's unit, or ``moments`` on a steady clock."""

    description: str
    numbers: Array | None = None
    moments: calendar.Moments | None = None
    zone: tzinfo | None = None


def read_times(table: Table, columns: Mapping[int, Cells], time_unit: str | None) -> Times:
    """Read the time columns, in which no cell is blank."""
    (index, first), *rest = columns.items()
    titles = listing(cells.title for cells in columns.values())
    pattern = table.settings.time.format or ""
    if len(rest) == 1 and re.search("%[HI]", pattern):
        text = np.strings.add(np.strings.add(first.text, " "), rest[0][1].text)
        dates = parse_dates(replace(first, text=text), pattern)
    elif len(rest) >= 2:
        dates = _from_parts(table, list(columns.values()))
    elif table.kind(index) == "clock" and not rest:
        return Times(titles, _durations(first, table.unit(index), time_unit))
    elif (layout := _layout(table, index, first, time_unit)) == "number":
        if not rest:
            return Times(titles, _elapsed(table, index, first, time_unit))
        days = _numbers(table, first)
        if (days % 1).any() or table.kind(rest[0][0]) != "clock":
            raise InputError(
                f"{first.place(0)}: two time columns must hold a date or the number of a day, and "
                "a time of day."
            )
        seconds = 86400 * days + parse_clock(rest[0][1]).astype(np.float64) / 1e6
        return Times(titles, seconds / calendar.seconds_in(time_unit))
    else:
        dates = _dates(table, first, layout)
        if order := dates.order or (layout if layout in _DATE_RANGES else None):
            titles += f" (format {order})"
        if rest and table.kind(rest[0][0]) != "clock":
            return _with_numbers(table, dates, *rest[0], time_unit)
        if rest:
            dates = _at_clock(dates, parse_clock(rest[0][1]))
    zone = table.settings.time.zone
    if dates.offsets is None and (offset := _OFFSET.fullmatch(table.unit(index))):
        minutes = int(f"{offset[1] or ''}1") * (60 * int(offset[2] or 0) + int(offset[3] or 0))
        dates = replace(dates, offsets=np.full(len(first), minutes))
    moments, zone = steady_moments(dates, zone, first, table.notes)
    return Times(titles, moments=moments, zone=zone)


def _at_clock(dates: Dates, clock: np.ndarray) -> Dates:
    midnight = dates.shown.astype("datetime64[D]").astype("datetime64[us]")
    return replace(dates, shown=midnight + clock)


def _numbers(table: Table, cells: Cells) -> Array:
    parsed = parse_numbers(cells, table)
    if len(wrong := [*np.flatnonzero(np.isnan(parsed.values)), *parsed.below, *parsed.above]):
        raise InputError(f"{cells.place(wrong[0])}: {shown(cells.text[wrong[0]])} is not a time.")
    return parsed.values


def _layout(table: Table, index: int, cells: Cells, time_unit: str | None) -> str | None:
    """Return the plant file's format, or what the header and the values show of it."""
    settings, unit = table.settings.time, table.unit(index).casefold()
    if settings.format:
        return settings.format
    if table.kind(index) != "number":
        hints = {"day-first": r"(dd|tt|jj)\W?mm", "month-first": r"mm\W?dd"}
        return next((order for order, hint in hints.items() if re.match(hint, unit)), None)
    name = folded(name_and_unit(cells.title)[0])
    if settings.unit or (name not in DATE_NAMES and (unit or unit_in_name(name) or not time_unit)):
        return "number"
    top = rough_numbers(table, index)
    # Such as 2024030106, which would pass for Unix time in 2034.
    is_packed = all(re.fullmatch(_PACKED_DATE, cell) for cell in table.sampled(index))
    for layout, (low, high) in _DATE_RANGES.items():
        if not is_packed and low <= np.median(top) <= high and top[top > 0].min() >= low:
            in_days = time_unit is not None and calendar.seconds_in(time_unit) >= 86400
            if name in DATE_NAMES or in_days or layout.startswith("unix"):
                return layout
            raise InputError(
                f"{cells.place(0)}: {top[0]:.0f} could be a date or an elapsed time. Set format = "
                f'"{layout}" or format = "number" under [time] in the plant file.'
            )
    is_day_and_month = all(re.fullmatch(r"\d\d\.\d\d\.?", cell) for cell in table.sampled(index))
    if (
        is_packed
        or top.min() > 1e13
        or (name in DATE_NAMES and (top.min() > 1e5 or is_day_and_month))
    ):
        raise InputError(
            f"{cells.place(0)}: {shown(table.sampled(index)[0])} looks more like a date than an "
            'elapsed time. Under [time] in the plant file, set a format such as "%Y%m%d%H%M", or '
            'format = "number".'
        )
    return "number"


def _dates(table: Table, cells: Cells, layout: str | None) -> Dates:
    if layout in _DATE_RANGES:
        return _counted_dates(_numbers(table, cells), str(layout), cells)
    if cells.numbers is None or np.isnan(cells.numbers).all():
        return parse_dates(cells, layout)
    # A spreadsheet shows a date as its serial number where the cell has lost its format.
    typed, text = ~np.isnan(cells.numbers), cells.text.copy()
    if layout and "%" in layout:
        text[typed] = [f"{number:.0f}" for number in cells.numbers[typed]]
    else:
        serials = _counted_dates(cells.numbers[typed], "excel", cells.rows(typed))
        text[typed] = calendar.iso_texts(serials.shown, None)
    return parse_dates(replace(cells, text=text), layout)


def _counted_dates(numbers: Array, layout: str, cells: Cells) -> Dates:
    if (wrong := (numbers < 0) | (numbers > 20 * _DATE_RANGES[layout][1])).any():
        row = wrong.argmax()
        raise InputError(f"{cells.place(row)}: {numbers[row]:g} is no date in format {layout}.")
    if layout == "yyyymmdd":
        whole = numbers.astype(np.int64)
        return Dates(checked_days(whole // 10_000, whole // 100 % 100, whole % 100, cells))
    seconds = numbers * {"excel": 86400, "unix": 1, "unix-ms": 1e-3}[layout]
    if layout != "excel":
        moments = _DAY_ZERO_OF_UNIX + np.rint(seconds * 1e3).astype("timedelta64[ms]")
        return Dates(moments, np.zeros(len(numbers), np.int64))
    # Serial numbers are exported with a few decimals, which puts them beside the second.
    if len(np.unique(np.rint(seconds))) == len(np.unique(seconds)):
        seconds = np.rint(seconds)
    return Dates(_DAY_ZERO_OF_EXCEL + np.rint(seconds * 1e3).astype("timedelta64[ms]"))


def _elapsed(table: Table, index: int, cells: Cells, time_unit: str | None) -> Array:
    name = folded(name_and_unit(cells.title)[0])
    unit = table.settings.time.unit or table.unit(index) or unit_in_name(name)
    numbers = _numbers(table, cells)
    if unit in ("", "-", time_unit):
        return numbers
    if time_unit is None:
        table.notes.append(
            f"The model has no time_unit, so times were used as they are, in {unit}."
        )
        return numbers
    try:
        seconds = calendar.seconds_in(unit)
    except InputError as error:
        raise InputError(
            f"{table.source}, column {cells.title}: {shown(unit)} is not a unit of time. Set unit "
            "under [time] in the plant file."
        ) from error
    if seconds == calendar.seconds_in(time_unit):
        return numbers
    table.notes.append(f"{table.source}: converted the times from {unit} to {time_unit}.")
    return numbers * seconds / calendar.seconds_in(time_unit)


def _durations(cells: Cells, unit: str, time_unit: str | None) -> Array:
    clock = parse_clock(cells)
    steps = np.diff(clock)
    is_time_of_day = clock.max() <= np.timedelta64(1, "D") and (steps > np.timedelta64(0)).any()
    if re.fullmatch(r"m+(?:in)?:s+(?:ec)?", unit, re.IGNORECASE):
        clock = clock // 60
    elif is_time_of_day and (wraps := steps < -np.timedelta64(1, "h")).any():
        raise InputError(
            f"{cells.place(wraps.argmax() + 1)}: the clock starts again, and no column gives the "
            'day. Name both under [time] in the plant file, as in column = ["Date", "Time"].'
        )
    return clock.astype(np.float64) / (1e6 * calendar.seconds_in(time_unit))


def _with_numbers(
    table: Table, dates: Dates, index: int, cells: Cells, time_unit: str | None
) -> Times:
    """Read a column of numbers beside dates: elapsed time, or the hour or fraction of the day."""
    numbers, zone = _numbers(table, cells), table.settings.time.zone
    is_hour = folded(name_and_unit(cells.title)[0]) in PART_NAMES[3]
    on_midnight = (dates.shown == dates.shown.astype("datetime64[D]")).all()
    if on_midnight and numbers.min() >= 0 and numbers.max() < (24.5 if is_hour else 1):
        seconds = np.rint(numbers * (3600 if is_hour else 86400)).astype("timedelta64[s]")
        moments, zone = steady_moments(_at_clock(dates, seconds), zone, cells, table.notes)
        return Times(f"the dates and {cells.title}", moments=moments, zone=zone)
    times = _elapsed(table, index, cells, time_unit)
    if time_unit is not None:
        by_date = calendar.elapsed(dates.shown, calendar.datetime_of(dates.shown[0], UTC), "s")
        # The numbers may be rounded to days, and the dates an hour off through summer time.
        slack = 86400 if on_midnight else np.clip(np.ptp(by_date) / 2, 3700, 86400)
        if np.ptp(times * calendar.seconds_in(time_unit) - by_date) >= slack:
            raise InputError(
                f"{table.source}: the numbers in {cells.title} do not agree with the dates beside "
                "them. Under [time] in the plant file, choose one with column and perhaps unit, "
                'or describe both with a format such as "%d.%m.%Y %H.%M".'
            )
    return Times(cells.title, times)


def _from_parts(table: Table, columns: Sequence[Cells]) -> Dates:
    year, month, day, *rest = columns
    by_name = np.strings.isalpha(month.text).any()
    months = month_numbers(month) if by_name else _whole(table, month)
    moments = checked_days(_whole(table, year), months, _whole(table, day), day)
    if rest and ":" in rest[0].text[0]:
        return Dates(moments + parse_clock(rest[0]))
    for cells, seconds, most in zip(rest, (3600, 60, 1), (24, 60, 61), strict=False):
        numbers = _numbers(table, cells)
        if (wrong := (numbers < 0) | (numbers > most)).any():
            row = wrong.argmax()
            raise InputError(f"{cells.place(row)}: {numbers[row]:g} is not between 0 and {most}.")
        moments = moments + np.rint(numbers * seconds * 1e6).astype("timedelta64[us]")
    return Dates(moments)


def _whole(table: Table, cells: Cells) -> np.ndarray:
    numbers = _numbers(table, cells)
    if (wrong := (numbers % 1 != 0) | (abs(numbers) > 9999)).any():
        row = wrong.argmax()
        raise InputError(f"{cells.place(row)}: {numbers[row]:g} cannot be part of a date.")
    return numbers.astype(np.int64)
