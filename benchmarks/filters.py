"""The EKF and the UKF on Hill's model over 200 days, beside filterpy and JAX.

Every side filters the same simulated daily methane flow, already loaded, and returns means and sd.
symobs is timed through `estimator(...).run` and `estimate_many`. The error is the largest relative
one of any mean or sd, beside the same side at a tight tolerance.

Each side gets the loosest setting of a ladder whose error is under 1e-4: the tolerance of symobs
and of solve_ivp, and the number of fixed Runge-Kutta steps for JAX, which has no error control.
The peers have hand-written Jacobians. filterpy's UKF integrates all its sigma points in one call.
JAX is jitted, in float64, and is given the quicker of a matrix form and an entry-by-entry form. The
500 runs differ in start and samples. Compilation is timed apart, from an empty cache. The two UKFs
differ slightly, since symobs keeps its sigma points within the bounds.
"""

import os
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
from harness import Result, best_time, best_times, without_compiler
from hill_peers import NAMES, START, columns, filterpy_ekf, filterpy_ukf, jax_filter

import symobs

ERROR = 1e-4
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
STEPS = (3, 4, 5, 6, 8, 12, 16, 24)
RUNS = 500
TIGHT = 1e-9


def error(found: Any, exact: Any) -> float:
    return float(np.abs(np.asarray(found) / exact - 1).max())


def loosest(run: Callable[[Any], Any], ladder: Iterable[Any], exact: Any) -> tuple[Any, float]:
    errors = ((setting, error(run(setting), exact)) for setting in ladder)
    return next(pair for pair in errors if pair[1] < ERROR)


def ratio(name: str, peer: float, ours: float, target: float | None, detail: str) -> Result:
    times = f"{peer * 1e3:.3g} ms against {ours * 1e3:.3g} ms"
    return Result(name, peer / ours, at_least=target, detail=f"{times}; {detail}")


def jax_forms(
    forms: list[str], exact: Any, *arguments: Any
) -> tuple[list[Callable[[], object]], str]:
    def jitted(form: str, steps: int) -> Callable[[], Any]:
        single = jax_filter(form, steps)
        run = jax.jit(jax.vmap(single) if arguments[0].ndim > 1 else single)
        return lambda: run(*arguments).block_until_ready()

    steps, reached = loosest(lambda steps: jitted(forms[0], steps)(), STEPS, exact)
    runs = [jitted(form, steps) for form in forms]
    first = min(best_time(run, 1) for run in runs)
    return runs, f"JAX {steps} steps a day, error {reached:.0e}, compiles in {first:.1f} s"


def single_run(method: str, model: symobs.Model, data: symobs.Measurements) -> list[Result]:
    def ours(rtol: float) -> np.ndarray:
        return columns(symobs.estimator(model, method, rtol=rtol).run(data))

    samples, title = data.outputs["F_meth"], method.upper()
    peer = partial(filterpy_ekf if method == "ekf" else filterpy_ukf, data.time, samples)
    exact = peer(TIGHT)
    peer_rtol, peer_error = loosest(peer, TOLERANCES, exact)
    forms = ["ekf", "ekf by entries"] if method == "ekf" else ["ukf"]
    jax_runs, jax_detail = jax_forms(forms, exact, START, samples)

    compiling = best_time(partial(ours, 1e-5), 1)
    rtol, reached = loosest(ours, TOLERANCES, tight := ours(TIGHT))
    run = partial(symobs.estimator(model, method, rtol=rtol).run, data)
    theirs, compiled, interpreted, *by_jax = best_times(
        partial(peer, peer_rtol), run, partial(without_compiler, run), *jax_runs
    )
    settings = f"rtol {peer_rtol:g} and {rtol:g}, errors {peer_error:.0e} and {reached:.0e}"
    more = f"{settings}; compiles in {compiling:.1f} s; the two differ by {error(tight, exact):.0e}"
    return [
        ratio(f"{title} on Hill over filterpy", theirs, compiled, 300, more),
        ratio(f"{title} on Hill over JAX", min(by_jax), compiled, 3, jax_detail),
        ratio(f"{title} with no compiler over filterpy", theirs, interpreted, 30, settings),
    ]


def batch(model: symobs.Model) -> Result:
    trajectory = symobs.simulate(model)
    data = [trajectory.sample(seed=seed) for seed in range(RUNS)]
    starts = START * np.random.default_rng(0).uniform(0.9, 1.1, (RUNS, 5))

    def run(rtol: float) -> Any:
        values = dict(zip(NAMES, starts.T, strict=True))
        return symobs.estimate_many(model, data, values=values, rtol=rtol)

    def ours(rtol: float) -> np.ndarray:
        runs = run(rtol)
        both = np.array([[table[name] for name in NAMES] for table in (runs.values, runs.sd)])
        return both.transpose(2, 0, 3, 1)

    compiling = best_time(partial(run, 1e-5), 1)
    rtol, reached = loosest(ours, TOLERANCES, exact := ours(TIGHT))
    samples = np.array([one.outputs["F_meth"] for one in data])
    jax_runs, detail = jax_forms(["ekf by entries", "ekf"], exact, starts, samples)
    detail += f"; symobs rtol {rtol:g}, error {reached:.0e}, compiles in {compiling:.1f} s"
    best, *by_jax = best_times(partial(run, rtol), *jax_runs)
    return ratio(f"{RUNS} EKF runs over JAX with vmap", min(by_jax), best, 4, detail)


def stiff_run(model: symobs.Model) -> Result:
    start = START * [1, 1, 1, 4, 1]
    stiff = model.variant(values={"X_meth": start[3]})
    data = symobs.simulate(stiff).sample(seed=1)
    exact = filterpy_ekf(data.time, data.outputs["F_meth"], 1e-11, start, method="DOP853")
    run = partial(symobs.estimator(stiff).run, data)
    fast, plain = (error(columns(found), exact) for found in (run(), without_compiler(run)))
    name = "Error of the compiled EKF with four times the methanogens"
    return Result(name, fast, "", at_most=ERROR, detail=f"{plain:.3g} with no compiler")


def measure() -> list[Result]:
    model = symobs.load("hill")
    data = symobs.simulate(model).sample(seed=1)
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(SYMOBS_CACHE_DIR=cache, SYMOBS_COMPILE="always")
        singles = [row for method in ("ekf", "ukf") for row in single_run(method, model, data)]
        return [*singles, batch(model), stiff_run(model)]
