"""Typeset mathematics. A Box holds the LaTeX, the MathML and the width of one piece of it."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

from .text import tex_text, text_width


class Box(NamedTuple):
    tex: str
    mathml: str
    # An upper estimate, in em.
    width: float
    # Roughly, in lines of text.
    height: int = 1


EMPTY = Box("", "", 0.0)
THIN = Box(r"\,", '<mspace width="0.17em"></mspace>', 0.17)
QUAD = Box(r"\quad ", '<mspace width="1em"></mspace>', 1.0)
MINUS = Box("-", '<mo form="prefix">−</mo>', 0.78)
COMMA = Box(",", '<mo form="infix">,</mo>', 0.45)

_SCRIPT_SCALE = 0.81
_OPERATORS = {
    "+": ("+", "+"),
    "-": ("-", "−"),
    "*": (r"\cdot ", "⋅"),
    "x": (r"\times ", "×"),
    "=": ("=", "="),
    "==": ("=", "="),
    "<": ("<", "&lt;"),
    ">": (">", "&gt;"),
    "<=": (r"\le ", "≤"),
    ">=": (r"\ge ", "≥"),
    "!=": (r"\ne ", "≠"),
    "->": (r"\to ", "→"),
}
_FENCES = {
    "{": r"\{",
    "}": r"\}",
    "⌊": r"\lfloor ",
    "⌋": r"\rfloor ",
    "⌈": r"\lceil ",
    "⌉": r"\rceil ",
}
ACCENTS = {"dot": "˙", "ddot": "¨", "hat": "ˆ", "bar": "¯", "tilde": "˜", "check": "ˇ", "vec": "→"}


def row(*boxes: Box) -> Box:
    return Box(
        "".join(box.tex for box in boxes),
        "".join(box.mathml for box in boxes),
        sum(box.width for box in boxes),
        max((box.height for box in boxes), default=1),
    )


def joined(boxes: Iterable[Box], separator: Box) -> Box:
    return row(*[part for box in boxes for part in (separator, box)][1:])


def operator(sign: str) -> Box:
    tex, char = _OPERATORS[sign]
    return Box(f" {tex} ", f'<mo form="infix">{char}</mo>', 1.56 if sign == "->" else 1.34)


def digits(text: str) -> Box:
    return Box(text, f"<mn>{text}</mn>", text_width(text))


def italic(letters: str) -> Box:
    """Set ASCII letters as the name of a quantity."""
    width = text_width(letters) + 0.08 * len(letters)
    if len(letters) == 1:
        return Box(letters, f"<mi>{letters}</mi>", width + (0.08 if letters in "fjrIMNX" else 0))
    return Box(rf"\mathit{{{letters}}}", f'<mi class="word">{letters}</mi>', width + 0.15)


def upright(text: str) -> Box:
    """Set any text as it is."""
    plain = text.isascii() and text.replace(".", "").isalnum()
    tex = rf"\mathrm{{{text}}}" if plain else rf"\textnormal{{{tex_text(text)}}}"
    shown = escape(text).replace(" ", "\u00a0")
    return Box(tex, f"<mtext>{shown}</mtext>", text_width(text) + 0.05)


def glyph(command: str, char: str) -> Box:
    """Set a Greek letter or a sign by its LaTeX name."""
    variant = ' mathvariant="normal"' if char.isupper() else ""
    return Box(f"\\{command} ", f"<mi{variant}>{char}</mi>", 0.65 if char.islower() else 1.0)


def accented(base: Box, accent: str) -> Box:
    mark = f'<mo stretchy="false">{ACCENTS[accent]}</mo>'
    mathml = f'<mover accent="true">{_one(base)}{mark}</mover>'
    return Box(f"\\{accent}{{{base.tex}}}", mathml, base.width, base.height)


def scripts(base: Box, sub: Box | None = None, sup: Box | None = None) -> Box:
    """Attach scripts to a base that has none of its own."""
    given = {mark: box for mark, box in (("_", sub), ("^", sup)) if box}
    if not given:
        return base
    tag = "msubsup" if sub and sup else "msub" if sub else "msup"
    return Box(
        base.tex + "".join(f"{mark}{{{box.tex}}}" for mark, box in given.items()),
        f"<{tag}>{_one(base)}{''.join(map(_one, given.values()))}</{tag}>",
        base.width + _SCRIPT_SCALE * max(box.width for box in given.values()) + 0.05,
        max(base.height, *(box.height for box in given.values())),
    )


def braced(box: Box) -> Box:
    """Make one unit of a box, so that it can take scripts."""
    return box._replace(tex=f"{{{box.tex}}}")


def fraction(above: Box, below: Box) -> Box:
    return Box(
        rf"\frac{{{above.tex}}}{{{below.tex}}}",
        f"<mfrac>{_one(above)}{_one(below)}</mfrac>",
        max(above.width, below.width) + 0.25,
        above.height + below.height,
    )


def root(box: Box) -> Box:
    return Box(rf"\sqrt{{{box.tex}}}", f"<msqrt>{box.mathml}</msqrt>", box.width + 1.05, box.height)


def fence(char: str, height: int = 0) -> Box:
    """Set one bracket of a fixed size, so that its partner may stand on another line."""
    tex = _FENCES.get(char, char)
    if not height:
        return Box(tex, f'<mo stretchy="false" lspace="0" rspace="0">{char}</mo>', 0.45)
    command, size, width = ("big", "1.2em", 0.6) if height == 1 else ("bigg", "2.4em", 0.8)
    stretch = f'minsize="{size}" maxsize="{size}" symmetric="true"'
    # The empty name keeps the bracket at its size under a power.
    mathml = f'<mo {stretch} lspace="0" rspace="0">{char}</mo><mi></mi>'
    return Box(f"\\{command}{tex}", mathml, width)


def fenced(box: Box, pair: str = "()") -> Box:
    """Enclose a box. A space in ``pair`` stands for no bracket."""
    if box.height == 1 and " " not in pair:
        inner = row(fence(pair[0]), braced(box) if pair == "||" else box, fence(pair[1]))
        return inner._replace(mathml=_one(inner))
    left, right = ("." if char == " " else _FENCES.get(char, char) for char in pair)
    opening, closing = (
        "" if char == " " else f'<mo stretchy="true" lspace="0" rspace="0">{char}</mo>'
        for char in pair
    )
    return Box(
        rf"\left{left}{box.tex}\right{right}",
        f"<mrow>{opening}{box.mathml}{closing}</mrow>",
        box.width + 2.0,
        box.height,
    )


def grid(cells: Sequence[Sequence[Box]], align: str = "c") -> Box:
    columns = list(zip(*cells, strict=True))
    height = sum(max(cell.height for cell in line) for line in cells)
    gap = r" \\[1.8ex] " if height > len(cells) else r" \\ "
    tex = gap.join(" & ".join(_cell(cell) for cell in line) for line in cells)
    mathml = "".join(
        f"<mtr>{''.join(f'<mtd>{cell.mathml}</mtd>' for cell in line)}</mtr>" for line in cells
    )
    return Box(
        rf"\begin{{array}}{{@{{}}{align * len(columns)}@{{}}}}{tex}\end{{array}}",
        f'<mtable class="{align}" displaystyle="true">{mathml}</mtable>',
        sum(max(cell.width for cell in column) + 1.0 for column in columns) - 0.5,
        max(height, 2),
    )


def _cell(box: Box) -> str:
    return rf"\displaystyle {box.tex}" if box.height > 1 else f"{{{box.tex}}}"


def _one(box: Box) -> str:
    """Return MathML that is a single element."""
    return box.mathml if box.mathml.count("<") == 2 else f"<mrow>{box.mathml}</mrow>"
