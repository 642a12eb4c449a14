"""Estimate the strength of Muscatine's feed from its biogas flow, and write the report.

Usage: python examples/muscatine/run.py LABS-raw.csv [--out FOLDER]
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import symobs

HERE = Path(__file__).parent
# Everything is fitted on the days before this one, and scored on the 365 days from it.
SPLIT = "2022-04-01"


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def weekly_vfa(tuned, data):
    """Feed in one laboratory value a week. Return the other days' error, and a baseline's."""
    lab = data.references["fast"]
    sampled = np.flatnonzero(~np.isnan(lab))
    fed = sampled[np.unique(data.time[sampled] // 7, return_index=True)[1]]
    weekly = np.where(np.isin(np.arange(len(lab)), fed), lab, np.nan)
    records = replace(data, outputs={**data.outputs, "vfa": weekly}, references={})

    # VFA may follow the fast pool as much or as little as the earlier days say, and drifts besides.
    model = tuned.variant()
    level = model.unknown_input("vfa_level", 1, sd=1, unit="kg COD/m3")
    coupling = model.parameter("coupling", 0.5, known=False, sd=0.5, unit="1")
    model.output("vfa", level + coupling * model["fast"], unit="kg COD/m3")
    fit = symobs.fit(model, records, noise=["vfa_level"], sensors=["vfa"], before=SPLIT)
    estimate = symobs.estimator(fit.model).run(records)

    others = np.setdiff1d(sampled[data.time[sampled] >= data.time_of(SPLIT)], fed)
    last_fed = fed[np.searchsorted(fed, others) - 1]
    return rmse((estimate["vfa"] - lab)[others]), rmse(lab[last_fed] - lab[others]), len(others)


def vfa_notes(estimate, data, tuned):
    lab = data.references["fast"]
    later = (data.time >= data.time_of(SPLIT)) & ~np.isnan(lab)
    constant = np.nanmean(lab[data.time < data.time_of(SPLIT)])
    ours, naive = rmse((estimate["fast"] - lab)[later]), rmse(constant - lab[later])
    correlation = np.corrcoef(estimate["fast"][later], lab[later])[0, 1]
    verdict = "does" if ours < naive else "does not"
    yield (
        f"Feed and gas alone: the fast pool {verdict} match the laboratory's VFA better than a "
        f"constant. Its error is {ours:.2f} kg COD/m3 against {naive:.2f} for the mean of the "
        f"earlier days, and the correlation is {correlation:.2f}."
    )
    ours, naive, days = weekly_vfa(tuned, data)
    winner = "the filter" if ours < naive else '"same as the last value"'
    yield (
        f"With one laboratory value a week fed in, the error on the other {days} sampled days is "
        f'{ours:.3f} kg COD/m3, against {naive:.3f} for "same as the last value": {winner} wins.'
    )


def run(path, folder):
    model = symobs.load(HERE / "digester.py")
    data = symobs.read_data(model, path, plant=HERE / "plant.toml")
    fit = symobs.fit(model, data, before=SPLIT)
    print(fit)
    estimate = symobs.estimator(fit.model).run(data)
    gas = symobs.score(estimate, since=SPLIT).sensors["biogas"]
    notes = [
        f"Parameters and noise were fitted on the days before {SPLIT}. Over the {gas.samples} days "
        f"from then on, the one-day-ahead error of the biogas flow is {gas.rmse:.2f} ft3/min, "
        f'against {gas.last_value_rmse:.2f} for "same as yesterday". The 95 % band covers '
        f"{100 * gas.coverage:.1f} % of those days.",
        *vfa_notes(estimate, data, fit.model),
        *fit.warnings,
        "The records are those of Schroer and Just (doi:10.1021/acsestengg.3c00435).",
    ]
    fit.write_plant(folder / "fitted.toml", HERE / "plant.toml")
    estimate.to_csv(folder / "estimates.csv")
    report = symobs.estimate_report(estimate, since=SPLIT, notes=notes).write(folder)
    print("", *notes, f"Wrote {report}.", sep="\n")
    return gas


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("records", type=Path, help="the unedited LABS-raw.csv")
    parser.add_argument("--out", type=Path, default=Path("muscatine"), help="the folder to write")
    arguments = parser.parse_args()
    try:
        run(arguments.records, arguments.out)
    except symobs.SymobsError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, symobs.InputError) else 1)
