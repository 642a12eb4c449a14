"""The Gramians of a linear subsystem, and what its signals must do for it to be observable."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import sympy as sp
from sympy import ImmutableMatrix as Matrix

from ...errors import InputError, listing
from ...model.calculus import derivative_symbol, t
from ...model.model import Model, Name
from ..derivation import Assumption, Check, Citation, Derivation, Formula, Step
from .balances import Balances, balances_of
from .coordinates import (
    Coordinates,
    clearing_injection,
    is_dissipative,
    observer_coordinates,
    skew_injection,
    steady_coordinates,
)
from .invariants import AT_THE_VALUES
from .linear_form import LinearPart, held_constant, linear_steps
from .model import Names, notation_of
from .subsystems import RUEDA_ESCOBEDO, parts_for
from .transition import solves, transition_matrix

_CITATIONS = (
    RUEDA_ESCOBEDO,
    Citation(
        "zhang2015",
        ("Zhang, L.", "Zhang, Q."),
        2015,
        "Observability conservation by output feedback and observability Gramian bounds",
        "Automatica",
    ),
    Citation(
        "anderson1977",
        ("Anderson, B. D. O.",),
        1977,
        "Exponential stability of linear equations arising in adaptive identification",
        "IEEE Transactions on Automatic Control",
    ),
)
FLOWS_ARE_POSITIVE = Assumption("Known inputs, such as flows, are bounded and not negative.")


@dataclass(frozen=True, kw_only=True, repr=False)
class Gramians(Derivation):
    """One linear subsystem, with the integrals of the system that output injection makes of it.

    Signals appear in these as functions of time. They are None if that system is not triangular.
    """

    states: tuple[sp.Symbol, ...]
    outputs: tuple[str, ...]
    laws: Mapping[sp.Symbol, sp.Expr]
    transition: Matrix | None = None
    observability: Matrix | None = None
    constructibility: Matrix | None = None
    # The smaller matrix that is positive definite on each window just when the Gramians are.
    reduced: Matrix | None = None


def gramians(
    model: Model, *, measure: Iterable[Name] | None = None, output: str | None = None
) -> Gramians:
    """Derive the Gramians of a linear subsystem, and the excitation that it needs.

    ``output`` picks the subsystem by one of its sensors, where there are several. ``measure``
    lists the sensors to assume: outputs, or variables by name.
    """
    balances = balances_of(model, measure)
    part, name = _chosen(balances, output), Names(balances.system)
    frame = observer_coordinates(balances, part, name)
    steady = steady_coordinates(balances, part)
    injection, cleared = clearing_injection(balances, steady)
    coordinates = steady.T * Matrix(part.states)
    rates = cleared * coordinates + steady.b - steady.T * injection * steady.signals
    result = Gramians(
        title=f"The Gramians of {model.name}, seen from {listing(part.outputs)}",
        steps=(
            *linear_steps(balances, part),
            *frame_steps(balances, part, frame, name("kappa")),
            _injection_step(balances, steady, injection, cleared),
        ),
        assumptions=(*held_constant(balances, part), FLOWS_ARE_POSITIVE, AT_THE_VALUES),
        checks=(balances.check(zip(coordinates, rates, strict=True), part.states),),
        citations=_CITATIONS,
        notation=notation_of(balances.system),
        states=part.states,
        outputs=part.outputs,
        laws={law.lhs: law.rhs for law in balances.law_formulas(*part.coefficients)},
    )
    return _with_integrals(result, balances, replace(steady, A=cleared), name)


def _chosen(balances: Balances, output: str | None) -> LinearPart:
    try:
        found = parts_for(balances, "gramian")
    except InputError as error:
        try:
            found = parts_for(balances, "cascade")
        except InputError:
            found = ()
        if not any(isinstance(part, LinearPart) for part in found):
            raise error from None
    parts = [part for part in found if isinstance(part, LinearPart)]
    for part in parts:
        if output is None or output in part.outputs:
            return part
    raise InputError(
        f"No linear subsystem has the output {output}. Choose "
        f"{listing((name for part in parts for name in part.outputs), 'or')}."
    )


def _named(name: str, value: sp.MatrixBase, key: str, balances: Balances) -> Formula:
    return Formula(sp.MatrixSymbol(name, *value.shape), balances.shown(Matrix(value)), key=key)


def frame_steps(
    balances: Balances, part: LinearPart, frame: Coordinates, kappa: sp.Symbol, suffix: str = ""
) -> tuple[Step, ...]:
    """Display the observer's coordinates and its injection. ``suffix`` ends each key."""
    K = skew_injection(balances, frame, kappa)
    error = (frame.A - K * frame.C).applyfunc(sp.expand_mul)
    n = len(part.states)
    eta, T, X = (sp.MatrixSymbol(s, n, m) for s, m in (("eta", 1), ("T", n), ("X", 1)))
    filters = [
        Formula(derivative_symbol(xi), balances.shown(p * xi + q), key=f"filter {xi.name}{suffix}")
        for xi, (p, q) in frame.filters.items()
    ]
    why = ", and a filter takes each constant drive out of them" if filters else ""
    verdict = (
        "It is skew-symmetric less a damping, so no error grows, even without excitation."
        if is_dissipative(balances, error)
        else "Signs do not show it to be stable, so the error may grow while excitation is lacking."
    )
    changed = Step(
        f"Invariants replace the unmeasured states where they can{why}.",
        (
            Formula(eta, T * X),
            _named("T", frame.T, f"coordinates{suffix}", balances),
            *filters,
            Formula(T.inv(), balances.shown(frame.inverse), key=f"inverse{suffix}"),
            _named("A_bar", frame.A, f"transformed{suffix}", balances),
        ),
    )
    A, gain = sp.MatrixSymbol("A_bar", n, n), sp.MatrixSymbol("K", *K.shape)
    C = sp.MatrixSymbol("C" if frame.C == part.C else "C_bar", *frame.C.shape)
    injected = Step(
        f"An output injection gives the matrix of the linear error. {verdict}",
        (
            *([] if frame.C == part.C else [Formula(C, balances.shown(frame.C))]),
            _named("K", K, f"injection{suffix}", balances),
            Formula(A - gain * C, balances.shown(error), key=f"error matrix{suffix}"),
        ),
    )
    return changed, injected


def _injection_step(
    balances: Balances, steady: Coordinates, injection: Matrix, cleared: Matrix
) -> Step:
    n = cleared.rows
    T = sp.MatrixSymbol("T_0", n, n)
    return Step(
        "A bounded output injection does not change observability. This one, in constant "
        "coordinates, takes the measured states out of the dynamics.",
        (
            _named("K_0", injection, "clearing injection", balances),
            _named("T_0", steady.T, "steady coordinates", balances),
            Formula(T.inv(), balances.shown(steady.inverse), key="steady inverse"),
            _named("A_0", cleared, "triangular", balances),
            _named("C_0", steady.C, "triangular output", balances),
        ),
    )


def _with_integrals(
    result: Gramians, balances: Balances, frame: Coordinates, name: Names
) -> Gramians:
    start, window, now = name("t_0"), name("T_1"), name("theta")
    A, C = (_in_time(balances, matrix) for matrix in (frame.A, frame.C))
    Phi = transition_matrix(A, start, name, balances.values)
    if Phi is None:
        step = Step(
            "No order of the states makes this system triangular, so its transition matrix has no "
            "closed form here. `symobs excitation` evaluates its Gramians on records."
        )
        return replace(result, steps=(*result.steps, step))
    response = C * Phi
    hidden = [j for j in range(A.rows) if j not in frame.sensed.values()]
    # Anderson's reduction needs every output to be a state of its own.
    kept = hidden if len(frame.sensed) == C.rows else list(range(A.rows))

    def gramian(rows: sp.MatrixBase, low: sp.Expr, high: sp.Expr) -> Matrix:
        product = (rows.T * rows).xreplace({t: now})
        return Matrix(product.applyfunc(lambda f: _window_integral(f, now, low, high)))

    # Long entries get a name, so that the Gramians fit a page.
    names = {
        entry: sp.Function(name(f"R_{number}").name)(t, start)
        for number, entry in enumerate(response, 1)
        if entry.has(sp.Integral, sp.exp)
    }
    short, ends, earlier = response.xreplace(names), (start, start + window), start - window
    G, M, W, Phi_of = (sp.Function(name(letter).name) for letter in ("G", "M", "W", "Phi"))
    gamma, identity = name("gamma"), sp.Identity(len(kept))
    slopes = Matrix(response[:, kept].diff(t))
    steps = (
        Step(
            "This system is triangular, so quadratures give its transition matrix.",
            (Formula(Phi_of(t, start), Phi, key="transition"),),
        ),
        Step(
            "Its outputs are the first state times this response.",
            (
                Formula(sp.MatrixSymbol("R", *short.shape), Matrix(short), key="short response"),
                *(Formula(symbol, value) for value, symbol in names.items()),
            ),
        ),
        Step(
            "Over a window, the response gives the observability Gramian, which recovers the first "
            "state, and the constructibility Gramian, which recovers the last.",
            (
                Formula(G(t, start), Matrix(short.T * short)),
                Formula(M(*ends[::-1]), sp.Integral(G(now, start), (now, *ends))),
                Formula(W(start, earlier), sp.Integral(G(now, start), (now, earlier, start))),
            ),
        ),
        Step(
            (
                "The subsystem is uniformly completely observable just when, for some ",
                gamma,
                " above zero, this holds on every window of some length. B is the slope of these "
                "responses: no constant combination of its columns may stay at zero.",
            ),
            (
                Formula(gramian(short[:, kept], *ends), gamma * identity, ">=", key="condition"),
                Formula(sp.MatrixSymbol("B", *slopes.shape), slopes, key="regressor"),
            ),
        ),
    )
    check = Check("Differentiation confirms the transition matrix.", solves(A, Phi, start))
    return replace(
        result,
        steps=(*result.steps, *steps),
        checks=(*result.checks, check),
        transition=Phi,
        observability=gramian(response, *ends),
        constructibility=gramian(response, earlier, start),
        reduced=gramian(response[:, kept], *ends),
    )


def _window_integral(
    integrand: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr
) -> sp.Expr:
    if integrand.has(variable):
        return sp.Integral(integrand, (variable, low, high))
    return integrand * (high - low)


def _in_time(balances: Balances, matrix: Matrix) -> Matrix:
    """Write each signal as a function of t."""
    shown = balances.shown(matrix)
    signals = shown.free_symbols - {t, *balances.system.parameters}
    return Matrix(shown.xreplace({symbol: sp.Function(symbol.name)(t) for symbol in signals}))
