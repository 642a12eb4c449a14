"""Programs give the same numbers in CasADi, in C and in vector lanes; and the compile cache."""

import os
import subprocess
import sys
from collections import OrderedDict

import casadi as ca
import numpy as np
import pytest
import sympy as sp

import symobs
from support.kalman import STIFF
from symobs import Model, der, t
from symobs.codegen import c_source, compiler
from symobs.codegen.kernel import Kernel
from symobs.codegen.matrices import cholesky
from symobs.codegen.program import Program
from symobs.codegen.propagation import Propagator
from symobs.codegen.translate import FUNCTIONS, to_casadi
from symobs.estimators.kalman import base
from symobs.structure.build import system_of

needs_compiler = pytest.mark.skipif(not compiler.find_compiler(), reason="needs a C compiler")


def collatz():
    """Count the steps from each input down to 1, with a branch inside a loop."""
    program = Program()
    total, factor, given = (program.variable(1) for _ in range(3))
    n, steps = program.let_all([given, 0])
    with program.loop(n > 1, 100):
        odd = program.let(ca.fmod(n, 2))
        with program.when(odd):
            program.set((n, factor * n + 1))
        with program.when(1 - odd):
            program.set((n, n / 2))
        program.set((steps, steps + 1))
    program.set((total, total + steps))
    return Kernel(
        "collatz", program, state=[total], constants=[factor], inputs=[given], outputs=[steps]
    )


@pytest.mark.parametrize("policy", ["long", pytest.param("always", marks=needs_compiler)])
def test_loops_and_branches(policy, monkeypatch):
    monkeypatch.setenv("SYMOBS_COMPILE", policy)
    # 27 takes 111 steps, which is past the limit of the loop.
    starts, steps = np.array([1, 2, 3, 6, 7, 9, 27]), np.array([0, 1, 7, 8, 16, 19, 100])
    picks = np.random.default_rng(0).integers(7, size=(11, 600))
    kernel = collatz()
    totals, found = kernel.run_many(np.ones((11, 1)), np.full((11, 1), 3), starts[picks, None])
    assert (found[..., 0] == steps[picks]).all()
    assert (totals[:, 0] == 1 + steps[picks].sum(axis=1)).all()
    assert (kernel.run(np.zeros(1), np.array([3]), starts[:, None])[1][:, 0] == steps).all()


@pytest.fixture(params=["straight code", "tables"])
def either_form(request, monkeypatch):
    monkeypatch.setattr(base, "_built", OrderedDict())
    if request.param == "tables":
        monkeypatch.setattr(c_source, "_MOST_STRAIGHT", 0)


@needs_compiler
def test_assignments_are_simultaneous(monkeypatch, either_form):
    monkeypatch.setenv("SYMOBS_COMPILE", "always")
    program = Program()
    a, b, c, given = (program.variable(1) for _ in range(4))
    program.set((a, b), (b, a), (c, a - b))
    kernel = Kernel("swap", program, state=[a, b], constants=[], inputs=[given], outputs=[c])
    state, outputs = kernel.run(np.array([1, 3]), np.zeros(0), np.zeros((3, 1)))
    assert state.tolist() == [3, 1] and outputs[:, 0].tolist() == [-2, 2, -2]


@needs_compiler
def test_every_function_of_the_table_compiles_to_the_same_number(monkeypatch, either_form):
    a, b = sp.symbols("a b", real=True)
    pairs = (sp.atan2, sp.Max, sp.Min, sp.Heaviside)
    expressions = [f(a, b) if f in pairs else f(a) for f in FUNCTIONS]
    expressions += [a**b, a**-3, sp.Piecewise((a, (a > b) | (b < 0)), (b, sp.Ne(a, 0)))]
    program = Program()
    given = program.variable(2)
    values = program.let(to_casadi(sp.Matrix(expressions), {a: given[0], b: given[1]}))
    state, constant = program.variable(1), program.variable(1)
    kernel = Kernel(
        "table", program, state=[state], constants=[constant], inputs=[given], outputs=[values]
    )
    numbers = [-2.5, -0.3, 0, 0.7, 3, np.inf, np.nan]
    arguments = np.zeros((7, 1)), np.zeros((7, 1)), np.stack(np.meshgrid(numbers, numbers), axis=2)
    expected = kernel.run_many(*arguments)[1]
    monkeypatch.setenv("SYMOBS_COMPILE", "always")
    np.testing.assert_array_equal(kernel.run_many(*arguments)[1], expected)
    np.testing.assert_array_equal(kernel.run(*(x[3] for x in arguments))[1], expected[3])


@needs_compiler
def test_a_filter_gives_the_same_digits_on_every_path(monkeypatch, either_form):
    model = Model("acid")
    x, z = model.variable("x", 1, sd=0.3, positive=True), model.variable("z", guess=1)
    model.equation(der(x), model.parameter("rate", 1) * (1 - z))
    model.equation(z + sp.exp(z), x + 2)
    model.noise(x, 0.1 * x)
    model.output("y0", z, sd=0.05)
    # A second state makes the steps long enough for vector arithmetic.
    lagging = model.variable("lagging", 1, sd=0.1)
    model.equation(der(lagging), x - lagging)
    data = STIFF.records(rows=20)
    # Stiff and mild runs share the lanes.
    rates = np.logspace(-1, 4, 11)
    monkeypatch.setenv("SYMOBS_NO_COMPILER", "1")
    slow = symobs.estimate_many(model, data, "ukf", values={"rate": rates})
    monkeypatch.delenv("SYMOBS_NO_COMPILER")
    monkeypatch.setenv("SYMOBS_COMPILE", "always")
    lanes = symobs.estimate_many(model, data, "ukf", values={"rate": rates})
    single = symobs.estimator(model.variant(values={"rate": 1e4}), "ukf").run(data)
    assert not slow.failures
    np.testing.assert_array_equal([lanes["z"], lanes.sd["z"]], [slow["z"], slow.sd["z"]])
    np.testing.assert_array_equal(single["z"], slow["z"][-1])


def test_a_slightly_indefinite_covariance_is_changed_only_slightly():
    covariance = np.array([[1, 1, 0.5], [1, 1 - 1e-7, 0.5001], [0.5, 0.5001, 1]])
    program = Program()
    given, state = program.variable(ca.Sparsity.lower(3)), program.variable(1)
    factor = program.let(ca.densify(cholesky(program, given, ca.SX.ones(3))))
    kernel = Kernel("root", program, state=[state], constants=[], inputs=[given], outputs=[factor])
    columns = kernel.run(np.zeros(1), np.zeros(0), covariance[np.triu_indices(3)][None])[1]
    assert columns.reshape(3, 3).T @ columns.reshape(3, 3) == pytest.approx(covariance, abs=2e-6)


@pytest.mark.parametrize("rate", [2, 1e7])
def test_propagation_under_a_ramp_and_a_signal_of_time(rate):
    model = Model("lag")
    x, u = model.variable("x", 0), model.input("u")
    model.equation(der(x), rate * (u + sp.sin(t) - x) + sp.cos(t))
    propagator = Propagator(system_of(model), ramped=[u])
    time = np.array([0, 0.5, 3, 10])
    state = propagator.start(np.zeros(1), np.zeros(0), 0, np.zeros(1))
    _, values, failure = propagator.run(
        state, np.zeros(0), time[:-1], time[1:], time[:-1], time[1:], time[1:]
    )
    assert failure is None
    exact = np.sin(time) + time + np.expm1(-rate * time) / rate
    assert values[:, 0] == pytest.approx(exact[1:], rel=1e-6)


def test_a_relay_that_chatters_is_reported():
    model = Model("relay")
    x = model.variable("x", 1)
    model.equation(der(x), -sp.sign(x))
    propagator = Propagator(system_of(model))
    state, none = propagator.start(np.ones(1), np.zeros(0), 0, np.zeros(0)), np.zeros((1, 0))
    row, reason = propagator.run(state, np.zeros(0), [0], [3], none, none, none)[2]
    assert row == 0 and "chatters" in reason


ANSWER = """
from symobs.codegen.compiler import load_library
for _ in range(2):
    library = load_library("int answer(void) { return 42; }")
print(library and library.answer())
"""


def ask(cache, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", ANSWER],
        env=os.environ | {"SYMOBS_CACHE_DIR": str(cache), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@needs_compiler
def test_the_cache_serves_racing_processes_and_replaces_a_damaged_entry(tmp_path):
    assert [p.communicate() for p in [ask(tmp_path), ask(tmp_path)]] == [("42\n", "")] * 2
    (entry,) = (tmp_path / "compiled").iterdir()
    assert sys.platform == "win32" or not entry.parent.stat().st_mode & 0o077
    whole, written = entry.read_bytes(), entry.stat().st_ino
    assert ask(tmp_path).communicate() == ("42\n", "")
    assert entry.stat().st_ino == written
    for damaged in (whole[:2000], whole[:5000] + bytes(500 * [255]) + whole[5500:]):
        entry.write_bytes(damaged)
        assert ask(tmp_path).communicate() == ("42\n", "")
        assert entry.read_bytes() != damaged


@needs_compiler
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path):
    (tmp_path / "compiled").mkdir()
    (tmp_path / "compiled").chmod(0o777)
    out, err = ask(tmp_path).communicate()
    assert (out, err.count("note:")) == ("42\n", 1)
    assert not list((tmp_path / "compiled").iterdir())


@pytest.mark.parametrize("environment", [{"SYMOBS_NO_COMPILER": "1"}, {"PATH": "", "CC": ""}])
def test_the_lack_of_a_compiler_is_said_once(tmp_path, environment):
    out, err = ask(tmp_path, **environment).communicate()
    assert (out, err.count("faster")) == ("None\n", 1)
