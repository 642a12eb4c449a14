"""The super-twisting observer on samples.

The copy of the subsystem advances exactly. At each sample, both injections are taken by backward
Euler over the time since the last one, with the sign as a set: this cannot chatter or blow up.
"""

import math
from collections.abc import Iterator, Mapping

import casadi as ca
import sympy as sp

from ...analysis.derivation import Step
from ...analysis.observers.draft import Draft
from ...analysis.observers.equations import twisting_steps
from ...analysis.observers.subsystem_search import DisturbedPart
from ...analysis.observers.twisting_gains import injections, twisting_gains
from ..method import Rows, Track, When
from .recurrence import Recurrence, scalar_flow
from .stage import Stage
from .typical import Typical, rounded

# Where the model gives it no noise, an unknown moves by this share in one time constant.
_USUAL_CHANGE = 0.15
# The share of its size by which the noise of the sensors may then shake the estimate.
_JITTER = 0.04
# Without a scenario, the gains are shown for this many samples in one time constant.
_USUAL_SAMPLES = 200
# The linear terms take over no sooner than this many standard deviations of the sensors.
_DEVIATIONS = 30
_NEWTON_STEPS = 6


class TwistingStage(Stage):
    consequence = (
        "There the unknown hardly acts on the sensors, and its estimate does not follow it."
    )

    def __init__(self, typical: Typical, part: DisturbedPart, options: Mapping[str, float]) -> None:
        super().__init__(typical, part, options, typical.pace([part.state]))
        self.part = part
        self.subject = (part.target if part.resolved else part.zeta).name
        scenario = self.balances.system.scenario
        self.period = scenario.step if scenario else 1 / (_USUAL_SAMPLES * self.pace)
        self.usual_gain = typical.gain(part.gain)
        measured = part.state + part.others
        noise = math.hypot(
            *(
                typical.value(measured.diff(x)) * typical.sensor_sd(x)
                for x in self.balances.measured
            )
        )
        size = rounded(max(typical.size(measured), _DEVIATIONS * noise)) or 1.0
        # What a random walk does in one period is the most that the observer has to follow.
        information = (self.usual_gain / noise) ** 2 / self.period if noise else 0
        self.wander = self._wander(size, information)
        # The steady error of a Kalman filter on that walk, which no gains can beat.
        self.least_error = (
            (2 * self.wander**3) ** 0.25 / information ** (1 / 8) if information else 0
        )
        L = rounded(self.wander / math.sqrt(self.period) / (self.usual_gain or 1))
        given = {name: value for name, value in options.items() if name not in ("window", "L")}
        self.gains = twisting_gains(options.get("L", L), size, given)
        self.wanted_size = typical.size(part.target)
        self.follows_sampling = options.keys().isdisjoint({"L", "m1", "m2", "k1", "k2"})
        self.watch_gain(part.gain)

    def _wander(self, size: float, information: float) -> float:
        """Return the change of the unknown over one unit of time, as a random walk."""
        typical, unknown = self.typical, self.part.target + self.part.lumped
        noise = self.balances.system.noise
        declared = math.hypot(
            *(typical.value(unknown.diff(n.target) * self.balances.inline(n.gain)) for n in noise)
        )
        level = typical.size(self.part.target) or size * self.pace / (self.usual_gain or 1)
        # Precise sensors allow more: as much as leaves a Kalman filter a small steady error.
        affordable = ((_JITTER * level) ** 2 / math.sqrt(2)) ** (2 / 3) * information ** (1 / 6)
        return declared or max(_USUAL_CHANGE * level * math.sqrt(self.pace), affordable)

    def detail(self) -> None:
        self.require("persistence", 1, lambda windows: windows.gramian)

    def add_row(self, step: Recurrence) -> None:
        part = self.part
        gate = step.gate(*part.coefficients)
        gain = step.middle(part.gain)
        kept, gained = scalar_flow(step.middle(part.decay), step.h)
        # Since the last sample: what zeta has added to z, and the same for the gain's size.
        z, zeta, lever, reach = memories = [step.memory() for _ in range(4)]
        lever, reach = kept * lever + gained * gain, kept * reach + gained * ca.fabs(gain)
        predicted = kept * z + gained * (step.middle(part.drift) + gain * zeta)
        measured, fresh = step.end(part.state + part.others), step.fresh[part.state]
        scale = self._scale(step.waited[part.state], reach)
        error, push = self._implicit(predicted - measured, reach, lever, scale)
        z = step.carry(gate, z, ca.if_else(fresh, measured + error, predicted), measured)
        corrected = ca.if_else(fresh, zeta - lever * push, zeta)
        zeta = step.carry(gate, zeta, corrected, self._first(step))
        for memory, value in zip(memories[2:], (lever, reach), strict=True):
            step.carry(gate, memory, ca.if_else(fresh, 0, value), 0)
        self.add_gain(step, gate, gain)
        step.estimate(gate, part.state, z - step.end(part.others))
        if part.resolved:
            step.estimate(gate, part.target, zeta - step.end(part.lumped))
        if part.lumped != 0:
            title = f"{part.zeta} = {part.target + part.lumped}"
            step.record(("diagnostics", title), ca.if_else(gate.now, zeta, math.nan))

    def _first(self, step: Recurrence) -> ca.SX:
        if self.part.target in self.balances.laws:
            return ca.SX(self.typical.first(self.part.target))
        return step.end(self.part.target + self.part.lumped)

    def _scale(self, waited: ca.SX, reach: ca.SX) -> ca.SX:
        """Return the factor on m_1 and m_2 that fits L to the period which has just ended."""
        if not self.follows_sampling:
            return ca.SX(1)
        L = self.wander * ca.sqrt(waited) / (ca.fmax(reach, self.usual_gain * waited) + 1e-150)
        return ca.sqrt(L / self.gains.L)

    def _implicit(
        self, miss: ca.SX, reach: ca.SX, lever: ca.SX, scale: ca.SX
    ) -> tuple[ca.SX, ca.SX]:
        """Solve ``e + reach k1 phi1(e) + lever^2 k2 phi2(e) = miss`` for e and k2 phi2(e)."""
        gains, size = self.gains, sp.Dummy(positive=True)
        exact = (sp.Rational(str(value)) for value in (gains.m1, gains.m2, gains.p3))
        phi1, phi2 = (_by_power(phi, size) for phi in injections(size, *exact))
        second = {power: gains.k2 * scale**2 * weight for power, weight in phi2.items()}
        relay = second.pop(0.0)
        terms = {1.0: ca.SX(1)}
        for power, weight in phi1.items():
            terms[power] = terms.get(power, 0) + reach * gains.k1 * scale * weight
        for power, weight in second.items():
            terms[power] = terms.get(power, 0) + lever**2 * weight
        excess = ca.fabs(miss) - lever**2 * relay
        logarithm = _log_of_root(terms, ca.fmax(excess, 1e-150))
        push = relay + sum(weight * ca.exp(power * logarithm) for power, weight in second.items())
        outside = excess > 0
        return (
            ca.if_else(outside, ca.sign(miss) * ca.exp(logarithm), 0),
            ca.if_else(outside, ca.sign(miss) * push, miss / (lever**2 + 1e-300)),
        )

    def explain(self, draft: Draft, suffix: str) -> list[Step]:
        steps = twisting_steps(draft, self.part, self.gains, suffix)
        if self.follows_sampling:
            text = (
                f"This L suits samples {self.period:.4g} apart. In a run it follows each actual "
                "period, with the two m, so that the estimate can move as far in one period as a "
                f"random walk of intensity {self.wander:.3g} does."
            )
            steps.append(Step(text))
        return steps

    def warnings(self, rows: Rows, track: Track, when: When) -> Iterator[str]:
        part, gains = self.part, self.gains
        yield from super().warnings(rows, track, when)
        if gains.certified <= gains.L:
            yield (
                f"The gains for {self.subject} are outside the guarantee: k1 = {gains.k1:.4g}, "
                f"k2 = {gains.k2:.4g} and m1 = {gains.m1:.4g} are proven for L below "
                f"{gains.certified:.4g}, but L is {gains.L:.4g}. Leave out k1 and k2 to have them "
                "computed, or raise m1."
            )
        if self.least_error > self.wanted_size / 2 > 0:
            yield (
                f"{self.subject} changes too fast for the noise of the sensors. Expect errors of "
                f"{self.least_error:.2g} or more, beside its usual size of {self.wanted_size:.2g}."
            )
        if gains.p3 > 1:
            yield f"p3 = {gains.p3:g} is outside the guarantee, which holds from 0.5 to 1."
        if not part.resolved:
            yield (
                f"The sensors give only the sum {part.zeta} = {part.target + part.lumped}, which "
                "is among the diagnostics. Its parts are not estimated."
            )


def _by_power(expression: sp.Expr, size: sp.Symbol) -> dict[float, float]:
    weights: dict[float, float] = {}
    for term in sp.Add.make_args(expression):
        weight, power = map(float, term.as_coeff_exponent(size))
        weights[power] = weights.get(power, 0) + weight
    return weights


def _log_of_root(terms: Mapping[float, ca.SX], total: ca.SX) -> ca.SX:
    """Solve ``sum(weight * x**power) = total``. In logarithms it is convex, so Newton is safe."""
    logarithm = ca.mmin(ca.vertcat(*(ca.log(total / (w + 1e-150)) / p for p, w in terms.items())))
    for _ in range(_NEWTON_STEPS):
        parts = {power: weight * ca.exp(power * logarithm) for power, weight in terms.items()}
        value = sum(parts.values())
        logarithm -= ca.log(value / total) * value / sum(p * part for p, part in parts.items())
    return logarithm
