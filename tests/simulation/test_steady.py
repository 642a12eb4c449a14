import control
import numpy as np
import pytest

import symobs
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
