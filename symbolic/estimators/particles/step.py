"""What happens to one particle, as branch-free CasADi functions that suit vector lanes.

The noise is held constant over short spans, which turns the SDE into an ODE on each. That ODE is
solved by the L-stable Rosenbrock pair of Shampine and Reichelt (1997) with error control. A
rejected step keeps its noise, so rejections bias nothing.
"""

import math
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np
import sympy as sp

from ...codegen.functions import ModelFunctions, bounds_of
from ...codegen.matrices import ShiftedSolver, clipped, larger, smaller
from ...structure.system import System

_GAMMA = 1 / (2 + math.sqrt(2))
# A span of half the fastest time constant gives that mode's variance to within 2 %.
_SPAN_OVER_TIME_CONSTANT = 0.5
# In a span, noise may move another state by this share of its width, or change its own gain by
# the root of this share.
_KNOCK_ON, _GAIN_CHANGE = 0.1, 0.05
# Fast modes forget early noise, so spans need shrink only towards the end of an interval.
_COARSE_SPANS = 32
_SHARE_OF_REMAINDER = 0.25
# The error allowed in a step, against the cloud's width, the span's noise and the value itself.
_OF_SPREAD, _OF_NOISE, _OF_VALUE = 2e-3, 0.05, 1e-6
_NEWTON_STEPS, _NEWTON_TOLERANCE = 2, 1e-3
_TINY = 1e-150
# What is left of an algebraic unknown whose true value is zero.
ROUNDING = 1e-15


@dataclass(frozen=True)
class ParticleFunctions:
    """Functions of values that all particles share, and of one particle ``(x, z)``.

    ``prepare([since, until, u, p, centre, spread])`` returns what ``attempt`` shares over an
    interval, given the mean and the width of the cloud.

    ``attempt(shared, work, normals)`` tries one step and returns the new work: the share of the
    interval that is left, a particle, then scratch values. It starts from
    ``[1, particle, 0, ...]``, and is repeated while the first entry is above zero.

    ``observe([t, t_mode, u, p, samples], particle)`` returns the ``observed_symbols``, the outputs,
    their sensors' variances, and two parts of the likelihood: the misfit, and the product of the
    variances.

    ``settle`` takes the same, and returns z after one Newton step, then that step.
    """

    prepare: ca.Function
    attempt: ca.Function
    observe: ca.Function
    settle: ca.Function


def particle_functions(functions: ModelFunctions) -> ParticleFunctions:
    return ParticleFunctions(_prepare(functions), _attempt(functions), *_at_a_sample(functions))


class _Dynamics:
    """The system over one interval, with its algebraic unknowns solved for."""

    def __init__(self, functions: ModelFunctions, t_mode: ca.SX) -> None:
        system, f = functions.system, functions
        self._f, self._system, self._t_mode = f, system, t_mode
        rates, residuals = f.rates(*f.arguments), f.residuals(*f.arguments)
        moving = ca.vertcat(f.x, f.t)
        slopes, newton = ca.jacobian(rates, moving), ca.SX(0, 1)
        if system.algebraics:
            right = ca.horzcat(residuals, ca.jacobian(residuals, moving))
            solved = ca.solve(ca.jacobian(residuals, f.z), right)
            newton = solved[:, 0]
            slopes -= ca.jacobian(rates, f.z) @ solved[:, 1:]
        self._slopes = f.function("slopes", slopes)
        self._newton = f.function("newton", ca.densify(newton))

    def _call(self, function: ca.Function, t: ca.SX, x: ca.SX, z: ca.SX) -> ca.SX:
        return function(t, self._t_mode, x, z, self._f.u, self._f.p)

    def rates(self, t: ca.SX, x: ca.SX, z: ca.SX) -> ca.SX:
        return ca.densify(self._call(self._f.rates, t, x, z))

    def diffusion(self, t: ca.SX, x: ca.SX, z: ca.SX) -> ca.SX:
        return self._call(self._f.diffusion, t, x, z)

    def slopes(self, t: ca.SX, x: ca.SX, z: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the derivatives of the rates by x and by t."""
        both = self._call(self._slopes, t, x, z)
        return both[:, :-1], both[:, -1]

    def newton_step(self, t: ca.SX, x: ca.SX, z: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the new z, which goes at most nine tenths of the way to a bound or a pole.

        Also return the whole step.
        """
        step = self._call(self._newton, t, x, z)
        lower, upper = bounds_of(self._system, self._system.algebraics)
        moved = z - step
        for i in np.flatnonzero(np.isfinite(lower)):
            moved[i] = larger(moved[i], lower[i] + 0.1 * (z[i] - lower[i]))
        for i in np.flatnonzero(np.isfinite(upper)):
            moved[i] = smaller(moved[i], upper[i] + 0.1 * (z[i] - upper[i]))
        for i in np.flatnonzero(self._system.poles):
            moved[i] = ca.if_else(moved[i] * z[i] < 0, 0.1 * z[i], moved[i])
        return moved, step

    def solved(self, t: ca.SX, x: ca.SX, z: ca.SX, steps: int) -> tuple[ca.SX, ca.SX]:
        step = z
        for _ in range(steps if self._system.algebraics else 0):
            z, step = self.newton_step(t, x, z)
        return z, step


def _prepare(functions: ModelFunctions) -> ca.Function:
    """Add the longest span that the noise allows, as a share of the interval."""
    f, x, z = functions, functions.x, functions.z
    since, until = ca.SX.sym("since"), ca.SX.sym("until")
    spread = ca.SX.sym("spread", x.numel() + z.numel())
    dynamics, length = _Dynamics(f, (since + until) / 2), until - since
    gains = dynamics.diffusion(since, x, z)
    noise = ca.densify(ca.sum2(ca.fabs(gains))) * ca.sqrt(length)
    passed_on = length * ca.fabs(dynamics.slopes(since, x, z)[0]) @ noise
    width = spread[: x.numel()] + noise + passed_on + _TINY
    knock_on = ca.mmax(ca.densify(passed_on / width)) / _KNOCK_ON
    own_slopes = (ca.jacobian(gains[i, :], x[i]) for i in range(x.numel()))
    gain_change = length * sum(map(ca.sumsqr, own_slopes)) / _GAIN_CHANGE
    spans = ca.ceil(ca.fmax(ca.fmax(ca.sqrt(knock_on), gain_change), 1))
    given = ca.vertcat(since, until, f.u, f.p)
    shared = ca.densify(ca.vertcat(given, spread, 1 / smaller(spans, _COARSE_SPANS)))
    return ca.Function("prepare", [ca.vertcat(given, x, z, spread)], [shared])


def _span(left: ca.SX, pace: ca.SX, longest: ca.SX) -> ca.SX:
    """Return the share of the interval over which to hold the next noise."""
    coarse = smaller(_SHARE_OF_REMAINDER * left, 1 / _COARSE_SPANS)
    wanted = smaller(larger(_SPAN_OVER_TIME_CONSTANT / pace, coarse), longest)
    return ca.if_else(left < 1.2 * wanted, left, wanted)


def _attempt(functions: ModelFunctions) -> ca.Function:
    system, x, z = functions.system, functions.x, functions.z
    n, bounds = x.numel(), bounds_of(system, system.states)
    since, until, longest = (ca.SX.sym(name) for name in ("since", "until", "longest"))
    spread = ca.SX.sym("spread", n + z.numel())
    # Times inside the interval are shares of it that are left, so they end at exactly zero.
    left, span_left, proposed = (ca.SX.sym(name) for name in ("left", "span_left", "proposed"))
    held_push, held_noise = ca.SX.sym("push", n), ca.SX.sym("noise", n)
    normals = ca.SX.sym("normals", len(system.noise_sources))
    dynamics = _Dynamics(functions, (since + until) / 2)
    length = until - since
    now = until - left * length

    rates = dynamics.rates(now, x, z)
    jacobian, trend = dynamics.slopes(now, x, z)
    # This stands in for the largest eigenvalue, and does not depend on the units of the states.
    pace = length * ca.sqrt(ca.densify(ca.sum1(ca.sum2(ca.fabs(jacobian * jacobian.T))))) + _TINY
    span = _span(left, pace, longest) if system.noise_sources else left
    ahead = span * length / 2
    midway = clipped(x + rates * (ahead / (1 + span * pace / 2)), *bounds)
    gains = dynamics.diffusion(now + ahead, midway, z)
    root_span = ca.sqrt(span * length)
    fresh = span_left <= 0
    push = ca.if_else(fresh, ca.densify(gains @ normals) * (1 / root_span), held_push)
    noise = ca.if_else(fresh, ca.densify(ca.sum2(ca.fabs(gains))) * root_span, held_noise)
    to_go = smaller(ca.if_else(fresh, span, span_left), left)
    share = ca.if_else(ca.logic_and(proposed > 0, proposed < 0.9 * to_go), proposed, to_go)

    h = share * length
    solver = ShiftedSolver(jacobian.sparsity())
    solve = partial(solver.solve, solver.factor(jacobian, _GAMMA * h))
    f0, drift = rates + push, (_GAMMA * h) * trend
    k1 = solve(f0 + drift)
    x1 = clipped(x + (h / 2) * k1, *bounds)
    z1, _ = dynamics.solved(now + h / 2, x1, z, _NEWTON_STEPS)
    f1 = dynamics.rates(now + h / 2, x1, z1) + push
    k2 = solve(f1 - k1) + k1
    x2 = clipped(x + h * k2, *bounds)
    z2, unsettled = dynamics.solved(now + h, x2, z1, _NEWTON_STEPS + 1)
    f2 = dynamics.rates(now + h, x2, z2) + push
    k3 = solve(f2 - (6 + math.sqrt(2)) * (k2 - f1) - 2 * (k1 - f0) + drift)

    # Filtering the estimate lets a step pass over transients that die out within it.
    errors = solve((h / 6) * (k1 - 2 * k2 + k3))
    size = larger(ca.fabs(x), ca.fabs(x2))
    allowed = _OF_SPREAD * spread[:n] + _OF_NOISE * noise + _OF_VALUE * size + _TINY
    squared = ca.sumsqr(errors / allowed)
    if system.algebraics:
        squared += ca.sumsqr(
            unsettled / (_NEWTON_TOLERANCE * (ca.fabs(z2) + spread[n:]) + ROUNDING)
        )
    accepted = ca.logic_and(squared <= 1, left > 0)
    growth = ca.if_else(squared < 1e5, 0.9 / ca.sqrt(ca.sqrt(ca.sqrt(squared + 1e-6))), 0.2)
    taken = ca.if_else(accepted, share, 0)
    next_share = ca.if_else(accepted, larger(share * growth, proposed), share * growth)
    # A particle whose steps shrink to nothing is lost, which a NaN here tells the caller.
    lost = ca.logic_and(left > 0, ca.logic_not(next_share > 1e-15 * left))
    particle = ca.vertcat(x, z)
    work = ca.vertcat(left, particle, span_left, proposed, held_push, held_noise)
    new_work = ca.vertcat(
        ca.if_else(lost, math.nan, left - taken),
        ca.if_else(accepted, ca.vertcat(x2, z2), particle),
        to_go - taken,
        next_share,
        push,
        noise,
    )
    shared = ca.vertcat(since, until, functions.u, functions.p, spread, longest)
    return ca.Function("attempt", [shared, work, normals], [ca.cse(ca.densify(new_work))])


def observed_symbols(system: System) -> list[sp.Symbol]:
    """Return the entries of a particle, then the other variables."""
    return list(dict.fromkeys((*system.states, *system.algebraics, *system.variables)))


def _at_a_sample(functions: ModelFunctions) -> tuple[ca.Function, ca.Function]:
    f = functions
    samples = ca.SX.sym("samples", len(f.system.outputs))
    arguments = [ca.vertcat(f.t, f.t_mode, f.u, f.p, samples), ca.vertcat(f.x, f.z)]
    outputs, variances = f.outputs(*f.arguments), f.sensor_sd(*f.arguments) ** 2
    measured = samples <= math.inf
    misfit = ca.sum1(ca.if_else(measured, (samples - outputs) ** 2 / variances, 0))
    volume = math.prod(ca.if_else(measured, variances, 1).elements())
    seen = ca.vertcat(f.vector(observed_symbols(f.system)), outputs, variances, misfit, volume)
    settled = ca.vertcat(*_Dynamics(f, f.t_mode).newton_step(f.t, f.x, f.z))
    return (
        ca.Function("observe", arguments, [ca.cse(ca.densify(seen))]),
        ca.Function("settle", arguments, [ca.densify(settled)]),
    )
