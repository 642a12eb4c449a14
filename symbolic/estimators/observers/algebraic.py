"""The algebraic observer: filters and closed formulas from the elimination."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...analysis.observers.algebraic import assemble, derivation_of, scheme_for
from ...arrays import Array
from ...errors import listing
from ...model.model import Model, names_in
from ...model.scope import duration
from ...structure.build import system_of
from ..method import Rows, Track, When
from .model_observer import ModelObserver
from .typical import rounded

# Above this share of the first error, the estimates still show the start.
_FORGOTTEN = 0.05
# Over the bandwidth: the time in which the differentiators settle, and in which their noise turns.
_SETTLING, _TURNING = 10, 3
# The share of its size by which an estimate may jitter without a warning, and the share to aim at.
_MUCH_JITTER, _LITTLE_JITTER = 0.2, 0.05
# The level of an estimate is its mean over this many turns of the noise.
_AVERAGED = 10
_FEWEST_ROWS = 20


class AlgebraicObserver(ModelObserver):
    """Estimates states and rates with no law for the rates and no gain to tune.

    ``unknown`` names the variables whose laws to do without; by default the growth rates, unless
    the model has unknown inputs. ``bandwidth`` is that of the differentiators, per unit of time.
    """

    title = "algebraic observer"

    def __init__(
        self,
        model: Model,
        *,
        unknown: str | Sequence[str] | None = None,
        bandwidth: float | None = None,
    ) -> None:
        system = system_of(model)
        if bandwidth is not None:
            bandwidth = duration(bandwidth, "The option bandwidth")
        scheme, freed = scheme_for(system, None if unknown is None else names_in(unknown))
        self._exceeded = scheme.exceeded
        self._design = assemble(system, scheme, bandwidth)
        super().__init__(model, self._design)
        self.derivation = derivation_of(system, scheme, freed)

    def warnings(self, rows: Rows, track: Track, when: When) -> list[str]:
        found = super().warnings(rows, track, when)
        if self._exceeded:
            found.append(f"The search for further formulas was ended at {self._exceeded}.")
        good = slice(track.failure.row if track.failure else None)
        for title, names in self._design.memories.items():
            share = track.diagnostics[title][good]
            share = share[np.isfinite(share)]
            if share.size and share[-1] > _FORGOTTEN:
                found.append(
                    f"The estimates of {listing(names)} still depend on their start: the {title} "
                    f"is {share[-1]:.0%} at the end. The plant sets that rate, and no gain can."
                )
        for title, names in self._design.divisors.items():
            divisor = track.diagnostics[title][good]
            time, divisor = rows.time[good][np.isfinite(divisor)], divisor[np.isfinite(divisor)]
            if (crossed := divisor * np.sign(divisor[:1]) <= 0).any():
                found.append(
                    f"The {title} reaches zero at {when(time[crossed][0])}. Near there, do not "
                    f"trust {listing(names)}."
                )
        values = {name: track.values[name][good] for name in self._design.orders}
        misses = [track.diagnostics[title][good] for title in self._design.misses]
        return [*found, *self._bandwidth_warnings(rows.time[good], values, misses)]

    def _bandwidth_warnings(
        self, time: Array, values: Mapping[str, Array], misses: Sequence[Array]
    ) -> Iterator[str]:
        """The default bandwidth knows neither the length of the records nor what they hold."""
        if not values or len(time) < _FEWEST_ROWS:
            return
        bandwidth, span = self._design.bandwidth, time[-1] - time[0]
        if _SETTLING / bandwidth > span / 2:
            yield (
                f"The derivatives behind {listing(values)} take {rounded(_SETTLING / bandwidth):g} "
                f"{self.system.time_unit or 'time units'} to settle. For records this short, raise "
                f"the option bandwidth from {bandwidth:g} to about {rounded(100 / span):g}."
            )
            return
        # Samples hold nothing faster than themselves.
        period = span / (len(time) - 1)
        reached = min(bandwidth, _TURNING / period)
        lag = round(_TURNING / reached / period)
        shares = {name: _jitter(x, lag, self._spread(name)) for name, x in values.items()}
        shares = {name: share for name, share in shares.items() if share > _MUCH_JITTER}
        amounts = listing(f"{name} by {share:.0%}" for name, share in shares.items())
        if shares and any(map(_is_noise, misses)):
            # The noise of a k-th derivative grows with the power k + 1/2 of the bandwidth.
            calm = min(
                reached * (_LITTLE_JITTER / share) ** (1 / (self._design.orders[name] + 0.5))
                for name, share in shares.items()
            )
            yield (
                f"Differentiating noisy readings shakes {amounts}. Lower the option bandwidth from "
                f"{bandwidth:g} to about {rounded(calm):g}, which follows changes more slowly, or "
                "use the method ekf."
            )
        elif shares:
            yield (
                f"Changes too fast for the differentiators move {amounts}. Raise the option "
                f"bandwidth from {bandwidth:g}, or sample more often."
            )

    def _spread(self, name: str) -> float:
        sd = self.system.quantities[name].sd
        return float(sd) if sd is not None and sd.is_number else 0.0


def _jitter(series: Array, lag: int, least_level: float) -> float:
    """Return the sd of what changes within so many rows, over the level around which it does."""
    series = series[np.isfinite(series)]
    width = _AVERAGED * lag
    if len(series) <= width:
        return 0.0
    before, now, after = series[: -2 * lag], series[lag:-lag], series[2 * lag :]
    # A median passes over the start and any steps. For unit white noise this one is 1.65.
    sd = np.median(np.abs(before - 2 * now + after)) / 1.65
    sums = np.cumsum(series)
    level = np.quantile(np.abs(sums[width:] - sums[:-width]), 0.75) / width
    level = max(level, least_level)
    return float(sd / level) if level else 0.0


def _is_noise(miss: Array) -> bool:
    """Whether a tracking error changes from row to row by its own size, as a lag does not."""
    miss = miss[np.isfinite(miss)]
    return bool(np.median(np.abs(np.diff(miss))) > 0.7 * np.median(np.abs(miss)))
