"""A History on disk.

A checkpoint is a ZIP archive. ``manifest.json`` names its format, and what it belongs to. Every
other member is one array in NumPy's .npy format, and is read without pickle. ZIP's checksums
reveal damage.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ..errors import InputError
from ..files import PathLike, atomic_file
from .binding import Binding, mismatch
from .history import SERIES, History, Segment
from .method import Method, Rows, Track
from .rows import Records, merged

FORMAT_VERSION = 1

_FORMAT = "symobs checkpoint"
_AFRESH = "To start afresh, run without resuming. The earlier results are unchanged."


def save(path: PathLike, history: History, binding: Binding, origin: datetime | None) -> None:
    segments = history.sound.segments
    manifest = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "binding": vars(binding),
        "origin": origin and origin.isoformat(),
        "zone": getattr(origin and origin.tzinfo, "key", None),
        # Names may hold any character, so members are numbered and the names are kept here.
        "segments": [
            {"state": list(s.state), **{kind: list(getattr(s.track, kind)) for kind in SERIES}}
            for s in segments
        ],
    }
    with atomic_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        for number, segment in enumerate(segments):
            for name, array in _arrays(segment).items():
                with archive.open(f"{number}/{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _arrays(segment: Segment) -> dict[str, Any]:
    arrays: dict[str, Any] = {"own": segment.own, "given_inputs": segment.records.inputs}
    arrays |= vars(segment.rows)
    arrays |= {f"state_{i}": array for i, array in enumerate(segment.state.values())}
    return arrays | {kind: list(getattr(segment.track, kind).values()) for kind in SERIES}


def load(path: PathLike, method: Method, binding: Binding) -> tuple[History, datetime | None]:
    """Return the stored history, and the moment of its time zero."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > Path(path).stat().st_size:
                raise ValueError("its members are larger than the file")
            manifest = json.loads(archive.read("manifest.json"))
            _check(manifest, binding, path)
            stored, layouts = Binding(**manifest["binding"]), manifest["segments"]
            parts = [_records(archive, number, stored, binding) for number in range(len(layouts))]
            # Another release may lay out a method's state differently, but the records stay valid.
            usable = layouts if stored.release == binding.release else []
            segments = tuple(_segment(archive, i, own, parts[i]) for i, own in enumerate(usable))
        origin = manifest["origin"] and datetime.fromisoformat(manifest["origin"])
        origin = origin.astimezone(ZoneInfo(manifest["zone"])) if manifest["zone"] else origin
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read the checkpoint {path}: {error.strerror}.") from error
    except _DAMAGE as error:
        raise InputError(
            f"The checkpoint {path} is damaged or cut short ({error}). {_AFRESH}"
        ) from error
    if parts and not segments:
        return History(method).including(merged(parts)), origin
    return History(method, segments), origin


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, MemoryError),
    *(LookupError, ValueError, TypeError, AttributeError),
)


def _check(manifest: Mapping[str, Any], binding: Binding, path: PathLike) -> None:
    if manifest["format"] != _FORMAT:
        raise ValueError("it is not a checkpoint of symobs")
    if manifest["format_version"] != FORMAT_VERSION:
        problem = f"has format {manifest['format_version']}, but this symobs reads {FORMAT_VERSION}"
    else:
        problem = mismatch(Binding(**manifest["binding"]), binding)
    if problem:
        raise InputError(f"The checkpoint {path} {problem}. {_AFRESH}")


def _array(archive: zipfile.ZipFile, number: int, name: str) -> np.ndarray:
    # The checksum is only tested at the member's end, so parse after reading it all.
    raw = archive.read(f"{number}/{name}.npy")
    array: np.ndarray = np.lib.format.read_array(io.BytesIO(raw), allow_pickle=False)
    return array


def _records(archive: zipfile.ZipFile, number: int, stored: Binding, now: Binding) -> Records:
    """Return a segment's rows as they were given. Every later release must be able to read them."""
    read = partial(_array, archive, number)
    own = read("own")
    inputs = read("given_inputs")[:, [stored.inputs.index(name) for name in now.inputs]]
    outputs = read("outputs")[:, [stored.outputs.index(name) for name in now.outputs]]
    return Records(read("time")[own], inputs, outputs[own])


def _segment(
    archive: zipfile.ZipFile, number: int, names: Mapping[str, list[str]], records: Records
) -> Segment:
    read = partial(_array, archive, number)
    rows = Rows(*(read(field.name) for field in fields(Rows)))
    series = {kind: dict(zip(names[kind], read(kind), strict=True)) for kind in SERIES}
    state = {name: read(f"state_{i}") for i, name in enumerate(names["state"])}
    return Segment(records, rows, read("own"), Track(**series, failure=None), state)
