"""What an estimation method provides, so that one driver can run them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ..analysis.derivation import Derivation
from ..arrays import Array
from ..errors import InputError
from ..model.model import Model
from ..structure.build import system_of

# Numeric arrays only, never changed in place, so that any state can be stored and returned to.
State = Mapping[str, NDArray[Any]]
# Puts a time into words: a date where the records have dates.
When = Callable[[float], str]


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of records. All arrays are float64, with one row for each time.

    Row k asks for a prediction from ``since[k]`` to ``time[k]`` under ``held_inputs[k]``, then a
    correction by ``outputs[k]`` under ``inputs[k]``. For the first row of a run ``since`` equals
    ``time``. The driver adds rows without measurements where the model's own signals jump, so
    nothing jumps inside an interval.
    """

    since: Array
    time: Array
    # Columns follow system.inputs. NaN stands for the model's own expression of t.
    held_inputs: Array
    inputs: Array
    # Columns follow system.outputs. NaN means not measured.
    outputs: Array

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, index: slice) -> "Rows":
        return Rows(*(column[index] for column in vars(self).values()))


@dataclass(frozen=True)
class Failure:
    """A run that could not go on. ``row`` is the first row without an estimate."""

    row: int
    reason: str


@dataclass(frozen=True)
class Track:
    """A method's results by name, each with one entry a row. From a failure on, they are unused."""

    # Variables, unknown inputs, unknown parameters and outputs: those that the method estimates.
    values: Mapping[str, Array]
    sd: Mapping[str, Array] = field(default_factory=dict)
    # Each output as forecast before its row was used. The sd includes the sensor's noise.
    predicted: Mapping[str, Array] = field(default_factory=dict)
    predicted_sd: Mapping[str, Array] = field(default_factory=dict)
    # 1 where the gate set an output's sample aside, else 0.
    rejected: Mapping[str, Array] = field(default_factory=dict)
    # Further series under titles fit for a report, such as "effective sample size".
    diagnostics: Mapping[str, Array] = field(default_factory=dict)
    failure: Failure | None = None


class Method(ABC):
    """A pure step over an immutable state.

    A subclass takes its options as keyword arguments. Its results do not depend on how the rows
    are split between calls, so a file, single samples and a resumed run all agree.
    """

    # The method in words, for reports and messages.
    title: str
    # How the method was derived from the model, where it was.
    derivation: Derivation | None = None
    # A derived observer as a Model whose inputs are the plant's measured signals.
    observer: Model | None = None

    def __init__(self, model: Model) -> None:
        self.model = model
        self.system = system_of(model)

    @abstractmethod
    def start(self, first: Rows) -> State:
        """Return the state at the time of the first row, before its measurements are used."""

    @abstractmethod
    def advance(self, state: State, rows: Rows) -> tuple[State, Track]:
        """Predict and correct through the rows."""

    def smooth(self, rows: Rows) -> Track:
        """Return estimates for a whole run, each of which uses the later rows too."""
        raise InputError(f"The {self.title} has no smoother. Use the method ekf or ukf.")

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        """Return what the user must know about a whole run, such as a lack of excitation."""
        return []
