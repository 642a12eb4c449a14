"""The unscented transform in square-root form, with points that stay within the bounds."""

import casadi as ca
import numpy as np

from ...arrays import Array
from ...codegen.matrices import larger, smaller
from ...codegen.program import Program

# A point goes this share of the way to a bound at most, since logarithms and rates fail on it.
_REACH = 0.9
_SHORTEST = 1e-6


class SigmaPoints:
    """The mean, then a point on either side of it along each column of ``directions``.

    ``spread`` is the distance of the points in sd. Near a bound a side is shortened and the
    differences are weighted to match, so a linear map is still transformed exactly. With no
    directions the transform is that of the mean alone.
    """

    def __init__(
        self,
        program: Program,
        mean: ca.SX,
        directions: ca.SX,
        bounds: tuple[Array, Array],
        spread: ca.SX,
    ) -> None:
        self.count = directions.size2()
        self._spread = spread
        columns = [directions[:, j] for j in range(self.count)]
        self._ahead, self._behind = (
            program.let_all(_reach(mean, sign * column, bounds, spread) for column in columns)
            for sign in (1, -1)
        )
        ahead = [mean + reach * column for reach, column in zip(self._ahead, columns, strict=True)]
        back = [mean - reach * column for reach, column in zip(self._behind, columns, strict=True)]
        self.points = ca.horzcat(mean, *ahead, *back)

    def differences(self, images: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return for each direction the slope of a map, and what its bend adds to the mean."""
        slopes, bends = [ca.SX(images.size1(), 0)], [ca.SX(images.size1(), 0)]
        for j, (ahead, behind) in enumerate(zip(self._ahead, self._behind, strict=True)):
            up, down = (images[:, 1 + k] - images[:, 0] for k in (j, j + self.count))
            per_width = 1 / (ahead + behind)
            slopes.append((up - down) * per_width)
            bends.append((behind * up + ahead * down) * (per_width / self._spread**2))
        return ca.horzcat(*slopes), ca.horzcat(*bends)

    def mean(self, images: ca.SX) -> ca.SX:
        return images[:, 0] + ca.sum2(self.differences(images)[1]) if self.count else images[:, 0]

    def transform(self, images: ca.SX, centre_weight: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return the mean, and the covariance's factor in a part along the directions and a rest.

        Written about the central point, the covariance is a sum of squares whenever
        ``centre_weight``, the root of beta - alpha^2, is real. No Cholesky downdate is needed.
        """
        slopes, bends = self.differences(images)
        if not self.count:
            return images[:, 0], slopes, bends
        shift = ca.sum2(bends)
        return images[:, 0] + shift, slopes, ca.horzcat(self._spread * bends, centre_weight * shift)

    def scatter(self, points: ca.SX) -> ca.SX:
        """Return roughly the variances that the points stand for."""
        if not self.count:
            return ca.SX(points.size1(), 1)
        gaps = points[:, 1 : 1 + self.count] - points[:, 1 + self.count :]
        return ca.sum2(gaps * gaps) / (2 * self._spread) ** 2


def _reach(mean: ca.SX, direction: ca.SX, bounds: tuple[Array, Array], spread: ca.SX) -> ca.SX:
    urgency = 1 / spread
    for i in direction.row():
        for sign, bound in ((-1, bounds[0][i]), (1, bounds[1][i])):
            if np.isfinite(bound):
                per_room = 1 / (_REACH * larger(sign * (float(bound) - mean[i]), 1e-150))
                urgency = larger(urgency, sign * direction[i] * per_room)
    return 1 / smaller(urgency, 1 / (_SHORTEST * spread))
