"""Finding a model in the library or in a file."""

import os
import pkgutil
import re
import runpy
import sys
import traceback
from importlib import import_module
from pathlib import Path

from ..errors import InputError, did_you_mean
from ..files import PathLike
from .model import Model

_LIBRARY = "symobs.models"
_HINTS = {
    "truth value": "Use sympy's Piecewise, Max and Min in place of if, max and min.",
    "expression to float|ufunc": "Use sympy's exp, log and sqrt, not those of math or numpy.",
    r"operand.* for \^": "Write a power with **.",
    "operand.*(Less|Greater)Than": "Write a condition as Piecewise((1, condition), (0, True)).",
    "'Symbol' object is not callable": "Write x, not x(t), and put * between factors.",
}


def library() -> list[str]:
    """Return the names of the models that ship with symobs."""
    modules = pkgutil.iter_modules(import_module(_LIBRARY).__path__)
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def load(source: PathLike) -> Model:
    """Return a library model by name, or the ``model`` that a Python file defines.

    A model file runs as code, so load only files that you trust.
    """
    name = os.fspath(source)
    if isinstance(source, str) and name in library():
        # A copy, because the module is imported once and callers add to what they load.
        model: Model = import_module(f"{_LIBRARY}.{name}").model
        loaded = model.variant()
        contents = loaded._contents
        contents.checked = frozenset([*contents.equations, *contents.outputs.values()])
        return loaded
    path = Path(name)
    if not path.is_file():
        raise InputError(
            f"{name} is neither a file nor a library model.{did_you_mean(name, library())} "
            "`symobs models` lists the library."
        )
    if path.suffix.lower() != ".py":
        raise InputError(f"{name} is not a model file. A model file is Python and ends in .py.")
    defined = run_file(path).get("model")
    if not isinstance(defined, Model):
        raise InputError(f"{name} must define `model`, as in: model = symobs.Model('my plant')")
    return defined


def run_file(path: Path) -> dict[str, object]:
    """Run a user's Python file and return what it defines. Any failure is an InputError."""
    # As for any script, the modules beside it can be imported.
    folder = str(path.resolve().parent)
    sys.path.append(folder)
    try:
        return runpy.run_path(str(path), run_name="symobs_model_file")
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}.") from error
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        where = f"{path}, line {frames[-1].lineno}" if frames else str(path)
        raise InputError(f"{where}: {_explain(error)}") from error
    finally:
        sys.path.remove(folder)


def _explain(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    text = f"{type(error).__name__}: {error}"
    hints = (hint for sign, hint in _HINTS.items() if re.search(sign, text))
    return next((f"{text}. {hint}" for hint in hints), text)
