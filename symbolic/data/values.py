"""A signal's values in one table: cleaned, converted to the model's unit, and combined."""

import re
from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..errors import InputError, counted, listing
from ..model.units import convert, parse_unit
from .names import shown, unit_as_suffix
from .numbers import Parsed, parse_numbers
from .signals import Signal
from .table import Cells, Table

_NO_UNIT = ("", "-", "–", "—", "pH")
_SHARE_OF_LIMIT = {"missing": np.nan, "zero": 0.0, "half": 0.5, "limit": 1.0}
# What loggers write when a sensor gives nothing.
_LOW_CODES = (-999, -999.9, -999.25, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
_HIGH_CODES = (9999, 9999.9, 9999.99, 99999, 999999, 32767, 65535)
# Instruments write 9.9e37 for an overload, and controllers the largest float of 32 bits.
_OVERFLOW = (9.89e37, 3.41e38)


def signal_values(
    signal: Signal, table: Table, columns: Mapping[int, Cells], time_unit: str | None
) -> Array:
    """Return one value a row. A total is in the signal's unit times the model's time unit."""
    parts = []
    for index, cells in columns.items():
        unit = signal.settings.unit or table.unit(index, signal.name)
        where = f"{table.source}, column {cells.title}"
        if signal.settings.scale != 1 and not signal.settings.unit:
            _check_scale(signal, unit, cells.title, where)
        parsed = parse_numbers(cells, table, unit)
        remarks = _apply_limits(parsed, signal)
        remarks += _drop_codes(parsed.values) + _apply_range(parsed.values, signal)
        if parsed.missing:
            spellings = listing(map(shown, parsed.missing), limit=4)
            remarks.append(
                f"read {spellings} as no value in {counted(parsed.missing.total(), 'row')}"
            )
        values = parsed.values * signal.settings.scale
        if unit not in (*_NO_UNIT, signal.unit) or _is_total(signal):
            values = _converted(values, unit, signal, time_unit, where, remarks)
        if signal.settings.scale != 1:
            remarks.append(f"multiplied by {signal.settings.scale:g}")
        _check_lower_bound(values, signal, cells)
        table.notes.extend([f"{where}: {'; '.join(remarks)}."] if remarks else [])
        parts.append(values)
    return parts[0] if len(parts) == 1 else _combined(np.array(parts), signal, table)


def _check_scale(signal: Signal, unit: str, title: str, where: str) -> None:
    if unit and unit == unit_as_suffix(title) != signal.unit:
        raise InputError(
            f"{where} seems to be in {unit}, and its scale may or may not be meant to convert "
            f"that. Under {signal.table} in the plant file, set the unit that it has once scaled."
        )


def _is_total(signal: Signal) -> bool:
    return signal.settings.kind in ("total", "running-total")


def _apply_limits(parsed: Parsed, signal: Signal) -> list[str]:
    remarks, rule = [], signal.settings.below_limit
    if parsed.below:
        parsed.values[parsed.below] *= _SHARE_OF_LIMIT[rule]
        count = f"{counted(len(parsed.below), 'value')} below a detection limit"
        remarks.append(
            f'left out {count} (below_limit = "half" under {signal.table} would use them)'
            if rule == "missing"
            else f"took {count} as {_SHARE_OF_LIMIT[rule]:g} times the limit"
        )
    if parsed.above:
        parsed.values[parsed.above] = np.nan
        remarks.append(f"left out {counted(len(parsed.above), 'value')} above a measuring range")
    return remarks


def _drop_codes(values: Array) -> list[str]:
    """Take a logger's codes for no value, but only where no real value comes near."""
    low, high = np.isin(values, _LOW_CODES), np.isin(values, _HIGH_CODES)
    faults = (abs(values) > _OVERFLOW[0]) & (abs(values) < _OVERFLOW[1])
    real = values[~(low | high | faults | np.isnan(values))]
    faults &= abs(real).max(initial=0) < 1e30
    faults |= low & (values < 4 * real.min(initial=0))
    # An input that is only ever 0 or 9999 means it.
    faults |= high & (values > 4 * real.max(initial=0)) & real.any()
    if not faults.any():
        return []
    codes = listing((f"{code:g}" for code in np.unique(values[faults])), limit=4)
    values[faults] = np.nan
    return [f"read {codes} as a logger's code for no value in {counted(faults.sum(), 'row')}"]


def _apply_range(values: Array, signal: Signal) -> list[str]:
    remarks = []
    lowest, highest = signal.settings.range
    if (outside := (values < lowest) | (values > highest)).any():
        clipped = signal.settings.outside == "clip"
        values[outside] = np.clip(values[outside], lowest, highest) if clipped else np.nan
        remarks.append(
            f"{'clipped' if clipped else 'left out'} {counted(outside.sum(), 'value')} outside "
            f"{lowest:g} to {highest:g}"
        )
    return remarks


def _converted(
    values: Array, unit: str, signal: Signal, time_unit: str | None, where: str, remarks: list[str]
) -> Array:
    if unit in _NO_UNIT:
        return values
    if signal.unit is None:
        remarks.append(f"used as it is, in {unit}, since the model gives {signal.name} no unit")
        return values
    spellings, errors = _spellings(unit, signal.unit), []
    if not _is_total(signal) and re.sub(r"\bl\b", "L", spellings[0]) == signal.unit:
        # Loading pint would take a quarter of a short run.
        return values
    for spelled in spellings:
        try:
            parse_unit(spelled)
            source = f"({spelled})/({time_unit})" if _is_total(signal) and time_unit else spelled
            converted = convert(values, source, signal.unit)
        except InputError as error:
            errors.append(error)
            continue
        if not np.array_equal(values, converted, equal_nan=True):
            remarks.append(f"converted from {unit} to {signal.unit}")
        return converted
    raise InputError(
        f"{where}, read as {signal.name}: {errors[0]} Set its unit under {signal.table} in the "
        'plant file; an amount per period also needs kind = "total" or "running-total".'
    )


def _spellings(unit: str, wanted: str) -> list[str]:
    """Return what a header may mean by a unit, the likeliest first. L/D is no litre per debye."""
    degrees = _TEMPERATURES.get(re.sub(r"[\s._]", "", unit).casefold())
    spellings = [degrees or unit]
    if unit.casefold() == wanted.casefold():
        spellings.append(wanted)
    # In capitals, M may be milli or mega. Only in a concentration is it plain which.
    if not re.search(r"\bN?M[A-Z]", unit.replace("MIN", "")) or re.fullmatch(r"M\w+ ?/ ?L", unit):
        spellings.append(unit.lower())
    return spellings


# Spellings of degrees that pint does not know.
_TEMPERATURES = {
    prefix + letter: f"deg{letter.upper()}"
    for prefix in ("", "°", "º", "deg", "degrees", "grad")
    for letter in "cf"
}


def _check_lower_bound(values: Array, signal: Signal, cells: Cells) -> None:
    if (below := values < signal.lower).any():
        row = below.argmax()
        raise InputError(
            f"{cells.place(row)}: {signal.name} would be {values[row]:g}, but the model declares "
            f"that it is never below {signal.lower:g}. Under {signal.table} in the plant file, "
            'range = [0, inf] leaves such values out, and outside = "clip" with it reads them as 0.'
        )


def _combined(parts: Array, signal: Signal, table: Table) -> Array:
    present = np.count_nonzero(~np.isnan(parts), axis=0)
    if signal.settings.combine == "mean":
        means: Array = np.nansum(parts, axis=0) / np.where(present, present, np.nan)
        return means
    if partial := np.count_nonzero((present > 0) & (present < len(parts))):
        table.notes.append(
            f"{table.source}: {signal.name} has no value in {counted(int(partial), 'row')} where a "
            "part of its sum is missing."
        )
    sums: Array = parts.sum(axis=0)
    return sums
