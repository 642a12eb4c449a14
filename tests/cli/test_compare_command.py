import numpy as np
import pandas as pd
import pytest

import symobs
from support.rendering import check_html

HALDANE = """
import symobs
model = symobs.load("chemostat").variant("<b>Haldane", without=["growth"])
S = model["S"]
model.equation(model["mu"], 0.3 * S / (20 + S + S**2 / 100))
"""


@pytest.fixture
def haldane(tmp_path):
    (tmp_path / "haldane.py").write_text(HALDANE)
    return tmp_path / "haldane.py"


def test_a_scenario_gives_a_table_with_the_bound_and_a_report(cli, tmp_path, haldane):
    arguments = ["--runs", 6, "--until", 40, "--variant", haldane, "--truth", haldane]
    done = cli("compare", "chemostat", "--methods", "ekf,imm", *arguments, "--out", tmp_path)
    assert done.status == 0, done.err
    table = pd.read_csv(tmp_path / "comparison.csv", index_col="method")
    assert list(table.index) == ["ekf", "imm", "bound"]
    assert table.rms["imm"] < 1.5 * table.rms["bound"] < table.rms["ekf"]
    assert "bound" in done.out
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "imm has the least mean error" in page
    assert "<b>Haldane" not in page
    check_html(tmp_path / "report.html", widths=(768,))


def test_records_are_scored_as_each_method_alone_scores(cli, tmp_path):
    model = symobs.load("chemostat")
    data = symobs.simulate(model, 40, noise=True).sample()
    data.to_csv(tmp_path / "plant.csv")
    options = ["--option", "pf.particles=200", "--since", 10, "--seed", 3, "--out", tmp_path]
    done = cli("compare", "chemostat", tmp_path / "plant.csv", "--methods", "ekf,pf", *options)
    assert done.status == 0, done.err
    table = pd.read_csv(tmp_path / "comparison.csv", index_col="method")
    alone = symobs.score(symobs.estimator(model, "pf", particles=200, seed=3).run(data), since=10)
    assert table.rmse_B["pf"] == pytest.approx(alone.references["B"].rmse)
    naive = np.sqrt(np.mean(np.diff(data.outputs["y"])[9:] ** 2))
    assert table.forecast_rmse_y["same as last time"] == pytest.approx(naive)


def test_failures_are_shown():
    model = symobs.Model("explosive")
    x = model.variable("x", -1, sd=0.01)
    model.equation(symobs.der(x), x**2)
    model.output("y", x, sd=100)
    methods = {"ekf": {}, "doomed": {"method": "ekf", "model": model.variant(values={"x": 5})}}
    comparison = symobs.compare(model, methods, runs=5, until=2, step=1)
    assert "doomed failed in 5 of 5 runs" in str(comparison)
    assert "doomed failed in 5 of 5 runs" in comparison._repr_html_()
    records = symobs.compare(model, methods, symobs.simulate(model, 2, step=1).sample())
    assert "doomed diverged at t = 1" in records._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--methods", "ekg"], "Did you mean ekf"),
        (["--option", "particles=5"], "METHOD.NAME=VALUE"),
        (["--methods", "ekf", "--variant", "am2b"], "imm and mmae"),
        (["--since", "5"], "no records"),
        (["--workers", 2, "--scheduler", "unused"], "not both"),
    ],
)
def test_bad_arguments_exit_with_status_2(cli, arguments, words):
    done = cli("compare", "chemostat", *arguments)
    assert done.status == 2
    assert words in done.err
