"""Results as HTML for a notebook."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

from ..analysis.derivation import Derivation, Table
from ..errors import counted
from ..model.model import Model
from ..structure.system import System
from .contents import derivation_blocks, model_blocks, notation_of, system_blocks
from .document import Block, Chart, Document, Notice
from .html import article
from .plot import Plot
from .text import with_unit

if TYPE_CHECKING:
    import pandas as pd

    from ..simulation.trajectory import Trajectory

_ROWS_SHOWN = 40


def notebook_html(result: object) -> str | None:
    """Return a result typeset, or None to let the notebook show its plain text."""
    document = _symbolic(result) or _numeric(result)
    return article(document) if document else None


def _symbolic(result: object) -> Document | None:
    match result:
        case Document():
            return result
        case Model():
            return Document(result.name, model_blocks(result), notation=notation_of(result))
        case System():
            return Document(result.name, system_blocks(result), notation=notation_of(result))
        case Derivation():
            blocks = derivation_blocks(result)
            return Document(result.title, blocks, "", result.notation, result.citations)
        case Plot():
            return Document("", [result])
    own = getattr(result, "_document", None)
    return own() if own else None


def _numeric(result: Any) -> Document | None:
    # Imported late, so that showing a model does not load the numerics.
    from ..estimators.estimate import Estimate
    from ..simulation.trajectory import Trajectory
    from ..studies.scores import Scores
    from .estimate_report import estimate_overview

    if isinstance(result, Estimate):
        return estimate_overview(result) if len(result.time) else None
    if isinstance(result, Trajectory):
        return _trajectory(result)
    if isinstance(result, Scores):
        groups = {"sensor": result.sensors, "reference": result.references}
        return Document(
            "Scores", [_records(kind, group) for kind, group in groups.items() if group]
        )
    if hasattr(result, "to_frame"):
        return Document(type(result).__name__, [_table(result.to_frame())])
    return None


def _trajectory(run: "Trajectory") -> Document:
    from .series import empty_plot, main_names

    model = run.model
    names = dict.fromkeys([*main_names(model, run.values), *model._contents.outputs])
    x_label = with_unit("time", model.time_unit)
    plots = [empty_plot(model, name, x_label).line(run.time, run[name]) for name in names]
    blocks: list[Block] = [Notice(warning, "warning", "Warning") for warning in run.warnings]
    return Document(
        f"Simulation of {model.name}", [*blocks, Chart(plots)], counted(len(run.time), "time")
    )


def _records(kind: str, records: Any) -> Table:
    """Return a column for each named record, and a row for each of their fields."""
    first = next(iter(records.values()))
    rows = tuple(
        (field.name, *(_cell(getattr(record, field.name)) for record in records.values()))
        for field in fields(first)
    )
    return Table((kind, *records), rows)


def _cell(value: object) -> Any:
    return ", ".join(value) if isinstance(value, tuple) else value


def _table(frame: "pd.DataFrame") -> Table:
    shown = frame.head(_ROWS_SHOWN).reset_index(
        drop=frame.index.names == [None] and frame.index.dtype.kind == "i"
    )
    caption = f"The first {len(shown)} of {len(frame):,} rows." if len(frame) > len(shown) else ""
    rows = tuple(shown.itertuples(index=False, name=None))
    return Table(tuple(map(str, shown.columns)), rows, caption)
