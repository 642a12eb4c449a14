import json
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import symobs
from symobs import InputError, Model, der, observability, sensor_sets

STATES = ["S_bvs", "S_vfa", "X_acid", "X_meth"]


def network(couplings, size=4):
    model = Model()
    states = [model.variable(f"x{i}") for i in range(size)]
    sources = [*states, model.unknown_input("w")]
    for index, state in enumerate(states):
        row = couplings[index * len(sources) :]
        model.equation(der(state), sum(k * s for k, s in zip(row, sources, strict=False)))
    return model, [state.name for state in states]


def test_hill_needs_a_sensor_on_the_acidogens_or_their_substrate():
    result = sensor_sets(symobs.load("hill"), candidates=STATES)
    assert result.sets == (("S_bvs",), ("X_acid",)) and result.smallest
    assert result.single["X_meth"] == tuple(STATES)
    assert sensor_sets(symobs.load("hill"), unknown_inputs="constant").sets == ((),)


def test_vfa_and_methanogens_do_not_suffice_even_together():
    result = sensor_sets(symobs.load("hill"), "S_vs_in", candidates=["S_vfa", "X_meth"])
    assert result.sets == () and result.unreachable == ("S_vs_in",)


@settings(max_examples=12)
@given(st.lists(st.sampled_from([0, 0, 0, 1, -2]), min_size=20, max_size=20))
def test_the_search_equals_trying_every_set(couplings):
    model, names = network(couplings)
    for size in range(5):
        sets = combinations(names, size)
        expected = [
            s for s in sets if set(names) <= set(observability(model, measure=s).observable)
        ]
        if expected:
            break
    assert sorted(sensor_sets(model, names).sets) == expected


def test_a_search_that_is_cut_short_says_so_and_an_executor_changes_nothing():
    model = symobs.load("am2_gas_unknown_rates").variant(measure=["qM"])
    full, short = sensor_sets(model), sensor_sets(model, limit=3)
    assert full.smallest and not short.smallest and "fewer may do" in str(short)
    assert not observability(model, measure=["qM", *short.sets[0]]).unobservable
    with ThreadPoolExecutor(2) as executor:
        assert sensor_sets(model, scheduler=executor).sets == full.sets


def test_unknown_names_are_refused():
    with pytest.raises(InputError, match="Did you mean X_acid"):
        sensor_sets(symobs.load("hill"), candidates=["X_acd"])


def test_the_command(cli):
    outcome = cli("sensors", "hill", "--for", "S_vs_in", "--candidates", ",".join(STATES), "--json")
    assert json.loads(outcome.out)["sets"] == [["S_bvs"], ["X_acid"]]
