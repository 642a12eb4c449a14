"""How a symbol's name is typeset.

A user's own LaTeX is parsed and set anew, never copied, so it can hold nothing but mathematics.
"""

import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from . import boxes
from .boxes import ACCENTS, EMPTY, Box, row
from .text import GREEK, SIGNS

_LETTERS = GREEK | {"lamda": "λ"}
_COMMANDS = {char: name for name, char in GREEK.items()} | {"µ": "mu"}
_DECORATIONS = ("hat", "bar", "tilde")
_PLAIN_NAME = re.compile(
    rf"(?P<path>(?:[^.]+\.)*)(?P<stem>[A-Za-z]+|[{''.join(_COMMANDS)}])"
    r"(?P<index>[0-9][A-Za-z0-9]*)?(?P<rest>(?:_[A-Za-z0-9]+)*)"
)
_TOKEN = re.compile(r"\\(?:text|textrm|mathrm|operatorname)\{[\w .,-]+\}|\\[A-Za-z]+|\\.|\S")
_SYNONYMS = {"widehat": "hat", "overline": "bar", "widetilde": "tilde"}
_FONTS = {
    "mathbf": "bold",
    "boldsymbol": "bold",
    "mathit": "",
    "mathsf": "",
    "mathcal": "",
    "mathbb": "bold",
}
_OPERATORS = ("max", "min", "sup", "inf", "log", "ln", "exp", "det")
_TAILS = re.compile(r"[fgjpqyQβγζημξρϱϕφχψ]</mi>")
_LONGEST_LATEX = 200


class Name(NamedTuple):
    """A symbol in parts, so that a dot or a power lands where it belongs."""

    base: Box
    sub: Box | None = None
    sup: Box | None = None
    path: Box = EMPTY

    @property
    def box(self) -> Box:
        # Browsers would drop a subscript below the tail of a letter such as mu.
        level = self.base._replace(mathml=f'<mpadded depth="0">{self.base.mathml}</mpadded>')
        hangs = self.sub and self.base.height == 1 and _TAILS.search(self.base.mathml)
        return row(self.path, boxes.scripts(level if hangs else self.base, self.sub, self.sup))


@lru_cache(maxsize=4096)
def typeset_name(name: str, latex: str | None = None) -> Name:
    """Use ``latex`` if it is harmless, else the name. An empty ``latex`` asks for plain text."""
    if latex and len(latex) <= _LONGEST_LATEX:
        try:
            return _Parser(latex).name()
        except ValueError:
            pass
    match = _PLAIN_NAME.fullmatch(name)
    if latex == "" or not match:
        return Name(boxes.upright(name))
    stem = match["stem"]
    indices = re.findall(r"^[0-9]+|.+", match["index"] or "") + match["rest"].split("_")[1:]
    accents = [index for index in indices if index in _DECORATIONS]
    indices = [index for index in indices if index not in accents]
    base = _letter(stem) or boxes.italic(stem)
    # A word is not a symbol, and what follows its underscore is not an index.
    if stem not in _LETTERS and (len(stem) > 4 or (len(stem) == 4 and stem.islower())):
        words = [word for word in match["rest"].split("_")[1:] if word not in accents]
        base, indices = boxes.upright("_".join([stem + (match["index"] or ""), *words])), []
    for accent in accents:
        base = boxes.accented(base, accent)
    parts = [
        typeset_name(i).box if i.rstrip("0123456789") in _LETTERS else boxes.upright(i)
        for i in indices
    ]
    return Name(
        base,
        sub=boxes.joined(parts, Box(",", "<mtext>,</mtext>", 0.3)) if parts else None,
        path=boxes.upright(match["path"]) if match["path"] else EMPTY,
    )


def look_alikes(names: Iterable[str]) -> dict[str, str]:
    """Return notation that tells apart names such as k1 and k_1, by setting them as text."""
    looks = {name: typeset_name(name).box.tex for name in names}
    counts = Counter(looks.values())
    return {name: "" for name, look in looks.items() if counts[look] > 1}


def _letter(word: str) -> Box | None:
    char = _LETTERS.get(word, word)
    return boxes.glyph(_COMMANDS[char], char) if char in _COMMANDS else None


class _Parser:
    """Letters, digits, scripts, accents, fonts and fractions. Anything else is a ValueError."""

    def __init__(self, latex: str) -> None:
        self._tokens = _TOKEN.findall(latex.strip().removeprefix("$").removesuffix("$"))[::-1]

    def name(self) -> Name:
        *front, last = self._atoms()
        if self._tokens:
            raise ValueError("unbalanced braces")
        if not front:
            return last
        if not any(atom.sub or atom.sup for atom in front):
            return last._replace(base=row(*(atom.base for atom in (*front, last))))
        return Name(boxes.braced(row(*(atom.box for atom in (*front, last)))))

    def _atoms(self) -> list[Name]:
        atoms: list[Name] = []
        while self._tokens and self._tokens[-1] != "}":
            if self._tokens[-1] not in ("_", "^", "'"):
                atoms.append(Name(self._unit()))
                continue
            mark = self._tokens.pop()
            last = atoms.pop() if atoms else Name(boxes.braced(EMPTY))
            if last.sub if mark == "_" else last.sup:
                last = Name(boxes.braced(last.box))
            script = boxes.glyph("prime", "′") if mark == "'" else self._unit()
            atoms.append(last._replace(sub=script) if mark == "_" else last._replace(sup=script))
        return atoms

    def _unit(self) -> Box:
        if not self._tokens:
            raise ValueError("an argument is missing")
        token = self._tokens.pop()
        if token == "{":
            inside = row(*(atom.box for atom in self._atoms()))
            if not self._tokens:
                raise ValueError("unbalanced braces")
            self._tokens.pop()
            return boxes.braced(inside)
        if token.startswith("\\"):
            return self._command(_SYNONYMS.get(token[1:], token[1:]))
        if token.isascii() and token.isalnum():
            return boxes.italic(token) if token.isalpha() else boxes.digits(token)
        if token in "+-*/,.;:()[]|=<>!":
            return boxes.upright(token.replace("-", "−"))._replace(tex=f"{{{token}}}", width=0.78)
        if letter := _letter(token):
            return letter
        raise ValueError(f"{token} is not allowed")

    def _command(self, word: str) -> Box:
        if word.endswith("}") and "{" in word:
            return boxes.upright(word[word.index("{") + 1 : -1])
        if word in GREEK or word in SIGNS:
            return boxes.braced(boxes.glyph(word, (GREEK | SIGNS)[word]))
        if word in _OPERATORS:
            return boxes.upright(word)
        if word in ACCENTS:
            return boxes.accented(self._unit(), word)
        if word in _FONTS:
            inner = self._unit()
            mathml = f'<mrow class="{_FONTS[word]}">{inner.mathml}</mrow>'
            return Box(f"\\{word}{{{inner.tex}}}", mathml, 1.2 * inner.width, inner.height)
        if word in ("rm", "it", "left", "right", "!"):
            return boxes.braced(EMPTY)
        if word in (",", ";", " "):
            return boxes.braced(boxes.THIN)
        if word in ("mathrm", "text"):
            return self._unit()
        if word == "frac":
            return boxes.fraction(self._unit(), self._unit())
        if word == "sqrt":
            return boxes.root(self._unit())
        raise ValueError(f"\\{word} is not allowed")
