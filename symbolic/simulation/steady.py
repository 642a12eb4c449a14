"""Steady states and their stability.

Newton's method runs from where a long simulation ends and from scattered starts, with every
combination of the populations that can wash out held at zero. A search cannot prove that it has
found them all.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..codegen.calling import call_flat
from ..codegen.functions import ModelFunctions, bounds_of, functions_of
from ..errors import ComputationError, InputError, SymobsError, did_you_mean, listing
from ..model.calculus import t
from ..model.model import Model
from ..structure.build import system_of
from .integration import Flow, scales
from .roots import equilibrated, guesses, newton, solve_algebraics, total_jacobian
from .start import consistent_start

Stability = Literal["stable", "unstable", "undecided"]
_MOST_COMBINED = 4
_SCATTERED_STARTS = 24
_MOST_PAIRED = 8


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState:
    """A state of rest under the inputs of ``time``. ``state["S"]`` is the value of S."""

    values: Mapping[str, float]
    eigenvalues: NDArray[np.complex128]
    # Undecided where the largest real part of an eigenvalue is zero to within rounding.
    stability: Stability
    # The populations that are zero here. None is at a working point.
    washed_out: tuple[str, ...]
    # Whether a simulation from the model's start ends here.
    reached: bool
    time: float

    def __getitem__(self, name: str) -> float:
        if str(name) not in self.values:
            raise InputError(f"There is no {name}.{did_you_mean(str(name), self.values)}")
        return self.values[str(name)]

    def __str__(self) -> str:
        kind = f"wash-out of {listing(self.washed_out)}" if self.washed_out else "working point"
        verdict = "stability undecided" if self.stability == "undecided" else self.stability
        return f"{kind}, {verdict}{', reached from the start' if self.reached else ''}"

    def __repr__(self) -> str:
        return f"<SteadyState: {self}>"


def steady_states(model: Model, *, time: float = 0.0) -> list[SteadyState]:
    """Return the steady states within the bounds, with the inputs held as they are at ``time``.

    Working points come before wash-outs, and stable states before the others.
    """
    search = _Search(functions_of(system_of(model, redundant_states=True)), float(time))
    with np.errstate(all="ignore"):
        found = search.run()
    return sorted(found, key=lambda s: (len(s.washed_out), s.stability != "stable", not s.reached))


def frozen_signals(functions: ModelFunctions, time: float) -> Array:
    """Return the values that the model's own signals have at one time."""
    functions.check_signals()
    signals = functions.function("signals", functions.vector(functions.signals))
    zeros = np.zeros(functions.x.numel()), np.zeros(functions.z.numel())
    arguments = (time, time, *zeros, functions.own_signals(), functions.parameter_values())
    return call_flat(signals, *arguments)[0]


class _Search:
    def __init__(self, functions: ModelFunctions, time: float) -> None:
        system = functions.system
        if t in system.dependencies([*system.rates, *system.residuals]):
            raise InputError(
                "The equations hold t itself, so the model has no steady state. Declare what "
                "varies with time as an input: inputs are held at their value."
            )
        if not system.states:
            raise InputError("The model has no differential equation, so it is always at rest.")
        self.functions, self.system, self.time = functions, system, time
        self.u, self.p = frozen_signals(functions, time), functions.parameter_values()
        self.count = len(system.states)
        self.unknowns = (*system.states, *system.algebraics)
        self.lower, self.upper = bounds_of(system, self.unknowns)
        gaps = functions.vector([*system.rates, *system.residuals, *system.constraints])
        slopes = ca.densify(ca.jacobian(gaps, ca.vertcat(functions.x, functions.z)))
        self.gaps = functions.function("gaps", gaps, slopes.T)
        self.named = {s.name: s for s in (*system.variables, *self.unknowns, *functions.signals)}
        self.named |= {output.name: output.expression for output in system.outputs}
        reduced = total_jacobian(functions, gaps[: self.count], functions.x)
        normals = total_jacobian(functions, gaps[len(self.unknowns) :, :], functions.x)
        named = functions.vector(self.named.values())
        self.view = functions.function("view", named, reduced, normals)
        self.generator = np.random.default_rng(0)

    def run(self) -> list[SteadyState]:
        start, started = self._start()
        self.scale = scales(start)
        amounts = np.flatnonzero(((start > 0) | (self.lower >= 0))[: self.count]).tolist()
        populations = list(filter(self._is_population, amounts))
        settled = self._settle(start) if started else None
        points = [] if settled is None else [settled]

        def search(guess: Array, absent: Sequence[int]) -> None:
            point = self._solve(guess, absent)
            if point is not None and not any(self._same(point, known) for known in points):
                # On a continuum of steady states every start finds another.
                points.extend([point] if self._isolated(point) or not points else [])

        for absent in _subsets(populations):
            for guess in self._guesses(start if settled is None else settled, absent):
                search(guess, absent)
        # A saddle lies between its neighbours, and few other starts lead to it.
        for first, second in combinations(points[:_MOST_PAIRED], 2):
            search((first + second) / 2, ())
        return [self._describe(point, populations, point is settled) for point in points]

    def _start(self) -> tuple[Array, bool]:
        try:
            start = consistent_start(self.functions, self.time, self.u, self.p)
        except SymobsError:
            return guesses(self.system, self.unknowns), False
        return np.concatenate([start.x, start.z]), True

    def _arguments(self, point: Array) -> tuple[float | Array, ...]:
        return self.time, self.time, point[: self.count], point[self.count :], self.u, self.p

    def _linearise(self, point: Array) -> tuple[Array, Array]:
        gaps, slopes = call_flat(self.gaps, *self._arguments(point))
        return gaps, slopes.reshape(-1, len(point))

    def _is_population(self, index: int) -> bool:
        """Whether an amount can multiply, or at least dwindles less beside others than alone.

        That sets a biomass apart from a substrate or a tracer, which may also end at zero.
        """
        own = np.arange(len(self.scale)) == index
        for _ in range(_SCATTERED_STARTS):
            point = self.scale * np.exp(2 * self.generator.standard_normal(len(own)))
            point = np.clip(point, self.lower, self.upper)
            fed, starved = (
                self._rates(mixed)[index] - self._rates(mixed * ~own)[index]
                for mixed in (point, np.where(own, point, 1e-9 * point))
            )
            if fed > np.fmin(0, starved) * (1 - 1e-6):
                return True
        return False

    def _rates(self, point: Array) -> Array:
        return call_flat(self.functions.rates, *self._arguments(point))[0]

    def _settle(self, start: Array) -> Array | None:
        """Simulate over growing spans until Newton's method has next to nothing left to do."""
        flow = Flow(self.functions, self.p, 1e-8, self.scale[: self.count], 20_000)
        point = start
        for span in 10.0 ** np.arange(-2, 10):
            try:
                times = self.time + np.array([0, span])
                path = flow.advance(times, point[: self.count], point[self.count :], self.u)
            except ComputationError:
                return None
            point = np.clip(np.concatenate([path.x[0], path.z[0]]), self.lower, self.upper)
            root = self._solve(point, ())
            if root is not None and self._same(root, point):
                return root
        return None

    def _guesses(self, centre: Array, absent: Sequence[int]) -> Iterator[Array]:
        centre = np.where(centre == 0, self.scale, centre)
        emptied = centre.copy()
        emptied[list(absent)] = 0
        if len(absent) == 1 and self._rates(emptied)[absent[0]] > 0:
            # Something feeds it, so it cannot wash out alone.
            return
        yield centre
        # Scattered starts seldom find anything in many dimensions, and each costs more there.
        for spread in np.linspace(0.1, 4, min(_SCATTERED_STARTS, 240 // self.count)):
            factors = np.exp(spread * self.generator.standard_normal(self.count))
            flips = (self.lower[: self.count] < 0) & (self.generator.random(self.count) < 0.3)
            guess = centre.copy()
            guess[: self.count] *= np.where(flips, -factors, factors)
            yield np.clip(guess, self.lower, self.upper)

    def _solve(self, guess: Array, absent: Sequence[int]) -> Array | None:
        free = np.setdiff1d(np.arange(len(guess)), absent)
        point = np.zeros(len(guess))

        def linearise(values: Array) -> tuple[Array, Array]:
            point[free] = values
            gaps, slopes = self._linearise(point)
            return np.delete(gaps, absent), np.delete(slopes, absent, axis=0)[:, free]

        root = newton(linearise, guess[free], self.lower[free], self.upper[free])
        if root is None:
            return None
        point[free] = np.where(np.abs(root) < 1e-13 * self.scale[free], 0, root)
        # Newton's method left out the balances of what is absent, and may only fit constraints.
        gaps, slopes = self._linearise(point)
        at_rest = ~(np.abs(gaps) > 1e-7 * np.abs(slopes) @ (np.abs(point) + self.scale))
        return (
            point
            if np.isfinite(gaps).all() and at_rest.all() and self._on_chosen_root(point)
            else None
        )

    def _on_chosen_root(self, point: Array) -> bool:
        x, z = point[: self.count], point[self.count :]
        try:
            chosen = solve_algebraics(self.functions, self.time, x, self.u, self.p)
        except ComputationError:
            return False
        return bool(np.allclose(chosen, z, rtol=1e-6, atol=1e-12))

    def _same(self, first: Array, second: Array) -> bool:
        return bool((np.abs(first - second) <= 1e-6 * (np.abs(first) + self.scale)).all())

    def _isolated(self, point: Array) -> bool:
        slopes = self._linearise(point)[1]
        return bool(np.isfinite(slopes).all() and np.linalg.cond(equilibrated(slopes)) < 1e12)

    def _describe(self, point: Array, populations: list[int], reached: bool) -> SteadyState:
        values, slopes, normals = (part.full() for part in self.view(*self._arguments(point)))
        if self.system.constraints and np.isfinite(normals).all():
            # Only motions along the constraints count.
            along = np.linalg.svd(normals)[2][len(normals) :]
            slopes = along @ slopes @ along.T
        eigenvalues = np.full(len(slopes), np.nan, dtype=complex)
        if np.isfinite(slopes).all():
            eigenvalues = np.sort_complex(np.linalg.eigvals(slopes))[::-1]
        growth, rounding = eigenvalues[0].real, 1e-12 * np.abs(eigenvalues).max() + 1e-300
        stability: Stability = "undecided"
        if abs(growth) > rounding:
            stability = "stable" if growth < 0 else "unstable"
        return SteadyState(
            dict(zip(self.named, values.ravel().tolist(), strict=True)),
            eigenvalues,
            stability,
            tuple(self.system.states[i].name for i in populations if point[i] == 0),
            reached,
            self.time,
        )


def _subsets(populations: list[int]) -> Iterator[Sequence[int]]:
    count = len(populations)
    sizes = range(count + 1) if count <= _MOST_COMBINED else (0, 1, count)
    for size in sizes:
        yield from combinations(populations, size)
