"""The result of a fit, and the plant file that carries it to the estimators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ..analysis.derivation import Assumption, Check, Derivation, Step, Table
from ..data.measurements import Measurements
from ..data.plant import load_plant
from ..data.plant_writing import write_plant
from ..errors import InputError, counted
from ..files import PathLike
from ..model.model import Model
from .likelihood import Kind
from .maximising import Optimum

_LABELS = {
    "values": "{}",
    "noise": "the process noise of {}",
    "sensor_sd": "the sensor noise of {}",
}


@dataclass(frozen=True)
class Fitted:
    """A fitted number with its 95 % interval. A noise level is ``value * shape``."""

    kind: Kind
    name: str
    value: float
    low: float
    high: float
    identifiable: bool
    start: float
    shape: sp.Expr

    @property
    def label(self) -> str:
        return _LABELS[self.kind].format(self.name)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Derivation):
    """``model`` has the fitted values, with the fitted parameters known."""

    model: Model
    parameters: Mapping[str, Fitted]
    noise: Mapping[str, Fitted]
    sensor_sd: Mapping[str, Fitted]
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    _needs_base: bool
    # The filter, and the options that the caller gave it.
    _filter: Mapping[str, Any]

    def write_plant(self, path: PathLike, base: PathLike | Mapping[str, Any] | None = None) -> None:
        """Write the plant file ``base``, with which the records were read, with the new values."""
        if self._needs_base and base is None:
            raise InputError("The records were read with a plant file. Give that file as base.")
        plant = load_plant(base)
        stated = plant.model
        changes: dict[str, Any] = {
            "values": {name: _rounded(entry.value) for name, entry in self.parameters.items()}
        }
        for kind, entries in (("noise", self.noise), ("sensor_sd", self.sensor_sd)):
            old = stated.get(kind, {})
            changes[kind] = {name: _level(entry, old.get(name)) for name, entry in entries.items()}
        if self.parameters:
            known, unknown = (_names(stated.get(key, [])) for key in ("known", "unknown"))
            changes["known"] = list(dict.fromkeys([*known, *self.parameters]))
            changes["unknown"] = [name for name in unknown if name not in self.parameters] or None
        estimator = _estimator_changes(self._filter, plant.estimator)
        write_plant(path, {"model": changes, "estimator": estimator}, base=base)


def fit_result(
    model: Model,
    data: Measurements,
    found: Sequence[Fitted],
    optimum: Optimum,
    warnings: list[str],
    used: Mapping[str, Any],
) -> Fit:
    samples = sum(int(np.isfinite(values).sum()) for values in data.outputs.values())
    noun = "simulated sample" if data.simulated else "sample"
    text = (
        f"Maximum likelihood on {counted(samples, noun)}, "
        f"from {data.label(data.time[0])} to {data.label(data.time[-1])}. The log likelihood is "
        f"{optimum.log_likelihood:.2f}."
    )
    table = Table(("what", "start", "fitted", "95 % from", "to"), tuple(map(_row, found)))
    parameters, noise, sensor_sd = ({e.name: e for e in found if e.kind == k} for k in _LABELS)
    return Fit(
        title=f"Fit of {model.name}",
        steps=(Step(text, table=table), *(Step(f"Warning: {warning}") for warning in warnings)),
        assumptions=(Assumption("the innovations are Gaussian and independent of each other"),),
        checks=(Check("no nearby point has a clearly higher likelihood", optimum.converged),),
        model=model,
        parameters=parameters,
        noise=noise,
        sensor_sd=sensor_sd,
        log_likelihood=optimum.log_likelihood,
        converged=optimum.converged,
        warnings=tuple(warnings),
        _needs_base=bool(data.model_settings),
        _filter=used,
    )


def _estimator_changes(used: Mapping[str, Any], stated: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return what makes an estimate use the filter that was fitted, with its options."""
    is_default = used.keys() == {"method"} and used["method"] == "ekf"
    return {} if is_default or stated.get("method", used["method"]) != used["method"] else used


def _row(entry: Fitted) -> tuple[Any, ...]:
    numbers = (entry.start, entry.value, entry.low, entry.high)
    if entry.shape == 1:
        return (entry.label, *numbers)
    if sp.count_ops(entry.shape) <= 1:
        return ((entry.label, ", times ", entry.shape), *numbers)
    return (f"{entry.label}, as a factor", *(x / abs(entry.start) for x in numbers))


def _level(entry: Fitted, stated: object) -> float | dict[str, float]:
    """Return a level in the form that it has in the plant file, or else in the model."""
    if entry.shape == 1:
        return _rounded(entry.value)
    parts = stated if isinstance(stated, Mapping) else {"factor": 1}
    return {part: _rounded(x * entry.value / abs(entry.start)) for part, x in parts.items()}


def _names(listed: str | Sequence[str]) -> Sequence[str]:
    return [listed] if isinstance(listed, str) else listed


def _rounded(number: float) -> float:
    return float(f"{number:.8g}")
