"""The simulation that Diop et al. (2013) put off, on the scenario of the library's model."""

import numpy as np
import sympy as sp

import symobs
from symobs import Model, Plot, Reproduction, Table, der

WRONG_START = {"X1": 0.1, "X2": 0.1}
UNITS = {"mu1": "1/d", "mu2": "1/d", "X1": "g/L", "X2": "g/L", "S1": "g/L", "S2": "mmol/L"}
# Errors are judged from this day on, when the start is forgotten.
SETTLED = 40


def printed_drive_effect(plant: Model, printed: sp.Expr, scale: sp.Expr) -> str:
    """Run the filter (8) beside the plant with a printed drive, and say what (15) then gives."""
    both = plant.variant()
    z = both.variable("printed z1", start=0)
    both.equation(der(z), -both["alpha"] * both["D"] * z + printed)
    both.equation(both.variable("printed X1") * scale, z)
    run = symobs.simulate(both, step=0.25, rtol=1e-8)
    ratio = (run["printed X1"] / run["X1"])[run.time >= SETTLED]
    return (
        f"With the printed form, the estimate of X1 settles at {ratio.min():.1f} to "
        f"{ratio.max():.1f} times the truth in our scenario."
    )


def simulation(paper: Reproduction, plant: Model) -> None:
    paper.section(
        "Simulation",
        "The plant has the kinetics and parameters of Bernard et al. (2001), which the observer "
        "does not use, and a dilution that swings about 0.34 per day. The simulated sensors are "
        "read every 15 minutes. The observer starts both biomasses at 0.1 g/L.",
    )
    run = symobs.simulate(plant)
    observer = symobs.estimator(plant.variant(values=WRONG_START), "algebraic")
    exact, noisy = (observer.run(run.sample(noise=noise, seed=0)) for noise in (False, True))
    names = [name for name in UNITS if name in exact.values]
    late = run.time >= SETTLED

    def error(estimate: symobs.Estimate, name: str) -> np.ndarray:
        return np.asarray(estimate[name] / run[name] - 1)

    days = np.searchsorted(run.time, [20, 40, 60]).clip(max=len(run.time) - 1)
    spread = {name: 100 * float(np.sqrt(np.mean(error(noisy, name)[late] ** 2))) for name in names}
    rows = tuple(
        (plant[name], *map(float, np.abs(error(exact, name)[days])), spread[name]) for name in names
    )
    paper.not_reproducible(
        "simulation",
        printed="Simulations are postponed to a later version of the paper.",
        missing="any scenario or parameter value.",
        derived=f"With 2 % noise on both gas flows, the RMS errors from day {SETTLED} on are "
        + ", ".join(f"{value:.1f} % for {name}" for name, value in spread.items())
        + ".",
        show=[
            Table(
                ("", "day 20", "day 40", "day 60", "with noise (%)"),
                rows,
                "Relative errors with exact sensors, and their RMS with noisy ones.",
            ),
            *(
                Plot("time (d)", f"{name} ({UNITS[name]})", y_range=(0, 1.6 * run[name].max()))
                .line(run.time, noisy[name], "noisy sensors", colour="grey")
                .line(run.time, exact[name], "exact sensors", colour=0)
                .line(run.time, run[name], "truth", style="dashed", colour="ink")
                for name in names
            ),
        ],
    )

    law = plant.variant()
    memory = law.variable("decay", start=1)
    law.equation(der(memory), -law["alpha"] * law["D"] * memory)
    decay = symobs.simulate(law)["decay"]
    plot = Plot("time (d)", "error over the first error (1)", log_y=True)
    gap = 0.0
    for name in (name for name in WRONG_START if name in names):
        left = np.abs((exact[name] - run[name]) / (WRONG_START[name] - run[name][0]))
        gap = max(gap, float(np.max(np.abs(left / decay - 1)[~late])))
        plot = plot.line(run.time, left, name)
    paper.claim(
        "error decay",
        printed="With exact signals, the error falls as exp(-alpha times the integral of D).",
        derived=f"Up to day {SETTLED}, the errors of the biomasses depart from that by at most "
        f"{gap:.2%} of it. The test allows 2 %, for the sampling.",
        holds=gap < 0.02,
        show=[plot.line(run.time, decay, "the paper's law", style="dashed", colour="ink")],
    )
