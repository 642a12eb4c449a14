"""Writing a plant file with some settings changed, and its comments kept."""

from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np

from ..files import PathLike, write_text
from .plant import FORMAT_VERSION, checked_plant, load_plant, plant_text

# The entries of these tables are written on one line each, as in F = { factor = 1.3 }.
_LEVELS = ("sd", "noise", "sensor_sd")


def write_plant(
    path: PathLike,
    changes: Mapping[str, Any],
    *,
    base: PathLike | Mapping[str, Any] | None = None,
    comment: str = "",
) -> None:
    """Write ``base`` with the changes, which are nested like the file. None removes a setting."""
    import tomlkit

    load_plant(base)
    document = tomlkit.document()
    if isinstance(base, Mapping):
        _merge(document, base)
    elif base is not None:
        document = tomlkit.parse(plant_text(base))
    _merge(document, changes)
    checked_plant(document.unwrap(), str(path))
    head = [f"# {line}\n" for line in comment.splitlines()]
    if "format_version" not in document:
        head.append(f"format_version = {FORMAT_VERSION}\n\n")
    write_text(path, "".join(head) + tomlkit.dumps(document))


def _merge(table: MutableMapping[str, Any], changes: Mapping[str, Any], name: str = "") -> None:
    import tomlkit

    for key, value in changes.items():
        if value is None:
            table.pop(key, None)
        elif not isinstance(value, Mapping):
            table[key] = _plain(value)
        elif name in _LEVELS:
            entry = tomlkit.inline_table()
            entry.update({part: _plain(number) for part, number in value.items()})
            table[key] = entry
        elif isinstance(table.get(key), MutableMapping):
            _merge(table[key], value, key)
        elif value:
            inline = isinstance(table, tomlkit.items.InlineTable)
            inner = tomlkit.inline_table() if inline else tomlkit.table()
            _merge(inner, value, key)
            table[key] = inner


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
