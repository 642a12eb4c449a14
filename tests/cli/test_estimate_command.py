import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import symobs
from symobs.cli.assignments import assignments

RECORDS = "date,F_feed,F_meth\n" + "".join(
    f"2024-03-{d:02},55,{300 + 5 * d}\n" for d in range(1, 13)
)
RUNAWAY = """
from symobs import Model, der
model = Model("runaway", time_unit="h")
x = model.variable("x", 1, sd=0.01)
model.equation(der(x), x**2)
model.noise(x, 0.01)
model.output("x", sd=0.1)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("records.csv").write_text(RECORDS)
    return tmp_path


@pytest.fixture
def estimate(cli, folder, monkeypatch):
    """The command on Hill's model, without drawing the report."""

    class Blank:
        def write(self, out):
            return out / "report.html"

        def _cautions(self):
            return []

    monkeypatch.setattr(symobs, "estimate_report", lambda estimate: Blank())
    return lambda *flags, out="out": cli("estimate", "hill", "records.csv", "--out", out, *flags)


def test_the_command_points_to_what_the_report_warns_of(cli, folder):
    Path("records.csv").write_text("time,F_meth\n0,300\n1,300\n2,1e9\n")
    assert "Outliers were used" in cli("estimate", "hill", "records.csv", "--out", "out").out


def test_the_command_writes_what_the_python_call_returns(cli, folder):
    Path("plan.csv").write_text("date,F_feed (m3/d)\n2024-03-14,0.08\n")
    flags = ("--forecast", "72 h", "--plan", "plan.csv", "--smooth", "--option", "gate=50")
    assert cli("estimate", "hill", "records.csv", "--out", "out", *flags).status == 0
    model = symobs.load("hill")
    plan = symobs.read_data(model, "plan.csv")
    expected = symobs.estimator(model, gate=50).run(
        symobs.read_data(model, "records.csv"), smooth=True, forecast=3, plan=plan
    )
    for name, part in (("estimates", expected), ("forecast", expected.forecast)):
        written = pd.read_csv(f"out/{name}.csv", parse_dates=["date"])
        pd.testing.assert_frame_equal(written, part.to_frame(), rtol=1e-13, check_dtype=False)
    assert list(written.columns[:3]) == ["time", "S_bvs", "S_bvs_sd"]
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "records.csv: read 12 rows" in report and "between 55 and 80" in report


def test_a_diverged_run_keeps_its_rows_and_says_when(cli, folder):
    Path("runaway.py").write_text(RUNAWAY)
    Path("x.csv").write_text("time,x\n0,1\n0.5,2\n5,1\n6,1\n")
    outcome = cli("estimate", "runaway.py", "x.csv", "--out", "out")
    assert outcome.status == 1 and "diverged at t = 5 h" in outcome.err
    assert list(pd.read_csv("out/estimates.csv")["x"].isna()) == [False, False, True, True]
    assert Path("out/report.html").exists()


def test_resume_follows_a_file_with_half_a_line_and_a_late_value(estimate):
    gappy = RECORDS.replace("55,320", "55,")
    for text in (gappy[:100], gappy[:-2], RECORDS):
        Path("records.csv").write_text(text)
        assert estimate("--resume", "--forecast", "2", "--plan", "F_feed=60").status == 0
        assert len(pd.read_csv("out/estimates.csv")) == text.count("\n") - 1
    assert "12 of them from the checkpoint" in estimate("--resume").out
    assert not Path("out/forecast.csv").exists()
    assert estimate(out="unbroken").status == 0
    assert Path("out/estimates.csv").read_bytes() == Path("unbroken/estimates.csv").read_bytes()


@pytest.mark.parametrize("writes_before_it_is_full", [0, 1])
def test_a_full_disk_leaves_the_earlier_results_whole(
    estimate, monkeypatch, writes_before_it_is_full
):
    estimate()
    before, room = Path("out/estimates.csv").read_bytes(), iter(range(writes_before_it_is_full))
    Path("records.csv").write_text(RECORDS + "2024-03-13,55,360\n")

    def fill(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        outcome = estimate("--resume")
    assert outcome.status == 2 and "No space left" in outcome.err
    assert Path("out/estimates.csv").read_bytes() == before
    assert sorted(os.listdir("out")) == ["checkpoint.npz", "estimates.csv"]
    assert estimate("--resume").status == 0 and len(pd.read_csv("out/estimates.csv")) == 13


def test_a_truncated_checkpoint_leaves_the_earlier_results_whole(estimate):
    estimate()
    before = Path("out/estimates.csv").read_bytes()
    os.truncate("out/checkpoint.npz", 1000)
    outcome = estimate("--resume")
    assert outcome.status == 2 and "checkpoint.npz is damaged" in outcome.err
    assert Path("out/estimates.csv").read_bytes() == before


@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has loaded libraries")
def test_a_run_killed_fifty_times_ends_like_an_unbroken_one(tmp_path):
    script = Path(__file__).parents[1] / "support" / "kill_and_resume.py"
    command = [sys.executable, "-P", script, tmp_path, "50"]
    outcome = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert outcome.returncode == 0, outcome.stderr


def test_a_terminal_gets_a_progress_bar(estimate, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    estimate()
    assert "Estimating" in sys.stderr.getvalue() and "100%" in sys.stderr.getvalue()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "ekg"], "Did you mean ekf"),
        (["--option", "gait=3"], "Did you mean gate"),
        (["--option", "gate"], "NAME=VALUE"),
        (["--variant", "hill"], "no option variants"),
        (["--plan", "F_feed=60"], "needs a forecast"),
        (["--forecast", "-1"], "above zero"),
        (["--forecast", "soon"], "soon"),
        (["--forecast", "2", "--plan", "F_feed=much"], "The plan for F_feed"),
    ],
)
def test_faulty_flags_are_named(estimate, flags, message):
    outcome = estimate(*flags)
    assert outcome.status == 2 and message in outcome.err


def test_records_without_a_sensor_are_refused(estimate):
    Path("records.csv").write_text(RECORDS.replace("F_meth", "F_met"))
    outcome = estimate()
    assert outcome.status == 2 and "Did you mean F_met" in outcome.out


def test_options_are_read_as_toml_and_never_evaluated():
    given = ["a=1e-3", "b-c=True", "d=[1, 2]", "e=1+1", "f.x=1", "f.y=.5", "g={ k = 'v' }"]
    assert assignments(given, "--option") == {
        **{"a": 0.001, "b_c": True, "d": [1, 2], "e": "1+1"},
        **{"f": {"x": 1, "y": 0.5}, "g": {"k": "v"}},
    }
