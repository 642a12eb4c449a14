import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import symobs
from support.kalman import OSCILLATOR, STIFF, Linear
from symobs import Measurements, Model, der
from symobs.estimators.particles import clouds, kernels
from symobs.estimators.particles.bootstrap import ParticleFilter
from symobs.estimators.rows import rows_of


def scalar(rate, gain, start=1.0, sd=0.0, **declared):
    model = Model("scalar")
    x = model.variable("x", start, sd=sd, **declared)
    model.equation(der(x), rate(x))
    model.noise(x, gain(x))
    model.output("y", x, sd=0.1)
    return model


def last_particles(model, time, **options):
    method = ParticleFilter(model, **options)
    rows, _ = rows_of(method.system, Measurements(np.array(time, float)))
    return method.advance(method.start(rows[:1]), rows)[0]["particles"]


def scaled_errors(linear, estimate, data):
    means, sd, _ = linear.exact(data)
    found = [np.column_stack([t[n] for n in linear.names]) for t in (estimate.values, estimate.sd)]
    return (found[0] - means) / sd, found[1] / sd - 1


@pytest.fixture(scope="module")
def oscillator():
    return OSCILLATOR.model(), OSCILLATOR.records()


@pytest.mark.parametrize("options", [{}, {"resampling": "residual", "regularise": False}])
def test_a_linear_model_gives_the_exact_answer_within_sampling_error(oscillator, options):
    model, data = oscillator
    runs = [symobs.estimator(model, "pf", seed=seed, **options).run(data) for seed in range(8)]
    errors = np.array([scaled_errors(OSCILLATOR, run, data) for run in runs])
    # The scatter over seeds is the sampling error. Holding the noise costs up to 1 % of an sd.
    expected = np.sqrt(errors.var(axis=0, ddof=1) / len(runs) + 0.01**2)
    for scores in errors.mean(axis=0) / expected:
        assert np.sqrt(np.mean(scores**2)) < 1.5
    assert np.median(np.abs(errors)) < 0.03
    likelihoods = [run.diagnostics["log likelihood"].sum() for run in runs]
    allowed = 4 * np.std(likelihoods) / np.sqrt(len(runs))
    assert np.mean(likelihoods) == pytest.approx(OSCILLATOR.exact(data)[2], abs=allowed)


def test_the_error_falls_with_the_root_of_the_count(oscillator):
    model, data = oscillator

    def error(count):
        runs = (symobs.estimator(model, "pf", particles=count, seed=s).run(data) for s in range(3))
        return np.median(np.abs([scaled_errors(OSCILLATOR, run, data)[0] for run in runs]))

    assert error(500) / error(8000) == pytest.approx(4, rel=0.35)


def test_a_stiff_state_keeps_its_mean_and_its_own_noise():
    data = STIFF.records(rows=8)
    estimate = symobs.estimator(STIFF.model(), "pf").run(data)
    assert STIFF.distance(estimate, data) < 0.2


def test_a_model_that_turns_stiff_stays_on_the_accurate_solution():
    hill = symobs.load("hill").variant(values={"X_meth": 0.8})
    names = ["S_bvs", "S_vfa", "X_acid", "X_meth", "S_vs_in"]
    quiet = hill.variant(sd=dict.fromkeys(names, 0), noise=dict.fromkeys(names, 0))
    run = symobs.simulate(hill, 60)
    estimate = symobs.estimator(quiet, "pf", particles=8).run(Measurements(run.time))
    for name in names:
        np.testing.assert_allclose(estimate[name], run[name], rtol=2e-4)


def test_the_drawn_noise_is_normal_and_independent():
    model = Model("walks")
    for name in "abc":
        model.equation(der(model.variable(name, 0, sd=0)), 0)
        model.noise(model[name], 1)
    draws = last_particles(model, [0, 1], particles=200_001)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.mean(np.abs(draws) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.25)
    together = np.vstack([draws, np.roll(draws, 1, axis=1)])
    assert np.abs(np.corrcoef([*together, *together**2]) - np.eye(12)).max() < 0.012
    later = last_particles(model, [0, 1, 2], particles=200_001) - draws
    assert abs(np.corrcoef(later[0], draws[0])[0, 1]) < 0.01


def test_noise_that_depends_on_the_state_has_ito_s_moments():
    x = last_particles(scalar(lambda x: -x, lambda x: x / 2), [0, 1], particles=100_000)[0]
    assert x.mean() == pytest.approx(np.exp(-1), rel=0.01)
    assert x.std() == pytest.approx(np.exp(-1) * np.sqrt(np.expm1(0.25)), rel=0.05)


def test_two_modes_are_kept_where_the_sensor_cannot_tell_them_apart():
    model = Model("mirror")
    x = model.variable("x", 0, sd=2)
    model.equation(der(x), 0)
    model.noise(x, 0.05)
    model.output("square", x**2, sd=1)
    data = Measurements(np.arange(10.0), outputs={"square": np.full(10, 4.0)})
    estimate = symobs.estimator(model, "pf", particles=10_000).run(data)
    assert abs(estimate["x"][-1]) < 0.3
    assert estimate.sd["x"][-1] == pytest.approx(2, abs=0.1)


def test_a_dae_gives_what_its_solved_form_gives():
    def model_with(link):
        model = Model("implicit")
        x, z = model.variable("x", 1, sd=0.2), model.variable("z", guess=0.5)
        model.equation(der(x), model.input("u", sp.Piecewise((1, symobs.t < 4.5), (2, True))) - z)
        model.equation(*link(x, z))
        model.noise(x, 0.2)
        model.output("z", sd=0.05)
        return model

    implicit = model_with(lambda x, z: (z + z**3 + sp.exp(z), x + x**3 + sp.exp(x)))
    assert "z" in map(str, ParticleFilter(implicit).system.algebraics)
    solved = model_with(lambda x, z: (z, x))
    data = symobs.simulate(solved, 10, step=0.5, noise=True).sample()
    exact = symobs.estimator(solved, "ekf").run(data)
    estimate = symobs.estimator(implicit, "pf", particles=4000).run(data)
    assert not estimate.warnings
    for name in "xz":
        assert np.abs((estimate[name] - exact[name]) / exact.sd[name]).max() < 0.2
        np.testing.assert_allclose(estimate.sd[name], exact.sd[name], rtol=0.12)


def test_an_unknown_constant_and_a_sharp_sensor_do_not_collapse_the_cloud():
    model = Model("ramp")
    x = model.variable("x", 0, sd=10)
    model.equation(der(x), model.parameter("slope", 0, known=False, sd=5))
    model.output("x", sd=1e-3)
    data = symobs.simulate(model.variant(values={"x": 7, "slope": -3}), 30, step=1).sample()
    exact, found = (symobs.estimator(model, method).run(data) for method in ("ekf", "pf"))
    assert abs(found["slope"][-1] - exact["slope"][-1]) < exact.sd["slope"][-1]
    assert found.sd["slope"][-1] == pytest.approx(exact.sd["slope"][-1], rel=0.3)
    plain = symobs.estimator(model, "pf", regularise=False).run(data)
    assert "effective sample size fell" in plain.warnings[0]


def test_an_unknown_input_is_tracked():
    hill = symobs.load("hill")
    data = symobs.simulate(hill).sample()
    estimate = symobs.estimator(hill, "pf", particles=2000).run(data)
    assert np.abs(estimate["S_vs_in"][150:] - 50).max() < 2 * estimate.sd["S_vs_in"][150:].min()


def test_results_depend_on_the_seed_and_not_on_blocks_or_threads(oscillator, monkeypatch):
    model, data = oscillator
    method = ParticleFilter(model, particles=333, seed=4)
    rows, _ = rows_of(method.system, data)
    whole = method.advance(method.start(rows[:1]), rows)[1].values["x0"]
    monkeypatch.setenv("SYMOBS_THREADS", "3")
    monkeypatch.setattr(kernels, "_SECONDS_WORTH_THREADS", 0)
    state, parts = method.start(rows[:1]), []
    for first in range(0, len(rows), 7):
        state, track = method.advance(state, rows[first : first + 7])
        parts.append(track.values["x0"])
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    assert (symobs.estimator(model, "pf", particles=333, seed=5).run(data)["x0"] != whole).all()


def test_it_runs_without_a_compiler(monkeypatch):
    monkeypatch.setenv("SYMOBS_NO_COMPILER", "1")
    linear = Linear(
        [[-0.5, 1], [0, -0.2]], [[0.3, 0], [0, 0.3]], [[1, 0]], [0.3], [1, 0], [0.3, 0.3]
    )
    data = linear.records(rows=10)
    assert linear.distance(symobs.estimator(linear.model(), "pf").run(data), data) < 0.15


def test_the_gate_sets_an_outlier_aside(oscillator):
    model, data = oscillator
    spoilt = data.outputs["y0"].copy()
    spoilt[30] = 50
    data = Measurements(data.time, outputs={**data.outputs, "y0": spoilt})
    estimate = symobs.estimator(model, "pf", gate=5).run(data)
    assert np.flatnonzero(estimate.rejected["y0"]).tolist() == [30]
    assert abs(estimate["x0"][30]) < 2


def test_particles_without_a_solution_are_counted_and_their_end_is_a_failure():
    explosive = scalar(lambda x: x**2, lambda x: 0, sd=0.1)
    estimate = symobs.estimator(explosive, "pf", particles=64).run(Measurements([0, 0.5, 1, 3]))
    assert 10 < estimate.diagnostics["lost particles"][2] < 54
    assert "dropped" in " ".join(estimate.warnings)
    assert estimate.diverged_at == 3


@pytest.mark.parametrize(
    "options",
    [
        {"particles": 1},
        {"particles": 2.5},
        {"resampling": "x"},
        {"resample_below": 2},
        {"seed": -1},
    ],
)
def test_bad_options_are_named(oscillator, options):
    with pytest.raises(symobs.InputError, match=next(iter(options))):
        symobs.estimator(oscillator[0], "pf", **options)


def test_a_missing_noise_level_is_named():
    model = scalar(lambda x: -x, lambda x: 1)
    model.output("bare", 2 * model["x"])
    with pytest.raises(symobs.InputError, match="bare"):
        symobs.estimator(model, "pf").run(Measurements([0, 1], outputs={"bare": [1, 2]}))


@given(
    st.lists(st.sampled_from([0, 1e-300, 1e-9, 0.1, 1, 7]), min_size=1, max_size=30).filter(
        lambda weights: max(weights) > 1e-100
    ),
    st.integers(1, 200),
    st.sampled_from(list(clouds.SCHEMES)),
)
def test_resampling_keeps_the_count_and_each_whole_share(weights, count, scheme):
    weights = np.array(weights) / sum(weights)
    copies = clouds.SCHEMES[scheme](weights, count, np.random.default_rng(count))
    assert copies.sum() == count
    assert (copies >= np.floor(weights * count - 1e-9)).all()
    assert not copies[weights == 0].any()


@pytest.mark.parametrize("scheme", clouds.SCHEMES.values())
def test_resampling_is_unbiased(scheme):
    weights, random = np.array([0.03, 0.42, 0.17, 0.38]), np.random.default_rng(0)
    mean = np.mean([scheme(weights, 4, random) for _ in range(3000)], axis=0)
    np.testing.assert_allclose(mean, 4 * weights, atol=0.05)


def test_particles_keep_the_sign_of_a_root_that_is_divided_by():
    model = symobs.Model("titration")
    base, H = model.variable("base", 0, sd=1e-3), model.variable("H", guess=1e-7)
    model.equation(symobs.der(base), -base)
    model.equation(base + H, 1e-14 / H)
    model.noise(base, 1e-3)
    model.output("y", base, sd=1e-3)
    estimate = symobs.estimator(model, "pf").run(symobs.Measurements([0, 1], outputs={"y": [0, 0]}))
    # Half of the particles are acid, with H near -base, and the others have next to none.
    assert estimate["H"] == pytest.approx(estimate.sd["base"] / np.sqrt(2 * np.pi), rel=0.15)
