import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import symobs
from support.observed_plants import fed_batch
from symobs import InputError, Model, der


def weights(result):
    return sp.Matrix(list(result.combinations.values())).jacobian(result.states)


def test_am2_has_the_two_textbook_invariants():
    am2 = symobs.load("am2")
    s1, x1, s2, x2, a, b, c, u = (am2[n] for n in ("s1", "x1", "s2", "x2", "a", "b", "c", "u"))
    result = symobs.invariants(am2)
    assert list(result.combinations.values()) == [s1 + a * x1, s2 - c * x1 + b * x2]
    for (z, rate), feed in zip(result.rates.items(), ("sigma1", "sigma2"), strict=True):
        assert sp.expand(rate - u * (am2[feed] - z)) == 0
    assert result.checks[0].passed


def test_unknown_inputs_and_kinetics_give_the_same_invariants():
    kinetic, unknown = (
        symobs.invariants(symobs.load(n)) for n in ("am2_gas", "am2_gas_unknown_rates")
    )
    assert kinetic.combinations == unknown.combinations


def test_distrusting_one_rate_leaves_one_more_invariant():
    result = symobs.invariants(symobs.load("am2"), rates=["mu1"])
    assert len(result.combinations) == 3
    assert not any(rate.has(symobs.load("am2")["mu1"]) for rate in result.rates.values())


@given(st.integers(2, 6), st.integers(1, 4), st.integers(0, 10**6), st.booleans())
def test_any_network_gives_the_left_null_space_of_its_yields(species, count, seed, named):
    yields = np.random.default_rng(seed).integers(-2, 3, (species, count))
    yields[:2] = np.where(yields[:2] == 0, 1, yields[:2])
    model = Model()
    D, states = model.input("D", 1), [model.variable(f"c{i}", 1) for i in range(species)]
    rates = [
        model.unknown_input(f"r{j}") if named else states[0] / (j + 1 + states[1])
        for j in range(count)
    ]
    for x, row in zip(states, yields.tolist(), strict=True):
        model.equation(der(x) + D * x, sum(k * r for k, r in zip(row, rates, strict=True)))
    result = symobs.invariants(model)
    assert len(result.combinations) == species - np.linalg.matrix_rank(yields)
    if result.combinations:
        assert not any(weights(result) * sp.Matrix(yields))
        assert weights(result).rank() == len(result.combinations)


def test_first_order_kinetics_are_found_by_name_or_by_parameter():
    def tank(named):
        model = Model()
        A, B, k = model.variable("A", 1), model.variable("B", 0), model.parameter("k", 2)
        rate = model.variable("r") if named else k * A
        if named:
            model.equation(rate, k * A)
        model.equation(der(A), 1 - A - rate)
        model.equation(der(B), 2 * rate - B)
        return model

    assert list(weights(symobs.invariants(tank(True)))) == [2, 1]
    assert list(weights(symobs.invariants(tank(False), rates="k"))) == [2, 1]
    with pytest.raises(InputError, match="no unknown rate"):
        symobs.invariants(tank(False))


def test_one_rate_written_in_two_ways_is_one_rate():
    model = Model()
    S, X = model.variable("S", 1), model.variable("X", 1)
    model.equation(der(X), X * S / (2 + S))
    model.equation(der(S), -3 * X / (1 + 2 / S))
    result = symobs.invariants(model)
    assert list(result.combinations.values()) == [S + 3 * X]


def test_a_growing_volume_is_not_kinetics():
    model = fed_batch()
    result = symobs.invariants(model)
    ((z, rate),) = result.rates.items()
    assert result.combinations[z] == model["S"] + 2 * model["X"]
    assert sp.simplify(rate - model["F"] / model["V"] * (10 - z)) == 0


@pytest.mark.parametrize(("name", "message"), [("mu11", "Did you mean mu1"), ("x1", "is a state")])
def test_a_wrong_rate_is_named(name, message):
    with pytest.raises(InputError, match=message):
        symobs.invariants(symobs.load("am2"), rates=[name])
