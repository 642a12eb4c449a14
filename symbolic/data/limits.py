"""The largest files that are read. Ten years of one-minute records are 5.3 million rows."""

from ..errors import InputError

ROWS = 30_000_000
COLUMNS = 16_384
TEXT_BYTES = 8 * 2**30
WORKBOOK_BYTES = 2 * 2**30
WORKBOOK_CELLS = 50_000_000
PLANT_FILE_BYTES = 2**20


def check(source: str, amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise InputError(
            f"{source} is too large: it has {amount:,} {what}, and the limit is {limit:,}. "
            "Check that it is the right file, or export a part of it."
        )
