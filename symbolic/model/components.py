"""Components, their ports, and the balance equations of a connection."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from ..errors import InputError, listing
from .scope import Contents, Scope, Value


@dataclass(frozen=True, eq=False, repr=False)
class Port:
    """Where a component meets others. At a connection flows balance and potentials are equal."""

    name: str
    flows: Mapping[str, sp.Expr]
    potentials: Mapping[str, sp.Expr]
    # Whether the flows count as positive when they leave the component.
    outward: bool
    _contents: Contents

    def __repr__(self) -> str:
        return f"<Port {self.name}>"


class Component(Scope):
    """A part of a model. What it declares is named ``name.quantity``, and parts may nest."""

    def __init__(self, parent: "Component", name: str) -> None:
        if not isinstance(parent, Component):
            raise InputError(f"A component takes its model first, then its name, not {parent!r}.")
        super().__init__(parent._contents, f"{parent._full_name(name)}.")

    def port(
        self,
        name: str,
        *,
        flows: Mapping[str, Value] | None = None,
        potentials: Mapping[str, Value] | None = None,
        outward: bool = False,
    ) -> Port:
        """Declare a port that carries these expressions. It must be connected exactly once."""
        contents, full = self._contents, self._full_name(name)
        carried = [
            {key: contents.expression(x, f"{key} of the port {full}") for key, x in part.items()}
            for part in (flows or {}, potentials or {})
        ]
        if potentials:
            advice = "Join it to another with model.connect()."
        elif outward:
            advice = (
                "Lead it to an inlet with model.connect(), or to a Drain if it leaves the plant."
            )
        else:
            advice = "Lead an outlet or a Feed to it with model.connect()."
        contents.open_ports[full] = f"The port {full} is not connected. {advice}"
        contents.derived.clear()
        return Port(full, carried[0], carried[1], outward, contents)

    def connect(self, *ports: Port) -> None:
        """Join ports: what flows out of some flows into the others, at equal potentials."""
        self._check_joinable(ports)
        first, *others = ports
        where = " to ".join(port.name for port in ports)
        for key in first.flows:
            leaving = sp.Add(*(port.flows[key] for port in ports if port.outward))
            entering = sp.Add(*(port.flows[key] for port in ports if not port.outward))
            self.equation(entering, leaving, name=f"{key} from {where}")
        for key, potential in first.potentials.items():
            for other in others:
                self.equation(other.potentials[key], potential, name=f"{key} at {where}")
        for port in ports:
            del self._contents.open_ports[port.name]

    def _check_joinable(self, ports: tuple[Port, ...]) -> None:
        if len(ports) < 2 or not all(isinstance(port, Port) for port in ports):
            raise InputError("connect() takes two or more ports, such as feed.outlet, tank.inlet.")
        first, names = ports[0], [port.name for port in ports]
        for port in ports:
            if port._contents is not self._contents:
                raise InputError(f"The port {port.name} belongs to another model.")
            if port.name not in self._contents.open_ports or names.count(port.name) > 1:
                raise InputError(
                    f"The port {port.name} is connected twice. List all ports of a junction in one "
                    "connect(), and divide a stream with a Splitter."
                )
            if (set(port.flows), set(port.potentials)) != (set(first.flows), set(first.potentials)):
                raise InputError(
                    f"{first.name} carries {listing([*first.flows, *first.potentials])}, but "
                    f"{port.name} carries {listing([*port.flows, *port.potentials])}."
                )
        if not first.potentials and sum(not port.outward for port in ports) != 1:
            raise InputError(
                f"{listing(names)} cannot be joined: a stream leads from one or more outlets to "
                "exactly one inlet. Divide a stream with a Splitter."
            )
