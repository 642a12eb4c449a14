"""The Derivation: the result of an analysis, as data. Reports only render it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import sympy as sp

from ..display import Displayable

Relation = Literal["=", "<", "<=", ">", ">=", "!=", "->"]
# Text is plain, and is escaped wherever it is shown. Expressions are typeset in line.
Prose = str | tuple[str | sp.Basic, ...]


@dataclass(frozen=True)
class Formula:
    """One displayed relation between expressions or matrices. ``key`` finds and labels it."""

    lhs: sp.Basic
    rhs: sp.Basic
    relation: Relation = "="
    key: str = ""

    def __str__(self) -> str:
        return f"{self.lhs} {self.relation} {self.rhs}"


@dataclass(frozen=True)
class Table:
    header: tuple[Prose, ...]
    rows: tuple[tuple[Prose | sp.Basic | float, ...], ...]
    caption: Prose = ""


@dataclass(frozen=True)
class Step:
    """A sentence or two, and what they lead to."""

    text: Prose
    formulas: tuple[Formula, ...] = ()
    table: Table | None = None


@dataclass(frozen=True)
class Assumption:
    """Something taken for granted: a divisor that is not zero, a sign, a kind of input."""

    reason: Prose
    formula: Formula | None = None


@dataclass(frozen=True)
class Check:
    """An independent test that was run on the result. ``passed`` is None if it could not tell."""

    description: Prose
    passed: bool | None


@dataclass(frozen=True)
class Citation:
    """A published method. Leave out what you have not seen in the source."""

    key: str
    authors: tuple[str, ...]
    year: int
    title: str = ""
    journal: str = ""
    doi: str = ""


@dataclass(frozen=True, kw_only=True, repr=False)
class Derivation(Displayable):
    """Ordered steps, the assumptions made, and the checks run. Each analysis subclasses it."""

    title: str
    steps: tuple[Step, ...] = ()
    assumptions: tuple[Assumption, ...] = ()
    checks: tuple[Check, ...] = ()
    citations: tuple[Citation, ...] = ()
    # LaTeX for symbols, by name, where the name alone does not typeset as wanted.
    notation: Mapping[str, str] = field(default_factory=dict)

    def formula(self, key: str) -> Formula:
        """Return the formula with this key."""
        return {f.key: f for step in self.steps for f in step.formulas if f.key}[key]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.title}>"

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        yield self.title
        for step in self.steps:
            yield f"\n{plain(step.text)}"
            yield from (f"    {formula}" for formula in step.formulas)
            if step.table:
                yield from _table_lines(step.table)
        if self.assumptions:
            yield "\nAssumed:"
        for assumption in self.assumptions:
            condition = f"{assumption.formula}: " if assumption.formula else ""
            yield f"  - {condition}{plain(assumption.reason)}"
        for check in self.checks:
            outcome = {True: "passed", False: "FAILED", None: "undecided"}[check.passed]
            yield f"\nCheck {outcome}: {plain(check.description)}"


def plain(content: Prose | sp.Basic | float) -> str:
    """Return prose or a table's cell as plain text."""
    if isinstance(content, tuple):
        return "".join(map(str, content))
    return f"{content:.4g}" if isinstance(content, float) else str(content)


def _table_lines(table: Table) -> Iterator[str]:
    rows = [[plain(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "    " + "  ".join(map(str.ljust, row, widths)).rstrip()
