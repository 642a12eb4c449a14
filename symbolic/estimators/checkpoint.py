"""A History on disk.

A checkpoint is a ZIP archive. ``manifest.json`` names its format, and what it belongs to. Every
other member is one array in NumPy's .npy format, and is read without pickle. ZIP's checksums
reveal damage.
"""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ..errors import InputError
from ..files import PathLike, atomic_file
from ..model.model import Model
from .history import SERIES, History, Segment, joined
from .method import Method, Rows, Track
from .rows import Records

FORMAT_VERSION = 1

_FORMAT = "symobs checkpoint"
_AFRESH = "To start afresh, run without resuming. The earlier results are unchanged."


@dataclass(frozen=True)
class Binding:
    """What a checkpoint belongs to."""

    model: str
    equations: str
    method: str
    options: Mapping[str, str]


def binding_of(model: Model, method: str, options: Mapping[str, Any]) -> Binding:
    described = {name: _described(value) for name, value in sorted(options.items())}
    return Binding(model.name, fingerprint(model), method, described)


def fingerprint(model: Model) -> str:
    """Return a digest of all that shapes an estimate. Comments and descriptions do not."""
    contents = model._contents
    facts = [
        model.time_unit,
        [
            (q.name, q.role, q.value, q.sd, q.guess, q.lower, q.upper, q.prefer_state, q.unit)
            for q in contents.quantities.values()
        ],
        [(equation.lhs, equation.rhs) for equation in contents.equations],
        [(i.equation.lhs, i.equation.rhs, i.sd) for i in contents.initial_equations],
        [(o.name, o.expression, o.sd, o.unit) for o in contents.outputs.values()],
        [(noise.target, noise.gain, noise.source) for noise in contents.noise],
    ]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()


def _described(value: object) -> str:
    if isinstance(value, Model):
        return f"{value.name} ({fingerprint(value)[:16]})"
    if isinstance(value, Mapping):
        items = sorted(f"{key}: {_described(item)}" for key, item in value.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(value, np.ndarray | np.generic):
        return _described(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


@cache
def _release() -> str:
    """Tell releases apart by their code, since two of them may bear one version number."""
    engine, digest = Path(__file__).parents[1], hashlib.sha256()
    for folder in ("structure", "analysis", "codegen", "estimators"):
        for path in sorted((engine / folder).glob("*.py")):
            digest.update(path.read_bytes())
    return f"{version('symobs')}+{digest.hexdigest()[:16]}"


def save(path: PathLike, history: History, binding: Binding, origin: datetime | None) -> None:
    segments = history.sound.segments
    manifest = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "symobs": _release(),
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
            layouts = enumerate(manifest["segments"])
            segments = tuple(_segment(archive, number, names) for number, names in layouts)
        origin = manifest["origin"] and datetime.fromisoformat(manifest["origin"])
        origin = origin.astimezone(ZoneInfo(manifest["zone"])) if manifest["zone"] else origin
        written_by = manifest["symobs"]
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read the checkpoint {path}: {error.strerror}.") from error
    except _DAMAGE as error:
        raise InputError(
            f"The checkpoint {path} is damaged or cut short ({error}). {_AFRESH}"
        ) from error
    if segments and written_by != _release():
        # Another release may lay out a method's state differently, but the records stay valid.
        return History(method).including(joined(segments).records), origin
    return History(method, segments), origin


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, MemoryError),
    *(LookupError, ValueError, TypeError, AttributeError),
)


def _check(manifest: Mapping[str, Any], binding: Binding, path: PathLike) -> None:
    if manifest["format"] != _FORMAT:
        raise ValueError("it is not a checkpoint of symobs")
    stored = manifest["binding"] if manifest["format_version"] == FORMAT_VERSION else None
    if stored is None:
        problem = f"has format {manifest['format_version']}, but this symobs reads {FORMAT_VERSION}"
    elif stored["equations"] != binding.equations and stored["model"] != binding.model:
        problem = f"belongs to another model, {stored['model']}"
    elif stored["equations"] != binding.equations:
        problem = (
            f"belongs to another version of the model {binding.model}: its equations, values or "
            "noise levels have changed, in the model or in the plant file"
        )
    elif stored["method"] != binding.method:
        problem = f"belongs to the method {stored['method']}, not {binding.method}"
    elif stored["options"] != binding.options:
        options = ", ".join(f"{name}={value}" for name, value in stored["options"].items())
        problem = f"was made with other options ({options or 'none'})"
    else:
        return
    raise InputError(f"The checkpoint {path} {problem}. {_AFRESH}")


def _segment(archive: zipfile.ZipFile, number: int, names: Mapping[str, list[str]]) -> Segment:
    def read(name: str) -> np.ndarray:
        with archive.open(f"{number}/{name}.npy") as member:
            # The checksum is only tested at the member's end, so parse after reading it all.
            raw = member.read()
        array: np.ndarray = np.lib.format.read_array(io.BytesIO(raw), allow_pickle=False)
        return array

    own = read("own")
    rows = Rows(*(read(field.name) for field in fields(Rows)))
    series = {kind: dict(zip(names[kind], read(kind), strict=True)) for kind in SERIES}
    state = {name: read(f"state_{i}") for i, name in enumerate(names["state"])}
    records = Records(rows.time[own], read("given_inputs"), rows.outputs[own])
    return Segment(records, rows, own, Track(**series, failure=None), state)
