"""The assumptions that the commands about observability share."""

from typing import Annotated, Any

import typer

from ..errors import InputError
from .arguments import comma_list

UnknownInputs = Annotated[
    str,
    typer.Option(
        metavar="KIND",
        help="arbitrary, constant or the degree of a polynomial; or NAME=KIND,NAME=KIND.",
    ),
]
ConstantInputs = Annotated[
    bool, typer.Option("--constant-inputs", help="Hold the known inputs constant.")
]
At = Annotated[
    str | None,
    typer.Option(
        metavar="NAME=VALUE,...", help="Values that select each Max's or Piecewise's branch."
    ),
]


def assumed(unknown_inputs: str, constant_inputs: bool, at: str | None) -> dict[str, Any]:
    """Return the options as the keyword arguments of ``symobs.observability``."""
    try:
        point = None if at is None else {name: float(x) for name, x in _pairs(at).items()}
    except ValueError:
        raise InputError(f"--at takes NAME=NUMBER,NAME=NUMBER, not {at!r}.") from None
    return {
        "unknown_inputs": _pairs(unknown_inputs) if "=" in unknown_inputs else unknown_inputs,
        "known_inputs": "constant" if constant_inputs else "varying",
        "at": point,
    }


def _pairs(text: str) -> dict[str, str]:
    parts = (item.rpartition("=") for item in comma_list(text) or ())
    return {name.strip(): value.strip() for name, _, value in parts}
