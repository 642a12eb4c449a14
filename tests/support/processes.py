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


def consecutive_reactions():
    """A to B to C, seen only through the heat. Nothing is named, and no sign is declared."""
    model = Model("consecutive", time_unit="h")
    A, B, T = model.variable("A", 2), model.variable("B", 1), model.variable("T", 380)
    F = model.input("F", 14 + 4 * sin(20 * t))
    k = 1.287e12 * exp(-9758.3 / T)
    model.equation(der(A), F * (5.1 - A) - k * A)
    model.equation(der(B), k * A - k * B - F * B)
    model.equation(der(T), F * (378 - T) + 3 * k * A + 4 * k * B + 30 * (375 - T))
    model.output("probe", T, sd=0.01)
    model.scenario(until=2, step=0.001)
    return model


def ethanol(dilution):
    """A fermentation that its product inhibits, seen through its carbon dioxide."""
    model = Model("ethanol", time_unit="h")
    X, S, E = model.variable("X", 2), model.variable("S", 10), model.variable("E", 15)
    D, growth = model.input("D", dilution), 0.4 * S / (2 + S) * (1 - E / 60) * X
    model.equation(der(X), growth - D * X)
    model.equation(der(S), D * (50 - S) - 10 * growth)
    model.equation(der(E), 4.5 * growth - D * E)
    model.output("CER", 4.3 * growth)
    return model


def chemostat_with_free_growth(dilution):
    model = Model("free growth", time_unit="h")
    X, S, D = model.variable("X", 4), model.variable("S", 50), model.input("D", dilution)
    mu = model.unknown_input("mu", 0.1 + 0.03 * sin(t / 6))
    model.equation(der(X), (mu - D) * X)
    model.equation(der(S), D * (100 - S) - 10 * mu * X)
    model.output("X", X)
    return model
