from pathlib import Path
from typing import Annotated, Any

import typer

import symobs

from ...errors import InputError, listing
from ..arguments import ModelName, PlantFile, SchedulerAddress, Seed, Workers, comma_list
from ..assignments import assignments

_BANKS = ("imm", "mmae")


def command(
    model: ModelName,
    data: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[DATA]...", help="Records. Without any, the scenario is simulated."
        ),
    ] = None,
    methods: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Default: ekf,ukf,pf, and with variants also imm,mmae."),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(metavar="METHOD.NAME=VALUE", help="An option of a method. May be repeated."),
    ] = None,
    variant: Annotated[
        list[str] | None,
        typer.Option(metavar="MODEL", help="A rival model for imm and mmae. May be repeated."),
    ] = None,
    plant: PlantFile = None,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Score records from this time or date on.")
    ] = None,
    truth: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Simulate this model in place of MODEL.")
    ] = None,
    runs: Annotated[int | None, typer.Option(min=1, help="Simulated plants. Default: 100.")] = None,
    until: Annotated[float | None, typer.Option(help="The length of a simulated run.")] = None,
    step: Annotated[float | None, typer.Option(help="The period of simulated samples.")] = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: SchedulerAddress = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for comparison.csv and report.html.")
    ] = None,
) -> None:
    """Set several methods side by side, on a model's scenario or on records."""
    loaded = symobs.load(model)
    if plant and not data:
        raise InputError("A plant file describes records. Name them too, or leave out --plant.")
    records = symobs.read_data(loaded, *data, plant=plant) if data else None
    comparison = symobs.compare(
        loaded,
        _methods(comma_list(methods), option or [], variant or []),
        records,
        since=since,
        truth=symobs.load(truth) if truth else None,
        runs=runs,
        until=until,
        step=step,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
    )
    print(*(records.notes if records else ()), comparison, sep="\n")
    if out is not None:
        print(f"Wrote {comparison.write(out)} and {out / 'comparison.csv'}.")


def _methods(
    names: list[str] | None, options: list[str], variants: list[str]
) -> dict[str, dict[str, Any]]:
    if names is None:
        names = ["ekf", "ukf", "pf", *(_BANKS if variants else ())]
    chosen: dict[str, dict[str, Any]] = {name: {} for name in names}
    for label, given in assignments(options, "--option").items():
        if label not in chosen or not isinstance(given, dict):
            raise InputError(
                f"--option takes METHOD.NAME=VALUE, as in pf.particles=5000, where METHOD is "
                f"{listing(chosen, 'or')}. {label} is not of that form."
            )
        chosen[label] |= given
    banks = [given for label, given in chosen.items() if given.get("method", label) in _BANKS]
    if variants and not banks:
        raise InputError("--variant is for imm and mmae. Add one of them to --methods.")
    for given in banks if variants else ():
        given["variants"] = [symobs.load(name) for name in variants]
    return chosen
