"""Figs. 2 to 14 and Table 1 of Aguiar and Hadj-Abdelkader (2021), on the library's values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

import symobs
from symobs import Model, Plot, Reproduction, Table, t

FILTERS = ("EKF", "UKF", "PF")
MIXED = "MMAE of all"
BANKS = (*(f"MMAE {name}" for name in FILTERS), MIXED)
REMEDIES = ("with sensor noise", "Bayes, floor 1e-200", "Bayes, floor 0.001", "IMM EKF", "IMM UKF")
PRINTED_RMS = {
    "chemostat": (0.5324, 2.2460, 0.3877, 0.9824, 14.1705, 0.5425, 0.5926),
    "AM2": (2.142, 1.972, 2.197, 2.432, 10.583, 2.356, 2.384),
    "AM2b": (6.072, 3.985, 4.241, 6.642, 12.341, 4.432, 4.451),
}
PRINTED_SECONDS = {
    "chemostat": (0.020, 0.38, 0.040, 0.023, 0.049, 0.056, 0.189),
    "AM2": (0.032, 0.045, 0.048, 0.039, 0.061, 0.067, 0.195),
    "AM2b": (0.037, 0.053, 0.055, 0.041, 0.064, 0.069, 0.207),
}
MISSING = (
    "every parameter of the model, the form and size of its noise, the initial distribution, and "
    "the settings of the filters."
)
SURE = 0.9


@dataclass(frozen=True)
class Plant:
    """A model whose growth laws give way to others half-way through its run."""

    name: str
    before: Model
    after: Model
    switching: Model
    hours: float


@dataclass(frozen=True)
class Results:
    plant: Plant
    steady: Any
    bound: Any
    switched: Any


def plant_of(name: str, model: Model, hours: float, laws: dict[str, tuple[str, sp.Expr]]) -> Plant:
    """``laws`` gives, by the name of its equation, a growth rate and its later law."""
    jacobians = symobs.jacobians(model)
    both = model.variant(without=laws)
    # With an input to choose the law, both variants run on the same generated code.
    later = both.input("later", 0, unit="1")
    for rate, law in laws.values():
        both.equation(model[rate], (1 - later) * jacobians.expanded(model[rate]) + later * law)
    step = sp.Piecewise((0, t < hours / 2), (1, True))
    values = {"first laws": 0, "later laws": 1, "switching": step}
    before, after, switching = (both.variant(k, values={later: x}) for k, x in values.items())
    return Plant(name, before, after, switching, hours)


def plants(chemostat: Model, am2: Model, am2b: Model) -> list[Plant]:
    def haldane(model: Model, top: str, S: str, K: sp.Expr, K_i: sp.Expr) -> sp.Expr:
        return model[top] * model[S] / (K + model[S] + model[S] ** 2 / K_i)

    def exchanged(m: Model) -> dict[str, tuple[str, sp.Expr]]:
        return {
            "acidogen growth": ("mu_1", haldane(m, "mu_1max", "S_1", m["K_1"], m["K_i"])),
            "methanogen growth": ("mu_2", m["mu_2max"] * m["S_2"] / (m["K_2"] / 2 + m["S_2"])),
        }

    inhibited = haldane(chemostat, "mu_max", "S", 2 * chemostat["K_s"], 10 * chemostat["K_s"])
    on_smp = haldane(am2b, "mu_max", "S", am2b["K_s"], am2b["K_i"])
    return [
        plant_of("chemostat", chemostat, 1000, {"growth": ("mu", inhibited)}),
        plant_of("AM2", am2, 100, exchanged(am2)),
        plant_of("AM2b", am2b, 100, exchanged(am2b) | {"growth on SMP": ("mu", on_smp)}),
    ]


def simulated(plant: Plant, runs: int, particles: int) -> Results:
    kinds: dict[str, dict[str, Any]] = {
        "ekf": {},
        "ukf": {},
        "pf": {"particles": particles, "resampling": "residual"},
    }
    filters = {kind.upper(): {"method": kind, **options} for kind, options in kinds.items()}
    mmae: dict[str, Any] = {"method": "mmae", "variants": [plant.after]}
    banks = {f"MMAE {kind.upper()}": mmae | {"filters": {kind: kinds[kind]}} for kind in kinds}
    banks[MIXED] = mmae | {"filters": kinds}
    changes: tuple[dict[str, Any], ...] = (
        {"rule": "likelihood"},
        {"rule": "bayes", "floor": 1e-200},
        {"rule": "bayes", "floor": 1e-3},
        {"method": "imm"},
        {"method": "imm", "filters": "ukf"},
    )
    banks |= {label: mmae | change for label, change in zip(REMEDIES, changes, strict=True)}
    scenario: dict[str, Any] = {
        "runs": runs,
        "until": plant.hours,
        "step": 1,
        "first_sample": False,
    }
    return Results(
        plant,
        steady=symobs.monte_carlo(plant.before, filters, **scenario),
        bound=symobs.cramer_rao(plant.before, **scenario),
        switched=symobs.monte_carlo(plant.before, banks, truth=plant.switching, **scenario),
    )


def studies(paper: Reproduction, chemostat: Model, am2: Model, am2b: Model) -> None:
    runs, particles = (100, 1000) if paper.full else (8, 500)
    printed_table(paper)
    paper.section(
        "Simulations",
        "The paper gives no value of any model, so these runs use the library's illustrative ones, "
        f"with {runs} simulated plants, {particles} particles and a sample each hour. The models "
        "follow. The chemostat's later law is Haldane's, with twice the half-saturation and an "
        "inhibition constant of ten times it. In the digesters, the methanogens' later "
        "Monod law has half their half-saturation.",
        chemostat,
        am2,
        am2b,
    )
    found = [simulated(plant, runs, particles) for plant in plants(chemostat, am2, am2b)]
    figures(paper, *found)
    table(paper, found)
    remedies(paper, found)


def printed_table(paper: Reproduction) -> None:
    paper.section("The paper's own table")
    slower = [
        f"the {name} on the {model} takes {times[i]} s alone and {times[i + 3]} s in a bank"
        for model, times in PRINTED_SECONDS.items()
        for i, name in enumerate(FILTERS)
        if times[i] > times[i + 3]
    ]
    paper.claim(
        "table 1 times",
        printed="A bank runs two filters, so it takes longer than one of them.",
        derived=f"In Table 1, {'; '.join(slower) or 'every bank is slower than its filter'}.",
        holds=not slower,
        effect="A zero seems to be missing.",
    )
    best = {model: FILTERS[np.argmin(PRINTED_RMS[model][:3])] for model in ("AM2", "AM2b")}
    paper.claim(
        "conclusion",
        printed="The particle filter proves superior on the models of high dimension.",
        derived=f"In Table 1 the least error is the {best['AM2']}'s on AM2 and the "
        f"{best['AM2b']}'s on AM2b.",
        holds=set(best.values()) == {"PF"},
    )


def first_run(study: Any, labels: tuple[str, ...], names: list[str]) -> list[Plot]:
    plots = []
    for name in names:
        plot = Plot("time (h)", f"{name} (g/L)", title=f"{name} in the first run")
        plot = plot.line(study.time, study.truth[name][0], "simulated truth", colour="grey")
        for label in labels:
            plot = plot.line(study.time, study[label].values[name][0], label)
        plots.append(plot)
    return plots


def weights(results: Results) -> list[Plot]:
    study, half = results.switched, results.plant.hours / 2
    of_laws = Plot("time (h)", "weight of the later laws", title="Growth laws, mean of the runs")
    for label in (*BANKS[:3], "IMM EKF"):
        mean = np.nanmean(study[label].diagnostics["weight of later laws"], axis=0)
        of_laws = of_laws.line(study.time, mean, label)
    of_kinds = Plot("time (h)", "weight", title="Kinds of filter in one bank, mean of the runs")
    for name in FILTERS:
        of_kinds = of_kinds.line(study.time, kind_weights(results, name), name)
    return [of_laws.moment(half, "switch"), of_kinds.moment(half, "switch")]


def kind_weights(results: Results, name: str) -> Any:
    return np.nanmean(results.switched[MIXED].diagnostics[f"weight of {name.lower()}"], axis=0)


def figures(paper: Reproduction, chemostat: Results, am2: Results, am2b: Results) -> None:
    def errors(study: Any, labels: tuple[str, ...], names: list[str]) -> str:
        rms = (np.hypot.reduce([study[k].rms(name) for name in names]).mean() for k in labels)
        listed = ", ".join(f"{label} {x:.3f}" for label, x in zip(labels, rms, strict=True))
        return f"Average RMS error of {', '.join(names)}, in g/L: {listed}."

    def add(number: int, printed: str, derived: str, plots: list[Plot]) -> None:
        item = f"fig {number}"
        paper.not_reproducible(item, printed=printed, missing=MISSING, derived=derived, show=plots)

    def estimates(number: int, results: Results, names: list[str], *, banks: bool = False) -> None:
        study, labels = (results.switched, BANKS[:3]) if banks else (results.steady, FILTERS)
        by = "the banks, across a change of the growth laws" if banks else "the three filters"
        printed = f"Estimates of {', '.join(names)} in the {results.plant.name} model by {by}."
        extra = weights(results) if number == 9 else []
        add(number, printed, errors(study, labels, names), first_run(study, labels, names) + extra)

    def beside_bound(number: int, results: Results, printed: str) -> None:
        study, bound = results.steady, results.bound
        plot = Plot("time (h)", "RMS error (g/L)", title=results.plant.name)
        for name in FILTERS:
            plot = plot.line(study.time, study[name].rms(), name)
        plot = plot.line(bound.time, bound.rms(), "Cramér-Rao bound", style="dashed", colour="ink")
        derived = (
            f"{errors(study, FILTERS, list(study.truth))} The bound is {bound.average_rms():.3f}."
        )
        add(number, printed, derived, [plot])

    def shares(number: int, results: Results) -> None:
        means = ", ".join(f"{name} {kind_weights(results, name).mean():.2f}" for name in FILTERS)
        printed = f"The weights for {results.plant.name}. The particle filter gets all the weight."
        add(number, printed, f"Mean weights in the bank of all kinds: {means}.", weights(results))

    digester = ["B_1", "S_1", "B_2", "S_2"]
    estimates(2, chemostat, ["B", "S"])
    estimates(3, am2, digester)
    estimates(4, am2b, digester)
    estimates(5, am2b, ["S"])
    beside_bound(6, chemostat, "The PF is slightly better than the EKF, and the UKF much worse.")
    beside_bound(7, am2, "The three errors are almost the same.")
    beside_bound(8, am2b, "The EKF swings between two equilibria.")
    estimates(9, chemostat, ["B", "S"], banks=True)
    estimates(10, am2, digester, banks=True)
    shares(11, am2)
    estimates(12, am2b, digester, banks=True)
    estimates(13, am2b, ["S"], banks=True)
    shares(14, am2b)


def table(paper: Reproduction, found: list[Results]) -> None:
    columns = {
        results.plant.name: [results.steady[k] for k in FILTERS]
        + [results.switched[k] for k in BANKS]
        for results in found
    }
    header = ("model", *FILTERS, *BANKS)
    rms = {name: [runs.average_rms() for runs in row] for name, row in columns.items()}
    times = {
        name: [f"{1e6 * runs.seconds_per_step:.0f}" for runs in row]
        for name, row in columns.items()
    }
    failed = sum(len(runs.failures) for row in columns.values() for runs in row)
    tables: dict[str, dict[str, Any]] = {
        "Printed: average RMS error.": PRINTED_RMS,
        "Ours: average RMS error in g/L. Only the banks meet a change of the growth laws.": rms,
        "Printed: seconds for one step.": PRINTED_SECONDS,
        "Ours: microseconds of processor time for one step, with each run's set-up.": times,
    }
    ratio = PRINTED_RMS["chemostat"][1] / PRINTED_RMS["chemostat"][0]
    paper.not_reproducible(
        "table 1",
        printed="Average RMS errors and times. On the chemostat the UKF has "
        f"{ratio:.1f} times the EKF's error.",
        missing=f"{MISSING} Nor does it say how the states' errors are combined.",
        derived=f"The UKF has {rms['chemostat'][1] / rms['chemostat'][0]:.2f} times the EKF's "
        f"error. {failed} runs failed.",
        show=[
            Table(header, tuple((name, *row) for name, row in rows.items()), caption)
            for caption, rows in tables.items()
        ],
    )
    largest = found[-1].steady
    ukf, ekf = (largest[name].average_rms() for name in ("UKF", "EKF"))
    paper.claim(
        "unscented transform",
        printed="Above three dimensions the unscented transform fails to construct sigma points.",
        derived=f"With sigma points along all {len(largest.truth)} states of AM2b, the UKF fails "
        f"in {len(largest['UKF'].failures)} runs, and its error is {ukf:.3f} "
        f"beside the EKF's {ekf:.3f}.",
        holds=bool(largest["UKF"].failures) or ukf > 2 * ekf,
    )


def remedies(paper: Reproduction, found: list[Results]) -> None:
    paper.section(
        "Better weights",
        "The bank of extended filters with the weights of (9), with each difference mended, and "
        "as an interacting bank (IMM). A bank is taken as sure of the later laws above a weight "
        f"of {SURE}. False alarms are counted after the first twentieth of a run.",
    )
    for results in found:
        study, hours = results.switched, results.plant.hours
        after, early = (
            study.time >= hours / 2,
            (study.time >= hours / 20) & (study.time < hours / 2),
        )
        rows = []
        for label in ("MMAE EKF", *REMEDIES):
            sure = study[label].diagnostics["weight of later laws"] > SURE
            delays = np.where(sure[:, after], study.time[after] - hours / 2, np.inf).min(axis=1)
            delay = f"{np.median(delays):g}" if np.isfinite(np.median(delays)) else "never"
            alarms = f"{100 * sure[:, early].any(axis=1).mean():.0f} %"
            rows.append((label, study[label].average_rms(), delay, alarms))
        header = ("bank", "average RMS (g/L)", "median delay (h)", "runs with a false alarm")
        paper.show(Table(header, tuple(rows), f"The {results.plant.name} model."))
