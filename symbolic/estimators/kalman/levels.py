"""A system whose noise levels and constant inputs are parameters, so variants share one kernel."""

from dataclasses import dataclass, replace

import sympy as sp

from ...model.declarations import Quantity
from ...structure.system import System


@dataclass(frozen=True)
class Levels:
    system: System
    # The new parameters, by the name of what they scale or stand for.
    noise: dict[str, list[sp.Symbol]]
    sensors: dict[str, sp.Symbol]
    inputs: dict[str, sp.Symbol]


def with_levels(system: System) -> Levels:
    """Turn the numeric factor of each noise, and each constant input, into a parameter."""
    quantities = dict(system.quantities)
    added: list[sp.Symbol] = []

    def lifted(expression: sp.Expr) -> tuple[sp.Symbol, sp.Expr]:
        number, rest = expression, sp.S.One
        if expression.free_symbols:
            number, rest = expression.as_independent(*expression.free_symbols, as_Add=False)
        # No declared name holds a control character.
        level = Quantity(f"\0level {len(added)}", "parameter", number)
        quantities[level.name] = level
        added.append(level.symbol)
        return level.symbol, level.symbol * rest

    levels = Levels(system, {}, {}, {})
    noise, outputs = [], []
    for entry in system.noise:
        level, gain = lifted(entry.gain)
        levels.noise.setdefault(entry.target.name, []).append(level)
        noise.append(replace(entry, gain=gain))
    for output in system.outputs:
        levels.sensors[output.name], sd = lifted(sp.S.Zero if output.sd is None else output.sd)
        outputs.append(replace(output, sd=sd))
    for symbol in system.inputs:
        quantity = quantities[symbol.name]
        if quantity.value is not None and quantity.value.is_number:
            levels.inputs[symbol.name], value = lifted(quantity.value)
            quantities[symbol.name] = replace(quantity, value=value)
    changed = replace(
        system,
        quantities=quantities,
        parameters=(*system.parameters, *added),
        noise=tuple(noise),
        outputs=tuple(outputs),
    )
    return replace(levels, system=changed)
