"""Derivations and models, spelled out in the simple blocks that the renderers draw."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import sympy as sp

from ..analysis.derivation import Citation, Derivation, Formula, Prose, Table
from ..errors import InputError, counted, listing
from ..model.declarations import Equation, Output, Quantity
from ..model.model import Model
from ..structure.system import Assignment, System
from .document import Block, Bullets, Chart, Document, Labelled, Notice, Section, Simple, Tone
from .names import look_alikes
from .plot import Plot

_OUTCOMES: dict[bool | None, tuple[Tone, str]] = {
    True: ("good", "Check passed"),
    False: ("bad", "Check failed"),
    None: ("warning", "Check undecided"),
}
_KINDS = {
    "variable": ("Variables", "start"),
    "input": ("Inputs", "value"),
    "unknown_input": ("Unknown inputs", "simulated as"),
    "unknown_parameter": ("Unknown parameters", "first guess"),
    "parameter": ("Parameters", "value"),
}
_RELATIONS = {"=": sp.Eq, "<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "!=": sp.Ne}


def notation_of(model: Model | System) -> dict[str, str]:
    """Return the ``latex=`` names of a model, for a Document or a Section."""
    declared = model._contents if isinstance(model, Model) else model
    outputs = model._contents.outputs.values() if isinstance(model, Model) else model.outputs
    named: list[Quantity | Output] = [*declared.quantities.values(), *outputs]
    given = {item.name: item.latex for item in named if item.latex}
    return look_alikes({item.name for item in named} - set(given)) | given


def simplified(document: Document) -> list[Simple]:
    """Return the blocks of a document, with its references at the end."""
    blocks = list(simple_blocks(document.blocks))
    cited = {c.key: c for c in (*document.citations, *_citations(document.blocks))}
    if cited:
        blocks.append(Section("References", [Bullets(sorted(map(reference, cited.values())))]))
    return blocks


def simple_blocks(blocks: Iterable[Block]) -> Iterator[Simple]:
    for block in blocks:
        if isinstance(block, Derivation):
            yield Section(block.title, derivation_blocks(block), notation=block.notation)
        elif isinstance(block, Model | System):
            inside = (
                model_blocks(block, fold=True) if isinstance(block, Model) else system_blocks(block)
            )
            yield Section(f"The model {block.name}", inside, notation=notation_of(block))
        elif isinstance(block, Plot):
            yield Chart([block])
        elif isinstance(block, sp.Basic | sp.MatrixBase):
            yield (block,)
        elif isinstance(
            block, str | tuple | Formula | Table | Notice | Bullets | Chart | Labelled | Section
        ):
            yield block
        else:
            raise InputError(
                f"A report cannot show a {type(block).__name__}. It shows text, formulas, tables, "
                "plots, derivations and models."
            )


def _citations(blocks: Iterable[Block]) -> Iterator[Citation]:
    for block in blocks:
        if isinstance(block, Derivation):
            yield from block.citations
        elif isinstance(block, Section | Labelled):
            yield from _citations(block.blocks)


def reference(citation: Citation) -> str:
    head = f"{listing(citation.authors)} ({citation.year})"
    parts = (head, citation.title, citation.journal, citation.doi and f"doi:{citation.doi}")
    return " ".join(f"{part.rstrip('.')}." for part in parts if part)


def parts_of(content: Prose | sp.Basic | float) -> tuple[str | sp.Basic | float, ...]:
    """Return prose or a cell as a flat run of text, numbers and expressions."""
    if not isinstance(content, tuple):
        return (content,)
    return tuple(part for item in content for part in parts_of(item))


def derivation_blocks(derivation: Derivation) -> list[Block]:
    blocks: list[Block] = []
    for step in derivation.steps:
        blocks += [step.text, *step.formulas, *([step.table] if step.table else [])]
    if derivation.assumptions:
        items = [(*_inline(a.formula), *parts_of(a.reason)) for a in derivation.assumptions]
        blocks.append(Labelled("Assumed", [Bullets(items)]))
    return blocks + [Notice(c.description, *_OUTCOMES[c.passed]) for c in derivation.checks]


def _inline(formula: Formula | None) -> tuple[str | sp.Basic, ...]:
    if formula is None:
        return ()
    sides = (formula.lhs, formula.rhs)
    if formula.relation in _RELATIONS and not any(getattr(s, "is_Matrix", False) for s in sides):
        return _RELATIONS[formula.relation](*sides, evaluate=False), ": "
    sign = {"->": "→", "<=": "≤", ">=": "≥", "!=": "≠"}.get(formula.relation, formula.relation)
    return formula.lhs, f" {sign} ", formula.rhs, ": "


def model_blocks(model: Model, *, fold: bool = False) -> list[Block]:
    """Show a model as it was written, complete or not. ``fold`` tucks its tables away."""
    contents = model._contents
    blocks: list[Block] = [model.description] if model.description else []
    blocks += _labelled("Equations", _formulas(contents.equations))
    blocks += _labelled("At the start", _formulas(i.equation for i in contents.initial_equations))
    tables = _declarations(model)
    return blocks + (
        [Section("Its quantities and values", tables, folded=True)] if fold else tables
    )


def _declarations(model: Model) -> list[Block]:
    contents = model._contents
    sensors = [
        (o.symbol, "" if o.expression == o.symbol else o.expression, o.sd, o.unit, o.description)
        for o in contents.outputs.values()
    ]
    blocks = _table("Sensors", ("name", "measures", "noise sd", "unit", "meaning"), sensors)
    for role, (title, value) in _KINDS.items():
        rows = [
            (q.symbol, q.value, q.sd, q.unit, q.description)
            for q in contents.quantities.values()
            if q.role == role
        ]
        blocks += _table(title, ("name", value, "sd", "unit", "meaning"), rows)
    noise = [
        (n.target, n.gain, "" if n.source == n.target.name else n.source) for n in contents.noise
    ]
    gain = f"gain, per √{model.time_unit}" if model.time_unit else "gain"
    return blocks + _table("Process noise", ("acts on", gain, "source"), noise)


def system_blocks(system: System) -> list[Block]:
    """Show a model's states, and its equations in the order of their evaluation."""
    names = [part for state in system.states for part in (", ", state)][1:]
    blocks: list[Block] = (
        [(f"It has {counted(len(system.states), 'state')}: ", *names, ".")] if names else []
    )
    for block in system.blocks:
        if isinstance(block, Assignment):
            blocks.append(Formula(block.symbol, block.expression))
        else:
            blocks.append(f"Solved numerically for {listing(block.unknowns)}:")
            blocks += [Formula(a.symbol, a.expression) for a in block.assignments]
            blocks += [Formula(sp.S.Zero, residual) for residual in block.residuals]
    sensors = [Formula(o.symbol, o.expression) for o in system.outputs if o.symbol != o.expression]
    return blocks + _labelled("Sensors", sensors)


def _formulas(equations: Iterable[Equation]) -> list[Block]:
    return [Formula(equation.lhs, equation.rhs) for equation in equations]


def _labelled(label: str, blocks: Sequence[Block]) -> list[Block]:
    return [Labelled(label, blocks)] if blocks else []


def _table(label: str, header: tuple[str, ...], rows: Sequence[tuple[object, ...]]) -> list[Block]:
    cells = tuple(tuple("" if cell is None else cell for cell in row) for row in rows)
    return _labelled(label, [without_empty_columns(Table(header, cells))] if rows else [])


def without_empty_columns(table: Table) -> Table:
    kept = [i for i in range(len(table.header)) if any(row[i] != "" for row in table.rows)]
    rows = tuple(tuple(row[i] for i in kept) for row in table.rows)
    return replace(table, header=tuple(table.header[i] for i in kept), rows=rows)
