"""Run the benchmarks, all or those named, and print what docs/performance.md quotes."""

import importlib
import math
import os
import platform
import subprocess
import sys
from pathlib import Path

from harness import Result

FOLDER = Path(__file__).parent


def available() -> list[str]:
    files = sorted(FOLDER.glob("*.py"))
    return [f.stem for f in files if "\ndef measure(" in f.read_text(encoding="utf-8")]


def figure(value: float, unit: str) -> str:
    if math.isinf(value):
        return "not reached"
    number = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{number}×" if unit == "x" else f"{number} {unit}".strip()


def row(result: Result) -> str:
    limits = ((result.at_least, "≥"), (result.at_most, "≤"))
    target = ", ".join(f"{sign} {limit:,g}" for limit, sign in limits if limit is not None)
    target += "" if result.met else " **missed**"
    return f"| {result.name} | {figure(result.value, result.unit)} | {target} | {result.detail} |"


def print_table(name: str) -> None:
    module = importlib.import_module(name)
    results, method = module.measure(), str(module.__doc__).strip().replace("``", "`")
    print(f"\n## {name}\n\n{method}\n\n| Measure | Result | Target | Detail |\n|---|---|---|---|")
    print(*map(row, results), sep="\n", flush=True)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(available()):
        print(f"No benchmark {', '.join(sorted(unknown))}. There are: {', '.join(available())}.")
        return 2
    if len(names) == 1:
        print_table(names[0])
        return 0
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    sys.stdout.flush()
    # A process each, so that none inherits another's memory, threads or warm caches.
    runs = [subprocess.run([sys.executable, __file__, name]) for name in names or available()]
    return max(run.returncode for run in runs)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
