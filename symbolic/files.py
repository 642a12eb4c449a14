"""Writing results, so that a failure or a kill never leaves half a file."""

import csv
import io
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from .errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that replaces ``path`` only once it is written in full."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Any earlier file of that name is "
            "unchanged. Free some space, or choose another place for the output."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as stream:
        stream.write(text.encode())


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else text


def csv_header(names: Iterable[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(spreadsheet_text(name) for name in names)
    return line.getvalue().encode()


def write_csv(path: PathLike, frame: "pd.DataFrame") -> None:
    """Write a table without its index. A missing value is an empty cell."""
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    if texts:
        frame = frame.copy()
        frame[texts] = frame[texts].map(lambda x: spreadsheet_text(x) if isinstance(x, str) else x)
    with atomic_file(path) as stream:
        stream.write(csv_header(frame.columns))
        frame.to_csv(stream, index=False, header=False, lineterminator="\n")
