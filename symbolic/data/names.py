"""Column titles: their name and unit, and what counts as the same name."""

import re
import unicodedata
from collections.abc import Container, Sequence

from ..errors import InputError

_WITH_UNIT = re.compile(
    r"(.+?)[\s_]*(?:[(（]((?:[^()]|\([^()]*\))*)[)）]|[\[［]([^\[\]]*)[\]］]|\{(.*)\})"
    r"|(.+?)(?:,\s*|\s+/\s*|\s+in\s+)(\S.*)"
    r"|(.+?)\s+(\S*[/°%]\S*)"
)
_UNIT_AS_SUFFIX = re.compile(
    r"_(?:(deg[CF]|percent|gal|MGD|gp[md]|cfm|m3)"
    r"|(mg|kg|mmol|m[Ll]|N?m3|ft3|gal|g(?=L|_)|[Ll](?=_))(?:_per_|_)?([Ll]|m3|d|day|hr?|min))$"
)
_LONGEST_TITLE = 300


def cleaned(cell: str) -> str:
    """Strip padding and invisible marks, and the quote that keeps a cell from being a formula."""
    text = " ".join(cell.split())
    if not text.isprintable():
        text = "".join(filter(str.isprintable, text)).strip()
    return text[1:] if re.match(r"'[=+\-@]", text) else text


def folded(name: str) -> str:
    """Return a form in which case, spaces and punctuation make no difference."""
    return re.sub(r"[\s_\-./]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def name_and_unit(title: str) -> tuple[str, str]:
    """Split "F (m3/d)", "F [m3/d]", "F, m3/d", "F / m3/d" or "F m3/d". The unit may be empty."""
    match = _WITH_UNIT.fullmatch(title) if len(title) <= _LONGEST_TITLE else None
    if not match:
        return title, ""
    name, unit = (part.strip() for part in match.groups() if part is not None)
    return name, unit


def unit_as_suffix(title: str) -> str:
    """Return the unit in a title such as T_degF, VFA_mgL or gas_m3_d, or nothing."""
    match = _UNIT_AS_SUFFIX.search(title)
    return "/".join(filter(None, match.groups())) if match else ""


def shown(text: str, length: int = 40) -> str:
    """Quote text from a file for a message, short and without control characters."""
    return repr(text if len(text) <= length else text[:length] + "…")


def find_column(
    titles: Sequence[str], wanted: str | int, source: str, reserved: Container[str] = ()
) -> int | None:
    """Return the index of a column, given by its title, its name or its position from 1.

    The closest kind of match decides. A column named exactly like one of ``reserved`` matches
    nothing else, because a model may well have both ``S`` and ``s``.
    """
    if isinstance(wanted, int):
        return wanted - 1 if wanted <= len(titles) else None
    names = [name_and_unit(title)[0] for title in titles]
    matches = [i for i, title in enumerate(titles) if title == wanted]
    matches = matches or [
        i for i, name in enumerate(names) if name == wanted and titles[i] not in reserved
    ]
    key = folded(wanted)
    matches = matches or [
        i
        for i, (title, name) in enumerate(zip(titles, names, strict=True))
        if title not in reserved and name not in reserved and key in (folded(title), folded(name))
    ]
    if len(matches) > 1:
        first, second = matches[:2]
        raise InputError(
            f"{source}: columns {first + 1} ({shown(titles[first])}) and {second + 1} "
            f"({shown(titles[second])}) could both be {wanted}. Rename one, or choose by position "
            f"in the plant file, as in column = {first + 1}."
        )
    return matches[0] if matches else None
