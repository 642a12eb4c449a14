"""Sample by sample, from a checkpoint or ahead in time: always the same estimator."""

import json
import zipfile
from copy import deepcopy
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import symobs
from support.records import tank
from symobs import ComputationError, InputError, Measurements
from symobs.estimators import binding, checkpoint
from symobs.estimators.registry import METHODS

MODEL = tank()
RANDOM = np.random.default_rng(0)
DATA = Measurements(
    np.cumsum(RANDOM.uniform(0.2, 1, 40)),
    {"feed": np.where(np.arange(40) % 5, np.nan, RANDOM.uniform(30, 80, 40))},
    {
        "gas": RANDOM.normal(300, 5, 40),
        "S_lab": np.where(np.arange(40) % 7 == 3, RANDOM.normal(3, 0.1, 40), np.nan),
    },
    time_unit="d",
)
# The model that each method is tried on, where the tank does not suit it.
SUITED = {
    "uiekf": "hill",
    "kalman-bucy": "am2",
    "asymptotic": "am2",
    "gramian": "am2",
    "super-twisting": "am2",
    "cascade": "am2",
    "algebraic": "am2_gas",
    "dead-zone": "fermenter",
}


def row(data, index):
    return {name: x[index] for name, x in {**data.inputs, **data.outputs}.items()}


def assert_same(one, other, rtol=0):
    assert_array_equal(one.time, other.time)
    for kind in ("values", "sd", "predicted", "predicted_sd"):
        assert getattr(one, kind).keys() == getattr(other, kind).keys()
        for name, values in getattr(one, kind).items():
            assert_allclose(values, getattr(other, kind)[name], rtol=rtol, atol=rtol, err_msg=name)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_same_sample_by_sample_and_across_a_restart(method, tmp_path):
    model, data = MODEL, DATA.before(DATA.time[14])
    if method in SUITED:
        model = symobs.load(SUITED[method])
        times = np.arange(14) * model._contents.scenario.step
        data = symobs.simulate(model, times=times).sample(seed=0)
    expected = symobs.estimator(model, method).run(data)
    assert expected.diverged_at is None
    online = symobs.estimator(model, method)
    for index, time in enumerate(data.time):
        if index == 9:
            online.save(tmp_path / "checkpoint")
            online = symobs.estimator(model, method)
            online.restore(tmp_path / "checkpoint")
        online.predict(time)
        latest = online.update(time, row(data, index))
    assert_same(online.history(), expected, rtol=1e-9)
    assert_allclose(list(latest.values.values()), [x[-1] for x in expected.values.values()], 1e-9)


@given(st.permutations(range(12)))
def test_rows_may_arrive_in_any_order(order):
    online = symobs.estimator(MODEL)
    for index in order:
        online.update(DATA.time[index], row(DATA, index))
    assert_same(online.history(), symobs.estimator(MODEL).run(DATA.before(DATA.time[12])))


def test_a_late_laboratory_value_is_applied_at_its_sampling_time():
    online = symobs.estimator(MODEL)
    without = online.run(replace(DATA, outputs={"gas": DATA.outputs["gas"]}))
    for index in np.flatnonzero(~np.isnan(DATA.outputs["S_lab"])):
        latest = online.update(DATA.time[index], {"S_lab": DATA.outputs["S_lab"][index]})
    assert latest.time == DATA.time[-1] and latest["S"] != without["S"][-1]
    assert_same(online.history(), symobs.estimator(MODEL).run(DATA))


def test_predict_gives_the_prior_that_update_then_corrects():
    online = symobs.estimator(MODEL)
    online.run(DATA, smooth=True)
    prior, posterior = online.predict(30), online.update(30, {"gas": 320, "S_lab": None})
    variance = (100 * prior.sd["S"]) ** 2
    expected = prior["S"] + variance / (variance + 25) * (3.2 - prior["S"])
    assert posterior["S"] == pytest.approx(expected)
    assert posterior.predicted["gas"] == pytest.approx(100 * prior["S"])


def test_the_models_own_jumps_are_met_on_line_too():
    model = MODEL.variant(values={"feed": sp.Piecewise((50, symobs.t < 1.3), (500, True))})
    data = Measurements([0, 1, 2, 3], outputs={"gas": [200, 350, 800, 950]})
    online = symobs.estimator(model)
    for index, time in enumerate(data.time):
        online.update(time, row(data, index))
    assert_same(online.history(), symobs.estimator(model).run(data))


def test_dates_serve_as_times_and_survive_a_restart(tmp_path):
    plant = {"time": {"zone": "Europe/Paris"}, "model": {"values": {"V": 300}}}
    online, again = (symobs.estimator(MODEL, plant=plant) for _ in range(2))
    online.update(datetime(2024, 3, 30, 12), {"gas": 200})
    online.save(tmp_path / "checkpoint")
    again.restore(tmp_path / "checkpoint")
    assert again.update("2024-03-31T12:00", {"gas": 300}).time == pytest.approx(23 / 24)
    assert again.history().to_frame()["date"].diff()[1] == timedelta(days=1)


def test_a_long_session_keeps_few_states():
    online = symobs.estimator(MODEL)
    for time in range(300):
        online.update(time, {"gas": 300})
    assert len(online._history.segments) < 25


def test_a_refused_or_diverging_sample_leaves_the_estimator_as_it_was():
    model = symobs.Model("runaway")
    x = model.variable("x", 1, sd=0.01)
    model.equation(symobs.der(x), x**2)
    model.noise(x, 0.01)
    model.output("x", sd=0.1)
    online = symobs.estimator(model)
    online.update(0, {"x": 1})
    with pytest.raises(ComputationError, match="diverged at t = 5"):
        online.update(5, {"x": 1})
    for values, message in (({"X": 1}, "Did you mean x"), ({"x": "1"}, "finite number")):
        with pytest.raises(InputError, match=message):
            online.update(0.5, values)
    assert online.update(0.5, {"x": 2})["x"] == pytest.approx(2, rel=1e-3)


def test_an_input_without_any_value_is_named():
    model = MODEL.variant(values={"feed": None})
    with pytest.raises(InputError, match=r"feed has no value at the start \(t = 0"):
        symobs.estimator(model).run(Measurements([0, 1], {"feed": [np.nan, 1]}, {"gas": [1, 1]}))


def test_a_forecast_follows_the_closed_form():
    estimate = symobs.estimator(MODEL).run(DATA, forecast=10, plan={"feed": "0.025 m3/d"})
    ahead, S, S_in = estimate.forecast, estimate["S"][-1], estimate["S_in"][-1]
    elapsed = ahead.time - DATA.time[-1]
    assert elapsed[0] > 0 and elapsed[-1] == pytest.approx(10)
    assert_allclose(ahead["S"], S_in + (S - S_in) * np.exp(-25 / 250 * elapsed), rtol=1e-5)
    assert_allclose(ahead.sd["S_in"] ** 2, estimate.sd["S_in"][-1] ** 2 + 0.25 * elapsed, rtol=1e-5)
    assert "feed at 25 L/d" in ahead.data.notes[0]


def test_a_horizon_is_a_length_in_any_form_and_a_copy_goes_its_own_way():
    online = symobs.estimator(MODEL)
    online.update(10, {"gas": 200, "S_lab": pd.NA})
    deepcopy(online).update(11, {"gas": 190})
    for horizon in (1.5, "1.5", "36 h", timedelta(hours=36), np.timedelta64(36, "h")):
        assert online.forecast(horizon).time[-1] == pytest.approx(11.5)
    for call in (
        lambda: online.forecast(1, plan=pd.DataFrame({"feed": [1]})),
        lambda: online.forecast(1, plan=Measurements([0, 1], {"feed": [1, 2]})),
        lambda: online.update(11, [200]),
        lambda: online.update(pd.NaT, {}),
    ):
        with pytest.raises(InputError):
            call()


def test_a_plan_with_its_own_dates_acts_when_it_says():
    online = symobs.estimator(MODEL)
    online.update("2024-03-01", {"feed": 0, "gas": 200})
    plan = Measurements([0], {"feed": [250]}, origin=datetime(2024, 3, 3, 12), time_unit="d")
    ahead = online.forecast("2024-03-05", plan=plan, step=1)
    assert list(ahead.time) == [1, 2, 2.5, 3, 4]
    assert_allclose(ahead["S"], 10 - 8 * np.exp([0, 0, 0, -0.5, -1.5]), rtol=1e-5)
    with pytest.raises(InputError, match="S_in is not one"):
        online.forecast(1, plan={"S_in": 3})


@pytest.fixture
def stored(tmp_path):
    symobs.estimator(MODEL).run(DATA.before(DATA.time[30]), checkpoint=tmp_path / "checkpoint")
    return tmp_path / "checkpoint"


def resume(path, data=DATA, model=MODEL, method="ekf", **options):
    return symobs.estimator(model, method, **options).run(data, checkpoint=path, resume=True)


def test_a_resumed_run_computes_only_what_is_new_or_changed(stored):
    assert resume(stored).resumed_rows == 30
    lab = DATA.outputs["S_lab"].copy()
    lab[33] = 3.5
    late = replace(DATA, outputs={**DATA.outputs, "S_lab": lab})
    estimate = resume(stored, late)
    assert 24 <= estimate.resumed_rows <= 33
    assert_same(estimate, symobs.estimator(MODEL).run(late))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": MODEL.variant("other", values={"V": 1})}, "another model, tank"),
        ({"model": MODEL.variant(noise={"S": 0.2})}, "another version of the model"),
        ({"method": "ukf"}, "the method ekf, not ukf"),
        ({"gate": 4}, "other options"),
        ({"data": DATA.since(5)}, "earlier estimates would be lost"),
    ],
)
def test_a_checkpoint_is_bound_to_its_run(stored, change, message):
    before = stored.read_bytes()
    with pytest.raises(InputError, match=message):
        resume(stored, **change)
    assert stored.read_bytes() == before


def test_damage_to_a_checkpoint_is_refused_or_harmless(stored):
    whole, expected = stored.read_bytes(), symobs.estimator(MODEL).run(DATA)
    for position in np.random.default_rng(0).integers(0, len(whole), 40):
        stored.write_bytes(whole[:position])
        with pytest.raises(InputError, match="damaged or cut short"):
            resume(stored)
        stored.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            assert_same(resume(stored), expected)
        except InputError as error:
            assert "damaged" in str(error)


def test_a_checkpoint_is_versioned_and_holds_no_pickle(stored, monkeypatch):
    with zipfile.ZipFile(stored) as archive:
        assert json.loads(archive.read("manifest.json"))["format_version"] == 1
    with np.load(stored, allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays if name != "manifest.json")
    monkeypatch.setattr(checkpoint, "FORMAT_VERSION", 2)
    with pytest.raises(InputError, match="has format 1"):
        resume(stored)


def test_a_checkpoint_survives_a_release_that_writes_the_model_differently(stored, monkeypatch):
    monkeypatch.setattr(binding, "_release", lambda: "another")
    monkeypatch.setattr(binding, "fingerprint", lambda model: "printed otherwise")
    with pytest.raises(InputError, match=r"values\.V was 250"):
        resume(stored, model=MODEL.variant(values={"V": 260}))
    reordered = MODEL.variant(measure=["S_lab", "gas"])
    estimate = resume(stored, model=reordered)
    assert estimate.resumed_rows == 30
    assert_same(estimate, symobs.estimator(reordered).run(DATA))


def test_a_plant_file_adjusts_the_variants_of_a_bank_but_keeps_them_apart():
    data = replace(DATA, model_settings={"values": {"V": 400, "k": 90}})
    estimate = symobs.estimator(MODEL, "imm", variants=[MODEL.variant("b", values={"k": 80})]).run(
        data
    )
    plant = MODEL.variant(values={"V": 400, "k": 90})
    by_hand = symobs.estimator(plant, "imm", variants=[plant.variant("b", values={"k": 80})])
    assert_same(estimate, by_hand.run(DATA))
