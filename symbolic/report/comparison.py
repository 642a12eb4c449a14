"""Several methods side by side: on simulated runs of a scenario, or on one set of records."""

import math
import time as clock
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..data.measurements import Measurements, Moment
from ..display import Displayable
from ..errors import ComputationError, InputError, listing
from ..estimators.driver import estimator
from ..estimators.estimate import Estimate
from ..files import PathLike, write_csv
from ..model.model import Model
from ..structure.build import system_of
from ..studies.bound import Bound, cramer_rao
from ..studies.contenders import Methods, contenders_of
from ..studies.executors import Scheduler
from ..studies.monte_carlo import monte_carlo
from ..studies.scores import Scores, score
from ..studies.study import Study
from .document import Document

if TYPE_CHECKING:
    import pandas as pd

BOUND = "bound"
_DEFAULT_RUNS = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Displayable):
    """On a scenario it has a ``study`` and perhaps a ``bound``; on records, the other two."""

    model: Model
    study: Study | None = None
    bound: Bound | None = None
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    scores: Mapping[str, Scores] = field(default_factory=dict)
    # What the reader must know, such as failures, a sentence each.
    notes: tuple[str, ...] = ()
    _seconds_per_step: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format="{:.4g}".format, na_rep="-")
        return "\n".join([table, *self.notes])

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each method, and one for the bound or the naive forecast."""
        import pandas as pd

        if self.study is None:
            rows = list(self._record_rows())
        else:
            rows = self.study.to_frame().to_dict("records")
        if self.study is not None and self.bound is not None:
            least = {f"rms_{name}": self.bound.average_rms(name) for name in self.study.truth}
            rows.append({"method": BOUND, "rms": self.bound.average_rms(), **least})
        frame = pd.DataFrame(rows)
        last = ["seconds_per_step", "failed"]
        return frame[[*frame.columns.drop(last), *last]]

    def write(self, folder: PathLike) -> Path:
        """Write ``comparison.csv`` and ``report.html``, and return the path of the report."""
        write_csv(Path(folder) / "comparison.csv", self.to_frame())
        return self._document().write(folder)

    def _record_rows(self) -> Iterator[dict[str, Any]]:
        naive = {}
        for label, found in self.scores.items():
            row: dict[str, Any] = {"method": label}
            for name, sensor in found.sensors.items():
                row[f"forecast_rmse_{name}"] = sensor.rmse
                row[f"forecast_coverage_{name}"] = sensor.coverage
                if self.estimates[label].failure is None:
                    naive[f"forecast_rmse_{name}"] = sensor.last_value_rmse
            for name, reference in found.references.items():
                row |= {f"rmse_{name}": reference.rmse, f"coverage_{name}": reference.coverage}
                if self.estimates[label].failure is None and not math.isnan(
                    reference.last_value_rmse
                ):
                    naive[f"rmse_{name}"] = reference.last_value_rmse
            failed = int(self.estimates[label].failure is not None)
            yield row | {"seconds_per_step": self._seconds_per_step[label], "failed": failed}
        if naive:
            yield {"method": "same as last time", **naive}

    def _document(self) -> Document:
        from .comparison_report import comparison_document

        return comparison_document(self)


def compare(
    model: Model,
    methods: Methods = ("ekf", "ukf", "pf"),
    data: Measurements | None = None,
    *,
    since: Moment | None = None,
    truth: Model | None = None,
    runs: int | None = None,
    until: float | None = None,
    step: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Scheduler = None,
    progress: bool = True,
) -> Comparison:
    """Set methods side by side. ``methods`` is as for ``monte_carlo``.

    With ``data``, each is scored by its forecasts and the held-back references, from ``since`` on.
    Without, each runs on 100 simulated plants, or ``runs``, beside the Cramér-Rao bound.
    """
    scenario: dict[str, Any] = {"runs": runs, "until": until, "step": step}
    spread: dict[str, Any] = {"truth": truth, "workers": workers, "scheduler": scheduler}
    if data is not None:
        if given := [name for name, value in (scenario | spread).items() if value is not None]:
            raise InputError(
                f"Leave out {listing(given)}: a comparison on records simulates nothing."
            )
        return _on_records(model, methods, data, since, seed, progress)
    if since is not None:
        raise InputError("since picks the rows of records to score, but no records are given.")
    scenario |= {"runs": _DEFAULT_RUNS if runs is None else runs, "seed": seed}
    study = monte_carlo(model, methods, **scenario, **spread, progress=progress)
    scenario["runs"] = min(scenario["runs"], _DEFAULT_RUNS)
    bound, remarks = _bound(model if truth is None else truth, study, scenario)
    return Comparison(model=model, study=study, bound=bound, notes=(*_failures(study), *remarks))


def _bound(
    plant: Model, study: Study, scenario: Mapping[str, Any]
) -> tuple[Bound | None, list[str]]:
    try:
        found = cramer_rao(plant, **scenario)
    except (InputError, ComputationError) as error:
        return None, [f"There is no Cramér-Rao bound here. {error}"]
    if missing := [name for name in study.truth if name not in found.sd]:
        return None, [
            f"There is no Cramér-Rao bound for {listing(missing)}, which the plant knows."
        ]
    remarks = []
    if not found.strict:
        remarks.append(
            "The bound is an approximation: some state has no noise of its own, or is clipped."
        )
    if unknown := system_of(plant).unknown_inputs:
        remarks.append(
            f"The bound takes {listing(unknown)} to drift at random, while the simulated plants "
            "follow the stated signal, so a method may beat it."
        )
    scored = {name: found.sd[name] for name in study.truth}
    return Bound(time=found.time, sd=scored, strict=found.strict), remarks


def _failures(study: Study) -> Iterator[str]:
    for label, runs in study.methods.items():
        if runs.failures:
            run, reason = next(iter(runs.failures.items()))
            yield (
                f"{label} failed in {len(runs.failures)} of {len(study)} runs, which its figures "
                f"leave out. The first was run {run}. {reason}"
            )


def _on_records(
    model: Model,
    methods: Methods,
    data: Measurements,
    since: Moment | None,
    seed: int,
    progress: bool,
) -> Comparison:
    if not isinstance(data, Measurements):
        raise InputError("data must be Measurements. Make them with read_data(model, file).")
    if not data.outputs:
        raise InputError("No column holds an output of the model, so there is nothing to compare.")
    estimators = {
        label: estimator(each.model, each.method, **{"seed": seed, **each.options})
        for label, each in contenders_of(model, methods).items()
    }
    estimates, seconds, notes = {}, {}, []
    for label, built in estimators.items():
        began = clock.process_time()
        found = estimates[label] = built.run(data, progress=progress)
        seconds[label] = (clock.process_time() - began) / len(data)
        notes += [f"{label}: {warning}" for warning in found.warnings]
        if found.diverged_at is not None:
            notes.append(
                f"{label} diverged at {data.label(found.diverged_at)}, and is scored on the rows "
                f"before that only. {found.failure}"
            )
    scores = {label: score(found, since=since) for label, found in estimates.items()}
    return Comparison(
        model=model,
        estimates=estimates,
        scores=scores,
        notes=tuple(notes),
        _seconds_per_step=seconds,
    )
