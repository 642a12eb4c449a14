"""Reading planned inputs, from a file laid out like the records or with the model's own names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..files import PathLike
from ..model.model import Model
from .measurements import Measurements
from .model_settings import adjusted, model_settings
from .names import find_column
from .plant import TimeSettings, load_plant
from .reading import read_records
from .signals import signals_of, wanted_titles
from .sources import Source, open_tables
from .time_columns import TIME_NAMES


def read_plan(
    model: Model, file: Source, plant: PathLike | Mapping[str, Any] | None = None
) -> Measurements:
    """Read the inputs in a file, using those of the plant file's settings that fit it."""
    stated = load_plant(plant)
    signals = signals_of(adjusted(model, model_settings(model, stated.model, stated.name)), stated)
    inputs = [signal for signal in signals if signal.role == "input"]
    known = (
        TIME_NAMES
        | wanted_titles(inputs, stated)
        | wanted_titles(signals_of(model, load_plant(None)), stated)
    )
    table = open_tables([file], stated, known)[0]

    def has(columns: tuple[str | int, ...]) -> bool:
        return all(find_column(table.titles, title, table.source) is not None for title in columns)

    settings = table.settings
    if not has(settings.time.column):
        settings = replace(settings, time=TimeSettings(zone=settings.time.zone))
    columns = {s.name: s.settings for s in inputs if s.stated and has(s.columns)}
    fitting = replace(stated, default=settings, by_pattern={}, columns=columns, references={})
    plan = read_records(model, [file], fitting)
    if not plan.inputs:
        raise InputError(f"The plan {table.source} has no column for any input of the model.")
    return plan
