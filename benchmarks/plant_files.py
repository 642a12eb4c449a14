"""From a file to a report: `symobs estimate hill FILE`, each time in a process of its own.

The records are simulated: ISO dates, a feed that changes daily, the temperature and the methane
flow, once a minute. Times are wall-clock with the compiled step already cached, and include
start-up, reading, the EKF, the checkpoint, estimates.csv and report.html. Memory is the peak
resident set. Ten years need about 5 GB of disk. Needs a POSIX system.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import Result

import symobs
from symobs.data.writing import write_columns

MINUTES_A_YEAR = 525_600


def write_records(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    minutes = np.arange(rows)
    days = np.arange(rows // 1440 + 2.0)
    feed = (55 + 8 * np.sin(days / 9) + random.normal(0, 2, len(days))).round(1)
    inputs = symobs.Measurements(days, {"F_feed": feed})
    truth = symobs.simulate(symobs.load("hill"), times=days, data=inputs)
    gas = np.interp(minutes / 1440, days, truth["F_meth"]) + random.normal(0, 2, rows)
    columns = {
        "time": (np.datetime64("2015-01-01T00:00:00") + 60 * minutes).astype("U19"),
        "F_feed": feed[minutes // 1440],
        "T_reac": (35 + random.normal(0, 0.02, rows)).round(2),
        "F_meth": gas.round(2),
    }
    write_columns(path, columns)


def estimate(records: Path, out: Path) -> tuple[float, float]:
    """Return the seconds and the megabytes that the command takes."""
    command = [sys.executable, "-m", "symobs", "estimate", "hill", records, "--out", out]
    begin = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"symobs estimate failed on {records.name}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - begin, peak / 1e6


def measure() -> list[Result]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        year, decade, out = (folder / name for name in ("1.csv", "10.csv", "out"))
        write_records(year, MINUTES_A_YEAR)
        estimate(year, out)
        seconds, memory = estimate(year, out)
        report = (out / "report.html").stat().st_size / 1e6
        write_records(decade, 10 * MINUTES_A_YEAR)
        long_seconds, long_memory = estimate(decade, out)
    return [
        Result("A year of one-minute rows, file to report", seconds, "s", at_most=30),
        Result("A year of one-minute rows, peak memory", memory, "MB", at_most=1000),
        Result("A year of one-minute rows, size of the report", report, "MB", at_most=5),
        Result(
            "Ten years beside one, time",
            long_seconds / seconds,
            at_most=12,
            detail=f"{long_seconds:.0f} s, {long_memory / 1000:.1f} GB",
        ),
    ]
