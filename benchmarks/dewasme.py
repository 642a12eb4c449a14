"""The two simulated cases of Dewasme et al. (2019): the paper's filters, and better tunings.

Each of 2,000 runs has its own wrong parameters, wrong start and sensor noise, and all methods meet
the same runs. The figure is the RMSE of the feed over days 1 to 200, averaged over the runs. The
feed's process noise is fitted by ``symobs.fit`` on 10 other runs, from their methane flow alone.
"""

from harness import Result

import symobs
from symobs.derivations._dewasme_2019_cases import CASE_1, CASE_2, JOINT, Outcome, Trial

SETS = 2000
FITTED_RUNS = 10


def _result(name: str, outcome: Outcome, **target: float) -> Result:
    error = outcome.rmse.std() / len(outcome.rmse) ** 0.5
    detail = (
        f"standard error {error:.2f}; the 99 % band covers {100 * outcome.coverage:.1f} %; "
        f"{outcome.failed} of {SETS} runs failed"
    )
    return Result(f"Hill, {name}", outcome.rmse.mean(), "g/L", detail=detail, **target)


def measure() -> list[Result]:
    hill = symobs.load("hill")
    steps, waves = Trial(hill, CASE_1, SETS), Trial(hill, CASE_2, SETS)
    noise_1 = Trial(hill, CASE_1, FITTED_RUNS, seed=1).fitted_noise(JOINT)
    noise_2 = Trial(hill, CASE_2, FITTED_RUNS, seed=1).fitted_noise()
    unknown_input = steps.run("uiekf")
    return [
        _result(
            "case 1, the paper's EIEKF",
            steps.run("ekf", first_sample=False),
            at_least=5.3,
            at_most=6.8,
        ),
        _result("case 1, the paper's UIEKF", unknown_input),
        Result("Hill, case 1, UIEKF runs that fail", unknown_input.failed, "runs", at_most=0),
        _result(
            "case 1, four parameters estimated too",
            steps.run("ekf", joint=JOINT, noise=noise_1),
            at_most=5.0,
        ),
        _result("case 2, the paper's EIEKF", waves.run("ekf", first_sample=False)),
        _result("case 2, the paper's UIEKF", waves.run("uiekf")),
        _result("case 2, fitted noise", waves.run("ekf", noise=noise_2), at_most=1.7),
    ]
