"""One study on a Dask cluster on one machine, with two workers and then with one.

The study is 128 particle filter runs on the chemostat, of 300 hours each. Every worker has one
thread, and has loaded the model in an earlier, smaller study. The times are by the wall clock, so
the machine needs two idle cores.
"""

import os
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import Result, best_time

import symobs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.cluster import dask_cluster


def measure() -> list[Result]:
    model, errors = symobs.load("chemostat"), []

    def study(address: str) -> None:
        found = symobs.monte_carlo(model, "pf", runs=128, until=300, scheduler=address)
        errors.append(found["pf"].errors("B"))

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, SYMOBS_THREADS="1"),
        dask_cluster(Path(folder)) as cluster,
    ):
        symobs.monte_carlo(model, "pf", runs=64, until=10, scheduler=cluster.address)
        two = best_time(lambda: study(cluster.address), 1)
        cluster.workers[0].kill()
        one = best_time(lambda: study(cluster.address), 1)
    gap = float(np.abs(errors[0] - errors[1]).max())
    detail = f"{two:.1f} s against {one:.1f} s; the estimates differ by {gap:g}"
    return [Result("a study on two Dask workers, over one", one / two, at_least=1.6, detail=detail)]
