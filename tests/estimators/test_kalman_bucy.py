import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import symobs
from support.observed_plants import pushed_spring, records, thinned
from symobs import InputError
from symobs.derivations._rueda_escobedo_2022_runs import KALMAN, from_zero, rms
from symobs.derivations._rueda_escobedo_2022_runs import records as am2_records


def test_on_a_linear_model_it_is_the_kalman_filter():
    model = pushed_spring().variant(values={"push": 1})
    data = thinned(records(model, until=10, step=0.02), 0.6)
    ours, peer = (symobs.estimator(model, method).run(data) for method in ("kalman-bucy", "ekf"))
    for name in ("x", "v", "force"):
        assert ours[name] == pytest.approx(peer[name], abs=1e-4)
        assert ours.sd[name] == pytest.approx(peer.sd[name], rel=1e-3)
    assert ours.predicted_sd["x"] == pytest.approx(peer.predicted_sd["x"], rel=1e-3)


def test_densities_lead_to_the_solution_of_the_riccati_equation():
    model = pushed_spring()
    estimate = symobs.estimator(model, "kalman-bucy", Q=1, R=0.5).run(
        records(model, until=30, step=0.005)
    )
    A = np.array([[0, 1, 0], [-4, -0.5, 1], [0, 0, 0]])
    expected = solve_continuous_are(A.T, np.eye(3)[:, :1], np.eye(3), 0.5)
    variances = [estimate.sd[name][-1] ** 2 for name in ("x", "v", "force")]
    assert variances == pytest.approx(np.diag(expected), rel=0.01)


def test_the_printed_tuning_fails_as_an_independent_run_of_it_does():
    am2 = symobs.load("am2")
    estimate = from_zero(am2, "kalman-bucy", am2_records(am2, 0.004, disturbed=False), **KALMAN)
    errors = rms(estimate, ["s1", "x1", "sigma1", "sigma2"])
    assert list(errors.values()) == pytest.approx([7.97, 41.1, 36.3, 61.0], rel=0.02)


def test_no_noise_level_is_made_up():
    model = symobs.load("am2").variant(measure=["s1", "y2"])
    with pytest.raises(InputError, match="noise of s1"):
        symobs.estimator(model, "kalman-bucy").run(records(model, noise=False, until=1))


def test_an_unknown_input_without_noise_is_not_frozen_silently():
    model = pushed_spring().variant(unknown=["push"], known=["force"], sd={"push": 1})
    data = records(model, until=1, step=0.02)
    assert "gives push no noise" in symobs.estimator(model, "kalman-bucy").run(data).warnings[0]
    assert not symobs.estimator(model, "kalman-bucy", Q={"push": 1}).run(data).warnings
