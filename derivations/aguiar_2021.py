"""Aguiar and Hadj-Abdelkader (2021): three filters and their banks on stochastic bioreactors.

The paper's formulas are data in this file. Each is set against one that follows from the library's
models, or from the moments of normal noise. The simulations are in ``_aguiar_2021_studies``.
A changed model must keep the names of the equations that variants replace here, such as "growth".
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import sympy as sp

import symobs
from symobs import Citation, Model, Reproduction, Table, der

from ._aguiar_2021_printed_ukf import printed_ukf_error
from ._aguiar_2021_studies import studies

TITLE = "Filters and banks of filters for stochastic bioreactors"
CITATION = Citation(
    "aguiar2021",
    ("Aguiar, A. P.", "Hadj-Abdelkader, O."),
    2021,
    "Comparison of several filtering approaches on water treatment processes",
)
MODELS = ("chemostat", "am2_stochastic", "am2b")

delta, sigma, g, S, R = sp.symbols("delta sigma g S R", positive=True)
v, w, w_2 = sp.symbols("v w w_2", real=True)


def derive(paper: Reproduction, chemostat: Model, am2: Model, am2b: Model) -> None:
    models(paper, chemostat, am2, am2b)
    noise(paper, chemostat)
    extended_filter(paper)
    unscented_filter(paper, chemostat)
    particle_filter(paper)
    bank(paper)
    studies(paper, chemostat, am2, am2b)


def mean(expression: sp.Expr, *normals: sp.Symbol) -> sp.Expr:
    """Return the expectation of a polynomial in independent standard normal variables."""
    return sum(
        coefficient * sp.prod(0 if power % 2 else sp.factorial2(power - 1) for power in powers)
        for powers, coefficient in sp.Poly(expression, *normals).terms()
    )


def variance(expression: sp.Expr, *normals: sp.Symbol) -> sp.Expr:
    return sp.expand(mean(expression**2, *normals) - mean(expression, *normals) ** 2)


def symbols_of(model: Model, names: str) -> list[sp.Symbol]:
    return [model[name] for name in names.split()]


def printed_chemostat(model: Model) -> dict[sp.Symbol, sp.Expr]:
    B, S, mu, D, s_in, k_sc = symbols_of(model, "B S mu D s_in k_sc")
    return {B: (mu - D) * B, S: D * (s_in - S) - k_sc * mu * B}


def printed_am2(model: Model) -> dict[sp.Symbol, sp.Expr]:
    B_1, S_1, B_2, S_2, mu_1, mu_2 = symbols_of(model, "B_1 S_1 B_2 S_2 mu_1 mu_2")
    D, s_1in, s_2in, alpha, k_1, k_2, k_3 = symbols_of(model, "D s_1in s_2in alpha k_1 k_2 k_3")
    return {
        B_1: (mu_1 - alpha * D) * B_1,
        S_1: D * (s_1in - S_1) - k_1 * mu_1 * B_1,
        B_2: (mu_2 - alpha * D) * B_2,
        S_2: D * (s_2in - S_2) + k_2 * mu_1 * B_1 - k_3 * mu_2 * B_2,
    }


def printed_am2b(model: Model) -> dict[sp.Symbol, sp.Expr]:
    B_1, S_1, B_2, S_2, S, mu_1, mu_2, mu = symbols_of(model, "B_1 S_1 B_2 S_2 S mu_1 mu_2 mu")
    D_in, D_wit, D_dec, M, s_1in, s_2in = symbols_of(model, "D_in D_wit D_dec M s_1in s_2in")
    k_0, k_1, k_2, c_12, c_02, c_10, c_20 = symbols_of(model, "k_0 k_1 k_2 c_12 c_02 c_10 c_20")
    return {
        B_1: (mu_1 + mu - D_wit - D_dec) * B_1,
        S_1: D_in * (s_1in - S_1) - k_1 * mu_1 * B_1,
        B_2: (mu_2 - D_wit - D_dec) * B_2,
        S_2: D_in * (s_2in - S_2) + c_12 * mu_1 * B_1 + c_02 * mu * B_1 - k_2 * mu_2 * B_2,
        S: (c_10 * mu_1 + D_dec - k_0 * mu) * B_1 + (c_20 * mu_2 + D_dec) * B_2 - M * S,
    }


def models(paper: Reproduction, chemostat: Model, am2: Model, am2b: Model) -> None:
    paper.section(
        "The models and their Jacobians",
        "The paper defines F as the Jacobian of each model, and does not write it out. Here the "
        "gradient of its printed rates is set against the Jacobian of the library's model.",
    )
    growth = {"mu_1": "acidogen growth", "mu_2": "methanogen growth"}
    with_smp = growth | {"mu": "growth on SMP", "M": "loss of SMP"}
    rates(paper, "eq 1", chemostat, printed_chemostat(chemostat), {"mu": "growth"})
    rates(paper, "eq 2", am2, printed_am2(am2), growth)
    rates(paper, "eq 3", am2b, printed_am2b(am2b), with_smp)
    loss_of_smp(paper, am2b)
    growth_laws(paper, chemostat, am2)


def rates(
    paper: Reproduction,
    item: str,
    model: Model,
    printed: dict[sp.Symbol, sp.Expr],
    laws: dict[str, str],
) -> None:
    """``laws`` names the variables that the paper leaves as symbols, and their equations."""
    open_model = symobs.jacobians(model.variant(without=laws.values(), unknown=laws))
    slopes = [der(state) for state in printed]
    derived = [open_model.expanded(slope) for slope in slopes]
    paper.formula(item, slopes, printed=list(printed.values()), derived=derived)

    jacobians = symobs.jacobians(model)
    order = [jacobians.states.index(state) for state in printed]
    ours = jacobians.A.extract(order, order)
    theirs = jacobians.expanded(sp.Matrix(list(printed.values()))).jacobian(list(printed))
    gaps = (theirs - jacobians.expanded(ours)).applyfunc(sp.cancel)
    paper.claim(
        f"{item} jacobian",
        printed=f"F in (7) is the gradient of the rates of {item}.",
        derived=f"That gradient and the model's Jacobian A differ in {len(gaps.todok())} of "
        f"{len(gaps)} entries.",
        holds=not gaps.todok(),
        show=[jacobians],
    )


def loss_of_smp(paper: Reproduction, am2b: Model) -> None:
    M, beta, D_in, D_wit = symbols_of(am2b, "M beta D_in D_wit")
    printed = beta * D_in - (1 - beta) * D_wit
    as_printed = am2b.variant(without=["loss of SMP"])
    as_printed.equation(M, printed)
    final = [symobs.simulate(model)["S"][-1] for model in (as_printed, am2b)]
    paper.formula(
        "eq 3 M",
        M,
        printed=printed,
        derived=symobs.jacobians(am2b).expanded(M),
        about=("A share ", beta, " of the SMP passes the membrane, and all leave with the sludge."),
        effect=(
            "Behind a tight membrane the printed rate of loss is ",
            printed.subs(beta, 0),
            f", so that withdrawal makes SMP. In our scenario they settle at {final[0]:.3g} g/L in "
            f"place of {final[1]:.3g}.",
        ),
    )


def growth_laws(paper: Reproduction, chemostat: Model, am2: Model) -> None:
    mu, S, mu_max, K_s = symbols_of(chemostat, "mu S mu_max K_s")
    monod = symobs.jacobians(chemostat).expanded(mu)
    paper.formula("monod law", mu, printed=mu_max * S / (K_s + S), derived=monod)

    mu, S, mu_max, K_2, K_i = symbols_of(am2, "mu_2 S_2 mu_2max K_2 K_i")
    haldane = symobs.jacobians(am2).expanded(mu)
    paper.formula("haldane law", mu, printed=mu_max * S / (S**2 / K_i + S + K_2), derived=haldane)
    in_algorithm = mu_max * S / (S / K_i + S + K_2)
    paper.formula(
        "algorithm 1 haldane law",
        mu,
        printed=in_algorithm,
        derived=haldane,
        effect=(
            "The printed law has no inhibition: with much substrate it tends to ",
            sp.factor(sp.limit(in_algorithm, S, sp.oo)),
            ", and not to zero.",
        ),
    )


def noise(paper: Reproduction, chemostat: Model) -> None:
    paper.section("Noise and sampling")
    paper.formula(
        "eq 4",
        "variance rate",
        printed=g,
        derived=variance(g * sp.sqrt(delta) * w, w) / delta,
        about="The text calls g the variance of the dynamics. This is the variance that an "
        "Euler-Maruyama step adds in unit time.",
        effect="It is a slip of wording: (7) and the algorithms use g as the root of the variance.",
    )
    run = symobs.simulate(chemostat.variant(values={"sigma": 0.1}), 1000, step=1, noise=True)
    scatter = np.std(run.sample().outputs["y"] / run["S"])
    paper.numbers(
        "eq 5",
        printed=0.1,
        derived=float(scatter),
        atol=4 * 0.1 / np.sqrt(2 * len(run.time)),
        about="The relative scatter of simulated samples at σ = 0.1, within four standard errors.",
    )
    observations = 1000
    paper.numbers(
        "algorithm loops",
        printed=len(range(observations + 1)),
        derived=len(run.time) - 1,
        about="The algorithms loop over k from 0 to the number of observations. This counts their "
        "hourly intervals over 1000 hours.",
        effect="Each run goes on for one interval past its end.",
    )


def symmetric(name: str) -> sp.Matrix:
    return sp.Matrix(2, 2, lambda i, j: sp.Symbol(f"{name}_{min(i, j) + 1}{max(i, j) + 1}"))


def entries(name: str, indices: Sequence[str]) -> sp.Matrix:
    return sp.Matrix([sp.Symbol(f"{name}_{index}") for index in indices])


def best_update(prior: sp.Matrix, cross: sp.Matrix, total: sp.Expr) -> tuple[sp.Matrix, sp.Matrix]:
    """Return the gain of least variance, and the covariance that it leaves.

    ``total`` is the variance of the innovation, and ``cross`` its covariance with the state.
    """
    K = entries("K", "12")
    after = prior - K * cross.T - cross * K.T + K * total * K.T
    best = sp.solve(after.trace().diff(K), list(K))
    return K.subs(best), after.subs(best).applyfunc(sp.factor)


def extended_filter(paper: Reproduction) -> None:
    paper.section("The extended Kalman filter", "The matrices are written for two states.")
    P, Q, F = symmetric("R"), symmetric("Q"), entries("F", ["11", "12", "21", "22"]).reshape(2, 2)
    step = sp.eye(2) + F * delta
    exact = (step * P * step.T + Q * delta).expand()
    paper.formula(
        "eq 7",
        "R_next",
        printed=P + (P * F.T + F * P + Q) * delta,
        derived=(exact.subs(delta, 0) + exact.diff(delta).subs(delta, 0) * delta).expand(),
        about=(
            "The covariance after a linearised Euler step, to first order in ",
            delta,
            ". Q is g g*.",
        ),
    )
    logarithm = sp.log(1 + sigma * v).series(sigma, 0, 3).removeO()
    paper.formula(
        "eq 8",
        "mean log y",
        printed=sp.log(S) + mean(sigma * v, v),
        derived=sp.log(S) + mean(logarithm, v),
        about=("The mean of the logarithm of a sample, to second order in ", sigma, "."),
        effect="The filter reads the substrate as too low by that share: 0.5 % at σ = 0.1.",
    )
    risks = {level: NormalDist().cdf(-1 / level) for level in (0.1, 0.2, 0.3, 0.5)}
    spoilt = {level: -np.expm1(1000 * np.log1p(-risk)) for level, risk in risks.items()}
    paper.claim(
        "eq 8 logarithm",
        printed="Taking the logarithm of the samples does not affect the algorithm or its quality.",
        derived="A sample at or below zero has no logarithm. At σ = 0.3 there is one in "
        f"{100 * spoilt[0.3]:.0f} % of the runs of 1000 samples.",
        holds=max(spoilt.values()) < 0.01,
        effect="The default here, a filter on the samples themselves, has no such limit.",
        show=[
            Table(
                ("σ", "share of samples", "share of runs"),
                tuple((x, risks[x], spoilt[x]) for x in risks),
            )
        ],
    )
    H = sp.Matrix([sp.log(S)]).jacobian([sp.Symbol("B"), S])
    innovation = (H * P * H.T)[0] + sigma**2
    printed_gain = P * H.T / innovation
    gain, _ = best_update(P, P * H.T, innovation)
    paper.formula("algorithm 3 gain", "K", printed=printed_gain, derived=gain)


def unscented_filter(paper: Reproduction, chemostat: Model) -> None:
    paper.section(
        "The unscented Kalman filter",
        "The effects are RMS errors of Algorithms 4 and 5, written out apart, on 100 simulated "
        "hours of the chemostat.",
    )
    n, spread, W, W_0 = sp.symbols("n lambda W_i W_0", positive=True)
    # Two points lie at the root of n + lambda on each of n axes. They must have variance one.
    weights = sp.solve([W_0 + 2 * n * W - 1, 2 * W * sp.sqrt(n + spread) ** 2 - 1], [W_0, W])
    sound = printed_ukf_error(chemostat)

    def outcome(error: float) -> str:
        result = f"has an error of {error:.2g}" if np.isfinite(error) else "breaks down"
        return f"the filter {result}, where the mended one has an error of {sound:.2g}."

    paper.formula("central weight", W_0, printed=spread / (n + spread), derived=weights[W_0])
    paper.formula(
        "sigma weights",
        W,
        printed=spread / (2 * (n + spread)),
        derived=weights[W],
        about="The weights must add up to one, and return the covariance behind the points.",
        effect="They add up to one only at λ = 1. At α = 1 and κ = 2 "
        + outcome(printed_ukf_error(chemostat, printed_weights=True)),
    )
    paper.formula(
        "algorithm 4",
        "total weight",
        printed=2 * n * weights[W],
        derived=sp.cancel(weights[W_0] + 2 * n * weights[W]),
        about="The algorithm creates the points 1 to 2n, and then sums from 0. This is the weight "
        "of the points that it creates.",
        effect="Without the central point the mean shrinks by that factor at each step.",
    )
    P, cross, total = symmetric("R"), entries("C", "12"), sp.Symbol("S_y", positive=True)
    gain, after = best_update(P, cross, total)
    paper.formula("algorithm 5 gain", "K", printed=cross / total, derived=gain)
    paper.formula(
        "algorithm 5 covariance",
        "R_k",
        printed=P + gain * total * gain.T,
        derived=after.expand(),
        effect="Each sample adds to the covariance what it should take away, and "
        + outcome(printed_ukf_error(chemostat, printed_sign=True)),
    )
    jacobians = symobs.jacobians(chemostat)
    paper.numbers(
        "algorithm 5 cross-covariance",
        printed=len(jacobians.states + jacobians.outputs),
        derived=len(jacobians.states),
        about="The number of rows of C for the chemostat. The printed sum takes whole sigma "
        "points, which hold the sensor's noise too.",
        effect="The mean of the state cannot be subtracted from them. Take their state part only.",
    )


def normal_density(miss: sp.Expr, square: sp.Expr) -> sp.Expr:
    return sp.exp(-(miss**2) / (2 * square)) / sp.sqrt(2 * sp.pi * square)


def particle_filter(paper: Reproduction) -> None:
    paper.section("The particle filter")
    gap = g * sp.sqrt(delta) * (w - w_2)
    paper.formula(
        "algorithm 6",
        "added variance",
        printed=variance(gap.subs(w_2, w), w) / 2,
        derived=variance(gap, w, w_2) / 2,
        about="The printed step gives every particle the same draw. This is the variance that a "
        "step adds within the cloud: half that of the gap between two particles.",
        effect="With one draw for all, the copies that resampling makes never part again.",
    )
    y, S_1 = sp.symbols("y S_1", positive=True)
    likelihood = normal_density(y - S, variance(S + sigma * S * v, v))
    printed = sp.exp(-((y - S) ** 2) / (2 * (sigma * S) ** 2)) / (sigma * S * sp.sqrt(2 * sp.pi))
    paper.formula(
        "algorithm 7",
        "omega_1",
        printed=printed,
        derived=likelihood.subs(S, S_1),
        positive=[y, S, S_1, sigma],
        about=(
            "The weight of a particle whose substrate is ",
            S_1,
            ". The text has the plant's ",
            S,
            ".",
        ),
        effect="The plant's value is unknown, and would give all particles the same weight.",
    )


def bank(paper: Reproduction) -> None:
    paper.section(
        "The weights of the bank", "The last section shows the effect of both differences."
    )
    forecast = sp.Symbol("S_hat", positive=True)
    substrate = forecast + sp.sqrt(R) * w
    paper.formula(
        "eq 9",
        "innovation variance",
        printed=variance(substrate, w),
        derived=variance(substrate * (1 + sigma * v), v, w),
        about=("The variance by which a sample is judged, where the forecast's own is ", R, "."),
        effect="The sensor's noise is left out, so ordinary noise throws the weights about.",
    )
    p_1, p_2, f_1, f_2 = sp.symbols("p_1 p_2 f_1 f_2", positive=True)
    joint = [p_1 * f_1, p_2 * f_2]
    paper.formula(
        "eq 9 memory",
        "weight",
        printed=f_1 / (f_1 + f_2),
        derived=joint[0] / sum(joint),
        about="The new weight of the first of two filters by Bayes's rule, given the earlier "
        "weights p and the densities f of the sample.",
        effect="The printed weights forget all earlier samples. Bayes's rule alone would lock on "
        "to the first variant, so it needs a floor, or the mixing of the interacting bank.",
    )
