import json

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import symobs
from support.observability_cases import model_of
from symobs import InputError, Model, der, observability, t

HILL_STATES = {"S_bvs", "S_vfa", "X_acid", "X_meth"}
x, y, z, a, b, u, w = sp.symbols("x y z a b u w", real=True)


def build(rates, outputs, *, unknown=(), known=None, algebraic=None):
    """Return a model in which u is a known input and w an unknown one, wherever they appear."""
    model = Model()
    equations = {der(state): sp.S(rate) for state, rate in rates.items()}
    equations |= {symbol: sp.S(value) for symbol, value in (algebraic or {}).items()}
    used = sp.Tuple(*equations.values(), *outputs).free_symbols
    for symbol in (*rates, *(algebraic or ())):
        model.variable(symbol.name)
    for symbol in unknown:
        model.parameter(symbol.name, known=False)
    for symbol, value in (known or {}).items():
        model.parameter(symbol.name, value)
    if u in used:
        model.input("u")
    if w in used:
        model.unknown_input("w")
    for lhs, rhs in equations.items():
        model.equation(lhs, rhs)
    for index, expression in enumerate(outputs):
        model.output(f"y{index}", expression)
    return model


def hidden(*arguments, **options):
    return set(observability(build(*arguments, **options)).unobservable)


def test_every_benchmark_case(shared):
    cases = json.loads(shared("cases/observability.json").read_text(encoding="utf-8"))
    for case in cases:
        result = observability(model_of(case))
        assert set(result.unobservable) == set(case["unobservable"]), case["name"]
        everything = {*case["states"], *case["parameters"], *case["unknown_inputs"]}
        assert {*result.observable, *result.unobservable} == everything
        assert result.error_probability < 1e-20


def test_hill_needs_a_constant_feed():
    model = symobs.load("hill")
    arbitrary, constant = observability(model), observability(model, unknown_inputs="constant")
    assert not constant.unobservable
    assert HILL_STATES | {"S_vs_in"} <= set(arbitrary.unobservable)
    assert "S_vs_in is arbitrary" in str(arbitrary) and "S_vs_in is constant" in str(constant)


def test_only_the_product_of_share_and_strength_is_seen():
    model = symobs.load("hill").variant(unknown=["B_0"])
    result = observability(model, unknown_inputs="constant")
    assert set(result.unobservable) == {"B_0", "S_vs_in"}
    assert result.combinations == (model["B_0"] * model["S_vs_in"],)
    assert result.scalings == ({"B_0": 1, "S_vs_in": -1},)
    assert result.reasons["B_0"] == "Only the product B_0*S_vs_in is seen."


def test_full_adm1():
    result = observability(symobs.load("adm1"))
    # The inerts act on nothing, and the strong ions only through their difference.
    assert set(result.unobservable) == set(result.detectable) == {"S_I", "X_I", "S_cat", "S_an"}
    assert "branch" in str(result)


@given(st.lists(st.sampled_from([0, 0, 0, 1, -1, 2]), min_size=28, max_size=28), st.booleans())
def test_linear_models_agree_with_the_geometric_theory(entries, driven):
    matrix = sp.Matrix(7, 4, entries)
    A, B, C = matrix[:4, :], matrix[4, :].T * int(driven), matrix[5:, :]
    # The largest subspace inside which an input can keep the state, with the outputs at zero.
    seen = C
    for _ in range(4):
        free_of_input = [v.T * seen for v in (seen * B).T.nullspace()]
        seen = sp.Matrix.vstack(C, *(row * A for row in free_of_input))
    states = sp.Matrix(sp.symbols("x:4", real=True))
    expected = {s.name for i, s in enumerate(states) if any(v[i] for v in seen.nullspace())}
    rates = dict(zip(states, A * states + B * w, strict=True))
    assert hidden(rates, list(C * states)) - {"w"} == expected


@given(
    st.lists(
        st.sampled_from([0, 1, x, y, z, x * y, a * z, a * x, y**2, 1 / (1 + z)]),
        min_size=7,
        max_size=7,
    )
)
def test_rational_models_agree_with_symbolic_lie_derivatives(terms):
    rates = {x: terms[0] - terms[1], y: terms[2] + terms[3], z: terms[4] - 2 * terms[5]}
    rows, derivative = [], x + terms[6]
    for _ in range(4):
        rows.append([derivative.diff(s) for s in (x, y, z, a)])
        derivative = sum(
            slope * rate for slope, rate in zip(rows[-1], rates.values(), strict=False)
        )
    kernel = (
        sp.Matrix(rows).xreplace({x: sp.S(101), y: sp.S(37), z: sp.S(53), a: sp.S(211)}).nullspace()
    )
    expected = {s.name for i, s in enumerate((x, y, z, a)) if any(v[i] for v in kernel)}
    assert hidden(rates, [x + terms[6]], unknown=[a]) == expected


def test_an_arbitrary_input_is_not_a_polynomial_of_high_degree():
    model = build({x: -x + y + w, y: x - y}, [x])
    assert set(observability(model).unobservable) == {"y", "w"}
    for kind in ("constant", 1, "7", {"w": 3}):
        assert not observability(model, unknown_inputs=kind).unobservable


def test_an_input_behind_a_long_chain_is_found():
    states = sp.symbols("x:12", real=True)
    rates = dict(zip(states, [*states[1:], w], strict=True))
    result = observability(build(rates, [states[0], 2 * states[0], 3 * states[0]]))
    assert not result.unobservable
    assert "order 12" in result.reasons["w"]


def test_the_equations_may_need_an_unknown_inputs_derivative():
    model = build({x: -x + w}, [x])
    model.equation(model.variable("slope"), der(w, 2))
    assert not observability(model).unobservable
    assert "needs no sensor" in observability(model, unknown_inputs=1).reasons["slope"]


def test_known_parameters_count_at_their_exact_values():
    rates = {x: -a * x, y: -b * y}
    assert hidden(rates, [x + y], known={a: 0.1 + 0.2, b: 0.3}) == {"x", "y"}
    assert not hidden(rates, [x + y], known={a: 0.3, b: 0.3000001})
    assert not hidden(rates, [x + y], known={a: None, b: None})


def test_some_parameters_need_a_varying_input():
    model = build({x: a * u + b}, [x], unknown=[a, b])
    assert not observability(model).unobservable
    assert set(observability(model, known_inputs="constant").unobservable) == {"a", "b"}


@pytest.mark.parametrize(
    ("reading", "expected"),
    [
        (sp.sin(a * t) ** 2 + sp.cos(a * t) ** 2 + b, {"a"}),
        (sp.sin(a * t + b), set()),
        (b * sp.exp(a + t), {"a", "b"}),
        (sp.log(a * t) - sp.log(a) + b, {"a"}),
        (b * t**a, set()),
        ((b * t) ** a / b**a, {"b"}),
        (sp.sqrt(a * t) / sp.sqrt(a) + b, {"a"}),
        (sp.exp(a + t) + sp.exp(b + t), {"a", "b"}),
        (sp.exp(a + t) + sp.exp(b + 2 * t), set()),
    ],
)
def test_functions_keep_their_identities(reading, expected):
    assert hidden({}, [reading], unknown=[a, b]) == expected


def test_a_scaling_survives_an_implicit_block():
    model = build({x: -x}, [], unknown=[a])
    v = model.variable("v", guess=1)
    model.equation(v**5 + v * x**4, a**5 * x**5)
    model.output("ratio", v / x)
    result = observability(model)
    assert result.observable == ("a",)
    assert result.scalings == () and set(result.unobservable) == {"x", "v"}


def test_a_pendulum_of_index_three():
    model = Model()
    X, Y, force = model.variable("x", 0.6), model.variable("y", guess=-0.8), model.variable("lam")
    model.equation(der(X, 2), -force * X)
    model.equation(der(Y, 2), -force * Y - model.parameter("g", known=False))
    model.equation(X**2 + Y**2, 1)
    assert not observability(model, measure=["x"]).unobservable
    assert len(observability(model, measure=[]).unobservable) == 4


def test_the_branch_is_stated_and_can_be_chosen():
    model = build({x: -x + sp.Max(y - 1, 0), y: -y}, [x])
    acting, idle = observability(model), observability(model, at={"y": 0.5})
    assert not acting.unobservable and "Max(0, y - 1) = y - 1" in str(acting)
    assert idle.unobservable == ("y",) and "Max(0, y - 1) = 0" in str(idle)


def test_branches_that_exclude_each_other_are_not_mixed():
    above, below = (
        sp.Piecewise((a * x, x > 2), (0, True)),
        sp.Piecewise((b * x**2, 2 * x < 1), (0, True)),
    )
    assert hidden({x: above + below}, [x], unknown=[a, b]) in ({"a"}, {"b"})


def test_am2_without_growth_laws_is_detectable():
    model = symobs.load("am2_gas_unknown_rates")
    result = observability(model)
    assert "C" in result.observable
    assert (
        set(result.detectable)
        == set(result.unobservable)
        == {"S1", "X1", "S2", "X2", "Z", "mu1", "mu2"}
    )
    assert result.rates["mu1"] == result.rates["mu2"] == model["alpha"] * model["D"]
    assert result.rates["Z"] == model["D"]


def test_a_rate_converges_though_an_unknown_yield_hides_the_biomass():
    model = symobs.load("am2_gas_unknown_rates").variant(unknown=["k6"], measure=["qM"])
    result = observability(model)
    assert result.rates["mu2"] == model["alpha"] * model["D"]
    assert "X2" not in result.detectable


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ({y: x - 2 * y}, {"y": 2}),
        ({y: x + 2 * y}, {}),
        ({y: x}, {}),
        ({y: 1 - 3 * y, z: y**2 - 5 * z}, {"y": 3, "z": 3}),
        ({y: x - y, z: y}, {"y": 1}),
        ({y: x - 2 * y + z, z: y - 2 * z}, {"y": 1, "z": 1}),
        ({y: x - y + 2 * z, z: 2 * y - z}, {}),
        ({y: -y + w}, {}),
        # The sign of u is open, x dies out, and so does the third rate.
        ({y: 1 - u * y}, {}),
        ({y: 1 - x**2 * y}, {}),
        ({y: -sp.exp(-t) * y}, {}),
        # Two stable states, one on each branch.
        ({y: -y + sp.Piecewise((0, y < 1), (5, True))}, {}),
    ],
    ids=str,
)
def test_convergence_is_claimed_only_where_it_holds(rates, expected):
    result = observability(build({x: -x} | rates, [x]))
    assert {name: float(rate) for name, rate in result.rates.items()} == pytest.approx(expected)


def test_a_ratio_with_a_fading_divisor_does_not_converge():
    assert observability(build({x: -x}, [w * x])).detectable == ("x",)
    assert observability(build({x: 1 - x}, [w * x])).detectable == ("x", "w")


def test_an_inputs_own_signal_gives_its_sign():
    model = build({x: u * (1 - x)}, [])
    assert "if u is positive" in observability(model).reasons["x"]
    assert observability(model.variant(values={u: 2 + sp.sin(t)})).rates == {"x": u}
    assert not observability(model.variant(values={u: sp.sin(t)})).detectable
    assert not observability(model.variant(values={u: 0})).detectable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": ["S_vfb"]}, "Did you mean S_vfa"),
        ({"unknown_inputs": "smooth"}, "'arbitrary', 'constant' or a polynomial"),
        ({"unknown_inputs": -1}, "degree"),
        ({"unknown_inputs": {"F_feed": 1}}, "not an unknown input"),
        ({"known_inputs": "slow"}, "'varying' or 'constant'"),
        ({"at": {"nothing": 1}}, "not a declared name"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        observability(symobs.load("hill"), **options)


def test_what_cannot_be_analysed_is_refused():
    with pytest.raises(InputError, match="gamma"):
        hidden({x: sp.gamma(x)}, [x])
    with pytest.raises(symobs.ComputationError, match="divisor"):
        hidden({x: x / (a - 1)}, [x], known={a: 1})


def test_the_command(cli):
    outcome = cli("observability", "hill", "--measure", "F_meth,X_acid", "--json")
    record = json.loads(outcome.out)
    assert set(record["observable"]) >= HILL_STATES
    assert record["unobservable"] == record["detectable"] == []
    assert "polynomial of degree 2" in cli("observability", "hill", "--unknown-inputs", "2").out
    assert cli("observability", "hill", "--unknown-inputs", "S_vs_in=fast").status == 2
