"""Practical observability: how well the real sensors pin each quantity down along a scenario.

The covariance is that of the Kalman filter linearised along the noise-free run. It is computed
twice, with the sensors' noise and sampling, and with no samples, to show what the sensors add.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.derivation import Assumption, Derivation, Step, Table
from ..analysis.observers.model import Names, notation_of
from ..arrays import Array
from ..data.measurements import Measurements
from ..errors import ComputationError, InputError, listing
from ..estimators.driver import estimator
from ..estimators.kalman.ekf import ExtendedKalman
from ..model.calculus import t
from ..model.model import Model
from ..simulation.simulate import simulate
from ..structure.build import system_of

if TYPE_CHECKING:
    import pandas as pd

# The largest relative error that still earns each word.
_GRADES = {"well": 0.1, "roughly": 0.3}
# The share of the sd without sensors above which they count as adding little.
_LITTLE_GAIN = 0.8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PracticalObservability(Derivation):
    """Each quantity's run, and the sd of its estimate with and without the sensors."""

    time: Array
    values: Mapping[str, Array]
    sd: Mapping[str, Array]
    sd_without_sensors: Mapping[str, Array]
    # Over the second half of the run: the RMS of sd over that of the value, and a word for it.
    relative_error: Mapping[str, float]
    verdicts: Mapping[str, str]

    def to_frame(self) -> "pd.DataFrame":
        """Return ``time``, then ``NAME``, ``NAME_sd`` and ``NAME_sd_without_sensors``."""
        import pandas as pd

        kinds = {"": self.values, "_sd": self.sd, "_sd_without_sensors": self.sd_without_sensors}
        columns = {name + end: kind[name] for name in self.values for end, kind in kinds.items()}
        return pd.DataFrame({"time": self.time} | columns)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``symobs practical-observability --json`` prints."""
        return {
            name: {
                "verdict": self.verdicts[name],
                "relative_error": error if np.isfinite(error) else None,
                "sd": _late(self.sd[name]),
                "sd_without_sensors": _late(self.sd_without_sensors[name]),
            }
            for name, error in self.relative_error.items()
        }


def practical_observability(
    model: Model, *, until: float | None = None, step: float | None = None
) -> PracticalObservability:
    """Predict the error of the best linear estimate of each quantity along the model's scenario.

    It uses the model's noise levels, the sd of its starts, and each sensor's sampling period.
    """
    system = system_of(model)
    if not system.outputs:
        raise InputError("The model has no sensor. Declare one with model.output().")
    # This names whatever noise level is missing, in the user's own names.
    ExtendedKalman(model)
    run = simulate(model, until, step=step)
    samples = run.sample(noise=False).outputs
    blanks = {name: np.full(len(run.time), np.nan) for name in samples}
    centred = _centred(model)
    sensed, blind = (_sd(centred, run.time, outputs) for outputs in (samples, blanks))
    unknowns = (*system.variables, *system.unknown_inputs, *system.unknown_parameters)
    names = [symbol.name for symbol in unknowns if blind[symbol.name].any()]
    sizes = {name: _late(run[name]) for name in names}
    errors = {n: _late(sensed[n]) / size if size else np.inf for n, size in sizes.items()}
    result = PracticalObservability(
        title=f"Practical observability of {system.name}",
        assumptions=(
            Assumption(
                "The model, its known parameters and its noise levels are right. Each unknown "
                "input strays from its declared course as a random walk."
            ),
            Assumption(
                "The errors are small enough to be linear. A large sd only says that the quantity "
                "is poorly known."
            ),
        ),
        notation=notation_of(system),
        time=run.time,
        values={name: run[name] for name in names},
        sd={name: sensed[name] for name in names},
        sd_without_sensors={name: blind[name] for name in names},
        relative_error=errors,
        verdicts={name: _grade(error) for name, error in errors.items()},
    )
    return replace(result, steps=_steps(result, model))


def _centred(model: Model) -> Model:
    """Write each unknown input as its own signal plus a random walk from zero.

    A filter that is fed noise-free samples then stays exactly on the simulated run.
    """
    system, centred = system_of(model), model.variant()
    contents, fresh = centred._contents, Names(system).primed
    for signal in system.unknown_inputs:
        declared = contents.quantities[signal.name]
        if declared.value is None or t not in declared.value.free_symbols:
            continue
        offset = centred.unknown_input(fresh(f"offset of {signal}").name, 0, sd=declared.sd)
        contents.store(replace(declared, role="variable", value=None, sd=None))
        contents.noise = [
            replace(n, target=offset) if n.target == signal else n for n in contents.noise
        ]
        centred.equation(signal, declared.value + offset)
    contents.checked = frozenset(contents.equations)
    return centred


def _sd(model: Model, time: Array, outputs: Mapping[str, Array]) -> Mapping[str, Array]:
    data = Measurements(time, outputs=outputs, simulated=True, time_unit=model.time_unit)
    estimate = estimator(model, "ekf").run(data)
    if estimate.diverged_at is not None:
        raise ComputationError(
            f"The covariance cannot be followed beyond t = {estimate.diverged_at:g}: "
            f"{estimate.failure} Choose a shorter run with until."
        )
    return estimate.sd


def _late(series: Array) -> float:
    """Return the RMS over the second half of the run, when the start is mostly forgotten."""
    return float(np.sqrt(np.mean(series[len(series) // 2 :] ** 2)))


def _grade(error: float) -> str:
    return next((word for word, most in _GRADES.items() if error <= most), "poorly")


def _steps(result: PracticalObservability, model: Model) -> tuple[Step, ...]:
    system = system_of(model)
    groups = {
        f"to within {_GRADES['well']:.0%}": "well",
        f"to within {_GRADES['roughly']:.0%}": "roughly",
        "only poorly": "poorly",
    }
    members = {
        how: [n for n, v in result.verdicts.items() if v == word] for how, word in groups.items()
    }
    clauses = "; ".join(f"{listing(names)} {how}" for how, names in members.items() if names)
    blind = result.sd_without_sensors
    idle = [name for name, sd in result.sd.items() if _late(sd) > _LITTLE_GAIN * _late(blind[name])]
    rows = tuple(
        (
            system.quantities[name].symbol,
            result.verdicts[name],
            f"{100 * error:.3g}%",
            _late(result.sd[name]),
            _late(result.sd_without_sensors[name]),
            system.quantities[name].unit or "",
        )
        for name, error in result.relative_error.items()
    )
    return (
        Step(
            f"With the sensors' noise and sampling, a filter knows {clauses or 'everything'}."
            + (
                f" The sensors add little to what the model says of {listing(idle)}."
                if idle
                else ""
            ),
            table=Table(
                ("Quantity", "Known", "Relative sd", "sd", "sd without sensors", "Unit"),
                rows,
                "RMS over the second half of the simulated scenario. Where the two sd are alike, "
                "the knowledge comes from the model and not from the sensors.",
            ),
        ),
    )
