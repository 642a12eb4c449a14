"""A model's rates as sums of terms: what is linear, what is kinetics, and what is measured."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import sympy as sp

from ...algebra.series import series_solution
from ...errors import InputError, SymobsError, did_you_mean
from ...model.calculus import ordered, split_derivative, t, time_derivative
from ...model.model import Model, Name
from ...structure.build import system_of
from ...structure.signs import Signs
from ...structure.system import System
from ..derivation import Check, Formula
from ..error_system.forms import Form, split_terms
from ..plant_signs import signs_of
from ..tidying import factored, is_zero, shortest

ONE = sp.S.One
# Coefficients by anything that names a column.
Row = dict[Any, sp.Expr]

# Beyond this many states, yields are numbers: in symbols their combinations fill pages.
_MOST_SYMBOLIC = 12


class Balances:
    """Each rate and output as a ``Form``: known coefficients, by products of unknowns.

    A *law* is a variable that stands for kinetics, such as a growth rate. It keeps its name, and
    counts as an unknown. A *volume* is a state that only adds up known flows and that others are
    divided by. It counts as known. ``distrusted`` names the unknown rates, where the user does.
    """

    def __init__(self, system: System, distrusted: Collection[str] = ()) -> None:
        self.system = system
        self.distrusted = {self._declared(name) for name in distrusted}
        self.held = (*system.unknown_inputs, *system.unknown_parameters)
        slopes = {s for s in system.input_derivatives if split_derivative(s)[0] in self.held}
        self.unknowns = {*system.states, *self.held, *system.algebraics, *slopes, *self.distrusted}
        volumes = self._volumes()
        self.states = tuple(x for x in system.states if x not in volumes)
        self.unknowns -= set(volumes)
        self.signals = (*system.inputs, *(s for s in system.input_derivatives if s not in slopes))
        # Not the plant's symbol, which an output may share with the variable that it measures.
        self.readings = {output.name: sp.Symbol(output.name) for output in system.outputs}
        self.varying = {t, *self.signals, *volumes, *self.readings.values()}
        self.values = {p: v for p, v in system.known_values.items() if p not in self.distrusted}
        self.laws: dict[sp.Symbol, sp.Expr] = {}
        self._inlined = dict(self.values) if len(self.states) > _MOST_SYMBOLIC else {}
        self._terms: dict[frozenset[sp.Symbol], list[sp.Expr]] = {}
        for assignment in system.assignments:
            value = self.inline(assignment.expression)
            if self._is_law(assignment.symbol, value):
                self.laws[assignment.symbol] = value
                self.unknowns.add(assignment.symbol)
            else:
                self._inlined[assignment.symbol] = value
        self.volumes = {x: self.inline(rate) for x, rate in volumes.items()}
        rates = dict(zip(system.states, system.rates, strict=True))
        self.rates = {x: self.form(self.inline(rates[x])) for x in self.states}
        self.outputs = {y.name: self.form(self.inline(y.expression)) for y in system.outputs}

    def _declared(self, name: str) -> sp.Symbol:
        quantities = self.system.quantities
        if name not in quantities:
            raise InputError(f"The model declares no rate {name}.{did_you_mean(name, quantities)}")
        if quantities[name].symbol in self.system.states:
            raise InputError(f"{name} is a state. Name the rate that changes it instead.")
        return quantities[name].symbol

    def _volumes(self) -> dict[sp.Symbol, sp.Symbol]:
        system = self.system
        powers = set().union(*(a.expression.atoms(sp.Pow) for a in system.assignments))
        divisors = system.dependencies(power.base for power in powers if power.exp.is_negative)
        return {
            x: rate
            for x, rate in zip(system.states, system.rates, strict=True)
            if x in divisors and self.unknowns.isdisjoint(system.dependencies([rate]))
        }

    def _is_law(self, symbol: sp.Symbol, value: sp.Expr) -> bool:
        if symbol in self.distrusted:
            return True
        if symbol.name not in self.system.quantities:
            return False
        terms = [term for term in split_terms(value, self.unknowns) if term != 1]
        rates = {*self.laws, *self.system.unknown_inputs, *self.distrusted}
        if any(not term.is_Symbol for term in terms):
            return not all(
                term.is_Symbol
                or (not rates.isdisjoint(term.as_powers_dict()) and _is_monomial(term))
                for term in terms
            )
        # First-order kinetics: it moves matter between balances, and no flow scales it.
        if not terms or not set(terms) <= set(self.states) or value.free_symbols & self.varying:
            return False
        return not value.is_Symbol and sum(symbol in needs for needs in self._needs_of_rates) > 1

    @cached_property
    def _needs_of_rates(self) -> list[set[sp.Symbol]]:
        return [self.system.dependencies([rate]) for rate in self.system.rates]

    def inline(self, expression: sp.Expr) -> sp.Expr:
        """Write out every assigned variable but the laws."""
        return expression.xreplace(self._inlined)

    def needs(self, *expressions: sp.Basic) -> set[sp.Symbol]:
        """Return the symbols in the expressions, and in the laws that they use."""
        found = set().union(*(expression.free_symbols for expression in expressions))
        for law in reversed(self.laws):
            if law in found:
                found |= self.laws[law].free_symbols
        return found

    def unknowns_in(self, *expressions: sp.Basic) -> set[sp.Symbol]:
        """Return what must be known to evaluate the expressions, if the laws are trusted."""
        return (self.needs(*expressions) & self.unknowns) - self.laws.keys()

    def form(self, expression: sp.Expr) -> Form:
        """Split into terms. One that is a multiple of an earlier term is written as that."""
        parts = []
        for term, coefficient in split_terms(expression, self.unknowns).items():
            twin, ratio = self._earlier(term)
            parts.append((ratio, {twin: coefficient}))
        return self.combine(*parts)

    def _earlier(self, term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        alike = self._terms.setdefault(frozenset(self.unknowns_in(term)), [])
        if term in alike or term == 1 or (term.is_Symbol and term not in self.laws):
            return term, ONE
        for other in alike:
            ratio = term / other
            for law in reversed(self.laws):
                ratio = ratio.xreplace({law: self.laws[law]})
            separate = self.distrusted & (term.free_symbols ^ other.free_symbols)
            if not separate and self.unknowns.isdisjoint((ratio := factored(ratio)).free_symbols):
                # Two names are two rates, even if their laws happen to be alike.
                named = [bool(each.free_symbols & self.laws.keys()) for each in (term, other)]
                if not all(named):
                    return other, ratio
        alike.append(term)
        return term, ONE

    def vanishes(self, coefficient: sp.Expr) -> bool:
        """Whether a coefficient is zero at the parameters' own values."""
        return is_zero(coefficient.xreplace(self.values))

    def combine(self, *parts: tuple[sp.Expr, Row]) -> Row:
        """Return a weighted sum of rows, without its zeros."""
        total: Row = {}
        for weight, row in parts:
            for column, coefficient in row.items():
                total[column] = total.get(column, 0) + weight * coefficient
        return {column: shortest(c) for column, c in total.items() if not self.vanishes(c)}

    def weighted(self, weights: Form, forms: Mapping[sp.Symbol, Form]) -> Form:
        return self.combine(*((weight, forms[x]) for x, weight in weights.items()))

    def eliminate(self, rows: Iterable[Row], columns: Iterable[Any]) -> tuple[Row, list[Row]]:
        """Gauss-Jordan: return the rows by their pivots, and the rows free of the columns."""
        rest = list(rows)
        pivots: Row = {}
        for column in columns:
            holding = [row for row in rest if column in row]
            if not holding:
                continue
            chosen = min(holding, key=lambda row: (_size(row[column]), len(row)))
            pivot = self.combine((1 / chosen[column], chosen))

            def cleared(row: Row, column: Any = column, pivot: Row = pivot) -> Row:
                return self.combine((ONE, row), (-row[column], pivot)) if column in row else row

            rest = [cleared(row) for row in rest if row is not chosen]
            pivots = {key: cleared(row) for key, row in pivots.items()} | {column: pivot}
        return pivots, [row for row in rest if row]

    def cancelling(self, candidates: Iterable[tuple[Form, Form]]) -> list[Form]:
        """Return a basis of the constant combinations under which unwanted terms sum to zero.

        Each candidate is a combination of states, and the unwanted terms of its rate.
        """
        rows = []
        for weights, unwanted in candidates:
            parts = (
                (constant, {(term, signal): ONE})
                for term, coefficient in unwanted.items()
                for signal, constant in split_terms(coefficient, self._changing).items()
            )
            rows.append(weights | self.combine(*parts))
        columns = dict.fromkeys(key for row in rows for key in row if isinstance(key, tuple))
        return self.eliminate(rows, columns)[1]

    @cached_property
    def _changing(self) -> set[sp.Symbol]:
        return self.varying | self.unknowns

    def is_constant(self, expression: sp.Expr) -> bool:
        return self._changing.isdisjoint(expression.free_symbols)

    @cached_property
    def sensors(self) -> dict[str, tuple[sp.Symbol, sp.Expr]]:
        """For each sensor of a single quantity: that quantity, and its value from a reading."""
        found = {}
        direct = (self.unknowns | self.volumes.keys()) - self.laws.keys()
        for output in sorted(self.system.outputs, key=lambda output: output.every or 0):
            form = split_terms(self.inline(output.expression), self.unknowns | direct)
            offset = form.pop(ONE, sp.S.Zero)
            if len(form) == 1:
                ((symbol, scale),) = form.items()
                if symbol in direct and self.is_constant(scale) and not self.vanishes(scale):
                    found[output.name] = symbol, (self.readings[output.name] - offset) / scale
        return found

    @cached_property
    def measured(self) -> dict[sp.Symbol, sp.Expr]:
        """The value of each measured quantity, from its most frequent sensor."""
        return dict(reversed(self.sensors.values()))

    @cached_property
    def measured_rates(self) -> dict[sp.Expr, Form]:
        """The kinetic terms that sensors give away, each in terms of readings and other terms."""
        kinetic = [term for form in self.rates.values() for term in form if self.is_kinetic(term)]
        rows = [
            self.combine((ONE, form), (-self.readings[name], {ONE: ONE}))
            for name, form in self.outputs.items()
            if name not in self.sensors
            and all(term in kinetic for term in form if self.is_kinetic(term))
        ]
        pivots = self.eliminate(rows, dict.fromkeys(kinetic))[0]
        return {term: self.combine((-ONE, row), (ONE, {term: ONE})) for term, row in pivots.items()}

    @cached_property
    def reduced_rates(self) -> dict[sp.Symbol, Form]:
        """The rates, with readings in place of the kinetic terms that they give away."""
        known = self.measured_rates
        return {
            x: self.combine(*((c, known.get(term, {term: ONE})) for term, c in form.items()))
            for x, form in self.rates.items()
        }

    def is_kinetic(self, term: sp.Expr) -> bool:
        return term != 1 and term not in self.states and term not in self.held

    def drifts(self, symbol: sp.Symbol) -> bool:
        """Whether the model says that an unknown input or parameter changes with time."""
        value = self.system.quantity(symbol).value
        noisy = any(n.target == symbol and n.gain != 0 for n in self.system.noise)
        return symbol in self.held and (noisy or (value is not None and value.has(t)))

    def never_positive(self, coefficient: sp.Expr) -> bool:
        """Decide by signs, taking flows, volumes and constants without values as not negative."""
        value = -coefficient.xreplace(self.values)
        return self._signs.never_negative(value) or self._signs.never_negative(factored(value))

    @cached_property
    def _signs(self) -> Signs:
        signs = signs_of(self.system)
        for symbol in {*self.varying, *self.system.parameters} - self.unknowns:
            if {-1, 1} <= signs.of(symbol):
                signs.learn(symbol, sp.Abs(symbol))
        return signs

    def shown(self, expression: Any) -> Any:
        """Write a coefficient for the reader, with readings in place of measured quantities."""
        plant = {self.readings[y.name]: y.symbol for y in self.system.outputs}
        return expression.xreplace(self.measured).xreplace(plant)

    def law_formulas(self, *expressions: sp.Basic) -> tuple[Formula, ...]:
        """Define the laws that the expressions use."""
        used = self.needs(*expressions)
        return tuple(
            Formula(law, self.shown(value), key=f"law {law.name}")
            for law, value in self.laws.items()
            if law in used
        )

    def check(self, equations: Iterable[tuple[sp.Expr, sp.Expr]], constant: Iterable[Any]) -> Check:
        """Test each ``der(left) = right`` on a power series that solves the model itself."""
        system, degrees = self.system, {w: 0 for w in constant if w in self.system.unknown_inputs}
        fixed = {*system.parameters, *system.dependent_parameters, *system.unknown_parameters}
        description = (
            "The equations hold on a power series that solves the model from a random start."
        )
        try:
            solution = series_solution(system, 3, values=system.known_values, degrees=degrees)
            gaps = (time_derivative(left, fixed) - self.shown(right) for left, right in equations)
            return Check(description, all(map(solution.vanishes, gaps)))
        except SymobsError:
            return Check(description, None)

    def in_order(self, symbols: Iterable[sp.Symbol]) -> tuple[sp.Symbol, ...]:
        """Sort symbols as the model declares them, states first."""
        wanted = set(symbols)
        listed = (*self.system.states, *self.held, *ordered(wanted))
        return tuple(symbol for symbol in dict.fromkeys(listed) if symbol in wanted)


def balances_of(model: Model, measure: Iterable[Name] | None = None) -> Balances:
    """Return the balances of a model, with other sensors if ``measure`` lists them."""
    system = system_of(model if measure is None else model.variant(measure=measure))
    if not system.states:
        raise InputError(f"{model.name} has no differential equation, so it has no balances.")
    if "balances" not in system.derived:
        system.derived["balances"] = Balances(system)
    balances: Balances = system.derived["balances"]
    return balances


def _is_monomial(term: sp.Expr) -> bool:
    return all(
        base.is_Symbol and power.is_positive for base, power in term.as_powers_dict().items()
    )


def _size(coefficient: sp.Expr) -> tuple[int, bool, int]:
    return len(coefficient.free_symbols), coefficient not in (1, -1), int(sp.count_ops(coefficient))
