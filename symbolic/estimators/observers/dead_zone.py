"""The dead-zone observer, with its gains chosen from the model where the user gives none."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ...analysis.observers.dead_zone import Tuning, assemble, derivation_of, gain_title
from ...analysis.observers.recasting import Recasting, recastings
from ...codegen.calling import call_flat
from ...codegen.functions import functions_of
from ...errors import InputError, listing
from ...model.model import Model, names_in
from ...model.scope import duration, number
from ...simulation.start import Start, consistent_start
from ...structure.build import system_of
from ...structure.system import System
from ..method import Rows, Track, When
from .model_observer import ModelObserver
from .settings import Setting, by_name

# The dead zone spans this many standard deviations of the sensor.
_DEVIATIONS = 3
# The share of the unknown's size that the dead zone may add to the bound on its error.
_SHARE = 0.4
# An observer faster than this many samples follows their noise and gains little.
_SAMPLES = 4


class DeadZoneObserver(ModelObserver):
    """Estimates a rate from the balance of a measured state, with no model of that rate."""

    title = "dead-zone observer"

    def __init__(
        self,
        model: Model,
        *,
        estimate: str | Sequence[str] | None = None,
        epsilon: Setting = None,
        k: Setting = None,
        gamma: Setting = None,
        omega: Setting = None,
        start: Setting = None,
        theta: Setting = None,
        limits: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        system = system_of(model)
        self._forms = recastings(system, None if estimate is None else names_in(estimate))
        options = {"epsilon": epsilon, "k": k, "gamma": gamma, "omega": omega}
        tuner = _Tuner(
            system, self._forms, options | {"start": start, "theta": theta, "limits": limits}
        )
        designs = [(form, tuner.tuning(form)) for form in self._forms]
        super().__init__(model, assemble(system, designs))
        self.derivation = derivation_of(system, designs)

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        found = super().warnings(rows, track, when)
        good = slice(track.failure.row if track.failure else None)
        for form in self._forms:
            if form.disturbances:
                found.append(
                    f"The estimate of {form.x2} takes {listing(form.disturbances)} at the first "
                    f"value. A lasting change there biases it by {form.delta1 / form.b}."
                )
            time, gain = rows.time[good], track.diagnostics[gain_title(form)][good]
            time, gain = time[np.isfinite(gain)], gain[np.isfinite(gain)]
            weak = gain * np.sign(gain[:1]) <= 0.01 * np.maximum.accumulate(np.abs(gain))
            if weak.any():
                found.append(
                    f"The gain {form.b} of {form.x2} nears zero or changes sign at "
                    f"{when(time[weak][0])}. While it is small, {form.x1} says little about "
                    f"{form.x2}."
                )
        return found


class _Tuner:
    """Fills in what the user left out, so that the observer does not depend on the units."""

    def __init__(self, system: System, forms: list[Recasting], options: dict[str, Any]) -> None:
        self._system, self._forms = system, forms
        names = [form.x2.name for form in forms]
        self._options = {key: by_name(key, setting, names) for key, setting in options.items()}

    def tuning(self, form: Recasting) -> Tuning:
        epsilon = self._positive("epsilon", form) or self._dead_zone(form)
        omega = self._positive("omega", form) or self._omega(form, epsilon)
        k, start, theta = (
            self._positive("k", form),
            self._given("start", form),
            self._given("theta", form),
        )
        theta = omega * epsilon if theta is None else number(theta, "The option theta")
        if theta < 0:
            raise InputError(f"The option theta cannot be negative, but it is {theta:g}.")
        if start is None:
            start = np.nan_to_num(self._at_start(form.x2))
        return Tuning(
            epsilon=epsilon,
            k=k or omega,
            gamma=self._positive("gamma", form) or omega**2,
            omega=omega,
            # The paper's k + 1/(4 omega) adds unlike units, which this weight mends.
            weight=1 if k else omega**-2,
            start=number(start, "The option start"),
            theta=theta,
            limits=self._limits(form),
        )

    def _given(self, option: str, form: Recasting) -> Any:
        return self._options[option].get(form.x2.name)

    def _positive(self, option: str, form: Recasting) -> float | None:
        value = self._given(option, form)
        return None if value is None else duration(value, f"The option {option}")

    def _limits(self, form: Recasting) -> tuple[float, float, float] | None:
        given = self._given("limits", form)
        if given is None:
            return None
        listed = isinstance(given, list | tuple | np.ndarray)
        values = [number(limit, "Each of the limits") for limit in given] if listed else []
        if len(values) != 3 or min(values) < 0:
            raise InputError(
                "The option limits takes three numbers, none negative: bounds on delta1, on delta2 "
                f"and on the first error of {form.x2}. It is {given!r}."
            )
        return values[0], values[1], values[2]

    def _dead_zone(self, form: Recasting) -> float:
        sensor = form.sensor
        scale = form.reading.diff(sensor.symbol)
        level = math.nan if sensor.sd is None else abs(self._at_start(scale * sensor.sd))
        if not level > 0:
            silent = [f for f in self._forms if f is form or f.sensor.sd is None]
            raise InputError(
                "The width of the dead zone follows from the noise of "
                f"{listing(f.sensor.name for f in silent)}, which is not known at the start. Give "
                "sd= in model.output(), or set the option epsilon to about three times the noise "
                f"of {listing(f.x1 for f in silent)}."
            )
        return _DEVIATIONS * level

    def _omega(self, form: Recasting, epsilon: float) -> float:
        scenario = self._system.scenario
        period = form.sensor.every or (scenario.step if scenario else 0)
        signals = {output.symbol: output.expression for output in self._system.outputs}
        least_lag = _SAMPLES * period * abs(self._at_start(form.b.xreplace(signals)))
        return float(1 / np.fmax(epsilon / (_SHARE * self._size(form)), least_lag))

    def _size(self, form: Recasting) -> float:
        spread = self._system.quantity(form.x2).sd or sp.S.Zero
        size = float(np.fmax(abs(self._at_start(form.x2)), self._at_start(spread)))
        if not size > 0:
            raise InputError(
                f"The gains follow from the size of {form.x2}, which is zero or not known at the "
                "start. Give it sd= in the model, or set the option omega."
            )
        return size

    @cached_property
    def _start(self) -> Start | None:
        try:
            return consistent_start(functions_of(self._system))
        except InputError:
            return None

    def _at_start(self, expression: sp.Expr) -> float:
        """Return NaN where the model does not give enough to tell."""
        if expression.is_number:
            return float(expression)
        if self._start is None:
            return math.nan
        functions = functions_of(self._system)
        value = functions.function("value", functions.vector([expression]))
        known = functions.own_signals(), functions.parameter_values()
        return float(call_flat(value, 0, 0, self._start.x, self._start.z, *known)[0][0])
