import runpy
from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def test_the_demo_finds_the_feed_strength(cli, tmp_path):
    assert cli("demo", "--out", tmp_path).status == 0
    estimates = pd.read_csv(tmp_path / "estimates.csv").set_index("time")
    np.testing.assert_allclose(estimates.loc[[69, 109, 200], "S_vs_in"], [30, 40, 50], atol=1)
    assert "Simulated data" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_muscatine_beats_its_baselines_with_honest_bands(shared, tmp_path):
    records = shared("data/muscatine/LABS-raw.csv")
    gas = runpy.run_path(str(EXAMPLES / "muscatine" / "run.py"))["run"](records, tmp_path)
    assert gas.samples == 365
    assert round(gas.last_value_rmse, 1) == 27.9
    assert gas.rmse <= 19.0
    assert 0.90 <= gas.coverage <= 0.98
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "VFA better than a constant" in report
    assert "one laboratory value a week" in report
