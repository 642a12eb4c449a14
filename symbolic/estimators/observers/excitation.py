"""The conditions that the observers need, evaluated over a sliding window on records."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ...analysis.derivation import Derivation, Step, Table
from ...analysis.observers.equations import decay_bound, lyapunov_bounds
from ...analysis.observers.subsystems import RUEDA_ESCOBEDO
from ...arrays import Array
from ...data.measurements import Measurements
from ...data.model_settings import adjusted
from ...errors import ComputationError, InputError
from ...files import PathLike, write_csv
from ...model.model import Model
from ..rows import check_first_inputs, records_of, rows_of
from .asymptotic_stage import AsymptoticStage
from .cascade import SubsystemObserver
from .stage import Stage
from .typical import Typical

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class WindowedCondition:
    """The least and greatest eigenvalue of an integral over the window before each time.

    Both are NaN until a whole window has passed. ``weak`` marks the times at which the estimates
    of ``subject`` are not to be trusted.
    """

    kind: str
    subject: str
    window: float
    least: Array
    greatest: Array
    weak: NDArray[np.bool_]

    @property
    def bounds(self) -> tuple[float, float]:
        """The two constants between which the integral stays on every window."""
        if np.isnan(self.least).all():
            return np.nan, np.nan
        return float(np.nanmin(self.least)), float(np.nanmax(self.greatest))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Excitation(Derivation):
    """``decay`` has, for each asymptotic estimate, the factor and the rate of its error's bound."""

    time: Array
    conditions: tuple[WindowedCondition, ...]
    decay: Mapping[str, tuple[float, float]]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {"time": self.time}
        for condition in self.conditions:
            title = f"{condition.kind} for {condition.subject}"
            columns[f"{title}, least"] = condition.least
            columns[f"{title}, greatest"] = condition.greatest
            columns[f"too little excitation for {condition.subject}"] = condition.weak.astype(
                np.float64
            )
        return pd.DataFrame(columns)

    def to_csv(self, path: PathLike) -> None:
        write_csv(path, self.to_frame())


class _Probe(SubsystemObserver):
    title = "analysis of excitation"

    def __init__(self, model: Model, method: str, window: float | None) -> None:
        self.method = method
        super().__init__(model, window=window)

    def stages(self, typical: Typical) -> list[Stage]:
        stages = super().stages(typical)
        for stage in stages:
            stage.detail()
        return stages


def excitation(model: Model, data: Measurements, *, window: float | None = None) -> Excitation:
    """Evaluate each subsystem's Gramians, or the persistence of its gain, along records.

    ``window`` is in the model's unit of time. By default it is three time constants of each
    subsystem.
    """
    if not isinstance(data, Measurements) or not len(data):
        raise InputError("excitation takes records with some rows, as symobs.read_data gives them.")
    model = adjusted(model, data.model_settings)
    conditions: dict[tuple[str, str], WindowedCondition] = {}
    decay: dict[str, tuple[float, float]] = {}
    warnings: list[str] = []
    for probe in _probes(model, window):
        check_first_inputs(probe.system, records_of(probe.system, data)[:1], data)
        rows, own = rows_of(probe.system, data)
        track = probe.advance(probe.start(rows[:1]), rows)[1]
        if track.failure:
            raise ComputationError(
                f"At {data.label(rows.time[track.failure.row])}: {track.failure.reason}"
            )
        warnings += probe.sample_warnings(rows, data.label)
        for stage in probe.plan.stages:
            warnings += Stage.warnings(stage, rows, track, data.label)
            weak = (
                track.diagnostics[stage.flag][own] > 0 if stage.watch else np.ones(len(data), bool)
            )
            for kind in stage.conditions:
                least, greatest = (track.diagnostics[title][own] for title in stage.titles(kind))
                condition = WindowedCondition(
                    kind, stage.subject, stage.length, least, greatest, weak
                )
                conditions[kind, stage.subject] = condition
                if isinstance(stage, AsymptoticStage) and stage.part.F.rows == 1:
                    decay |= _decay(condition, track.diagnostics[stage.flow_title])
    span = f"from {data.label(data.time[0])} to {data.label(data.time[-1])}"
    return Excitation(
        title=f"The excitation of {model.name} {span}",
        steps=tuple(_steps(tuple(conditions.values()), decay, dict.fromkeys(warnings))),
        citations=(RUEDA_ESCOBEDO,),
        time=data.time,
        conditions=tuple(conditions.values()),
        decay=decay,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _probes(model: Model, window: float | None) -> Iterator[_Probe]:
    cascade = _Probe(model, "cascade", window)
    yield cascade
    try:
        alone = _Probe(model, "gramian", window)
    except InputError:
        return
    if any(part not in cascade.parts for part in alone.parts):
        yield alone


def _decay(condition: WindowedCondition, flow: Array) -> dict[str, tuple[float, float]]:
    lower, upper = condition.bounds
    if not lower > 0 or flow.min() < 0:
        return {}
    beta1, beta2 = lyapunov_bounds(condition.window, flow.max(), upper, lower)
    factor, rate = decay_bound(beta1, beta2, lower)
    return {condition.subject: (float(factor), float(rate))}


def _steps(
    conditions: tuple[WindowedCondition, ...],
    decay: Mapping[str, tuple[float, float]],
    warnings: Mapping[str, None],
) -> Iterator[Step]:
    header = ("Condition", "For", "Window", "Least", "Greatest", "Rows flagged")
    rows = tuple(
        (c.kind, c.subject, float(c.window), *c.bounds, f"{100 * c.weak.mean():.0f} %")
        for c in conditions
    )
    yield Step(
        "Each integral must stay above zero on every window. These are its extreme eigenvalues.",
        table=Table(header, rows),
    )
    if any(np.isnan(condition.bounds[0]) for condition in conditions):
        yield Step("The records are shorter than a window. Choose a shorter one.")
    for subject, (factor, rate) in decay.items():
        yield Step(
            f"The error of {subject} is proven to stay below {factor:.3g} exp(-{rate:.3g} t) times "
            "its first value."
        )
    yield from map(Step, warnings or ["The records excite every subsystem enough."])
