"""What a plant file says about columns and about the model."""

import re
import tomllib
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symobs
from support.records import CLEAN, assert_clean, noted, tank
from symobs import InputError, Measurements
from symobs.data.plant_writing import write_plant

NAN = np.nan
GALLON = 3.785411784


def test_units_from_the_header_a_row_and_the_plant_file(read):
    text = "time,feed (m3/h),T,Biogas,S_lab\nh,,°F,,mg/L\n12,2,95,10,500\n"
    data = read(text, plant='[columns.gas]\ncolumn = "Biogas"\nunit = "ft3/min"\nscale = 0.6')
    assert_allclose(data.to_frame(), [[0.5, 48000, 35, 0.6 * 10 * 28.316846592 * 1440, 0.5]])
    assert noted(data, "converted from m3/h to L/d")


@pytest.mark.parametrize("title", ["feed (kg/d)", "feed (L)", "feed (buckets)"])
def test_a_unit_that_does_not_fit_is_refused(read, title):
    with pytest.raises(InputError, match=r"\[columns\.feed\]"):
        read(f"time,{title}\n0,1\n")


def test_files_at_different_rates_share_one_axis(read):
    online = "time (min),gas\n0,1\n144,2\n432,3\n"
    data = read(online, "time;S_lab\n0,3;5\n1;6\n", "time,gas\n1,4\n")
    assert_allclose(data.to_frame(), [[0, 1, NAN], [0.1, 2, NAN], [0.3, 3, 5], [1, 4, 6]])


def test_each_file_may_have_its_own_settings(read):
    plant = '[files."*1.csv"]\ndecimal = ","\ntime.format = "day-first"'
    data = read("date,gas\n2024-04-02,1.234\n", "date;S_lab\n03/04/2024;1,234\n", plant=plant)
    assert_allclose(data.to_frame(), [[0, 1.234, NAN], [1, NAN, 1.234]])


@pytest.mark.parametrize(("period", "shift"), [("ends", 0), ("starts", 1)])
def test_a_days_feed_acts_before_that_days_gas_is_compared(read, period, shift):
    over = {"period": period, "length": "24 h"}
    feed = {"column": ["a", "b"], "combine": "sum", "unit": "gal", "kind": "total", **over}
    plant = {"columns": {"feed": feed, "gas": {"kind": "mean", **over}}}
    data = read("time,a,b,gas\n0,1,2,10\n1,3,4,20\n5,5,6,30\n", plant=plant)
    assert list(data.time - shift) == [-1, 0, 1, 4, 5]
    assert_allclose(data.inputs["feed"] / GALLON, [3, 7, NAN, 11, NAN])
    assert_allclose(data.outputs["gas"], [NAN, 10, 20, NAN, 30])


def test_totals_over_uneven_rows_need_their_length(read):
    text, feed = "time,feed\n0,10\n1,10\n4,30\n5,20\n", {"kind": "total", "period": "ends"}
    with pytest.raises(InputError, match="between-rows"):
        read(text, plant={"columns": {"feed": feed}})
    data = read(text, plant={"columns": {"feed": feed | {"length": "between-rows"}}})
    assert_allclose(data.inputs["feed"], [10, 10, 10, 20, NAN])
    with pytest.raises(InputError, match="closer together"):
        read(text, plant={"columns": {"feed": feed | {"length": 2}}})


def test_a_total_over_a_short_day_keeps_its_volume(read):
    text = "date,feed\n2024-03-30,100\n2024-03-31,100\n2024-04-01,100\n"
    plant = {
        "time": {"zone": "Europe/Paris"},
        "columns": {"feed": {"kind": "total", "period": "starts"}},
    }
    data = read(text, plant=plant)
    assert_allclose(data.inputs["feed"][:2] * np.diff(data.time), 100)


def test_running_totals_become_rates_and_survive_a_reset(read):
    counter = {"kind": "running-total", "unit": "m3"}
    text = "time,feed,gas\n0,1.0,5\n1,1.1,6\n3,1.5,9\n4,0.05,10\n5,0.35,12\n"
    data = read(text, plant={"columns": {"feed": counter, "gas": counter}})
    assert_allclose(data.inputs["feed"], [100, 200, NAN, 300, NAN])
    assert_allclose(data.outputs["gas"], [NAN, 1000, 1500, 1000, 2000])
    assert noted(data, "1 reset")


def test_ranges_shifts_and_repeats(read):
    plant = """
        columns.feed = { range = [0, inf], outside = "clip" }
        columns.gas = { range = [0, 100] }
        columns.S_lab = { shift = "-24 h" }
    """
    data = read("time,feed,gas,S_lab\n0,-1,500,\n1,5,2,3\n1,6,4,\n", plant=plant)
    assert_allclose(data.to_frame(), [[0, 0, NAN, 3], [1, 6, 3, NAN]])
    assert noted(data, "left out 1 value outside") and noted(data, "took the mean")


def test_a_reference_is_held_back_even_if_it_is_named_like_an_output(read):
    plant = {"references": {"S": "S_lab", "S_in": {"column": ["a", "b"], "combine": "mean"}}}
    data = read("time,gas,S_lab,a,b\n0,1,2,3,5\n1,1,2,3,\n", plant=plant)
    assert list(data.outputs) == ["gas"]
    assert {k: list(v) for k, v in data.references.items()} == {"S": [2, 2], "S_in": [4, 3]}


def test_model_settings_reach_the_estimator(read):
    plant = """
        [model]
        known = ["S_in"]
        unknown = ["k"]
        values = { V = "0.5 m3", S = 3 }
        sd = { k = { relative = 0.1 }, S = "500 mg/L" }
        noise = { S = { factor = 3 } }
        sensor_sd = { gas = { relative = 0.02 } }
    """
    data = read("time,S_in,gas\n0,9,310\n1,9,370\n2,8,430\n", plant=plant)
    model = tank()
    by_hand = model.variant(
        known=["S_in"],
        unknown=["k"],
        values={"V": 500, "S": 3},
        sd={"k": 10, "S": 0.5},
        noise={"S": 0.3},
        sensor_sd={"gas": 0.02 * model["k"] * model["S"]},
    )
    expected = symobs.estimator(by_hand).run(Measurements(data.time, data.inputs, data.outputs))
    assert_allclose(symobs.estimator(model).run(data).to_frame(), expected.to_frame(), rtol=1e-9)


def test_a_plant_file_may_supply_what_the_model_lacks(read):
    model = tank().variant(measure=["S"])
    data = read("time,S\n0,2\n", model=model, plant="model.sensor_sd.S = 1")
    assert_allclose(symobs.estimator(model, "ekf").run(data).sd["S"], 0.5**0.5)


def test_the_callers_method_comes_before_the_plant_files(read):
    data = read(CLEAN, plant='[estimator]\nmethod = "pf"\nparticles = 50')
    assert symobs.estimator(tank()).run(data).method == "pf"
    estimate = symobs.estimator(tank(), "ekf").run(data)
    assert estimate.method == "ekf" and "options are for pf" in estimate.warnings[0]


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ("format_version = 2", "reads version 1"),
        ("[colums]", "no setting named colums. Did you mean columns"),
        ("[columns.gas]\nunits = 'L/d'", r"\[columns.gas\].*Did you mean unit"),
        ("columns.gass = 'gas'", "no input or output named gass. Did you mean gas"),
        ("columns.S = 'gas'", r"\[references\]"),
        ("columns.S_lab = 'gaz'", "no column gaz"),
        ("columns.gas = ['feed', 'gas']", "combine"),
        ("columns.gas.kind = 'total'", "period"),
        ("columns.gas.range = [2, 1]", "lowest, highest"),
        ("file.decimal = ';'", "decimal must be"),
        ("file.encoding = 'hex'", "encoding must be"),
        ("time.zone = 'Europe/Pari'", "Did you mean Europe/Paris"),
        ("time.column = 'Time of day'", "no column Time of day"),
        ("model.values.W = 1", "named W"),
        ("model.values.V = '3 kg'", "cannot be converted"),
        ("model.values.V = true", "neither a number"),
        ("model.values.V = \"__import__('os').getpid()\"", "neither a number"),
        ("model.values.V = '1 L*9**9**9'", "not a unit"),
        ("model.sd.S = -1", "zero or more"),
        ("model.unknown = ['Q']", "named Q"),
        ("model.values.V = 1,5", "not valid TOML.*line 1"),
    ],
)
def test_a_faulty_plant_file_is_refused(read, plant, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, plant=plant)


def test_a_rewritten_plant_file_keeps_its_other_settings_and_comments(read, tmp_path):
    base, fitted = tmp_path / "base.toml", tmp_path / "fitted.toml"
    base.write_text(
        '# Ours\n[columns]\ngas = "G"  # the new meter\n[model.noise]\nS = 1\nS_in = 2\n'
    )
    changes = {"model": {"noise": {"S": np.float64(0.25)}, "sensor_sd": {"gas": {"factor": 2}}}}
    write_plant(fitted, changes, base=base)
    assert "# the new meter" in fitted.read_text()
    data = read(CLEAN.replace("gas", "G"), plant=fitted)
    assert data.model_settings == {"noise": {"S": 0.25, "S_in": 2}, "sensor_sd": {"gas": 10}}
    write_plant(fitted, {"model": {"values": {"a.b": 1}}})
    assert tomllib.loads(fitted.read_text()) == {
        "format_version": 1,
        "model": {"values": {"a.b": 1}},
    }


def test_init_writes_a_file_that_works_and_whose_hints_work(cli, tmp_path):
    records, plant = tmp_path / "a.csv", tmp_path / "plant.toml"
    records.write_text('day,"Feed flow (m3/d)",F_meth,"x\n[evil]"\n0,0.05,300,1\n1,0.06,310,1\n')
    assert cli("init", "hill", records, "--out", plant).status == 0
    model, text = symobs.load("hill"), plant.read_text(encoding="utf-8")
    assert "evil" not in tomllib.loads(text)
    assert not symobs.read_data(model, records, plant=plant).inputs
    hint = re.search(r"# \[columns\.F_feed\]\n.*\n.*", text)[0]
    plant.write_text(text.replace(hint, hint.replace("# ", "")), encoding="utf-8")
    assert_allclose(symobs.read_data(model, records, plant=plant).inputs["F_feed"], [50, 60])
    refused = cli("init", "hill", records, "--out", plant)
    assert refused.status == 2 and "--force" in refused.err


def test_init_passes_on_a_doubt_about_the_file(tmp_path):
    (tmp_path / "a.csv").write_text("date,gas\n03/04/2024,1\n")
    assert "TO SETTLE: a.csv, line 2" in symobs.plant_template(tank(), tmp_path / "a.csv")


def test_measurements_are_read_back_exactly(read, tmp_path):
    model = tank()
    model.output("=1+2", model["S"])
    values = np.random.default_rng(0).normal(size=(3, 4)) * [1e-9, 1, 1e9, 1e20]
    groups = {"feed": abs(values[0])}, {"=1+2": values[1]}, {"S": values[2]}
    for origin in (None, datetime(2024, 3, 1)):
        data = Measurements([0, 0.25, 1, 7], *groups, origin, simulated=True, time_unit="d")
        data.to_csv(tmp_path / "out.csv")
        assert ",'=1+2," in (tmp_path / "out.csv").read_text()
        again = symobs.read_data(model, tmp_path / "out.csv")
        assert again.to_frame().equals(data.to_frame()) and again.origin == origin


def test_a_simulation_is_readable_as_records(cli, tmp_path):
    assert (
        cli("simulate", "hill", "--until", 3, "--step", 1, "--out", tmp_path / "a.csv").status == 0
    )
    data = symobs.read_data(symobs.load("hill"), tmp_path / "a.csv")
    assert list(data.outputs) == ["F_meth"] and noted(data, "left out the columns S_bvs")


def test_records_are_cut_at_a_date(read):
    data = read("date,feed,gas\n2024-03-01,5,1\n2024-03-02,,2\n2024-03-03,,3\n")
    assert list(data.before("2024-03-03").outputs["gas"]) == [1, 2]
    assert_allclose(data.since(datetime(2024, 3, 3)).to_frame(), [[2, 5, 3]])
    assert repr(data.before(1)).startswith("<Measurements: 1 row from 2024-03-01 to 2024-03-01")
    assert_clean(read(CLEAN).since("0"))


@pytest.mark.parametrize(
    ("time", "values", "message"),
    [
        ([0, 0], [1, 2], "must increase"),
        ([0, 1], [1], "1 value for 2"),
        ([0], [np.inf], "infinite"),
    ],
)
def test_measurements_check_themselves(time, values, message):
    with pytest.raises(InputError, match=message):
        Measurements(time, outputs={"gas": values})


def test_the_muscatine_records_agree_with_pandas(shared):
    import pandas as pd

    path, feeds = shared("data/muscatine/LABS-raw.csv"), ["V-TWAS_gal", "V-PS_gal", "V-HSW_gal"]
    day = {"period": "starts", "length": "1 d"}
    feed = {"column": feeds, "combine": "sum", "unit": "gal", "kind": "total", **day}
    data = symobs.read_data(tank(), path, plant={"columns": {"feed": feed}})
    raw = pd.read_csv(path)
    assert (data.dates == pd.to_datetime(raw[["Year", "Month", "Day"]])).all()
    assert_allclose(data.inputs["feed"], raw[feeds].sum(axis=1, skipna=False) * GALLON)
