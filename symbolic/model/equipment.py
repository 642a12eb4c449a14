"""Tanks, head spaces and the pieces of pipework between them.

A stream carries a volume flow and a load, flow times concentration, of each species. Loads add
and divide without a quotient, so the equations stay regular when a pump stops.
"""

from collections.abc import Iterable, Mapping
from typing import Literal

import sympy as sp

from ..errors import InputError
from .calculus import der
from .components import Component, Port
from .model import Name, names_in
from .reactions import Reactions
from .scope import Value

BySpecies = Mapping[Name, Value]
_FLOW = "flow"


class _Equipment(Component):
    def __init__(self, parent: Component, name: str, reactions: Reactions) -> None:
        super().__init__(parent, name)
        if not isinstance(reactions, Reactions):
            raise InputError(
                f"{name} needs the Reactions whose species it carries, after its name."
            )
        self._species = reactions._carried()

    def _inlet(self, name: str = "inlet") -> Port:
        keys = [_FLOW, *(species.name for species in self._species)]
        labels = [_FLOW, *(f"{key}_load" for key in keys[1:])]
        variables = [self.variable(f"{name}.{label}") for label in labels]
        return self.port(name, flows=dict(zip(keys, variables, strict=True)))

    def _outlet(self, flows: Mapping[str, Value], name: str = "outlet") -> Port:
        return self.port(name, flows=flows, outward=True)

    def _stream(self, flow: Value, concentrations: Mapping[str, Value]) -> Port:
        loads = {s.name: flow * concentrations.get(s.name, 0) for s in self._species}
        return self._outlet({_FLOW: flow, **loads})


class Feed(_Equipment):
    """A stream that enters the plant at ``outlet``. A species that is not listed is absent."""

    def __init__(
        self,
        parent: Component,
        name: str,
        reactions: Reactions,
        flow: Value,
        concentrations: BySpecies | None = None,
    ) -> None:
        super().__init__(parent, name, reactions)
        self.outlet = self._stream(flow, reactions._by_name(concentrations))


class Drain(_Equipment):
    """Where a stream leaves the plant, through ``inlet``."""

    def __init__(self, parent: Component, name: str, reactions: Reactions) -> None:
        super().__init__(parent, name, reactions)
        self.inlet = self._inlet()


class Tank(_Equipment):
    """A stirred tank. ``tank["S"]`` is the concentration of the species S in it.

    A continuous tank has an ``inlet`` and an ``outlet``, and keeps its volume. A fed-batch tank
    has an ``inlet`` only, and its variable ``V`` starts at ``volume``. A batch has neither. The
    ``volatile`` species pass through the port ``surface`` to a HeadSpace. ``using`` replaces
    symbols of the reactions in this tank alone, such as a temperature.
    """

    def __init__(
        self,
        parent: Component,
        name: str,
        reactions: Reactions,
        volume: Value,
        *,
        mode: Literal["continuous", "fed-batch", "batch"] = "continuous",
        start: BySpecies | None = None,
        sd: BySpecies | None = None,
        volatile: Iterable[Name] = (),
        using: Mapping[sp.Symbol, Value] | None = None,
    ) -> None:
        super().__init__(parent, name, reactions)
        if mode not in ("continuous", "fed-batch", "batch"):
            raise InputError(f"A tank's mode is continuous, fed-batch or batch, not {mode!r}.")
        starts, levels = reactions._by_name(start), reactions._by_name(sd)
        inside = {
            s.name: self.variable(
                s.name,
                starts.get(s.name, s.start),
                sd=levels.get(s.name, s.sd),
                positive=True,
                unit=s.unit,
                description=s.description and f"{s.description} in {self._prefix[:-1]}",
            )
            for s in self._species
        }
        local = {s.symbol: inside[s.name] for s in self._species} | dict(using or {})
        production = reactions.declare(self, local)
        exchange = dict.fromkeys(inside, sp.S.Zero)
        if mode != "batch":
            self.inlet = self._inlet()
            flow = self.inlet.flows[_FLOW]
            exchange = {key: self.inlet.flows[key] - flow * c for key, c in inside.items()}
        if mode == "continuous":
            self.outlet = self._stream(flow, inside)
        if mode == "fed-batch":
            volume = self.variable("V", volume, sd=0, positive=True, description="liquid volume")
            self.equation(der(volume), flow, name="volume balance")
        if gases := list(reactions._by_name(dict.fromkeys(names_in(volatile), 0))):
            stripped = {key: self.variable(f"surface.{key}_load") for key in gases}
            self.surface = _surface(self, stripped, inside, volume, outward=True)
            exchange |= {key: exchange[key] - load for key, load in stripped.items()}
        for s in self._species:
            change = exchange[s.name] / volume + production[s.symbol]
            self.equation(der(inside[s.name]), change, name=f"{s.name} balance")


def _surface(
    owner: Component,
    loads: Mapping[str, Value],
    dissolved: Mapping[str, Value],
    volume: Value,
    *,
    outward: bool,
) -> Port:
    potentials = {f"dissolved {key}": dissolved[key] for key in loads} | {"liquid volume": volume}
    return owner.port("surface", flows=loads, potentials=potentials, outward=outward)


class Mixer(_Equipment):
    """Joins its ``inlets`` into one ``outlet``."""

    def __init__(self, parent: Component, name: str, reactions: Reactions, inlets: int = 2) -> None:
        super().__init__(parent, name, reactions)
        if inlets < 1:
            raise InputError(f"The mixer {name} needs at least one inlet.")
        self.inlets = tuple(self._inlet(f"inlet{index + 1}") for index in range(inlets))
        self.outlet = self._outlet(
            {
                key: sp.Add(*(port.flows[key] for port in self.inlets))
                for key in self.inlets[0].flows
            }
        )


class _Divider(_Equipment):
    inlet: Port

    def _divide(self, liquid: Value, particles: Value) -> None:
        """Send these shares of what enters to ``branch``, and the rest to ``outlet``."""
        shares = {_FLOW: liquid} | {
            s.name: particles if s.particulate else liquid for s in self._species
        }
        entering = self.inlet.flows
        self.branch = self._outlet({key: shares[key] * x for key, x in entering.items()}, "branch")
        self.outlet = self._outlet({key: x - self.branch.flows[key] for key, x in entering.items()})


class Splitter(_Divider):
    """Sends a ``fraction`` or a set ``flow`` to ``branch``, and the rest to ``outlet``."""

    def __init__(
        self,
        parent: Component,
        name: str,
        reactions: Reactions,
        *,
        fraction: Value | None = None,
        flow: Value | None = None,
    ) -> None:
        super().__init__(parent, name, reactions)
        if (fraction is None) == (flow is None):
            raise InputError(f"The splitter {name} needs either a fraction or a flow, not both.")
        self.inlet = self._inlet()
        share = flow / self.inlet.flows[_FLOW] if fraction is None else fraction
        self._divide(share, share)


class Retention(_Divider):
    """A settler or membrane that keeps biomass in the plant.

    ``branch`` returns the share ``retained`` of each particulate species that enters ``inlet``,
    with the share ``fraction`` of the liquid. The rest leaves by ``outlet``.
    """

    def __init__(
        self,
        parent: Component,
        name: str,
        reactions: Reactions,
        *,
        retained: Value,
        fraction: Value = 0,
    ) -> None:
        super().__init__(parent, name, reactions)
        if not any(species.particulate for species in self._species):
            raise InputError(
                f"{name} has nothing to retain. Declare a species as particulate=True."
            )
        self.inlet = self._inlet()
        self._divide(fraction, retained)


class HeadSpace(Component):
    """The gas above a tank, joined by ``connect(tank.surface, head.surface)``.

    A species passes at ``kLa * (dissolved - henry * p)`` per liquid volume, and its partial
    pressure is ``p_NAME``. ``molar_mass`` converts its amounts to the moles of ``RT``. Gas leaves
    at the flow ``q``: ``conductance`` times the excess over ``pressure``, or, with no conductance,
    whatever keeps the total at ``pressure``.
    """

    def __init__(
        self,
        parent: Component,
        name: str,
        volume: Value,
        *,
        henry: BySpecies,
        kLa: Value,
        RT: Value,
        pressure: Value,
        conductance: Value | None = None,
        molar_mass: BySpecies | None = None,
        start: BySpecies | None = None,
        sd: BySpecies | None = None,
    ) -> None:
        super().__init__(parent, name)
        solubility, masses, starts, levels = (
            {str(key): value for key, value in (given or {}).items()}
            for given in (henry, molar_mass, start, sd)
        )
        if strangers := sorted({*masses, *starts, *levels} - solubility.keys()):
            raise InputError(f"{strangers[0]} is not a gas of {name}. List each gas in henry=.")
        liquid = self.variable("surface.volume")
        flow = self.variable("q", description="gas flow at the pressure of the head space")
        dissolved, loads, total = {}, {}, sp.S.Zero
        for gas, constant in solubility.items():
            partial = self.variable(f"p_{gas}", starts.get(gas), sd=levels.get(gas), positive=True)
            dissolved[gas] = self.variable(f"surface.{gas}")
            loads[gas] = liquid * kLa * (dissolved[gas] - constant * partial)
            arriving = RT * loads[gas] / masses.get(gas, 1)
            self.equation(volume * der(partial), arriving - flow * partial, name=f"{gas} balance")
            total += partial
        if conductance is None:
            self.equation(total, pressure, name="pressure")
        else:
            self.equation(flow, conductance * sp.Max(total - pressure, 0), name="gas outlet")
        self.surface = _surface(self, loads, dissolved, liquid, outward=False)
