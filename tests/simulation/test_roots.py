"""Implicit equations keep to the root that was meant, in simulations and in filters."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import symobs
from symobs import Model, der


def titration(sodium, **about_protons):
    """Acetic acid, written with all its species, as a chemist would."""
    model = Model()
    Na, H = model.variable("Na", sodium, sd=sodium / 20), model.variable("H", **about_protons)
    OH, Ac, HAc = (model.variable(name) for name in ("OH", "Ac", "HAc"))
    model.equation(der(Na), 0.1 * (0.03 - Na))
    model.equation(Na + H, OH + Ac)
    model.equation(Ac + HAc, 0.01)
    model.equation(H * Ac, 1.8e-5 * HAc)
    model.equation(H * OH, 1e-14)
    model.output("pH", -sp.log(H, 10), sd=0.05)
    return model


def acidity(sodium):
    def charge(pH):
        return sodium + 10**-pH - 10 ** (pH - 14) - 0.01 * 1.8e-5 / (1.8e-5 + 10**-pH)

    return brentq(charge, 0, 14)


@pytest.mark.parametrize("about_protons", [{}, {"guess": 1e-7}, {"positive": True}])
@pytest.mark.parametrize("sodium", [0.001, 0.005, 0.02])
def test_a_titration_stays_on_the_positive_root(sodium, about_protons):
    run = symobs.simulate(titration(sodium, **about_protons), 10, step=0.5)
    assert run["pH"] == pytest.approx([acidity(value) for value in run["Na"]], abs=1e-6)


def test_a_filter_follows_a_root_that_only_a_sensor_reads():
    model = titration(0.005, guess=1e-7)
    run = symobs.simulate(model, 10, step=1)
    estimate = symobs.estimator(model, "ekf").run(run.sample(noise=False))
    assert estimate["pH"] == pytest.approx(run["pH"], abs=1e-3)


def test_the_flow_through_a_valve_turns_round():
    model = Model()
    drop, flow = model.variable("drop", 1), model.variable("flow")
    model.equation(2 * flow * abs(flow), 2 * drop)
    model.equation(der(drop), sp.sin(symobs.t) - 2 * flow)
    run = symobs.simulate(model, 8, step=1)

    def rate(time, x):
        return np.sin(time) - 2 * np.sign(x) * np.sqrt(np.abs(x))

    expected = solve_ivp(rate, (0, 8), [1], t_eval=run.time, rtol=1e-9, atol=1e-11).y[0]
    assert run["drop"] == pytest.approx(expected, abs=1e-6)


def test_a_filter_stops_where_the_states_of_a_pendulum_turn_singular():
    model = Model()
    x, y = model.variable("x", 0.8, sd=0.01), model.variable("y", guess=0.6)
    u, v, lam = model.variable("u", 0, sd=0.01), model.variable("v"), model.variable("lam")
    for lhs, rhs in [(der(x), u), (der(y), v), (der(u), -lam * x), (der(v), -lam * y - 1)]:
        model.equation(lhs, rhs)
    model.equation(x**2 + y**2, 1)
    model.output("seen", x, sd=0.02)
    run = symobs.simulate(model, 3, step=0.25)
    estimate = symobs.estimator(model, "ekf").run(run.sample(noise=False))
    assert estimate.diverged_at == run.time[run["y"] < 0][0]
    assert "prefer_state" in estimate.warnings[0]
