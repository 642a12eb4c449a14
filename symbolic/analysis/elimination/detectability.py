"""Quantities that converge without being observable, and the scheme that recovers them.

A quantity whose relation to the signals is a stable linear filter forgets its start. It then
counts as known for the next one. Whatever has a closed formula in those converges with them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from ...algebra.budget import Budget, run_within
from ...algebra.cascade import estimation_scheme
from ...algebra.differential import Jet
from ...algebra.elimination_tasks import Finding
from ...errors import SymobsError
from ...model.calculus import symbol_named
from ...model.model import Name
from ...structure.system import System
from ..derivation import Assumption, Check, Step
from ..plant_signs import signs_of, slowest
from .polynomial_form import PolynomialForm
from .relation import Relation, describe
from .relation_checks import checked, knowledge_of
from .relation_writing import Writer

# The limit on terms ends nearly every hopeless attempt, and does so alike on every machine.
_MOST_TERMS = 400
_BUDGET = Budget(seconds=10, megabytes=1000)
_MOST_DERIVATIVES = 4


@dataclass(frozen=True)
class Link:
    """One filter or formula of a scheme. ``sources`` are the earlier filters that it reads."""

    symbol: sp.Symbol
    finding: Finding
    relation: Relation
    sources: tuple["Link", ...]

    @property
    def cascade(self) -> list["Link"]:
        """This link and all that it needs, each after its sources."""
        earlier = {link.symbol: link for source in self.sources for link in source.cascade}
        return [*earlier.values(), self]


@dataclass(frozen=True)
class Scheme:
    links: tuple[Link, ...]
    writer: Writer
    checks: tuple[Check, ...]
    # The limit that cut the search short, if one did.
    exceeded: str | None

    @property
    def steps(self) -> tuple[Step, ...]:
        return tuple(step for link in self.links for step in link.relation.steps)

    @property
    def assumptions(self) -> tuple[Assumption, ...]:
        every = (a for link in self.links for a in link.relation.assumptions)
        return tuple({a.formula or a: a for a in every}.values())


@dataclass(frozen=True)
class Decay:
    """The proof that a quantity's error dies out as exp(-integral of ``rate``)."""

    rate: sp.Expr
    steps: tuple[Step, ...]
    assumptions: tuple[Assumption, ...]


def scheme_of(
    system: System,
    wanted: Sequence[sp.Symbol],
    *,
    identified: Iterable[sp.Symbol] = (),
    most_derivatives: int = _MOST_DERIVATIVES,
    budget: Budget = _BUDGET,
) -> Scheme:
    """Return the filters, then the formulas, that recover what they can of the wanted signals."""
    form = PolynomialForm(system)
    problem, knowledge = form.problem, knowledge_of(form, set(identified))
    hidden = {*problem.system.dependents, *problem.system.unknown_inputs} - set(problem.outputs)
    names = [name for s in wanted if (name := form.variable(s.name)) in hidden]
    outcome = run_within(
        budget, estimation_scheme, problem, names, knowledge, most_derivatives, _MOST_TERMS
    )
    checks = [checked(form, outcome.results)] if outcome.results else []
    writer = Writer(form)
    links: dict[str, Link] = {}
    for finding in outcome.results:
        element = finding.element
        used = {jet.variable for jet in element.polynomial.degrees}
        links[element.leader.variable] = Link(
            form.meaning(Jet(element.leader.variable)),
            finding,
            describe(finding, writer, knowledge, checks[0]),
            tuple(link for name, link in links.items() if name in used),
        )
    return Scheme(tuple(links.values()), writer, tuple(checks), outcome.exceeded)


def detectable_quantities(
    system: System, names: Iterable[Name], *, identified: Iterable[Name] = ()
) -> dict[str, Decay]:
    """Return those of the named, unobservable quantities that are proved to converge.

    ``identified`` are the unknown parameters that are observable. The budget is small, and
    whatever is not proved within it is left out.
    """
    signals = {*system.variables, *system.unknown_inputs}
    wanted = [symbol for name in names if (symbol := symbol_named(str(name))) in signals]
    if not wanted:
        return {}
    try:
        scheme = scheme_of(system, wanted, identified=[symbol_named(str(p)) for p in identified])
    except SymobsError:
        return {}
    decays, signs = {}, signs_of(system)
    for link in scheme.links:
        relations = [member.relation for member in link.cascade]
        rates = [relation.filter.rate for relation in relations if relation.filter]
        if rates and all(_persists(rate, system) for rate in rates):
            decays[link.symbol.name] = Decay(
                slowest(system, signs, rates),
                tuple(step for relation in relations for step in relation.steps),
                (*dict.fromkeys(a for r in relations for a in r.assumptions), BOUNDED),
            )
    return decays


BOUNDED = Assumption("The signals stay bounded, and each divisor stays away from zero.")


def _persists(rate: sp.Expr, system: System) -> bool:
    """Whether the inputs and constants alone keep a rate up. A state in it might die out."""
    own = {*system.variables, *system.unknown_inputs, *(output.symbol for output in system.outputs)}
    top = sp.expand(sp.together(rate).as_numer_denom()[0])
    lasting = sp.Add(*(term for term in sp.Add.make_args(top) if not term.free_symbols & own))
    return bool(system.expand(lasting).xreplace(system.known_values) != 0)
