"""A plant's records in the model's names and units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from ..arrays import Array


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
