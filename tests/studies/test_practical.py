import json

import numpy as np
import pytest
import sympy as sp

from symobs import InputError, Model, der, practical_observability, t


def test_a_decaying_state_has_its_least_squares_variance():
    model = Model()
    x = model.variable("x", 2, sd=0.5)
    model.equation(der(x), -0.1 * x)
    model.noise(x, 0)
    model.output("y", x, sd=0.3, every=2)
    result = practical_observability(model, until=10, step=1)
    decay = np.exp(-0.1 * result.time)
    information = 1 / 0.5**2 + np.cumsum(decay**2 * (result.time % 2 == 0)) / 0.3**2
    np.testing.assert_allclose(result.sd["x"], decay / np.sqrt(information), rtol=1e-4)
    np.testing.assert_allclose(result.sd_without_sensors["x"], 0.5 * decay, rtol=1e-4)
    assert result.verdicts["x"] == "well" and "add little" not in str(result)
    assert (
        practical_observability(model.variant(sensor_sd={"y": 30}), until=10, step=1).verdicts["x"]
        == "roughly"
    )


def test_it_is_linearised_along_the_true_course_of_an_unknown_input():
    model = Model()
    w = model.unknown_input("w", sp.Piecewise((1, t < 2.5), (4, True)), sd=1)
    model.noise(w, 0.5)
    model.output("y", w**2, sd=1)
    result = practical_observability(model, until=6, step=1)
    expected, variance = [], 1 - 0.25
    for value in (1, 1, 1, 4, 4, 4, 4):
        variance = 1 / (1 / (variance + 0.25) + (2 * value) ** 2)
        expected.append(variance**0.5)
    np.testing.assert_allclose(result.sd["w"], expected, rtol=1e-4)
    assert list(result.to_frame()) == ["time", "w", "w_sd", "w_sd_without_sensors"]


def test_a_missing_noise_level_is_named():
    model = Model()
    model.equation(der(model.variable("x", 1, sd=1)), 0)
    model.output("probe", model["x"])
    with pytest.raises(InputError, match="probe"):
        practical_observability(model, until=1, step=1)


def test_a_second_sensor_helps(cli):
    common = ("practical-observability", "hill", "--until", 20, "--json")
    alone = json.loads(cli(*common).out)
    both = json.loads(cli(*common, "--measure", "F_meth,X_acid", "--sensor-sd", "X_acid=0.01").out)
    assert (
        both["X_acid"]["sd"] < 0.01 < alone["X_acid"]["sd"] < alone["X_acid"]["sd_without_sensors"]
    )
