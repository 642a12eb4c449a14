"""CSV, TSV and other text tables, read in blocks."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from ..errors import InputError, counted
from . import limits
from .encodings import encoding_of
from .names import shown
from .plant import FileSettings
from .table import HEAD_ROWS, TEXT, Cells, Header, Row, Table, find_header, kind_of, no_header

_SPACES = " "
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", _SPACES: "spaces"}
_HEAD_BYTES = 2**20
# Small, because the garbage collector walks every row that is alive.
_BLOCK_ROWS = 2000
# Between spaces: a quoted text, a date with its clock time, or a word with its bracketed unit.
_WORD = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M\b)?|[^\s(\[]\S*(?: [(\[][^)\]]*[)\]])?|\S+)'
)


def open_text(
    path: Path, source: str, settings: FileSettings, known: Collection[str], growing: bool
) -> Table:
    """Read the header of a text file. If it is ``growing``, an unfinished line is left out."""
    size = path.stat().st_size
    limits.check(source, size, limits.TEXT_BYTES, "bytes")
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    encoding, guessed = settings.encoding, False
    if encoding is None:
        encoding, guessed = encoding_of(head, known, source)
    if size > limits.ROWS:
        limits.check(source, _count_lines(path), limits.ROWS, "lines")
    try:
        lines = re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", head.decode(encoding, "replace"))
    except UnicodeError as error:
        raise InputError(f"{source} is not in the encoding {encoding}: {error}.") from error
    if not "".join(lines).strip():
        raise InputError(f"{source} is empty.")
    if size > len(head) or (growing and not lines[-1].endswith(("\n", "\r"))):
        lines.pop()
    separator, header, rows = _layout(lines[: 2 * HEAD_ROWS], known, settings, source)
    sample = [row for row in rows[header.first :] if any(row)]
    notes = list(header.notes)
    if _has_row_names(header, sample, settings):
        header = replace(header, titles=("", *header.titles), units=("", *header.units))
        notes.append(f"{source}: left out the first field of each row, which has no title.")
    if guessed:
        notes.append(
            f"{source} is not UTF-8 and was read as {encoding}. If names look wrong, set "
            "encoding under [file] in the plant file."
        )
    body = _Body(path, source, encoding, separator, header, settings, growing, notes)
    return Table(source, header, settings, sample, body.load, separator, notes)


def _count_lines(path: Path) -> int:
    count = 0
    with path.open("rb") as stream:
        while count <= limits.ROWS and (block := stream.read(2**22)):
            count += block.count(b"\n") or block.count(b"\r")
    return count


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator != _SPACES:
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return (_words(line) for line in lines)


def _words(line: str) -> list[str]:
    if line.startswith(("#", "%")):
        line = "#" + line.lstrip("#% \t")
    if re.search(r'["(\[:]', line):
        return [quoted or word for quoted, word in _WORD.findall(line)]
    return line.split()


def _layout(
    lines: Sequence[str], known: Collection[str], settings: FileSettings, source: str
) -> tuple[str, Header, list[list[str]]]:
    """Try each separator, and keep the one that gives the most convincing table."""
    layouts = []
    for separator in [settings.separator] if settings.separator else _SEPARATORS:
        if separator != _SPACES and not any(separator in line for line in lines):
            continue
        try:
            rows = list(_split(lines, separator))
        except csv.Error:
            continue
        header = find_header(rows, known, settings, source)
        if header is None:
            continue
        body = [row for row in rows[header.first :] if any(row)]
        if body and max(map(len, body)) < 2:
            continue
        fitting = np.mean([len(row) == len(header.titles) for row in body] or [True])
        # "Date Time,Gas flow" between spaces would seem to name a date and a time.
        is_torn = separator == _SPACES and any(re.match(r"[^(\[]*[,;|]", t) for t in header.titles)
        matches = header.matches if header.matches > 1 and not is_torn else 0
        rank = (matches, separator != _SPACES, round(fitting, 1), separator != ",")
        layouts.append((rank, separator, header, rows))
    if not layouts:
        raise no_header(source)
    return max(layouts, key=itemgetter(0))[1:]


def _has_row_names(header: Header, sample: Sequence[Row], settings: FileSettings) -> bool:
    """Whether each row begins with a label that has no title, as R's write.table makes them."""
    if settings.extra_field:
        return settings.extra_field == "first"
    if len(sample) < 2 or any(len(row) != len(header.titles) + 1 for row in sample):
        return False
    labels = [row[0].strip() for row in sample]
    if not any(row[-1].strip() for row in sample) or not any(
        labels == [str(start + i) for i in range(len(labels))] for start in (0, 1)
    ):
        return False
    # The counter might be the time itself, unless the next field is plainly the time.
    second = [row[1].strip() for row in sample]
    if all(kind_of(cell) == "date" for cell in second):
        return True
    try:
        steps = np.diff(np.array([cell.replace(",", ".") for cell in second], dtype=float))
    except ValueError:
        return False
    return bool(steps.min() > 0 and (labels[0] == "1" or np.allclose(steps, steps[0], rtol=1e-3)))


@dataclass
class _Body:
    """The rows under a header."""

    path: Path
    source: str
    encoding: str
    separator: str
    header: Header
    settings: FileSettings
    growing: bool
    notes: list[str]
    _line: int = 0
    _unfinished: bool = False
    _short_rows: int = 0
    _long_rows: int = 0

    def load(self, columns: Collection[int]) -> dict[int, Cells]:
        blocks: dict[int, list[np.ndarray]] = {c: [np.empty(0, TEXT)] for c in columns}
        line_numbers = [np.empty(0, np.int64)]
        for rows, numbers in self._blocks():
            line_numbers.append(numbers)
            for column, parts in blocks.items():
                parts.append(np.array([row[column].strip() for row in rows], dtype=TEXT))
        if self._short_rows:
            self._note(
                f"{counted(self._short_rows, 'row')} ended early; the rest was taken as empty"
            )
        if self._long_rows:
            self._note(
                f"left out what follows the last column in {counted(self._long_rows, 'row')}"
            )
        lines = np.concatenate(line_numbers)
        titles = self.header.titles
        return {
            c: Cells(titles[c] or str(c + 1), self.source, lines, np.concatenate(blocks.pop(c)))
            for c in list(blocks)
        }

    def _note(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}.")

    def _lines(self) -> Iterator[str]:
        with self.path.open(encoding=self.encoding, errors="replace", newline="") as stream:
            while lines := stream.readlines(2**18):
                if lines[-1].endswith(("\n", "\r")):
                    yield from lines
                    continue
                yield from lines[:-1]
                if last := lines[-1].strip("\x1a\x00"):
                    yield from self._last_line(last)
                # What a logger appends from here on would be the rest of that line.
                return

    def _last_line(self, line: str) -> Iterator[str]:
        if self.growing:
            self._note("its last line has no line end yet, so it is left for the next run")
        else:
            self._unfinished = True
            yield line

    def _blocks(self) -> Iterator[tuple[list[list[str]], np.ndarray]]:
        """Yield rows as wide as the header, with their line numbers."""
        reader = _split(self._lines(), self.separator)
        width = len(self.header.titles)
        try:
            self._numbered(list(islice(reader, self.header.first)), reader)
            while rows := list(islice(reader, _BLOCK_ROWS)):
                numbers = self._numbered(rows, reader)
                if set(map(len, rows)) != {width}:
                    rows = [self._fitted(row, n) for row, n in zip(rows, numbers, strict=True)]
                yield rows, numbers
        except csv.Error as error:
            raise InputError(
                f"{self.source} cannot be split into cells after line {self._line}: {error}. "
                "Look for a quotation mark that is never closed."
            ) from error

    def _numbered(self, rows: list[list[str]], reader: object) -> np.ndarray:
        first = self._line + 1
        self._line = getattr(reader, "line_num", self._line + len(rows))
        if self._line - first + 1 == len(rows):
            return np.arange(first, self._line + 1)
        numbers = []
        for row in rows:
            numbers.append(first)
            inner = [line for cell in row for line in re.split(r"\r\n?|\n", cell)[1:]]
            if any(self._is_row(line) for line in inner):
                raise InputError(
                    f"{self.source}, line {first}: a quotation mark is not closed, so the rows "
                    "after it would be lost. Close it or remove it."
                )
            first += 1 + len(inner)
        return np.array(numbers)

    def _is_row(self, line: str) -> bool:
        cells = line.split(self.separator)
        kinds = [kind_of(cell.strip()) for cell in cells]
        return len(cells) >= len(self.header.titles) and bool({"number", "date"} & set(kinds))

    def _fitted(self, row: list[str], line: int) -> list[str]:
        width = len(self.header.titles)
        if len(row) == width:
            return row
        if not any(cell.strip() for cell in row) or row[0].lstrip().startswith("#"):
            return [""] * width
        if len(row) > width:
            return self._trimmed(row, line)
        if self._unfinished and line == self._line and not self._short_rows:
            self._note(f"left out the last line, {shown(self.separator.join(row))}, as cut short")
            return [""] * width
        if self.separator == _SPACES and kind_of(row[0]) != "text" and len(row) > 1:
            raise InputError(
                f"{self.source}, line {line} has {counted(len(row), 'value')} for {width} columns, "
                "and spaces do not show which is missing. Write NA in each empty cell."
            )
        self._short_rows += kind_of(row[0].strip()) != "text"
        return row + [""] * (width - len(row))

    def _trimmed(self, row: list[str], line: int) -> list[str]:
        width = len(self.header.titles)
        extra = [cell.strip() for cell in row[width:] if cell.strip()]
        is_prose = self.separator == _SPACES and kind_of(row[0]) == "text"
        if not (self.settings.extra_field or is_prose) and "number" in map(kind_of, extra):
            raise InputError(
                f"{self.source}, line {line} has {len(row)} fields between "
                f"{_SEPARATORS.get(self.separator, 'separators')}, but the header has {width}, so "
                "the values may be under the wrong names. A number with a comma in it needs "
                'quotes. If the field without a name does not matter, set extra_field = "first" '
                'or "last" under [file] in the plant file.'
            )
        self._long_rows += bool(extra)
        return row[:width]
