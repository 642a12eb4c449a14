import symobs
from support.rendering import check_reproduction
from symobs import der
from symobs.derivations import rueda_escobedo_2022 as module


def test_the_paper_is_regenerated(tmp_path):
    paper = symobs.reproduce("rueda-escobedo-2022")
    verdicts = {item.item: item.verdict for item in paper.items}
    equations = [
        "5a",
        "5b",
        "5c",
        7,
        *range(9, 17),
        23,
        24,
        27,
        "A.4",
        "A.12",
        "A.13",
        "A.14",
        "A.17",
    ]
    assert {verdicts[f"eq {number}"] for number in equations} == {"agrees"}
    assert {f"fig {number}" for number in range(1, 12)} <= verdicts.keys()
    assert [name for name, verdict in verdicts.items() if verdict == "differs"] == [
        "inverse of eq 9 (left side)",
        "eq A.5",
        "eq 20",
        "eq 22 (phi2)",
        "definition of alpha",
        "eq A.21",
        "fig 6",
        "table 2 (Kalman)",
    ]
    assert "(p_3 - 1)" in paper["eq 22 (phi2)"].reason
    assert "0.025/d, not 0.032/d" in paper["eq 20"].reason
    entries = (entry.split(": ") for entry in paper["table 2"].derived.split("; "))
    errors = {name: float(value) for name, value in entries}
    assert errors["x1"] < 2 and errors["sigma1"] < 3.3 and errors["sigma2"] < 8
    paper.write(tmp_path)
    check_reproduction(tmp_path)


def test_a_changed_term_changes_the_verdicts():
    model = symobs.load("am2").variant(without=["acidogens"])
    x1, decay = model["x1"], model.parameter("kd", 0.02)
    model.equation(der(x1), (model["mu1"] - model["u"] - decay) * x1)
    paper = symobs.Reproduction("with decay")
    for section in (module.split, module.coordinates, module.excitation, module.kalman):
        section(paper, model)
    assert {paper[f"eq {n}"].verdict for n in ("5a", 7, 10, 11, 16, "A.12", 27)} == {"differs"}
    assert {paper[f"eq {n}"].verdict for n in (4, "5b", "5c", 9)} == {"agrees"}
