import json

import numpy as np
import pytest
import sympy as sp

import symobs
from support.elimination import (
    PAPER_BLOCKS,
    PAPER_INPUTS,
    changed_digester,
    oracle,
    paper_equations,
    product_fermenter,
    proportional,
)
from symobs import ComputationError, InputError, Model, der, eliminate, t
from symobs.model.calculus import symbol_named, time_derivative


def symbols(model, names):
    return [model[name] for name in names.split()]


def same(first, second):
    return sp.cancel(sp.together(first - second)) == 0


def largest_residual(model, polynomial, until=1):
    """Evaluate a relation along a simulation, relative to the size of its terms."""
    probed = model.variant()
    terms = sp.Add.make_args(polynomial)
    outputs = {o.symbol: o.expression for o in model._contents.outputs.values()}
    constants = {q.symbol for q in model._contents.quantities.values() if q.is_parameter}
    jets = {
        der(y, k): time_derivative(form, constants, k)
        for y, form in outputs.items()
        for k in range(4)
    }
    for i, term in enumerate(terms):
        probed.output(f"term {i}", term.xreplace(jets))
    run = symobs.simulate(probed, until, step=until / 5)
    values = np.array([run[f"term {i}"] for i in range(len(terms))])
    return np.max(np.abs(values.sum(axis=0)) / np.abs(values).sum(axis=0))


@pytest.fixture(scope="module")
def am2():
    return symobs.load("am2_gas_unknown_rates")


@pytest.fixture(scope="module")
def chain(am2):
    return symobs.characteristic_set(am2, ranking=[["mu2", "mu1"]])


def test_the_characteristic_set_of_am2_has_the_known_shape(chain):
    shape = {r.name: (r.order, r.terms) for r in chain}
    assert shape == {
        "pH": (1, 58), "mu2": (1, 4), "mu1": (1, 180), "X1": (0, 34), "X2": (0, 2), "S2": (0, 7),
        "C": (0, 8), "phi": (0, 7), "PC": (0, 3), "Z": (1, 3), "S1": (1, 46),
    }  # fmt: skip
    assert [check.passed for check in chain.checks] == [True]


def test_am2_equals_the_oracle(am2, chain):
    pytest.importorskip("DifferentialAlgebra")
    expected = oracle(paper_equations(am2), PAPER_BLOCKS, PAPER_INPUTS)
    pH, pHe = am2["pH"], symbol_named("pHe")
    for relation in chain:
        ours = relation.polynomial.xreplace({der(pH): -der(pHe) / pHe / sp.log(10)})
        ours = ours.subs(10**-pH, pHe)
        assert proportional(ours, expected["pHe" if relation.name == "pH" else relation.name])


def test_the_filters_of_am2(am2, chain):
    D, Zin, Cin, S2in, qM, qC, mu1, mu2 = symbols(am2, "D Zin Cin S2in qM qC mu1 mu2")
    alpha, kLa, k3, k5, k6, KH, PT = symbols(am2, "alpha kLa k3 k5 k6 KH PT")
    f = qC / (qM + qC)
    q1 = (
        kLa * k6 * KH * PT * (der(f) + D * f)
        + k6 * der(qC)
        + kLa * (k3 - k5) * qM
        + k6 * (kLa + D) * qC
        + kLa * k6 * D * (Zin - Cin - S2in)
    )
    first, second = chain["mu1"].filter, chain["mu2"].filter
    assert (second.state, second.rate, second.drive) == (qM / mu2, alpha * D, qM)
    assert first.rate == alpha * D and first.stable
    assert same(first.drive, q1) and same(first.state, q1 / mu1)
    assert same(first.potential, kLa * k6 * (KH * PT * f + qC / kLa))
    assert not any(s.name.startswith("der(") for s in first.remainder.free_symbols)
    assert qM + qC in [a.formula.lhs for a in chain["mu1"].assumptions if a.formula]


def test_the_order_of_the_sensors_does_not_matter(am2, chain):
    reordered = am2.variant(measure=["pH", "qM", "qC"])
    assert proportional(eliminate(reordered, "mu1").polynomial, chain["mu1"].polynomial)


def test_the_parity_relation_and_a_closed_formula_hold_along_a_simulation(chain):
    plant = symobs.load("am2_gas")
    (parity,) = symobs.input_output_equations(symobs.load("am2_gas_unknown_rates"))
    assert parity.polynomial == chain["pH"].polynomial
    assert largest_residual(plant, parity.polynomial) < 1e-9
    assert largest_residual(plant, plant["C"] - chain["C"].solution) < 1e-9


def test_am2_with_other_names_and_terms():
    model = changed_digester()
    w, d, e1, e2, n2, n4, n7 = symbols(model, "w d e1 e2 n2 n4 n7")
    assert eliminate(model, "r2").filter.rate == w * d + e2
    # The new source of carbon turns the parity relation into a formula for the biomass.
    assert eliminate(model, "fast").solution.has(symbol_named("acidity"))
    fast = eliminate(model.variant(measure=["co2", "ch4"]), "fast").filter
    assert same(fast.rate, w * d + e1 + n7 / (n2 + n4))
    assert fast.stable and fast.potential.has(model["co2"])


def test_a_fermenter_with_a_measured_product():
    model = product_fermenter()
    flow, a, b, kd = symbols(model, "flow a b kd")
    probe = symbol_named("probe")
    cells = eliminate(model, "cells").filter
    assert same(cells.rate, flow + kd + b / a) and cells.stable
    assert same(cells.potential, probe / a) and same(cells.remainder, flow * probe / a)
    assert eliminate(model, "sugar").order == 2
    assert eliminate(model, "sugar", given=["cells"]).filter.rate == flow
    assert largest_residual(model, eliminate(model, "growth").polynomial) < 1e-9


def test_the_fermenter_equals_the_oracle():
    pytest.importorskip("DifferentialAlgebra")
    model = product_fermenter()
    equations = [e.residual for e in model._contents.equations]
    equations.append(symbol_named("probe") - model["product"])
    for target in ("growth", "sugar"):
        rest = " ".join({"growth", "sugar", "cells", "product"} - {target})
        expected = oracle(equations, [rest, target, "probe"], "flow feed")[target]
        assert proportional(eliminate(model, target).polynomial, expected)


def two_states(first, second, sensor):
    model = Model()
    x, v = model.variable("x", 0.7, positive=True), model.variable("v", 1.3, positive=True)
    k, u = model.parameter("k", 1.5), model.input("u", 2 + sp.sin(t))
    model.equation(der(x), first(x, v, k, u))
    model.equation(der(v), second(x, v, k, u))
    model.output("y", sensor(x, v, k, u))
    return model


FUNCTIONS = {
    "roots": (lambda x, v, k, u: u - sp.sqrt(x), lambda x, v, k, u: sp.sqrt(x) - k * v**1.5),
    "exp": (lambda x, v, k, u: u - x, lambda x, v, k, u: sp.exp(-k * x) - v),
    "power": (lambda x, v, k, u: u - x, lambda x, v, k, u: x**k - v),
    "sine": (lambda x, v, k, u: -sp.sin(v), lambda x, v, k, u: x + t),
    "known function": (lambda x, v, k, u: -x, lambda x, v, k, u: x * sp.exp(-k / u) * sp.Max(u, 1)),
    "kink": (lambda x, v, k, u: u - x, lambda x, v, k, u: sp.Max(x, 0) - v),
    "switch": (
        lambda x, v, k, u: u - x,
        lambda x, v, k, u: sp.Piecewise((x, t < 0.5), (k * x - v, True)),
    ),
    "slope of an input": (lambda x, v, k, u: der(u) - x, lambda x, v, k, u: x * v),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_that_are_not_rational(name):
    model = two_states(*FUNCTIONS[name], lambda x, v, k, u: v)
    relation = eliminate(model, "x")
    assert relation.order == 0
    assert largest_residual(model, relation.polynomial) < 1e-8


def test_a_sensor_is_inverted():
    model = two_states(
        lambda x, v, k, u: -x, lambda x, v, k, u: x, lambda x, v, k, u: k * sp.exp(v)
    )
    assert same(eliminate(model, "v").solution, sp.log(symbol_named("y") / model["k"]))


def test_an_implicit_charge_balance_in_the_measured_ph():
    model = Model()
    acid, pH = model.variable("acid", 0.1), model.variable("pH", guess=3)
    Ka, hydrogen = model.parameter("Ka", 1e-5), 10**-pH
    model.equation(der(acid), model.unknown_input("dose", 0.1) - acid)
    model.equation(hydrogen, Ka * acid / (Ka + hydrogen))
    model.output("pH")
    assert same(eliminate(model, acid).solution, hydrogen * (Ka + hydrogen) / Ka)


def test_a_pendulum_of_index_three():
    model = Model()
    x, y, pull = model.variable("x", 0.6), model.variable("y", guess=-0.8), model.variable("pull")
    model.equation(der(x, 2), -pull * x)
    model.equation(der(y, 2), -pull * y - model.parameter("g", 9.8))
    model.equation(x**2 + y**2, 1)
    model.output("x")
    assert eliminate(model, pull).solution == -der(x, 2) / x
    assert [r.order for r in symobs.input_output_equations(model)] == [2]


def test_unknown_parameters_stay_unless_they_are_asked_for():
    model = Model()
    x, k = model.variable("x"), model.parameter("k", known=False)
    model.equation(der(x), -model.parameter("c", 2) * k * x)
    model.output("x")
    assert eliminate(model, k, use_values=True).solution == -der(x) / (2 * x)
    assert eliminate(model, x).polynomial == der(x) + model["c"] * k * x
    assert (
        symobs.characteristic_set(model, ranking=[k])["x"].polynomial == x * der(x, 2) - der(x) ** 2
    )


def test_a_sign_that_the_sensor_cannot_tell_gives_no_formula():
    model = Model()
    x = model.variable("x")
    model.equation(der(x), -x)
    model.output("y", x**2)
    relation = eliminate(model, x)
    assert (relation.polynomial, relation.solution) == (x**2 - symbol_named("y"), None)


def test_no_relation_is_an_answer(am2):
    relation = eliminate(am2.variant(measure=["qM"]), "mu1")
    assert (relation.order, relation.polynomial) == (None, None)
    assert json.loads(relation.to_json())["order"] is None


def test_a_result_that_holds_on_one_branch_only_is_withheld():
    model = Model()
    x, z = model.variable("x", 1), model.variable("z", guess=1)
    model.equation(der(x), -z)
    model.equation(z**2 - 3 * x * z + 2 * x**2)
    model.output("x")
    with pytest.raises(ComputationError, match="factors"):
        eliminate(model, z)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: eliminate(m, "mu3"), "Did you mean"),
        (lambda m: eliminate(m, "D"), "D is known"),
        (lambda m: eliminate(m, "k1"), "k1 is known"),
        (lambda m: eliminate(m, "X1", given="X1"), "cannot be both"),
        (lambda m: eliminate(m, "X1", time_limit=0), "above zero"),
        (lambda m: symobs.characteristic_set(m, ranking=["X1", "X1"]), "more than once"),
        (lambda m: symobs.input_output_equations(m.variant(measure=[])), "no sensor"),
    ],
)
def test_faults_are_named(am2, call, message):
    with pytest.raises(InputError, match=message):
        call(am2)


def test_the_command_prints_json_that_parses(cli, chain):
    outcome = cli("eliminate", "am2_gas_unknown_rates", "--for", "mu2", "--json")
    record = json.loads(outcome.out)
    names = {s.name: s for s in chain["mu2"].polynomial.free_symbols} | {"der": der}
    assert record["order"] == 1
    assert proportional(sp.sympify(record["polynomial"], names), chain["mu2"].polynomial)


def test_odd_names_stay_names_in_json():
    model = Model()
    x, rate = model.variable("tank.level"), model.parameter("lambda")
    model.equation(der(x), -rate * x)
    text = json.loads(eliminate(model, x).to_json())["polynomial"]
    assert text == "Symbol('lambda')*Symbol('tank.level') + der(Symbol('tank.level'))"


def test_the_relations_command(cli):
    outcome = cli(
        "relations", "am2_gas_unknown_rates", "--measure", "qM", "--block", "mu2", "--json"
    )
    assert json.loads(outcome.out)["relations"][0]["terms"] == 4
    assert "obey no relation" in cli("relations", "am2_gas_unknown_rates", "--measure", "qM").out


def test_a_hopeless_run_ends_with_a_message(cli):
    outcome = cli("relations", "am2_gas", "--measure", "qC", "--time-limit", "0.5")
    assert outcome.status == 1
    assert "time limit of 0.5 s" in outcome.err and "--use-values" in outcome.err
