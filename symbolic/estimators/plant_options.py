"""Joining what the caller asks for with what a plant file says about model and estimator."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..data.model_settings import adjusted
from ..model.model import Model
from .method import Method
from .registry import build_method, option_names


@dataclass(frozen=True)
class Choice:
    """A method, ready to run, with the name and the options that it was built from."""

    name: str
    options: Mapping[str, Any]
    method: Method
    warnings: tuple[str, ...] = ()


def chosen(
    model: Model,
    name: str | None,
    options: Mapping[str, Any],
    model_settings: Mapping[str, Any],
    estimator_settings: Mapping[str, Any],
) -> Choice:
    """Build a method. The caller's method and options come before the plant file's."""
    stated = dict(estimator_settings)
    meant_for = stated.pop("method", None)
    name = name or meant_for or "ekf"
    warnings = []
    if stated and meant_for not in (None, name):
        warnings.append(
            f"The plant file's options are for {meant_for}, so {name} ran without them."
        )
        stated = {}
    options = stated | {key: _like_plant(v, model, model_settings) for key, v in options.items()}
    if "seed" in options and "seed" not in option_names(name):
        # It changes nothing, so a checkpoint must not be bound to it.
        del options["seed"]
    method = build_method(adjusted(model, model_settings), name, **options)
    return Choice(name, options, method, tuple(warnings))


def _like_plant(value: Any, model: Model, settings: Mapping[str, Any]) -> Any:
    """Adjust the models among an option's value, but leave what sets them apart from ``model``."""
    if not settings:
        return value
    if isinstance(value, list | tuple):
        return type(value)(_like_plant(item, model, settings) for item in value)
    if isinstance(value, dict):
        return {key: _like_plant(item, model, settings) for key, item in value.items()}
    if not isinstance(value, Model):
        return value
    shared = {}
    for key, entries in settings.items():
        names = [name for name in entries if _alike(value, model, key, name)]
        shared[key] = {n: entries[n] for n in names} if isinstance(entries, Mapping) else names
    return adjusted(value, shared)


def _alike(variant: Model, model: Model, setting: str, name: str) -> bool:
    theirs, ours = variant._contents, model._contents
    if name not in theirs.quantities and name not in theirs.outputs:
        return False
    if setting in ("values", "sd"):
        attribute = "value" if setting == "values" else "sd"
        return bool(
            getattr(theirs.quantity(name), attribute) == getattr(ours.quantity(name), attribute)
        )
    if setting == "noise":
        one, other = ([n.gain for n in c.noise if n.target.name == name] for c in (theirs, ours))
        return one == other
    return True
