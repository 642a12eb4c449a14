"""A plant file's [model] table, as arguments of Model.variant."""

import math
import re
from collections.abc import Mapping
from typing import Any

import sympy as sp

from ..errors import InputError, did_you_mean
from ..model.calculus import t
from ..model.exact import exact
from ..model.model import Model
from ..model.units import convert
from .section import Section, is_number

_LISTS = ("known", "unknown", "measure")
_TABLES = ("values", "sd", "noise", "sensor_sd")
_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)(?![\d,.])\s*(\S.*)")


def adjusted(model: Model, settings: Mapping[str, Any]) -> Model:
    """Return the model under a plant's settings."""
    if not settings:
        return model
    # The last one is kept with the model, so that its structure and its code are derived once.
    derived, key = model._contents.derived, repr(settings)
    if derived.get("adjusted for") == key:
        return model
    kept = derived.get("plant")
    if kept is None or kept[0] != key:
        kept = derived["plant"] = (key, model.variant(**settings))
    changed: Model = kept[1]
    return changed


def mark_adjusted(model: Model, settings: Mapping[str, Any]) -> None:
    """Note that a model has these settings, or fitted ones that they must not replace."""
    model._contents.derived["adjusted for"] = repr(settings)


def announce_plant_settings(model: Model) -> None:
    """Note that records were read whose plant file may complete this model."""
    model._contents.derived["expects plant"] = True


def expects_plant_settings(model: Model) -> bool:
    return "expects plant" in model._contents.derived


def amount(value: object, unit: str | None, *, difference: bool = False) -> float:
    """Return a number, or text such as "970000 gal", in ``unit``."""
    if isinstance(value, int | float) and is_number(value) and math.isfinite(value):
        return value
    match = _AMOUNT.fullmatch(value) if isinstance(value, str) and len(value) < 100 else None
    if match is None:
        raise InputError(f'{value!r} is neither a number nor an amount such as "250 m3".')
    if unit is None:
        raise InputError(f"the model declares no unit to convert {value!r} to. Give a number.")
    number, zero = convert([float(match[1]), 0], match[2].strip(), unit)
    return float(number - zero if difference else number)


def model_settings(model: Model, content: Mapping[str, Any], file: str) -> dict[str, Any]:
    table = Section(content, file, "model", (*_LISTS, *_TABLES))
    settings: dict[str, Any] = {
        key: table.several(key, (str,), "a list of names") for key in _LISTS if key in content
    }
    if both := set(settings.get("known", ())) & set(settings.get("unknown", ())):
        raise InputError(f"{table.place}: {min(both)} is listed as both known and unknown.")
    changed = _variant(model, settings, table)
    for key in _TABLES:
        entries = table.section(key)
        if values := {name: _setting(changed, key, entries, name) for name in entries}:
            settings[key] = values
            changed = _variant(changed, {key: values}, entries)
    return settings


def _variant(model: Model, settings: Mapping[str, Any], table: Section) -> Model:
    try:
        return model.variant(**settings)
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from error


def _setting(model: Model, key: str, entries: Section, name: str) -> float | sp.Expr:
    contents = model._contents
    declared: Mapping[str, Any] = contents.outputs if key == "sensor_sd" else contents.quantities
    if name not in declared:
        what = "output" if key == "sensor_sd" else "variable, input or parameter"
        is_split = any(other.startswith(f"{name}.") for other in declared)
        hint = " A name with a dot needs quotes." if is_split else did_you_mean(name, declared)
        raise InputError(f"{entries.place}: the model has no {what} named {name}.{hint}")
    value = entries.content[name]
    if isinstance(value, Mapping) and key != "values":
        return _level(model, key, entries.section(name, ("absolute", "relative", "factor")), name)
    if key == "noise" and not is_number(value):
        raise entries.wrong(name, "a number, in its unit per square root of the model's time unit")
    try:
        number = amount(value, declared[name].unit, difference=key != "values")
    except InputError as error:
        raise InputError(f"{entries.place}, {name}: {error}") from error
    if number < 0 and key != "values":
        raise entries.wrong(name, "zero or more")
    return number


def _level(model: Model, key: str, entry: Section, name: str) -> sp.Expr:
    """Return a level given by parts that add in quadrature, or as a factor on the model's own."""
    parts = {}
    for part in entry:
        if (number := entry.number(part)) is None or number < 0:
            raise entry.wrong(part, "zero or more")
        parts[part] = exact(number, part)
    size, own = _size_and_level(model, key, name)
    if "factor" in parts:
        if len(parts) > 1 or own is None:
            raise InputError(
                f"{entry.place}: factor stands alone, and needs exactly one level in the model "
                "to multiply."
            )
        return parts["factor"] * own
    if not parts or ("relative" in parts and size is None):
        raise InputError(f"{entry.place} needs absolute, or relative and a value to relate to.")
    terms = [part * sp.Abs(size) if kind == "relative" else part for kind, part in parts.items()]
    return terms[0] if len(terms) == 1 else sp.sqrt(terms[0] ** 2 + terms[1] ** 2)


def _size_and_level(model: Model, key: str, name: str) -> tuple[sp.Expr | None, sp.Expr | None]:
    contents = model._contents
    if key == "sensor_sd":
        return contents.outputs[name].expression, contents.outputs[name].sd
    quantity = contents.quantities[name]
    if key == "sd":
        return None if quantity.value is None else quantity.value.subs(t, 0), quantity.sd
    gains = [noise.gain for noise in contents.noise if noise.target == quantity.symbol]
    return quantity.symbol, gains[0] if len(gains) == 1 else None
