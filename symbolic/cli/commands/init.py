from pathlib import Path
from typing import Annotated

import typer

import symobs

from ...errors import InputError
from ..arguments import DataFiles, ModelName


def command(
    model: ModelName,
    data: DataFiles,
    out: Annotated[Path, typer.Option(help="The plant file to write.")] = Path("plant.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented plant file that maps the records' columns to the model's names."""
    from ...files import write_text

    if out.exists() and not force:
        raise InputError(f"{out} exists already. Choose another with --out, or add --force.")
    write_text(out, symobs.plant_template(symobs.load(model), *data))
    print(f"Wrote {out}. Go through its comments, then run symobs estimate with --plant {out}.")
