"""Printing a derivation, and writing it for a paper."""

from pathlib import Path
from typing import Annotated, Any

import typer

import symobs

LatexFile = Annotated[
    Path | None,
    typer.Option("--latex", metavar="F.tex", help="Also write the derivation as a LaTeX fragment."),
]


def present(derivation: Any, latex: Path | None) -> None:
    print(derivation)
    if latex is not None:
        symobs.to_latex(derivation).write(latex)
        typer.echo(f"Wrote {latex}", err=True)
