"""How well an estimator did on records: its forecasts, its bands, and held-back references."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import mpmath
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..data.measurements import Moment
from ..display import Displayable
from ..errors import InputError
from ..estimators.estimate import Estimate

# Half the width of a 95 % band, in standard deviations.
BAND = 1.959964
# A check fails only on a fault that is both unlikely by chance and large enough to matter,
# because a long record proves even the slightest one.
_CHANCE, _CHANCE_IN_SD = 0.01, 2.576
_SIZES_THAT_SERVE = (2 / 3, 4 / 3)
_CORRELATION_THAT_MATTERS = 0.2
_LAGS = 10
FEWEST_SAMPLES = 10

Mask = NDArray[np.bool_]
Bands = Literal["consistent", "too narrow", "too wide"]


@dataclass(frozen=True)
class SensorScore:
    """One sensor's one-step forecasts. A figure that cannot be had is NaN, and a check None.

    The errors and the coverage count every sample that has an earlier one, outliers too. The size
    and the correlation are those of the innovations that the estimator used.
    """

    samples: int
    rejected: int
    rmse: float
    # The error of forecasting each sample by the one before it.
    last_value_rmse: float
    # The share of samples inside the forecast's 95 % band.
    coverage: float
    # The root mean square of the innovations, in standard deviations. It should be 1.
    size: float
    # The innovations' autocorrelation of the largest magnitude over the first lags.
    autocorrelation: float
    bands: Bands | None
    white: bool | None


@dataclass(frozen=True)
class ReferenceScore:
    """An estimate against values that the estimator never saw, beside two naive baselines."""

    samples: int
    rmse: float
    bias: float
    correlation: float
    coverage: float
    # The error of the references' own mean: the best constant, known only in hindsight.
    mean_rmse: float
    # The error of the reference before each. It is NaN for simulated truth, which nobody has.
    last_value_rmse: float
    # The baselines that did at least as well on the same samples: "mean", "last value".
    loses_to: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Scores(Displayable):
    """Scores by name, for the rows from ``since`` on that have an estimate."""

    since: float
    sensors: Mapping[str, SensorScore]
    references: Mapping[str, ReferenceScore]

    def __repr__(self) -> str:
        return "\n".join(self._lines()) or "Nothing to score: no forecasts and no references."

    def _lines(self) -> Iterator[str]:
        for name, sensor in self.sensors.items():
            yield (
                f"{name}: one-step forecast RMSE {sensor.rmse:.4g}, same as last time "
                f"{sensor.last_value_rmse:.4g}{_covered(sensor.coverage)}"
            )
        for name, reference in self.references.items():
            yield (
                f"{name}: RMSE {reference.rmse:.4g} against {reference.samples} references, "
                f"their mean {reference.mean_rmse:.4g}{_covered(reference.coverage)}"
            )


def score(estimate: Estimate, *, since: Moment | None = None) -> Scores:
    """Score an estimate on its own records, from a time or date on if ``since`` is given."""
    if not isinstance(estimate, Estimate):
        raise InputError(f"Only an estimate can be scored, not a {type(estimate).__name__}.")
    data = estimate.data
    if not len(data):
        raise InputError("The estimate has no rows to score.")
    start = float(data.time[0]) if since is None else data.time_of(since)
    if start > data.time[-1]:
        raise InputError(
            f"There is nothing to score since {since}: the records end at "
            f"{data.label(data.time[-1])}."
        )
    period = data.time >= start
    sensors = {name: _sensor(estimate, name, period) for name in data.outputs}
    references = {name: _reference(estimate, name, period) for name in data.references}
    return Scores(
        start,
        {name: found for name, found in sensors.items() if found},
        {name: found for name, found in references.items() if found},
    )


def innovations(estimate: Estimate, name: str) -> Array:
    """Return measured minus forecast, in standard deviations where the method has them."""
    error = estimate.data.outputs[name] - estimate.predicted[name]
    if name not in estimate.predicted_sd:
        return error
    sd = estimate.predicted_sd[name]
    return error / np.where(sd > 0, sd, np.nan)


def set_aside(estimate: Estimate, name: str) -> Mask:
    """Return the rows at which the gate rejected a sensor's sample."""
    return estimate.rejected.get(name, np.zeros(len(estimate.time))) > 0


def _sensor(estimate: Estimate, name: str, period: Mask) -> SensorScore | None:
    if name not in estimate.predicted:
        return None
    measured, rejected = estimate.data.outputs[name], set_aside(estimate, name)
    error, naive = measured - estimate.predicted[name], measured - _previous(measured)
    scored = period & np.isfinite(error) & np.isfinite(naive)
    if not scored.any():
        return None
    used = innovations(estimate, name)[scored & ~rejected]
    used = used[np.isfinite(used)]
    sd = estimate.predicted_sd.get(name)
    size = math.nan if sd is None else _rms(used)
    # An observer does not claim white errors, so it is not tested for them.
    autocorrelation, white = (math.nan, None) if sd is None else _whiteness(used)
    return SensorScore(
        samples=int(scored.sum()),
        rejected=int((rejected & period).sum()),
        rmse=_rms(error[scored]),
        last_value_rmse=_rms(naive[scored]),
        coverage=_coverage(error, sd, scored),
        size=size,
        autocorrelation=autocorrelation,
        bands=_bands(size, len(used)),
        white=white,
    )


def _reference(estimate: Estimate, name: str, period: Mask) -> ReferenceScore | None:
    if name not in estimate.values:
        return None
    reference, values = estimate.data.references[name], estimate.values[name]
    error = values - reference
    scored = period & np.isfinite(error)
    if not scored.any():
        return None
    naive = reference - _previous(reference)
    paired = scored & np.isfinite(naive) & (not estimate.data.simulated)
    rmse, spread = _rms(error[scored]), _spread(reference[scored])
    last_value_rmse = _rms(naive[paired])
    # Where the references never change, the baselines are the answer itself.
    losses = {"mean": rmse >= spread, "last value": _rms(error[paired]) >= last_value_rmse}
    varies = spread > 0 and _spread(values[scored]) > 0 and scored.sum() > 2
    with np.errstate(all="ignore"):
        correlation = np.corrcoef(values[scored], reference[scored])[0, 1] if varies else math.nan
    return ReferenceScore(
        samples=int(scored.sum()),
        rmse=rmse,
        bias=float(error[scored].mean()),
        correlation=float(correlation),
        coverage=_coverage(error, estimate.sd.get(name), scored),
        mean_rmse=spread,
        last_value_rmse=last_value_rmse,
        loses_to=tuple(baseline for baseline, lost in losses.items() if lost and spread > 0),
    )


def _previous(values: Array) -> Array:
    """Return, at each sample, the sample before it."""
    rows = np.flatnonzero(np.isfinite(values))
    previous = np.full(len(values), np.nan)
    previous[rows[1:]] = values[rows[:-1]]
    return previous


def _rms(values: Array) -> float:
    if not len(values):
        return math.nan
    # Scaled, because the squares of a diverging run overflow.
    scale = float(np.abs(values).max())
    return scale and scale * math.sqrt(np.mean(np.square(values / scale)))


def _spread(values: Array) -> float:
    """Return the standard deviation, or zero where it is only rounding."""
    spread = _rms(values - values.mean())
    return spread if spread > 1e-9 * abs(values.mean()) else 0.0


def _coverage(error: Array, sd: Array | None, scored: Mask) -> float:
    if sd is None or not (sd[scored] > 0).any():
        return math.nan
    return float(np.mean(np.abs(error[scored]) <= BAND * sd[scored]))


def _bands(size: float, count: int) -> Bands | None:
    if count < FEWEST_SAMPLES or math.isnan(size):
        return None
    # The cube root of a mean of squares is close to normal (Wilson and Hilferty).
    variance = 2 / (9 * count)
    surprise = (size ** (2 / 3) - 1 + variance) / math.sqrt(variance)
    if abs(surprise) <= _CHANCE_IN_SD or _SIZES_THAT_SERVE[0] <= size <= _SIZES_THAT_SERVE[1]:
        return "consistent"
    return "too narrow" if size > 1 else "too wide"


def _whiteness(values: Array) -> tuple[float, bool | None]:
    """Apply the test of Ljung and Box. The mean stays in, so that a steady bias counts too."""
    count, size = len(values), _rms(values)
    if count < FEWEST_SAMPLES or not size:
        return math.nan, None
    scaled, lags = values / size, np.arange(1, min(_LAGS, count // 5) + 1)
    correlations = np.array([scaled[lag:] @ scaled[:-lag] / count for lag in lags])
    statistic = count * (count + 2) * float(np.sum(correlations**2 / (count - lags)))
    chance = mpmath.gammainc(len(lags) / 2, statistic / 2, regularized=True)
    largest = float(correlations[np.abs(correlations).argmax()])
    return largest, bool(chance >= _CHANCE or abs(largest) < _CORRELATION_THAT_MATTERS)


def _covered(coverage: float) -> str:
    return "" if math.isnan(coverage) else f"; the 95 % band holds {100 * coverage:.0f} %"
