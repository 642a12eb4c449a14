"""A signal's values in one table: cleaned, converted to the model's unit, and combined."""

import re
from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..errors import InputError, counted, listing
from ..model.units import convert, parse_unit
from .names import shown
from .numbers import Parsed, parse_numbers
from .signals import Signal
from .table import Cells, Table

_NO_UNIT = ("", "-", "–", "—", "pH")
_SHARE_OF_LIMIT = {"missing": np.nan, "zero": 0.0, "half": 0.5, "limit": 1.0}
# What loggers write when a sensor gives nothing.
_FAULT_CODES = (-999, -999.9, -999.25, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32768)


def signal_values(
    signal: Signal, table: Table, columns: Mapping[int, Cells], time_unit: str | None
) -> Array:
    """Return one value a row. A total is in the signal's unit times the model's time unit."""
    parts = []
    for index, cells in columns.items():
        unit = signal.settings.unit or table.unit(index, signal.name)
        where = f"{table.source}, column {cells.title}"
        parsed = parse_numbers(cells, table, unit)
        remarks = [*_apply_limits(parsed, signal), *_apply_range(parsed.values, signal)]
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


def _apply_range(values: Array, signal: Signal) -> list[str]:
    remarks = []
    faults = np.isin(values, _FAULT_CODES)
    # Only where no real value comes near.
    if faults.any() and not (values[~faults] < values[faults].max() / 4).any():
        codes = listing(f"{code:g}" for code in np.unique(values[faults]))
        remarks.append(
            f"read {codes} as a logger's code for no value in {counted(faults.sum(), 'row')}"
        )
        values[faults] = np.nan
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
    spelled = _TEMPERATURES.get(re.sub(r"[\s._]", "", unit).casefold(), unit)
    if unit == signal.unit.upper() and not _is_convertible(unit, signal.unit):
        # A header in capitals: L/D is not a litre per debye.
        spelled = signal.unit
    try:
        parse_unit(spelled)
        source = f"({spelled})/({time_unit})" if _is_total(signal) and time_unit else spelled
        converted = convert(values, source, signal.unit)
    except InputError as error:
        raise InputError(
            f"{where}, read as {signal.name}: {error} Set its unit under {signal.table} in the "
            'plant file; an amount per period also needs kind = "total" or "running-total".'
        ) from error
    if not np.array_equal(values, converted, equal_nan=True):
        remarks.append(f"converted from {unit} to {signal.unit}")
    return converted


def _is_convertible(unit: str, other: str) -> bool:
    try:
        convert([1], unit, other)
    except InputError:
        return False
    return True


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
