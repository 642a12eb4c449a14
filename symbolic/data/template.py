"""A commented plant file to start from."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import sympy as sp

from ..errors import InputError, listing
from ..model.declarations import Output, Quantity
from ..model.model import Model
from .hints import likely_columns
from .names import name_and_unit
from .plant import FORMAT_VERSION, Plant
from .reading import read_records
from .signals import Signal, declared_names, match_columns, signals_of, wanted_titles
from .sources import Source, open_tables
from .table import Table
from .time_columns import TIME_NAMES, time_columns

_FILE = """\
[file]                        # All of these are found out, unless the file leaves a doubt.
# encoding = "cp1252"
# separator = ";"
# decimal = ","
# header_row = 1              # the line that holds the column titles
# sheet = "Sheet1"
# missing = ["OFF", 9999]     # further spellings of "no value"
"""
_TIME = """\
# format = "day-first"        # month-first, excel, unix, number, or a pattern like "%d.%m.%Y %H:%M"
# unit = "h"                  # where times are plain numbers
# zone = "Europe/Paris"       # where clocks change to summer time
"""
_COLUMNS = """\
# Each input and output takes these settings:
#   column = "title"          or a list of titles, with combine = "sum" or "mean"
#   unit = "m3/d"             the column's unit, where its header has none
#   range = [0, 500]          values outside it are left out
#   kind = "total"            "mean", or "running-total" for a meter that counts up
#   period = "ends"           a total or mean is over the period that "ends" or "starts" at its row
#   length = "1 d"            the length of that period
"""
_ESTIMATOR = """\
[estimator]
# method = "ekf"              # Any further key is an option of the method.
"""


def plant_template(model: Model, *files: Source) -> str:
    """Return the text of a plant file for a model and its records.

    Columns that match by name are filled in. A likely match is only a hint in a comment.
    """
    if not isinstance(model, Model):
        raise InputError("plant_template takes the model first, from symobs.load(...).")
    signals = signals_of(model, Plant())
    tables = open_tables(files, Plant(), TIME_NAMES | wanted_titles(signals, Plant()))
    found, unused, time_titles = _survey(tables, signals, declared_names(model))
    lines = [
        *_comment(f"The plant file for the model {model.name}. Use it with --plant."),
        *_comment("Remove the # before a setting to use it."),
        f"format_version = {FORMAT_VERSION}\n",
        *(line for table in tables for line in _comment(_contents(table))),
        *_trial(model, files),
        f"\n{_FILE}\n[time]\n# column = {_value(time_titles or ['title'])}\n{_TIME}\n{_COLUMNS}",
    ]
    contents = model._contents
    wanted = [signal for signal in signals if signal.role != "reference"]
    hidden = [q for q in contents.quantities.values() if q.role in ("variable", "unknown_input")]
    hidden = [q for q in hidden if q.name not in contents.outputs]
    lacking = [_declared(model, s.name) for s in wanted if s.name not in found]
    hints = likely_columns([*lacking, *hidden], unused)
    for signal in wanted:
        lines += _column(model, signal, found.get(signal.name), hints.get(signal.name, []), unused)
    lines += [*_references(hidden, hints, unused), *_model(model), _ESTIMATOR]
    return "\n".join(lines)


def _survey(
    tables: Sequence[Table], signals: Sequence[Signal], reserved: set[str]
) -> tuple[dict[str, str], dict[str, str], list[str]]:
    """Return the title of each signal found, the units of other columns, and the time columns."""
    found, unused, time_titles = dict[str, str](), dict[str, str](), list[str]()
    for table in tables:
        time, matched = [], {}
        # What goes wrong here is told by the trial, in a comment.
        with suppress(InputError):
            time = time_columns(table, reserved)
        with suppress(InputError):
            matched = match_columns(table, signals, time, reserved)
        time_titles = time_titles or [table.titles[i] for i in time if table.titles[i]]
        found |= {s.name: table.titles[c[0]] for s, c in matched.items() if s.role != "reference"}
        used = {*time, *(columns[0] for columns in matched.values())}
        unused |= {t: table.unit(i) for i, t in enumerate(table.titles) if t and i not in used}
    return found, unused, time_titles


def _contents(table: Table) -> str:
    return f"{table.source} has the columns {listing(filter(None, table.titles), limit=200)}."


def _trial(model: Model, files: Sequence[Source]) -> list[str]:
    try:
        read_records(model, files, Plant())
    except InputError as error:
        problem = str(error).partition(" Rename them, or map them")[0]
        return ["#", *_comment(f"TO SETTLE: {problem}")]
    return []


def _declared(model: Model, name: str) -> Quantity | Output:
    return model._contents.outputs.get(name) or model._contents.quantities[name]


def _column(
    model: Model, signal: Signal, title: str | None, hints: Sequence[str], unused: Mapping[str, str]
) -> Iterator[str]:
    declared = _declared(model, signal.name)
    about = f": {declared.description}" if declared.description else ""
    yield from _comment(f"The {signal.role} {signal.name}{_in(signal.unit)}{about}")
    if title is not None:
        yield f"[columns.{_key(signal.name)}]\ncolumn = {_value(title)}"
    else:
        yield from _comment(f"No column has this name.{_hint(hints)}")
        title = hints[0] if hints else "title"
        yield f"# [columns.{_key(signal.name)}]\n# column = {_value(title)}"
    in_title = "" if title == signal.name else name_and_unit(title)[1]
    yield _unit(unused.get(title) or in_title, signal.unit)


def _unit(in_header: str | None, in_model: str | None) -> str:
    """Offer no guess, which would be taken for a finding."""
    if in_header:
        return f"# unit = {_value(in_header)}\n"
    return f"{'# unit =':<29} # if it is not {_printable(in_model or 'that of the model')}\n"


def _references(
    hidden: Sequence[Quantity], hints: Mapping[str, Sequence[str]], unused: Mapping[str, str]
) -> Iterator[str]:
    yield "# Laboratory values to hold back from the estimator, and compare its estimates with."
    for quantity in [q for q in hidden if hints[q.name]] or hidden[:1]:
        title = next(iter(hints[quantity.name]), "title")
        yield f"# [references.{_key(quantity.name)}]\n# column = {_value(title)}"
        yield _unit(unused.get(title), quantity.unit)


def _model(model: Model) -> Iterator[str]:
    contents = model._contents
    quantities = contents.quantities.values()
    yield "[model]\n# unknown = []                # parameters or inputs to estimate, given an sd"
    yield "# known = []                  # the reverse\n"
    yield '[model.values]                # Parameters, starts and inputs: 250, or "66 gal".'
    for q in quantities:
        if q.value is not None or q.role != "variable":
            yield _setting(q.name, q.value, q.unit, q.description)
    yield "\n[model.sd]                    # How uncertain each start is."
    for q in quantities:
        if q.sd is not None or q.role.startswith("unknown") or (q.role == "variable" and q.value):
            yield _setting(q.name, q.sd, q.unit)
    yield "\n[model.noise]                 # How far each drifts, per square root of the time unit."
    drifting = {q.name: None for q in quantities if q.role == "unknown_input"}
    for name, gain in (drifting | {n.target.name: n.gain for n in contents.noise}).items():
        yield _setting(name, gain, None)
    yield "\n[model.sensor_sd]             # The noise of one sample: 2, or { relative = 0.05 }."
    for output in contents.outputs.values():
        yield _setting(output.name, output.sd, output.unit)
    yield ""


def _setting(name: str, value: sp.Expr | None, unit: str | None, description: str = "") -> str:
    is_number = value is not None and value.is_number
    state = "" if is_number else "not in the model" if value is None else "a formula in the model"
    remark = ", ".join(part for part in (unit, description, state) if part and part != "1")
    line = f"# {_key(name)} =" + (f" {float(value or 0):.12g}" if is_number else "")
    return f"{line:<29} # {_printable(remark)}" if remark else line


def _hint(titles: Sequence[str]) -> str:
    return f" Did you mean {listing(titles, 'or')}?" if titles else ""


def _in(unit: str | None) -> str:
    return f", in {unit}" if unit and unit != "1" else ""


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: str | list[str]) -> str:
    single = value[0] if isinstance(value, list) and len(value) == 1 else value
    return json.dumps(single, ensure_ascii=False).replace("\x7f", "\\u007f")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(_printable(text), 96, break_on_hyphens=False)]
