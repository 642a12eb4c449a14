"""The dead-zone observer of Rincón et al. (2022) as a Model, and the bounds on its errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import sympy as sp

from ...errors import listing
from ...model.calculus import der, t
from ...structure.system import System
from ..derivation import Assumption, Check, Citation, Derivation, Formula, Step, Table
from ..tidying import is_zero
from .model import Names, Wiring, notation_of, observer_shell
from .recasting import Recasting

_CITATION = Citation(
    "rincon2022",
    ("Rincón, A.", "Hoyos, F. E.", "Restrepo, G. M."),
    2022,
    "Design and evaluation of a robust observer using dead-zone Lyapunov functions: application "
    "to reaction rate estimation in bioprocesses",
    "Fermentation",
    "10.3390/fermentation8040173",
)
_SYMBOLS = {
    "x1": ("x_1", "x_1"),
    "x2": ("x_2", "x_2"),
    "x1_hat": ("x_1_hat", r"\hat{x}_1"),
    "x2_hat": ("x_2_hat", r"\hat{x}_2"),
    "theta_error": ("theta_error", r"\tilde{\theta}_0"),
    "psi_0": ("psi_0", r"\psi_0"),
    "b_min": ("b_min", r"b_{\min}"),
    "delta_max": ("delta_max", r"\delta_{\max}"),
    "epsilon": ("epsilon", r"\varepsilon"),
    "sat": ("sat", r"\mathrm{sat}"),
    **{
        name: (name, "")
        for name in ("b", "c", "k", "z", "psi", "theta", "gamma", "omega", "sigma", "delta")
    },
    **{
        name.replace("_", ""): (name, "")
        for name in ("h_1", "h_2", "e_1", "e_2", "delta_1", "delta_2", "z_0")
    },
}


@dataclass(frozen=True)
class Tuning:
    """The constants and starts of one observer. The paper has ``weight`` = 1."""

    epsilon: float
    k: float
    gamma: float
    omega: float
    weight: float
    start: float
    theta: float
    # Bounds on |delta1|, on |delta2| and on the first error of x2.
    limits: tuple[float, float, float] | None


def gain_title(form: Recasting) -> str:
    return f"gain b of {form.x2} in the balance of {form.x1}"


def _laws(s: SimpleNamespace) -> list[Formula]:
    """Return the observer's equations, written in the symbols given."""
    push = (s.k + 1 / (4 * s.c * s.omega)) * s.psi + s.sat * s.theta
    laws = {
        "x1_hat": (der(s.x1_hat), s.b * s.x2_hat - abs(s.b) * (s.omega * s.e1 + push) + s.h1),
        "x2_hat": (der(s.x2_hat), -s.b * s.omega * push + s.h2),
        "theta": (der(s.theta), s.gamma * abs(s.b) * abs(s.psi)),
        "e1": (s.e1, s.x1_hat - s.x1),
        "sat": (s.sat, sp.Max(-1, sp.Min(1, s.e1 / s.epsilon))),
        "psi": (s.psi, s.e1 - sp.Max(-s.epsilon, sp.Min(s.epsilon, s.e1))),
    }
    return [Formula(lhs, rhs, key=key) for key, (lhs, rhs) in laws.items()]


def assemble(system: System, designs: Sequence[tuple[Recasting, Tuning]]) -> Wiring:
    """Return one Model that holds an observer for each recast balance."""
    used = [part for form, _ in designs for part in (form.reading, form.b, form.h1, form.h2)]
    wiring = Wiring(observer_shell(system, f"dead-zone observer of {system.name}", used))
    names = Names(system)
    for form, tuning in designs:
        _add_observer(wiring, form, tuning, names)
    return wiring


def _add_observer(wiring: Wiring, form: Recasting, tuning: Tuning, names: Names) -> None:
    observer, x1, x2 = wiring.observer, form.x1.name, form.x2.name

    def fresh(name: str) -> str:
        return names.primed(name).name

    constants = {name: getattr(tuning, name) for name in ("epsilon", "k", "gamma", "omega")}
    s = SimpleNamespace(
        x1=form.reading,
        x1_hat=observer.variable(fresh(f"{x1}_hat"), description=f"estimate of {x1}"),
        x2_hat=observer.variable(fresh(f"{x2}_hat"), tuning.start, description=f"estimate of {x2}"),
        theta=observer.variable(fresh(f"theta_{x2}"), tuning.theta, description="adapted gain"),
        c=1 if tuning.weight == 1 else observer.parameter(fresh(f"c_{x2}"), tuning.weight),
        e1=observer.variable(fresh(f"e_{x1}")),
        **{name: observer.variable(fresh(f"{name}_{x2}")) for name in ("b", "sat", "psi")},
        **{name: observer.parameter(fresh(f"{name}_{x2}"), v) for name, v in constants.items()},
    )
    s.h1, s.h2 = form.h1, form.h2.xreplace({form.x2: s.x2_hat})
    for law in _laws(s):
        observer.equation(law.lhs, law.rhs)
    observer.equation(s.b, form.b)
    wiring.estimates |= {x1: s.x1_hat.name, x2: s.x2_hat.name}
    wiring.starts[s.x1_hat.name] = form.reading
    wiring.diagnostics[f"adapted gain for {x2}"] = s.theta.name
    wiring.diagnostics[gain_title(form)] = s.b.name
    if tuning.limits:
        d1, d2, first_error = tuning.limits
        z = observer.variable(fresh(f"z_{x2}"), first_error, description="bound on |z|")
        bound = observer.variable(fresh(f"bound_{x2}"))
        observer.equation(der(z), -s.omega * abs(s.b) * z + s.omega * d1 + d2)
        observer.equation(bound, z + s.omega * abs(s.e1))
        wiring.diagnostics[f"bound on the error of {x2}"] = bound.name


def derivation_of(system: System, designs: Sequence[tuple[Recasting, Tuning]]) -> Derivation:
    """Return the recastings, the observer and its error bounds."""
    symbols = {key: Names(system).primed(name) for key, (name, _) in _SYMBOLS.items()}
    s = SimpleNamespace(**symbols)
    if all(tuning.weight == 1 for _, tuning in designs):
        s.c = sp.S.One
    notation = {
        name: latex
        for key, (name, latex) in _SYMBOLS.items()
        if latex and symbols[key].name == name
    }
    forms = [form for form, _ in designs]
    steps = (
        Step(
            (
                "The observer needs a measured state ",
                s.x1,
                " and an unknown ",
                s.x2,
                " in this form, where only the disturbances ",
                s.delta1,
                " and ",
                s.delta2,
                " are not known.",
            ),
            (
                Formula(der(s.x1), s.h1 + s.b * s.x2 + s.delta1),
                Formula(der(s.x2), s.h2 + s.delta2),
            ),
        ),
        *(_recasting_step(form, s) for form in forms),
        Step("The observer has no discontinuous term.", tuple(_laws(s)), _settings(designs, s)),
        *_bound_steps(s),
    )
    return Derivation(
        title=f"The dead-zone observer of {listing(form.x2 for form in forms)}",
        steps=steps,
        assumptions=(
            *(
                Assumption(
                    f"The gain of {f.x2} stays away from zero.", Formula(f.b, sp.S.Zero, "!=")
                )
                for f in forms
                if not f.b.is_number
            ),
            Assumption("The disturbances are bounded, and the bounds take the readings as exact."),
        ),
        checks=(
            Check(
                "With every signal and unknown written out, each recasting is the model's balance.",
                all(_restores_balance(system, form) for form in forms),
            ),
        ),
        citations=(_CITATION,),
        notation=notation_of(system) | notation,
    )


def _restores_balance(system: System, form: Recasting) -> bool:
    signals = {output.symbol: output.expression for output in system.outputs}
    rate = (form.h1 + form.b * form.x2 + form.delta1).xreplace(signals)
    return is_zero(system.expand(rate - der(form.x1)))


def _recasting_step(form: Recasting, s: SimpleNamespace) -> Step:
    text = f"The balance of {form.x1} gives {form.x2}."
    if form.disturbances:
        text += f" The known part takes {listing(form.disturbances)} at the first value."
    if form.h2.has_free(form.x2):
        text += f" The observer puts its own estimate of {form.x2} into h2."
    terms = ("x1", "x2", "b", "h1", "h2", "delta1", "delta2")
    formulas = (Formula(getattr(s, k), getattr(form, k), key=f"{k} for {form.x2}") for k in terms)
    return Step(text, tuple(formulas))


def _settings(designs: Sequence[tuple[Recasting, Tuning]], s: SimpleNamespace) -> Table:
    columns = {s.epsilon: "epsilon", s.k: "k", s.gamma: "gamma", s.omega: "omega"}
    columns |= {} if s.c == 1 else {s.c: "weight"}
    rows = (
        (form.x2, *(getattr(tuning, name) for name in columns.values())) for form, tuning in designs
    )
    return Table(("Unknown", *((symbol,) for symbol in columns)), tuple(rows))


def _bound_steps(s: SimpleNamespace) -> list[Step]:
    """Differentiate z along the plant and the observer, with b = sigma*|b| and sigma**2 = 1."""
    size = sp.Dummy(positive=True)
    laws = {law.key: law.rhs for law in _laws(s)}
    rate1 = laws["x1_hat"] - (s.h1 + s.b * s.x2 + s.delta1)
    rate2 = laws["x2_hat"] - (s.h2 + s.delta2)
    errors = {s.x2_hat: s.x2 + s.z + s.sigma * s.omega * s.e1, abs(s.b): size, s.b: s.sigma * size}
    rate = sp.expand((rate2 - s.sigma * s.omega * rate1).xreplace(errors))
    rate = sp.rem(rate, s.sigma**2 - 1, s.sigma).expand()
    delta = sp.expand(-rate / (s.omega * size) - s.z).xreplace({size: abs(s.b)})
    transient = s.z0 * sp.exp(-s.omega * s.b_min * t) + s.delta_max
    overshoot = s.epsilon + sp.sqrt(s.psi_0**2 + s.c * s.z0**2 + s.theta_error**2 / s.gamma)
    return [
        Step(
            (
                "Let ",
                s.e2,
                " be the error of ",
                s.x2_hat,
                ". In this sum of the errors, every nonlinear term cancels.",
            ),
            (
                Formula(s.sigma, sp.sign(s.b)),
                Formula(s.z, s.e2 - s.sigma * s.omega * s.e1, key="z"),
                Formula(der(s.z), rate.xreplace({size: abs(s.b)}), key="rate of z"),
                Formula(der(s.z), -s.omega * abs(s.b) * (s.z + s.delta)),
                Formula(s.delta, delta, key="delta"),
            ),
        ),
        Step(
            (
                "Let ",
                s.delta_max,
                " bound ",
                abs(s.delta),
                ", and ",
                s.b_min,
                " bound ",
                abs(s.b),
                " from below. At the start, let ",
                s.z,
                " lie ",
                s.z0,
                " outside the range of ",
                -s.delta,
                ", and let ",
                s.theta_error,
                " be how far ",
                s.theta,
                " is from the gain that outweighs the disturbances. Then at all times",
            ),
            (
                Formula(abs(s.z), transient, "<=", key="bound on z"),
                Formula(abs(s.e1), overshoot, "<=", key="bound on e1"),
                Formula(abs(s.e2), transient + s.omega * overshoot, "<=", key="bound on e2"),
            ),
        ),
        Step(
            ("As time grows, ", s.e1, " ends in the dead zone, which leaves"),
            (Formula(abs(s.e2), s.delta_max + s.omega * s.epsilon, "<=", key="final bound on e2"),),
        ),
    ]
