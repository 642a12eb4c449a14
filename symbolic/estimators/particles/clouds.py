"""Weighted clouds of particles: one column a particle."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...arrays import Array
from ..method import State

Counts = NDArray[np.int64]


class Extinct(Exception):
    """No particle is left that could go on."""


@dataclass
class Cloud:
    """A working copy of the state. Its arrays are replaced, never changed."""

    particles: Array
    log_weights: Array
    # The mean of each row and then its sd, which set the length of the next steps.
    summary: Array
    # Counts the uses of random numbers, so that each has its own stream.
    draws: int
    weights: Array
    lost: int = 0

    @classmethod
    def of(cls, state: State) -> "Cloud":
        logs = state["log_weights"]
        return cls(
            state["particles"], logs, state["summary"], int(state["draws"]), state["weights"]
        )

    def state(self) -> State:
        return {
            "particles": self.particles,
            "log_weights": self.log_weights,
            "weights": self.weights,
            "summary": self.summary,
            "draws": np.array(self.draws),
        }

    def level_weights(self) -> None:
        count = self.particles.shape[1]
        self.log_weights, self.weights = np.full(count, -math.log(count)), np.full(count, 1 / count)

    def reweight(self, log_factors: Array) -> float:
        """Return the logarithm of the factors' weighted mean."""
        logs = self.log_weights + log_factors
        self.weights, total = normalised(logs)
        if not math.isfinite(total):
            raise Extinct
        self.log_weights = logs - total
        return total

    def lose(self, gone: NDArray[np.bool_]) -> None:
        """Give particles no weight, and the values of a sound one, so that sums stay finite."""
        self.lost += int(np.count_nonzero(gone & (self.weights > 0)))
        self.reweight(np.where(gone, -np.inf, 0))
        self.particles = np.where(gone, self.particles[:, [self.weights.argmax()]], self.particles)


def systematic(weights: Array, count: int, random: np.random.Generator) -> Counts:
    """Return each particle's number of copies, from one evenly spaced comb."""
    edges = np.cumsum(weights)
    teeth = np.floor(edges * (count / edges[-1]) + random.random()).astype(np.int64)
    # Rounding must neither lose a copy nor give one to a trailing particle of no weight.
    teeth[edges == edges[-1]] = count
    return np.diff(np.minimum(teeth, count), prepend=0)


def residual(weights: Array, count: int, random: np.random.Generator) -> Counts:
    """Return the whole part of each expected number of copies, and draw the rest independently."""
    expected = weights * (count / weights.sum())
    copies = expected.astype(np.int64)
    if missing := count - int(copies.sum()):
        edges = np.cumsum(expected - copies)
        drawn = np.searchsorted(edges, np.sort(random.random(missing)) * edges[-1], side="right")
        copies += np.bincount(drawn, minlength=len(copies))
    return copies


SCHEMES: dict[str, Callable[[Array, int, np.random.Generator], Counts]] = {
    "systematic": systematic,
    "residual": residual,
}


def copied(cloud: Array, copies: Counts) -> Array:
    return cloud.take(np.repeat(np.arange(len(copies)), copies), axis=1)


def normalised(log_weights: Array) -> tuple[Array, float]:
    """Return weights that sum to one, and the logarithm of the sum that they had."""
    largest = log_weights.max()
    weights = np.exp(log_weights - largest)
    total = weights.sum()
    weights *= 1 / total
    return weights, float(largest + np.log(total))


def effective_size(weights: Array) -> float:
    return float(1 / (weights @ weights))


def mean_and_variance(cloud: Array, weights: Array) -> tuple[Array, Array]:
    mean = cloud @ weights
    deviations = cloud - mean[:, None]
    deviations *= deviations
    return mean, deviations @ weights


def mean_and_covariance(cloud: Array, weights: Array) -> tuple[Array, Array]:
    mean = cloud @ weights
    deviations = cloud - mean[:, None]
    return mean, (deviations * weights) @ deviations.T


def gaussian_cloud(covariance: Array, count: int, random: np.random.Generator) -> Array:
    """Draw deviations with a covariance that may be singular, in units of any size."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return root @ random.standard_normal((len(sd), count))


def jittered(cloud: Array, mean: Array, covariance: Array, random: np.random.Generator) -> Array:
    """Spread copies apart by Silverman's bandwidth, shrinking to keep the mean and covariance."""
    size, count = cloud.shape
    bandwidth = (4 / (count * (size + 2))) ** (1 / (size + 4))
    kept = np.sqrt(1 - bandwidth**2)
    noise = gaussian_cloud(bandwidth**2 * covariance, count, random)
    return np.asarray(kept * cloud + (1 - kept) * mean[:, None] + noise)


def bearable_power(log_weights: Array, log_factors: Array) -> float:
    """Return a power of the factors, at most a half, that keeps a third of the effective size."""
    wanted = (
        effective_size(normalised(np.where(log_factors > -np.inf, log_weights, -np.inf))[0]) / 3
    )
    power = 0.5
    while (
        effective_size(normalised(log_weights + power * log_factors)[0]) < wanted and power > 1e-30
    ):
        power /= 2
    return power
