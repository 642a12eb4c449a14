import json
from typing import Annotated

import typer

import symobs

from ..arguments import AsJson, Measure, ModelName, SchedulerAddress, Workers, comma_list
from ..observability_arguments import At, ConstantInputs, UnknownInputs, assumed


def command(
    model: ModelName,
    targets: Annotated[
        str | None,
        typer.Option("--for", metavar="A,B", help="What must become observable. Default: all."),
    ] = None,
    candidates: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="What could be measured. Default: every variable."),
    ] = None,
    measure: Measure = None,
    unknown_inputs: UnknownInputs = "arbitrary",
    constant_inputs: ConstantInputs = False,
    at: At = None,
    limit: Annotated[int, typer.Option(min=1, help="The most sets to try.")] = 100_000,
    workers: Workers = None,
    scheduler: SchedulerAddress = None,
    as_json: AsJson = False,
) -> None:
    """Find the fewest sensors to add so that chosen quantities become observable."""
    result = symobs.sensor_sets(
        symobs.load(model),
        comma_list(targets),
        candidates=comma_list(candidates),
        measure=comma_list(measure),
        limit=limit,
        workers=workers,
        scheduler=scheduler,
        **assumed(unknown_inputs, constant_inputs, at),
    )
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)
