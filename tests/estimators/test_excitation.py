import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp, trapezoid

import symobs
from support.observed_plants import records
from symobs import InputError

AM2 = symobs.load("am2")


@pytest.fixture(scope="module")
def run():
    return symobs.simulate(AM2, 6, step=0.001, rtol=1e-8)


@pytest.fixture(scope="module")
def conditions(run):
    result = symobs.excitation(AM2, run.sample(noise=False), window=2)
    return {(c.kind, c.subject): c for c in result.conditions} | {"decay": result.decay}


def test_the_square_wave_is_persistent_and_gives_the_known_bound(conditions):
    assert conditions["persistence", "x2"].bounds == pytest.approx((0.4, 0.4))
    assert np.isnan(conditions["persistence", "x2"].least[:2000]).all()
    factor, rate = conditions["decay"]["x2"]
    assert (rate, rate * factor**2) == pytest.approx((0.025, 0.032), abs=5e-4)


def test_the_reduced_gramian_matches_quadrature_of_its_closed_form(run, conditions):
    time, u, mu = (values[4000:] for values in (run.time, run["u"], run["mu1"]))
    B = np.array([-mu * np.exp(-cumulative_trapezoid(u, time, initial=0)), u - mu])
    K = cumulative_trapezoid(B, time, initial=0)
    expected = np.linalg.eigvalsh(trapezoid(K[:, None] * K, time))
    found = conditions["reduced Gramian", "x1 and sigma1"]
    assert (found.least[-1], found.greatest[-1]) == pytest.approx(expected, rel=0.01)


def test_the_constructibility_gramian_matches_backward_integration(run, conditions):
    def rates(time, flat):
        u, mu = 0.6 if time < 5 else 0.2, np.interp(time, run.time, run["mu1"])
        Phi = flat[:9].reshape(3, 3)
        A = np.array([[-u, -100 * mu, u], [0, mu - u, 0], [0, 0, 0]])
        return np.concatenate([(A @ Phi).ravel(), -np.outer(Phi[0], Phi[0]).ravel()])

    end = solve_ivp(rates, (6, 4), np.r_[np.eye(3).ravel(), np.zeros(9)], rtol=1e-9, atol=1e-9).y[
        9:, -1
    ]
    found = conditions["constructibility", "x1 and sigma1"]
    expected = np.linalg.eigvalsh(end.reshape(3, 3))[[0, -1]]
    assert (found.least[-1], found.greatest[-1]) == pytest.approx(expected, rel=0.01)


def test_the_command_reads_a_file_and_writes_the_series(cli, tmp_path):
    steady = AM2.variant(values={"u": 0.4})
    records(steady, until=20, step=0.05).to_frame().assign(u=0.4).to_csv(
        tmp_path / "plant.csv", index=False
    )
    outcome = cli("excitation", "am2", tmp_path / "plant.csv", "--out", tmp_path / "out.csv")
    assert outcome.status == 0
    assert "Too little excitation for x1 and sigma1" in outcome.out
    assert pd.read_csv(tmp_path / "out.csv")["too little excitation for x1 and sigma1"].all()


def test_short_records_and_bad_windows_are_named():
    data = records(AM2, until=1)
    assert "shorter than a window" in str(symobs.excitation(AM2, data))
    with pytest.raises(InputError, match="window must be above zero"):
        symobs.excitation(AM2, data, window=0)
