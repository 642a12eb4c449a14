"""Repeated NAME=VALUE arguments."""

import inspect
import tomllib
from collections.abc import Callable, Iterable
from typing import Any

from ..errors import InputError


def assignments(entries: Iterable[str], flag: str, *, nested: bool = True) -> dict[str, Any]:
    """Return values by name. Each is read as in TOML, or else as plain text, and never evaluated.

    Where ``nested``, TABLE.KEY=VALUE sets one entry of a table, and hyphens stand for underscores.
    """
    values: dict[str, Any] = {}
    for entry in entries:
        name, equals, text = (part.strip() for part in entry.partition("="))
        if not (name and equals and text):
            raise InputError(f"{flag} takes NAME=VALUE, not {entry!r}.")
        if not nested:
            values[name] = _value(text)
            continue
        name, dot, key = name.partition(".")
        name = name.replace("-", "_")
        earlier = values[name] if isinstance(values.get(name), dict) else {}
        values[name] = earlier | {key: _value(text)} if dot else _value(text)
    return values


def method_options(entries: Iterable[str] | None, taker: Callable[..., object]) -> dict[str, Any]:
    """Return what --option gives, for a function that passes its other keywords to a method."""
    options = assignments(entries or (), "--option")
    if taken := options.keys() & inspect.signature(taker).parameters.keys():
        raise InputError(f"{min(taken)} is not an option of a method, so --option cannot set it.")
    return options


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")[
            "value"
        ]
    except (ValueError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text
