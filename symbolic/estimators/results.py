"""From a method's tracks to the results that users see."""

import numpy as np

from ..data.measurements import Measurements
from ..errors import listing
from .estimate import Estimate, Snapshot
from .history import SERIES, History, Segment
from .plant_options import Choice


def estimate_of(
    choice: Choice,
    data: Measurements,
    whole: Segment,
    smoothed: bool = False,
    is_forecast: bool = False,
) -> Estimate:
    method, track, failure = choice.method, whole.track, whole.track.failure
    series = {kind: getattr(track, kind) for kind in SERIES}
    if len(whole.rows) > len(data):
        series = {kind: {n: x[whole.own] for n, x in one.items()} for kind, one in series.items()}
    warnings = (
        []
        if is_forecast
        else [*_unused(choice, data), *method.warnings(whole.rows, track, data.label)]
    )
    return Estimate(
        model=method.model,
        data=data,
        method=choice.name,
        title=method.title,
        smoothed=smoothed,
        **series,
        warnings=tuple(warnings),
        diverged_at=float(whole.rows.time[failure.row]) if failure else None,
        failure=failure.reason if failure else None,
        derivation=method.derivation,
        observer=method.observer,
    )


def _unused(choice: Choice, data: Measurements) -> list[str]:
    system = choice.method.system
    inputs, outputs = ({item.name for item in group} for group in (system.inputs, system.outputs))
    warnings = [*choice.warnings, *system.caveats]
    if extra := [*sorted(data.inputs.keys() - inputs), *sorted(data.outputs.keys() - outputs)]:
        warnings.append(f"The records of {listing(extra)} were not used: no such input or output.")
    if all(np.isnan(data.outputs[name]).all() for name in outputs & data.outputs.keys()):
        warnings.append("The records hold no measurement, so this is the model's own prediction.")
    return warnings


def snapshot_of(history: History) -> Snapshot:
    last = history.segments[-1]
    series = {
        kind: {name: float(values[-1]) for name, values in getattr(last.track, kind).items()}
        for kind in SERIES
    }
    return Snapshot(time=float(last.rows.time[-1]), **series)
