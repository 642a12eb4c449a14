"""The filters of Hill's model by filterpy and by JAX. Each returns the means and the sd by row."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.integrate import solve_ivp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.hill_peer import (
    NAMES,
    SD,
    START,
    Q,
    R,
    columns,
    filterpy_ekf,
    jacobian,
    methane,
    methane_slopes,
    rates,
)

__all__ = ["NAMES", "START", "columns", "filterpy_ekf", "filterpy_ukf", "jax_filter"]

jax.config.update("jax_enable_x64", True)
POINTS = MerweScaledSigmaPoints(5, alpha=1, beta=2, kappa=-2)
PAIRS = [(i, j) for i in range(5) for j in range(i + 1)]


class _Unscented(UnscentedKalmanFilter):
    """Integrates all sigma points and the process noise in one call, not in one for each."""

    rtol = 1e-3

    def compute_process_sigmas(self, dt: float, *_: Any, **__: Any) -> None:
        def change(_: float, both: np.ndarray) -> np.ndarray:
            points = both[:55].reshape(5, 11)
            spread = np.array(jacobian(points[:, 0].tolist())) @ both[55:].reshape(5, 5)
            return np.concatenate([*rates(points), (spread + spread.T + Q).ravel()])

        first = np.concatenate([POINTS.sigma_points(self.x, self.P).T.ravel(), np.zeros(25)])
        last = solve_ivp(change, (0, dt), first, rtol=self.rtol, atol=self.rtol * 1e-3).y[:, -1]
        self.sigmas_f, self.Q = last[:55].reshape(5, 11).T, last[55:].reshape(5, 5)


def filterpy_ukf(time: np.ndarray, samples: np.ndarray, rtol: float) -> np.ndarray:
    peer = _Unscented(5, 1, 1, lambda x: np.array([methane(x)]), None, POINTS)
    peer.x, peer.P, peer.R, peer.rtol = START.copy(), np.diag(SD**2), np.array([[R]]), rtol
    peer.sigmas_f = POINTS.sigma_points(peer.x, peer.P)
    results = []
    for row, sample in enumerate(samples):
        if row:
            peer.predict(time[row] - time[row - 1])
            peer.sigmas_f = POINTS.sigma_points(peer.x, peer.P)
        peer.update(np.array([sample]))
        results.append([peer.x, np.sqrt(peer.P.diagonal())])
    return np.array(results).transpose(1, 0, 2)


def _riccati(x: Any, P: Any) -> Any:
    spread = jnp.array(jacobian(x)) @ P
    return spread + spread.T + Q


def _riccati_by_entries(x: Any, P: Any) -> Any:
    """Without small matrix products, the runs of a batch fill the processor's vectors."""
    A = jacobian(x)

    def spread(i: int, j: int) -> Any:
        terms = (k for k in range(5) if not isinstance(A[i][k], int))
        return sum(A[i][k] * P[max(k, j), min(k, j)] for k in terms)

    return {(i, j): spread(i, j) + spread(j, i) + Q[i, j] + 0 * x[0] for i, j in PAIRS}


def _one_day(change: Callable[[Any], Any], start: Any, steps: int) -> Any:
    def moved(value: Any, slope: Any, share: float) -> Any:
        return jax.tree.map(lambda a, b: a + share / steps * b, value, slope)

    def runge_kutta(_: int, value: Any) -> Any:
        slopes = [change(value)]
        for share in (0.5, 0.5, 1):
            slopes.append(change(moved(value, slopes[-1], share)))
        return moved(value, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, *slopes), 1 / 6)

    return jax.lax.fori_loop(0, steps, runge_kutta, start)


def _extended(steps: int, belief: Any, sample: Any) -> Any:
    x, P = belief
    slopes = jnp.array(methane_slopes(x))
    cross = P @ slopes
    gain = cross / (slopes @ cross + R)
    x, P = x + gain * (sample - methane(x)), P - jnp.outer(gain, cross)
    after = _one_day(lambda v: (jnp.array(rates(v[0])), _riccati(*v)), (x, P), steps)
    return after, jnp.stack([x, jnp.sqrt(jnp.diag(P))])


def _extended_by_entries(steps: int, belief: Any, sample: Any) -> Any:
    x, P = belief
    slopes = methane_slopes(x)
    cross = [sum(slopes[k] * P[max(i, k), min(i, k)] for k in (1, 3)) for i in range(5)]
    inverse = 1 / (slopes[1] * cross[1] + slopes[3] * cross[3] + R)
    innovation = (sample - methane(x)) * inverse
    x = [value + share * innovation for value, share in zip(x, cross, strict=True)]
    P = {(i, j): P[i, j] - cross[i] * cross[j] * inverse for i, j in PAIRS}
    after = _one_day(lambda v: (rates(v[0]), _riccati_by_entries(*v)), (x, P), steps)
    return after, jnp.array([x, [jnp.sqrt(P[i, i]) for i in range(5)]])


def _unscented(steps: int, belief: Any, sample: Any) -> Any:
    def scatter(x: Any, P: Any) -> Any:
        offsets = jnp.linalg.cholesky(3 * P)
        return x[:, None] + jnp.hstack([jnp.zeros((5, 1)), offsets, -offsets])

    x, P = belief
    points = scatter(x, P)
    readings = methane(points)
    gaps = readings - (expected := readings @ POINTS.Wm)
    cross = (points - x[:, None]) @ (POINTS.Wc * gaps)
    gain = cross / (gaps**2 @ POINTS.Wc + R)
    x, P = x + gain * (sample - expected), P - jnp.outer(gain, cross)
    points, noise = _one_day(
        lambda v: (jnp.array(rates(v[0])), _riccati(v[0][:, 0], v[1])),
        (scatter(x, P), jnp.zeros((5, 5))),
        steps,
    )
    gaps = points - (mean := points @ POINTS.Wm)[:, None]
    return (mean, gaps * POINTS.Wc @ gaps.T + noise), jnp.stack([x, jnp.sqrt(jnp.diag(P))])


def jax_filter(form: str, steps: int) -> Callable[[Any, Any], Any]:
    """Return a function of the start and of daily samples, with fixed Runge-Kutta steps."""
    row = {"ekf": _extended, "ekf by entries": _extended_by_entries, "ukf": _unscented}[form]

    def run(start: Any, samples: Any) -> Any:
        belief: Any = (start, jnp.diag(SD**2))
        if row is _extended_by_entries:
            belief = (list(start), {pair: belief[1][pair] for pair in PAIRS})
        return jax.lax.scan(partial(row, steps), belief, samples)[1].swapaxes(0, 1)

    return run
