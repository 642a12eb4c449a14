import symobs

from ..arguments import Measure, ModelName, comma_list
from ..derivation_output import LatexFile, present


def command(model: ModelName, measure: Measure = None, latex: LatexFile = None) -> None:
    """Split the model into subsystems, and name the observer for each."""
    present(symobs.subsystems(symobs.load(model), measure=comma_list(measure)), latex)
