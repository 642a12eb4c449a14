import random
import re
from xml.etree import ElementTree

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from support.rendering import HOSTILE_NAMES, check_fragment, check_html, check_latex
from symobs import Formula, InputError, Model, Table, der, jacobians, load, t, to_latex
from symobs.analysis.derivation import Assumption, Check, Citation, Derivation, Step
from symobs.model.calculus import symbol_named, time_derivative
from symobs.report.breaking import lines, statements
from symobs.report.document import Bullets, Document, Notice, Section
from symobs.report.grouping import grouped
from symobs.report.printer import Printer
from symobs.report.text import number_text

a, b, c, x, y = LETTERS = sp.symbols("a b c x y", real=True)


def tex(expression, **notation):
    return Printer(notation).box(expression).tex.replace(" ", "")


def random_expression(generator, symbols, depth):
    if not depth:
        numbers = [sp.Rational(generator.randint(-99, 99) or 1, generator.choice([1, 2, 3, 40]))]
        return generator.choice([*symbols, *numbers])
    u, v, w = (random_expression(generator, symbols, depth - 1) for _ in range(3))
    forms = [u + v - w, u * v * w, -u * (v + w), u / (v**2 + 1), (u - v) ** 2 * w, u - v / 3]
    return generator.choice([*forms, sp.sqrt(u**2 + 2) * v, sp.sin(u) + w, u / (2 + sp.cos(v))])


def read_back(text):
    """Parse typeset lines with a reader that shares nothing with the printer."""
    text = re.sub(r"\\(?:left|right|bigg|big)(?=[()/])", "", text)
    text = re.sub(r"\\mathrm\{(\w+)\}", r"\1", text).replace("\\,/\\,", "/")
    text = re.sub(r"(?:\\times|\\cdot|\\,|\s)*(?:\\times|\\cdot|\\,)", "*", text)
    while "{" in text:
        text = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", text)
        text = re.sub(r"\\sqrt\{([^{}]*)\}", r"sqrt(\1)", text)
        text = re.sub(r"\^\{([^{}]*)\}", r"**(\1)", text)
    return sp.sympify(text, locals={s.name: s for s in LETTERS}, rational=True)


def large_polynomial():
    """Return the 180 terms of the relation for the growth rate in Diop et al. (2013)."""
    qC, qM, mu, D, Z, C, S = sp.symbols("qC qM mu1 D Zin Cin S2in", real=True)
    alpha, k3, k5, k6, kLa, KH, PT = constants = sp.symbols("alpha k3 k5 k6 kLa KH PT", real=True)
    f = qC / (qM + qC)
    q = kLa * k6 * KH * PT * (der(f) + D * f) + k6 * der(qC) + kLa * (k3 - k5) * qM
    q += k6 * (kLa + D) * qC + kLa * k6 * D * (Z - C - S)
    relation = q * (der(mu) + mu**2 - alpha * D * mu) - mu * time_derivative(q, constants)
    return sp.expand(sp.numer(sp.together(relation)))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mu_max", r"\mu_{\mathrm{max}}"),
        ("S1", r"S_{\mathrm{1}}"),
        ("x_hat", r"\hat{x}"),
        ("der(S_in)", r"\dot{S}_{\mathrm{in}}"),
        ("der(tank.V, 2)", r"\mathrm{tank.}\ddot{V}"),
        ("der(x, 3)", "x^{(3)}"),
        ("μ", r"\mu"),
        ("feed_rate", r"\textnormal{feed\_rate}"),
        ("50%", r"\textnormal{50\%}"),
        ("∂x/∂y", r"\frac{\partialx}{\partialy}"),
    ],
)
def test_names(name, expected):
    assert tex(symbol_named(name)) == expected


def test_terminating_rationals_are_decimals():
    assert tex(sp.Rational(13, 1000) * x - sp.Rational(1, 3)) == r"0.013\,x-\frac{1}{3}"
    assert tex(sp.Rational(65, 10**8)) == r"6.5\times10^{-7}"
    assert tex(sp.Integer(1287 * 10**9)) == r"1.287\times10^{12}"
    assert tex(sp.Integer(1234567891)) == "1234567891"
    assert [number_text(v) for v in (-0.0, 123456.0, -2.5e-9)] == ["0", "123500", "−2.5×10⁻⁹"]


def test_own_latex_takes_dots_and_powers():
    assert tex(der(x) ** 2, x=r"\xi_{1}") == r"\dot{{\xi}}_{{1}}^{2}"
    assert tex(x**2, x="z^*") == "(z^{{*}})^{2}"


@pytest.mark.parametrize(
    "latex", [r"\input{secret}", r"\def\x{}", "a}", "{a", "a$b", "a%", "a_", "^^5c", r"a\\b", "a&b"]
)
def test_latex_that_is_not_mathematics_is_ignored(latex):
    assert tex(x, x=latex) == "x"


@given(
    st.text(min_size=1, max_size=12).filter(str.isprintable), st.text(r"ab1_^{}'<&\ ", max_size=8)
)
def test_any_name_gives_well_formed_mathml(name, latex):
    root = ElementTree.fromstring(
        f"<math>{Printer({name: latex}).box(symbol_named(name)).mathml}</math>"
    )
    assert all(element.tag.startswith("m") for element in root.iter())


@given(st.integers(0, 10**6), st.sampled_from([12, 20, 45]))
def test_broken_lines_still_say_the_same(seed, width):
    expression = random_expression(random.Random(seed), LETTERS, 3)
    (pieces,) = statements(Formula(y, expression), Printer(), width - 2)
    found = lines(pieces, width)
    shown = read_back("".join(line.tex for line in found).split("=")[1])
    point = dict(zip(LETTERS, (0.3, -1.7, 2.2, 0.9, -0.4), strict=True))
    assert float(shown.subs(point)) == pytest.approx(float(expression.subs(point)), rel=1e-9)
    assert all(line.width <= width for line in found)


def test_a_long_polynomial_is_grouped_without_change():
    polynomial = large_polynomial()
    assert len(polynomial.args) == 180
    assert len(grouped(polynomial).args) < 20
    assert sp.expand(grouped(polynomial).doit() - polynomial) == 0


def test_a_grouped_polynomial_reads_back():
    polynomial = sp.expand((a * x - 2 * b * y + c - 1) ** 3 * (x - y) - a * b * c)
    (pieces,) = statements(Formula(y, polynomial), Printer(), 20)
    assert sp.expand(read_back("".join(p.box.tex for p in pieces).split("=")[1])) == polynomial


def test_a_sparse_matrix_lists_its_entries():
    found = statements(Formula(a, sp.ImmutableMatrix(sp.diag(*[x] * 9))), Printer(), 45)
    texts = ["".join(piece.box.tex for piece in statement) for statement in found]
    assert len(texts) == 10 and "_{9,9} = x" in re.sub(" +", " ", texts[8]) and "zero" in texts[9]


def hostile_model():
    model = Model(" ".join(HOSTILE_NAMES), description=" ".join(HOSTILE_NAMES), time_unit="h")
    for name in (*HOSTILE_NAMES, "W" * 120, "k1", "k_1"):
        variable = model.variable(
            name, 1, description=name * 3, latex=name if "{" in name else None
        )
        model.equation(der(variable), -(variable**2) / (1 + variable))
    return model


@pytest.fixture(scope="module")
def hard_derivation():
    generator = random.Random(1)
    names = [symbol_named(n) for n in ("mu_max", "kLa", "tank.S_in", "der(W_MM)", "Omega", "f")]
    values = [random_expression(generator, names, 4) for _ in range(6)]
    N = sp.MatrixSymbol("N", 2, 2)
    values += [
        large_polynomial(),
        sp.Piecewise((values[0], (x > values[1]) & (y < 1)), (sp.exp(values[2]), True)),
        sp.Integral(sp.Abs(values[3]) ** values[4], (t, 0, sp.oo)),
        sp.ImmutableMatrix(3, 14, lambda i, j: names[i] ** j / (1 + names[j % 6])),
        sp.ImmutableMatrix(60, 1, lambda i, _: x / (i + y)),
        N.T * sp.ImmutableMatrix([[values[5], 1], [0, 1]]) - 2 * N.I,
        sp.Integer(7) ** 200,
    ]
    wide = Table(tuple(f"column {i}" for i in range(14)), ((*range(12), 1e-9, values[0]),) * 30)
    steps = [
        Step(("Then ", values[0], "."), tuple(Formula(x, v, key="same") for v in values), wide)
    ]
    steps += [Step(name, (Formula(symbol_named(name), a, key=name),)) for name in HOSTILE_NAMES]
    return Derivation(
        title=HOSTILE_NAMES[4],
        steps=tuple(steps),
        assumptions=(Assumption("[a divisor]", Formula(values[1], sp.S.Zero, "!=")),),
        checks=(Check("a residual", False),),
        citations=(Citation("a b}", ("Ré & Co",), 2020, "50% of {it}", "J_1"),),
    )


@pytest.fixture(scope="module")
def hard_report(hard_derivation, tmp_path_factory):
    blocks = [
        Section(n, [Notice(n, "bad", n), Bullets([n]), Table((n,), ((n,),), n)], n)
        for n in HOSTILE_NAMES
    ]
    document = Document(
        HOSTILE_NAMES[0], [hostile_model(), hard_derivation, *blocks], HOSTILE_NAMES[5]
    )
    return document.write(tmp_path_factory.mktemp("hard"), latex=True)


def test_a_hard_document_fits_the_page(hard_report):
    source = hard_report.with_suffix(".tex").read_text()
    assert source.isascii() and r"\input" not in source
    check_latex(hard_report.with_suffix(".tex"))


def test_a_hard_document_fits_the_screen_and_names_stay_text(hard_report):
    view = check_html(hard_report)
    assert view["formulas"] > 100
    assert all(name in view["text"] for name in HOSTILE_NAMES)


@pytest.mark.parametrize(("options", "width"), [("10pt", 34.5), ("twocolumn", 22.9)])
def test_a_fragment_fits_the_author_s_column(hard_derivation, tmp_path, options, width):
    to_latex(hard_derivation, width=width).write(tmp_path / "part.tex")
    assert (tmp_path / "part.bib").read_text().startswith("@article{a-b,")
    check_fragment(tmp_path / "part.tex", options)


def test_a_fragment_has_labels_and_the_author_s_names():
    fragment = to_latex(jacobians(load("hill")), names={"X_acid": r"\beta"}, label="jac")
    assert r"\label{eq:jac:A}" in fragment.text and r"\beta" in fragment.text
    assert "acid" not in fragment.text and r"\documentclass" not in fragment.text


def test_names_that_look_alike_are_told_apart():
    text = to_latex(hostile_model()).text
    assert r"\mathrm{k1}" in text and r"k\_1" in text


def test_what_cannot_be_shown_is_refused():
    with pytest.raises(InputError, match="cannot show a dict"):
        Document("", [{}]).to_html()
    with pytest.raises(InputError, match="one cell a column"):
        Document("", [Table(("a", "b"), ((1,),))]).to_html()
    with pytest.raises(InputError, match="at least 20"):
        to_latex(load("hill"), width=8)
