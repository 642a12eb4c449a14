from typing import Annotated

import typer

import symobs

from ..arguments import ModelName


def command(
    model: ModelName,
    time: Annotated[float, typer.Option(help="Hold the inputs as they are at this time.")] = 0.0,
) -> None:
    """Find steady states and their stability."""
    found = symobs.steady_states(symobs.load(model), time=time)
    if not found:
        raise symobs.ComputationError(
            "No steady state was found within the bounds. The model may have none; if it has, "
            "give starts nearer to it."
        )
    for number, state in enumerate(found, 1):
        print(f"{number}. {state}; largest real part {state.eigenvalues[0].real:.4g}")
    width = max(map(len, found[0].values))
    print(f"\n{'':<{width}}", *(f"{number:>12}" for number in range(1, len(found) + 1)))
    for name in found[0].values:
        print(f"{name:<{width}}", *(f"{state[name]:>12.6g}" for state in found))
