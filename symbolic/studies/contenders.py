"""The methods that a study sets side by side, and running one of them on several records."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.measurements import Measurements
from ..errors import ComputationError, InputError, listing
from ..estimators.banks import Bank, advance_together
from ..estimators.batch import estimate_many
from ..estimators.method import Method
from ..estimators.plant_options import chosen
from ..estimators.registry import option_names
from ..estimators.rows import rows_of
from ..model.model import Model
from .draws import Changes

# Names of methods, or labels with options. Among those, "method" and "model" say what to run.
Methods = str | Iterable[str] | Mapping[str, Mapping[str, Any]]
KEPT_SERIES = ("values", "sd", "diagnostics")
# One run's series by kind and name, or why it failed.
Outcome = dict[str, dict[str, Array]] | str


@dataclass(frozen=True)
class Contender:
    method: str
    model: Model
    options: Mapping[str, Any]

    def built(self, changes: Changes, seed: int) -> Method:
        return chosen(self.model, self.method, {"seed": seed, **self.options}, changes, {}).method

    def run(
        self, records: Sequence[Measurements], changes: Sequence[Changes], seeds: Sequence[int]
    ) -> list[Outcome]:
        """Do the runs side by side where the method can, and else one after another."""
        try:
            if "seed" in option_names(self.method):
                return _run_built([*map(self.built, changes, seeds)], records)
            return self._run_batch(records, changes)
        except ComputationError as error:
            if len(records) == 1:
                return [str(error)]
        singly = zip(records, changes, seeds, strict=True)
        return [self.run([data], [own], [seed])[0] for data, own, seed in singly]

    def _run_batch(
        self, records: Sequence[Measurements], changes: Sequence[Changes]
    ) -> list[Outcome]:
        shapes = {tuple((kind, *table) for kind, table in own.items()) for own in changes}
        if len(shapes) > 1:
            return _run_built([self.built(own, 0) for own in changes], records)
        by_run: dict[str, Any] = {
            kind: {name: [own[kind][name] for own in changes] for name in table}
            for kind, table in changes[0].items()
        }
        found = estimate_many(self.model, records, self.method, **by_run, **self.options)
        return [
            _stopped(found.diverged_at[run], found.failures[run])
            if run in found.failures
            else _kept(found, run)
            for run in range(len(records))
        ]


def _run_built(methods: Sequence[Method], records: Sequence[Measurements]) -> list[Outcome]:
    rows, own = zip(
        *(rows_of(m.system, d) for m, d in zip(methods, records, strict=True)), strict=True
    )
    states = [method.start(part[:1]) for method, part in zip(methods, rows, strict=True)]
    banks = [method for method in methods if isinstance(method, Bank)]
    same_times = all(np.array_equal(part.time, rows[0].time) for part in rows)
    if banks and same_times and all(bank.runs_beside(banks[0]) for bank in banks):
        results = advance_together(banks, states, rows)
    else:
        results = [m.advance(s, r) for m, s, r in zip(methods, states, rows, strict=True)]
    return [
        _stopped(part.time[track.failure.row], track.failure.reason)
        if track.failure
        else _kept(track, mask)
        for (_, track), part, mask in zip(results, rows, own, strict=True)
    ]


def _stopped(time: float, reason: str) -> str:
    return f"Diverged at t = {time:g}: {reason}"


def _kept(result: object, index: Any) -> Outcome:
    return {kind: {n: x[index] for n, x in getattr(result, kind).items()} for kind in KEPT_SERIES}


def contenders_of(model: Model, methods: Methods) -> dict[str, Contender]:
    if not isinstance(model, Model):
        raise InputError('The first argument must be a model, such as symobs.load("chemostat").')
    if not isinstance(methods, Mapping):
        listed = (
            methods if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
        )
        methods = {str(name): {} for name in listed}
    found = {}
    for label, given in methods.items():
        if not isinstance(given, Mapping) or not isinstance(given.get("model", model), Model):
            raise InputError(
                f"The method {label} takes a table of options, in which 'method' is a name and "
                f"'model' a model, as in {{'fine': {{'method': 'pf', 'particles': 5000}}}}."
            )
        options = dict(given)
        method, own_model = options.pop("method", label), options.pop("model", model)
        if taken := sorted(
            options.keys() & {"values", "sd", "noise", "sensor_sd", "plant", "data"}
        ):
            raise InputError(
                f"{listing(taken)} is not an option of {label}. Give it a changed model as 'model'."
            )
        found[str(label)] = Contender(method, own_model, options)
    if not found:
        raise InputError("Name at least one method.")
    return found
