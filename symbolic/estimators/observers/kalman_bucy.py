"""The Kalman-Bucy filter on the linear time-varying form, discretised exactly between samples."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy as sp

from ...analysis.derivation import Derivation, Step
from ...analysis.observers.draft import Draft
from ...analysis.observers.equations import kalman_bucy_steps
from ...analysis.observers.linear_form import (
    LinearPart,
    check_linear,
    held_constant,
    unused_outputs,
    whole_form,
)
from ...analysis.observers.model import notation_of
from ...analysis.observers.subsystems import RUEDA_ESCOBEDO
from ...arrays import Array
from ...codegen.functions import functions_of
from ...errors import InputError, listing
from ...model.model import Model
from ...model.scope import duration, number
from ...simulation.start import consistent_start, prior_factor
from ..method import Rows, Track, When
from .model_observer import sample_warnings
from .recurrence import Gate, Recurrence, foreseen_flow, parameter_values, symmetric
from .settings import Setting, by_name
from .stage import Stage
from .staged import StagedObserver
from .typical import Typical


@dataclass(frozen=True)
class _Levels:
    """What the user set in place of the model's own noise, by name."""

    Q: Mapping[str, float]
    R: Mapping[str, float]
    P0: Mapping[str, float]


class KalmanBucy(StagedObserver):
    """``Q`` and ``R`` are spectral densities, and ``P0`` the variances at the start."""

    title = "Kalman-Bucy filter"

    def __init__(
        self, model: Model, *, Q: Setting = None, R: Setting = None, P0: Setting = None
    ) -> None:
        super().__init__(model)
        self.part = whole_form(self.balances)
        states = [x.name for x in self.part.states]
        self._levels = _Levels(
            _table("Q", Q, states), _table("R", R, self.part.outputs), _table("P0", P0, states)
        )
        sensors = (y for y in self.system.outputs if y.name in self.part.outputs)
        if silent := [y.name for y in sensors if y.sd is None and y.name not in self._levels.R]:
            raise InputError(
                f"The {self.title} needs the noise of {listing(silent)}. Give sd= to the output, "
                "or set the option R."
            )
        self.settle()

    def stages(self, typical: Typical) -> list[Stage]:
        return [_FilterStage(typical, self.part, self._levels)]

    def derived(self, draft: Draft, stages: Sequence[Stage]) -> Derivation:
        return Derivation(
            title=f"The {self.title} of {self.model.name}",
            steps=tuple(stages[0].explain(draft, "")),
            assumptions=held_constant(self.balances, self.part),
            checks=(check_linear(self.balances, self.part),),
            citations=(RUEDA_ESCOBEDO,),
            notation=notation_of(self.system),
        )

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        left_out = unused_outputs(self.balances, self.part)
        found = [f"{name} does not fit the linear form, and was not used." for name in left_out]
        driven = {*self._levels.Q, *(noise.target.name for noise in self.system.noise)}
        if frozen := [w for w in self.system.unknown_inputs if w.name not in driven]:
            found.append(
                f"The model gives {listing(frozen)} no noise, so the filter takes it as constant "
                f"and soon stops following it. If it may drift, give model.noise({frozen[0]}, "
                "level) or the option Q. If not, give it a noise of 0."
            )
        columns = self.columns_behind(*self.part.coefficients)
        unread = [column for column in columns if np.isnan(rows.outputs[:, column]).all()]
        found += [
            f"{self.system.outputs[column].name} has no sample, so the filter's own estimate "
            "stands in for it in the coefficients. The form is then not exact: prefer ekf."
            for column in unread
        ]
        read = [column for column in columns if column not in unread]
        return found + sample_warnings(self.system, self.title, rows, read, when)


def _table(option: str, setting: Setting, names: Sequence[str]) -> dict[str, float]:
    checked, what = duration if option == "R" else number, f"The option {option}"
    table = {name: checked(value, what) for name, value in by_name(option, setting, names).items()}
    if min(table.values(), default=0) < 0:
        raise InputError(f"{what} cannot be negative, but it is {min(table.values()):g}.")
    return table


class _FilterStage(Stage):
    def __init__(self, typical: Typical, part: LinearPart, levels: _Levels) -> None:
        super().__init__(typical, part, {}, typical.pace(part.states))
        self.part, self.levels, balances = part, levels, typical.balances
        system = balances.system
        sources = list(dict.fromkeys(noise.source for noise in system.noise))
        G = sp.zeros(len(part.states), len(sources))
        for noise in system.noise:
            if noise.target in part.states and noise.target.name not in levels.Q:
                index = part.states.index(noise.target), sources.index(noise.source)
                G[index] += balances.inline(noise.gain)
        self.Q = sp.ImmutableMatrix(
            G * G.T + sp.diag(*(levels.Q.get(x.name, 0) for x in part.states))
        )
        self.sd = {y.name: balances.inline(y.sd) for y in system.outputs if y.sd is not None}

    def _prior(self) -> Array:
        names, given, typical = [x.name for x in self.part.states], self.levels.P0, self.typical
        covariance = np.zeros((len(names), len(names)))
        if len(given) < len(names):
            system = self.balances.system.augmented
            functions = functions_of(system)
            p = parameter_values(self.balances)[: len(system.parameters)]
            where = typical.time, typical.inputs, p
            factor = prior_factor(functions, consistent_start(functions, *where), *where)
            factor = factor[[system.states.index(state) for state in self.part.states]]
            factor[[name in given for name in names]] = 0
            covariance = factor @ factor.T
        return covariance + np.diag([given.get(name, 0.0) for name in names])

    def add_row(self, step: Recurrence) -> None:
        part, n = self.part, len(self.part.states)
        first = np.array([[self.typical.starts[x]] for x in part.states])
        kept = step.memory(n, 1, first), step.memory(n, n, self._prior())
        noise = step.end(self.Q, dict(zip(part.states, kept[0].elements(), strict=True)))
        always = Gate(ca.SX(1), ca.SX(1))
        F, c, spread = foreseen_flow(step, always, part, kept[0], noise)
        x, P = F @ kept[0] + c, symmetric(F @ kept[1] @ F.T) + spread
        forecast = dict(zip(part.states, x.elements(), strict=True))
        # A state that has no sample in this row enters the coefficients by its forecast.
        best = {s: ca.if_else(step.fresh.get(s, 0), step.after[s], v) for s, v in forecast.items()}
        C, d = step.end(part.C, best), step.end(part.d, best)
        variances = [self._variance(step, name, forecast) for name in part.outputs]
        for row, (name, variance) in enumerate(zip(part.outputs, variances, strict=True)):
            step.record(("predicted", name), C[row, :] @ x + d[row])
            step.record(("predicted_sd", name), ca.sqrt(C[row, :] @ P @ C[row, :].T + variance))
        for row, (name, variance) in enumerate(zip(part.outputs, variances, strict=True)):
            reading, along = self.balances.readings[name], P @ C[row, :].T
            total = C[row, :] @ along + variance
            gain = ca.if_else(ca.logic_and(step.fresh[reading], total > 0), along / total, 0)
            x = x + gain * (step.after[reading] - C[row, :] @ x - d[row])
            P = symmetric(P - gain @ along.T)
        step.keep(kept[0], x)
        step.keep(kept[1], P)
        for i, state in enumerate(part.states):
            step.estimate(always, state, x[i])
            if state.name in self.balances.system.quantities:
                step.record(("sd", state.name), ca.sqrt(ca.fmax(P[i, i], 0)))

    def _variance(self, step: Recurrence, name: str, states: Mapping[sp.Symbol, ca.SX]) -> ca.SX:
        if name in self.levels.R:
            return self.levels.R[name] / ca.fmax(step.waited[self.balances.readings[name]], 1e-100)
        return step.end(self.sd[name], states) ** 2

    def explain(self, draft: Draft, suffix: str) -> list[Step]:
        typical, system = self.typical, self.balances.system
        usual = system.scenario.step if system.scenario else 1.0
        periods = {y.name: y.every or usual for y in system.outputs}
        R = [
            self.levels.R.get(name)
            or typical.value(self.sd[name]) ** 2 * periods[name]
            or math.ulp(1)
            for name in self.part.outputs
        ]
        Q = self.Q.applyfunc(lambda entry: sp.Float(typical.value(entry), 6))
        steps = kalman_bucy_steps(draft, self.part, Q, R, sp.ImmutableMatrix(self._prior()))
        if len(self.levels.R) < len(R):
            text = (
                "R is the variance of a sample times the scenario's sampling period, or times 1 "
                "without a scenario. A run takes each sample with its own variance."
            )
            steps.append(Step(text))
        return steps
