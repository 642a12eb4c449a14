"""Plots of a model's quantities over time, with their names and units."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..data.measurements import Measurements
from ..data.series import long_gaps
from ..estimators.estimate import Estimate
from ..model.declarations import Output, Quantity
from ..model.model import Model
from ..structure.build import system_of
from ..studies.scores import BAND, innovations, set_aside
from .plot import Axis, Plot
from .text import with_unit

Selection = NDArray[np.intp] | NDArray[np.bool_] | slice

_MOST_PLOTS = 48
_CLOSE_UP = 60


def declaration(model: Model, name: str) -> Quantity | Output:
    contents = model._contents
    return contents.quantities.get(name) or contents.outputs.get(name) or Quantity(name, "variable")


def empty_plot(model: Model, name: str, x_label: str) -> Plot:
    declared = declaration(model, name)
    title = f"{name}: {declared.description}" if declared.description not in ("", name) else name
    return Plot(x_label, with_unit(name, declared.unit), title=title)


def constant_value(values: Array) -> float | None:
    """Return the one value that a series takes, NaN if it has none, or None if it varies."""
    known = values[np.isfinite(values)]
    if not len(known):
        return np.nan
    return float(known[0]) if known.min() == known.max() else None


def main_names(model: Model, available: Iterable[str], room: int = 9) -> list[str]:
    """Return the states and the unknowns, then variables that follow the states while few."""
    system, names = system_of(model), dict.fromkeys(available)
    first = (*system.states, *system.unknown_inputs, *system.unknown_parameters)
    chosen = [symbol.name for symbol in first if symbol.name in names]
    sensors = {output.name for output in system.outputs}
    rest = [v for v in system.variables if v.name in names and v.name not in {*chosen, *sensors}]
    if len(chosen) < room:
        moving = [v.name for v in rest if not system.dependencies([v]).isdisjoint(system.states)]
        chosen += moving[: room - len(chosen)]
    return chosen


class EstimatePlots:
    """The charts of one estimate."""

    def __init__(self, estimate: Estimate, since: float | None = None) -> None:
        self._estimate, self._data, self._since = estimate, estimate.data, since
        dated = self._data.origin is not None
        self._x_label = "date" if dated else with_unit("time", estimate.model.time_unit)

    @cached_property
    def names(self) -> list[str]:
        """What to show: the main quantities, and whatever a laboratory can check."""
        estimate, data = self._estimate, self._data
        checked = [] if data.simulated else [n for n in data.references if n in estimate.values]
        return list(dict.fromkeys([*main_names(estimate.model, estimate.values), *checked]))

    @cached_property
    def _x(self) -> Axis:
        return self._axis(self._data.time)

    def estimates(self) -> list[Plot]:
        return [self._quantity(name) for name in self.names[:_MOST_PLOTS]]

    def sensors(self) -> list[Plot]:
        """Return each sensor's samples and innovations, then a close-up of each long record."""
        plots, close_ups = [], []
        for name, measured in self._data.outputs.items():
            rows = np.flatnonzero(np.isfinite(measured))
            plots.append(self._samples(name, rows))
            if name in self._estimate.predicted:
                plots.append(self._innovations(name, rows))
            if name in self._estimate.predicted and len(rows) > 8 * _CLOSE_UP:
                title = f"{name}: the last {_CLOSE_UP} samples"
                close_ups.append(replace(self._samples(name, rows[-_CLOSE_UP:]), title=title))
        return [*map(self._marked, plots), *close_ups]

    def inputs(self) -> list[Plot]:
        plots = []
        inputs = [pair for pair in self._data.inputs.items() if constant_value(pair[1]) is None]
        for name, values in inputs[:_MOST_PLOTS]:
            given = np.isfinite(values)
            plots.append(self._empty(name).line(self._x[given], values[given], style="steps"))
        return plots

    def diagnostics(self) -> list[Plot]:
        plots = []
        for title, values in list(self._estimate.diagnostics.items())[:_MOST_PLOTS]:
            if constant_value(values) is None:
                plot = Plot(self._x_label, title, title=title)
                plots.append(self._curve(plot, title, "", self._data.time, values, None))
        return [self._marked(plot) for plot in plots]

    def forecasts(self, forecast: Estimate) -> list[Plot]:
        """Return what moves, each after a stretch of the records three times as long."""
        estimate, system = self._estimate, system_of(self._estimate.model)
        recent = estimate.time >= estimate.time[-1] - 3 * (forecast.time[-1] - estimate.time[-1])
        held = {symbol.name for symbol in system.unknown_inputs + system.unknown_parameters}
        names = dict.fromkeys([*self._data.outputs, *self.names])
        plots = []
        for name in [n for n in names if n in forecast.values and n not in held][:_MOST_PLOTS]:
            plot = self._empty(name)
            if name in estimate.values:
                past = (estimate[name], estimate.sd.get(name))
                plot = self._curve(plot, name, "estimate", estimate.time, *past, rows=recent)
            ahead = (forecast.time, forecast[name], forecast.sd.get(name))
            plots.append(self._curve(plot, name, "forecast", *ahead))
        return plots

    def _quantity(self, name: str) -> Plot:
        estimate, data = self._estimate, self._data
        series = (estimate.time, estimate[name], estimate.sd.get(name))
        plot = self._curve(self._empty(name), name, "estimate", *series)
        if (known := data.references.get(name)) is not None:
            label = "simulated truth" if data.simulated else "held-back reference"
            if data.simulated and np.isfinite(known).all():
                plot = plot.line(self._x, known, label, style="dashed", colour="ink")
            else:
                plot = plot.points(self._x, known, label, colour="ink")
        return self._marked(_focused(plot))

    def _samples(self, name: str, rows: Selection) -> Plot:
        """Return a sensor's samples beside their forecasts, or else beside its estimate."""
        estimate, measured = self._estimate, self._data.outputs[name]
        label = "simulated samples" if self._data.simulated else "measured"
        plot = self._empty(name).points(self._x[rows], measured[rows], label, colour="ink")
        if name in estimate.predicted:
            series = (estimate.time, estimate.predicted[name], estimate.predicted_sd.get(name))
            plot = self._curve(plot, name, "one-step forecast", *series, rows=rows)
        elif name in estimate.values:
            plot = self._curve(plot, name, "estimate", estimate.time, estimate[name], None, rows)
        return _focused(self._with_outliers(plot, name, measured, rows))

    def _innovations(self, name: str, rows: Selection) -> Plot:
        estimate = self._estimate
        errors, scaled = innovations(estimate, name), name in estimate.predicted_sd
        y_label = with_unit(
            "innovation", "sd" if scaled else declaration(estimate.model, name).unit
        )
        plot = Plot(self._x_label, y_label, title=f"{name}: measured minus forecast")
        plot = plot.points(self._x[rows], errors[rows], "innovation")
        plot = plot.level([-BAND, BAND], "95 % limits") if scaled else plot.level(0)
        return self._with_outliers(plot, name, errors, rows)

    def _with_outliers(self, plot: Plot, name: str, values: Array, rows: Selection) -> Plot:
        rejected = set_aside(self._estimate, name)[rows]
        x, y = self._x[rows][rejected], values[rows][rejected]
        return plot.points(x, y, "set aside", colour="alert") if len(x) else plot

    def _curve(
        self,
        plot: Plot,
        name: str,
        label: str,
        time: Array,
        values: Array,
        sd: Array | None,
        rows: Selection = slice(None),
    ) -> Plot:
        """Add a curve and its band, both of which stop where the records have a long gap."""
        gaps = long_gaps(time[rows])
        x = self._axis(time[rows])
        x, y = np.insert(x, gaps, x[gaps]), np.insert(values[rows], gaps, np.nan)
        plot = plot.line(x, y, label)
        if sd is None:
            return plot
        edges = band(self._estimate.model, name, y, np.insert(sd[rows], gaps, np.nan))
        return plot.band(x, *edges, "" if label == "forecast" else "95 % band")

    def _empty(self, name: str) -> Plot:
        return empty_plot(self._estimate.model, name, self._x_label)

    def _marked(self, plot: Plot) -> Plot:
        if self._since is not None:
            plot = plot.moment(self._axis(np.array([self._since])), "scored from here")
        if (failed := self._estimate.diverged_at) is not None:
            plot = plot.moment(self._axis(np.array([failed])), "diverged", colour="alert")
        return plot

    def _axis(self, time: Array) -> Axis:
        data = self._data
        dates = Measurements(time, origin=data.origin, time_unit=data.time_unit).dates
        return time if dates is None else dates


def band(model: Model, name: str, values: Array, sd: Array | float) -> tuple[Array, Array]:
    """Return the 95 % band, within the declared bounds."""
    declared = declaration(model, name)
    limits = (
        (declared.lower, declared.upper) if isinstance(declared, Quantity) else (-np.inf, np.inf)
    )
    return np.clip(values - BAND * sd, *limits), np.clip(values + BAND * sd, *limits)


def _focused(plot: Plot) -> Plot:
    """Keep a band that is briefly huge, as at the start, from flattening the curves."""
    bands = [mark for mark in plot._marks if mark.extra is not None and np.isfinite(mark.y).any()]
    curves = np.concatenate([mark.y for mark in plot._marks if mark.extra is None])
    if not bands or not np.isfinite(curves).any():
        return plot
    lower, upper = bands[0].y, np.asarray(bands[0].extra)
    low = min(np.nanmin(curves), np.nanquantile(lower, 0.1))
    high = max(np.nanmax(curves), np.nanquantile(upper, 0.9))
    if not 0 < 1.5 * (high - low) < np.nanmax(upper) - np.nanmin(lower):
        return plot
    margin = 0.1 * (high - low)
    return replace(plot, y_range=(low - margin, high + margin))
