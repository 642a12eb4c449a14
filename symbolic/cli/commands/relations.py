from functools import partial
from typing import Annotated

import typer

import symobs

from ..arguments import AsJson, Measure, ModelName, comma_list
from ..elimination_options import MemoryLimit, TimeLimit, UseValues


def command(
    model: ModelName,
    block: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B",
            help="Give the whole characteristic set, with this block in its ranking. "
            "Repeat it for more blocks, from low to high.",
        ),
    ] = None,
    measure: Measure = None,
    use_values: UseValues = False,
    time_limit: TimeLimit = 120,
    memory_limit: MemoryLimit = 2000,
    as_json: AsJson = False,
) -> None:
    """Find the input-output equations and parity relations, or the characteristic set."""
    ranking = [comma_list(names) or [] for names in block or ()]
    derive = (
        partial(symobs.characteristic_set, ranking=ranking)
        if ranking
        else partial(symobs.input_output_equations)
    )
    relations = derive(
        symobs.load(model).variant(measure=comma_list(measure)),
        use_values=use_values,
        time_limit=time_limit,
        memory_limit=memory_limit,
    )
    print(relations.to_json() if as_json else relations)
