"""The square-root unscented Kalman filter."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ...errors import InputError
from ...model.model import Model
from .base import DEFAULT_RTOL, KalmanFilter, number_option


class UnscentedKalman(KalmanFilter):
    """Sends sigma points through the model, along ``rank`` singular directions or along all."""

    title = "unscented Kalman filter"

    def __init__(
        self,
        model: Model,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float | None = None,
        rank: int | None = None,
        rtol: float = DEFAULT_RTOL,
        gate: float | None = None,
        log_outputs: str | Iterable[str] = (),
    ) -> None:
        super().__init__(model, rtol=rtol, gate=gate, log_outputs=log_outputs)
        size = len(self.states)
        directions = size if rank is None else number_option("rank", rank, 1, size)
        if directions != int(directions):
            raise InputError(f"The option rank must be a whole number, not {rank!r}.")
        alpha = number_option("alpha", alpha, 1e-4, 10)
        # Below alpha squared, the weights could give a covariance that is not positive.
        beta = number_option("beta", beta, alpha**2)
        # By default the points lie no further out than the root of 3 sd, however many states.
        kappa = min(0, 3 - directions) if kappa is None else kappa
        kappa = number_option("kappa", kappa, 0.01 - directions)
        self.design = replace(self.design, rank=int(directions))
        self.settings[2:] = alpha * math.sqrt(directions + kappa), math.sqrt(beta - alpha**2)
