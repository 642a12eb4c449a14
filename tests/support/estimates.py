"""Estimates made by a textbook filter, whose statistics are known."""

import numpy as np

from symobs import Measurements, Model, der
from symobs.estimators.estimate import Estimate


def walk_model(name="x"):
    model = Model("walk", time_unit="d")
    level = model.variable(name, 0, sd=1, unit="m", description="level")
    model.equation(der(level), 0)
    model.noise(level, 1)
    model.output("y", level, sd=1)
    return model


def walk_estimate(count=400, *, claimed=1.0, process=1.0, seed=0, name="x", **fields):
    """Filter a simulated random walk whose steps and noise have unit variance.

    The filter believes that the steps have the variance ``process``, and that all standard
    deviations are ``claimed`` times as large. ``fields`` go to the Measurements.
    """
    generator = np.random.default_rng(seed)
    truth = np.cumsum(generator.standard_normal(count))
    measured = truth + generator.standard_normal(count)
    mean, variance, rows = 0.0, 0.0, []
    for sample in measured.tolist():
        forecast, variance = mean, variance + process
        spread = variance + 1
        mean, variance = mean + variance / spread * (sample - mean), variance / spread
        rows.append((mean, claimed * variance**0.5, forecast, claimed * spread**0.5))
    values, sd, predicted, predicted_sd = np.array(rows).T
    fields = {"outputs": {"y": measured}, "references": {name: truth}, "time_unit": "d"} | fields
    return Estimate(
        model=walk_model(name),
        data=Measurements(np.arange(count, dtype=float), **fields),
        method="ekf",
        title="Kalman filter",
        smoothed=False,
        values={name: values},
        sd={name: sd},
        predicted={"y": predicted},
        predicted_sd={"y": predicted_sd},
        rejected={},
        diagnostics={},
    )
