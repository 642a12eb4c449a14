"""A table of any origin, and finding its header among title rows and rows of units."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..errors import InputError, counted
from . import calendar, limits
from .names import cleaned, folded, name_and_unit, unit_as_suffix
from .plant import FileSettings

TEXT = np.dtypes.StringDType()
Texts = np.ndarray
Row = Sequence[str]

# The header is looked for in this many rows, and as many rows under it are kept as a sample.
HEAD_ROWS = 300

_NUMBER = re.compile(r"[<>≤≥]?\s*[-+−]?[.,]?\d[\d.,'’ \u00a0\u202f]*(?:[eEdD][-+]?\d+)?")
_DATE = re.compile(
    r"(?:[^\W\d]+\.?,? )?"
    r"(?:\d{1,4}[-/. ] ?(?:\d{1,2}|[^\W\d]{3,9}\.?)[-/. ] ?\d{1,4}(?![\d,])"
    r"|[^\W\d]{3,9}\.? \d{1,2}(?:st|nd|rd|th)?,? \d{4}|\d{8}[T ]\d{2}|\d{2}[A-Za-z]{3}\d{4})"
)
_CLOCK = re.compile(r"(?:\d+ days?,? )?\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?")
_PLAINLY_A_UNIT = re.compile(r"°[CF]|^\W?%\W?$|[\w³]/(?:s|min|hr?|d|day|m?l|m3|m³)\W?$", re.I)
_LABEL_OF_UNITS = re.compile(r"(?:units?|einheit(?:en)?|unités?):?", re.I)


def kind_of(cell: str) -> str:
    """Return what a cell looks like: "date", "clock", "number", "text" or, if empty, ""."""
    if not cell:
        return ""
    if len(cell) < 64:
        if _DATE.match(cell) and not re.fullmatch(r"\d{1,3}(?:[. ]\d{3})+", cell):
            return "date"
        if _CLOCK.fullmatch(cell):
            return "clock"
        if _NUMBER.fullmatch(cell):
            return "number"
    return "text"


@dataclass(frozen=True)
class Cells:
    """One column. A cell that its source stores as a number is in ``numbers``, not in ``text``."""

    title: str
    source: str
    lines: NDArray[np.int64]
    text: Texts
    numbers: Array | None = None

    def __len__(self) -> int:
        return len(self.text)

    def rows(self, which: NDArray[np.bool_]) -> "Cells":
        numbers = None if self.numbers is None else self.numbers[which]
        return Cells(self.title, self.source, self.lines[which], self.text[which], numbers)

    @property
    def blank(self) -> NDArray[np.bool_]:
        empty: NDArray[np.bool_] = self.text == ""
        return empty if self.numbers is None else empty & np.isnan(self.numbers)

    def place(self, row: int | np.integer) -> str:
        return f"{self.source}, line {self.lines[row]}, column {self.title}"


@dataclass(frozen=True)
class Header:
    """Column titles with their units, and where the values begin."""

    titles: tuple[str, ...]
    # What the row of units says, if there is one.
    units: tuple[str, ...]
    # The index of the first row of values.
    first: int
    # How many titles are names that were looked for.
    matches: int
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """A table whose header has been read. Only the columns that are asked for are loaded."""

    source: str
    header: Header
    settings: FileSettings
    sample: Sequence[Row]
    load: Callable[[Collection[int]], dict[int, Cells]]
    separator: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def titles(self) -> tuple[str, ...]:
        return self.header.titles

    def title(self, column: int) -> str:
        return self.titles[column] or f"number {column + 1}"

    def unit(self, column: int, name: str | None = None) -> str:
        """Return a column's unit. A title that is exactly a ``name``, such as x[1], has none."""
        title, in_row = self.titles[column], self.header.units[column]
        if _PLAINLY_A_UNIT.search(in_row):
            return in_row
        unit = (title != name and name_and_unit(title)[1]) or in_row
        return unit or (unit_as_suffix(title) if folded(title) != folded(name or "") else "")

    def sampled(self, column: int) -> list[str]:
        cells = (row[column].strip() for row in self.sample if column < len(row))
        return [cell for cell in cells if cell]

    def kind(self, column: int) -> str:
        """Return what most cells at the top of a column look like."""
        kinds = [kind_of(cell) for cell in self.sampled(column)]
        return max(("date", "clock", "number", "text"), key=kinds.count) if kinds else ""


def find_header(
    rows: Sequence[Row], known: Collection[str], settings: FileSettings, source: str
) -> Header | None:
    """Return the header among a table's first rows. ``known`` holds folded names to look for."""
    head = [[cleaned(cell) for cell in row[: limits.COLUMNS + 1]] for row in rows[:HEAD_ROWS]]
    if settings.header_row == 0:
        width = max(map(len, head), default=0)
        return Header(("",) * width, ("",) * width, 0, 0)
    if settings.header_row is None:
        index = _likeliest_row(head, known)
    else:
        index = settings.header_row - 1 if settings.header_row <= len(head) else None
    if index is None:
        return None
    titles = _without_comment_mark(head[index])
    limits.check(source, len(rows[index]), limits.COLUMNS, "columns")
    first = index + 1
    while first < len(head) and not _holds_values(head[first]):
        first += 1
    unit_row = _row_of_units(head, index, first)
    under = [*_without_comment_mark(unit_row or ()), *[""] * len(titles)][: len(titles)]
    units = [unit_in(cell) for cell in under]
    skipped = sum(any(row) for row in head[:first]) - 1 - (unit_row is not None)
    notes = [f"{source}: left out {counted(skipped, 'line')} of text around the header."]
    return Header(
        tuple(titles), tuple(units), first, _matches(titles, known), tuple(notes if skipped else ())
    )


def no_header(source: str) -> InputError:
    return InputError(
        f"{source} has no row of column names above rows of values in its first {HEAD_ROWS} "
        "lines. It needs a column of times and at least one of values. Under [file] in the plant "
        "file, separator and header_row say how it is laid out; with header_row = 0, columns are "
        "chosen by position."
    )


def _likeliest_row(head: Sequence[Row], known: Collection[str]) -> int | None:
    def rank(index: int) -> tuple[int, int, int, int]:
        matches = _matches(head[index], known)
        return (matches if matches > 1 else 0, sum(map(bool, head[index])), matches, -index)

    candidates = [i for i, row in enumerate(head) if len(row) > 1 and _is_text(row)]
    return max(candidates, key=rank, default=None)


def _is_text(row: Row) -> bool:
    kinds = [kind_of(cell) for cell in row if cell]
    return "date" not in kinds and 2 * kinds.count("text") > len(kinds) - (len(kinds) > 2)


def _matches(row: Row, known: Collection[str]) -> int:
    titles = {cell for cell in _without_comment_mark(row) if cell}
    return sum(folded(t) in known or folded(name_and_unit(t)[0]) in known for t in titles)


def _without_comment_mark(row: Row) -> list[str]:
    return [re.sub(r"^[#%]+ ?(?=.)", "", row[0]), *row[1:]] if row else []


def _holds_values(row: Row) -> bool:
    filled = [cell for cell in row if cell]
    # A comment begins with #, and so does a spreadsheet's error.
    if not filled or re.match(r"#(?![A-Z/0]+[!?]?$)", filled[0]):
        return False
    # A lone 1 after the first cell is the unit of a ratio.
    return kind_of(filled[0]) != "text" or any(kind_of(c) != "text" and c != "1" for c in filled)


def unit_in(cell: str) -> str:
    """Return the unit that a cell in a row of units gives."""
    unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip()
    return "" if _LABEL_OF_UNITS.fullmatch(unit) else unit


def _row_of_units(head: Sequence[Row], header: int, first: int) -> Row | None:
    """Return the row next to the header that plainly has units, or else the first that may."""
    titles, under = head[header], head[header + 1 : first]
    possible = [row for row in under if _could_be_units(row, titles)]
    for row in (*under, *head[max(header - 1, 0) : header]):
        fits = row in possible or (len(row) == len(titles) and _begins_like_units(row))
        if fits and any(map(_PLAINLY_A_UNIT.search, row[1:])):
            return row
    return possible[0] if possible else None


def _begins_like_units(row: Row) -> bool:
    """Tell "h, L/d" from a line of a preamble, such as "Temperature, 35 °C"."""
    first = unit_in(row[0].lstrip("#% "))
    is_of_time = not first or calendar.is_common_time_unit(first) or "yy" in first.lower()
    return is_of_time and not any(re.match(r"[\d.,]+ ?[^/]|\S+ \S+ ", cell) for cell in row[1:])


def _could_be_units(row: Row, titles: Row) -> bool:
    filled = [cell for cell in row if cell]
    if not filled or list(row) == list(titles) or all(set(c) <= set("-=_") for c in filled):
        return False
    if row[0].startswith("#") and not (titles[0].startswith("#") and len(row) == len(titles)):
        return False
    phrases = any(re.fullmatch(r"[^\W\d]{4,}( [^\W\d]{4,})+", cell) for cell in filled)
    return not phrases or any("/" in cell for cell in filled)
