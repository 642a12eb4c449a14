"""The continuous equations of the observer for each kind of subsystem, and why each converges.

Each function adds its equations to a draft and returns the steps that explain them. ``suffix``
ends the keys of the formulas, and tells several observers of one kind apart.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import sympy as sp
from sympy import ImmutableMatrix as Matrix

from ...model.calculus import derivative_symbol, t
from ..derivation import Formula, Step
from .coordinates import Coordinates, skew_injection
from .draft import Draft
from .gramians import frame_steps
from .linear_form import LinearPart, linear_steps
from .subsystem_search import DisturbedPart, InvariantPart
from .twisting_gains import SYMBOLS, TwistingGains, injections, theory


@dataclass(frozen=True)
class GramianGains:
    Q: float
    kappa: float
    r1: float
    r2: float
    p1: float
    p2: float


def asymptotic_steps(draft: Draft, part: InvariantPart, suffix: str) -> list[Step]:
    hats = {z: draft.hat(z) for z in part.coordinates}
    F = draft.known(part.F)
    rates = F * Matrix(list(hats.values())) + draft.known(part.drive)
    formulas = [
        draft.integrate(hats[z], rate, draft.at_start(part.coordinates[z]), f"observer {z.name}")
        for z, rate in zip(hats, rates, strict=True)
    ]
    formulas += [
        draft.define(draft.hat(x), hats[z] + draft.known(part.estimates[x] - z))
        for x, z in part.own.items()
        if x != z
    ]
    errors = Matrix([draft.name(f"{z.name}_tilde") for z in hats])
    decay = [
        Formula(derivative_symbol(e), rate, key=f"error {z.name}")
        for z, e, rate in zip(hats, errors, F * errors, strict=True)
    ]
    steps = [
        Step("The asymptotic observer is a copy of the subsystem.", tuple(formulas)),
        Step("Its error has no gain to tune.", tuple(decay)),
    ]
    if F.shape == (1, 1) and F[0] != 0 and draft.balances.never_positive(part.F[0]):
        steps.append(_bound_step(draft, errors[0], -F[0], suffix))
    return steps


def lyapunov_bounds(
    window: sp.Expr, largest: sp.Expr, upper: sp.Expr, lower: sp.Expr
) -> tuple[sp.Expr, sp.Expr]:
    """Return the beta_1 and beta_2 between which V / e^2 lies, for ``der(e) = -u e``.

    ``largest`` bounds u, and ``upper`` and ``lower`` bound the integral of u^2 over a window.
    """
    beta2 = 2 * (window * largest * upper) ** 2 / lower + window
    return beta2 + window * upper, beta2


def decay_bound(beta1: sp.Expr, beta2: sp.Expr, lower: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return the factor and the rate that follow from der(V) <= -lower e^2 / 2."""
    # Only the upper bound on V turns that into an inequality in V alone.
    return sp.sqrt(beta1 / beta2), lower / (4 * beta1)


def _bound_step(draft: Draft, error: sp.Symbol, flow: sp.Expr, suffix: str) -> Step:
    stems = ("T_2", "u_max", "gamma_3", "gamma_4", "beta_1", "beta_2", "tau", "e_0")
    window, largest, upper, lower, beta1, beta2, tau, first = map(draft.name, stems)
    betas = lyapunov_bounds(window, largest, upper, lower)
    factor, rate = decay_bound(beta1, beta2, lower)
    varying = (s for s in flow.free_symbols if s not in draft.balances.system.parameters)
    at = flow.xreplace({s: tau if s == t else sp.Function(s.name)(tau) for s in varying})
    energy = sp.Integral(at**2, (tau, t - window, t))
    envelope = factor * abs(first) * sp.exp(-rate * t)
    return Step(
        (
            "If ",
            flow,
            " stays below ",
            largest,
            " and is persistently exciting, an error that starts at ",
            first,
            " is bounded by an exponential.",
        ),
        (
            Formula(energy, lower, ">=", key=f"persistence{suffix}"),
            Formula(energy, upper, "<="),
            Formula(abs(error), envelope, "<=", key=f"bound{suffix}"),
            Formula(beta1, betas[0], key=f"beta1{suffix}"),
            Formula(beta2, betas[1], key=f"beta2{suffix}"),
        ),
    )


def _signed_power(value: sp.Expr, power: float) -> sp.Expr:
    return sp.sign(value) * abs(value) ** sp.nsimplify(power, rational=True)


def _symmetric(draft: Draft, stem: str, n: int) -> Matrix:
    joint = "" if n < 10 else "_"
    upper = {
        (i, j): draft.name(f"{stem}_{i + 1}{joint}{j + 1}") for i in range(n) for j in range(i, n)
    }
    return Matrix(n, n, lambda i, j: upper[min(i, j), max(i, j)])


def _integrate_symmetric(draft: Draft, matrix: Matrix, rates: Matrix, starts: Matrix) -> None:
    for i in range(matrix.rows):
        for j in range(i, matrix.rows):
            draft.integrate(matrix[i, j], rates[i, j], float(starts[i, j]))


def gramian_steps(
    draft: Draft, part: LinearPart, frame: Coordinates, gains: GramianGains, suffix: str
) -> list[Step]:
    n = len(part.states)
    Q, kappa = draft.gain("Q", gains.Q), draft.gain("kappa", gains.kappa)
    r1, r2 = draft.gain("r_1", gains.r1), draft.gain("r_2", gains.r2)
    K = skew_injection(draft.balances, frame, kappa)
    A, b, C, y, K = map(draft.known, (frame.A, frame.b, frame.C, frame.signals, K))
    eta, psi, gap = (
        Matrix([draft.name(f"{stem}_{i + 1}{end}") for i in range(n)])
        for stem, end in (("eta", "_hat"), ("psi", ""), ("w", ""))
    )
    N = _symmetric(draft, "N", n)
    for xi, (p, q) in frame.filters.items():
        draft.integrate(xi, draft.known(p) * xi + draft.known(q), 0.0)
    push = gap.applyfunc(
        lambda w: r1 * _signed_power(w, gains.p1) + r2 * _signed_power(w, gains.p2)
    )
    starts = frame.T.xreplace(dict.fromkeys(frame.filters, sp.S.Zero)) * Matrix(part.states)
    rates = A * eta + b - K * (C * eta - y) - N * push
    riccati = -A.T * N - N * A - Q * N * N + C.T * C
    filtered = -(A + Q * N).T * psi + C.T * y + N * b
    for i in range(n):
        draft.integrate(eta[i], rates[i], draft.at_start(starts[i]))
        draft.integrate(psi[i], filtered[i], 0.0)
        draft.define(gap[i], (N * eta - psi)[i])
    _integrate_symmetric(draft, N, riccati, sp.zeros(n))
    for x, value in zip(part.states, draft.known(frame.inverse) * eta, strict=True):
        draft.define(draft.hat(x), value)
    return [
        *linear_steps(draft.balances, part, suffix),
        *frame_steps(draft.balances, part, frame, kappa, suffix),
        Step(
            "Two filters from zero turn the past of the sensors into N η = ψ, where N is a "
            "constructibility Gramian that forgets. Once N is positive definite, the signed powers "
            "of the observer remove any error within a fixed time.",
            (
                *_gramian_formulas(frame, part, Q),
                Formula(sp.MatrixSymbol("f", n, 1), push, key=f"push{suffix}"),
                *draft.values(Q, kappa, r1, r2, suffix=suffix),
            ),
        ),
    ]


def _gramian_formulas(frame: Coordinates, part: LinearPart, Q: sp.Symbol) -> list[Formula]:
    m, n = frame.C.shape
    A, N, dN = (sp.MatrixSymbol(name, n, n) for name in ("A_bar", "N", "der(N)"))
    eta, psi, w, f, deta, dpsi = (
        sp.MatrixSymbol(name, n, 1)
        for name in ("eta_hat", "psi", "w", "f", "der(eta_hat)", "der(psi)")
    )
    bar = "" if frame.C == part.C and not any(part.d) else "_bar"
    C, y = (
        sp.MatrixSymbol("C" if frame.C == part.C else "C_bar", m, n),
        sp.MatrixSymbol(f"y{bar}", m, 1),
    )
    K = sp.MatrixSymbol("K", n, m)
    b = sp.MatrixSymbol("T", n, n) * sp.MatrixSymbol("b", n, 1) * int(any(part.b))
    return [
        Formula(dN, C.T * C - A.T * N - N * A - Q * N * N),
        Formula(dpsi, C.T * y - (A.T + Q * N) * psi + N * b),
        Formula(deta, A * eta + b - K * (C * eta - y) - N * f),
        Formula(w, N * eta - psi),
    ]


def twisting_steps(
    draft: Draft, part: DisturbedPart, gains: TwistingGains, suffix: str
) -> list[Step]:
    numbers = asdict(gains)
    used = {key: draft.gain(SYMBOLS[key].name, numbers[key]) for key in ("k1", "k2", "m1", "m2")}
    named = {key: used.get(key) or draft.name(symbol.name) for key, symbol in SYMBOLS.items()}
    k1, k2, m1, m2 = used.values()
    z, zeta = draft.hat(part.z), draft.hat(part.zeta)
    e, lag = (draft.name(f"{symbol.name}_tilde") for symbol in (part.z, part.zeta))
    phi1, phi2, size = draft.name("phi_1"), draft.name("phi_2"), sp.Dummy(positive=True)
    odd = [sp.sign(e) * f.xreplace({size: abs(e)}) for f in injections(size, m1, m2, named["p3"])]
    measured, gain = draft.known(part.state + part.others), draft.known(part.gain)
    never_positive = draft.balances.never_positive
    magnitude = (
        gain if never_positive(-part.gain) else -gain if never_positive(part.gain) else abs(gain)
    )
    known = draft.known(part.decay) * measured + draft.known(part.drift)
    corrections = (-k1 * magnitude * phi1, -k2 * gain * phi2)
    unknown = part.target + part.lumped
    formulas = [
        draft.integrate(
            z,
            known + gain * zeta + corrections[0],
            draft.at_start(part.state + part.others),
            f"observer {part.z.name}",
        ),
        draft.integrate(
            zeta, corrections[1], draft.at_start(unknown), f"observer {part.zeta.name}"
        ),
        draft.define(e, z - measured),
    ]
    for number, (phi, value) in enumerate(zip((phi1, phi2), odd, strict=True), 1):
        draft.define(phi, value.xreplace({named["p3"]: sp.nsimplify(gains.p3, rational=True)}))
        formulas.append(Formula(phi, value, key=f"phi{number}{suffix}"))
    if part.others != 0:
        formulas.append(draft.define(draft.hat(part.state), z - draft.known(part.others)))
    if part.resolved and part.lumped != 0:
        formulas.append(draft.define(draft.hat(part.target), zeta - draft.known(part.lumped)))
    slope = derivative_symbol(part.zeta)
    errors = (
        Formula(derivative_symbol(e), gain * lag + corrections[0], key=f"error {part.z.name}"),
        Formula(derivative_symbol(lag), corrections[1] - slope, key=f"error {part.zeta.name}"),
        Formula(
            slope,
            2 * named["L"] / m1**2 * gain * phi2 * named["alpha"],
            key=f"slope {part.zeta.name}",
        ),
    )
    return [
        Step("The super-twisting observer corrects a copy of the subsystem.", tuple(formulas)),
        Step(
            (
                "Its errors follow. While the unknown changes no faster than ",
                named["L"] * magnitude,
                ", the factor ",
                named["alpha"],
                " stays between -1 and 1.",
            ),
            errors,
        ),
        _proof_step(named, numbers, Matrix([phi1, lag]), suffix),
    ]


def _proof_step(
    named: dict[str, sp.Symbol], numbers: dict[str, float], vector: Matrix, suffix: str
) -> Step:
    proof, own = theory(), {SYMBOLS[key]: symbol for key, symbol in named.items()}
    values = (
        Formula(named[key], sp.Float(value, 6), key=f"value {key}{suffix}")
        for key, value in numbers.items()
    )
    return Step(
        (
            "Take the first quadratic form below, in ",
            vector[0],
            " and ",
            vector[1],
            ", as a Lyapunov function. It falls in proportion to the second form below, "
            "which these gains keep positive definite. So the errors vanish in finite time.",
        ),
        (
            Formula(sp.MatrixSymbol("P", 2, 2), proof.P.xreplace(own), key=f"P{suffix}"),
            Formula(sp.MatrixSymbol("Q_alpha", 2, 2), proof.Q.xreplace(own), key=f"Q{suffix}"),
            Formula(named["k1"], proof.k1.xreplace(own), key=f"k1{suffix}"),
            Formula(named["k2"], proof.k2.xreplace(own), key=f"k2{suffix}"),
            Formula(named["l1"], proof.bound.xreplace(own), ">", key=f"l1{suffix}"),
            *values,
        ),
    )


def kalman_bucy_steps(
    draft: Draft, part: LinearPart, Q: Matrix, R: Sequence[float], first: Matrix
) -> list[Step]:
    """``Q`` and ``R`` are spectral densities, and ``first`` is the covariance at the start."""
    n, m = len(part.states), len(part.outputs)
    A, b, C, d = map(draft.known, part.coefficients)
    X, H = Matrix([draft.hat(x) for x in part.states]), _symmetric(draft, "H", n)
    y = draft.known(Matrix([draft.balances.readings[name] for name in part.outputs]))
    weights = sp.diag(*(1 / draft.gain(f"R_{i + 1}", level) for i, level in enumerate(R)))
    gain = H * C.T * weights
    for x, hat, rate in zip(part.states, X, A * X + b - gain * (C * X + d - y), strict=True):
        draft.integrate(hat, rate, draft.at_start(x))
    _integrate_symmetric(draft, H, A * H + H * A.T - gain * C * H + Q, first)
    As, Hs, Qs, dH = (sp.MatrixSymbol(name, n, n) for name in ("A", "H", "Q", "der(H)"))
    Xs, bs, dX = (sp.MatrixSymbol(name, n, 1) for name in ("X_hat", "b", "der(X_hat)"))
    Cs, Rs = sp.MatrixSymbol("C", m, n), sp.MatrixSymbol("R", m, m)
    innovation = Cs * Xs + sp.MatrixSymbol("d", m, 1) * int(any(d)) - sp.MatrixSymbol("y", m, 1)
    return [
        *linear_steps(draft.balances, part),
        Step(
            "The Kalman-Bucy filter of this form needs no linearisation.",
            (
                Formula(dX, As * Xs + bs * int(any(b)) - Hs * Cs.T * Rs.inv() * innovation),
                Formula(dH, As * Hs + Hs * As.T - Hs * Cs.T * Rs.inv() * Cs * Hs + Qs),
                Formula(Qs, Q.evalf(4), key="Q"),
                Formula(Rs, Matrix(sp.diag(*R)).evalf(4), key="R"),
            ),
        ),
    ]
