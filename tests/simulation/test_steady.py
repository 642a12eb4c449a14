import control
import numpy as np
import pytest
import sympy as sp

import symobs
from support.dae_cases import pendulum
from symobs import Model, der


def chemostat(dilution):
    model = Model()
    X, S = model.variable("tank.X", 5, positive=True), model.variable("S", 1, positive=True)
    D, mu = model.input("D", dilution), model.variable("mu")
    model.equation(der(X), (mu - D) * X)
    model.equation(der(S), D * (model.unknown_input("S_in", 10) - S) - mu * X)
    model.equation(mu, symobs.haldane(S, 1, 1, 4))
    model.output("gas", mu * X)
    return model


def test_haldane_growth_has_two_working_points_and_a_stable_wash_out():
    found = symobs.steady_states(chemostat(0.4))
    assert [str(state) for state in found] == [
        "working point, stable, reached from the start",
        "working point, unstable",
        "wash-out of tank.X, stable",
    ]
    assert [state["S"] for state in found] == pytest.approx([3 - 5**0.5, 3 + 5**0.5, 10])


def test_too_much_dilution_leaves_only_wash_out():
    (state,) = symobs.steady_states(chemostat(0.6))
    assert state.washed_out == ("tank.X",)
    assert state.eigenvalues == pytest.approx([10 / 36 - 0.6, -0.6])


def test_hill_rests_where_the_inputs_of_that_time_put_it(cli):
    working = symobs.steady_states(symobs.load("hill"), time=200)[0]
    assert (working["X_acid"], working["F_meth"]) == pytest.approx((3.5655, 461.32), rel=1e-4)
    assert "wash-out of X_acid and X_meth, unstable" in cli("steady-states", "hill").out


def test_a_conserved_total_leaves_stability_undecided():
    model = Model()
    a, b = model.variable("a", 3), model.variable("b", 0)
    model.equation(der(a), b - 2 * a)
    model.equation(der(b), 2 * a - b)
    (state,) = symobs.steady_states(model)
    assert (state["a"], state["b"]) == pytest.approx((1, 2), rel=1e-5)
    assert state.stability == "undecided"


def test_python_control_finds_the_gains_of_the_steady_state():
    model = chemostat(0.4)
    working = symobs.steady_states(model)[0]
    linear = symobs.linearize(model, working)
    slope = (symobs.steady_states(chemostat(0.400001))[0]["gas"] - working["gas"]) / 1e-6
    assert control.dcgain(control.ss(*linear)) == pytest.approx(slope, rel=1e-4)
    assert control.dcgain(linear.to_control()["gas", "S_in"]) == pytest.approx(0.4)


def test_linearisation_passes_through_an_implicit_block():
    model = Model()
    x, z = model.variable("x", 2), model.variable("z")
    model.equation(z**3 + z, x)
    model.equation(der(x), model.input("u", 0) - z)
    A, B, C, _ = symobs.linearize(model)
    np.testing.assert_allclose([A, B, C], [[[-0.25]], [[1]], [[1]]])


def test_biomass_that_a_recycle_carries_washes_out_of_both_tanks():
    model = Model()
    X1, X2, S = (model.variable(name, 1) for name in ("X1", "X2", "S"))
    tracer = model.variable("tracer", 1)
    mu = S / (1 + S)
    model.equation(der(X1), mu * X1 + 0.1 * X2 - 0.3 * X1)
    model.equation(der(X2), mu * X2 + 0.3 * (X1 - X2))
    model.equation(der(S), 0.2 * (5 - S) - mu * (X1 + X2))
    model.equation(der(tracer), -0.2 * tracer)
    found = symobs.steady_states(model)
    assert (found[0].washed_out, found[0].reached) == ((), True)
    assert (found[-1].washed_out, found[-1]["S"]) == (("X1", "X2"), pytest.approx(5))


def test_an_exothermic_reactor_has_a_saddle_between_its_working_points():
    model = Model()
    c, T = model.variable("c", 0.87), model.variable("T", 324)
    rate = 7.2e10 * sp.exp(-8750 / T) * c
    model.equation(der(c), 1 - c - rate)
    model.equation(der(T), 350 - T + 209 * rate + 2.09 * (300 - T))
    temperatures = sorted(state["T"] for state in symobs.steady_states(model))
    assert temperatures == pytest.approx([324.5, 350, 369.7], abs=0.1)


def test_a_pendulum_rests_hanging_and_upright():
    hanging, upright = sorted(symobs.steady_states(pendulum()), key=lambda state: state["y"])
    assert sorted(hanging.eigenvalues.imag) == pytest.approx([-1, 1])
    assert upright.eigenvalues == pytest.approx([1, -1])
