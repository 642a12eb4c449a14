"""The Gramian observer, which converges within a fixed time."""

from ...model.model import Model
from .cascade import SubsystemObserver
from .settings import Setting


class GramianObserver(SubsystemObserver):
    """Estimates the states and the constant unknowns of linear time-varying subsystems."""

    title, method = "Gramian observer", "gramian"

    def __init__(
        self,
        model: Model,
        *,
        window: Setting = None,
        Q: Setting = None,
        kappa: Setting = None,
        r1: Setting = None,
        r2: Setting = None,
        p1: Setting = None,
        p2: Setting = None,
    ) -> None:
        super().__init__(model, window=window, Q=Q, kappa=kappa, r1=r1, r2=r2, p1=p1, p2=p2)
