from typing import Annotated

import typer

import symobs

from ..arguments import OutFolder


def command(
    paper: Annotated[
        str,
        typer.Argument(metavar="PAPER", help="A name such as diop-2013, or a Python file."),
    ],
    out: OutFolder,
    full: Annotated[
        bool, typer.Option("--full", help="Use the paper's Monte Carlo sizes, which takes longer.")
    ] = False,
) -> None:
    """Regenerate a paper's equations, tables and figures, and compare them with its text."""
    result = symobs.reproduce(paper, full=full, progress=True)
    page = result.write(out)
    print(f"{result}\nWrote {page}, appendix.tex and results.json.")
