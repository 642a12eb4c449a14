import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symobs
from symobs import (
    Component,
    Drain,
    Feed,
    HeadSpace,
    InputError,
    Mixer,
    Model,
    Reactions,
    Retention,
    Splitter,
    Tank,
    der,
    t,
)
from symobs.structure.build import system_of


def growth(rate=True):
    biology = Reactions()
    S, X = biology.species("S", 4), biology.species("X", 1, particulate=True)
    biology.add("mu", {S: -10, X: 1}, symobs.monod(S, 0.3, 10) if rate else None, per=X)
    return biology


def reacting(c):
    return np.array([-10, 1]) * 0.3 * c[0] / (10 + c[0]) * c[1]


def reference(rhs, start, run):
    span = (0, run.time[-1])
    return solve_ivp(rhs, span, start, "LSODA", run.time, rtol=1e-11, atol=1e-13).y


@pytest.mark.parametrize("recycle", [{"flow": 0.5}, {"fraction": 1 / 3}])
def test_two_tanks_with_a_recycle_match_the_plant_written_by_hand(recycle):
    model, biology = Model(), growth()
    feed = Feed(model, "feed", biology, model.input("q", 1), {"S": 100})
    mixer, split = Mixer(model, "mixer", biology), Splitter(model, "split", biology, **recycle)
    first, second = Tank(model, "first", biology, 8), Tank(model, "second", biology, 5)
    model.connect(feed.outlet, mixer.inlets[0])
    model.connect(split.branch, mixer.inlets[1])
    model.connect(mixer.outlet, first.inlet)
    model.connect(first.outlet, second.inlet)
    model.connect(second.outlet, split.inlet)
    model.connect(split.outlet, Drain(model, "drain", biology).inlet)
    run = symobs.simulate(model, 100)

    def by_hand(_, c):
        a, b = c[:2], c[2:]
        into_first = (np.array([100, 0]) + 0.5 * b - 1.5 * a) / 8
        return [*(into_first + reacting(a)), *(1.5 * (a - b) / 5 + reacting(b))]

    names = ["first.S", "first.X", "second.S", "second.X"]
    np.testing.assert_allclose([run[n] for n in names], reference(by_hand, [4, 1] * 2, run), 1e-7)
    np.testing.assert_allclose(run["drain.inlet.flow"], 1)
    assert not system_of(model).algebraics


def test_retention_lengthens_the_stay_of_biomass_even_when_the_pump_stops():
    model, biology = Model(), growth()
    flow = model.input("q", sp.Piecewise((1, t < 30), (0, True)))
    feed, tank = Feed(model, "feed", biology, flow, {"S": 100}), Tank(model, "tank", biology, 4)
    membrane = Retention(model, "membrane", biology, retained=0.6)
    model.connect(feed.outlet, membrane.branch, tank.inlet)
    model.connect(tank.outlet, membrane.inlet)
    model.connect(membrane.outlet, Drain(model, "drain", biology).inlet)
    run = symobs.simulate(model, 32)

    def by_hand(time, c):
        return (time < 30) / 4 * np.array([100 - c[0], -0.4 * c[1]]) + reacting(c)

    np.testing.assert_allclose(
        [run["tank.S"], run["tank.X"]], reference(by_hand, [4, 1], run), 1e-6
    )


def test_batch_and_fed_batch_conserve_mass():
    model, biology = Model(), growth()
    Tank(model, "batch", biology, 2, mode="batch", start={"S": 30})
    fed = Tank(model, "fed", biology, 2, mode="fed-batch")
    model.connect(Feed(model, "feed", biology, 0.1, {"S": 50}).outlet, fed.inlet)
    run = symobs.simulate(model, 40)
    np.testing.assert_allclose(run["batch.S"] + 10 * run["batch.X"], 40)
    np.testing.assert_allclose(run["fed.V"] * (run["fed.S"] + 10 * run["fed.X"]), 28 + 5 * run.time)


@pytest.mark.parametrize("conductance", [None, 1e3])
def test_all_gas_that_is_made_leaves_through_the_head_space(conductance):
    model, chemistry = Model(), Reactions()
    methane, dioxide = chemistry.species("CH4", 0), chemistry.species("CO2", 0)
    chemistry.add("gassing", {methane: 0.6, dioxide: 0.4}, 0.01)
    tank = Tank(model, "tank", chemistry, 10, mode="batch", volatile=["CH4", "CO2"])
    head = HeadSpace(
        model,
        "head",
        2,
        henry={"CH4": 0.001, "CO2": 0.03},
        kLa=100,
        RT=25,
        pressure=1,
        conductance=conductance,
        start={"CH4": 0.9, "CO2": 0.1},
    )
    model.connect(tank.surface, head.surface)
    run = symobs.simulate(model, 200)
    assert run["head.q"][-1] * run["head.p_CH4"][-1] / 25 == pytest.approx(0.06)
    assert run["head.q"][-1] * run["head.p_CO2"][-1] / 25 == pytest.approx(0.04)


def test_components_nest_and_potentials_are_shared():
    def vessel(parent, name, level, area):
        part = Component(parent, name)
        h, q = part.variable("h", level), part.variable("q")
        part.equation(area * der(h), q)
        return part.port("bottom", flows={"q": q}, potentials={"h": h})

    model = Model()
    pair = Component(model, "pair")
    pump = model.port("pump", flows={"q": 3}, potentials={"h": model.variable("h")}, outward=True)
    model.connect(pump, vessel(pair, "left", 1, 1), vessel(pair, "right", None, 2))
    run = symobs.simulate(model, 2)
    np.testing.assert_allclose(run["pair.right.h"], 1 + run.time)
    np.testing.assert_allclose(run["pair.right.q"], 2)


def test_a_rate_left_out_is_an_unknown_input():
    model, biology = Model(), growth(rate=False)
    Tank(model, "tank", biology, 1, mode="batch")
    assert system_of(model).unknown_inputs == (model["tank.mu"],)
    assert biology.matrix() == sp.Matrix([[-10, 1]])


def test_growth_laws():
    assert symobs.monod(10, 0.3, 10) == pytest.approx(0.15)
    assert symobs.haldane(20, 1, 10, 40) == pytest.approx(0.5)
    assert symobs.contois(6, 3, 1, 2) == pytest.approx(0.5)
    assert symobs.droop(0.08, 2, 0.04) == pytest.approx(1)


def test_wrong_plumbing_is_named():
    model, biology = Model(), growth()
    feed = Feed(model, "feed", biology, 1)
    first, second = Tank(model, "first", biology, 1), Tank(model, "second", biology, 1)
    with pytest.raises(InputError, match="Divide a stream with a Splitter"):
        model.connect(feed.outlet, first.inlet, second.inlet)
    model.connect(feed.outlet, first.inlet)
    with pytest.raises(InputError, match=r"feed\.outlet is connected twice"):
        model.connect(feed.outlet, second.inlet)
    model.connect(first.outlet, second.inlet)
    with pytest.raises(InputError, match=r"second\.outlet is not connected.*Drain"):
        symobs.check(model)
    with pytest.raises(InputError, match="Did you mean S"):
        Feed(model, "other", biology, 1, {"s": 1})
