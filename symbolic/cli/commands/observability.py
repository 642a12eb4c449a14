import json

import symobs

from ..arguments import AsJson, Measure, ModelName, Seed, comma_list
from ..observability_arguments import At, ConstantInputs, UnknownInputs, assumed


def command(
    model: ModelName,
    measure: Measure = None,
    unknown_inputs: UnknownInputs = "arbitrary",
    constant_inputs: ConstantInputs = False,
    at: At = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Say which variables, unknown parameters and unknown inputs the sensors determine."""
    result = symobs.observability(
        symobs.load(model),
        measure=comma_list(measure),
        seed=seed,
        **assumed(unknown_inputs, constant_inputs, at),
    )
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)
