"""For each quantity: the verdict, the estimators that suit it, and the sensor to add."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..analysis.derivation import plain
from ..analysis.observability.verdicts import Observability, observability
from ..errors import listing
from ..estimators.registry import METHODS
from ..model.model import Model
from ..studies.sensors import SensorSets, sensor_sets
from .analysis_parts import Part
from .document import Notice

# The search for sensor sets is a side line of the report, so it stops sooner than its own command.
_SETS_TRIED = 5000
_MOST_SENSORS_NAMED = 5


@dataclass(frozen=True)
class Advice:
    verdicts: Observability
    # The verdicts with the unknown inputs held constant, and with the known ones held constant.
    steady: Observability
    unexcited: Observability
    sensors: SensorSets | None
    # What no sensor on any variable would reveal.
    unreachable: tuple[str, ...]
    parts: Mapping[str, Part]

    def verdict(self, name: str) -> str:
        if name in self.verdicts.observable:
            return "observable"
        return "detectable" if name in self.verdicts.detectable else "not observable"

    def methods(self, name: str) -> list[str]:
        """Return the methods that apply to the model and can recover this quantity."""
        applying = {key: self.parts[key] for key in METHODS if self.parts[key].status == "applies"}
        derived = [key for key, part in applying.items() if name in (part.estimates or ())]
        if (
            name not in {*self.steady.observable, *self.steady.detectable}
            and self.verdict(name) == "not observable"
        ):
            return derived
        general = ["ekf"]
        if self.verdicts.unknown_inputs and self.verdict(name) != "not observable":
            general.append("uiekf")
        return [key for key in general if key in applying or key == "ekf"] + derived

    def method_text(self, name: str) -> str:
        methods = ", ".join(self.methods(name)) or "none"
        if methods != "none" and self.verdict(name) == "not observable" and self._steadied():
            return f"{methods}, if {listing(self.verdicts.unknown_inputs)} changes slowly"
        return methods

    def sensors_for(self, name: str) -> tuple[str, ...]:
        return self.sensors.single.get(name, ()) if self.sensors else ()

    def sensor_text(self, name: str) -> str:
        if name in self.verdicts.observable:
            return ""
        if name in self.unreachable:
            return "none helps"
        return listing(self.sensors_for(name), "or", _MOST_SENSORS_NAMED) or "several"

    def _steadied(self) -> list[str]:
        return [name for name in self.verdicts.unobservable if name in self.steady.observable]

    def notices(self) -> Iterator[Notice]:
        """Yield what the reader must know first, in plain words."""
        found = self.verdicts
        lost = [name for name in found.unobservable if name not in found.detectable]
        yield Notice(found.steps[0].text, "warning" if lost else "good", "What the sensors tell")
        if gained := self._steadied():
            names = "everything" if not self.steady.unobservable else listing(gained)
            yield Notice(
                f"With {listing(found.unknown_inputs)} constant, the same sensors determine "
                f"{names}. A filter can then follow a slow drift, but errs after a sudden change.",
                title="If the unknown inputs are steady",
            )
        if idle := [name for name in found.observable if name in self.unexcited.unobservable]:
            yield Notice(
                f"With constant known inputs, the sensors do not determine {listing(idle)}.",
                "warning",
                "The inputs must vary",
            )
        if self.sensors and self.sensors.single:
            yield Notice(self.sensors.steps[0].text, title="Which sensor to add")
        if self.unreachable:
            yield Notice(
                f"No sensor on any variable would reveal {listing(self.unreachable)}. Take values "
                "from elsewhere, or estimate only the combinations that are seen.",
                "warning",
                "Out of any sensor's reach",
            )
        if (practical := self.parts["Practical observability"]).status == "applies":
            caveat = " For what is not observable, that rests on the declared sd and noise levels."
            yield Notice(practical.remark + (caveat if lost else ""), title="With real noise")
        usable = [key for key in METHODS if self.parts[key].status == "applies"]
        first = self.parts["ekf"]
        start = "Start with ekf." if first.status == "applies" else f"For ekf: {first.remark}"
        listed = f"As the model stands, symobs estimate runs with {listing(usable, limit=20)}. "
        yield Notice((listed if usable else "") + start, title="Which estimator")

    def record(self, name: str) -> dict[str, Any]:
        rate = self.verdicts.rates.get(name)
        return {
            "verdict": self.verdict(name),
            "reason": self.verdicts.reasons[name],
            "rate": None if rate is None else plain(rate),
            "observable_with_constant_unknown_inputs": name in self.steady.observable,
            "methods": self.methods(name),
            "sensors_to_add": list(self.sensors_for(name)),
        }


def advice_for(
    model: Model, parts: Mapping[str, Part], verdicts: Observability, **assumed: Any
) -> Advice:
    def with_constant(inputs: str) -> Observability:
        options: dict[str, Any] = assumed | {inputs: "constant"}
        return observability(model, **options)

    steady, unexcited = with_constant("unknown_inputs"), with_constant("known_inputs")
    sensors: SensorSets | None = None
    unreachable: tuple[str, ...] = ()
    if verdicts.unobservable:
        sensors = sensor_sets(model, limit=_SETS_TRIED, workers=1, **assumed)
        if unreachable := sensors.unreachable:
            rest = [name for name in verdicts.unobservable if name not in unreachable]
            sensors = (
                sensor_sets(model, rest, limit=_SETS_TRIED, workers=1, **assumed) if rest else None
            )
    return Advice(verdicts, steady, unexcited, sensors, unreachable, parts)
