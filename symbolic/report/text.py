"""Plain text and numbers: their escaping for LaTeX, and an estimate of their width."""

import math
import re
import unicodedata


def _by_name(pairs: str) -> dict[str, str]:
    words = pairs.split()
    return dict(zip(words[1::2], words[::2], strict=True))


# Characters by the name of their LaTeX command.
GREEK = _by_name(
    "α alpha β beta γ gamma δ delta ϵ epsilon ε varepsilon ζ zeta η eta θ theta ϑ vartheta "
    "ι iota κ kappa λ lambda μ mu ν nu ξ xi π pi ρ rho ϱ varrho σ sigma ς varsigma τ tau "
    "υ upsilon ϕ phi φ varphi χ chi ψ psi ω omega Γ Gamma Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi "
    "Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega"
)
SIGNS = _by_name(
    "± pm ∓ mp × times · cdot ≤ le ≥ ge ≠ ne ≈ approx ∼ sim ≡ equiv → to ← leftarrow "
    "↔ leftrightarrow ⇒ Rightarrow ∞ infty ∂ partial ∇ nabla ∈ in ⋆ star ∗ ast ∘ circ • bullet "
    "⊤ top ⊥ perp ′ prime † dagger ℓ ell √ surd ∫ int ∝ propto ‖ Vert"
)
_LETTERS = _by_name("ß ss æ ae Æ AE ø o Ø O œ oe Œ OE ł l Ł L")

# Only what the Computer Modern fonts hold, because every TeX installation has those.
_TEX = {
    **{char: rf"\ensuremath{{{{\{name}}}}}" for name, char in (GREEK | SIGNS).items()},
    **{char: f"\\{char}" for char in "&%#_"},
    **{char: rf"\ensuremath{{{{{char}}}}}" for char in "<>|"},
    **{char: f"{{{char}}}" for char in "[]*"},
    **{char: rf"\{name}{{}}" for name, char in _LETTERS.items()},
    **{char: rf"\ensuremath{{^{n}}}" for n, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{char: rf"\ensuremath{{_{n}}}" for n, char in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "⁻": r"\ensuremath{^-}",
    "\\": r"\ensuremath{\backslash}",
    "{": r"\ensuremath{\{}",
    "}": r"\ensuremath{\}}",
    "$": r"{\upshape\char36}",
    "^": r"\^{}",
    "~": r"\ensuremath{{\sim}}",
    '"': "{''}",
    "`": "{`}",
    "-": "-{}",
    "°": r"\ensuremath{^\circ}",
    "−": r"\ensuremath{{-}}",
    "–": "--{}",
    "—": "---{}",
    "‘": "{`}",
    "’": "'",
    "“": "{``}",
    "”": "{''}",
    "\u00a0": "~",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
# Widths in em of the upright font, rounded up.
_WIDTHS = {
    char: width
    for chars, width in {
        "il.,:;'!|[]": 0.28,
        " fj-": 0.34,
        "Irst()": 0.4,
        "cez": 0.45,
        "ago0123456789/_*": 0.5,
        "bdhknpquvxyJS": 0.56,
        "wABCDEFHLNPRTUVXYZ": 0.75,
        "mGKOQ%&#+=<>@": 0.84,
        "MW": 1.03,
    }.items()
    for char in chars
}
LONGEST_WORD = 14


def tex_text(text: str, *, breakable: bool = False) -> str:
    """Escape text. With ``breakable``, a line may end inside a very long word."""
    words = re.split(r"\s+", unicodedata.normalize("NFC", text), flags=re.ASCII)
    joint = r"\allowbreak{}" if breakable else ""
    return " ".join(
        joint.join("".join(map(_tex_character, part)) for part in word_parts(word))
        for word in words
    )


def word_parts(word: str) -> list[str]:
    """Cut a word that no column could hold."""
    if text_width(word) <= 0.55 * LONGEST_WORD:
        return [word]
    return chunks(word, 4.0)


def chunks(text: str, width: float) -> list[str]:
    parts = [""]
    for char in text:
        if parts[-1] and text_width(parts[-1] + char) > width:
            parts.append("")
        parts[-1] += char
    return parts


def _tex_character(char: str) -> str:
    if char in _TEX:
        return _TEX[char]
    if " " <= char <= "~":
        return char
    base, *marks = list(unicodedata.normalize("NFKD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    if base != char and not any(map(unicodedata.combining, marks)):
        return "".join(map(_tex_character, (base, *marks)))
    return f"{{[}}U+{ord(char):04X}{{]}}"


def text_width(text: str) -> float:
    """Return an upper estimate, in em, of the width of upright text as LaTeX sets it."""
    return sum(_WIDTHS.get(char) or _rare_width(char) for char in text)


def _rare_width(char: str) -> float:
    tex = _tex_character(char)
    if "U+" in tex:
        return 5.6 * tex.count("U+")
    return 1.0 if char in _TEX else 1.0 * len(unicodedata.normalize("NFKC", char))


def number_text(value: float, digits: int = 4) -> str:
    """Round to significant digits, with an exponent only for very large or small numbers."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value + 0.0:.{digits}g}"
    if "e" in text:
        mantissa, exponent = text.split("e")
        raised = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
        text = f"{float(text):.0f}" if 0 < int(exponent) < 6 else f"{mantissa}×10{raised}"
    return text.replace("-", "−")


def with_unit(label: str, unit: str | None) -> str:
    """Return the name of an axis or a column."""
    return label if unit in (None, "", "1") else f"{label} ({unit})"
