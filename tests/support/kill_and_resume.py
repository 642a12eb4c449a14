"""Kill `symobs estimate --resume` at random moments while its file grows. Run as a script.

Each run is a fork of this warmed-up process, so that the kills land in the work and not in imports.
"""

import os
import random
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import symobs
from symobs.cli.main import run
from symobs.estimators import resuming


def main(folder, kills):
    model, out = symobs.load("hill"), folder / "out"
    whole, growing = folder / "whole.csv", folder / "growing.csv"
    symobs.simulate(model, until=150, step=0.25).sample(seed=0).to_csv(whole)
    symobs.load = lambda name: model
    # Drawing would take most of the time, and so most of the kills.
    symobs.estimate_report = lambda estimate: SimpleNamespace(_cautions=list, write=lambda out: out)
    resuming._SECONDS_BETWEEN_CHECKPOINTS = 0
    arguments = ["estimate", "hill", str(growing), "--out", str(out), "--resume"]
    assert run(["estimate", "hill", str(whole), "--out", str(folder / "unbroken")]) == 0
    content, expected = whole.read_bytes(), (folder / "unbroken/estimates.csv").read_bytes()
    draw, killed, longest = random.Random(0), 0, 0.1
    while killed < kills:
        growing.write_bytes(content[: len(content) * (killed + 1) // kills])
        if (child := os.fork()) == 0:
            os._exit(run(arguments))
        time.sleep(draw.uniform(0, longest))
        os.kill(child, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        killed += status != 0
        # Follow the machine's speed, so that the kills spread over a whole run.
        longest *= 1.05 if status else 0.7
        if (out / "estimates.csv").exists():
            so_far = (out / "estimates.csv").read_bytes()
            assert so_far.endswith(b"\n") and expected.startswith(so_far)
    assert run(arguments) == 0
    assert (out / "estimates.csv").read_bytes() == expected


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
