"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ModelName = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A library name, or a Python file that defines model."),
]
DataFiles = Annotated[list[Path], typer.Argument(metavar="DATA...", help="The plant's records.")]
PlantFile = Annotated[
    Path | None, typer.Option("--plant", help="A TOML file that maps columns and sets values.")
]
OutFolder = Annotated[Path, typer.Option("--out", help="The folder to write to.")]
MethodOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option", metavar="NAME=VALUE", help="An option of the method. May be repeated."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Measure = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="The sensors to assume: outputs, or variables by name."),
]
Seed = Annotated[int, typer.Option(min=0, help="The seed of all random numbers.")]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Local worker processes. Default: one for each core.")
]
SchedulerAddress = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
]


def comma_list(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]
