import numpy as np
import pytest
from scipy.optimize import lsq_linear

import symobs
from support.kalman import OSCILLATOR, STIFF
from symobs import Measurements, Model, der


@pytest.mark.parametrize(("linear", "horizon"), [(OSCILLATOR, 1), (OSCILLATOR, 7), (STIFF, 3)])
def test_on_a_linear_model_it_is_the_kalman_filter(linear, horizon):
    data = linear.records()
    estimate = symobs.estimator(linear.model(), "mhe", horizon=horizon).run(data)
    assert linear.distance(estimate, data) < 1e-3
    kalman = symobs.estimator(linear.model(), "ekf").run(data)
    for series in ("predicted", "predicted_sd"):
        ours, theirs = (getattr(e, series)["y0"] for e in (estimate, kalman))
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def random_walk():
    model = Model()
    level = model.unknown_input("level", 1, sd=2, positive=True)
    model.noise(level, 0.5)
    model.output("y", level, sd=0.4)
    return model


def test_bounds_give_the_constrained_least_squares_path():
    samples = np.array([0.8, -1.5, -2.0, -0.7, 1.2, 0.4, -0.9, 0.9])
    data = Measurements(np.arange(8.0), outputs={"y": samples})
    estimate = symobs.estimator(random_walk(), "mhe", horizon=20).run(data)
    for count in range(1, 9):
        identity = np.eye(count)
        design = np.vstack([identity[:1] / 2, np.diff(identity, axis=0) / 0.5, identity / 0.4])
        target = np.concatenate([[1 / 2], np.zeros(count - 1), samples[:count] / 0.4])
        best = lsq_linear(design, target, bounds=(0, np.inf), method="bvls").x[-1]
        assert estimate["level"][count - 1] == pytest.approx(best, abs=1e-6)


def test_the_gate_sets_an_outlier_aside():
    data = Measurements(np.arange(5.0), outputs={"y": np.array([1, 1, 50, np.nan, 1])})
    estimate = symobs.estimator(random_walk(), "mhe", gate=4).run(data)
    assert estimate.rejected["y"].tolist() == [0, 0, 1, 0, 0]
    np.testing.assert_allclose(estimate["level"], 1)


def test_it_finds_a_start_that_misleads_the_ekf_on_an_implicit_model():
    model = Model()
    x, z = model.variable("x", 4, sd=3, positive=True), model.variable("z", guess=1)
    model.equation(der(x), -0.2 * x**2)
    model.equation(z**3 + z, x**4)
    model.output("y", z**3, sd=0.01)
    truth = symobs.simulate(model.variant(values={"x": 1.5}), 2, step=0.25)
    errors = {
        method: abs(symobs.estimator(model, method).run(truth.sample())["x"] - truth["x"])
        for method in ("mhe", "ekf")
    }
    assert errors["mhe"].max() < 0.01
    assert errors["ekf"][0] > 1


def test_a_run_that_diverges_says_when():
    model = Model()
    x = model.variable("x", 1, sd=0.1)
    model.equation(der(x), x**2)
    model.output("x", sd=0.1)
    data = Measurements(np.array([0, 0.5, 2]), outputs={"x": np.array([1, 2, np.nan])})
    assert symobs.estimator(model, "mhe").run(data).diverged_at == 2


def test_it_keeps_the_biomass_after_the_substrate_has_run_out():
    model = Model()
    X = model.variable("X", 0.1, sd=0.02, positive=True)
    S = model.variable("S", 10, sd=1, positive=True)
    model.equation(der(X), 0.4 * S / (0.05 + S) * X)
    model.equation(der(S), -2 * der(X))
    model.output("density", X, sd=0.03 * X)
    truth = symobs.simulate(model.variant(values={"X": 0.08, "S": 11}), 18, step=0.5)
    estimate = symobs.estimator(model, "mhe").run(truth.sample(noise=False))
    assert (abs(estimate["X"] - truth["X"]) < 2 * estimate.sd["X"]).all()
    # The 15 samples since the end of growth each give the biomass to 3 %.
    assert estimate.sd["X"][-1] == pytest.approx(0.03 * 5.58 / 15**0.5, rel=0.2)
