"""The transition matrix of a triangular time-varying system, by quadratures."""

from collections.abc import Callable, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

from ...model.calculus import t
from ..tidying import is_zero
from .subsystem_search import Namer
from .subsystems import triangular_order


def transition_matrix(
    A: sp.ImmutableMatrix, start: sp.Symbol, name: Namer, values: Mapping[sp.Symbol, sp.Expr]
) -> sp.ImmutableMatrix | None:
    """Solve ``der(Phi) = A(t) Phi`` from the identity at ``start``, one row after another.

    Return None unless some order of the states makes A triangular. ``values`` are those of the
    parameters, at which no denominator of the result may vanish.
    """
    order = triangular_order(A)
    if order is None:
        return None
    inner, Phi = name("s"), sp.zeros(*A.shape)

    def defined(expression: sp.Expr) -> bool:
        return not expression.xreplace(values).has(sp.nan, sp.zoo)

    for i in order:
        Phi[i, i] = sp.exp(_integral(A[i, i], inner, start, defined))
        drives = [sp.Add(*(A[i, k] * Phi[k, j] for k in order if k != i)) for j in range(A.rows)]
        variable = name("tau") if any(drives) else inner
        for j, drive in enumerate(drives):
            if drive != 0:
                Phi[i, j] = Phi[i, i] * _integral(drive / Phi[i, i], variable, start, defined)
    return sp.ImmutableMatrix(Phi)


def _integral(
    integrand: sp.Expr, variable: sp.Symbol, start: sp.Symbol, defined: Callable[[sp.Expr], bool]
) -> sp.Expr:
    """Integrate up to t, in closed form if the integrand is powers times exponentials of t."""
    body = integrand.xreplace({t: variable})
    if _is_elementary(body, variable):
        terms = (sp.powsimp(term) for term in sp.Add.make_args(sp.expand(body)))
        closed = sp.Add(*(sp.integrate(f, (variable, start, t), conds="none") for f in terms))
        if defined(closed):
            return closed
    constant, varying = body.as_independent(variable, as_Add=False)
    return constant * sp.Integral(varying, (variable, start, t))


def _is_elementary(body: sp.Expr, variable: sp.Symbol) -> bool:
    exponentials = body.atoms(sp.exp)
    if body.has(AppliedUndef, sp.Integral):
        return False
    if any(e.args[0].diff(variable).has(variable) for e in exponentials):
        return False
    return bool(body.xreplace(dict.fromkeys(exponentials, sp.Dummy())).is_polynomial(variable))


def solves(A: sp.MatrixBase, Phi: sp.MatrixBase, start: sp.Symbol) -> bool:
    """Whether differentiation confirms a transition matrix."""

    def vanishes(gap: sp.Expr) -> bool:
        opaque = gap.atoms(sp.Integral, AppliedUndef)
        return is_zero(gap.xreplace({node: sp.Dummy() for node in opaque}))

    first = Phi.replace(sp.Integral, lambda *_: sp.S.Zero).xreplace({t: start})
    return all(map(vanishes, (*(Phi.diff(t) - A * Phi), *(first - sp.eye(A.rows)))))
