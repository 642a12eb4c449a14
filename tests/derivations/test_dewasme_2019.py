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


def test_the_misprints_are_found_and_nothing_else(tmp_path):
    paper = symobs.Reproduction("Hill")
    Comparison(paper, symobs.load("hill")).run()
    filter_equations(paper)
    assert differing(paper) == MISPRINTS | {"eq 22"}
    assert {"eq 15a", "eq 32b", "eq 34d", "eq 38", "eq 23", "fig 1", "fig 14"} <= {
        item.item for item in paper.items
    }
    paper.write(tmp_path)
    check_reproduction(tmp_path)


@pytest.mark.parametrize(
    ("equation", "variable", "law", "changed"),
    [
        ("acidogen growth", "mu", "mu_m S_bvs K_s", {"eq 13a", "eq 32b", "eq 38"}),
        ("methanogen growth", "mu_c", "mu_mc S_vfa K_sc", {"eq 13b"}),
    ],
)
def test_inhibition_changes_the_verdicts(equation, variable, law, changed):
    model = symobs.load("hill").variant(without=[equation])
    top, S, K = (model[name] for name in law.split())
    model.equation(model[variable], top * S / (K + S + S**2 / model.parameter("K_i", 500)))
    paper = symobs.Reproduction("Haldane")
    comparison = Comparison(paper, model)
    comparison.figures = lambda: None
    comparison.run()
    assert changed <= differing(paper)
    assert paper["eq 12c"].verdict == "agrees"


def test_the_filters_on_a_few_runs():
    """benchmarks/dewasme.py has the full study. On the same runs, a few settle the order."""
    hill = symobs.load("hill")
    steps, waves = Trial(hill, CASE_1, 24), Trial(hill, CASE_2, 8)
    paper = steps.run("ekf", first_sample=False)
    # The RMSE of one run has the mean 6.1 and the sd 3.8.
    assert paper.rmse.mean() == pytest.approx(6.1, abs=3 * 3.8 / 24**0.5)
    assert steps.run("uiekf").failed == paper.failed == 0
    noise = Trial(hill, CASE_2, 1, seed=1).fitted_noise()
    assert steps.run("ekf", joint=JOINT, noise=noise).rmse.mean() < paper.rmse.mean()
    assert waves.run("ekf", noise=noise).rmse.mean() < waves.run("ekf").rmse.mean() / 2
