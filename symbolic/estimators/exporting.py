"""A model's functions and an estimator's step, as self-contained C and saved CasADi functions."""

import json
import math
import re
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from ..codegen import c_source
from ..codegen.c_expressions import c_function, literal
from ..codegen.functions import functions_of
from ..data.measurements import Measurements
from ..errors import InputError, SymobsError
from ..files import PathLike, atomic_file, write_text
from ..model.model import Model
from ..model.scope import number
from ..simulation.roots import newton_step, total_jacobian
from ..simulation.simulate import simulate
from ..simulation.switching import jump_times
from ..structure.system import System
from .driver import estimator
from .portable import PortableStep, portable_step
from .rows import check_records, rows_of

FORMAT_VERSION = 1
_EXAMPLE_ROWS = 20
_MOST_JUMPS = 100_000
# Generated code leaves some values unused, which would bury a user's own warnings.
_QUIET = """#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-variable"
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-function"
#endif
"""


def export(
    model: Model,
    out: PathLike,
    method: str | None = None,
    *,
    data: Measurements | None = None,
    plant: PathLike | Mapping[str, Any] | None = None,
    until: float | None = None,
    **options: Any,
) -> list[Path]:
    """Write a model's functions and an estimator's step to a folder. Return the files.

    The estimator's start is worked out for the first row of ``data``, or else for time zero and
    the model's own inputs. Where the model's signals jump again and again, the C knows those
    times up to ``until``.
    """
    runner = estimator(model, method, plant=plant, **options)
    if data is not None:
        check_records(data, model.time_unit)
    records = Measurements(np.zeros(1)) if data is None else data
    choice = runner._choice(records)
    system = choice.method.system
    step = portable_step(choice.method, rows_of(system, records)[0][:1])
    functions = _model_functions(system)
    jumps, horizon = _jumps(system, records.time, until)
    prefix = _identifier(model.name)
    texts = _c_files(prefix, system, functions, step, jumps, horizon)
    texts["manifest.json"] = _manifest(system, choice.name, step, jumps, horizon)
    example = _example(choice.method.model, data)
    expected = None if example is None else runner.run(example)

    folder = Path(out)
    written = [folder / name for name in texts]
    for path, text in zip(written, texts.values(), strict=True):
        write_text(path, text)
    if example is not None and expected is not None:
        written += [folder / "example.csv", folder / "example_estimates.csv"]
        example.to_csv(written[-2])
        expected.to_csv(written[-1])
    for name, function in (functions | {"step": _named_step(step)}).items():
        written.append(folder / "casadi" / f"{name}.casadi")
        _save(function, written[-1])
    return written


def _identifier(name: str) -> str:
    word = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:40]
    return word if word[:1].isalpha() else f"model_{word}".rstrip("_")


def _model_functions(system: System) -> dict[str, ca.Function]:
    """Return dense functions of (t, x, z, u, p)."""
    functions = functions_of(system)
    plain = ("rates", "residuals", "outputs", "variables", "sensor_sd", "diffusion")
    results = {name: getattr(functions, name)(*functions.arguments) for name in plain}
    by_signal = total_jacobian(functions, results["rates"], functions.u)
    known = len(system.inputs)
    results |= {
        "newton_step": newton_step(functions),
        "A": total_jacobian(functions, results["rates"], functions.x),
        "B": by_signal[:, :known],
        "Bw": by_signal[:, known:],
        "C": total_jacobian(functions, results["outputs"], functions.x),
        "D": total_jacobian(functions, results["outputs"], functions.u)[:, :known],
    }
    arguments = [functions.t, *functions.arguments[2:]]
    return {
        name: ca.Function(
            name,
            arguments,
            [ca.densify(ca.substitute(value, functions.t_mode, functions.t))],
            list("txzup"),
            ["value"],
        )
        for name, value in results.items()
        if value.numel()
    }


def _jumps(system: System, time: Array, until: float | None) -> tuple[Array, float]:
    """Return the times at which the model's signals jump, and up to when that list is whole."""
    start = float(time[0])
    span = max(time[-1] - start, system.scenario.until if system.scenario else 0) or 100
    end = start + 10 * span if until is None else number(until, "until")
    if end <= start:
        raise InputError(f"until is {end:g}, but the estimator starts at {start:g}.")
    jumps = jump_times(system.augmented, start, end)
    if len(jumps) > _MOST_JUMPS:
        raise InputError(
            f"The model's signals jump {len(jumps):,} times up to t = {end:g}, which is too many "
            "for a table. Give an earlier until, or supply those signals as inputs."
        )
    for factor in (10, 100, 1000):
        if len(jump_times(system.augmented, end, start + factor * (end - start))):
            return jumps, end
    return jumps, math.inf


def _c_string(text: str) -> str:
    """Spell out every byte that could end the string, or form a trigraph or a comment."""
    plain = frozenset(b" _-.,()[]")
    letters = (
        chr(b) if b in plain or bytes([b]).isalnum() else f"\\{b:03o}" for b in text.encode()
    )
    return f'"{"".join(letters)}"'


def _c_files(
    prefix: str,
    system: System,
    functions: Mapping[str, ca.Function],
    step: PortableStep,
    jumps: Array,
    horizon: float,
) -> dict[str, str]:
    import jinja2

    def by_rows(function: ca.Function) -> str:
        arguments = function.sx_in()
        transposed = ca.Function("rows", arguments, [function(*arguments).T])
        return c_function(transposed, f"evaluate_{function.name()}")

    def listed(items: Iterable[str], end: str) -> str:
        # C has no empty arrays, so each list has a closing entry.
        return "".join(f"\n  {item}," for item in items) + f"\n  {end}\n"

    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["strings"] = lambda names: listed(map(_c_string, map(str, names)), "0")
    environment.filters["numbers"] = lambda values: listed(map(literal, values), "NAN")
    context = {
        "name": prefix,
        "NAME": prefix.upper(),
        "prelude": _QUIET + c_source.SCALAR_PRELUDE,
        "model_names": _model_names(system),
        "parameters": _parameter_values(system),
        "functions": [(name, f.size_out(0), by_rows(f)) for name, f in functions.items()],
        "inputs": system.inputs,
        "sensors": [output.name for output in system.outputs],
        "step": step,
        "row": step.kernel.row_source(),
        "memory": step.kernel.memory_size,
        "jumps": jumps,
        "horizon": literal(horizon),
    }
    files = {
        f"{prefix}_{name}": name for name in ("model.h", "model.c", "estimator.h", "estimator.c")
    }
    return {
        file: environment.from_string(c_source.template(f"export_{name}.j2")).render(context)
        for file, name in (files | {"example.c": "example.c"}).items()
    }


def _model_names(system: System) -> dict[str, list[str]]:
    functions = functions_of(system)
    groups = {
        "x": system.states,
        "z": system.algebraics,
        "u": functions.signals,
        "p": functions.parameters,
        "y": system.outputs,
        "variable": system.variables,
    }
    return {key: [item.name for item in group] for key, group in groups.items()}


def _parameter_values(system: System) -> list[float]:
    """An observer may well do without some parameters, so a missing one is NaN."""
    values = (system.nominal_values.get(p, p) for p in functions_of(system).parameters)
    return [float(value) if value.is_number else math.nan for value in values]


def _named_step(step: PortableStep) -> ca.Function:
    """Return the step with its constants built in."""
    kernel = step.kernel
    state, row = ca.MX.sym("state", kernel.sizes[0]), ca.MX.sym("row", kernel.sizes[2])
    after, outputs = kernel.function(state, step.constants, row)
    results = [after, outputs[list(step.columns.values())], outputs[step.verdict] != step.success]
    return ca.Function(
        "step", [state, row], results, ["state", "row"], ["next", "estimates", "failed"]
    )


def _manifest(system: System, method: str, step: PortableStep, jumps: Array, horizon: float) -> str:
    def numbers(values: Iterable[float]) -> list[float | None]:
        return [float(value) if math.isfinite(value) else None for value in values]

    content = {
        "format_version": FORMAT_VERSION,
        "model": system.name,
        "method": method,
        "time_unit": system.time_unit,
        "names": _model_names(system),
        "parameter_values": numbers(_parameter_values(system)),
        "inputs": [symbol.name for symbol in system.inputs],
        "sensors": [output.name for output in system.outputs],
        "estimates": list(step.columns),
        "first_state": numbers(step.state),
        "jump_times": numbers(jumps),
        "until": numbers([horizon])[0],
    }
    return json.dumps(content, indent=2, ensure_ascii=False) + "\n"


def _example(model: Model, data: Measurements | None) -> Measurements | None:
    """Return a few rows to try the C on: the first of the records, or else simulated ones."""
    if data is None:
        scenario = model._contents.scenario
        if scenario is None:
            return None
        try:
            end = min(scenario.until, _EXAMPLE_ROWS * scenario.step)
            data = simulate(model, until=end, step=scenario.step).sample(seed=0)
        except SymobsError:
            return None
    if len(data) > _EXAMPLE_ROWS:
        data = data.before(float(data.time[_EXAMPLE_ROWS]))
    return replace(data, references={}, origin=None)


def _save(function: ca.Function, path: Path) -> None:
    with tempfile.TemporaryDirectory(prefix="symobs-") as folder:
        function.save(draft := str(Path(folder, "function")))
        content = Path(draft).read_bytes()
    with atomic_file(path) as stream:
        stream.write(content)
