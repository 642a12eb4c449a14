import re
from pathlib import Path

import pytest

import symobs
from support.rendering import check_reproduction
from symobs import der
from symobs.derivations import _aguiar_2021_studies as studies
from symobs.derivations import aguiar_2021 as aguiar
from symobs.derivations._aguiar_2021_printed_ukf import printed_ukf_error


@pytest.fixture(scope="module")
def models():
    return [symobs.load(name) for name in aguiar.MODELS]


@pytest.fixture(scope="module")
def paper(models):
    """The whole reproduction, with two short runs of each model."""
    simulated, plant_of = studies.simulated, studies.plant_of
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(studies, "simulated", lambda plant, *sizes: simulated(plant, 2, 100))
        patch.setattr(
            studies, "plant_of", lambda name, model, _, laws: plant_of(name, model, 16, laws)
        )
        return symobs.reproduce("aguiar-2021")


def test_the_differences_are_those_of_the_errata(paper):
    errata = Path(__file__).parents[2] / "docs" / "errata" / "aguiar-2021.md"
    listed = re.findall(r"^\| ([a-z][^|]*?) \|", errata.read_text(encoding="utf-8"), re.M)
    assert {item.item for item in paper.items if item.verdict == "differs"} == set(listed)
    assert {"eq 3 M", "sigma weights", "algorithm 5 covariance", "eq 9"} <= set(listed)
    assert paper["sigma weights"].derived.replace(" ", "") == "1/(2*lambda+2*n)"


def test_the_figures_and_the_table_run_on_all_three_models(paper):
    for item in (*(f"fig {number}" for number in range(2, 15)), "table 1"):
        assert paper[item].verdict == "not-reproducible"
        assert "nan" not in paper[item].derived
    assert " 0 runs failed" in paper["table 1"].derived


def test_the_report_and_the_appendix_fit_their_pages(paper, tmp_path):
    paper.write(tmp_path)
    check_reproduction(tmp_path)


def test_the_misprints_spoil_a_sound_unscented_filter(models):
    sound = printed_ukf_error(models[0])
    assert sound < 0.35
    assert printed_ukf_error(models[0], printed_sign=True) > 10 * sound
    assert printed_ukf_error(models[0], printed_weights=True) > 10 * sound


def test_verdicts_follow_the_model(models):
    _, am2, am2b = models
    paper = symobs.Reproduction("as it is")
    aguiar.models(paper, *models)
    decaying = symobs.Model("chemostat")
    B, S, mu = (decaying.variable(name) for name in ("B", "S", "mu"))
    D, s_in, k_sc, mu_max, K_s = map(decaying.parameter, ("D", "s_in", "k_sc", "mu_max", "K_s"))
    decaying.equation(der(S), D * (s_in - S) - k_sc * mu * B)
    decaying.equation(der(B), (mu - D - 0.01) * B)
    decaying.equation(mu, mu_max * S / (K_s + S), name="growth")
    leaking = am2b.variant(without=["loss of SMP"])
    M, beta, D_in, D_wit = aguiar.symbols_of(am2b, "M beta D_in D_wit")
    leaking.equation(M, beta * D_in - (1 - beta) * D_wit, name="loss of SMP")
    changed = symobs.Reproduction("changed")
    aguiar.models(changed, decaying, am2, leaking)
    flipped = {item.item for item in changed.items if item.verdict != paper[item.item].verdict}
    assert flipped == {"eq 1", "eq 1 jacobian", "eq 3 M"}
