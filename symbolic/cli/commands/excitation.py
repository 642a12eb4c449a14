from pathlib import Path
from typing import Annotated

import typer

import symobs

from ..arguments import DataFiles, ModelName, PlantFile


def command(
    model: ModelName,
    data: DataFiles,
    window: Annotated[
        float | None,
        typer.Option(help="In the model's time unit. Default: three time constants."),
    ] = None,
    plant: PlantFile = None,
    out: Annotated[
        Path | None, typer.Option(metavar="F.csv", help="Write the value for each window.")
    ] = None,
) -> None:
    """Check on records whether the plant moves enough for the observers to converge."""
    loaded = symobs.load(model)
    result = symobs.excitation(loaded, symobs.read_data(loaded, *data, plant=plant), window=window)
    print(result)
    if out is not None:
        result.to_csv(out)
        typer.echo(f"Wrote {out}", err=True)
