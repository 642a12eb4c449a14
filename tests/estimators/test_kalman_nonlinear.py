"""The Kalman filters on nonlinear models, DAEs and bad input."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import symobs
from support import hill_peer
from support.kalman import OSCILLATOR
from symobs import InputError, Measurements, Model, der
from symobs.estimators.registry import build_method
from symobs.estimators.rows import rows_of

BOTH = pytest.mark.parametrize("method", ["ekf", "ukf"])


def decay(start=1.0, sd=0.5, sensor_sd=0.1, **declaration):
    model = Model("decay")
    x = model.variable("x", start, sd=sd, **declaration)
    model.equation(der(x), -x / 10)
    model.output("y", x, sd=sensor_sd(x) if callable(sensor_sd) else sensor_sd)
    return model


def samples(*values, **inputs):
    return Measurements(np.arange(len(values), dtype=float), inputs, {"y": np.array(values)})


@pytest.mark.parametrize("methanogens", [0.2, 0.8])
def test_hill_agrees_with_filterpy(methanogens):
    model = symobs.load("hill").variant(values={"X_meth": methanogens})
    data = symobs.simulate(model, until=120).sample(seed=1)
    start = np.where(np.arange(5) == 3, methanogens, hill_peer.START)
    peer = hill_peer.filterpy_ekf(data.time, data.outputs["F_meth"], 1e-9, start, method="DOP853")
    assert hill_peer.columns(symobs.estimator(model).run(data)) == pytest.approx(peer, rel=1e-4)


def test_the_unscented_filter_agrees_with_filterpy():
    model = Model("pendulum")
    angle, speed = model.variable("angle", 1, sd=0.4), model.variable("speed", 0, sd=0.5)
    model.equation(der(angle), speed)
    model.equation(der(speed), -sp.sin(angle))
    model.output("y", sp.sin(angle), sd=0.1)
    data = samples(0.7, 0.5, -0.3, -0.8, -0.6, 0.1)

    def move(x, period):
        rates = lambda _, x: [x[1], -np.sin(x[0])]  # noqa: E731
        return solve_ivp(rates, (0, period), x, rtol=1e-10, atol=1e-12).y[:, -1]

    points = MerweScaledSigmaPoints(2, alpha=0.8, beta=2, kappa=1)
    peer = UnscentedKalmanFilter(2, 1, 1, lambda x: np.sin(x[:1]), move, points)
    peer.x, peer.P, peer.Q, peer.R = np.array([1.0, 0]), np.diag([0.16, 0.25]), 0, 0.01 * np.eye(1)
    for row, sample in enumerate(data.outputs["y"]):
        if row:
            peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(np.array([sample]))
    estimate = symobs.estimator(model, "ukf", alpha=0.8, kappa=1).run(data)
    assert [estimate[n][-1] for n in ("angle", "speed")] == pytest.approx(peer.x, rel=1e-4)
    assert estimate.sd["speed"][-1] == pytest.approx(peer.P[1, 1] ** 0.5, rel=1e-4)


def test_a_stiff_nonlinear_model_follows_the_riccati_equation():
    model = Model("enzyme")
    s, c = model.variable("s", 3, sd=0.5), model.variable("c", 0.2, sd=0.05)
    model.equation(der(s), -c)
    model.equation(der(c), 1e5 * (s * (1 - c) - 2 * c))
    model.noise(s, 0.1 * s)
    model.output("y", c, sd=0.02)
    estimate = symobs.estimator(model).run(samples(*[np.nan] * 5))

    def riccati(_, v):
        (s, c), P = v[:2], v[2:].reshape(2, 2)
        spread = np.array([[0, -1], [1e5 * (1 - c), -1e5 * (s + 2)]]) @ P
        change = spread + spread.T + np.diag([(0.1 * s) ** 2, 0])
        return [-c, 1e5 * (s * (1 - c) - 2 * c), *change.ravel()]

    first = [3, 0.2, 0.25, 0, 0, 0.0025]
    exact = solve_ivp(riccati, (0, 4), first, "LSODA", estimate.time, rtol=1e-9, atol=1e-12).y
    assert [estimate["s"], estimate["c"]] == pytest.approx(exact[:2], rel=1e-5)
    assert [estimate.sd["s"], estimate.sd["c"]] == pytest.approx(exact[[2, 5]] ** 0.5, rel=1e-3)


@BOTH
def test_an_unknown_parameter_is_found(method):
    model = Model("decay")
    x, rate = model.variable("x", 10, sd=1), model.parameter("rate", 0.3, known=False, sd=0.2)
    model.equation(der(x), -rate * x)
    model.output("y", x, sd=0.02)
    data = samples(*(9 * np.exp(-0.2 * np.arange(15))))
    estimate = symobs.estimator(model, method).run(data, smooth=True)
    assert estimate["rate"] == pytest.approx(0.2, abs=2e-3)


@BOTH
@pytest.mark.parametrize("smooth", [False, True])
def test_a_dae_equals_its_closed_form_on_the_root_that_the_guess_picks(method, smooth):
    def build(implicit):
        model = Model("roots")
        x, z = model.variable("x", 0, sd=3), model.variable("z", guess=-1)
        u = model.input("u", 0)
        model.equation(der(x), -z / 5)
        # The other root lies 2 above, closer than the corrections and the input move this one.
        gap = z - x - u
        model.equation(*((sp.cosh(gap), sp.cosh(1)) if implicit else (gap, -1)))
        model.noise(x, 0.5)
        model.output("y", z, sd=0.1)
        return model

    data = samples(-7, -5, np.nan, 4, 3, -6, u=np.array([0, 0, -5, 6, 6, -4.0]))
    found, closed = (
        symobs.estimator(build(implicit), method).run(data, smooth=smooth)
        for implicit in (True, False)
    )
    assert found.failure is None
    assert found.to_frame().to_numpy() == pytest.approx(closed.to_frame().to_numpy(), abs=1e-7)


def test_a_root_that_ceases_to_exist_is_reported_with_its_time():
    model = Model("fold")
    x, z = model.variable("x", 3.5, sd=0.01), model.variable("z", guess=2)
    model.equation(der(x), -1)
    model.equation(sp.cosh(z) + z**2, x)
    model.output("y", z, sd=1)
    estimate = symobs.estimator(model).run(samples(*[np.nan] * 5))
    assert estimate.diverged_at == 3
    assert np.isfinite(estimate["z"]).tolist() == [True] * 3 + [False] * 2


@BOTH
def test_a_run_that_blows_up_says_when(method):
    model = Model("explosion")
    x = model.variable("x", 0.4, sd=1e-3, positive=True)
    model.equation(der(x), x**2)
    model.output("y", x, sd=1)
    estimate = symobs.estimator(model, method).run(samples(*[np.nan] * 6))
    assert estimate.diverged_at == 3
    assert "without bound" in estimate.failure


def test_adm1_from_gas_flow_and_ph():
    model = symobs.load("adm1")
    truth = model.variant(values={"X_ac": 0.55, "X_pr": 0.45})
    data = symobs.simulate(truth, until=3).sample(seed=1)
    estimate = symobs.estimator(model).run(data)
    for name in ("X_ac", "S_ac", "pH", "q_gas", "S_nh3"):
        assert abs(estimate[name][-1] - data.references[name][-1]) < 3 * estimate.sd[name][-1]
    assert estimate.sd["pH"][-1] < 0.02


@BOTH
@given(st.lists(st.floats(-50, 50), min_size=1, max_size=8))
def test_bounds_hold_whatever_the_samples(method, values):
    estimate = symobs.estimator(decay(bounds=(0, 2)), method).run(samples(*values), smooth=True)
    assert estimate.failure is None
    assert ((estimate["x"] >= 0) & (estimate["x"] <= 2)).all()


def test_the_unscented_filter_is_exact_on_a_linear_model_beside_a_bound():
    data = samples(0.3, 0.25, 0.2)
    free, bounded = (
        symobs.estimator(decay(0.1, positive=positive), "ukf").run(data)
        for positive in (False, True)
    )
    assert bounded.to_frame().to_numpy() == pytest.approx(free.to_frame().to_numpy(), rel=1e-5)


def test_state_dependent_diffusion():
    model = decay(2, sd=0.5)
    model.noise(model["x"], 0.3 * model["x"])
    data = samples(np.nan, np.nan)
    extended, unscented = (symobs.estimator(model, m).run(data).sd["x"][1] for m in ("ekf", "ukf"))
    assert extended**2 == pytest.approx((0.25 + 0.09 * 4) * np.exp(-0.2), rel=1e-5)
    # Averaged over the sigma points, the noise also reflects the error of the state.
    assert unscented**2 == pytest.approx((0.25 + 0.09 * 4.25) * np.exp(-0.2), rel=1e-5)


@BOTH
def test_proportional_sensor_noise(method):
    estimate = symobs.estimator(decay(2, sensor_sd=lambda x: x / 5), method).run(samples(3))
    variance = 0.25 + (4 + 0.25) / 25
    assert estimate.predicted_sd["y"][0] ** 2 == pytest.approx(variance)
    assert estimate["x"][0] == pytest.approx(2 + 0.25 / variance)


def test_a_sensor_through_its_logarithm():
    model = decay(2, sensor_sd=lambda x: x / 5, positive=True)
    estimate = symobs.estimator(model, log_outputs="y").run(samples(3, -1, np.nan))
    innovation, variance = np.log(3 / 2) + 0.02, 0.25 / 4 + 0.04
    assert estimate["x"][0] == pytest.approx(2 + 0.25 / 2 / variance * innovation)
    assert estimate.predicted["y"][0] == pytest.approx(2)
    assert estimate.rejected["y"].tolist() == [0, 1, 0]


@BOTH
def test_the_gate_treats_an_outlier_as_missing(method):
    gated = symobs.estimator(decay(), method, gate=4).run(samples(1, 0.9, 25, np.nan, 0.7))
    clean = symobs.estimator(decay(), method).run(samples(1, 0.9, np.nan, np.nan, 0.7))
    assert gated.rejected["y"].tolist() == [0, 0, 1, 0, 0]
    assert gated["x"] == pytest.approx(clean["x"], rel=1e-12)


def test_a_gate_that_locks_the_filter_out_is_warned_of():
    estimate = symobs.estimator(decay(), gate=3).run(samples(1, 0.9, *[5] * 6))
    assert "6 samples of y in a row were set aside, from t = 2" in estimate.warnings[0]


@BOTH
def test_rows_may_be_split_anywhere_and_the_belief_replaced(method):
    data, model = OSCILLATOR.records(), OSCILLATOR.model()
    filter_ = build_method(model, method)
    rows = rows_of(filter_.system, data)[0]
    first = filter_.start(rows[:1])
    whole = filter_.advance(first, rows)[0]
    parts = filter_.advance(filter_.advance(first, rows[:7])[0], rows[7:])[0]
    assert all(np.array_equal(whole[key], parts[key]) for key in whole)

    other = replace(OSCILLATOR, start=[0, 1, 2], sd=[1, 0, 2])
    replaced = {**first, "mean": other.start, "covariance": np.diag(other.sd**2)}
    found = filter_.advance(replaced, rows[:5])[0]["mean"]
    assert found == pytest.approx(other.exact(data)[0][4], abs=1e-4)


def test_no_noise_level_is_assumed():
    with pytest.raises(InputError, match="sensor y has data, but no noise level"):
        symobs.estimator(decay(sensor_sd=None)).run(samples(1.0))
    with pytest.raises(InputError, match="start of x"):
        symobs.estimator(decay(sd=None)).run(samples(1.0))
    with pytest.raises(InputError, match="start of x"):
        symobs.estimator(decay(start=None)).run(samples(1.0))
    model = decay()
    model.unknown_input("w", 1, sd=1)
    with pytest.raises(InputError, match="no level for w"):
        symobs.estimator(model)
    unused = symobs.estimator(decay(sensor_sd=None)).run(samples(np.nan, np.nan))
    assert unused.sd["x"] == pytest.approx([0.5, 0.5 * np.exp(-0.1)])


@pytest.mark.parametrize(
    "options",
    [{"rtol": 0}, {"gate": "4"}, {"log_outputs": "z"}, {"log_outputs": 3}, {"rank": 2},
     {"beta": 0}, {"kappa": -1}, {"alpha": float("nan")}],
)  # fmt: skip
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=f"option {next(iter(options))}"):
        symobs.estimator(decay(), "ukf", **options)


def test_a_correlated_state_moves_back_with_one_that_crossed_its_bound():
    model = Model("pair")
    a, b = model.variable("a", 1, sd=1, positive=True), model.variable("b", 0, sd=1)
    model.equation(der(a), 0)
    model.equation(der(b), 0)
    model.output("y", a + b, sd=1e-3)
    estimate = symobs.estimator(model).run(samples(-5))
    assert 0 < estimate["a"][0] < 0.01
    assert estimate["y"][0] == pytest.approx(-5, abs=1e-4)
