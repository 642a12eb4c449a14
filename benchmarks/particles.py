"""The particle filter on AM2 with 10,000 particles, beside vectorised numpy.

Both filter the same 100 simulated hours of ``am2_stochastic`` on one thread, with log weights and
systematic resampling below half the particles, and report the mean and sd of each state. The peer
takes the ten Euler-Maruyama steps an hour of Aguiar and Hadj-Abdelkader (2021), in place, with
numpy's fastest generator. symobs chooses its own steps, with error control. Each filter's distance
from the UKF, in sd, shows that both are equally accurate.
"""

import os
from unittest.mock import patch

import numpy as np
from harness import Result, best_time, best_times

import symobs

COUNT, STEPS = 10_000, 10
STATES = ("B_1", "S_1", "B_2", "S_2")


def numpy_filter(samples: np.ndarray) -> np.ndarray:
    random, step = np.random.Generator(np.random.SFC64(0)), 1 / STEPS
    x = random.normal([[1.5], [3], [1.5], [3]], [[0.2], [0.4], [0.2], [0.4]], (4, COUNT))
    logs, kicks, roots = np.zeros(COUNT), np.empty_like(x), np.empty_like(x)
    moments = np.empty((len(samples), 2, 4))
    for row, y in enumerate(samples):
        for _ in range(STEPS if row else 0):
            B_1, S_1, B_2, S_2 = x
            grown_1 = (0.4 * step) * S_1 * B_1 / (7 + S_1)
            grown_2 = (0.3 * step) * S_2 * B_2 / (5 + S_2 * (1 + 0.1 * S_2))
            random.standard_normal(out=kicks)
            kicks *= np.sqrt(x, out=roots)
            kicks *= 0.03 * step**0.5
            x *= 1 - step * np.array([[0.1], [0.2], [0.1], [0.2]])
            B_1 += grown_1
            S_1 += 3 * step - 10 * grown_1
            B_2 += grown_2
            S_2 += 1.6 * step + 6 * grown_1 - 12 * grown_2
            x += kicks
            np.maximum(x, 0, out=x)
        logs -= 50 * (y / x[3] - 1) ** 2 + np.log(x[3])
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        mean = x @ weights
        moments[row] = mean, np.sqrt((x - mean[:, None]) ** 2 @ weights)
        if weights @ weights > 2 / COUNT:
            teeth = (np.cumsum(weights) * COUNT + random.random()).astype(int)
            teeth[-1] = COUNT
            x = x.take(np.repeat(np.arange(COUNT), np.diff(teeth, prepend=0)), axis=1)
            logs[:] = 0
    return moments


def measure() -> list[Result]:
    model = symobs.load("am2_stochastic")
    data = symobs.simulate(model, noise=True).sample()
    reference = symobs.estimator(model, "ukf").run(data)
    estimator = symobs.estimator(model, "pf", particles=COUNT)

    def distance(means: list[np.ndarray]) -> float:
        gaps = [(x - reference[n]) / reference.sd[n] for n, x in zip(STATES, means, strict=True)]
        return float(np.sqrt(np.mean(np.square(gaps))))

    with patch.dict(os.environ, SYMOBS_THREADS="1"):
        first = best_time(lambda: estimator.run(data), 1)
        ours, peer = best_times(
            lambda: estimator.run(data), lambda: numpy_filter(data.outputs["y"])
        )
    estimate, moments = estimator.run(data), numpy_filter(data.outputs["y"])
    detail = (
        f"{1e3 * ours:.0f} ms against {1e3 * peer:.0f} ms; first run {first:.2f} s; distance from "
        f"the UKF {distance([estimate[n] for n in STATES]):.3f} sd, numpy's "
        f"{distance(list(moments[:, 0].T)):.3f} sd"
    )
    return [
        Result("pf on AM2, 10,000 particles, over numpy", peer / ours, at_least=4, detail=detail)
    ]
