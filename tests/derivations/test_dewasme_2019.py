import pytest

import symobs
from support.rendering import check_reproduction
from symobs.derivations._dewasme_2019_cases import CASE_1, CASE_2, JOINT, Trial
from symobs.derivations._dewasme_2019_errors import Comparison
from symobs.derivations._dewasme_2019_filters import filter_equations

MISPRINTS = {
    "eq 29b",
    "text after 29",
    "wash-out boundary",
    "text before 35",
    "eq 35",
    "eq 36a",
    "eq 36b",
    "eq 37",
    "eq 38 suffices",
    "global observability",
}


def differing(paper):
    return {item.item for item in paper.items if item.verdict != "agrees"}


def equations_of(model):
    paper = symobs.Reproduction(model.name)
    comparison = Comparison(paper, model)
    # The tests of the error system cover the two figures.
    comparison.figures = lambda: None
    comparison.run()
    return paper


def test_the_misprints_are_found_and_nothing_else(tmp_path):
    paper = equations_of(symobs.load("hill"))
    filter_equations(paper)
    assert differing(paper) == MISPRINTS | {"eq 22"}
    paper.write(tmp_path)
    assert {"eq 15a", "eq 32b", "eq 34d", "eq 38", "eq 23"} <= check_reproduction(tmp_path).keys()


def test_inhibition_changes_the_verdicts():
    model = symobs.load("hill").variant(without=["acidogen growth"])
    S, inhibition = model["S_bvs"], model.parameter("K_i", 500)
    model.equation(model["mu"], model["mu_m"] * S / (model["K_s"] + S + S**2 / inhibition))
    paper = equations_of(model)
    assert {"eq 13a", "eq 32b", "eq 38"} <= differing(paper)
    assert paper["eq 12c"].verdict == paper["eq 13b"].verdict == "agrees"


def test_the_filters_on_a_few_runs():
    """benchmarks/dewasme.py has the full study. On the same runs, a few settle the order."""
    hill = symobs.load("hill")
    steps, waves = Trial(hill, CASE_1, 24), Trial(hill, CASE_2, 8)
    paper = steps.run("ekf", first_sample=False)
    # The RMSE of one run has the mean 6.1 and the sd 3.8.
    assert paper.rmse.mean() == pytest.approx(6.1, abs=3 * 3.8 / 24**0.5)
    assert steps.run("uiekf").failed == paper.failed == 0
    noise = Trial(hill, CASE_1, 1, seed=1).fitted_noise(JOINT)
    assert steps.run("ekf", joint=JOINT, noise=noise).rmse.mean() < paper.rmse.mean()
    noise = Trial(hill, CASE_2, 1, seed=1).fitted_noise()
    assert waves.run("ekf", noise=noise).rmse.mean() < waves.run("ekf").rmse.mean() / 2
