"""Algorithms 4 and 5 of Aguiar and Hadj-Abdelkader (2021), to measure what their misprints do."""

import math

import numpy as np
import sympy as sp
from numpy.typing import NDArray

import symobs
from symobs import Model, der

Array = NDArray[np.float64]
HOURS, STEPS_AN_HOUR = 100, 10
# With alpha = 1, lambda equals kappa.
KAPPA, BETA = 2, 2


def printed_ukf_error(
    chemostat: Model, *, printed_weights: bool = False, printed_sign: bool = False
) -> float:
    """Return the RMS error on one simulated run, which is infinite if the filter breaks down."""
    jacobians = symobs.jacobians(chemostat)
    states = [chemostat["B"], chemostat["S"]]
    rates = jacobians.expanded(sp.Matrix([der(state) for state in states]))
    constants = {
        *rates.free_symbols - {*states},
        *map(chemostat.__getitem__, ("c_1", "c_2", "sigma")),
    }
    # A simulation reports the values of what is declared unknown.
    run = symobs.simulate(chemostat.variant(unknown=constants), HOURS, step=1, noise=True)
    value = {symbol.name: run[symbol.name][0] for symbol in constants}
    plain = sp.symbols("x:2")
    numbers = {symbol: value[symbol.name] for symbol in constants}
    drift = sp.lambdify(
        plain, list(rates.xreplace(numbers | dict(zip(states, plain, strict=True))))
    )
    gains = np.array([[value["c_1"]], [value["c_2"]]])

    def sigma_points(mean: Array, covariance: Array, noises: int) -> tuple[Array, Array, Array]:
        size = 2 + noises
        root = np.eye(size)
        root[:2, :2] = np.linalg.cholesky(covariance)
        points = math.sqrt(size + KAPPA) * np.hstack([np.zeros((size, 1)), root, -root])
        points[:2] += mean[:, None]
        weights = np.full(2 * size + 1, (KAPPA if printed_weights else 1) / (2 * (size + KAPPA)))
        weights[0] = KAPPA / (size + KAPPA)
        return points, weights, weights + BETA * (np.arange(len(weights)) == 0)

    def predict(mean: Array, covariance: Array) -> tuple[Array, Array]:
        points, for_mean, for_covariance = sigma_points(mean, covariance, 2)
        x, step = points[:2], 1 / STEPS_AN_HOUR
        x = x + step * np.array(drift(*x)) + gains * np.sqrt(step * np.maximum(x, 0)) * points[2:]
        gaps = x - (x @ for_mean)[:, None]
        return x @ for_mean, gaps * for_covariance @ gaps.T

    def update(mean: Array, covariance: Array, sample: float) -> tuple[Array, Array]:
        points, for_mean, for_covariance = sigma_points(mean, covariance, 1)
        readings = points[1] * (1 + value["sigma"] * points[2])
        gaps = readings - readings @ for_mean
        total = gaps * for_covariance @ gaps
        gain = (points[:2] - mean[:, None]) * for_covariance @ gaps / total
        change = np.outer(gain, gain) * total * (1 if printed_sign else -1)
        return mean + gain * (sample - readings @ for_mean), covariance + change

    truth = np.column_stack([run["B"], run["S"]])
    mean, covariance, squares = truth[0], 0.25 * np.eye(2), []
    with np.errstate(all="ignore"):
        try:
            for sample, true in zip(run.sample().outputs["y"][1:], truth[1:], strict=True):
                for _ in range(STEPS_AN_HOUR):
                    mean, covariance = predict(mean, covariance)
                mean, covariance = update(mean, covariance, sample)
                squares.append(np.sum((mean - true) ** 2))
        except np.linalg.LinAlgError:
            return math.inf
    return float(np.nan_to_num(np.sqrt(np.mean(squares)), nan=math.inf, posinf=math.inf))
