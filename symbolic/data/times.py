"""Finding a table's time columns, and reading them."""

import re
from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np

from ..arrays import Array
from ..errors import InputError, did_you_mean, listing
from . import calendar
from .dates import Dates, checked_days, month_numbers, parse_clock, parse_dates
from .names import find_column, folded, name_and_unit, shown
from .numbers import parse_numbers
from .table import Cells, Table
from .zones import steady_moments

_TIME = {"time", "t", "elapsed", "elapsed_time", "zeit", "temps", "tiempo", "tempo", "tijd"}
_CLOCK = _TIME | {"time_of_day", "clock", "uhrzeit", "heure", "hora", "ora", "hour"}
_DATE = {
    "date",
    "datetime",
    "date_time",
    "timestamp",
    "time_stamp",
    "datum",
    "fecha",
    "sample_date",
}
_PARTS = (
    {"year", "yyyy", "jahr", "année"},
    {"month", "monat", "mois"},
    {"day", "dd", "tag", "jour"},
    {"hour", "hh", "stunde"},
    {"minute", "min"},
    {"second", "sec", "sekunde"},
)
TIME_NAMES = frozenset(_CLOCK.union(_DATE, *_PARTS))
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


def time_columns(table: Table, reserved: Collection[str]) -> list[int]:
    """Return one column; a date and a time of day; or year, month, day and what follows."""
    if stated := table.settings.time.column:
        return [_stated_column(table, title) for title in stated]
    free = [
        i
        for i, title in enumerate(table.titles)
        if {title, name_and_unit(title)[0]}.isdisjoint(reserved)
    ]
    names = {i: folded(name_and_unit(table.titles[i])[0]) for i in free}

    def named(candidates: Container[str], *kinds: str) -> list[int]:
        return [i for i in free if names[i] in candidates and table.kind(i) in kinds]

    clock = named(_CLOCK, "clock")[:1]
    parts: list[int] = []
    for candidates in _PARTS:
        if not (found := named(candidates, "number", "text")):
            break
        parts.append(found[0])
    dated = named(_TIME | _DATE, "date") or named(_DATE, "number")
    numeric = (
        named({"time"}, "number")
        or named(_TIME, "number")
        or named({name for name in names.values() if _unit_in_name(name)}, "number")
    )
    if len(parts) >= 3 and not named(_TIME | _DATE, "date"):
        return parts + (clock if len(parts) == 3 else [])
    if not dated and not numeric:
        dated = [i for i in free if table.kind(i) == "date"]
    if len(dated) == 1:
        days = table.sampled(dated[0])
        clocks = [i for i in free if table.kind(i) == "clock"]
        if not clock and len(clocks) == 1 and len(set(days)) < len(days):
            clock = clocks
        return dated + (clock or named(_CLOCK - {"t"}, "number")[:1])
    if not dated and clock and (days_counted := named({"day", "days"}, "number")):
        return [days_counted[0], *clock]
    single = dated or numeric or clock or named(_TIME | _DATE, "", "text")
    if len(single) == 1:
        return single
    if free and not table.sample:
        # A log that has only just begun has no rows, and no time to tell its column by.
        return free[:1]
    raise _which_column(table, single)


def check_single_time(table: Table, time: Collection[int], used: Collection[int]) -> None:
    """Refuse tables that stand side by side, each with its own times."""
    if table.settings.time.column or not used:
        return
    for index in range(max(min(used), max(time)) + 1, max(used)):
        differs = all(table.sampled(index) != table.sampled(own) for own in time)
        if index not in used and differs and _holds_times(table, index):
            raise InputError(
                f"{table.source}: the columns after {shown(table.title(index))} may have their "
                f"times there, and not in {shown(table.title(min(time)))}. If so, save them as a "
                "file of their own. If not, set column under [time] in the plant file."
            )


def _holds_times(table: Table, index: int) -> bool:
    if table.kind(index) != "number" or not re.match("time(_|$)", folded(table.titles[index])):
        return table.kind(index) == "date"
    steps = np.diff([float(_leading_digits(cell)) for cell in table.sampled(index)])
    return bool((steps >= 0).all() and steps.any())


def _stated_column(table: Table, title: str | int) -> int:
    index = find_column(table.titles, title, table.source)
    if index is None:
        raise InputError(
            f"{table.source} has no column {title}, which the plant file names as its time."
            f"{did_you_mean(str(title), table.titles)} Where files differ, give each its own "
            '[files."NAME".time] table.'
        )
    return index


def _which_column(table: Table, candidates: Sequence[int]) -> InputError:
    titles = listing(shown(table.titles[i]) for i in candidates or range(len(table.titles)))
    problem = f"could take its time from {titles}" if candidates else f"has no time among {titles}"
    return InputError(
        f"{table.source} {problem}. Name one column time, or set column under [time] in the "
        "plant file."
    )


def _unit_in_name(name: str) -> str:
    """Return the unit in a folded name such as time_h, t_min or days."""
    stem, _, unit = name.rpartition("_")
    is_time = stem in _TIME or (not stem and len(unit) > 2 and unit not in ("min", "sec"))
    return unit if is_time and calendar.is_common_time_unit(unit) else ""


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
    if settings.unit or (name not in _DATE and (unit or _unit_in_name(name) or not time_unit)):
        return "number"
    top = np.array([float(_leading_digits(cell)) for cell in table.sampled(index)])
    for layout, (low, high) in _DATE_RANGES.items():
        if low <= np.median(top) <= high and top[top > 0].min() >= low:
            in_days = time_unit is not None and calendar.seconds_in(time_unit) >= 86400
            if name in _DATE or in_days or layout.startswith("unix"):
                return layout
            raise InputError(
                f"{cells.place(0)}: {top[0]:.0f} could be a date or an elapsed time. Set format = "
                f'"{layout}" or format = "number" under [time] in the plant file.'
            )
    return "number"


def _leading_digits(cell: str) -> str:
    match = re.match(r"\d+(?:\.\d+e[-+]\d+)?", cell)
    return match[0] if match else "0"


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
    unit = table.settings.time.unit or table.unit(index) or _unit_in_name(name)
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
    is_hour = folded(name_and_unit(cells.title)[0]) in _PARTS[3]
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
