import symobs

from ..arguments import Measure, ModelName, comma_list
from ..derivation_output import LatexFile, present


def command(model: ModelName, measure: Measure = None, latex: LatexFile = None) -> None:
    """Write the model as a linear system with measured signals in its coefficients."""
    present(symobs.linear_form(symobs.load(model), measure=comma_list(measure)), latex)
