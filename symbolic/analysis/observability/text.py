"""The words of an observability verdict."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from ...errors import counted, listing
from ..derivation import Assumption, Formula, Prose, Step, Table
from .decay import Convergence
from .rank import Problem, RankTest
from .symmetries import Symmetries, Weights


@dataclass(frozen=True)
class Findings:
    problem: Problem
    test: RankTest
    # The first stage of the test at which each quantity is determined, or None.
    stages: Mapping[sp.Symbol, int | None]
    symmetries: Symmetries
    convergence: Convergence

    def verdict(self, symbol: sp.Symbol) -> str:
        if self.stages[symbol] is not None:
            return "observable"
        return "detectable" if symbol in self.convergence.rates else "unobservable"

    def having(self, verdict: str) -> list[sp.Symbol]:
        return [symbol for symbol in self.stages if self.verdict(symbol) == verdict]

    def summary(self) -> str:
        """Return the answer in a few plain sentences."""
        system = self.problem.system
        sensors = listing(output.name for output in system.outputs) or "no sensor"
        opening = f"With {sensors}{' measured' if system.outputs else ''}{self._proviso()}:"
        seen, settling, lost = map(self.having, ("observable", "detectable", "unobservable"))
        if not settling and not lost:
            return f"{opening} everything is observable."
        rates: dict[sp.Expr, list[sp.Symbol]] = {}
        for symbol, rate in self.convergence.rates.items():
            rates.setdefault(rate, []).append(symbol)
        found = f"{_are(seen)} observable" if seen else "nothing is observable"
        sentences = [f"{opening} {found}."]
        for rate, symbols in rates.items():
            sentences.append(f"{_are(symbols)} detectable at the rate {self._spoken(rate)}.")
        if lost:
            sentences.append(f"{_are(lost)} not observable.")
        if rates:
            sentences.append("Detectable means that the error of a wrong start dies out by itself.")
        return " ".join(sentences)

    def _spoken(self, rate: sp.Expr) -> str:
        """Write a plain product with its parameters first, as in alpha*D."""
        if not rate.is_Mul or not all(factor.is_Symbol for factor in rate.args):
            return str(rate)
        inputs = self.problem.system.inputs
        return "*".join(map(str, sorted(rate.args, key=lambda factor: factor in inputs)))

    def _proviso(self) -> str:
        kinds = [f"{listing(signals)} {kind}" for kind, signals in _kinds(self.problem).items()]
        return f", and {listing(kinds)}" if kinds else ""

    def reason(self, symbol: sp.Symbol) -> Prose:
        stage, outputs = self.stages[symbol], self.problem.system.outputs
        if stage is None:
            return self._why_hidden(symbol)
        if sensors := [output.name for output in outputs if output.expression == symbol]:
            return "It is measured." if symbol.name in sensors else f"{sensors[0]} measures it."
        if stage < 2:
            return "The readings fix it at once." if stage else "It needs no sensor."
        return f"The readings and their derivatives up to order {stage - 1} fix it."

    def _why_hidden(self, symbol: sp.Symbol) -> Prose:
        symmetries, convergence = self.symmetries, self.convergence
        if symbol in convergence.rates:
            return ("Its error dies out at the rate ", convergence.rates[symbol], ".")
        if symbol in convergence.unsigned:
            rate = convergence.unsigned[symbol]
            return (
                "Its error dies out if ",
                rate,
                " is positive, which the model does not declare.",
            )
        if symbol in symmetries.unfelt:
            return "No sensor depends on it."
        if symbol in symmetries.masked:
            return "An unknown input can make up for any value of it."
        for kind, combinations in (("product", symmetries.products), ("sum", symmetries.sums)):
            if seen := [c for c in combinations if symbol in c.free_symbols]:
                return (f"Only the {kind} ", min(seen, key=sp.count_ops), " is seen.")
        for members, _ in symmetries.groups:
            if symbol in members:
                others = listing((member for member in members if member != symbol), limit=6)
                return f"Changes in {others} can make up for a change in it."
        sample, hidden = self.test.sample, self.test.hidden
        slopes = zip(sample.columns, sample.gradient(symbol), strict=True)
        causes = [
            column for column, slope in slopes if slope and hidden.moves(sample.gradient(column))
        ]
        return f"It depends on {listing(causes, limit=6)}, which the readings leave open."

    def steps(self) -> Iterator[Step]:
        rows = tuple((s, self.verdict(s), self.reason(s)) for s in self.stages)
        yield Step(self.summary(), table=Table(("Quantity", "Verdict", "Why"), rows))
        size, free = len(self.problem.columns), self.test.hidden.dimension
        yield Step(
            f"The rank test finds {size - free} of the {counted(size, 'unknown')} "
            f"({listing(self.problem.columns) or 'none'}) independently determined."
            + (
                f" That leaves {counted(free, 'direction')} in which no sensor changes."
                if free
                else ""
            )
        )
        yield from _symmetry_steps(self.symmetries)
        yield from self.convergence.steps


def premises(problem: Problem) -> Iterator[Assumption]:
    """Yield what every rank test on this problem takes for granted."""
    system = problem.system
    yield Assumption(
        "No start is known. The verdict is local and generic: it holds for almost all states "
        "and exact, continuous readings, and isolated look-alikes may remain."
    )
    for kind, signals in _kinds(problem).items():
        meaning = ": any smooth function of time" if kind == "arbitrary" else ""
        yield Assumption(f"{_inputs('unknown', signals)} {kind}{meaning}.")
    if system.inputs:
        how = (
            "constant, at generic values" if problem.known_inputs == "constant" else "free to vary"
        )
        yield Assumption(f"{_inputs('known', system.inputs)} {how}.")
    if system.known_values:
        yield Assumption("Known parameters have exactly their declared values.")
    if open_values := [p for p in system.parameters if p not in system.known_values]:
        yield Assumption(f"{_are(open_values)} known, with generic values.")
    for branch in problem.branches.taken.values():
        yield Assumption(
            ("Only the branch where ", branch.condition, " was analysed."),
            Formula(branch.switch, branch.value),
        )
    for block in system.implicit_blocks:
        yield Assumption(
            f"The equations for {listing(block.unknowns)} were taken at a simple root. If they "
            "split into factors, another root may have another verdict."
        )


def _are(symbols: Sequence[sp.Symbol]) -> str:
    return f"{listing(symbols)} {'is' if len(symbols) == 1 else 'are'}"


def _inputs(kind: str, signals: Sequence[sp.Symbol]) -> str:
    return f"The {kind} input{'s' if len(signals) > 1 else ''} {_are(signals)}"


def _kinds(problem: Problem) -> dict[str, list[sp.Symbol]]:
    kinds: dict[str, list[sp.Symbol]] = {}
    for signal in problem.system.unknown_inputs:
        degree = problem.degrees.get(signal)
        kind = {None: "arbitrary", 0: "constant"}.get(degree, f"polynomial of degree {degree}")
        kinds.setdefault(kind, []).append(signal)
    return kinds


def _symmetry_steps(symmetries: Symmetries) -> Iterator[Step]:
    if symmetries.unfelt:
        yield Step(f"No sensor depends on {listing(symmetries.unfelt, 'or')}.")
    if symmetries.masked:
        yield Step(f"The unknown inputs can make up for any {listing(symmetries.masked, 'or')}.")
    spelled = [*symmetries.scalings, *symmetries.shifts]
    for members, count in symmetries.groups:
        if sum(weights.keys() <= set(members) for weights in spelled) < count:
            ways = counted(count, "independent way")
            yield Step(f"{listing(members, limit=40)} can change together unseen, in {ways}.")
    for kind, found in (("scaling", symmetries.scalings), ("shift", symmetries.shifts)):
        for weights in found:
            c = _free_constant(weights)
            images = {s: s * c**n if kind == "scaling" else s + n * c for s, n in weights.items()}
            yield Step(
                (f"This {kind} of the start changes no reading, whatever ", c, " is."),
                tuple(Formula(symbol, image, "->") for symbol, image in images.items()),
            )
    if combinations := (*symmetries.products, *symmetries.sums):
        listed = [part for combination in combinations for part in (", ", combination)]
        yield Step(
            ("These combinations are observable though their parts are not: ", *listed[1:], ".")
        )


def _free_constant(weights: Weights) -> sp.Symbol:
    name = "lambda"
    while any(symbol.name == name for symbol in weights):
        name += "_0"
    return sp.Symbol(name, real=True)
