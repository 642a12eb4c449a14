from typing import Annotated

import typer

import symobs

from ..arguments import Measure, ModelName, comma_list
from ..derivation_output import LatexFile, present


def command(
    model: ModelName,
    measure: Measure = None,
    output: Annotated[
        str | None, typer.Option(metavar="NAME", help="Pick the subsystem by one of its sensors.")
    ] = None,
    latex: LatexFile = None,
) -> None:
    """Derive a linear subsystem's Gramians, and the excitation that it needs."""
    present(symobs.gramians(symobs.load(model), measure=comma_list(measure), output=output), latex)
