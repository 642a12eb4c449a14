from dataclasses import replace

import numpy as np
import pytest
from sympy import Piecewise

import symobs
from support.growth_laws import chemostats
from support.kalman import OSCILLATOR
from symobs import Measurements, Model, der, t

DAMPED = replace(OSCILLATOR, A=[[0, 1, 0], [-3, -0.6, 1], [0, 0, -0.1]])


@pytest.fixture(scope="module")
def linear():
    return OSCILLATOR.model(), DAMPED.model().variant("damped")


@pytest.fixture(scope="module")
def switch():
    monod, haldane, switching = chemostats(switch_at=40)
    return monod, haldane, symobs.simulate(switching, 70, noise=True).sample()


def test_the_interacting_bank_equals_filterpy_s(linear):
    kalman = pytest.importorskip("filterpy.kalman")
    data = symobs.simulate(linear[1], 12, step=0.5, noise=True).sample()
    data.outputs["y0"][0] = data.outputs["y1"][0] = np.nan
    filters = []
    for system in (OSCILLATOR, DAMPED):
        peer = kalman.KalmanFilter(3, 2)
        peer.F, peer.Q = system.sampled(0.5)
        peer.x, peer.P = system.start.copy(), np.diag(system.sd**2)
        peer.H, peer.R = system.C, np.diag(system.sensor_sd**2)
        filters.append(peer)
    bank = kalman.IMMEstimator(filters, [0.5, 0.5], np.array([[0.9, 0.1], [0.1, 0.9]]))
    ours = symobs.estimator(linear[0], "imm", variants=linear[1:], switching=0.1).run(data)
    for row in range(1, len(data)):
        bank.predict()
        bank.update([data.outputs["y0"][row], data.outputs["y1"][row]])
        assert ours.diagnostics["weight of damped"][row] == pytest.approx(bank.mu[1], abs=1e-4)
        assert ours["x1"][row] == pytest.approx(bank.x[1], abs=1e-4)
        assert ours.sd["x1"][row] == pytest.approx(np.sqrt(bank.P[1, 1]), rel=1e-4)


def test_bayes_s_rule_gives_the_exact_probability_of_each_model(linear):
    data = OSCILLATOR.records(rows=8)
    options = {"variants": linear[1:], "rule": "bayes", "floor": 0}
    estimate = symobs.estimator(linear[0], "mmae", **options).run(data)
    first, second = (system.exact(data)[2] for system in (OSCILLATOR, DAMPED))
    weight = estimate.diagnostics["weight of damped"][-1]
    assert weight == pytest.approx(1 / (1 + np.exp(first - second)), rel=1e-3)
    evidence = estimate.diagnostics["log likelihood"].sum()
    assert evidence == pytest.approx(np.logaddexp(first, second) - np.log(2), abs=1e-3)


def test_the_default_rule_is_the_paper_s_equation_9(linear):
    data = OSCILLATOR.records(missing=0, rows=10)
    densities = []
    for model in linear:
        alone, log_density = symobs.estimator(model, "ekf").run(data), 0
        for name, sd in zip(("y0", "y1"), OSCILLATOR.sensor_sd, strict=True):
            variance = alone.predicted_sd[name] ** 2 - sd**2
            miss = data.outputs[name] - alone.predicted[name]
            log_density = log_density - miss**2 / (2 * variance) - np.log(variance) / 2
        densities.append(np.exp(log_density))
    bank = symobs.estimator(linear[0], "mmae", variants=linear).run(data)
    expected = densities[1] / sum(densities)
    np.testing.assert_allclose(bank.diagnostics["weight of damped"], expected, atol=1e-4)


@pytest.mark.parametrize("filters", ["ekf", "ukf", {"pf": {"particles": 500}}, "ekf,ukf,pf"])
def test_a_change_of_the_growth_law_is_found_within_hours(switch, filters):
    monod, haldane, data = switch
    estimate = symobs.estimator(monod, "imm", variants=[haldane], filters=filters).run(data)
    weight = estimate.diagnostics["weight of Haldane"]
    assert weight[15:41].max() < 0.5 < 0.9 < weight[44:].min()
    assert np.sqrt(np.mean((estimate["S"] - data.references["S"])[45:] ** 2)) < 0.5


@pytest.mark.parametrize("method", ["imm", "mmae"])
def test_without_variants_the_kinds_are_mixed_and_that_is_said(linear, method):
    data = OSCILLATOR.records(rows=15)
    estimate = symobs.estimator(linear[0], method).run(data)
    assert "ekf, ukf and pf" in estimate.title
    assert "No variants" in estimate.warnings[0]
    total = sum(estimate.diagnostics[f"weight of {kind}"] for kind in ("ekf", "ukf", "pf"))
    np.testing.assert_allclose(total, 1)
    assert OSCILLATOR.distance(estimate, data) < 0.2


@pytest.mark.parametrize("method", ["imm", "mmae"])
def test_samples_one_by_one_give_what_a_file_gives(switch, method):
    monod, haldane, data = switch
    options = {"variants": [haldane], "filters": {"ekf": {}, "pf": {"particles": 100}}}
    data, online = data.before(12), symobs.estimator(monod, method, **options)
    stepped = [
        online.update(*row).values["B"]
        for row in zip(data.time, ({"y": y} for y in data.outputs["y"]), strict=True)
    ]
    np.testing.assert_allclose(
        stepped, symobs.estimator(monod, method, **options).run(data)["B"], rtol=1e-10
    )


def tank(name, order="xq", leak=None):
    model = Model(name)
    declare = {
        "x": lambda: model.variable("x", 1, sd=0.1),
        "q": lambda: model.variable("q", 0, sd=0.1),
    }
    for letter in order:
        declare[letter]()
    x, q = model["x"], model["q"]
    model.equation(der(x), model.input("feed", 1) - x - (leak(model) if leak else 0))
    model.equation(der(q), x - q)
    model.noise(x, 0.02)
    for letter in order:
        model.output(letter, sd=0.02)
    return model


def test_variants_may_differ_in_order_and_in_their_states():
    leaking = tank("leaking", "qx", lambda m: m.parameter("leak", 0, known=False, sd=0.5))
    plant = tank("plant", leak=lambda m: 0.3)
    data = symobs.simulate(plant, 20, step=0.25).sample()
    estimate = symobs.estimator(tank("sound"), "imm", variants=[leaking]).run(data)
    assert estimate.diagnostics["weight of leaking"][-1] > 0.99
    assert estimate["leak"][-1] == pytest.approx(0.3, abs=0.02)
    assert estimate["q"][-1] == pytest.approx(0.7, abs=0.02)


def test_a_jump_in_a_variant_alone_is_not_stepped_over():
    pulsed = tank(
        "pulsed", leak=lambda m: m.input("pulse", Piecewise((0, t < 2.8), (5, t < 2.9), (0, True)))
    )
    data = symobs.simulate(pulsed, 6, step=1).sample()
    bank = symobs.estimator(tank("sound"), "mmae", variants=[pulsed], rule="bayes", floor=0).run(
        data
    )
    alone = symobs.estimator(pulsed, "ekf").run(data)
    np.testing.assert_allclose(bank["x"][3:], alone["x"][3:], rtol=1e-6)


@pytest.mark.parametrize("method", ["imm", "mmae"])
def test_a_filter_that_fails_is_restarted_and_reported(method):
    explosive = tank("explosive", leak=lambda m: -5 * m["x"] ** 2)
    data = symobs.simulate(tank("sound"), 3, step=1).sample()
    bank = symobs.estimator(tank("sound"), method, variants=[explosive]).run(data)
    np.testing.assert_allclose(bank["x"], symobs.estimator(tank("sound")).run(data)["x"], rtol=1e-4)
    assert "started again" in bank.warnings[0]
    doomed = symobs.estimator(explosive, method, filters="ekf,ukf").run(data)
    assert doomed.diverged_at == 1


def test_weights_are_held_between_samples(linear):
    data = Measurements([0, 1, 2, 3], outputs={"y0": [1, -0.2, np.nan, np.nan]})
    for method in ("imm", "mmae"):
        bank = symobs.estimator(linear[0], method, variants=linear).run(data)
        assert len(set(bank.diagnostics["weight of damped"][1:])) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variants": "haldane.py"}, "takes models"),
        ({"variants": [tank("other")]}, "outputs"),
        ({"filters": "ekf"}, "two filters"),
        ({"filters": ["ekf", "mhe"]}, "ekf, ukf or pf"),
        ({"filters": 3}, "takes kinds"),
        ({"switching": 2}, "switching"),
    ],
)
def test_bad_options_are_explained(linear, options, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.estimator(linear[0], "imm", **options)
