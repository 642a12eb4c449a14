"""Finding which of a table's columns hold its time."""

import re
from collections.abc import Collection, Container, Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError, did_you_mean, listing
from . import calendar
from .names import find_column, folded, name_and_unit, shown
from .table import Table

_TIME = {"time", "t", "elapsed", "elapsed_time", "zeit", "temps", "tiempo", "tempo", "tijd"}
_CLOCK = _TIME | {"time_of_day", "clock", "uhrzeit", "heure", "hora", "ora", "hour"}
DATE_NAMES = {
    "date",
    "datetime",
    "date_time",
    "timestamp",
    "time_stamp",
    "datum",
    "fecha",
    "sample_date",
}
PART_NAMES = (
    {"year", "yyyy", "jahr", "année"},
    {"month", "monat", "mois"},
    {"day", "dd", "tag", "jour"},
    {"hour", "hh", "stunde"},
    {"minute", "min"},
    {"second", "sec", "sekunde"},
)
TIME_NAMES = frozenset(_CLOCK.union(DATE_NAMES, *PART_NAMES))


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
    for candidates in PART_NAMES:
        if not (found := named(candidates, "number", "text")):
            break
        parts.append(found[0])
    dated = named(_TIME | DATE_NAMES, "date") or named(DATE_NAMES, "number")
    numeric = (
        named({"time"}, "number")
        or named(_TIME, "number")
        or named({name for name in names.values() if unit_in_name(name)}, "number")
    )
    if len(parts) >= 3 and not named(_TIME | DATE_NAMES, "date"):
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
    single = dated or numeric or clock or named(_TIME | DATE_NAMES, "", "text")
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
    steps = np.diff(rough_numbers(table, index))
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


def unit_in_name(name: str) -> str:
    """Return the unit in a folded name such as time_h, t_min or days."""
    stem, _, unit = name.rpartition("_")
    is_time = stem in _TIME or (not stem and len(unit) > 2 and unit not in ("min", "sec"))
    return unit if is_time and calendar.is_common_time_unit(unit) else ""


def rough_numbers(table: Table, index: int) -> Array:
    """Return the size of the numbers at the top of a column, whatever their decimal mark."""
    matches = (re.match(r"\d+(?:\.\d+e[-+]\d+)?", cell) for cell in table.sampled(index))
    return np.array([float(match[0]) if match else 0 for match in matches])
