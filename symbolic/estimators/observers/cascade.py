"""The cascade: one observer for each subsystem of the split, each fed by those before it."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ...analysis.derivation import Derivation, Step
from ...analysis.observers.draft import Draft
from ...analysis.observers.gramians import FLOWS_ARE_POSITIVE
from ...analysis.observers.linear_form import LinearPart
from ...analysis.observers.model import notation_of
from ...analysis.observers.subsystem_search import DisturbedPart, InvariantPart, Part
from ...analysis.observers.subsystems import (
    RUEDA_ESCOBEDO,
    assumptions_of,
    check_parts,
    measured_rate_steps,
    new_symbols,
    part_step,
    parts_for,
    unreached,
)
from ...analysis.observers.twisting_gains import GUZMAN_MORENO
from ...arrays import Array
from ...errors import InputError, listing
from ...model.model import Model
from ...model.scope import duration, number
from ..method import Rows, Track, When
from .asymptotic_stage import AsymptoticStage
from .gramian_stage import GramianStage
from .model_observer import sample_warnings
from .settings import Setting, by_name
from .stage import Stage
from .staged import StagedObserver
from .twisting_stage import TwistingStage
from .typical import Typical

_MUCH_MOVEMENT = 0.2
_FEWEST_ROWS = 20
_OPTIONS_OF: Mapping[type, tuple[str, ...]] = {
    InvariantPart: ("window",),
    LinearPart: ("window", "Q", "kappa", "r1", "r2", "p1", "p2"),
    DisturbedPart: ("window", "L", "m1", "m2", "p3", "k1", "k2", "rho1", "rho2", "l2"),
}


class SubsystemObserver(StagedObserver):
    """Observes the subsystems that ``method`` names."""

    method: str

    def __init__(self, model: Model, **options: Setting) -> None:
        super().__init__(model)
        self.parts = parts_for(self.balances, self.method)
        self._options: list[dict[str, float]] = [{} for _ in self.parts]
        for option, setting in options.items():
            if setting is not None:
                self._assign(option, setting)
        self.settle()

    def _assign(self, option: str, setting: float | Mapping[str, float]) -> None:
        takers = {
            x.name: chosen
            for part, chosen in zip(self.parts, self._options, strict=True)
            if option in _OPTIONS_OF[type(part)]
            for x in part.estimated
        }
        if not takers:
            raise InputError(
                f"No subsystem of {self.model.name} has the option {option}. `symobs subsystems` "
                "shows which observers it needs."
            )
        for name, value in by_name(option, setting, takers).items():
            takers[name][option] = _checked(option, value)

    def stages(self, typical: Typical) -> list[Stage]:
        return [_stage(typical, *pair) for pair in zip(self.parts, self._options, strict=True)]

    def derived(self, draft: Draft, stages: Sequence[Stage]) -> Derivation:
        balances, parts = self.balances, self.parts
        for part in parts:
            draft.name.reserve(new_symbols(part))
        steps, kinds = measured_rate_steps(balances, parts), Counter[type]()
        for position, (part, stage) in enumerate(zip(parts, stages, strict=True), 1):
            kinds[type(part)] += 1
            suffix = f" {kinds[type(part)]}" if kinds[type(part)] > 1 else ""
            steps += [part_step(balances, part, position), *stage.explain(draft, suffix)]
        if left := unreached(balances, parts):
            steps.append(Step(f"This observer does not estimate {listing(left)}."))
        return Derivation(
            title=f"The {self.title} of {self.model.name}",
            steps=tuple(steps),
            assumptions=(*assumptions_of(balances, parts), FLOWS_ARE_POSITIVE),
            checks=(check_parts(balances, parts),),
            citations=(RUEDA_ESCOBEDO, *([GUZMAN_MORENO] if kinds[DisturbedPart] else [])),
            notation=notation_of(self.system),
        )

    def sample_warnings(self, rows: Rows, when: When) -> list[str]:
        found = []
        for part, stage in zip(self.parts, self.plan.stages, strict=True):
            first = part.outputs[:1] if isinstance(part, LinearPart) else ()
            readings = (self.balances.readings[name] for name in first)
            columns = self.columns_behind(*part.coefficients, *readings)
            found += sample_warnings(
                self.system, f"observer of {stage.subject}", rows, columns, when
            )
        return found

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        found = self.sample_warnings(rows, when) + super().warnings(rows, track, when)
        linear = [x for part in self.parts if isinstance(part, LinearPart) for x in part.states]
        if drifting := [x for x in linear if self.balances.drifts(x)]:
            found.append(
                f"The model lets {listing(drifting)} drift, but the Gramian observer is exact only "
                "for constants. It follows a change with a lag."
            )
        late = slice(len(rows) // 2, track.failure.row if track.failure else None)
        constants = (x for x in linear if x in self.balances.held and x not in drifting)
        if moving := [x for x in constants if _moves(track.values[x.name][late])]:
            found.append(
                f"The Gramian observer takes {listing(moving)} as constant, yet the estimate still "
                f"moves by over {_MUCH_MOVEMENT:.0%} in the second half of the records. If it "
                "does vary, the estimate lags: try the method super-twisting or ekf."
            )
        return found


class CascadeObserver(SubsystemObserver):
    """Asymptotic, Gramian and super-twisting observers, as the split of the model calls for."""

    title, method = "observer cascade", "cascade"

    def __init__(
        self,
        model: Model,
        *,
        window: Setting = None,
        Q: Setting = None,
        kappa: Setting = None,
        r1: Setting = None,
        r2: Setting = None,
        p1: Setting = None,
        p2: Setting = None,
        L: Setting = None,
        m1: Setting = None,
        m2: Setting = None,
        p3: Setting = None,
        k1: Setting = None,
        k2: Setting = None,
        rho1: Setting = None,
        rho2: Setting = None,
        l2: Setting = None,
    ) -> None:
        gramian = {"Q": Q, "kappa": kappa, "r1": r1, "r2": r2, "p1": p1, "p2": p2}
        twisting = {"L": L, "m1": m1, "m2": m2, "p3": p3, "k1": k1, "k2": k2}
        super().__init__(model, window=window, rho1=rho1, rho2=rho2, l2=l2, **gramian, **twisting)


def _moves(series: Array) -> bool:
    series = series[np.isfinite(series)]
    if len(series) < _FEWEST_ROWS:
        return False
    low, high = np.quantile(series, [0.1, 0.9])
    return bool(high - low > _MUCH_MOVEMENT * max(-low, high))


def _stage(typical: Typical, part: Part, options: Mapping[str, float]) -> Stage:
    if isinstance(part, InvariantPart):
        return AsymptoticStage(typical, part, options)
    if isinstance(part, LinearPart):
        return GramianStage(typical, part, options)
    return TwistingStage(typical, part, options)


def _checked(option: str, value: object) -> float:
    what = f"The option {option}"
    if option not in ("kappa", "p1", "l2"):
        return duration(value, what)
    if (checked := number(value, what)) < 0 and option != "l2":
        raise InputError(f"{what} cannot be negative, but it is {checked:g}.")
    return checked
