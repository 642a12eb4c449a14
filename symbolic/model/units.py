"""Units, through pint."""

import re
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError

if TYPE_CHECKING:
    import pint

# Engineers write m3 and ft3/min, and name what a mass is of: gVS/L, kg COD/m3.
_BARE_POWER = re.compile(r"(?<=[A-Za-zµμ])(-?[1-4])(?![\w.])")
_SUBSTANCE = re.compile(
    r"(?:(?<=[gLl3³])|(?<=lb)|\b)(?: as |[ _-])?"
    r"(?:COD|CSB|BOD5?|[BT]?VSS?|o?TSS?|VFA|HAc|CH4|CO2|O2|CaCO3|DW|(?:NH[34]|NO[23]|PO4)(?:-[NP])?)\b"
    # Only after an amount are these elements, and not newton, poise and coulomb.
    r"|(?:(?<=\bg)|(?<=\b[kmuµμ]g)|(?<=mol))[ _-]?[NPC]\b"
)
_SPELLINGS = {
    r"\b[NS](?=m3|m³|m\^3)|\bN(?=m?[Ll]\b)": "",
    r"(?i)\bvol\.?[ -]?%": "%",
    r"(?<=[A-Za-z\d])\.(?=[A-Za-zµμ])": "*",
    r"^/": "1/",
}
# pint reads these as a millitonne and as 907 kg.
_AMBIGUOUS = re.compile(r"\b(mt|tons?)\b")
_PLAIN_TEXT = re.compile(r"[\w\s/*^().%°·⋅²³⁻¹+-]{1,60}")
_LARGE_POWER = re.compile(r"(\^|\*\*)[\s(+-]*(\d{2,}|[\d.]+[\s)]*(\^|\*\*|e)|[^\d\s(+.-])")


@cache
def registry() -> "pint.UnitRegistry[Any]":
    import pint

    # Without pint's cache folder, which holds pickles.
    units: pint.UnitRegistry[Any] = pint.UnitRegistry(cache_folder=None, on_redefinition="ignore")
    for definition in (
        "MGD = 1e6 * gallon / day = mgd",
        "lpm = liter / minute",
        "cbm = meter ** 3",
        "ppmv = ppm",
        "gpm = gallon / minute",
        "gpd = gallon / day",
        "cfm = foot ** 3 / minute = scfm",
        "cfh = foot ** 3 / hour = scfh",
        "cfd = foot ** 3 / day = scfd",
        "equivalent = mole = eq = Eq",
    ):
        units.define(definition)
    return units


@cache
def parse_unit(text: str) -> "pint.Unit":
    """Return the unit that a text names. "1" and "-" mean a pure number."""
    if found := _AMBIGUOUS.search(text):
        raise InputError(f"{found[0]} in {text!r} is ambiguous. Write tonne or short_ton.")
    spelled = _SUBSTANCE.sub("", text.strip())
    for pattern, replacement in _SPELLINGS.items():
        spelled = re.sub(pattern, replacement, spelled)
    spelled = _BARE_POWER.sub(r"**\1", spelled)
    if spelled in ("", "-", "1"):
        spelled = "dimensionless"
    problem = InputError(
        f"{text!r} is not a unit that symobs knows. Write units like g/L, m3/d, 1/h, mmol/L, "
        "degC or 1."
    )
    if not _PLAIN_TEXT.fullmatch(spelled) or _LARGE_POWER.search(spelled):
        raise problem
    try:
        return registry().parse_units(spelled)
    except Exception as error:  # pint's parser raises a dozen unrelated types
        raise problem from error


def convert(values: ArrayLike, from_unit: str, to_unit: str) -> Array:
    """Return values in another unit."""
    numbers = np.asarray(values, dtype=float)
    if from_unit == to_unit:
        return numbers
    source, target = parse_unit(from_unit), parse_unit(to_unit)
    if source.dimensionality != target.dimensionality:
        raise InputError(
            f"{from_unit} cannot be converted to {to_unit}: one is {source.dimensionality} and "
            f"the other {target.dimensionality}."
        )
    return np.asarray(registry().Quantity(numbers, source).m_as(target), dtype=float)
