"""The results of an estimator: over records, and at one time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..analysis.derivation import Derivation
from ..arrays import Array
from ..data.measurements import Measurements, date_texts
from ..data.writing import write_columns
from ..display import Displayable
from ..errors import InputError, counted, did_you_mean
from ..files import PathLike
from ..model.model import Model

if TYPE_CHECKING:
    import pandas as pd


T = TypeVar("T")


class NotEstimatedError(InputError, KeyError):
    # KeyError would put its message in quotes.
    __str__ = InputError.__str__


def _named(values: Mapping[str, T], name: object) -> T:
    if str(name) not in values:
        raise NotEstimatedError(f"There is no estimate of {name}.{did_you_mean(str(name), values)}")
    return values[str(name)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Displayable):
    """Estimates by name, with one entry for each time of the records.

    The mappings mean what they do in ``Track``. From ``diverged_at`` on they hold NaN.
    """

    model: Model
    data: Measurements
    method: str
    title: str
    smoothed: bool
    values: Mapping[str, Array]
    sd: Mapping[str, Array]
    predicted: Mapping[str, Array]
    predicted_sd: Mapping[str, Array]
    rejected: Mapping[str, Array]
    diagnostics: Mapping[str, Array]
    warnings: tuple[str, ...] = ()
    diverged_at: float | None = None
    failure: str | None = None
    derivation: Derivation | None = None
    observer: Model | None = None
    # What is expected after the last row, where that was asked for. Its data hold the plan.
    forecast: "Estimate | None" = None
    # How many rows were taken over from a checkpoint.
    resumed_rows: int = 0

    @property
    def time(self) -> Array:
        return self.data.time

    def __getitem__(self, name: str) -> Array:
        return _named(self.values, name)

    def __contains__(self, name: str) -> bool:
        return str(name) in self.values

    def __repr__(self) -> str:
        end = (
            "" if self.diverged_at is None else f", diverged at {self.data.label(self.diverged_at)}"
        )
        rows = counted(len(self.data), "row")
        return f"<Estimate of {self.model.name!r} by {self.method}: {rows}{end}>"

    def to_frame(self) -> "pd.DataFrame":
        """Return ``time``, each ``NAME`` with any ``NAME_sd``, and ``date`` for dated records."""
        import pandas as pd

        columns: dict[str, np.ndarray] = self._columns()
        if (dates := self.data.dates) is not None:
            columns[self._free("date")] = dates
        return pd.DataFrame(columns)

    def to_csv(self, path: PathLike) -> None:
        """Write the columns of ``to_frame``. A row without an estimate has empty cells."""
        columns: dict[str, np.ndarray] = self._columns()
        if self.data.origin is not None:
            columns[self._free("date")] = date_texts(self.data, self.time)
        write_columns(path, columns)

    def _columns(self) -> dict[str, Array]:
        columns = {"time": self.time}
        for name, values in self.values.items():
            columns[name] = values
            if name in self.sd:
                columns[self._free(f"{name}_sd")] = self.sd[name]
        return columns

    def _free(self, title: str) -> str:
        """Return a column title that hides none of the model's own names."""
        return self._free(f"{title}_") if title in self.values else title


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Snapshot:
    """One row of an Estimate, as plain numbers."""

    time: float
    values: Mapping[str, float]
    sd: Mapping[str, float]
    predicted: Mapping[str, float]
    predicted_sd: Mapping[str, float]
    rejected: Mapping[str, float]
    diagnostics: Mapping[str, float]

    def __getitem__(self, name: str) -> float:
        return _named(self.values, name)

    def __repr__(self) -> str:
        parts = (
            f"{name} = {value:.4g}" + (f" ± {self.sd[name]:.2g}" if name in self.sd else "")
            for name, value in self.values.items()
        )
        return f"<Snapshot at t = {self.time:g}: {', '.join(parts)}>"
