"""From a Model to its System."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import sympy as sp

from ..errors import InputError, listing
from ..model.calculus import ordered, split_derivative
from ..model.declarations import Noise, Quantity, Role
from ..model.dimensions import check_units
from ..model.model import Model
from ..model.scope import Contents
from .aliases import Aliases, find_aliases
from .balance import check_balance
from .graph import Residual
from .index import reduce_index
from .signs import Signs
from .states import StateChooser
from .system import Assignment, System
from .tearing import Sorter


def system_of(model: Model, *, redundant_states: bool = False) -> System:
    """Return the sorted system of a model, or raise an InputError that says what is wrong.

    With ``redundant_states``, constraints that no fixed choice of states is sure to survive stay
    in ``System.constraints``.
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, not {model!r}. symobs.load() gives one from a name.")
    derived = model._contents.derived
    key = ("system", model.name, model.time_unit, redundant_states)
    if key not in derived:
        if redundant_states and not (minimal := system_of(model)).differentiated:
            return minimal
        _check_complete(model._contents)
        check_units(model._contents, model.time_unit)
        system = _build(model, (), redundant_states)
        while zeros := _vanishing_parameters(system):
            system = _build(model, (*system.structural_zeros, *zeros), redundant_states)
        derived[key] = system
    found: System = derived[key]
    return found


def _check_complete(contents: Contents) -> None:
    if contents.open_ports:
        raise InputError("\n".join(contents.open_ports.values()))
    if not contents.quantities:
        raise InputError("The model is empty. Declare variables and give their equations.")


def _build(model: Model, zeros: tuple[sp.Symbol, ...], redundant: bool) -> System:
    contents = model._contents
    quantities, dependent = _resolve_parameters(contents.quantities)

    def declared(role: Role) -> tuple[sp.Symbol, ...]:
        return tuple(q.symbol for q in quantities.values() if q.role == role)

    variables = declared("variable")
    constants = {q.symbol for q in quantities.values() if q.is_parameter}
    values = {s: v for s in constants if (v := quantities[s.name].value) is not None}
    vanished = dict.fromkeys(zeros, sp.S.Zero)
    residuals = [
        Residual(e.residual.xreplace(vanished) if zeros else e.residual, (e,))
        for e in contents.equations
    ]
    check_balance(residuals, variables)

    preference = _state_preference(contents, residuals)
    aliases, residuals = find_aliases(residuals, variables, preference)
    ranges = aliases.merge({v: quantities[v.name] for v in variables})
    observed = _observed_symbols(contents)
    reduction = reduce_index(residuals, _orders_wanted(ranges, observed, aliases), constants)

    signs = Signs([*quantities.values(), *ranges.values()])
    chooser = StateChooser(preference, _start_point(ranges, values), signs)
    selection = chooser.select(reduction, redundant=redundant)
    sorter = Sorter(ranges, values, signs)
    sorter.sort(selection.residuals, selection.unknowns)

    renamed = [*aliases.targets, *(s for s in ordered(observed) if split_derivative(s)[1])]
    copies = [Assignment(s, aliases.replacement(s)) for s in renamed if aliases.resolve(s)[1] != s]
    signals = {*declared("input"), *declared("unknown_input")}
    used = observed.union(*(r.symbols for r in selection.residuals))
    return System(
        name=model.name,
        description=model.description,
        time_unit=model.time_unit,
        scenario=contents.scenario,
        quantities=quantities,
        equations=tuple(contents.equations),
        initial_equations=tuple(contents.initial_equations),
        variables=variables,
        states=tuple(selection.states),
        inputs=declared("input"),
        unknown_inputs=declared("unknown_input"),
        parameters=tuple(s for s in declared("parameter") if s not in dependent),
        unknown_parameters=declared("unknown_parameter"),
        input_derivatives=tuple(
            s for s in ordered(used - signals) if split_derivative(s)[0] in signals
        ),
        blocks=(*map(Assignment, dependent, dependent.values()), *sorter.blocks, *copies),
        outputs=tuple(contents.outputs.values()),
        noise=tuple(_place_noise(n, aliases, selection.states, quantities) for n in contents.noise),
        divisors=tuple(dict.fromkeys(d for d in sorter.divisors if not d.is_number)),
        ranges=ranges,
        differentiated=tuple(
            {e: len(c) - 1 for c in reduction.chains if len(c) > 1 for e in c[0].sources}.items()
        ),
        constraints=tuple(constraint.expression for constraint in selection.constraints),
        folds=tuple(selection.folds),
        structural_zeros=zeros,
        dependent_parameters=tuple(dependent),
    )


def _resolve_parameters(
    declared: Mapping[str, Quantity],
) -> tuple[dict[str, Quantity], dict[sp.Symbol, sp.Expr]]:
    """Return the quantities, and the known parameters that are formulas of other parameters.

    Those become assignments, so that they follow a parameter that is estimated or perturbed.
    """
    values = {
        q.symbol: q.value for q in declared.values() if q.is_parameter and q.value is not None
    }
    needs = {symbol: ordered(value.free_symbols) for symbol, value in values.items()}
    try:
        order = [s for s in TopologicalSorter(needs).static_order() if s in values]
    except CycleError as error:
        names = listing(error.args[1][1:])
        raise InputError(f"The values of {names} refer to each other in a circle.") from error
    formulas: dict[sp.Symbol, sp.Expr] = {}
    numbers: dict[sp.Symbol, sp.Expr] = {}
    for symbol in order:
        numbers[symbol] = values[symbol].xreplace(numbers)
        if needs[symbol] and declared[symbol.name].role == "parameter":
            formulas[symbol] = values[symbol].xreplace(formulas)
    quantities = dict(declared)
    for name, q in declared.items():
        if any(x is not None and x.free_symbols for x in (q.value, q.sd)):
            known = numbers if q.is_parameter else formulas
            value, sd = (None if x is None else x.xreplace(known) for x in (q.value, q.sd))
            quantities[name] = replace(q, value=value, sd=sd)
            _check_known(quantities[name], declared)
    return quantities, formulas


def _check_known(quantity: Quantity, declared: Mapping[str, Quantity]) -> None:
    if quantity.role == "input" and quantity.value is not None:
        used = (declared.get(symbol.name) for symbol in ordered(quantity.value.free_symbols))
        if unknown := [q.name for q in used if q and q.role == "unknown_parameter"]:
            raise InputError(
                f"The input {quantity.name} is declared known, but its value uses the unknown "
                f"parameter {listing(unknown)}. Declare it as a variable with an equation."
            )


def _state_preference(
    contents: Contents, residuals: Iterable[Residual]
) -> Callable[[sp.Symbol], tuple[object, ...]]:
    noisy = {entry.target for entry in contents.noise}
    integrated: dict[sp.Symbol, int] = {}
    for base, order in sorted(
        {split_derivative(s) for residual in residuals for s in residual.symbols},
        key=lambda pair: pair[1],
    ):
        integrated[base] = order
    position = {name: index for index, name in enumerate(contents.quantities)}

    def preference(symbol: sp.Symbol) -> tuple[object, ...]:
        base, order = split_derivative(symbol)
        quantity = contents.quantities[base.name]
        return (
            (quantity.prefer_state and not order) or symbol in noisy,
            integrated.get(base, 0) > order,
            quantity.value is not None and not order,
            -order,
            -position[base.name],
        )

    return preference


def _observed_symbols(contents: Contents) -> set[sp.Symbol]:
    """Return what is used outside the equations, and so must be computed."""
    expressions = [
        *(x for o in contents.outputs.values() for x in (o.expression, o.sd) if x is not None),
        *(entry.gain for entry in contents.noise),
        *(initial.equation.residual for initial in contents.initial_equations),
    ]
    return {symbol for expression in expressions for symbol in expression.free_symbols}


def _orders_wanted(
    variables: Iterable[sp.Symbol], observed: Iterable[sp.Symbol], aliases: Aliases
) -> dict[sp.Symbol, int]:
    orders = dict.fromkeys(variables, 0)
    for symbol in observed:
        base, order = split_derivative(aliases.resolve(symbol)[1])
        if base in orders:
            orders[base] = max(orders[base], order)
    return orders


def _start_point(
    ranges: Mapping[sp.Symbol, Quantity], values: Mapping[sp.Symbol, sp.Expr]
) -> dict[sp.Symbol, sp.Expr]:
    guesses = {s: sp.Float(q.guess) for s, q in ranges.items() if q.guess is not None}
    starts = {s: q.value.xreplace(values) for s, q in ranges.items() if q.value is not None}
    return {**values, **guesses, **starts}


def _place_noise(
    noise: Noise, aliases: Aliases, states: list[sp.Symbol], quantities: Mapping[str, Quantity]
) -> Noise:
    if quantities[split_derivative(noise.target)[0].name].role != "variable":
        return noise
    sign, target = aliases.resolve(noise.target)
    if target not in states:
        raise InputError(
            f"{noise.target} has noise, but it is not a state: the equations fix it at every "
            f"moment. Put the noise on a state ({listing(states, 'or')}), or on a sensor with sd=."
        )
    return Noise(target, sign * noise.gain, noise.source)


def _vanishing_parameters(system: System) -> list[sp.Symbol]:
    """Return the parameters whose value of zero takes away what an equation was solved for."""
    zeros = {s: value for s, value in system.known_values.items() if value == 0}
    if not zeros:
        return []
    broken = [divisor for divisor in system.divisors if divisor.xreplace(zeros) == 0]
    for block in system.implicit_blocks:
        inside = {*block.unknowns, *(assignment.symbol for assignment in block.assignments)}
        parts = (*block.residuals, *(assignment.expression for assignment in block.assignments))
        broken += [p for p in parts if (p.free_symbols - p.xreplace(zeros).free_symbols) & inside]
    return ordered({symbol for part in broken for symbol in part.free_symbols if symbol in zeros})
