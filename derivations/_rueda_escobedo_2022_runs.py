"""The simulations of Rueda-Escobedo et al. (2022): Figs. 1 to 11, Table 2, and beyond them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import symobs
from symobs import Estimate, Measurements, Model, Plot, Reproduction, Table

Series = NDArray[np.float64]

# In the order of (26).
UNKNOWNS = ("s1", "x1", "sigma1", "s2", "x2", "sigma2")
UNITS = dict(zip(UNKNOWNS, ("g/L", "g/L", "g/L", "mmol/L", "g/L", "mmol/L"), strict=True))
# Section 4.
GAINS: dict[str, Any] = {"r1": 5000, "r2": 5000, "p1": 0, "p2": 4, "kappa": 1500, "Q": 100}
GAINS |= {"L": 500, "m1": 15, "m2": 15, "p3": 1, "rho1": 2, "rho2": 2, "l2": 2}
KALMAN: dict[str, Any] = {"R": 0.1, "Q": 1, "P0": 100}
NOISE = {"y1": 0.05, "y2": 4, "y3": 3}
MISMATCH = {"mu1max": 1.05, "Ks1": 0.95 * 5}
PERIOD, TRANSIENT = 1.3e-4, 10
TABLE_2 = {
    "proposed": dict(zip(UNKNOWNS, (4.28, 1.66, 3.0, 0.22, 0.20, 6.87), strict=True)),
    "Kalman": dict(zip(UNKNOWNS, (85.5, 53.8, 32.3, 0.60, 0.21, 59.9), strict=True)),
}
# Ours: the paper states neither.
DAYS, SEED = 30, 0
FIGURES = {"s1": "s2", "x1": "x2", "sigma1": "sigma2"}


def records(am2: Model, period: float, *, disturbed: bool) -> Measurements:
    """Simulate the plant. Disturbed, its growth law is off and its sensors have uniform noise."""
    plant = am2.variant(values=MISMATCH) if disturbed else am2
    run = symobs.simulate(plant, DAYS, step=period, rtol=1e-8)
    generator = np.random.default_rng(SEED)
    outputs = {
        name: run[name] + disturbed * generator.uniform(-size, size, len(run.time))
        for name, size in NOISE.items()
    }
    truth = {name: run[name] for name in UNKNOWNS}
    return Measurements(run.time, outputs=outputs, references=truth, simulated=True)


def from_zero(am2: Model, method: str, data: Measurements, **options: Any) -> Estimate:
    return symobs.estimator(am2.variant(values=dict.fromkeys(UNKNOWNS, 0)), method, **options).run(
        data
    )


def percent(estimate: Estimate, name: str) -> Series:
    return 100 * (estimate[name] / estimate.data.references[name] - 1)


def late(estimate: Estimate, name: str) -> Series:
    return percent(estimate, name)[estimate.time >= TRANSIENT]


def rms(estimate: Estimate, names: Iterable[str] = UNKNOWNS) -> dict[str, float]:
    return {name: float(np.sqrt(np.mean(late(estimate, name) ** 2))) for name in names}


def in_words(errors: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:.3g} %" for name, value in errors.items())


def simulations(paper: Reproduction, am2: Model) -> None:
    paper.section(
        "Simulations",
        "The paper takes the plant's start from another source, and states no horizon. We start "
        f"near the steady state, run for {DAYS} d, and take errors after {TRANSIENT} d. The "
        "estimates start at zero, though the cascade starts each substrate at its first sample.",
    )
    run = symobs.simulate(am2, DAYS)
    paper.not_reproducible(
        "fig 1",
        printed="A square wave with a period of 2 d, an amplitude of 0.4/d and a bias of 0.2/d.",
        missing="its phase, and whether the amplitude is from peak to peak.",
        derived=f"It starts at {run['u'][0]:g}/d, and switches to {run['u'].min():g}/d and back.",
        show=[Plot("time (d)", "dilution rate u (1/d)").line(run.time, run["u"], style="steps")],
    )
    nominal(paper, am2, records(am2, PERIOD if paper.full else 1e-3, disturbed=False))
    disturbed(paper, am2, records(am2, PERIOD, disturbed=True))
    plant_sampling(paper, am2)
    constant_dilution(paper, am2)


def courses(names: Iterable[str], estimates: Mapping[str, Estimate]) -> list[Plot]:
    plots = []
    for name in names:
        data = next(iter(estimates.values())).data
        truth = data.references[name]
        plot = Plot("time (d)", f"{name} ({UNITS[name]})", y_range=(0, 1.7 * truth.max()))
        for label, estimate in estimates.items():
            plot = plot.line(data.time, estimate[name], label)
        plots.append(plot.line(data.time, truth, "true", style="dashed", colour="ink"))
    return plots


def relative_errors(estimate: Estimate, span: float) -> list[Plot]:
    plots = []
    for names in (UNKNOWNS[:3], UNKNOWNS[3:]):
        plot = Plot("time (d)", "relative error (%)", y_range=(-span, span))
        for name in names:
            plot = plot.line(estimate.time, percent(estimate, name), name)
        plots.append(plot)
    return plots


def compared(
    paper: Reproduction, first: int, estimates: Mapping[str, Estimate], correct: float
) -> None:
    """Judge three figures, of which the text says that only the proposed observer is correct."""
    for number, names in enumerate(FIGURES.items(), first):
        ours, theirs = (rms(estimates[label], names) for label in ("proposed", "Kalman"))
        paper.claim(
            f"fig {number}",
            printed=f"The proposed observer estimates {' and '.join(names)} correctly, and the "
            f"Kalman-Bucy filter is in error for {names[0]}.",
            derived=f"Taking an RMS error below {correct:g} % as correct: {in_words(ours)}, "
            f"against {in_words(theirs)} for the filter.",
            holds=max(ours.values()) < correct < theirs[names[0]],
            show=courses(names, estimates),
        )


def both(am2: Model, data: Measurements) -> dict[str, Estimate]:
    return {
        "proposed": from_zero(am2, "cascade", data, **GAINS),
        "Kalman": from_zero(am2, "kalman-bucy", data, **KALMAN),
    }


def nominal(paper: Reproduction, am2: Model, data: Measurements) -> None:
    estimates = both(am2, data)
    proposed, kalman = estimates.values()
    compared(paper, 2, estimates, correct=1)
    settled = data.time[np.abs(percent(proposed, "sigma1")) > 1].max()
    paper.not_reproducible(
        "fig 5",
        printed="The relative errors of the proposed observer vanish after 5 days.",
        missing="the plant's start and the phase of the square wave, on which that time depends.",
        derived=f"The error of sigma1 stays within 1 % after {settled:.1f} d.",
        show=relative_errors(proposed, 100),
    )
    paper.numbers(
        "fig 6",
        printed={
            "the largest error of x1": 65,
            "the mean error of sigma1": 40,
            "the mean error of sigma2": 50,
        },
        derived={
            "the largest error of x1": np.abs(late(kalman, "x1")).max(),
            "the mean error of sigma1": np.abs(late(kalman, "sigma1")).mean(),
            "the mean error of sigma2": np.abs(late(kalman, "sigma2")).mean(),
        },
        rtol=0.25,
        about="The filter's relative errors in percent, which the text gives only roughly.",
        show=relative_errors(kalman, 100),
    )


def disturbed(paper: Reproduction, am2: Model, data: Measurements) -> None:
    paper.section(
        "With noise and a wrong growth law",
        "The plant's acidogens grow faster than the model's, and each sensor has uniform noise "
        "that is drawn anew every 11 s.",
    )
    estimates = both(am2, data)
    proposed, kalman = map(rms, estimates.values())
    # The errors that Table 2 prints for the proposed observer reach 6.87 %.
    compared(paper, 7, estimates, correct=8)
    paper.claim(
        "fig 10",
        printed="The proposed observer keeps a correct estimate of the states and inputs.",
        derived=f"Its largest RMS error is {max(proposed.values()):.2g} %, where we allow 8 %.",
        holds=max(proposed.values()) < 8,
        show=relative_errors(estimates["proposed"], 30),
    )
    persistent = {name: kalman[name] for name in ("s1", "x1", "sigma1", "sigma2")}
    paper.claim(
        "fig 11",
        printed="The filter's errors in s1, x1, sigma1 and sigma2 persist.",
        derived=f"They are {in_words(persistent)}, where we allow 8 %.",
        holds=min(persistent.values()) > 8,
        show=relative_errors(estimates["Kalman"], 100),
    )
    for item, label, errors in (
        ("table 2", "proposed", proposed),
        ("table 2 (Kalman)", "Kalman", kalman),
    ):
        paper.numbers(
            item,
            printed={name: TABLE_2[label][name] for name in persistent},
            derived={name: errors[name] for name in persistent},
            rtol=0.1,
            about=f"RMS relative errors of the {label} observer, in percent.",
            effect="The start and the horizon are ours, which may explain a small gap.",
        )
    paper.not_reproducible(
        "table 2 (s2 and x2)",
        printed="; ".join(
            f"{label}: {in_words({name: row[name] for name in ('s2', 'x2')})}"
            for label, row in TABLE_2.items()
        ),
        missing="the plant's start and the horizon. What is left of the transient decides x2, and "
        "the level of s2 scales its relative error.",
        derived="; ".join(
            f"{label}: {in_words(rms(e, ('s2', 'x2')))}" for label, e in estimates.items()
        ),
    )
    fair_filter(paper, am2, data, estimates)


def fair_filter(
    paper: Reproduction, am2: Model, data: Measurements, estimates: Mapping[str, Estimate]
) -> None:
    """The printed prior has an sd of 10 for feeds that are 50 and 80 away from its start."""
    wide = from_zero(am2, "kalman-bucy", data, **KALMAN | {"P0": 1e6})
    fair = from_zero(am2, "kalman-bucy", data, P0=1e4)
    rows = {
        "cascade, printed gains": estimates["proposed"],
        "filter, printed tuning": estimates["Kalman"],
        "filter, printed tuning with a wide prior": wide,
        "filter, the model's noise with a wide prior": fair,
    }
    paper.section(
        "A fairly tuned Kalman filter",
        "The printed filter starts at zero with a standard deviation of 10, though the feeds are "
        "near 50 and 80. It also gives a biomass near 0.45 g/L as much process noise as the feeds. "
        "Below, the prior is widened, and then the noise levels are those of the library's model. "
        "They are illustrative, and were not fitted to this run.",
        error_table(rows, "RMS relative errors in percent, on the disturbed run."),
        *courses(("x1", "sigma2"), {"proposed": estimates["proposed"], "fair Kalman": fair}),
    )


def error_table(rows: Mapping[str, Estimate], caption: str) -> Table:
    cells = tuple((label, *(f"{x:.2f}" for x in rms(e).values())) for label, e in rows.items())
    return Table(("", *UNKNOWNS), cells, caption)


def plant_sampling(paper: Reproduction, am2: Model) -> None:
    rows = {}
    for minutes in (5, 15):
        data = records(am2, minutes / 1440, disturbed=True)
        rows[f"{minutes} min, printed gains"] = from_zero(am2, "cascade", data, **GAINS)
        rows[f"{minutes} min, default gains"] = from_zero(am2, "cascade", data)
        rows[f"{minutes} min, fair filter"] = from_zero(am2, "kalman-bucy", data, P0=1e4)
    paper.section(
        "At a plant's sampling period",
        "Plants are sampled every few minutes. With the same noise on fewer samples, the printed "
        "super-twisting gains pass too much of it on. The default gains follow the period.",
        error_table(rows, "RMS relative errors in percent, on the disturbed plant."),
    )


def constant_dilution(paper: Reproduction, am2: Model) -> None:
    steady = am2.variant(values={"u": 0.4})
    estimate = from_zero(steady, "cascade", records(steady, 1 / 96, disturbed=True), **GAINS)
    paper.section(
        "Without excitation",
        "With a constant dilution rate, the observer fits its sensor and misses the rest. The RMS "
        f"errors are {in_words(rms(estimate, UNKNOWNS[:3]))}. The result carries this warning:",
        *(estimate.warnings or ["None."]),
        *courses(("s1", "sigma1"), {"proposed": estimate}),
    )
