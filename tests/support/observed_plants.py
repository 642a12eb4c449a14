"""Plants that split into subsystems, with illustrative values, and simulated records of them."""

from dataclasses import replace

import numpy as np
from sympy import Mod, Piecewise, exp, sin

import symobs
from symobs import Model, der, t


def nitrification(hour=1, mg=1):
    """Ammonium to nitrite to nitrate. ``hour`` and ``mg`` are those units in the model's own."""
    model = Model("nitrification")
    NO2 = model.variable("NO2", 12 * mg, sd=4 * mg, positive=True)
    NOB = model.variable("NOB", 24 * mg, sd=8 * mg, positive=True)
    NH4 = model.variable("NH4", 15 * mg, sd=5 * mg, positive=True)
    AOB = model.variable("AOB", 72 * mg, sd=20 * mg, positive=True)
    growth, uptake = model.variable("growth"), model.variable("uptake")
    cycle = Mod(t / hour, 48)
    D = model.input("D", Piecewise((0.028 / hour, cycle < 24), (0.006 / hour, True)))
    NH4_in = model.unknown_input("NH4_in", 500 * mg, sd=100 * mg)
    NO2_in = model.unknown_input("NO2_in", (100 + 30 * sin(t / hour / 40)) * mg, sd=30 * mg)
    Y_A, Y_N = model.parameter("Y_A", 0.15), model.parameter("Y_N", 0.041)
    model.equation(uptake * (30 * mg + NO2), 0.06 / hour * NO2 * NOB / Y_N)
    model.equation(der(NOB) + D * NOB, Y_N * uptake)
    model.equation(D * (NO2_in - NO2) + growth * AOB / Y_A, der(NO2) + uptake)
    model.equation(growth, 0.045 / hour * NH4 / (40 * mg + NH4))
    model.equation(der(AOB), (growth - D) * AOB)
    model.equation(der(NH4) + growth * AOB / Y_A, D * (NH4_in - NH4))
    model.noise(NH4_in, 0)
    model.noise(NO2_in, 2 * mg / hour**0.5)
    model.noise(NH4, 0.5 * mg / hour**0.5)
    model.output("ammonium", NH4, sd=0.1 * mg)
    model.output("nitrite", NO2, sd=0.2 * mg)
    model.output("oxygen_demand", 1.1 * uptake, sd=0.05 * mg / hour)
    model.scenario(until=800 * hour, step=0.25 * hour)
    return model


def cooled_reactor():
    """An exothermic reaction, of which only the temperature is measured."""
    model = Model("cooled reactor", time_unit="min")
    c = model.variable("c", 0.88, sd=0.3, positive=True)
    T = model.variable("T", 324, sd=2, positive=True)
    k = model.variable("k")
    T_c = model.input("T_c", 297 + 4 * sin(2 * t))
    c_in = model.input("c_in", 1)
    heat, cooling = model.parameter("heat", 209), model.parameter("cooling", 2.09)
    model.equation(k, 7.2e10 * exp(-8750 / T))
    model.equation(der(c), c_in - c - k * c)
    model.equation(der(T), 350 - T + heat * k * c + cooling * (T_c - T))
    model.noise(c, 0.01)
    model.noise(T, 0.1)
    model.output("probe", T - 273.15, sd=0.02)
    model.scenario(until=20, step=0.01)
    return model


def fed_batch():
    """Yeast in a growing volume that nobody measures. Its carbon dioxide flow is measured."""
    model = Model("fed batch", time_unit="h")
    V = model.variable("V", 1, sd=0, positive=True)
    X = model.variable("X", 2, sd=0.5, positive=True)
    S = model.variable("S", 0.5, sd=0.2, positive=True)
    mu = model.variable("mu")
    F = model.input("F", 0.1 * exp(0.15 * t))
    model.equation(der(V), F)
    model.equation(der(V * X), mu * X * V)
    model.equation(der(V * S), 10 * F - 2 * mu * X * V)
    model.equation(mu, 0.4 * S / (0.5 + S))
    model.output("CER", 0.8 * mu * X * V, sd=0.002)
    model.scenario(until=30, step=0.05)
    return model


def pushed_spring():
    """A damped oscillator under an unknown constant force. Its position is measured."""
    model = Model("spring", time_unit="s")
    x, v = model.variable("x", 1, sd=0.5), model.variable("v", 0, sd=1)
    force = model.parameter("force", 3, known=False, sd=2)
    model.equation(der(x), v)
    model.equation(der(v), force - 4 * x - 0.5 * v + model.input("push", sin(t)))
    model.noise(v, 0.05)
    model.output("x", sd=0.002)
    model.scenario(until=30, step=0.02)
    return model


def records(model, *, noise=True, seed=0, **span):
    return symobs.simulate(model, rtol=1e-8, **span).sample(seed=seed, noise=noise)


def thinned(data, share, seed=0):
    """Drop rows at random, and then each sensor's samples on their own."""
    generator = np.random.default_rng(seed)
    kept = np.flatnonzero(generator.random(len(data)) < share)

    def gappy(values):
        return np.where(generator.random(len(kept)) < share, values[kept], np.nan)

    return replace(
        data,
        time=data.time[kept],
        inputs={name: values[kept] for name, values in data.inputs.items()},
        outputs={name: gappy(values) for name, values in data.outputs.items()},
        references={name: values[kept] for name, values in data.references.items()},
    )


def late_errors(estimate, since=0.5):
    """Return the RMS error of each estimate over the late rows, in percent of the truth's RMS."""
    late = estimate.time >= since * estimate.time[-1]
    return {
        name: 100 * np.linalg.norm((estimate[name] - truth)[late]) / np.linalg.norm(truth[late])
        for name, truth in estimate.data.references.items()
        if name in estimate.values
    }
