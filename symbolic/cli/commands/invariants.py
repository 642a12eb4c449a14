from typing import Annotated

import typer

import symobs

from ..arguments import ModelName, comma_list
from ..derivation_output import LatexFile, present


def command(
    model: ModelName,
    rates: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="What not to trust. Default: all kinetics."),
    ] = None,
    latex: LatexFile = None,
) -> None:
    """Find the combinations of states that unknown rates do not touch."""
    present(symobs.invariants(symobs.load(model), rates=comma_list(rates)), latex)
