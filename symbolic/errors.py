"""The two kinds of failure, and help with the wording of their messages."""

from collections.abc import Iterable
from difflib import get_close_matches


class SymobsError(Exception):
    """Any failure that symobs can explain. The message names the cause and the remedy."""


class InputError(SymobsError, ValueError):
    """A fault in a model, a file or an argument. Commands exit with status 2."""


class ComputationError(SymobsError, RuntimeError):
    """A computation that failed on valid input. Commands exit with status 1."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a sentence to append to a message, with its leading space, or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(str(name).casefold(), by_folded, n=3)
    return f" Did you mean {listing([by_folded[c] for c in close], 'or')}?" if close else ""


def listing(items: Iterable[object], conjunction: str = "and", limit: int = 12) -> str:
    """Join items as a sentence does: "a, b and c"."""
    words = [str(item) for item in items]
    if len(words) > limit:
        words = [*words[:limit], f"{len(words) - limit} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def counted(count: int, noun: str) -> str:
    """Return "1 equation" or "2 equations"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
