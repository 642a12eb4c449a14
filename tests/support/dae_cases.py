"""Classic DAE problems, typed as they are stated."""

import sympy as sp

from symobs import Model, der


def robertson():
    model = Model("robertson")
    y1, y2, y3 = (model.variable(f"y{i}", start) for i, start in enumerate([1, 0, 0], 1))
    model.equation(der(y1), -0.04 * y1 + 1e4 * y2 * y3)
    model.equation(der(y2), 0.04 * y1 - 1e4 * y2 * y3 - 3e7 * y2**2)
    model.equation(0, y1 + y2 + y3 - 1)
    return model


def akzo_nobel():
    model = Model("akzo")
    values = {"k1": 18.7, "k2": 0.58, "k3": 0.09, "k4": 0.42, "K": 34.4}
    values |= {"klA": 3.3, "Ks": 115.83, "p": 0.9, "H": 737}
    k1, k2, k3, k4, K, klA, Ks, p, H = (model.parameter(*item) for item in values.items())
    starts = [0.444, 0.00123, 0, 0.007, 0, Ks * 0.444 * 0.007]
    y1, y2, y3, y4, y5, y6 = (model.variable(f"y{i}", s) for i, s in enumerate(starts, 1))
    r1, r2, r3, r4, r5, Fin = (model.variable(n) for n in ["r1", "r2", "r3", "r4", "r5", "Fin"])
    model.equation(r1, k1 * y1**4 * sp.sqrt(y2))
    model.equation(r2, k2 * y3 * y4)
    model.equation(r3, k2 / K * y1 * y5)
    model.equation(r4, k3 * y1 * y4**2)
    model.equation(r5, k4 * y6**2 * sp.sqrt(y2))
    model.equation(Fin, klA * (p / H - y2))
    model.equation(der(y1), -2 * r1 + r2 - r3 - r4)
    model.equation(der(y2), -r1 / 2 - r4 - r5 / 2 + Fin)
    model.equation(der(y3), r1 - r2 + r3)
    model.equation(der(y4), -r2 + r3 - 2 * r4)
    model.equation(der(y5), r2 - r3 + r5)
    model.equation(0, Ks * y1 * y4 - y6)
    return model


def pendulum():
    model = Model("pendulum")
    starts = {"x": 1, "y": 0, "u": 0, "v": 0, "lam": 0}
    x, y, u, v, lam = (model.variable(*item) for item in starts.items())
    model.equation(der(x), u)
    model.equation(der(y), v)
    model.equation(der(u), -lam * x)
    model.equation(der(v), -lam * y - 1)
    model.equation(0, x**2 + y**2 - 1)
    return model
