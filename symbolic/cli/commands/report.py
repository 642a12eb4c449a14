from typing import Annotated

import typer

import symobs

from ..arguments import Measure, ModelName, OutFolder, comma_list
from ..observability_arguments import At, ConstantInputs, UnknownInputs, assumed


def command(
    model: ModelName,
    out: OutFolder,
    measure: Measure = None,
    unknown_inputs: UnknownInputs = "arbitrary",
    constant_inputs: ConstantInputs = False,
    at: At = None,
    time_limit: Annotated[float, typer.Option(help="CPU seconds for each derivation.")] = 10.0,
) -> None:
    """Write the analysis report: what the sensors can tell, and how to estimate it."""
    report = symobs.analysis_report(
        symobs.load(model),
        measure=comma_list(measure),
        time_limit=time_limit,
        **assumed(unknown_inputs, constant_inputs, at),
    )
    path = report.write(out)
    print(*report.to_dict()["summary"], f"Open {path}.", sep="\n\n")
