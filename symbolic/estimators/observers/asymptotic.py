"""The asymptotic observer, which needs no kinetics."""

from ...model.model import Model
from .cascade import SubsystemObserver
from .settings import Setting


class AsymptoticObserver(SubsystemObserver):
    """Estimates states from reaction invariants or from a measured rate."""

    title, method = "asymptotic observer", "asymptotic"

    def __init__(self, model: Model, *, window: Setting = None) -> None:
        super().__init__(model, window=window)
