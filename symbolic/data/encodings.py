"""Finding how a text file is encoded."""

import codecs
import re
from collections.abc import Collection

from ..errors import InputError
from .names import folded

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "cp437", "mac-roman")
_UNIT_SIGNS = re.compile(r"°[CF]|µ[gmSL]|m[²³]")


def encoding_of(head: bytes, known: Collection[str], source: str) -> tuple[str, bool]:
    """Return the encoding of a file that begins with ``head``, and whether it is a guess."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, False
    start = head[:2048]
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) / 4 and not start[low::2].count(0):
            return name, False
    if len(re.findall(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]", start)) > len(start) / 50:
        raise InputError(
            f"{source} is neither text nor a workbook. Export the records as CSV, TSV or xlsx, "
            "and unpack the file if it is compressed."
        )
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    # A code page almost never gives valid UTF-8 by chance, so the first line with letters beyond
    # ASCII decides, whatever stray bytes follow.
    first = next((line for line in text.splitlines() if not line.isascii()), "")
    if "\ufffd" in first:
        return _code_page(head[:16384], known), True
    return "utf-8", False


def _code_page(head: bytes, known: Collection[str]) -> str:
    """Choose the code page under which most names and units make sense.

    Digits are the same in all of them, so a wrong guess can only leave a name or unit unknown.
    """
    from charset_normalizer import from_bytes

    foreign = [name for name in known if not name.isascii()]

    def sense(encoding: str) -> int:
        text = head.decode(encoding, "replace")
        plain = folded(text)
        return 10 * sum(name in plain for name in foreign) + bool(_UNIT_SIGNS.search(text))

    detected = [match.encoding for match in from_bytes(head) if "utf" not in match.encoding]
    return max((*_CODE_PAGES, *detected, "cp932", "gb18030", "cp949"), key=sense)
