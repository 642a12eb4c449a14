import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import symobs
from symobs import InputError, Model, der, t
from symobs.model.exact import rational
from symobs.structure.build import system_of


def decay(name="x"):
    model = Model("decay")
    x = model.variable(name, 2, sd=0.1)
    model.equation(der(x), -model.parameter("k", 0.5) * x, name="law")
    return model


@pytest.mark.parametrize(
    "name", ["E", "S", "I", "N", "O", "Q", "beta", "gamma", "lambda", "a<b&%\\", "a, b", "x)"]
)
def test_no_name_is_taken(name):
    assert symobs.simulate(decay(name), 2)[name][-1] == pytest.approx(2 / np.e, rel=1e-8)


@given(st.integers(-(10**9), 10**9), st.integers(-20, 6))
def test_decimals_become_the_fractions_they_spell(digits, exponent):
    assert rational(float(f"{digits}e{exponent}")) == digits * sp.Integer(10) ** exponent


def test_rounding_in_python_arithmetic_is_undone():
    assert rational(0.1 + 0.2) == sp.Rational(3, 10)
    assert rational(1 / 3) == sp.Rational(1, 3)


def test_der_applies_the_product_rule_and_spares_parameters():
    model = Model()
    V, S, k = model.variable("V"), model.variable("S"), model.parameter("k")
    model.equation(der(k * V * S), t)
    model.equation(V, 1)
    assert system_of(model).equations[0].lhs == k * der(V) * S + k * V * der(S)
    assert der(der(S)) == der(S, 2)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda m: m.variable("x"), "declared twice"),
        (lambda m: m.variable("x, 2"), "kept for time and derivatives"),
        (lambda m: m.variable("time"), "kept for time"),
        (lambda m: m.variable("y", "__import__('os')"), "number or a sympy expression"),
        (lambda m: m.variable("y", float("nan")), "finite"),
        (lambda m: m.variable("y", -1, positive=True), "between 0 and inf"),
        (lambda m: m.variable("y", 1, sd=-1), "negative"),
        (lambda m: m.variable("y", bounds=(2, 1)), "lower bound"),
        (lambda m: m.equation(m["x"] == 1), "without =="),
        (lambda m: m.equation(sp.Symbol("y"), 1), "did not declare"),
        (lambda m: m.equation(sp.Derivative(m["x"], t), 1), "der"),
        (lambda m: m.input("u", m["x"]), "not x"),
        (lambda m: m.noise(m["k"], 1), "known parameter"),
        (lambda m: m.output("x", 2 * m["x"]), "give it another"),
        (lambda m: m["K"], "Did you mean k"),
        (lambda m: m.variant(without="lw"), "Did you mean law"),
        (lambda m: m.variant(measure=["z"]), "cannot be measured"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake(decay())


def test_a_variant_leaves_its_parent_alone():
    parent = decay()
    symobs.simulate(parent, 1)
    child = parent.variant(values={"k": 1, "x": 1}, without="law", measure=["x"])
    child.equation(der(child["x"]), -child["k"] * child["x"] ** 2)
    assert symobs.simulate(child, 1)["x"][-1] == pytest.approx(1 / 2)
    assert symobs.simulate(parent, 2)["x"][-1] == pytest.approx(2 / np.e)
    assert not system_of(parent).outputs


def test_a_variant_changes_what_is_known():
    hill = symobs.load("hill").variant(
        known=["S_vs_in"], unknown=["k_1", "mu"], without=["acidogen growth"]
    )
    system = system_of(hill)
    assert [str(s) for s in system.augmented.states[4:]] == ["mu", "k_1"]
    assert "S_vs_in" not in system.augmented.noise_sources


def test_a_parameter_follows_those_it_is_made_of():
    model = Model()
    half_life = model.parameter("half_life", 1)
    x = model.variable("x", 1)
    model.equation(der(x), -model.parameter("k", sp.log(2) / half_life) * x)
    slower = model.variant(values={"half_life": 4})
    assert symobs.simulate(slower, 4)["x"][-1] == pytest.approx(0.5)


def test_a_used_model_can_be_sent_to_a_worker():
    model = decay()
    symobs.simulate(model, 1)
    assert b"casadi" not in pickle.dumps(model)


def test_loading_gives_a_model_of_ones_own():
    symobs.load("hill").variable("extra")
    assert "extra" not in symobs.load("hill")


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x = 1", "must define `model`"),
        ("model = (", "line 1"),
        ("from symobs import t\n\nmax(t, 0)", "line 3.*Piecewise, Max and Min"),
        ("import math, symobs\nmath.exp(symobs.t)", "sympy's exp"),
    ],
)
def test_a_faulty_model_file_is_explained(tmp_path, source, words):
    (tmp_path / "plant.py").write_text(source)
    with pytest.raises(InputError, match=words):
        symobs.load(tmp_path / "plant.py")


@pytest.mark.parametrize(
    ("slip", "hint"), [("x^2", r"\*\*"), ("x * (t > 2)", "Piecewise"), ("x(t)", "not x")]
)
def test_a_slip_in_a_model_file_gets_its_remedy(tmp_path, slip, hint):
    path = tmp_path / "plant.py"
    path.write_text(f"from symobs import *\nx = Model().variable('x')\ny = 2 * {slip}")
    with pytest.raises(InputError, match=f"line 3.*{hint}"):
        symobs.load(path)
