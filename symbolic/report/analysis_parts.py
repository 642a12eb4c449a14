"""The derivations that an analysis report tries, in a process that is ended at a time limit."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, fields, replace
from typing import Literal

import sympy as sp

from ..algebra.budget import Budget, run_within
from ..analysis.derivation import Derivation
from ..analysis.elimination.detectability import scheme_of
from ..analysis.elimination.eliminate import input_output_equations
from ..analysis.error_system.derive import error_system
from ..analysis.jacobians import jacobians
from ..analysis.observability.verdicts import observability
from ..analysis.observers.gramians import gramians
from ..analysis.observers.invariants import invariants
from ..analysis.observers.linear_form import linear_form
from ..analysis.observers.subsystems import subsystems
from ..codegen.functions import functions_of
from ..errors import ComputationError, InputError, listing
from ..estimators.method import Method
from ..estimators.observers.cascade import SubsystemObserver
from ..estimators.observers.model_observer import ModelObserver
from ..estimators.registry import METHODS, build_method
from ..model.model import Model
from ..simulation.start import consistent_start, prior_factor
from ..structure.build import system_of
from ..structure.system import System
from ..studies.practical import practical_observability
from .document import Block, Chart
from .error_study import error_report
from .series import empty_plot, main_names
from .text import with_unit

Status = Literal["applies", "does not apply", "not finished"]

_MEGABYTES = 2000
# CPU time does not depend on the machine's load. The clock, at this multiple, is only a backstop.
_PATIENCE = 10
_POLL_SECONDS = 0.05
# Elimination is hopeless with more unmeasured states than this.
_MOST_ELIMINATED = 8
# A derivation with more nodes than this takes too long to typeset, and nobody would read it.
_LARGEST_SHOWN = 40_000
_ERROR_RUNS = 50
_PLOTS = 6


@dataclass(frozen=True)
class Part:
    """One analysis or method. ``remark`` is its conclusion, or why there is none."""

    status: Status
    remark: str = ""
    blocks: tuple[Block, ...] = ()
    # What a method estimates, where that is not everything.
    estimates: tuple[str, ...] | None = None


def _practical(model: Model, seconds: float) -> Part:
    result = practical_observability(model)
    plots = []
    for name in main_names(model, result.values, _PLOTS)[:_PLOTS]:
        value, sd = result.values[name], result.sd[name]
        plot = empty_plot(model, name, with_unit("time", model.time_unit))
        plots.append(
            plot.line(result.time, value).band(result.time, value - 2 * sd, value + 2 * sd)
        )
    chart = Chart(plots, "The simulated scenario, with a band of two predicted sd on either side.")
    return Part("applies", str(result.steps[0].text), (result, *([chart] if plots else ())))


def _formulas(model: Model, seconds: float) -> Part:
    system, verdicts = system_of(model), observability(model)
    _check_size(model)
    reachable = {*verdicts.observable, *verdicts.detectable}
    wanted = [s for s in (*system.variables, *system.unknown_inputs) if s.name in reachable]
    identified = [p for p in system.unknown_parameters if p.name in verdicts.observable]
    scheme = scheme_of(
        system, wanted, identified=identified, budget=Budget(2 * seconds, _MEGABYTES / 2)
    )
    if not scheme.links and scheme.exceeded:
        raise ComputationError(f"The search was ended at {scheme.exceeded}.")
    if not scheme.links:
        raise InputError("Nothing follows from the sensors by a short formula or a simple filter.")
    relations = [link.relation for link in scheme.links]
    merged = replace(_bare(relations[0]), steps=scheme.steps, assumptions=scheme.assumptions)
    filtered = [relation.name for relation in relations if relation.filter]
    closed = [relation.name for relation in relations if not relation.filter]
    kinds = {"Stable filters give": filtered, "Closed formulas give": closed}
    return Part("applies", " ".join(f"{k} {listing(n)}." for k, n in kinds.items() if n), (merged,))


def _parity(model: Model, seconds: float) -> Part:
    _check_size(model)
    try:
        return _shown(input_output_equations(model, time_limit=seconds / 2))
    except ComputationError as error:
        raise ComputationError(
            f"No answer came within {seconds / 2:g} s. The command symobs relations tries longer."
        ) from error


def _check_size(model: Model) -> None:
    system = system_of(model)
    if (count := len(system.states) - len(system.outputs)) > _MOST_ELIMINATED:
        raise ComputationError(
            f"It was not tried: with {count} more states than sensors, the formulas would be far "
            "too long."
        )


def _errors(model: Model, seconds: float) -> Part:
    errors = error_system(model)
    blocks = tuple(error_report(errors, runs=_ERROR_RUNS).blocks)
    return Part("applies", f"Its verdict is: {errors.verdict}.", blocks)


def _shown(derivation: Derivation) -> Part:
    return Part("applies", blocks=(derivation,))


def _method(model: Model, name: str) -> Part:
    if name == "algebraic":
        _check_size(model)
    method = build_method(model, name)
    if method.derivation is None or name == "kalman-bucy":
        _check_uncertainties(system_of(model))
    blocks = tuple(block for block in (method.derivation, method.observer) if block is not None)
    return Part("applies", method.title, blocks, _estimated(method))


def _check_uncertainties(system: System) -> None:
    """Raise what a filter would raise only once it meets the records."""
    if silent := [output.name for output in system.outputs if output.sd is None]:
        raise InputError(f"Give the noise of {listing(silent)}, as sd= in model.output().")
    # Records would give the inputs that the model leaves open.
    if all(system.signal(u) is not None for u in system.inputs):
        functions = functions_of(system.augmented)
        prior_factor(functions, consistent_start(functions))


def _estimated(method: Method) -> tuple[str, ...] | None:
    if isinstance(method, ModelObserver):
        return tuple(method.estimates)
    if isinstance(method, SubsystemObserver):
        return tuple(x.name for part in method.parts for x in part.estimated)
    return None


# Each takes the model, and the seconds that it may spend on a search of its own.
ANALYSES: dict[str, Callable[[Model, float], Part]] = {
    "Practical observability": _practical,
    "Closed formulas and filters": _formulas,
    "Input-output and parity relations": _parity,
    "The error system": _errors,
    "Reaction invariants": lambda model, _: _shown(invariants(model)),
    "The linear time-varying form": lambda model, _: _shown(linear_form(model)),
    "Gramian conditions": lambda model, _: _shown(gramians(model)),
    "Subsystems": lambda model, _: _shown(subsystems(model)),
    "Jacobians": lambda model, _: _shown(jacobians(model)),
}


def parts_of(model: Model, time_limit: float) -> dict[str, Part]:
    """Return every analysis and every method, each tried for so many seconds of CPU time."""
    budget = Budget(Budget(time_limit, _MEGABYTES).seconds * _PATIENCE + 30, _MEGABYTES)
    parts: dict[str, Part] = {}
    while waiting := [key for key in (*ANALYSES, *METHODS) if key not in parts]:
        outcome = run_within(budget, _work, model, waiting, time_limit)
        parts.update(zip(waiting, outcome.results, strict=False))
        # Only the first part of a process had the whole budget. A later one gets another try.
        if not outcome.results:
            parts[waiting[0]] = Part("not finished", f"It was ended at {outcome.exceeded}.")
    return parts


def _work(model: Model, keys: Sequence[str], seconds: float) -> Iterator[Part]:
    """Yield parts in order, up to one that overruns: only the end of the process stops it."""
    pool = ThreadPoolExecutor(1)
    for key in keys:
        deadline = time.process_time() + seconds
        attempt = pool.submit(_attempt, model, key, seconds)
        while not wait([attempt], _POLL_SECONDS).done:
            if time.process_time() > deadline:
                yield Part("not finished", f"It was ended at the time limit of {seconds:g} s.")
                return
        yield attempt.result()


def _attempt(model: Model, key: str, seconds: float) -> Part:
    try:
        part = ANALYSES[key](model, seconds) if key in ANALYSES else _method(model, key)
        return replace(part, blocks=tuple(map(_portable, part.blocks)))
    except InputError as error:
        return Part("does not apply", str(error))
    except ComputationError as error:
        return Part("not finished", str(error))
    except Exception as error:
        # The other parts are worth reporting whatever became of this one.
        return Part("not finished", f"symobs failed here ({type(error).__name__}: {error}).")


def _portable(block: Block) -> Block:
    if not isinstance(block, Derivation):
        return block
    sides = [side for s in block.steps for f in s.formulas for side in (f.lhs, f.rhs)]
    nodes = sp.preorder_traversal(sp.Tuple(*sides))
    if any(count > _LARGEST_SHOWN for count, _ in enumerate(nodes)):
        return "The formulas are too long to show."
    return _bare(block)


def _bare(derivation: Derivation) -> Derivation:
    """Keep what is shown. The rest may hold objects that cannot leave the process."""
    return Derivation(**{f.name: getattr(derivation, f.name) for f in fields(Derivation)})
