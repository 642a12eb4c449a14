from dataclasses import replace

import numpy as np
import pytest

import symobs
from support.kalman import OSCILLATOR, STIFF
from symobs import Model, der


@pytest.mark.parametrize(
    ("linear", "strict"),
    [
        (replace(OSCILLATOR, G=[[0.1, 0, 0], [0.3, 0.1, 0], [0.1, 0, 0.2]]), True),
        (OSCILLATOR, False),
        (replace(STIFF, G=np.diag([300, 0.1, 0.3])), True),
    ],
)
def test_on_a_linear_model_it_is_the_kalman_filter_s_covariance(linear, strict):
    model = linear.model()
    bound = symobs.cramer_rao(model, runs=2, until=2, step=0.5)
    _, sd, _ = linear.exact(symobs.simulate(model, 2, step=0.5).sample())
    np.testing.assert_allclose(np.column_stack(list(bound.sd.values())), sd, rtol=2e-4)
    assert bound.strict is strict


def test_a_constant_has_the_classical_bound_with_the_information_in_the_sensor_s_sd():
    model = Model("constant")
    level = model.parameter("level", 5, known=False, sd=0.01)
    model.equation(der(model.variable("x", 0, sd=0)), 0)
    model.output("y", level, sd=0.001 * level**2, every=2)
    bound = symobs.cramer_rao(model, runs=10, until=20, step=1, first_sample=False)
    each = 1 / 0.025**2 + 2 * (0.01 / 0.025) ** 2
    expected = (1 / 0.01**2 + bound.time // 2 * each) ** -0.5
    np.testing.assert_allclose(bound.sd["level"], expected, rtol=2e-3)


def test_the_chemostat_s_bound_equals_the_textbook_recursion_on_euler_steps():
    model, step = symobs.load("chemostat"), 0.1
    random = np.random.default_rng(0)
    B, S = 4 + 0.5 * random.standard_normal((2, 400))
    J, expected = 4 * np.eye(2), []
    for k in range(1, 601):
        mu, slope = 0.3 * S / (10 + S), 3 / (10 + S) ** 2
        A = np.array([[mu - 0.1, slope * B], [-10 * mu, -0.1 - 10 * slope * B]]).transpose(2, 0, 1)
        F, W = np.eye(2) + step * A, np.eye(2) / (0.03**2 * step * np.column_stack([B, S]))[:, None]
        D11, D21, D22 = ((F.mT @ W @ F).mean(0), (W @ F).mean(0), W.mean(0))
        J = D22 - D21 @ np.linalg.solve(J + D11, D21.T)
        kicks = 0.03 * np.sqrt(step * np.array([B, S])) * random.standard_normal((2, 400))
        B, S = (
            np.array([B + step * (mu - 0.1) * B, S + step * (10 - 0.1 * S - 10 * mu * B)]) + kicks
        )
        if k % 10 == 0:
            J[1, 1] += np.mean(102 / S**2)
            expected.append(np.sqrt(np.diag(np.linalg.inv(J))))
    bound = symobs.cramer_rao(model, runs=40, until=60, first_sample=False)
    found = [bound.sd[name][30:].mean() for name in "BS"]
    np.testing.assert_allclose(found, np.mean(expected[29:], axis=0), rtol=0.02)


def test_a_derivative_may_be_a_state_and_an_equation_implicit():
    model = Model("spring")
    x, force = model.variable("x", 1, sd=0.1), model.variable("force", guess=0)
    model.initial(der(x), 0, sd=0.2)
    model.equation(der(x, 2), force)
    model.equation(force + force**3, -x - x**3)
    model.output("y", force, sd=0.05)
    bound = symobs.cramer_rao(model, runs=2, until=2, step=0.5)
    exact = symobs.estimator(model).run(symobs.simulate(model, 2, step=0.5).sample())
    np.testing.assert_allclose(bound.sd["x"], exact.sd["x"], rtol=1e-3)
