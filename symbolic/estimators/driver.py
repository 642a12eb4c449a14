"""The one driver that runs every method."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..data.measurements import Measurements
from ..model.model import Model
from ..simulation.schedule import held, with_times
from ..simulation.switching import jump_times
from ..structure.system import System
from .estimate import Estimate
from .method import Rows
from .registry import build_method


def rows_of(system: System, data: Measurements) -> tuple[Rows, NDArray[np.bool_]]:
    """Return the rows for a method, and which of them are the records' own."""
    time = with_times(data.time, jump_times(system.augmented, data.time[0], data.time[-1]))
    own = np.isin(time, data.time)
    inputs = np.full((len(time), len(system.inputs)), np.nan)
    outputs = np.full((len(time), len(system.outputs)), np.nan)
    for column, symbol in enumerate(system.inputs):
        if symbol.name in data.inputs:
            inputs[:, column] = held(data.time, data.inputs[symbol.name], time)
    for column, output in enumerate(system.outputs):
        outputs[own, column] = data.outputs.get(output.name, np.nan)
    before = np.maximum(np.arange(len(time)) - 1, 0)
    return Rows(time[before], time, inputs[before], inputs, outputs), own


class Estimator:
    def __init__(self, model: Model, method: str, options: Mapping[str, Any]) -> None:
        self._model, self._name, self._options = model, method, options
        self._method = build_method(model, method, **options)

    def run(self, data: Measurements, *, smooth: bool = False) -> Estimate:
        method = self._method
        if data.model_settings:
            model = self._model.variant(**data.model_settings)
            method = build_method(model, self._name, **self._options)
        rows, own = rows_of(method.system, data)
        track = method.smooth(rows) if smooth else method.advance(method.start(rows[:1]), rows)[1]
        good = np.arange(len(rows)) < (track.failure.row if track.failure else len(rows))

        def kept(series: Mapping[str, Array]) -> dict[str, Array]:
            return {name: np.where(good, values, np.nan)[own] for name, values in series.items()}

        return Estimate(
            model=method.model,
            data=data,
            method=self._name,
            title=method.title,
            smoothed=smooth,
            values=kept(track.values),
            sd=kept(track.sd),
            predicted=kept(track.predicted),
            predicted_sd=kept(track.predicted_sd),
            rejected=kept(track.rejected),
            diagnostics=kept(track.diagnostics),
            warnings=tuple(method.warnings(rows, track)),
            diverged_at=float(rows.time[track.failure.row]) if track.failure else None,
            failure=track.failure.reason if track.failure else None,
            derivation=method.derivation,
            observer=method.observer,
        )


def estimator(model: Model, method: str = "ekf", **options: Any) -> Estimator:
    """Return an estimator of a model's states, unknown inputs and unknown parameters."""
    return Estimator(model, method, options)
