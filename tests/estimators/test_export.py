"""The exported C, built by gcc alone, and the saved CasADi functions, against Python's results."""

import ctypes
import io
import json
import shutil
import subprocess
from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from sympy import Mod, Piecewise

import symobs
from support import hill_peer
from symobs import Model, der, t

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


def gcc(folder, *arguments):
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["gcc", *strict, *arguments, "-lm"], cwd=folder, check=True)


def run_example(folder, data):
    gcc(folder, "example.c", *(p.name for p in folder.glob("*_estimator.c")), "-o", "example")
    data.to_csv(folder / "records.csv")
    return subprocess.run([folder / "example", folder / "records.csv"], capture_output=True)


def assert_reproduces(folder, data, estimate):
    done = run_example(folder, data)
    assert done.returncode == 0, done.stderr
    found = pd.read_csv(io.BytesIO(done.stdout))
    expected = estimate.to_frame()
    assert [name.lstrip("'") for name in found.columns] == list(expected.columns)
    assert np.isfinite(expected.to_numpy()[-1]).all()
    np.testing.assert_allclose(found.to_numpy(), expected.to_numpy(), rtol=1e-9, atol=1e-13)


def with_gaps(data, seed=0):
    random = np.random.default_rng(seed)
    outputs = {
        name: np.where(random.random(len(data)) < 0.2, np.nan, values)
        for name, values in data.outputs.items()
    }
    return replace(data, outputs=outputs, references={})


def awkward_model():
    """A stiff DAE with a periodic signal, an input without a value, and names that C would mind."""
    model = Model('7 */ "tanks"')
    level = model.variable('a "b", */ ??/ \\', 1, sd=0.3, positive=True)
    fast = model.variable("=µ%s", 0.5, sd=0.1)
    root = model.variable("int", guess=1)
    feed = model.input("feed")
    pulse = model.input("pulse", Piecewise((1, Mod(t, 1.7) < 0.6), (0, True)))
    model.equation(der(level), feed + pulse - root)
    model.equation(der(fast), 1e4 * (root - fast))
    model.equation(root**5 + root, level + feed)
    model.noise(level, 0.1)
    model.output("y", fast, sd=0.05)
    return model


def awkward_records(until=8):
    time = np.arange(0, until, 0.5)
    feed = np.where(np.arange(len(time)) % 3, np.nan, 0.5 + 0.1 * np.sin(time))
    return with_gaps(symobs.Measurements(time, {"feed": feed}, {"y": 0.8 + 0.1 * np.cos(time)}))


@needs_gcc
def test_the_command_exports_hill(cli, tmp_path):
    assert cli("export", "hill", "--out", tmp_path).status == 0
    model = symobs.load("hill")
    data = with_gaps(symobs.simulate(model).sample(seed=2))
    assert_reproduces(tmp_path, data, symobs.estimator(model).run(data))
    assert len(pd.read_csv(tmp_path / "example_estimates.csv")) == 20

    gcc(tmp_path, "hill_model.c", "-shared", "-fPIC", "-o", "model.so")
    library = ctypes.CDLL(str(tmp_path / "model.so"))
    x, u, found = np.array([6.0, 1.5, 2.0, 0.5]), np.array([np.nan, 35, 40]), np.zeros((4, 4))
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in (x, u, found)]
    parameters = library.hill_parameters
    library.hill_A(ctypes.c_double(0), pointers[0], None, pointers[1], parameters, pointers[2])
    assert found == pytest.approx(np.array(hill_peer.jacobian([*x, 40]))[:4, :4])


@needs_gcc
def test_a_stiff_dae_with_jumps_and_awkward_names(tmp_path):
    model, data = awkward_model(), awkward_records()
    symobs.export(model, tmp_path, until=10)
    assert_reproduces(tmp_path, data, symobs.estimator(model).run(data))
    beyond = run_example(tmp_path, awkward_records(until=12))
    assert beyond.returncode == 1
    assert b"--until" in beyond.stderr


@needs_gcc
@pytest.mark.parametrize(("name", "method"), [("fermenter", "dead-zone"), ("am2", "asymptotic")])
def test_derived_observers(tmp_path, name, method):
    model = symobs.load(name)
    step = model._contents.scenario.step
    data = with_gaps(symobs.simulate(model, until=60 * step, step=step).sample(seed=1), seed=3)
    symobs.export(model, tmp_path, method, data=data)
    assert_reproduces(tmp_path, data, symobs.estimator(model, method).run(data))


def test_the_saved_casadi_functions(tmp_path):
    model = symobs.load("hill")
    data = symobs.simulate(model, until=10).sample(seed=2)
    symobs.export(model, tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    step = ca.Function.load(str(tmp_path / "casadi" / "step.casadi"))
    state, since = manifest["first_state"], 0
    for time, sample in zip(data.time, data.outputs["F_meth"], strict=True):
        state, estimates, failed = step(state, [since, time, *[np.nan] * 4, sample])
        since = time
    expected = symobs.estimator(model).run(data).to_frame().iloc[-1][manifest["estimates"]]
    assert not failed
    assert estimates.full().ravel() == pytest.approx(expected.to_numpy(), rel=1e-9)
    rates = ca.Function.load(str(tmp_path / "casadi" / "rates.casadi"))
    x = hill_peer.START
    found = rates(t=0, x=x[:4], u=[55, 35, x[4]], p=manifest["parameter_values"])["value"]
    assert found.full().ravel() == pytest.approx(hill_peer.rates(x)[:4])


def test_what_cannot_be_exported_is_refused_before_any_file(cli, tmp_path):
    outcome = cli("export", "chemostat", "--method", "pf", "--out", tmp_path / "c")
    assert outcome.status == 2
    assert "cannot be exported" in outcome.err
    model = awkward_model().variant(values={"=µ%s": None})
    model.initial(der(model["=µ%s"]), 0, sd=1)
    with pytest.raises(symobs.InputError, match="start depends on the input feed"):
        symobs.export(model, tmp_path / "c")
    assert not (tmp_path / "c").exists()
