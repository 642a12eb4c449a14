import casadi as ca
import numpy as np
import pytest
import sympy as sp

import symobs
from symobs import Model, der
from symobs.codegen.functions import functions_of
from symobs.simulation.roots import total_jacobian
from symobs.simulation.start import consistent_start
from symobs.structure.build import system_of


def test_hill_has_the_published_input_matrix_and_keeps_its_names():
    model = symobs.load("hill")
    result = symobs.jacobians(model)
    gain = model["B_0"] * model["F_feed"] / model["V"]
    assert result.Bw == sp.Matrix([gain, model["A_f"] * gain, 0, 0])
    assert result.A[0, 2] == -model["k_1"] * model["mu"]
    assert result.formula("A").rhs == result.A


@pytest.mark.parametrize("name", ["hill", "am2_gas", "adm1"])
def test_they_equal_automatic_differentiation(name):
    model = symobs.load(name)
    system, result = system_of(model), symobs.jacobians(model)
    f = functions_of(system)
    start = consistent_start(f)
    # Off the start, and with the gas outlet of ADM1 open.
    x = start.x * 2
    u = [float(system.signal(s).xreplace({symobs.t: sp.S.Zero})) for s in f.signals]
    numbers = (0, 0, x, start.z, u, f.parameter_values())
    symbols = (*system.states, *system.algebraics, *f.signals, *f.parameters)
    point = dict(zip(symbols, map(sp.Float, np.concatenate(numbers[2:])), strict=True))
    for assignment in system.assignments:
        point[assignment.symbol] = assignment.expression.xreplace(point).evalf()
    for formula in result.steps[-1].formulas:
        if formula.lhs.is_Symbol and not formula.key:
            point[formula.lhs] = formula.rhs.xreplace(point).evalf()
    both = ca.vertcat(f.rates(*f.arguments), f.outputs(*f.arguments))
    expected = f.function("J", total_jacobian(f, both, ca.vertcat(f.x, f.u)))(*numbers).full()
    rows = [(result.A, result.B, result.Bw), (result.C, result.D, result.Dw)]
    whole = sp.Matrix.vstack(*(sp.Matrix.hstack(*row) for row in rows))
    np.testing.assert_allclose(np.array(whole.xreplace(point), float), expected, 1e-8, 1e-9)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_implicit_function_theorem_on_blocks_of_any_size(size):
    model = Model()
    x, u = model.variable("x"), model.input("u")
    z = [model.variable(f"z{i}", guess=1) for i in range(size)]
    residuals = [
        z[i] ** 5 + z[i] + (i + 2) * (z[i - 1] ** 5 + 2 * z[i - 1]) - x * u**i for i in range(size)
    ]
    for residual in residuals:
        model.equation(residual)
    model.equation(der(x), x * z[0])
    model.output("y", z[-1])
    result = symobs.jacobians(model)
    assert len(system_of(model).algebraics) == size
    point = {x: 2, u: 3} | {symbol: sp.Rational(i + 1, 3) for i, symbol in enumerate(z)}
    g = sp.Matrix(residuals)
    slopes = -g.jacobian(z).xreplace(point).inv() * g.jacobian([x, u]).xreplace(point)
    assert result.expanded(result.A).xreplace(point)[0] == point[z[0]] + 2 * slopes[0, 0]
    assert result.expanded(result.D).xreplace(point)[0] == slopes[-1, 1]
