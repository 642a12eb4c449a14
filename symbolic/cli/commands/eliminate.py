from typing import Annotated

import typer

import symobs

from ..arguments import AsJson, Measure, ModelName, comma_list
from ..elimination_options import MemoryLimit, TimeLimit, UseValues


def command(
    model: ModelName,
    target: Annotated[str, typer.Option("--for", metavar="NAME", help="The quantity to find.")],
    given: Annotated[
        str | None, typer.Option(metavar="A,B", help="Further quantities to take as known.")
    ] = None,
    measure: Measure = None,
    use_values: UseValues = False,
    time_limit: TimeLimit = 120,
    memory_limit: MemoryLimit = 2000,
    as_json: AsJson = False,
) -> None:
    """Find the lowest-order relation between a quantity and the inputs and outputs."""
    relation = symobs.eliminate(
        symobs.load(model).variant(measure=comma_list(measure)),
        target,
        given=comma_list(given) or (),
        use_values=use_values,
        time_limit=time_limit,
        memory_limit=memory_limit,
    )
    print(relation.to_json() if as_json else relation)
