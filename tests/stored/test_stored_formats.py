"""Files that the first release wrote open in every later one.

Never write version_1/ again: a change that breaks these tests breaks users' files. draft.toml is
from `symobs init`, and fitted.toml from `symobs fit`. estimates.csv is from `symobs estimate` on
the simulated records, and checkpoint.npz from the same command before their last row.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import symobs

STORED = Path(__file__).parent / "version_1"
FILES = [STORED / "online.csv", STORED / "lab.xlsx"]
EXPECTED = pd.read_csv(STORED / "estimates.csv")


def assert_as_first_released(found, rows):
    assert list(found["date"].astype(str).str[:10]) == list(EXPECTED["date"].str[:10])[:rows]
    numbers = EXPECTED.drop(columns="date")[:rows]
    assert_allclose(found[numbers.columns], numbers, rtol=1e-3)


def test_a_plant_file_with_every_setting_means_what_it_meant():
    data = symobs.read_data(symobs.load(STORED / "model.py"), *FILES, plant=STORED / "fitted.toml")
    row = {name: values[list(data.time).index(4)] for name, values in data.inputs.items()}
    assert_allclose([row["feed"], row["water"], row["T"]], [26 + 29, 5, (40 + 34.8) / 2])
    assert_allclose(data.outputs["gas"][0], 9.64 * 24 * 0.6)
    assert data.outputs["S"][list(data.time).index(7)] == 3
    assert data.model_settings["values"]["V"] == pytest.approx(250)
    assert data.estimator_settings == {"method": "ekf", "gate": 6, "rtol": 1e-8}


def test_a_drafted_plant_file_opens():
    frame = pd.DataFrame({"time": [0], "gas": [1]})
    assert symobs.read_data(symobs.load(STORED / "model.py"), frame, plant=STORED / "draft.toml")


def test_a_scheduled_job_goes_on_after_an_upgrade(cli, tmp_path):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    flags = ["--plant", STORED / "fitted.toml", "--out", tmp_path, "--resume"]
    done = cli("estimate", STORED / "model.py", *FILES, *flags)
    assert done.status == 0 and "from the checkpoint" in done.out, done.err
    assert_as_first_released(pd.read_csv(tmp_path / "estimates.csv"), len(EXPECTED))


def test_an_estimator_is_restored_after_an_upgrade():
    estimator = symobs.estimator(symobs.load(STORED / "model.py"), plant=STORED / "fitted.toml")
    estimator.restore(STORED / "checkpoint.npz")
    assert_as_first_released(estimator.history().to_frame()[:17], 17)
    assert estimator.update("2024-04-08", {"gas": 165}).time == pytest.approx(15 - 1 / 24)
