"""What the sensors in a set of records can tell, for the report on an estimate."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from threading import Thread

import numpy as np
import sympy as sp

from ..algebra.budget import Budget, Outcome, run_within
from ..analysis.observability.verdicts import Observability, observability
from ..errors import listing
from ..estimators.estimate import Estimate
from ..model.model import Model
from ..structure.build import system_of
from ..structure.system import System
from .document import Notice

# A small model takes less time to analyse than a process takes to start.
_FEW_UNKNOWNS, _FEW_OPERATIONS = 12, 600
_SECONDS, _MEGABYTES = 20, 1500


@dataclass(frozen=True)
class Verdicts:
    """The analysis with arbitrary unknown inputs, and with constant ones where that may differ."""

    arbitrary: Observability | None = None
    constant: Observability | None = None
    # Why an analysis is absent.
    obstacle: str = ""

    def word(self, name: str) -> str:
        """Return a quantity's verdict for a table, or nothing if there is none."""
        found = self.arbitrary
        if found is None or name not in found.reasons:
            return ""
        if name in found.observable:
            return "observable"
        if name in found.detectable:
            return "detectable"
        if self.constant and name in self.constant.observable:
            return "observable if steady"
        return "not observable"

    def notices(self, names: Sequence[str]) -> Iterator[Notice]:
        def having(word: str) -> list[str]:
            return [name for name in names if self.word(name) == word]

        if self.obstacle:
            yield Notice(self.obstacle, "warning", "Observability is undecided")
        if self.arbitrary is None:
            return
        sensors = listing(self.arbitrary.sensors)
        if hidden := having("not observable"):
            yield Notice(
                f"No record of {sensors} can determine {listing(hidden)}. Such estimates rest in "
                "part on the model and its starting values. The command symobs report tells "
                "which sensor to add.",
                "warning",
                "Not observable",
            )
        if steady := having("observable if steady"):
            drifting = listing(self.arbitrary.unknown_inputs)
            yield Notice(
                f"Records of {sensors} determine {listing(steady)} only on the assumption of a "
                f"steady or slowly drifting {drifting}. After a sudden change, expect errors until "
                "the estimates settle.",
                "note",
                "Observable if steady",
            )
        if settling := having("detectable"):
            yield Notice(
                f"Records of {sensors} do not determine {listing(settling)} at once, but a wrong "
                "start is forgotten with time.",
                "note",
                "Detectable",
            )
        if names and len(having("observable")) == len(names):
            yield Notice(
                f"Records of {sensors} determine {listing(names)}, in principle.",
                "good",
                "Observable",
            )


def verdicts_of(estimate: Estimate) -> Verdicts:
    """Analyse the model with the sensors that have samples. A failure becomes an ``obstacle``."""
    model, data = estimate.model, estimate.data
    system = system_of(model)
    present = {name for name, values in data.outputs.items() if np.isfinite(values).any()}
    sensors = [output.name for output in system.outputs if output.name in present]
    if not sensors:
        return Verdicts(obstacle="The records hold no measurement, so this is a simulation.")
    measured = model if len(sensors) == len(system.outputs) else model.variant(measure=sensors)
    try:
        outcome = _in_thread(measured) if _is_small(system) else _in_process(measured)
    except Exception as error:
        # The estimates are worth reporting whatever became of the analysis.
        return Verdicts(obstacle=f"The analysis failed: {error}")
    analyses = iter(outcome.results)
    arbitrary, constant = next(analyses, None), next(analyses, None)
    obstacle = (
        f"The analysis{' for constant unknown inputs' if arbitrary else ''} passed "
        f"{outcome.exceeded}. The command symobs observability runs it to its end."
    )
    return Verdicts(arbitrary, constant, obstacle if outcome.exceeded else "")


def _is_small(system: System) -> bool:
    unknowns = system.states + system.algebraics + system.unknown_inputs + system.unknown_parameters
    residuals = [equation.residual for equation in system.equations]
    return len(unknowns) <= _FEW_UNKNOWNS and sp.count_ops(residuals) <= _FEW_OPERATIONS


def _in_process(model: Model) -> Outcome[Observability]:
    # A copy leaves behind the compiled code, which cannot be sent.
    return run_within(Budget(_SECONDS, _MEGABYTES), _analyses, model.variant())


def _in_thread(model: Model) -> Outcome[Observability]:
    """Wait no longer than for a process. A thread cannot be ended, only left behind."""
    done: Future[list[Observability]] = Future()

    def analyse() -> None:
        try:
            done.set_result(list(_analyses(model)))
        except Exception as error:
            done.set_exception(error)

    Thread(target=analyse, daemon=True).start()
    try:
        return Outcome(done.result(_SECONDS), None)
    except TimeoutError:
        return Outcome([], f"the time limit of {_SECONDS:g} s")


def _analyses(model: Model) -> Iterator[Observability]:
    yield (arbitrary := observability(model))
    if arbitrary.unknown_inputs and arbitrary.unobservable:
        yield observability(model, unknown_inputs="constant")
