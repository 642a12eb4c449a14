"""The report on an estimate: first what to know, then the evidence, then the mathematics."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..analysis.derivation import Prose
from ..analysis.jacobians import jacobians
from ..arrays import Array
from ..data.measurements import Moment
from ..errors import SymobsError, counted, listing
from ..estimators.estimate import Estimate
from ..structure.build import system_of
from ..studies.scores import Scores, score
from . import estimate_findings as findings
from .contents import derivation_blocks, model_blocks, notation_of
from .document import Block, Bullets, Chart, Document, Labelled, Notice, Section
from .estimate_verdicts import Verdicts, verdicts_of
from .plot import Plot
from .series import EstimatePlots, constant_value
from .text import number_text

# With more states than this, the model and its Jacobians open on a click.
_FEW_STATES = 12


def estimate_report(
    estimate: Estimate, *, since: Moment | None = None, notes: str | Iterable[Prose] = ()
) -> Document:
    """Return the report on an estimate. ``write(folder)`` saves it as ``report.html``.

    ``since`` scores only the rows from that time or date on. ``notes`` are paragraphs of your own
    for the summary.
    """
    scores, verdicts = score(estimate, since=since), verdicts_of(estimate)
    plots = EstimatePlots(estimate, None if since is None else scores.since)
    scores = _of_names(scores, plots.names)
    remarks = [notes] if isinstance(notes, str) else list(notes)
    parts = {
        "Summary": [*_summary(estimate, scores, verdicts, plots.names), *remarks],
        "Estimates": _estimates(estimate, plots, verdicts),
        "Forecast": _forecast(estimate.forecast, plots),
        "Sensors": _chart(plots.sensors(), _SENSORS if estimate.predicted else ""),
        "Checks": _checks(estimate, scores),
        "Diagnostics": [*_chart(plots.diagnostics()), *_constants(estimate.diagnostics)],
        "Records": _records(estimate, plots),
        "Observability": _observability(verdicts),
        "Method": _method(estimate),
    }
    sections = [
        Section(title, inside) for title, blocks in parts.items() if (inside := list(blocks))
    ]
    return _titled(estimate, [*sections, *_mathematics(estimate)])


def estimate_overview(estimate: Estimate) -> Document:
    """Return the summary and the charts alone, for a notebook."""
    plots = EstimatePlots(estimate)
    if not estimate.data.outputs:
        # A forecast has no samples to be judged by.
        return _titled(estimate, [*findings.alarms(estimate), *_chart(plots.estimates())])
    summary = _summary(estimate, _of_names(score(estimate), plots.names), Verdicts(), plots.names)
    ahead = _forecast(estimate.forecast, plots)
    return _titled(estimate, [*summary, *_chart(plots.estimates()), *ahead])


_SENSORS = (
    "Each sample beside its forecast from the samples before it. The innovation is their "
    "difference, in standard deviations (sd) where the method has them. It should scatter about "
    "zero with no pattern."
)


def _of_names(scores: Scores, names: Sequence[str]) -> Scores:
    """Leave out the simulated truth of intermediate variables."""
    return replace(scores, references={n: s for n, s in scores.references.items() if n in names})


def _titled(estimate: Estimate, blocks: Sequence[Block]) -> Document:
    data, method = estimate.data, estimate.title[:1].upper() + estimate.title[1:]
    subtitle = (
        f"{method}{', smoothed' if estimate.smoothed else ''}, on "
        f"{len(data):,} {'simulated ' if data.simulated else ''}row{'s' * (len(data) > 1)} from "
        f"{data.label(data.time[0])} to {data.label(data.time[-1])}"
    )
    return Document(
        f"Estimates for {estimate.model.name}", blocks, subtitle, notation_of(estimate.model)
    )


def _summary(
    estimate: Estimate, scores: Scores, verdicts: Verdicts, names: Sequence[str]
) -> Iterator[Block]:
    data, row = estimate.data, findings.last_row(estimate)
    values: list[Block] = []
    if row is not None:
        state = "Present values" if row == len(data) - 1 else "Last values"
        values.append(f"{state}, at {data.label(data.time[row])}:")
        values.append(
            findings.present_values(estimate, names or list(estimate.values), row, verdicts.word)
        )
    system = system_of(estimate.model)
    unknowns = (*system.states, *system.unknown_inputs, *system.unknown_parameters)
    covered = {*estimate.values, *data.outputs}
    if absent := [s for s in unknowns if s.name in system.quantities and s.name not in covered]:
        values.append(f"This method does not estimate {listing(absent)}.")
    remarks: list[Block] = [*findings.judgement(estimate, scores), *verdicts.notices(names)]
    assumed = [u.name for u in system.inputs if u.name not in data.inputs]
    if assumed and not data.simulated:
        text = f"The records lack {listing(assumed)}, so the estimates rest on the model's value."
        remarks.insert(0, Notice(text, "note", "Assumed inputs"))
    if scores.since > data.time[0]:
        remarks.insert(0, f"The scores count only the rows from {data.label(scores.since)} on.")
    yield from findings.alarms(estimate)
    # A long table would push the judgement off the first screen.
    yield from values + remarks if len(names) <= _FEW_STATES else remarks + values


def _estimates(estimate: Estimate, plots: EstimatePlots, verdicts: Verdicts) -> Iterator[Block]:
    used = (
        "all the records, later ones too"
        if estimate.smoothed
        else "only the samples up to its time"
    )
    drawn = plots.estimates()
    shown = (
        f" The first {len(drawn)} quantities are drawn." if len(drawn) < len(plots.names) else ""
    )
    yield from _chart(drawn, f"Each estimate uses {used}.{shown}")
    others = [name for name in estimate.values if name not in plots.names]
    if plots.names and others and (row := findings.last_row(estimate)) is not None:
        table = findings.present_values(estimate, others, row, verdicts.word)
        yield Section("Last values of the other quantities", [table], folded=True)


def _forecast(forecast: Estimate | None, plots: EstimatePlots) -> Iterator[Block]:
    if forecast is None or not len(forecast.time):
        return
    if forecast.diverged_at is not None:
        when = forecast.data.label(forecast.diverged_at)
        yield Notice(f"It ends at {when}. {forecast.failure}", "bad", "The forecast diverged")
    yield from (Notice(warning, "warning", "Warning") for warning in forecast.warnings)
    yield from _chart(plots.forecasts(forecast), " ".join(forecast.data.notes))


def _chart(plots: Sequence[Plot], caption: str = "") -> list[Block]:
    return [Chart(plots, caption)] if plots else []


def _checks(estimate: Estimate, scores: Scores) -> Iterator[Block]:
    if scores.sensors:
        reading = (
            "A forecast is useful if it beats repeating the last sample. The innovation size is in "
            "standard deviations and should be near 1. The correlation is the largest between "
            "innovations up to ten samples apart, and should be near 0."
        )
        yield Labelled("One-step forecasts", [findings.sensor_table(estimate, scores), reading])
    if scores.references:
        label = "Simulated truth" if estimate.data.simulated else "Held-back references"
        reading = (
            "The estimator never saw these values. Beside its RMSE stands that of a naive answer "
            "made from the values themselves."
        )
        yield Labelled(label, [findings.reference_table(estimate, scores), reading])
    if outliers := findings.outlier_table(estimate):
        yield Section("Outliers", [outliers], folded=len(outliers.rows) > 15)


def _records(estimate: Estimate, plots: EstimatePlots) -> Iterator[Block]:
    data, system = estimate.data, system_of(estimate.model)
    groups = {"Sensors": data.outputs, "Inputs": data.inputs, "Held back": data.references}
    items = [
        f"{title}: "
        + listing(
            f"{name} ({counted(int(np.isfinite(x).sum()), 'value')})" for name, x in columns.items()
        )
        + "."
        for title, columns in groups.items()
        if columns and not (data.simulated and columns is data.references)
    ]
    if silent := [output.name for output in system.outputs if output.name not in data.outputs]:
        items.append(f"Sensors of the model that the records lack: {listing(silent)}.")
    yield Bullets([*items, *data.notes])
    yield from _chart(plots.inputs(), "The inputs, in the model's units.")
    yield from _constants(data.inputs)


def _constants(series: Mapping[str, Array]) -> list[Block]:
    """Return a sentence in place of charts of flat lines."""
    values = {name: constant_value(x) for name, x in series.items()}
    flat = [
        f"{name} at {number_text(x)}"
        for name, x in values.items()
        if x is not None and np.isfinite(x)
    ]
    return [f"Constant throughout: {listing(flat, limit=len(flat))}."] if flat else []


def _observability(verdicts: Verdicts) -> Iterator[Block]:
    if verdicts.obstacle:
        yield Notice(verdicts.obstacle, "warning", "Undecided")
    for analysis, kind in ((verdicts.arbitrary, "arbitrary"), (verdicts.constant, "constant")):
        if analysis is not None:
            scope = (
                f", with {kind} {listing(analysis.unknown_inputs)}"
                if analysis.unknown_inputs
                else ""
            )
            title = f"From {listing(analysis.sensors)}{scope}"
            yield Section(title, derivation_blocks(analysis), notation=analysis.notation)


def _method(estimate: Estimate) -> list[Block]:
    return [block for block in (estimate.derivation, estimate.observer) if block is not None]


def _mathematics(estimate: Estimate) -> Iterator[Section]:
    large = len(system_of(estimate.model).states) > _FEW_STATES
    yield Section("Model", model_blocks(estimate.model), folded=large)
    try:
        yield Section("Jacobians", derivation_blocks(jacobians(estimate.model)), folded=large)
    except SymobsError as error:
        yield Section("Jacobians", [Notice(str(error), "warning", "Not derived")])
