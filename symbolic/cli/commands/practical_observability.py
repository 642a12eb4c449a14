import json
from typing import Annotated

import typer

import symobs

from ..arguments import AsJson, Measure, ModelName, comma_list
from ..assignments import assignments


def command(
    model: ModelName,
    measure: Measure = None,
    sensor_sd: Annotated[
        list[str] | None, typer.Option(metavar="NAME=SD", help="A sensor's noise. Repeatable.")
    ] = None,
    until: Annotated[float | None, typer.Option(help="The end of the run.")] = None,
    step: Annotated[float | None, typer.Option(help="The time between samples.")] = None,
    as_json: AsJson = False,
) -> None:
    """Predict how precisely each quantity is known with the sensors' noise and sampling."""
    levels = assignments(sensor_sd or (), "--sensor-sd", nested=False)
    chosen = symobs.load(model).variant(measure=comma_list(measure), sensor_sd=levels)
    result = symobs.practical_observability(chosen, until=until, step=step)
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)
