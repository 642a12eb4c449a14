"""The rank test beside StrikePy, which takes symbolic Lie derivatives, and on the full ADM1.

Both tools get the same equations and give a verdict on each unknown. symobs is timed from a fresh
Model to its whole result, with its second, confirming test. StrikePy runs once in a process of its
own and is timed over its one call. Imports are left out on both sides. All times are CPU times. If
StrikePy is stopped at its limit, that gives a lower bound of the ratio.
"""

import importlib.util
import multiprocessing
import os
import sys
import tempfile
import time
from contextlib import redirect_stdout
from importlib import import_module
from math import inf
from multiprocessing.connection import Connection
from types import SimpleNamespace

import psutil
import sympy as sp
from harness import Result, best_time

import symobs
from symobs import Model, der
from symobs.structure.build import system_of

PEER_SECONDS = 75


def hill() -> Model:
    """Hill's digester at 35 °C, with a constant, unknown feed strength (Dewasme et al. 2019)."""
    model = Model("hill")
    S1, S2, X1, X2 = map(model.variable, ("S1", "S2", "X1", "X2"))
    u, w = model.input("u"), model.parameter("w", known=False)
    mu1, mu2 = 0.326 * S1 / (15.5 + S1), 0.326 * S2 / (3 + S2)
    model.equation(der(S1), (0.25 * w - S1) * u - 3.89 * mu1 * X1)
    model.equation(der(S2), (0.69 * 0.25 * w - S2) * u + 1.76 * mu1 * X1 - 31.7 * mu2 * X2)
    model.equation(der(X1), (mu1 - 0.02 - u / 2.9) * X1)
    model.equation(der(X2), (mu2 - 0.02 - u / 2.9) * X2)
    model.output("y", 250 * 26.3 * mu2 * X2)
    return model


def crn() -> Model:
    """A phosphorylation network with six unknown rate constants (Conradi and Shiu 2018)."""
    model = Model("crn")
    x1, x2, x3, x4, x5, x6 = (model.variable(f"x{i}") for i in range(1, 7))
    k1, k2, k3, k4, k5, k6 = (model.parameter(f"k{i}", known=False) for i in range(1, 7))
    model.equation(der(x1), -k1 * x1 * x2 + k2 * x4 + k4 * x6)
    model.equation(der(x2), -k1 * x1 * x2 + (k2 + k3) * x4)
    model.equation(der(x3), k3 * x4 + k5 * x6 - k6 * x3 * x5)
    model.equation(der(x4), k1 * x1 * x2 - (k2 + k3) * x4)
    model.equation(der(x5), (k4 + k5) * x6 - k6 * x3 * x5)
    model.equation(der(x6), k6 * x3 * x5 - (k4 + k5) * x6)
    model.output("y1", x3)
    model.output("y2", x2)
    return model


def run_strikepy(model: Model, folder: str, channel: Connection) -> None:
    """Hand StrikePy its model and options as modules, and send its clock before and after."""
    system = system_of(model)
    plain = {
        s: sp.Symbol(s.name) for s in system.states + system.inputs + system.unknown_parameters
    }

    def column(expressions: tuple[sp.Expr, ...]) -> list[list[sp.Expr]]:
        return [[system.expand(e).xreplace(plain)] for e in expressions]

    outputs = column(tuple(output.expression for output in system.outputs))
    sys.modules["StrikePy.models.case"] = SimpleNamespace(
        x=column(system.states),
        p=column(system.unknown_parameters),
        u=[plain[u] for u in system.inputs],
        w=[],
        f=column(system.rates),
        h=outputs if len(outputs) > 1 else outputs[0],
        variables_locales={symbol.name: symbol for symbol in plain.values()},
    )
    sys.modules["StrikePy.custom_options.case"] = SimpleNamespace(
        modelname="case", checkObser=1, maxLietime=inf, nnzDerU=[inf], nnzDerW=[inf]
    )
    import_module("symbtools")
    peer = import_module("StrikePy.strike_goldd")
    # It writes its results beside its own file.
    peer.__file__ = os.path.join(folder, "strike_goldd.py")
    channel.send(time.process_time())
    with open(os.devnull, "w", encoding="utf-8") as nowhere, redirect_stdout(nowhere):
        peer.strike_goldd("case")
    channel.send(time.process_time())


def strikepy_seconds(model: Model) -> tuple[float, bool]:
    """Return StrikePy's CPU time, and whether it finished."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder:
        worker = context.Process(target=run_strikepy, args=(model, folder, theirs))
        worker.start()
        # With our copy closed, a crash of the peer raises EOFError, and cannot pass for a time-out.
        theirs.close()
        try:
            began = ours.recv()
            while not ours.poll(0.5):
                used = sum(psutil.Process(worker.pid).cpu_times()[:2]) - began
                if used > PEER_SECONDS:
                    return used, False
            return ours.recv() - began, True
        finally:
            worker.kill()
            worker.join()


def beside_strikepy(model: Model) -> Result:
    assert not symobs.observability(model.variant()).unobservable

    def analyse() -> None:
        sp.core.cache.clear_cache()
        symobs.observability(model.variant())

    own = best_time(analyse, 5, time.process_time)
    peer, finished = strikepy_seconds(model)
    return Result(
        f"Rank test on {model.name}, faster than StrikePy{'' if finished else ' by at least'}",
        peer / own,
        at_least=1000,
        detail=f"{1000 * own:.1f} ms against {peer:.0f} s{'' if finished else ', unfinished'}",
    )


def measure() -> list[Result]:
    if not all(map(importlib.util.find_spec, ("StrikePy", "symbtools"))):
        raise SystemExit("This benchmark needs its peer: pip install '.[benchmark]'")
    adm1 = symobs.load("adm1")
    seconds = best_time(lambda: symobs.observability(adm1), 1, time.process_time)
    return [
        beside_strikepy(hill()),
        beside_strikepy(crn()),
        Result(
            "Verdicts on the full ADM1", seconds, "s", at_most=60, detail="from gas flow and pH"
        ),
    ]
