"""The times at which a model's own signals jump or bend, so that no step passes over one."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy as sp

from ..arrays import Array
from ..codegen.calling import call_rows
from ..codegen.translate import JUMPS, to_casadi, with_floors
from ..errors import InputError
from ..model.calculus import differentiate, t
from ..structure.system import System

# A smooth condition such as sin(t) > 0 is sampled at this many points of the span.
_SAMPLES = 1 << 16
_MOST_SWITCHES = 10_000_000


@dataclass(frozen=True)
class _Switch:
    # A function of t that takes whole values.
    mode: ca.Function
    # Whether it is monotonic between the jumps of the switches inside it.
    monotonic: bool


def jump_times(system: System, start: float, end: float) -> Array:
    """Return the sorted times in [start, end] at which a condition on t alone changes."""
    if "switches" not in system.derived:
        system.derived["switches"] = _switches(system)
    times: Array = np.zeros(0)
    margin = 1e-12 * max(abs(start), abs(end), end - start)
    for switch in system.derived["switches"] if end > start else ():
        span = np.linspace(start - margin, end + margin, 2 if switch.monotonic else _SAMPLES)
        grid = np.unique(np.concatenate([span, times - margin, times, times + margin]))
        times = np.union1d(times, _changes(switch.mode, grid))
    return times[(start <= times) & (times <= end)]


def _changes(mode: ca.Function, grid: Array) -> Array:
    """Halve every interval whose ends differ, until its ends are neighbouring floats."""

    def at(times: Array) -> Array:
        return np.nan_to_num(call_rows(mode, len(times), times)[0][:, 0])

    values = at(grid)
    left, right, before, after = grid[:-1], grid[1:], values[:-1], values[1:]
    resolution = 1e-18 * (grid[-1] - grid[0])
    found = [np.zeros(0)]
    while (differ := before != after).any():
        left, right, before, after = left[differ], right[differ], before[differ], after[differ]
        if len(left) > _MOST_SWITCHES:
            raise InputError("A signal of the model jumps more than ten million times in this run.")
        middle = (left + right) / 2
        tight = (middle <= left) | (middle >= right) | (right - left < resolution)
        found.append(np.where(np.abs(right) < resolution, 0.0, right)[tight])
        left, right, before, after, middle = (
            v[~tight] for v in (left, right, before, after, middle)
        )
        between = at(middle)
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
        before, after = np.concatenate([before, between]), np.concatenate([between, after])
    # The jump at 70 is found one float away, and should land on a sample at 70.
    return np.array([float(f"{time:.14g}") for time in np.concatenate(found)])


def _switches(system: System) -> list[_Switch]:
    signals = (system.signal(s) for s in (*system.inputs, *system.unknown_inputs))
    expressions = [
        *(signal for signal in signals if signal is not None),
        *(assignment.expression for assignment in system.assignments),
        *system.residuals,
        *(noise.gain for noise in system.noise),
    ]
    values = system.nominal_values
    time = ca.SX.sym("t")
    switches = {}
    for expression in expressions:
        if t not in expression.free_symbols:
            continue
        # Inner jumps come first, and bound the monotonic pieces of the outer ones.
        for node in sp.postorder_traversal(expression):
            for mode, argument in _modes(node):
                if mode not in switches and mode.free_symbols - values.keys() == {t}:
                    numbers = {s: float(values[s]) for s in mode.free_symbols - {t}}
                    function = ca.Function("mode", [time], [to_casadi(mode, {t: time, **numbers})])
                    switches[mode] = _Switch(function, _piecewise_linear(argument))
    return list(switches.values())


def _modes(node: sp.Basic) -> list[tuple[sp.Basic, sp.Expr]]:
    """Return the whole-valued functions that select the node's branch, with their arguments."""
    if isinstance(node, sp.Mod | sp.frac):
        return [(floor, floor.args[0]) for floor in with_floors(node).atoms(sp.floor)]
    if isinstance(node, sp.core.relational.Relational):
        gaps = [node.lhs - node.rhs]
    elif isinstance(node, sp.floor | sp.ceiling):
        return [(node, node.args[0])]
    elif isinstance(node, (*JUMPS, sp.Abs)):
        gaps = [node.args[0]]
    elif isinstance(node, sp.Max | sp.Min):
        gaps = [a - b for index, a in enumerate(node.args) for b in node.args[:index]]
    else:
        return []
    return [(sp.StrictGreaterThan(gap, 0, evaluate=False), gap) for gap in gaps]


def _piecewise_linear(expression: sp.Expr) -> bool:
    return bool(differentiate(differentiate(expression, t), t) == 0)
