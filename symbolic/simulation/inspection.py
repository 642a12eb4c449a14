"""What a model's structure came to, and whether it can start."""

from collections.abc import Iterator

import sympy as sp

from ..analysis.derivation import Assumption, Check, Derivation, Formula, Step, Table
from ..codegen.functions import functions_of
from ..errors import InputError, counted, listing
from ..model.dimensions import known_unit
from ..model.model import Model
from ..structure.build import system_of
from ..structure.system import Assignment, System
from .start import MissingStartError, Start, consistent_start


def check(model: Model) -> Derivation:
    """Return the states, the sorted equations and the roots chosen, or raise what is wrong."""
    system = system_of(model)
    functions = functions_of(system)
    start, outcome = None, Check("The starts agree with the equations.", True)
    try:
        functions.check_signals()
        functions.parameter_values()
    except InputError as missing:
        outcome = Check(f"The model can be analysed, but not yet run. {missing}", None)
    else:
        try:
            start = consistent_start(functions)
        except MissingStartError as missing:
            outcome = Check(f"The model can be analysed, but not yet run. {missing}", None)
    return Derivation(
        title=f"Structure of {system.name}",
        steps=(_overview(system), *_reduction(system), *_blocks(system, start), *_labels(system)),
        assumptions=tuple(
            Assumption("an equation was divided by it", Formula(divisor, sp.S.Zero, "!="))
            for divisor in system.divisors
        ),
        checks=(outcome,),
        notation={q.name: q.latex for q in system.quantities.values() if q.latex},
    )


def _overview(system: System) -> Step:
    groups = {
        "states": system.states,
        "implicit unknowns": system.algebraics,
        "inputs": system.inputs,
        "unknown inputs": system.unknown_inputs,
        "parameters": system.parameters + system.dependent_parameters,
        "unknown parameters": system.unknown_parameters,
        "outputs": tuple(output.symbol for output in system.outputs),
    }
    rows = tuple(
        (kind, str(len(symbols)), listing(symbols, limit=40))
        for kind, symbols in groups.items()
        if symbols
    )
    text = f"The model has {counted(len(system.equations), 'equation')} for as many variables."
    return Step(text, table=Table(("kind", "count", "names"), rows))


def _reduction(system: System) -> Iterator[Step]:
    if system.structural_zeros:
        yield Step(f"{listing(system.structural_zeros)} is zero, which changes the structure.")
    for equation, count in system.differentiated:
        text = f"This equation was differentiated {counted(count, 'time')}, and is kept too."
        yield Step(text, (Formula(equation.lhs, equation.rhs),))
    yield from map(Step, system.caveats)


def _blocks(system: System, start: Start | None) -> Iterator[Step]:
    roots = dict(zip(system.algebraics, start.z, strict=True)) if start else {}
    solved: list[Formula] = []
    for block in (*system.blocks, None):
        if isinstance(block, Assignment):
            solved.append(Formula(block.symbol, block.expression))
            continue
        if solved:
            yield Step("In closed form, in this order:", tuple(solved))
            solved = []
        if block is not None:
            chosen = listing(f"{z} = {roots[z]:.6g}" for z in block.unknowns if z in roots)
            formulas = [Formula(a.symbol, a.expression) for a in block.assignments]
            formulas += [Formula(sp.S.Zero, residual) for residual in block.residuals]
            root = f" The root chosen at the start is {chosen}." if chosen else ""
            yield Step(f"Solved numerically for {listing(block.unknowns)}.{root}", tuple(formulas))


def _labels(system: System) -> Iterator[Step]:
    units = {quantity.unit for quantity in system.quantities.values()} | {system.time_unit}
    if labels := sorted(unit for unit in units if unit and known_unit(unit) is None):
        yield Step(f"These units are not known, so they are labels only: {listing(labels)}.")
