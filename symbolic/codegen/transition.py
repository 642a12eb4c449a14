"""The transition matrix and the noise covariance over one step of a stiff model.

The part with the mean Jacobian is exact but for a Cayley transform over a tiny time, which is
then doubled. That transform gives a fast mode its stationary variance at any stiffness. The change
of the Jacobian over the step enters as in the Magnus expansion of order four, through a rational
weight that leaves fast modes following the Jacobian at the step's end.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from .matrices import ShiftedSolver, larger, smaller
from .program import Program

_FEWEST_DOUBLINGS = 8
_MOST_DOUBLINGS = 40
# The other terms of the error estimate are pessimistic, but this one is not.
_DEFECT_WEIGHT = 100


class Moments(NamedTuple):
    """A covariance P becomes ``transition`` P ``transition``' + ``covariance``."""

    transition: ca.SX
    # The lower triangle of the covariance.
    added: ca.SX

    @property
    def covariance(self) -> ca.SX:
        return ca.tril2symm(ca.tril(self.added))


class Linearisation(NamedTuple):
    jacobian: ca.SX
    diffusion: ca.SX


def spectral_size(jacobian: ca.SX) -> ca.SX:
    """Estimate the largest eigenvalue from the trace of the square, whatever the states' units."""
    return ca.sqrt(ca.sum1(ca.sum2(ca.densify(ca.fabs(jacobian * jacobian.T)))))


def exponential_step(
    program: Program,
    solver: ShiftedSolver,
    h: ca.SX,
    path: Sequence[Linearisation],
    before: Moments,
) -> tuple[Moments, list[Moments]]:
    """Return the moments after a step, and terms that estimate their error.

    ``path`` holds the linearisations at the start, the middle and the end of the step.
    """
    product = program.product
    first, middle, last = (Linearisation(*program.let_all(node)) for node in path)
    simpson = (b + ((a - b) + (c - b)) / 6 for a, b, c in zip(first, middle, last, strict=True))
    mean = Linearisation(*program.let_all(simpson))
    # A diffusion that is the same expression throughout needs no correction.
    steady = all(ca.is_equal(path[0].diffusion, node.diffusion, 8) for node in path[1:])
    frozen, noise, defect = _frozen_step(program, solver, h, mean)
    damped = solver.inverse(program, mean.jacobian, h / 3)
    weight = program.let((h / 6) * (2 * damped - product(damped, damped)))
    identity = ca.SX.eye(damped.size1())

    entering = product(first.jacobian - mean.jacobian, weight, plus=identity)
    leaving = product(weight, last.jacobian - mean.jacobian, plus=identity)
    corrected = product(frozen, entering)
    # Simpson's rule beside the midpoint rule, for changes that the corrections do not see.
    bend = product(weight, 6 * (mean.jacobian - middle.jacobian), plus=_DEFECT_WEIGHT * defect)

    # What the corrections do to fast modes is no error, so those modes are damped in the slip.
    nothing = ca.SX(*identity.shape)
    after, slip, bent = [nothing, nothing], [nothing, nothing], [nothing, nothing]
    if before.transition.nnz():
        after[0] = product(leaving, product(corrected, before.transition))
        slip[0] = product(damped, after[0] - product(frozen, before.transition))
        bent[0] = product(bend, after[0])
    if before.added.nnz():

        def carried(by: ca.SX, covariance: ca.SX, plus: ca.SX | None = None) -> ca.SX:
            return product(product(by, covariance), by, transposed=True, plus=plus)

        def weighted(change: ca.SX) -> ca.SX:
            if steady:
                return nothing
            half = product(weight, change / 2)
            return half + half.T

        covariance = program.let(ca.densify(before.covariance))
        start, end = (weighted(node.diffusion - mean.diffusion) for node in (first, last))
        after[1] = carried(leaving, carried(corrected, covariance + start, noise + end))
        slip[1] = carried(damped, after[1] - carried(frozen, covariance, noise))
        bent[1] = product(bend, after[1]) + weighted(6 * (mean.diffusion - middle.diffusion))
    return Moments(after[0], ca.tril(after[1])), [Moments(*slip), Moments(*bent)]


def _frozen_step(
    program: Program, solver: ShiftedSolver, h: ca.SX, system: Linearisation
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return the transition and the noise of a constant system, and the relative error."""
    product = program.product
    # The transform damps a fast mode by 4 / (rate * time), so the root of the stiffness suffices.
    needed = ca.ceil(ca.log(12 * spectral_size(system.jacobian) * h + 1) / (2 * math.log(2)))
    doublings = program.let(smaller(larger(needed, _FEWEST_DOUBLINGS), _MOST_DOUBLINGS))
    pieces = program.let(2**doublings)
    resolvent = solver.inverse(program, system.jacobian, h / pieces / 2)
    identity = ca.SX.eye(resolvent.size1())
    transition, change = program.let_all([2 * resolvent - identity, 2 * (resolvent - identity)])
    defect = product(product(change, change), change * (pieces / 12))
    noise = program.let(ca.SX.zeros(*identity.shape))
    if noisy := system.diffusion.nnz():
        spread = product(resolvent, system.diffusion * (h / pieces))
        program.copy(noise, product(spread, resolvent, transposed=True))
    with program.loop(doublings > 0, _MOST_DOUBLINGS):
        if noisy:
            spread = product(transition, noise)
            program.copy(noise, product(spread, transition, transposed=True, plus=noise))
        program.copy(transition, product(transition, transition))
        program.set((doublings, doublings - 1))
    # Fast modes are gone by the end of the step, and so is their error.
    return transition, noise, product(product(defect, transition), transition)
