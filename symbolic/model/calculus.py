"""Time, time derivatives, and differentiation with a stated rule for kinks and jumps."""

import re
from collections.abc import Container

import sympy as sp

from ..errors import InputError
from .exact import exact

t = sp.Symbol("t", real=True)

_DERIVATIVE_NAME = re.compile(r"der\((.*?)(?:, (\d+))?\)", re.DOTALL)
_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)


def symbol_named(name: str) -> sp.Symbol:
    """Return the symbol that stands for a name. It is built directly: no text is parsed."""
    return sp.Symbol(name, real=True)


def split_derivative(symbol: sp.Symbol) -> tuple[sp.Symbol, int]:
    """Return ``(x, 2)`` for ``der(x, 2)``, and ``(x, 0)`` for ``x``."""
    match = _DERIVATIVE_NAME.fullmatch(symbol.name)
    return (symbol_named(match[1]), int(match[2] or 1)) if match else (symbol, 0)


def derivative_symbol(symbol: sp.Symbol, order: int = 1) -> sp.Symbol:
    """Return the real symbol, named ``der(x)`` or ``der(x, n)``, for a time derivative."""
    base, earlier = split_derivative(symbol)
    total = earlier + order
    if total == 0:
        return base
    return symbol_named(f"der({base.name})" if total == 1 else f"der({base.name}, {total})")


def der(expression: sp.Expr | float, order: int = 1) -> sp.Expr:
    """Return the time derivative of a variable, or of any expression of variables and ``t``."""
    if not isinstance(order, int | sp.Integer) or order < 0:
        raise InputError(f"The order in der() must be 0, 1, 2 and so on, not {order!r}.")
    return time_derivative(exact(expression, "The argument of der()"), (), int(order))


def time_derivative(
    expression: sp.Expr, constants: Container[sp.Symbol] = (), order: int = 1
) -> sp.Expr:
    """Apply the chain rule, taking every symbol but the constants to vary with time."""
    for _ in range(order):
        expression = sp.Add(
            *(
                differentiate(expression, s) * (1 if s == t else derivative_symbol(s))
                for s in expression.free_symbols
                if s not in constants
            )
        )
    return expression


def differentiate(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return a partial derivative that numeric code can evaluate.

    Everything is real. A jump has slope zero on both sides and at the jump. At the kink of
    ``Abs``, ``Max`` or ``Min`` the slope is the mean of the two sides. ``sympy.diff`` gives
    Dirac deltas and derivatives of real parts there.
    """
    if expression == symbol:
        return sp.S.One
    if isinstance(expression, _STEPS) or not expression.has_free(symbol):
        return sp.S.Zero
    args = expression.args
    if isinstance(expression, sp.Piecewise):
        return sp.Piecewise(*((differentiate(value, symbol), when) for value, when in args))
    slopes = [differentiate(arg, symbol) for arg in args]
    return sp.Add(*(_partial(expression, i) * s for i, s in enumerate(slopes) if s != 0))


def _partial(expression: sp.Expr, index: int) -> sp.Expr:
    """Return the derivative of a node with respect to one of its arguments."""
    args = expression.args
    if expression.is_Add or isinstance(expression, sp.frac):
        return sp.S.One
    if expression.is_Mul:
        return sp.Mul(*args[:index], *args[index + 1 :])
    if expression.is_Pow:
        base, power = args
        return power * base ** (power - 1) if index == 0 else expression * sp.log(base)
    if isinstance(expression, sp.Abs):
        return sp.sign(args[0])
    if isinstance(expression, sp.Mod):
        return sp.S.One if index == 0 else -sp.floor(args[0] / args[1])
    if isinstance(expression, sp.Function | sp.Max | sp.Min):
        slope = expression.fdiff(index + 1)
        if not slope.has(sp.Derivative):
            return slope
    raise InputError(
        f"symobs cannot differentiate {expression}. Write it with elementary functions."
    )


def ordered(symbols: set[sp.Symbol] | frozenset[sp.Symbol]) -> list[sp.Symbol]:
    """Sort symbols by name, so that no result depends on the order of a set."""
    return sorted(symbols, key=lambda symbol: symbol.name)
