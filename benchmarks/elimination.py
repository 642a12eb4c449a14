"""Differential elimination beside DifferentialAlgebra, and on systems that it does not finish.

symobs is timed on the clock from a fresh Model to a checked result, with the start of its worker.
DifferentialAlgebra gets the polynomial form that Diop et al. (2013) wrote by hand, is asked for
the general component only, and is timed over that one call. On the hard systems it is stopped
by its own time limit. Imports are left out on both sides.
"""

import importlib.util
import sys
import time
from pathlib import Path

from harness import Result, best_time
from observability import hill

import symobs
from symobs import Model, der

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.elimination import PAPER_BLOCKS, PAPER_INPUTS, paper_equations, posed

PEER_SECONDS = 20
HOPELESS_SECONDS = 30


def siwr(*, population: bool = False) -> Model:
    """A waterborne epidemic (Lee et al. 2017). With the population measured it is "cholera"."""
    model = Model("cholera" if population else "siwr")
    S, I, W, R = map(model.variable, "SIWR")
    names = ("mu", "bi", "bw", "a", "gamma", "xi", "k")
    mu, bi, bw, a, gamma, xi, k = (model.parameter(name, known=False) for name in names)
    model.equation(der(S), mu - bi * S * I - bw * S * W - mu * S + a * R)
    model.equation(der(I), bw * S * W + bi * S * I - (gamma + mu) * I)
    model.equation(der(W), xi * (I - W))
    model.equation(der(R), gamma * I - (mu + a) * R)
    model.output("y1", k * I)
    if population:
        model.output("y2", S + I + R)
    return model


def derive_am2() -> None:
    """P_mu1, P_mu2, their filters, the split of q1, (14) to (16) and the parity relation."""
    model = symobs.load("am2_gas_unknown_rates")
    symobs.characteristic_set(model, ranking=[["mu2", "mu1"]])


def peer_seconds(model: Model) -> float | None:
    """Return the time that DifferentialAlgebra takes, or None if it passes its limit."""
    contents = model._contents
    equations = [equation.residual for equation in contents.equations]
    equations += [output.symbol - output.expression for output in contents.outputs.values()]
    states, inputs = (
        " ".join(q.name for q in contents.quantities.values() if q.role == role)
        for role in ("variable", "input")
    )
    solve, _ = posed(equations, [states, " ".join(contents.outputs)], inputs)
    begin = time.perf_counter()
    try:
        solve(timeout=PEER_SECONDS)
    except RuntimeError:
        return None
    return time.perf_counter() - begin


def hard_system(model: Model, seconds: float, with_peer: bool) -> Result:
    begin = time.perf_counter()
    try:
        relations = symobs.input_output_equations(model, time_limit=seconds)
    except symobs.ComputationError:
        taken, detail = float("inf"), f"not finished in {seconds:g} s"
    else:
        taken = time.perf_counter() - begin
        detail = " and ".join(f"{relation.terms:,}" for relation in relations) + " terms"
    if with_peer:
        peer = peer_seconds(model)
        outcome = f"not finished in {PEER_SECONDS} s" if peer is None else f"{peer:.2f} s"
        detail += f"; DifferentialAlgebra: {outcome}"
    return Result(f"Input-output equations of {model.name}", taken, "s", at_most=120, detail=detail)


def measure() -> list[Result]:
    with_peer = importlib.util.find_spec("DifferentialAlgebra") is not None
    ours = best_time(derive_am2)
    results = [Result("AM2: characteristic set, filters and check", ours, "s", at_most=3)]
    if with_peer:
        equations = paper_equations(symobs.load("am2_gas_unknown_rates"))
        peer = best_time(posed(equations, PAPER_BLOCKS, PAPER_INPUTS)[0])
        detail = f"{peer:.2f} s for the bare characteristic set, against {ours:.2f} s"
        results.append(Result("AM2: speed beside DifferentialAlgebra", peer / ours, detail=detail))
    systems = ((siwr(population=True), 120), (siwr(), 120), (hill(), HOPELESS_SECONDS))
    results += [hard_system(model, seconds, with_peer) for model, seconds in systems]
    return results
