"""Plants for the tests of elimination, and DifferentialAlgebra as their oracle."""

from functools import partial

import sympy as sp

from symobs import Model, der, t
from symobs.model.calculus import derivative_symbol, split_derivative, symbol_named


def product_fermenter(*, kinetics=False):
    """A continuous fermenter with death, maintenance and a Luedeking-Piret product."""
    model = Model("product fermenter", time_unit="h")
    cells = model.variable("cells", 2, positive=True)
    sugar = model.variable("sugar", 8, positive=True)
    product = model.variable("product", 3, positive=True)
    flow = model.input("flow", 0.15 + 0.04 * sp.sin(t / 5))
    feed = model.input("feed", 20)
    values = {"Y": 0.5, "a": 1.2, "b": 0.05, "kd": 0.01, "m": 0.02}
    Y, a, b, kd, m = (model.parameter(name, value) for name, value in values.items())
    if kinetics:
        growth = model.variable("growth")
        model.equation(growth * (2 + sugar), 0.35 * sugar)
    else:
        growth = model.unknown_input("growth", 0.16 + 0.05 * sp.sin(t / 5))
    model.equation(der(product) + flow * product, (a * growth + b) * cells)
    model.equation(der(sugar), flow * (feed - sugar) - (growth / Y + m) * cells)
    model.equation(der(cells), (growth - kd - flow) * cells)
    model.output("probe", product, sd=0.01)
    model.scenario(until=80, step=0.05)
    return model


def changed_digester():
    """AM2 with other names and orders, decay of both biomasses, and carbon from that decay."""
    model = Model("changed digester")
    acid, lipid, slow, fast, carbon, alk = map(
        model.variable, ["acid", "lipid", "slow", "fast", "carbon", "alk"]
    )
    ch4, co2, p, total = map(model.variable, ["ch4", "co2", "p", "total"])
    r2, r1 = map(model.unknown_input, ["r2", "r1"])
    d = model.input("d", 0.3)
    a0, l0, c0, z0 = map(model.input, ["a0", "l0", "c0", "z0"])
    names = "w n1 n2 n3 n4 n5 n6 kl H P Ka e1 e2 n7"
    w, n1, n2, n3, n4, n5, n6, kl, H, P, Ka, e1, e2, n7 = (
        model.parameter(n, 1) for n in names.split()
    )
    free = carbon + acid - alk
    model.output("acidity", -sp.log(Ka * free / (alk - acid)) / sp.log(10))
    model.output("co2")
    model.output("ch4")
    model.equation(der(alk) + d * alk, d * z0)
    model.equation(2 * H * p, total - sp.sqrt(total**2 - 4 * H * P * free))
    model.equation(co2 / kl + H * p, free)
    model.equation(total, free + H * P + ch4 / kl)
    model.equation(der(carbon), d * (c0 - carbon) - co2 + (n4 * r1 + n7) * fast + n5 * r2 * slow)
    model.equation(der(slow) / slow, r2 - w * d - e2)
    model.equation(der(fast), (r1 - w * d - e1) * fast)
    model.equation(ch4, n6 * r2 * slow)
    model.equation(der(acid), d * (a0 - acid) + n2 * r1 * fast - n3 * r2 * slow)
    model.equation(der(lipid), d * (l0 - lipid) - n1 * r1 * fast)
    return model


def paper_equations(model):
    """Return equation (1) of Diop et al. (2013): the polynomial form that they wrote by hand."""
    pHe = symbol_named("pHe")
    kept = [
        equation.residual
        for equation in model._contents.equations
        if equation.lhs not in (model["PC"], model["pH"])
    ]
    phi, KH, PC, PT, Kb, C, S2, Z = (
        model[n] for n in ["phi", "KH", "PC", "PT", "Kb", "C", "S2", "Z"]
    )
    return [
        *kept,
        (phi - 2 * KH * PC) ** 2 - phi**2 + 4 * KH * PT * (C + S2 - Z),
        pHe * (Z - S2) - Kb * (C - Z + S2),
    ]


PAPER_BLOCKS = ["PC phi C S2 S1 Z X2 X1", "mu1 mu2", "pHe qC qM"]
PAPER_INPUTS = "D Zin S1in S2in Cin"


def oracle(equations, blocks, inputs=""):
    """Return DifferentialAlgebra's general component, as polynomials by the leader's variable."""
    solve, translate = posed(equations, blocks, inputs)
    return translate(solve())


def posed(equations, blocks, inputs=""):
    """Return the call of DifferentialAlgebra, and a function that reads its answer.

    ``blocks`` go from high to low. Symbols in no block are constants.
    """
    from DifferentialAlgebra import BaseFieldExtension, DifferentialRing

    time = sp.Symbol("t")
    levels = [block.split() for block in (*blocks, inputs) if block]
    functions = {
        name: sp.Function(f"f{i}") for i, name in enumerate(n for level in levels for n in level)
    }
    there = {}
    for i, symbol in enumerate(sorted(sp.Tuple(*equations).free_symbols, key=str)):
        base, order = split_derivative(symbol)
        known = functions.get(base.name)
        there[symbol] = known(time).diff(time, order) if known else sp.Symbol(f"c{i}")
    constants = [symbol for symbol in there.values() if symbol.is_Symbol]
    ring = DifferentialRing(
        derivations=[time],
        blocks=[[functions[name] for name in level] for level in levels]
        + [constants] * bool(constants),
        parameters=constants,
    )
    generators = [functions[name] for name in inputs.split()] + constants
    solve = partial(
        ring.RosenfeldGroebner,
        [sp.together(equation).xreplace(there) for equation in equations],
        basefield=BaseFieldExtension(generators=generators),
        singsol="none",
    )
    back = {value: symbol for symbol, value in there.items()}
    back |= {
        function(time).diff(time, order): derivative_symbol(symbol_named(name), order)
        for name, function in functions.items()
        for order in range(9)
    }

    def translate(chains):
        polynomials = chains[0].equations()
        leaders = [leader.xreplace(back) for leader in ring.leading_derivative(polynomials)]
        pairs = zip(leaders, polynomials, strict=True)
        return {split_derivative(leader)[0].name: p.xreplace(back) for leader, p in pairs}

    return solve, translate


def proportional(first, second):
    """Whether two polynomials are equal up to a number."""
    first, second = sp.expand(first), sp.expand(second)
    ours, theirs = first.as_coefficients_dict(), second.as_coefficients_dict()
    return ours.keys() == theirs.keys() and len({ours[m] / theirs[m] for m in ours}) == 1
