"""Documents as immutable data. ``html.py`` and ``latex.py`` render them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

from ..analysis.derivation import Citation, Derivation, Formula, Prose, Table
from ..display import Displayable
from ..files import PathLike, write_text
from ..model.model import Model
from ..structure.system import System
from .plot import Plot

Tone = Literal["note", "good", "warning", "bad"]


@dataclass(frozen=True)
class Notice:
    """Something that the reader must not miss. ``title`` says in words what the tone means."""

    text: Prose
    tone: Tone = "note"
    title: str = ""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[Prose]


@dataclass(frozen=True)
class Chart:
    """One or several plots under one caption."""

    plots: Sequence[Plot]
    caption: Prose = ""


@dataclass(frozen=True)
class Labelled:
    """Blocks under a small heading that is not in the table of contents."""

    label: str
    blocks: Sequence["Block"]


@dataclass(frozen=True)
class Section:
    """A heading and what is under it. Sections nest.

    ``badge`` is a word or two beside the heading, in the colour of ``tone``. ``notation`` gives
    LaTeX for the symbols inside. A ``folded`` section opens on a click.
    """

    title: str
    blocks: Sequence["Block"]
    badge: str = ""
    tone: Tone = "note"
    folded: bool = False
    notation: Mapping[str, str] = field(default_factory=dict)


# What the renderers draw by themselves, and what ``contents.py`` first turns into that.
Simple: TypeAlias = Prose | Formula | Table | Notice | Bullets | Chart | Labelled | Section
Block: TypeAlias = Simple | Plot | Derivation | Model | System


@dataclass(frozen=True, eq=False, repr=False)
class Document(Displayable):
    """A report. The citations of the derivations inside join its own."""

    title: str
    blocks: Sequence[Block]
    subtitle: str = ""
    notation: Mapping[str, str] = field(default_factory=dict)
    citations: Sequence[Citation] = ()

    def __repr__(self) -> str:
        return f"<Document: {self.title}>"

    def _cautions(self) -> list[str]:
        """Return the titles of the warnings that open the document."""
        opening = self.blocks[0].blocks if isinstance(self.blocks[0], Section) else self.blocks
        return [b.title for b in opening if isinstance(b, Notice) and b.tone == "warning"]

    def to_html(self) -> str:
        """Return one page that needs no network and runs no script."""
        from .html import page

        return page(self)

    def write(self, folder: PathLike, *, latex: bool = False) -> Path:
        """Write ``report.html`` and return its path. ``latex`` adds ``report.tex``."""
        path = Path(folder) / "report.html"
        write_text(path, self.to_html())
        if latex:
            from .latex import write_latex

            write_latex(self, path.with_suffix(".tex"))
        return path
