from fractions import Fraction
from math import factorial

import pytest
import sympy as sp
from flint import fmpz
from hypothesis import given
from hypothesis import strategies as st

import symobs
from symobs import Model, der, t
from symobs.algebra.series import series_solution
from symobs.algebra.series_field import large_prime, rational_power, residue, small_fraction
from symobs.structure.build import system_of

x, y, a = sp.symbols("x y a", real=True)
half, third = sp.Rational(1, 2), sp.Rational(1, 3)


def free_model():
    model = Model()
    model.variable("x"), model.variable("y"), model.parameter("a")
    model.equation(der(x), model.input("u") * y)
    model.equation(der(y), x**2 + t)
    return model


def solution_with(expression):
    """Return a solution of a model whose variable v equals the expression."""
    model = free_model()
    model.equation(model.variable("v"), expression)
    return series_solution(system_of(model), 5), model["v"]


@pytest.mark.parametrize("index", range(3))
def test_the_primes_have_the_structure_that_roots_and_angles_need(index):
    p = large_prime(index)
    assert all(fmpz(n).is_prime() for n in (p, (p - 1) // 2, (p + 1) // 840))
    assert all(rational_power(n, Fraction(1, 2), p) ** 2 % p == n for n in (2, 3, 5, 7))


@given(st.fractions(min_value=-1000, max_value=1000, max_denominator=1000))
def test_a_small_fraction_is_recovered_from_its_residue(number):
    assert small_fraction(residue(number, large_prime()), large_prime()) == number


def test_exponential_decay_has_its_taylor_coefficients():
    model = Model()
    model.equation(der(model.variable("x")), -model.parameter("k", 0.3) * x)
    system = system_of(model)
    solution = series_solution(system, 8, values=system.known_values)
    terms = [residue(Fraction(-3, 10) ** k / factorial(k), solution.prime) for k in range(8)]
    assert solution.series(x) == type(solution.series(x))(terms, solution.prime) * solution.value(x)


@pytest.mark.parametrize("name", symobs.library())
def test_the_series_satisfy_each_library_models_own_equations(name):
    system = system_of(symobs.load(name))
    solution = series_solution(system, 6, values=system.known_values)
    assert all(solution.vanishes(equation.residual) for equation in system.equations)
    assert not any(solution.vanishes(rate) for rate in system.rates)


IDENTITIES = [
    sp.sin(x) ** 2 + sp.cos(x) ** 2 - 1,
    sp.sin(x + y) - sp.sin(x) * sp.cos(y) - sp.cos(x) * sp.sin(y),
    sp.cos(x) - 2 * sp.cos(x / 2) ** 2 + 1,
    sp.sin(x) + sp.sin(x + 2 * sp.pi / 3) + sp.sin(x + 4 * sp.pi / 3),
    sp.tan(2 * x) * (1 - sp.tan(x) ** 2) - 2 * sp.tan(x),
    sp.atan(x) + sp.atan(y) - sp.atan((x + y) / (1 - x * y)),
    sp.cosh(x) ** 2 - sp.sinh(x) ** 2 - 1,
    (sp.exp(x / 2) + 1) ** 2 - sp.exp(x) - 2 * sp.exp(x / 2) - 1,
    sp.exp(x / (1 + x)) * (sp.exp(1 / (1 + x)) + 1) - sp.E - sp.exp(x / (1 + x)),
    sp.log(6 * x * y**2) - sp.log(2 * x) - sp.log(y / 3) - sp.log(9 * y),
    sp.log(10**x * y) - x * sp.log(10) - sp.log(y),
    x ** (a + 1) - x * x**a,
    (x * y) ** a - x**a * y**a,
    10 ** (sp.Rational(19, 4) - x) * 10**x - 10 ** sp.Rational(19, 4),
    sp.sqrt(x * y) - sp.sqrt(x) * sp.sqrt(y),
    (x**third + x**half) ** 2 - x ** (2 * third) - 2 * x ** (half + third) - x,
    (sp.sqrt(11) + sp.sqrt(13) * x) ** 2 - 11 - 2 * sp.sqrt(143) * x - 13 * x**2,
    sp.erf(x - y) + sp.erfc(x - y) - 1,
]


@pytest.mark.parametrize("identity", IDENTITIES, ids=str)
def test_identities_among_functions_hold(identity):
    solution, v = solution_with(identity)
    assert solution.vanishes(v)


@pytest.mark.parametrize(
    "expression",
    [sp.exp(x) - sp.exp(y), sp.exp(x**2) - sp.exp(2 * x), sp.log(x + y) - sp.log(x) - sp.log(y)],
    ids=str,
)
def test_independent_functions_stay_independent(expression):
    solution, v = solution_with(expression)
    assert not solution.vanishes(der(v))


@pytest.mark.parametrize(
    "function",
    [sp.exp, sp.log, sp.sqrt, sp.sin, sp.cos, sp.tanh, sp.asin, sp.acos, sp.atan, sp.erf, sp.asinh],
)
def test_each_function_obeys_sympys_derivative(function):
    solution, v = solution_with(function(x))
    assert solution.vanishes(der(v) - function(x).diff(x) * der(x))


@pytest.mark.parametrize(
    "residuals",
    [
        lambda z, w: (z**5 + z - x, w**5 + w * z - y),
        lambda z, w: (z * sp.exp(z) - sp.sin(x) - x, w + sp.log(w) - sp.exp(y)),
        lambda z, w: (z**3 + w**2 * z - x**2, w**3 + z**2 * w + z - x**3),
        lambda z, w: (sp.sqrt(x - z) - 3 * sp.sqrt(z - y) - sp.sqrt(z), w**3 + w - z),
        lambda z, w: (sp.sin(z) + sp.cos(2 * z) - sp.sin(x), w**3 + w - z),
        # A four-bar linkage.
        lambda z, w: (
            sp.cos(x) + 3 * sp.cos(z) - 2 * sp.cos(w) - 3,
            sp.sin(x) + 3 * sp.sin(z) - 2 * sp.sin(w),
        ),
        lambda z, w: (sp.exp(z) + sp.exp(3 * z) - sp.exp(x), w**3 + w - z),
    ],
)
def test_implicit_blocks_are_solved_exactly(residuals):
    model = free_model()
    equations = residuals(model.variable("z", guess=1), model.variable("w", guess=1))
    for residual in equations:
        model.equation(residual)
    system = system_of(model)
    assert system.implicit_blocks
    for seed in range(3):
        solution = series_solution(system, 6, seed=seed)
        assert all(map(solution.vanishes, equations))
        assert not solution.vanishes(der(model["z"]))


def test_a_long_chain_of_square_roots_finds_its_point():
    model = Model()
    levels = [model.variable(f"h{i}") for i in range(25)]
    flows = [0, *(sp.sqrt(up - down) for up, down in zip(levels, [*levels[1:], 0], strict=True))]
    for index, level in enumerate(levels):
        model.equation(der(level), flows[index] - flows[index + 1])
    solution = series_solution(system_of(model), 4)
    assert solution.vanishes(der(levels[0]) ** 2 - levels[0] + levels[1])


def test_a_pole_in_one_question_does_not_spoil_the_next():
    solution, v = solution_with(x * y)
    with pytest.raises(ZeroDivisionError):
        solution.value(1 / (v - x * y))
    assert solution.vanishes(der(v) - der(x * y))
