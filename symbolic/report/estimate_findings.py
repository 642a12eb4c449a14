"""What an engineer needs to know about an estimate, in plain words and short tables."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ..analysis.derivation import Table
from ..errors import counted, listing
from ..estimators.estimate import Estimate
from ..estimators.registry import option_names
from ..studies.scores import (
    FEWEST_SAMPLES,
    ReferenceScore,
    Scores,
    SensorScore,
    innovations,
    set_aside,
)
from .contents import without_empty_columns
from .document import Notice, Tone
from .series import band, declaration
from .text import number_text

_MANY_REJECTED = 0.05
# Of forecasts, and of references, whose own error is not in the band.
_LOW_COVERAGE, _POOR_COVERAGE = 0.88, 0.8
_OUTLIERS_LISTED = 200
# A sample is wild at this many times its sd and the median error, and always at the second.
_WILD, _ABSURD = 10, 1000
_RETUNE = " The command symobs fit sets the noise levels from the records."
_WHITENESS = {True: "{}, white", False: "{}, not white", None: ""}
# Sentences about single sensors or references, before the tables take over.
_MOST_SENTENCES = 4


def last_row(estimate: Estimate) -> int | None:
    """Return the last row that has an estimate."""
    known = np.zeros(len(estimate.time), dtype=bool)
    for values in estimate.values.values():
        known |= np.isfinite(values)
    return int(np.flatnonzero(known)[-1]) if known.any() else None


def present_values(
    estimate: Estimate, names: Sequence[str], row: int, verdict: Callable[[str], str] = lambda _: ""
) -> Table:
    rows = []
    for name in names:
        meaning, unit = declaration(estimate.model, name).description, _unit(estimate, name).strip()
        rows.append((name, meaning, *_with_band(estimate, name, row), unit, verdict(name)))
    header = ("quantity", "meaning", "estimate", "95 % band", "unit", "from these sensors")
    return without_empty_columns(Table(header, tuple(rows)))


def _with_band(estimate: Estimate, name: str, row: int) -> tuple[str, str]:
    """Return a value and its band, to the second digit of the standard deviation."""
    value = estimate[name][row]
    sd = estimate.sd[name][row] if name in estimate.sd else math.nan
    if not 1e-9 * abs(value) < sd < math.inf:
        return number_text(value), ""
    decimals = 1 - math.floor(math.log10(sd))
    middle, low, high = (
        f"{x:z.{decimals}f}".replace("-", "−") if 0 <= decimals <= 6 else number_text(float(x))
        for x in (value, *band(estimate.model, name, value, sd))
    )
    return middle, f"{low} to {high}"


def alarms(estimate: Estimate) -> Iterator[Notice]:
    """Yield what must be read before any number."""
    if estimate.diverged_at is not None:
        yield Notice(
            f"There are no estimates from {estimate.data.label(estimate.diverged_at)} on, and "
            f"those just before are suspect. {estimate.failure or ''}",
            "bad",
            "The estimator diverged",
        )
    if estimate.data.simulated:
        yield Notice(
            "These records come from a simulation. They show how the method behaves, and say "
            "nothing about a real plant.",
            "note",
            "Simulated data",
        )
    for warning in estimate.warnings:
        yield Notice(warning, "warning", "Warning")


def judgement(estimate: Estimate, scores: Scores) -> Iterator[Notice]:
    """Yield whether to trust the estimates, by the sensors' forecasts and then the references."""
    faults = [f for name, s in scores.sensors.items() for f in _sensor_faults(estimate, name, s)]
    tested = [name for name, s in scores.sensors.items() if s.bands is not None]
    if wild := [text for name in scores.sensors for text in _wild(estimate, name, scores.since)]:
        has_gate = "gate" in option_names(estimate.method)
        remedy = ", or the option gate = 5 sets them aside" * has_gate
        remedy = f" If these are faults, a range in the plant file leaves them out{remedy}."
        yield Notice(_few(wild) + remedy, "warning", "Outliers were used")
    if faults:
        yield Notice(_few(faults) + _RETUNE, "warning", "Use with care")
    elif tested and not wild and estimate.diverged_at is None:
        yield Notice(
            f"The forecast errors of {listing(tested)} have the size that the bands promise, and "
            "show no pattern. That supports the estimates, but only references can prove them.",
            "good",
            "The checks pass",
        )
    if not estimate.sd:
        yield Notice(
            "This method gives no error bands, so only references can tell its accuracy.",
            "note",
            "No bands",
        )
    elif not tested:
        yield Notice(
            f"Testing the bands takes {FEWEST_SAMPLES} forecast samples of one sensor.",
            "warning",
            "The bands are untested",
        )
    if scores.sensors:
        yield _forecast_skill(estimate, scores)
    yield _validation(estimate, scores.references)


def _wild(estimate: Estimate, name: str, since: float) -> Iterator[str]:
    if name not in estimate.predicted_sd:
        return
    errors = np.abs(innovations(estimate, name))
    rows = np.flatnonzero(
        np.isfinite(errors) & ~set_aside(estimate, name) & (estimate.time >= since)
    )
    # The first forecast rests on the start alone.
    rows = rows[1:]
    usual = max(1, np.median(errors[rows])) if len(rows) >= FEWEST_SAMPLES else math.inf
    if count := int((errors[rows] > min(_WILD * usual, _ABSURD)).sum()):
        worst = rows[errors[rows].argmax()]
        yield (
            f"{counted(count, 'sample')} of {name} lay far from the forecast, by as much as "
            f"{number_text(errors[worst], 2)} sd at {estimate.data.label(estimate.time[worst])}."
        )


def _sensor_faults(estimate: Estimate, name: str, score: SensorScore) -> Iterator[str]:
    if score.bands == "too narrow":
        yield (
            f"The forecast errors of {name} are {number_text(score.size, 2)} times what the noise "
            "levels allow, so the bands are too narrow."
        )
    if score.bands == "too wide":
        yield (
            f"The forecast errors of {name} are only {number_text(score.size, 2)} of what the "
            "noise levels allow, so its forecast bands are wider than they need be."
        )
    if score.bands == "consistent" and score.samples >= 100 and score.coverage < _LOW_COVERAGE:
        yield f"The 95 % forecast bands of {name} hold only {_percent(score.coverage)}."
    if score.white is False:
        yield (
            f"The forecast errors of {name} follow a pattern (autocorrelation "
            f"{number_text(score.autocorrelation, 2)}), so the model or its noise levels "
            "miss something."
        )
    if score.rejected > _MANY_REJECTED * score.samples:
        yield f"The gate set aside {score.rejected} samples of {name}, too many to be outliers."


def _forecast_skill(estimate: Estimate, scores: Scores) -> Notice:
    sentences, losses = [], 0
    for name, score in sorted(scores.sensors.items(), key=lambda pair: _wins(pair[1])):
        losses += not _wins(score)
        sentences.append(
            f"The one-step forecast of {name} is off by {number_text(score.rmse, 3)}"
            f"{_unit(estimate, name)} (RMSE), {'better' if _wins(score) else 'no better'} than "
            f"“same as last time” at {number_text(score.last_value_rmse, 3)}."
        )
    return Notice(_few(sentences), "warning" if losses else "good", "Forecasts")


def _wins(score: SensorScore) -> bool:
    return score.rmse < score.last_value_rmse


def _validation(estimate: Estimate, references: Mapping[str, ReferenceScore]) -> Notice:
    if not references:
        text = "No held-back reference could be scored, so nothing independent confirms this."
        return Notice(text, "note", "Not validated")
    enough = {name: s for name, s in references.items() if s.samples >= FEWEST_SAMPLES}
    uncovered = [name for name, score in enough.items() if score.coverage < _POOR_COVERAGE]
    losers = [name for name, score in references.items() if score.loses_to]
    misses = f" The bands of {listing(uncovered)} miss more than a fifth of the values."
    if estimate.data.simulated:
        title, text = "Against the simulated truth", _against_truth(references, losers)
    else:
        ranked = sorted(references, key=lambda name: name not in losers)
        sentences = [_against_references(estimate, name, references[name]) for name in ranked]
        title, text = "Against held-back references", _few(sentences)
    proven = len(enough) == len(references) and any(s.mean_rmse > 0 for s in enough.values())
    tone: Tone = "warning" if losers or uncovered else "good" if proven else "note"
    return Notice(text + (misses if uncovered else ""), tone, title)


def _against_truth(references: Mapping[str, ReferenceScore], losers: Sequence[str]) -> str:
    sentences = []
    if covered := [s.coverage for s in references.values() if not math.isnan(s.coverage)]:
        share = _percent(sum(covered) / len(covered))
        sentences.append(f"The 95 % bands hold {share} of the true values.")
    if winners := [n for n, s in references.items() if s.mean_rmse > 0 and n not in losers]:
        sentences.append(f"For {listing(winners)}, the estimate beats the best constant.")
    if losers:
        sentences.append(f"For {listing(losers)}, the mean of the truth would have done as well.")
    return " ".join(sentences) or "The table under Checks gives the errors."


def _against_references(estimate: Estimate, name: str, score: ReferenceScore) -> str:
    errors = {"mean": score.mean_rmse, "last value": score.last_value_rmse}
    baselines = [
        f"their {baseline} ({number_text(error, 3)})"
        for baseline, error in errors.items()
        if error > 0 and (baseline in score.loses_to or not score.loses_to)
    ]
    opening = (
        f"On {counted(score.samples, 'value')}, the estimate of {name} is off by "
        f"{number_text(score.rmse, 3)}{_unit(estimate, name)} (RMSE)"
    )
    if score.loses_to:
        lost = listing(baselines, "or")
        return f"{opening}. That is no better than {lost}, so keep measuring it."
    return f"{opening}, better than {listing(baselines)}." if baselines else f"{opening}."


def sensor_table(estimate: Estimate, scores: Scores) -> Table:
    rows = tuple(
        (
            name,
            score.samples,
            _unit(estimate, name).strip(),
            *map(_figure, (score.rmse, score.last_value_rmse)),
            _percent(score.coverage),
            f"{number_text(score.size, 2)}, bands {score.bands}" if score.bands else "",
            _WHITENESS[score.white].format(number_text(score.autocorrelation, 2)),
        )
        for name, score in scores.sensors.items()
    )
    header = (
        "sensor",
        "samples",
        "unit",
        "forecast RMSE",
        "same as last time",
        "in the 95 % band",
        "innovation size",
        "correlation",
    )
    return without_empty_columns(Table(header, rows))


def reference_table(estimate: Estimate, scores: Scores) -> Table:
    rows = tuple(
        (
            name,
            score.samples,
            _unit(estimate, name).strip(),
            *map(
                _figure,
                (score.rmse, score.mean_rmse, score.last_value_rmse, score.bias, score.correlation),
            ),
            _percent(score.coverage),
        )
        for name, score in scores.references.items()
    )
    header = (
        "quantity",
        "values",
        "unit",
        "RMSE",
        "their mean",
        "last value",
        "bias",
        "correlation",
        "in the 95 % band",
    )
    return without_empty_columns(Table(header, rows))


def outlier_table(estimate: Estimate) -> Table | None:
    data = estimate.data
    rejected = {name: np.flatnonzero(set_aside(estimate, name)) for name in data.outputs}
    latest = sorted(
        (row, name) for name, rows in rejected.items() for row in rows[-_OUTLIERS_LISTED:]
    )
    if not latest:
        return None
    rows = tuple(
        (
            data.label(data.time[row]),
            name,
            data.outputs[name][row],
            estimate.predicted[name][row] if name in estimate.predicted else "",
            _unit(estimate, name).strip(),
        )
        for row, name in latest[-_OUTLIERS_LISTED:]
    )
    total = sum(map(len, rejected.values()))
    caption = f"The gate set aside {counted(total, 'sample')}."
    caption += f" These are the last {len(rows)}." if total > len(rows) else ""
    return without_empty_columns(
        Table(("when", "sensor", "measured", "forecast", "unit"), rows, caption)
    )


def _few(sentences: Sequence[str]) -> str:
    rest = " The tables under Checks give the rest." if len(sentences) > _MOST_SENTENCES else ""
    return " ".join(sentences[:_MOST_SENTENCES]) + rest


def _unit(estimate: Estimate, name: str) -> str:
    unit = declaration(estimate.model, name).unit
    return "" if unit in (None, "", "1") else f" {unit}"


def _figure(value: float) -> str:
    return "" if math.isnan(value) else number_text(value, 3)


def _percent(share: float) -> str:
    return "" if math.isnan(share) else f"{100 * share:.0f} %"
