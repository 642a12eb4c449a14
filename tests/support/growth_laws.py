"""The chemostat with Haldane's growth law, and one that changes to it."""

from sympy import Piecewise

import symobs
from symobs import t


def chemostats(switch_at=500):
    """Return the Monod model, the Haldane model, and the plant that goes from one to the other."""
    monod = symobs.load("chemostat")
    S, mu = monod["S"], monod["mu"]
    inhibited = 0.3 * S / (20 + S + S**2 / 100)
    haldane = monod.variant("Haldane", without=["growth"])
    haldane.equation(mu, inhibited)
    switching = monod.variant("switching", without=["growth"])
    switching.equation(mu, Piecewise((0.3 * S / (10 + S), t < switch_at), (inhibited, True)))
    return monod, haldane, switching
