"""The posterior Cramér-Rao bound, by the recursion of Tichavský, Muravchik and Nehorai (1998)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ..arrays import Array
from ..codegen.calling import call_rows
from ..codegen.functions import ModelFunctions, bounds_of, functions_of
from ..display import Displayable
from ..errors import ComputationError, InputError
from ..estimators.kalman.ekf import ExtendedKalman
from ..estimators.options import whole_number
from ..model.model import Model, Name
from ..simulation.roots import total_jacobian
from ..simulation.simulate import simulate
from ..simulation.start import consistent_start, prior_factor
from ..simulation.trajectory import checked_seed
from ..structure.build import system_of
from ..structure.system import System
from .draws import Draws
from .study import selected

if TYPE_CHECKING:
    import pandas as pd

# Transitions between two samples. Each holds two steps of the simulation's noise.
_SUBSTEPS = 5
_NUMBERS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bound(Displayable):
    """The least RMS error that a filter can have, by name and over time.

    Where some state has no noise of its own, or reaches a declared bound, the recursion does not
    apply. ``sd`` then comes from the Kalman filter linearised along each true path, and ``strict``
    is False.
    """

    time: Array
    sd: Mapping[str, Array]
    strict: bool

    def __repr__(self) -> str:
        parts = ", ".join(f"{name} {self.average_rms(name):.4g}" for name in self.sd)
        return f"<Bound: average RMS {self.average_rms():.4g} ({parts})>"

    def rms(self, name: Name | None = None) -> Array:
        """Return the bound over time. None adds the squared errors of all quantities."""
        return np.sqrt(sum(self.sd[found] ** 2 for found in selected(name, self.sd)))

    def average_rms(self, name: Name | None = None) -> float:
        return float(self.rms(name).mean())

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame({"time": self.time} | {f"{n}_sd": x for n, x in self.sd.items()})


def cramer_rao(
    model: Model,
    *,
    runs: int = 100,
    seed: int = 0,
    until: float | None = None,
    step: float | None = None,
    first_sample: bool = True,
) -> Bound:
    """Return the bound for the states, unknown inputs and unknown parameters.

    Its expectations are means over ``runs`` simulated plants, drawn as ``monte_carlo`` draws them.
    """
    if not isinstance(model, Model):
        raise InputError('The first argument must be a model, such as symobs.load("chemostat").')
    whole_number(runs, "The number of runs", 1)
    # The bound needs what the filter needs.
    ExtendedKalman(model)
    functions = functions_of(system_of(model).augmented)
    nominal = simulate(model, until, step=step)
    time, samples = nominal.time, nominal.sample().outputs
    measured = ~np.isnan(np.reshape(list(samples.values()), (-1, len(time))).T)
    measured[0] &= first_sample
    fine = np.interp(np.arange((len(time) - 1) * _SUBSTEPS + 1) / _SUBSTEPS, range(len(time)), time)
    paths = _paths(model, functions.system, runs, checked_seed(seed), fine)
    recursion = _Recursion(functions, fine, paths)
    with np.errstate(all="ignore"):
        variances = np.array(list(recursion.variances(measured)))
    if not (sound := np.isfinite(variances).all(axis=1)).all():
        raise ComputationError(
            f"The bound has no value from t = {time[~sound][0]:g} on. A sensor's noise or a "
            "state's noise vanishes on some simulated path: give it a floor."
        )
    columns = zip(functions.system.states, np.sqrt(np.maximum(variances, 0)).T, strict=True)
    sd = {state.name: column for state, column in columns if state.name in model}
    return Bound(time=time, sd=sd, strict=recursion.strict)


def _paths(model: Model, system: System, runs: int, seed: int, time: Array) -> Array:
    """Return (x, z) by time and run."""
    plant, names = model.variant(), []
    for symbol in (*system.states, *system.algebraics):
        names.append(symbol.name if symbol.name in model else f"the value of {symbol.name}")
        # A simulation reports declared names only, and a derivative may be a state.
        if symbol.name not in model:
            plant.equation(plant.variable(names[-1]), symbol)
    draws, noise_step = Draws(plant, seed), float(np.median(np.diff(time))) / 2
    paths = (draws.path(run, time, noise_step) for run in range(runs))
    return np.array([[path[name] for name in names] for path in paths]).transpose(2, 0, 1)


class _Recursion:
    """The recursion in covariance form, which also takes starts that are known exactly."""

    def __init__(self, functions: ModelFunctions, time: Array, paths: Array) -> None:
        f = self._functions = functions
        self._time, self._paths, self._size = time, paths, f.x.numel()
        rates, gains = f.rates(*f.arguments), f.diffusion(*f.arguments)
        self._dynamics = _by_rows(f, total_jacobian(f, rates, f.x), gains @ gains.T)
        sd = f.sensor_sd(*f.arguments)
        slopes = (total_jacobian(f, values, f.x) for values in (f.outputs(*f.arguments), sd))
        self._sensors = _by_rows(f, sd, *slopes)
        # Strictness needs noise of full rank on every state that is not a constant.
        (_, diffusion) = self._at(self._dynamics, time[:1], paths[:1])
        typical = diffusion[0].mean(axis=0)
        self._noisy = np.flatnonzero(typical.diagonal() > 0)
        scale = np.sqrt(typical.diagonal()[self._noisy])
        correlation = typical[np.ix_(self._noisy, self._noisy)] / np.outer(scale, scale)
        moving = {i for i in range(self._size) if not rates[i].is_zero()}
        full_rank = not len(scale) or np.linalg.eigvalsh(correlation)[0] > 1e-9
        # It also needs smooth densities, which clipping spoils.
        lower, upper = bounds_of(f.system, f.system.states)
        x = paths[1:, :, : self._size]
        clipped = ((x <= lower) | (x >= upper)).any()
        self.strict = bool(moving <= set(self._noisy.tolist()) and full_rank and not clipped)

    def _at(self, function: ca.Function, time: Array, points: Array) -> list[Array]:
        """Return a function's matrices by time and run."""
        f, (count, runs, width) = self._functions, points.shape
        x, z = np.split(points.reshape(-1, width), [self._size], axis=1)
        now, fixed = time.repeat(runs), (f.own_signals(), f.parameter_values())
        results = call_rows(function, count * runs, now, now, x, z, *fixed)
        return [r.reshape(count, runs, *function.size_out(i)[::-1]) for i, r in enumerate(results)]

    def variances(self, measured: Array) -> Iterator[Array]:
        factor = prior_factor(self._functions, consistent_start(self._functions))
        covariance, steps = (factor @ factor.T)[None], self._steps()
        for row, gained in enumerate(self._information(measured)):
            for _ in range(_SUBSTEPS if row else 0):
                transition, noise, scatter = next(steps)
                covariance = transition @ _informed(covariance, scatter) @ transition.mT + noise
            covariance = _informed(covariance, gained)
            yield covariance.diagonal(axis1=1, axis2=2).mean(axis=0)

    def _blocks(self, count: int) -> Iterator[slice]:
        size = max(1, _NUMBERS_AT_ONCE // (self._paths.shape[1] * self._size**2))
        return (slice(first, first + size) for first in range(0, count, size))

    def _information(self, measured: Array) -> Iterator[Array]:
        """Yield each row's Fisher information. A sensor's sd tells about the state too."""
        time, paths = self._time[::_SUBSTEPS], self._paths[::_SUBSTEPS]
        for block in self._blocks(len(time)):
            sd, *slopes = self._at(self._sensors, time[block], paths[block])
            used = measured[block, None, :, None]
            reading, level = (np.where(used, slope / sd, 0) for slope in slopes)
            gained = reading.mT @ reading + 2 * level.mT @ level
            yield from gained.mean(axis=1, keepdims=True) if self.strict else gained

    def _steps(self) -> Iterator[tuple[Array, Array, Array | None]]:
        lengths = np.diff(self._time)
        starts, ends = self._paths[:-1], self._paths[1:]
        for block in self._blocks(len(lengths)):
            middle = self._time[:-1][block] + lengths[block] / 2
            rates = self._at(self._dynamics, middle, (starts[block] + ends[block]) / 2)
            transitions, noises = _discretised(
                *(r * lengths[block, None, None, None] for r in rates)
            )
            if self.strict:
                yield from zip(*self._expected(transitions, noises), strict=True)
            else:
                yield from ((*pair, None) for pair in zip(transitions, noises, strict=True))

    def _expected(self, transitions: Array, noises: Array) -> tuple[Array, Array, Array]:
        """Return the mean transition and noise, and the information in the transitions' scatter."""
        noisy = self._noisy
        block = noises[..., noisy[:, None], noisy]
        block = (
            block
            + 1e-12 * np.eye(len(noisy)) * block.mean(axis=1, keepdims=True)
            + 1e-300 * np.eye(len(noisy))
        )
        precision, rows = np.linalg.inv(block), transitions[..., noisy, :]
        noise, transition = np.zeros_like(noises[:, :1]), transitions[:, :1].copy()
        noise[..., noisy[:, None], noisy] = typical = np.linalg.inv(
            precision.mean(axis=1, keepdims=True)
        )
        transition[..., noisy, :] = typical @ (precision @ rows).mean(axis=1, keepdims=True)
        gaps = rows - transition[..., noisy, :]
        return transition, noise, (gaps.mT @ precision @ gaps).mean(axis=1, keepdims=True)


def _by_rows(functions: ModelFunctions, *matrices: ca.SX) -> ca.Function:
    return functions.function("matrices", *(ca.densify(matrix).T for matrix in matrices))


def _informed(covariance: Array, information: Array | None) -> Array:
    """Return the inverse of (the covariance's inverse plus the information)."""
    if information is None:
        return covariance
    shrink = np.eye(covariance.shape[-1]) + covariance @ information
    result = np.linalg.solve(shrink, covariance)
    return np.asarray(result + result.mT) / 2


def _discretised(slopes: Array, diffusion: Array) -> tuple[Array, Array]:
    """Return exp(A) and the noise that accumulates in unit time, by scaling and squaring."""
    largest = np.abs(np.where(np.isfinite(slopes), slopes, 0)).sum(axis=-1).max()
    halvings = int(np.ceil(np.log2(max(4 * largest, 1))))
    a, identity = slopes / 2 ** (halvings + 1), np.eye(slopes.shape[-1])
    half = identity + a @ (identity + a @ (identity / 2 + a @ (identity / 6 + a / 24)))
    transition, midway = half @ half, half @ diffusion @ half.mT
    # Simpson's rule.
    noise = (diffusion + 4 * midway + half @ midway @ half.mT) / (6 * 2**halvings)
    for _ in range(halvings):
        noise = noise + transition @ noise @ transition.mT
        transition = transition @ transition
    return transition, noise
