import numpy as np
import pytest
from scipy.optimize import minimize

import symobs
from support.kalman import Linear
from symobs import InputError, Model, der
from symobs.codegen.tangent import tangent_kernel
from symobs.estimators.registry import build_method
from symobs.estimators.rows import rows_of


def drifting(rate, noise, sensor_sd):
    return Linear([[-rate]], [[noise]], [[1]], [sensor_sd], [1], [0.5])


def tank(**sensor):
    model = Model(time_unit="d")
    x = model.variable("x0", 1, sd=0.5)
    model.equation(der(x), -model.parameter("k", 1, known=False, sd=1, positive=True) * x)
    model.noise(x, 3)
    model.output("y0", x, **sensor)
    return model


@pytest.fixture(scope="module")
def records():
    return drifting(0.4, 0.6, 0.3).records(rows=150, missing=0.1)


@pytest.fixture(scope="module")
def fitted(records):
    return symobs.fit(tank(), records)


def test_the_fit_is_the_maximum_of_the_textbook_likelihood(records, fitted):
    def cost(logarithms):
        return -drifting(*np.exp(logarithms)).exact(records)[2]

    found = [fitted.parameters["k"], fitted.noise["x0"], fitted.sensor_sd["y0"]]
    ours = np.log([entry.value for entry in found])
    assert fitted.converged
    assert not fitted.warnings
    assert fitted.log_likelihood == pytest.approx(-cost(ours), abs=1e-3)
    assert minimize(cost, ours, options={"maxiter": 2}).fun > cost(ours) - 1e-3

    steps = 1e-2 * np.eye(3)
    curvature = [
        [
            cost(ours + a + b) - cost(ours + a - b) - cost(ours - a + b) + cost(ours - a - b)
            for a in steps
        ]
        for b in steps
    ]
    sd = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-4)))
    np.testing.assert_allclose([np.log(e.high / e.low) for e in found], 2 * 1.96 * sd, rtol=0.03)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_the_gradient_is_exact_through_newton_loops_and_stiff_steps(method):
    model = Model()
    x, y = model.variable("x", 1, sd=0.2), model.variable("y", 1, sd=0.2)
    z = model.variable("z", guess=1)
    model.equation(der(x), -z)
    model.equation(der(y), 1e4 * (x - y))
    model.equation(z**3 + z, model.parameter("k", 2) * y)
    model.noise(x, 0.1)
    model.output("seen", z, sd=0.1 * z)
    kalman = build_method(model, method, rtol=1e-8)
    rows = rows_of(kalman.system, symobs.simulate(model, 1, step=0.5).sample())[0]
    kernel, state, table = (
        kalman.step.kernel,
        kalman.pack(kalman.start(rows[:1])),
        kalman.table(rows),
    )
    direction = np.where(np.arange(len(kalman.constants)) < 3, kalman.constants, 0)

    def moved(h):
        return kernel.run(state, kalman.constants + h * direction, table)[1]

    # A difference may straddle a change in the number of steps, where the result jumps by rtol.
    differences = np.median([(moved(h) - moved(-h)) / (2 * h) for h in (1e-6, 3e-7, 1e-7)], axis=0)
    doubled = np.append(state, 0 * state), np.append(kalman.constants, direction)
    slopes = np.hsplit(tangent_kernel(kernel).run(*doubled, table)[1], 2)[1]
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-5)


def test_a_product_of_parameters_is_not_identifiable(records):
    model = Model()
    x = model.variable("x0", 1, sd=0.5)
    a, b = (model.parameter(name, 1, known=False, sd=1, positive=True) for name in "ab")
    model.equation(der(x), -a * b * x)
    model.noise(x, 0.6)
    model.output("y0", x, sd=0.3)
    result = symobs.fit(model, records, noise=[], sensors=[])
    assert "a and b is not identifiable from these sensors" in result.warnings[0]
    assert not result.parameters["a"].identifiable


def test_a_noise_that_is_absent_has_an_interval_from_zero():
    data = drifting(0.4, 0, 0.3).records(rows=100)
    level = symobs.fit(tank().variant(values={"k": 0.4}, known="k"), data).noise["x0"]
    assert level.low == 0
    assert level.value < level.high < 0.5


def test_a_parameter_that_sets_the_start_is_fitted():
    model = Model()
    x = model.variable("x", model.parameter("first", 1, known=False, sd=1), sd=0)
    model.equation(der(x), -x)
    model.output("x", sd=0.1)
    data = symobs.simulate(model.variant(values={"first": 3}), 2, step=0.1).sample()
    decay = np.exp(-data.time)
    first = symobs.fit(model, data, sensors=[]).parameters["first"]
    assert first.value == pytest.approx(decay @ data.outputs["x"] / (decay @ decay), rel=1e-4)
    assert first.high - first.value == pytest.approx(1.96 * 0.1 / np.linalg.norm(decay), rel=1e-2)


def test_the_plant_file_gives_estimate_the_fitted_model(cli, tmp_path, monkeypatch, records):
    monkeypatch.chdir(tmp_path)
    records.to_csv("records.csv")
    (tmp_path / "tank.py").write_text(
        "from symobs import Model, der\n"
        "model = Model()\n"
        "x = model.variable('x0', 1, sd=0.5)\n"
        "model.equation(der(x), -model.parameter('k', 1, sd=1, positive=True) * x)\n"
        "model.noise(x, 2 + x**2 / 100)\n"
        "model.output('y0', x)\n"
    )
    (tmp_path / "plant.toml").write_text(
        '# mine\n[model]\nunknown = ["k"]\n[model.sensor_sd]\ny0 = {absolute = 1, relative = 0.1}\n'
    )
    arguments = ("tank.py", "records.csv", "--plant", "plant.toml", "--before", 25)
    assert cli("fit", *arguments, "--out", "fitted.toml").status == 0
    assert "# mine" in (tmp_path / "fitted.toml").read_text()

    model = symobs.load("tank.py")
    old, new = (
        symobs.read_data(model, "records.csv", plant=p) for p in ("plant.toml", "fitted.toml")
    )
    result = symobs.fit(model, old, before=25)
    for estimate in (symobs.estimator(model).run(new), symobs.estimator(result.model).run(old)):
        reached = estimate.diagnostics["log likelihood"][estimate.time < 25].sum()
        assert reached == pytest.approx(result.log_likelihood, abs=1e-3)
    with pytest.raises(InputError, match="Give that file as base"):
        result.write_plant("other.toml")


def test_the_filter_of_a_fit_goes_into_its_plant_file_and_comes_back(tmp_path, records):
    only = {"parameters": [], "noise": []}
    first = symobs.fit(tank(), records, method="ukf", gate=2, **only)
    first.write_plant(tmp_path / "fitted.toml")
    data = symobs.read_data(tank(), records.to_frame(), plant=tmp_path / "fitted.toml")
    assert data.estimator_settings == {"method": "ukf", "gate": 2}
    again = symobs.fit(tank(), data, **only)
    assert again.log_likelihood == pytest.approx(first.log_likelihood, abs=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": ["K"]}, "Did you mean k"),
        ({"sensors": ["x0"]}, "not a sensor with data"),
        ({"parameters": [], "noise": [], "sensors": []}, "Nothing is left"),
        ({"method": "pf"}, "ekf or ukf"),
    ],
)
def test_a_wrong_request_is_named(records, options, words):
    with pytest.raises(InputError, match=words):
        symobs.fit(tank(), records, **options)
