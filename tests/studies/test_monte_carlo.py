import threading
import time

import numpy as np
import pytest

import symobs
from support.cluster import dask_cluster
from support.growth_laws import chemostats
from support.kalman import OSCILLATOR
from symobs import Model, der

SHORT = {"until": 10, "step": 0.5}


def decay():
    model = Model("decay")
    x = model.variable("x", 1, sd=0.1)
    model.equation(der(x), -model.parameter("k", 0.5) * x)
    model.output("y", x, sd=1e6)
    model.scenario(until=2, step=1)
    return model


def assert_same(one, other):
    for label, runs in one.methods.items():
        for name in one.truth:
            np.testing.assert_array_equal(runs.errors(name), other[label].errors(name)[: len(one)])


def test_on_a_linear_model_the_errors_are_those_that_the_exact_filter_expects():
    model = OSCILLATOR.model()
    study = symobs.monte_carlo(model, runs=48, until=10, step=0.125, workers=1)
    _, sd, _ = OSCILLATOR.exact(symobs.simulate(model, 10, step=0.125).sample())
    expected = np.sqrt((sd**2).sum(axis=1)).mean()
    assert study["ekf"].average_rms() == pytest.approx(expected, rel=0.08)
    assert study["ekf"].coverage() == pytest.approx(0.95, abs=0.025)
    assert study["ekf"].coverage("x0", level=0.5) == pytest.approx(0.5, abs=0.05)
    assert study.truth["x1"][:, 0].std() == pytest.approx(1, rel=0.3)


def test_the_figures_follow_their_definitions():
    def vary(run, random):
        return {"values": {"x": [1.1, 0.7][run]}}

    study = symobs.monte_carlo(decay(), runs=2, random_start="neither", vary=vary)
    runs, shrink = study["ekf"], np.exp(-0.5 * study.time)
    np.testing.assert_allclose(runs.errors("x"), np.outer([0.1, -0.3], shrink), rtol=1e-4)
    np.testing.assert_allclose(runs.rms(), np.sqrt(0.05) * shrink, rtol=1e-4)
    assert runs.average_rms() == pytest.approx(np.sqrt(0.05) * shrink.mean(), rel=1e-4)
    assert runs.rmse("x")[1] == pytest.approx(0.3 * np.sqrt(np.mean(shrink**2)), rel=1e-4)
    assert runs.coverage() == 0.5
    assert runs.seconds_per_step >= 0


def test_all_methods_meet_the_same_errors_of_start_and_parameters():
    methods = {
        "ekf": {},
        "pf": {"particles": 2000},
        "bank": {"method": "imm", "filters": "ekf,ukf"},
    }
    errors = {"random_start": "estimator", "parameter_error": {"k": 0.2}}
    study = symobs.monte_carlo(decay(), methods, runs=40, workers=1, **errors)
    x = study["ekf"].values["x"]
    assert np.ptp(study.truth["x"], axis=0).max() == 0
    assert x[:, 0].std() == pytest.approx(0.1, rel=0.3)
    assert np.log(x[:, 0] / x[:, 1]).std() == pytest.approx(0.2 * 0.5, rel=0.3)
    np.testing.assert_allclose(study["bank"].values["x"], x, rtol=1e-4)
    np.testing.assert_allclose(study["pf"].values["x"], x, atol=0.01)
    assert (study["pf"].values["x"] - x)[:, 0].std() > 1e-3, "each run needs its own seed"


def test_an_unknown_parameter_is_scored_against_the_plant_s_known_one():
    plant = decay().variant(sensor_sd={"y": 1e-3})
    joint = plant.variant(unknown=["k"], values={"k": 0.4}, sd={"k": 0.2})
    study = symobs.monte_carlo(joint, truth=plant, runs=3, first_sample=False, **SHORT)
    assert (study.truth["k"] == 0.5).all()
    assert study["ekf"].rms("k")[0] == pytest.approx(0.1)
    assert study["ekf"].rms("k")[-1] < 0.01


def test_failed_runs_are_counted_and_kept_out_of_the_figures():
    model = Model("explosive")
    x = model.variable("x", -1, sd=0.01)
    model.equation(der(x), x**2)
    model.output("y", x, sd=100)

    def vary(run, random):
        return {"values": {"x": 5 if run == 2 else -1}}

    study = symobs.monte_carlo(model, ["ekf", "pf"], runs=4, vary=vary, **SHORT)
    for runs in study.methods.values():
        assert list(runs.failures) == [2]
        assert "t = 0.5" in runs.failures[2]
        assert np.isnan(runs.rmse()).tolist() == [False, False, True, False]
        assert runs.average_rms() < 0.01
    assert study.to_frame()["failed"].tolist() == [1, 1]
    wild = symobs.monte_carlo(model, truth=model.variant(sd={"x": 2}), runs=8, **SHORT)
    assert wild["ekf"].failures
    assert all("plant could not be simulated" in why for why in wild["ekf"].failures.values())


def test_a_run_depends_on_the_seed_and_not_on_the_other_runs():
    monod, haldane, switching = chemostats(switch_at=5)
    methods = {"ekf": {}, "imm": {"variants": [haldane]}, "pf": {"particles": 100}}
    few, more, other = (
        symobs.monte_carlo(
            monod, methods, truth=switching, runs=runs, seed=seed, workers=1, **SHORT
        )
        for runs, seed in ((2, 0), (9, 0), (2, 1))
    )
    assert_same(few, more)
    assert (few.truth["B"] != other.truth["B"]).all()


def test_dask_gives_the_local_result_also_when_a_worker_is_killed(tmp_path):
    pytest.importorskip("distributed")
    reached, killed = tmp_path / "reached", tmp_path / "killed"

    def vary(run, random):
        # From half-way on, both workers hold their tasks until one of them is dead.
        if run >= 16:
            reached.touch()
            while not killed.exists():
                time.sleep(0.02)
        return {"values": {"k": random.uniform(0.4, 0.6)}}

    def kill(worker):
        for _ in range(6000):
            if reached.exists():
                break
            time.sleep(0.02)
        worker.kill()
        worker.wait()
        killed.touch()

    methods = {"ekf": {}, "pf": {"particles": 50}}
    arguments = {"runs": 40, "vary": vary, "truth": decay().variant(noise={"x": 0.1})}
    with dask_cluster(tmp_path) as cluster:
        killer = threading.Thread(target=kill, args=cluster.workers[:1])
        killer.start()
        remote = symobs.monte_carlo(decay(), methods, scheduler=cluster.address, **arguments)
        killer.join()
    assert_same(remote, symobs.monte_carlo(decay(), methods, workers=1, **arguments))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"runs": 0}, "runs"),
        ({"methods": []}, "at least one"),
        ({"methods": "ekg"}, "Did you mean ekf"),
        ({"methods": {"ekf": {"particles": 5}}}, "no option particles"),
        ({"methods": {"ekf": "ukf"}}, "table of options"),
        ({"of": "z"}, "no z"),
        ({"parameter_error": {"K": 0.1}}, "Did you mean k"),
        ({"parameter_error": {"k": -1}}, "0 or more"),
        ({"random_start": "both"}, "plant, estimator or neither"),
        ({"vary": lambda run, random: {"k": 1}}, "vary must return"),
        ({"truth": OSCILLATOR.model(), "until": 1}, "no samples"),
    ],
)
def test_bad_arguments_are_explained(options, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.monte_carlo(decay(), **options)


def test_plants_are_drawn_from_initial_equations_and_around_surplus_starts():
    model = symobs.Model()
    x, double = model.variable("x", 1, sd=0.1), model.variable("double", 2)
    model.equation(symobs.der(x, 2), 0)
    model.equation(double, 2 * x)
    model.initial(symobs.der(x), 0, sd=0.5)
    model.output("y", double, sd=0.1)
    path = symobs.monte_carlo(model, runs=40, until=1, step=1, workers=1).truth["x"]
    assert (path[:, 0].std(), np.diff(path).std()) == pytest.approx((0.1, 0.5), rel=0.35)
