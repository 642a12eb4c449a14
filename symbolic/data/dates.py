"""Text to dates and clock times.

A column has few shapes, such as "00/00/0000 0:00". Each shape is matched once, and the digits of
all its cells are then read by position, so millions of rows take seconds.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .calendar import Moments
from .names import shown
from .table import Cells

Integers = NDArray[np.int64]

_CLOCK = (
    r"(?P<hour>00?)(?:[:.h]?(?P<minute>00)(?:[:.]?(?P<second>00)(?:[.,](?P<fraction>0+))?)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r" ?(?P<zone>[a-z]{1,4})?(?:(?P<sign>[-+])(?P<east>00?)(?::?(?P<east_minutes>00))?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[a-z]{2}\.?, )?"
_DATES = (
    r"(?P<year>0000)[-/. ](?P<month>00?)[-/. ](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<first>00?)(?P<mark>[-/. ]) ?(?P<middle>00?)[-/. ] ?(?P<last>0000|00)",
    r"(?P<year>0000)[-/. ](?P<name>[a-z]{3,10})\.?[-/. ](?P<day>00?)",
    r"(?P<day>00?)(?:st|nd|rd|th)?[-/. ]{0,2}(?P<name>[a-z]{3,10})[-/., ]{0,2}(?P<year>0000|00)",
    r"(?P<name>[a-z]{3,10})\.?[-/ ](?P<day>00?)(?:st|nd|rd|th)?[-/, ] ?(?P<year>0000|00)",
)
_FORMS = [re.compile(rf"{_WEEKDAY}{date}(?:(?:t|,? +|[_:]){_CLOCK}{_ZONE})?") for date in _DATES]
_DURATION = re.compile(
    r"(?:(?P<day>0+) days?,? )?(?P<hour>0{1,7}):(?P<minute>00)"
    r"(?::(?P<second>00)(?:[.,](?P<fraction>0+))?)? ?(?:(?P<half>[ap])\.?m\.?)?"
)
# The beginnings of the months in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    *(
        "jan ene gen",
        "feb fev",
        "mar mrz mrt maa",
        "apr avr abr",
        "may mai mei mag",
        "jun juin giu",
    ),
    *("jul juil lug", "aug aou ago", "sep set", "oct okt ott", "nov", "dec dez dic"),
)
# Hours east of Greenwich. Abbreviations that stand for several zones, such as CST, are refused.
_ZONES = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **{"west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3},
    **{"edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_LONGEST = 48
_BLOCK = 2**17


@dataclass(frozen=True)
class Dates:
    """Moments as the clock showed them, and minutes east of Greenwich where the text says."""

    shown: Moments
    offsets: Integers | None = None
    order: str | None = None


def parse_dates(cells: Cells, layout: str | None) -> Dates:
    """Read dates in a named order, by a strptime format, or as the cells allow."""
    if layout and "%" in layout:
        return _by_format(cells, layout)
    count = len(cells)
    parts, clock = np.zeros((3, count), np.int16), np.zeros(count, np.int64)
    offsets = np.zeros(count, np.int64)
    unordered, zoned = np.zeros(count, bool), np.zeros(count, bool)
    marks = set()
    for rows, shape, digits in _shapes(cells):
        match = next(filter(None, (form.fullmatch(shape) for form in _FORMS)), None)
        if match is None or match["zone"] not in (None, *_ZONES):
            raise _unreadable(cells, rows[0])
        fields, words = _fields(match, digits), match.groupdict()
        if words.get("name"):
            fields["month"] = np.full(len(rows), _month(match["name"]))
        if "first" in fields:
            unordered[rows] = True
            marks.add(match["mark"])
        keys = ("first", "middle", "last") if "first" in fields else ("year", "month", "day")
        parts[:, rows] = [fields[key] for key in keys]
        clock[rows] = _clock(fields | {"day": 0 * rows}, match["half"], cells, rows, hours=24)
        if match["zone"] or match["sign"]:
            zoned[rows] = True
            east = 60 * fields.get("east", 0) + fields.get("east_minutes", 0)
            named = 0 if match["sign"] else 60 * _ZONES[match["zone"]]
            offsets[rows] = named + (-east if match["sign"] == "-" else east)
    if zoned.any() and not zoned.all():
        raise InputError(
            f"{cells.place(zoned.argmin())}: {shown(cells.text[zoned.argmin()])} has no time "
            "zone, although other rows have one. Write all times in one way."
        )
    order = None
    if unordered.any():
        order = (
            layout
            if layout in _ORDERS
            else _order(cells.rows(unordered), parts[:, unordered], marks)
        )
        parts[:, unordered] = parts[list(_ORDERS[order])][:, unordered]
    year, month, day = parts.astype(np.int64)
    days = checked_days(year, month, day, cells)
    if unordered.any() and not unordered.all():
        _check_half_converted(cells, days, np.where(unordered, days, _days(year, day, month)))
    return Dates(days + clock.astype("timedelta64[us]"), offsets if zoned.any() else None, order)


def _check_half_converted(cells: Cells, days: Moments, swapped: Moments) -> None:
    """A spreadsheet of another country swaps day and month where it can, and leaves the rest."""

    def is_sorted(moments: Moments) -> bool:
        return bool((moments[1:] >= moments[:-1]).all() or (moments[1:] <= moments[:-1]).all())

    if is_sorted(swapped) and not is_sorted(days):
        row = (days != swapped).argmax()
        raise InputError(
            f"{cells.place(row)}: {shown(cells.text[row])} seems to have day and month swapped, as "
            "when a spreadsheet converts only some of the dates. Use the original export, or "
            "import it again with the right order of day and month."
        )


def parse_clock(cells: Cells) -> NDArray[np.timedelta64]:
    """Read times of day or durations, such as 6:30, 06:30:15.5, 6:30 PM and 130:00."""
    total = np.zeros(len(cells), np.int64)
    for rows, shape, digits in _shapes(cells):
        if not (match := _DURATION.fullmatch(shape)):
            raise _unreadable(cells, rows[0])
        total[rows] = _clock(_fields(match, digits), match["half"], cells, rows, hours=10**7)
    return total.astype("timedelta64[us]")


def checked_days(year: Integers, month: Integers, day: Integers, cells: Cells) -> Moments:
    days = _days(year, month, day)
    if np.isnat(days).any():
        row = np.isnat(days).argmax()
        raise InputError(
            f"{cells.place(row)}: there is no day {day[row]} of month {month[row]} in year "
            f"{year[row]}. Correct the cell, or check format under [time] in the plant file."
        )
    return days.astype("datetime64[us]")


def month_numbers(cells: Cells) -> Integers:
    """Read months given by name. An unknown name gives 0."""
    names, which = np.unique(cells.text, return_inverse=True)
    return np.array([_month(_plain(name)) for name in names], np.int64)[which]


def _shapes(cells: Cells) -> Iterator[tuple[Integers, str, NDArray[np.uint32]]]:
    """Yield the rows that share a shape, the shape, and their characters less the code of 0."""
    for start in range(0, len(cells), _BLOCK):
        text = cells.text[start : start + _BLOCK]
        width = min(int(np.strings.str_len(text).max()), _LONGEST) + 1
        codes = text.astype(f"U{width}").view(np.uint32).reshape(len(text), width)
        digits = codes - ord("0")
        shapes = np.where(digits < 10, np.uint32(ord("0")), codes).view(f"U{width}")[:, 0]
        remaining = np.arange(len(text))
        while len(remaining):
            same = shapes[remaining] == shapes[remaining[0]]
            rows, remaining = remaining[same], remaining[~same]
            yield start + rows, _plain(str(shapes[rows[0]])), digits[rows]


def _plain(text: str) -> str:
    """Return lower case without accents or odd spaces, character for character."""
    return "".join(unicodedata.normalize("NFKD", letter)[0].lower()[0] for letter in text)


def _fields(match: re.Match[str], digits: NDArray[np.uint32]) -> dict[str, Integers]:
    fields = {}
    for name, text in match.groupdict().items():
        if text and not text.strip("0"):
            start = match.start(name)
            width, top = (
                (min(len(text), 6), 5) if name == "fraction" else (len(text), len(text) - 1)
            )
            fields[name] = digits[:, start : start + width] @ 10 ** (top - np.arange(width))
    return fields


def _clock(
    fields: Mapping[str, Integers], half: str | None, cells: Cells, rows: Integers, hours: int
) -> Integers:
    day, hour, minute, second, fraction = (
        fields.get(name, 0 * rows) for name in ("day", "hour", "minute", "second", "fraction")
    )
    wrong = (hour > (12 if half else hours)) | (minute > 59) | (second > 60)
    if wrong.any():
        raise _unreadable(cells, rows[wrong.argmax()])
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    return (((day * 24 + hour) * 60 + minute) * 60 + second) * 1_000_000 + fraction


def _month(name: str) -> int:
    found = (i for i, starts in enumerate(_MONTHS, 1) if name.startswith(tuple(starts.split())))
    return next(found, 0)


def _days(year: Integers, month: Integers, day: Integers) -> Moments:
    """Return dates, with NaT for those that do not exist."""
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(exists & (year > 1000) & (year < 9000), days, np.datetime64("NaT"))


def _order(cells: Cells, parts: NDArray[np.int16], marks: set[str]) -> str:
    """Return the one order of day, month and year that fits all rows."""
    readings = {name: _days(*parts[list(at)].astype(np.int64)) for name, at in _ORDERS.items()}
    if marks == {"."} and not np.isnat(readings["day-first"]).any():
        # No country writes the month first with dots.
        del readings["month-first"]
    fitting = {name: days for name, days in readings.items() if not np.isnat(days).any()}
    if not fitting:
        return min(readings, key=lambda name: np.isnat(readings[name]).sum())
    if "year-first" in fitting and len(fitting) > 1:
        # With two-digit years, taking days for years stretches a month over decades.
        spans = {name: np.ptp(days.astype(np.int64)) + 1 for name, days in fitting.items()}
        others = min(span for name, span in spans.items() if name != "year-first")
        if spans["year-first"] > 10 * others or (marks != {"-"} and spans["year-first"] >= others):
            del fitting["year-first"]
        elif others > 10 * spans["year-first"]:
            return "year-first"
    (name, days), *rest = fitting.items()
    for other_name, other in rest:
        if (differing := days != other).any():
            row = differing.argmax()
            raise InputError(
                f"{cells.place(row)}: {shown(cells.text[row])} could be {days[row]} or "
                f"{other[row]}, and no other date in the file settles it. Set format = "
                f'"{name}" or format = "{other_name}" under [time] in the plant file.'
            )
    return name


def _by_format(cells: Cells, layout: str) -> Dates:
    moments = []
    for row, text in enumerate(cells.text.tolist()):
        with suppress(ValueError, re.error):
            moments.append(datetime.strptime(text, layout))
            continue
        raise InputError(
            f"{cells.place(row)}: {shown(text)} does not fit the plant file's format {layout}."
        )
    plain = np.array([moment.replace(tzinfo=None) for moment in moments], "datetime64[us]")
    offsets = [
        offset.total_seconds() // 60 for m in moments if (offset := m.utcoffset()) is not None
    ]
    return Dates(plain, np.array(offsets, np.int64) if offsets else None)


def _unreadable(cells: Cells, row: int) -> InputError:
    return InputError(
        f"{cells.place(row)}: {shown(cells.text[row])} is not a time that symobs can read. Correct "
        'the cell, or describe it under [time] in the plant file, as in format = "%d.%m.%Y %H:%M".'
    )
