"""One table of a TOML file, whose keys are checked as they are taken."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ..errors import InputError, did_you_mean, listing


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


class Section:
    """A table that refuses unknown keys, and names file, table and key in each message."""

    def __init__(
        self, content: object, file: str, path: str = "", keys: Iterable[str] = ()
    ) -> None:
        self.file, self.path = file, path
        if not isinstance(content, Mapping):
            raise InputError(f"{file}: {path} must be a table, as in [{path}].")
        self.content: Mapping[str, Any] = content
        allowed = list(keys)
        for key in content if allowed else ():
            if key not in allowed:
                hint = did_you_mean(key, allowed) or f" Its keys are {listing(allowed, limit=20)}."
                raise InputError(f"{self.place} has no setting named {key}.{hint}")

    @property
    def place(self) -> str:
        return f"{self.file}, [{self.path}]" if self.path else self.file

    def __iter__(self) -> Iterator[str]:
        return iter(self.content)

    def wrong(self, key: str, wanted: str) -> InputError:
        return InputError(f"{self.place}: {key} must be {wanted}, not {self.content[key]!r}.")

    def section(self, key: str, keys: Iterable[str] = ()) -> "Section":
        path = f"{self.path}.{key}" if self.path else key
        return Section(self.content.get(key, {}), self.file, path, keys)

    def text(self, key: str) -> str | None:
        value = self.content.get(key)
        if value is not None and not (isinstance(value, str) and value):
            raise self.wrong(key, "text in quotes")
        return value

    def choice(self, key: str, *choices: str) -> str | None:
        value: str | None = self.content.get(key)
        if value is not None and value not in choices:
            raise self.wrong(key, listing((f'"{choice}"' for choice in choices), "or"))
        return value

    def number(self, key: str) -> float | None:
        value: float | None = self.content.get(key)
        if value is not None and not (is_number(value) and math.isfinite(value)):
            raise self.wrong(key, "a number")
        return value

    def several(self, key: str, kinds: tuple[type, ...], wanted: str) -> tuple[Any, ...]:
        """Return a list's items. A single item needs no brackets."""
        value = self.content.get(key, [])
        items = value if isinstance(value, list) else [value]
        if any(type(item) not in kinds for item in items):
            raise self.wrong(key, wanted)
        return tuple(items)

    def columns(self, key: str) -> tuple[str | int, ...]:
        wanted = "a column's title or its position from 1, or a list of them"
        items = self.several(key, (str, int), wanted)
        if any(item == "" or (isinstance(item, int) and item < 1) for item in items):
            raise self.wrong(key, wanted)
        return tuple(" ".join(item.split()) if isinstance(item, str) else item for item in items)
