"""The algebraic observer: filters and closed formulas from the elimination."""

from collections.abc import Sequence

import numpy as np

from ..analysis.algebraic_observer import assemble, derivation_of, scheme_for
from ..errors import listing
from ..model.model import Model, names_in
from ..model.scope import duration
from ..structure.build import system_of
from .method import Rows, Track, When
from .model_observer import ModelObserver

# Above this share of the first error, the estimates still show the start.
_FORGOTTEN = 0.05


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
        self._design = design = assemble(system, scheme, bandwidth)
        super().__init__(
            model,
            design.observer,
            estimates=design.estimates,
            starts=design.starts,
            diagnostics=design.diagnostics,
        )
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
        return found
