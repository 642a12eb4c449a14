"""Finding the maximum of a likelihood, and how sharply the data pin it down."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from ..arrays import Array
from ..errors import SymobsError
from .likelihood import Likelihood

# Half the 95 % point of chi-square with one degree of freedom.
_DROP = 1.92
_Z = 1.96
# A gain in log likelihood too small to matter beside its sampling error.
_NEGLIGIBLE = 0.05
_ROUNDS = 15
_SCAN_POINTS = 32
# How far one climb may go. Trial values far off make the model stiff, and their runs slow.
_STRIDE = 3


@dataclass(frozen=True)
class Optimum:
    position: Array
    log_likelihood: float
    converged: bool
    # The 95 % interval of each coordinate, which is infinite on a side that the data leave open.
    low: Array
    high: Array
    correlation: Array


def maximise(likelihood: Likelihood) -> Optimum:
    """Climb by L-BFGS-B, and again wherever a look around finds better ground.

    A climb alone can stall. The slope along the logarithm of a level vanishes near zero, and the
    likelihood has a small step wherever an estimate begins to touch its bound.
    """
    limits = np.array([coordinate.limits for coordinate in likelihood.coordinates])
    position = np.zeros(len(limits))
    for _ in range(_ROUNDS):
        optimum, position = _survey(likelihood, _climb(likelihood, position, limits), limits)
        if optimum.converged:
            break
    return optimum


def _climb(likelihood: Likelihood, start: Array, limits: Array) -> Array:
    first = likelihood.values(start[None])[0]

    def cost(position: Array) -> tuple[float, Array]:
        try:
            height, slope = likelihood.with_gradient(position)
        except SymobsError:
            height, slope = -np.inf, position
        if not np.isfinite([height, *slope]).all():
            # Worse than the start, so that the line search steps back from a run that diverged.
            return 1.0, np.zeros(len(position))
        # Below the start the likelihood falls so steeply that a line search would overreact.
        loss = first - height
        return (float(np.log1p(loss)), -slope / (1 + loss)) if loss > 0 else (loss, -slope)

    options = {"maxiter": 300, "maxcor": 30, "ftol": 1e-9, "gtol": 1e-3}
    near = np.clip(start[:, None] + np.array([-_STRIDE, _STRIDE]), limits[:, :1], limits[:, 1:])
    result = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=near, options=options)
    return np.asarray(result.x)


def _scans(
    likelihood: Likelihood, position: Array, limits: Array
) -> dict[int, tuple[Array, Array]]:
    scans = {}
    for index, coordinate in enumerate(likelihood.coordinates):
        if coordinate.kind != "values":
            grid = np.linspace(limits[index, 0], max(position[index], 0) + 5, _SCAN_POINTS)
            grid = np.minimum(grid, limits[index, 1])
            points = np.tile(position, (len(grid), 1))
            points[:, index] = grid
            scans[index] = points, likelihood.values(points)
    return scans


def _survey(likelihood: Likelihood, position: Array, limits: Array) -> tuple[Optimum, Array]:
    """Describe a point, and return the best point that was seen around it."""
    height, slope = likelihood.with_gradient(position)
    scans, count = _scans(likelihood, position, limits), len(position)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    # A level that might as well be zero has no curvature to speak of. Its scan bounds it above.
    vanishing = [index for index, (_, heights) in scans.items() if heights[0] > height - _DROP]
    for index in vanishing:
        points, heights = scans[index]
        ruled_out = (heights < height - _DROP) & (points[:, index] > position[index])
        high[index] = points[ruled_out, index].min(initial=np.inf)
    pinned = np.abs(position[:, None] - limits).min(axis=1) <= 1e-9
    flat = [index for index in vanishing if scans[index][1][0] > height - _NEGLIGIBLE]
    free = [index for index in range(count) if index not in flat and not pinned[index]]
    values, vectors = np.linalg.eigh(_information(likelihood, position, limits, free))
    # A direction without curvature gets a huge variance.
    covariance = vectors / np.maximum(values, 1e-8) @ vectors.T
    sd = np.sqrt(np.diag(covariance))
    for index, spread in zip(free, sd, strict=True):
        if index not in vanishing:
            low[index], high[index] = position[index] + np.array([-_Z, _Z]) * spread
    correlation = np.eye(count)
    correlation[np.ix_(free, free)] = covariance / np.outer(sd, sd)

    # Newton's step, under ever more damping.
    damped = np.tile(position, (16, 1))
    dampings = np.abs(values) + np.logspace(-3, 4, len(damped))[:, None]
    damped[:, free] += np.nan_to_num(slope[free]) @ vectors / dampings @ vectors.T
    damped = np.clip(damped, *limits.T)
    points, heights = map(
        np.concatenate, zip(*scans.values(), (damped, likelihood.values(damped)), strict=True)
    )
    converged = bool(np.isfinite(slope).all() and heights.max() < height + _NEGLIGIBLE)
    better = points[heights.argmax()] if heights.max() > height else position
    return Optimum(position, height, converged, low, high, correlation), better


def _information(likelihood: Likelihood, position: Array, limits: Array, free: list[int]) -> Array:
    """Return the observed information, by central differences of the exact gradient.

    Where that is not clearly positive, the outer product of the rows' scores takes its place. It
    cannot be negative, and is singular exactly where the data say nothing.
    """
    scores = np.nan_to_num(likelihood.with_scores(position)[1][free])
    outer = scores @ scores.T
    columns = []
    for index, sharpness in zip(free, np.diag(outer), strict=True):
        # A fifth of a standard error spans the small steps of the likelihood, yet is local.
        reach = 0.2 / np.sqrt(max(sharpness, 4))
        ends = np.tile(position, (2, 1))
        ends[:, index] = np.clip(position[index] + np.array([-reach, reach]), *limits[index])
        before, after = (likelihood.with_gradient(end)[1][free] for end in ends)
        columns.append(np.nan_to_num(before - after) / (ends[1, index] - ends[0, index]))
    matrix = np.array(columns).reshape(outer.shape)
    observed = (matrix + matrix.T) / 2
    singular = len(free) > 0 and np.linalg.cond(outer) > 1e12
    return np.asarray(outer if singular or (np.linalg.eigvalsh(observed) <= 0).any() else observed)
