"""The measurement update of a covariance factor, one sensor after another."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import Array
from ...codegen.matrices import clipped, row_squares, smaller
from ...codegen.program import Program

# A free input that moves a reading by less than 1e-4 sd is taken not to show in it.
_FAINTEST = 1e-8
# An estimate that crosses a bound is put back this share of an sd inside. On the bound itself a
# biomass could never grow again, and many Jacobians vanish.
_MARGIN = 0.01


class Belief(NamedTuple):
    """A Gaussian of covariance ``factor`` ``factor``', and infinite variance along ``unfixed``."""

    mean: ca.SX
    factor: ca.SX
    unfixed: ca.SX


class Sensors(NamedTuple):
    # The readings without their noise, over the same columns as the belief about the states.
    expected: Belief
    noise: ca.SX
    # NaN where there is no sample.
    samples: ca.SX

    @property
    def variances(self) -> ca.SX:
        return row_squares(self.expected.factor) + self.noise


def correct(
    program: Program, belief: Belief, sensors: Sensors, gate: ca.SX
) -> tuple[Belief, ca.SX, ca.SX]:
    """Return the corrected belief, which samples were used, and their log likelihood.

    The readings are corrected along with the states, so the result is that of a joint update.
    This is Joseph's form, which holds for any gain. The gain for infinite variance makes it the
    filter of Gillijns and De Moor.
    """
    samples, variances = sensors.samples, sensors.variances
    # The gate judges each sample by its own forecast, so the order of the sensors does not matter.
    outlying = (samples - sensors.expected.mean) ** 2 > gate**2 * variances
    measured = ca.fabs(samples) < math.inf
    used = program.let(ca.densify(ca.logic_and(measured, ca.logic_not(outlying))))
    # An outlier counts as a sample at the gate, or a model would gain by having it set aside.
    penalties = ca.log(2 * math.pi * variances) + gate**2
    aside = ca.logic_and(ca.logic_and(measured, outlying), variances > 0)
    deviance = ca.sum1(ca.if_else(aside, penalties, 0))
    joint = Belief(*(ca.vertcat(*pair) for pair in zip(sensors.expected, belief, strict=True)))
    for index in range(samples.numel()):
        mean, factor, unfixed = joint
        # An unused sensor may have no finite reading, which must not spread.
        innovation, row, reach, noise = (
            ca.if_else(used[index], part, ca.SX(*part.shape))
            for part in (
                samples[index] - mean[0],
                factor[0, :],
                unfixed[0, :],
                sensors.noise[index],
            )
        )
        mean, factor, unfixed = (part[1:, :] for part in joint)
        variance = ca.sumsqr(row) + noise
        informative = ca.logic_not(variance <= 0)
        inverse = ca.if_else(informative, 1 / variance, 0)
        gain = ca.mtimes(factor, row.T) * inverse
        if reach.nnz():
            visible = ca.sumsqr(reach) > _FAINTEST * variance
            gain = ca.if_else(visible, ca.mtimes(unfixed, reach.T) / ca.sumsqr(reach), gain)
        joint = Belief(
            mean + gain * innovation,
            ca.horzcat(factor - ca.mtimes(gain, row), gain * ca.sqrt(noise)),
            unfixed - ca.mtimes(gain, reach),
        )
        term = ca.log(2 * math.pi * variance) + smaller(innovation**2 * inverse, 1e300)
        deviance += ca.if_else(informative, term, 0)
    *parts, likelihood = program.let_all([*joint, -deviance / 2])
    return Belief(*parts), used, likelihood


def within_bounds(
    program: Program, belief: Belief, before: ca.SX, bounds: tuple[Array, Array]
) -> ca.SX:
    """Return the mean, moved back inside the bounds that the correction took it across.

    The other states move along, as far as they are correlated with the one that crossed. Clipping
    alone would keep their share of a correction that was not made, and can run away.
    """
    if not np.isfinite(bounds).any():
        return belief.mean
    size, factor = before.numel(), belief.factor
    mean = program.let(ca.densify(belief.mean))
    states, variances = mean[:size], row_squares(factor[:size, :])
    nearest = clipped(states, *bounds)
    crossed = nearest != states
    margin = _MARGIN * smaller(ca.sqrt(variances), ca.fabs(before - nearest))
    moves = nearest - states + ca.sign(nearest - states) * margin
    with program.when(ca.sum1(crossed) > 0):
        distances = ca.if_else(ca.logic_and(crossed, variances > 0), moves**2 / variances, 0)
        with program.loop(ca.sum1(distances) > 0, 2 * size):
            # Only the furthest, since moving it may bring the others back.
            furthest, weights = ca.SX(0), ca.SX.zeros(size)
            for i in range(size):
                weights = ca.if_else(distances[i] > furthest, ca.DM.eye(size)[:, i], weights)
                furthest = ca.fmax(furthest, distances[i])
            weights = ca.if_else(weights, moves / variances, 0)
            program.set((mean, mean + ca.mtimes(factor, ca.mtimes(factor[:size, :].T, weights))))
        program.set((mean, ca.vertcat(clipped(states + moves, *bounds), mean[size:, :])))
    return mean
