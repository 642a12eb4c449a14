"""Which variables, unknown parameters and unknown inputs the sensors determine."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ...algebra.series_degree import chance_of_special_point
from ...errors import ComputationError
from ...model.model import Model, Name
from ...structure.build import system_of
from ..derivation import Check, Citation, Derivation, plain
from .decay import Convergence, convergence_of
from .rank import InputKind, KnownInputs, Problem, RankTest, UnknownInputs
from .symmetries import Symmetries, symmetries_of
from .text import Findings, premises

SEDOGLAVIC = Citation(
    "sedoglavic2002",
    ("A. Sedoglavic",),
    2002,
    "A probabilistic algorithm to test local algebraic observability in polynomial time",
    "Journal of Symbolic Computation",
    "10.1006/jsco.2002.0532",
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Observability(Derivation):
    """A verdict for every variable, unknown input and unknown parameter, by name."""

    sensors: tuple[str, ...]
    # What was assumed of each: "arbitrary", "constant" or the degree of a polynomial.
    unknown_inputs: Mapping[str, InputKind]
    observable: tuple[str, ...]
    unobservable: tuple[str, ...]
    # The part of ``unobservable`` whose error is proved to die out, and at which rate.
    detectable: tuple[str, ...]
    rates: Mapping[str, sp.Expr]
    reasons: Mapping[str, str]
    # The number of independent changes that no sensor notices.
    deficiency: int
    # Each maps names to powers n: multiplying each by c**n changes no reading.
    scalings: tuple[Mapping[str, int], ...]
    # Observable products and sums of unobservable quantities.
    combinations: tuple[sp.Expr, ...]
    error_probability: float

    def to_dict(self) -> dict[str, Any]:
        """Return what ``symobs observability --json`` prints."""
        return {
            "observable": list(self.observable),
            "unobservable": list(self.unobservable),
            "detectable": list(self.detectable),
            "rates": {name: str(rate) for name, rate in self.rates.items()},
            "reasons": dict(self.reasons),
            "sensors": list(self.sensors),
            "unknown_inputs": dict(self.unknown_inputs),
            "deficiency": self.deficiency,
            "scalings": [dict(scaling) for scaling in self.scalings],
            "combinations": [str(combination) for combination in self.combinations],
            "assumptions": [
                f"{a.formula}: {plain(a.reason)}" if a.formula else plain(a.reason)
                for a in self.assumptions
            ],
            "error_probability": self.error_probability,
        }


def observability(
    model: Model,
    *,
    measure: Iterable[Name] | None = None,
    unknown_inputs: UnknownInputs = "arbitrary",
    known_inputs: KnownInputs = "varying",
    at: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Observability:
    """Decide what the sensors determine, by an exact rank test modulo a large prime.

    ``measure`` replaces the model's sensors by these outputs or variables. ``unknown_inputs`` is
    "arbitrary", "constant" or the degree of a polynomial, for all or by name. ``known_inputs`` is
    "varying" or "constant". ``at`` gives values that select the branch of each Max or Piecewise.
    """
    system = system_of(model)
    if measure is not None:
        system = system_of(model.variant(measure=measure))
    problem = Problem(system, unknown_inputs, known_inputs, at, seed)
    test = problem.test()
    stages = {symbol: test.stage_of(symbol) for symbol in problem.quantities}
    probability = _confirmed(problem, test, stages)
    hidden = [symbol for symbol, stage in stages.items() if stage is None]
    symmetries = symmetries_of(problem, test) if hidden else Symmetries()
    convergence = convergence_of(problem, test, hidden) if hidden else Convergence({}, (), (), {})
    findings = Findings(problem, test, stages, symmetries, convergence)
    kinds = {signal.name: problem.degrees.get(signal) for signal in system.unknown_inputs}
    check = (
        "A second random point, modulo another prime, gave the same verdicts. The chance that "
        f"both misled is below {probability:.0e}."
    )
    return Observability(
        title=f"Observability of {system.name}",
        steps=tuple(findings.steps()),
        assumptions=(*premises(problem), *convergence.assumptions),
        checks=(Check(check, True),),
        citations=(SEDOGLAVIC,),
        notation={q.name: q.latex for q in system.quantities.values() if q.latex},
        sensors=tuple(output.name for output in system.outputs),
        unknown_inputs={n: "arbitrary" if d is None else d or "constant" for n, d in kinds.items()},
        observable=tuple(symbol.name for symbol in findings.having("observable")),
        unobservable=tuple(symbol.name for symbol in hidden),
        detectable=tuple(symbol.name for symbol in convergence.rates),
        rates={symbol.name: rate for symbol, rate in convergence.rates.items()},
        reasons={symbol.name: plain(findings.reason(symbol)) for symbol in stages},
        deficiency=test.hidden.dimension,
        scalings=tuple({s.name: n for s, n in weights.items()} for weights in symmetries.scalings),
        combinations=(*symmetries.products, *symmetries.sums),
        error_probability=probability,
    )


def _confirmed(problem: Problem, test: RankTest, stages: Mapping[sp.Symbol, int | None]) -> float:
    """Repeat the test independently, and return the chance that both are wrong."""
    second = problem.test(test.terms, test.sample.solution.prime_index + 1)
    if any(second.stage_of(symbol) != stage for symbol, stage in stages.items()):
        raise ComputationError(
            "Two random points gave different verdicts, so the verdict depends on which root of "
            "an equation is taken. Solve the implicit equations for the root that you mean, or "
            "write a root of a square with Abs."
        )
    chance = chance_of_special_point(
        problem.tape,
        test.hidden.prime,
        order=test.terms,
        rank=len(test.rows) + 1,
        tests=2 * test.terms + len(stages),
    )
    # Rounded up to one digit.
    return min(float(f"{1.5 * chance**2:.0e}"), 1.0)
