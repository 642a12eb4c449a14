"""How the cost of a model grows with its size.

A chain is built from components, with Monod growth in each tank and a recycle around all of them.
Its time covers declaring it, sorting it, and generating its CasADi function.
"""

from harness import Result, best_time
from sympy.core.cache import clear_cache

import symobs
from symobs.codegen.functions import functions_of
from symobs.structure.build import system_of


def compile_chain(count: int) -> None:
    clear_cache()
    model = symobs.Model("chain", time_unit="h")
    mu_max, K_s = model.parameter("mu_max", 0.3, unit="1/h"), model.parameter("K_s", 10, unit="g/L")
    biology = symobs.Reactions()
    S, X = biology.species("S", 4, unit="g/L"), biology.species("X", 4, unit="g/L")
    biology.add("mu", {S: -10, X: 1}, symobs.monod(S, mu_max, K_s), per=X, unit="1/h")
    feed = symobs.Feed(model, "feed", biology, model.input("q", 1), {S: 100})
    split = symobs.Splitter(model, "split", biology, fraction=0.5)
    arriving = [feed.outlet, split.branch]
    for index in range(count):
        tank = symobs.Tank(model, f"tank{index}", biology, 10)
        model.connect(*arriving, tank.inlet)
        arriving = [tank.outlet]
    model.connect(*arriving, split.inlet)
    model.connect(split.outlet, symobs.Drain(model, "drain", biology).inlet)
    assert functions_of(system_of(model)).rates.size1_out(0) == 2 * count


def measure() -> list[Result]:
    compile_chain(2)
    short = best_time(lambda: compile_chain(200))
    long = best_time(lambda: compile_chain(2000), repeats=1)
    return [
        Result("A chain of 200 tanks compiles", short, "s", at_most=10),
        Result("2,000 tanks beside 200", long / short, at_most=15, detail=f"{long:.1f} s"),
    ]
