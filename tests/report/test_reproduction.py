import math

import pytest
import sympy as sp

import symobs
from support.rendering import check_latex, check_reproduction
from symobs import InputError, Reproduction

x, y, k = sp.symbols("x y k", real=True)

PAPER = """
import symobs

CITATION = symobs.Citation("doe", ("Doe, J.",), 2020)
MODELS = ("hill",)


def derive(paper, hill):
    found = symobs.jacobians(hill)
    mu, K_d, F, V, b = (hill[name] for name in ("mu", "K_d", "F_feed", "V", "b"))
    paper.section("Algebra", "Some words.")
    paper.formula("eq 1", "a", printed=mu - K_d - F / V / b, derived=found.A[2, 2])
    paper.formula("eq 2", "a", printed=mu - F / V / b, derived=found.A[2, 2], effect="No death.")
    sizes = list(paper.progress(range(100 if paper.full else 3), "Counting"))
    paper.numbers("table 1", printed={"runs": 100}, derived={"runs": len(sizes)}, rtol=0.01)
    plot = symobs.Plot("run", "size (g)").line(sizes, sizes)
    paper.claim("fig 1", printed="It grows.", derived="It does.", holds=sizes[1] > 0, show=[plot])
    paper.not_reproducible("table 2", printed="Errors.", missing="the records.")
"""


@pytest.fixture
def paper(tmp_path):
    path = tmp_path / "paper.py"
    path.write_text(PAPER)
    return path


def compared(printed, derived, **options):
    return Reproduction("trial").formula("eq 1", "f", printed=printed, derived=derived, **options)


@pytest.mark.parametrize(
    ("printed", "derived", "options", "verdict"),
    [
        ((x**2 - y**2) / (x - y), x + y, {}, "agrees"),
        (0.1 * sp.Symbol("x"), x / 10, {}, "agrees"),
        (x, x + sp.Rational(1, 10**40), {}, "differs"),
        (sp.sin(x) ** 2, 1 - sp.cos(x) ** 2, {}, "agrees"),
        (sp.exp(x), sp.exp(x) * (1 + sp.Rational(1, 10**12)), {}, "differs"),
        (sp.Abs(x), x, {}, "differs"),
        (sp.Abs(x), x, {"positive": [x]}, "agrees"),
        (sp.sign(x) * sp.Abs(x), x, {}, "agrees"),
        (sp.Min(x, 50), x, {}, "differs"),
        (sp.sqrt(x * y), sp.sqrt(x) * sp.sqrt(y), {}, "agrees"),
        (sp.Function("f")(x), sp.Function("f")(y), {}, "differs"),
        (2 * x - 2, 1 - x, {"up_to_factor": True}, "agrees"),
        (k * (x - 1), x - 1, {"up_to_factor": True}, "differs"),
        (k * (x - 1), x - 1, {"up_to_factor": [k]}, "agrees"),
        (0, x, {"up_to_factor": True}, "differs"),
        ([x, y], sp.Matrix([x, y]), {}, "agrees"),
        (sp.Matrix([[x, 1], [0, y]]), sp.Matrix([[x, 0], [1, y]]), {}, "differs"),
    ],
)
def test_the_verdict_on_a_formula(printed, derived, options, verdict):
    assert compared(printed, derived, **options).verdict == verdict


def test_a_difference_is_named_with_its_effect():
    item = compared(k * (x + y) ** 3 / (1 + x), (x + y) ** 3 / (1 + x), effect="It halves.")
    assert "differs from the text we have" in item.reason.lower()
    assert "times k." in item.reason and item.reason.endswith("It halves.")
    assert "halves" not in compared(x, x, effect="It halves.").reason


def test_formulas_with_no_real_values_are_undecided():
    with pytest.raises(symobs.ComputationError, match="Cannot tell"):
        compared(sp.log(-1 - x**2), sp.log(-2 - x**2))


@pytest.mark.parametrize(
    ("value", "verdict"), [(10.9, "agrees"), (11.1, "differs"), (math.nan, "differs")]
)
def test_the_verdict_on_a_number(value, verdict):
    item = Reproduction("trial").numbers("n", printed=10, derived=value, rtol=0.05, atol=0.5)
    assert item.verdict == verdict


def test_misuse_is_refused():
    result = Reproduction("trial")
    result.numbers("n", printed=1, derived=1)
    with pytest.raises(InputError, match="twice"):
        result.numbers("n", printed=1, derived=1)
    with pytest.raises(InputError, match="for b"):
        result.numbers("m", printed={"a": 1, "b": 2}, derived={"a": 1})
    with pytest.raises(InputError, match="computed"):
        result.claim("c", printed="", derived="", holds="agrees")
    with pytest.raises(InputError, match="shape"):
        compared([x, y], x)
    with pytest.raises(InputError, match="sympy expression"):
        compared("x + y", x)


def test_the_command_writes_the_three_files(cli, paper, tmp_path):
    outcome = cli("reproduce", paper, "--out", tmp_path / "out")
    assert outcome.status == 0 and "5 items" in outcome.out
    results = check_reproduction(tmp_path / "out")
    verdicts = [entry["verdict"] for entry in results.values()]
    assert verdicts == ["agrees", "differs", "differs", "agrees", "not-reproducible"]
    assert "K_d" in results["eq 2"]["reason"] and "K_d" in results["eq 2"]["derived"]
    check_latex((tmp_path / "out" / "appendix.tex").rename(tmp_path / "without-figures.tex"))


def test_verdicts_follow_the_model_and_the_size(paper):
    changed = symobs.load("hill").variant("other", without=["acidogen growth"])
    changed.equation(changed["mu"], changed["mu_m"] * changed["X_acid"] / changed["K_s"])
    result = symobs.reproduce(paper, model=changed, full=True)
    assert (result["eq 1"].verdict, result["table 1"].verdict) == ("differs", "agrees")
    with pytest.raises(InputError, match="no model am2"):
        symobs.reproduce(paper, model={"am2": changed})


def test_an_unknown_paper_is_an_input_error(cli, tmp_path):
    outcome = cli("reproduce", "nobody-1900", "--out", tmp_path)
    assert outcome.status == 2 and "nobody-1900" in outcome.err
