import pickle

import pytest
import sympy as sp
from hypothesis import assume, given
from hypothesis import strategies as st

from symobs import Model, der
from symobs.algebra import projections
from symobs.algebra.budget import Budget, run_within
from symobs.algebra.characteristic import Chain, Element
from symobs.algebra.differential import Jet, Polynomial, Quotient
from symobs.algebra.elimination_tasks import measured_relations
from symobs.algebra.first_order import as_filter, split_drive
from symobs.algebra.generic_solution import GenericSolution
from symobs.analysis.elimination.polynomial_form import PolynomialForm
from symobs.structure.build import system_of

X, Y, K, V = Jet("x"), Jet("y"), Jet("c1"), Jet("v")
x, y, k, v = map(Quotient, (X, Y, K, V))
small = st.integers(-3, 3)


@st.composite
def polynomials(draw, jets=(X, Y, K), most=4):
    total = Polynomial.of(0)
    for coefficient, factors in draw(
        st.lists(st.tuples(small, st.lists(st.sampled_from(jets), max_size=3)), max_size=most)
    ):
        term = Polynomial.of(coefficient)
        for jet in factors:
            term *= Polynomial.of(jet)
        total += term
    return total


nonzero = polynomials().filter(bool)


@given(polynomials(), polynomials())
def test_the_derivative_obeys_the_product_rule(f, g):
    assert (f * g).derivative == f.derivative * g + f * g.derivative
    assert pickle.loads(pickle.dumps(f)) == f  # noqa: S301


def test_factors_that_differ_only_in_large_coefficients():
    parts = [Polynomial.of(X) * 7 + Polynomial.of(Y) * large for large in (2**100, 3**80)]
    assert {f for f, _ in (parts[0] * parts[1]).factors()} == set(parts)


@given(nonzero, nonzero, polynomials())
def test_a_total_derivative_is_recovered(top, bottom, remainder):
    drive = Quotient(top, bottom).derivative + Quotient(remainder)
    split = split_drive(drive)
    assert not split.remainder - Quotient(remainder) and not split.drive - drive


def test_a_logarithm_is_a_potential_and_an_open_form_has_none():
    split = split_drive(k * (x + y).derivative / (x + y))
    assert [(c.top, f) for c, f in split.logarithms] == [(k.top, (x + y).top)]
    assert split_drive(x * y.derivative) is None
    assert split_drive(x.derivative**2) is None


@given(nonzero, nonzero, st.sampled_from([1, -1, -2, 2]))
def test_a_disguised_filter_is_recognised(top, bottom, power):
    z = Quotient(top, bottom) * v**power
    relation = (z.derivative + k * y * z - x).top
    (factor,) = (f for f, _ in relation.factors() if V.shifted() in f.degrees)
    found = as_filter(Element(factor, V.shifted()))
    assert found.power == power and not found.rate - k * y
    assert not found.residual.pseudo_remainder(factor, V.shifted())


def test_a_riccati_equation_is_no_filter():
    assert as_filter(Element((v.derivative + v**2 + x).top, V.shifted())) is None


@given(st.lists(small, min_size=3, max_size=4), st.lists(small, min_size=4, max_size=6))
def test_the_bezout_determinant_is_the_resultant(low, high):
    assume(low[-1] and high[-1])
    matrix = projections._bezout_matrix(low, high)
    s = sp.Symbol("s")
    resultant = sp.resultant(sp.Poly(low[::-1], s), sp.Poly(high[::-1], s))
    assert abs(sp.Matrix(matrix).det()) == abs(resultant)


@given(st.lists(st.integers(1, 4), min_size=6, max_size=6), st.booleans())
def test_projections_and_reduction_find_the_same_equation(c, measure_a_state):
    model = Model()
    a, b, u = model.variable("a"), model.variable("b"), model.input("u")
    model.equation(der(a), c[0] * a * b - c[1] * b**2 + u)
    model.equation(der(b), c[2] * a / (c[3] + b) - model.parameter("k") * b)
    model.output(*(("a",) if measure_a_state else ("y", c[4] * a + c[5] * b)))
    problem = PolynomialForm(system_of(model)).problem
    solution, (output,) = GenericSolution(problem.system, seed=1), problem.outputs
    chain = Chain(solution, problem.ranking([]))
    list(chain.grow())
    reduced = chain.reduced(chain.elements[output])
    (projected,) = projections.projected_relations(solution, [Jet(output, 2)])
    assert projected.polynomial in (reduced.polynomial, -reduced.polynomial)


def test_a_large_equation_is_left_to_projections():
    model = Model("cholera")
    S, I, W, R = map(model.variable, "SIWR")
    mu, bi, bw, a, gamma, xi, k = map(model.parameter, ["mu", "bi", "bw", "a", "gamma", "xi", "k"])
    model.equation(der(S), mu - bi * S * I - bw * S * W - mu * S + a * R)
    model.equation(der(I), bw * S * W + bi * S * I - (gamma + mu) * I)
    model.equation(der(W), xi * (I - W))
    model.equation(der(R), gamma * I - (mu + a) * R)
    model.output("y1", k * I)
    model.output("y2", S + I + R)
    problem = PolynomialForm(system_of(model)).problem
    found = [finding.element for finding in measured_relations(problem)]
    assert [element.leader.order for element in found] == [1, 3]
    assert all(GenericSolution(problem.system, seed=7).vanishes(e.polynomial) for e in found)


# Lazy maps stand in for tasks, because a worker cannot import this module.
def test_a_budget_ends_one_long_call_of_flint():
    slow = Polynomial.of(X) + Polynomial.of(Y) + Polynomial.of(K) + Polynomial.of(V) + 1
    outcome = run_within(Budget(0.5, 4000), map, pow, [slow], [300])
    assert outcome.exceeded == "the time limit of 0.5 s"


def test_a_budget_ends_a_run_that_fills_the_memory():
    base = Polynomial.of(X) + Polynomial.of(Y) + Polynomial.of(K) + 1
    outcome = run_within(Budget(60, 100), map, pow, [base, base], [2, 1500])
    assert outcome.exceeded == "the memory limit of 100 MB"
    assert outcome.results == [base**2]


def test_a_failure_in_the_worker_is_raised():
    with pytest.raises(ZeroDivisionError):
        run_within(Budget(60, 1000), map, divmod, [1], [0])
