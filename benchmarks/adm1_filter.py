"""The EKF on ADM1, a stiff DAE of 29 states, from 20 days of simulated gas flow and pH.

Being ready is the wall time of a new process that loads the model and filters two rows by compiled
code, first with an empty cache and then again.

The peer is filterpy, with solve_ivp's BDF on the state and the lower triangle of the covariance. It
is given a sparse analytic Jacobian, and the model as CasADi functions, which are quicker than numpy
code. Each side gets the loosest tolerance of a ladder at which every estimate lies within 1e-4,
relatively, of the peer's at a tight one. symobs is timed compiled, as a run of a few hundred rows
is, and with no compiler.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from harness import Result, best_time, best_times, without_compiler
from scipy import sparse
from scipy.integrate import solve_ivp

import symobs
from symobs.codegen.calling import call_flat
from symobs.codegen.functions import functions_of
from symobs.simulation.roots import newton_step, total_jacobian
from symobs.simulation.start import consistent_start, prior_factor
from symobs.structure.build import system_of

TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
READY = """
import symobs
records = symobs.Measurements([0, 1], outputs={"pH": [6.87, 7.18]})
assert symobs.estimator(symobs.load("adm1")).run(records).failure is None
"""


class Peer:
    def __init__(self, model: symobs.Model) -> None:
        self.functions = f = functions_of(system_of(model))
        self.size = size = f.x.numel()
        self.start = consistent_start(f)
        self.root = self.start.z
        rates, outputs, gains, sd = (
            part(*f.arguments) for part in (f.rates, f.outputs, f.diffusion, f.sensor_sd)
        )
        A, C = (total_jacobian(f, part, f.x) for part in (rates, outputs))

        def numeric(*results: ca.SX) -> ca.Function:
            fixed = ca.vertcat(f.own_signals(), f.parameter_values())
            dense = [ca.densify(result.T) for result in results]
            dense = ca.substitute(dense, [ca.vertcat(f.u, f.p)], [ca.SX(fixed)])
            return ca.Function("part", [f.x, f.z], dense, {"cse": True, "allow_free": False})

        self.newton = numeric(newton_step(f))
        self.dynamics, self.sensors = numeric(rates, A, gains @ gains.T), numeric(outputs, C, sd)
        self.lower = np.tril_indices(size)
        places = np.zeros((size, size), int)
        places[self.lower] = range(len(self.lower[0]))
        self.places = np.maximum(places, places.T)
        self.unpack = sparse.csr_array((np.ones(size**2), (range(size**2), self.places.ravel())))

    def at(self, function: ca.Function, x: np.ndarray) -> list[np.ndarray]:
        for _ in range(50):
            step = call_flat(self.newton, x, self.root)[0] - self.root
            self.root = self.root + np.clip(step, -0.5, 0.5)
            if np.abs(step).max() < 1e-6:
                break
        return call_flat(function, x, self.root)

    def change(self, _: float, both: np.ndarray) -> np.ndarray:
        rates, A, noise = self.at(self.dynamics, both[: self.size])
        spread = A.reshape(self.size, -1) @ both[self.size :][self.places]
        return np.concatenate(
            [rates, (spread + spread.T + noise.reshape(spread.shape))[self.lower]]
        )

    def jacobian(self, _: float, both: np.ndarray) -> sparse.csc_array:
        A = sparse.csr_array(self.at(self.dynamics, both[: self.size])[1].reshape(self.size, -1))
        rows = sparse.kronsum(A, A, format="csr")[self.lower[0] * self.size + self.lower[1]]
        return sparse.block_diag([A, rows @ self.unpack], format="csc")

    def run(self, data: symobs.Measurements, rtol: float) -> np.ndarray:
        samples = np.column_stack([data.outputs[o.name] for o in self.functions.system.outputs])
        peer = ExtendedKalmanFilter(self.size, samples.shape[1])
        factor = prior_factor(self.functions, self.start)
        peer.x, peer.P, self.root, means = self.start.x, factor @ factor.T, self.start.z, []
        for row, sample in enumerate(samples):
            if row:
                both = np.concatenate([peer.x, peer.P[self.lower]])
                sd = np.sqrt(np.abs(peer.P.diagonal())) + 1e-3 * np.abs(peer.x)
                atol = rtol * np.concatenate([1e-3 * peer.x, np.outer(sd, sd)[self.lower]])
                span = data.time[row - 1 : row + 1]
                both = solve_ivp(
                    self.change, span, both, "BDF", jac=self.jacobian, rtol=rtol, atol=abs(atol)
                ).y[:, -1]
                peer.x, peer.P = both[: self.size], both[self.size :][self.places]
            y, C, sd = self.at(self.sensors, peer.x)
            peer.update(
                sample, lambda _, C=C: C.reshape(-1, self.size), lambda _, y=y: y, np.diag(sd**2)
            )
            means.append(peer.x)
        return np.array(means)


def measure() -> list[Result]:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", READY],
            os.environ | {"SYMOBS_CACHE_DIR": cache, "SYMOBS_COMPILE": "always"},
        )
        start = partial(subprocess.run, command, env=environment, check=True)
        cold, warm = best_time(start, 1), best_time(start, 5)
    model = symobs.load("adm1")
    data = symobs.simulate(model, until=20).sample(seed=1)
    peer = Peer(model)
    exact = peer.run(data, 1e-7)

    def ours(rtol: float) -> np.ndarray:
        estimate = symobs.estimator(model, rtol=rtol).run(data)
        return np.column_stack([estimate[x.name] for x in peer.functions.system.states])

    def loosest(run: Callable[[float], np.ndarray]) -> tuple[Callable[[], object], str]:
        errors = ((rtol, np.abs(run(rtol) / exact - 1).max()) for rtol in TOLERANCES)
        rtol, error = next(pair for pair in errors if pair[1] < 1e-4)
        return partial(run, rtol), f"rtol {rtol:g}, error {error:.0e}"

    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(SYMOBS_CACHE_DIR=cache, SYMOBS_COMPILE="always")
        compiling = best_time(partial(ours, 1e-2), 1)
        (peer_run, their_setting), (run, setting) = map(loosest, (partial(peer.run, data), ours))
        theirs, compiled, interpreted = best_times(peer_run, run, partial(without_compiler, run))
    detail = (
        f"{theirs:.3g} s ({their_setting}) against {compiled:.3g} s ({setting}); "
        f"compiles in {compiling:.0f} s"
    )
    return [
        Result("EKF on ADM1 ready, cold", cold, "s", at_most=30),
        Result("EKF on ADM1 ready, warm", warm, "s", at_most=3),
        Result("EKF on ADM1 over filterpy", theirs / compiled, at_least=10, detail=detail),
        Result("The same with no compiler", theirs / interpreted, detail=f"{interpreted:.3g} s"),
    ]
