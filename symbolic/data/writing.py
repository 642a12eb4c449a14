"""Long tables of numbers as CSV, through orjson, which prints floats exactly and fast."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np
import orjson

from ..files import PathLike, atomic_file, csv_header

_BLOCK_CELLS = 2**17


def write_columns(path: PathLike, columns: Mapping[str, np.ndarray]) -> None:
    """Write columns of numbers, in which NaN becomes an empty cell, and of ISO dates as text."""
    arrays = [np.asarray(column) for column in columns.values()]
    runs = [(dated, list(run)) for dated, run in groupby(arrays, lambda a: a.dtype.kind == "U")]
    size = max(_BLOCK_CELLS // len(arrays), 1)
    with atomic_file(path) as stream:
        stream.write(csv_header(columns))
        for start in range(0, len(arrays[0]), size):
            parts = []
            for dated, run in runs:
                blocks = [column[start : start + size] for column in run]
                parts += [b.astype("S").tolist() for b in blocks] if dated else [_lines(blocks)]
            lines = parts[0] if len(parts) == 1 else map(b",".join, zip(*parts, strict=True))
            stream.write(b"\n".join(lines) + b"\n")


def _lines(columns: list[np.ndarray]) -> list[bytes]:
    table = np.column_stack(columns).astype(np.float64, copy=False)
    text = orjson.dumps(table, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2]
    return (text if np.isfinite(table).all() else text.replace(b"null", b"")).split(b"],[")
