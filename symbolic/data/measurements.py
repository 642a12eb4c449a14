"""A plant's records in the model's names and units."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, counted, listing
from ..files import PathLike
from . import calendar
from .writing import write_columns

if TYPE_CHECKING:
    import pandas as pd

# A time in the model's unit, or a date as an object or as ISO text.
Moment = float | str | date | np.datetime64

# In a file, these endings mark a column as a reference. The second also marks it as simulated.
REFERENCE_SUFFIX = "_reference"
TRUTH_SUFFIX = "_true"


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Columns over one strictly increasing time axis, in the model's time unit.

    NaN means that a row has no value. An input holds its value until its next one.
    """

    time: Array
    # Only the inputs and outputs that the records have.
    inputs: Mapping[str, Array] = field(default_factory=dict)
    outputs: Mapping[str, Array] = field(default_factory=dict)
    # Values of any quantity that are held back from the estimator, to validate it.
    references: Mapping[str, Array] = field(default_factory=dict)
    # The moment of time zero, where the records have dates.
    origin: datetime | None = None
    simulated: bool = False
    # What was read, converted and left out, a sentence each.
    notes: tuple[str, ...] = ()
    # What the plant file says about the model, as arguments of Model.variant.
    model_settings: Mapping[str, Any] = field(default_factory=dict)
    # The plant file's [estimator] table: options, and perhaps the method they are meant for.
    estimator_settings: Mapping[str, Any] = field(default_factory=dict)
    # The model's unit of time, which ties ``time`` to ``origin``.
    time_unit: str | None = None

    def __post_init__(self) -> None:
        time = _series(self.time, "time")
        if np.isnan(time).any():
            raise InputError(f"Row {np.isnan(time).argmax() + 1} of the records has no time.")
        if (backwards := np.diff(time) <= 0).any():
            row = backwards.argmax()
            raise InputError(
                f"Times must increase from row to row, but {time[row + 1]:g} follows "
                f"{time[row]:g}. read_data sorts rows and merges repeated ones."
            )
        object.__setattr__(self, "time", time)
        for group in ("inputs", "outputs", "references"):
            columns = {str(name): _series(x, name) for name, x in getattr(self, group).items()}
            for name, values in columns.items():
                if len(values) != len(time):
                    raise InputError(
                        f"{name} has {counted(len(values), 'value')} for "
                        f"{counted(len(time), 'time')}. Use NaN where a row has no value."
                    )
            object.__setattr__(self, group, columns)

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        parts = [counted(len(self), "simulated row" if self.simulated else "row")]
        if len(self):
            parts[0] += f" from {self.label(self.time[0])} to {self.label(self.time[-1])}"
        groups = {"inputs": self.inputs, "outputs": self.outputs, "references": self.references}
        parts += [f"{title} {listing(columns)}" for title, columns in groups.items() if columns]
        return f"<Measurements: {'; '.join(parts)}>"

    @property
    def dates(self) -> calendar.Moments | None:
        """Each row's date as the plant's clocks show it, where the records have dates."""
        if self.origin is None:
            return None
        moments = calendar.moments_at(self.time, self.origin, self.time_unit)
        return calendar.wall_clock(moments, self.origin.tzinfo)

    def label(self, time: float) -> str:
        """Return a time in words: "2024-03-01 06:00:00", or "t = 12 d"."""
        if self.origin is None:
            return f"t = {time:.10g} {self.time_unit or ''}".rstrip()
        return str(date_texts(self, np.array([time]))[0]).replace("T", " ")

    def time_of(self, moment: Moment) -> float:
        """Return the model's time for a date, or for a number that may be given as text."""
        when = understood(moment)
        if isinstance(when, float):
            return when
        if self.origin is None:
            raise InputError(f"The records have no dates, so give a number in place of {moment}.")
        if when.tzinfo is None:
            when = when.replace(tzinfo=self.origin.tzinfo)
        elif self.origin.tzinfo is None:
            raise InputError(f"The records have no time zone, so give {moment} without one.")
        moments = np.array([calendar.instant(when)])
        return float(calendar.elapsed(moments, self.origin, self.time_unit)[0])

    def before(self, moment: Moment) -> "Measurements":
        """Return the rows earlier than a time or date."""
        return self._rows(slice(np.searchsorted(self.time, self.time_of(moment))))

    def since(self, moment: Moment) -> "Measurements":
        """Return the rows from a time or date on. Inputs keep the values they held by then."""
        held = replace(self, inputs={name: held_values(x) for name, x in self.inputs.items()})
        return held._rows(slice(np.searchsorted(self.time, self.time_of(moment)), None))

    def _rows(self, rows: slice) -> "Measurements":
        return replace(
            self,
            time=self.time[rows],
            inputs={name: x[rows] for name, x in self.inputs.items()},
            outputs={name: x[rows] for name, x in self.outputs.items()},
            references={name: x[rows] for name, x in self.references.items()},
        )

    def to_frame(self) -> "pd.DataFrame":
        """Return ``time``, inputs, outputs, then each ``NAME_reference`` or ``NAME_true``."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        suffix = TRUTH_SUFFIX if self.simulated else REFERENCE_SUFFIX
        references = {name + suffix: x for name, x in self.references.items()}
        return {"time": self.time, **self.inputs, **self.outputs, **references}

    def to_csv(self, path: PathLike) -> None:
        """Write a file that ``read_data`` reads back. Dated records are written with dates."""
        columns = self._columns()
        if self.origin is not None:
            columns["time"] = date_texts(self, self.time)
        write_columns(path, columns)


def date_texts(data: Measurements, time: Array) -> np.ndarray:
    """Return ISO text for times on the axis of dated records."""
    assert data.origin is not None
    moments = calendar.moments_at(time, data.origin, data.time_unit)
    return calendar.iso_texts(moments, data.origin.tzinfo)


def held_values(values: Array) -> Array:
    """Fill each gap with the last value before it."""
    last = np.where(np.isnan(values), 0, np.arange(len(values)))
    return values[np.maximum.accumulate(last)]


def _series(values: object, name: object) -> Array:
    try:
        series = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The values of {name} must be numbers: {error}.") from error
    if series.ndim != 1:
        raise InputError(f"{name} must be one column of numbers, but has the shape {series.shape}.")
    if np.isinf(series).any():
        raise InputError(f"{name} has an infinite value. Use NaN where a row has no value.")
    return series


def understood(moment: Moment) -> float | datetime:
    """Return a moment as a number, or as a date with its time of day."""
    given: object = moment
    if isinstance(moment, np.datetime64):
        given = moment.astype("datetime64[us]").item()
    elif isinstance(moment, str):
        for parse in (float, datetime.fromisoformat):
            try:
                given = parse(moment.strip())
                break
            except ValueError:
                continue
    if str(given) == "NaT" or isinstance(given, np.timedelta64):
        given = None  # NaT passes for a date, and a numpy duration for a number.
    if isinstance(given, numbers.Real) and np.isfinite(float(given)):
        return float(given)
    if isinstance(given, datetime):
        return given
    if isinstance(given, date):
        return datetime(given.year, given.month, given.day)
    raise InputError(f"{moment!r} is neither a time nor a date such as 2024-03-01T06:00.")
