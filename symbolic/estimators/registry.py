"""The estimation methods by name. A method's module loads when it is first used."""

import inspect
from importlib import import_module
from typing import Any

from ..errors import InputError, did_you_mean, listing
from ..model.model import Model
from .method import Method

METHODS = {
    "ekf": ("kalman.ekf", "ExtendedKalman"),
    "uiekf": ("kalman.uiekf", "UnknownInputKalman"),
    "ukf": ("kalman.ukf", "UnscentedKalman"),
    "pf": ("particles.bootstrap", "ParticleFilter"),
    "imm": ("banks", "InteractingBank"),
    "mmae": ("banks", "AdaptiveBank"),
    "mhe": ("kalman.mhe", "MovingHorizon"),
    "kalman-bucy": ("observers.kalman_bucy", "KalmanBucy"),
    "asymptotic": ("observers.asymptotic", "AsymptoticObserver"),
    "algebraic": ("observers.algebraic", "AlgebraicObserver"),
    "gramian": ("observers.gramian", "GramianObserver"),
    "super-twisting": ("observers.super_twisting", "SuperTwistingObserver"),
    "dead-zone": ("observers.dead_zone", "DeadZoneObserver"),
    "cascade": ("observers.cascade", "CascadeObserver"),
}


def method_class(name: str) -> type[Method]:
    if name not in METHODS:
        raise InputError(
            f"There is no method {name!r}.{did_you_mean(name, METHODS)} The methods are "
            f"{listing(METHODS, limit=len(METHODS))}."
        )
    module, attribute = METHODS[name]
    found: type[Method] = getattr(import_module(f"{__package__}.{module}"), attribute)
    return found


def option_names(name: str) -> list[str]:
    return list(inspect.signature(method_class(name)).parameters)[1:]


def build_method(model: Model, name: str, **options: Any) -> Method:
    """Return a method for a model. ``seed`` is ignored by a method that draws no numbers."""
    known = option_names(name)
    if "seed" not in known:
        options.pop("seed", None)
    for option in options.keys() - set(known):
        offered = f"Its options are {listing(known)}." if known else "It has none."
        raise InputError(
            f"The method {name} has no option {option}.{did_you_mean(option, known)} {offered}"
        )
    return method_class(name)(model, **options)
