from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symobs
from support.processes import jacketed_reactor
from symobs import InputError, Measurements, Model, der, t
from symobs.analysis.observers.model import Wiring
from symobs.estimators.observers.model_observer import ModelObserver
from symobs.estimators.rows import rows_of

GAINS = {"epsilon": 0.015, "k": 10, "gamma": 72, "omega": 9, "start": 0, "theta": 0}


def test_the_sampled_observer_follows_the_published_continuous_one():
    def rates(time, state):
        x, s, x_hat, mu_hat, theta = state
        mu, alpha = 1.2 * s / (s + 7.1), 0.5 + 0.185 * np.sin(2 * np.pi * time / 3.5)
        error = x_hat - x
        sat = np.clip(error / 0.015, -1, 1)
        psi = error - 0.015 * sat
        push = (10 + 1 / 36) * psi + sat * theta
        plant = [(mu - 0.35 * alpha) * x, 0.35 * (10 - s) - 42.14 * mu * x]
        return [*plant, x * (mu_hat - 9 * error - push - 0.175), -9 * x * push, 72 * x * abs(psi)]

    model = symobs.load("acidogenic")
    data = symobs.simulate(model, 6, step=0.01).sample(noise=False)
    expected = solve_ivp(
        rates, (0, 6), [0.3, 1.2, 0.3, 0, 0], t_eval=data.time, rtol=1e-9, atol=1e-11
    )
    estimate = symobs.estimator(model, "dead-zone", **GAINS).run(data)
    assert estimate["mu"] == pytest.approx(expected.y[3], abs=2e-5)


def test_a_new_process_needs_no_option_and_stays_inside_its_bound():
    model = jacketed_reactor()
    truth = symobs.simulate(model)
    estimate = symobs.estimator(model, "dead-zone", start=0).run(truth.sample())
    assert estimate.values.keys() == {"T", "r"}
    late = truth.time > 10
    assert np.sqrt(np.mean((estimate["r"] / truth["r"] - 1)[late] ** 2)) < 0.03

    limits = [0, np.abs(np.gradient(truth["r"], truth.time)).max(), truth["r"][0]]
    exact = symobs.estimator(model, "dead-zone", start=0, limits=limits).run(
        truth.sample(noise=False)
    )
    bound = exact.diagnostics["bound on the error of r"]
    assert (np.abs(exact["r"] - truth["r"]) <= bound * (1 + 1e-9)).all()
    assert bound[-1] < 0.2 * bound[0]


def growth(scale=1):
    model = Model()
    x = model.variable("x", 2 * scale, positive=True)
    mu = model.unknown_input("mu", sp.Piecewise((0.2, t < 10), (0.05, True)))
    model.equation(der(x), (mu - model.input("D", 0.1)) * x)
    model.output("x", sd=0.02 * scale)
    model.scenario(until=30, step=0.1)
    return model


def test_the_default_gains_do_not_depend_on_the_units():
    small, large = (
        symobs.estimator(model, "dead-zone").run(symobs.simulate(model).sample())["mu"]
        for model in (growth(1e-3), growth(1e6))
    )
    assert small == pytest.approx(large, abs=1e-5)
    assert small[-50:].mean() == pytest.approx(0.05, abs=0.005)


def test_a_state_is_estimated_with_its_own_balance():
    model = symobs.load("chemostat").variant(measure=["S"], sensor_sd={"S": 0.01})
    truth = symobs.simulate(model, 100, step=0.1)
    observer = symobs.estimator(model, "dead-zone", estimate="B", start=1)
    assert observer.derivation.formula("h2 for B").rhs.has(model["B"])
    assert observer.run(truth.sample(noise=False))["B"][-1] == pytest.approx(
        truth["B"][-1], rel=1e-4
    )


def test_each_measured_balance_gives_a_rate():
    observer = symobs.estimator(symobs.load("fermenter"), "dead-zone", omega={"rho": 9})
    estimate = observer.run(symobs.simulate(symobs.load("fermenter"), 1).sample())
    assert estimate.values.keys() == {"x", "mu", "s", "rho"}
    assert "delta_si" in estimate.warnings[0]
    assert all(check.passed for check in observer.derivation.checks)


def test_a_gain_that_changes_sign_is_reported():
    model = Model()
    x, u = model.variable("x", 1), model.input("u", sp.cos(t))
    model.equation(der(x), u * model.parameter("p", 2, known=False))
    model.output("x", sd=0.01)
    estimate = symobs.estimator(model, "dead-zone", start=0).run(symobs.simulate(model, 9).sample())
    assert estimate["p"][-1] == pytest.approx(2, abs=0.2)
    assert "changes sign at t = 1.5" in estimate.warnings[0]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hill", {}, "reads a state directly"),
        ("acidogenic", {"estimate": "s"}, "not linear in s"),
        ("acidogenic", {"estimate": "delta_alpha"}, "needs s, which no sensor reads"),
        ("acidogenic", {"estimate": "D"}, "known or measured"),
        ("acidogenic", {"estimate": "Mu"}, "Did you mean mu"),
        ("acidogenic", {"omega": 0}, "omega must be above zero"),
        ("acidogenic", {"k": {"rho": 1}}, "names rho"),
        ("acidogenic", {"limits": [1, 2]}, "three numbers"),
    ],
)
def test_refusals_say_why(name, options, message):
    with pytest.raises(InputError, match=message):
        symobs.estimator(symobs.load(name), "dead-zone", **options)


def test_no_noise_level_is_made_up():
    with pytest.raises(InputError, match="set the option epsilon"):
        symobs.estimator(symobs.load("acidogenic").variant(measure=["s", "mu"]), "dead-zone")


class Integral(ModelObserver):
    """Integrates the sensor plus the input, from the first sample."""

    title = "integral"

    def __init__(self):
        observer = Model()
        total, x = observer.variable("total"), observer.input("x")
        observer.equation(der(total), x + observer.input("D", 0.1))
        super().__init__(growth(), Wiring(observer, {"mu": "total"}, starts={"total": x}))


def integrated(data, cuts=()):
    method = Integral()
    rows = rows_of(method.system, data)[0]
    state, parts = method.start(rows[:1]), []
    for first, last in zip([0, *cuts], [*cuts, len(rows)], strict=True):
        state, track = method.advance(state, rows[first:last])
        parts.append(track.values["mu"])
    return np.concatenate(parts), method.warnings(rows, track, data.label)


GAPPY = Measurements(
    np.arange(6.0),
    inputs={"D": np.array([0, 0, 10, 0, 0, 0.0])},
    outputs={"x": np.array([np.nan, 1, 3, np.nan, 7, 7])},
)


@pytest.mark.parametrize("cuts", [(), (1,), (1, 2, 3, 4, 5), (4,)])
def test_samples_are_joined_by_lines_and_held_across_gaps(cuts):
    # From 1: a line from 1 to 3; 3 held, with the input; the line's half from 5 to 7; then 7.
    assert integrated(GAPPY, cuts)[0] == pytest.approx([np.nan, 1, 3, 16, 22, 29], nan_ok=True)


def test_a_sensor_with_no_sample_is_reported():
    values, warnings = integrated(replace(GAPPY, outputs={}))
    assert np.isnan(values).all()
    assert "x has no sample" in warnings[0]
