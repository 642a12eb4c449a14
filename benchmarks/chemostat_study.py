"""The filters and the banks on the stochastic chemostat: 100 simulated runs of 1,000 hours.

The figure is the RMS error of (B, S) over the runs, averaged over time. In the second study the
growth law turns from Monod's to Haldane's at 500 h, and the delay is the time until the bank gives
Haldane's a weight above 0.9.
"""

import sys
from pathlib import Path

import numpy as np
from harness import Result

import symobs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.growth_laws import chemostats


def measure() -> list[Result]:
    monod, haldane, switching = chemostats(switch_at=500)
    bound = symobs.cramer_rao(monod, first_sample=False).average_rms()
    steady = symobs.monte_carlo(monod, ["ekf", "ukf", "pf"], first_sample=False)
    banks = {bank: {"variants": [haldane]} for bank in ("imm", "mmae")}
    switched = symobs.monte_carlo(monod, banks, truth=switching, first_sample=False)
    results = [
        Result(
            f"chemostat: {label} above the Cramér-Rao bound",
            100 * (runs.average_rms() / bound - 1),
            "%",
            at_most=8,
            detail=f"{runs.average_rms():.4f} against {bound:.4f} g/L; 95 % bands hold "
            f"{100 * runs.coverage():.1f} %; {len(runs.failures)} runs failed",
        )
        for label, runs in steady.methods.items()
    ]
    imm, after = switched["imm"], switched.time >= 500
    sure = imm.diagnostics["weight of Haldane"][:, after] > 0.9
    delays = np.where(sure, switched.time[after] - 500, np.inf).min(axis=1)
    detail = f"mmae has {switched['mmae'].average_rms():.3f}; {len(imm.failures)} runs failed"
    return [
        *results,
        Result(
            "chemostat with a switch: imm", imm.average_rms(), "g/L", at_most=0.32, detail=detail
        ),
        Result("chemostat with a switch: median delay", float(np.median(delays)), "h", at_most=3),
    ]
