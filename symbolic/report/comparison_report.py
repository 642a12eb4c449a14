"""The report on a comparison of methods."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..analysis.derivation import Table
from ..errors import counted, listing
from ..estimators.estimate import Estimate
from ..studies.study import Study, mean_of_present
from .contents import notation_of
from .document import Block, Chart, Document, Notice, Section
from .plot import Plot
from .series import constant_value, declaration, empty_plot, main_names
from .text import number_text, with_unit

if TYPE_CHECKING:
    from .comparison import Comparison

_MOST_PLOTS = 24
# Two means differ by chance alone up to about this many standard errors.
_CHANCE = 2.0


def comparison_document(comparison: "Comparison") -> Document:
    model, study = comparison.model, comparison.study
    if study is None:
        data = next(iter(comparison.estimates.values())).data
        subtitle = f"On {counted(len(data), 'simulated row' if data.simulated else 'row')}"
        summary, rest = list(_score_tables(comparison)), _record_sections(comparison)
    else:
        subtitle = f"On {counted(len(study), 'simulated run')} of {len(study.time):,} rows each"
        summary, rest = list(_study_tables(comparison, study)), _study_sections(comparison, study)
    notices = [Notice(note, "warning", "Note") for note in comparison.notes]
    blocks = [Section("Summary", [*summary, *notices]), *rest]
    return Document(f"Methods compared on {model.name}", blocks, subtitle, notation_of(model))


def _percent(share: float) -> str:
    return "–" if np.isnan(share) else f"{100 * share:.1f} %"


def _microseconds(seconds: float) -> str:
    return number_text(1e6 * seconds, 2)


def _study_tables(comparison: "Comparison", study: Study) -> Iterator[Block]:
    bound, methods = comparison.bound, study.methods
    rows: list[tuple[str | float, ...]] = [
        (
            label,
            runs.average_rms(),
            *([runs.average_rms() / bound.average_rms()] if bound and bound.average_rms() else []),
            _percent(runs.coverage()),
            _microseconds(runs.seconds_per_step),
            str(len(runs.failures)),
        )
        for label, runs in methods.items()
    ]
    ratio = ["over the bound"] if len(rows[0]) > 5 else []
    yield from _ranking(study)
    yield Table(
        ("method", "RMS error", *ratio, "95 % bands hold", "µs a step", "failed runs"),
        tuple(rows),
        "The RMS error over the runs, averaged over time. It adds the squared errors of "
        f"{listing(study.truth)}, each in its own unit. The time includes setting up, "
        "which outweighs the steps in a small study.",
    )
    yield Table(
        ("quantity", *methods, *(["bound"] if bound else [])),
        tuple(
            (
                with_unit(name, declaration(comparison.model, name).unit),
                *(
                    each.average_rms(name)
                    for each in (*methods.values(), bound)
                    if each is not None
                ),
            )
            for name in study.truth
        ),
        "The same for each quantity. The bound is the posterior Cramér-Rao bound."
        if bound
        else "The same for each quantity.",
    )


def _ranking(study: Study) -> Iterator[str]:
    """Name the best method, and those that the paired runs cannot tell from it."""
    errors = {label: runs.rmse() for label, runs in study.methods.items()}
    sound = {label: x for label, x in errors.items() if np.isfinite(x).all()}
    if len(errors) < 2 or not sound or len(study) < 5:
        return
    best = min(sound, key=lambda label: sound[label].mean())
    gaps = {label: x - sound[best] for label, x in sound.items() if label != best}
    tied = [k for k, x in gaps.items() if x.mean() <= _CHANCE * x.std(ddof=1) / np.sqrt(len(x))]
    among = "" if len(sound) == len(errors) else " among the methods with a figure for every run"
    chance = f" Its lead over {listing(tied)} is within two standard errors." if tied else ""
    yield f"{best} has the least mean error{among}.{chance}"


def _study_sections(comparison: "Comparison", study: Study) -> list[Block]:
    model, time = comparison.model, study.time
    x_label = with_unit("time", model.time_unit)
    errors, first_run = [], []
    for name in list(study.truth)[:_MOST_PLOTS]:
        example = empty_plot(model, name, x_label)
        error = Plot(x_label, f"RMS error of {example.y_label}", title=example.title, log_y=True)
        for colour, (label, runs) in enumerate(study.methods.items()):
            if name in runs.values:
                error = error.line(time, runs.rms(name), label, colour=colour)
                example = example.line(time, runs.values[name][0], label, colour=colour)
        if comparison.bound:
            error = error.line(
                time, comparison.bound.rms(name), "bound", style="dashed", colour="ink"
            )
        errors.append(error)
        truth = study.truth[name][0]
        first_run.append(example.line(time, truth, "simulated truth", style="dashed", colour="ink"))
    diagnostics = {
        label: {title: mean_of_present(x, axis=0) for title, x in runs.diagnostics.items()}
        for label, runs in study.methods.items()
    }
    return [
        Section("Errors over time", [Chart(errors, "The root mean square over the runs.")]),
        Section("The first run", [Chart(first_run)]),
        *_weights(time, x_label, diagnostics, "The mean over the runs."),
    ]


def _weights(
    time: np.ndarray,
    x_label: str,
    diagnostics: Mapping[str, Mapping[str, np.ndarray]],
    caption: str,
) -> Iterator[Section]:
    plots = []
    for label, series in diagnostics.items():
        plot = Plot(x_label, "weight", title=label)
        for title, values in series.items():
            if title.startswith("weight of ") and constant_value(values) is None:
                plot = plot.line(time, values, title.removeprefix("weight of "))
        plots += [plot] if plot._marks else []
    if plots:
        yield Section("Weights in the banks", [Chart(plots, caption)])


def _score_tables(comparison: "Comparison") -> Iterator[Block]:
    scores, model = comparison.scores, comparison.model
    forecasts = sorted(
        (
            (name, label, found.rmse, found.last_value_rmse, _percent(found.coverage))
            for label, each in scores.items()
            for name, found in each.sensors.items()
        ),
        key=lambda row: (row[0], row[2]),
    )
    if forecasts:
        header = ("sensor", "method", "RMSE", "same as last time", "95 % band holds")
        yield Table(header, tuple(forecasts), "One-step forecasts of each sensor, the best first.")
    shown = _shown(comparison)
    references = sorted(
        (
            (name, label, found.rmse, found.mean_rmse, _percent(found.coverage))
            for label, each in scores.items()
            for name, found in each.references.items()
            if name in shown
        ),
        key=lambda row: (shown.index(row[0]), row[2]),
    )
    if references:
        header = ("quantity", "method", "RMSE", "the references' mean", "95 % band holds")
        rows = tuple((with_unit(n, declaration(model, n).unit), *rest) for n, *rest in references)
        yield Table(header, rows, "Estimates against values that no method saw, the best first.")
    else:
        yield "The records hold no references, so nothing checks the other estimates."
    times = tuple((label, _microseconds(x)) for label, x in comparison._seconds_per_step.items())
    yield Table(("method", "µs a step"), times, "Processor time, with the generation of code.")


def _shown(comparison: "Comparison") -> list[str]:
    estimates: list[Estimate] = list(comparison.estimates.values())
    data, available = estimates[0].data, {name for each in estimates for name in each.values}
    checked = [] if data.simulated else [name for name in data.references if name in available]
    return list(dict.fromkeys([*main_names(comparison.model, available), *checked]))


def _record_sections(comparison: "Comparison") -> list[Block]:
    model, estimates = comparison.model, comparison.estimates
    data = next(iter(estimates.values())).data
    x = data.time if data.dates is None else data.dates
    x_label = with_unit("time", model.time_unit) if data.dates is None else "date"
    plots = []
    for name in _shown(comparison)[:_MOST_PLOTS]:
        plot = empty_plot(model, name, x_label)
        for colour, (label, estimate) in enumerate(estimates.items()):
            if name in estimate.values:
                plot = plot.line(x, estimate[name], label, colour=colour)
        if name in data.references and data.simulated:
            plot = plot.line(
                x, data.references[name], "simulated truth", style="dashed", colour="ink"
            )
        elif name in data.references:
            plot = plot.points(x, data.references[name], "held-back reference", colour="ink")
        plots.append(plot)
    diagnostics = {label: estimate.diagnostics for label, estimate in estimates.items()}
    return [Section("Estimates", [Chart(plots)]), *_weights(x, x_label, diagnostics, "")]
