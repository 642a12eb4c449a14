import re
from dataclasses import replace
from datetime import datetime
from html import unescape
from threading import Event

import numpy as np
import pytest

import symobs
from support.estimates import walk_estimate
from support.rendering import HOSTILE_NAMES, check_html, check_latex
from symobs import der, estimate_report
from symobs.report import estimate_verdicts
from symobs.report.document import Document
from symobs.report.series import EstimatePlots
from symobs.structure.build import system_of


def words(html):
    return unescape(re.sub(r"<style>.*?</style>|<[^>]*>", "", html, flags=re.DOTALL))


def summary(estimate, **options):
    return words(Document("", estimate_report(estimate, **options).blocks[:1]).to_html())


def test_a_sound_run_opens_with_its_present_value_and_says_so():
    estimate = walk_estimate()
    text = summary(estimate, notes="Tuned by hand.")
    assert f"{abs(estimate['x'][-1]):.2f}" in text and "Tuned by hand." in text
    assert "The checks pass" in text and "better than their mean" in text
    assert "Observable." in text and "Simulated" not in text


def test_losing_to_a_baseline_is_said():
    text = summary(walk_estimate(process=0.001))
    assert "no better than “same as last time”" in text and "no better than their" in text
    assert "Use with care" in text and "The checks pass" not in text


def test_an_outlier_that_was_used_is_named_with_its_remedy():
    estimate = walk_estimate(origin=datetime(2024, 1, 1))
    assert "Outliers" not in summary(estimate)
    estimate.data.outputs["y"][60] += 100
    text = summary(estimate)
    assert "1 sample of y lay far" in text and "2024-03-01" in text and "gate = 5" in text


def test_an_input_that_the_records_lack_is_in_the_summary():
    estimate = walk_estimate()
    estimate.model.input("feed", 1)
    assert "The records lack feed" in summary(estimate)


def test_simulated_data_is_called_simulated():
    assert "Simulated data" in summary(walk_estimate(simulated=True))


@pytest.mark.parametrize(("row", "date"), [(0, "2024-01-01"), (60, "2024-03-01")])
def test_divergence_comes_first_with_its_date(row, date):
    estimate = walk_estimate(origin=datetime(2024, 1, 1))
    for group in (estimate.values, estimate.sd, estimate.predicted, estimate.predicted_sd):
        next(iter(group.values()))[row:] = np.nan
    failed = replace(estimate, diverged_at=float(row), failure="It blew up.")
    text = words(estimate_report(failed).to_html())
    assert f"The estimator diverged. There are no estimates from {date}" in text
    assert "Present values" not in text and "The checks pass" not in text


def test_verdicts_are_for_the_sensors_that_the_records_have():
    estimate = walk_estimate()
    hidden = estimate.model.variable("z", 1)
    estimate.model.equation(der(hidden), 0)
    estimate.model.output("z", sd=1)
    text = summary(replace(estimate, values={**estimate.values, "z": np.ones(400)}))
    assert "No record of y can determine z" in text


def test_a_failed_analysis_leaves_the_report_whole(monkeypatch):
    monkeypatch.setattr(estimate_verdicts, "observability", lambda *_, **__: 1 / 0)
    text = summary(walk_estimate())
    assert "Observability is undecided" in text and "Present values" in text


@pytest.mark.parametrize(("seconds", "said"), [(0.01, "the time limit"), (120, "Observable.")])
def test_a_large_model_is_analysed_within_a_limit(monkeypatch, seconds, said):
    monkeypatch.setattr(estimate_verdicts, "_FEW_UNKNOWNS", 0)
    monkeypatch.setattr(estimate_verdicts, "_SECONDS", seconds)
    assert said in summary(walk_estimate())


def test_an_analysis_that_hangs_is_left_behind(monkeypatch):
    release = Event()
    monkeypatch.setattr(estimate_verdicts, "observability", lambda *_, **__: release.wait(60))
    monkeypatch.setattr(estimate_verdicts, "_SECONDS", 0.01)
    assert "the time limit" in summary(walk_estimate())
    release.set()


def test_an_observer_has_no_bands():
    estimate = replace(walk_estimate(), sd={}, predicted={}, predicted_sd={})
    text = words(estimate_report(replace(estimate, observer=estimate.model)).to_html())
    assert "No bands" in text and "95 %" not in text and "The model walk" in text


def test_curves_stop_at_a_long_gap():
    estimate = walk_estimate()
    data = replace(estimate.data, time=estimate.time + 80 * (estimate.time >= 100))
    line, band, _ = EstimatePlots(replace(estimate, data=data)).estimates()[0]._marks
    assert list(np.flatnonzero(np.isnan(line.y))) == list(np.flatnonzero(np.isnan(band.y))) == [100]


def test_a_sensor_without_samples_is_no_obstacle():
    estimate = walk_estimate(outputs={"y": np.full(400, np.nan)})
    assert "no measurement" in words(estimate_report(estimate).to_html())


def test_one_row_is_enough():
    assert "The bands are untested" in words(estimate_report(walk_estimate(1)).to_html())


def test_a_year_of_minutes_stays_small():
    html = estimate_report(walk_estimate(525_600, origin=datetime(2024, 1, 1))).to_html()
    assert len(html.encode()) < 1e6


def test_a_full_report_with_hostile_names_fits_both_formats(tmp_path):
    name = HOSTILE_NAMES[0]
    estimate = walk_estimate(name=name, origin=datetime(2024, 1, 1), notes=HOSTILE_NAMES)
    estimate = replace(
        estimate,
        rejected={"y": 1.0 * (estimate.time == 31)},
        diagnostics={HOSTILE_NAMES[5]: estimate.time, "flat": 0 * estimate.time},
        warnings=(HOSTILE_NAMES[6],),
    )
    later = symobs.Measurements(400.0 + np.arange(9))
    ahead = replace(walk_estimate(9, name=name), data=later)
    report = estimate_report(replace(estimate, forecast=ahead), since="2024-01-20")
    page = report.write(tmp_path, latex=True)
    check_latex(tmp_path / "report.tex")
    view = check_html(page)
    assert view["figures"] == 5 and view["formulas"] > 0
    expected = (*HOSTILE_NAMES, "2024-02-01", "from 2024-01-20 on", f"{name} (m)", "flat at 0")
    assert all(text in view["text"] for text in expected)


def test_results_show_typeset_in_a_notebook():
    hill, estimate = symobs.load("hill"), walk_estimate()
    for result in (hill, system_of(hill), symobs.jacobians(hill), symobs.Model("empty")):
        assert '<article class="symobs">' in result._repr_html_()
    assert "<mfrac>" in hill._repr_html_()
    for result in (estimate, symobs.simulate(hill, until=5), symobs.Plot("x", "y")):
        assert "<svg" in result._repr_html_() and "<html" not in result._repr_html_()
    assert "last_value_rmse" in symobs.score(estimate)._repr_html_()
