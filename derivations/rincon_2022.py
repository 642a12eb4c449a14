"""Rincón, Hoyos and Restrepo (2022): a dead-zone observer of reaction rates.

The observer and its recastings come from ``symobs.estimator(model, "dead-zone")``. What the paper
prints is data in this file, and every verdict is computed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

import symobs
from symobs import Citation, Model, Plot, Reproduction, Table, der

TITLE = "A dead-zone observer of reaction rates"
CITATION = Citation(
    "rincon2022",
    ("Rincón, A.", "Hoyos, F. E.", "Restrepo, G. M."),
    2022,
    "Design and evaluation of a robust observer using dead-zone Lyapunov functions: application "
    "to reaction rate estimation in bioprocesses",
    "Fermentation",
    "10.3390/fermentation8040173",
)
MODELS = ("fermenter", "acidogenic", "droop")

Series = NDArray[np.float64]
# Samples this close, with no noise, stand for the paper's continuous signals.
STEP = 0.002
TERMS = {"b": "b", "h1": "h_1", "h2": "h_2", "delta1": "delta_1", "delta2": "delta_2"}


@dataclass(frozen=True)
class Example:
    """The paper's settings, and the times by which it says that the two errors have settled."""

    figure: str
    x1: str
    x2: str
    gains: dict[str, float]
    units: tuple[str, str]
    e1_settles: float
    e2_settles: float


GAINS = {"epsilon": 0.015, "k": 10, "gamma": 72, "omega": 9}
FIRST = Example("fig 3", "s", "rho", GAINS, ("g/L", "1/h"), 3.7, 18)
SECOND = Example("fig 4", "x", "mu", GAINS, ("g/L", "1/d"), 1.25, 5.6)
THIRD = Example(
    "fig 5",
    "x",
    "mu",
    {"epsilon": 0.007, "k": 40, "gamma": 200, "omega": 9},
    ("mg/L", "1/d"),
    8.95,
    11.5,
)


def derive(paper: Reproduction, fermenter: Model, acidogenic: Model, droop: Model) -> None:
    the_observer(paper, fermenter)
    simple_bioreactor(paper, fermenter)
    first_example(paper, fermenter)
    second_example(paper, acidogenic)
    third_example(paper, droop)


def observer_of(model: Model, x2: str, gains: Mapping[str, Any] = GAINS) -> Any:
    """Return the observer of x2, started from zero as in the paper."""
    return symobs.estimator(model, "dead-zone", estimate=x2, start=0, theta=0, **gains)


def the_observer(paper: Reproduction, model: Model) -> None:
    derivation = observer_of(model, "rho").derivation
    paper.section("The observer and Theorem 1", derivation)
    paper.notation(derivation.notation)
    b, h1, h2, x2_hat, e1, e2, z = sp.symbols("b h_1 h_2 x_2_hat e_1 e_2 z", real=True)
    psi, sat, theta, delta1, delta2 = sp.symbols("psi sat theta delta_1 delta_2", real=True)
    epsilon, k, gamma, omega, sigma = sp.symbols("epsilon k gamma omega sigma", real=True)

    push = (k + 1 / (4 * omega)) * psi + sat * theta
    printed = {
        "eq 5": ("x1_hat", b * x2_hat - abs(b) * (omega * e1 + push) + h1),
        "eq 6": ("x2_hat", -b * omega * push + h2),
        "eq 7": ("theta", gamma * abs(b) * abs(psi)),
        "eq 9": (
            "psi",
            sp.Piecewise((e1 - epsilon, e1 >= epsilon), (0, e1 >= -epsilon), (e1 + epsilon, True)),
        ),
        "eq 10": (
            "sat",
            sp.Piecewise((1, e1 >= epsilon), (e1 / epsilon, e1 >= -epsilon), (-1, True)),
        ),
    }
    for item, (key, theirs) in printed.items():
        ours = derivation.formula(key)
        paper.formula(item, ours.lhs, printed=theirs, derived=ours.rhs, positive=[epsilon])

    size = sp.Symbol("B", positive=True)

    def both_signs(expression: sp.Expr) -> list[sp.Expr]:
        return [expression.subs({b: sign * size, sigma: sign}) for sign in (1, -1)]

    signs = ("The two entries are for ", sp.Eq(b, size), " and ", sp.Eq(b, -size), ".")
    g1 = sigma * omega * e1 + omega * push / (sigma * omega)
    paper.formula(
        "g1 and g2",
        derivation.formula("x1_hat").lhs,
        printed=both_signs(b * x2_hat - b * g1 + h1),
        derived=both_signs(derivation.formula("x1_hat").rhs),
        about=("The general form in the proofs should give (5). ", *signs),
    )
    delta = (delta2 / (sigma * omega) - delta1) / b
    paper.formula(
        "theorem 1",
        der(z),
        printed=both_signs(-omega * abs(b) * (z + delta)),
        derived=both_signs(derivation.formula("rate of z").rhs),
        about=signs,
    )
    paper.formula(
        "theorem 1, z as stated",
        z,
        printed=e2 * sigma * omega * e1,
        derived=derivation.formula("z").rhs,
        effect="The statement has lost a minus sign. The proof has it, so nothing else changes.",
    )


def recasting(
    paper: Reproduction, item: str, model: Model, x2: str, effect: str = "", **printed: sp.Expr
) -> None:
    """Compare the printed terms of a recasting with those found in the model."""
    derivation = observer_of(model, x2).derivation
    paper.formula(
        item,
        [TERMS[term] for term in printed],
        printed=list(printed.values()),
        derived=[derivation.formula(f"{term} for {x2}").rhs for term in printed],
        about=("The unknown is ", model[x2], "."),
        effect=effect,
    )


def simple_bioreactor(paper: Reproduction, fermenter: Model) -> None:
    paper.section("The simple bioreactor", "Section 4.1 takes the feed strength as known.")
    model = fermenter.variant(known=["delta_si"])
    x, s, mu, rho, D = (model[name] for name in ("x", "s", "mu", "rho", "D"))
    feed = D * (model["s_im"] + model["delta_si"] - s)
    effect = "The balance (11) has no alpha. The first example sets it to 1, so no result changes."
    alpha = sp.Symbol("alpha", real=True)
    recasting(
        paper,
        "section 4.1, growth",
        model,
        "mu",
        effect,
        b=x,
        h1=-alpha * D * x,
        h2=0,
        delta2=der(mu),
    )
    recasting(paper, "section 4.1, uptake", model, "rho", b=-x, h1=feed, h2=0, delta2=der(rho))

    # With no sensor of biomass, the product r = rho * x is the unknown of (12).
    model = Model("substrate balance")
    s, D, s_i = model.variable("s"), model.input("D"), model.input("s_i")
    r = model.unknown_input("r")
    model.equation(der(s) + r + D * s, D * s_i)
    model.output("s")
    h1 = D * (s_i - s)
    recasting(paper, "section 4.1, consumption", model, "r", b=-1, h1=h1, h2=0, delta2=der(r))


def first_example(paper: Reproduction, model: Model) -> None:
    paper.section("First example: substrate uptake in a fermenter")
    x, s, D = model["x"], model["s"], model["D"]
    h1, delta1 = D * (model["s_im"] - s), D * model["delta_si"]
    recasting(
        paper, "eq 14", model, "rho", b=-x, h1=h1, h2=0, delta1=delta1, delta2=der(model["rho"])
    )
    calm = Run(FIRST, model.variant(values={"delta_si": 0}))
    effect = f"With no disturbance in the feed it is {calm.entry_time:.3g} h."
    judge(paper, Run(FIRST, model), effect)


def second_example(paper: Reproduction, model: Model) -> None:
    paper.section("Second example: growth of acidogens")
    x, D = model["x"], model["D"]
    h1, delta1 = -model["alpha_m"] * D * x, -model["delta_alpha"] * D * x
    recasting(paper, "eq 19", model, "mu", b=x, h1=h1, h2=0, delta1=delta1, delta2=der(model["mu"]))
    calm = Run(SECOND, model.variant(values={"delta_alpha": 0}))
    effect = f"With no disturbance in alpha it is {calm.entry_time:.3g} d."
    judge(paper, Run(SECOND, model), effect)


def third_example(paper: Reproduction, model: Model) -> None:
    paper.section(
        "Third example: growth of microalgae",
        "The line of (22) with the uptake constants is garbled in our text. It is read as 0.03 "
        "per day and 0.001 mg/L.",
    )
    x, mu = model["x"], model["mu"]
    h1 = -model["R_m"] * x
    # The printed h1 is that of an observer which believes in no dilution.
    believed = {model["D"]: 0}
    printed, mended = Run(THIRD, model, believed), Run(THIRD, model)
    effect = (
        "The printed h1 leaves out the dilution of (21), which then acts as a disturbance: the "
        f"largest error of mu is {abs(printed.e2).max():.2g} per day, "
        f"not {abs(mended.e2).max():.2g}."
    )
    recasting(
        paper,
        "eq 23",
        model,
        "mu",
        effect,
        b=x,
        h1=h1,
        h2=0,
        delta1=-model["delta_R"] * x,
        delta2=der(mu),
    )
    paper.show("The paper's description of Fig. 5 fits the printed h1, so that is run first.")
    softer = Run(THIRD, model, believed, gamma=100)
    effect = (
        f"With the derived h1 it is {mended.entry_time:.3g} d. "
        f"With the printed one and gamma = 100 it is {softer.entry_time:.3g} d."
    )
    judge(paper, printed, effect)
    theorems(paper, "fig 5 with the derived h1, theorems", mended, mended.plots())


class Run:
    """The observer on the plant's exact signals. It takes ``believed`` values for the true ones."""

    def __init__(
        self,
        example: Example,
        plant: Model,
        believed: Mapping[sp.Symbol, int] | None = None,
        **changes: float,
    ) -> None:
        self.example, self.plant = example, plant
        self.gains = example.gains | changes
        observer = observer_of(plant.variant(values=believed), example.x2, self.gains)
        # As variables of the plant, the known terms and the true rate come with the simulation.
        watched, known = plant.variant(), observer.derivation
        b, h1 = (known.formula(f"{term} for {example.x2}").rhs for term in ("b", "h1"))
        h1 = h1.subs(believed or {})
        watched.equation(watched.variable("b"), b)
        watched.equation(
            watched.variable("delta_1"), der(plant[example.x1]) - h1 - b * plant[example.x2]
        )
        self.truth = symobs.simulate(watched, step=STEP)
        self.estimate = observer.run(self.truth.sample(noise=False))

        self.time, self.b, self.delta1 = self.truth.time, self.truth["b"], self.truth["delta_1"]
        self.e1, self.e2 = (self.estimate[x] - self.truth[x] for x in (example.x1, example.x2))
        self.theta = self.estimate.diagnostics[f"adapted gain for {example.x2}"]
        delta2, omega = np.gradient(self.truth[example.x2], self.time), self.gains["omega"]
        self.delta = (delta2 / (np.sign(self.b) * omega) - self.delta1) / self.b
        self.final_bound = abs(self.delta).max() + omega * self.gains["epsilon"]
        self.entry_time = self.time[abs(self.e1) > self.gains["epsilon"]].max(initial=0)

    def bounds(self) -> dict[str, tuple[Series, Series]]:
        """Return each error that a theorem bounds, with its bound on this very trajectory."""
        epsilon, gamma, omega = (self.gains[name] for name in ("epsilon", "gamma", "omega"))
        z = self.e2 - np.sign(self.b) * omega * self.e1
        inside = np.clip(z, -max(self.delta.max(), 0), -min(self.delta.min(), 0))
        outside = abs(z - inside)[0]
        needed_theta = abs(inside - self.delta1 / self.b).max()
        on_z = outside * np.exp(-omega * abs(self.b).min() * self.time) + abs(self.delta).max()
        on_e1 = np.full_like(z, epsilon + np.sqrt(outside**2 + needed_theta**2 / gamma))
        late = self.time >= self.example.e2_settles
        return {
            "Theorem 1 (iii)": (z, on_z),
            "Theorem 2 (iii)": (self.e1, on_e1),
            "Theorem 3 (i)": (self.e2, on_z + omega * on_e1),
            "Theorem 3 (iii)": (self.e2[late], np.full(late.sum(), self.final_bound)),
        }

    def plots(self) -> list[Plot]:
        example, time = self.example, self.time
        axis, plots = f"time ({self.plant.time_unit})", []
        limits = (("dead zone", self.gains["epsilon"]), ("final bound", self.final_bound))
        for name, unit, error, (label, limit) in zip(
            (example.x1, example.x2), example.units, (self.e1, self.e2), limits, strict=True
        ):
            plot = Plot(axis, f"{name} ({unit})").line(time, self.estimate[name], "estimate")
            plots.append(
                plot.line(time, self.truth[name], "simulated", style="dashed", colour="ink")
            )
            plot = Plot(axis, f"error of {name} ({unit})").line(time, error, "estimate − simulated")
            plots.append(plot.level([-limit, limit], label))
        return [*plots, Plot(axis, f"adapted gain θ ({example.units[1]})").line(time, self.theta)]


def judge(paper: Reproduction, run: Run, effect: str) -> None:
    example, unit = run.example, run.plant.time_unit
    name = f"time into the dead zone ({unit})"
    paper.numbers(
        example.figure,
        printed={name: example.e1_settles},
        derived={name: run.entry_time},
        rtol=0.02,
        about=f"The time after which the error of {example.x1} stays in the dead zone.",
        effect=f"{effect} That suggests what was run, and does not prove it.",
        show=run.plots(),
    )
    late = run.time >= example.e2_settles
    largest, size = abs(run.e2[late]).max(), run.truth[example.x2].max()
    paper.claim(
        f"{example.figure}, unknown",
        printed=f"The error of {example.x2} is in its compact set by {example.e2_settles} {unit}.",
        derived=f"From then on it stays within {largest:.2g} {example.units[1]}, and the set has "
        f"the radius {run.final_bound:.3g}. Compare {example.x2} itself, at most {size:.2g}.",
        holds=largest <= run.final_bound,
    )
    theorems(paper, f"{example.figure}, theorems", run, [])


def theorems(paper: Reproduction, item: str, run: Run, plots: list[Plot]) -> None:
    shares = {
        name: float((abs(error) / bound).max()) for name, (error, bound) in run.bounds().items()
    }
    paper.claim(
        item,
        printed="The errors obey the bounds of Theorems 1 to 3.",
        derived="With the disturbances taken from the simulated plant, an error reaches at most "
        f"{100 * max(shares.values()):.0f} % of its bound.",
        holds=max(shares.values()) <= 1 + 1e-9,
        show=[Table(("bound", "largest error over bound"), tuple(shares.items())), *plots],
    )
