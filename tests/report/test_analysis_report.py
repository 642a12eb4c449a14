import json

import pytest

import symobs
from support.rendering import HOSTILE_NAMES, check_html, check_latex
from symobs import InputError, Model, der
from symobs.report import analysis_parts


def test_the_report_on_am2_without_growth_laws(cli, tmp_path):
    outcome = cli("report", "am2_gas_unknown_rates", "--out", tmp_path, "--time-limit", 60)
    assert "mu1 and mu2 are detectable at the rate alpha*D" in outcome.out
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "mu1 and mu2 are detectable at the rate alpha*D" in page
    assert "C, qM, qC, PC, phi and pH are observable" in page
    record = json.loads((tmp_path / "report.json").read_text(encoding="utf-8"))
    mu1 = record["quantities"]["mu1"]
    assert mu1["sensors_to_add"] == ["X1"] and "algebraic" in mu1["methods"]
    assert "formula C" in record["analyses"]["Closed formulas and filters"]["formulas"]
    parts = record["analyses"] | record["methods"]
    assert {part["status"] for part in parts.values()} == {"applies", "does not apply"}
    assert "sensor" in parts["dead-zone"]["remark"]
    check_latex(tmp_path / "report.tex")


def test_a_model_without_numbers_and_with_awkward_names(tmp_path):
    model = Model(HOSTILE_NAMES[0])
    x, z = map(model.variable, HOSTILE_NAMES[:2])
    a, b = (model.parameter(name, known=False) for name in HOSTILE_NAMES[2:4])
    model.equation(der(x), z - a * b * x)
    model.equation(der(z), model.input("u") - z)
    model.output("y", x)
    report = symobs.analysis_report(model, time_limit=60)
    text = check_html(report.write(tmp_path), widths=(1280,))["text"]
    assert f"No sensor on any variable would reveal {a} and {b}" in text
    assert report.to_dict()["quantities"][a.name]["methods"] == []
    assert "Give the noise of y" in report.to_dict()["methods"]["ekf"]["remark"]
    assert "symobs failed" not in json.dumps(report.to_dict())
    check_latex(tmp_path / "report.tex")


def test_a_part_that_overruns_is_ended_and_the_next_still_runs(monkeypatch):
    monkeypatch.setattr(analysis_parts, "ANALYSES", {"The error system": None})
    monkeypatch.setattr(analysis_parts, "METHODS", ["uiekf"])
    parts = analysis_parts.parts_of(symobs.load("adm1"), 0.2)
    assert parts["The error system"].remark == "It was ended at the time limit of 0.2 s."
    assert "uiekf" in parts


def test_a_bad_time_limit_is_refused():
    with pytest.raises(InputError, match="time limit"):
        symobs.analysis_report(symobs.load("chemostat"), time_limit=0)
