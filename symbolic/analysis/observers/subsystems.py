"""Splitting a model into subsystems, each with an observer that needs only those before it."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from ...errors import InputError, listing
from ...model.calculus import derivative_symbol
from ...model.model import Model, Name
from ..derivation import Assumption, Check, Citation, Derivation, Formula, Step, Table
from ..error_system.forms import as_expression
from .balances import Balances, balances_of
from .invariants import AT_THE_VALUES
from .linear_form import LinearPart, held_constant, whole_form
from .model import Names, notation_of
from .subsystem_search import (
    DisturbedPart,
    InvariantPart,
    Part,
    disturbed_part,
    invariant_parts,
    linear_parts,
    rate_targets,
)

RUEDA_ESCOBEDO = Citation(
    "ruedaescobedo2022",
    ("Rueda-Escobedo, J. G.", "Sbarciog, M.", "Moreno, J. A.", "Van Impe, J.", "Vande Wouwer, A."),
    2022,
    "Robust state and input estimation with enhanced convergence rate for monitoring anaerobic "
    "digestion",
)
METHOD_OF: Mapping[type, str] = {
    InvariantPart: "asymptotic",
    LinearPart: "gramian",
    DisturbedPart: "super-twisting",
}


@dataclass(frozen=True)
class Subsystem:
    """Equations that one method observes. ``coordinates`` defines the symbols that are new."""

    method: str
    estimates: tuple[str, ...]
    coordinates: Mapping[sp.Symbol, sp.Expr]
    rates: Mapping[sp.Symbol, sp.Expr]


@dataclass(frozen=True, kw_only=True, repr=False)
class Subsystems(Derivation):
    """The subsystems in the order of their use, and the unknowns that none of them reaches."""

    parts: tuple[Subsystem, ...]
    unreached: tuple[str, ...]


def subsystems(model: Model, *, measure: Iterable[Name] | None = None) -> Subsystems:
    """Split a model into subsystems for asymptotic, Gramian and super-twisting observers.

    ``measure`` lists the sensors to assume: outputs, or variables by name.
    """
    balances = balances_of(model, measure)
    parts = parts_for(balances, "cascade")
    left = unreached(balances, parts)
    rows = tuple(
        (str(number), METHOD_OF[type(part)], listing(part.estimated))
        for number, part in enumerate(parts, 1)
    )
    summary = Step(
        f"No subsystem reaches {listing(left)}." if left else "Together they reach every unknown.",
        table=Table(("Subsystem", "Observer", "Estimates"), rows),
    )
    steps = [part_step(balances, part, number) for number, part in enumerate(parts, 1)]
    return Subsystems(
        title=f"The subsystems of {model.name}",
        steps=(*measured_rate_steps(balances, parts), *steps, summary),
        assumptions=assumptions_of(balances, parts),
        checks=(check_parts(balances, parts),),
        citations=(RUEDA_ESCOBEDO,),
        notation=notation_of(balances.system),
        parts=tuple(_subsystem(balances, part) for part in parts),
        unreached=tuple(x.name for x in left),
    )


def parts_for(balances: Balances, method: str) -> tuple[Part, ...]:
    """Return the subsystems that a method observes, or raise InputError to say why it has none."""
    key = ("subsystems", method)
    if key not in balances.system.derived:
        balances.system.derived[key] = _parts_for(balances, method)
    parts: tuple[Part, ...] = balances.system.derived[key]
    if not parts:
        raise InputError(_why_none(balances, method))
    return parts


def _parts_for(balances: Balances, method: str) -> tuple[Part, ...]:
    if not balances.outputs:
        return ()
    if method in ("asymptotic", "gramian"):
        return _Search(balances, [method]).run()
    parts = _Search(balances, METHOD_OF.values()).run()
    if method == "cascade":
        return parts
    if not any(isinstance(part, DisturbedPart) for part in parts):
        parts = _Search(balances, ["asymptotic", method]).run()
    # It keeps the other observers only where it needs their estimates.
    kept: list[Part] = []
    for part in reversed(parts):
        needed = balances.needs(*(c for later in kept for c in later.coefficients))
        if isinstance(part, DisturbedPart) or (needed - balances.measured.keys()) & {
            *part.estimated
        }:
            kept.insert(0, part)
    return tuple(kept)


class _Search:
    """Adds subsystems while it can, each time of the kind that assumes the least."""

    def __init__(self, balances: Balances, methods: Collection[str]) -> None:
        self.balances, self.methods = balances, methods
        self.available = set(balances.measured)
        self.parts: list[Part] = []

    def run(self) -> tuple[Part, ...]:
        while part := next(self._candidates(), None):
            self.parts.append(part)
            self.available.update(part.estimated)
        if "super-twisting" in self.methods:
            trusted = set().union(*(part.laws for part in self.parts))
            # An estimated rate has no law any more, so nothing may build on it.
            for rate in rate_targets(self.balances):
                if rate not in trusted and (part := next(self._disturbed([rate]), None)):
                    self.parts.append(part)
        return tuple(self.parts)

    def _candidates(self) -> Iterator[Part]:
        balances, system = self.balances, self.balances.system
        invariant = []
        if "asymptotic" in self.methods:
            invariant = invariant_parts(balances, self.available, self._namer())
        yield from (part for part in invariant if decays(balances, part))
        yield from self._disturbed(system.unknown_inputs)
        yield from self._linear(raw=False)
        yield from self._disturbed(balances.held, trusting=True)
        yield from self._linear(raw=True)
        yield from invariant
        sums = (part.target + part.lumped for part in self.parts if isinstance(part, DisturbedPart))
        summed = balances.needs(*sums)
        left = [w for w in reversed(system.unknown_inputs) if w not in summed]
        yield from self._disturbed(left, lumping=True)

    def _linear(self, *, raw: bool) -> Iterator[Part]:
        if "gramian" not in self.methods:
            return
        # Alone, the method goes on only with what suits it: constants, and no second use of a rate.
        choosy = len(self.methods) == 1 and bool(self.parts)
        if not (choosy and raw):
            for part in linear_parts(self.balances, self.available, raw=raw):
                if not (choosy and any(map(self.balances.drifts, part.states))):
                    yield part

    def _disturbed(self, targets: Iterable[sp.Symbol], **allowed: bool) -> Iterator[Part]:
        if "super-twisting" not in self.methods:
            return
        free = set(self.balances.measured).difference(*(part.estimated for part in self.parts))
        for target in targets:
            if target not in self.available and (
                part := disturbed_part(
                    self.balances, self.available, target, free, self._namer(), **allowed
                )
            ):
                yield part

    def _namer(self) -> Names:
        return Names(self.balances.system, (z for part in self.parts for z in new_symbols(part)))


def decays(balances: Balances, part: InvariantPart) -> bool:
    """Whether signs show that the error of the invariants dies out while there is a flow."""
    system = balances.system
    diagonal = part.F.diagonal().xreplace({u: 0 for u in system.inputs if system.signal(u) == 0})
    stable = all(rate != 0 and balances.never_positive(rate) for rate in diagonal)
    return stable and triangular_order(part.F) is not None


def triangular_order(matrix: sp.MatrixBase) -> list[int] | None:
    """Return an order in which each row needs only itself and those before it, if there is one."""
    order: list[int] = []
    while len(order) < matrix.rows:
        left = [i for i in range(matrix.rows) if i not in order]
        ready = [i for i in left if all(matrix[i, j] == 0 for j in left if j != i)]
        if not ready:
            return None
        order += ready
    return order


def new_symbols(part: Part) -> dict[sp.Symbol, sp.Expr]:
    """Return the definitions of the symbols that a part introduces."""
    if isinstance(part, LinearPart):
        return {}
    if isinstance(part, InvariantPart):
        named = dict(part.coordinates)
    else:
        named = {part.z: part.state + part.others, part.zeta: part.target + part.lumped}
    return {symbol: value for symbol, value in named.items() if symbol != value}


def rates_of(balances: Balances, part: Part) -> dict[sp.Symbol, sp.Expr]:
    """Return the equations of a part, as the reader sees them."""
    shown = balances.shown
    if isinstance(part, DisturbedPart):
        return {
            part.z: shown(part.decay) * part.z + shown(part.drift) + shown(part.gain) * part.zeta
        }
    if isinstance(part, InvariantPart):
        states, matrix, drive = tuple(part.coordinates), part.F, part.drive
    else:
        states, matrix, drive = part.states, part.A, part.b
    return dict(zip(states, shown(matrix) * sp.ImmutableMatrix(states) + shown(drive), strict=True))


def _subsystem(balances: Balances, part: Part) -> Subsystem:
    names = tuple(x.name for x in part.estimated)
    return Subsystem(METHOD_OF[type(part)], names, new_symbols(part), rates_of(balances, part))


def unreached(balances: Balances, parts: Sequence[Part]) -> list[sp.Symbol]:
    reached = set(balances.measured).union(*(part.estimated for part in parts))
    return [x for x in (*balances.states, *balances.held) if x not in reached]


def measured_rate_steps(balances: Balances, parts: Sequence[Part]) -> list[Step]:
    used = balances.needs(*(c for part in parts for c in part.coefficients))
    formulas = tuple(
        Formula(term, balances.shown(value), key=f"measured rate {number}")
        for number, (term, form) in enumerate(balances.measured_rates.items(), 1)
        if (value := as_expression(form)).free_symbols & used & {*balances.readings.values()}
    )
    return [Step("A sensor of a rate stands in for its kinetics.", formulas)] if formulas else []


def part_step(balances: Balances, part: Part, number: int) -> Step:
    if isinstance(part, InvariantPart):
        text = f"needs no kinetics, so a copy of it estimates {listing(part.estimated)}."
    elif isinstance(part, LinearPart):
        text = (
            f"is linear in {listing(part.states)}, with known coefficients, and is observable from "
            f"{listing(part.outputs)} if those vary enough."
        )
    else:
        text = f"has a measured state, {part.z}, and one unknown, {part.zeta}, which may vary."
    formulas = [Formula(z, value, key=z.name) for z, value in new_symbols(part).items()]
    formulas += [
        Formula(derivative_symbol(x), rate, key=f"rate {x.name}")
        for x, rate in rates_of(balances, part).items()
    ]
    laws = (Formula(law.lhs, law.rhs) for law in balances.law_formulas(*part.coefficients))
    return Step(f"Subsystem {number} {text}", (*formulas, *laws))


def assumptions_of(balances: Balances, parts: Sequence[Part]) -> tuple[Assumption, ...]:
    linear = [part for part in parts if isinstance(part, LinearPart)]
    laws = balances.in_order(set().union(*(part.laws for part in parts)))
    return (
        *(assumption for part in linear for assumption in held_constant(balances, part)),
        *(Assumption(("The model's law for ", law, " is right.")) for law in laws),
        AT_THE_VALUES,
    )


def check_parts(balances: Balances, parts: Sequence[Part]) -> Check:
    equations = [
        (x.xreplace(new_symbols(part)), rate.xreplace(new_symbols(part)))
        for part in parts
        for x, rate in rates_of(balances, part).items()
    ]
    constant = [x for part in parts if isinstance(part, LinearPart) for x in part.states]
    return balances.check(equations, constant)


def _why_none(balances: Balances, method: str) -> str:
    name, hidden = balances.system.name, unreached(balances, ())
    if method == "asymptotic":
        hidden = [x for x in hidden if x in balances.states]
    if not balances.outputs:
        return f"{name} has no sensor. Add one with model.output()."
    if not hidden and method in ("asymptotic", "gramian"):
        return f"Every state of {name} is measured, which leaves nothing for the method {method}."
    reasons = {
        "asymptotic": "the combinations of states that are free of kinetics and of unknown inputs "
        f"do not give {listing(hidden, 'or')}",
        "gramian": "no sensor sees a linear subsystem that it can observe",
        "super-twisting": "no combination of directly measured states has a balance with a single "
        "unknown input or named rate",
    }
    why = reasons.get(method) or "; ".join(reasons.values())
    advice = "Add a sensor of a state or of a rate, or use the method ekf."
    if method == "gramian":
        try:
            whole_form(balances)
        except InputError as error:
            advice = str(error)
    return f"The method {method} does not apply to {name}: {why}. {advice}"
