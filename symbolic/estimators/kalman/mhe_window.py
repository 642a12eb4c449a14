"""A model linearised along a window of rows, and the bounded least-squares problem on it."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...arrays import Array
from ...codegen.dynamics import Anchor, Dynamics, Point
from ...codegen.functions import ModelFunctions
from ...codegen.kernel import Kernel
from ...codegen.matrices import cholesky, clipped, is_finite
from ...codegen.program import Program
from ...codegen.propagation import FLOOR, Status, fail_unless
from ...codegen.stepping import Flow, Interval, Uncertainty
from .step import reported


@dataclass(frozen=True)
class Linearised:
    """One entry a row: the flow from the node before it, and what is read at its own node."""

    node: Array
    flowed: Array
    transition: Array
    noise_factor: Array
    readings: Array
    sensitivity: Array
    sensor_sd: Array
    values: Array
    slopes: Array
    anchor: Array
    status: Array


class Lineariser:
    """Runs the kernel that linearises each row. A node of NaN takes the value that flows to it."""

    def __init__(self, functions: ModelFunctions) -> None:
        program = Program()
        dynamics, new = Dynamics(program, functions), program.variable
        anchor, size = Anchor(dynamics), functions.x.numel()
        since, time, rtol, step, status = (new(1) for _ in range(5))
        held, inputs = new(functions.u.numel()), new(functions.u.numel())
        before, wanted, sizes, sd = (new(size) for _ in range(4))

        interval = Interval(since, time, held, ca.SX(held.numel(), 1))
        origin = anchor.move(since, interval.middle, before, held)
        gains = functions.diffusion(*functions.arguments)
        diffusion = dynamics.evaluator(gains @ gains.T)
        pattern = (gains @ gains.T).sparsity()
        flow = Flow(
            dynamics,
            interval,
            origin.x,
            origin.z,
            step=step,
            rtol=rtol,
            floor=FLOOR * sizes,
            uncertainty=Uncertainty(sd, True, lambda points: diffusion(points[0]), pattern),
        )
        fail_unless(program, status, flow.arrived, Status.NOT_INTEGRATED)
        anchor.keep(interval.point(interval.length, flow.x, flow.z))
        node = program.let(clipped(ca.if_else(is_finite(wanted), wanted, flow.x), *dynamics.bounds))
        point = anchor.move(time, time, node, inputs)
        fail_unless(program, status, is_finite(point.z), Status.NO_ROOT)

        variances = ca.fabs(ca.diag(flow.moments.added)) + sd**2 + (FLOOR * sizes) ** 2
        noise = cholesky(program, flow.moments.added, variances)
        noise = ca.horzcat(noise, ca.SX(size, size - noise.size2()))
        parts = [node, flow.x, flow.moments.transition, noise]
        parts += _with_slopes(dynamics, functions.outputs(*functions.arguments), point)
        parts.append(dynamics.evaluator(functions.sensor_sd(*functions.arguments))(point))
        parts += _with_slopes(dynamics, ca.vertcat(*reported(functions).values()), point)
        parts += [ca.vertcat(*anchor.variables), status]
        self._shapes = [part.shape for part in parts]
        self._outputs = program.let_all(ca.densify(part.T) for part in parts)
        self._kernel = Kernel(
            "window_row",
            program,
            state=[*anchor.variables, step, status],
            constants=[dynamics.p, rtol, sizes, sd],
            inputs=[since, time, held, inputs, before, wanted],
            outputs=self._outputs,
        )

    def __call__(self, anchor: Array, constants: Array, table: Array) -> Linearised:
        outputs = self._kernel.run(np.append(anchor, [0, 0]), constants, table)[1]
        matrices = {2, 3, 5, 8}
        return Linearised(
            *(
                outputs[:, self._kernel.place(variable)].reshape(
                    len(table), *(shape if index in matrices else shape[:1])
                )
                for index, (variable, shape) in enumerate(
                    zip(self._outputs, self._shapes, strict=True)
                )
            )
        )


def _with_slopes(dynamics: Dynamics, expression: ca.SX, point: Point) -> list[ca.SX]:
    slopes = dynamics.derivative(expression, dynamics.functions.x)
    return [dynamics.evaluator(part)(point) for part in (expression, slopes)]


def window_posterior(
    mean: Array, factor: Array, before: Array, rows: Linearised, samples: Array
) -> tuple[Array, Array]:
    """Return the mean of the arrival node and of each row's node, and a factor of their covariance.

    ``mean`` and ``factor`` are the arrival cost, and ``before`` are the nodes that the rows flow
    from. The unknowns are the independent errors, so no covariance is inverted, and any may be
    singular.
    """
    count, size = len(samples), len(mean)
    means, factors = np.empty((count + 1, size)), np.zeros((count + 1, size, (count + 1) * size))
    means[0], factors[0, :, :size] = mean, factor
    for k in range(count):
        means[k + 1] = rows.flowed[k] + rows.transition[k] @ (means[k] - before[k])
        factors[k + 1] = rows.transition[k] @ factors[k]
        factors[k + 1, :, (k + 1) * size : (k + 2) * size] = rows.noise_factor[k]
    used = ~np.isnan(samples)
    expected = rows.readings + np.einsum("kij,kj->ki", rows.sensitivity, means[1:] - rows.node)
    seen = np.hstack([(rows.sensitivity @ factors[1:])[used], np.diag(rows.sensor_sd[used])])
    prior = np.pad(factors.reshape((count + 1) * size, -1), ((0, 0), (0, len(seen))))
    lengths = np.linalg.norm(seen, axis=1)
    lengths[lengths == 0] = 1
    gain = prior @ np.linalg.pinv(seen / lengths[:, None], rcond=1e-13) / lengths
    corrected = means + (gain @ (samples - expected)[used]).reshape(means.shape)
    return corrected, (prior - gain @ seen).reshape(count + 1, size, -1)


def within_bounds(means: Array, factors: Array, bounds: tuple[Array, Array], slack: Array) -> Array:
    """Return the most probable nodes inside the bounds, by Lawson and Hanson's least distance.

    A node within ``slack`` of its range is only clipped. Where a state has decayed to nothing,
    its linearisation crosses zero at the least change, and would hold all others in place.
    """
    lower, upper = bounds[0] - slack, bounds[1] + slack
    if ((lower <= means) & (means <= upper)).all():
        return np.asarray(np.clip(means, *bounds))
    from scipy.optimize import nnls

    spread = factors.reshape(means.size, -1)
    normals = np.vstack([spread, -spread])
    shortfalls = np.concatenate([(lower - means).ravel(), (means - upper).ravel()])
    lengths = np.linalg.norm(normals, axis=1)
    binding = np.isfinite(shortfalls) & (lengths > 0)
    if binding.any():
        distances = shortfalls[binding] / lengths[binding]
        scale = max(1.0, distances.max())
        matrix = np.vstack([(normals[binding] / lengths[binding, None]).T, distances / scale])
        target = np.append(np.zeros(spread.shape[1]), 1)
        rest = matrix @ nnls(matrix, target, maxiter=30 * len(distances))[0] - target
        # With nothing left over, no error of the model could keep it inside: it is clipped.
        if rest[-1] < -1e-12:
            means = means - (spread @ rest[:-1] * scale / rest[-1]).reshape(means.shape)
    return np.asarray(np.clip(means, *bounds))
