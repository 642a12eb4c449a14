from pathlib import Path
from typing import Annotated

import typer

import symobs

from ...errors import InputError
from ..arguments import MethodOptions, ModelName, OutFolder, PlantFile
from ..assignments import method_options


def command(
    model: ModelName,
    out: OutFolder,
    data: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[DATA]...", help="Records whose first row sets the start."),
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="ekf (the default), ukf, uiekf or a derived observer.")
    ] = None,
    plant: PlantFile = None,
    option: MethodOptions = None,
    until: Annotated[
        float | None,
        typer.Option(help="The last time to provide for, if the model's own signals keep jumping."),
    ] = None,
) -> None:
    """Write the model's functions and an estimator's step as C and as CasADi functions."""
    loaded = symobs.load(model)
    options = method_options(option, symobs.export)
    if any(file.resolve() == (out / "example.csv").resolve() for file in data or ()):
        raise InputError(f"The example would replace the records in {out}. Choose another --out.")
    records = symobs.read_data(loaded, *data, plant=plant) if data else None
    written = symobs.export(loaded, out, method, data=records, plant=plant, until=until, **options)
    print(
        f"Wrote {len(written)} files to {out}. The top of example.c says how to build and run it."
    )
