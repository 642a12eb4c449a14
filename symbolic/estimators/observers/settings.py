"""Options of the derived observers that take one value, or a table of values by name."""

from collections.abc import Collection, Mapping
from typing import Any

from ...errors import InputError, did_you_mean, listing

Setting = float | Mapping[str, float] | None


def by_name(option: str, setting: object, names: Collection[str]) -> dict[str, Any]:
    """Return the value that a setting gives to each of the names that it applies to."""
    if not isinstance(setting, Mapping):
        return {} if setting is None else dict.fromkeys(names, setting)
    table = {str(name): value for name, value in setting.items()}
    for name in table:
        if name not in names:
            raise InputError(
                f"The option {option} names {name}, but it applies to {listing(names)}."
                + did_you_mean(name, names)
            )
    return table
