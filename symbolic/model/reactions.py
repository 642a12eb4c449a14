"""Reactions as a stoichiometric (Gujer) matrix with rates, and the usual growth laws."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from ..errors import InputError, did_you_mean
from .calculus import symbol_named
from .exact import exact
from .scope import Scope, Value


def monod(substrate: Value, mu_max: Value, K_s: Value) -> sp.Expr:
    """Growth that saturates: mu_max S / (K_s + S)."""
    return mu_max * substrate / (K_s + substrate)


def haldane(substrate: Value, mu_max: Value, K_s: Value, K_i: Value) -> sp.Expr:
    """Growth that too much substrate inhibits: mu_max S / (K_s + S + S**2 / K_i)."""
    return mu_max * substrate / (K_s + substrate + substrate**2 / K_i)


def contois(substrate: Value, biomass: Value, mu_max: Value, K_s: Value) -> sp.Expr:
    """Growth limited by the substrate per biomass: mu_max S / (K_s X + S)."""
    return mu_max * substrate / (K_s * biomass + substrate)


def droop(quota: Value, mu_max: Value, Q_min: Value) -> sp.Expr:
    """Growth on a nutrient stored in the cell: mu_max (1 - Q_min / Q)."""
    return mu_max * (1 - Q_min / quota)


@dataclass(frozen=True)
class Species:
    name: str
    start: Value | None = None
    sd: Value | None = None
    particulate: bool = False
    unit: str | None = None
    description: str = ""

    @property
    def symbol(self) -> sp.Symbol:
        return symbol_named(self.name)


@dataclass(frozen=True)
class _Reaction:
    coefficients: Mapping[sp.Symbol, sp.Expr]
    rate: sp.Expr | None
    per: sp.Expr
    unit: str | None
    description: str


class Reactions:
    """Species and the reactions among them, written once and used in any number of tanks."""

    def __init__(self) -> None:
        self._species: dict[sp.Symbol, Species] = {}
        self._reactions: dict[str, _Reaction] = {}

    def species(
        self,
        name: str,
        start: Value | None = None,
        *,
        sd: Value | None = None,
        particulate: bool = False,
        unit: str | None = None,
        description: str = "",
    ) -> sp.Symbol:
        """Return the symbol that stands for a concentration in whichever tank is meant.

        ``start`` and ``sd`` are the tanks' defaults. A Retention holds ``particulate`` ones back.
        """
        species = Species(name, start, sd, particulate, unit, description)
        if species.symbol in self._species:
            raise InputError(f"The species {name} is declared twice.")
        self._species[species.symbol] = species
        return species.symbol

    def add(
        self,
        name: str,
        coefficients: Mapping[sp.Symbol, Value],
        rate: Value | None = None,
        *,
        per: Value = 1,
        unit: str | None = None,
        description: str = "",
    ) -> None:
        """Add a row of the matrix. The reaction runs at ``rate * per``.

        The rate becomes a variable called ``name``, set by an equation of that name. With no
        ``rate`` it becomes an unknown input; with ``per=X`` that is a specific growth rate. The
        species may also be a model's own variables.
        """
        if name in self._reactions:
            raise InputError(f"The reaction {name} is declared twice.")
        row = {}
        for species, coefficient in coefficients.items():
            if not isinstance(species, sp.Symbol):
                raise InputError(f"The reaction {name} names {species!r}, which is not a symbol.")
            row[species] = exact(coefficient, f"The coefficient of {species} in {name}")
        law = None if rate is None else exact(rate, f"The rate of {name}")
        self._reactions[name] = _Reaction(row, law, exact(per, "per"), unit, description)

    def matrix(self) -> sp.Matrix:
        """Return the coefficients: a row for each reaction, a column for each species."""
        columns = self._columns()
        rows = (reaction.coefficients for reaction in self._reactions.values())
        return sp.Matrix([[row.get(species, 0) for species in columns] for row in rows])

    def declare(
        self, scope: Scope, using: Mapping[sp.Symbol, Value] | None = None
    ) -> dict[sp.Symbol, sp.Expr]:
        """Declare the rates in a model or component, and return each species' net production.

        ``using`` replaces symbols: a species by its concentration there, a parameter by another.
        """
        local = {s: exact(value, f"The stand-in for {s}") for s, value in (using or {}).items()}
        terms: dict[sp.Symbol, list[sp.Expr]] = {species: [] for species in self._columns()}
        for name, reaction in self._reactions.items():
            declare = scope.unknown_input if reaction.rate is None else scope.variable
            rate = declare(name, unit=reaction.unit, description=reaction.description)
            if reaction.rate is not None:
                scope.equation(rate, reaction.rate.xreplace(local), name=name)
            for species, coefficient in reaction.coefficients.items():
                terms[species].append((coefficient * reaction.per).xreplace(local) * rate)
        return {species: sp.Add(*parts) for species, parts in terms.items()}

    def _columns(self) -> list[sp.Symbol]:
        named = (s for reaction in self._reactions.values() for s in reaction.coefficients)
        return list(dict.fromkeys([*self._species, *named]))

    def _carried(self) -> list[Species]:
        """Return the species that a stream carries."""
        return [self._species.get(symbol) or Species(symbol.name) for symbol in self._columns()]

    def _by_name(self, values: Mapping[sp.Symbol | str, Value] | None) -> dict[str, Value]:
        names = [species.name for species in self._carried()]
        for key in values or {}:
            if str(key) not in names:
                raise InputError(f"{key} is not a species.{did_you_mean(str(key), names)}")
        return {str(key): value for key, value in (values or {}).items()}
