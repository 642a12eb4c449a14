"""Monte Carlo studies: many simulated plants, and what each method makes of their records."""

import time as clock
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..arrays import Array
from ..errors import ComputationError, InputError, did_you_mean, listing
from ..estimators.options import choice, whole_number
from ..model.model import Model, Name, names_in
from ..simulation.simulate import simulate
from ..simulation.trajectory import Trajectory, checked_seed
from ..structure.build import system_of
from .contenders import KEPT_SERIES, Contender, Methods, Outcome, contenders_of
from .draws import Draws, Vary, true_series
from .executors import Scheduler, run_tasks
from .study import Runs, Study

# A batch fills the widest vector lanes. Its size depends on the number of runs alone.
_LANES, _LARGEST_BATCH, _BATCHES = 8, 64, 16


@dataclass(frozen=True)
class _Plan:
    draws: Draws
    time: Array
    names: list[str]
    contenders: dict[str, Contender]


@dataclass(frozen=True)
class _Batch:
    truths: list[dict[str, Array]]
    outcomes: dict[str, list[Outcome]]
    seconds_per_step: dict[str, float]


def monte_carlo(
    model: Model,
    methods: Methods = "ekf",
    *,
    runs: int = 100,
    seed: int = 0,
    truth: Model | None = None,
    until: float | None = None,
    step: float | None = None,
    of: Name | Iterable[Name] | None = None,
    random_start: str = "plant",
    process_noise: bool = True,
    first_sample: bool = True,
    parameter_error: Mapping[Name, float] | None = None,
    vary: Vary | None = None,
    workers: int | None = None,
    scheduler: Scheduler = None,
    progress: bool = True,
) -> Study:
    """Simulate a plant many times, and score methods on its records.

    The plant is ``truth``, or else ``model``. ``methods`` lists names, or maps labels to options,
    among which "method" and "model" say what to run. ``of`` names the quantities to score: by
    default the states, unknown inputs and unknown parameters.

    ``random_start`` says whose start is drawn from the declared sd: the "plant", the "estimator" or
    "neither". ``parameter_error`` gives relative sd by which the estimator's values are wrong.
    ``vary(run, random)`` returns further changes to its model, as ``values``, ``sd``, ``noise`` and
    ``sensor_sd`` of ``Model.variant``. Without ``first_sample``, sampling starts after one step.
    """
    contenders = contenders_of(model, methods)
    whole_number(runs, "The number of runs", 1)
    if not isinstance(truth, Model | None) or not (vary is None or callable(vary)):
        raise InputError("truth must be a model, and vary a function of (run, random).")
    draws = Draws(
        model if truth is None else truth,
        checked_seed(seed),
        choice(random_start, "random_start", ("plant", "estimator", "neither")),
        process_noise,
        first_sample,
        _parameter_errors(parameter_error or {}, contenders.values()),
        vary,
    )
    nominal = simulate(draws.truth, until, step=step)
    for label, contender in contenders.items():
        _check_fit(label, contender, nominal)
    plan = _Plan(draws, nominal.time, _scored(model, nominal, of), contenders)
    size = min(_LANES * -(-runs // (_LANES * _BATCHES)), _LARGEST_BATCH)
    tasks = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
    title = "Monte Carlo" if progress else None
    batches = run_tasks(
        _run_batch, plan, tasks, workers=workers, scheduler=scheduler, progress=title
    )
    true = _stacked([run for batch in batches for run in batch.truths], len(plan.time), plan.names)
    results = {label: _collected(label, batches, true) for label in contenders}
    return Study(time=plan.time, truth=true, methods=results)


def _parameter_errors(
    given: Mapping[Name, float], contenders: Iterable[Contender]
) -> dict[str, float]:
    declared = {n: q for each in contenders for n, q in each.model._contents.quantities.items()}
    if not isinstance(given, Mapping):
        raise InputError("parameter_error maps names to relative errors, as in {'k': 0.1}.")
    errors = {str(name): relative for name, relative in given.items()}
    for name, relative in errors.items():
        value = declared[name].value if name in declared else None
        if value is None:
            raise InputError(
                f"parameter_error names {name}, for which the model has no value."
                + did_you_mean(name, declared.keys() - {name})
            )
        if declared[name].role == "input" and not value.is_number:
            raise InputError(
                f"The input {name} is a signal. Scale it by a parameter, and name that."
            )
        if not isinstance(relative, Real) or not 0 <= float(relative) < np.inf:
            raise InputError(f"The relative error of {name} must be 0 or more, not {relative!r}.")
    return errors


def _check_fit(label: str, contender: Contender, nominal: Trajectory) -> None:
    """Raise here, and not in some worker, if a method cannot run on this plant's records."""
    system, plant = contender.built({}, 0).system, system_of(nominal.model)
    sensors = [output.name for output in plant.outputs]
    if not any(output.name in sensors for output in system.outputs):
        raise InputError(
            f"{label} would have no samples: the plant has {listing(sensors) or 'no outputs'}, and "
            f"the estimator's model {listing(o.name for o in system.outputs) or 'no outputs'}."
        )
    if system.time_unit != plant.time_unit:
        raise InputError(
            f"The plant counts time in {plant.time_unit}, but the model of {label} in "
            f"{system.time_unit}. Give both one unit."
        )


def _scored(model: Model, nominal: Trajectory, of: Name | Iterable[Name] | None) -> list[str]:
    if of is None:
        states = (state.name for state in system_of(model).augmented.states)
        names = [name for name in states if name in model and name in nominal.model]
    else:
        names = list(dict.fromkeys(names_in(of)))
    if not names:
        raise InputError("There is nothing to score. Name quantities of the plant with of=.")
    for name in names:
        true_series(nominal, name)
    return names


def _run_batch(plan: _Plan, runs: range) -> _Batch:
    draws, paths = plan.draws, dict[int, Trajectory]()
    unsimulated: dict[int, Outcome] = {}
    for run in runs:
        try:
            reused = paths and draws.plant_is_fixed
            paths[run] = next(iter(paths.values())) if reused else draws.path(run, plan.time)
        except ComputationError as error:
            unsimulated[run] = f"The plant could not be simulated. {error}"
    records = [draws.records(run, path) for run, path in paths.items()]
    seeds = [draws.method_seed(run) for run in paths]
    outcomes, seconds = {}, {}
    for label, contender in plan.contenders.items():
        changes = [draws.changes(run, contender.model) for run in paths]
        began = clock.process_time()
        found = contender.run(records, changes, seeds) if paths else []
        seconds[label] = (clock.process_time() - began) / (max(len(paths), 1) * len(plan.time))
        by_run = unsimulated | {
            run: _trimmed(x, plan.names) for run, x in zip(paths, found, strict=True)
        }
        outcomes[label] = [by_run[run] for run in runs]
    truths = [
        {n: true_series(paths[run], n) for n in plan.names} if run in paths else {} for run in runs
    ]
    return _Batch(truths, outcomes, seconds)


def _trimmed(outcome: Outcome, names: list[str]) -> Outcome:
    """Keep the scored quantities. An observer may start late, but may not end without a value."""
    if isinstance(outcome, str):
        return outcome
    values, sd = ({n: outcome[k][n] for n in names if n in outcome[k]} for k in ("values", "sd"))
    if broken := [
        n for n, x in values.items() if np.isinf(x).any() or np.isnan(x[len(x) // 2 :]).all()
    ]:
        return f"The estimate of {listing(broken)} is not finite."
    return {"values": values, "sd": sd, "diagnostics": outcome["diagnostics"]}


def _stacked(
    runs: list[dict[str, Array]], length: int, names: Iterable[str] = ()
) -> dict[str, Array]:
    blank = np.full(length, np.nan)
    keys = dict.fromkeys([*names, *(name for run in runs for name in run)])
    return {name: np.array([run.get(name, blank) for run in runs]) for name in keys}


def _collected(label: str, batches: list[_Batch], truth: dict[str, Array]) -> Runs:
    outcomes = [outcome for batch in batches for outcome in batch.outcomes[label]]
    length = next(iter(truth.values())).shape[1]
    values, sd, diagnostics = (
        _stacked([{} if isinstance(x, str) else x[kind] for x in outcomes], length)
        for kind in KEPT_SERIES
    )
    return Runs(
        values=values,
        sd=sd,
        diagnostics=diagnostics,
        failures={run: x for run, x in enumerate(outcomes) if isinstance(x, str)},
        # The median leaves out the batches that also had to generate code.
        seconds_per_step=float(np.median([batch.seconds_per_step[label] for batch in batches])),
        _truth=truth,
    )
