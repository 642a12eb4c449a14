"""The model's signals that records can supply, and finding their columns."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from ..errors import InputError, did_you_mean
from ..model.model import Model
from .measurements import REFERENCE_SUFFIX, TRUTH_SUFFIX
from .names import find_column, folded, name_and_unit
from .plant import ColumnSettings, Plant
from .table import Table


@dataclass(frozen=True)
class Signal:
    """An input, an output or a reference. ``stated`` says that the plant file names it."""

    name: str
    role: str
    unit: str | None
    settings: ColumnSettings
    stated: bool = False
    lower: float = -math.inf

    @property
    def table(self) -> str:
        """Where in the plant file its settings go."""
        key = self.name if self.name.isidentifier() and self.name.isascii() else f'"{self.name}"'
        return f"[{'references' if self.role == 'reference' else 'columns'}.{key}]"

    @property
    def columns(self) -> tuple[str | int, ...]:
        return self.settings.column or (self.name,)


def declared_names(model: Model) -> set[str]:
    return {*model._contents.quantities, *model._contents.outputs}


def signals_of(model: Model, plant: Plant) -> list[Signal]:
    """Return every input and output, and the references that a file may hold."""
    quantities, outputs = model._contents.quantities, model._contents.outputs
    units = {name: quantity.unit for name, quantity in quantities.items()}
    units |= {name: output.unit for name, output in outputs.items()}
    roles = {name: "input" for name, q in quantities.items() if q.role == "input"}
    roles |= dict.fromkeys(outputs, "output")
    _check_names(plant, roles, units)
    signals = [
        Signal(
            name,
            role,
            units[name],
            plant.columns.get(name, ColumnSettings()),
            name in plant.columns,
        )
        for name, role in roles.items()
    ]
    signals = [
        replace(s, lower=quantities[s.name].lower) if s.role == "input" else s for s in signals
    ]
    signals += [Signal(n, "reference", units[n], own, True) for n, own in plant.references.items()]
    signals += [
        Signal(name, "reference", unit, ColumnSettings((name + suffix,)))
        for name, unit in units.items()
        for suffix in (REFERENCE_SUFFIX, TRUTH_SUFFIX)
        if name not in plant.references and name + suffix not in units
    ]
    return signals


def _check_names(plant: Plant, roles: Mapping[str, str], declared: Collection[str]) -> None:
    for name in plant.columns:
        if name in declared and name not in roles:
            raise InputError(
                f"{plant.name}, [columns]: {name} is neither an input nor an output of the model. "
                "To compare its estimate with a column, move it to [references]. To use the "
                "column, list it under measure (a sensor) or known (an input) in [model]."
            )
    for table, given, allowed, what in (
        ("columns", plant.columns, roles, "input or output"),
        ("references", plant.references, declared, "variable or output"),
    ):
        for name in given:
            if name not in allowed:
                is_split = any(other.startswith(f"{name}.") for other in allowed)
                raise InputError(
                    f"{plant.name}, [{table}]: the model has no {what} named {name}."
                    + (did_you_mean(name, allowed) or ' Write MODEL_NAME = "column title".')
                    + (" A name with a dot needs quotes." if is_split else "")
                )


def wanted_titles(signals: Sequence[Signal], plant: Plant) -> set[str]:
    """Return the folded titles by which a header can be told from other rows."""
    titles = [column for signal in signals for column in signal.columns]
    for settings in (plant.default, *plant.by_pattern.values()):
        titles += settings.time.column
    return {folded(title) for title in titles if isinstance(title, str)}


def match_columns(
    table: Table, signals: Sequence[Signal], time: Collection[int], reserved: Collection[str]
) -> dict[Signal, list[int]]:
    """Return the columns of each signal that this table has."""
    titles = ["" if i in time else title for i, title in enumerate(table.titles)]
    for ignored in table.settings.ignore:
        for i, title in enumerate(titles):
            if ignored in (i + 1, title, name_and_unit(title)[0]):
                titles[i] = ""
    found: dict[Signal, list[int]] = {}
    # A column that the plant file gives a purpose is not used for another because of its name.
    for signal in sorted(signals, key=lambda signal: not signal.stated):
        by_name = reserved if not (signal.stated and signal.settings.column) else ()
        columns = [find_column(titles, title, table.source, by_name) for title in signal.columns]
        present = [column for column in columns if column is not None]
        if present and len(present) < len(columns):
            absent = signal.columns[columns.index(None)]
            raise InputError(
                f"{table.source} has some of the columns of {signal.table}, but not {absent}."
                + did_you_mean(str(absent), titles)
            )
        taken = {column for columns in found.values() for column in columns}
        if present and (signal.stated or taken.isdisjoint(present)):
            found[signal] = present
    return {signal: found[signal] for signal in signals if signal in found}
