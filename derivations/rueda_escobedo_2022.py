"""Rueda-Escobedo et al. (2022): three observers in cascade for the AM2 digester.

The split, the coordinates, the Gramians and the gains all come from the model, through
``symobs.subsystems``, ``symobs.gramians`` and ``symobs.estimator(model, "cascade")``. What the
paper prints is data in this file, and every verdict is computed.
"""

import numpy as np
import sympy as sp
from sympy import Matrix

import symobs
from symobs import Citation, Model, Reproduction, der, t

from ._rueda_escobedo_2022_runs import GAINS, UNKNOWNS, simulations

TITLE = "Robust state and input estimation for anaerobic digestion"
CITATION = Citation(
    "ruedaescobedo2022",
    ("Rueda-Escobedo, J. G.", "Sbarciog, M.", "Moreno, J. A.", "Van Impe, J.", "Vande Wouwer, A."),
    2022,
    "Robust state and input estimation with enhanced convergence rate for monitoring anaerobic "
    "digestion",
)
MODELS = ("am2",)


def symbols(names: str) -> tuple[sp.Symbol, ...]:
    return tuple(sp.symbols(names, real=True))


s1, x1, s2, x2, sigma1, sigma2, u, mu1, mu2 = symbols("s1 x1 s2 x2 sigma1 sigma2 u mu1 mu2")
a, b, c, q, y1, y2, y3 = symbols("a b c q y1 y2 y3")
z, zeta, xi, kappa = symbols("z zeta xi kappa")
L, m1, m2, p3, k1, k2, rho1, rho2, l1, l2, alpha = symbols(
    "L m_1 m_2 p_3 k_1 k_2 rho_1 rho_2 l_1 l_2 alpha"
)

# The matrices of (11) and (13), which the observer (12) to (14) is made of.
A_BAR = Matrix([[mu1 - u, mu1, u - mu1 * xi], [0, -u, 0], [0, 0, 0]])
K = Matrix([kappa + mu1, mu1, u - mu1 * xi])
C = Matrix([[1, 0, 0]])


def derive(paper: Reproduction, am2: Model) -> None:
    for section in (split, coordinates, fixed_time, excitation, asymptotic, twisting, kalman):
        section(paper, am2)
    simulations(paper, am2)


def split(paper: Reproduction, am2: Model) -> None:
    found = symobs.subsystems(am2)
    paper.section(
        "The split into subsystems",
        "Both substrates and the methane flow are measured. Both feed concentrations are unknown.",
        am2,
    )
    rates = {x: rate for part in found.parts for x, rate in part.rates.items()}
    named = {x: value for part in found.parts for x, value in part.coordinates.items()}
    paper.formula(
        "eq 4",
        Matrix([z, zeta]),
        printed=[c / a * s1 + s2, c / a * sigma1 + sigma2],
        derived=[named[z], named[zeta]],
        about="The combination of measured states in which the acidogens' growth cancels.",
    )
    paper.formula(
        "eq 5a",
        Matrix([der(s1), der(x1)]),
        printed=[u * (sigma1 - s1) - a * mu1 * x1, (mu1 - u) * x1],
        derived=[rates[s1], rates[x1]],
    )
    paper.formula(
        "eq 5b",
        der(x2),
        printed=(mu2 - u) * x2,
        derived=rates[x2].subs(y3, q * mu2 * x2),
        about=("The derived form has ", y3, " in it, which (3) turns back into the kinetics."),
    )
    paper.formula("eq 5c", der(z), printed=u * (zeta - z) - b / q * y3, derived=rates[z])
    paper.show(symobs.invariants(am2))


def coordinates(paper: Reproduction, am2: Model) -> None:
    found = symobs.gramians(am2)

    def derived(key: str) -> Matrix:
        return Matrix(found.formula(key).rhs)

    paper.section(
        "The linear form of the first subsystem",
        ("With ", mu1, " taken at the reading ", y1, ", the first subsystem is linear."),
        "The paper uses ζ both for the sum (4) and for the coordinates (9). We call the latter η.",
    )
    A = Matrix([[-u, -a * mu1, u], [0, mu1 - u, 0], [0, 0, 0]])
    paper.formula("eq 7", "A", printed=A, derived=derived("A"))
    paper.formula("eq 7 (output)", "C", printed=C, derived=derived("C"))
    T = Matrix([[1, 0, 0], [-1, -a, xi], [0, 0, 1]])
    paper.formula(
        "eq 9",
        "T",
        printed=T,
        derived=derived("coordinates"),
        about="The second row is a reaction invariant, less the part of it that the feed explains.",
    )
    paper.formula("eq 10", der(xi), printed=-u * xi + u, derived=found.formula("filter xi").rhs)
    paper.formula("eq 11", "A_bar", printed=A_BAR, derived=derived("transformed"))
    paper.formula(
        "inverse of eq 9",
        found.formula("inverse").lhs,
        printed=Matrix([[1, 0, 0], [-1 / a, -1 / a, xi / a], [0, 0, 1]]),
        derived=derived("inverse"),
    )
    paper.formula(
        "inverse of eq 9 (left side)",
        "chi",
        printed=[sigma1, x1, sigma1],
        derived=(derived("inverse") * T * Matrix(found.states)).expand(),
        about="What the inverse recovers from the coordinates (9).",
        effect="Only the label is off, so no estimate changes.",
    )
    paper.formula("eq 13", "K", printed=K, derived=derived("injection"))
    skew = Matrix([[0, mu1, u - mu1 * xi], [-mu1, 0, 0], [mu1 * xi - u, 0, 0]])
    error = found.formula("error matrix")
    paper.formula("eq A.4", error.lhs, printed=skew - sp.diag(kappa + u, u, 0), derived=error.rhs)
    e = Matrix(symbols("eta_(1:4)_tilde"))
    paper.formula(
        "eq A.5",
        der(sp.Symbol("V", real=True)),
        printed=-2 * (kappa + u) * e[0] - 2 * u * e[1],
        derived=sp.collect(sp.expand((2 * e.T * error.rhs * e)[0]), list(e)),
        about="The slope of the squared error, without the terms in the signed powers.",
        effect="No estimate changes. The proof needs the squares, and holds with them.",
    )


def fixed_time(paper: Reproduction, am2: Model) -> None:
    observer = symobs.estimator(am2, "cascade", **GAINS).observer
    assert observer is not None
    # The observer is a Model, so its equations can be read like any other's.
    steps = symobs.check(observer).steps
    equations = {formula.lhs: formula.rhs for step in steps for formula in step.formulas}
    Q, r1, r2 = symbols("Q r_1 r_2")
    state, psi, gap = (Matrix(symbols(s)) for s in ("eta_(1:4)_hat", "psi_1:4", "w_1:4"))
    N = Matrix(3, 3, lambda i, j: observer[f"N_{min(i, j) + 1}{max(i, j) + 1}"])

    def rates(matrix: Matrix) -> Matrix:
        return matrix.applyfunc(lambda x: equations[der(x)])

    paper.section("The fixed-time observer", "Here w stands for N η − ψ, with the estimate of η.")
    push = gap.applyfunc(
        lambda w: sp.sign(w) * (r1 * abs(w) ** GAINS["p1"] + r2 * abs(w) ** GAINS["p2"])
    )
    paper.formula(
        "eq 12",
        state.applyfunc(der),
        printed=A_BAR * state - K * ((C * state)[0] - y1) - N * push,
        derived=rates(state),
    )
    upper = [(i, j) for i in range(3) for j in range(i, 3)]
    riccati = -A_BAR.T * N - N * A_BAR - Q * N * N + C.T * C
    paper.formula(
        "eq 14",
        Matrix([*(der(N[index]) for index in upper), *map(der, psi)]),
        printed=[*(riccati[index] for index in upper), *(-(A_BAR + Q * N).T * psi + C.T * y1)],
        derived=[*(rates(N)[index] for index in upper), *rates(psi)],
    )
    true = Matrix(symbols("eta_1:4"))
    plant = symobs.gramians(am2).formula("transformed").rhs * true
    agreed = dict(zip(psi, N * true, strict=True)) | {y1: true[0]}
    paper.formula(
        "eq A.1",
        gap.applyfunc(der),
        printed=[0, 0, 0],
        derived=(rates(N) * true + N * plant - rates(psi).subs(agreed)).expand(),
        about="For the true state, a gap that is zero stays zero.",
    )


def excitation(paper: Reproduction, am2: Model) -> None:
    found = symobs.gramians(am2)
    paper.section(
        "The excitation that it needs",
        "An output injection and constant coordinates leave a system that quadratures solve.",
    )
    for item, key, printed in (
        ("eq A.12 (injection)", "clearing injection", Matrix([u - mu1, -(u - mu1) / a, 0])),
        ("eq A.12 (coordinates)", "steady coordinates", Matrix([[1, 0, 0], [1, a, -1], [0, 0, 1]])),
        ("eq A.12", "triangular", Matrix([[0, -mu1, u - mu1], [0, -u, 0], [0, 0, 0]])),
    ):
        paper.formula(item, found.formula(key).lhs, printed=printed, derived=found.formula(key).rhs)

    start, window, s, tau, theta = symbols("t_0 T_1 s tau theta")
    flow, growth = sp.Function("u"), sp.Function("mu1")
    washed_out = growth(tau) * sp.exp(-sp.Integral(flow(s), (s, start, tau)))
    surplus = flow(tau) - growth(tau)
    kernel = Matrix(
        [[-sp.Integral(washed_out, (tau, start, t)), sp.Integral(surplus, (tau, start, t))]]
    )
    response = Matrix([[1, *kernel]])
    first = Matrix(symbols("chi_(1:4)_bar"))
    assert found.transition is not None
    paper.formula(
        "eq A.13",
        y1,
        printed=(response * first)[0],
        derived=(found.formula("triangular output").rhs * found.transition * first)[0],
        about="The output, from the state at the start of a window.",
    )
    paper.formula(
        "eq 16",
        "B",
        printed=Matrix([[-washed_out, surplus]]).subs(tau, t),
        derived=found.formula("regressor").rhs,
    )

    def over_the_window(row: Matrix) -> Matrix:
        return (
            (row.T * row)
            .xreplace({t: theta})
            .applyfunc(
                lambda f: window if f == 1 else sp.Integral(f, (theta, start, start + window))
            )
        )

    paper.formula(
        "eq A.14",
        "M",
        printed=over_the_window(response),
        derived=found.observability,
        about="The observability Gramian. Its last block needs a transpose, which we supply.",
    )
    paper.formula(
        "eq 15",
        "M_r",
        printed=over_the_window(kernel),
        derived=found.reduced,
        about="The matrix that must stay positive definite.",
    )


def asymptotic(paper: Reproduction, am2: Model) -> None:
    derivation = symobs.estimator(am2, "asymptotic").derivation
    assert derivation is not None
    estimate, error = symbols("x2_hat x2_tilde")
    T2, u_max, gamma3, gamma4, beta1, beta2, e0 = symbols(
        "T_2 u_max gamma_3 gamma_4 beta_1 beta_2 e_0"
    )

    def derived(key: str) -> sp.Expr:
        return derivation.formula(key).rhs

    paper.section("The asymptotic observer")
    paper.formula(
        "eq 18", der(estimate), printed=-u * estimate + y3 / q, derived=derived("observer x2")
    )
    paper.formula("eq A.15", der(error), printed=-u * error, derived=derived("error x2"))
    common = 2 * T2**2 * u_max**2 * gamma3**2 / gamma4 + T2
    paper.formula(
        "eq 21",
        Matrix([beta1, beta2]),
        printed=[common + T2 * gamma3, common],
        derived=[derived("beta1"), derived("beta2")],
    )

    run = symobs.simulate(am2, rtol=1e-8)
    data = run.sample(noise=False)
    windows = symobs.excitation(am2, data, window=2)
    factor, rate = windows.decay["x2"]
    missed = (
        symobs.estimator(am2.variant(values={"x2": 0}), "asymptotic").run(data)["x2"] - run["x2"]
    )
    share = np.abs(missed / missed[0])
    paper.formula(
        "eq 20",
        "e_max",
        printed=sp.sqrt(beta1 / beta2) * abs(e0) * sp.exp(-gamma4 * t / (4 * beta2)),
        derived=derived("bound"),
        positive=[beta1, beta2, gamma4, t],
        about=(
            "The Lyapunov function is at most ",
            beta1 * error**2,
            ", so (A.16) gives a rate with ",
            beta1,
            " in its denominator.",
        ),
        effect=f"With a window of 2 d the proven rate is {rate:.3f}/d, not "
        f"{rate * factor**2:.3f}/d. The estimates do not change.",
    )
    envelope = factor * np.exp(-rate * factor**2 * run.time)
    actual = -np.log(np.interp(10, run.time, share)) / 10
    paper.claim(
        "eq 20 (in a run)",
        printed="The error stays below the printed bound.",
        derived=f"It reaches {np.max(share / envelope):.2f} of the bound at most, and decays at "
        f"{actual:.2f}/d.",
        holds=np.all(share <= envelope),
        show=[windows],
    )


def twisting(paper: Reproduction, am2: Model) -> None:
    derivation = symobs.estimator(am2, "cascade", **GAINS).derivation
    assert derivation is not None
    z_hat, zeta_hat, e, lag, phi1, phi2 = symbols("z_hat zeta_hat z_tilde zeta_tilde phi_1 phi_2")

    def derived(key: str) -> sp.Expr:
        return derivation.formula(key).rhs

    def signed(power: sp.Expr) -> sp.Expr:
        return sp.sign(e) * abs(e) ** power

    paper.section("The super-twisting observer", "Every power of the error keeps its sign.")
    paper.formula(
        "eq 22",
        Matrix([der(z_hat), der(zeta_hat)]),
        printed=[-k1 * u * phi1 - b / q * y3 + u * (zeta_hat - c / a * y1 - y2), -k2 * u * phi2],
        derived=[derived("observer z"), derived("observer zeta")],
    )
    half = sp.S.Half
    paper.formula(
        "eq 22 (phi1)", phi1, printed=m1 * signed(half) + m2 * signed(p3), derived=derived("phi1")
    )
    printed = (
        m1**2 / 2 * signed(0)
        + m1 * m2 * (p3 + half) * signed(p3 - half)
        + m2**2 * signed(2 * p3 - 1)
    )
    in_section_4 = sp.expand((printed - derived("phi2")).subs(p3, GAINS["p3"]))
    paper.formula(
        "eq 22 (phi2)",
        phi2,
        printed=printed,
        derived=derived("phi2"),
        about=("The proof needs ", phi2, " to be ", phi1, " times its derivative."),
        effect=(
            "The last term lacks the factor ",
            p3,
            ". At the paper's own value the difference is ",
            in_section_4,
            ", but for any other the proof does not cover the printed form.",
        ),
    )
    paper.formula(
        "eq A.17",
        Matrix([der(e), der(lag)]),
        printed=[-k1 * u * phi1 + u * lag, -k2 * u * phi2 - der(sigma2)],
        derived=[derived("error z"), derived("error zeta").subs(der(zeta), der(sigma2))],
        about=("With ", sigma1, " constant, ", zeta, " changes as ", sigma2, " does."),
    )
    g = 2 * L / m1**2
    paper.formula(
        "definition of alpha",
        der(sigma2),
        printed=g * phi2 * alpha,
        derived=derived("slope zeta"),
        effect=("No estimate changes, but (A.20) follows only with the factor ", u, "."),
    )
    corner = (l2 - rho1 - rho2 * g * alpha) / 2
    Q = Matrix([[l1 + g * alpha, corner], [corner, 1]])
    mirrored = (Q.subs(alpha, -alpha) - derived("Q")).expand()
    paper.formula(
        "eq A.21",
        "Q",
        printed=Q,
        derived=derived("Q"),
        effect=(
            "With the sign of ",
            alpha,
            " turned, the largest difference is ",
            mirrored.norm(1),
            ". Since it ranges from -1 to 1, (24) is not affected.",
        ),
    )
    paper.formula(
        "eq 23",
        Matrix([k1, k2]),
        printed=Matrix([rho2 * l1 + l2, l1 + rho1 * l2]) / (rho1 * rho2 - 1),
        derived=[derived("k1"), derived("k2")],
    )
    paper.formula(
        "eq 24",
        "l_min",
        printed=g + sp.Max(*((l2 - rho1 + sign * rho2 * g) ** 2 for sign in (1, -1))) / 4,
        derived=derived("l1"),
        positive=[L, m1, rho1, rho2],
        about=("The bound on ", l1, ". It must hold for both signs, so we take the worse."),
    )
    gains = {"l1": 26.62, "k1": 18.41, "k2": 10.21}
    paper.numbers(
        "gains",
        printed=gains,
        derived={name: float(derived(f"value {name}")) for name in gains},
        atol=0.005,
        about=("For L = 500, with ", l1, " a tenth above its bound."),
    )
    run = symobs.simulate(am2, until=2 * np.pi, step=1e-3, rtol=1e-6)
    least = np.max(np.abs(np.gradient(run["sigma2"], run.time))) / np.min(run["u"])
    paper.claim(
        "choice of L",
        printed="L = 500 is at least the steepest slope of the feed over the least dilution rate.",
        derived=f"That ratio is {least:.0f}.",
        holds=least <= GAINS["L"],
    )


def kalman(paper: Reproduction, am2: Model) -> None:
    form = symobs.linear_form(am2)
    order = [form.states.index(am2[name]) for name in UNKNOWNS]
    paper.section("The form for the Kalman-Bucy filter", "Both feeds are taken as constant.")
    A = Matrix(
        [
            [-u, -a * mu1, u, 0, 0, 0],
            [0, mu1 - u, 0, 0, 0, 0],
            [0, 0, 0, 0, 0, 0],
            [0, c * mu1, 0, -u, -b * mu2, u],
            [0, 0, 0, 0, mu2 - u, 0],
            [0, 0, 0, 0, 0, 0],
        ]
    )
    outputs = Matrix([[1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, q * mu2, 0]])
    paper.formula("eq 27", "A", printed=A, derived=form.A[order, order])
    paper.formula("eq 27 (output)", "C", printed=outputs, derived=form.C[:, order])
