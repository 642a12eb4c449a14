"""Unobservable quantities whose error is proved to die out.

A state x qualifies if der(x) + a x is observable for some observable a that is positive: two runs
with the same readings then differ in x by exp(-integral of a). The rank test itself decides what is
observable, so this needs no elimination. A state that qualifies then counts as known for the rest.
Elimination, within its small budget, is asked only where the test shows that it may add something.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import sympy as sp
from flint import fmpq, fmpq_mat

from ...algebra.branches import SWITCHES
from ...errors import ComputationError, listing
from ...model.calculus import derivative_symbol, differentiate, symbol_named
from ...structure.system import System
from ..derivation import Assumption, Formula, Step
from ..plant_signs import signs_of, slowest
from .rank import Directions, Problem, RankTest


@dataclass(frozen=True)
class Convergence:
    rates: dict[sp.Symbol, sp.Expr]
    steps: tuple[Step, ...]
    assumptions: tuple[Assumption, ...]
    # States that would qualify if this rate were known to be positive.
    unsigned: dict[sp.Symbol, sp.Expr]


def convergence_of(problem: Problem, test: RankTest, hidden: Sequence[sp.Symbol]) -> Convergence:
    system = problem.system
    prover = _Prover(problem, test, test.hidden)
    rates, steps = prover.rates(hidden), prover.steps
    if derived := [s for s in rates if s not in prover.settled]:
        steps.append(Step(f"Given those states, the readings also fix {listing(derived)}."))
    assumptions = list(_assumptions(prover.settled.values(), system))
    left = [s for s in hidden if s not in rates]
    if wanted := _worth_eliminating(problem, test, prover, left):
        from ..elimination.detectability import detectable_quantities

        identified = [p for p in system.unknown_parameters if p not in hidden]
        for name, decay in detectable_quantities(system, wanted, identified=identified).items():
            if (symbol := symbol_named(name)) in left:
                rates[symbol] = decay.rate
                steps += decay.steps
                assumptions += decay.assumptions
    return Convergence(
        {s: rates[s] for s in hidden if s in rates},
        tuple(dict.fromkeys(steps)),
        tuple(dict.fromkeys(assumptions)),
        {s: rate for s, rate in prover.unsigned.items() if s not in rates},
    )


def _worth_eliminating(
    problem: Problem, test: RankTest, prover: "_Prover", left: list[sp.Symbol]
) -> list[sp.Symbol]:
    """Return what may converge after a change of variable, which only elimination can find.

    That is a state with a nonlinear equation of its own, and whatever would converge if the
    unobservable parameters were known, since they may cancel out of it.
    """
    if problem.degrees or problem.known_inputs == "constant" or problem.branches.taken:
        return []
    wanted = set(prover.growing)
    if parameters := [p for p in problem.system.unknown_parameters if p in left]:
        rest = test.hidden.fixing([test.sample.gradient(p) for p in parameters])
        wanted.update(_Prover(problem, test, rest).rates(left))
    return [s for s in left if s in wanted]


def _assumptions(rates: Iterable[sp.Expr], system: System) -> Iterator[Assumption]:
    distinct = list(dict.fromkeys(rates))
    for rate in distinct:
        if not system.expand(rate).xreplace(system.known_values).is_number:
            yield Assumption(
                "This rate stays positive on average. Errors do not shrink while it is zero.",
                Formula(rate, sp.S.Zero, ">"),
            )
    if distinct:
        yield Assumption(
            "What converges through other states does so while all signals stay bounded, and "
            "away from points such as wash-out, where a divisor is zero."
        )


class _Prover:
    def __init__(self, problem: Problem, test: RankTest, hidden: Directions) -> None:
        self._system = system = problem.system
        self._test, self._gradient = test, test.sample.gradient
        self._hidden = self._left = hidden
        self._signs = signs_of(system)
        self._slowest = partial(slowest, system, self._signs)
        self._free = {
            *system.unknown_inputs,
            *system.unknown_parameters,
            *system.parameters,
            *(u for u in system.inputs if system.signal(u) != 0),
        }
        self._forms: dict[sp.Symbol, sp.Expr] = {}
        for assignment in system.assignments:
            if not self._is_seen(assignment.symbol):
                self._forms[assignment.symbol] = assignment.expression.xreplace(self._forms)
        self.settled: dict[sp.Symbol, sp.Expr] = {}
        self.unsigned: dict[sp.Symbol, sp.Expr] = {}
        self.growing: list[sp.Symbol] = []
        self.steps: list[Step] = []

    def rates(self, wanted: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
        while self._settle_more():
            pass
        found = {s: self.settled.get(s) or self._rate_of([s]) for s in wanted if self.settled}
        return {symbol: rate for symbol, rate in found.items() if rate is not None}

    def _is_seen(self, expression: sp.Basic) -> bool:
        return not any(self._test.hidden.moves(self._gradient(s)) for s in expression.free_symbols)

    def _settle_more(self) -> bool:
        """Prove what follows from the states settled so far. Return whether anything did."""
        states = [x for x in self._system.states if self._left.moves(self._gradient(x))]
        found = {x: rate for x in states if (rate := self._settle([x])) is not None}
        for group in () if found else self._coupled(states):
            if (rate := self._settle(group)) is not None:
                found |= dict.fromkeys(group, rate)
        self.settled |= found
        self._left = self._fixing(self.settled)
        return bool(found)

    def _fixing(self, states: Iterable[sp.Symbol]) -> Directions:
        return self._hidden.fixing([self._gradient(state) for state in states])

    def _coupled(self, states: list[sp.Symbol]) -> list[list[sp.Symbol]]:
        """Return the sets of several states in which each drives every other."""
        columns = {x: self._test.sample.columns.index(x) for x in states}
        slopes = {x: self._gradient(derivative_symbol(x)) for x in states}
        edges = [(x, y) for x in states for y in states if slopes[x][columns[y]]]
        groups = sp.utilities.iterables.strongly_connected_components((states, edges))
        return [sorted(group, key=states.index) for group in groups if len(group) > 1]

    def _settle(self, group: list[sp.Symbol]) -> sp.Expr | None:
        """Return the rate of der(x) = A x + b, if A is observable and stable, and b converges."""
        rates = [derivative_symbol(x) for x in group]
        others = self._left.fixing([self._gradient(x) for x in group])
        if any(others.moves(self._gradient(rate)) for rate in rates):
            return None
        sides = [rate.xreplace(self._forms) for rate in rates]
        if any(self._may_switch(side) for side in sides):
            return None
        matrix = sp.Matrix([[self._seen_part(differentiate(f, x)) for x in group] for f in sides])
        drives = list(sp.Matrix(rates) - matrix * sp.Matrix(group))
        try:
            is_linear = not any(self._left.moves(self._gradient(b)) for b in drives)
        except (ComputationError, ZeroDivisionError):
            return None
        if not is_linear and len(group) == 1 and self._signs.of(matrix[0]) in ({1}, {0, 1}):
            self.growing += group
        if matrix.is_zero_matrix or not is_linear or not all(map(self._is_regular, drives)):
            return None
        own = self._lower_bound(-matrix[0], group[0]) if len(group) == 1 else self._margin(matrix)
        if own is None:
            return None
        inherited = self._rate_of(drives)
        self.steps.append(_proof(group, matrix, own, is_direct=inherited is None))
        return own if inherited is None else self._slowest([own, inherited])

    def _is_regular(self, expression: sp.Expr) -> bool:
        """Return whether a quantity surely stays smooth in the settled states that fade away.

        A ratio does not converge if its divisor dies out as fast as the error.
        """
        if not self._hidden.moves(gradient := self._gradient(expression)):
            return True
        fading = self._fading.intersection(self.settled)
        if not self._fixing(self.settled.keys() - fading).moves(gradient):
            return True
        form = expression.xreplace(self._forms)
        unseen = [symbol for symbol in form.free_symbols if not self._is_seen(symbol)]
        slopes = (differentiate(form, x).xreplace(dict.fromkeys(fading, sp.S.Zero)) for x in unseen)
        return self.settled.keys() >= set(unseen) and not any(s.has(sp.zoo, sp.nan) for s in slopes)

    @cached_property
    def _fading(self) -> set[sp.Symbol]:
        """The states that neither growth, nor an input, nor a lasting state keeps up."""
        system = self._system
        sides = {
            x: system.expand(derivative_symbol(x)).xreplace(system.known_values)
            for x in system.states
        }
        fading = set(system.states)
        while True:
            lasting = set()
            for x in fading:
                own = sides[x].xreplace(dict.fromkeys(fading - {x}, sp.S.Zero))
                slope = differentiate(own, x).xreplace({x: sp.S.Zero})
                if own.xreplace({x: sp.S.Zero}) != 0 or not self._signs.never_negative(-slope):
                    lasting.add(x)
            if not lasting:
                return fading
            fading -= lasting

    def _may_switch(self, side: sp.Expr) -> bool:
        """Return whether two runs with the same readings could be on different branches."""
        switches = side.atoms(*SWITCHES, sp.floor, sp.ceiling, sp.Mod, sp.frac)
        tested = [
            part
            for switch in switches
            for part in ([c for _, c in switch.args] if switch.is_Piecewise else [switch])
        ]
        implicit = side.free_symbols.intersection(self._system.algebraics)
        return not all(map(self._is_seen, [*tested, *implicit]))

    def _seen_part(self, slope: sp.Expr) -> sp.Expr:
        return sp.factor_terms(sp.Add(*filter(self._is_seen, _terms(slope))))

    def _lower_bound(self, rate: sp.Expr, state: sp.Symbol) -> sp.Expr | None:
        """Return the part of a rate that no state can take away, if the whole is positive."""
        terms = _terms(self._system.expand(rate))
        steady = [term for term in terms if term.free_symbols <= self._free]
        steady = [term for term in steady if term.xreplace(self._system.known_values) != 0]
        bound, rest = sp.Add(*steady), sp.Add(*(term for term in terms if term not in steady))
        signs = self._signs.of(bound.xreplace(self._system.known_values))
        if 1 not in signs or not self._signs.never_negative(
            rest.xreplace(self._system.known_values)
        ):
            return None
        if -1 in signs:
            if not bound.could_extract_minus_sign():
                self.unsigned[state] = rate
            return None
        return rate if len(steady) == len(terms) else bound

    def _margin(self, matrix: sp.Matrix) -> sp.Expr | None:
        """Return the rate of a stable constant matrix, less any outflow that all rows share."""
        numeric = self._system.expand(matrix).xreplace(self._system.known_values)
        outflow = -sp.expand_mul(numeric[0]).as_coeff_Add()[1]
        constant = (numeric + outflow * sp.eye(matrix.rows)).applyfunc(sp.expand_mul)
        if not all(entry.is_Rational for entry in constant) or not self._signs.never_negative(
            outflow
        ):
            return None
        exact = fmpq_mat(matrix.rows, matrix.rows, [fmpq(entry.p, entry.q) for entry in constant])
        parts = [root.real for root, _ in exact.charpoly().complex_roots()]
        if not all(part < 0 for part in parts):
            return None
        least = -sp.Float(max(map(float, parts)), 4)
        return least + outflow if outflow.free_symbols <= self._free else least

    def _rate_of(self, expressions: list[sp.Expr]) -> sp.Expr | None:
        """Return the slowest rate among the settled states that fix these, if any are needed."""
        gradients = [self._gradient(expression) for expression in expressions]
        if any(map(self._left.moves, gradients)) or not all(map(self._is_regular, expressions)):
            return None
        needed = list(self.settled)
        while needed:
            least = self._slowest([self.settled[x] for x in needed])
            # Try to do without each rate, the slowest first.
            for rate in dict.fromkeys([least, *(self.settled[x] for x in needed)]):
                fewer = [x for x in needed if self.settled[x] != rate]
                if fewer != needed and not any(map(self._fixing(fewer).moves, gradients)):
                    needed = fewer
                    break
            else:
                return least
        return None


def _terms(expression: sp.Expr) -> list[sp.Expr]:
    return list(sp.Add.make_args(sp.expand_mul(expression, deep=False)))


def _proof(group: list[sp.Symbol], matrix: sp.Matrix, rate: sp.Expr, *, is_direct: bool) -> Step:
    source = "the readings" if is_direct else "the readings and the states above"
    errors = [sp.Symbol(f"e_{state.name}", real=True) for state in group]
    changes = matrix * sp.Matrix(errors)
    linear = [
        derivative_symbol(x) - f for x, f in zip(group, matrix * sp.Matrix(group), strict=True)
    ]
    return Step(
        (
            f"For {listing(group)}, {source} fix ",
            *(part for term in linear for part in (term, ", ")),
            "so the gap e between two runs with the same readings dies out at the rate ",
            rate,
            "." if is_direct else ", once those have converged.",
        ),
        tuple(Formula(derivative_symbol(e), f) for e, f in zip(errors, changes, strict=True)),
    )
