"""The linear form, the split into subsystems, and the Gramians."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import symobs
from support.observed_plants import cooled_reactor, nitrification, pushed_spring
from support.rendering import check_fragment
from symobs import InputError, Model, der, t
from symobs.analysis.observers.transition import solves, transition_matrix
from symobs.analysis.observers.twisting_gains import TwistingGains, twisting_gains

T0 = sp.Symbol("t_0", real=True)


def kinds(model, **options):
    return [(p.method, set(p.estimates)) for p in symobs.subsystems(model, **options).parts]


@pytest.mark.parametrize("make", [nitrification, cooled_reactor, pushed_spring])
def test_the_linear_form_holds_along_a_simulated_run(make):
    model = make()
    form = symobs.linear_form(model)
    run = symobs.simulate(model, times=[0, 0.999, 1, 1.001], rtol=1e-12)
    parameters = {"Y_A": 0.15, "Y_N": 0.041, "heat": 209, "cooling": 2.09}
    point = parameters | {name: values[2] for name, values in run.values.items()}

    def numbers(matrix):
        matrix = matrix.xreplace(form.laws)
        return np.array(matrix.xreplace({s: point[s.name] for s in matrix.free_symbols}), float)

    X = np.array([run[x.name] for x in form.states])
    moving = [x.name != "NO2_in" for x in form.states]
    rates = numbers(form.A) @ X[:, 2] + numbers(form.b)[:, 0]
    assert rates[moving] == pytest.approx(((X[:, 3] - X[:, 1]) / 0.002)[moving], rel=1e-4, abs=1e-8)
    readings = numbers(form.C) @ X[:, 2] + numbers(form.d)[:, 0]
    assert readings == pytest.approx([point[name] for name in form.outputs])
    assert not form.A.free_symbols & {x for x in form.states if x.name not in form.outputs}


def test_a_missing_sensor_is_named():
    with pytest.raises(InputError, match="S_bvs"):
        symobs.linear_form(symobs.load("hill"))
    assert symobs.linear_form(symobs.load("hill"), measure=["S_bvs", "S_vfa"]).checks[0].passed


def test_a_process_in_none_of_the_papers_splits_into_all_three_kinds():
    assert kinds(nitrification()) == [
        ("asymptotic", {"NOB"}),
        ("gramian", {"NH4", "AOB", "NH4_in"}),
        ("super-twisting", {"NO2", "NO2_in"}),
    ]
    assert symobs.subsystems(nitrification()).checks[0].passed


def test_the_split_follows_what_is_known():
    am2 = symobs.load("am2")
    assert ("asymptotic", {"x1"}) in kinds(am2.variant(known=["sigma1"]))
    assert kinds(am2, measure=["y1"]) == [("gramian", {"s1", "x1", "sigma1"})]
    assert symobs.subsystems(am2, measure=["y1"]).unreached == ("s2", "x2", "sigma2")
    swapped = am2.variant(values={"sigma2": 80}, noise={"sigma1": 1, "sigma2": 0})
    assert kinds(swapped)[1:] == [
        ("gramian", {"s2", "x1", "sigma2"}),
        ("super-twisting", {"s1", "sigma1"}),
    ]


def test_two_constants_that_only_add_up_are_not_called_observable():
    model = Model()
    x, D = model.variable("x", 1), model.input("D", 1)
    model.equation(der(x), D * (model.unknown_input("v") + 2 * model.unknown_input("w") - x))
    model.output("x")
    with pytest.raises(InputError, match="no sensor sees a linear subsystem"):
        symobs.gramians(model)
    assert symobs.subsystems(model).unreached == ("v", "w")


def test_the_transition_matrix_of_am2_matches_numerical_integration():
    result = symobs.gramians(symobs.load("am2"))
    assert [check.passed for check in result.checks] == [True, True]
    signals = {sp.Function("u"): sp.Lambda(t, sp.S.Half), sp.Function("mu1"): sp.Lambda(t, t / 3)}
    closed = result.transition
    for function, value in signals.items():
        closed = closed.replace(function, value)

    def rates(time, flat):
        return (
            [[0, -time / 3, 0.5 - time / 3], [0, -0.5, 0], [0, 0, 0]] @ flat.reshape(3, 3)
        ).ravel()

    expected = solve_ivp(rates, (1, 3), np.eye(3).ravel(), rtol=1e-11, atol=1e-12).y[:, -1]
    assert np.array(closed.subs({T0: 1, t: 3}).doit(), float).ravel() == pytest.approx(expected)


@settings(max_examples=8)
@given(st.lists(st.integers(-2, 2), min_size=6, max_size=6), st.permutations(range(3)))
def test_a_constant_triangular_matrix_gives_its_exponential(entries, order):
    A = np.zeros((3, 3), int)
    A[np.triu_indices(3)] = entries
    A = A[order][:, order]
    Phi = transition_matrix(sp.ImmutableMatrix(A), T0, sp.Dummy, {})
    assert np.array(Phi.subs({T0: 0.5, t: 1.2}), float) == pytest.approx(expm(0.7 * A))


def test_nested_quadratures_solve_a_chain_and_the_check_can_fail():
    f, g = sp.Function("f")(t), sp.Function("g")(t)
    A = sp.ImmutableMatrix([[-f, g, 1], [0, -g, f], [0, 0, f * g]])
    Phi = transition_matrix(A, T0, sp.Dummy, {})
    assert solves(A, Phi, T0)
    assert not solves(A.T, Phi, T0)
    assert not solves(A, 2 * Phi, T0)


def test_an_oscillator_has_no_closed_form_and_says_so():
    model = Model()
    y, x, v = (model.variable(name, 1) for name in "yxv")
    model.equation(der(y), x)
    model.equation(der(x), v)
    model.equation(der(v), -model.input("k", 1) * x)
    model.output("y")
    result = symobs.gramians(model)
    assert result.transition is None
    assert "no closed form" in str(result)


def least_eigenvalue(gains, L):
    """Of the matrix Q of the proof, written from k1 and k2, over both extremes of alpha."""
    P = np.array([[gains.rho1, -1], [-1, gains.rho2]])
    flows = (np.array([[-gains.k1, 1], [-gains.k2 - s * 2 * L / gains.m1**2, 0]]) for s in (-1, 1))
    return min(np.linalg.eigvalsh(-(P @ M + M.T @ P) / 2)[0] for M in flows)


def test_the_printed_gains_follow_from_the_printed_choices():
    gains = twisting_gains(500, 1, {"m1": 15, "rho1": 2, "rho2": 2, "l2": 2})
    assert (gains.l1, gains.k1, gains.k2) == pytest.approx((26.62, 18.41, 10.21), abs=0.005)
    assert least_eigenvalue(gains, 500) == pytest.approx(0.105, abs=0.001)


@given(st.floats(-3, 3), st.floats(-1, 1))
def test_default_gains_are_proven_and_the_certified_limit_is_reached(log_L, log_m1):
    L = 10**log_L
    gains = twisting_gains(L, 1, {"m1": 10**log_m1 * L**0.5})
    assert least_eigenvalue(gains, L) > 0
    assert gains.certified > L
    nearly = 0.999 * gains.certified
    rho2 = 2 * gains.k1 * gains.k2 / (2 * nearly / gains.m1**2) ** 2
    best = TwistingGains(**vars(gains) | {"rho2": rho2, "rho1": gains.k2 * rho2 - gains.k1})
    assert least_eigenvalue(best, nearly) > 0


@pytest.mark.parametrize("command", ["invariants", "linear-form", "subsystems", "gramians"])
def test_each_command_prints_its_derivation_and_writes_latex(cli, tmp_path, command):
    outcome = cli(command, "am2", "--latex", tmp_path / "part.tex")
    assert outcome.status == 0
    assert "Check passed" in outcome.out
    assert "\\begin{" in (tmp_path / "part.tex").read_text("utf-8")
    if command == "gramians":
        check_fragment(tmp_path / "part.tex")


def test_a_command_that_does_not_apply_exits_with_2(cli):
    outcome = cli("gramians", "am2", "--output", "y3")
    assert (outcome.status, "Choose y1" in outcome.err) == (2, True)
