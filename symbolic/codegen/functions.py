"""A System as CasADi expressions and functions."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import casadi as ca
import numpy as np
import sympy as sp

from ..arrays import Array
from ..errors import InputError, listing
from ..model.calculus import split_derivative, t
from ..structure.system import System
from .matrices import all_of, is_finite
from .translate import Translator, column

_NEAR_FOLD = 0.05


class ModelFunctions:
    """Everything numeric about a system, over the arguments (t, t_mode, x, z, u, p).

    - ``t_mode`` is the time at which conditions on t alone are read: the middle of an interval
      while integrating, and t itself at a sample.
    - ``x`` follows ``system.states`` and ``z`` follows ``system.algebraics``.
    - ``u`` follows ``signals``: the inputs, then the unknown inputs. NaN selects the model's own
      expression of t, so one function serves with and without data.
    - ``p`` follows ``parameters``: the known, then the unknown ones. No parameter value is built
      into the functions.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.signals = system.inputs + system.unknown_inputs
        self.parameters = system.parameters + system.unknown_parameters
        self.t, self.t_mode = ca.SX.sym("t"), ca.SX.sym("t_mode")
        groups = (system.states, system.algebraics, self.signals, self.parameters)
        self.x, self.z, self.u, self.p = (
            ca.SX.sym(letter, len(group)) for letter, group in zip("xzup", groups, strict=True)
        )
        self.arguments = [self.t, self.t_mode, self.x, self.z, self.u, self.p]
        values = {t: self.t}
        for group, vector in zip(groups, self.arguments[2:], strict=True):
            values.update(zip(group, vector.elements(), strict=True))
        self._translate = Translator(
            values,
            mode_time=self.t_mode,
            constants={*self.parameters, *system.dependent_parameters},
            non_negative=_non_negative(system),
        )
        self._bind_signals()
        for assignment in system.assignments:
            self._translate.values[assignment.symbol] = self._translate(assignment.expression)

    def _bind_signals(self) -> None:
        values = self._translate.values
        given = {signal: values[signal] for signal in self.signals}
        for symbol in (*self.signals, *self.system.input_derivatives):
            base, order = split_derivative(symbol)
            own = self.system.signal(symbol)
            # Data hold their value between rows, so they have no slope there.
            supplied = ca.SX(0) if order else given[base]
            values[symbol] = (
                supplied
                if own is None
                else ca.if_else(given[base] <= math.inf, supplied, self._translate(own))
            )

    def vector(self, expressions: Iterable[sp.Expr]) -> ca.SX:
        """Return any expressions of the system's symbols as a column over the arguments."""
        return column([self._translate(expression) for expression in expressions])

    def function(self, name: str, *results: ca.SX) -> ca.Function:
        return ca.Function(name, self.arguments, list(results))

    @cached_property
    def rates(self) -> ca.Function:
        """NaN where a root is lost or about to be, so that no integrator steps past that."""
        rates = self.vector(self.system.rates)
        sound = [is_finite(self.z)] if self.z.numel() else []
        for fold in self.system.folds:
            slopes = ca.reshape(self.vector(fold.slopes), *fold.slopes.shape)
            size = math.prod(ca.diag(ca.qr(slopes)[1]).elements())
            sound.append(ca.fabs(size) >= _NEAR_FOLD * fold.at_start)
        return self.function(
            "rates", rates + ca.if_else(all_of(*sound), 0, math.nan) if sound else rates
        )

    @cached_property
    def residuals(self) -> ca.Function:
        return self.function("residuals", self.vector(self.system.residuals))

    @cached_property
    def outputs(self) -> ca.Function:
        return self.function("outputs", self.vector(o.expression for o in self.system.outputs))

    @cached_property
    def sensor_sd(self) -> ca.Function:
        """NaN for a sensor whose noise is not given."""
        levels = (sp.nan if o.sd is None else o.sd for o in self.system.outputs)
        return self.function("sensor_sd", self.vector(levels))

    @cached_property
    def diffusion(self) -> ca.Function:
        """The sparse matrix G of dx = f dt + G dW, with a column for each of ``noise_sources``."""
        rows = {state: index for index, state in enumerate(self.system.states)}
        columns = {source: index for index, source in enumerate(self.system.noise_sources)}
        matrix = ca.SX(len(rows), len(columns))
        for noise in self.system.noise:
            if noise.target in rows:
                matrix[rows[noise.target], columns[noise.source]] += self._translate(noise.gain)
        return self.function("diffusion", matrix)

    @cached_property
    def variables(self) -> ca.Function:
        """Every declared variable, in the order of ``system.variables``."""
        return self.function("variables", self.vector(self.system.variables))

    def parameter_values(self) -> Array:
        """Return ``p`` as the model gives it."""
        values = self.system.nominal_values
        missing = [s for s in self.parameters if s not in values or values[s].free_symbols]
        if missing:
            raise InputError(
                f"No value is given for the parameter {listing(missing)}. Give one in "
                "model.parameter(), or in the plant file."
            )
        return np.array([float(values[symbol]) for symbol in self.parameters])

    def own_signals(self) -> Array:
        """Return the ``u`` that selects the model's own expression for every signal."""
        return np.full(len(self.signals), np.nan)

    def check_signals(self, supplied: Iterable[str] = ()) -> None:
        """Raise unless each signal has data or a value, and a derivative where it needs one."""
        names = set(supplied)
        system = self.system
        if missing := [s for s in self.signals if s.name not in names and system.signal(s) is None]:
            raise InputError(
                f"No value is given for the input {listing(missing)}. Give one in the model or in "
                "the plant file, or supply a data column of that name."
            )
        needed = system.dependencies(system.rates) if system.input_derivatives else set()
        for symbol in system.input_derivatives:
            if (base := split_derivative(symbol)[0]).name in names and symbol in needed:
                raise InputError(
                    f"The equations need {symbol}, but {base} comes from data, which jump at each "
                    f"row. Make the rate of change the input, and integrate it into {base}."
                )


def _non_negative(system: System) -> set[sp.Symbol]:
    declared = (*system.quantities.values(), *system.ranges.values())
    values = system.known_values
    return {q.symbol for q in declared if q.positive} | {s for s in values if values[s].is_positive}


def bounds_of(system: System, symbols: Sequence[sp.Symbol]) -> tuple[Array, Array]:
    """Return the lower and the upper bounds of symbols."""
    quantities = [system.quantity(symbol) for symbol in symbols]
    return np.array([q.lower for q in quantities]), np.array([q.upper for q in quantities])


def functions_of(system: System) -> ModelFunctions:
    """Return the functions of a system, built once."""
    if "functions" not in system.derived:
        system.derived["functions"] = ModelFunctions(system)
    functions: ModelFunctions = system.derived["functions"]
    return functions
