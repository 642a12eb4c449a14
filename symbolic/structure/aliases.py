"""Alias elimination: variables that equal each other, or each other's negative, become one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from ..errors import InputError
from ..model.calculus import derivative_symbol, split_derivative
from ..model.declarations import Quantity
from .balance import dependent_equations
from .graph import Residual


@dataclass(frozen=True)
class Aliases:
    """``targets`` maps each eliminated variable to its sign and the variable that is kept."""

    targets: Mapping[sp.Symbol, tuple[int, sp.Symbol]]

    def resolve(self, symbol: sp.Symbol) -> tuple[int, sp.Symbol]:
        base, order = split_derivative(symbol)
        sign, kept = self.targets.get(base, (1, base))
        return sign, derivative_symbol(kept, order)

    def replacement(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.Mul(*self.resolve(symbol))

    def apply(self, residual: Residual) -> Residual:
        found = [s for s in residual.symbols if split_derivative(s)[0] in self.targets]
        if not found:
            return residual
        rewritten = residual.expression.xreplace({s: self.replacement(s) for s in found})
        return Residual(rewritten, residual.sources)

    def merge(self, quantities: Mapping[sp.Symbol, Quantity]) -> dict[sp.Symbol, Quantity]:
        """Return the kept variables, each with the starts, guesses and bounds of its aliases."""
        merged = {s: quantity for s, quantity in quantities.items() if s not in self.targets}
        for alias, (sign, kept) in self.targets.items():
            merged[kept] = _merge(merged[kept], quantities[alias], sign)
        return merged


def find_aliases(
    residuals: Sequence[Residual],
    variables: Sequence[sp.Symbol],
    preference: Callable[[sp.Symbol], tuple[object, ...]],
) -> tuple[Aliases, list[Residual]]:
    """Return the aliases, and the other equations rewritten without them."""
    links: dict[sp.Symbol, list[tuple[int, sp.Symbol, int]]] = {v: [] for v in variables}
    for index, residual in enumerate(residuals):
        if (pair := _alias_pair(residual)) and pair[0] in links and pair[1] in links:
            first, second, sign = pair
            links[first].append((sign, second, index))
            links[second].append((sign, first, index))
    targets: dict[sp.Symbol, tuple[int, sp.Symbol]] = {}
    used: set[int] = set()
    seen: set[sp.Symbol] = set()
    for kept in sorted(variables, key=preference, reverse=True):
        family = [] if kept in seen else [(1, kept)]
        seen.add(kept)
        for sign, member in family:
            for link_sign, other, index in links[member]:
                if other not in seen:
                    seen.add(other)
                    used.add(index)
                    targets[other] = (sign * link_sign, kept)
                    family.append((sign * link_sign, other))
    aliases = Aliases(targets)
    remaining = []
    for index, residual in enumerate(residuals):
        if index not in used:
            remaining.append(aliases.apply(residual))
            if not remaining[-1].symbols & links.keys() and residual.symbols <= links.keys():
                _refuse_cycle(residual, [residuals[i] for i in sorted(used)], aliases, variables)
    return aliases, remaining


def _refuse_cycle(
    closing: Residual, links: list[Residual], aliases: Aliases, variables: Sequence[sp.Symbol]
) -> None:
    kept = {aliases.resolve(symbol)[1] for symbol in closing.symbols}
    family = [v for v in variables if aliases.resolve(v)[1] in kept]
    cycle = [link for link in links if link.symbols <= set(family)]
    raise dependent_equations([*cycle, closing], family)


def _alias_pair(residual: Residual) -> tuple[sp.Symbol, sp.Symbol, int] | None:
    expression = residual.expression
    if not expression.is_Add or len(expression.args) != 2:
        return None
    (a, first), (b, second) = (term.as_coeff_Mul() for term in expression.args)
    if first.is_Symbol and second.is_Symbol and abs(a) == abs(b):
        return first, second, -1 if a == b else 1
    return None


def _merge(kept: Quantity, alias: Quantity, sign: int) -> Quantity:
    lower, upper = sorted((sign * alias.lower + 0.0, sign * alias.upper + 0.0))
    merged = replace(kept, lower=max(kept.lower, lower), upper=min(kept.upper, upper))
    if merged.lower > merged.upper:
        raise InputError(
            f"The equations tie {alias.name} to {kept.name}, but their bounds exclude each other."
        )
    if kept.value is None and alias.value is not None:
        merged = replace(merged, value=sign * alias.value)
    if kept.sd is None:
        merged = replace(merged, sd=alias.sd)
    if kept.guess is None and alias.guess is not None:
        merged = replace(merged, guess=sign * alias.guess)
    return merged
