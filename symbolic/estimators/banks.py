"""Banks of filters, over variants of a model and over kinds of filter."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..errors import InputError, listing
from ..model.calculus import t
from ..model.model import Model
from ..simulation.schedule import with_times
from ..simulation.switching import jump_times
from ..simulation.trajectory import checked_seed
from ..structure.build import system_of
from ..structure.system import System
from .bank_members import Filter, KalmanMember, Member, ParticleMember, interact, own_columns
from .binding import fingerprint
from .kalman.base import LIKELIHOOD, KalmanFilter, number_option
from .method import Failure, Method, Rows, State, Track, When
from .options import choice
from .registry import build_method

Filters = str | Iterable[str] | Mapping[str, Mapping[str, Any]] | None

_KINDS = ("ekf", "ukf", "pf")
_MOST_STATES_FOR_PARTICLES = 10
_RESTARTED = "restarted filters"
# No weight is ever quite zero, so that a filter can always come back.
_LEAST_WEIGHT = 1e-200


class Bank(Method):
    """One filter for each variant and kind. The estimate is their weighted mixture."""

    def __init__(
        self,
        model: Model,
        variants: Model | Iterable[Model],
        filters: Filters,
        gate: float | None,
        seed: int,
    ) -> None:
        super().__init__(model)
        models = _distinct(model, variants)
        self._sensors = [output.name for output in self.system.outputs]
        self._by_default = filters is None and len(models) == 1
        small = len(self.system.augmented.states) <= _MOST_STATES_FOR_PARTICLES
        kinds = _kinds(_KINDS[: 3 if small else 2] if self._by_default else filters or "ekf")
        if len(models) * len(kinds) < 2:
            raise InputError(
                "A bank needs two filters or more. Give variants that differ from the model, or "
                f"several of the filters {listing(_KINDS)}."
            )
        self.title = f"{self.title} of {listing(kinds)}"
        if len(models) > 1:
            self.title += f" over {listing(models)}"
        self._labels = [(name, kind) for name in models for kind in kinds]
        seeds = np.random.SeedSequence(checked_seed(seed)).generate_state(len(self._labels))
        self._filters = [
            self._filter(name, models[name], kind, {"gate": gate, "seed": int(own)} | kinds[kind])
            for (name, kind), own in zip(self._labels, seeds, strict=True)
        ]
        variables = (v.name for f in self._filters for v in f.system.augmented.variables)
        self._names = list(dict.fromkeys([*variables, *self._sensors]))
        # Where the forecasts start in a member's results.
        self._forecasts = 2 * len(self._names)

    def _filter(self, name: str, model: Model, kind: str, options: dict[str, Any]) -> Filter:
        sensors = [output.name for output in system_of(model).outputs]
        if set(sensors) != set(self._sensors) or model.time_unit != self.model.time_unit:
            raise InputError(
                f"The variant {name} must have the model's outputs ({listing(self._sensors)}) and "
                "its unit of time, so that both are judged by the same samples."
            )
        method = build_method(model, kind, **options)
        assert isinstance(method, Filter)
        return method

    @abstractmethod
    def _prior(self, members: list[Member], weights: Array, mixes: NDArray[np.bool_]) -> Array:
        """Prepare the members for a row, and return their weights before its samples."""

    @abstractmethod
    def _posterior(self, prior: Array, evidence: Array) -> Array:
        """Return the weights after samples, given each member's log evidence."""

    def _evidence(self, members: list[Member], row: int, samples: Array) -> tuple[Array, Array]:
        """Step the members, and return their results and their log evidence."""
        results = np.array([member.step(row) for member in members])
        return results, results[..., -1]

    def _member_rows(self, rows: Rows) -> Rows:
        return rows

    def start(self, first: Rows) -> State:
        states = [f.start(own_columns(first, self.system, f.system)) for f in self._filters]
        return _joined(states, np.full(len(states), 1 / len(states)))

    def advance(self, state: State, rows: Rows) -> tuple[State, Track]:
        return advance_together([self], [state], [rows])[0]

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        found = []
        if self._by_default:
            found.append(
                f"No variants were given, so this is the {self.title} on the one model. To tell "
                "rival models apart, give them as variants."
            )
        if (restarted := track.diagnostics[_RESTARTED] > 0).any():
            found.append(
                f"A filter of the bank failed, first at {when(rows.time[restarted][0])}, and was "
                f"started again from the others. This happened in {restarted.sum()} of the rows."
            )
        return found

    def runs_beside(self, other: "Bank") -> bool:
        """Return whether ``advance_together`` can take both."""
        if self._labels != other._labels or len(self._jumping) + len(other._jumping):
            return False
        pairs = zip(self._filters, other._filters, strict=True)
        return all(getattr(a, "step", None) is getattr(b, "step", None) for a, b in pairs)

    @cached_property
    def _jumping(self) -> list[System]:
        """The variants that may have jumps of their own, which the rows then lack."""
        systems = dict.fromkeys(f.system for f in self._filters if f.system is not self.system)
        return [system.augmented for system in systems if _uses_time(system)]

    def _with_jumps(self, rows: Rows) -> Rows:
        """Add a row wherever the signals of a variant jump."""
        start, end = float(rows.since[0]), float(rows.time[-1])
        jumps = np.concatenate([[], *(jump_times(system, start, end) for system in self._jumping)])
        time = with_times(rows.time, jumps[jumps > start * (1 + 1e-13 * np.sign(start))])
        if len(time) == len(rows):
            return rows
        following = np.searchsorted(rows.time, time)
        own, held = (rows.time[following] == time)[:, None], rows.held_inputs[following]
        inputs = np.where(own, rows.inputs[following], held)
        outputs = np.where(own, rows.outputs[following], np.nan)
        return Rows(np.append(start, time[:-1]), time, held, inputs, outputs)

    def _track(self, results: Array, prior: Array, weights: Array, failed_at: int | None) -> Track:
        """Combine the results of one run. Their axes are the row, the member and the column."""
        names, sensors, first = self._names, self._sensors, self._forecasts
        values, sd = _mixed(weights, *np.split(results[..., :first], 2, axis=2))
        forecast, forecast_sd, rejected = np.split(results[..., first:-1], 3, axis=2)
        predicted, predicted_sd = _mixed(prior, forecast, forecast_sd)
        set_aside = (np.nan_to_num(rejected) * weights[..., None]).sum(axis=1) > 0.5
        diagnostics = {}
        for labels in zip(*self._labels, strict=True):
            for label in dict.fromkeys(labels) if len(set(labels)) > 1 else ():
                chosen = [label == other for other in labels]
                diagnostics[f"weight of {label}"] = weights[:, chosen].sum(axis=1)
        likelihoods = np.fmax(results[..., -1], -np.inf)
        diagnostics[LIKELIHOOD] = np.logaddexp.reduce(np.log(prior) + likelihoods, axis=1)
        diagnostics[_RESTARTED] = np.isnan(results[..., -1]).sum(axis=1).astype(float)
        reason = "Every filter of the bank failed. Run one of them alone to see why."
        return Track(
            values=dict(zip(names, values.T, strict=True)),
            sd=dict(zip(names, sd.T, strict=True)),
            predicted=dict(zip(sensors, predicted.T, strict=True)),
            predicted_sd=dict(zip(sensors, predicted_sd.T, strict=True)),
            rejected=dict(zip(sensors, set_aside.T.astype(float), strict=True)),
            diagnostics=diagnostics,
            failure=None if failed_at is None else Failure(failed_at, reason),
        )


class InteractingBank(Bank):
    """The interacting multiple model filter.

    Between two samples the plant leaves its variant with the probability ``switching``, so each
    filter starts the interval from a mixture of all.
    """

    title = "interacting bank"

    def __init__(
        self,
        model: Model,
        *,
        variants: Model | Iterable[Model] = (),
        filters: Filters = None,
        switching: float = 1e-3,
        gate: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(model, variants, filters, gate, seed)
        count, leaving = len(self._filters), number_option("switching", switching, 0, 1)
        self._stay = np.eye(count)[..., None]
        self._transition = self._stay * (1 - leaving) + (1 - self._stay) * leaving / (count - 1)

    def _prior(self, members: list[Member], weights: Array, mixes: NDArray[np.bool_]) -> Array:
        if not mixes.any():
            return weights
        flows = np.where(mixes, self._transition, self._stay) * weights[:, None]
        interact(members, flows)
        return np.asarray(flows.sum(axis=0))

    def _posterior(self, prior: Array, evidence: Array) -> Array:
        return _softmax(np.log(prior) + evidence)


class AdaptiveBank(Bank):
    """The multiple model adaptive estimator: independent filters, weighted by a ``rule``.

    - "residual" is (9) of Aguiar and Hadj-Abdelkader (2021). It judges the last sample alone, by
      the variance of the forecast without the sensor's noise.
    - "likelihood" judges the last sample alone, by its whole variance.
    - "bayes" judges all samples so far, and lets no weight fall far below ``floor``.
    """

    title = "adaptive bank"

    def __init__(
        self,
        model: Model,
        *,
        variants: Model | Iterable[Model] = (),
        filters: Filters = None,
        rule: str = "residual",
        floor: float = 1e-3,
        gate: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(model, variants, filters, gate, seed)
        self._rule = choice(rule, "The option rule", ("residual", "likelihood", "bayes"))
        self._floor = number_option("floor", floor, 0, 1 / len(self._filters))

    def _prior(self, members: list[Member], weights: Array, mixes: NDArray[np.bool_]) -> Array:
        return weights

    def _posterior(self, prior: Array, evidence: Array) -> Array:
        if self._rule != "bayes":
            return _softmax(evidence)
        weights = np.maximum(_softmax(np.log(prior) + evidence), self._floor)
        return np.asarray(weights / weights.sum(axis=0))

    def _member_rows(self, rows: Rows) -> Rows:
        """For the residual rule, stop before each sample to read the forecast's own variance."""
        if self._rule != "residual":
            return rows
        since, time, held, inputs, outputs = (x.repeat(2, axis=0) for x in vars(rows).values())
        since[1::2], held[1::2], outputs[::2] = rows.time, rows.inputs, np.nan
        return Rows(since, time, held, inputs, outputs)

    def _evidence(self, members: list[Member], row: int, samples: Array) -> tuple[Array, Array]:
        if self._rule != "residual":
            return super()._evidence(members, row, samples)
        before, _ = super()._evidence(members, 2 * row, samples)
        results, _ = super()._evidence(members, 2 * row + 1, samples)
        results[np.isnan(before[..., -1])] = np.nan
        places = np.array([self._names.index(name) for name in self._sensors], int)
        expected, sd = before[..., places], before[..., places + len(self._names)]
        rejected = (results[..., -1 - len(places) : -1] > 0).all(axis=0)
        terms = -np.log(sd) - ((samples - expected) / sd) ** 2 / 2
        return results, np.where(np.isnan(samples) | rejected, 0, terms).sum(axis=2)


def advance_together(
    banks: Sequence[Bank], states: Sequence[State], rows: Sequence[Rows]
) -> list[tuple[State, Track]]:
    """Advance banks that differ only in their numbers and seeds, over the same times."""
    bank = banks[0]
    filled = [bank._with_jumps(own) if len(own) else own for own in rows]
    members = [_member(index, banks, states, filled) for index in range(len(bank._filters))]
    samples = np.stack([own.outputs for own in filled], axis=1)
    measured = (~np.isnan(samples)).sum(axis=2) > 0
    mixes = measured & (filled[0].time > filled[0].since)[:, None]
    weights = np.array([state["weights"] for state in states]).T
    shape = (len(samples), *weights.shape)
    results = np.full((*shape, bank._forecasts + 3 * len(bank._sensors) + 1), np.nan)
    priors, posteriors = np.full(shape, np.nan), np.full(shape, np.nan)
    with np.errstate(all="ignore"):
        for row in range(len(samples)):
            priors[row] = prior = bank._prior(members, weights, mixes[row])
            results[row], evidence = bank._evidence(members, row, samples[row])
            weights = bank._posterior(prior, np.fmax(evidence, -np.inf))
            weights = np.where(measured[row] & np.isfinite(weights), weights, prior)
            if (failed := np.isnan(results[row, ..., -1])).any():
                weights = _restart(members, weights, failed)
            posteriors[row] = weights = np.maximum(weights, _LEAST_WEIGHT)
            if failed.all():
                break
        kept = np.isin(filled[0].time, rows[0].time)
        lost = np.logical_or.accumulate(np.isnan(results[..., -1]).all(axis=1))[kept]
        results, priors, posteriors = results[kept], priors[kept], posteriors[kept]
        ends = zip(*(member.states() for member in members), strict=True)
        return [
            (
                _joined(end, weights[:, run]),
                bank._track(
                    results[:, :, run],
                    priors[..., run],
                    posteriors[..., run],
                    int(lost[:, run].argmax()) if lost[:, run].any() else None,
                ),
            )
            for run, end in enumerate(ends)
        ]


def _member(
    index: int, banks: Sequence[Bank], states: Sequence[State], rows: Sequence[Rows]
) -> Member:
    bank, prefix = banks[0], f"{index} "
    filters: list[Any] = [each._filters[index] for each in banks]
    kind = KalmanMember if isinstance(filters[0], KalmanFilter) else ParticleMember
    return kind(
        filters,
        [{k.removeprefix(prefix): x for k, x in s.items() if k.startswith(prefix)} for s in states],
        [own_columns(bank._member_rows(own), bank.system, filters[0].system) for own in rows],
        bank._names,
        bank._sensors,
    )


def _uses_time(system: System) -> bool:
    parts = (
        *(quantity.value for quantity in system.quantities.values() if quantity.role == "input"),
        *(equation.residual for equation in system.equations),
        *(noise.gain for noise in system.noise),
    )
    return any(part is not None and part.has(t) for part in parts)


def _joined(states: Sequence[State], weights: Array) -> State:
    parts = {f"{index} {k}": x for index, state in enumerate(states) for k, x in state.items()}
    return parts | {"weights": weights}


def _restart(members: list[Member], weights: Array, failed: NDArray[np.bool_]) -> Array:
    """Give each member that failed the others' estimate, and return the weights without it."""
    sound = np.where(failed & ~failed.all(axis=0), 0, weights + _LEAST_WEIGHT)
    sound /= sound.sum(axis=0)
    interact(members, np.where(failed, sound[:, None], np.eye(len(members))[..., None]))
    return sound


def _softmax(logs: Array) -> Array:
    weights = np.exp(logs - logs.max(axis=0))
    return np.asarray(weights / weights.sum(axis=0))


def _mixed(weights: Array, means: Array, sd: Array) -> tuple[Array, Array]:
    """Return each column's mean and sd over those members that have it."""
    present = ~np.isnan(means)
    shares = weights[..., None] * present
    shares /= shares.sum(axis=1, keepdims=True)
    mean = np.where(present, shares * means, 0 * shares).sum(axis=1)
    squares = np.where(present, sd**2 + (means - mean[:, None]) ** 2, 0)
    return mean, np.sqrt((shares * squares).sum(axis=1))


def _distinct(model: Model, variants: Model | Iterable[Model]) -> dict[str, Model]:
    """Return the model and its variants under distinct names, each of them once."""
    listed = (
        list(variants)
        if isinstance(variants, Iterable) and not isinstance(variants, str)
        else [variants]
    )
    if not all(isinstance(variant, Model) for variant in listed):
        raise InputError(
            "The option variants takes models: variants=[symobs.load(...)] in Python, or "
            "--variant FILE in a command."
        )
    named: dict[str, Model] = {}
    # A variant that repeats the model gives it its name.
    for found in {fingerprint(each): each for each in (model, *listed)}.values():
        names = (found.name, *(f"{found.name} {number}" for number in range(2, len(named) + 3)))
        named[next(name for name in names if name not in named)] = found
    return named


def _kinds(filters: Any) -> dict[str, dict[str, Any]]:
    if isinstance(filters, str):
        filters = [kind.strip() for kind in filters.split(",")]
    if isinstance(filters, list | tuple):
        filters = {str(kind): {} for kind in filters}
    if not isinstance(filters, Mapping) or not all(
        isinstance(x, Mapping) for x in filters.values()
    ):
        raise InputError(
            'The option filters takes kinds, as in ["ekf", "pf"], or their options, as in '
            f'{{"pf": {{"particles": 500}}}}, not {filters!r}.'
        )
    return {choice(k, "A filter of a bank", _KINDS): dict(x) for k, x in filters.items()}
