import sys
from pathlib import Path
from typing import Annotated

import typer

import symobs

from ..arguments import ModelName, PlantFile, Seed


def command(
    model: ModelName,
    out: Annotated[Path, typer.Option(help="The CSV file for every variable and output.")],
    until: Annotated[float | None, typer.Option(help="The end. Default: the scenario's.")] = None,
    step: Annotated[float | None, typer.Option(help="The time between rows.")] = None,
    rtol: Annotated[float, typer.Option(help="The relative tolerance.")] = 1e-10,
    data: Annotated[
        list[Path] | None, typer.Option(help="Records whose inputs drive the run. Repeatable.")
    ] = None,
    plant: PlantFile = None,
    noise: Annotated[bool, typer.Option("--noise", help="Add the states' process noise.")] = False,
    measurements: Annotated[
        Path | None, typer.Option(help="Also write noisy sensor records that estimate reads.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Simulate a model, and write the result as CSV."""
    loaded = symobs.load(model)
    if plant and not data:
        raise symobs.InputError("--plant describes records, so give those too, with --data.")
    records = symobs.read_data(loaded, *data, plant=plant) if data else None
    run = symobs.simulate(loaded, until, step=step, rtol=rtol, data=records, noise=noise, seed=seed)
    for warning in run.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    run.to_csv(out)
    print(f"Wrote {len(run.time)} simulated rows to {out}.")
    if measurements:
        run.sample(seed=seed).to_csv(measurements)
        print(f"Wrote simulated sensor records to {measurements}.")
