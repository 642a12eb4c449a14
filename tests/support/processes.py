"""Processes that are in none of the papers."""

from sympy import Piecewise, exp, sin

from symobs import Model, der, t


def jacketed_reactor():
    """An exothermic reactor with an unknown feed strength, and a thermometer in Fahrenheit."""
    model = Model("reactor", time_unit="min")
    T = model.variable("T", 320, sd=1, positive=True)
    C = model.variable("C", 900, sd=100, positive=True)
    r = model.variable("r")
    q = model.input("q", 0.5, positive=True)
    T_c = model.input("T_c", 300 + 3 * sin(t / 10))
    C_in = model.unknown_input("C_in", Piecewise((1000, t < 40), (1300, True)), sd=200)
    heat, UA = model.parameter("heat", 0.05), model.parameter("UA", 2)
    k_0, E = model.parameter("k_0", 2e5), model.parameter("E", 4200)
    model.equation(r, k_0 * exp(-E / T) * C)
    model.equation(der(T) + UA * (T - T_c), q * (330 - T) + heat * r)
    model.equation(q * (C_in - C), r + der(C))
    model.output("probe", 1.8 * T - 459.67, sd=0.05)
    model.scenario(until=100, step=0.05)
    return model


def nitrifier(names=("NH", "NO", "A", "N", "load"), order=slice(None)):
    """Two-step nitrification of an unknown load, seen through the rate of the second step."""
    model = Model("nitrifier", time_unit="d")
    starts = (2, 1, 30, 10)
    NH, NO, A, N = (
        model.variable(n, x, positive=True) for n, x in zip(names, starts, strict=False)
    )
    load = model.unknown_input(names[4], 50, positive=True)
    D, loss = model.input("D", 2, positive=True), model.parameter("loss", 0.3)
    first, second = 0.8 * NH / (1 + NH) * A, NO / (1.3 + NO) * N
    equations = [
        (der(NH), D * (load - NH) - 6 * first),
        (der(NO), 6 * first + D * (load / 10 - NO) - 20 * second),
        (der(A), first - loss * A),
        (der(N), second - loss * N),
    ]
    for sides in equations[order]:
        model.equation(*sides)
    model.output("uptake", 22 * second, sd=0.5)
    return model
