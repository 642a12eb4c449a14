import numpy as np
import pytest
from scipy.linalg import expm

import symobs
from support.kalman import Linear
from symobs import InputError, Measurements, Model, der

PLANT = Linear(
    A=[[-1, 0.5, 0], [0.2, -0.6, 0.3], [0, 0.4, -0.8]],
    G=np.diag([0.1, 0.2, 0.1]),
    C=[[1, 0, 0], [0, 1, 1]],
    sensor_sd=[0.1, 0.2],
    start=[1, 0, -1],
    sd=[0.5, 0.5, 0.5],
)


def driven(entries, sensors=("y0", "y1")):
    """Return the plant with an unknown input for each column of entries."""
    model = Model("driven")
    x = [model.variable(f"x{i}", float(PLANT.start[i]), sd=0.5) for i in range(3)]
    w = [model.unknown_input(f"w{j}", 0, sd=1) for j in range(len(entries[0]))]
    for i, state in enumerate(x):
        terms = zip([*PLANT.A[i].tolist(), *entries[i]], x + w, strict=True)
        model.equation(der(state), sum(a * b for a, b in terms))
        model.noise(state, float(PLANT.G[i, i]))
    model.output("y0", x[0], sd=0.1)
    model.output("y1", x[1] + x[2], sd=0.2)
    return model.variant(measure=sensors)


def test_it_is_the_filter_of_gillijns_and_de_moor():
    entries = [[1], [0.5], [0]]
    data = PLANT.records(rows=15, missing=0)
    estimate = symobs.estimator(driven(entries), "uiekf").run(data)
    C, R, identity = PLANT.C, np.diag(PLANT.sensor_sd**2), np.eye(3)
    x, P = PLANT.start, np.diag(PLANT.sd**2)
    for row, y in enumerate(np.column_stack(list(data.outputs.values()))):
        period = data.time[row] - data.time[max(row - 1, 0)]
        transition, noise = PLANT.sampled(period)
        x, P = transition @ x, transition @ P @ transition.T + noise
        weight = np.linalg.inv(C @ P @ C.T + R)
        gain = P @ C.T @ weight
        if row:
            Bw = np.linalg.solve(PLANT.A, expm(PLANT.A * period) - identity) @ entries
            variance = np.linalg.inv(Bw.T @ C.T @ weight @ C @ Bw)
            M = variance @ Bw.T @ C.T @ weight
            assert estimate["w0"][row] == pytest.approx((M @ (y - C @ x))[0], abs=1e-4)
            assert estimate.sd["w0"][row] == pytest.approx(variance[0, 0] ** 0.5, rel=1e-4)
            gain = gain + (identity - gain @ C) @ Bw @ M
        rest = identity - gain @ C
        x, P = x + gain @ (y - C @ x), rest @ P @ rest.T + gain @ R @ gain.T
        assert [estimate[n][row] for n in PLANT.names] == pytest.approx(x, abs=1e-4)
        assert [estimate.sd[n][row] ** 2 for n in PLANT.names] == pytest.approx(
            np.diag(P), rel=1e-3
        )


def test_a_step_shows_at_the_end_of_its_first_interval_and_a_gap_joins_intervals():
    model = Model("tank")
    level, inflow = model.variable("level", 0, sd=0), model.unknown_input("inflow", 1, sd=1)
    model.equation(der(level), inflow)
    model.output("level", sd=1e-3)
    # The inflow steps from 1 to 4 at t = 2, and to 0 at t = 5.
    data = Measurements(np.arange(7.0), outputs={"level": np.array([0, 1, 2, 6, 10, np.nan, 14])})
    estimate = symobs.estimator(model, "uiekf").run(data)
    assert estimate["inflow"] == pytest.approx([1, 1, 1, 4, 4, 4, 2])
    assert estimate.sd["inflow"][5] == pytest.approx(1)
    assert "one sample late" in estimate.warnings[0]


def test_sensors_that_take_turns_fix_two_inputs_together():
    data = PLANT.records(rows=9, missing=0)
    for turn, values in enumerate(data.outputs.values()):
        values.flags.writeable = True
        values[turn::2] = np.nan
    estimate = symobs.estimator(driven([[1, 0], [0, 1], [0, 0]]), "uiekf").run(data)
    assert estimate.diagnostics["unknown inputs not yet determined"].tolist() == [0, *[1, 0] * 4]
    assert "At 4 times" in estimate.warnings[-1]


@pytest.mark.parametrize(
    ("entries", "sensors", "cause"),
    [
        ([[1, 0], [0, 1], [0, 0]], ["y0"], "1 sensor for 2 unknown inputs"),
        ([[1, 2], [0, 0], [1, 2]], ["y0", "y1"], "cannot tell the effects of w0 and w1 apart"),
        ([[0], [0], [0]], ["y0"], "w0 never reaches y0"),
        ([[], [], []], ["y0"], "needs an unknown input"),
    ],
)
def test_the_rank_condition_is_explained(entries, sensors, cause):
    with pytest.raises(InputError, match=cause):
        symobs.estimator(driven(entries, sensors), "uiekf")


def test_an_input_that_reaches_the_sensor_only_through_other_states_is_warned_of():
    estimator = symobs.estimator(driven([[0], [1], [0]], ["y0"]), "uiekf")
    assert any("only weakly" in text for text in estimator.run(PLANT.records(rows=4)).warnings)


@pytest.mark.parametrize("first_sample", [True, False])
def test_the_start_up_survives_wrong_starts_and_parameters(first_sample):
    model, random = symobs.load("hill"), np.random.default_rng(0)
    data = symobs.simulate(model, until=30).sample(seed=0)
    if not first_sample:
        data = Measurements(
            data.time, outputs={"F_meth": np.r_[np.nan, data.outputs["F_meth"][1:]]}
        )
    starts = {"S_bvs": 7.5, "S_vfa": 7.5, "X_acid": 0.2, "X_meth": 0.2, "S_vs_in": 30}
    values = {name: x * (1 + 0.2 * random.standard_normal(40)) for name, x in starts.items()}
    sd = {name: 0.2 * x for name, x in values.items()}
    values["k_5"] = 26.3 * (1 + 0.1 * random.standard_normal(40))
    runs = symobs.estimate_many(model, data, "uiekf", values=values, sd=sd)
    assert not runs.failures
    assert np.median(np.abs(runs["S_vs_in"][:, 2:] - 30)) < 4
