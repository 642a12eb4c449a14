"""The super-twisting observer, which follows an unknown that varies."""

from ...model.model import Model
from .cascade import SubsystemObserver
from .settings import Setting


class SuperTwistingObserver(SubsystemObserver):
    """Estimates unknown inputs and rates. Other observers join in where it needs their states."""

    title, method = "super-twisting observer", "super-twisting"

    def __init__(
        self,
        model: Model,
        *,
        window: Setting = None,
        L: Setting = None,
        m1: Setting = None,
        m2: Setting = None,
        p3: Setting = None,
        k1: Setting = None,
        k2: Setting = None,
        rho1: Setting = None,
        rho2: Setting = None,
        l2: Setting = None,
    ) -> None:
        proof = {"rho1": rho1, "rho2": rho2, "l2": l2}
        super().__init__(model, window=window, L=L, m1=m1, m2=m2, p3=p3, k1=k1, k2=k2, **proof)
