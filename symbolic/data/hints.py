"""Which columns may hold which of a model's quantities, where no name matches."""

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

from ..errors import InputError
from ..model.declarations import Output, Quantity
from ..model.units import parse_unit
from .names import folded, name_and_unit

_LIKELY = 0.6
# A column is offered for a quantity unless it resembles another by this much more.
_MARGIN = 0.1


def likely_columns(
    wanted: Sequence[Quantity | Output], units: Mapping[str, str]
) -> dict[str, list[str]]:
    """Return a few titles for each name, the likeliest first. ``units`` has each title's unit."""
    scores = {q.name: {title: _likeness(q, title, units[title]) for title in units} for q in wanted}
    needed = {
        title: max([_LIKELY, *(own[title] - _MARGIN for own in scores.values())]) for title in units
    }
    return {
        name: sorted((t for t in own if own[t] >= needed[t]), key=own.__getitem__, reverse=True)[:3]
        for name, own in scores.items()
    }


def _likeness(quantity: Quantity | Output, title: str, unit: str) -> float:
    plain = name_and_unit(title)[0]
    own, words = _words(quantity.name), _words(plain)
    long_words = [word for word in words if len(word) > 2]
    described = {word for word in _words(quantity.description) if len(word) > 3}
    initials = "".join(word[0] for word in quantity.description.casefold().split())
    by_name = initials in long_words or any(_akin(a, b) for a in own for b in long_words)
    by_description = any(_akin(a, b) for a in described for b in long_words)
    # A single letter, such as T for a temperature, is a hint only as a word of its own.
    by_letter = any(len(word) == 1 and word.isalpha() and word in words for word in own)
    spelling = SequenceMatcher(None, folded(quantity.name), folded(plain)).ratio()
    return spelling + 0.6 * (by_name + by_description) + 0.4 * by_letter + _fit(quantity.unit, unit)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", text.casefold())


def _akin(one: str, other: str) -> bool:
    return min(len(one), len(other)) > 2 and (one.startswith(other) or other.startswith(one))


def _fit(wanted: str | None, given: str) -> float:
    """Score a column's unit. That of a total fits a rate too, if less well."""
    if not (wanted and given):
        return 0
    try:
        ratio = parse_unit(given) / parse_unit(wanted)
    except InputError:
        return 0
    return 0.4 if ratio.dimensionless else 0.3 if ratio.is_compatible_with("s") else -0.2
