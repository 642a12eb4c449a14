"""Hill's model written out by hand, and filterpy's filters on it with solve_ivp."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from scipy.integrate import solve_ivp

NAMES = ["S_bvs", "S_vfa", "X_acid", "X_meth", "S_vs_in"]
START = np.array([7.5, 7.5, 0.2, 0.2, 30])
SD = np.array([1.5, 1.5, 0.04, 0.04, 6])
Q = np.diag(np.array([0.75, 0.75, 0.02, 0.02, 3]) ** 2)
R = 4.0
D, MU, LOSS, GAS = 55 / 250, 0.326, 0.02 + 55 / 250 / 2.9, 250 * 26.3


def rates(x):
    solids, acids, acidogens, methanogens, feed = x
    first = MU * solids / (15.5 + solids) * acidogens
    second = MU * acids / (3 + acids) * methanogens
    return [
        (0.25 * feed - solids) * D - 3.89 * first,
        (0.69 * 0.25 * feed - acids) * D + 1.76 * first - 31.7 * second,
        first - LOSS * acidogens,
        second - LOSS * methanogens,
        0 * feed,
    ]


def jacobian(x):
    solids, acids, acidogens, methanogens, _ = x
    mu, slope = MU * solids / (15.5 + solids), MU * 15.5 / (15.5 + solids) ** 2 * acidogens
    mu_c, slope_c = MU * acids / (3 + acids), MU * 3 / (3 + acids) ** 2 * methanogens
    return [
        [-D - 3.89 * slope, 0, -3.89 * mu, 0, 0.25 * D],
        [1.76 * slope, -D - 31.7 * slope_c, 1.76 * mu, -31.7 * mu_c, 0.69 * 0.25 * D],
        [slope, 0, mu - LOSS, 0, 0],
        [0, slope_c, 0, mu_c - LOSS, 0],
        [0, 0, 0, 0, 0],
    ]


def methane(x):
    return GAS * MU * x[1] / (3 + x[1]) * x[3]


def methane_slopes(x):
    return [0, GAS * MU * 3 / (3 + x[1]) ** 2 * x[3], 0, GAS * MU * x[1] / (3 + x[1]), 0]


def _riccati(_, both):
    x = both[:5].tolist()
    spread = np.array(jacobian(x)) @ both[5:].reshape(5, 5)
    return np.concatenate([rates(x), (spread + spread.T + Q).ravel()])


def filterpy_ekf(time, samples, rtol, start=START, sd=SD, method="RK45"):
    """Return the means and the sd by row."""
    peer = ExtendedKalmanFilter(5, 1)
    peer.x, peer.P, peer.R = np.array(start, dtype=float), np.diag(np.square(sd)), np.array([[R]])
    results = []
    for row, sample in enumerate(samples):
        if row:
            both = np.concatenate([peer.x, peer.P.ravel()])
            span = time[row - 1 : row + 1]
            both = solve_ivp(_riccati, span, both, method, rtol=rtol, atol=rtol * 1e-3).y[:, -1]
            peer.x, peer.P = both[:5], both[5:].reshape(5, 5)
        peer.update(
            np.array([sample]),
            lambda x: np.array([methane_slopes(x)]),
            lambda x: np.array([methane(x)]),
        )
        results.append([peer.x, np.sqrt(peer.P.diagonal())])
    return np.array(results).transpose(1, 0, 2)


def columns(estimate):
    """Return an estimate of symobs in the shape that the peers return."""
    return np.array(
        [[table[n] for n in NAMES] for table in (estimate.values, estimate.sd)]
    ).swapaxes(1, 2)
