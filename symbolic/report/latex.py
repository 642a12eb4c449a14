"""Documents and derivations as LaTeX that needs only the basic packages and fonts."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, groupby
from pathlib import Path

from ..analysis.derivation import Citation, Derivation, Formula, Prose, Table
from ..errors import InputError
from ..files import PathLike, atomic_file, write_text
from ..model.model import Model
from . import tables
from .breaking import INDENT, lines, statements
from .contents import derivation_blocks, model_blocks, notation_of, simple_blocks, simplified
from .document import Block, Bullets, Chart, Document, Labelled, Notice, Section, Simple
from .plot import Plot
from .printer import Printer
from .text import tex_text

_PREAMBLE = r"""\documentclass[10pt,a4paper,fleqn]{article}
\usepackage[textwidth=460pt,vmargin=2.4cm]{geometry}
\usepackage{amsmath,amssymb,booktabs,graphicx,longtable,xcolor}
\definecolor{note}{HTML}{57606A}
\definecolor{good}{HTML}{1A7F4B}
\definecolor{warning}{HTML}{9A6700}
\definecolor{bad}{HTML}{B42318}
\setlength{\mathindent}{1em}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em}
\renewcommand{\arraystretch}{1.15}
\setlength{\LTleft}{0pt}
\setlength{\LTpre}{0.5em}
\setlength{\LTpost}{0.5em}
\setcounter{secnumdepth}{0}
\raggedright
\raggedbottom
\begin{document}"""
# In em: the text of the preamble above, and the room kept for an equation's number.
_PAGE_WIDTH, _NUMBER_WIDTH = 45.0, 3.5
_HEADINGS = ("section", "subsection", "subsubsection")
_LINES_A_TABULAR = 24


def write_latex(document: Document, path: Path) -> None:
    """Write a whole document. Its charts go beside it, and it compiles without them too."""
    output = _Output(_PAGE_WIDTH, "", standalone=True, figure_stem=f"figures/{path.stem}")
    text = "\n\n".join(
        [
            _PREAMBLE,
            rf"{{\LARGE {tex_text(document.title, breakable=True)}\par}}",
            rf"\textcolor{{note}}{{{tex_text(document.subtitle, breakable=True)}}}",
            _Writer(output, document.notation).blocks(simplified(document)),
            "\\end{document}\n",
        ]
    )
    for name, (plots, columns) in output.figures.items():
        from .drawing import pdf

        with atomic_file(path.parent / name) as stream:
            stream.write(pdf(plots, columns))
    write_text(path, text)


@dataclass(frozen=True)
class LatexFragment:
    """``text`` is LaTeX that needs amsmath and amssymb. ``bibtex`` lists what it cites."""

    text: str
    bibtex: str

    def __str__(self) -> str:
        return self.text

    def write(self, path: PathLike) -> None:
        """Write the fragment, and a ``.bib`` file of the same name if it cites anything."""
        write_text(path, self.text)
        if self.bibtex:
            write_text(Path(path).with_suffix(".bib"), self.bibtex)


def to_latex(
    derivation: Derivation | Model,
    *,
    names: Mapping[str, str] | None = None,
    label: str = "",
    width: float = 34.5,
) -> LatexFragment:
    """Return a derivation or a model as a fragment for a paper of your own.

    ``names`` gives your LaTeX for symbols. Each equation is labelled ``eq:LABEL:KEY``, by its key
    or else its position. ``width`` is that of your text in em: about 24 for one of two columns.
    """
    if not isinstance(derivation, Derivation | Model):
        raise InputError(
            f"to_latex takes a derivation or a model, not a {type(derivation).__name__}."
        )
    if not width >= 20:
        raise InputError(f"The width is in em and must be at least 20, but it is {width}.")
    if isinstance(derivation, Model):
        title, notation, blocks = derivation.name, notation_of(derivation), model_blocks(derivation)
        cited: Sequence[Citation] = ()
    else:
        title, notation = derivation.title, dict(derivation.notation)
        blocks, cited = derivation_blocks(derivation), derivation.citations
    own = {str(name): latex for name, latex in (names or {}).items()}
    output = _Output(width, _key(label or title), standalone=False)
    parts = [
        f"% {tex_text(title)}\n% Written by symobs. Needs \\usepackage{{amsmath,amssymb}}.",
        r"\begingroup\sloppy",
        _Writer(output, notation | own).blocks(blocks),
        rf"The method follows \cite{{{','.join(_key(c.key) for c in cited)}}}." if cited else "",
        "\\endgroup\n",
    ]
    return LatexFragment("\n\n".join(filter(None, parts)), "\n".join(map(_bibtex, cited)))


def _key(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")


def _bibtex(citation: Citation) -> str:
    fields = {
        "author": " and ".join(map(tex_text, citation.authors)),
        "title": citation.title and f"{{{tex_text(citation.title)}}}",
        "journal": tex_text(citation.journal),
        "year": str(citation.year),
        "doi": re.sub(r"[^\w./:;()-]", "", citation.doi),
    }
    body = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
    kind = "article" if citation.journal and citation.title else "misc"
    return f"@{kind}{{{_key(citation.key)},\n{body.replace('-{}', '-')}}}\n"


@dataclass
class _Output:
    """What all sections of one file share."""

    width: float
    prefix: str
    standalone: bool
    figure_stem: str = ""
    labels: set[str] = field(default_factory=set)
    figures: dict[str, tuple[Sequence[Plot], int]] = field(default_factory=dict)

    def label(self, key: str) -> str:
        """Return the end of an equation. A fragment numbers all, a document only a paper's."""
        number = re.fullmatch(r"eq ([A-Za-z0-9.]{1,5})", key)
        if self.standalone and not number:
            return r" \notag"
        label = ":".join(filter(None, ("eq", self.prefix, _key(key) or str(len(self.labels) + 1))))
        if label in self.labels:
            label += f"-{len(self.labels) + 1}"
        self.labels.add(label)
        tag = rf" \tag{{{number[1]}}}" if number and self.standalone else ""
        return rf"{tag} \label{{{label}}}"


class _Writer:
    def __init__(self, output: _Output, notation: Mapping[str, str], level: int = 0) -> None:
        self._output, self._printer, self._level = output, Printer(notation), level

    def blocks(self, blocks: Iterable[Block]) -> str:
        text = ""
        for displayed, group in groupby(simple_blocks(blocks), lambda b: isinstance(b, Formula)):
            if displayed:
                # No blank line before a display, which would leave an empty one on the page.
                text += "\n" + self._display([b for b in group if isinstance(b, Formula)])
            else:
                text += "".join(f"\n\n{self._block(block)}" for block in group)
        return text.strip("\n")

    def _block(self, block: Simple) -> str:
        match block:
            case Section():
                return self._section(block)
            case Labelled(label, inside):
                joint = (
                    "\n"
                    if inside and isinstance(inside[0], Formula | str | tuple)
                    else "\\par\\nopagebreak\n"
                )
                return rf"\noindent\textit{{{tex_text(label)}.}}{joint}{self.blocks(inside)}"
            case Table():
                return "\n".join(self._table(block))
            case Notice(text, tone, title):
                head = title and self._toned(rf"\textbf{{{tex_text(title)}.}} ", tone)
                return head + self._prose(text)
            case Bullets(items):
                listed = "".join(f"\\item[--] {self._prose(item)}\n" for item in items)
                return (
                    listed
                    and f"\\begin{{itemize}}\\raggedright\\itemsep0pt\n{listed}\\end{{itemize}}"
                )
            case Chart():
                return "\n".join(self._chart(block))
            case Formula():
                return self._display([block])
        return self._prose(block)

    def _section(self, section: Section) -> str:
        inner = _Writer(
            self._output, {**self._printer.notation, **section.notation}, self._level + 1
        )
        title = tex_text(section.title, breakable=True)
        if section.badge:
            title += self._toned(
                rf"\quad{{\normalfont\small {tex_text(section.badge)}}}", section.tone
            )
        return f"\\{_HEADINGS[min(self._level, 2)]}*{{{title}}}\n{inner.blocks(section.blocks)}"

    def _toned(self, tex: str, tone: str) -> str:
        return rf"\textcolor{{{tone}}}{{{tex}}}" if self._output.standalone else tex

    def _prose(self, prose: Prose) -> str:
        return _run(tables.run_of(prose, self._printer))

    def _display(self, formulas: Sequence[Formula]) -> str:
        width, rows = self._output.width - _NUMBER_WIDTH, []
        for formula in formulas:
            found = [
                (r"&\qquad " if index else "& ") + line.tex
                for statement in statements(formula, self._printer, width - INDENT)
                for index, line in enumerate(lines(statement, width))
            ]
            rows += [rf"{row} \notag" for row in found[:-1]]
            rows += [last + self._output.label(formula.key) for last in found[-1:]]
        if len(rows) == 1:
            return f"\\begin{{equation}}\n{rows[0][2:]}\n\\end{{equation}}"
        body = " \\\\\n".join(rows)
        return f"{{\\allowdisplaybreaks\\begin{{align}}\n{body}\n\\end{{align}}}}%"

    def _table(self, table: Table) -> Iterator[str]:
        if table.caption:
            yield rf"\noindent {self._prose(table.caption)}\par\nopagebreak"
        width = self._output.width
        for columns in tables.split(tables.columns_of(table, self._printer), width):
            widths = tables.shared_widths(columns, width)
            layout = "".join(f"p{{{each:.2f}em}}" for each in widths)
            header, *rows = (_row(columns, index) for index in range(len(columns[0].cells)))
            if self._output.standalone:
                yield rf"\begin{{longtable}}{{{layout}}}"
                yield from (r"\toprule", header, r"\midrule\endhead", *rows, r"\bottomrule")
                yield r"\end{longtable}"
                continue
            # A tabular cannot break across pages, so a long one is set in parts.
            heights = [tables.row_height(columns, widths, i + 1) for i in range(len(rows))]
            ends = zip(rows, accumulate(heights), strict=True)
            for _, part in groupby(ends, lambda pair: pair[1] // _LINES_A_TABULAR):
                yield rf"\begin{{center}}\begin{{tabular}}{{{layout}}}"
                yield from (r"\hline", header, r"\hline", *(row for row, _ in part))
                yield r"\hline\end{tabular}\end{center}"

    def _chart(self, chart: Chart) -> Iterator[str]:
        figures = self._output.figures
        # A file for each row, so that a page may end between rows.
        for start in range(0, len(chart.plots), 2):
            name = f"{self._output.figure_stem}-{len(figures) + 1}.pdf"
            figures[name] = chart.plots[start : start + 2], min(len(chart.plots), 2)
            yield (
                rf"\IfFileExists{{{name}}}{{\includegraphics[width=\linewidth]{{{name}}}}}"
                rf"{{(The figure {tex_text(name)} is missing.)}}\par"
            )
        if chart.caption:
            yield rf"\nopagebreak{{\small {self._prose(chart.caption)}\par}}"


def _row(columns: Sequence[tables.Column], index: int) -> str:
    font = "" if index else r"\bfseries"
    cells = (
        rf"\ragged{'left' if column.numeric else 'right'}{font} {_run(column.cells[index])}"
        for column in columns
    )
    return " & ".join(cells) + r" \tabularnewline"


def _run(run: tables.Run) -> str:
    return "".join(
        tex_text(part, breakable=True)
        if isinstance(part, str)
        else r"\allowbreak".join(
            f"${{{'{}' if i else ''}{p.box.tex}{{}}}}$" for i, p in enumerate(part)
        )
        for part in run
    )
