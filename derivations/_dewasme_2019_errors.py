"""Section 3 and the appendix of Dewasme et al. (2019): the error system of Hill's model."""

import numpy as np
import sympy as sp

import symobs
from symobs import Formula, Model, Reproduction, Table, der

NOTATION = {
    **{name: f"x_{i}" for i, name in enumerate(("S_bvs", "S_vfa", "X_acid", "X_meth"), 1)},
    **{
        f"e_{name}": rf"\epsilon_{i}"
        for i, name in enumerate(("S_bvs", "S_vfa", "X_acid", "X_meth"), 1)
    },
    "S_vs_in": "w",
    "e_S_vs_in": r"\epsilon_w",
    "e_A": r"\epsilon_A",
    "phi_A": r"\frac{\partial\phi_1}{\partial\epsilon_A}",
    "phi_3": r"\frac{\partial\phi_1}{\partial\epsilon_3}",
}

# Symbols of one name are one symbol, so these are the model's own.
x1, x2, x3, x4 = sp.symbols("S_bvs S_vfa X_acid X_meth", real=True)
e1, e2, e3, e4, ew, eA = sp.symbols("e_S_bvs e_S_vfa e_X_acid e_X_meth e_S_vs_in e_A", real=True)
A_f, B_0, b, k_1, k_2, k_3, k_5 = sp.symbols("A_f B_0 b k_1 k_2 k_3 k_5", real=True)
K_d, K_dc, K_s, K_sc, mu_m, mu_mc = sp.symbols("K_d K_dc K_s K_sc mu_m mu_mc", real=True)
u, V, F_feed, lam = sp.symbols("u V F_feed lambda", real=True)
phi1, phi2, phi_A, phi_3 = sp.symbols("phi_1 phi_2 phi_A phi_3", real=True)
# Stands for a formula that the derivation of a changed model does not have.
ABSENT = sp.Symbol("absent", real=True)

a, c = K_d + u / b, k_2 + A_f * k_1
A = c * a / u
# A as a symbol, which keeps (37) short.
A_u = sp.Symbol("A", real=True)
PRINTED = {
    "12a": B_0 * u * ew - u * e1 - mu_m * k_1 * phi1,
    "12b": A_f * B_0 * u * ew - u * e2 + mu_m * k_2 * phi1 - mu_mc * k_3 * phi2,
    "12c": -a * e3 + mu_m * phi1,
    "12d": -(K_dc + u / b) * e4 + mu_mc * phi2,
    "13a": (x1 + e1) * (x3 + e3) / (K_s + x1 + e1) - x1 * x3 / (K_s + x1),
    "13b": (x2 + e2) * (x4 + e4) / (K_sc + x2 + e2) - x2 * x4 / (K_sc + x2),
    "14": V * k_5 * mu_mc * phi2,
    "15a": -u * eA + (mu_m * k_2 + mu_m * k_1 * A_f) * phi1,
    "15b": -a * e3 + mu_m * phi1,
    "29a": -a * e3 + mu_m * phi1,
    "29b": -eA * u + c * phi1,
    "30": A * e3,
    "31": eA
    * (
        u * ((K_s + x1) ** 2 - eA / A_f * (K_s + x1))
        - mu_m * c * (x1 / A * (K_s + x1) - x3 * K_s / A_f - eA / (A_f * A) * (K_s + x1))
    ),
    "32a": sp.S.Zero,
    "32b": A_f
    * a
    / (u * (mu_m - a))
    * (mu_m * u * x1 / a - mu_m * c * x3 * K_s / (A_f * (K_s + x1)) - u * (K_s + x1)),
    "34a": -u + mu_m * c * phi_A,
    "34b": mu_m * c * phi_3,
    "34c": mu_m * phi_A,
    "34d": -a + mu_m * phi_3,
    "35": (-u - lam) * (-a + mu_m * phi_3 - lam),
    "36a": -u,
    "36b": -a + mu_m * phi_3,
    "37": (-A_u / A_f * K_s * (x3 + e3) + (x1 - A_u / A_f * e3) * (K_s + x1 - A_u / A_f * e3))
    / (K_s + x1 - A_u / A_f * e3) ** 2,
    # The right side minus the left side.
    "38": a + mu_m * A / A_f * K_s * x3 / (K_s + x1) ** 2 - mu_m * x1 / (K_s + x1),
}
DIVERGING = {0.1: 0, 0.2: 0, 0.3: 0, 0.4: 0, 0.5: 3, 0.6: 6}


class Comparison:
    """Sets ``symobs.error_system(hill)`` beside the paper, in the paper's u = F_feed / V."""

    def __init__(self, paper: Reproduction, hill: Model) -> None:
        self.paper, self.hill = paper, hill
        self.errors = symobs.error_system(hill)
        self.formulas = {f.key: f for step in self.errors.steps for f in step.formulas}
        paper.notation(NOTATION)

    def derived(self, key: str) -> sp.Expr:
        """Return a formula of the derivation as one side, with its abbreviations written out."""
        names = {f.lhs: f.rhs for k, f in self.formulas.items() if k.startswith("coefficient")}
        found = self.formulas.get(key, Formula(ABSENT, ABSENT))
        return in_u((found.lhs if found.rhs == 0 else found.rhs).xreplace(names))

    def compare(self, number: str, lhs: sp.Expr | str, derived: sp.Expr, **options: object) -> None:
        self.paper.formula(f"eq {number}", lhs, printed=PRINTED[number], derived=derived, **options)  # type: ignore[arg-type]

    def run(self) -> None:
        self.paper.section(
            "The error system",
            (
                "As in the paper, ",
                x1,
                " to ",
                x4,
                " are S_bvs, S_vfa, X_acid and X_meth, ",
                self.hill["S_vs_in"],
                " is S_vs_in, and ",
                u,
                " is ",
                F_feed / V,
                ".",
            ),
            self.errors,
        )
        self.error_system()
        if set(self.errors.rates) == {eA, e3}:
            self.study = symobs.error_study(self.errors)
            self.equilibria()
            self.eigenvalues()
            self.stability()
            self.figures()

    def error_system(self) -> None:
        self.paper.section("Equations (12) to (15)")
        for part, error in zip("abcd", (e1, e2, e3, e4), strict=True):
            self.compare(f"12{part}", der(error), self.derived(f"error {error}"))
        self.compare("13a", phi1, self.derived("term phi_1"))
        self.compare("13b", phi2, self.derived("term phi_2"))
        self.compare("14", "e", self.derived("output F_meth"))
        self.paper.claim(
            "text after 14",
            printed=("The error ", e4, " decays, and with it ", e2, "."),
            derived=(
                "The error of S_vfa ",
                "decays" if self.errors.fates["S_vfa"] == "decays" else "need not decay",
                ". That needs ",
                x2,
                " bounded and ",
                e4 / x4,
                " tending to zero: with no methanogens, the gas says nothing of the acids.",
            ),
            holds=self.errors.fates["X_meth"] == self.errors.fates["S_vfa"] == "decays",
        )
        limit = ("This holds in the limit, with ", sp.Eq(e1, -eA / A_f), " inside ", phi1, ".")
        self.compare("15a", der(eA), self.derived("reduced e_A"), about=limit)
        self.compare("15b", der(e3), self.derived("reduced e_X_acid"))

    def equilibria(self) -> None:
        paper, zero = self.paper, sp.S.Zero
        paper.section("The equilibria, (29) to (32)")
        rate_A, rate_3 = self.derived("reduced e_A"), self.derived("reduced e_X_acid")
        self.compare("29a", zero, rate_3)
        effect = ("The factor ", mu_m, " is missing. (30) to (32) need it, so no result changes.")
        self.compare("29b", zero, rate_A, effect=effect)
        solved = {"(29a)": sp.solve(rate_3, phi1), "(29b)": sp.solve(rate_A, phi1)}
        sources = [
            name
            for name, roots in solved.items()
            if roots and sp.cancel(roots[0] - a * e3 / mu_m) == 0
        ]
        paper.claim(
            "text after 29",
            printed=("From (29b), ", sp.Eq(phi1, a * e3 / mu_m), "."),
            derived=f"That follows from {' and '.join(sources) or 'neither equation'}.",
            holds="(29b)" in sources,
            effect="No result changes.",
        )
        known = e3 if "at rest e_X_acid" in self.formulas else eA
        line = known - self.derived(f"at rest {known}")
        on_line = sp.factor((sp.solve(line, eA) or [ABSENT])[0])
        self.compare("30", eA, on_line)
        rate = in_u(self.errors.rates[eA]).subs(e3, eA * e3 / on_line)
        cleared = sp.numer(sp.factor(rate))
        self.compare("31", zero, cleared, up_to_factor=cleared.free_symbols - {eA} | {A_f, b, u})

        roots = [in_u(point.errors[eA]) for point in self.errors.equilibria]
        self.compare("32a", eA, roots[0])
        second = self.study.equilibria[-1]
        meaning = (
            f"wash-out of {', '.join(second.washed_out)}" if second.washed_out else "no wash-out"
        )
        self.compare(
            "32b",
            eA,
            [*roots, ABSENT][1],
            about=f"With the plant at steady state, this is {meaning}.",
        )
        paper.formula(
            "wash-out boundary",
            e3,
            printed=-(x3 + e3),
            derived=(sp.solve(self.derived("wash-out 2 X_acid"), e3) or [ABSENT])[0],
            about=("Section 3 puts wash-out at ", e3, " = −ξ₃, where ξ₃ is ", x3 + e3, "."),
            effect="The two solutions are mixed up: wash-out is ξ₃ = 0. No result changes.",
        )

    def eigenvalues(self) -> None:
        paper = self.paper
        paper.section("The Jacobian, (33) to (37)")
        origin = {eA: 0, e3: 0}
        printed_phi = PRINTED["13a"].subs(e1, -eA / A_f)
        printed_rates = sp.Matrix([PRINTED["15a"], PRINTED["15b"]]).subs(phi1, printed_phi)
        order = [list(self.errors.rates).index(error) for error in (eA, e3)]
        paper.formula(
            "eq 33",
            "J",
            printed=printed_rates.jacobian([eA, e3]).subs(origin).applyfunc(sp.factor_terms),
            derived=in_u(self.errors.jacobian.extract(order, order)),
            about="The Jacobian of the printed (15), at zero error.",
        )
        rates = sp.Matrix([self.derived("reduced e_A"), self.derived("reduced e_X_acid")])
        jacobian = rates.jacobian([eA, e3]) + rates.diff(phi1) * sp.Matrix([[phi_A, phi_3]])
        for part, name, entry in zip(
            "abcd", ("J_11", "J_12", "J_21", "J_22"), jacobian, strict=True
        ):
            self.compare(f"34{part}", name, entry)

        phi = self.derived("reduced term phi_1")
        paper.formula(
            "text before 35",
            phi_A,
            printed=sp.S.Zero,
            derived=sp.factor(phi.diff(eA)),
            effect="(30) holds only at equilibria, and cannot be used inside a derivative.",
        )
        self.compare(
            "35",
            sp.S.Zero,
            (jacobian[0, 0] - lam) * (jacobian[1, 1] - lam) - jacobian[0, 1] * jacobian[1, 0],
            effect="So the eigenvalues (36) are wrong.",
        )
        printed = [
            PRINTED[n].subs(phi_3, PRINTED["37"].subs(A_u, A)).subs(origin) for n in ("36a", "36b")
        ]
        gap = sp.sqrt((jacobian[0, 0] - jacobian[1, 1]) ** 2 + 4 * jacobian[0, 1] * jacobian[1, 0])
        for index, (number, sign) in enumerate((("36a", -1), ("36b", 1))):
            effect = (
                f"At the steady state it gives {self.at_rest(printed[index]):.4g} per day, where "
                f"the true eigenvalue is {self.study.eigenvalues[index].real:.4g}."
            )
            root = (jacobian.trace() + sign * gap) / 2
            self.compare(number, f"lambda_{index + 1}", root, effect=effect)
        self.compare(
            "37",
            phi_3,
            sp.factor(phi.diff(e3)).subs(eA, A_u * e3),
            effect="It is the total derivative along the line (30), and not the partial one.",
        )
        paper.formula(
            "eq 37 as a total derivative",
            sp.Derivative(phi1, e3, evaluate=False),
            printed=PRINTED["37"],
            derived=phi.subs(eA, A_u * e3).diff(e3),
        )
        paper.formula(
            "product of 36a and 36b",
            "det J",
            printed=printed[0] * printed[1],
            derived=self.margin("determinant"),
            about="With (37) at zero error, the two wrong eigenvalues have the right product.",
        )

    def margin(self, name: str) -> sp.Expr:
        return next((in_u(c.margin) for c in self.errors.conditions if c.name == name), ABSENT)

    def at_rest(self, expression: sp.Expr) -> float:
        return self.study.evaluate(expression.subs(u, F_feed / V))

    def stability(self) -> None:
        paper, zero = self.paper, sp.S.Zero
        paper.section("The stability condition (38)")
        trace = self.margin("trace")
        self.compare(
            "38",
            "margin",
            self.margin("determinant") / u,
            about=("The right side minus the left side, beside the determinant over ", u, "."),
            show=["The paper omits the trace condition.", Formula(trace, zero, ">"), self.table()],
        )
        slow = {F_feed: 1, x1: 5, x3: 0.2}
        margins = [self.at_rest(m.subs(u, F_feed / V).subs(slow)) for m in (PRINTED["38"], trace)]
        paper.claim(
            "eq 38 suffices",
            printed="The origin is stable where (38) holds.",
            derived=f"At F_feed = 1 L/d, S_bvs = 5 g/L and X_acid = 0.2 g/L, (38) has the margin "
            f"{margins[0]:.3g} and the trace condition {margins[1]:.3g}.",
            holds=margins[0] <= 0 or margins[1] > 0,
            effect=f"(38) does suffice from F_feed = {self.at_rest(V * K_d * b / (b - 1)):.3g} L/d "
            "up, where u exceeds the loss rate of the acidogens. That covers the paper's flows.",
        )
        paper.claim(
            "global observability",
            printed="Without wash-out the system is globally observable where (38) holds.",
            derived=f"The reduced system has {len(self.errors.rates)} states, so different plants "
            "give the same readings, and (38) is a local test with the plant frozen.",
            holds=self.errors.verdict == "observable",
            effect="What follows is local detectability: small errors die out, slowly.",
        )

    def table(self) -> Table:
        rows = []
        for w in (30, 40, 50):
            study = symobs.error_study(self.errors, at={"S_vs_in": w})
            rest = study.steady_state
            rows.append(
                (str(w), rest["S_bvs"], rest["X_acid"], rest["F_meth"], *study.eigenvalues.real)
            )
        header = ("w (g/L)", "S_bvs (g/L)", "X_acid (g/L)", "F_meth (L/d)", "λ₁ (1/d)", "λ₂ (1/d)")
        return Table(header, tuple(rows), "Steady states, and the true eigenvalues there.")

    def figures(self) -> None:
        paper = self.paper
        paper.section("Figs. 1 and 14")
        found = self.study.trajectories(list(DIVERGING), runs=200, until=300)
        names = {spread: f"sd {100 * spread:.0f} %" for spread in DIVERGING}
        paper.numbers(
            "fig 1",
            printed={names[s]: count for s, count in DIVERGING.items()},
            derived={names[s]: count for s, count in found.diverged.items()},
            atol={names[s]: 1 + 2 * np.sqrt(n + found.diverged[s]) for s, n in DIVERGING.items()},
            about="Diverging runs out of 200. The paper gives neither the operating point nor the "
            "test. Here the plant rests at w = 30, and a run diverges if it is 50 % off after 300 "
            "days. Both counts are random, so they may differ by one plus two standard deviations.",
            show=found.plots,
        )
        axes = {"S_bvs": (0.1, 15.0), "X_acid": (0.01, 4.0)}
        maps = [self.study.diagram(axes, at={"F_feed": flow}) for flow in (30, 45, 55, 70)]
        stable = np.array([diagram.growth < 0 for diagram in maps], dtype=int)
        ordered = (np.diff(stable, axis=1) >= 0).all() and (np.diff(stable, axis=2) <= 0).all()
        paper.claim(
            "fig 14",
            printed="Stability is lost where acidogens are few and the solids are high.",
            derived="For four flows, neither more acidogens nor less solids make a stable point "
            "unstable."
            if ordered
            else "More acidogens or less solids can make a point unstable.",
            holds=ordered and not stable.all(),
            show=[diagram.plot for diagram in maps],
        )


def in_u(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace({F_feed: u * V})
