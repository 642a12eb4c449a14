"""Closed forms for one unknown of one equation.

Only solutions that are unique are taken, and the user's terms keep their shape. ``sympy.solve``
does neither, and takes a thousand times longer.
"""

from dataclasses import dataclass

import sympy as sp

from .signs import Signs


@dataclass(frozen=True)
class Solution:
    expression: sp.Expr
    divisors: tuple[sp.Expr, ...] = ()


def split_linear(expression: sp.Expr, unknown: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """Return (a, b), free of the unknown, such that the expression is a * unknown + b."""
    if expression == unknown:
        return sp.S.One, sp.S.Zero
    if not (expression.is_Add or expression.is_Mul):
        return None if unknown in expression.free_symbols else (sp.S.Zero, expression)
    holding, others = _partition(expression, unknown)
    if not holding:
        return sp.S.Zero, expression
    parts = [part for arg in holding if (part := split_linear(arg, unknown))]
    if len(parts) < len(holding) or (expression.is_Mul and len(parts) > 1):
        return None
    slopes, offsets = zip(*parts, strict=True)
    if expression.is_Add:
        return sp.Add(*slopes), sp.Add(*offsets, *others)
    return sp.Mul(*slopes, *others), sp.Mul(*offsets, *others)


def solve_linear(residual: sp.Expr, unknown: sp.Symbol) -> Solution | None:
    parts = split_linear(residual, unknown)
    if parts is None or parts[0] == 0:
        return None
    slope, offset = parts
    if slope.could_extract_minus_sign():
        return Solution(offset / -slope, (-slope,))
    return Solution(-offset / slope, (slope,))


def isolate(residual: sp.Expr, unknown: sp.Symbol, signs: Signs) -> Solution | None:
    """Solve ``residual = 0`` if it is linear, invertible step by step, or linear once cleared."""
    return (
        solve_linear(residual, unknown)
        or _solve_cleared(residual, unknown)
        or _invert(residual, sp.S.Zero, unknown, signs)
    )


def _solve_cleared(residual: sp.Expr, unknown: sp.Symbol) -> Solution | None:
    if not residual.is_rational_function(unknown):
        return None
    return solve_linear(sp.together(residual).as_numer_denom()[0], unknown)


def _invert(side: sp.Expr, target: sp.Expr, unknown: sp.Symbol, signs: Signs) -> Solution | None:
    """Undo one operation after another, as long as the unknown sits in one argument only."""
    divisors: list[sp.Expr] = []
    while side != unknown:
        if side.is_Add or side.is_Mul:
            holding, others = _partition(side, unknown)
            inner = _signed_square(holding) if side.is_Mul else None
            if len(holding) > 1 and inner is None:
                last = solve_linear(side - target, unknown)
                return last and Solution(last.expression, (*divisors, *last.divisors))
            if side.is_Mul:
                divisors.append(sp.Mul(*others))
            target = target / sp.Mul(*others) if side.is_Mul else target - sp.Add(*others)
            side = holding[0]
            if inner is not None:
                side, target = inner, sp.sign(target) * sp.sqrt(abs(target))
        elif step := _inverse_function(side, target, unknown, signs):
            side, target = step
        else:
            return None
    return None if target.has(sp.zoo, sp.nan, sp.I) else Solution(target, tuple(divisors))


def _signed_square(factors: list[sp.Expr]) -> sp.Expr | None:
    """Return q of q * Abs(q). Newton's method loses that root where the flow turns round."""
    return next((q for q in factors if len(factors) == 2 and abs(q) in set(factors) - {q}), None)


def _inverse_function(
    side: sp.Expr, target: sp.Expr, unknown: sp.Symbol, signs: Signs
) -> tuple[sp.Expr, sp.Expr] | None:
    if isinstance(side, sp.exp):
        return side.args[0], sp.log(target)
    if isinstance(side, sp.log):
        return side.args[0], sp.exp(target)
    if not side.is_Pow:
        return None
    base, power = side.args
    if unknown not in base.free_symbols:
        return power, sp.log(target) / sp.log(base)
    if unknown in power.free_symbols:
        return None
    # Squaring sqrt(x) = -1 would invent a root, and x**2 = 1 has two.
    one_root = signs.never_negative(base) or not power.is_integer
    if power == -1 or (power.is_number and one_root and signs.never_negative(target)):
        return base, target ** (1 / power)
    return None


def _partition(node: sp.Expr, unknown: sp.Symbol) -> tuple[list[sp.Expr], list[sp.Expr]]:
    holding: list[sp.Expr] = []
    others: list[sp.Expr] = []
    for arg in node.args:
        (holding if unknown in arg.free_symbols else others).append(arg)
    return holding, others
