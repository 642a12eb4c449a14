"""The bootstrap particle filter."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...codegen.functions import bounds_of, functions_of
from ...model.model import Model
from ...simulation.start import consistent_start, prior_factor
from ...simulation.trajectory import checked_seed
from ...structure.system import System
from ..kalman.base import LIKELIHOOD, KalmanFilter, number_option
from ..method import Failure, Method, Rows, State, Track, When
from ..options import choice, whole_number
from . import clouds
from .clouds import Cloud, Extinct
from .kernels import CloudKernels, cloud_kernels
from .step import ROUNDING, observed_symbols

EFFECTIVE_SIZE, LOST = "effective sample size", "lost particles"
# A sample that would leave a smaller share of the particles in play is taken in stages.
_COLLAPSE = 0.1
_MOST_STAGES = 40
_MOST_NEWTON_STEPS = 60
_FEW_PARTICLES = 30
_NOT_MOVED = "No particle could be carried to this time. Check the model's equations."
_NOT_EXPLAINED = "No particle can explain this row. Check that each sensor's sd is above zero."


class _Requirements(KalmanFilter):
    """The Kalman filters' checks that a model and its rows state all that a filter needs."""

    title = "particle filter"


class ParticleFilter(Method):
    """Particles follow the model with its noise, and are weighted by the samples.

    They are resampled when the effective sample size falls below the share ``resample_below``.
    With ``regularise``, a cloud that noise alone would not spread again is jittered, keeping its
    mean and covariance, and a sample that would collapse it is taken in stages.
    """

    title = "particle filter"

    def __init__(
        self,
        model: Model,
        *,
        particles: int | None = None,
        resampling: str = "systematic",
        resample_below: float = 0.5,
        regularise: bool = True,
        gate: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(model)
        self._augmented = system = self.system.augmented
        self._requirements = _Requirements(model)
        self._size = len(system.states)
        default = 2000 * min(max(self._size, 2), 5)
        self._count = (
            default if particles is None else whole_number(particles, "The option particles", 2)
        )
        self._copies = clouds.SCHEMES[choice(resampling, "The option resampling", clouds.SCHEMES)]
        self._resample_below = number_option("resample_below", resample_below, 0, 1)
        self._regularise = choice(regularise, "The option regularise", (True, False))
        self._always_jitter = regularise and not _noise_reaches_all(system)
        self._gate = math.inf if gate is None else number_option("gate", gate, 1)
        self._key = int(np.random.SeedSequence(checked_seed(seed)).generate_state(1, np.uint64)[0])
        self._bounds = [bound[:, None] for bound in bounds_of(system, system.states)]
        self._symbols = observed_symbols(system)
        # Where the outputs and their sensors' variances are among the observed rows.
        first, sensors = len(self._symbols), len(system.outputs)
        self._outputs, self._noise = slice(first, first + sensors), slice(first + sensors, -2)

    @cached_property
    def _kernels(self) -> CloudKernels:
        return cloud_kernels(self._augmented)

    @cached_property
    def _parameters(self) -> Array:
        return functions_of(self._augmented).parameter_values()

    def start(self, first: Rows) -> State:
        self._requirements.table(first)
        functions, point = functions_of(self._augmented), (float(first.time[0]), first.inputs[0])
        start = consistent_start(functions, *point)
        factor = prior_factor(functions, start, *point)
        particles = np.tile(np.append(start.x, start.z)[:, None], self._count)
        summary = np.concatenate([start.x, start.z, np.linalg.norm(factor, axis=1), 0 * start.z])
        cloud = Cloud(particles, np.empty(0), summary, 0, np.empty(0))
        cloud.level_weights()
        deviations = factor @ self._random(cloud).standard_normal((self._size, self._count))
        self._set_states(cloud, start.x[:, None] + deviations)
        return cloud.state()

    def advance(self, state: State, rows: Rows) -> tuple[State, Track]:
        self._requirements.table(rows)
        cloud, failure = Cloud.of(state), None
        sensors = len(self.system.outputs)
        estimates = np.full((len(rows), 2, len(self._symbols) + sensors), np.nan)
        forecasts = np.full((len(rows), 3, sensors), np.nan)
        figures = np.full((len(rows), 3), np.nan)
        with np.errstate(all="ignore"):
            for k in range(len(rows)):
                cloud.lost, reason = 0, _NOT_MOVED
                try:
                    if rows.time[k] > rows.since[k]:
                        self._move(cloud, rows.since[k], rows.time[k], rows.held_inputs[k])
                    reason = _NOT_EXPLAINED
                    sample = (rows.time[k], rows.inputs[k], rows.outputs[k])
                    figures[k] = self._correct(cloud, *sample, estimates[k], forecasts[k])
                except Extinct:
                    failure = Failure(k, reason)
                    break
        return cloud.state(), self._track(estimates, forecasts, figures, failure)

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        return list(self._warnings(rows, track, when))

    def _warnings(self, rows: Rows, track: Track, when: When) -> Iterator[str]:
        sizes = track.diagnostics[EFFECTIVE_SIZE]
        if (thin := sizes < min(_FEW_PARTICLES, self._count * _COLLAPSE)).any():
            yield (
                f"The effective sample size fell to {np.nanmin(sizes):.3g} of {self._count} "
                f"particles, and was first this low at {when(rows.time[thin][0])}. Estimates and "
                "bands from there are unreliable. Use more particles, or more process noise."
            )
        if (lost := track.diagnostics[LOST] > 0).any():
            yield (
                f"Up to {np.nanmax(track.diagnostics[LOST]):.0f} of {self._count} particles were "
                f"dropped in a row, first at {when(rows.time[lost][0])}, because the equations had "
                "no solution for them. Declare bounds, such as positive=True, where they apply."
            )

    def moments(self, state: State) -> tuple[Array, Array]:
        """Return the mean and the covariance of the states."""
        return clouds.mean_and_covariance(state["particles"][: self._size], state["weights"])

    def blended(self, state: State, share: float, mean: Array, covariance: Array) -> State:
        """Return a state in which a share of the particles is drawn from a normal distribution."""
        cloud = Cloud.of(state)
        random = self._random(cloud)
        if count := min(int(share * self._count + random.random()), self._count):
            self._resample(cloud, jitter=self._always_jitter)
            states = cloud.particles[: self._size].copy()
            drawn = mean[:, None] + clouds.gaussian_cloud(covariance, count, random)
            states[:, random.choice(self._count, count, replace=False, shuffle=False)] = drawn
            self._set_states(cloud, states)
        return cloud.state()

    def _next_key(self, cloud: Cloud) -> int:
        cloud.draws += 1
        return (self._key + cloud.draws * 0xD1342543DE82EF95) % 2**64

    def _random(self, cloud: Cloud) -> np.random.Generator:
        return np.random.default_rng(self._next_key(cloud))

    def _set_states(self, cloud: Cloud, states: Array) -> None:
        cloud.particles = np.vstack([np.clip(states, *self._bounds), cloud.particles[self._size :]])

    def _move(self, cloud: Cloud, since: float, until: float, inputs: Array) -> None:
        if self._augmented.algebraics:
            unmeasured = np.full(len(self.system.outputs), np.nan)
            self._settle(cloud, self._shared(since, (since + until) / 2, inputs, unmeasured))
        shared = np.concatenate([[since, until], inputs, self._parameters, cloud.summary])
        moved = self._kernels.move(shared, cloud.particles, self._next_key(cloud))
        cloud.particles = moved[1:]
        if moved[0].any():
            cloud.lose(moved[0] != 0)

    def _shared(self, time: float, mode_time: float, inputs: Array, samples: Array) -> Array:
        return np.concatenate([[time, mode_time], inputs, self._parameters, samples])

    def _settle(self, cloud: Cloud, shared: Array) -> None:
        """Solve each particle's algebraic equations, starting from its last solution."""
        particles = cloud.particles.copy()
        scale = np.abs(particles[self._size :]).mean(axis=1, keepdims=True)
        for _ in range(_MOST_NEWTON_STEPS):
            z, step = np.split(self._kernels.settle(shared, particles), 2)
            particles[self._size :] = z
            excess = (np.abs(step) - 1e-6 * (np.abs(z) + 1e-3 * scale) - ROUNDING).max(axis=0)
            if not (excess > 0).any():
                break
        cloud.particles = particles
        if not (settled := excess <= 0).all():
            cloud.lose(~settled)

    def _observe(self, cloud: Cloud, shared: Array) -> Array:
        if self._augmented.algebraics:
            self._settle(cloud, shared)
        seen = self._kernels.observe(shared, cloud.particles)
        if not math.isfinite(seen[self._outputs].sum()):
            measured = ~np.isnan(shared[len(shared) - len(self.system.outputs) :])
            cloud.lose(~np.isfinite(seen[self._outputs][measured].sum(axis=0)))
            seen = self._kernels.observe(shared, cloud.particles)
        return seen

    def _correct(
        self,
        cloud: Cloud,
        time: float,
        inputs: Array,
        samples: Array,
        estimate: Array,
        forecast: Array,
    ) -> tuple[float, float, float]:
        """Fill one row of estimates and of forecasts, and return its diagnostics."""
        shared = self._shared(time, time, inputs, samples)
        seen = self._observe(cloud, shared)
        predicted, variance = clouds.mean_and_variance(seen[self._outputs], cloud.weights)
        variance += seen[self._noise] @ cloud.weights
        rejected = (samples - predicted) ** 2 > self._gate**2 * variance
        forecast[:] = predicted, variance, rejected
        likelihood = 0.0
        if rejected.any():
            # As in the Kalman filters, an outlier counts as a sample at the gate.
            likelihood -= np.sum(np.log(2 * math.pi * variance[rejected]) + self._gate**2) / 2
            samples = np.where(rejected, np.nan, samples)
            shared = self._shared(time, time, inputs, samples)
            seen = self._observe(cloud, shared)
        measured = len(samples) - np.count_nonzero(np.isnan(samples))
        likelihood -= measured / 2 * math.log(2 * math.pi)
        if measured:
            seen, gained = self._weigh(cloud, shared, seen)
            likelihood += gained
        estimate[:] = clouds.mean_and_variance(seen[: self._outputs.stop], cloud.weights)
        centre, squares = estimate[:, : len(cloud.particles)]
        cloud.summary = np.concatenate([centre, np.sqrt(squares)])
        size = clouds.effective_size(cloud.weights)
        if measured and size < self._resample_below * self._count:
            self._resample(cloud, jitter=self._always_jitter)
        return size, cloud.lost, likelihood

    def _weigh(self, cloud: Cloud, shared: Array, seen: Array) -> tuple[Array, float]:
        """Apply the likelihood, in stages whose powers add up to one where the cloud needs it."""
        remaining, total = 1.0, 0.0
        for stages_left in reversed(range(_MOST_STAGES)):
            logs = np.log(seen[-1])
            logs += seen[-2]
            logs *= -0.5 * remaining
            logs = np.fmax(logs, -np.inf, out=logs)
            before = cloud.log_weights, cloud.weights
            gained = cloud.reweight(logs)
            collapsed = clouds.effective_size(cloud.weights) < _COLLAPSE * self._count
            if not (collapsed and self._regularise and stages_left):
                break
            cloud.log_weights, cloud.weights = before
            power = clouds.bearable_power(cloud.log_weights, logs)
            total += cloud.reweight(power * logs)
            remaining *= 1 - power
            self._resample(cloud, jitter=True)
            seen = self._observe(cloud, shared)
        return seen, total + gained

    def _resample(self, cloud: Cloud, *, jitter: bool) -> None:
        random, states, weights = self._random(cloud), cloud.particles[: self._size], cloud.weights
        cloud.particles = clouds.copied(cloud.particles, self._copies(weights, self._count, random))
        cloud.level_weights()
        if jitter:
            moments = clouds.mean_and_covariance(states, weights)
            self._set_states(
                cloud, clouds.jittered(cloud.particles[: self._size], *moments, random)
            )

    def _track(
        self, estimates: Array, forecasts: Array, figures: Array, failure: Failure | None
    ) -> Track:
        outputs = [output.name for output in self.system.outputs]
        index = {symbol: row for row, symbol in enumerate(self._symbols)}
        columns = {symbol.name: index[symbol] for symbol in self._augmented.variables}
        columns |= {name: self._outputs.start + row for row, name in enumerate(outputs)}
        return Track(
            values={name: estimates[:, 0, column] for name, column in columns.items()},
            sd={name: np.sqrt(estimates[:, 1, column]) for name, column in columns.items()},
            predicted=dict(zip(outputs, forecasts[:, 0].T, strict=True)),
            predicted_sd={
                output.name: np.sqrt(forecasts[:, 1, index])
                for index, output in enumerate(self.system.outputs)
                if output.sd is not None
            },
            rejected=dict(zip(outputs, forecasts[:, 2].T, strict=True))
            if self._gate < math.inf
            else {},
            diagnostics=dict(zip((EFFECTIVE_SIZE, LOST, LIKELIHOOD), figures.T, strict=True)),
            failure=failure,
        )


def _noise_reaches_all(system: System) -> bool:
    """Whether process noise spreads every state, directly or through the equations."""
    values = system.known_values
    reached = {noise.target for noise in system.noise if noise.gain.xreplace(values) != 0}
    causes = {
        x: system.dependencies([rate]) for x, rate in zip(system.states, system.rates, strict=True)
    }
    while more := {x for x in causes.keys() - reached if causes[x] & reached}:
        reached |= more
    return reached >= causes.keys()
