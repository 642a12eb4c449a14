"""Opening whatever holds records, and loading the rows that have a time."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..errors import InputError, counted, did_you_mean, listing
from ..files import PathLike
from .delimited import open_text
from .names import cleaned, shown
from .numbers import means_no_value
from .plant import Plant
from .sheets import WORKBOOK_MARKS, frame_table, open_workbook
from .table import Cells, Table, kind_of, unit_in

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "PathLike | pd.DataFrame"

_FOOTER_ROWS = 20


def open_tables(
    sources: Sequence[Source], plant: Plant, known: Collection[str], growing: bool = False
) -> list[Table]:
    """Read the header of each file, sheet or DataFrame."""
    names = [Path(s).name for s in sources if isinstance(s, str | os.PathLike)]
    tables = []
    for position, source in enumerate(sources, 1):
        if isinstance(source, str | os.PathLike):
            path = Path(source)
            name = path.name if names.count(path.name) == 1 else str(path)
            tables += _open_file(path, name, plant, known, growing)
        elif hasattr(source, "iloc") and hasattr(source, "columns"):
            name = "the DataFrame" if len(sources) == 1 else f"DataFrame {position}"
            tables.append(frame_table(source, name, plant.default))
        else:
            raise InputError(
                f"Records are paths or pandas DataFrames, one an argument, not a "
                f"{type(source).__name__}."
            )
    return tables


def _open_file(
    path: Path, name: str, plant: Plant, known: Collection[str], growing: bool
) -> list[Table]:
    settings = plant.settings_for(path.name)
    try:
        if not path.exists():
            beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
            raise InputError(f"There is no file {path}.{did_you_mean(path.name, beside[:2000])}")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file. Name each file of records.")
        with path.open("rb") as stream:
            is_workbook = stream.read(4) in WORKBOOK_MARKS
        if is_workbook:
            return open_workbook(path, name, settings, known)
        return [open_text(path, name, settings, known, growing)]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def load_records(table: Table, time: Sequence[int], others: Collection[int]) -> dict[int, Cells]:
    """Load columns without empty rows, comments, repeated headers and the totals at the foot."""
    columns = table.load({*time, *others})
    if len(time) == 2:
        _carry_dates_down(columns[time[0]], columns[time[1]], table)
    first = columns[time[0]]
    empty = np.logical_and.reduce([cells.blank for cells in columns.values()])
    untimed = np.logical_or.reduce([columns[index].blank for index in time])
    text = np.zeros(len(first), bool)
    # A time nearly always begins with a digit, so only the other cells need a closer look.
    for row in np.flatnonzero(((first.text < "0") | (first.text >= ":")) & (first.text != "")):
        cell = cleaned(first.text[row])
        untimed[row] |= means_no_value(cell)
        if is_header := cell.lstrip("#% ").strip('"') == first.title:
            _check_repeated_header(table, columns, time[0], int(row))
        is_units = unit_in(cell.strip('"')) == table.header.units[time[0]]
        text[row] = is_header or is_units or cell.startswith("#")
    text[_footer(first, empty | untimed | text)] = True
    for rows, what in ((text, "of text"), (untimed & ~empty & ~text, "without a time")):
        if rows.any():
            table.notes.append(
                f"{table.source}: left out {counted(rows.sum(), 'row')} {what} "
                f"(line {listing(first.lines[rows], limit=3)})."
            )
    kept = ~(empty | untimed | text)
    return columns if kept.all() else {i: cells.rows(kept) for i, cells in columns.items()}


def _carry_dates_down(dates: Cells, clock: Cells, table: Table) -> None:
    """Fill in a date that stands only on its day's first row, as in merged cells."""
    count = 0
    for row in np.flatnonzero(dates.blank[1:] & ~clock.blank[1:]) + 1:
        earlier, later = (_minutes(cell) for cell in clock.text[row - 1 : row + 1])
        if dates.text[row - 1] and earlier <= later:
            dates.text[row] = dates.text[row - 1]
            count += 1
    if count:
        table.notes.append(
            f"{table.source}: {counted(count, 'row')} without a date took that of the row above."
        )


def _minutes(clock: str) -> float:
    match = re.fullmatch(r"(\d+):(\d\d)[\d:.,]*", clock)
    return 60 * int(match[1]) + int(match[2]) if match else np.nan


def _check_repeated_header(table: Table, columns: Mapping[int, Cells], time: int, row: int) -> None:
    """Refuse a header further down under which the columns mean something else."""
    expected = {row: table.titles}
    under = [kind_of(cell) for cell in columns[time].text[row + 1 : row + 2]]
    if any(table.header.units) and under in ([""], ["text"]):
        expected[row + 1] = table.header.units
    for at, texts in expected.items():
        for index, cells in columns.items():
            found = cleaned(cells.text[at]).strip('"')
            if index != time and found and texts[index] not in (found, unit_in(found)):
                raise InputError(
                    f"{cells.place(at)}: a new header begins here, with {shown(found)} in place of "
                    f"{shown(texts[index])}. Save each part as a file of its own."
                )


def _footer(times: Cells, skipped: np.ndarray) -> list[int]:
    """Return the last rows whose time cell is a word, such as "Total" or "Exported by"."""
    rows = []
    for row in np.flatnonzero(~skipped)[: -_FOOTER_ROWS - 1 : -1]:
        cell = times.text[row]
        if kind_of(cell) != "text" or not re.match(r"[^\d]{3}|\d+ [^\W\d]{4,}\D*$", cell):
            break
        rows.append(row)
    return rows if len(rows) < np.count_nonzero(~skipped) else []
