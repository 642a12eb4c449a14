"""The options that the commands for elimination share."""

from typing import Annotated

import typer

UseValues = Annotated[
    bool, typer.Option("--use-values", help="Put in the values of the known parameters.")
]
TimeLimit = Annotated[float, typer.Option(metavar="SECONDS", help="End a longer run.")]
MemoryLimit = Annotated[float, typer.Option(metavar="MB", help="End a run that needs more.")]
