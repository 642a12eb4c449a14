"""Sections 4 to 6 of Dewasme et al. (2019): the two filters, and how they can be bettered."""

import numpy as np

import symobs
from symobs import Measurements, Model, Plot, Reproduction, Table, der

from ._dewasme_2019_cases import BAND, CASE_1, CASE_2, JOINT, STATES, Array, Outcome, Trial, W

TABLE_2 = {"EIEKF": (5.68, 1.63), "UIEKF": (5.81, 2.58)}
# The paper has 10 parameter sets with 50 starts each. The sets cause nearly all the scatter.
SETS_IN_THE_PAPER, SETS, STARTS = 10, 400, 50
DAYS = np.arange(201)


def filter_equations(paper: Reproduction) -> None:
    """Run (22) and (23) as printed beside ``uiekf``, on a linear plant whose Bw varies."""
    paper.section(
        "The unknown-input filter, (22) and (23)",
        "The printed equations are run beside the method uiekf on a linear plant: two measured "
        "integrators that one unknown input drives through a gain that changes at every sample.",
    )
    direction, drift, noise = np.array([1.0, 2.0]), np.array([0.3, 0.1]), np.array([0.2, 0.5])
    model = Model("integrators")
    gain, w = model.input("gain"), model.unknown_input("w", 0, sd=1)
    for name, share, level, sd in zip("ab", direction, drift, noise, strict=True):
        state = model.variable(name, 0, sd=1)
        model.equation(der(state), share * gain * w)
        model.noise(state, level)
        model.output(name, sd=sd)
    generator = np.random.default_rng(0)
    gains, y = generator.uniform(1, 2, 12), generator.standard_normal((12, 2))
    data = Measurements(
        np.arange(12.0), inputs={"gain": gains}, outputs={"a": y[:, 0], "b": y[:, 1]}
    )
    ours = symobs.estimator(model, "uiekf").run(data)
    derived = np.column_stack([ours["w"], ours["a"], ours["b"], ours.sd["a"], ours.sd["b"]])

    def gap(lag: int) -> float:
        """Return the largest difference when (22) takes F as C Bw[k - lag]. C is the identity."""
        x, P, w_hat, rows = derived[0, 1:3], np.diag(derived[0, 3:] ** 2), 0.0, []
        for k in range(1, len(y)):
            Bw, F = gains[k - 1] * direction, gains[k - lag] * direction
            x, P = x + Bw * w_hat, P + np.diag(drift**2)
            R_bar = P + np.diag(noise**2)
            P_w = 1 / (F @ np.linalg.solve(R_bar, F))
            change = P_w * F @ np.linalg.solve(R_bar, y[k] - x)
            x, w_hat = x + Bw * change, w_hat + change
            L, spread = P @ np.linalg.inv(R_bar), P_w * np.outer(Bw, Bw)
            P_bar = P + spread - spread @ L.T - L @ spread
            x, P = x + L @ (y[k] - x), P_bar - L @ (R_bar - spread) @ L.T
            rows.append([w_hat, *x, *np.sqrt(np.abs(P.diagonal()))])
        return float(np.abs(rows - derived[1:]).max())

    paper.claim(
        "eq 22",
        printed="The input is estimated with F[k] = C Bw[k].",
        derived=f"The estimates or their sd then differ from those of uiekf by up to {gap(0):.2g}.",
        holds=gap(0) < 1e-6,
        effect="The input acts over the interval before the sample, so F is C Bw[k − 1].",
    )
    paper.claim(
        "eq 23",
        printed="The update (23), whose F[k − 1] is C Bw[k − 1].",
        derived=f"With that F in (22) too, estimates and sd match those of uiekf to {gap(1):.0e}. "
        "The left side of (23a) is read as the intermediate estimate that (23d) needs.",
        holds=gap(1) < 1e-6,
    )


def case_1(paper: Reproduction, hill: Model) -> None:
    paper.section(
        "Case 1: steps in the feed",
        "The EIEKF is the method ekf, which treats the feed as a random walk. The UIEKF is uiekf. "
        "It uses a sample at day 0 as an ordinary filter would: as printed, it blames the whole "
        "error of its start on the feed. The filters' parameters are those of Table 1 without the "
        "volume and the temperature. All records are simulated.",
    )
    trial = Trial(hill, CASE_1, SETS, STARTS if paper.full else 1)
    measurements(paper, trial, Trial(hill, CASE_2, 1))
    outcomes = both_filters(trial)
    figures = (("fig 3", "fig 4"), ("fig 5", "fig 6"))
    for (label, outcome), (of_states, of_feed) in zip(outcomes.items(), figures, strict=True):
        inside = {name: trial.coverage(outcome, name) for name in STATES}
        shares = ", ".join(f"{name} {100 * share:.0f} %" for name, share in inside.items())
        paper.claim(
            of_states,
            printed=f"The 99 % bands of the {label} show its state estimates to be reliable.",
            derived=f"In {trial.runs} runs they hold {shares} of the time. The test is 95 %.",
            holds=min(inside.values()) >= 0.95,
            about="Ten runs are drawn, with the band of the first.",
            effect="The bands leave out the errors of the parameters.",
            show=[runs_plot(trial, outcome, name, SETS_IN_THE_PAPER) for name in STATES],
        )
        paper.claim(
            of_feed,
            printed=f"The 99 % band of the {label} shows its estimate of the feed to be reliable.",
            derived=f"The feed is inside it {100 * outcome.coverage:.1f} % of the time, and "
            f"{outcome.failed} runs fail. The test asks for 95 %.",
            holds=outcome.coverage >= 0.95 and not outcome.failed,
            show=[runs_plot(trial, outcome, W, SETS_IN_THE_PAPER)],
        )
    table_2(paper, outcomes)
    remedy = (
        "Most of the error is bias from the wrong parameters. Estimating "
        f"{', '.join(JOINT)} with the states removes part of it."
    )
    if paper.full:
        noise = Trial(hill, CASE_1, 10, seed=1).fitted_noise(JOINT)
        outcomes["ekf with those, fitted noise"] = trial.run("ekf", joint=JOINT, noise=noise)
        paper.show(f"{remedy} {fitting(noise)}", summary(outcomes, trial))
    else:
        paper.show(f"{remedy} The flag --full adds that filter.", summary(outcomes, trial))


def both_filters(trial: Trial) -> dict[str, Outcome]:
    return {"EIEKF": trial.run("ekf", first_sample=False), "UIEKF": trial.run("uiekf")}


def measurements(paper: Reproduction, *trials: Trial) -> None:
    plots, inside = [], []
    for number, trial in enumerate(trials, 1):
        flow, samples = trial.truth["F_meth"], trial.truth.sample().outputs["F_meth"]
        plot = Plot("time (d)", "methane flow (L/d)", title=f"Case {number}")
        plot = plot.line(DAYS, flow, "plant").band(
            DAYS, samples - 2 * BAND, samples + 2 * BAND, "99 % bars"
        )
        plots.append(plot.points(DAYS, samples, "simulated samples", colour="ink"))
        inside.append(np.abs(samples - flow) <= 2 * BAND)
    paper.claim(
        "fig 2",
        printed="Daily samples of the methane flow, with 99 % error bars for an sd of 2 L/d.",
        derived=f"The bars hold the plant's flow on {100 * np.mean(inside):.1f} % of the days. Our "
        "text has no picture to compare the curves with.",
        holds=np.mean(inside) >= 0.97,
        show=plots,
    )


def table_2(paper: Reproduction, outcomes: dict[str, Outcome]) -> None:
    for index, (item, figure) in enumerate(
        (("table 2", "rmse"), ("table 2, standard deviation", "std"))
    ):
        by_set = {
            label: np.array(
                [part.mean() for part in np.array_split(getattr(outcome, figure), SETS)]
            )
            for label, outcome in outcomes.items()
        }
        paper.numbers(
            item,
            printed={label: printed[index] for label, printed in TABLE_2.items()},
            derived={label: values.mean() for label, values in by_set.items()},
            atol={label: 2 * x.std() / np.sqrt(SETS_IN_THE_PAPER) for label, x in by_set.items()},
            about=f"The {'sd' if index else 'RMSE'} of the feed's error in g/L, over "
            f"the days of a run, averaged over {SETS} parameter sets. The paper draws only "
            f"{SETS_IN_THE_PAPER}, so the tolerance is two standard errors of a mean of that many.",
            effect="The paper does not say over what this standard deviation is taken.",
        )


def case_2(paper: Reproduction, hill: Model) -> None:
    paper.section("Case 2: ramps and waves in the feed")
    trial = Trial(hill, CASE_2, SETS, STARTS if paper.full else 1)
    outcomes = both_filters(trial)
    extended, unknown = (outcomes[label].rmse.mean() for label in TABLE_2)
    paper.claim(
        "fig 7",
        printed="The EIEKF follows this feed less well than the UIEKF.",
        derived=f"Its RMSE is {extended:.2f} g/L, against {unknown:.2f}.",
        holds=extended > unknown,
        show=[runs_plot(trial, outcomes["EIEKF"], W)],
    )
    rough = {label: roughness(outcome.values[W]) for label, outcome in outcomes.items()}
    paper.claim(
        "fig 8",
        printed="The estimate of the UIEKF is noisier.",
        derived=f"The rms of its second difference from day 30 to 70 is {rough['UIEKF']:.2f} g/L, "
        f"against {rough['EIEKF']:.2f}.",
        holds=rough["UIEKF"] > rough["EIEKF"],
        show=[runs_plot(trial, outcomes["UIEKF"], W)],
    )
    noise = Trial(hill, CASE_2, 10 if paper.full else 3, seed=1).fitted_noise()
    tuned = outcomes["ekf with fitted noise"] = trial.run("ekf", noise=noise)
    paper.show(
        f"The lag of the EIEKF comes from its tuning, not from its random walk. {fitting(noise)}",
        summary(outcomes, trial),
        runs_plot(trial, tuned, W),
    )


def experiment(paper: Reproduction) -> None:
    paper.section("The pilot plant")
    paper.not_reproducible(
        "table 3",
        printed="At the Foss Biolab, the RMSE of the feed is 2.1 g/L for the EIEKF and 2.07 "
        "for the UIEKF (also Figs. 9 to 13).",
        missing="the plant's records, which we did not find in public.",
    )


def roughness(estimates: Array) -> float:
    return float(np.sqrt(np.nanmean(np.diff(estimates[:, 30:71], 2) ** 2)))


def fitting(noise: dict[str, float]) -> str:
    return (
        f"With no noise on the balances, symobs.fit finds {noise[W]:.2f} g/L per √d for the feed, "
        "from the methane flow of other runs than those scored."
    )


def summary(outcomes: dict[str, Outcome], trial: Trial) -> Table:
    rows = tuple(
        (
            label,
            outcome.rmse.mean(),
            outcome.std.mean(),
            100 * outcome.coverage,
            str(outcome.failed),
        )
        for label, outcome in outcomes.items()
    )
    header = ("method", "RMSE (g/L)", "sd (g/L)", "inside the 99 % band (%)", "failed")
    return Table(header, rows, f"The error of the feed over {trial.runs} simulated runs.")


def runs_plot(trial: Trial, outcome: Outcome, name: str, count: int = 1) -> Plot:
    """Draw the first run with its band, and the first runs of further parameter sets."""
    values, width = outcome.values[name][:: trial.runs // SETS][:count], BAND * outcome.sd[name][0]
    truth = trial.truth[name]
    # The first bands are wide enough to flatten everything else.
    top = 1.1 * max(
        np.nanquantile(values[0] + width, 0.95), np.nanquantile(values, 0.99), truth.max()
    )
    plot = Plot("time (d)", f"{name} (g/L)", y_range=(0, top)).line(DAYS, values[0], "estimate")
    plot = plot.band(DAYS, values[0] - width, values[0] + width, "99 % band")
    for other in values[1:]:
        plot = plot.line(DAYS, other, "other parameter sets", colour="grey")
    return plot.line(DAYS, truth, "simulated", style="dashed", colour="alert")
