"""Documents as HTML with MathML and inline SVG: no script, no network."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files

from ..analysis.derivation import Formula, Prose, Table
from . import tables
from .breaking import Piece, statements
from .contents import simple_blocks, simplified
from .document import Block, Bullets, Chart, Document, Labelled, Notice, Section, Simple
from .plot import Plot
from .printer import Printer

# Widths in em. The style sheet switches between the two layouts.
_WIDE, _NARROW = 43.0, 19.0
_TABLE_WIDE, _TABLE_NARROW = 50.0, 22.0
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def page(document: Document) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(document.title)}</title>\n</head>\n"
        f'<body style="margin: 0">\n{article(document, standalone=True)}\n</body>\n</html>\n'
    )


def article(document: Document, *, standalone: bool = False) -> str:
    """Return a document with its style sheet, which touches nothing outside it."""
    blocks = simplified(document)
    titles = [block.title for block in blocks if isinstance(block, Section)]
    links = "".join(f'<a href="#part-{i}">{escape(t)}</a>' for i, t in enumerate(titles, 1))
    style = (files(__package__) / "templates" / "report.css").read_text(encoding="utf-8")
    parts = [
        f'<style>\n{style}</style>\n<article class="symobs{" page" if standalone else ""}">',
        f"<header><h1>{escape(document.title)}</h1>" if document.title else "<header>",
        f"<p>{escape(document.subtitle)}</p>" if document.subtitle else "",
        f"<nav>{links}</nav></header>" if standalone and len(titles) > 3 else "</header>",
        _Writer(document.notation, level=2).blocks(blocks),
        "</article>",
    ]
    # A lone surrogate, as from an undecodable file name, cannot be written.
    return "\n".join(parts).encode(errors="replace").decode()


class _Writer:
    def __init__(self, notation: Mapping[str, str], level: int) -> None:
        self._printer, self._level, self._sections = Printer(notation), level, 0

    def blocks(self, blocks: Iterable[Block]) -> str:
        return "\n".join(self._block(block) for block in simple_blocks(blocks))

    def _block(self, block: Simple) -> str:
        match block:
            case Section():
                return self._section(block)
            case Labelled(label, inside):
                return f'<p class="label">{escape(label)}</p>\n{self.blocks(inside)}'
            case Formula():
                return self._formula(block)
            case Table():
                return "\n".join(self._table(block))
            case Notice(text, tone, title):
                head = f"<strong>{escape(title)}.</strong> " if title else ""
                return f'<p class="notice {tone}">{head}{self._prose(text)}</p>'
            case Bullets(items):
                return f"<ul>{''.join(f'<li>{self._prose(item)}</li>' for item in items)}</ul>"
            case Chart(plots, caption):
                panels = "\n".join(_panel(plot, wide=len(plots) == 1) for plot in plots)
                words = f"<figcaption>{self._prose(caption)}</figcaption>" if caption else ""
                return f'<figure><div class="panels">{panels}</div>{words}</figure>'
        return f"<p>{self._prose(block)}</p>" if block else ""

    def _section(self, section: Section) -> str:
        self._sections += 1
        inner = _Writer({**self._printer.notation, **section.notation}, self._level + 1)
        tag = f"h{min(self._level, 6)}"
        badge = (
            section.badge and f' <span class="badge {section.tone}">{escape(section.badge)}</span>'
        )
        anchor = f' id="part-{self._sections}"' if self._level == 2 else ""
        heading, body = (
            f"<{tag}{anchor}>{escape(section.title)}{badge}</{tag}>",
            inner.blocks(section.blocks),
        )
        if section.folded:
            return f"<details><summary>{heading}</summary>\n{body}\n</details>"
        kind = f' class="judged {section.tone}"' if section.badge else ""
        return f"<section{kind}>{heading}\n{body}\n</section>"

    def _prose(self, prose: Prose) -> str:
        return _run(tables.run_of(prose, self._printer))

    def _formula(self, formula: Formula) -> str:
        wide = statements(formula, self._printer, _WIDE)
        if all(piece.box.width <= _NARROW for statement in wide for piece in statement):
            return _statements(wide, "formula")
        narrow = statements(formula, self._printer, _NARROW)
        if len(wide) != len(narrow):
            return _either(wide, narrow)
        return "\n".join(_either([one], [other]) for one, other in zip(wide, narrow, strict=True))

    def _table(self, table: Table) -> Iterator[str]:
        for index, columns in enumerate(
            tables.split(tables.columns_of(table, self._printer), _TABLE_WIDE)
        ):
            stacks = tables.needed_width(columns) > _TABLE_NARROW
            yield '<table class="stacks">' if stacks else "<table>"
            if table.caption and not index:
                yield f"<caption>{self._prose(table.caption)}</caption>"
            yield from _rows(columns, stacks)
            yield "</table>"


def _rows(columns: Sequence[tables.Column], stacks: bool) -> Iterator[str]:
    kinds = [_cell_class(column) for column in columns]
    heads = [_run(column.cells[0]) for column in columns]
    yield f"<thead><tr>{''.join(map('<th{}>{}</th>'.format, kinds, heads))}</tr></thead>"
    # On a telephone, each row of a wide table becomes a list of headers and cells.
    labels = [f'<span class="narrow">{head}</span>' if stacks else "" for head in heads]
    for line in zip(*(column.cells[1:] for column in columns), strict=True):
        texts = [_run(cell, display=len(cell) == 1) for cell in line]
        cells = [
            text and f"{label}<span>{text}</span>"
            for label, text in zip(labels, texts, strict=True)
        ]
        yield f"<tr>{''.join(map('<td{}>{}</td>'.format, kinds, cells))}</tr>"


def _cell_class(column: tables.Column) -> str:
    if column.numeric:
        return ' class="number short"'
    return ' class="short"' if column.natural <= tables.COMFORTABLE + 5 else ""


def _run(run: tables.Run, *, display: bool = False) -> str:
    return "".join(escape(part) if isinstance(part, str) else _math(part, display) for part in run)


def _math(pieces: Iterable[Piece], display: bool) -> str:
    opening = '<math displaystyle="true">' if display else "<math>"
    # Any piece may come to start a line, where a factor needs its sign.
    dot = '<mo lspace="0.1em" rspace="0">⋅</mo>'
    return "<wbr>".join(
        f"{'<br>' * piece.starts_line}{opening}{dot * piece.is_factor}{piece.box.mathml}</math>"
        for piece in pieces
    )


def _statements(found: Iterable[list[Piece]], kind: str) -> str:
    return "\n".join(f'<div class="{kind}">{_math(pieces, True)}</div>' for pieces in found)


def _either(wide: list[list[Piece]], narrow: list[list[Piece]]) -> str:
    """Return both layouts, of which the style sheet shows one."""
    if wide == narrow:
        return _statements(wide, "formula")
    return _statements(wide, "formula wide") + _statements(narrow, "formula narrow")


def _panel(plot: Plot, *, wide: bool) -> str:
    from .drawing import colour_of, svg

    marks = {mark.label: mark for mark in plot._marks if mark.label and mark.kind != "heatmap"}
    legend = "".join(
        f'<span><i class="{mark.kind} {escape(mark.style)}" style="color: {colour_of(mark)}"></i>'
        f"{escape(label)}</span>"
        for label, mark in marks.items()
    )
    name = escape(f"{plot.y_label} against {plot.x_label}")
    drawing = svg(plot, wide=wide).replace("<svg", f'<svg aria-label="{name}"', 1)
    return (
        f'<div class="panel"><p class="title">{escape(plot.title)}</p>'
        f'<p class="legend">{legend}</p>{drawing}</div>'
    )
