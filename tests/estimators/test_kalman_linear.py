"""On linear models every Kalman filter, and the smoother, must give the exact answer."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import symobs
from support.kalman import OSCILLATOR, STIFF, Linear

FILTERS = [("ekf", {}), ("ukf", {}), ("ukf", {"rank": 2}), ("ukf", {"alpha": 1e-3, "kappa": 0})]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("method", "options"), FILTERS)
@pytest.mark.parametrize("linear", [OSCILLATOR, STIFF], ids=["oscillator", "stiff"])
def test_exact_on_uneven_and_gappy_samples(linear, method, options, smooth):
    data = linear.records()
    estimate = symobs.estimator(linear.model(), method, **options).run(data, smooth=smooth)
    assert linear.distance(estimate, data, smooth) < 1e-3
    likelihood = estimate.diagnostics["log likelihood"].sum()
    assert likelihood == pytest.approx(linear.exact(data)[2], abs=5e-3)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_vague_start_beside_precise_sensors(method):
    linear = replace(OSCILLATOR, sensor_sd=[1e-3, 1e-3], sd=[100, 100, 100])
    data = replace(linear, sd=OSCILLATOR.sd).records()
    assert linear.distance(symobs.estimator(linear.model(), method).run(data), data) < 1e-3


@pytest.mark.parametrize("linear", [OSCILLATOR, STIFF], ids=["oscillator", "stiff"])
def test_the_covariance_is_controlled_while_the_mean_rests(linear):
    linear = replace(linear, start=[0, 0, 0])
    data = linear.records()
    data = replace(data, outputs={name: 0 * values for name, values in data.outputs.items()})
    assert linear.distance(symobs.estimator(linear.model()).run(data), data) < 1e-3


def test_a_large_model():
    random = np.random.default_rng(1)
    size = 14
    A = np.diag(-np.logspace(-1, 3, size)) + np.diag(np.logspace(-1, 3, size)[1:], -1)
    ones = np.ones(size)
    linear = Linear(A, np.diag(0.2 * ones), random.normal(size=(2, size)), [0.1, 0.1], ones, ones)
    data = linear.records(rows=12)
    estimate = symobs.estimator(linear.model()).run(data, smooth=True)
    assert linear.distance(estimate, data, smooth=True) < 1e-3


@given(st.integers(0, 10_000), st.floats(0, 0.9), st.sampled_from(["ekf", "ukf"]))
def test_any_pattern_of_samples(seed, missing, method):
    data = OSCILLATOR.records(rows=12, seed=seed, missing=missing)
    estimate = symobs.estimator(OSCILLATOR.model(), method).run(data)
    assert OSCILLATOR.distance(estimate, data) < 1e-3


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_state_that_is_known_exactly_stays_so_in_the_smoother(method):
    linear = replace(OSCILLATOR, G=[[0], [0.3], [0]], sd=[0.5, 1, 0])
    data = linear.records()
    estimate = symobs.estimator(linear.model(), method).run(data, smooth=True)
    assert estimate["x2"] == pytest.approx(0.5 * np.exp(-0.1 * data.time), rel=1e-6)
    assert estimate.sd["x2"].max() < 1e-12
    means, sd, _ = replace(linear, sd=[0.5, 1, 1e-5]).exact(data, smooth=True)
    assert np.abs((estimate["x1"] - means[:, 1]) / sd[:, 1]).max() < 1e-3


@given(st.integers(0, 10_000), st.floats(-4, 0), st.floats(-4, 0))
def test_a_covariance_that_is_round_in_some_rows_and_thin_in_others(seed, noise, precision):
    linear = replace(
        OSCILLATOR, G=10**noise * np.eye(3), sensor_sd=[10**precision, 10**precision / 2]
    )
    data = linear.records(rows=25, seed=seed, missing=0.5)
    estimate = symobs.estimator(linear.model(), rtol=1e-7).run(data)
    assert linear.distance(estimate, data) < 1e-3
