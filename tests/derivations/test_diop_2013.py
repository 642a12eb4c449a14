import symobs
from support.rendering import check_reproduction
from symobs import der
from symobs.derivations import diop_2013


def test_the_paper_is_regenerated(tmp_path):
    paper = symobs.reproduce("diop-2013")
    verdicts = {item.item: item.verdict for item in paper.items}
    assert {f"eq {number}" for number in range(2, 17)} <= verdicts.keys()
    assert [name for name, verdict in verdicts.items() if verdict == "differs"] == [
        "model, line 1",
        "eq 13",
    ]
    assert "3.8 to 4.0 times the truth" in paper["eq 13"].reason
    assert "180 terms" in paper["appendix"].derived
    paper.write(tmp_path)
    check_reproduction(tmp_path)


def test_a_changed_term_changes_the_verdicts():
    model = symobs.load("am2_gas_unknown_rates").variant(without=["methanogens"])
    X2, decay = model["X2"], model.parameter("kd", 0.02)
    model.equation(der(X2), (model["mu2"] - model["alpha"] * model["D"] - decay) * X2)
    paper = symobs.Reproduction("with decay")
    diop_2013.methanogen_rate(paper, model)
    verdicts = [paper[f"eq {number}"].verdict for number in (10, 11, 12)]
    assert verdicts == ["differs", "differs", "agrees"]
