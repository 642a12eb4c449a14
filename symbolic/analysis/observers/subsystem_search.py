"""The three kinds of subsystem that have an observer, and how each is found in the balances.

A search is told what is *available*: measured, or estimated by an earlier subsystem.
"""

import random
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import sympy as sp
from flint import nmod, nmod_mat

from ...algebra.series_field import large_prime
from ..error_system.forms import Form, as_expression
from ..tidying import generators, shortest
from .balances import ONE, Balances
from .linear_form import LinearPart, NotLinear, assembled, linear_outputs, linearised

Available = Collection[sp.Symbol]
# Returns an unused symbol whose name is close to the one given.
Namer = Callable[[str], sp.Symbol]


@dataclass(frozen=True)
class InvariantPart:
    """``der(z) = F z + drive``, free of kinetics. ``estimates`` are states in terms of z."""

    coordinates: Mapping[sp.Symbol, sp.Expr]
    F: sp.ImmutableMatrix
    drive: sp.ImmutableMatrix
    estimates: Mapping[sp.Symbol, sp.Expr]
    laws: frozenset[sp.Symbol] = frozenset()

    @property
    def estimated(self) -> tuple[sp.Symbol, ...]:
        return tuple(self.estimates)

    @property
    def coefficients(self) -> tuple[sp.Basic, ...]:
        offsets = (self.coordinates[z] - x for x, z in self.own.items())
        return self.F, self.drive, *offsets

    @property
    def own(self) -> dict[sp.Symbol, sp.Symbol]:
        """The coordinate that each estimated state comes from."""
        coordinates = self.coordinates.keys()
        return {x: (f.free_symbols & coordinates).pop() for x, f in self.estimates.items()}


@dataclass(frozen=True)
class DisturbedPart:
    """``der(z) = decay * z + drift + gain * zeta``, where z is measured and zeta is not.

    ``z = state + others`` and ``zeta = target + lumped``. ``resolved`` says whether what is
    lumped with the target is available, so that the target itself follows.
    """

    z: sp.Symbol
    state: sp.Symbol
    others: sp.Expr
    zeta: sp.Symbol
    target: sp.Symbol
    lumped: sp.Expr
    resolved: bool
    decay: sp.Expr
    drift: sp.Expr
    gain: sp.Expr
    laws: frozenset[sp.Symbol]

    @property
    def estimated(self) -> tuple[sp.Symbol, ...]:
        return (self.state, self.target) if self.resolved else (self.state,)

    @property
    def coefficients(self) -> tuple[sp.Basic, ...]:
        lumped = self.lumped if self.resolved else sp.S.Zero
        return self.state + self.others, self.decay, self.drift, self.gain, lumped


Part = InvariantPart | LinearPart | DisturbedPart


def invariant_parts(balances: Balances, available: Available, name: Namer) -> list[InvariantPart]:
    """Return the closed sets of invariants from which unmeasured states follow."""
    hidden = [x for x in balances.states if x not in available]
    basis = _closed_invariants(balances, available, hidden)
    rates = {x: balances.weighted(row, balances.reduced_rates) for x, row in basis.items()}
    solved = [x for x, row in basis.items() if row.keys() & hidden == {x}]
    groups: list[set[sp.Symbol]] = []
    for x in solved:
        group = _closure([x], lambda y: rates[y].keys() & basis.keys())
        touched = [other for other in groups if other & group]
        groups = [other for other in groups if not other & group] + [group.union(*touched)]
    parts = []
    for pivots in map(balances.in_order, groups):
        z = {x: x if len(basis[x]) == 1 else name("z") for x in pivots}
        F = [[rates[x].get(y, sp.S.Zero) for y in pivots] for x in pivots]
        drive = (
            balances.combine(
                (ONE, rates[x]), *((-c, basis[y]) for y, c in zip(pivots, row, strict=True))
            )
            for x, row in zip(pivots, F, strict=True)
        )
        parts.append(
            InvariantPart(
                {z[x]: as_expression(basis[x]) for x in pivots},
                sp.ImmutableMatrix(F),
                sp.ImmutableMatrix([as_expression(form) for form in drive]),
                {x: z[x] + x - as_expression(basis[x]) for x in pivots if x in solved},
            )
        )
    return parts


def _closed_invariants(
    balances: Balances, available: Available, hidden: list[sp.Symbol]
) -> dict[sp.Symbol, Form]:
    """Return the largest space of invariants whose rates need no other hidden state, by pivot."""
    forms = balances.reduced_rates
    linear = {ONE, *balances.states, *(w for w in balances.held if w in available)}
    space = balances.cancelling(
        ({x: ONE}, {term: c for term, c in form.items() if term not in linear})
        for x, form in forms.items()
    )
    while True:
        basis, seen = balances.eliminate(space, hidden)
        candidates = []
        for weights in (*basis.values(), *seen):
            rate = balances.weighted(weights, forms)
            left = balances.combine(
                (ONE, rate), *((-rate[x], basis[x]) for x in rate if x in basis)
            )
            candidates.append((weights, {x: c for x, c in left.items() if x in hidden}))
        space = balances.cancelling(candidates)
        if len(space) == len(candidates):
            return basis


def _closure(
    first: Iterable[sp.Symbol], following: Callable[[sp.Symbol], Iterable[sp.Symbol]]
) -> set[sp.Symbol]:
    found, pending = set(), set(first)
    while pending:
        found |= pending
        pending = {y for x in pending for y in following(x)} - found
    return found


def linear_parts(balances: Balances, available: Available, *, raw: bool) -> list[LinearPart]:
    """Return the observable linear subsystems with the fewest sensors, the safest first.

    A sensor of a rate replaces its kinetics, unless ``raw`` asks to keep it as an output.
    """
    sources = balances.rates if raw else balances.reduced_rates
    spent = balances.needs(*(c for form in balances.measured_rates.values() for c in form.values()))
    names = [name for name in balances.outputs if raw or balances.readings[name] not in spent]
    outputs = linear_outputs(balances, names, available)
    rates: dict[sp.Symbol, Form] = {w: {} for w in balances.held}
    for x, form in sources.items():
        with suppress(NotLinear):
            rates[x] = linearised(balances, form, available, x)

    def hidden(form: Form) -> set[sp.Symbol]:
        return form.keys() - {ONE, *available}

    reach = {}
    for name, form in outputs.items():
        first = [balances.sensors[name][0]] if name in balances.sensors else hidden(form)
        states = _closure(first, lambda x: hidden(rates.get(x, {})))
        if states <= rates.keys() and states.difference(available):
            reach[name] = states
    for size in sorted({1, 2, len(reach)} - {0}):
        parts = []
        for chosen in combinations(reach, size):
            states = set().union(*(reach[name] for name in chosen))
            ranked = sorted(balances.in_order(states), key=lambda x: x not in available)
            parts.append(
                assembled(balances, ranked, rates, {y: outputs[y] for y in chosen}, sources)
            )
        if parts := [part for part in parts if _is_observable(balances, part)]:
            return sorted(parts, key=lambda part: _risk(balances, part))
    return []


def _risk(balances: Balances, part: LinearPart) -> tuple[int, int, int]:
    signals = balances.shown(sp.Tuple(*balances.needs(*part.coefficients))).free_symbols
    read = [y for y in balances.system.outputs if y.symbol in signals or y.name in part.outputs]
    return sum(map(balances.drifts, part.states)), len(read), len(part.states)


def _is_observable(balances: Balances, part: LinearPart) -> bool:
    """Whether some signals make it observable: the rows of C span all under several random A.

    The rank is exact, and each function gets a value of its own, since the entries may differ by
    hundreds of orders of magnitude, as with Arrhenius's law.
    """
    n, draw, prime = len(part.states), random.Random(0), large_prime()
    parts = sorted(set().union(*map(generators, (*part.A, *part.C))), key=sp.default_sort_key)
    constants = {p: sp.Integer(draw.randrange(1, prime)) for p in parts if balances.is_constant(p)}

    def drawn(matrix: sp.ImmutableMatrix) -> nmod_mat:
        point = {p: sp.Integer(draw.randrange(1, prime)) for p in parts} | constants
        entries = [nmod(e.p, prime) / e.q for e in matrix.xreplace(point)]
        return nmod_mat(*matrix.shape, entries, prime)

    samples = [drawn(part.A) for _ in range(n)]
    blocks, rank = [drawn(part.C) for _ in range(n)], 0
    while True:
        span, found = nmod_mat([row for block in blocks for row in block.tolist()], prime).rref()
        if found in (rank, n):
            return bool(found == n)
        span, rank = nmod_mat(span.tolist()[:found], prime), found
        blocks = [span, *(span * A for A in samples)]


def disturbed_part(
    balances: Balances,
    available: Available,
    target: sp.Symbol,
    free: Collection[sp.Symbol],
    name: Namer,
    *,
    trusting: bool = False,
    lumping: bool = False,
) -> DisturbedPart | None:
    """Find measured states, one of them in ``free``, whose sum has ``target`` as its one unknown.

    Kinetics must cancel, unless ``trusting``. With ``lumping``, other unknown inputs may stay.
    """
    forms = balances.reduced_rates
    loose = {w for w in balances.held if lumping or w in available}

    def is_known(term: sp.Expr) -> bool:
        if balances.is_kinetic(term) and not trusting:
            return False
        return balances.unknowns_in(term) <= set(available) and target not in balances.needs(term)

    def carries(term: sp.Expr) -> bool:
        return target in sp.Mul.make_args(term) and is_known(term / target)

    space = balances.cancelling(
        (
            {x: ONE},
            {r: c for r, c in form.items() if not (r in loose or carries(r) or is_known(r))},
        )
        for x, form in forms.items()
        if x in balances.measured
    )
    for weights in sorted(space, key=len):
        owners = sorted(
            (x for x in balances.in_order(weights) if x in free),
            key=lambda x: not any(map(carries, forms[x])),
        )
        if not owners:
            continue
        weights = balances.combine((1 / weights[owners[0]], weights))
        rate = balances.weighted(weights, forms)
        gain = shortest(sp.Add(*(c * r / target for r, c in rate.items() if carries(r))))
        if balances.vanishes(gain):
            continue
        rest = {r: c for r, c in rate.items() if not carries(r)}
        ratios = {w: shortest(c / gain) for w, c in rest.items() if w in loose}
        lumped = {w: ratio for w, ratio in ratios.items() if balances.is_constant(ratio)}
        if all(w in lumped or w in available for w in ratios):
            decay = rest.get(owners[0], sp.S.Zero)
            drift = as_expression(balances.combine((ONE, rest), (-gain, lumped), (-decay, weights)))
            return DisturbedPart(
                z=owners[0] if len(weights) == 1 else name("z"),
                state=owners[0],
                others=as_expression(weights) - owners[0],
                zeta=name("zeta") if lumped else target,
                target=target,
                lumped=as_expression(lumped),
                resolved=lumped.keys() <= set(available),
                decay=decay,
                drift=drift,
                gain=gain,
                laws=frozenset(balances.needs(drift, gain) & balances.laws.keys()),
            )
    return None


def rate_targets(balances: Balances) -> Iterator[sp.Symbol]:
    """Yield the laws and implicit variables that are factors in the measured states' balances."""
    forms = (form for x, form in balances.reduced_rates.items() if x in balances.measured)
    factors = {factor for form in forms for term in form for factor in sp.Mul.make_args(term)}
    yield from (rate for rate in (*balances.laws, *balances.system.algebraics) if rate in factors)
