"""Running a filter on from its last estimate, under planned inputs and without measurements."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from ..data import calendar
from ..data.measurements import Measurements, Moment, understood
from ..data.model_settings import amount
from ..data.series import common_axis, nearest
from ..errors import ComputationError, InputError, did_you_mean, listing
from ..model.model import Name
from ..structure.system import System
from .history import History, Segment, joined
from .rows import Records, merged, records_of

Plan = Measurements | Mapping[Name, float | str]
# A length of time, such as 14 or "36 h", or the date to reach.
Horizon = Moment | timedelta | np.timedelta64

_DEFAULT_MOST_ROWS = 2000
_MOST_ROWS = 5_000_000


def forecast_segment(
    history: History, data: Measurements, horizon: Horizon, plan: Plan | None, step: float | None
) -> Segment:
    """Return the rows after the last estimate. ``data`` gives the calendar."""
    if not history.segments:
        raise InputError("A forecast starts from an estimate. Call run or update first.")
    if history.failure:
        raise ComputationError("There is no forecast, because the estimator diverged.")
    method, last = history.method, history.segments[-1]
    if not (last.track.sd and last.track.predicted):
        raise InputError(
            f"The {method.title} is driven by measurements, so it cannot forecast. Use a filter, "
            "such as ekf."
        )
    now = float(last.rows.time[-1])
    grid = _grid(
        history, now, _end(data, now, length_or_date(horizon, method.system.time_unit)), step
    )
    planned = _planned(method.system, data, {} if plan is None else plan, now)
    planned = planned[planned.time <= grid[-1]]
    # A change of input that is already due holds from the last estimate on.
    inputs = last.rows.inputs[-1:]
    for row in planned[planned.time <= now].inputs:
        inputs = np.where(np.isnan(row), inputs, row)
    start = replace(last, rows=replace(last.rows[-1:], inputs=inputs))
    later = planned[planned.time > now]
    time = common_axis([grid, later.time])
    blank = records_of(method.system, Measurements(time))
    records = merged([blank, replace(later, time=time[nearest(time, later.time)])])
    ahead = joined(History(method, (start,)).extended(records).segments[1:])
    return replace(ahead, records=replace(records, inputs=ahead.rows.inputs[ahead.own]))


def assumed_inputs(system: System, planned: Measurements) -> tuple[str, ...]:
    """Say what a forecast takes the inputs to be."""
    parts = []
    for name in (symbol.name for symbol in system.inputs):
        if name not in planned.inputs:
            parts.append(f"{name} as in the model")
            continue
        low, high = np.nanmin(planned.inputs[name]), np.nanmax(planned.inputs[name])
        level = f"at {low:.4g}" if low == high else f"between {low:.4g} and {high:.4g}"
        unit = system.quantities[name].unit
        parts.append(f"{name} {level}" + (f" {unit}" if unit not in (None, "1") else ""))
    return (f"The forecast takes {listing(parts)}.",) if parts else ()


def length_or_date(horizon: Horizon, time_unit: str | None) -> float | datetime:
    if isinstance(horizon, timedelta | np.timedelta64):
        seconds = np.timedelta64(horizon) / np.timedelta64(1, "s")
        return float(seconds) / calendar.seconds_in(time_unit)
    try:
        return understood(horizon)
    except InputError:
        if isinstance(horizon, str) and re.fullmatch(r"[\d.]+ ?[^\W\d]+", horizon.strip()):
            return amount(horizon, time_unit)
    raise InputError(
        f'A forecast takes a length, such as 14 or "36 h", or a date such as 2024-03-01, not '
        f"{horizon!r}."
    )


def _end(data: Measurements, now: float, horizon: float | datetime) -> float:
    end = data.time_of(horizon) if isinstance(horizon, datetime) else now + horizon
    if not now < end < math.inf:
        raise InputError(
            f"A forecast needs a length above zero, or a date after the last estimate "
            f"({data.label(now)}), not {horizon}."
        )
    return end


def _grid(history: History, now: float, end: float, step: float | None) -> np.ndarray:
    if step is None:
        recent = np.concatenate([s.records.time[-100:] for s in history.segments])[-100:]
        usual = float(np.median(np.diff(recent))) if len(recent) > 1 else (end - now) / 50
        step = usual * max(1, math.ceil((end - now) / usual / _DEFAULT_MOST_ROWS))
    if not step >= (end - now) / _MOST_ROWS:
        raise InputError(
            f"The step of a forecast must be above zero and give at most {_MOST_ROWS:,} rows."
        )
    count = math.ceil((end - now) / step - 1e-6)
    return np.append(now + step * np.arange(1, count), end)


def _planned(system: System, data: Measurements, plan: Plan, now: float) -> Records:
    if isinstance(plan, Mapping):
        levels = {str(name): _level(system, str(name), value) for name, value in plan.items()}
        plan = Measurements(np.array([now]), levels)
    elif not isinstance(plan, Measurements):
        raise InputError("A plan is a mapping of inputs to values, or the result of read_data.")
    inputs = [symbol.name for symbol in system.inputs]
    for name, values in plan.inputs.items():
        if name not in inputs:
            raise InputError(
                f"A plan sets known inputs, and {name} is not one.{did_you_mean(name, inputs)}"
            )
        if (values < system.quantities[name].lower).any():
            raise InputError(f"The plan makes {name} negative, which the model rules out.")
    time = plan.time
    if plan.origin is not None:
        moments = calendar.moments_at(time, plan.origin, plan.time_unit)
        if data.origin is None or (data.origin.tzinfo is None) != (plan.origin.tzinfo is None):
            raise InputError(
                "The plan's times must be written like those of the records: both as numbers or "
                "both as dates, and both with or both without a time zone."
            )
        time = calendar.elapsed(moments, data.origin, data.time_unit)
    elif len(time) > 1 and time[-1] < now:
        raise InputError(
            f"The plan ends at {data.label(time[-1])}, before the forecast begins. Its times "
            f"count from the records' time zero, so the forecast begins at {now:.10g}."
        )
    return records_of(system, Measurements(time, plan.inputs))


def _level(system: System, name: str, value: float | str) -> np.ndarray:
    unit = system.quantities[name].unit if name in system.quantities else None
    try:
        return np.array([amount(value, unit) if isinstance(value, str) else value])
    except InputError as error:
        raise InputError(f"The plan for {name}: {error}") from error
