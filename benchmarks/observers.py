"""The observer cascade on the disturbed AM2 scenario of Rueda-Escobedo et al. (2022).

Errors are RMS relative errors from day 10 to day 30 of one seeded run, with the estimates started
at zero. Speed is the time of a repeated run over 15-minute samples, beside the extended Kalman
filter on the same records.

The errors of the algebraic observer are RMS relative errors from day 40 to day 60 of the scenario
of am2_gas, pooled over 20 records, with both biomasses started at 0.1 g/L.
"""

from collections.abc import Iterator

import numpy as np
from harness import Result, best_time

import symobs
from symobs.derivations._rueda_escobedo_2022_runs import GAINS, PERIOD, from_zero, records, rms

RECORDS = 20


def algebraic_errors() -> Iterator[Result]:
    plant = symobs.load("am2_gas")
    run = symobs.simulate(plant)
    observer = symobs.estimator(plant.variant(values={"X1": 0.1, "X2": 0.1}), "algebraic")
    estimates = [observer.run(run.sample(seed=seed)) for seed in range(RECORDS)]
    for name in ("mu1", "mu2", "X1", "X2", "S1", "S2", "C"):
        errors = np.array([estimate[name] / run[name] - 1 for estimate in estimates])
        spread = 100 * float(np.sqrt(np.mean(errors[:, run.time >= 40] ** 2)))
        yield Result(f"Algebraic observer, 2 % noise: error of {name}", spread, "%")


def measure() -> list[Result]:
    am2, results = symobs.load("am2"), []
    for label, period, most in (("11 s", PERIOD, 8), ("15 min", 1 / 96, 11)):
        data = records(am2, period, disturbed=True)
        for gains, options in (("the paper's", GAINS), ("default", {})):
            errors = rms(from_zero(am2, "cascade", data, **options))
            # The paper's gains are meant for its own sampling only.
            limits = {
                "x1": 2,
                "sigma1": 3.3,
                "sigma2": None if options and period > PERIOD else most,
            }
            results += [
                Result(
                    f"cascade at {label}, {gains} gains: error of {name}",
                    errors[name],
                    "%",
                    at_most=limit,
                )
                for name, limit in limits.items()
            ]
    cascade, ekf = (symobs.estimator(am2, method) for method in ("cascade", "ekf"))
    ours, peer = (best_time(lambda each=each: each.run(data)) for each in (cascade, ekf))
    detail = f"{len(data)} rows: {1e3 * ours:.1f} ms against {1e3 * peer:.1f} ms"
    results.append(Result("cascade: time over that of ekf", ours / peer, "x", detail=detail))
    return [*results, *algebraic_errors()]
