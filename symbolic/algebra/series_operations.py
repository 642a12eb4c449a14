"""What each operation of a Tape does to power series, and its partial derivatives."""

from collections.abc import Sequence

from .series_field import Series, exp_series, integral, log_series, residue, rotation_series
from .series_tape import Node

# The first value of an anchored node. That of a cosine or a sine is the pair of both.
Anchor = tuple[int, int]


def arithmetic(node: Node, values: Sequence[Series], terms: int) -> Series:
    """Evaluate a sum, a product or an inverse. Raises ZeroDivisionError at a pole."""
    op, args, _ = node
    first = values[args[0]]
    if op == "mul":
        return first.mul_low(values[args[1]], terms)
    if op == "add":
        for position in args[1:]:
            first = first + values[position]
        return first
    if first[0] == 0:
        raise ZeroDivisionError
    return first.inverse_series_trunc(terms)


def continued(node: Node, anchor: Anchor, values: Sequence[Series], terms: int) -> Series:
    """Continue a function from its first value, by the differential equation that it obeys."""
    op, args, data = node
    argument = values[args[0]]
    if op == "exp":
        return exp_series(argument, terms) * anchor[0]
    if op == "root":
        logarithm = log_series(argument, terms) * residue(data, argument.modulus())
        return exp_series(logarithm, terms) * anchor[0]
    if op == "log":
        return log_series(argument, terms) + anchor[0]
    if op in ("cos", "sin"):
        return rotation_series(argument, anchor, terms)[op == "sin"]
    other = values[args[1]]
    if op == "angle":
        slope = argument * other.derivative() - other * argument.derivative()
    else:
        slope = other * argument.derivative()
    return integral(slope, terms) + anchor[0]


def partials(
    node: Node, position: int, values: Sequence[Series], terms: int
) -> list[tuple[int, Series]]:
    """Return each argument of a node other than a sum, with the node's slope along it."""
    op, args, data = node
    first, own = args[0], values[position]
    if op == "mul":
        return [(first, values[args[1]]), (args[1], values[first])]
    if op == "angle":
        return [(first, -values[args[1]]), (args[1], values[first])]
    if op == "inverse":
        slope = -own.mul_low(own, terms)
    elif op == "exp":
        slope = own
    elif op == "log":
        slope = values[first].inverse_series_trunc(terms)
    elif op == "root":
        ratio = own.mul_low(values[first].inverse_series_trunc(terms), terms)
        slope = ratio * residue(data, own.modulus())
    elif op == "cos":
        slope = -values[position + 1]
    elif op == "sin":
        slope = values[position - 1]
    else:
        slope = values[args[1]]
    return [(first, slope)]
