"""The result of running an estimator over records."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..analysis.derivation import Derivation
from ..arrays import Array
from ..data.measurements import Measurements
from ..display import Displayable
from ..files import PathLike, write_csv
from ..model.model import Model

if TYPE_CHECKING:
    import pandas as pd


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

    @property
    def time(self) -> Array:
        return self.data.time

    def __getitem__(self, name: str) -> Array:
        return self.values[str(name)]

    def to_frame(self) -> "pd.DataFrame":
        """Return the columns ``time``, then ``NAME`` and, where there is one, ``NAME_sd``."""
        import pandas as pd

        columns = {"time": self.time}
        for name, values in self.values.items():
            columns[name] = values
            if name in self.sd:
                columns[f"{name}_sd"] = self.sd[name]
        return pd.DataFrame(columns)

    def to_csv(self, path: PathLike) -> None:
        write_csv(path, self.to_frame())
