"""Linear models, their exact Kalman filter and smoother, and records to try them on."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

import symobs
from symobs import Model, der


@dataclass
class Linear:
    """dx = A x dt + G dW and y = C x + sensor_sd v, with states x0, x1, ... and sensors y0, ..."""

    A: np.ndarray
    G: np.ndarray
    C: np.ndarray
    sensor_sd: np.ndarray
    start: np.ndarray
    sd: np.ndarray

    def __post_init__(self):
        for name, value in vars(self).items():
            setattr(self, name, np.array(value, dtype=float))

    @property
    def names(self):
        return [f"x{i}" for i in range(len(self.A))]

    def model(self):
        model = Model("linear")
        x = [
            model.variable(name, float(start), sd=float(sd))
            for name, start, sd in zip(self.names, self.start, self.sd, strict=True)
        ]
        for state, row, gains in zip(x, self.A.tolist(), self.G.tolist(), strict=True):
            model.equation(der(state), sum(a * other for a, other in zip(row, x, strict=True)))
            for source, gain in enumerate(gains):
                if gain:
                    model.noise(state, gain, source=f"w{source}")
        for index, (row, sd) in enumerate(zip(self.C.tolist(), self.sensor_sd, strict=True)):
            reading = sum(c * state for c, state in zip(row, x, strict=True))
            model.output(f"y{index}", reading, sd=float(sd))
        return model

    def sampled(self, period):
        """Return the transition and the noise, by Van Loan's formula on a short time, doubled."""
        size = len(self.A)
        doublings = int(np.ceil(np.log2(1 + np.abs(self.A).sum() * period)))
        block = np.block([[-self.A, self.G @ self.G.T], [np.zeros((size, size)), self.A.T]])
        both = expm(block * period / 2**doublings)
        transition = both[size:, size:].T
        noise = transition @ both[:size, size:]
        for _ in range(doublings):
            transition, noise = transition @ transition, transition @ noise @ transition.T + noise
        return transition, noise

    def records(self, rows=40, seed=0, missing=0.3):
        """Return simulated samples at uneven times, with one long gap and empty cells."""
        random = np.random.default_rng(seed)
        periods = random.uniform(0.05, 1, rows)
        periods[[0, rows // 2]] = 0, 12
        x, samples = self.start + self.sd * random.standard_normal(len(self.A)), []
        for period in periods:
            transition, noise = self.sampled(period)
            x = random.multivariate_normal(transition @ x, noise, check_valid="ignore")
            samples.append(self.C @ x + self.sensor_sd * random.standard_normal(len(self.C)))
        samples = np.where(random.random((rows, len(self.C))) < missing, np.nan, samples)
        outputs = {f"y{index}": column for index, column in enumerate(samples.T)}
        return symobs.Measurements(time=periods.cumsum(), outputs=outputs)

    def exact(self, data, smooth=False):
        """Return the textbook filter's or smoother's means and sd, and the log likelihood."""
        samples = np.column_stack([data.outputs[f"y{i}"] for i in range(len(self.C))])
        x, P, likelihood, steps = self.start, np.diag(self.sd**2), 0.0, []
        for period, y in zip(np.diff(data.time, prepend=data.time[0]), samples, strict=True):
            transition, noise = self.sampled(period)
            x, P = prior = transition @ x, transition @ P @ transition.T + noise
            seen = ~np.isnan(y)
            C, R = self.C[seen], np.diag(self.sensor_sd[seen] ** 2)
            S, innovation = C @ P @ C.T + R, y[seen] - C @ x
            gain = P @ C.T @ np.linalg.inv(S)
            rest = np.eye(len(x)) - gain @ C
            x, P = x + gain @ innovation, rest @ P @ rest.T + gain @ R @ gain.T
            likelihood -= innovation @ np.linalg.solve(S, innovation) / 2
            likelihood -= np.linalg.slogdet(2 * np.pi * S)[1] / 2
            steps.append([x, P, transition, *prior])
        for now, later in zip(steps[-2::-1], steps[:0:-1], strict=True) if smooth else ():
            gain = now[1] @ later[2].T @ np.linalg.inv(later[4])
            now[0] = now[0] + gain @ (later[0] - later[3])
            now[1] = now[1] + gain @ (later[1] - later[4]) @ gain.T
        means = np.array([step[0] for step in steps])
        return means, np.sqrt([np.diag(step[1]) for step in steps]), likelihood

    def distance(self, estimate, data, smooth=False):
        """Return the largest error of an estimate and of its sd, in units of the exact sd."""
        means, sd, _ = self.exact(data, smooth)
        found = [
            np.column_stack([t[n] for n in self.names]) for t in (estimate.values, estimate.sd)
        ]
        return max(np.abs((found[0] - means) / sd).max(), np.abs(found[1] / sd - 1).max())


OSCILLATOR = Linear(
    A=[[0, 1, 0], [-4, -0.3, 1], [0, 0, -0.1]],
    G=[[0, 0], [0.3, 0], [0.1, 0.2]],
    C=[[1, 0, 0], [0, 1, 2]],
    sensor_sd=[0.05, 0.2],
    start=[1, 0, 0.5],
    sd=[0.5, 1, 0.3],
)
# The fast state has noise of its own, and is measured.
STIFF = Linear(
    A=[[-1e6, 1e6, 0], [0.5, -1, 1], [0, 0, -0.05]],
    G=[[300, 0], [0, 0], [0, 0.3]],
    C=[[1, 0, 0], [0, 0, 1]],
    sensor_sd=[0.05, 0.5],
    start=[0, 2, 1],
    sd=[1, 1, 1],
)
