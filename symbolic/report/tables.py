"""Fitting tables to a width: narrow the text columns first, then continue in a second table."""

import math
import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from ..analysis.derivation import Prose, Table
from ..errors import InputError
from .breaking import Piece, pieces
from .contents import parts_of
from .printer import Printer
from .text import number_text, text_width, word_parts

# Text, and the pieces of expressions.
Run = list[str | list[Piece]]

GUTTER = 1.25
# In em. Within a sentence, mathematics is cut into pieces that fit a telephone.
INLINE_WIDTH = 15.0
COMFORTABLE = 7.0
_NUMBER = re.compile(r"[-−–+]?[\d.,]*(×10\S+)?( ?%)?")


class Column(NamedTuple):
    """A header and its cells, with the least and the natural width in em."""

    cells: list[Run]
    least: float
    natural: float
    numeric: bool


def run_of(content: Prose | sp.Basic | float, printer: Printer) -> Run:
    return [
        pieces(part, printer, INLINE_WIDTH)
        if isinstance(part, sp.Basic | sp.MatrixBase)
        else _text(part)
        for part in parts_of(content)
    ]


def _text(part: object) -> str:
    if isinstance(part, bool):
        return "yes" if part else "no"
    if isinstance(part, numbers.Real) and not isinstance(part, numbers.Integral):
        return number_text(float(part))
    return "" if part is None else str(part)


def columns_of(table: Table, printer: Printer) -> list[Column]:
    rows = [table.header, *table.rows]
    if len(set(map(len, rows))) > 1:
        raise InputError(
            f"Each row of the table with the header {table.header} needs one cell a column."
        )
    columns = []
    for contents in zip(*rows, strict=True):
        cells = [run_of(content, printer) for content in contents]
        widths = [_widths(cell, bold=index == 0) for index, cell in enumerate(cells)]
        least, natural = map(max, zip(*widths, strict=True))
        # A long header may wrap over short cells.
        body = max((whole for _, whole in widths[1:]), default=0.0)
        natural = max(body, least, min(natural, COMFORTABLE + 2))
        columns.append(Column(cells, least, natural, all(map(_is_number, contents[1:]))))
    return columns


def _is_number(content: object) -> bool:
    return isinstance(content, numbers.Real | sp.Number) or bool(
        isinstance(content, str) and _NUMBER.fullmatch(content)
    )


def _widths(run: Run, *, bold: bool) -> tuple[float, float]:
    """Return the width of the widest thing that cannot be broken, and that of the whole."""
    units, whole = [0.0], 0.0
    for part in run:
        if isinstance(part, str):
            units += [text_width(bit) for word in part.split(" ") for bit in word_parts(word)]
            whole += text_width(part)
        else:
            units += [piece.box.width + (1.0 if len(run) > 1 else 0) for piece in part]
            whole += sum(piece.box.width for piece in part)
    scale = 1.18 if bold else 1.04
    return scale * max(units) + 0.1, scale * whole + 0.1


def needed_width(columns: Sequence[Column]) -> float:
    return sum(_comfortable(column) + GUTTER for column in columns)


def _comfortable(column: Column) -> float:
    return max(column.least, min(column.natural, COMFORTABLE) if not column.numeric else 0)


def split(columns: Sequence[Column], width: float) -> list[list[Column]]:
    """Return tables that fit, each with the first column."""
    tables = [list(columns[:1])]
    for column in columns[1:]:
        if len(tables[-1]) > 1 and needed_width([*tables[-1], column]) > width:
            tables.append([columns[0]])
        tables[-1].append(column)
    return tables


def shared_widths(columns: Sequence[Column], width: float) -> list[float]:
    """Give each column what it needs, and share out the rest by what each could use."""
    floors = [_comfortable(column) for column in columns]
    wishes = [max(column.natural - floor, 0) for column, floor in zip(columns, floors, strict=True)]
    share = min(max(width - needed_width(columns), 0) / (sum(wishes) or 1), 1)
    return [floor + share * wish for floor, wish in zip(floors, wishes, strict=True)]


def row_height(columns: Sequence[Column], widths: Sequence[float], index: int) -> int:
    """Return about how many lines of text a row takes."""
    heights = []
    for column, width in zip(columns, widths, strict=True):
        cell = column.cells[index]
        boxes = [piece.box for part in cell if not isinstance(part, str) for piece in part]
        tallest = max((box.height for box in boxes), default=1)
        heights.append(tallest * math.ceil(_widths(cell, bold=False)[1] / width))
    return max(heights)
