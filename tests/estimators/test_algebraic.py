import re
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import symobs
from support.elimination import product_fermenter
from support.processes import chemostat_with_free_growth
from symobs import InputError, Measurements, Model, der, t


@pytest.fixture(scope="module")
def run():
    return symobs.simulate(symobs.load("am2_gas"))


@pytest.fixture(scope="module")
def model():
    return symobs.load("am2_gas").variant(values={"X1": 0.1, "X2": 0.1})


@pytest.fixture(scope="module")
def observer(model):
    return symobs.estimator(model, "algebraic")


def errors(estimate, run, name):
    return estimate[name] / run[name] - 1


def test_the_growth_rates_converge_as_with_exact_derivatives(observer, run):
    estimate = observer.run(run.sample(noise=False))
    days = np.searchsorted(run.time, [20, 40, 60])
    # From an independent integration of the paper's filters, to two digits.
    assert errors(estimate, run, "mu2")[days] == pytest.approx([9.2e-3, 3.4e-4, 1.1e-5], rel=0.05)
    # The default differentiator adds a lag error of about 0.1 %.
    assert np.abs(errors(estimate, run, "mu1")[run.time >= 40]).max() < 2e-3
    for name in ("S1", "X1", "S2", "X2", "C", "Z"):
        assert abs(errors(estimate, run, name)[-1]) < 1e-4
    assert estimate.warnings == ()


def test_noise_on_the_gas_flows_is_not_amplified_much(observer, run):
    estimate = observer.run(run.sample(seed=1))
    limits = {"X1": 0.01, "X2": 0.01, "S1": 0.06, "S2": 0.1, "mu1": 0.08, "mu2": 0.025}
    for name, limit in limits.items():
        assert np.sqrt(np.mean(errors(estimate, run, name)[run.time >= 40] ** 2)) < limit


def test_the_bandwidth_bears_on_the_first_rate_alone(model, observer, run):
    data = run.sample(noise=False)
    fast, usual = symobs.estimator(model, "algebraic", bandwidth=40).run(data), observer.run(data)
    for name in ("S1", "X1", "S2", "X2", "C", "Z"):
        assert fast[name] == pytest.approx(usual[name], rel=1e-5)
    days = np.searchsorted(run.time, [20, 40, 60])
    # With exact derivatives. Samples every 15 minutes leave an error of some 1e-6 of their own.
    exact = [2.0e-2, 7.5e-4, 2.3e-5]
    assert errors(fast, run, "mu1")[days] == pytest.approx(exact, rel=0.03, abs=1e-5)


def test_estimates_use_no_later_sample(observer, run):
    data = run.sample(seed=3).before(3)
    whole, part = observer.run(data), observer.run(data.before(1))
    assert part["mu1"] == pytest.approx(whole["mu1"][: len(part.time)], rel=1e-12)
    assert any("still depend on their start" in warning for warning in part.warnings)


@pytest.mark.parametrize("kinetics", [False, True])
def test_a_fermenter_that_is_in_no_paper(kinetics):
    plant = product_fermenter(kinetics=kinetics)
    run = symobs.simulate(plant)
    guess = plant.variant(values={"cells": 5, "sugar": 1})
    estimate = symobs.estimator(guess, "algebraic").run(run.sample(noise=False))
    for name in ("cells", "sugar", "growth"):
        assert np.abs(errors(estimate, run, name)[run.time > 75]).max() < 5e-3


def test_a_bernoulli_filter_does_without_an_unknown_yield():
    model = Model("gas only")
    X, mu = model.variable("X", 1), model.unknown_input("mu", 0.5 + 0.2 * sp.sin(t))
    model.equation(der(X), (mu - model.input("D", 0.5)) * X)
    model.output("gas", model.parameter("k", 3, known=False) * mu * X)
    run = symobs.simulate(model, 30, step=0.01)
    guess = model.variant(values={"mu": 0.1, "k": 7})
    estimate = symobs.estimator(guess, "algebraic").run(run.sample(noise=False))
    assert list(estimate.values) == ["mu"]
    assert estimate["mu"][0] == pytest.approx(0.1)
    assert estimate["mu"][-1] == pytest.approx(run["mu"][-1], rel=1e-4)


@pytest.mark.parametrize("fed", [0, 1])
def test_a_quotient_by_a_state_that_dies_out_is_refused(fed):
    model = Model()
    x, source = model.variable("x", 1), model.variable("source", 1)
    model.equation(der(source), -source)
    model.equation(der(x), fed * source - x)
    model.output("y", model.unknown_input("v", 1) * x)
    with pytest.raises(InputError, match="does not apply"):
        symobs.estimator(model, "algebraic")


def test_a_divisor_that_crosses_zero_is_reported():
    model = Model()
    x = model.variable("x", 1)
    model.equation(der(x), model.unknown_input("rate", 0) * x)
    model.output("x")
    time = np.linspace(0, 2, 40)
    data = Measurements(time, outputs={"x": 1 - time})
    warnings = symobs.estimator(model, "algebraic", bandwidth=10).run(data).warnings
    assert any("reaches zero at t = 1.0" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknown": ["cells"]}, "not a variable with an explicit"),
        ({"bandwidth": -1}, "above zero"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        symobs.estimator(product_fermenter(kinetics=True), "algebraic", **options)


def test_a_bandwidth_that_does_not_suit_the_records_draws_advice_that_helps():
    model = Model("motor", time_unit="s")
    i, w = model.variable("i", 0.5), model.variable("w", 10)
    load = model.unknown_input("load", 0.05)
    model.equation(0.05 * der(i) + 1.2 * i + 0.1 * w, 12 + 4 * sp.sin(3 * t))
    model.equation(0.002 * der(w), 0.1 * i - 0.0005 * w - load)
    model.output("current", i, sd=0.005)
    data = symobs.simulate(model, until=10, step=0.005).sample(seed=0)

    def run(bandwidth):
        estimate = symobs.estimator(model, "algebraic", bandwidth=bandwidth).run(data)
        return np.std(estimate["load"][1000:] - 0.05), " ".join(estimate.warnings)

    for bandwidth, word in ((1, "raise"), (400, "Lower")):
        error, warning = run(bandwidth)
        advised = re.search(
            f"{word} the option bandwidth from {bandwidth} to about (\\d+)", warning
        )
        assert run(float(advised[1]))[0] < error
    assert "Raise the option" in run(5)[1]


def test_inputs_may_come_from_the_records_alone():
    plant = chemostat_with_free_growth(0.1 + 0.04 * sp.sin(t / 5))
    data = symobs.simulate(plant, until=100, step=0.1).sample(noise=False)
    data = replace(data, inputs={"D": 0.1 + 0.04 * np.sin((data.time + 0.05) / 5)})
    unsure = chemostat_with_free_growth(None).variant(values={"S": 30})
    estimate = symobs.estimator(unsure, "algebraic").run(data)
    assert estimate["S"][-1] == pytest.approx(data.references["S"][-1], rel=0.01)
    # At a tenth of its bandwidth the differentiator errs by 3 %, here of slopes up to 0.07.
    assert estimate["mu"][-1] == pytest.approx(0.1 + 0.03 * np.sin(100 / 6), abs=2.5e-3)
