"""Plots of a model's quantities over time, with their names and units."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..data.measurements import Measurements
from ..estimators.estimate import Estimate
from ..model.declarations import Output, Quantity
from ..model.model import Model
from ..structure.build import system_of
from ..studies.scores import BAND, innovations, set_aside
from .plot import Axis, Plot
from .text import with_unit

_MOST_PLOTS = 48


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
        return [plot for name in self._data.outputs for plot in self._sensor(name)]

    def inputs(self) -> list[Plot]:
        plots = []
        inputs = [pair for pair in self._data.inputs.items() if constant_value(pair[1]) is None]
        for name, values in inputs[:_MOST_PLOTS]:
            given = np.isfinite(values)
            plots.append(self._empty(name).line(self._x[given], values[given], style="steps"))
        return plots

    def diagnostics(self) -> list[Plot]:
        return [
            self._marked(Plot(self._x_label, title, title=title).line(self._x, values))
            for title, values in list(self._estimate.diagnostics.items())[:_MOST_PLOTS]
            if constant_value(values) is None
        ]

    def forecasts(self, forecast: Estimate) -> list[Plot]:
        """Return the forecast after a stretch of the records three times as long."""
        estimate, plots = self._estimate, []
        recent = estimate.time >= estimate.time[-1] - 3 * (forecast.time[-1] - estimate.time[-1])
        ahead = self._axis(forecast.time)
        names = dict.fromkeys([*self._data.outputs, *self.names])
        for name in [name for name in names if name in forecast.values][:_MOST_PLOTS]:
            plot = self._empty(name)
            if name in estimate.values:
                plot = plot.line(self._x[recent], estimate[name][recent], "estimate", colour=0)
            plot = plot.line(ahead, forecast.values[name], "forecast", colour=1)
            plots.append(
                self._banded(plot, name, ahead, forecast.values[name], forecast.sd.get(name))
            )
        return plots

    def _quantity(self, name: str) -> Plot:
        estimate, data = self._estimate, self._data
        values, sd = estimate[name], estimate.sd.get(name)
        plot = self._empty(name).line(self._x, values, "estimate")
        plot = self._banded(plot, name, self._x, values, sd)
        if (reference := data.references.get(name)) is not None:
            if data.simulated and np.isfinite(reference).all():
                plot = plot.line(
                    self._x, reference, "simulated truth", style="dashed", colour="ink"
                )
            else:
                label = "simulated truth" if data.simulated else "held-back reference"
                plot = plot.points(self._x, reference, label, colour="ink")
        return self._marked(_focused(plot))

    def _sensor(self, name: str) -> list[Plot]:
        estimate, measured = self._estimate, self._data.outputs[name]
        rows, rejected = np.isfinite(measured), set_aside(estimate, name)
        x, label = self._x[rows], "simulated samples" if self._data.simulated else "measured"
        plot = self._empty(name).points(x, measured[rows], label, colour="ink")
        if name not in estimate.predicted:
            fitted = (
                plot.line(self._x, estimate[name], "estimate") if name in estimate.values else plot
            )
            return [self._marked(fitted)]
        predicted, sd = estimate.predicted[name][rows], estimate.predicted_sd.get(name)
        plot = plot.line(x, predicted, "one-step forecast")
        plot = self._banded(plot, name, x, predicted, None if sd is None else sd[rows])
        unit = declaration(estimate.model, name).unit if sd is None else "sd"
        errors = innovations(estimate, name)
        misses = Plot(
            self._x_label, with_unit("innovation", unit), title=f"{name}: measured minus forecast"
        )
        misses = misses.points(self._x[~rejected], errors[~rejected], "innovation")
        misses = misses.level(0) if sd is None else misses.level([-BAND, BAND], "95 % limits")
        if rejected.any():
            plot = plot.points(self._x[rejected], measured[rejected], "set aside", colour="alert")
            misses = misses.points(self._x[rejected], errors[rejected], "set aside", colour="alert")
        return [self._marked(_focused(plot)), self._marked(misses)]

    def _empty(self, name: str) -> Plot:
        return empty_plot(self._estimate.model, name, self._x_label)

    def _banded(self, plot: Plot, name: str, x: Axis, values: Array, sd: Array | None) -> Plot:
        if sd is None:
            return plot
        return plot.band(x, *band(self._estimate.model, name, values, sd), "95 % band")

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


def band(model: Model, name: str, values: Array, sd: Array) -> tuple[Array, Array]:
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
