"""Checking options, which may come from a plant file or a command line."""

from collections.abc import Collection
from numbers import Integral
from typing import TypeVar

from ..errors import InputError, did_you_mean, listing

Choice = TypeVar("Choice")


def whole_number(value: object, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def choice(value: Choice, what: str, offered: Collection[Choice]) -> Choice:
    if value not in list(offered):
        hint = did_you_mean(str(value), map(str, offered))
        raise InputError(f"{what} must be {listing(offered, 'or')}, not {value!r}.{hint}")
    return value
