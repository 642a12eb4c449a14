"""The main job on a built-in example."""

from pathlib import Path

from ..estimators.driver import estimator
from ..estimators.estimate import Estimate
from ..files import PathLike
from ..model.loading import load
from ..simulation.simulate import simulate
from ..structure.build import system_of
from .estimate_report import estimate_report

_WRONG_START = 1.2
# Per square root of a day: a share of each state's start, and g/L for the feed.
_STATE_NOISE, _FEED_NOISE = 0.001, 1.0
_NOTE = (
    "The plant is case 1 of Dewasme et al. (2019). The filter starts 20 % off. It has the plant's "
    "exact parameters, so it runs with less process noise than the paper, which allows for wrong "
    "ones. The command symobs fit finds such levels from records."
)


def demo(folder: PathLike, *, seed: int = 0) -> Estimate:
    """Estimate a digester's feed strength from simulated gas flow, and write the results.

    The folder gets the simulated ``records.csv``, ``estimates.csv`` and ``report.html``.
    """
    plant = load("hill")
    run = simulate(plant)
    records = run.sample(seed=seed)
    starts = {
        name: _WRONG_START * run[name][0]
        for name, quantity in system_of(plant).quantities.items()
        if quantity.sd is not None
    }
    noise = {name: _STATE_NOISE * start for name, start in starts.items()}
    noise |= {symbol.name: _FEED_NOISE for symbol in system_of(plant).unknown_inputs}
    estimate = estimator(plant.variant(values=starts, noise=noise), "ekf").run(records)
    records.to_csv(Path(folder) / "records.csv")
    estimate.to_csv(Path(folder) / "estimates.csv")
    estimate_report(estimate, notes=_NOTE).write(folder)
    return estimate
