"""The continuous-discrete extended Kalman filter."""

from .base import KalmanFilter


class ExtendedKalman(KalmanFilter):
    """Linearises along the estimate. Unknown inputs are random walks, as in Dewasme et al. 2019."""

    title = "extended Kalman filter"
