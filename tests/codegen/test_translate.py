import math

import casadi as ca
import pytest
import sympy as sp

import symobs
from symobs.codegen.translate import FUNCTIONS, Translator, to_casadi
from symobs.model.calculus import differentiate

x, y = sp.symbols("x y", real=True)
TWO_ARGUMENTS = (sp.atan2, sp.Max, sp.Min)


def evaluate(expression, at, **options):
    """Return the value, and the slope by CasADi's forward, reverse and second-order modes."""
    symbol = ca.SX.sym("x")
    value = Translator({x: symbol}, **options)(expression)
    slopes = [ca.jtimes(value, symbol, ca.SX(1)), ca.gradient(value, symbol)]
    results = ca.Function("f", [symbol], [value, *slopes, ca.hessian(value, symbol)[0]])(at)
    return [float(result) for result in results]


CASES = [
    *(f(x, 1 - x**2) if f in TWO_ARGUMENTS else f(x + int(f is sp.acosh)) for f in FUNCTIONS),
    x**x,
    2**x / sp.sqrt(x) * sp.pi,
    sp.Mod(-7 * x, 2),
    sp.frac(7 * x),
    sp.Abs(sp.log(x)),
    sp.Piecewise((sp.Min(x, 1), (x > 0) & ~sp.Eq(x, 1)), (0, True)),
]


@pytest.mark.parametrize("expression", CASES, ids=str)
@pytest.mark.parametrize("at", [0.3, 0.8])
def test_values_and_slopes(expression, at):
    def exact(point):
        return float(expression.subs(x, sp.Float(point, 30)))

    slope = (exact(at + 1e-6) - exact(at - 1e-6)) / 2e-6
    assert evaluate(expression, at)[:3] == pytest.approx([exact(at), slope, slope], abs=1e-7)
    assert evaluate(differentiate(expression, x), at)[0] == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize(
    ("expression", "slope"),
    [
        (sp.Abs(x), 0),
        (sp.Max(x, 0), 0.5),
        (sp.Min(x, 0), 0.5),
        (sp.Heaviside(x), 0),
        (sp.sign(x), 0),
    ],
)
def test_sympy_and_casadi_follow_one_rule_at_a_kink(expression, slope):
    assert evaluate(expression, 0)[1] == slope
    assert evaluate(differentiate(expression, x), 0)[0] == slope


@pytest.mark.parametrize("inner", [sp.sqrt(x), sp.log(x), 1 / (1 + x), x**1.5, sp.exp(-900 * x)])
def test_a_branch_not_taken_spoils_nothing(inner):
    assert evaluate(sp.Piecewise((x * inner, x > 0), (2 * x, True)), -1) == [-2, 2, 2, 0]


def test_the_root_of_a_positive_variable_survives_rounding_but_keeps_nan():
    assert evaluate(sp.sqrt(x), -1e-18, non_negative={x}) == [0, 0, 0, 0]
    assert math.isnan(evaluate(sp.sqrt(x), math.nan, non_negative={x})[0])
    assert math.isnan(evaluate(sp.sqrt(x), -1)[0])


def test_max_does_not_hide_nan():
    assert math.isnan(evaluate(sp.Max(x, 0), math.nan)[0])


def test_a_matrix_keeps_its_shape():
    result = to_casadi(sp.Matrix([[x, 2 * x, 0], [y, 1, x * y]]), {x: 2, y: 3})
    assert ca.evalf(result).full().tolist() == [[2, 4, 0], [3, 1, 6]]


@pytest.mark.parametrize("function", [sp.gamma, sp.Function("mine")])
def test_an_unknown_function_is_refused(function):
    with pytest.raises(symobs.InputError, match=f"cannot generate code for {function.__name__}"):
        to_casadi(function(x), {x: 1})
