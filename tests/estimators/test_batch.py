from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import symobs
from symobs import InputError, Measurements, Model, der


def reactor():
    model = Model("reactor")
    x, z = model.variable("x", 1, sd=0.3, positive=True), model.variable("z", guess=1)
    rate, feed = model.parameter("rate", 0.5), model.input("feed", 1)
    model.equation(der(x), feed - rate * z)
    model.equation(z + sp.exp(z), x + 2)
    model.noise(x, 0.1)
    model.output("y", z, sd=0.05)
    return model


def records(seed):
    random = np.random.default_rng(seed)
    inputs = {"feed": random.uniform(0.5, 1.5, 8)} if seed % 2 else {}
    return Measurements(np.arange(8.0), inputs, {"y": 1 + 0.1 * random.standard_normal(8)})


def following_start():
    model = reactor()
    return model.variant(values={"x": 2 * model["rate"]})


@pytest.mark.parametrize("model", [reactor(), following_start()], ids=["lanes", "one by one"])
def test_each_run_equals_that_of_its_variant(model):
    data = [records(seed) for seed in range(3)]
    changes = {
        "values": {"rate": [0.3, 0.5, 0.9], "feed": [1, 2, 3]},
        "sd": {"x": [0.1, 0.2, 0]},
        "noise": {"x": [0, 0.1, 0.3]},
        "sensor_sd": {"y": [0.01, 0.1, 1]},
    }
    runs = symobs.estimate_many(model, data, **changes)
    assert len(runs) == 3
    for run in range(3):
        own = {kind: {n: x[run] for n, x in table.items()} for kind, table in changes.items()}
        single = symobs.estimator(model.variant(**own)).run(data[run])
        for kind in ("values", "sd", "predicted", "diagnostics"):
            for name, expected in getattr(single, kind).items():
                assert getattr(runs, kind)[name][run] == pytest.approx(expected, rel=1e-9)


def test_a_run_that_diverges_is_counted_and_spares_the_others():
    model = Model("explosion")
    x = model.variable("x", 0.1, sd=1e-3)
    model.equation(der(x), x**2)
    data = Measurements(np.arange(6.0))
    runs = symobs.estimate_many(model, data, values={"x": [0.1, 0.4, 0.15]})
    assert runs.failures.keys() == {1}
    np.testing.assert_equal(runs.diverged_at, [np.nan, 3, np.nan])
    assert runs["x"][:, -1] == pytest.approx([0.2, np.nan, 0.6], rel=1e-5, nan_ok=True)


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        ([], {}, "list of them"),
        ([records(0), replace(records(0), time=np.arange(8.0) * 2)], {}, "run 1 differ"),
        ([records(0)] * 2, {"values": {"rate": [1, 2, 3]}}, "3 numbers, but there are 2 runs"),
        (records(0), {"values": {"x": [1, -1]}}, "x the number -1 in run 1"),
        (records(0), {"noise": {"x": [np.nan]}}, "finite numbers"),
        (records(0), {"values": {"rat": [1, 2]}}, "Did you mean rate"),
    ],
)
def test_bad_input(data, changes, message):
    with pytest.raises(InputError, match=message):
        symobs.estimate_many(reactor(), data, **changes)
