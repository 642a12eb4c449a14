"""The asymptotic, Gramian and super-twisting observers, alone and in cascade."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

import symobs
from support.observed_plants import (
    cooled_reactor,
    fed_batch,
    late_errors,
    nitrification,
    pushed_spring,
    records,
    thinned,
)
from support.processes import chemostat_with_free_growth, consecutive_reactions
from support.rendering import HOSTILE_NAMES
from symobs import InputError, Measurements, Model, der, t
from symobs.derivations._rueda_escobedo_2022_runs import GAINS, from_zero, rms
from symobs.derivations._rueda_escobedo_2022_runs import records as am2_records

AM2 = symobs.load("am2")
WRONG = {"AOB": 20, "NOB": 60, "NH4_in": 200, "NO2_in": 20}


@cache
def disturbed(minutes):
    return am2_records(AM2, minutes / 1440, disturbed=True)


@cache
def nitrification_records():
    return records(nitrification())


def run(model, method, data, starts=None, **options):
    return symobs.estimator(model.variant(values=starts), method, **options).run(data)


def test_default_gains_meet_the_targets_at_15_minutes():
    estimate = from_zero(AM2, "cascade", disturbed(15))
    errors = rms(estimate)
    assert errors["x1"] < 2 and errors["sigma1"] < 3.3 and errors["sigma2"] < 11
    assert estimate.warnings == ()


def test_the_printed_gains_match_an_independent_exact_implicit_scheme():
    """That scheme tries all sign patterns, and converges in 8.25 d on 5-minute samples."""
    estimate = from_zero(AM2, "cascade", am2_records(AM2, 5 / 1440, disturbed=False), **GAINS)
    off = np.abs(estimate["sigma1"] / 50 - 1) > 0.01
    assert estimate.time[off].max() == pytest.approx(8.25, abs=0.25)
    assert rms(estimate)["sigma2"] == pytest.approx(0.026, abs=0.002)


def test_constant_dilution_is_flagged_though_a_wrong_law_makes_the_gramian_positive():
    steady = AM2.variant(values={"u": 0.4})
    data = am2_records(steady, 1 / 96, disturbed=True)
    estimate = from_zero(steady, "gramian", data)
    errors = rms(estimate, ["s1", "x1"])
    assert errors["s1"] < 1 and errors["x1"] > 80
    assert "Too little excitation for x1 and sigma1 from t = 0 to t = 30" in estimate.warnings[0]
    assert estimate.diagnostics["too little excitation for x1 and sigma1"].all()
    assert symobs.excitation(steady, data).conditions[2].bounds[0] > 0


def test_only_the_periods_without_excitation_are_flagged():
    wave = sp.Piecewise((0.4, (t > 20) & (t < 45)), (0.6, t % 2 < 1), (0.2, True))
    data = records(AM2.variant(values={"u": wave}), until=60, step=1 / 48)
    data = replace(
        data, inputs={"u": symobs.simulate(AM2.variant(values={"u": wave}), data=data)["u"]}
    )
    estimate = run(AM2, "cascade", data)
    flag, time = estimate.diagnostics["too little excitation for x1 and sigma1"], data.time
    assert flag[(time > 28) & (time < 45)].all()
    assert not flag[((time > 8) & (time < 20)) | (time > 53)].any()
    assert len(estimate.warnings) == 1


def test_a_stopped_feed_is_flagged_for_the_other_two_observers():
    stopped = AM2.variant(values={"u": sp.Piecewise((0.4, t < 10), (0, True))})
    warnings = " ".join(run(stopped, "cascade", records(stopped, until=40, step=0.05)).warnings)
    assert "Too little excitation for x2" in warnings
    assert "Too little excitation for sigma2" in warnings


@pytest.mark.parametrize("size", [1e3, 1e9])
def test_the_time_to_converge_is_bounded_whatever_the_start(size):
    data = records(AM2, noise=False, until=20, step=1 / 96)
    estimate = run(AM2, "gramian", data, {"x1": size, "sigma1": 3 * size})
    assert np.abs(estimate["sigma1"][data.time > 15] / 50 - 1).max() < 0.01


@pytest.mark.parametrize(
    ("method", "limits"),
    [
        ("asymptotic", {"NOB": 0.2}),
        ("gramian", {"AOB": 0.2, "NH4_in": 0.2}),
        ("super-twisting", {"NO2_in": 5}),
        ("cascade", {"NOB": 0.2, "AOB": 0.2, "NH4_in": 0.2, "NO2_in": 5}),
        ("kalman-bucy", {"NOB": 0.5, "AOB": 0.5, "NH4_in": 0.5, "NO2_in": 6}),
    ],
)
def test_each_observer_converges_on_a_process_in_none_of_the_papers(method, limits):
    estimate = run(nitrification(), method, nitrification_records(), WRONG)
    errors = late_errors(estimate)
    assert all(errors[name] < limit for name, limit in limits.items()), errors
    assert estimate.warnings == ()
    assert estimate.derivation.checks[0].passed


def test_default_gains_do_not_depend_on_the_units():
    usual = late_errors(run(nitrification(), "cascade", nitrification_records(), WRONG))
    model = nitrification(hour=3600, mg=1e-6)
    starts = {name: 1e-6 * value for name, value in WRONG.items()}
    assert late_errors(run(model, "cascade", records(model), starts)) == pytest.approx(
        usual, rel=0.1
    )


def test_uneven_rows_with_sensors_missing_on_their_own():
    errors = late_errors(
        run(nitrification(), "cascade", thinned(nitrification_records(), 0.5), WRONG)
    )
    assert max(errors[name] for name in ("NOB", "AOB", "NH4_in")) < 1
    assert errors["NO2_in"] < 8


@pytest.mark.parametrize("method", ["cascade", "kalman-bucy"])
@pytest.mark.parametrize("rows_kept", [True, False])
def test_an_outage_is_reported_and_recovered_from(method, rows_kept):
    data = records(AM2, until=45, step=1 / 48)
    silent = (data.time > 10) & (data.time < 16)
    outputs = {name: np.where(silent, np.nan, values) for name, values in data.outputs.items()}
    data = replace(data, outputs=outputs)
    estimate = run(AM2, method, data if rows_kept else data._rows(~silent))
    assert any("y1 has no sample for 6 d" in warning for warning in estimate.warnings)
    assert np.abs(estimate["sigma1"] / 50 - 1).max() < 0.5
    assert late_errors(estimate, since=0.8)["sigma1"] < 1


def test_a_sensor_without_samples_leaves_only_what_does_not_need_it():
    data = disturbed(15)
    estimate = run(AM2, "cascade", replace(data, outputs={"y1": data.outputs["y1"]}))
    assert np.isfinite(estimate["x1"]).all()
    assert np.isnan([estimate["x2"], estimate["sigma2"]]).all()
    assert any("x2" in warning and "y3 has no sample" in warning for warning in estimate.warnings)


@pytest.mark.parametrize(
    ("model", "starts"),
    [
        (cooled_reactor().variant(unknown=["cooling"]), {"c": 0.3, "cooling": 1}),
        (pushed_spring(), {"v": 2, "force": 0}),
    ],
)
def test_the_gramian_observer_finds_unknown_parameters(model, starts):
    errors = late_errors(run(model, "gramian", records(model), starts))
    assert max(errors[name] for name in starts) < 2


def test_the_asymptotic_error_is_the_first_error_diluted_by_the_volume():
    model = fed_batch()
    data = records(model, noise=False)
    estimate = run(model, "asymptotic", data, {"X": 4})
    error = estimate["X"] - data.references["X"]
    assert error == pytest.approx(2 / data.references["V"], abs=2e-3)


def test_the_asymptotic_observer_ignores_the_kinetics():
    chemostat = symobs.load("chemostat")
    data = records(chemostat, noise=False, until=100, step=0.5)
    estimate = run(chemostat, "asymptotic", data, {"B": 1, "mu_max": None, "K_s": None})
    assert list(estimate.values) == ["B"]
    assert estimate["B"] - data.references["B"] == pytest.approx(
        -3 * np.exp(-0.1 * data.time), abs=1e-6
    )
    short = run(chemostat, "asymptotic", data.before(5.1))
    assert "60.7 % of any error" in short.warnings[0]


def test_a_growth_rate_is_estimated_without_its_law():
    chemostat = symobs.load("chemostat")
    data = records(chemostat, noise=False, until=150, step=0.1)
    assert late_errors(run(chemostat, "super-twisting", data, {"mu_max": 0.1, "B": 2}))["mu"] < 0.1


def switching_gain():
    model = Model()
    x, b = model.variable("x", 0), model.input("b", sp.Piecewise((1, t % 4 < 2), (-2, True)))
    w = model.unknown_input("w", 3 + sp.sin(t))
    model.equation(der(x), b * w - x)
    model.output("x")
    return model


@pytest.mark.parametrize("p3", [0.5, 0.75, 1])
def test_super_twisting_is_exact_without_chatter_when_the_gain_changes_sign(p3):
    data = records(switching_gain(), noise=False, until=20, step=0.01)
    estimate = run(switching_gain(), "super-twisting", data, {"w": -20}, L=2, p3=p3)
    late = data.time > 14
    # Once it slides, the estimate is the mean over the last period.
    assert estimate["w"][late] == pytest.approx(3 + np.sin(data.time[late] - 0.005), abs=1e-4)


def test_gains_outside_the_guarantee_are_reported():
    data = disturbed(15).before(10)
    gains = {"k1": 18.41, "k2": 10.21, "m2": 5, "L": 150}
    assert "outside the guarantee" in run(AM2, "super-twisting", data, m1=5, **gains).warnings[0]
    assert run(AM2, "super-twisting", data, m1=15, **gains).warnings == ()


def test_feeds_that_only_add_up_are_not_passed_off_as_estimates():
    model = AM2.variant(without=["acidogen growth"], unknown=["mu1"], values={"mu1": 0.4})
    estimate = run(model, "cascade", disturbed(15))
    assert set(estimate.values) == {"s2", "x2"}
    assert "only the sum" in estimate.warnings[0]
    truth = 2.8 * 50 + disturbed(15).references["sigma2"]
    assert estimate.diagnostics["zeta = sigma2 + c*sigma1/a"][1000:] == pytest.approx(
        truth[1000:], rel=0.12
    )


@pytest.mark.parametrize(
    ("method", "options", "name", "rtol"),
    [
        ("asymptotic", {}, "x2", 1e-3),
        ("gramian", {"p1": 0.9, "r1": 2000, "r2": 1}, "sigma1", 0.01),
        ("kalman-bucy", {"R": 0.1, "Q": 1, "P0": 100}, "sigma1", 0.01),
    ],
)
def test_the_continuous_model_and_the_sampled_scheme_agree(method, options, name, rtol):
    signals = {"y1": 3.33 + sp.sin(3 * t), "y2": 77 + 5 * sp.sin(t), "y3": 90 + 4 * sp.sin(2 * t)}
    time = np.linspace(0, 3, 6001)
    outputs = {y: sp.lambdify(t, signal)(time) for y, signal in signals.items()}
    estimate = run(AM2, method, Measurements(time, outputs=outputs), {"sigma1": 20}, **options)
    observer = estimate.observer.variant(
        values={y: s for y, s in signals.items() if y in estimate.observer}
    )
    continuous = symobs.simulate(observer, times=time[::500], rtol=1e-6)[f"{name}_hat"]
    assert np.ptp(continuous) > 0.02 * continuous[0]
    assert estimate[name][::500] == pytest.approx(continuous, rel=rtol)


def test_names_may_be_hostile_or_those_of_the_gains():
    names = [*HOSTILE_NAMES[:2], "Q", "kappa", "xi", "z", "k_1", "zeta", "L"]
    model = Model()
    S, X, P = (model.variable(name, 1) for name in names[:3])
    D, mu = model.input(names[3], 0.4 + 0.3 * sp.sin(4 * t)), model.variable(names[4])
    first, second = model.unknown_input(names[5], 5), model.unknown_input(names[7], 3 + sp.sin(t))
    k = model.parameter(names[6], 2)
    model.equation(mu, S / (1 + S))
    model.equation(der(S), D * (first - S) - k * mu * X)
    model.equation(der(X), (mu - D) * X)
    model.equation(der(P), D * (second - P) + mu * X)
    model.output(names[0])
    model.output(names[8], P)
    estimate = run(model, "cascade", records(model, noise=False, until=30, step=0.02), {"z": 1})
    assert max(late_errors(estimate).values()) < 1
    symobs.check(estimate.observer)
    assert "<script>alert" not in estimate.derivation._repr_html_()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("cascade", {"L": -1}, "option L must be above zero"),
        ("cascade", {"L": {"x1": 3}}, "applies to s2 and sigma2"),
        ("gramian", {"p1": 1}, "p1 must be below 1"),
        ("gramian", {"Q": "high"}, "must be a number"),
        ("super-twisting", {"rho1": 1, "rho2": 1}, "must be above 1"),
        ("super-twisting", {"p3": 0.2}, "0.5 or more"),
        ("kalman-bucy", {"R": {"y4": 1}}, "applies to y1, y2 and y3"),
    ],
)
def test_faulty_options_are_named(method, options, message):
    with pytest.raises(InputError, match=message):
        run(AM2, method, disturbed(15), **options)


@pytest.mark.parametrize("method", ["gramian", "super-twisting", "kalman-bucy"])
def test_a_method_that_does_not_apply_says_why(method):
    hill = symobs.load("hill")
    with pytest.raises(InputError, match="use the method ekf"):
        run(hill, method, records(hill, until=2))


def test_a_wild_sample_ends_the_run_with_a_reason():
    data = disturbed(15).before(2)
    y1 = data.outputs["y1"].copy()
    y1[100] = 1e308
    estimate = run(AM2, "cascade", replace(data, outputs={**data.outputs, "y1": y1}))
    assert estimate.diverged_at == pytest.approx(data.time[100], abs=0.02)
    assert "no finite estimate" in estimate.failure


def test_a_rate_with_an_implicit_law_is_estimated_without_solving_it():
    model = Model()
    S, X, mu = model.variable("S", 4), model.variable("X", 4), model.variable("mu", guess=0.1)
    model.equation(der(X), (mu - 0.1) * X)
    model.equation(der(S), 0.1 * (100 - S) - 10 * mu * X)
    model.equation(mu + sp.exp(mu) - 1, 0.6 * S / (10 + S))
    model.output("S")
    errors = late_errors(
        run(model, "cascade", records(model, noise=False, until=150, step=0.2), {"X": 1})
    )
    assert errors["X"] < 0.1 and errors["mu"] < 0.1


def test_a_derivative_may_be_a_state():
    model = Model()
    x, w = model.variable("x", 1), model.unknown_input("w", 2)
    model.equation(der(x, 2) + der(x) + x, w)
    model.initial(der(x), 0)
    model.output("x")
    data = records(model, noise=False, until=20, step=0.02)
    assert late_errors(run(model, "cascade", data, {"w": 0}))["w"] < 0.01


def test_a_batch_gets_the_gramian_observer_since_no_flow_washes_errors_out():
    batch = symobs.load("chemostat").variant(values={"D": 0, "S": 50, "B": 0.5})
    data = records(batch, noise=False, until=9, step=0.05)
    assert late_errors(run(batch, "cascade", data, {"B": 1}))["B"] < 0.1
    assert "100 % of any error" in run(batch, "asymptotic", data).warnings[-1]


def test_coupled_invariants_of_tanks_with_a_recycle():
    model, biology = Model(), symobs.Reactions()
    S, X = biology.species("S", start=4), biology.species("X", start=1)
    biology.add("mu", {S: -10, X: 1}, symobs.monod(S, 0.3, 10), per=X)
    feed = symobs.Feed(model, "feed", biology, flow=1, concentrations={S: 100})
    first, second = (symobs.Tank(model, name, biology, volume=6) for name in ("first", "second"))
    recycle = symobs.Splitter(model, "recycle", biology, flow=0.5)
    model.connect(feed.outlet, recycle.branch, first.inlet)
    model.connect(first.outlet, second.inlet)
    model.connect(second.outlet, recycle.inlet)
    model.connect(recycle.outlet, symobs.Drain(model, "effluent", biology).inlet)
    model = model.variant(measure=["first.S", "second.S"])
    data = records(model, noise=False, until=150, step=0.5)
    errors = late_errors(run(model, "asymptotic", data, {"first.X": 3}))
    assert errors["first.X"] < 0.01 and errors["second.X"] < 0.01


def test_coefficients_of_any_magnitude_leave_a_subsystem_observable():
    model = consecutive_reactions()
    unsure = model.variant(values={"A": 1, "B": 2})
    errors = late_errors(symobs.estimator(unsure, "gramian").run(records(model)))
    assert errors["A"] < 1 and errors["B"] < 1


def test_a_constant_whose_estimate_keeps_moving_is_named():
    plant = chemostat_with_free_growth(0.1)
    data = records(plant, noise=False, until=200, step=0.5)
    estimate = symobs.estimator(plant.variant(values={"mu": 0.1}), "gramian").run(data)
    assert any("takes mu as constant" in warning for warning in estimate.warnings)


def test_super_twisting_says_when_noise_hides_the_unknown():
    model = symobs.load("fermenter")
    data = symobs.simulate(model, until=10).sample(seed=1)
    (warning,) = symobs.estimator(model, "super-twisting").run(data).warnings
    assert "delta_si changes too fast" in warning and "errors of 4.8 or more" in warning
    assert symobs.estimator(model, "ekf").run(data).sd["delta_si"][-1] == pytest.approx(
        4.8, rel=0.1
    )
