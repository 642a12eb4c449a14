import symobs

from ..arguments import ModelName


def command(model: ModelName) -> None:
    """Show a model's structure, or what is wrong with it."""
    print(symobs.check(symobs.load(model)))
