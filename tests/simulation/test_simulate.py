import numpy as np
import pandas as pd
import pytest
import sympy as sp

import symobs
from support.dae_cases import akzo_nobel, pendulum, robertson
from symobs import ComputationError, InputError, Model, der, t
from symobs.codegen.functions import functions_of
from symobs.data.measurements import Measurements
from symobs.simulation.start import consistent_start, prior_factor
from symobs.structure.build import system_of


def integrator(signal, **options):
    model = Model()
    model.equation(der(model.variable("x", 0, **options)), model.input("u", signal))
    return model


@pytest.mark.parametrize(
    ("until", "expected"),
    [
        (40, [0.71582706872, 9.1855347647e-6, 0.28416374574]),
        (1e11, [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050]),
    ],
)
@pytest.mark.parametrize("intervals", [1, 200])
def test_robertson(until, expected, intervals):
    last = symobs.simulate(robertson(), until, step=until / intervals).to_frame().iloc[-1]
    np.testing.assert_allclose(last[1:], expected, rtol=1e-6)


def test_akzo_nobel():
    expected = [0.1150794920661702, 1.203831471567715e-3, 0.1611562887407974]
    expected += [3.656156421249283e-4, 1.708010885264404e-2, 4.873531310307455e-3]
    last = symobs.simulate(akzo_nobel(), 180).to_frame().iloc[-1]
    np.testing.assert_allclose(last[1:7], expected, rtol=1e-6)


def test_the_pendulum_stays_on_its_circle():
    run = symobs.simulate(pendulum(), 75, step=0.1)
    expected = [
        [0.879548132411889, -0.475809922942721, -0.464157358850994, -0.858008037322443],
        [-0.811586446191304, -0.584232351345396, -0.631529149065018, 0.877288798841069],
    ]
    np.testing.assert_allclose(run.to_frame().iloc[[10, 100], 1:5], expected, rtol=1e-6)
    np.testing.assert_allclose(run["lam"], -3 * run["y"], atol=1e-6)
    np.testing.assert_allclose(run["x"] ** 2 + run["y"] ** 2, 1, rtol=1e-8)


@pytest.mark.parametrize(
    ("signal", "area"),
    [
        (sp.Piecewise((1000, (t > 37.3) & (t < 37.301)), (0, True)), 1),
        (sp.Piecewise((1000, sp.Abs(t - 61.7) < 0.0005), (0, True)), 1),
        (sp.Heaviside(t - 99.5), 0.5),
        (sp.Piecewise((1, sp.Mod(t, 0.5) < 0.001), (0, True)), 0.2),
        (sp.sign(sp.sin(sp.pi * t)) + 1, 100),
        (sp.floor(t / 10), 450),
        (sp.Max(0, 1 - 100 * sp.Abs(t - 50.5)), 0.01),
    ],
    ids=str,
)
def test_no_jump_is_stepped_over(signal, area):
    run = symobs.simulate(integrator(signal), 100, step=100)
    assert run["x"][-1] == pytest.approx(area, rel=1e-8)


def test_an_implicit_unknown_is_solved_again_after_a_jump():
    model = Model()
    x, z = model.variable("x", 0), model.variable("z", guess=-1)
    model.equation(z**2, model.input("u", sp.Piecewise((1, t < 1), (400, True))))
    model.equation(der(x), z)
    run = symobs.simulate(model, 2, step=0.5)
    np.testing.assert_allclose(run["z"], [-1, -1, -20, -20, -20])
    assert run["x"][-1] == pytest.approx(-21)


def test_data_inputs_hold_their_value():
    data = Measurements(np.array([1.0, 2, 4, 5]), inputs={"u": np.array([1, np.nan, 10, 0])})
    run = symobs.simulate(integrator(None), data=data)
    np.testing.assert_allclose(run["x"], [0, 1, 3, 13], atol=1e-9)
    np.testing.assert_array_equal(run.sample().inputs["u"], [1, 1, 10, 0])


def test_a_second_derivative():
    model = Model()
    x = model.variable("x", 0)
    model.equation(der(x, 2), -x)
    with pytest.raises(InputError, match=r"model.initial\(der\(x\), value\)"):
        symobs.simulate(model, 1)
    model.initial(der(x), 1)
    run = symobs.simulate(model, 6)
    np.testing.assert_allclose(run["x"], np.sin(run.time), atol=1e-8)


def mass_and_concentration(mass_start):
    model = Model()
    mass, c = model.variable("mass", mass_start), model.variable("c", 2, sd=0.1)
    model.equation(der(mass), -mass)
    model.equation(mass, model.parameter("V", 5, known=False, sd=1) * c)
    return model


def test_a_start_and_its_uncertainty_reach_the_state():
    functions = functions_of(system_of(mass_and_concentration(None)).augmented)
    start = consistent_start(functions)
    factor = prior_factor(functions, start)
    np.testing.assert_allclose(start.x, [10, 5])
    np.testing.assert_allclose(factor @ factor.T, [[4.25, 2], [2, 1]])


def test_contradictory_starts_are_explained():
    words = r"c should start at 2, but .* 1.8 from the start of mass[^$]*V\*c[^$]*guess="
    with pytest.raises(InputError, match=words):
        symobs.simulate(mass_and_concentration(9), 1)
    with pytest.raises(InputError, match="Contradictory starts"):
        symobs.simulate(pendulum().variant(values={"y": 0.5}), 1)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (integrator(None), {"until": 1}, "No value is given for the input u"),
        (integrator(1), {}, "how long"),
        (integrator(1), {"until": -1}, "above zero"),
        (integrator(1), {"until": 1, "step": 1e-12}, "longer step"),
        (integrator(1), {"times": [0, 2, 1]}, "must increase"),
        (integrator(1), {"until": 1, "rtol": 0}, "rtol"),
        (integrator(1), {"until": 1, "noise": True}, "No state has process noise"),
    ],
)
def test_what_is_missing_is_named(model, options, words):
    with pytest.raises(InputError, match=words):
        symobs.simulate(model, **options)


def test_a_blow_up_says_when():
    model = Model()
    x = model.variable("x", 1)
    model.equation(der(x), x**2)
    with pytest.raises(ComputationError, match=r"after t = 0\.99"):
        symobs.simulate(model, 2)


def test_leaving_a_declared_range_is_reported():
    (warning,) = symobs.simulate(integrator(-1, positive=True), 1, step=0.5).warnings
    assert "x leaves its declared range at t = 0.5" in warning


def ornstein_uhlenbeck(rate):
    model = Model()
    x, y = model.variable("x", 0), model.variable("y", 0)
    for state in (x, y):
        model.equation(der(state), -rate * state)
        model.noise(state, 2, source="shared")
    return model


def test_noise_has_the_stationary_variance_and_follows_its_seed():
    model = ornstein_uhlenbeck(1)
    run = symobs.simulate(model, 20_000, step=2, noise=True, noise_step=0.02, seed=1)
    assert run["x"].var() == pytest.approx(2, rel=0.06)
    np.testing.assert_array_equal(run["x"], run["y"])
    first, again, other = (symobs.simulate(model, 5, noise=True, seed=s)["x"] for s in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_noise_on_a_stiff_model_stays_bounded():
    assert abs(symobs.simulate(ornstein_uhlenbeck(1e4), 10, step=1, noise=True)["x"]).max() < 4


def test_noise_is_clipped_at_zero():
    model = integrator(0, positive=True)
    model.noise(model["x"], 1)
    run = symobs.simulate(model, 50, noise=True)
    assert run["x"].min() == 0 < run["x"].max()


def test_samples_have_each_sensors_noise_and_period():
    model = integrator(1)
    model.output("probe", model["x"] + 10, sd=0.1 * (model["x"] + 10))
    model.output("x", sd=0, every=7)
    run = symobs.simulate(model, 5000, step=1)
    records = run.sample(seed=3)
    assert np.std(records.outputs["probe"] / run["probe"]) == pytest.approx(0.1, rel=0.05)
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(records.outputs["x"]))[:3], [0, 7, 14])


def test_the_command_writes_records_that_estimate_reads(cli, tmp_path):
    run, records = tmp_path / "run.csv", tmp_path / "records.csv"
    arguments = ("--until", 0.5, "--step", 0.1, "--noise", "--out", run, "--measurements", records)
    assert cli("simulate", "hill", *arguments).status == 0
    assert pd.read_csv(run)["time"].tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    data = symobs.read_data(symobs.load("hill"), records)
    np.testing.assert_allclose(data.outputs["F_meth"], pd.read_csv(run)["F_meth"], atol=10)


@pytest.mark.parametrize("implicit", [False, True])
def test_steps_with_noise_feed_no_energy_into_an_oscillation(implicit):
    model = Model()
    x, force = model.variable("x", 1), model.variable("force")
    model.equation(sp.sinh(force) if implicit else force, sp.sinh(x) if implicit else x)
    model.equation(der(x, 2), -force)
    model.initial(der(x), 0)
    model.noise(der(x), 1e-9)
    run = symobs.simulate(model, 20, step=0.25, noise=True)
    assert run["force"] == pytest.approx(np.cos(run.time), abs=3e-3)
