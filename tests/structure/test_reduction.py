import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import symobs
from symobs import InputError, Model, der, t
from symobs.structure.build import system_of
from symobs.structure.signs import Signs


def names(symbols):
    return [str(symbol) for symbol in symbols]


def test_aliases_keep_signs_starts_and_noise():
    model = Model()
    x, y, z = model.variable("x"), model.variable("y"), model.variable("z", 3)
    model.equation(der(x), y)
    model.equation(x + y, 0)
    model.equation(2 * z, 2 * y)
    model.output("slope", der(z))
    run = symobs.simulate(model, 1)
    np.testing.assert_allclose(run["x"], -3 * np.exp(-run.time))
    np.testing.assert_allclose(run["slope"], -run["z"])


@pytest.mark.parametrize(
    ("options", "root"), [({"guess": -5}, -2), ({"guess": 5}, 2), ({"bounds": (None, 0)}, -2)]
)
def test_guess_and_bounds_pick_the_root_through_an_alias(options, root):
    model = Model()
    x, y = model.variable("x"), model.variable("y", **options)
    model.equation(x**2, 4 + t)
    model.equation(y, -x)
    run = symobs.simulate(model, 5)
    np.testing.assert_allclose(run["y"], root / 2 * np.sqrt(4 + run.time))


@pytest.mark.parametrize(("guess", "start"), [(-1, -3), (1, 3)])
def test_a_guess_picks_the_root_of_an_initial_equation(guess, start):
    model = Model()
    x = model.variable("x", guess=guess)
    model.equation(der(x), -x)
    model.initial(x**2, 9)
    assert symobs.simulate(model, 1)["x"][0] == pytest.approx(start)


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (lambda x: (x / (2 + x), 0.25), 2 / 3),
        (lambda x: (3 * sp.exp(2 * x) + 1, 7), np.log(2) / 2),
        (lambda x: (10**-x, 0.01), 2),
        (lambda x: (sp.log(1 + x), 1), np.e - 1),
        (lambda x: (sp.sqrt(x), 3), 9),
    ],
)
def test_closed_forms_are_found(law, value):
    model = Model()
    model.equation(*law(model.variable("x")))
    assert not system_of(model).algebraics
    assert symobs.simulate(model, 1)["x"][0] == pytest.approx(value)


def test_no_root_is_invented():
    model = Model()
    model.equation(sp.sqrt(model.variable("x")), model.input("u", -1))
    with pytest.raises(symobs.ComputationError, match="no solution for x"):
        symobs.simulate(model, 1)


def test_a_loop_is_torn_to_one_unknown():
    model = Model()
    a, b, c = (model.variable(name) for name in "abc")
    model.equation(a, sp.exp(-c))
    model.equation(b, a * (1 + t))
    model.equation(c, 2 * b)
    assert len(system_of(model).algebraics) == 1
    run = symobs.simulate(model, 3)
    np.testing.assert_allclose(run["c"], lambertw(2 + 2 * run.time).real)


@pytest.mark.parametrize("guesses", [({"guess": 1e-4}, {}), ({}, {"guess": 12}), ({}, {})])
def test_a_charge_balance_is_solved_for_ph(guesses):
    model = Model()
    H, pH = model.variable("H", **guesses[0]), model.variable("pH", **guesses[1])
    acid = model.variable("acid", 1e-3)
    model.equation(der(acid), 0)
    model.equation(H, acid + 1e-14 / H)
    model.equation(pH, -sp.log(H, 10))
    assert names(system_of(model).algebraics) == ["pH"]
    np.testing.assert_allclose(symobs.simulate(model, 1)["pH"], 3)


def test_a_singular_mass_matrix():
    model = Model()
    x, y = model.variable("x", 1), model.variable("y")
    model.equation(0.1 * der(x) + 0.2 * der(y), -0.1 * x)
    model.equation(0.3 * der(x) + 0.6 * der(y), -0.6 * y)
    assert names(system_of(model).states) == ["x"]
    run = symobs.simulate(model, 2)
    np.testing.assert_allclose([run["x"], 2 * run["y"]], [np.exp(-run.time / 2)] * 2)


def test_a_mass_matrix_that_is_singular_through_its_states():
    model = Model()
    x, y = model.variable("x", 1), model.variable("y")
    model.equation(der(x * y), -2 * x * y)
    model.equation(x * der(x * y), -2 * x * y**2)
    run = symobs.simulate(model.variant(values={"y": 1}), 1)
    np.testing.assert_allclose(run["x"], np.exp(-run.time))


@pytest.mark.parametrize("preferred", ["A", "B"])
def test_a_fast_equilibrium_keeps_the_preferred_state(preferred):
    model = Model()
    A = model.variable("A", 1, prefer_state=preferred == "A")
    B, rate = model.variable("B", prefer_state=preferred == "B"), model.variable("rate")
    model.equation(der(A), -rate)
    model.equation(der(B), rate - B)
    model.equation(B, model.parameter("K", 3) * A)
    assert names(system_of(model, redundant_states=True).states) == [preferred]
    run = symobs.simulate(model, 2)
    np.testing.assert_allclose(run["rate"], 0.75 * np.exp(-0.75 * run.time))


def test_a_parameter_of_zero_raises_the_index():
    model = Model()
    x, y = model.variable("x", 1), model.variable("y")
    model.equation(der(x), -y)
    model.equation(model.parameter("tau", 0) * der(y), 2 * x - y)
    run = symobs.simulate(model, 1)
    np.testing.assert_allclose(run["y"], 2 * np.exp(-2 * run.time))
    assert len(system_of(model.variant(values={"tau": 1})).states) == 2


def test_a_prescribed_signal_is_differentiated():
    model = Model()
    x, force = model.variable("x"), model.variable("force")
    model.equation(der(x, 2), force)
    model.equation(x, model.input("path", sp.sin(t)))
    run = symobs.simulate(model, 3)
    np.testing.assert_allclose(run["force"], -np.sin(run.time), atol=1e-12)


def test_an_impulse_is_refused():
    model = Model()
    S, V = model.variable("S", 1), model.input("V", sp.Piecewise((1, t < 1), (2, True)))
    model.equation(der(V * S), 0)
    with pytest.raises(InputError, match="V jumps at t = 1"):
        symobs.simulate(model, 2)


def tangled(order, swaps, scales, labels):
    """An implicit loop, an alias, a product under der() and a constraint, in any spelling."""
    model = Model()
    declared = [
        ("V", {"start": 1}),
        ("S", {"start": 2}),
        ("free", {"guess": 1, "positive": True}),
        ("uptake", {}),
        ("loss", {}),
        ("A", {"start": 0.5}),
        ("B", {}),
        ("exchange", {}),
    ]
    symbols = {declared[i][0]: model.variable(labels[i], **declared[i][1]) for i in order}
    V, S, free, uptake, loss, A, B, exchange = (symbols[name] for name, _ in declared)
    equations = [
        (der(V), 0.1),
        (der(V * S), 0.5 + V * loss),
        (free + free**2 + uptake, S),
        (uptake * (1 + free), free),
        (loss, -uptake),
        (der(A), uptake - exchange),
        (der(B), exchange - B),
        (B, 2 * A),
    ]
    for i in order:
        sides = [scales[i] * side for side in equations[i]]
        model.equation(*(sides[::-1] if swaps[i] else sides))
    run = symobs.simulate(model, 5, step=1)
    return [run[label] for label in labels]


def eight(elements, **options):
    return st.lists(elements, min_size=8, max_size=8, **options)


@given(
    st.permutations(range(8)),
    eight(st.booleans()),
    eight(st.sampled_from([1, -1, 3, 1e-9, 2.5e7, sp.pi, 1 + t**2])),
    eight(st.text("ESINQλ_<1", min_size=1, max_size=3), unique=True),
)
def test_spelling_changes_no_result(order, swaps, scales, labels):
    plain = tangled(range(8), [False] * 8, [1] * 8, list("abcdefgh"))
    np.testing.assert_allclose(tangled(order, swaps, scales, labels), plain, rtol=1e-7)


@given(st.floats(0, 9), st.floats(-9, 9))
def test_proved_signs_hold(a, b):
    model = Model()
    x, y, k = model.variable("x", positive=True), model.variable("y"), model.parameter("k", 2)
    signs = Signs(model._contents.quantities.values())
    for expression in (k + x, -x * sp.exp(y), y**2 + k, sp.Max(y, x), x - k, y**3 / (k + x)):
        assert sp.sign(expression.subs({x: a, y: b, k: 2})) in set(map(sp.S, signs.of(expression)))
    assert signs.never_zero(k + x)
    assert not signs.never_zero(k * x)
