"""The super-twisting algorithm with a time-varying gain, and the gains that its proof allows.

The proof is that of Guzmán and Moreno (2015), as Rueda-Escobedo et al. (2022) use it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import sympy as sp

from ...errors import InputError
from ...model.calculus import symbol_named
from ..derivation import Citation

GUZMAN_MORENO = Citation(
    "guzman2015",
    ("Guzmán, E.", "Moreno, J. A."),
    2015,
    "Super-twisting observer for second-order systems with time-varying coefficient",
    "IET Control Theory and Applications",
)
# By option name. ``alpha`` is the slope of the unknown, as a share of what phi_2 can follow.
SYMBOLS = {
    name.replace("_", ""): symbol_named(name)
    for name in "L m_1 m_2 p_3 k_1 k_2 rho_1 rho_2 l_1 l_2 alpha".split()  # noqa: SIM905
}
# l_1 exceeds its bound by this factor.
_MARGIN = 1.1


@dataclass(frozen=True)
class Theory:
    """With x = (phi_1, error of zeta) and V = x' P x, der(V) = -2 |gain| phi_1' x' Q x."""

    P: sp.ImmutableMatrix
    Q: sp.ImmutableMatrix
    k1: sp.Expr
    k2: sp.Expr
    # Q is positive definite for every alpha in [-1, 1] if l_1 is above this.
    bound: sp.Expr


@cache
def theory() -> Theory:
    """Derive the gains and their condition from the Lyapunov function."""
    L, m1, _, _, k1, k2, rho1, rho2, l1, l2, alpha = SYMBOLS.values()
    g = 2 * L / m1**2
    P = sp.ImmutableMatrix([[rho1, -1], [-1, rho2]])
    flow = sp.Matrix([[-k1, 1], [-k2 - g * alpha, 0]])
    Q = -(P * flow + flow.T * P) / 2
    wanted = (Q - sp.Matrix([[l1, (l2 - rho1) / 2], [0, 0]]))[0, :].T.xreplace({alpha: 0})
    gains = -wanted.jacobian([k1, k2]).inv() * wanted.xreplace({k1: 0, k2: 0})
    solved = dict(zip((k1, k2), map(sp.factor, gains), strict=True))
    Q = Q.xreplace(solved).applyfunc(lambda entry: sp.expand(sp.cancel(entry)))
    # Schur's complement, with each entry at its own worst alpha.
    corner = sp.Abs(2 * Q[0, 1].xreplace({alpha: 0})) + 2 * Q[0, 1].diff(alpha)
    bound = -Q[0, 0].diff(alpha) + corner**2 / 4 / Q[1, 1]
    return Theory(P, sp.ImmutableMatrix(Q), solved[k1], solved[k2], bound)


def injections(size: sp.Symbol, m1: sp.Expr, m2: sp.Expr, p3: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return phi_1 and phi_2 = phi_1' phi_1 for an error above zero. Both are odd."""
    phi1 = m1 * sp.sqrt(size) + m2 * size**p3
    return phi1, sp.powsimp(sp.expand(phi1.diff(size) * phi1))


@dataclass(frozen=True)
class TwistingGains:
    """The observer follows an unknown whose slope stays below ``L`` times the gain."""

    L: float
    m1: float
    m2: float
    p3: float
    k1: float
    k2: float
    rho1: float
    rho2: float
    l1: float
    l2: float

    @property
    def certified(self) -> float:
        """The L up to which some rho_1, rho_2, l_1 and l_2 prove these k_1, k_2 and m_1.

        The best choice has l_2 = rho_1 and rho_2 = 2 k_1 k_2 / g^2, with g = 2 L / m_1^2. The
        condition on l_1 then reads g^2 < k_1^2 (k_2 - g).
        """
        g = 2 * self.k2 / (1 + math.sqrt(1 + 4 * self.k2 / self.k1**2))
        return g * self.m1**2 / 2


def twisting_gains(L: float, size: float, given: Mapping[str, float]) -> TwistingGains:
    """Complete the gains. The term in m_2 takes over at an error of ``size``."""
    m1, p3 = given.get("m1", math.sqrt(2 * L)), given.get("p3", 1.0)
    if p3 < 0.5:
        raise InputError(f"The option p3 must be 0.5 or more, but it is {p3:g}.")
    root = math.sqrt(2 * L) / m1
    # These give k_2 m_1^2 / 2 = 1.5 L, with about the least k_1 that the proof allows.
    defaults = {"rho1": 5.25 * root, "rho2": 4.5 / root, "m2": m1 * size ** (0.5 - p3)}
    values = {**defaults, **given, "L": L, "m1": m1, "p3": p3}
    values.setdefault("l2", values["rho1"])
    if values["rho1"] * values["rho2"] <= 1:
        raise InputError(
            f"rho1 * rho2 must be above 1, but it is {values['rho1'] * values['rho2']:g}. Raise "
            "one of them, or leave both out."
        )

    def evaluated(expression: sp.Expr) -> float:
        return float(expression.xreplace({SYMBOLS[k]: sp.Float(v) for k, v in values.items()}))

    values["l1"] = _MARGIN * evaluated(theory().bound)
    return TwistingGains(**{"k1": evaluated(theory().k1), "k2": evaluated(theory().k2), **values})
