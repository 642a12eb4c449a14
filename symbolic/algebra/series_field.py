"""Arithmetic modulo a large prime, on numbers and on truncated power series.

Each prime p is 840 k - 1, with k and (p - 1)/2 prime as well. The squares then form a group of
prime order that holds 2, 3, 5 and 7 but not -1. They play the part of the positive reals: every
root of a square exists, is unique, and obeys the laws of powers. The points of the unit circle have
a subgroup of prime order k, which does the same for angles.
"""

from fractions import Fraction
from functools import cache
from typing import TypeAlias

from flint import fmpz, nmod_poly

Series: TypeAlias = nmod_poly

CIRCLE_COFACTOR = 840
_FIRST_MULTIPLIER = 2**62 // CIRCLE_COFACTOR
# Fractions up to this height are recognised. A random residue passes once in about 10,000 times.
_HEIGHT = 2**24


@cache
def large_prime(index: int = 0) -> int:
    """Return one of an endless list of suitable primes, each of about 62 bits."""
    k = _FIRST_MULTIPLIER + index * 2**32 | 1
    while True:
        p = CIRCLE_COFACTOR * k - 1
        if all(fmpz(n).is_probable_prime() for n in (k, p // 2, p)):
            return p
        k += 2


def residue(number: Fraction, prime: int) -> int:
    return number.numerator * pow(number.denominator, -1, prime) % prime


def small_fraction(value: int, prime: int) -> Fraction | None:
    """Return the fraction of small height that has this residue, if there is one."""
    r0, r1, s0, s1 = prime, value % prime, 0, 1
    while r1 > _HEIGHT:
        quotient = r0 // r1
        r0, r1, s0, s1 = r1, r0 - quotient * r1, s1, s0 - quotient * s1
    return Fraction(r1, s1) if abs(s1) <= _HEIGHT else None


def rational_power(base: int, exponent: Fraction, prime: int) -> int | None:
    """Return the principal value of a power, or None where the field has none."""
    if base == 0:
        return None
    if exponent.denominator % 2:
        return pow(base, residue(exponent, prime - 1), prime)
    order = prime // 2
    return pow(base, residue(exponent, order), prime) if pow(base, order, prime) == 1 else None


def integral(slope: Series, terms: int) -> Series:
    """Return the integral that starts at zero."""
    return slope.truncate(terms - 1).integral()


def log_series(series: Series, terms: int) -> Series:
    """Return log(series) less its first value."""
    return integral(series.derivative().mul_low(series.inverse_series_trunc(terms), terms), terms)


def exp_series(series: Series, terms: int) -> Series:
    """Return the exponential of a series less its first value, by Newton's iteration."""
    change = series - series[0]
    result, known = nmod_poly([1], series.modulus()), 1
    while known < terms:
        known = min(2 * known, terms)
        result += result.mul_low(change - log_series(result, known), known)
    return result


def rotation_series(angle: Series, first: tuple[int, int], terms: int) -> tuple[Series, Series]:
    """Return the cosine and the sine of a series, given their first values."""
    slope = angle.derivative()
    cos, sin = (nmod_poly([value], angle.modulus()) for value in first)
    for known in range(1, terms):
        cos, sin = (
            first[0] - sin.mul_low(slope, known).integral(),
            first[1] + cos.mul_low(slope, known).integral(),
        )
    return cos, sin
