"""The algebraic observer of Diop et al. (2013), as a Model built from the elimination.

Each stable first-order relation becomes a filter, shifted so that no signal is differentiated.
Each closed formula is evaluated on those filters, with estimates of any derivatives in it.
"""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from ...algebra.budget import Budget
from ...errors import InputError, did_you_mean, listing
from ...model.calculus import derivative_symbol, differentiate, ordered, split_derivative, t
from ...structure.solving import split_linear
from ...structure.system import Assignment, System
from ..derivation import Assumption, Derivation, Formula, Step
from ..elimination.detectability import BOUNDED, Link, Scheme, scheme_of
from ..elimination.relation import CITATIONS, LinearFilter
from ..plant_signs import least_pace, nominal_samples
from .model import Names, Wiring, notation_of, observer_shell

# Third derivatives of plant signals are noise.
_MOST_DERIVATIVES = 2
_BUDGET = Budget(seconds=20, megabytes=1000)
# The default bandwidth of the differentiators, over the pace of the plant.
_HEADROOM = 20


@dataclass
class Design(Wiring):
    """The observer, with what its warnings need."""

    bandwidth: float = math.inf
    # For each estimate that needs derivatives of signals, the highest.
    orders: dict[str, int] = field(default_factory=dict)
    # The titles of the diagnostics that hold how far each differentiator is from its sensor.
    misses: list[str] = field(default_factory=list)
    # The titles of diagnostics, with the estimates that each bears on.
    memories: dict[str, list[str]] = field(default_factory=dict)
    divisors: dict[str, list[str]] = field(default_factory=dict)


def scheme_for(system: System, unknown: Sequence[str] | None) -> tuple[Scheme, list[sp.Symbol]]:
    """Return the scheme, and the variables whose laws it does without."""
    if unknown is not None:
        attempts = [[_law_of(system, name) for name in unknown]]
    else:
        rates = growth_rates(system)
        attempts = [[]] if system.unknown_inputs or not rates else [rates, []]
    sensors = {output.symbol for output in system.outputs}
    for freed in attempts:
        opened = _opened(system, freed)
        wanted = [*opened.variables, *opened.unknown_inputs]
        scheme = scheme_of(opened, wanted, most_derivatives=_MOST_DERIVATIVES, budget=_BUDGET)
        hidden = {*opened.states, *opened.unknown_inputs} - {o.expression for o in system.outputs}
        needed = (part for link in scheme.links if link.symbol in hidden for part in link.cascade)
        if any(_symbols(link) & sensors for link in needed):
            return scheme, freed
    cut = f" The search was ended at {scheme.exceeded}." if scheme.exceeded else ""
    raise InputError(
        "The algebraic observer does not apply: nothing follows from the sensors by a short closed "
        f"formula or a stable first-order filter with known parameters.{cut} It needs about one "
        "sensor for each unknown rate, and a dilution that is not negative."
    )


def growth_rates(system: System) -> list[sp.Symbol]:
    """Return the variables that are nonlinear laws for a state's own growth, as mu in mu*X."""
    definitions = {b.symbol: b.expression for b in system.blocks if isinstance(b, Assignment)}
    hidden = {*system.states, *system.algebraics}
    sensed = {output.expression for output in system.outputs}

    def is_law(symbol: sp.Symbol) -> bool:
        form = system.expand(symbol)
        slopes = (differentiate(form, x) for x in form.free_symbols & hidden)
        nonlinear = any(slope.free_symbols & hidden for slope in slopes)
        return symbol in system.variables and symbol not in sensed and nonlinear

    def laws(state: sp.Symbol) -> Iterator[tuple[bool, sp.Symbol]]:
        """Yield them from the outside in, each marked if it is a rate for the whole volume."""
        balance = derivative_symbol(state)
        while inner := ordered(balance.free_symbols & definitions.keys()):
            for symbol in filter(is_law, inner):
                gain = system.expand((split_linear(balance, symbol) or (sp.S.Zero,))[0])
                if gain != 0 and not (gain / state).free_symbols & hidden:
                    yield False, symbol
                elif gain == 1 and system.expand(symbol).xreplace({state: sp.S.Zero}) == 0:
                    yield True, symbol
            balance = balance.xreplace({symbol: definitions[symbol] for symbol in inner})

    best = (min(laws(state), key=lambda pair: pair[0], default=None) for state in system.states)
    return list(dict.fromkeys(pair[1] for pair in best if pair))


def _law_of(system: System, name: str) -> sp.Symbol:
    assigned = {b.symbol for b in system.blocks if isinstance(b, Assignment)}
    laws = {v.name: v for v in system.variables if v in assigned}
    if name not in laws:
        raise InputError(
            f"The option unknown names {name}, which is not a variable with an explicit equation "
            f"of its own.{did_you_mean(name, laws)}"
        )
    return laws[name]


def _left_to_the_records(system: System) -> list[sp.Symbol]:
    """Return the inputs that have neither a value nor a range."""
    declared = map(system.quantity, system.inputs)
    return [q.symbol for q in declared if q.value is None and q.lower == -q.upper == -math.inf]


def _opened(system: System, freed: Sequence[sp.Symbol]) -> System:
    """Drop some laws. An open input counts as a flow: a run shows if its filter then forgets."""
    flows = {u.name: replace(system.quantity(u), lower=0.0) for u in _left_to_the_records(system)}
    return replace(
        system,
        quantities={**system.quantities, **flows},
        blocks=tuple(
            b for b in system.blocks if not isinstance(b, Assignment) or b.symbol not in freed
        ),
        variables=tuple(v for v in system.variables if v not in freed),
        unknown_inputs=(*system.unknown_inputs, *freed),
    )


def _expressions(link: Link) -> list[sp.Expr]:
    """Return what the observer evaluates for a link."""
    linear = link.relation.filter
    if linear is None:
        return [link.relation.solution]
    return [linear.state, linear.rate, *_split(linear)]


def _split(linear: LinearFilter) -> tuple[sp.Expr, sp.Expr]:
    if linear.potential is None:
        return sp.S.Zero, linear.drive
    return linear.potential, linear.remainder


def _symbols(link: Link) -> set[sp.Symbol]:
    return {split_derivative(s)[0] for e in _expressions(link) for s in e.free_symbols}


def derivative_orders(links: Sequence[Link]) -> dict[sp.Symbol, int]:
    """Return the highest derivative that the links need of each signal."""
    used = {s for link in links for e in _expressions(link) for s in e.free_symbols}
    own = {link.symbol for link in links}
    pairs = sorted(map(split_derivative, ordered(used - own)), key=lambda pair: pair[1])
    return {signal: order for signal, order in pairs if order}


def default_bandwidth(system: System, scheme: Scheme) -> float:
    """Return a bandwidth well above the pace at which the plant forgets, or else of its states."""
    filters = [link.relation.filter.rate for link in scheme.links if link.relation.filter]
    own = (differentiate(system.expand(derivative_symbol(x)), x) for x in system.states)
    idle = {u: sp.S.Zero for u in system.inputs if system.signal(u) is None}
    for rates, pick in ((filters, max), (own, statistics.geometric_mean)):
        samples = [nominal_samples(system, _at_starts(system, r).xreplace(idle)) for r in rates]
        means = [sp.Add(*map(abs, row)) / len(row) for row in samples]
        if paces := [float(mean) for mean in means if mean.is_number and mean.is_positive]:
            return float(f"{_HEADROOM * max(pick(paces), least_pace(system)):.2g}")
    if system.scenario:
        return float(f"{0.1 / system.scenario.step:.2g}")
    raise InputError(
        "The bandwidth of the differentiator follows from the plant's pace, which the model does "
        f"not give. Give {listing(system.inputs) or 'the states'} a typical value, or set the "
        "option bandwidth."
    )


def _at_starts(system: System, expression: sp.Expr) -> sp.Expr:
    """Put in the declared start of each state, unknown input and unknown parameter."""
    readings = {output.symbol: output.expression for output in system.outputs}
    expression = system.expand(expression.xreplace(readings))
    declared = ((s, system.quantity(s).value) for s in (*system.states, *system.unknown_inputs))
    starts = {s: v.xreplace({t: sp.S.Zero}) for s, v in declared if v is not None}
    guesses = {p: system.nominal_values.get(p, p) for p in system.unknown_parameters}
    return expression.xreplace(starts).xreplace(guesses)


class _Builder:
    def __init__(self, system: System, scheme: Scheme) -> None:
        self._system = system
        self._starts = {
            link.symbol: self._start_of(link.symbol)
            for link in scheme.links
            if link.relation.filter
        }
        used = [*self._starts.values(), *(s for link in scheme.links for s in _symbols(link))]
        self._model = observer_shell(system, f"algebraic observer of {system.name}", used)
        self.design = Design(self._model)
        self._fresh = Names(system).primed
        # The observer's own variable for each of the plant's, and for each derivative.
        self._own: dict[sp.Symbol, sp.Expr] = {}
        self._smoothed: dict[sp.Symbol, sp.Symbol] = {}

    def _start_of(self, symbol: sp.Symbol) -> sp.Expr:
        system = self._system
        start = _at_starts(system, symbol)
        if missing := ordered(start.free_symbols - {t, *system.parameters, *system.inputs}):
            raise InputError(
                f"The algebraic observer starts {symbol} from the model, which has no value for "
                f"{listing(missing)}. Give one; a rough guess will do, since it is forgotten."
            )
        return start

    def _declare(self, name: str, description: str) -> sp.Symbol:
        return self._model.variable(self._fresh(name).name, description=description)

    def _define(self, symbol: sp.Symbol, expression: sp.Expr) -> None:
        self._model.equation(symbol, expression.xreplace(self._own))

    def add_differentiators(self, orders: dict[sp.Symbol, int], bandwidth: float) -> None:
        """Track each signal with a chain of integrators, one longer than its derivatives need.

        The extra one removes the lag: a first derivative is exact on a parabola.
        """
        self.design.bandwidth = bandwidth
        omega = self._model.parameter(
            self._fresh("omega").name, bandwidth, description="bandwidth of the differentiators"
        )
        for signal, order in orders.items():
            chain = [
                self._declare(f"{signal}_d{k}", f"estimate of {derivative_symbol(signal, k)}")
                for k in range(order + 2)
            ]
            for k, (state, following) in enumerate(zip(chain, [*chain[1:], 0], strict=True)):
                gain = math.comb(len(chain), k + 1) * omega ** (k + 1)
                self._model.equation(
                    derivative_symbol(state), following + gain * (signal - chain[0])
                )
                self.design.starts[state.name] = sp.S.Zero if k else signal
            self._own |= {derivative_symbol(signal, k): chain[k] for k in range(1, order + 1)}
            if signal not in self._system.inputs:
                self._smoothed[signal] = chain[0]
                title = f"tracking error of {signal}"
                miss = self._declare(f"e_{signal}", title)
                self._model.equation(miss, chain[0] - signal)
                self.design.diagnostics[title] = miss.name
                self.design.misses.append(title)

    def add(self, link: Link) -> None:
        name = link.symbol.name
        estimate = self._declare(f"{name}_hat", f"estimate of {name}")
        self.design.estimates[name] = estimate.name
        if orders := derivative_orders(link.cascade):
            self.design.orders[name] = max(orders.values())
        smoothed = {}
        if link.relation.filter:
            value = self._add_filter(link, link.relation.filter)
        else:
            value = link.relation.solution
            assert value is not None
            if any(split_derivative(symbol)[1] for symbol in value.free_symbols):
                # The formula waits for the differentiators anyway, so smoothing costs no more lag.
                smoothed = self._smoothed
        self._define(estimate, value.xreplace(smoothed))
        self._own[link.symbol] = estimate
        for member in link.cascade:
            if member.relation.filter:
                self._add_memory(member.relation.filter.rate, name)
        for power in sorted(value.atoms(sp.Pow), key=sp.default_sort_key):
            if power.exp.is_negative:
                self._add_divisor(power.base, name)

    def _add_filter(self, link: Link, linear: LinearFilter) -> sp.Expr:
        """Declare the filter, and return the link's variable in terms of it."""
        assert link.finding.first_order
        power, (potential, remainder) = link.finding.first_order.power, _split(linear)
        zeta = self._declare(f"zeta_{link.symbol}", f"filter for {link.symbol}")
        self._define(derivative_symbol(zeta), remainder - linear.rate * (zeta + potential))
        slopes = dict.fromkeys(self._own.keys() - self._starts.keys(), sp.S.Zero)
        self.design.starts[zeta.name] = (linear.state - potential).xreplace(slopes | self._starts)
        factor = linear.state / link.symbol**power
        return ((zeta + potential) / factor) ** sp.Rational(1, power)

    def _add_memory(self, rate: sp.Expr, name: str) -> None:
        title = f"share of the first error left at the rate {rate}"
        if title not in self.design.memories:
            memory = self._declare(f"m_{len(self.design.memories) + 1}", title)
            self._define(derivative_symbol(memory), -rate * memory)
            self.design.starts[memory.name] = sp.S.One
            self.design.diagnostics[title] = memory.name
        if name not in self.design.memories.setdefault(title, []):
            self.design.memories[title].append(name)

    def _add_divisor(self, divisor: sp.Expr, name: str) -> None:
        system = self._system
        if divisor.free_symbols <= {*system.parameters, *system.dependent_parameters}:
            return
        title = f"divisor {divisor}"
        if title not in self.design.divisors:
            variable = self._declare(f"d_{len(self.design.divisors) + 1}", "a divisor, to watch")
            self._define(variable, divisor)
            self.design.diagnostics[title] = variable.name
        self.design.divisors.setdefault(title, []).append(name)


def assemble(system: System, scheme: Scheme, bandwidth: float | None) -> Design:
    builder = _Builder(system, scheme)
    if orders := derivative_orders(scheme.links):
        builder.add_differentiators(orders, bandwidth or default_bandwidth(system, scheme))
    for link in scheme.links:
        builder.add(link)
    return builder.design


def derivation_of(system: System, scheme: Scheme, freed: Sequence[sp.Symbol]) -> Derivation:
    steps = [Step(f"No law is assumed for {listing(freed)}.")] if freed else []
    steps += scheme.steps
    if signals := list(derivative_orders(scheme.links)):
        s, omega = sp.symbols("s omega")
        steps.append(
            Step(
                f"The derivatives of {listing(signals)} are estimated by a linear tracking filter "
                "of the bandwidth omega. For a first derivative its transfer function is",
                (Formula(sp.Symbol("H"), s * omega**2 * (3 * s + omega) / (s + omega) ** 3),),
            )
        )
    assumptions = [*scheme.assumptions, BOUNDED]
    if flows := _left_to_the_records(system):
        assumptions.append(Assumption(f"The records of {listing(flows)} are not negative."))
    return Derivation(
        title=f"Algebraic observer of {system.name}",
        steps=tuple(steps),
        assumptions=tuple(assumptions),
        checks=scheme.checks,
        citations=CITATIONS,
        notation=notation_of(system),
    )
