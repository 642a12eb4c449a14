"""Finding the module of a paper, and running it."""

import os
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from ..errors import InputError, did_you_mean, listing
from ..files import PathLike
from ..model.loading import load, run_file
from ..model.model import Model
from .reproduction import Reproduction

_PACKAGE = "symobs.derivations"


def reproduce(
    paper: PathLike,
    *,
    full: bool = False,
    model: Model | Mapping[str, Model] | None = None,
    progress: bool = False,
) -> Reproduction:
    """Derive a paper's equations, run its simulations, and compare both with what it prints.

    ``paper`` is a name such as ``"diop-2013"``, or a Python file of your own. ``full`` uses the
    paper's Monte Carlo sizes. ``model`` replaces the paper's model of the same name, or else its
    first; a mapping replaces several. ``progress`` prints each verdict as it is reached.
    """
    module = _module(os.fspath(paper))
    if absent := [name for name in ("CITATION", "MODELS", "derive") if name not in module]:
        raise InputError(f"{paper} must define {listing(absent)} to be the module of a paper.")
    citation, models = module["CITATION"], _models(module["MODELS"], model)
    title = f"{listing(author.split(',')[0] for author in citation.authors)} ({citation.year})"
    result = Reproduction(module.get("TITLE", title), citation=citation, full=full)
    if progress:
        result._announce = lambda item: print(f"{item.item}: {item.verdict}", file=sys.stderr)
    for each in reversed(models):
        result.notation(each)
    module["derive"](result, *models)
    return result


def _module(name: str) -> Mapping[str, Any]:
    found = pkgutil.iter_modules(import_module(_PACKAGE).__path__)
    papers = {m.name.replace("_", "-"): m.name for m in found if not m.name.startswith("_")}
    if name in papers:
        return vars(import_module(f"{_PACKAGE}.{papers[name]}"))
    if Path(name).suffix == ".py" and Path(name).is_file():
        return run_file(Path(name))
    raise InputError(
        f"{name} is neither a Python file nor one of the papers, which are "
        f"{listing(sorted(papers))}.{did_you_mean(name, papers)}"
    )


def _models(sources: Sequence[str], given: Model | Mapping[str, Model] | None) -> list[Model]:
    if isinstance(given, Model):
        given = {given.name if given.name in sources or not sources else sources[0]: given}
    if not isinstance(given, Mapping | None):
        raise InputError(f"model= takes a Model, as symobs.load returns it, not {given!r}.")
    replaced = dict(given or {})
    if unused := [name for name in replaced if name not in sources]:
        raise InputError(
            f"The paper has no model {listing(unused)}. It uses {listing(sources) or 'none'}."
        )
    return [replaced[name] if name in replaced else load(name) for name in sources]
