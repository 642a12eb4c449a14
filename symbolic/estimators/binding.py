"""What a checkpoint belongs to, and whether that is still the estimator at hand.

Within one release, a digest of the printed equations decides. Another release of symobs or sympy
may print or generate the same model differently, so there only names and plain numbers count. That
is safe, since its rows are computed again.
"""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import casadi
import numpy as np
import sympy as sp

from ..errors import listing
from ..model.model import Model
from .plant_options import Choice


@dataclass(frozen=True)
class Binding:
    """The fields are stored by name in checkpoints, so one that is added needs a default."""

    release: str
    model: str
    time_unit: str | None
    # In the order of the stored columns.
    inputs: Sequence[str]
    outputs: Sequence[str]
    # Values and noise levels that are plain numbers, by setting and name: "values.V".
    numbers: Mapping[str, float]
    equations: str
    method: str
    options: Mapping[str, str]


def binding_of(choice: Choice) -> Binding:
    model, system = choice.method.model, choice.method.system
    models = [model]
    options = {name: _described(value, models) for name, value in sorted(choice.options.items())}
    return Binding(
        release=_release(),
        model=model.name,
        time_unit=model.time_unit,
        inputs=[symbol.name for symbol in system.inputs],
        outputs=[output.name for output in system.outputs],
        numbers=_numbers(model),
        equations=" ".join(map(fingerprint, models)),
        method=choice.name,
        options=options,
    )


def mismatch(stored: Binding, now: Binding) -> str:
    """Say why a checkpoint is not this estimator's, or return nothing."""
    changed = [
        f"{key} was {value:.12g}"
        for key, value in stored.numbers.items()
        if not math.isclose(value, now.numbers.get(key, value), rel_tol=1e-12)
    ]
    old, new = ((set(b.inputs), set(b.outputs), b.time_unit) for b in (stored, now))
    if stored.equations != now.equations and stored.model != now.model:
        return f"belongs to another model, {stored.model}"
    if stored.method != now.method:
        return f"belongs to the method {stored.method}, not {now.method}"
    if stored.options != now.options:
        options = ", ".join(f"{name}={value}" for name, value in stored.options.items())
        return f"was made with other options ({options or 'none'})"
    is_rewritten = stored.release == now.release and stored.equations != now.equations
    if changed or old != new or is_rewritten:
        return (
            f"belongs to another version of the model {now.model}: its equations, values or noise "
            "levels have changed, in the model or in the plant file"
            + (f" ({listing(changed, limit=4)})" if changed else "")
        )
    return ""


def fingerprint(model: Model) -> str:
    """Return a digest of all that shapes an estimate. Comments and descriptions do not."""
    contents = model._contents
    facts = [
        model.time_unit,
        [
            (q.name, q.role, q.value, q.sd, q.guess, q.lower, q.upper, q.prefer_state, q.unit)
            for q in contents.quantities.values()
        ],
        [(equation.lhs, equation.rhs) for equation in contents.equations],
        [(i.equation.lhs, i.equation.rhs, i.sd) for i in contents.initial_equations],
        [(o.name, o.expression, o.sd, o.unit) for o in contents.outputs.values()],
        [(noise.target, noise.gain, noise.source) for noise in contents.noise],
    ]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()


def _numbers(model: Model) -> dict[str, float]:
    contents = model._contents
    found = {f"values.{name}": q.value for name, q in contents.quantities.items()}
    found |= {f"sd.{name}": q.sd for name, q in contents.quantities.items()}
    found |= {f"noise.{noise.target}": noise.gain for noise in contents.noise}
    found |= {f"sensor_sd.{name}": output.sd for name, output in contents.outputs.items()}
    return {key: float(x) for key, x in found.items() if x is not None and x.is_Number}


def _described(value: object, models: list[Model]) -> str:
    """Return an option as text. The models in it are named, and added to ``models``."""
    if isinstance(value, Model):
        models.append(value)
        return value.name
    if isinstance(value, Mapping):
        items = (f"{key}: {_described(value[key], models)}" for key in sorted(value, key=str))
        return f"{{{', '.join(items)}}}"
    if isinstance(value, np.ndarray | np.generic):
        return _described(value.tolist(), models)
    if isinstance(value, list | tuple):
        return f"[{', '.join(_described(item, models) for item in value)}]"
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


@cache
def _release() -> str:
    """Tell releases apart by their code, since two of them may bear one version number."""
    engine, digest = Path(__file__).parents[1], hashlib.sha256()
    for folder in ("model", "structure", "analysis", "codegen", "simulation", "estimators"):
        for path in sorted((engine / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return f"{digest.hexdigest()[:16]}, sympy {sp.__version__}, casadi {casadi.__version__}"
