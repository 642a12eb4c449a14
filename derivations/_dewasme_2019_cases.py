"""The two simulated cases of section 5 of Dewasme et al. (2019), as Monte Carlo studies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sympy import Expr, Piecewise, sin

import symobs
from symobs import Model, t

Array = NDArray[np.float64]
W = "S_vs_in"
STATES = ("S_bvs", "S_vfa", "X_acid", "X_meth")
# Table 1 without the volume and the temperature, which an operator knows.
PARAMETERS = ("A_f", "B_0", "b", "k_1", "k_2", "k_3", "k_5", "K_d", "K_dc", "K_s", "K_sc")
# Those that set the gas made from a given feed. B_0 cannot be told from the feed's strength, and
# estimating it lets the band of the feed say so.
JOINT = ("B_0", "k_3", "k_5", "K_sc")
START_ERROR = 0.2
# The half-width of a 99 % band, in standard deviations.
BAND = 2.576


@dataclass(frozen=True)
class Case:
    """The feed, the relative sd of the filter's parameters, and its noise over its start."""

    feed: Expr
    parameter_error: float
    noise: float


CASE_1 = Case(Piecewise((30, t <= 70), (40, t <= 110), (50, True)), 0.1, 0.1)
CASE_2 = Case(
    Piecewise(
        (30 + 0.1 * t, t <= 70), (40 + 3 * sin(0.2 * t), t <= 110), (50 + 15 * sin(0.2 * t), True)
    ),
    0.02,
    0.04,
)


@dataclass(frozen=True)
class Outcome:
    """Estimates by run and day. The figures are for the feed, over days 1 to 200.

    ``rmse`` and ``std`` have an entry for each run that did not fail.
    """

    values: Mapping[str, Array]
    sd: Mapping[str, Array]
    rmse: Array
    std: Array
    coverage: float
    failed: int


class Trial:
    """Runs of a case: each of ``sets`` wrong parameter sets, from ``starts`` wrong starts.

    The plant is nominal and has no process noise. Every method meets the same draws.
    """

    def __init__(self, hill: Model, case: Case, sets: int, starts: int = 1, seed: int = 0) -> None:
        self.case, self.seed, self.runs = case, seed, sets * starts
        self.plant = hill.variant(values={W: case.feed})
        self.truth = symobs.simulate(self.plant.variant(unknown=PARAMETERS), 200, step=1)
        generator = np.random.default_rng(seed)

        def wrong(name: str, error: float, count: int) -> Array:
            # A Gaussian draw can be negative, which no concentration or constant is.
            factors = np.maximum(1 + error * generator.standard_normal(count), 0.01)
            return np.asarray(self.truth[name][0] * factors)

        self.parameters = {
            p: wrong(p, case.parameter_error, sets).repeat(starts) for p in PARAMETERS
        }
        self.starts = {x: wrong(x, START_ERROR, self.runs) for x in (*STATES, W)}

    def settings(self, run: int, joint: Sequence[str] = ()) -> dict[str, dict[str, float]]:
        """Return what the filter of one run believes, with the paper's P0 and Q."""
        starts = {name: values[run] for name, values in self.starts.items()}
        parameters = {name: values[run] for name, values in self.parameters.items()}
        spreads = {name: self.case.parameter_error * parameters[name] for name in joint}
        return {
            "values": parameters | starts,
            "sd": {name: START_ERROR * start for name, start in starts.items()} | spreads,
            "noise": {name: self.case.noise * start for name, start in starts.items()},
        }

    def run(
        self,
        method: str,
        *,
        first_sample: bool = True,
        joint: Sequence[str] = (),
        noise: Mapping[str, float] | None = None,
    ) -> Outcome:
        """Run a method as the paper tunes it, but for ``noise`` and the ``joint`` parameters."""

        def vary(run: int, _: np.random.Generator) -> dict[str, dict[str, float]]:
            settings = self.settings(run, joint)
            settings["noise"] |= noise or {}
            if method == "uiekf":
                del settings["noise"][W]
            return settings

        runs = symobs.monte_carlo(
            self.plant.variant(
                unknown=joint, sd=dict.fromkeys(joint, 0), values={W: self.truth[W][0]}
            ),
            method,
            truth=self.plant,
            until=200,
            step=1,
            runs=self.runs,
            seed=self.seed,
            of=[*STATES, W],
            random_start="neither",
            process_noise=False,
            first_sample=first_sample,
            vary=vary,
            workers=1,
        )[method]
        errors = runs.errors(W)[:, 1:]
        rmse = np.sqrt((errors**2).mean(axis=1))
        # A run that is off by more than any feed is strong has failed too.
        good = rmse <= 100
        inside = (np.abs(errors) <= BAND * runs.sd[W][:, 1:])[good]
        spread = errors[good].std(axis=1)
        return Outcome(runs.values, runs.sd, rmse[good], spread, inside.mean(), int((~good).sum()))

    def coverage(self, outcome: Outcome, name: str) -> float:
        """Return how often a true value is inside its 99 % band."""
        errors = np.abs(outcome.values[name] - self.truth[name])
        return float((errors <= BAND * outcome.sd[name]).mean())

    def fitted_noise(self, joint: Sequence[str] = ()) -> dict[str, float]:
        """Return no noise for the states, and for the feed the median of what each run fits.

        A fit sees the methane flow alone, through that run's wrong parameters and starts.
        """
        exact, levels = dict.fromkeys(STATES, 0.0), []
        for run in range(self.runs):
            settings = self.settings(run, joint)
            believed = self.plant.variant(
                unknown=joint, values=settings["values"], sd=settings["sd"], noise=exact
            )
            records = self.truth.sample(seed=self.seed * self.runs + run)
            fit = symobs.fit(believed, records, noise=[W], parameters=[], sensors=[])
            levels.append(fit.noise[W].value)
        return exact | {W: float(np.median(levels))}
