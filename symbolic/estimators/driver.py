"""The one driver that runs every method: over records, sample by sample, or from a checkpoint."""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.derivation import Derivation
from ..data.measurements import Measurements, Moment, understood
from ..data.model_settings import expects_plant_settings, model_settings
from ..data.plant import load_plant
from ..errors import ComputationError, InputError, did_you_mean, listing
from ..files import PathLike
from ..model.model import Model, Name
from .estimate import Estimate, Snapshot
from .forecast import Horizon, Plan, assumed_inputs, forecast_segment, length_or_date
from .history import History, Segment, joined, padded
from .plant_options import Choice, chosen
from .registry import method_class
from .results import estimate_of, snapshot_of
from .resuming import continued, resumed, store, stored
from .rows import Records, check_first_inputs, check_records, records_of, rows_of


def estimator(
    model: Model,
    method: str | None = None,
    *,
    plant: PathLike | Mapping[str, Any] | None = None,
    **options: Any,
) -> "Estimator":
    """Return an estimator of a model's states, unknown inputs and unknown parameters.

    The method is ekf unless it, or a plant file, says otherwise. Records that were read with a
    plant file bring its settings along, so ``plant`` is only needed to work sample by sample.
    """
    return Estimator(model, method, options, plant)


class Estimator:
    """A method for a model, with the rows that it has seen. Made by ``symobs.estimator``."""

    def __init__(
        self,
        model: Model,
        method: str | None,
        options: Mapping[str, Any],
        plant: PathLike | Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError('estimator takes the model first: estimator(symobs.load(...), "ekf").')
        self._model, self._name, self._options = model, method, options
        stated = load_plant(plant)
        self._zone = stated.default.time.zone
        # No rows: the calendar and the settings under which the estimator works.
        self._own = self._context = Measurements(
            np.zeros(0),
            origin=stated.origin
            and stated.origin.replace(tzinfo=stated.origin.tzinfo or self._zone),
            model_settings=model_settings(model, stated.model, stated.name) if stated.model else {},
            estimator_settings=stated.estimator,
            time_unit=model.time_unit,
        )
        self._choices: dict[str, Choice] = {}
        self._history: History | None = None
        # Records that were only smoothed. They are filtered once the last state is needed.
        self._unfiltered: Records | None = None
        if plant is None and expects_plant_settings(model):
            # The model may be incomplete without them, so the method waits for the records.
            method_class(method or "ekf")
        else:
            self._choice(self._own)

    def __repr__(self) -> str:
        return f"<Estimator of {self._model.name!r} by {self._name or 'the default method'}>"

    def __deepcopy__(self, memo: object) -> "Estimator":
        # Nothing that it holds is changed in place.
        return copy.copy(self)

    @property
    def derivation(self) -> Derivation | None:
        """How the method was derived from the model, where it was."""
        return self._choice(self._context).method.derivation

    @property
    def observer(self) -> Model | None:
        """A derived observer, as a model whose inputs are the plant's measured signals."""
        return self._choice(self._context).method.observer

    def run(
        self,
        data: Measurements,
        *,
        smooth: bool = False,
        forecast: Horizon | None = None,
        plan: Plan | None = None,
        checkpoint: PathLike | None = None,
        resume: bool = False,
        progress: bool = False,
    ) -> Estimate:
        """Estimate over records from their start. The estimator then stands at their end.

        A run that diverges returns what it has, with ``diverged_at`` set. ``forecast`` and
        ``plan`` fill ``Estimate.forecast``. The run is stored in ``checkpoint``; with ``resume``,
        the rows that are stored there and have not changed since are not computed again.
        """
        _check_run(self._model, data, forecast, plan, checkpoint, resume)
        choice = self._choice(data)
        method = choice.method
        records = records_of(method.system, data)
        check_first_inputs(method.system, records, data)
        smoothed = _smoothed(choice, data, records) if smooth else None
        history, reused = History(method), 0
        if resume and checkpoint and Path(checkpoint).exists():
            history = resumed(checkpoint, choice, data).agreeing_with(records)
            reused = len(history)
        if checkpoint is not None or forecast is not None or not smooth:
            history = continued(history, records, choice, data, checkpoint, progress)
        self._context, self._history = data, history
        self._unfiltered = None if history.segments else records
        result = estimate_of(choice, data, smoothed or joined(history.segments), smooth)
        if forecast is not None and not history.failure:
            result = replace(result, forecast=self.forecast(forecast, plan=plan))
        return replace(result, resumed_rows=reused) if reused else result

    def predict(self, time: Moment) -> Snapshot:
        """Return the estimate for a time before its samples are in. It changes nothing."""
        history, context = self._now(), self._dated(time)
        new = self._records(context, time, {})
        if history.segments and new.time[0] < history.segments[-1].rows.time[-1]:
            raise InputError(
                f"{time} is before the last sample. history() holds earlier estimates."
            )
        return snapshot_of(self._including(history, new, context))

    def update(self, time: Moment, values: Mapping[Name, float | None]) -> Snapshot:
        """Take one row of inputs and outputs, and return the estimate at the latest time.

        The time may lie in the past, as that of a laboratory sample does. The estimator then goes
        back, uses the value where it belongs, and computes the later rows again.
        """
        context = self._dated(time)
        history = self._including(self._now(), self._records(context, time, values), context)
        self._context, self._history = context, history
        return snapshot_of(history)

    def history(self) -> Estimate:
        """Return the estimates for all rows so far, with late values in their place."""
        if not (history := self._now()).segments:
            raise InputError("The estimator has seen no rows yet. Call run or update first.")
        whole = joined(history.segments)
        return estimate_of(self._choice(self._context), self._data(whole, keep=True), whole)

    def forecast(
        self, horizon: Horizon, *, plan: Plan | None = None, step: float | None = None
    ) -> Estimate:
        """Return what is expected over a length of time, or up to a date, with its uncertainty.

        ``plan`` gives inputs as constants or as records. Others stay as they are.
        """
        ahead = forecast_segment(self._now(), self._context, horizon, plan, step)
        planned = self._data(ahead)
        planned = replace(planned, notes=assumed_inputs(self._now().method.system, planned))
        return estimate_of(self._choice(self._context), planned, ahead, is_forecast=True)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, from which ``restore`` or a resumed ``run`` goes on."""
        store(path, self._now(), self._choice(self._context), self._context.origin)

    def restore(self, path: PathLike) -> None:
        """Go on from a checkpoint of the same model, method and options."""
        self._history, origin = stored(path, self._choice(self._context))
        self._context, self._unfiltered = replace(self._context, origin=origin), None

    def _choice(self, data: Measurements) -> Choice:
        settings = (
            data.model_settings or self._own.model_settings,
            data.estimator_settings or self._own.estimator_settings,
        )
        if (key := repr(settings)) not in self._choices:
            self._choices[key] = chosen(self._model, self._name, self._options, *settings)
        return self._choices[key]

    def _now(self) -> History:
        if self._history is None:
            self._history = History(self._choice(self._context).method)
        if self._unfiltered is not None:
            self._history, self._unfiltered = self._history.extended(self._unfiltered), None
        return self._history

    def _dated(self, time: Moment) -> Measurements:
        """Return the context, with the first date as time zero if there is none yet."""
        when, context = understood(time), self._context
        if context.origin or self._now().segments or not isinstance(when, datetime):
            return context
        zone = self._zone or when.tzinfo
        origin = when.astimezone(zone) if when.tzinfo else when.replace(tzinfo=zone)
        return replace(context, origin=origin)

    def _records(
        self, context: Measurements, time: Moment, values: Mapping[Name, float | None]
    ) -> Records:
        system = self._choice(context).method.system
        inputs = dict.fromkeys((symbol.name for symbol in system.inputs), np.nan)
        outputs = dict.fromkeys((output.name for output in system.outputs), np.nan)
        names = [*inputs, *outputs]
        if not hasattr(values, "items"):
            raise InputError(f"update takes values by name. The names are {listing(names)}.")
        for key, given in values.items():
            # pandas has its own mark for no value.
            name, value = str(key), None if str(given) == "<NA>" else given
            if name not in names:
                hint = did_you_mean(name, names) or f" They are {listing(names)}."
                raise InputError(f"{name} is not among the model's inputs and outputs.{hint}")
            if value is not None and (
                not isinstance(value, numbers.Real) or np.isinf(float(value))
            ):
                raise InputError(f"{name} must be a finite number, or None, not {value!r}.")
            if name in inputs and value is not None and value < system.quantities[name].lower:
                raise InputError(f"{name} is {value}, but the model says it is never negative.")
            (inputs if name in inputs else outputs)[name] = np.nan if value is None else value
        rows = (np.array([list(group.values())], float) for group in (inputs, outputs))
        return Records(np.array([context.time_of(time)]), *rows)

    def _including(self, history: History, new: Records, context: Measurements) -> History:
        if not history.segments or new.time[0] < history.segments[0].rows.time[0]:
            check_first_inputs(history.method.system, new, context)
        history = history.including(new)
        if failure := history.failure:
            raise ComputationError(
                f"The {history.method.title} diverged at "
                f"{context.label(history.segments[-1].rows.time[failure.row])}: "
                f"{failure.reason.rstrip('.')}. The estimator is as it was before this call."
            )
        return history

    def _data(self, segment: Segment, keep: bool = False) -> Measurements:
        """Return a segment's records by name. ``keep`` keeps the references of the last run."""
        system, records, context = self._now().method.system, segment.records, self._context
        groups = (
            {s.name: x for s, x in zip(names, table.T, strict=True) if not np.isnan(x).all()}
            for names, table in ((system.inputs, records.inputs), (system.outputs, records.outputs))
        )
        references = {}
        if keep and np.isin(context.time, records.time).all():
            for name, values in context.references.items():
                references[name] = np.full(len(records), np.nan)
                references[name][np.searchsorted(records.time, context.time)] = values
        inputs, outputs = groups
        return replace(
            context, time=records.time, inputs=inputs, outputs=outputs, references=references
        )


def _check_run(
    model: Model,
    data: Measurements,
    forecast: Horizon | None,
    plan: Plan | None,
    checkpoint: PathLike | None,
    resume: bool,
) -> None:
    check_records(data, model.time_unit)
    if forecast is not None:
        length_or_date(forecast, model.time_unit)
    elif plan is not None:
        raise InputError("A plan needs a forecast: say how far ahead to look.")
    if resume and checkpoint is None:
        raise InputError("resume needs the path of a checkpoint.")


def _smoothed(choice: Choice, data: Measurements, records: Records) -> Segment:
    rows, own = rows_of(choice.method.system, data)
    track = choice.method.smooth(rows)
    return Segment(records, rows, own, padded(track, len(rows)) if track.failure else track, {})
