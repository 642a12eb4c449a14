"""Comparing a paper with what symobs derives and computes, item by item."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
import sympy as sp

from ..analysis.derivation import Citation, Formula, Prose, Table, plain
from ..display import Displayable
from ..errors import InputError, counted, did_you_mean, listing
from ..estimators.progress import progress_bar
from ..files import PathLike, write_text
from ..model.calculus import symbol_named
from ..model.model import Model, names_in
from .contents import notation_of, parts_of, reference
from .difference import Difference, Expression, as_formula, difference
from .document import Block, Chart, Document, Labelled, Notice, Section, Tone
from .latex import write_latex
from .plot import Plot
from .text import GREEK, number_text

Verdict = Literal["agrees", "differs", "not-reproducible"]
Numbers = float | Mapping[str, float]
Case = TypeVar("Case")

_DIFFERS = "Differs from the text we have"
# A difference of at most this many operations is spelled out in the reason.
_SHORT = 12
_BADGES: dict[Verdict, tuple[str, Tone]] = {
    "agrees": ("agrees", "good"),
    "differs": (_DIFFERS.lower(), "warning"),
    "not-reproducible": ("not reproducible", "note"),
}


@dataclass(frozen=True)
class Item:
    """One entry of ``results.json``."""

    item: str
    printed: str
    derived: str
    verdict: Verdict
    reason: str


class Reproduction(Displayable):
    """A report on a paper, filled from top to bottom. Each comparison adds one item.

    ``full`` tells the author's code to use the paper's Monte Carlo sizes. In every method,
    ``about`` introduces the item, ``show`` lists blocks to follow it, and ``effect`` says what a
    difference does to the results. It appears only if there is one.
    """

    def __init__(self, title: str, *, citation: Citation | None = None, full: bool = False) -> None:
        self.title, self.full = title, full
        self._citation = citation
        self._notation: dict[str, str] = {}
        self._items: dict[str, Item] = {}
        self._reasons: dict[str, Prose] = {}
        self._parts: list[tuple[str, list[Block]]] = [("", [])]
        self._announce: Callable[[Item], None] = lambda item: None

    def __repr__(self) -> str:
        return f"<Reproduction of {self.title}: {self._tally()}>"

    def __str__(self) -> str:
        return f"{self._tally()}."

    @property
    def items(self) -> tuple[Item, ...]:
        return tuple(self._items.values())

    def __getitem__(self, item: str) -> Item:
        if item not in self._items:
            raise InputError(f"There is no item {item}.{did_you_mean(item, self._items)}")
        return self._items[item]

    def notation(self, names: Mapping[str, str] | Model) -> None:
        """Set the LaTeX of symbols by name, or take it from a model."""
        given = notation_of(names) if isinstance(names, Model) else names
        self._notation |= {str(name): latex for name, latex in given.items()}

    def section(self, title: str, *blocks: Block) -> None:
        """Start a section, perhaps with some blocks."""
        self._parts.append((title, _charted(blocks)))

    def show(self, *blocks: Block) -> None:
        """Add text, formulas, tables, plots, derivations or models that carry no verdict."""
        self._parts[-1][1].extend(_charted(blocks))

    def formula(
        self,
        item: str,
        lhs: Expression | str,
        *,
        printed: Expression,
        derived: Expression,
        positive: Iterable[sp.Symbol] = (),
        up_to_factor: bool | Iterable[sp.Symbol] = False,
        about: Prose = "",
        effect: Prose = "",
        show: Sequence[Block] = (),
    ) -> Item:
        """Compare two right sides of ``lhs``: expressions, lists or matrices.

        ``positive`` lists symbols that are above zero. ``up_to_factor`` lets the two differ by a
        number, or by a factor made of the symbols listed.
        """
        theirs = as_formula(printed, f"The printed form of {item}")
        ours = as_formula(derived, f"The derived form of {item}")
        allowed = () if isinstance(up_to_factor, bool) else up_to_factor
        found = difference(
            theirs,
            ours,
            positive=_symbols(positive),
            factor_of=None if up_to_factor is False else _symbols(allowed),
        )
        left = _left_side(lhs)
        body: list[Block] = [Formula(left, ours, key=item)]
        if theirs != ours:
            body = [
                Labelled("The text we have", [Formula(left, theirs)]),
                Labelled("Derived", body),
            ]
        if not found.same:
            body.append(_discrepancy(found))
        reason = (found.method,) if found.same else _differs(_in_short(found, left), effect)
        notice = _differs("", effect) if not found.same else () if theirs == ours else reason
        texts = (_text(theirs), _text(ours))
        return self._add(item, texts, found.same, reason, [about, *body], show, notice)

    def numbers(
        self,
        item: str,
        *,
        printed: Numbers,
        derived: Numbers,
        rtol: Numbers = 0.0,
        atol: Numbers = 0.0,
        about: Prose = "",
        effect: Prose = "",
        show: Sequence[Block] = (),
    ) -> Item:
        """Compare a number, or numbers by name. Each may be off by ``atol + rtol * |printed|``."""
        theirs = dict(printed) if isinstance(printed, Mapping) else {item: printed}
        if not theirs:
            raise InputError(f"{item} has no printed numbers to compare.")
        ours, relative, absolute = (_by_name(x, theirs, item) for x in (derived, rtol, atol))
        rows, outside = [], []
        for name, value in theirs.items():
            tolerance, gap = absolute[name] + relative[name] * abs(value), ours[name] - value
            inside = math.isfinite(gap) and abs(gap) <= tolerance
            rows.append((name, f"{value:g}", ours[name], gap, tolerance, "yes" if inside else "no"))
            if not inside:
                subject = "We" if name == item else f"For {name} we"
                margin = f" ± {number_text(tolerance, 2)}" if tolerance else ""
                outside.append(f"{subject} find {number_text(ours[name])}, not {value:g}{margin}.")
        table = Table(
            ("", "printed", "computed", "difference", "tolerance", "within it"), tuple(rows)
        )
        allowed = dict.fromkeys(f"± {number_text(row[4], 2)}" for row in rows)
        agreed = f"Within the stated tolerance: {listing(allowed, limit=6)}."
        more = [f"{len(outside) - 3} more values differ."] if len(outside) > 4 else outside[3:]
        reason = _differs(" ".join(outside[:3] + more), effect) if outside else (agreed,)
        texts = [_listed(values, named=isinstance(printed, Mapping)) for values in (theirs, ours)]
        return self._add(item, texts, not outside, reason, [about, table], show)

    def claim(
        self,
        item: str,
        *,
        printed: Prose,
        derived: Prose,
        holds: bool | np.bool_,
        about: Prose = "",
        effect: Prose = "",
        show: Sequence[Block] = (),
    ) -> Item:
        """Judge a statement or a figure by a computed test, which ``derived`` puts in words."""
        if not isinstance(holds, bool | np.bool_ | sp.logic.boolalg.BooleanAtom):
            raise InputError(f"holds= of {item} must be computed as True or False, not {holds!r}.")
        body = [about, Labelled("The text we have", [printed]), Labelled("Computed", [derived])]
        reason = ("The computation bears it out. ", derived) if holds else _differs(derived, effect)
        notice = () if holds else _differs("", effect)
        return self._add(
            item, (plain(printed), plain(derived)), bool(holds), reason, body, show, notice
        )

    def not_reproducible(
        self,
        item: str,
        *,
        printed: Prose,
        missing: Prose,
        derived: Prose = "",
        about: Prose = "",
        show: Sequence[Block] = (),
    ) -> Item:
        """Say what the paper leaves out. ``derived`` gives the result on a scenario of your own."""
        body = [about, Labelled("The text we have", [printed])]
        body += [Labelled("Our own result", [derived])] if derived else []
        return self._add(
            item, (plain(printed), plain(derived)), None, ("Missing: ", missing), body, show
        )

    def progress(self, cases: Iterable[Case], title: str) -> Iterator[Case]:
        """Go through the cases with a progress bar, which shows on a terminal."""
        listed = list(cases)
        with progress_bar(title, len(listed)) as show:
            for done, case in enumerate(listed, 1):
                yield case
                show(done)

    def write(self, folder: PathLike) -> Path:
        """Write ``report.html``, ``appendix.tex`` and ``results.json``. Return the first's path."""
        document = self._document()
        results = json.dumps([asdict(item) for item in self.items], indent=2)
        write_text(Path(folder) / "results.json", f"{results}\n")
        write_latex(document, Path(folder) / "appendix.tex")
        return document.write(folder)

    def _add(
        self,
        name: str,
        texts: Sequence[str],
        agrees: bool | None,
        reason: tuple[Prose | sp.Basic, ...],
        body: Sequence[Block],
        show: Sequence[Block],
        notice: tuple[Prose | sp.Basic, ...] | None = None,
    ) -> Item:
        if name in self._items:
            raise InputError(f"The item {name} is compared twice. Give each part its own name.")
        verdict: Verdict = (
            "not-reproducible" if agrees is None else "agrees" if agrees else "differs"
        )
        badge, tone = _BADGES[verdict]
        self._reasons[name] = words = parts_of(reason)
        self._items[name] = item = Item(name, texts[0], texts[1], verdict, plain(words).strip())
        said = parts_of(words if notice is None else notice)
        remark: list[Block] = [said if agrees else Notice(said, tone)]
        shown = [show] if isinstance(show, str) or not isinstance(show, Sequence) else show
        blocks = [*body, *remark, *_charted(shown)]
        self._parts[-1][1].append(Section(_heading(name), blocks, badge, tone))
        self._announce(item)
        return item

    def _tally(self) -> str:
        counts = Counter(item.verdict for item in self.items)
        return (
            f"{counted(len(self._items), 'item')}: {counts['agrees']} in agreement, "
            f"{counts['differs']} different from the text we have, "
            f"{counts['not-reproducible']} not reproducible"
        )

    def _document(self) -> Document:
        (_, opening), *parts = self._parts
        blocks = [Section("Summary", list(self._summary())), *opening]
        blocks += [Section(title, inside) for title, inside in parts]
        subtitle = f"A reproduction of {reference(self._citation)}" if self._citation else ""
        return Document(self.title, blocks, subtitle, self._notation)

    def _summary(self) -> Iterator[Block]:
        yield (
            f"{self._tally()}. Each verdict was computed, by a symbolic difference or a stated "
            "test. A difference may be a fault of our copy of the text, not of the paper."
        )
        if agreeing := [_unbroken(i.item) for i in self.items if i.verdict == "agrees"]:
            yield Notice(f"{listing(agreeing, limit=len(agreeing))}.", "good", "In agreement")
        for verdict in ("differs", "not-reproducible"):
            names = [item.item for item in self.items if item.verdict == verdict]
            alike = groupby(names, lambda name: self._reasons[name][1:])
            rows = tuple((", ".join(map(_unbroken, group)), reason) for reason, group in alike)
            if rows:
                header = ("item", "how" if verdict == "differs" else "what is missing")
                yield Labelled(_BADGES[verdict][0].capitalize(), [Table(header, rows)])


def _charted(blocks: Iterable[Block]) -> list[Block]:
    """Set neighbouring plots side by side."""
    found: list[Block] = []
    for drawn, group in groupby(blocks, lambda block: isinstance(block, Plot)):
        run = list(group)
        found += [Chart([plot for plot in run if isinstance(plot, Plot)])] if drawn else run
    return found


def _heading(item: str) -> str:
    """Capitalise a word, but not a symbol such as d1."""
    first = item.split(" ")[0]
    return (
        item[0].upper() + item[1:]
        if first.isalpha() and first.islower() and first not in GREEK and len(first) > 1
        else item
    )


def _unbroken(item: str) -> str:
    return item.replace(" ", "\u00a0") if len(item) <= 10 else item


def _symbols(symbols: Iterable[sp.Symbol]) -> set[sp.Symbol]:
    return set(map(symbol_named, names_in(symbols)))


def _left_side(lhs: Expression | str) -> sp.Basic:
    if isinstance(lhs, list | tuple):
        return sp.ImmutableMatrix([_left_side(entry) for entry in lhs])
    return symbol_named(lhs) if isinstance(lhs, str) else sp.sympify(lhs, strict=True)


def _text(formula: sp.Basic) -> str:
    return f"Matrix({formula.tolist()})" if isinstance(formula, sp.MatrixBase) else str(formula)


def _differs(how: Prose, effect: Prose) -> tuple[Prose, ...]:
    return (f"{_DIFFERS}. ", how, " " if how and effect else "", effect)


def _in_short(found: Difference, left: sp.Basic) -> Prose:
    if isinstance(found.value, sp.MatrixBase):
        named = isinstance(left, sp.MatrixBase) and left.shape == found.value.shape
        gaps = sorted(found.value.todok().items())
        places = listing(left[i, j] if named else f"entry ({i + 1}, {j + 1})" for (i, j), _ in gaps)
        if len(gaps) == 1 and sp.count_ops(gaps[0][1]) <= _SHORT:
            return (f"In {places}, printed minus derived is ", gaps[0][1], ".")
        return f"The difference is in {places}."
    if found.ratio is not None and sp.count_ops(found.ratio) <= _SHORT:
        return ("The printed form is the derived one times ", found.ratio, ".")
    if sp.count_ops(found.value) <= _SHORT:
        return ("Printed minus derived is ", found.value, ".")
    return found.method


def _discrepancy(found: Difference) -> Labelled:
    theirs, ours = symbol_named("printed"), symbol_named("derived")
    ratio = [] if found.ratio is None else [Formula(theirs / ours, found.ratio)]
    name = symbol_named("Delta") if isinstance(found.value, sp.MatrixBase) else theirs - ours
    return Labelled("The difference, printed minus derived", [Formula(name, found.value), *ratio])


def _by_name(values: Numbers, names: Iterable[str], item: str) -> dict[str, float]:
    if not isinstance(values, Mapping):
        return dict.fromkeys(names, float(values))
    if absent := [name for name in names if name not in values]:
        raise InputError(
            f"{item} has printed numbers for {listing(absent)}, but none to set against them."
        )
    return {name: float(values[name]) for name in names}


def _listed(values: Mapping[str, float], *, named: bool) -> str:
    return "; ".join(f"{name}: {x:.6g}" if named else f"{x:.6g}" for name, x in values.items())
