"""Whether the equations can determine the variables, and what to tell the user if not."""

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from ..errors import InputError, counted, listing
from ..model.calculus import derivative_symbol, split_derivative
from ..model.declarations import Equation
from .graph import Residual, competing_rows, match, one_by_one, sources_of, transpose

_MOST_QUOTED = 12


class TooManyEquationsError(InputError):
    pass


class TooFewEquationsError(InputError):
    pass


class SingularModelError(InputError):
    pass


def quoted(equations: Iterable[Equation]) -> str:
    lines = [f"\n    {equation}" for equation in equations]
    if len(lines) > _MOST_QUOTED:
        lines[_MOST_QUOTED:] = [f"\n    and {len(lines) - _MOST_QUOTED} more"]
    return "".join(lines) + "\n"


def explicit_orders(
    residuals: Sequence[Residual], least_orders: Mapping[sp.Symbol, int]
) -> list[int] | None:
    """Return each variable's highest derivative, if the equations give those one after another."""
    orders = dict(least_orders)
    for base, order in map(split_derivative, set().union(*(r.symbols for r in residuals))):
        if base in orders:
            orders[base] = max(orders[base], order)
    position = {derivative_symbol(*pair): index for index, pair in enumerate(orders.items())}
    rows = [[position[s] for s in r.symbols if s in position] for r in residuals]
    return None if one_by_one(rows, len(orders)) is None else list(orders.values())


def check_balance(residuals: Sequence[Residual], variables: Sequence[sp.Symbol]) -> None:
    """Raise unless each variable can be given an equation of its own."""
    if explicit_orders(residuals, dict.fromkeys(variables, 0)) is not None:
        return
    position = {variable: index for index, variable in enumerate(variables)}
    bases = ({split_derivative(symbol)[0] for symbol in r.symbols} for r in residuals)
    rows = [sorted(position[base] for base in row if base in position) for row in bases]
    matching = match(rows, len(variables))
    if len(rows) == len(variables) and -1 not in matching:
        return
    surplus = competing_rows(rows, matching)
    columns = transpose(rows, len(variables))
    loose = competing_rows(columns, match(columns, len(rows)))
    details = ""
    if surplus:
        crowded = [variables[c] for c in sorted({c for row in surplus for c in rows[row]})]
        details += _describe_surplus([residuals[row] for row in surplus], crowded)
    if loose:
        holding = sorted({row for column in loose for row in columns[column]})
        details += _describe_loose([variables[c] for c in loose], [residuals[r] for r in holding])
    counts = f"{counted(len(rows), 'equation')} for {counted(len(variables), 'variable')}."
    if len(rows) > len(variables):
        raise TooManyEquationsError(f"Too many equations: {counts}{details}")
    if len(rows) < len(variables):
        raise TooFewEquationsError(f"Too few equations: {counts}{details}")
    raise SingularModelError(
        f"The model is structurally singular. It has {counts[:-1]}, but they do not pair up."
        + details
    )


def _describe_surplus(residuals: list[Residual], variables: list[sp.Symbol]) -> str:
    if not variables:
        return (
            f"\nNo variable appears in:{quoted(sources_of(residuals))}Remove it, or declare the "
            "quantity that it should determine with variable()."
        )
    text = f"\nThese equations compete for {listing(variables)}:{quoted(sources_of(residuals))}"
    derivatives = [split_derivative(s) for residual in residuals for s in residual.symbols]
    integrated = {base for base, order in derivatives if order}
    others = set(variables) - integrated
    laws = [
        r
        for r in residuals
        if r.symbols & integrated
        and not r.symbols & others
        and not any(split_derivative(symbol)[1] for symbol in r.symbols)
    ]
    if laws:
        return (
            f"{text}Every variable of the following already has a differential equation, so it "
            f"looks like a surplus conservation law:{quoted(sources_of(laws))}Remove it, or remove "
            "the differential equation of one of its variables. If it should hold only at the "
            "start, state it with initial()."
        )
    return (
        f"{text}Remove {len(residuals) - len(variables)} of them, or turn a parameter or input "
        "that they should determine into a variable."
    )


def _describe_loose(variables: list[sp.Symbol], residuals: list[Residual]) -> str:
    if residuals:
        text = (
            f"\n{listing(variables)} have only {counted(len(residuals), 'equation')} between "
            f"them:{quoted(sources_of(residuals))}"
        )
    else:
        text = f"\nNo equation holds {listing(variables)}. "
    return (
        f"{text}Add {counted(len(variables) - len(residuals), 'equation')}, or declare what no "
        "equation describes with input(), unknown_input() or parameter()."
    )


def dependent_equations(residuals: Iterable[Residual], unknowns: Iterable[sp.Symbol]) -> InputError:
    names = dict.fromkeys(split_derivative(unknown)[0] for unknown in unknowns)
    return SingularModelError(
        f"The model is singular. These equations cannot determine {listing(names)}, because they "
        f"repeat or contradict each other, or terms cancel:{quoted(sources_of(residuals))}"
        "Replace one of them with an equation that says something new."
    )
