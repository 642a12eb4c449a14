"""Whole commands, as a user waits for them.

Each is the shortest wall time of three new processes, with an empty cache of compiled steps.
`estimate` reads the demo's 201 rows and writes its report.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

from harness import Result, best_time

LIMITS = {
    "--help": 0.3,
    "demo --out demo": 15,
    "estimate hill demo/records.csv --out results": 3,
    "observability hill": 1,
    "simulate adm1 --until 400 --out run.csv": 10,
}


def run(command: str, folder: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        subprocess.run(
            [sys.executable, "-m", "symobs", *command.split()],
            cwd=folder,
            env=os.environ | {"SYMOBS_CACHE_DIR": cache},
            check=True,
            capture_output=True,
        )


def measure() -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        return [
            Result(f"`symobs {line}`", best_time(partial(run, line, folder)), "s", at_most=limit)
            for line, limit in LIMITS.items()
        ]
