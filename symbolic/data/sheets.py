"""Tables whose cells have types: workbooks and pandas DataFrames."""

import math
import numbers
import re
import zipfile
from collections.abc import Collection, Sequence
from datetime import date, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, did_you_mean, listing
from . import calendar, limits
from .names import cleaned
from .plant import FileSettings
from .table import HEAD_ROWS, TEXT, Cells, Header, Table, find_header, no_header

if TYPE_CHECKING:
    import pandas as pd

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_workbook(
    path: Path, source: str, settings: FileSettings, known: Collection[str]
) -> list[Table]:
    """Return the sheet that the settings name, or else every sheet that has records."""
    sheets = _sheets(path, source, settings.sheet)
    tables = []
    for name, rows in sheets.items():
        place = source if len(sheets) == 1 else f"{source}, sheet {name}"
        head = [[_as_text(cell) for cell in row] for row in rows[: 2 * HEAD_ROWS]]
        if header := find_header(head, known, settings, place):
            tables.append(_sheet_table(place, header, settings, head, rows))
    if not tables:
        raise no_header(source)
    best = max(tables, key=lambda table: (table.header.matches, len(table.sample)))
    chosen = [table for table in tables if table.header.matches > 1] or [best]
    if len(chosen) < len(sheets):
        unused = [name for name in sheets if f"{source}, sheet {name}" not in _sources(chosen)]
        best.notes.append(f"{source}: left out the sheets {listing(unused)}.")
    return chosen


def _sources(tables: Sequence[Table]) -> set[str]:
    return {table.source for table in tables}


def _sheets(path: Path, source: str, wanted: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(path, source)
        # Opened as a stream, so that the content decides the format and not the file's ending.
        with path.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        if wanted is not None and wanted not in book.sheet_names:
            raise InputError(
                f"{source} has no sheet named {wanted}. Its sheets are "
                f"{listing(book.sheet_names)}.{did_you_mean(wanted, book.sheet_names)}"
            )
        sheets = (book.get_sheet_by_name(n) for n in ([wanted] if wanted else book.sheet_names))
        return {s.name: s.to_python(skip_empty_area=False) for s in sheets if s.height}
    except (CalamineError, zipfile.BadZipFile, NotImplementedError) as error:
        raise InputError(
            f"{source} cannot be opened as a workbook ({error}). It may be damaged, protected by "
            "a password, or still being written."
        ) from error


def _check_size(path: Path, source: str) -> None:
    limits.check(source, path.stat().st_size, limits.WORKBOOK_BYTES, "bytes")
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        limits.check(source, unpacked, limits.WORKBOOK_BYTES, "bytes when unpacked")
        for member in members:
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
                with archive.open(member) as sheet:
                    corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
                if corner:
                    width = sum((c - 64) * 26**i for i, c in enumerate(reversed(corner[1])))
                    limits.check(source, width * int(corner[2]), limits.WORKBOOK_CELLS, "cells")


def _sheet_table(
    source: str,
    header: Header,
    settings: FileSettings,
    head: list[list[str]],
    rows: list[list[Any]],
) -> Table:
    body = rows[header.first :]
    lines = np.arange(len(body)) + header.first + 1

    def load(columns: Collection[int]) -> dict[int, Cells]:
        return {
            c: _mixed_cells(header.titles[c] or str(c + 1), source, lines, [r[c] for r in body])
            for c in columns
        }

    return Table(source, header, settings, head[header.first :], load, notes=list(header.notes))


def frame_table(frame: "pd.DataFrame", source: str, settings: FileSettings) -> Table:
    """Return a DataFrame as a table. An index that is named, or holds dates, is a column too."""
    if hasattr(frame.index, "to_timestamp"):
        frame = frame.to_timestamp()
    if any(frame.index.names) or frame.index.dtype.kind in "mM":
        name = frame.index.name or "time"
        if name not in frame.columns:
            names = name if frame.index.nlevels == 1 else None
            frame = frame.reset_index(names=names, allow_duplicates=True)
    limits.check(source, len(frame), limits.ROWS, "rows")
    titles = tuple(cleaned(str(title)) for title in frame.columns)
    header = Header(titles, ("",) * len(titles), 0, 0)
    sample = [
        [_as_text(cell) for cell in row]
        for row in frame.head(HEAD_ROWS).astype(object).itertuples(index=False)
    ]
    lines = np.arange(1, len(frame) + 1)

    def load(columns: Collection[int]) -> dict[int, Cells]:
        return {c: _series_cells(titles[c], source, lines, frame.iloc[:, c]) for c in columns}

    return Table(source, header, settings, sample, load)


def _series_cells(title: str, source: str, lines: np.ndarray, series: "pd.Series") -> Cells:
    text = np.zeros(len(series), TEXT)
    if series.dtype.kind in "biuf":
        return Cells(title, source, lines, text, series.to_numpy(np.float64, na_value=np.nan))
    if series.dtype.kind != "M":
        return _mixed_cells(title, source, lines, series.tolist())
    zone, filled = series.dt.tz, series.notna().to_numpy()
    moments = (series.dt.tz_convert(None) if zone else series).to_numpy("datetime64[us]")
    text[filled] = calendar.iso_texts(moments[filled], zone)
    return Cells(title, source, lines, text)


def _mixed_cells(title: str, source: str, lines: np.ndarray, cells: Sequence[Any]) -> Cells:
    typed = [isinstance(cell, float | numbers.Real) for cell in cells]
    pairs = list(zip(cells, typed, strict=True))
    values = np.array([cell if is_number else math.nan for cell, is_number in pairs], np.float64)
    text = np.array(["" if is_number else _as_text(cell) for cell, is_number in pairs], TEXT)
    return Cells(title, source, lines, text, values)


def _as_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or str(cell) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(cell, float):
        # With an exponent, so that it says nothing about the decimal mark of typed text.
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.16e}"
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)
