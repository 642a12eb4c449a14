"""The main job on a built-in example."""

from pathlib import Path

from ..estimators.driver import estimator
from ..estimators.estimate import Estimate
from ..files import PathLike
from ..model.loading import load
from ..simulation.simulate import simulate
from .estimate_report import estimate_report

# The filter is not told the true start: it is off by one of its standard deviations.
_WRONG_START = 1.2


def demo(folder: PathLike, *, seed: int = 0) -> Estimate:
    """Estimate a digester's feed strength from simulated gas flow, and write the results.

    The folder gets the simulated ``records.csv``, ``estimates.csv`` and ``report.html``.
    """
    plant = load("hill")
    run = simulate(plant)
    records = run.sample(seed=seed)
    starts = {
        name: _WRONG_START * run[name][0]
        for name, quantity in plant._contents.quantities.items()
        if quantity.sd is not None
    }
    estimate = estimator(plant.variant(values=starts), "ekf").run(records)
    records.to_csv(Path(folder) / "records.csv")
    estimate.to_csv(Path(folder) / "estimates.csv")
    estimate_report(estimate).write(folder)
    return estimate
