"""Each folder of the engine imports only those above it, and the rest use the public API."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import symobs

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    "model",
    "structure",
    "algebra",
    "analysis",
    "codegen",
    "data",
    "simulation",
    "estimators",
    "studies",
    "report",
    "cli",
]


def imported(path, package):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def layer(module):
    part = [*module.split("."), ""][1]
    if part in ("models", "derivations") or part in symobs.__all__ or not part:
        return len(LAYERS) - 1
    return LAYERS.index(part) if part in LAYERS else -1


def test_no_folder_imports_a_later_one():
    upward = []
    for path in set((ROOT / "symbolic").rglob("*.py")) - set(ROOT.glob("symbolic/__*__.py")):
        parts = ["symobs", *path.relative_to(ROOT / "symbolic").with_suffix("").parts]
        upward += [
            f"{'.'.join(parts)} imports {name}"
            for name in imported(path, ".".join(parts[:-1]))
            if name.split(".")[0] == "symobs" and layer(name) > layer(".".join(parts))
        ]
    assert not upward


@pytest.mark.parametrize("folder", ["models", "derivations", "examples"])
def test_only_the_public_api_is_used_outside_the_engine(folder):
    public = {*symobs.__all__, "models", "derivations"}
    private = [
        f"{path.name} imports {name}"
        for path in (ROOT / folder).rglob("*.py")
        for name in imported(path, f"symobs.{folder}")
        if name.startswith("symobs.") and name.split(".")[1] not in public
    ]
    assert not private


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert all(getattr(symobs, name) is not None for name in symobs.__all__)
    assert [name for name in symobs.__all__ if f"`{name}`" not in reference] == []
    commands = [
        path.stem.replace("_", "-") for path in ROOT.glob("symbolic/cli/commands/[a-z]*.py")
    ]
    assert [name for name in commands if f"`symobs {name}" not in reference] == []


def test_help_loads_no_heavy_library():
    program = "import sys; from symobs.cli.main import run; run(['--help']); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert "estimate" in printed
    assert not {"sympy", "numpy", "casadi", "pandas", "matplotlib"} & set(printed.split())
