import json
from pathlib import Path
from typing import Annotated

import typer

import symobs

from ...errors import SymobsError
from ..arguments import AsJson, Measure, ModelName, Seed, comma_list
from ..observability_arguments import assumed


def command(
    model: ModelName,
    measure: Measure = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=VALUE,...", help="Inputs and parameters of the operating point."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for a report with the Monte Carlo study.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Derive the errors that equal sensor readings can hide, and when they decay."""
    errors = symobs.error_system(symobs.load(model), measure=comma_list(measure))
    point, study, note = assumed("arbitrary", False, at)["at"], None, ""
    if errors.rates:
        try:
            study = symobs.error_study(errors, at=point)
        except SymobsError as error:
            # The derivation needs no numbers, so it stands unless numbers were asked for.
            if point:
                raise
            note = f"No eigenvalues: {error}"
    if as_json:
        values = [] if study is None else study.eigenvalues.tolist()
        pairs = [[v.real, v.imag] for v in values if v == v]
        print(json.dumps(errors.to_dict() | {"eigenvalues": pairs}, indent=2))
    else:
        print(errors, *filter(None, [study, note]), sep="\n\n")
    if out is not None:
        path = symobs.error_report(errors, at=point, seed=seed).write(out, latex=True)
        typer.echo(f"Wrote {path}", err=True)
