"""The plant file: how a plant's records are read, and what differs from the model file.

It is TOML, and nothing in it is evaluated. This module checks what can be checked without a model.
"""

import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from ..errors import InputError, did_you_mean, listing
from ..files import PathLike
from . import limits
from .encodings import encoding_of
from .section import Section, is_number

FORMAT_VERSION = 1

_TABLES = ("file", "time", "files", "columns", "references", "model", "estimator")
_FILE_KEYS = (
    *("encoding", "separator", "decimal", "header_row", "sheet"),
    *("missing", "ignore", "extra_field"),
)
_TIME_KEYS = ("column", "format", "unit", "zone")
_COLUMN_KEYS = (
    *("column", "combine", "unit", "scale", "kind", "period", "length", "shift"),
    *("range", "outside", "below_limit", "repeated"),
)
_TIME_FORMATS = (
    *("number", "day-first", "month-first", "year-first"),
    *("excel", "yyyymmdd", "unix", "unix-ms"),
)


@dataclass(frozen=True)
class TimeSettings:
    column: tuple[str | int, ...] = ()
    format: str | None = None
    unit: str | None = None
    zone: tzinfo | None = None


@dataclass(frozen=True)
class FileSettings:
    """How one file is read. None leaves it to be found out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    missing: tuple[str | float, ...] = ()
    ignore: tuple[str | int, ...] = ()
    extra_field: str | None = None
    time: TimeSettings = TimeSettings()


@dataclass(frozen=True)
class ColumnSettings:
    """How one of the model's signals is made from the records."""

    column: tuple[str | int, ...] = ()
    combine: str | None = None
    unit: str | None = None
    scale: float = 1
    kind: str = "sample"
    period: str | None = None
    length: str | float | None = None
    shift: str | float | None = None
    range: tuple[float, float] = (-math.inf, math.inf)
    outside: str = "missing"
    below_limit: str = "missing"
    repeated: str | None = None


@dataclass(frozen=True)
class Plant:
    name: str = "the plant file"
    default: FileSettings = FileSettings()
    by_pattern: Mapping[str, FileSettings] = field(default_factory=dict)
    origin: datetime | None = None
    columns: Mapping[str, ColumnSettings] = field(default_factory=dict)
    references: Mapping[str, ColumnSettings] = field(default_factory=dict)
    # These two are checked against the model and the method.
    model: Mapping[str, Any] = field(default_factory=dict)
    estimator: Mapping[str, Any] = field(default_factory=dict)

    def settings_for(self, file_name: str) -> FileSettings:
        for pattern, settings in self.by_pattern.items():
            if pattern == file_name or fnmatchcase(file_name.casefold(), pattern.casefold()):
                return settings
        return self.default


def plant_text(path: PathLike) -> str:
    try:
        with Path(path).open("rb") as stream:
            raw = stream.read(limits.PLANT_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the plant file {path}: {error.strerror}.") from error
    limits.check(str(path), len(raw), limits.PLANT_FILE_BYTES, "bytes or more")
    text = raw.decode(encoding_of(raw, (), str(path))[0], "replace")
    return re.sub(r"\r\n?", "\n", text)


def load_plant(source: PathLike | Mapping[str, Any] | None) -> Plant:
    """Read a plant file, or a mapping with the same content."""
    if source is None:
        return Plant()
    if isinstance(source, Mapping):
        return checked_plant(source, "the plant settings")
    try:
        content = tomllib.loads(plant_text(source))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source} is not valid TOML: {error}. Text needs quotes, numbers a decimal point, and "
            "a name with dots or spaces needs quotes too."
        ) from error
    return checked_plant(content, Path(source).name)


def checked_plant(content: Mapping[str, Any], name: str) -> Plant:
    version = content.get("format_version", 1)
    if type(version) is not int:
        raise Section(content, name).wrong("format_version", "a whole number without quotes")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{name} has format_version = {version!r}, but this symobs reads version "
            f"{FORMAT_VERSION}. Upgrade symobs, or correct the number."
        )
    top = Section(content, name, keys=("format_version", *_TABLES))
    file, time = top.section("file", _FILE_KEYS), top.section("time", (*_TIME_KEYS, "origin"))
    default = _file_settings(file, time)
    by_pattern = {}
    for pattern in (files := top.section("files")):
        own = files.section(pattern, (*_FILE_KEYS, "time"))
        own_time = own.section("time", _TIME_KEYS)
        by_pattern[pattern] = _file_settings(_over(own, file), _over(own_time, time))
    estimator = top.section("estimator")
    estimator.text("method")
    return Plant(
        name,
        default,
        by_pattern,
        _origin(time),
        _signals(top.section("columns")),
        _signals(top.section("references")),
        top.section("model").content,
        estimator.content,
    )


def _over(own: Section, common: Section) -> Section:
    return Section({**common.content, **own.content}, own.file, own.path)


def _file_settings(file: Section, time: Section) -> FileSettings:
    encoding, separator = file.text("encoding"), file.text("separator")
    try:
        b" ".decode(encoding or "utf-8", "replace")
    except (LookupError, ValueError):
        raise file.wrong("encoding", 'an encoding such as "utf-8" or "cp1252"') from None
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise file.wrong("separator", r'one character, such as ";", "\t" or " "')
    header_row = file.content.get("header_row")
    if header_row is not None and (type(header_row) is not int or not 0 <= header_row <= 300):
        raise file.wrong("header_row", "a line number up to 300, or 0 where there is no header")
    layout = time.text("format")
    if layout and "%" not in layout and layout not in _TIME_FORMATS:
        raise time.wrong("format", listing([*_TIME_FORMATS, 'a pattern like "%d/%m/%Y"'], "or"))
    return FileSettings(
        encoding,
        separator,
        file.choice("decimal", ".", ","),
        header_row,
        file.text("sheet"),
        file.several("missing", (str, int, float), "a list of texts and numbers"),
        file.columns("ignore"),
        file.choice("extra_field", "first", "last"),
        TimeSettings(time.columns("column"), layout, time.text("unit"), _zone(time)),
    )


def _zone(time: Section) -> tzinfo | None:
    name = time.text("zone")
    if name is None:
        return None
    if name.upper() == "UTC":
        return UTC
    if match := re.fullmatch(r"(?:UTC)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'{time.place}: {name!r} is not a time zone such as "Europe/Paris", "UTC" or "+01:00".'
            + did_you_mean(name, sorted(available_timezones()))
        ) from None


def _origin(time: Section) -> datetime | None:
    origin = time.content.get("origin")
    try:
        return None if origin is None else datetime.fromisoformat(_iso_text(origin))
    except ValueError:
        raise time.wrong("origin", "a date such as 2024-03-01 or 2024-03-01T06:00:00") from None


def _iso_text(value: object) -> str:
    return value.isoformat() if isinstance(value, date) else str(value)


def _signals(table: Section) -> dict[str, ColumnSettings]:
    return {
        name: _column_settings(table.section(name, _COLUMN_KEYS))
        if isinstance(entry, Mapping)
        else _column_settings(Section({"column": entry}, table.file, f"{table.path}.{name}"))
        for name, entry in table.content.items()
    }


def _column_settings(entry: Section) -> ColumnSettings:
    columns, combine = entry.columns("column"), entry.choice("combine", "sum", "mean")
    if len(columns) > 1 and combine is None:
        raise InputError(f'{entry.place} has several columns. Add combine = "sum" or "mean".')
    kind = entry.choice("kind", "sample", "mean", "total", "running-total") or "sample"
    period = entry.choice("period", "ends", "starts")
    if kind in ("mean", "total") and period is None:
        raise InputError(
            f'{entry.place}: a {kind} stands for a period. Add period = "ends" or "starts", to say '
            "whether that period ends or starts at the time in its row."
        )
    if kind not in ("mean", "total") and (period or "length" in entry.content):
        raise InputError(f'{entry.place}: period and length need kind = "mean" or "total".')
    bounds = entry.content.get("range", ColumnSettings.range)
    is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2 and all(map(is_number, bounds))
    if not is_pair or bounds[0] >= bounds[1]:
        raise entry.wrong("range", "[lowest, highest], where inf stands for no limit")
    for key in ("length", "shift"):
        if not isinstance(entry.content.get(key), str):
            entry.number(key)
    scale = entry.number("scale")
    return ColumnSettings(
        columns,
        combine,
        entry.text("unit"),
        1 if scale is None else scale,
        kind,
        period,
        entry.content.get("length"),
        entry.content.get("shift"),
        (bounds[0], bounds[1]),
        entry.choice("outside", "missing", "clip") or "missing",
        entry.choice("below_limit", "missing", "zero", "half", "limit") or "missing",
        entry.choice("repeated", "mean", "first", "last", "sum"),
    )
