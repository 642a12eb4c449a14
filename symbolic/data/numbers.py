"""Cells to numbers: decimal marks, spellings of "no value", and laboratory limits."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .names import shown
from .table import Cells, Table, Texts

# Spellings of "no value": in general use, from laboratories, from historians and from programs.
_NO_VALUE = re.compile(
    r"[-–—−#*?./x]*|<?-?n[./]?a[nt.]?>?|\(?(?:null|none|nil|blank|missing|unknown|void)\)?|\\n"
    r"|n[./]?[bdm]\.?|k\.a\.|bdl|< ?(?:lod|loq|m?dl)|not (?:measured|available|detected)"
    r"|no (?:sample|data|result)|bad(?: input)?|i/o timeout|comm fail|shutdown|pt created"
    r"|calc failed|err(?:or)?|#n/?[av]|#\w+(?:/0)?[!?]|-?1\.#(?:qnan|ind|inf)",
    re.IGNORECASE,
)
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
# A number under each decimal mark, with the other mark allowed between thousands.
_FORMS = {
    ".": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
_OTHER = {".": ",", ",": "."}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_BLOCK = 4096


@dataclass
class Parsed:
    """A column's numbers. A cell such as "<0.05" has its limit in ``values``."""

    values: Array
    below: list[int] = field(default_factory=list)
    above: list[int] = field(default_factory=list)
    # How often each spelling of "no value" was met.
    missing: Counter[str] = field(default_factory=Counter)


def means_no_value(cell: str) -> bool:
    return _NO_VALUE.fullmatch(cell) is not None


def parse_numbers(cells: Cells, table: Table, unit: str = "") -> Parsed:
    """Return a column's numbers. A cell may repeat the column's ``unit`` after its number."""
    mark = table.settings.decimal or _decimal_mark(cells, table)
    reader = _Reader(cells, mark, unit, table.settings.missing)
    for start in range(0, len(cells), _BLOCK):
        reader.read(slice(start, start + _BLOCK))
    values = reader.parsed.values
    if cells.numbers is not None:
        np.copyto(values, cells.numbers, where=cells.text == "")
    codes = [code for code in table.settings.missing if not isinstance(code, str)]
    for code in (math.inf, -math.inf, *codes):
        if count := np.count_nonzero(values == code):
            reader.parsed.missing[f"{code:g}"] += int(count)
            values[values == code] = np.nan
    return reader.parsed


class _Reader:
    def __init__(self, cells: Cells, mark: str, unit: str, missing: Iterable[str | float]) -> None:
        self.cells, self.mark, self.unit = cells, mark, unit
        self.stated = {word.strip().casefold() for word in missing if isinstance(word, str)}
        self.parsed = Parsed(np.full(len(cells), np.nan))

    def read(self, block: slice) -> None:
        text = self.cells.text[block]
        rows = np.flatnonzero(text != "")
        if not self.stated and not _contain(text, _OTHER[self.mark]).any():
            plain = text[rows] if self.mark == "." else np.strings.replace(text[rows], ",", ".")
            # Python would take 1_0 for ten.
            with suppress(ValueError):
                if not _contain(plain, "_").any():
                    self.parsed.values[block.start + rows] = plain.astype(np.float64)
                    return
        for row, cell in zip((block.start + rows).tolist(), text[rows].tolist(), strict=True):
            self.parsed.values[row] = self._number(cell, row)

    def _number(self, cell: str, row: int) -> float:
        word = cell.casefold()
        if word in self.stated or means_no_value(word):
            self.parsed.missing[cell] += 1
            return math.nan
        if word in _SWITCH or word.lstrip("+-") in ("inf", "infinity"):
            return _SWITCH.get(word, math.inf)
        digits = _bare(cell.removesuffix(self.unit).rstrip())
        if not _FORMS[self.mark].fullmatch(digits):
            raise self._unreadable(cell, digits, row)
        if cell[0] in "<≤>≥":
            (self.parsed.below if cell[0] in "<≤" else self.parsed.above).append(row)
        digits = digits.replace(_OTHER[self.mark], "").replace(",", ".")
        return float(digits.lower().replace("d", "e"))

    def _unreadable(self, cell: str, digits: str, row: int) -> InputError:
        start = f"{self.cells.place(row)}: {shown(cell)}"
        if _FORMS[_OTHER[self.mark]].fullmatch(digits):
            return InputError(
                f'{start} does not fit the decimal mark "{self.mark}" of the other numbers. '
                "Correct the cell, or set decimal under [file] in the plant file."
            )
        return InputError(
            f"{start} is not a number. Correct the cell; a unit belongs in the header. If it "
            "means that there is no value, add it to missing = [...] under [file] in the plant "
            "file."
        )


def _bare(cell: str) -> str:
    """Strip a limit's sign, a spreadsheet's guards, and spaces or ticks between thousands."""
    digits = cell.lstrip("<>≤≥= '\"").rstrip('"').replace("−", "-")
    digits = digits.translate(_FULL_WIDTH)
    if re.fullmatch(r"[-+]?\d{1,3}(?:[ '’\u00a0\u202f\u2009]\d{3})+(?:[.,]\d*)?", digits):
        return re.sub(r"[^-+\d.,]", "", digits)
    return digits


def _contain(text: Texts, mark: str) -> np.ndarray:
    found: np.ndarray = np.strings.find(text, mark) >= 0
    return found


def _decimal_mark(cells: Cells, table: Table) -> str:
    """Decide from the column's own cells, then from the rest of the file, and never guess."""
    # Only where commas do not separate cells, and mostly with semicolons, is 1.234 a thousand.
    commas = _contain(cells.text, ",")
    doubtful = commas if table.separator == "," else commas | _contain(cells.text, ".")
    if not doubtful.any():
        return "."
    if own := next(_evidence(cells.text[commas | _contain(cells.text, ".")]), None):
        return own
    others = set(_evidence(cell.strip() for row in table.sample for cell in row))
    if len(others) == 1:
        return others.pop()
    if not commas.any() and table.separator != ";" and not others:
        return "."
    for row in np.flatnonzero(doubtful):
        cell = str(cells.text[row])
        if _FORMS["."].fullmatch(digits := _bare(cell)):
            raise InputError(
                f"{cells.place(row)}: {shown(cell)} could be {re.sub('[.,]', '', digits)} or "
                f"{digits.replace(',', '.')}, and no other number in the file settles it. Set "
                'decimal = "," or decimal = "." under [file] in the plant file.'
            )
    return "."


def _evidence(cells: Iterable[str]) -> Iterator[str]:
    """Yield the decimal mark of each cell that can be read in one way only."""
    for cell in cells:
        if len(cell) < 64 and not re.fullmatch(r"-?\d\.\d{16}e[-+]\d+", cell):
            digits = _bare(cell)
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(digits)]
            if len(fitting) == 1:
                yield fitting[0]
