"""The results of a Monte Carlo study."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..display import Displayable
from ..errors import InputError, counted, did_you_mean, listing
from ..model.model import Name

if TYPE_CHECKING:
    import pandas as pd


def selected(name: Name | None, names: Mapping[str, Array]) -> list[str]:
    """Return one name as a list, or all of them for None."""
    if name is not None and str(name) not in names:
        raise InputError(
            f"There are figures for {listing(names)}, but none for {name}."
            f"{did_you_mean(str(name), names)} The option of= names what a study scores."
        )
    return list(names) if name is None else [str(name)]


def mean_of_present(values: Array, axis: int | None = None) -> Array:
    """Return the mean of what is not NaN, and NaN where nothing is."""
    present = ~np.isnan(values)
    with np.errstate(all="ignore"):
        return np.asarray(np.where(present, values, 0).sum(axis=axis) / present.sum(axis=axis))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Runs:
    """One method's runs. Each array has a row for each run and a column for each time.

    A failed run is NaN throughout, and is in no figure: ``failures`` says by run what happened.
    Where a figure takes a ``name``, None adds the squared errors of all scored quantities.
    """

    values: Mapping[str, Array]
    sd: Mapping[str, Array]
    diagnostics: Mapping[str, Array]
    failures: Mapping[int, str]
    # Processor time for one row of one run.
    seconds_per_step: float
    _truth: Mapping[str, Array]

    def __repr__(self) -> str:
        return f"<Runs: average RMS {self.average_rms():.4g}, {len(self.failures)} failed>"

    def errors(self, name: Name) -> Array:
        """Return the estimate minus the truth."""
        (found,) = selected(str(name), self._truth)
        return self.values.get(found, np.nan) - self._truth[found]

    def rms(self, name: Name | None = None) -> Array:
        """Return, for each time, the root mean square error over the runs."""
        return np.sqrt(mean_of_present(self._squares(name), axis=0))

    def average_rms(self, name: Name | None = None) -> float:
        """Return the average of ``rms`` over time."""
        return float(mean_of_present(self.rms(name)))

    def rmse(self, name: Name | None = None) -> Array:
        """Return, for each run, the root mean square error over time."""
        return np.sqrt(mean_of_present(self._squares(name), axis=1))

    def coverage(self, name: Name | None = None, *, level: float = 0.95) -> float:
        """Return the share of true values inside the bands, or NaN for a method without any."""
        if not 0 < level < 1:
            raise InputError(f"The level of a band lies between 0 and 1, but it is {level}.")
        width = NormalDist().inv_cdf((1 + level) / 2)
        names = [found for found in selected(name, self._truth) if found in self.sd]
        margins = np.array(
            [width * self.sd[n] + self._rounding(n) - np.abs(self.errors(n)) for n in names]
        )
        counted_margins = margins[~np.isnan(margins)]
        return float(np.mean(counted_margins >= 0)) if counted_margins.size else math.nan

    def _rounding(self, name: str) -> float:
        """What is known exactly has no band, and still differs by the solvers' errors."""
        return 1e-7 * float(np.nan_to_num(np.abs(self._truth[name])).max())

    def _squares(self, name: Name | None) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(sum(self.errors(n) ** 2 for n in selected(name, self._truth)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Displayable):
    """Several methods on the same simulated runs. ``study[label]`` is one method's ``Runs``."""

    time: Array
    # The scored quantities, with a row for each run and a column for each time.
    truth: Mapping[str, Array]
    methods: Mapping[str, Runs]

    def __len__(self) -> int:
        return len(next(iter(self.truth.values())))

    def __getitem__(self, label: str) -> Runs:
        if label not in self.methods:
            raise InputError(f"The study has {listing(self.methods)}, but not {label}.")
        return self.methods[label]

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format="{:.4g}".format, na_rep="-")
        return f"{counted(len(self), 'simulated run')}\n{table}"

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each method: average RMS errors, coverage, time and failed runs."""
        import pandas as pd

        return pd.DataFrame(
            {
                "method": label,
                "rms": runs.average_rms(),
                **{f"rms_{name}": runs.average_rms(name) for name in self.truth},
                "coverage": runs.coverage(),
                "seconds_per_step": runs.seconds_per_step,
                "failed": len(runs.failures),
            }
            for label, runs in self.methods.items()
        )
