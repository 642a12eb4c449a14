"""A model linearised at one point, in the form that python-control takes."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from ..codegen.functions import ModelFunctions, functions_of
from ..errors import ComputationError, InputError, listing
from ..model.model import Model
from ..structure.build import system_of
from .roots import solve_algebraics, total_jacobian
from .start import consistent_start
from .steady import SteadyState, frozen_signals


@dataclass(frozen=True, eq=False)
class Linearization:
    """dx/dt = A x + B u + Bw w and y = C x + D u + Dw w, in deviations from the point.

    It unpacks as (A, B, C, D), so ``control.ss(*linearization)`` works.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Bw: Array
    Dw: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    unknown_inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __iter__(self) -> Iterator[Array]:
        return iter((self.A, self.B, self.C, self.D))

    def to_control(self) -> Any:
        """Return a ``control.StateSpace`` with named signals. Its inputs are u, then w."""
        try:
            control = import_module("control")
        except ImportError as error:
            raise InputError("to_control() needs python-control: pip install control") from error
        groups = (self.states, self.inputs + self.unknown_inputs, self.outputs)
        # python-control keeps the dot for its own subsystems.
        states, inputs, outputs = ([name.replace(".", "_") for name in group] for group in groups)
        B, D = np.hstack([self.B, self.Bw]), np.hstack([self.D, self.Dw])
        return control.ss(self.A, B, self.C, D, states=states, inputs=inputs, outputs=outputs)


def linearize(model: Model, at: SteadyState | None = None) -> Linearization:
    """Linearise at a steady state, or else at the start. With no sensors, y is the state."""
    system = system_of(model)
    functions = functions_of(system)
    if system.input_derivatives:
        raise InputError(
            f"The model uses {listing(system.input_derivatives)}, which a state-space form cannot "
            "hold. Make the derivative the input, and integrate it into a variable."
        )
    time, p = 0.0 if at is None else at.time, functions.parameter_values()
    u = frozen_signals(functions, time)
    if at is None:
        start = consistent_start(functions, time, u, p)
        x, z = start.x, start.z
    else:
        x, z = (
            np.array([at[s.name] for s in group]) for group in (system.states, system.algebraics)
        )
        z = solve_algebraics(functions, time, x, u, p, z)
    outputs = {o.name: o.expression for o in system.outputs} or {s.name: s for s in system.states}
    rows = functions.vector([*system.rates, *outputs.values()])
    slopes = _slopes(functions, rows, (time, time, x, z, u, p))
    top, bottom = np.vsplit(slopes, [len(x)])
    cuts = [len(x), len(x) + len(system.inputs)]
    (A, B, Bw), (C, D, Dw) = np.hsplit(top, cuts), np.hsplit(bottom, cuts)
    groups = (system.states, system.inputs, system.unknown_inputs, outputs)
    return Linearization(A, B, C, D, Bw, Dw, *(tuple(map(str, group)) for group in groups))


def _slopes(functions: ModelFunctions, rows: ca.SX, arguments: tuple[float | Array, ...]) -> Array:
    jacobian = total_jacobian(functions, rows, ca.vertcat(functions.x, functions.u))
    slopes: Array = functions.function("slopes", jacobian)(*arguments).full()
    if not np.isfinite(slopes).all():
        raise ComputationError("The model has no finite derivative at this point. Choose another.")
    return slopes
