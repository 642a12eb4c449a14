"""The analysis report: what a model's sensors can tell, and how to estimate it."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..analysis.derivation import Derivation, Table
from ..analysis.observability.rank import KnownInputs, UnknownInputs
from ..analysis.observability.verdicts import observability
from ..estimators.registry import METHODS
from ..files import PathLike, write_text
from ..model.model import Model, Name
from ..structure.build import system_of
from .analysis_advice import Advice, advice_for
from .analysis_parts import ANALYSES, Part, parts_of
from .contents import derivation_blocks, model_blocks, notation_of, without_empty_columns
from .document import Block, Document, Labelled, Section

_FORMAT_VERSION = 1
_FOLDED = ("Subsystems", "Jacobians")


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisReport(Document):
    """A document that also has its findings as data."""

    _record: Mapping[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``report.json`` holds."""
        return dict(self._record)

    def write(self, folder: PathLike, *, latex: bool = True) -> Path:
        """Write ``report.html``, ``report.tex`` and ``report.json``, and return the first."""
        path = super().write(folder, latex=latex)
        write_text(path.with_suffix(".json"), json.dumps(self._record, indent=2) + "\n")
        return path


def analysis_report(
    model: Model,
    *,
    measure: Iterable[Name] | None = None,
    unknown_inputs: UnknownInputs = "arbitrary",
    known_inputs: KnownInputs = "varying",
    at: Mapping[str, float] | None = None,
    time_limit: float = 10.0,
) -> AnalysisReport:
    """Return the verdict on each quantity, with every derivation and observer that applies.

    The options are those of ``observability``. A derivation that passes ``time_limit`` seconds of
    CPU time is ended, and the report says so.
    """
    system_of(model)
    model = model.variant(measure=measure)
    assumed: dict[str, Any] = {
        "unknown_inputs": unknown_inputs,
        "known_inputs": known_inputs,
        "at": at,
    }
    verdicts = observability(model, **assumed)
    advice = advice_for(model, parts_of(model, time_limit), verdicts, **assumed)
    derivations = [verdicts, *(b for part in advice.parts.values() for b in part.blocks)]
    return AnalysisReport(
        f"What the sensors of {model.name} can tell",
        list(_blocks(model, advice)),
        model.description,
        notation_of(model),
        [c for block in derivations if isinstance(block, Derivation) for c in block.citations],
        _record(model, advice),
    )


def _blocks(model: Model, advice: Advice) -> Iterator[Block]:
    verdicts, parts = advice.verdicts, advice.parts
    yield from advice.notices()
    yield Section("Each quantity", [_quantities(advice)])
    yield Section("Why", derivation_blocks(replace(verdicts, steps=verdicts.steps[1:])))
    if advice.sensors:
        steps = advice.sensors.steps[:1]
        new = tuple(a for a in advice.sensors.assumptions if a not in verdicts.assumptions)
        yield Section(
            "Sensors to add",
            derivation_blocks(replace(advice.sensors, steps=steps, assumptions=new)),
        )
    for title in ANALYSES:
        if parts[title].status == "applies":
            yield _section(title, parts[title], folded=title in _FOLDED)
    observers = [
        _section(f"The {parts[key].remark} ({key})", parts[key], folded=True)
        for key in METHODS
        if parts[key].blocks
    ]
    methods = tuple((key, parts[key].status, _method_remark(parts[key])) for key in METHODS)
    yield Section(
        "Estimators", [Table(("Method", "For this model", "Remark"), methods), *observers]
    )
    absent = tuple((t, parts[t].status, parts[t].remark) for t in ANALYSES if not parts[t].blocks)
    if absent:
        yield Section("What is left out", [Table(("Analysis", "For this model", "Why"), absent)])
    yield Section("The model", model_blocks(model), folded=True)


def _quantities(advice: Advice) -> Table:
    table = advice.verdicts.steps[0].table
    assert table is not None
    rows = tuple(
        (symbol, advice.verdict(name), why, advice.method_text(name), advice.sensor_text(name))
        for name, (symbol, _, why) in zip(advice.verdicts.reasons, table.rows, strict=True)
    )
    header = ("Quantity", "Verdict", "Why", "Estimator", "Sensor to add")
    return without_empty_columns(Table(header, rows)) if rows else table


def _section(title: str, part: Part, *, folded: bool) -> Section:
    notation: dict[str, str] = {}
    for block in part.blocks:
        if isinstance(block, Derivation | Model):
            notation |= notation_of(block) if isinstance(block, Model) else block.notation
    return Section(title, list(_contents(part)), folded=folded, notation=notation)


def _contents(part: Part) -> Iterator[Block]:
    for block in part.blocks:
        if isinstance(block, Derivation):
            yield from derivation_blocks(block)
        elif isinstance(block, Model):
            yield Labelled("The observer as it runs", model_blocks(block))
        else:
            yield block


def _method_remark(part: Part) -> str:
    if part.status != "applies":
        return part.remark
    scope = f" It estimates {', '.join(part.estimates)}." if part.estimates else ""
    return f"The {part.remark}.{scope}"


def _record(model: Model, advice: Advice) -> dict[str, Any]:
    def summary(part: Part) -> dict[str, Any]:
        steps = (s for b in part.blocks if isinstance(b, Derivation) for s in b.steps)
        formulas = {f.key: str(f) for step in steps for f in step.formulas if f.key}
        return {"status": part.status, "remark": part.remark, "formulas": formulas}

    return {
        "format_version": _FORMAT_VERSION,
        "model": model.name,
        "summary": [notice.text for notice in advice.notices()],
        **advice.verdicts.to_dict(),
        "quantities": {name: advice.record(name) for name in advice.verdicts.reasons},
        "sensor_sets": [list(names) for names in advice.sensors.sets] if advice.sensors else [],
        "analyses": {title: summary(advice.parts[title]) for title in ANALYSES},
        "methods": {key: summary(advice.parts[key]) for key in METHODS},
    }
