"""A signal over time: repeated rows, totals and means over periods, and one common time axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError, counted
from .model_settings import amount
from .signals import Signal

# A day with a change of the clocks is 4 % longer or shorter.
_SAME_LENGTH = 0.05
# How many times its fastest rate a counter must jump for the reading to count as faulty.
_GLITCH = 3


@dataclass(frozen=True)
class Series:
    """Values without gaps, at increasing times."""

    time: Array
    values: Array


def signal_series(
    signal: Signal, time: Array, values: Array, time_unit: str | None, notes: list[str]
) -> Series:
    """Return a signal at the times at which the estimator is to see it.

    An input is placed where it begins to act. A measurement over a period is placed at the end
    of the period, when the inputs of that period have acted and the value is known.
    """
    filled = ~np.isnan(values)
    series = _without_repeats(signal, time[filled], values[filled], notes)
    kind = signal.settings.kind
    if kind == "running-total":
        series = _rates_of_counter(signal, series, notes)
    elif kind != "sample" and filled.any():
        series = _over_periods(signal, series, np.unique(time), time_unit, notes)
    if signal.settings.shift is not None:
        shift = _duration(signal, signal.settings.shift, time_unit)
        notes.append(f"{signal.name}: moved in time by {signal.settings.shift}.")
        series = Series(series.time + shift, series.values)
    return series


def _without_repeats(signal: Signal, time: Array, values: Array, notes: list[str]) -> Series:
    if (np.diff(time) > 0).all():
        return Series(time, values)
    order = np.argsort(time, kind="stable")
    values = values[order]
    times, first, counts = np.unique(time[order], return_index=True, return_counts=True)
    differing = np.minimum.reduceat(values, first) != np.maximum.reduceat(values, first)
    rule = signal.settings.repeated
    if rule is None and differing.any() and signal.settings.kind == "total":
        raise InputError(
            f"{signal.name} has different totals for the same time. Say which counts under "
            f'{signal.table} in the plant file: repeated = "sum", "first", "last" or "mean".'
        )
    rule = rule or ("last" if signal.role == "input" else "mean")
    sums = np.add.reduceat(values, first)
    merged = {
        "first": values[first],
        "last": values[first + counts - 1],
        "sum": sums,
        "mean": np.where(differing, sums / counts, values[first]),
    }[rule]
    if differing.any():
        notes.append(
            f"{signal.name} has different values for one time at {counted(differing.sum(), 'time')}"
            f"; took the {rule} (see repeated under {signal.table})."
        )
    return Series(times, merged)


def _rates_of_counter(signal: Signal, readings: Series, notes: list[str]) -> Series:
    note = f"{signal.name}: took the rate between readings of its running total"
    if (faulty := _glitches(readings)).any():
        note += f", without {counted(faulty.sum(), 'reading')} where it jumped away and came back"
        readings = Series(readings.time[~faulty], readings.values[~faulty])
    rates = np.diff(readings.values) / np.diff(readings.time)
    time = readings.time[:-1] if signal.role == "input" else readings.time[1:]
    if (resets := rates < 0).any():
        note += f", but not across {counted(resets.sum(), 'reset')} of the counter"
    notes.append(f"{note}.")
    return Series(time[~resets], rates[~resets])


def _glitches(readings: Series) -> np.ndarray:
    """Return where a counter leaves its course and comes back, as when a lost link reads as 0."""
    steps = np.diff(readings.values, prepend=np.nan)
    level = np.cumsum(steps != 0) - 1
    values = readings.values[steps != 0]
    rates = (steps / np.diff(readings.time, prepend=np.nan))[steps != 0]
    before, after = np.r_[np.nan, values[:-1]], np.r_[values[1:], np.nan]
    away = (after >= before) & ((values < before) | (values > after))
    # A counter that starts again each day does that too, but rises no faster than it ever does.
    usual = rates[~away & ~np.roll(away, 1) & (rates > 0)]
    rise = np.fmax(rates, np.roll(rates, -1))
    faulty: np.ndarray = away & (rise > _GLITCH * (usual.max() if len(usual) else np.inf))
    return faulty[level]


def _over_periods(
    signal: Signal, series: Series, rows: Array, time_unit: str | None, notes: list[str]
) -> Series:
    settings = signal.settings
    ends = settings.period == "ends"
    if settings.length == "between-rows":
        rows = series.time
    gaps = np.diff(rows)
    length = _length(signal, gaps, time_unit)
    # The other end of each row's period: the neighbouring row, unless rows are missing there.
    neighbours = np.r_[-np.inf, rows[:-1]] if ends else np.r_[rows[1:], np.inf]
    other = neighbours[np.searchsorted(rows, series.time)]
    longest = np.inf if settings.length == "between-rows" else (1 + _SAME_LENGTH) * length
    apart = abs(other - series.time)
    # A file may have further rows inside a period, for signals that are sampled more often.
    adjacent = (apart < longest) & ((apart > (1 - _SAME_LENGTH) * length) | np.isinf(longest))
    other = np.where(adjacent, other, series.time + (-length if ends else length))
    starts, stops = (other, series.time) if ends else (series.time, other)
    if (starts[1:] < stops[:-1] - _SAME_LENGTH * length).any():
        raise InputError(
            f"{signal.name} has values closer together than the length of its period, "
            f"{settings.length or length}. Correct length under {signal.table} in the plant file."
        )
    use = "acts throughout it" if signal.role == "input" else "is compared at its end"
    notes.append(
        f"{signal.name}: each value is the {settings.kind} over the period that {settings.period} "
        f"at its row, and {use}."
    )
    values = series.values / (stops - starts) if settings.kind == "total" else series.values
    return Series(starts if signal.role == "input" else stops, values)


def _length(signal: Signal, gaps: Array, time_unit: str | None) -> float:
    stated = signal.settings.length
    if stated not in (None, "between-rows"):
        if (length := _duration(signal, stated, time_unit)) <= 0:
            raise InputError(f"The length under {signal.table} must be above zero.")
        return length
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else np.nan
    uneven = (abs(gaps - usual) > _SAME_LENGTH * usual).any()
    if not len(gaps) or (uneven and stated is None):
        raise InputError(
            f"The rows of {signal.name} are not evenly spaced, so they do not show how long the "
            f"period of each {signal.settings.kind} is. Under {signal.table} in the plant file, "
            'set a length such as "1 d", or length = "between-rows".'
        )
    return usual


def _duration(signal: Signal, value: object, time_unit: str | None) -> float:
    try:
        return amount(value, time_unit)
    except InputError as error:
        raise InputError(f"The plant file, {signal.table}: {error}") from error


def common_axis(times: Sequence[Array]) -> Array:
    """Return the union of times, without those that repeat an earlier one but for rounding."""
    axis = np.unique(times[0])
    for more in times[1:]:
        new = more[
            abs(axis[nearest(axis, more)] - more) > 1e-13 * np.maximum(abs(more), abs(axis).max())
        ]
        if len(new):
            axis = np.union1d(axis, new)
    return axis


def long_gaps(time: Array) -> np.ndarray:
    """Return the rows that follow a gap which is long beside the others and beside the whole."""
    steps = np.diff(time)
    usual = np.quantile(steps, 0.9) if len(steps) else 0
    return np.flatnonzero(steps > max(10 * usual, 0.01 * steps.sum())) + 1


def nearest(axis: Array, time: Array) -> np.ndarray:
    """Return the index of the point of the axis that is closest to each time."""
    above = np.minimum(np.searchsorted(axis, time), len(axis) - 1)
    below = np.maximum(above - 1, 0)
    return np.where(abs(axis[below] - time) < abs(axis[above] - time), below, above)
