"""The result of a simulation, and simulated records drawn from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..data.measurements import Measurements
from ..display import Displayable
from ..errors import InputError, did_you_mean, listing
from ..files import PathLike, write_csv
from ..model.model import Model
from ..structure.build import system_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Displayable):
    """Every variable, input and noise-free output by name, with one entry for each ``time``."""

    model: Model
    time: Array
    values: Mapping[str, Array]
    warnings: tuple[str, ...]
    _sensor_sd: Mapping[str, Array]
    # The inputs that came from data, which simulated records must carry along.
    _supplied: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Trajectory of {self.model.name!r}: {len(self.time)} times to {self.time[-1]:g}>"

    def __getitem__(self, name: str) -> Array:
        if str(name) not in self.values:
            raise InputError(f"The run has no {name}.{did_you_mean(str(name), self.values)}")
        return self.values[str(name)]

    def to_frame(self, *, inputs: bool = False) -> "pd.DataFrame":
        """Return the columns ``time``, the variables and the outputs, then the inputs if asked."""
        import pandas as pd

        system = system_of(self.model)
        names = [*map(str, system.variables), *self._sensor_sd]
        names += map(str, system.inputs + system.unknown_inputs if inputs else ())
        return pd.DataFrame({"time": self.time} | {name: self.values[name] for name in names})

    def to_csv(self, path: PathLike) -> None:
        write_csv(path, self.to_frame())

    def sample(self, *, seed: int = 0, noise: bool = True) -> Measurements:
        """Return simulated records: each sensor at its own period, with its noise.

        The true values travel with them as references, which no estimator sees.
        """
        system = system_of(self.model)
        if noise and (silent := [o.name for o in system.outputs if o.sd is None]):
            raise InputError(f"The noise of {listing(silent)} is not given. Add sd= to the output.")
        # Not the stream of the process noise, though users will give both the same seed.
        generator = np.random.default_rng([1, checked_seed(seed)])
        outputs = {}
        for output in system.outputs:
            values = self.values[output.name].copy()
            if noise:
                values += self._sensor_sd[output.name] * generator.standard_normal(len(values))
            if output.every is not None:
                period = np.floor((self.time - self.time[0]) / output.every + 1e-9)
                values[1:][np.diff(period) == 0] = np.nan
            outputs[output.name] = values
        unknown = (*system.variables, *system.unknown_inputs, *system.unknown_parameters)
        return Measurements(
            self.time,
            inputs={name: self.values[name] for name in self._supplied},
            outputs=outputs,
            references={symbol.name: self.values[symbol.name] for symbol in unknown},
            simulated=True,
            time_unit=system.time_unit,
        )


def checked_seed(seed: int) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"A seed is a whole number, zero or above, not {seed!r}.")
    return int(seed)
