"""``read_data``: from a plant's files to Measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import combinations
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, counted, did_you_mean, listing
from ..files import PathLike
from ..model.model import Model
from . import calendar
from .measurements import TRUTH_SUFFIX, Measurements
from .model_settings import adjusted, announce_plant_settings, model_settings
from .names import name_and_unit
from .plant import Plant, load_plant
from .series import common_axis, long_gaps, nearest, signal_series
from .signals import Signal, declared_names, match_columns, signals_of, wanted_titles
from .sources import Source, load_records, open_tables
from .table import Table
from .time_columns import TIME_NAMES, check_single_time, time_columns
from .times import Times, read_times
from .values import signal_values


@dataclass(frozen=True)
class _Match:
    """What a table's columns are for."""

    table: Table
    time: list[int]
    signals: dict[Signal, list[int]]

    @property
    def unused(self) -> list[str]:
        used = {*self.time, *(i for columns in self.signals.values() for i in columns)}
        return [title for i, title in enumerate(self.table.titles) if title and i not in used]


@dataclass(frozen=True)
class _Part:
    """What one table holds, in its own order of rows."""

    source: str
    times: Times
    values: dict[Signal, Array]


def read_data(
    model: Model,
    *files: Source,
    plant: PathLike | Mapping[str, Any] | None = None,
    growing: bool = False,
) -> Measurements:
    """Read text files, workbooks or DataFrames into the model's names and units.

    A column named like an input or an output needs no mapping. ``plant`` is a TOML file, or a
    mapping of the same shape, that maps other columns and adjusts the model. With ``growing``,
    a last line that has no line end is taken to be half written, and is left out.
    """
    if not isinstance(model, Model):
        raise InputError("read_data takes the model first: read_data(symobs.load(...), FILE).")
    return read_records(model, files, load_plant(plant), growing)


def read_records(
    model: Model, files: Sequence[Source], plant: Plant, growing: bool = False
) -> Measurements:
    if not files:
        raise InputError("Name at least one file or DataFrame of records.")
    settings = model_settings(model, plant.model, plant.name)
    if settings or plant.estimator:
        announce_plant_settings(model)
    model = adjusted(model, settings)
    signals, reserved = signals_of(model, plant), declared_names(model)
    matches = []
    for table in open_tables(files, plant, TIME_NAMES | wanted_titles(signals, plant), growing):
        time = time_columns(table, reserved)
        matches.append(_Match(table, time, match_columns(table, signals, time, reserved)))
    remarks = _check_coverage(matches, signals, plant)
    notes: list[str] = []
    parts = [part for match in matches if (part := _read(match, model.time_unit, notes))]
    if not parts:
        sources = listing(match.table.source for match in matches)
        raise InputError(f"There are no rows of values under the header of {sources}.")
    data = _merged(parts, plant, model.time_unit, notes)
    return replace(
        data,
        simulated=any(_is_truth(signal) for part in parts for signal in part.values),
        notes=tuple(dict.fromkeys([*notes, *remarks, *_late_inputs(data), *_longest_gap(data)])),
        model_settings=settings,
        estimator_settings=plant.estimator,
    )


def _is_truth(signal: Signal) -> bool:
    return not signal.stated and signal.columns == (signal.name + TRUTH_SUFFIX,)


def _check_sheets(parts: Sequence[_Part], times: Sequence[Array]) -> None:
    """Refuse two sheets with one signal over the same days, which may well be two digesters."""
    for (one, early), (other, late) in combinations(zip(parts, times, strict=True), 2):
        book, in_book, _ = one.source.partition(", sheet ")
        shared = [signal.name for signal in one.values if signal in other.values]
        # One month may end with the row that begins the next.
        overlap = min(early.max(), late.max()) > max(early.min(), late.min()) or early[0] == late[0]
        if shared and overlap and in_book and other.source.startswith(book + in_book):
            raise InputError(
                f"Both {one.source} and {other.source} have {listing(shared)} for the same times. "
                'Choose one with sheet = "NAME" under [file] in the plant file.'
            )


def _check_coverage(
    matches: Sequence[_Match], signals: Sequence[Signal], plant: Plant
) -> list[str]:
    """Refuse records that lack what is asked for, and return notes on what else they lack."""
    found = {signal for match in matches for signal in match.signals}
    unused = [title for match in matches for title in match.unused]
    sources = listing(match.table.source for match in matches)
    notes = []
    for signal in (signal for signal in signals if signal not in found):
        wanted = signal.columns[0]
        if signal.stated and signal.role != "reference":
            raise InputError(
                f"{plant.name}, {signal.table}: there is no column {wanted} in {sources}."
                + did_you_mean(str(wanted), unused)
            )
        if signal.stated or signal.role != "reference":
            hint = did_you_mean(str(wanted), [name_and_unit(title)[0] for title in unused])
            effect = ", so it has the model's value" if signal.role == "input" else ""
            notes.append(f"No column holds the {signal.role} {signal.name}{effect}.{hint}")
    if not found:
        names = [signal.name for signal in signals if signal.role != "reference"]
        raise InputError(
            f"No column of {sources} is named like an input or output of the model, which are "
            f"{listing(names) or 'none'}. The columns are {listing(unused) or 'only the time'}. "
            "Rename them, or map them in a plant file; `symobs init MODEL DATA` writes one."
        )
    return notes


def _read(match: _Match, time_unit: str | None, notes: list[str]) -> _Part | None:
    table = match.table
    if not match.signals:
        notes.append(f"{table.source}: left out, since the model uses none of its columns.")
        return None
    used = {index for columns in match.signals.values() for index in columns}
    check_single_time(table, match.time, used)
    cells = load_records(table, match.time, used)
    rows = len(cells[match.time[0]])
    if not rows:
        notes += [f"{table.source} has no rows of values.", *table.notes]
        return None
    times = read_times(table, {i: cells.pop(i) for i in match.time}, time_unit)
    values = {
        signal: signal_values(signal, table, {i: cells[i] for i in columns}, time_unit)
        for signal, columns in match.signals.items()
    }
    read = _contents(match)
    notes.append(
        f"{table.source}: read {counted(rows, 'row')}; time from {times.description}; {read}."
    )
    if match.unused:
        noun = "column" + "s" * (len(match.unused) > 1)
        notes.append(f"{table.source}: left out the {noun} {listing(match.unused, limit=30)}.")
    notes += table.notes
    return _Part(table.source, times, values)


def _contents(match: _Match) -> str:
    """Say what the columns were read as: "inputs F and T (from Temp); output y"."""
    roles: dict[str, list[str]] = {}
    for signal, columns in match.signals.items():
        titles = listing(match.table.title(column) for column in columns)
        if len(columns) > 1:
            titles = f"the {signal.settings.combine} of {titles}"
        is_plain = titles == signal.name or (signal.role == "reference" and not signal.stated)
        roles.setdefault(signal.role, []).append(signal.name + f" (from {titles})" * (not is_plain))
    return "; ".join(
        f"{role}{'s' * (len(names) > 1)} {listing(names, limit=40)}"
        for role, names in roles.items()
    )


def _merged(
    parts: Sequence[_Part], plant: Plant, time_unit: str | None, notes: list[str]
) -> Measurements:
    origin = _origin(parts, plant)
    times = [_model_time(part.times, origin, time_unit) for part in parts]
    _check_sheets(parts, times)
    if origin is not None:
        notes.append(f"Time zero is {origin.isoformat(' ')}, and time is counted in {time_unit}.")
    for part, time in zip(parts, times, strict=True):
        if (np.diff(time) < 0).any():
            notes.append(f"{part.source}: sorted the rows by time.")
        if repeats := len(time) - len(np.unique(time)):
            notes.append(f"{part.source}: merged {counted(repeats, 'row')} with a repeated time.")
    axis = common_axis(times)
    times = [axis[nearest(axis, time)] for time in times] if len(times) > 1 else times
    series = {}
    for signal in dict.fromkeys(signal for part in parts for signal in part.values):
        having = [i for i, part in enumerate(parts) if signal in part.values]
        time = np.concatenate([times[i] for i in having])
        values = np.concatenate([parts[i].values[signal] for i in having])
        series[signal] = signal_series(signal, time, values, time_unit, notes)
    first_row = axis[0]
    axis = common_axis([axis, *(one.time for one in series.values())])
    groups: dict[str, dict[str, Array]] = {"input": {}, "output": {}, "reference": {}}
    for signal, one in series.items():
        if not len(one.time):
            notes.append(f"The column of {signal.name} has no values.")
        column = groups[signal.role][signal.name] = np.full(len(axis), np.nan)
        column[nearest(axis, one.time)] = one.values
        if signal.role == "input" and len(one.time) and axis[0] < one.time[0] <= first_row:
            # A period that ends at the first row has moved the start to before that row.
            column[0] = one.values[0]
    inputs, outputs, references = groups.values()
    return Measurements(axis, inputs, outputs, references, origin, time_unit=time_unit)


def _model_time(times: Times, origin: datetime | None, time_unit: str | None) -> Array:
    if times.numbers is not None:
        return times.numbers
    assert origin is not None and times.moments is not None
    return calendar.elapsed(times.moments, origin, time_unit)


def _origin(parts: Sequence[_Part], plant: Plant) -> datetime | None:
    """Return the moment of time zero: the plant file's, or else that of the earliest row."""
    dated = [part for part in parts if part.times.moments is not None]
    zoned = [part for part in dated if part.times.zone]
    if zoned and (plain := [part for part in dated if not part.times.zone]):
        raise InputError(
            f"The times in {zoned[0].source} have a time zone, but those in {plain[0].source} do "
            'not. Set it under [time] in the plant file, as in zone = "Europe/Paris".'
        )
    zone = zoned[0].times.zone if zoned else plant.default.time.zone
    if plant.origin is not None:
        if plant.origin.tzinfo and dated and not zoned:
            raise InputError(f"{plant.name}, [time]: the origin has a time zone, so set zone too.")
        return (
            plant.origin.astimezone(zone)
            if plant.origin.tzinfo and zone
            else plant.origin.replace(tzinfo=plant.origin.tzinfo or zone)
        )
    if dated and (plain := [part for part in parts if part.times.moments is None]):
        raise InputError(
            f"{dated[0].source} has dates, but {plain[0].source} has elapsed times. Give the date "
            "of time zero under [time] in the plant file, as in origin = 2024-03-01T00:00:00."
        )
    firsts = [part.times.moments.min() for part in parts if part.times.moments is not None]
    return calendar.datetime_of(min(firsts), zone) if firsts else None


def _longest_gap(data: Measurements) -> list[str]:
    if not len(gaps := long_gaps(data.time)):
        return []
    after = gaps[(data.time[gaps] - data.time[gaps - 1]).argmax()]
    start, end = map(data.label, data.time[after - 1 : after + 1])
    others = f", the longest of {len(gaps)} gaps" * (len(gaps) > 1)
    return [f"There are no rows from {start} to {end}{others}. Inputs keep their last values."]


def _late_inputs(data: Measurements) -> list[str]:
    return [
        f"{name} has no value before {data.label(data.time[np.isnan(values).argmin()])}, so it "
        "has the model's value until then."
        for name, values in data.inputs.items()
        if np.isnan(values[0]) and not np.isnan(values).all()
    ]
