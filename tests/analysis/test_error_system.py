import json

import control
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import symobs
from support.processes import ethanol, jacketed_reactor, nitrifier
from support.rendering import HOSTILE_NAMES
from symobs import InputError, Model, der, t
from symobs.analysis.tidying import factored, is_zero


@pytest.fixture(scope="module")
def hill():
    return symobs.error_system(symobs.load("hill"))


def test_hill_has_the_published_equilibria_and_conditions(hill):
    names = "S_bvs X_acid A_f b k_1 k_2 K_d K_s mu_m F_feed V"
    x1, x3, A_f, b, k_1, k_2, K_d, K_s, mu_m, F, V = map(hill.model.__getitem__, names.split())
    u, c = F / V, k_2 + A_f * k_1
    a, m = K_d + u / b, mu_m * x1 / (K_s + x1)
    G = mu_m * c * K_s * x3 / (A_f * (K_s + x1) ** 2)
    origin, second = hill.equilibria
    assert set(origin.errors.values()) == {0}
    assert (origin.washed_out, second.washed_out) == ((), ("X_acid",))
    bracket = mu_m * u * x1 / a - G * (K_s + x1) - u * (K_s + x1)
    assert (
        sp.cancel(second.errors[sp.Symbol("e_A", real=True)] - A_f * a * bracket / (u * (mu_m - a)))
        == 0
    )
    margins = {condition.name: condition.margin for condition in hill.conditions}
    assert margins.keys() == {"trace", "determinant"}
    assert sp.cancel(margins["trace"] - (a + u + G - m)) == 0
    assert sp.cancel(margins["determinant"] - (u * (a - m) + a * G)) == 0
    assert hill.verdict == "conditional"
    assert [name for name, fate in hill.fates.items() if fate == "decays"] == ["S_vfa", "X_meth"]
    assert all(check.passed for check in hill.checks)


@pytest.mark.parametrize(
    ("feed", "expected"),
    [(30, (-0.24532, -0.01624)), (40, (-0.31868, -0.04245)), (50, (-0.40352, -0.05718))],
)
def test_hill_eigenvalues(hill, feed, expected):
    study = symobs.error_study(hill, at={"S_vs_in": feed})
    assert study.eigenvalues == pytest.approx(expected, abs=1e-5)


def test_the_second_equilibrium_is_a_plant_with_the_same_gas_flow(hill):
    study = symobs.error_study(hill)
    rest = study.equilibria[1]
    assert rest.eigenvalues == pytest.approx([-0.22, 0.01679], abs=1e-5)
    assert rest.quantities["X_acid"] == 0
    twin = hill.model.variant(values={**rest.quantities, "S_vs_in": 4 * rest.quantities["S_bvs"]})
    gas = symobs.simulate(twin, 50)["F_meth"]
    assert gas == pytest.approx(study.steady_state["F_meth"], rel=1e-7)


def test_runs_diverge_about_as_often_as_they_are_drawn_with_no_biomass(hill):
    found = symobs.error_study(hill).trajectories([0.6], runs=200, until=300)
    # 200 * Phi(-1 / 0.6) is 9.6, with a binomial 95 % range of 4 to 16.
    assert 4 <= found.diverged[0.6] <= 16


def test_the_diagram_is_stable_where_both_conditions_hold(hill):
    study = symobs.error_study(hill)
    diagram = study.diagram({"S_bvs": (0.1, 8), "X_acid": (0.01, 1)}, at={"F_feed": 1})
    kinds = set()
    for i, j in np.random.default_rng(0).integers(80, size=(12, 2)):
        point = {"S_bvs": diagram.x[j], "X_acid": diagram.y[i], "F_feed": 1}
        point = {hill.model[name]: value for name, value in point.items()}
        holds = tuple(study.evaluate(c.margin.subs(point)) > 0 for c in hill.conditions)
        assert all(holds) == (diagram.growth[i, j] < 0)
        kinds.add(holds)
    assert {(True, True), (False, True)} <= kinds


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_new_process_has_the_zeros_that_python_control_finds(order):
    model = nitrifier(order=order)
    errors = symobs.error_system(model)
    study = symobs.error_study(errors)
    plant = symobs.linearize(model, study.steady_state)
    zeros = control.ss(plant.A, plant.Bw, plant.C, plant.Dw).zeros()
    # The error of the second population was dropped, and decays at its loss rate.
    assert errors.fates["N"] == "decays"
    assert np.sort([*study.eigenvalues, -0.3]) == pytest.approx(np.sort(zeros), rel=1e-6)
    assert study.trajectories([0.1], runs=10).diverged == {0.1: 0}


def test_a_thermometer_observes_a_reactor_and_its_feed():
    errors = symobs.error_system(jacketed_reactor())
    assert (errors.verdict, set(errors.fates.values())) == ("observable", {"zero"})


def linear(A, B, C):
    model = Model()
    x = sp.Matrix([model.variable(f"x{i}", 1) for i in range(len(A))])
    rates = sp.Matrix(A) * x + sp.Matrix(B) * model.unknown_input("w", 1)
    for state, rate in zip(x, rates, strict=True):
        model.equation(der(state), rate)
    model.output("y", x.dot(C))
    return model


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_a_linear_model_is_judged_by_its_invariant_zeros(seed, size):
    draw = np.random.default_rng(seed)
    A, B, C = (draw.integers(-3, 4, shape) for shape in ((size, size), size, size))
    errors = symobs.error_system(linear(A.tolist(), B.tolist(), C.tolist()))
    s = sp.Symbol("s")
    pencil = sp.Matrix(np.block([[A, B[:, None]], [C, 0]])) - sp.diag(*[s] * size, 0)
    polynomial = sp.Poly(pencil.det(method="berkowitz"), s)
    if polynomial.is_zero:
        assert errors.verdict == "not detectable"
        return
    stable = all(sp.re(zero) < -1e-9 for zero in polynomial.sqf_part().nroots())
    assert (errors.verdict == "observable") == (polynomial.degree() == 0)
    assert (errors.verdict in ("observable", "detectable", "conditional")) == stable
    assert all(condition.holds is not None for condition in errors.conditions)
    if errors.rates:
        assert sp.rem(polynomial.as_expr(), errors.jacobian.charpoly(s).as_expr(), s) == 0


def chemostat(growth):
    model = Model()
    S, X = model.variable("S", 1, positive=True), model.variable("X", 1, positive=True)
    D, K = model.input("D", 0.1), model.parameter("K", 2)
    model.equation(der(X), (growth(S, K) - D) * X)
    model.equation(der(S), D * (5 - S) - 3 * growth(S, K) * X)
    return model


def test_inhibition_leaves_a_distant_solution_and_a_local_verdict():
    monod = symobs.error_system(chemostat(lambda S, K: S / (K + S)), measure=["X"])
    haldane = symobs.error_system(chemostat(lambda S, K: S / (K + S + S**2)), measure=["X"])
    assert (monod.verdict, monod.local) == ("observable", False)
    assert (haldane.verdict, haldane.local) == ("observable", True)
    assert "distant solution" in str(haldane)


def test_with_no_sensor_the_reaction_invariant_still_decays():
    errors = symobs.error_system(chemostat(lambda S, K: S / (K + S)))
    S, X = errors.errors["S"], errors.errors["X"]
    assert sp.cancel(errors.formula("combination e_A").rhs / (S + 3 * X)).is_number
    assert len(errors.rates) == 1


def test_an_unknown_input_with_no_sensor_is_not_detectable():
    errors = symobs.error_system(symobs.load("hill"), measure=[])
    assert errors.verdict == "not detectable"
    with pytest.raises(InputError, match="no reduced error system"):
        symobs.error_study(errors)


def test_an_implicit_equation_is_carried_along():
    model = Model()
    x, y, z = model.variable("x", 1), model.variable("y", 1), model.variable("z", guess=1)
    model.equation(der(x), model.unknown_input("w", 2) - x - z)
    model.equation(der(y), x - 2 * y + 3 * z)
    model.equation(z**3 + z, x + y)
    model.output("x")
    study = symobs.error_study(symobs.error_system(model))
    slope = 1 / (3 * study.steady_state["z"] ** 2 + 1)
    assert study.eigenvalues == pytest.approx([3 * slope - 2])


def test_names_stay_apart_and_stay_text():
    names = ("phi_1", "e_phi_1", *HOSTILE_NAMES[:3])
    errors = symobs.error_system(nitrifier(names))
    expected = symobs.error_study(symobs.error_system(nitrifier())).eigenvalues
    assert symobs.error_study(errors).eigenvalues == pytest.approx(expected)
    assert HOSTILE_NAMES[0] not in symobs.error_report(errors, runs=2).to_html()


def test_the_command(cli):
    result = json.loads(cli("error-system", "hill", "--at", "S_vs_in=40", "--json").out)
    assert result["equilibria"][1]["washed_out"] == ["X_acid"]
    assert np.array(result["eigenvalues"])[:, 0] == pytest.approx([-0.31868, -0.04245], abs=1e-5)
    text = cli("error-system", "hill").out
    assert "Check passed: Each eigenvalue is an invariant zero" in text
    refused = cli("error-system", "hill", "--at", "S_bvs=3")
    assert (refused.status, "inputs and parameters" in refused.err) == (2, True)


def test_tests_for_zero_and_factoring():
    x, y = sp.symbols("x y", real=True)
    assert is_zero(sp.sin(x) ** 2 + sp.cos(x) ** 2 - 1)
    assert not is_zero(sp.exp(-9000 / x))
    assert not is_zero(sp.Max(0, x - 100))
    expression = (x**2 - sp.exp(y) ** 3 * x) / (2 * x * y + 2 * x) + 1 / (y + 1)
    assert sp.simplify(factored(expression) - expression) == 0


def test_a_parameter_that_only_sets_a_scale_is_not_called_detectable():
    model = Model()
    S, X = model.variable("S", positive=True), model.variable("X", positive=True)
    growth = S * X / (model.parameter("K", known=False) + S)
    model.equation(der(X), growth)
    model.equation(der(S), -model.parameter("Y", known=False) * growth)
    assert symobs.error_system(model, measure=["X"]).verdict in ("not detectable", "undecided")


@pytest.mark.parametrize(("mean", "decays"), [(0.12, True), (0.02, False)])
def test_an_input_has_the_sign_of_its_signal_in_every_analysis(mean, decays):
    model = ethanol(mean + 0.05 * sp.sin(t / 4))
    assert (symobs.error_system(model).verdict == "detectable") == decays
    blind = model.variant(measure=[])
    tracer = blind.variable("tracer")
    blind.equation(der(tracer), -blind["D"] * tracer)
    assert ("tracer" in symobs.observability(blind).detectable) == decays
    assert symobs.eliminate(blind, "tracer").filter.stable == decays


@pytest.mark.parametrize(
    ("unknown", "verdict"), [(["Ks"], "observable"), (["Ks", "Y"], "not detectable")]
)
def test_the_rank_test_settles_what_the_rules_leave_open(unknown, verdict):
    # In Holmberg's batch reactor, biomass shows only the products Y*s and Y*Ks.
    model = Model()
    x, s = model.variable("x"), model.variable("s")
    top, Kd = (model.parameter(name, known=False) for name in ("top", "Kd"))
    Ks, Y = (model.parameter(name, 2, known=name not in unknown) for name in ("Ks", "Y"))
    model.equation(der(x), top * s * x / (Ks + s) - Kd * x)
    model.equation(der(s), -top * s * x / (Ks + s) / Y)
    model.output("y", x)
    errors = symobs.error_system(model)
    assert (errors.verdict, errors.fates["Kd"]) == (verdict, "zero")
