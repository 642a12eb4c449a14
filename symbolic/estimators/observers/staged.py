"""The method behind every observer that is a sequence of stages."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from ...analysis.derivation import Derivation
from ...analysis.observers.balances import balances_of
from ...analysis.observers.draft import Draft
from ...arrays import Array
from ...model.model import Model
from ..method import Failure, Method, Rows, State, Track, When
from .recurrence import Recurrence, Runner
from .stage import Stage
from .typical import Typical, typical_vector

# A row has many columns inside, so long records go through in pieces.
_ROWS_AT_ONCE = 50_000
_GROUPS = ("values", "sd", "predicted", "predicted_sd", "diagnostics")


class Plan:
    """Stages with their gains settled, and the row that they make together."""

    def __init__(self, typical: Typical, stages: Sequence[Stage]) -> None:
        self.typical, self.stages, self.balances = typical, stages, typical.balances
        self.windows = [window for stage in stages for window in stage.windows]

    @cached_property
    def runner(self) -> Runner:
        pace = max(stage.pace for stage in self.stages)
        step = Recurrence(self.balances, self.typical.starts, pace)
        for stage in self.stages:
            stage.add_row(step)
        values = step.estimates | {
            variable: step.end(value, step.estimates) for variable, value in self._implied(step)
        }
        system = self.balances.system
        for symbol in dict.fromkeys((*system.variables, *self.balances.held)):
            if symbol in values:
                step.record(("values", symbol.name), values[symbol])
        return step.finished()

    def _implied(self, step: Recurrence) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        """Yield the variables that follow from the estimates by laws that the stages trust."""
        balances, estimated = self.balances, step.estimates.keys()
        trusted = set(balances.measured).union(estimated, *(stage.laws for stage in self.stages))
        for variable in balances.system.variables:
            value = balances.inline(variable)
            needed = balances.needs(value.xreplace(dict.fromkeys(estimated, sp.Dummy())))
            used = balances.needs(value) & estimated
            if variable not in estimated and used and needed & balances.unknowns <= trusted:
                yield variable, value


class StagedObserver(Method):
    """A subclass makes its stages, and calls ``settle`` at the end of its constructor."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.balances = balances_of(model)

    @abstractmethod
    def stages(self, typical: Typical) -> list[Stage]:
        """Return the stages in the order of their use."""

    @abstractmethod
    def derived(self, draft: Draft, stages: Sequence[Stage]) -> Derivation:
        """Write the continuous observer into a draft, and return its derivation."""

    def settle(self) -> None:
        """Choose the gains for the model alone, which shows any fault in the options at once."""
        typical = Typical(self.balances, typical_vector(self.balances, None))
        self.plan = Plan(typical, self.stages(typical))

    def _plan_for(self, vector: Array) -> Plan:
        if not np.array_equal(vector, self.plan.typical.vector):
            typical = Typical(self.balances, vector)
            self.plan = Plan(typical, self.stages(typical))
            vars(self).pop("_continuous", None)
        return self.plan

    @cached_property
    def _continuous(self) -> tuple[Derivation, Model]:
        draft = Draft(self.balances, self.plan.typical.starts)
        return self.derived(draft, self.plan.stages), draft.model(self.title)

    @property
    def derivation(self) -> Derivation:  # type: ignore[override]
        return self._continuous[0]

    @property
    def observer(self) -> Model:  # type: ignore[override]
        return self._continuous[1]

    def start(self, first: Rows) -> State:
        plan = self._plan_for(typical_vector(self.balances, first))
        blocks = {f"window {i}": window.start() for i, window in enumerate(plan.windows)}
        return {"typical": plan.typical.vector, "memory": plan.runner.first, **blocks}

    def advance(self, state: State, rows: Rows) -> tuple[State, Track]:
        plan, after = self._plan_for(state["typical"]), dict(state)
        pieces = [
            self._advance_piece(plan, after, rows[first : first + _ROWS_AT_ONCE])
            for first in range(0, max(len(rows), 1), _ROWS_AT_ONCE)
        ]
        series = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
        broken, failure = np.flatnonzero(series.pop("sound") == 0), None
        if len(broken):
            reason = (
                f"The {self.title} has no finite estimate. Look for a sample far out of range, or "
                "for a coefficient that divides by an input or a reading of zero."
            )
            failure = Failure(int(broken[0]), reason)
        groups: dict[str, dict[str, Array]] = {group: {} for group in _GROUPS}
        for key, values in series.items():
            assert isinstance(key, tuple)
            groups[key[0]][key[1]] = values
        return after, Track(**groups, failure=failure)

    @staticmethod
    def _advance_piece(plan: Plan, state: dict[str, Array], rows: Rows) -> Mapping[Hashable, Array]:
        state["memory"], records = plan.runner.run(state["memory"], rows)
        watched: dict[Hashable, Array] = {}
        for i, window in enumerate(plan.windows):
            state[f"window {i}"], found = window.advance(state[f"window {i}"], records.pop(window))
            watched |= {("diagnostics", title): values for title, values in found.items()}
        return {key: values[:, 0].copy() for key, values in records.items()} | watched

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        return [text for stage in self.plan.stages for text in stage.warnings(rows, track, when)]

    def columns_behind(self, *expressions: sp.Basic) -> list[int]:
        """Return the outputs whose readings the expressions need."""
        balances = self.balances
        signals = (balances.measured.get(x, x) for x in balances.needs(*expressions))
        needed = set().union(*(signal.free_symbols for signal in signals))
        return [i for i, reading in enumerate(balances.readings.values()) if reading in needed]
