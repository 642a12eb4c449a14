import pytest
import sympy as sp

import symobs
from symobs import InputError, Model, der
from symobs.model.units import convert, parse_unit


def tank(law, feed_unit="g/L", dilution_unit="1/h"):
    model = Model(time_unit="h")
    S = model.variable("S", 1, unit="g/L")
    S_in = model.input("S_in", 2, unit=feed_unit)
    D = model.input("D", 0.1, unit=dilution_unit)
    model.equation(der(S), law(S, S_in, D), name="substrate balance")
    return model


def flushing(S, S_in, D):
    return D * (S_in - S)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (tank(lambda S, S_in, D: D * S_in - S), "missing factor"),
        (tank(flushing, feed_unit="mg/L"), "factor of 1000"),
        (tank(flushing, dilution_unit="1/d"), "factor of 24"),
        (tank(lambda S, S_in, D: D * S * sp.exp(-S)), "argument of exp"),
    ],
)
def test_a_slip_names_its_equation(model, words):
    with pytest.raises(InputError, match=words) as caught:
        symobs.check(model)
    assert "substrate balance, test_units.py line" in str(caught.value)


@pytest.mark.parametrize(
    "model",
    [
        tank(flushing, feed_unit="kg COD/m3"),
        tank(flushing, feed_unit=None),
        tank(flushing, feed_unit="OD600"),
        tank(lambda S, S_in, D: D * (S_in - S) - 0.3 * S / (10 + S)),
        tank(lambda S, S_in, D: D * sp.sqrt(S * S_in) * sp.exp(-symobs.t)),
    ],
)
def test_sound_units_pass(model):
    assert symobs.check(model).checks[0].passed


def test_the_unit_of_an_output_is_checked():
    model = tank(flushing)
    model.output("S_lab", model["S"], unit="mg/L")
    with pytest.raises(InputError, match=r"output S_lab.*factor of 1000"):
        symobs.check(model)


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (95, "degF", "°C", 35),
        (1, "ft3/min", "m3/d", 0.3048**3 * 1440),
        (1, "MGD", "m3/d", 3785.411784),
        (5, "gVS/L", "mg/l", 5000),
        (24, "Nm3/d", "m3/h", 1),
        (50, "%", "1", 0.5),
        (50, "Vol.-%", "ppmv", 5e5),
        (1, "Nl/h", "Nml/min", 1000 / 60),
        (1, "scfm", "cfd", 1440),
        (1, "cbm/h", "lpm", 1000 / 60),
        (1, "m3.h-1", "Sm3/d", 24),
        (1, "gN/L", "mg NH4-N/L", 1000),
        (1, "g-COD/L", "mg/L as CaCO3", 1000),
        (1, "g oTS/l", "mg P/L", 1000),
        (1, "mmolC/L", "mEq/L", 1),
        (1, "mgd", "MGD", 1),
        (1, "kN", "N", 1000),
    ],
)
def test_conversions(value, source, target, expected):
    assert convert(value, source, target) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["mt/d", "ton/d"])
def test_a_ton_must_say_which(text):
    with pytest.raises(InputError, match="ambiguous"):
        parse_unit(text)


@pytest.mark.parametrize("text", ["9**9**9**9", "m**(9**9)", "__import__('os')", "g/"])
def test_what_is_no_unit_is_refused(text):
    with pytest.raises(InputError, match="not a unit"):
        parse_unit(text)
